"""The kind of a field that holds one value for all the assets, or a list with one for each."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from gpumc import limits
from gpumc.arrays import Floats
from gpumc.terms.columns import Column
from gpumc.terms.kinds import Accepted, Kind, Listed, is_list, items


def _nesting(value: Any) -> int:
    return 1 + _nesting(next(iter(value), None)) if is_list(value) else 0


@dataclass(frozen=True)
class EachAsset(Kind):
    """One asset's value is an `item`, which has lists nested `depth` deep if it has any. If the
    field is `optional`, an asset may have None for `absent`."""

    item: Kind
    depth: int = 0
    optional: bool = False
    absent: Any = None
    per_asset = True

    def __post_init__(self) -> None:
        self._inherit(self.item, "dated", "low", "high", "unusual")

    def _is_list_of_assets(self, value: Any) -> bool:
        if not is_list(value) or hasattr(value, "columns") or not len(value):
            return False
        if self.optional and any(e is None or (is_list(e) and not len(e)) for e in value):
            return True
        deepest = max(map(_nesting, value))
        return deepest >= self.depth or (self.optional and self.absent is None and not deepest)

    def _one(self, name: str, value: Any) -> Any:
        return self.absent if value is None and self.optional else self.item.check(name, value)

    def check(self, name: str, value: Any) -> Any:
        if not self._is_list_of_assets(value):
            return self._one(name, value)
        entries = enumerate(items(name, value, limits.ASSETS))
        return tuple(self._one(f"{name}[{i}]", entry) for i, entry in entries)

    def column(self, value: Any) -> Column:
        if type(value) is tuple and self._is_list_of_assets(value):
            return tuple(None if each is None else self.item.column(each) for each in value)
        return None if value is None else self.item.column(value)

    def accepted(self, cells: Floats) -> Accepted | None:
        if cells.ndim == 2 and self.depth != 1:
            return Listed(self.item, limits.ASSETS).accepted(cells)
        return self.item.accepted(cells) if cells.ndim - 1 in (0, self.depth) else None
