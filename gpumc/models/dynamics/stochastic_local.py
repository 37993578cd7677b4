"""Heston's variance times a leverage that is fitted, by particles, to quoted implied vols."""

from __future__ import annotations

import itertools
from typing import Annotated, Any, ClassVar

import numpy as np

from gpumc.arrays import Floats
from gpumc.market.surfaces import local_fit as local
from gpumc.market.surfaces.derived import FRAME, VOLS, Derived, Simulator
from gpumc.market.surfaces.quotes import MARKET, Values
from gpumc.models.dynamics.dupire import Quoted, fitted_vol, local_fit
from gpumc.models.dynamics.heston import Variance, heston_step
from gpumc.models.equity import AssetStep, Move
from gpumc.models.fitted import MAKERS, Fitted
from gpumc.terms.assets import EachAsset
from gpumc.terms.kinds import Number
from gpumc.terms.series import Table

CELLS, PARTICLES, ROUNDS = 256, 2**15, 6
BINS, REACH, BANDWIDTH = 96, 6.0, 0.16  # of the spots on a date; in their standard deviations
LONGEST, SHARE = 1 / 12, 0.2  # a span of one leverage, in years and as a part of the time so far
MOST_LEVERAGE = 20.0
_VARIANCE = "v0", "kappa", "theta", "xi", "rho"


class StochasticLocalVol(Quoted, Variance):
    """dS = (rate - dividend_yield) S dt + L(t, S) sqrt(v) S dW, with the variance v of `Heston`.

    It takes the quotes of `Dupire`, the parameters of `Heston` and the fields of `EquityModel`. The
    leverage L is fitted so that the quotes are repriced whatever the parameters are. Vega is per
    1.00 of every implied vol.

    >>> quotes = {"expiries": [1], "strikes": [90, 110], "implied_vols": [[0.24, 0.19]]}
    >>> variance = {"v0": 0.04, "kappa": 1.5, "theta": 0.04, "xi": 0.4, "rho": -0.6}
    >>> model = gm.StochasticLocalVol(spot=100, **quotes, **variance)
    """

    inputs: ClassVar[tuple[str, ...]] = (*Quoted.inputs, *_VARIANCE)
    followed: ClassVar[tuple[str, ...]] = (*Quoted.followed, *_VARIANCE)

    def advance(self, step: AssetStep) -> Move:
        return heston_step(self, step, fitted_vol(self, step, CELLS))


class _Trial(Fitted, Variance):
    """The model under a leverage that is still being fitted."""

    tables: Annotated[Any, EachAsset(Table(Number(), axes=1), 1)]
    inputs = ("tables",)

    advance = StochasticLocalVol.advance


class _Given(Derived):
    def __init__(self, values: Values) -> None:
        super().__init__(values)
        sizes = values["tables"][: len(_NAMES)].astype(int)
        parts = np.split(values["tables"][len(_NAMES) :], sizes.cumsum()[:-1])
        self.tables = dict(zip(_NAMES, parts, strict=True))


_NAMES = VOLS, "stops", "edges", "rows", "densities", FRAME


