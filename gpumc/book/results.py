"""The result of pricing a book."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from gpumc.book import writing
from gpumc.book.binary import extra
from gpumc.estimators.moments import Estimate
from gpumc.results import Result

FORMAT = 1  # of the JSON document


@dataclass(frozen=True, slots=True)
class TradeResult:
    """One row: its `result` per unit, or else its `error`.

    `columns` holds the cells that gpumc does not read, and `pnl` the change per unit in each
    scenario, or None where the shifted trade was refused.
    """

    id: Any
    quantity: float | None
    result: Result | None
    error: str | None
    columns: Mapping[str, Any]
    pnl: Mapping[str, Estimate | None]


@dataclass(frozen=True, slots=True)
class BookTotal:
    """The sum of quantity times price, without the `refused` trades, and
    `greeks[underlying][name]`."""

    price: float
    stderr: float
    ci: tuple[float, float]
    refused: int
    greeks: Mapping[str, Mapping[str, Estimate]]


@dataclass(frozen=True, slots=True)
class ScenarioResult:
    """The book's profit or loss, or else the `error` of a trade that could not be shifted."""

    pnl: Estimate | None
    error: str | None


@dataclass(frozen=True, repr=False)
class BookResult:
    """The `trades` in the book's order, their `total`, the `scenarios` by name, and the
    `settings`."""

    trades: Sequence[TradeResult]
    total: BookTotal
    scenarios: Mapping[str, ScenarioResult]
    settings: Mapping[str, Any]
    warnings: tuple[str, ...]
    _inputs: tuple[Any, ...] = ()

    def __repr__(self) -> str:
        total = self.total
        refused = f", leaving out {total.refused:,} refused" * bool(total.refused)
        return (
            f"{len(self.trades):,} trades, total "
            f"{Estimate(total.price, total.stderr, total.ci)}{refused}"
        )

    def to_dict(self) -> dict[str, Any]:
        """The document that `gpumc price --format json` prints."""
        return {"trades": list(self._rows())} | self._summary()

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each trade."""
        return extra("pandas").DataFrame(self._rows(), columns=self._columns())

    def write(self, path: str | os.PathLike[str]) -> None:
        """Writes .csv, .tsv, .json, .jsonl, .xlsx or .parquet atomically, and never over an
        input."""
        writing.check_target(path, self._inputs)
        form = writing.format_of(path)
        with writing.atomically(path) as file:
            writing.WRITERS[form](self._report(), file)

    def _report(self) -> writing.Report:
        return writing.Report(self._columns(), self._rows, self._summary())

    def _columns(self) -> list[str]:
        carried = dict.fromkeys(name for trade in self.trades for name in trade.columns)
        own = self._own_columns()
        return [*own, *(_apart(name, own) for name in carried)]

    def _measures(self) -> list[str]:
        """The names of those of a result's measures that were asked for."""
        asked = (name for name in ("upper_bound", "bias") if self.settings[name])
        return [*self.settings["greeks"], *asked]

    def _own_columns(self) -> list[str]:
        measures = self._measures() + [f"pnl_{name}" for name in self.scenarios]
        return [
            *("id", "price", "stderr", "ci_low", "ci_high", "paths"),
            *(column for name in measures for column in (name, f"{name}_stderr")),
            *("quantity", "method", "notes", "warning", "error"),
        ]

    def _rows(self) -> Iterator[dict[str, Any]]:
        blank = dict.fromkeys(self._own_columns())
        for trade in self.trades:
            row = blank | {
                "id": writing.plain(trade.id),
                "quantity": trade.quantity,
                "error": trade.error,
            }
            if result := trade.result:
                row |= _interval("price", result.price, result) | {"paths": result.paths}
                measures = result._measures()
                row |= _measured(measures | {f"pnl_{name}": pnl for name, pnl in trade.pnl.items()})
                row["method"] = "+".join([result.sampler, *result.variance_reduction])
                row["notes"], row["warning"] = (
                    "; ".join(texts) or None for texts in (result.notes, result.warnings)
                )
            yield row | {
                _apart(name, blank): writing.plain(cell) for name, cell in trade.columns.items()
            }

    def _summary(self) -> dict[str, Any]:
        total = self.total
        summary = _interval("price", total.price, total) | {"refused": total.refused}
        summary["note"] = (
            f"leaves out {total.refused:,} refused of {len(self.trades):,} trades"
            if total.refused
            else None
        )
        summary["greeks"] = {
            underlying: _measured(greeks) for underlying, greeks in total.greeks.items()
        }
        scenarios = [
            {
                "scenario": name,
                **_interval("pnl", each.pnl and each.pnl.value, each.pnl),
                "error": each.error,
            }
            for name, each in self.scenarios.items()
        ]
        return {
            "total": summary,
            "scenarios": scenarios,
            "settings": {**self.settings, "format": FORMAT},
        }


def _interval(name: str, value: Any, found: Any) -> dict[str, Any]:
    stderr, (low, high) = (found.stderr, found.ci) if found else (None, (None, None))
    return {name: value, "stderr": stderr, "ci_low": low, "ci_high": high}


def _measured(estimates: Mapping[str, Estimate | None]) -> dict[str, Any]:
    pairs = ((name, found) for name, found in estimates.items() if found)
    return {
        key: writing.plain(part)
        for name, e in pairs
        for key, part in ((name, e.value), (f"{name}_stderr", e.stderr))
    }


def _apart(name: str, taken: Any) -> str:
    """A carried column never overwrites a result."""
    return f"input_{name}" if name in taken else name
