"""Runs the code of a model and its products once, on traced inputs, to make a script."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any

from gpumc.errors import InputError
from gpumc.graph.mistakes import mistake, mistake_in
from gpumc.graph.node import Node, as_number, leaf
from gpumc.models.process import Step, process_of
from gpumc.payoff.path import Path
from gpumc.payoff.product import handlers
from gpumc.payoff.schedules import schedule_of
from gpumc.payoff.script import Script, Stage
from gpumc.payoff.tracer import Tracer
from gpumc.terms.columns import structure_of
from gpumc.terms.stack import Stack, is_built_in
from gpumc.terms.traced import trace_inputs

KEPT_SCRIPTS = 512
_scripts: dict[Hashable, Script] = {}
_lock = threading.Lock()


def script_for(model: Stack, products: Sequence[Stack]) -> Script:
    """The same object for the same graph, so that all that is derived from it can be cached.

    A user's code is traced on every call, since it may read globals that have changed.
    """
    structure = model.structure, *[product.structure for product in products]
    if (script := _scripts.get(structure)) is None:
        script, stacks = _trace(model, products), (model, *products)
        ours = all(map(_holds_no_user_code, stacks))
        key: Any = structure if ours else (script.fingerprint(), model.cls, *map(_numbers, stacks))
        with _lock:
            script = _scripts.setdefault(key, script)
            if len(_scripts) > KEPT_SCRIPTS:
                del _scripts[next(iter(_scripts))]
    return script


def _holds_no_user_code(stack: Stack) -> bool:
    return is_built_in(stack.cls) and not any(map(callable, stack.columns.values()))


def _numbers(stack: Stack) -> Hashable:
    """Which fields hold numbers, and so have Greeks. A function is seen through its graph."""
    return tuple((n, structure_of(c)) for n, c in stack.columns.items() if not callable(c))


def _trace(model: Stack, products: Sequence[Stack]) -> Script:
    process, step = process_of(trace_inputs(model, "model")), Step()
    state = [leaf("state", ("model", i)) for i in range(len(process.start()))]
    script = Script(process, step, state, _guarded(process.advance, state, step))
    script.model_draws = len(step.draws)
    for number, product in enumerate(products):
        _trace_product(Tracer(script, number, product))
    return script


def _guarded(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except (TypeError, IndexError, AttributeError) as error:
        raise mistake_in(error) from error


def _trace_product(tracer: Tracer) -> None:
    script, title = tracer.script, tracer.product.cls.__name__
    product = trace_inputs(tracer.product, tracer.number)
    if tracer.number == 0:
        script.product = product
    path = Path(tracer)
    _guarded(product.setup, path)
    today = dict(tracer.values)
    states = {name: _declare(tracer, name, value) for name, value in today.items()}
    for schedule, handler in handlers(type(product)):
        if schedule_of(tracer.product, schedule) is None:
            continue
        tracer.schedule, tracer.updates = tracer.key(schedule), {}
        tracer.values = {name: _read(states[name], value) for name, value in today.items()}
        if _guarded(handler, product, path) is not None:
            raise InputError(
                f"{title}.{handler.__name__} returns a value; pay it with path.pay(...)"
            )
        for name, value in tracer.values.items():
            tracer.updates |= _written(
                f"{title}.{handler.__name__}", name, states[name], today[name], value
            )
        script.stages.append(Stage(tracer.schedule, tracer.updates))
    if not tracer.has_paid:
        raise InputError(f'{title} never pays; call path.pay(...) in an @gm.on("expiry") handler')
    tracer.key("expiry")
    script.cash.append(tracer.cash)
    if tracer.number == 0 and (martingales := tracer.martingales()):
        stopped = (tracer.state("stopped", asset) for asset in range(len(martingales)))
        pairs = zip(stopped, martingales, strict=True)
        script.controls["underlying"] = [taken + tracer.held * final for taken, final in pairs]


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _declare(tracer: Tracer, name: str, value: Any) -> list[Node]:
    states = [tracer.state("own", name, i, initial=item) for i, item in enumerate(_listed(value))]
    if tracer.number == 0:
        labels = [f"{name}[{i}]" for i in range(len(states))] if isinstance(value, list) else [name]
        tracer.script.named.update(zip(labels, states, strict=True))
    return states


def _read(states: list[Node], today: Any) -> Any:
    """A condition is kept as 1 or 0."""
    values = [
        s > 0.5 if first.boolean else s for s, first in zip(states, _listed(today), strict=True)
    ]
    return values if isinstance(today, list) else values[0]


def _written(
    handler: str, name: str, states: list[Node], today: Any, value: Any
) -> dict[Node, Node]:
    if isinstance(value, list) != isinstance(today, list) or len(_listed(value)) != len(states):
        raise mistake(
            f"{handler} changes the length of path.{name}", "Keep the one it has in setup()."
        )
    updates = {}
    before = _listed(_read(states, today))
    for state, old, new in zip(states, before, _listed(value), strict=True):
        if old.boolean and not (isinstance(new, bool) or getattr(new, "boolean", False)):
            raise mistake(
                f"{handler} assigns a number to path.{name}, which starts as True or False",
                f"Start it as a number: path.{name} = 1.0.",
            )
        if new is not old:
            updates[state] = as_number(new)
    return updates
