"""The libraries of the `tables` extra, and the limit on what their files unpack to."""

import importlib
from typing import Any

from gpumc import limits
from gpumc.errors import InputError


def extra(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"this needs {module.partition('.')[0]}; install gpumc with the tables extra"
        ) from None


def refuse_past_limit(unpacked: int) -> None:
    if unpacked > limits.FILE_BYTES:
        raise InputError(
            f"it must unpack to at most {limits.FILE_BYTES:,} bytes, got {unpacked:,}; split it"
        )
