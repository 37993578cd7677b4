"""Natural mistakes in a payoff that would otherwise give a wrong price in silence."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from types import CodeType
from typing import Any

from gpumc.graph.mistakes import Watch, line_of, mistake
from gpumc.graph.node import PATH, Node, make
from gpumc.graph.traversal import leaves, ordered
from gpumc.payoff.product import declared_schedules, handlers
from gpumc.payoff.script import ROW, Stage, market
from gpumc.payoff.tracer import Tracer
from gpumc.terms.record import per_class
from gpumc.terms.stack import is_built_in

Handlers = list[tuple[Callable[..., Any], Stage]]


def check_payoff(tracer: Tracer, watch: Watch, traced: Handlers) -> None:
    """Raises an error at the user's line, or leaves in the script a test of each trade."""
    _refuse_unused_schedules(tracer)
    _refuse_dropped_assets(tracer, watch)
    _note_long_lists(tracer, watch)
    _note_forgotten_steps(tracer, traced)
    for _, stage in traced:
        if tracer.script.continuous[stage.schedule] and _compares_spots(tracer, stage):
            tracer.script.rough = True


def _refuse_unused_schedules(tracer: Tracer) -> None:
    cls = tracer.product.cls
    for name in declared_schedules(cls):
        if tracer.product.columns[name] is not None and name not in _words_in_code(cls):
            raise mistake(
                f"{cls.__name__} never uses its schedule {name!r}",
                f'Mark its handler with @gm.on("{name}"), or remove the field.',
                line_of(handlers(cls)[0][1]),
            )


@per_class
def _words_in_code(cls: type[Any]) -> set[Any]:
    """A schedule that only some settings use is not a mistake, so the code is what counts."""
    words: set[Any] = {schedule for schedule, _ in handlers(cls)}
    for base in cls.__mro__[:-1]:
        for name, member in vars(base).items():
            function = inspect.unwrap(getattr(member, "fget", member))
            if hasattr(function, "__code__") and not name.startswith("__"):
                words |= set(_words(function.__code__))
            elif isinstance(member, tuple):
                words |= {part for part in member if isinstance(part, str)}
    return words


def _words(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _words(constant)
        for part in constant if isinstance(constant, tuple) else [constant]:
            if isinstance(part, str):
                yield part


def _refuse_dropped_assets(tracer: Tracer, watch: Watch) -> None:
    if not watch.unfinished or is_built_in(tracer.product.cls):
        return
    script = tracer.script
    roots = [node for stage in script.trackers + script.stages for node in stage.updates.values()]
    used = set(leaves(roots, "state"))
    for asset in range(len(tracer.spots)):
        if market("spot", asset) not in used:
            raise mistake(
                f"a loop over {len(tracer.spots)} spots stops early, and misses asset {asset}",
                "Give the other list an entry for each asset. To leave assets out on purpose, "
                "loop over a slice such as path.spots[:2].",
                watch.unfinished[0],
            )


def _note_long_lists(tracer: Tracer, watch: Watch) -> None:
    for name, reads in watch.reads.items():
        index, size, line = reads[0]
        key = tracer.indices.get(index) if isinstance(index, Node) else None
        if key and all(other is index for other, _, _ in reads):
            error = mistake(
                f"{name} has more entries than {key[1]} has dates",
                "Give it one entry for each date of the schedule, past or not.",
                line,
            )
            if not tracer.script.continuous[key]:
                tracer.script.refusals.append((tracer.count(key) < size, str(error)))


def _note_forgotten_steps(tracer: Tracer, traced: Handlers) -> None:
    survivals = {weight for _, _, weight in tracer.survivals}
    for handler, stage in traced if survivals else ():
        others = (s.updates.values() for _, s in traced if s.schedule != stage.schedule)
        read_later = set(leaves([node for nodes in others for node in nodes], "state"))
        for state, update in stage.updates.items():
            parts = ordered([update])
            remembers = any(n.op == "state" and n.key[0] == tracer.number for n in parts)
            if state in read_later and survivals.intersection(parts) and not remembers:
                error = mistake(
                    f"path.{state.key[2]} keeps only the last step's path.survival",
                    f"Multiply the steps together: path.{state.key[2]} *= path.survival(...).",
                    line_of(handler),
                )
                tracer.script.refusals.append((make("last", ROW) > 1, str(error)))


def _compares_spots(tracer: Tracer, stage: Stage) -> bool:
    """Whether a test or an extreme on a continuous schedule sees only the ends of the steps."""
    exact = {weight for _, _, weight in tracer.survivals} | tracer.hit_times
    right = tracer.script.exercise
    if right and tracer.script.stages[right.stage] is stage:
        return False
    own = (update for state, update in stage.updates.items() if state is not tracer.cash)
    nodes = [node for node in ordered(own, exact.__contains__) if node not in exact]
    return any(
        node.op in ("lt", "le", "max", "min")
        and node.varies & PATH
        and any(each.key[0] == "spot" for each in leaves([node], "state"))
        for node in nodes
    )
