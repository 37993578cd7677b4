"""Compiles CUDA source for a named architecture, with no device."""

import re
from typing import Any, NamedTuple

import numpy as np

import gpumc as gm
from gpumc.adjoint.fields import adjoint_request
from gpumc.adjoint.kernel import adjoint_kernel
from gpumc.backends.compiled.cuda_sources import Walkers, sweep_source, walkers_for
from gpumc.engine.batch import Steps, stacks_of
from gpumc.engine.seasoning import prepare
from gpumc.greeks.methods import request_for
from gpumc.valuation.kernel import kernel_for
from gpumc.valuation.options import Options
from gpumc.valuation.setting import features_of


class Compiled(NamedTuple):
    cubin: bytes
    ptx: str
    registers: int
    spilled: int  # bytes, with the stack
    spill_stores: int  # bytes
    shared: int  # bytes

    def occupancy(self) -> float:
        """The share of an sm_80 multiprocessor's 64 warps that can be resident."""
        threads = int(re.findall(r"\.maxntid (\d+)", self.ptx)[0])
        warps = 4 * (2**14 // (32 * 8 * -(-self.registers // 8)))
        blocks = min(warps * 32 // threads, 164 * 1024 // (self.shared + 1024), 32)
        return min(blocks * threads / 2048, 1)


def compile_for(source: str | Walkers, architecture: int, *flags: str) -> Compiled:
    """Of several sources, the one that the back end would choose."""
    sources, most = source if isinstance(source, Walkers) else ([source], 0)
    for text in sources:
        if (kernel := _compiled(text, architecture, *flags)).spilled <= most:
            break
    return kernel


def _compiled(source: str, architecture: int, *flags: str) -> Compiled:
    """With the flags that CuPy adds."""
    import cupy  # noqa: F401 - it loads NVRTC
    from cupy_backends.cuda.libs import nvrtc

    program = nvrtc.createProgram(source, "kernel.cu", [], [])
    options = [f"-arch=sm_{architecture}", "--ptxas-options=-v", "--std=c++17", "-ftz=true", *flags]
    try:
        nvrtc.compileProgram(program, options)
    except nvrtc.NVRTCError as error:
        raise RuntimeError(nvrtc.getProgramLog(program)) from error
    log, ptx = nvrtc.getProgramLog(program), nvrtc.getPTX(program).decode()
    spilled = sum(map(int, re.findall(r"(\d+) bytes (?:stack frame|spill stores)", log)))
    registers = max(map(int, re.findall(r"Used (\d+) registers", log)))
    stores, shared = (
        sum(map(int, re.findall(rf"(\d+) bytes {kind}", log))) for kind in ("spill stores", "smem")
    )
    return Compiled(nvrtc.getCUBIN(program) + b"\0", ptx, registers, spilled, stores, shared)


def source_of(
    product: gm.Product,
    model: gm.Model,
    precision: str = "float64",
    buffered: bool = False,
    methods: str = "none",
    **more: Any,
) -> str | Walkers:
    """The kernel of a price with some options. With `buckets`, it is that of the adjoint."""
    options, (market, (terms,)) = (
        Options(variance_reduction=methods, **more),
        stacks_of(model, [product]),
    )
    batch = prepare(market, [terms], Steps(np.zeros(1)))
    script, patterns = batch.script, batch.timelines.patterns
    if options.buckets:
        fields = adjoint_request(batch, options.buckets, (), "auto").fields
        return sweep_source(
            adjoint_kernel(script, patterns, fields, False).sweep.lowered.program, precision
        )
    greeks = request_for(batch, options.greeks, "auto", precision, True)
    kernel = kernel_for(script, patterns, features_of(batch, options), greeks)
    return walkers_for(kernel.lowered.program, precision, buffered)