class Leverage(Derived):
    """The local vol over the root of the mean variance at that spot.

    That mean depends on the leverage before it, so the particles are walked several times on the
    same draws. Each round settles more of the dates.
    """

    share = 5e-3

    def __init__(self, values: Values, simulator: Simulator) -> None:
        super().__init__(values)
        self.fit, self._simulator = local_fit(values), simulator
        self.note, self.warning, own = self.fit.note, self.fit.warning, self.fit.tables
        self.grain = self.fit.grain
        edges = _spans(np.append(own["edges"], 1.5 * own["edges"][-1] + 1))
        pieces = own["edges"].searchsorted(edges[:-1] + 1e-12, "right") - 1
        self._middles, self._pieces = 0.5 * (edges[1:] + edges[:-1]), pieces
        density = own["densities"][pieces] * (CELLS - 1) / (local.CELLS - 1)
        self.tables = {name: own[name] for name in ("typical", "stops")} | {
            "edges": edges[:-1],
            "rows": 1.0 * CELLS * np.arange(len(pieces)),
            "densities": density,
        }
        self.tables[FRAME] = self.frame(values)
        decay = np.exp(-values["kappa"] * self._middles)[:, None]
        self._variances = (
            values["theta"] + (values["v0"] - values["theta"]) * decay + np.zeros(CELLS)
        )
        self._variances = self._settled(values, own[VOLS], ROUNDS)
        self.tables[VOLS] = self._leverage(own[VOLS], self._variances)

    def moved(self, values: Values, near: bool = True) -> Floats:
        vols = self.fit.moved(values, near)
        return self._leverage(vols, self._settled(values, vols, ROUNDS // 2))

    def frame(self, values: Values) -> Floats:
        frame = self.fit.frame(values).reshape(-1, 2)[self._pieces]
        frame[:, 0] += frame[:, 1] * (self.tables["edges"] - self.fit.tables["edges"][self._pieces])
        return frame.ravel()

    def _leverage(self, vols: Floats, variances: Floats) -> Floats:
        places = self.fit.tables["rows"][self._pieces, None] + np.linspace(
            0, local.CELLS - 1, CELLS
        )
        found: Floats = np.interp(places, np.arange(len(vols)), vols) / np.sqrt(
            np.maximum(variances, 1e-12)
        )
        most = MOST_LEVERAGE * self.tables["typical"] / np.sqrt(variances.mean() + 1e-12)
        return found.clip(None, most).ravel()

    def _settled(self, values: Values, vols: Floats, rounds: int) -> Floats:
        variances: Floats = self._variances
        fields = {name: values[name] for name in (*MARKET, *_VARIANCE)}
        frame, others = self.frame(values), [self.tables[name] for name in _NAMES[1:-1]]
        centres = frame[::2] + frame[1::2] * (self._middles - self.tables["edges"])
        logs = centres[:, None] + np.arange(CELLS) / self.tables["densities"][:, None]
        for _ in range(rounds):
            parts = [self._leverage(vols, variances), *others, frame]
            packed = np.concatenate([list(map(len, parts)), *parts])
            paths = self._simulator(_Trial(**fields, tables=packed), self._middles, PARTICLES)
            variances = _conditional_means(np.log(paths[:, 0]), paths[:, 1] ** 2, logs)
        return variances


def _spans(edges: Floats) -> Floats:
    found = [edges[:1]]
    for start, end in itertools.pairwise(edges):
        longest = min(LONGEST * max(1, start), SHARE * max(start, 0.5 * end)) * (
            1 + 2 * (end == edges[-1])
        )
        found.append(np.linspace(start, end, int(np.ceil((end - start) / longest)) + 1)[1:])
    return np.concatenate(found)


def _conditional_means(logs: Floats, variances: Floats, points: Floats) -> Floats:
    """For rows [date, particle]: the mean variance at each of the points, by local linear
    regression.

    Each particle is shared between its two nearest bins, so the result is smooth in the particles.
    """
    logs = np.maximum(logs, np.median(logs[:, :256], axis=1, keepdims=True) - 8)
    centres, spreads = logs.mean(axis=1, keepdims=True), logs.std(axis=1, keepdims=True) + 1e-9
    places = np.clip(
        ((logs - centres) / spreads + REACH) * ((BINS - 1) / (2 * REACH)), 0, BINS - 1.001
    )
    upper, low = places % 1, (places.astype(int) + BINS * np.arange(len(logs))[:, None]).ravel()

    def binned(weights: Any) -> Floats:
        shares = (upper * weights).ravel()
        sums: Any = np.bincount(low, (weights * (1 - upper)).ravel(), len(logs) * BINS)
        found: Floats = (sums + np.bincount(low + 1, shares, len(sums))).reshape(-1, BINS)
        return found

    counts, totals, grid = binned(1.0), binned(variances), np.linspace(-REACH, REACH, BINS)
    gaps = grid[:, None] - grid
    width = BANDWIDTH * (1 + 0.25 * grid**2)  # wider where the particles are few
    kernel = np.exp(-0.5 * (gaps / width) ** 2) + 1e-12
    s0, s1, s2, t0, t1 = (
        np.einsum("db,bp->dp", sums, kernel * gaps**power)
        for sums, power in ((counts, 0), (counts, 1), (counts, 2), (totals, 0), (totals, 1))
    )
    s2 = s2 + 30 * width**2  # with few particles the slope is not trusted
    means = np.clip((s2 * t0 - s1 * t1) / (s0 * s2 - s1 * s1), 0.5 * t0 / s0, 2 * t0 / s0)
    wanted = (
        np.clip((points - centres) / spreads, -REACH, REACH)
        + 4 * REACH * np.arange(len(logs))[:, None]
    )
    known = grid + 4 * REACH * np.arange(len(logs))[:, None]
    found: Floats = np.interp(wanted, known.ravel(), means.ravel())
    return found


MAKERS[StochasticLocalVol] = Leverage
MAKERS[_Trial] = lambda values, _: _Given(values)
