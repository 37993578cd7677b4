"""Greeks by differences on the same draws, each with an estimate of its bump's bias.

Four twins of each path stand one and two bumps to either side. Where a wall leaves no room for
that, they stand one to four half bumps to the other side. Which it is, is data.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from gpumc.graph.functions import maximum, minimum, piecewise, sqrt
from gpumc.graph.node import Node, Real, as_node, leaf
from gpumc.graph.recurrence import Recurrence, joined
from gpumc.greeks.parameters import FAR, Parameter
from gpumc.market.correlation import dot
from gpumc.terms.traced import owned_by

SMOOTH_BUMP = {"float64": 1e-3, "float32": 0.2}  # of the bump for a payoff that jumps
# The change from one size of bump to two is extrapolated away. On a smooth price what is left is
# far smaller than this share of it.
REMAINDER = 1 / 8
_CENTRAL, _ONE_SIDED = (1, -1, 2, -2), (1, 2, 3, 4)
# For the first and the second derivative: the twins' weights in the value, and in its error.
_CENTRAL_WEIGHTS = {
    1: ((2 / 3, -2 / 3, -1 / 12, 1 / 12), [REMAINDER * w / 12 for w in (2, -2, -1, 1)]),
    2: ((4 / 3, 4 / 3, -1 / 12, -1 / 12), [REMAINDER * w / 12 for w in (4, 4, -1, -1)]),
}
_ONE_SIDED_WEIGHTS = {
    1: ((3, -3 / 2, 1 / 3, 0), [w / 4 for w in (4, -6, 4, -1)]),
    2: ((-5, 4, -1, 0), [w * 11 / 12 for w in (-4, 6, -4, 1)]),
}


class Twin(NamedTuple):
    """A path's copy with moved inputs. `wall` is the term that says on which sides the `distance`
    would change today's decision to exercise."""

    number: int
    inputs: dict[Node, Node]
    wall: Node | None
    distance: Node


class Difference(NamedTuple):
    """Its outputs are those of the price's recurrence, differenced, and last the first's error."""

    recurrence: Recurrence
    gain: Node | None  # the root of the sum of the squared weights, if there is such an error


class _Stencil(NamedTuple):
    central: Node
    step: Node  # with its sign

    def distances(self) -> list[Node]:
        pairs = zip(_CENTRAL, _ONE_SIDED, strict=True)
        return [piecewise(self.central, a, b) * self.step for a, b in pairs]

    def weights(self, order: int) -> list[list[Node]]:
        rows = zip(_CENTRAL_WEIGHTS[order], _ONE_SIDED_WEIGHTS[order], strict=True)
        scale = 1 / self.step**order
        return [
            [piecewise(self.central, a, b) * scale for a, b in zip(*r, strict=True)] for r in rows
        ]


