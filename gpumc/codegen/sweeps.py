"""Lowers a recurrence together with its backward sweep."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from gpumc.codegen.emitting import Emitter, guards_of, on_host
from gpumc.codegen.laziness import only_when_used
from gpumc.codegen.loops import loops_in
from gpumc.codegen.lowering import Lowered, assembled, cheapened
from gpumc.codegen.program import Block, Instruction, Retreat
from gpumc.graph.node import DATE, ZERO, Node, leaf
from gpumc.graph.operations import cost
from gpumc.graph.recurrence import Recurrence, Rule
from gpumc.graph.traversal import leaves, ordered, rewrite

WORTH_NOTING = 8  # the cost of an operation that is cheaper to store than to repeat


class Credit(NamedTuple):
    """What a path adds to the adjoints of the host's values.

    With one target, its one argument is the amount. With several, the first argument times each
    of the others from `start` on goes to the targets in turn. With none, the arguments are an index
    into the grids, and the amounts for that entry and the next.
    """

    targets: tuple[Node, ...]
    arguments: tuple[Node, ...]
    start: int = 0


class Sweep(NamedTuple):
    """The outputs of `forward` start the backward states, in order. Their `updates` undo one step,
    and may read any value of that step. Those that are `exact` must not be worked out again.

    Each backward state ends as the adjoint of its entry in `starts`.
    """

    forward: Recurrence
    updates: Mapping[Node, Node]
    starts: tuple[Node, ...]
    step_credits: Sequence[Credit]
    end_credits: Sequence[Credit]
    exact: Sequence[Node]


class LoweredSweep(NamedTuple):
    """With the host's node for each sum of a trade, and for each sum of a date."""

    lowered: Lowered
    trade_targets: tuple[Node, ...]
    row_targets: tuple[Node, ...]


def lower_sweep(sweep: Sweep, factors: int) -> LoweredSweep:
    """A step takes `factors` draws."""
    sweep = _simplified(sweep)
    sweep, notes = _noted(sweep)
    forward, sums = sweep.forward, _Sums(list(sweep.starts), [])
    states = {state: i for i, state in enumerate(forward.rules)}
    step, end = Emitter(states), Emitter(states)
    back = Emitter({state: i for i, state in enumerate(sweep.updates)})
    back.numbers, back.columns = step.numbers, step.columns
    advance = step.block([rule.update for rule in forward.rules.values()])
    finish = sums.block(end, forward.outputs, sweep.end_credits)
    retreat = sums.block(back, list(sweep.updates.values()), sweep.step_credits)
    scatters = any(not credit.targets for credit in (*sweep.step_credits, *sweep.end_credits))
    way_back = Retreat(retreat, len(sums.trade), len(sums.row), scatters)
    lowered = assembled(forward, (advance, finish), (step, end), factors, notes, retreat=way_back)
    return LoweredSweep(lowered, tuple(sums.trade), tuple(sums.row))


def _arguments(credits: Sequence[Credit]) -> list[Node]:
    return [node for credit in credits for node in credit.arguments]


def _refilled(credits: Sequence[Credit], nodes: Sequence[Node]) -> list[Credit]:
    each = iter(nodes)
    return [c._replace(arguments=tuple(next(each) for _ in c.arguments)) for c in credits]


def _simplified(sweep: Sweep) -> Sweep:
    groups = [
        list(sweep.forward.outputs),
        list(sweep.updates.values()),
        _arguments(sweep.step_credits),
        _arguments(sweep.end_credits),
        list(sweep.exact),
    ]
    whole = sweep.forward.giving(*(node for group in groups for node in group))
    whole = cheapened(whole.without_holds())
    each = iter(whole.outputs)
    outputs, updates, step, end, exact = ([next(each) for _ in group] for group in groups)
    return Sweep(
        whole.giving(*outputs),
        dict(zip(sweep.updates, updates, strict=True)),
        sweep.starts,
        _refilled(sweep.step_credits, step),
        _refilled(sweep.end_credits, end),
        exact,
    )


def _noted(sweep: Sweep) -> tuple[Sweep, list[Node]]:
    """The backward step reads the forward one's states and its dearer values from notes, which are
    more states. A value in a branch is worked out again, so that the branch can be skipped."""
    steps = [rule.update for rule in sweep.forward.rules.values()]
    loops = loops_in(steps)
    order = ordered(steps, lambda node: on_host(node) or node in loops)
    guards, kept = guards_of(order, steps), {*sweep.forward.rules, *sweep.exact, *loops}
    kept |= {n for n in order if not guards[n] and not on_host(n) and cost(n.op) >= WORTH_NOTING}
    roots = [*sweep.updates.values(), *_arguments(sweep.step_credits)]
    read = [node for node in ordered(roots, kept.__contains__) if node in kept]
    roots = only_when_used(rewrite(roots, {node: leaf("note", i) for i, node in enumerate(read)}))
    notes = {leaf("state", ("noted", i)): Rule(ZERO, node) for i, node in enumerate(read)}
    forward = Recurrence({**sweep.forward.rules, **notes}, sweep.forward.outputs)
    return sweep._replace(
        forward=forward.pruned([*notes, *leaves(_arguments(sweep.end_credits), "state")]),
        updates=dict(zip(sweep.updates, roots, strict=False)),
        step_credits=_refilled(sweep.step_credits, roots[len(sweep.updates) :]),
    ), list(notes)


class _Sums(NamedTuple):
    trade: list[Node]
    row: list[Node]

    def block(self, emitter: Emitter, results: Sequence[Node], credits: Sequence[Credit]) -> Block:
        places = emitter.block([*results, *_arguments(credits)]).results[: len(results)]
        for targets, arguments, start in credits:
            own = tuple(emitter.places[node] for node in arguments)
            sums = self.row if targets and targets[0].varies & DATE else self.trade
            if len(targets) > 1:
                run = emitter.array(arguments[1:]), own[0]
                made = Instruction("credit_run", run, (len(sums), start, len(targets)))
            elif targets:
                made = Instruction("credit_row" if sums is self.row else "credit", own, len(sums))
            else:
                made = Instruction("credit_cells", own)
            emitter.instructions.append(made)
            sums += targets
        return Block(tuple(emitter.instructions), places)
