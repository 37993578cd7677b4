"""Runs the code of a model and its products once, on shadows, to make a script."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any

from gpumc.errors import InputError
from gpumc.graph.mistakes import mistake, mistake_in
from gpumc.graph.node import Node, as_number, leaf
from gpumc.models.model import Model, Step
from gpumc.products.leg import Leg
from gpumc.products.path import Path
from gpumc.products.product import Product, dates_of, handlers
from gpumc.products.script import Script, Stage
from gpumc.terms.record import Record
from gpumc.terms.shadow import shadow

KEPT_SCRIPTS = 512
_scripts: dict[Hashable, Script] = {}
_lock = threading.Lock()


def script_for(model: Model, products: Sequence[Product], structure: Hashable) -> Script:
    """The same object for the same graph, so that all that is derived from it can be cached.

    A user's code is traced on every call, since it may read globals that have changed.
    """
    ours = all(_built_in(record) for record in (model, *products))
    with _lock:
        script = _scripts.get(structure) if ours else None
    if script is None:
        script = _trace(model, products)
        with _lock:
            script = _scripts.setdefault(structure if ours else script.fingerprint(), script)
            if len(_scripts) > KEPT_SCRIPTS:
                del _scripts[next(iter(_scripts))]
    return script


def _built_in(record: Record) -> bool:
    ours = type(record).__module__.startswith("gpumc.")
    return ours and not any(map(callable, vars(record).values()))


def _trace(model: Model, products: Sequence[Product]) -> Script:
    twin, terms = shadow(model, "model")
    step, state = Step(), [leaf("state", ("model", i)) for i in range(len(twin._start()))]
    script = Script(twin, terms, step, state, _guarded(twin._advance, state, step))
    script.model_draws = len(step.draws)
    for number, product in enumerate(products):
        _trace_leg(Leg(script, number, product))
    return script


def _guarded(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except (TypeError, IndexError, AttributeError) as error:
        raise mistake_in(error) from error


def _trace_leg(leg: Leg) -> None:
    script, title = leg.script, type(leg.product).__name__
    product, terms = shadow(leg.product, leg.number)
    script.terms += terms
    if leg.number == 0:
        script.product = product
    path = Path(leg)
    _guarded(product.setup, path)
    today = dict(leg.values)
    states = {name: _declare(leg, name, value) for name, value in today.items()}
    for schedule, handler in handlers(type(product)):
        if dates_of(leg.product, schedule) is None:
            continue
        leg.schedule, leg.updates = leg.key(schedule), {}
        leg.values = {name: _read(states[name], value) for name, value in today.items()}
        if _guarded(handler, product, path) is not None:
            raise InputError(
                f"{title}.{handler.__name__} returns a value; pay it with path.pay(...)"
            )
        for name, value in leg.values.items():
            leg.updates |= _written(
                f"{title}.{handler.__name__}", name, states[name], today[name], value
            )
        script.stages.append(Stage(leg.schedule, leg.updates))
    if not leg.has_paid:
        raise InputError(f'{title} never pays; call path.pay(...) in an @gm.on("expiry") handler')
    leg.key("expiry")
    script.cash.append(leg.cash)
    if leg.number == 0 and (martingales := leg.martingales()):
        stopped = (leg.state("stopped", asset) for asset in range(len(martingales)))
        pairs = zip(stopped, martingales, strict=True)
        script.controls["underlying"] = [taken + leg.held * final for taken, final in pairs]


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _declare(leg: Leg, name: str, value: Any) -> list[Node]:
    states = [leg.state("own", name, i, initial=item) for i, item in enumerate(_listed(value))]
    if leg.number == 0:
        labels = [f"{name}[{i}]" for i in range(len(states))] if isinstance(value, list) else [name]
        leg.script.named.update(zip(labels, states, strict=True))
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
