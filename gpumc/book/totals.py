"""Adds up estimates that share their draws."""

import collections
import math
from collections.abc import Iterator

import numpy as np

from gpumc.backends.launch import TILE, Floats
from gpumc.book.entries import Position
from gpumc.estimators.moments import Estimate, estimate
from gpumc.estimators.valuation import Valuation

UNNAMED = "(none)"


class Sum:
    """Replicates give the correlations. Each term keeps its own, sharper, standard error."""

    def __init__(self) -> None:
        self.value, self.errors, self.apart = 0.0, np.zeros(TILE), 0.0

    def add(self, quantity: float, value: float, stderr: float, influences: Floats) -> None:
        self.value += quantity * value
        if size := math.sqrt(influences @ influences):
            self.errors += quantity * stderr / size * influences
        else:
            self.apart += abs(quantity * stderr)

    def estimate(self, confidence: float) -> Estimate:
        return estimate(self.value, math.hypot(*self.errors, self.apart), confidence, TILE - 1)


class Totals:
    def __init__(self) -> None:
        self.price = Sum()
        self.greeks: dict[str, dict[str, Sum]] = collections.defaultdict(
            lambda: collections.defaultdict(Sum)
        )

    def add(self, quantity: float, position: Position, found: Valuation) -> None:
        sums = [
            (self.price, 0),
            *((self.greeks[u][name], at) for u, name, at in _by_underlying(position, found)),
        ]
        for total, place in sums:
            total.add(
                quantity,
                float(found.values[place]),
                float(found.stderrs[place]),
                found.influences[place],
            )


def _by_underlying(position: Position, found: Valuation) -> Iterator[tuple[str, str, int]]:
    """A Greek of a whole basket goes under "A+B". Cross-gammas are not added up."""
    assets, whole = position.model._assets, "+".join(position.underlyings) or UNNAMED
    names = (
        position.underlyings
        if len(position.underlyings) == assets
        else [f"{whole}[{i}]" for i in range(assets)]
    )
    for name, places in found.places.items():
        if isinstance(places, int):
            yield whole, name, places
        elif len(places) == assets and isinstance(places[0], int):
            yield from (
                (underlying, name, place) for underlying, place in zip(names, places, strict=True)
            )
