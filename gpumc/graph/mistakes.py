"""Errors made while tracing, reported at the user's own line."""

import traceback
from collections.abc import Sequence
from pathlib import Path

from gpumc.errors import InputError

_LIBRARY = str(Path(__file__).parents[1]) + "/"


def mistake(problem: str, fix: str) -> InputError:
    """An error that quotes the innermost line outside gpumc and NumPy, and shows the fix."""
    return _at(traceback.extract_stack(), problem, fix)


def mistake_in(error: Exception) -> InputError:
    """The same, for an error that Python raised inside traced code."""
    fix = "While tracing, terms and spots are traced values: use arithmetic and gpumc's functions."
    return _at(traceback.extract_tb(error.__traceback__), f"{type(error).__name__}: {error}", fix)


def _at(frames: Sequence[traceback.FrameSummary], problem: str, fix: str) -> InputError:
    for frame in reversed(frames):
        if not frame.filename.startswith(_LIBRARY) and "numpy" not in Path(frame.filename).parts:
            place = f"{frame.filename}, line {frame.lineno}"
            quoted = f"\n    {frame.line}" if frame.line else ""
            return InputError(f"{place}: {problem}{quoted}\n{fix}")
    return InputError(f"{problem}\n{fix}")
