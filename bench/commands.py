"""Whole processes, with their time and their peak memory."""

import os
import subprocess
import sys
from typing import Any

# A child's own peak would start from its parent's, so a small parent stands between.
_MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def python(*arguments: Any, **variables: str) -> str:
    """Its standard output. Bytecode is cached, as it is for an installed package."""
    environment = {
        k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"
    } | variables
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(
        command, check=True, capture_output=True, text=True, env=environment
    ).stdout


def peak_megabytes(*arguments: Any) -> float:
    kilobytes = int(python("-c", _MEASURE, sys.executable, *arguments))
    return kilobytes / (2**20 if sys.platform == "darwin" else 2**10)
