"""Walks a model's paths for a fit that needs them. It runs on the host, whatever prices the trades,
so that every back end sees the same tables."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from gpumc.arrays import Floats
from gpumc.backends.launch import Stream
from gpumc.backends.selection import get_backend
from gpumc.codegen.lowering import Lowered, lower
from gpumc.engine.batch import Steps, stacks_of
from gpumc.engine.binding import bind
from gpumc.engine.composition import compose
from gpumc.engine.deriving import SIMULATOR
from gpumc.engine.runners import usable_cores
from gpumc.engine.seasoning import prepare
from gpumc.engine.timelines import Pattern
from gpumc.errors import BackendError
from gpumc.graph.node import leaf
from gpumc.graph.recurrence import Recurrence, Rule
from gpumc.payoff.instruments import Observer
from gpumc.payoff.script import Script
from gpumc.samplers.generators import PHILOX
from gpumc.samplers.source import FITTING


def particles(model: Any, times: Floats, paths: int) -> Floats:
    """The spots and the factors [date, which, path]."""
    observer = Observer(expiry=times[-1], times=times.tolist())
    batch = prepare(*stacks_of(model, [observer]), Steps(np.zeros(1)))
    lowered = _recording(batch.script, batch.timelines.patterns)
    launch = bind(lowered, batch, PHILOX, Stream(0, FITTING), "float64").changed(paths=paths)
    try:
        backend = get_backend("cpu")
    except BackendError:
        backend = get_backend("numpy")
    found: Floats = backend.store(
        launch, None, batch.timelines.dates((0, "times")), usable_cores()
    ).records
    return found


@functools.lru_cache(maxsize=8)
def _recording(script: Script, patterns: tuple[Pattern, ...]) -> Lowered:
    composed, process = compose(script, patterns), script.process
    seen = zip(process.factors(script.start), process.factors(script.move.state), strict=True)
    factors = {leaf("state", ("seen", i)): Rule(*pair) for i, pair in enumerate(seen)}
    whole = Recurrence({**composed.recurrence.rules, **factors}, composed.recurrence.outputs)
    return lower(whole, len(script.step.draws), recorded=[*composed.spots, *factors])


SIMULATOR.append(particles)