class Differences:
    """`trained` are the columns of an exercise rule, of which each twin has its own."""

    def __init__(
        self, price: Recurrence, trained: Sequence[Node], precision: str, jumps: bool
    ) -> None:
        self._share = 1 if jumps else 0.5  # a payoff that only bends is less noisy
        self._price, self._trained, self._precision = price, trained, precision
        self._twins: dict[tuple[int, ...], tuple[Twin, Recurrence]] = {}
        self._walls: dict[tuple[int, ...], Node] = {}

    @property
    def twins(self) -> tuple[Twin, ...]:
        return tuple(twin for twin, _ in self._twins.values())

    def central(self, *chain: Parameter) -> Difference:
        if len(chain) == 2 and chain[0] is not chain[1]:
            return self._crossed(*chain)
        if len(chain) == 1 and not self._price.jumps_in(chain[0].direction):
            bump = chain[0].bump * SMOOTH_BUMP[self._precision]
            down, up = (
                piecewise((room < bump) & (room < other), 0, minimum(bump, room))
                for room, other in (chain[0].room, chain[0].room[::-1])
            )
            twins = [self._twin(chain, [distance]) for distance in (up, -down)]
            return self._combined(twins, [[1 / (up + down), -1 / (up + down)]])
        stencil = self._stencil(chain[0])
        twins = [self._twin(chain[:1], [distance]) for distance in stencil.distances()]
        return self._combined(twins, stencil.weights(len(chain)))

    def forward(self, *chain: Parameter) -> Difference:
        """Its bias is of first order, so its bump is smaller. A gamma needs both sides anyway."""
        if len(chain) == 2:
            return self.central(*chain)
        smooth, (down, up) = not self._price.jumps_in(chain[0].direction), self._room(chain[0])
        bump = chain[0].bump * (0.025 * SMOOTH_BUMP[self._precision] if smooth else 0.025)
        bump = piecewise((2 * bump > up) & (down > up), -bump, bump)
        twins = [self._twin(chain, [distance]) for distance in (bump, 2 * bump)]
        return self._combined(twins, [[1 / bump, 0], [-1 / bump, 0.5 / bump]])

    def _crossed(self, first: Parameter, second: Parameter) -> Difference:
        """The curvature along the diagonal, less that along each side."""
        one, other = self._stencil(first), self._stencil(second)
        central = one.central & other.central
        a, b = (s.step * piecewise(s.central & ~central, 0.5, 1) for s in (one, other))
        diagonal = _Stencil(central, as_node(1.0))
        twins = [self._twin([first, second], [a * k, b * k]) for k in diagonal.distances()]
        rows = [[w / (2 * a * b) for w in row] for row in diagonal.weights(2)]
        for parameter, stencil, ratio in ((first, one, a / b), (second, other, b / a)):
            twins += [self._twin([parameter], [distance]) for distance in stencil.distances()]
            for row, weights in zip(rows, stencil.weights(2), strict=True):
                row += [-0.5 * ratio * weight for weight in weights]
        return self._combined(twins, rows)

    def _room(self, parameter: Parameter) -> tuple[Node, Node]:
        if not self._trained:
            return parameter.room
        wall = self._walls.setdefault(parameter.tag, leaf("term", ("wall", len(self._walls))))
        down, up = parameter.room
        return minimum(down, piecewise(wall % 2 > 0, 0, FAR)), minimum(
            up, piecewise(wall > 1, 0, FAR)
        )

    def _stencil(self, parameter: Parameter) -> _Stencil:
        bump, (down, up) = parameter.bump, self._room(parameter)
        room = minimum(down, up)
        aside = minimum(0.5 * bump, maximum(0.24 * maximum(down, up), bump / 64))
        central = room >= self._share * bump
        step = piecewise(
            central, minimum(self._share * bump, 0.49 * room), piecewise(up >= down, aside, -aside)
        )
        return _Stencil(central, step)

    def _twin(self, chain: Sequence[Parameter], distances: Sequence[Node]) -> Recurrence:
        inputs: dict[Node, Node] = {}
        for parameter, distance in zip(chain, distances, strict=True):
            inputs |= parameter.moved(distance)
        if (key := tuple(map(id, inputs.values()))) not in self._twins:
            wall = self._walls.get(chain[0].tag) if len(chain) == 1 else None
            twin = Twin(len(self._twins), inputs, wall, distances[0])
            rule = {node: owned_by(node, twin.number) for node in self._trained}
            self._twins[key] = twin, self._price.bumped(inputs | rule, ("twin", twin.number))
        return self._twins[key][1]

    def _combined(self, twins: Sequence[Recurrence], rows: Sequence[Sequence[Real]]) -> Difference:
        base = self._price.outputs
        changes = [[twin.outputs[k] - base[k] for twin in twins] for k in range(len(base))]
        outputs = [dot(rows[0], change) for change in changes]
        outputs += [dot(row, changes[0]) for row in rows[1:]]
        gain = sqrt(dot(rows[0], rows[0]) + sum(rows[0]) ** 2) if len(rows) > 1 else None
        return Difference(joined(twins).giving(*outputs), gain)
