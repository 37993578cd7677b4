"""Instructions a path-step in the reference Asian's loop, from the machine code for sm_80."""

import re
import subprocess
import tempfile
from importlib import metadata

from bench import workloads as w
from bench.nvrtc import compile_for, source_of
from bench.peers.with_cuda import curand_source
from bench.timing import at_most, table

STEPS = 4  # in one turn of either loop, which uses one Philox counter
PHILOX = re.compile("0xd2511f53|-0x2daee0ad")
TARGETS = {"float32": 21, "float64": 80}


def step_loop(cubin: bytes) -> list[str]:
    """The first innermost loop that multiplies by Philox's constant."""
    (tool,) = (
        file.locate()
        for file in metadata.files("nvidia-cuda-nvdisasm") or ()
        if file.name == "nvdisasm"
    )
    with tempfile.NamedTemporaryFile() as file:
        file.write(cubin)
        file.flush()
        listing = subprocess.run(
            [tool, "-c", file.name], capture_output=True, text=True, check=True
        ).stdout
    labels, instructions = {}, []
    for label, instruction in re.findall(
        r"^(\.L_\w+):|/\*\w{4,}\*/\s+(.*?) ?;", listing, re.MULTILINE
    ):
        if label:
            labels[label] = len(instructions)
            continue
        instructions.append(instruction)
        target = re.search(r"BRA.*`\((\.L_\w+)\)", instruction)
        if (
            target
            and target[1] in labels
            and any(map(PHILOX.search, loop := instructions[labels[target[1]] :]))
        ):
            return loop
    raise LookupError("no loop holds Philox")


def run() -> None:
    rows = []
    for precision, target in TARGETS.items():
        ours, (source, flags) = (
            compile_for(source_of(w.ASIAN, w.BLACK_SCHOLES, precision), 80),
            curand_source(precision),
        )
        theirs = (compile_for(source, 80, *flags, *more) for more in ((), ("--use_fast_math",)))
        mine, *others = (len(step_loop(kernel.cubin)) / STEPS for kernel in (ours, *theirs))
        rows.append(
            [
                precision,
                f"{mine:g}",
                *(f"{count:g}" for count in others),
                ours.registers,
                ours.spilled,
                at_most(mine, target),
            ]
        )
    table(
        [
            "Instructions a path-step",
            "gpumc",
            "cuRAND",
            "cuRAND, fast maths",
            "Our registers",
            "Spilled bytes",
            "Target",
        ],
        rows,
    )
