"""Numba: a prange loop over runs of paths with fast maths, each run with its own SFC64."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numba
import numpy as np

import gpumc as gm
from bench import workloads as w
from bench.peers.with_numpy import exercise_rules
from gpumc.models.dynamics.dupire import local_fit

NAME, RUNS = "Numba", 16
_jit = numba.njit(fastmath=True)
_GENERATORS = numba.typed.List(np.random.Generator(np.random.SFC64(i)) for i in range(RUNS))


def _pricer(
    path: Callable[..., float], data: Callable[[int], Any] = lambda _: 0.0
) -> Callable[..., float]:
    path = _jit(path)

    @numba.njit(parallel=True, fastmath=True)
    def sums(generators: Any, paths: int, steps: int, extra: Any) -> tuple[float, float]:
        total = squares = 0.0
        for run in numba.prange(RUNS):
            random = generators[np.int64(run)]
            for _ in range(paths // RUNS):
                value = path(random, steps, extra)
                total += value
                squares += value * value
        return total, squares

    return lambda paths, steps, precision, extra=None: (
        sums(_GENERATORS, paths, steps, data(steps) if extra is None else extra)[0] / paths
    )


@_jit
def _move(random: Any, dt: float) -> float:
    return (w.RATE - w.VOL**2 / 2) * dt + w.VOL * math.sqrt(dt) * random.standard_normal()


def _european(random: Any, steps: int, extra: Any) -> float:
    return w.DISCOUNT * max(w.SPOT * math.exp(_move(random, 1.0)) - w.STRIKE, 0.0)


def _asian(random: Any, steps: int, terms: Any) -> float:
    spot, strike, vol, rate, expiry = terms
    drift, scale, total = (
        (rate - vol * vol / 2) * expiry / steps,
        vol * math.sqrt(expiry / steps),
        0.0,
    )
    for _ in range(steps):
        spot *= math.exp(drift + scale * random.standard_normal())
        total += spot
    return math.exp(-rate * expiry) * max(total / steps - strike, 0.0)


def _barrier(random: Any, steps: int, extra: Any) -> float:
    x, top = 0.0, -1e300
    for _ in range(steps):
        x += _move(random, 1 / steps)
        top = max(top, x)
    return (
        w.DISCOUNT
        * max(w.SPOT * math.exp(x) - w.STRIKE, 0.0)
        * (top < math.log(w.BARRIER / w.SPOT))
    )


def _heston(random: Any, steps: int, extra: Any) -> float:
    """Andersen's scheme with the martingale correction."""
    dt, x, v = 1 / steps, 0.0, w.V0
    decay, rest = math.exp(-w.KAPPA * dt), 0.5 * dt * (1 - w.RHO**2)
    slope = 0.5 * dt * (w.KAPPA * w.RHO / w.XI - 0.5) + w.RHO / w.XI
    tilt = slope + 0.5 * rest
    for _ in range(steps):
        mean = w.THETA + (v - w.THETA) * decay
        ratio = (
            w.XI**2 * (1 - decay) / w.KAPPA * (v * decay + 0.5 * w.THETA * (1 - decay)) / mean**2
        )
        if ratio <= 1.5:
            square = 2 / ratio - 1 + math.sqrt(2 / ratio * (2 / ratio - 1))
            a = mean / (1 + square)
            new = a * (math.sqrt(square) + random.standard_normal()) ** 2
            fix = tilt * square * a / (1 - 2 * tilt * a) - 0.5 * math.log(1 - 2 * tilt * a)
        else:
            alive = 2 / (ratio + 1)
            new = max(math.log(alive / (1 - random.random())), 0.0) * mean / alive
            fix = math.log(1 - alive + alive * alive / (alive - tilt * mean))
        x += (
            w.RATE * dt
            - fix
            - 0.5 * rest * v
            + slope * new
            + math.sqrt(rest * (v + new)) * random.standard_normal()
        )
        v = new
    return w.DISCOUNT * max(w.SPOT * math.exp(x) - w.STRIKE, 0.0)


def _bermudan(random: Any, steps: int, rules: Any) -> float:
    x = 0.0
    for k in range(steps):
        x += _move(random, 1 / steps)
        if x < 0:
            gain = 1 - math.exp(x)
            if (
                gain
                > ((rules[k, 0] * gain + rules[k, 1]) * gain + rules[k, 2]) * gain + rules[k, 3]
            ):
                return w.STRIKE * gain * math.exp(-w.RATE * (k + 1) / steps)
    return 0.0


