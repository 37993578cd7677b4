"""JAX on the CPU: a jitted scan over the dates, in chunks, on a thread for each core."""

import functools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bench import workloads as w
from gpumc.engine.runners import usable_cores

NAME, CHUNK = "JAX", 2**15
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_enable_x64", True)
_POOL = ThreadPoolExecutor(usable_cores())


def _pricer(payoff: Callable[..., Any]) -> Callable[..., float]:
    @functools.partial(jax.jit, static_argnums=(1, 2))
    def sums(seed: int, steps: int, precision: str) -> Any:
        values = payoff(jax.random.key(seed), steps, precision)
        return values.sum(axis=-1), (values * values).sum(axis=-1)

    def price(paths: int, steps: int, precision: str) -> float:
        totals = _POOL.map(
            lambda seed: float(sums(seed, steps, precision)[0]), range(paths // CHUNK)
        )
        return w.DISCOUNT * sum(totals) / paths

    return price


def _scan(key: Any, steps: int, precision: str, keep: Callable[[Any, Any], Any]) -> Any:
    def step(state: Any, key: Any) -> Any:
        z = jax.random.normal(key, (CHUNK,), precision)
        x = state[0] + (w.RATE - w.VOL**2 / 2) / steps + w.VOL / math.sqrt(steps) * z
        return (x, keep(state[1], x)), None

    zeros = jnp.zeros(CHUNK, precision)
    return jax.lax.scan(step, (zeros, zeros), jax.random.split(key, steps))[0]


@_pricer
def european(key: Any, steps: int, precision: str) -> Any:
    x = w.RATE - w.VOL**2 / 2 + w.VOL * jax.random.normal(key, (CHUNK,), precision)
    return jnp.maximum(w.SPOT * jnp.exp(x) - w.STRIKE, 0)


@_pricer
def asian(key: Any, steps: int, precision: str) -> Any:
    _, total = _scan(key, steps, precision, lambda total, x: total + jnp.exp(x))
    return jnp.maximum(w.SPOT / steps * total - w.STRIKE, 0)


@_pricer
def barrier(key: Any, steps: int, precision: str) -> Any:
    x, top = _scan(key, steps, precision, jnp.maximum)
    return jnp.maximum(w.SPOT * jnp.exp(x) - w.STRIKE, 0) * (top < math.log(w.BARRIER / w.SPOT))


@_pricer
def basket(key: Any, steps: int, precision: str) -> Any:
    root = (w.VOL * np.linalg.cholesky(w.MATRIX)).astype(precision)
    x = w.RATE - w.VOL**2 / 2 + root @ jax.random.normal(key, (w.ASSETS, CHUNK), precision)
    return jnp.maximum(w.SPOT * jnp.exp(x).mean(axis=0) - w.STRIKE, 0)


def _gradient(function: Callable[..., Any], chunk: int) -> Callable[..., dict[str, Any]]:
    """The mean gradient in a dict of inputs, over chunks of paths that stay in the cache."""
    compiled = jax.jit(jax.grad(lambda inputs, seed: function(inputs, jax.random.key(seed), chunk)))

    def mean(inputs: dict[str, Any], paths: int) -> dict[str, Any]:
        parts = list(
            _POOL.map(lambda seed: jax.device_get(compiled(inputs, seed)), range(paths // chunk))
        )
        return {name: np.mean([part[name] for part in parts], axis=0) for name in inputs}

    return mean


def _basket_price(inputs: dict[str, Any], key: Any, paths: int) -> Any:
    vols = inputs["vol"]
    z = jax.random.normal(key, (paths, len(vols))) @ jnp.linalg.cholesky(inputs["correlation"]).T
    spots = inputs["spot"] * jnp.exp(w.RATE - vols**2 / 2 + vols * z)
    return w.DISCOUNT * jnp.maximum(spots.mean(axis=1) - w.STRIKE, 0).mean()


def _grid_price(inputs: dict[str, Any], key: Any, paths: int, steps: int = 259) -> Any:
    """The grid is even in time and in the log spot, so no search is needed."""
    vols, dt = inputs["vols"], 1 / steps
    rows, cells = vols.shape

    def step(x: Any, when: Any) -> Any:
        key, late = when[0], (when[1] + 0.5) * dt * (rows - 1)
        row = vols[late.astype(int)] * (1 - late % 1) + vols[late.astype(int) + 1] * (late % 1)
        place = jnp.clip((x - math.log(30)) * (cells - 1) / math.log(10), 0, cells - 1.001)
        low = place.astype(int)
        vol = row[low] + (place - low) * (row[low + 1] - row[low])
        shock = vol * math.sqrt(dt) * jax.random.normal(key, (paths,))
        return x + (inputs["rate"] - vol * vol / 2) * dt + shock, None

    start = jnp.full(paths, jnp.log(inputs["spot"]))
    x = jax.lax.scan(step, start, (jax.random.split(key, steps), jnp.arange(steps)))[0]
    return jnp.exp(-inputs["rate"]) * jnp.maximum(jnp.exp(x) - w.STRIKE, 0).mean()


_BASKET_RISK, _GRID_RISK = _gradient(_basket_price, 2**12), _gradient(_grid_price, 2**10)


def basket_risk(model: Any, paths: int) -> dict[str, float]:
    """The sum of the gradient in each field. A correlation's pairs stand on both sides."""
    inputs = {name: jnp.array(getattr(model, name)) for name in ("spot", "vol", "correlation")}
    found = _BASKET_RISK(inputs, paths)
    np.fill_diagonal(found["correlation"], 0)
    return {name: float(values.sum()) for name, values in found.items()}


def grid_risk(model: Any, paths: int) -> dict[str, float]:
    inputs = {name: jnp.array(getattr(model, name)) for name in ("vols", "spot", "rate")}
    return {name: float(values.sum()) for name, values in _GRID_RISK(inputs, paths).items()}
