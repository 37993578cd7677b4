"""Errors made while tracing, reported at the user's own line."""

import contextvars
import dis
import linecache
import sys
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gpumc.errors import InputError

_LIBRARY = str(Path(__file__).parents[1]) + "/"
_GENERAL_FIX = (
    "While tracing, terms and spots are traced values: use arithmetic and gpumc's functions."
)
_FIXES = {
    "object is not callable": (
        "A spot is the value on this handler's date. For another date, give that date a schedule "
        "and a handler that keeps the spot in a state, or use path.previous(path.spot)."
    ),
    "__round__": "Write gm.floor(x + 0.5) to round a traced value.",
}


@dataclass
class Watch:
    """What traced code did that may turn out to be a mistake."""

    # Conditions under which a value was made NaN or infinite, and why.
    suspects: list[tuple[Any, str]] = field(default_factory=list)
    # For each list of terms, the (index, size, user's line) of each read.
    reads: dict[str, list[tuple[Any, Any, str]]] = field(default_factory=dict)
    unfinished: list[str] = field(default_factory=list)  # lines of loops over the spots


WATCH: contextvars.ContextVar[Watch | None] = contextvars.ContextVar("watch", default=None)


def suspect(condition: Any, problem: str, fix: str) -> None:
    """Keeps the explanation that a price gets if it turns out NaN and the condition held."""
    if watch := WATCH.get():
        watch.suspects.append((condition, str(mistake(problem, fix))))


def users_line() -> str:
    """The innermost line outside gpumc and NumPy, with {} where a problem goes."""
    frame: Any = sys._getframe(1)  # noqa: SLF001
    while frame and not _is_the_users(frame.f_code.co_filename):
        frame = frame.f_back
    return _quoted(frame.f_code.co_filename, frame.f_lineno) if frame else "{}"


def line_of(function: Callable[..., Any]) -> str:
    """The same, for the line that defines a function."""
    code = getattr(function, "__code__", None)
    if code is None:
        return "{}"
    number = code.co_firstlineno
    while linecache.getline(code.co_filename, number).lstrip().startswith("@"):
        number += 1
    return _quoted(code.co_filename, number)


def mistake(problem: str, fix: str, line: str | None = None) -> InputError:
    """An error that quotes the user's line, by default the one that runs, and shows the fix."""
    return InputError(f"{(line or users_line()).replace('{}', problem, 1)}\n{fix}")


def mistake_in(error: Exception) -> InputError:
    """The same, for an error that Python raised inside traced code."""
    fix = next((fix for words, fix in _FIXES.items() if words in str(error)), _GENERAL_FIX)
    line = _innermost(traceback.extract_tb(error.__traceback__))
    return mistake(f"{type(error).__name__}: {error}", fix, line)


def user_wrote_out_the_arguments() -> bool:
    """Whether the calling function was called by the user, and not as f(*values)."""
    frame = sys._getframe(2)  # noqa: SLF001
    spread = frame.f_code.co_code[frame.f_lasti] == dis.opmap["CALL_FUNCTION_EX"]
    return _is_the_users(frame.f_code.co_filename) and not spread


def _is_the_users(filename: str) -> bool:
    return not filename.startswith(_LIBRARY) and "/numpy/" not in filename.replace("\\", "/")


def _quoted(filename: str, number: int) -> str:
    text = linecache.getline(filename, number).strip()
    return f"{filename}, line {number}: {{}}" + f"\n    {text}" * bool(text)


def _innermost(frames: Sequence[traceback.FrameSummary]) -> str:
    theirs = (frame for frame in reversed(frames) if _is_the_users(frame.filename))
    return next((_quoted(frame.filename, frame.lineno or 0) for frame in theirs), "{}")
