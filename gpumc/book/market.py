"""Market data from a second table, joined on the underlying."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from gpumc.book.notation import Notation
from gpumc.book.table import Table, spelling, trimmed
from gpumc.book.vocabulary import columns_of, resembled
from gpumc.errors import InputError
from gpumc.models.model import Model
from gpumc.terms.annotations import core
from gpumc.terms.kinds import Kind, is_list, shown, suggestion
from gpumc.terms.record import fields


def underlying_key(name: Any) -> str:
    whole = isinstance(name, float) and name.is_integer()
    return trimmed(str(int(name) if whole else name)).casefold()


def is_per_asset(kind: Kind) -> bool:
    return bool(getattr(core(kind), "or_one", False) or getattr(core(kind), "per_asset", False))


class Market:
    """A row may hold the parameters of several models. A trade takes those that it leaves blank."""

    def __init__(self, table: Table, notation: Notation, parameters: set[str]) -> None:
        self.notation, self.parameters = notation, parameters
        self.rows: dict[str, dict[str, Any]] = {}
        for number, row in enumerate(table.rows, 1):
            cells = {spelling(name): cell for name, cell in row.cells.items()}
            if row.problem or "underlying" not in cells:
                raise InputError(f"market row {number}: {row.problem or 'underlying is missing'}")
            if self.rows.setdefault(underlying_key(cells["underlying"]), cells) is not cells:
                raise InputError(
                    f"market row {number}: {shown(cells['underlying'])} appears twice; remove one"
                )

    def _rows_for(self, names: Sequence[str]) -> list[dict[str, Any]]:
        for name in names:
            if underlying_key(name) not in self.rows:
                hint = suggestion(name, list(self.rows)[:20])
                raise InputError(f"underlying is not in the market, got {shown(name)}; {hint}")
        return [self.rows[underlying_key(name)] for name in names]

    def model_name(self, names: Sequence[str]) -> Any:
        return self._rows_for(names)[0].get("model") if names else None

    def values(
        self, names: Sequence[str], cls: type[Model], given: dict[str, Any]
    ) -> dict[str, Any]:
        rows, found = self._rows_for(names), {}
        for column in (
            {column for row in rows for column in row} - self.parameters - {"underlying", "model"}
        ):
            if (
                (near := resembled(column, cls))
                and (near[1] or near[0] not in rows[0])
                and near[0] in columns_of(cls)
            ):
                raise InputError(f"{column} is unknown in the market; did you mean {near[0]!r}?")
        for column, name in columns_of(cls).items():
            if name in given or not any(column in row for row in rows):
                continue
            kind, default = fields(cls)[name]
            each = [
                self.notation.value(f"{name} (in the market)", row[column], kind)
                if column in row
                else default
                for row in rows
            ]
            if len(rows) > 1 and is_per_asset(kind):
                if any(column not in row for row in rows) and not isinstance(default, float):
                    raise InputError(f"{name} is missing in the market for some of {list(names)}")
                found[name] = each
            elif all(not is_list(value != each[0]) and value == each[0] for value in each[1:]):
                found[name] = each[0]
            else:
                raise InputError(
                    f"{name} differs among {list(names)} in the market; give it in the book"
                )
        return found
