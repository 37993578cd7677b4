"""Compiles CUDA source for a named architecture, with no device."""

import re
from typing import NamedTuple

import numpy as np

import gpumc as gm
from gpumc.backends.compiled.cuda import kernel_source
from gpumc.engine.batch import Steps, stacks_of
from gpumc.engine.seasoning import prepare
from gpumc.greeks.methods import GreekRequest
from gpumc.valuation.kernel import kernel_for
from gpumc.valuation.options import Options
from gpumc.valuation.setting import features_of


class Compiled(NamedTuple):
    cubin: bytes
    ptx: str
    registers: int
    spilled: int  # bytes, with the stack


def compile_for(source: str, architecture: int, *flags: str) -> Compiled:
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
    return Compiled(nvrtc.getCUBIN(program) + b"\0", ptx, registers, spilled)


def source_of(
    product: gm.Product,
    model: gm.Model,
    precision: str = "float64",
    buffered: bool = False,
    methods: str = "none",
) -> str:
    options, (market, (terms,)) = Options(variance_reduction=methods), stacks_of(model, [product])
    batch = prepare(market, [terms], Steps(np.zeros(1)))
    kernel = kernel_for(
        batch.script, batch.timelines.patterns, features_of(batch, options), GreekRequest()
    )
    return kernel_source(kernel.lowered.program, precision, buffered)
