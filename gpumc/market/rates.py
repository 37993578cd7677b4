"""Hull and White's short rate, fitted to today's curve: the curve plus a reverting Gaussian."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from gpumc.graph.functions import exp, exprel, maximum, piecewise, sqrt
from gpumc.graph.node import ZERO, Node, Real, as_node
from gpumc.market.correlation import dot


def bond_moments(reversion: Real, span: Real) -> tuple[Node, Node, Node]:
    """A bond's duration B(span), and the integrals of B and of its square up to the span."""
    u, first, second = as_node(reversion * span), ZERO, ZERO
    for n in range(13, -1, -1):
        first = first * -u + 1 / math.factorial(n + 2)
        second = second * -u + (2 ** (n + 2) - 2) / math.factorial(n + 3)
    duration, small = exprel(-u), abs(u) < 0.4
    first = piecewise(small, first, (1 - duration) / u)
    second = piecewise(small, second, (1 - 2 * duration + exprel(-2 * u)) / (u * u))
    return span * duration, span * span * first, span * span * span * second


class HullWhite:
    """Its states are the rate's distance from the curve, and the log of the path's own
    discounting."""

    def __init__(self, model: Any) -> None:
        self._vol = model.rate_vol
        self._reversion, self._correlation = (
            ZERO if x is None else x for x in (model.rate_reversion, model.rate_correlation)
        )

    def step(
        self, gap: Node, start: Node, end: Node, root: list[list[Node]], draws: Sequence[Node]
    ) -> tuple[Node, Node]:
        """The new gap, and the integral of the rate less that of the curve. Both are exact.

        Times count from today. `draws` are those of the assets' drivers, and then two more.
        """
        loadings: list[Node] = []
        for row in root:
            rest = self._correlation - dot(row, loadings)
            loadings.append(piecewise(row[-1] > 0, rest / row[-1], 0))
        own = sqrt(maximum(1 - dot(loadings, loadings), 0))
        dt, score = end - start, dot([*loadings, own], draws)
        duration, first, second = bond_moments(self._reversion, dt)
        along = piecewise(dt > 0, first / sqrt(dt), 0)
        across = sqrt(maximum(second - along * along, 0))
        integral = gap * duration + self._vol * along * score + self._vol * across * draws[-1]
        moved = gap - self._reversion * integral + self._vol * sqrt(dt) * score
        return moved, integral + (self._convexity(end) - self._convexity(start))

    def bond(self, gap: Node, now: Real, then: Real) -> Node:
        """The price at `now` of one unit at `then`, over the curve's."""
        extra = self._convexity(then) - self._convexity(now) - self._convexity(then - now)
        return exp(-bond_moments(self._reversion, then - now)[0] * gap - extra)

    def _convexity(self, span: Real) -> Node:
        found: Node = 0.5 * self._vol * self._vol * bond_moments(self._reversion, span)[2]
        return found
