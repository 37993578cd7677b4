"""What the cells of a run's files show of their decimal mark and their order of day and month."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterable, Sequence

from gpumc.book.files.cells import Cells, of_type

_AROUND = r"[^\d\n.,\[;|]*+"


def _only_with(mark: str, group: str) -> re.Pattern[str]:
    """A cell that is a number under this decimal mark, and under no other."""
    return re.compile(
        rf"^{_AROUND}(?:[\d ']*+{mark}(?:\d\d?|\d{{4,}})"
        rf"|(?:0?|\d{{4,}}|\d+[ ']\d{{3}}){mark}\d{{3}}"
        rf"|\d{{1,3}}(?:{group}\d{{3}})+{mark}\d+|\d{{1,3}}(?:{group}\d{{3}}){{2,}}){_AROUND}$",
        re.MULTILINE,
    )


_LATE = r"(?:1[3-9]|2\d|3[01])"
_PROOFS = {
    ".": _only_with(r"\.", ","),
    ",": _only_with(",", r"\."),
    "dmy": re.compile(rf"(?<![\d/.-]){_LATE}([-/.])(?:0?[1-9]|1[012])\1(?:\d\d){{1,2}}(?![\d/.-])"),
    "mdy": re.compile(rf"(?<![\d/.-])(?:0?[1-9]|1[012])([-/.]){_LATE}\1(?:\d\d){{1,2}}(?![\d/.-])"),
    "dotted dates": re.compile(r"\d\.\d\d?\.\d{4}"),
}


class Evidence:
    """Of some columns. They are searched only when a question is asked."""

    def __init__(self, columns: Iterable[Cells]) -> None:
        self._columns, self._found = list(columns), dict[str, bool]()

    def shows(self, what: str) -> bool:
        """One of ".", ",", "dmy", "mdy" and "dotted dates"."""
        if what not in self._found:
            needed = what if what in ".," else ""
            texts = (text for text in self._texts if needed in text or "," in text)
            self._found[what] = any(map(_PROOFS[what].search, texts))
        return self._found[what]

    @functools.cached_property
    def has_commas(self) -> bool:
        return any("," in text for text in self._texts)

    @property
    def _texts(self) -> Iterable[str]:
        for values, _ in self._columns:
            if values.dtype == object:
                try:
                    yield "\n".join(values)
                except TypeError:
                    yield "\n".join(values[of_type(values, str)])


def proved(tiers: Sequence[Evidence], *answers: str) -> list[str]:
    """The answers that the first tier with any evidence shows."""
    found = ([answer for answer in answers if tier.shows(answer)] for tier in tiers)
    return next(filter(None, found), [])
