"""What a run assumed about its input, said once and briefly."""

from __future__ import annotations

import collections
import itertools
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from gpumc.errors import InputError

NAMED = 8  # things that one message lists


def listed(names: Iterable[Any], count: int | None = None) -> str:
    """The first few, and how many more there are."""
    names = list(names if count is None else itertools.islice(names, NAMED))
    more = (len(names) if count is None else count) - NAMED
    return ", ".join(str(name)[:60] for name in names[:NAMED]) + f" and {more:,} more" * (more > 0)


@dataclass
class Account:
    """`renamed` and `carried` are by table. They leave out what the caller settled."""

    renamed: dict[str, dict[str, str]] = field(default_factory=dict)
    carried: dict[str, list[str]] = field(default_factory=dict)
    defaults: collections.Counter[str] = field(default_factory=collections.Counter)  # of trades
    remarks: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def assumptions(self, trades: int) -> list[str]:
        found = []
        for role, names in self.renamed.items():
            found += [
                f"{role}: read {', '.join(f'{a!r} as {b}' for a, b in names.items())}"
            ] * bool(names)
        for role, carried in self.carried.items():
            verb = "only carried" if role == "book" else "did not use"
            found += [f"{role}: {verb} {listed(map(repr, carried))}"] * bool(carried)
        defaults = [
            f"{name} is 0 for "
            + ("every trade" if count == trades else f"{count:,} of {trades:,} trades")
            for name, count in self.defaults.items()
            if count
        ]
        return found + [f"by default, {' and '.join(defaults)}"] * bool(defaults)

    def refuse_all(self, trades: int) -> None:
        """For a strict run."""
        if found := self.warnings + self.assumptions(trades):
            raise InputError(
                "--strict refuses what would be assumed:\n  " + "\n  ".join(found) + "\nMap a "
                "column with --column THEIRS=OURS, or ignore it with --column THEIRS=, and give "
                "each input that took a default"
            )

    def document(self) -> dict[str, Any]:
        """As the JSON output holds it."""
        return {
            "renamed": {role: names for role, names in self.renamed.items() if names},
            "carried": {role: names for role, names in self.carried.items() if names},
            "defaults": dict(+self.defaults),
        }
