"""Instructions a path-step in the reference Asian's loop, from the machine code for sm_80."""

import re
import subprocess
import tempfile
from importlib import metadata

from bench import workloads as w
from bench.nvrtc import compile_for, source_of
from bench.peers.with_cuda import curand_source
from bench.timing import at_most, table
from gpumc.backends.compiled.cuda_sources import runtime_source

PHILOX = re.compile("0xd2511f53|-0x2daee0ad")
TARGETS = {"float32": 21, "float64": 80}


def _listing(cubin: bytes) -> str:
    files = metadata.files("nvidia-cuda-nvdisasm") or ()
    (tool,) = (file.locate() for file in files if file.name == "nvdisasm")
    with tempfile.NamedTemporaryFile() as file:
        file.write(cubin)
        file.flush()
        return subprocess.run(
            [tool, "-c", file.name], capture_output=True, text=True, check=True
        ).stdout


def float64_instructions(cubin: bytes, kernel: str) -> int:
    """Arithmetic and conversions in one kernel's code. With one output, each of its loops that
    holds any turns once for a thread block's record."""
    code = _listing(cubin).split(f"\n.text.{kernel}:")[1].split("//----")[0]
    return len(re.findall(r"\*/\s+(?:@\S+ )?(?:D(?:ADD|MUL|FMA|SETP|MNMX)|\w+\S*\.F64)", code))


def per_step(cubin: bytes) -> float:
    """A turn of the loop takes the roots of one radius for every two steps."""
    loop = step_loop(cubin)
    return len(loop) / (2 * sum(bool(re.search(r"MUFU\.(SQRT|RSQ)", line)) for line in loop))


def step_loop(cubin: bytes) -> list[str]:
    """The first innermost loop that multiplies by Philox's constant."""
    listing = _listing(cubin)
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
        mine, *others = (per_step(kernel.cubin) for kernel in (ours, *theirs))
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
    european = compile_for(source_of(w.CALL, w.BLACK_SCHOLES, "float32"), 86).cubin
    merging = compile_for(runtime_source("float64"), 86).cubin
    table(
        ["float64 instructions for 128 float32 European paths, sm_86", "Count"],
        [
            ["Walk, payoff and reduction", float64_instructions(european, "simulate")],
            ["Merging the record", float64_instructions(merging, "merge_leaves")],
        ],
    )
