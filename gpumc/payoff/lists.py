"""The lists that a path hands out: its spots, and the product's own states."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NoReturn

from gpumc.graph.functions import piecewise, where
from gpumc.graph.mistakes import WATCH, mistake, users_line
from gpumc.graph.node import NAN, Node, as_node
from gpumc.terms.traced import entry_at


class Values(list[Any]):
    """A list of traced values, which a traced index can read and set."""

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, Node):
            return entry_at(self, index, "a list of the path")
        found = super().__getitem__(index)
        return Values(found) if isinstance(index, slice) else found

    def __setitem__(self, index: Any, value: Any) -> None:
        if not isinstance(index, Node):
            return super().__setitem__(index, value)
        self[index]  # for the explanation of an index out of range
        inside = (index >= 0) & (index < len(self))
        for i, old in enumerate(list(self)):
            new = where(index == i, value, old)
            self[i] = new if as_node(old).boolean else piecewise(inside, new, NAN)


class Spots(Values):
    """One value for each asset. Python's operators on lists are not those of arrays."""

    def __iter__(self) -> Iterator[Any]:
        """A loop that stops early, as zip does on a shorter list, is noted."""
        watch, line = WATCH.get(), users_line()
        unfinished = watch.unfinished if watch else []
        unfinished.append(line)
        yield from super().__iter__()
        unfinished.remove(line)

    def __add__(self, other: Any) -> Any:
        return self._refuse() if isinstance(other, Spots | Node | float) else super().__add__(other)

    def _refuse(self, *_: Any) -> NoReturn:
        raise mistake(
            "the spots are a Python list, on which arithmetic does not work asset by asset",
            "Loop over them, as in [s / s0 for s, s0 in zip(path.spots, path.initial_spots)].",
        )

    __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __rtruediv__ = _refuse