def smile(spots: Any) -> Any:
    return w.VOL * (spots / w.SPOT) ** -0.5


_CELLS, _REACH = 512, 1.6


def _vol_table(steps: int) -> Any:
    """A row for each step, even in the log spot."""
    return np.tile(smile(w.SPOT * np.exp(np.linspace(-_REACH, _REACH, _CELLS))), (steps, 1))


@_jit
def _local_move(x: float, row: Any, dt: float, draw: float, rate: float) -> float:
    place = min(max((x + _REACH) * ((_CELLS - 1) / (2 * _REACH)), 0.0), _CELLS - 1.001)
    low = int(place)
    vol = row[low] + (place - low) * (row[low + 1] - row[low])
    return x + (rate - 0.5 * vol * vol) * dt + vol * math.sqrt(dt) * draw


def _local_vol(random: Any, steps: int, vols: Any) -> float:
    x = 0.0
    for k in range(steps):
        x = _local_move(x, vols[k], 1 / steps, random.standard_normal(), w.RATE)
    return w.DISCOUNT * max(w.SPOT * math.exp(x) - w.STRIKE, 0.0)


@functools.cache
def _note_tables(steps: int) -> Any:
    """The same local vols as ours, with a row for each step and stock, even in the log spot."""
    model, times = w.THREE_STOCKS, (np.arange(steps) + 0.5) * (w.AUTOCALLABLE.expiry / steps)
    vols, logs = np.empty((steps, 3, _CELLS)), np.linspace(-_REACH, _REACH, _CELLS)
    for i, stock in enumerate(w.STOCKS.items()):
        fit = local_fit(vars(gm.Dupire(spot=stock[0], rate=model.rate, **w.smile(*stock)))).tables
        for row, time in zip(vols[:, i], times, strict=True):
            piece = fit["edges"].searchsorted(time) - 1
            origin = fit["frame"][2 * piece : 2 * piece + 2] @ [1, time - fit["edges"][piece]]
            places = ((logs + math.log(stock[0]) - origin) * fit["densities"][piece]).clip(0, 511)
            row[:] = np.interp(
                fit["rows"][piece] + places, np.arange(len(fit["vols"])), fit["vols"]
            )
    knots, rates = np.array(model.rate).T
    return vols, rates[knots.searchsorted(times)], np.linalg.cholesky(model.correlation)


_NOTE = w.AUTOCALLABLE
_EXPIRY, _DATES, _COUPON = _NOTE.expiry, _NOTE.observations, _NOTE.coupon
_EARNS, _KNOCKS = _NOTE.coupon_barrier, _NOTE.knock_in_barrier


def _autocallable(random: Any, steps: int, tables: Any) -> float:
    """A path that is called returns at once."""
    (vols, rates, root), dt = tables, _EXPIRY / steps
    x = y = z = interest = paid = missed = worst = 0.0
    for k in range(steps):
        a, b, c = random.standard_normal(), random.standard_normal(), random.standard_normal()
        x = _local_move(x, vols[k, 0], dt, a, rates[k])
        y = _local_move(y, vols[k, 1], dt, root[1, 0] * a + root[1, 1] * b, rates[k])
        z = _local_move(
            z, vols[k, 2], dt, root[2, 0] * a + root[2, 1] * b + root[2, 2] * c, rates[k]
        )
        interest += rates[k] * dt
        if (k + 1) % (steps // _DATES) == 0:
            worst, missed = math.exp(min(x, y, z)), missed + _COUPON
            if worst >= _EARNS:
                paid, missed = paid + missed * math.exp(-interest), 0.0
            if worst >= 1:
                return paid + math.exp(-interest)
    return paid + math.exp(-interest) * (1.0 if worst > _KNOCKS else worst)


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    before = numba.get_num_threads()
    numba.set_num_threads(1)
    try:
        yield
    finally:
        numba.set_num_threads(before)


local_vol, autocallable = _pricer(_local_vol, _vol_table), _pricer(_autocallable, _note_tables)
european, barrier, heston = _pricer(_european), _pricer(_barrier), _pricer(_heston)
asian = _pricer(_asian, lambda _: (w.SPOT, w.STRIKE, w.VOL, w.RATE, 1.0))
bermudan = _pricer(_bermudan, exercise_rules)


def book(rows: list[dict[str, Any]], paths: int) -> float:
    names = "spot", "strike", "vol", "rate", "expiry"
    return sum(asian(paths, 252, "float64", tuple(row[name] for name in names)) for row in rows)
