"""Reads a table of scenarios into shifts. What looks like a shift is never taken for a remark."""

from __future__ import annotations

import re
from collections.abc import Set
from typing import Any, NamedTuple

from gpumc.book.files.cells import Percent, name_in, spelling, trimmed
from gpumc.book.files.numbers import readings
from gpumc.book.inputs.account import Account
from gpumc.book.inputs.sources import Source
from gpumc.book.inputs.vocabulary import Vocabulary
from gpumc.errors import InputError
from gpumc.terms.kinds import Kind, Number, shown, suggestion

_POINTS = re.compile(r"(?i)\s*(?:vol ?)?(?:pts?|points?|pp|vols?)$")
_SHIFT_LIKE = re.compile(
    r"(?:[-+\u2212\u2013x]|up|down)\s*[\d.,]+\s*\S*|[\d.,]+\s*(?:x|pts?|points?)", re.I
)


class Shift(NamedTuple):
    underlying: str | None  # None for all
    column: str
    amount: float
    relative: bool


def read_shifts(
    source: Source, vocabulary: Vocabulary, underlyings: Set[str], account: Account
) -> dict[str, list[Shift]]:
    """By the scenario's name as it is first spelt. `underlyings` are the book's, in lower case."""
    _refuse_unknown_columns(source, sorted(vocabulary.model_parameters), underlyings)
    found, names = dict[str, list[Shift]](), dict[str, str]()
    for number, (cells, problem) in enumerate(source.rows(), 1):
        try:
            if problem or "scenario" not in cells:
                raise InputError(problem or "scenario is missing; name it")
            if "product" in cells:
                raise InputError("a scenario cannot be limited to a product; remove that column")
            typed = trimmed(str(cells.pop("scenario")))
            shifts = found.setdefault(name := names.setdefault(typed.casefold(), typed), [])
            target = name_in(cells.pop("underlying")).casefold() if "underlying" in cells else None
            target = None if target in ("all", "*") and target not in underlyings else target
            for heading, cell in cells.items():
                column, amount = heading.removesuffix("_relative"), _amount(source, heading, cell)
                shifts += [Shift(target, column, amount, heading != column)] * bool(amount)
                if abs(amount) >= (
                    5 if heading != column else 2 if column in ("vol", "rate") else 1e308
                ):
                    account.warnings.append(
                        f"in the scenario {name!r}, {heading} is {amount:g}, which is "
                        f"{amount:.0%}; if you meant {amount:g}%, write that"
                    )
        except InputError as error:
            raise InputError(f"scenarios row {number}: {error}") from None
    return found


def _amount(source: Source, heading: str, cell: Any) -> float:
    unsure = not source.table.formats_known and type(cell) is float and 0 < abs(cell) < 1
    if heading == "spot" and (isinstance(cell, Percent) or "%" in str(cell) or unsure):
        written = f"{cell:.4%}".replace(".0000", "") if isinstance(cell, float) else cell
        raise InputError(
            f"spot is added to the spot, got {written!r}; name the column spot_relative, or give "
            f"--column '{source.theirs.get('spot', 'spot')}=spot_relative'"
        )
    if isinstance(cell, str):
        cell = _POINTS.sub("" if heading == "spot" else "%", trimmed(cell))
    return Number().check(heading, source.notation(heading).value(heading, cell, Kind()))


def _refuse_unknown_columns(source: Source, known: list[str], underlyings: Set[str]) -> None:
    for heading, cells in source.others.items():
        for row in () if source.settled(heading) else cells.filled.nonzero()[0].tolist():
            cell, start = cells.values[row], f"scenarios row {row + 1}: {spelling(heading)} is not"
            text = trimmed(str(cell))[:64]
            if "underlying" not in source.columns and name_in(cell).casefold() in underlyings:
                raise InputError(
                    f"{start} known, but names the underlying {shown(cell)}; give --column "
                    f"'{heading}=underlying', or ignore it with --column '{heading}='"
                )
            if readings(text).by_mark or _SHIFT_LIKE.fullmatch(text):
                hint = suggestion(spelling(heading).removesuffix("_relative"), known)
                raise InputError(
                    f"{start} a model's parameter; {hint} Map it with --column "
                    f"'{heading}=FIELD', or "
                    f"ignore it with --column '{heading}='"
                )
