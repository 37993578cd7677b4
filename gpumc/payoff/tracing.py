"""Runs the code of a model and its products once, on traced inputs, to make a script."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

from gpumc.errors import InputError
from gpumc.graph.mistakes import WATCH, Watch, line_of, mistake, mistake_in
from gpumc.graph.node import Node, as_number, leaf
from gpumc.models import joining  # noqa: F401  (it registers the equity models' process)
from gpumc.models.process import Step, process_of
from gpumc.payoff.checks import Handlers, check_payoff
from gpumc.payoff.lists import Values
from gpumc.payoff.path import Path
from gpumc.payoff.product import handlers
from gpumc.payoff.schedules import schedule_of
from gpumc.payoff.script import Script, Stage, column
from gpumc.payoff.tracer import Tracer
from gpumc.payoff.weights import weights_are_enough
from gpumc.terms.columns import structure_of
from gpumc.terms.stack import Stack, is_built_in
from gpumc.terms.traced import trace_inputs

KEPT_SCRIPTS = 512
_scripts: dict[Hashable, Script] = {}
_lock = threading.Lock()


class Manner(NamedTuple):
    """Whether the trades have begun, and whether every survival is to be drawn as 0 or 1."""

    seasoned: bool = False
    draws_extremes: bool = False


FRESH = Manner()


def script_for(model: Stack, products: Sequence[Stack], manner: Manner = FRESH) -> Script:
    """The same object for the same graph, so that all that is derived from it can be cached.

    A user's code is traced on every call, since it may read globals that have changed.
    """
    structure = manner, model.structure, *[product.structure for product in products]
    if (script := _scripts.get(structure)) is None:
        script, stacks = _trace(model, products, manner), (model, *products)
        ours = all(map(_holds_no_user_code, stacks))
        key: Any = structure if ours else (script.fingerprint(), model.cls, *map(_numbers, stacks))
        if key not in _scripts and not all(map(_holds_no_user_code, products)):
            _refuse_python_state(script, model, products)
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


def _trace(model: Stack, products: Sequence[Stack], manner: Manner, twice: bool = False) -> Script:
    """With `twice`, each handler that has several dates is also run once for nothing."""
    script = _with_model(model, manner)
    for number, product in enumerate(products):
        tracer, watch = Tracer(script, number, product, model), Watch()
        spare = Tracer(_with_model(model, manner), number, product, model) if twice else None
        token = WATCH.set(watch)
        try:
            traced = _trace_product(tracer, watch, spare)
        finally:
            WATCH.reset(token)
        if not (manner.draws_extremes or weights_are_enough(tracer)):
            return _trace(model, products, manner._replace(draws_extremes=True), twice)
        script.weighs_survival |= bool(tracer.survivals) and not manner.draws_extremes
        check_payoff(tracer, watch, traced)
    return script


def _with_model(model: Stack, manner: Manner) -> Script:
    process, step = process_of(trace_inputs(model, "model")), Step()
    start = process.start()
    state = [leaf("state", ("model", i)) for i in range(len(start))]
    script = Script(process, step, state, start, _guarded(process.advance, state, step))
    script.model_draws, (script.seasoned, script.draws_extremes) = len(step.draws), manner
    return script


def _refuse_python_state(script: Script, model: Stack, products: Sequence[Stack]) -> None:
    """Code that keeps state outside the path builds another graph when it is run again."""
    try:
        again = _trace(model, products, Manner(script.seasoned, script.draws_extremes), True)
        same = again.fingerprint()[1] == script.fingerprint()[1]
    except (InputError, StopIteration):
        same = False
    if not same:
        cls = next((p.cls for p in products if not is_built_in(p.cls)), products[0].cls)
        raise mistake(
            f"{cls.__name__} keeps state in Python, but a handler is run once, not on each date",
            "Keep it on the path: set it in setup(), as in path.total = 0, and use path.index "
            "to count dates.",
            line_of(handlers(cls)[0][1]),
        )


def _guarded(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except (TypeError, IndexError, AttributeError) as error:
        raise mistake_in(error) from error


def _trace_product(tracer: Tracer, watch: Watch, spare: Tracer | None) -> Handlers:
    script, title, traced = tracer.script, tracer.product.cls.__name__, Handlers()
    product = trace_inputs(tracer.product, tracer.number)
    if tracer.number == 0:
        script.product = product
    _guarded(product.setup, Path(tracer))
    today = dict(tracer.values)
    states = {name: _declare(tracer, name, value) for name, value in today.items()}
    for schedule, handler in handlers(type(product)):
        if schedule_of(tracer.product, schedule) is None:
            continue
        for each in [spare, tracer] if spare and schedule != "expiry" else [tracer]:
            each.schedule, each.updates = each.key(schedule), {}
            each.values = {name: _read(states[name], value) for name, value in today.items()}
            if _guarded(handler, product, Path(each)) is not None:
                raise InputError(
                    f"{title}.{handler.__name__} returns a value; pay it with path.pay(...)"
                )
        for name, value in tracer.values.items():
            tracer.updates |= _written(handler, name, states[name], today[name], value)
        script.stages.append(stage := Stage(tracer.key(schedule), tracer.updates))
        traced.append((handler, stage))
        fires = column("fires", stage.schedule) > 0.5
        script.suspects += [(fires & condition, text) for condition, text in watch.suspects]
        watch.suspects.clear()
    if not tracer.has_paid:
        raise InputError(f'{title} never pays; call path.pay(...) in an @gm.on("expiry") handler')
    tracer.key("expiry")
    script.cash.append(tracer.cash)
    if tracer.number == 0 and (gains := tracer.gains or tracer.martingales()):
        script.controls["underlying"] = gains
    return traced


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _declare(tracer: Tracer, name: str, value: Any) -> list[Node]:
    states = [tracer.carried("own", name, i, initial=item) for i, item in enumerate(_listed(value))]
    if tracer.number == 0:
        labels = [f"{name}[{i}]" for i in range(len(states))] if isinstance(value, list) else [name]
        tracer.script.named.update(zip(labels, states, strict=True))
    return states


def _read(states: list[Node], today: Any) -> Any:
    """A condition is kept as 1 or 0."""
    values = [
        s > 0.5 if first.boolean else s for s, first in zip(states, _listed(today), strict=True)
    ]
    return Values(values) if isinstance(today, list) else values[0]


def _written(
    handler: Callable[..., Any], name: str, states: list[Node], today: Any, value: Any
) -> dict[Node, Node]:
    if isinstance(value, list) != isinstance(today, list) or len(_listed(value)) != len(states):
        raise mistake(
            f"{handler.__name__} changes the length of path.{name}",
            "Keep the one it has in setup(), and set an entry: path.seen[path.index] = x.",
            line_of(handler),
        )
    updates = {}
    before = _listed(_read(states, today))
    for state, old, new in zip(states, before, _listed(value), strict=True):
        if old.boolean and not (isinstance(new, bool) or getattr(new, "boolean", False)):
            raise mistake(
                f"{handler.__name__} assigns a number to path.{name}, which starts as a condition",
                f"Start it as a number: path.{name} = 1.0.",
                line_of(handler),
            )
        if new is not old:
            updates[state] = as_number(new)
    return updates
