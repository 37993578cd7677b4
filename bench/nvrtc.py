"""Compiles CUDA source for a named architecture, with no device."""

import re
from typing import NamedTuple

import gpumc as gm
from gpumc.backends.cuda import kernel_source
from gpumc.estimators.options import Options
from gpumc.estimators.problem import posed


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
    program = posed(product, model, Options(variance_reduction=methods)).design.lowered.program
    return kernel_source(program, precision, buffered)
