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
