"""NumPy: in place, in chunks of 16,384 paths, with SFC64, on a thread for each core."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from bench import workloads as w
from gpumc.engine.runners import usable_cores

NAME, CHUNK, TRAINING = "NumPy", 16_384, 2**15
_POOL = ThreadPoolExecutor(usable_cores())


def _mean(chunk: Callable[[Any], Any], paths: int) -> float:
    def one(seed: int) -> tuple[float, float]:
        values = chunk(np.random.Generator(np.random.SFC64(seed)))
        return float(values.sum(dtype=np.float64)), float(np.einsum("i,i", values, values))

    return sum(total for total, _ in _POOL.map(one, range(paths // CHUNK))) / paths


def _logs(
    random: Any,
    steps: int,
    precision: str,
    vol: float = w.VOL,
    rate: float = w.RATE,
    expiry: float = 1,
) -> Any:
    """log(S / S0) after each step, in one array."""
    x, z, dt = np.zeros(CHUNK, precision), np.empty(CHUNK, precision), expiry / steps
    for _ in range(steps):
        random.standard_normal(out=z, dtype=precision)
        z *= vol * math.sqrt(dt)
        z += (rate - vol * vol / 2) * dt
        x += z
        yield x, z


def _call(levels: Any, strike: float = w.STRIKE) -> Any:
    levels -= strike
    return np.maximum(levels, 0, out=levels)


def european(paths: int, steps: int, precision: str) -> float:
    return w.DISCOUNT * _mean(
        lambda r: _call(w.SPOT * np.exp(next(_logs(r, 1, precision))[0])), paths
    )


def asian(
    paths: int,
    steps: int,
    precision: str,
    spot: float = w.SPOT,
    strike: float = w.STRIKE,
    vol: float = w.VOL,
    rate: float = w.RATE,
    expiry: float = 1,
) -> float:
    def chunk(random: Any) -> Any:
        total = np.zeros(CHUNK, precision)
        for x, spare in _logs(random, steps, precision, vol, rate, expiry):
            total += np.exp(x, out=spare)
        return _call(total * (spot / steps), strike)

    return math.exp(-rate * expiry) * _mean(chunk, paths)


def barrier(paths: int, steps: int, precision: str) -> float:
    def chunk(random: Any) -> Any:
        top = np.full(CHUNK, -np.inf, precision)
        for x, _ in _logs(random, steps, precision):
            np.maximum(top, x, out=top)
        return _call(w.SPOT * np.exp(x)) * (top < math.log(w.BARRIER / w.SPOT))

    return w.DISCOUNT * _mean(chunk, paths)


def basket(paths: int, steps: int, precision: str) -> float:
    root = (w.VOL * np.linalg.cholesky(w.MATRIX)).astype(precision)
    weights = np.full(w.ASSETS, w.SPOT / w.ASSETS * math.exp(w.RATE - w.VOL**2 / 2), precision)

    def chunk(random: Any) -> Any:
        x = root @ random.standard_normal((w.ASSETS, CHUNK), dtype=precision)
        return _call(weights @ np.exp(x, out=x))

    return w.DISCOUNT * _mean(chunk, paths)


def bermudan(paths: int, steps: int, precision: str) -> float:
    rules, discounts = exercise_rules(steps), np.exp(-w.RATE * np.arange(1, steps + 1) / steps)

    def chunk(random: Any) -> Any:
        cash = np.zeros(CHUNK, precision)
        for (x, gain), rule, discount in zip(
            _logs(random, steps, precision), rules, discounts, strict=True
        ):
            np.subtract(1, np.exp(x, out=gain), out=gain)
            taken = (gain > np.polyval(rule, gain)) & (gain > 0) & (cash == 0)
            np.multiply(gain, discount * w.STRIKE, out=cash, where=taken)
        return cash

    return _mean(chunk, paths)


def exercise_rules(steps: int) -> Any:
    """A cubic in the put's gain for each date, per unit of strike, from as many paths as ours."""
    z = np.random.Generator(np.random.SFC64(2**32)).standard_normal((steps, TRAINING))
    z *= w.VOL / math.sqrt(steps)
    z += (w.RATE - w.VOL**2 / 2) / steps
    gains = np.subtract(1, np.exp(np.cumsum(z, axis=0, out=z), out=z), out=z)
    rules, cash = np.zeros((steps, 4)), np.maximum(gains[-1], 0)
    for k in range(steps - 2, -1, -1):
        cash *= math.exp(-w.RATE / steps)
        (live,) = np.nonzero(gains[k] > 0)
        gain = gains[k, live]
        basis = np.array([gain * gain * gain, gain * gain, gain, np.ones_like(gain)])
        rules[k] = np.linalg.solve(basis @ basis.T, basis @ cash[live])
        taken = gain > rules[k] @ basis
        cash[live[taken]] = gain[taken]
    return rules


def greeks(paths: int, steps: int, precision: str) -> float:
    """Pathwise, by hand."""

    def chunk(random: Any) -> Any:
        total, timed, logged, term = np.zeros((4, CHUNK), precision)
        for k, (x, spot) in enumerate(_logs(random, steps, precision), 1):
            total += np.exp(x, out=spot)
            timed += np.multiply(spot, k / steps, out=term)
            logged += np.multiply(spot, x, out=term)
        value = _call(total * (w.SPOT / steps))
        slopes = np.array([total, logged - (w.RATE + w.VOL**2 / 2) * timed, timed]) * (value > 0)
        slopes.sum(axis=1), np.einsum("ij,ij->i", slopes, slopes)
        return value

    return w.DISCOUNT * _mean(chunk, paths)


def book(rows: list[dict[str, Any]], paths: int) -> float:
    names = "spot", "strike", "vol", "rate", "expiry"
    with ThreadPoolExecutor(usable_cores()) as trades:
        return sum(
            trades.map(lambda row: asian(paths, 252, "float64", *(row[n] for n in names)), rows)
        )
