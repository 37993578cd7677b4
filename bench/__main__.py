"""`python -m bench [section ...]` prints the tables of the docs."""

import argparse
import importlib
import platform
import re
from importlib import metadata
from pathlib import Path

from gpumc.backends.selection import get_backend
from gpumc.engine.runners import usable_cores

SECTIONS = (
    "throughput",
    "markets",
    "adjoints",
    "tolerance",
    "levels",
    "overheads",
    "calls",
    "books",
    "weights",
    "disassembly",
    "registers",
    "stac",
    "gpu",
    "coverage",
    "adjoint_coverage",
    "hard",
    "sweep",
)
LIBRARIES = "numpy", "QuantLib", "numba", "jax", "qmcpy", "cupy-cuda12x", "nvidia-cuda-nvrtc-cu12"


def machine() -> str:
    cpu, about = get_backend("cpu").describe(), Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", about.read_text() if about.exists() else "")
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in LIBRARIES)
    hardware = (
        f"{usable_cores()} cores of {model[1] if model else platform.machine()}, {cpu['lanes']}"
    )
    return f"{hardware}; {cpu['compiler']}; Python {platform.python_version()}, {versions}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("section", nargs="*", help=", ".join(SECTIONS))
    chosen = parser.parse_args().section or SECTIONS
    if not set(chosen) <= set(SECTIONS):
        parser.error(f"choose from {', '.join(SECTIONS)}")
    print(machine())
    for section in chosen:
        importlib.import_module(f"bench.{section}").run()
