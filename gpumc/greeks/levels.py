"""Finds a payoff's levels in its graph, and keeps a bump from straddling them.

A level that holds today, such as a barrier or a running extreme, is a wall: the price is smooth
only on one side of it. A level on a later date is smoothed by the spot's spread up to that date.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from gpumc.engine.composition import market_today
from gpumc.graph.functions import maximum, minimum, piecewise, sqrt
from gpumc.graph.node import ONE, PATH, ZERO, Node, leaf, make
from gpumc.graph.recurrence import Recurrence
from gpumc.graph.traversal import differentiate, leaves, ordered, rewrite, without_holds
from gpumc.greeks.parameters import FAR, HORIZON, OF_SPREAD, Parameter, rough_vols
from gpumc.models.process import TIME, TODAY
from gpumc.payoff.script import Key, Script, Stage, column, market

TIE = 1e-7  # of a bump: nearer than this, the spot is on the level
_LATER = leaf("draw", "later")


class Level(NamedTuple):
    """Where `left` and `right`, at today's values, cross on a date of the schedule. `vol` is how
    fast their gap spreads."""

    op: str
    left: Node
    right: Node
    vol: Node
    schedule: Key


class Levels:
    def __init__(self, script: Script, price: Recurrence) -> None:
        self._script, self._today = script, market_today(script)
        self._states = {state: price.rules[state].initial for state in script.initial}
        keys = dict.fromkeys(stage.schedule for stage in script.trackers + script.stages)
        self._levels = [level for key in keys if key[0] == 0 for level in self._on(key)]
        self._inputs = [set(ordered([level.left, level.right])) for level in self._levels]

    def fitted(self, parameter: Parameter) -> Parameter:
        """With the bump and the room that the levels leave."""
        bump, (down, up), timed = parameter.bump, parameter.room, TIME in parameter.direction
        for level, inputs in zip(self._levels, self._inputs, strict=True):
            discrete = not self._script.continuous[level.schedule]
            fires = column("fires", level.schedule) > 0.5
            later, now, gap = fires & (TIME > 0), fires & (TIME <= 0), level.left - level.right
            if timed and discrete:
                span = maximum(TIME, (gap / level.vol) ** 2) * (2.5 * OF_SPREAD**2)
                bump = minimum(bump, _least(later & (level.vol > 0), span))
            if timed or inputs.isdisjoint(parameter.direction):
                continue
            slopes = differentiate([level.left, level.right], parameter.direction)
            speed = abs(slopes[0] - slopes[1])
            matters = speed * parameter.bump > 1e-6 * level.vol
            if discrete:
                width = maximum(level.vol * sqrt(TIME) / 3, abs(gap) / 6) / speed
                bump = minimum(bump, _least(later & matters & (level.vol > 0), width))
            ahead = _distance(level, gap, slopes, parameter.bump)
            down = minimum(down, _least(now & matters & (ahead < 0), -ahead))
            up = minimum(up, _least(now & matters & (ahead > 0), ahead))
        return Parameter(
            parameter.direction, minimum(bump, self._before_exercise(parameter)), (down, up)
        )

    def _before_exercise(self, parameter: Parameter) -> Node:
        """The boundary's place is unknown. It matters if its date is near and the next is not."""
        right = self._script.exercise
        if right is None or self._script.exercises_any_time:
            return FAR
        fires = column("fires", self._script.stages[right.stage].schedule)
        share = _least((fires > 0.5) & (TIME > 0), TIME) / HORIZON
        scale = share if TIME in parameter.direction else sqrt(share)
        return piecewise(4 * share * make("total", fires) < 1, parameter.bump * scale, FAR)

    def _on(self, key: Key) -> Iterator[Level]:
        """The levels of a schedule's stages, and those that other stages set on its states."""
        script, values = self._script, dict(self._states)
        stages = [stage for stage in script.trackers + script.stages if stage.schedule[0] == 0]
        for stage in (stage for stage in stages if stage.schedule == key):
            yield from self._at_today(self._kinks(stage), values, key)
            values |= zip(stage.updates, rewrite(list(stage.updates.values()), values), strict=True)
        for stage in (stage for stage in stages if stage.schedule != key):
            kinks = self._kinks(stage)
            dated = {c: make("last", c) for c in leaves(kinks, "column")}
            known = dict.fromkeys(self._today, _LATER) | dated | values
            yield from self._at_today(kinks, known, key)

    def _kinks(self, stage: Stage) -> list[Node]:
        """The operations that bend or jump. What only picks a form of a smooth function does not,
        and the right to exercise is seen to elsewhere."""
        right, found = self._script.exercise, dict[Node, None]()
        pending, seen = list(stage.updates.values()), set[Node]()
        if right and self._script.stages[right.stage] is stage:
            return []
        while pending:
            if (node := pending.pop()) not in seen:
                seen.add(node)
                pending += node.args[1:] if node.op == "piecewise" else node.args
                if node.op in ("lt", "le", "max", "min", "abs"):
                    found[node] = None
        return list(found)

    def _at_today(
        self, kinks: Sequence[Node], values: Mapping[Node, Node], key: Key
    ) -> Iterator[Level]:
        sides = rewrite([side for k in kinks for side in (*k.args, ZERO)[:2]], values)
        gaps = [left - right for left, right in zip(sides[::2], sides[1::2], strict=True)]
        vols = [ZERO] * len(gaps)
        for asset, vol in enumerate(rough_vols(self._script)):
            slopes = differentiate(gaps, {(spot := market("spot", asset)): spot * vol})
            vols = [total + abs(slope) for total, slope in zip(vols, slopes, strict=True)]
        today = self._today | dict.fromkeys(self._script.step.draws, ZERO)
        known = without_holds(rewrite(rewrite([*sides, *vols], today), {TODAY: ZERO}))
        for i, kink in enumerate(kinks):
            left, right, vol = known[2 * i], known[2 * i + 1], known[len(sides) + i]
            if not (left.varies | right.varies | vol.varies) & PATH and left is not right:
                yield Level(kink.op, left, right, vol, key)


def _least(condition: Node, value: Node) -> Node:
    return make("least", piecewise(condition & (value < FAR), value, FAR))


def _distance(level: Level, gap: Node, slopes: list[Node], bump: Node) -> Node:
    """How far up the parameter is from the level. On the level itself, it stays on the side where a
    test keeps its answer, or where an extreme is still the old one."""
    slope, ahead = slopes[0] - slopes[1], -gap / (slopes[0] - slopes[1])
    stiller = piecewise(abs(slopes[0]) < abs(slopes[1]), 1, -1)
    home = {"lt": ONE, "le": -ONE, "min": -stiller}.get(level.op, stiller)  # the gap's sign there
    return piecewise(
        abs(ahead) < TIE * bump, piecewise(home * slope > 0, -1, 1) * TIE * bump, ahead
    )
