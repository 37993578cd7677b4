"""Fits a local vol to quoted implied vols.

Between two expiries the log vol is a spline in the log of the spot over its forward, with a knot at
each quoted strike. Any positive local vol is free of arbitrage, so the fit is by least squares,
with a penalty on bends. That penalty grows with the fourth power: it leaves a smooth surface alone,
and keeps a rough one from making spikes. Quotes that are met closely even so are fitted again under
a far lighter penalty, so that each of them moves its own price and not its neighbours'.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpumc.arrays import Floats
from gpumc.market.surfaces import black
from gpumc.market.surfaces.derived import FRAME, VOLS, Derived, grain_of
from gpumc.market.surfaces.forward_equation import Mesh, Piece, Solution
from gpumc.market.surfaces.quotes import Quotes, Values, arbitrages, forwards, without_rates
from gpumc.terms.kinds import SAME_DATE

CELLS = 512  # of the table's row for one span of time
MOST_KNOTS, NEAREST_KNOTS = 24, 0.04  # of one expiry; in standard deviations
# The costs, in squared vol, of the log vol's bend in one standard deviation, of its square, and of
# its distance from the implied vol and that distance's square.
BEND, SHARP_BEND, STRAY, FAR_STRAY = 2e-9, 3e-9, 1e-9, 3e-6
CLOSELY, LIGHTER = 2e-4, 0.01  # the RMS miss in vol; the share of the costs that is then kept
FAINTEST = 1e-4  # the least density at which a quote has its full weight
EARLY, EARLY_STEPS = 0.25, 64  # before that many years, an expiry is so many of its steps away
BADLY_MISSED = 0.02  # in vol


class _Smile:
    """The knots of one expiry, in the log of the strike over the forward."""

    def __init__(self, logs: Floats, vols: Floats, spread: float) -> None:
        from scipy.interpolate import CubicSpline

        gap, kept = max(NEAREST_KNOTS * spread, np.ptp(logs) / (4 * MOST_KNOTS)), [logs[0]]
        for log in logs[1:]:
            kept += [log] * bool(log - kept[-1] > gap)
        chosen = np.unique(np.linspace(0, len(kept) - 1, min(len(kept), MOST_KNOTS)).round())
        self.knots, self.spread = np.array(kept)[chosen.astype(int)], spread
        self.guess, size = np.log(np.interp(self.knots, logs, vols)), len(self.knots)
        self._spline = (
            CubicSpline(self.knots, np.eye(size), bc_type="natural") if size > 1 else None
        )
        self.cells = np.linspace(self.knots[0] - 3 * spread, self.knots[-1] + 3 * spread, CELLS)
        self.bends, self.widths = np.zeros((0, size)), np.zeros(0)
        if self._spline:
            self.bends = self._spline(self.knots[1:-1], 2) * spread**2
            self.widths = (self.knots[2:] - self.knots[:-2]) / (2 * spread)

    def basis(self, logs: Floats) -> Floats:
        """[knot, point]. Past the last knot the slope dies away within a standard deviation."""
        if self._spline is None:
            return np.ones((1, len(logs)))
        inside = np.clip(logs, *self.knots[[0, -1]])
        beyond = self.spread * np.tanh((np.clip(logs, *self.cells[[0, -1]]) - inside) / self.spread)
        width = min(0.5 * self.spread, np.ptp(self.knots))
        inner = np.clip(inside, self.knots[0] + width, None) * (beyond < 0)
        inner += np.clip(inside, None, self.knots[-1] - width) * (beyond >= 0)
        slopes = (self._spline(inside) - self._spline(inner)) / width
        found: Floats = (self._spline(inside) + 0.5 * abs(beyond)[:, None] * slopes).T
        return found


class LocalFit(Derived):
    """Its tables have an entry for each piece of time: where it starts, which row of `VOLS` it
    reads, and the log spot of that row's first cell, with its growth and the cells in a unit."""

    def __init__(self, values: Values) -> None:
        super().__init__(values)
        self.quotes = quotes = Quotes.of(values)
        self._expiries = np.unique(quotes.times)
        self._smiles = [self._smile(quotes.times == time) for time in self._expiries]
        ends = np.cumsum([len(smile.knots) for smile in self._smiles])
        self._own = list(itertools.starmap(slice, itertools.pairwise([0, *ends.tolist()])))
        spreads = [smile.spread for smile in self._smiles]
        reach = max(abs(np.log(quotes.moneyness)).max(), 3 * max(spreads)) + 5 * max(spreads)
        self._mesh, self._edges = Mesh(1.5 * min(spreads), min(reach, 12)), self._dates()
        self._guess = np.concatenate([smile.guess for smile in self._smiles])
        self._rows = [smile.basis(smile.cells) for smile in self._smiles]
        self._problem = _Problem(self, values)
        self.penalty = self._penalty(1)
        self.parameters = self._problem.solved(self._guess)
        misses = self._problem.errors(self.parameters) * self._problem.trust
        if np.mean(misses**2) < CLOSELY**2:
            self.penalty = self._penalty(LIGHTER)
            self.parameters = self._problem.solved(self.parameters)
        self.tables = {VOLS: self._vols(self.parameters), **self._layout()}
        self.errors, self.arbitrages = (
            self._problem.errors(self.parameters),
            arbitrages(quotes, bool(values["dividends"])),
        )
        self.grain = grain_of(values["strikes"])
        self._remark()

    def _smile(self, own: Any) -> _Smile:
        logs, vols = np.log(self.quotes.moneyness[own]), self.quotes.vols[own]
        return _Smile(
            logs, vols, float(np.interp(0, logs, vols)) * math.sqrt(self.quotes.times[own][0])
        )

    def _dates(self) -> Floats:
        paid = [*(self.values["dividends"] or ()), *(self.values["proportional_dividends"] or ())]
        dates = np.sort([0, *self._expiries, *(time for time, _ in paid)])
        dates = dates[np.diff(dates, prepend=-1) > SAME_DATE]
        return np.append(dates, dates[-1] + 1)

    @functools.cached_property
    def _smile_of_piece(self) -> Any:
        return np.minimum(
            self._expiries.searchsorted(self._edges[1:] - SAME_DATE), len(self._smiles) - 1
        )

    def _layout(self) -> dict[str, Floats]:
        first, second = np.array([smile.cells[:2] for smile in self._smiles])[
            self._smile_of_piece
        ].T
        return {
            "typical": np.array([self._smiles[-1].spread / math.sqrt(self._expiries[-1])]),
            "stops": _stops(self._expiries),
            "edges": self._edges[:-1],
            "rows": 1.0 * CELLS * self._smile_of_piece,
            FRAME: self.frame(self.values),
            "densities": 1 / (second - first),
        }

    def _slides(self, values: Values) -> Floats:
        """For each piece, how far the log forward of its expiry has moved. The knots stay at the
        strikes, so they slide that far over the forward."""
        moves = np.log(forwards(values, self._expiries) / forwards(self.values, self._expiries))
        found: Floats = moves[self._smile_of_piece]
        return found

    def frame(self, values: Values) -> Floats:
        (starts, ends), cells = (
            _log_forwards(values, self._edges),
            [s.cells[0] for s in self._smiles],
        )
        origins = starts + np.array(cells)[self._smile_of_piece] - self._slides(values)
        return np.column_stack([origins, (ends - starts) / np.diff(self._edges)]).ravel()

    def _vols(self, parameters: Floats) -> Floats:
        logs = [parameters[own] @ row for own, row in zip(self._own, self._rows, strict=True)]
        vols: Floats = np.exp(np.concatenate(logs))
        return vols

    def _remark(self) -> None:
        misses = abs(self.errors) * self._problem.trust
        worst = misses.argmax()
        place = f"expiry {self.quotes.times[worst]:.3g} and strike {self.quotes.strikes[worst]:g}"
        text = f"the fit misses the quote at {place} by {100 * misses[worst]:.2f} vol points"
        if self.arbitrages:
            self.note = f"the quotes hold arbitrage in {len(self.arbitrages)} places, and {text}"
        if misses[worst] > BADLY_MISSED:
            self.warning = f"{text}; check it, or see all the misses with gm.calibrate"

    def pieces(self, values: Values, quotes: Quotes) -> list[Piece]:
        """For these or nearby values."""
        starts, offsets, found = _log_forwards(values, self._edges)[0], self._slides(values), []
        cash = [(time, amount) for time, amount in values["dividends"] or ()]
        for i, (start, end) in enumerate(itertools.pairwise(self._edges.tolist())):
            if start >= self._expiries[-1] - SAME_DATE:
                break
            smile, jump = self._smile_of_piece[i], None
            if paid := sum(amount for time, amount in cash if abs(time - end) <= 2 * SAME_DATE):
                share = paid / (np.exp(starts[i + 1]) + paid)
                jump = self._mesh.reading(self._mesh.nodes * (1 - share) + share) / (1 - share)
            basis = self._smiles[smile].basis(self._mesh.logs + offsets[i])
            reading = self._mesh.reading(
                quotes.moneyness[abs(self.quotes.times - end) <= SAME_DATE]
            )
            found.append(Piece(_steps(start, end), self._own[smile], basis, jump, reading))
        return found

    def _penalty(self, share: float) -> tuple[Floats, Floats, Floats, Floats]:
        """Its terms are a matrix times the parameters less an offset, with the weights of their
        squares and of their fourth powers."""
        from scipy.linalg import block_diag

        widths, ones = np.concatenate([s.widths for s in self._smiles]), np.ones(len(self._guess))
        matrix = np.vstack([block_diag(*(smile.bends for smile in self._smiles)), np.diag(ones)])
        squares, fourths = (
            np.append(a * widths, b * ones)
            for a, b in ((share * BEND, STRAY), (share * SHARP_BEND, math.sqrt(share) * FAR_STRAY))
        )
        return matrix, np.append(0 * widths, self._guess), squares, fourths

    @property
    def mesh(self) -> Mesh:
        return self._mesh

    @functools.cached_property
    def _inverse_hessian(self) -> Floats:
        return np.linalg.inv(self._problem.hessian(self.parameters))

    def _imbalance(self, values: Values) -> Floats:
        """The step in the parameters that restores the optimum, by the implicit function
        theorem."""
        problem = _Problem(self, values, self._problem)
        found: Floats = -self._inverse_hessian @ problem.cost(self.parameters)[1]
        return found

    def moved(self, values: Values, near: bool = True) -> Floats:
        if near:
            return self._vols(self.parameters + self._imbalance(values))
        return self._vols(_Problem(self, values).solved(self.parameters))

    def pulled_back(self, fields: Sequence[str], adjoints: Floats) -> list[Floats]:
        """First to the parameters, and then through the optimum."""
        logs = (adjoints * self.tables[VOLS][:, None]).reshape(
            len(adjoints), len(self._rows), CELLS, -1
        )
        parts = [np.einsum("kc,tcs->tks", row, logs[:, i]) for i, row in enumerate(self._rows)]
        return super().pulled_back(fields, np.concatenate(parts, axis=1))

    def _slopes(self, field: str) -> Floats:
        """Of the parameters, and not of the table. A quote moves only its own pull."""
        if field != "implied_vols":
            return self.differences(field, self._imbalance)
        solution, quotes = self._problem.solution(self.parameters), self.quotes
        pulls = self.difference(
            field, ..., lambda v: _Problem(self, v, self._problem).pulls(solution)
        )
        changes = -solution.derivatives(0 * pulls)[0] * pulls[:, None]
        slopes = np.zeros((*self.values[field].shape, len(self.parameters)))
        slopes[quotes.rows, quotes.columns] = changes @ self._inverse_hessian
        return slopes.reshape(-1, len(self.parameters))


class _Problem:
    """The least squares for some values. Those that differ only in vols share the pieces of
    `like`."""

    def __init__(self, fit: LocalFit, values: Values, like: _Problem | None = None) -> None:
        self._fit, self._values, quotes = fit, values, Quotes.of(values)
        same = like and all(values[n] is v for n, v in like._values.items() if n != "implied_vols")  # noqa: SLF001
        self.pieces: list[Piece] = like.pieces if like and same else fit.pieces(values, quotes)
        self._x, self._roots = quotes.moneyness, np.sqrt(quotes.times)
        self._vols = without_rates(values, quotes.times, quotes.vols)
        self._spreads = self._vols * self._roots
        self._targets = black.time_value(self._x, self._spreads) + np.maximum(1 - self._x, 0)
        density = black.density(self._x, self._spreads)
        self._vegas, self.trust = (density + FAINTEST) * self._roots, density / (density + FAINTEST)
        self._last: tuple[bytes, Solution] | None = None

    def solution(self, parameters: Floats) -> Solution:
        if self._last is None or self._last[0] != parameters.tobytes():
            self._last = parameters.tobytes(), Solution(self._fit.mesh, self.pieces, parameters)
        return self._last[1]

    def pulls(self, solution: Solution) -> Floats:
        """The derivative of the cost in each price."""
        found: Floats = (solution.prices - self._targets) / self._vegas**2
        return found

    def cost(self, parameters: Floats) -> tuple[float, Floats]:
        """And its gradient."""
        solution, (matrix, offset, squares, fourths) = self.solution(parameters), self._fit.penalty
        pulls, terms = self.pulls(solution), matrix @ parameters - offset
        cost = 0.5 * (
            pulls @ (solution.prices - self._targets) + (squares + fourths * terms**2) @ terms**2
        )
        return float(cost), solution.gradient(pulls) + (
            (squares + 2 * fourths * terms**2) * terms
        ) @ matrix

    def hessian(self, parameters: Floats, exact: bool = True) -> Floats:
        solution, (matrix, offset, squares, fourths) = self.solution(parameters), self._fit.penalty
        jacobian, curvature = solution.derivatives(self.pulls(solution) * exact)
        scaled, terms = jacobian / self._vegas[:, None], matrix @ parameters - offset
        found: Floats = (
            scaled.T @ scaled + curvature + matrix.T * (squares + 6 * fourths * terms**2) @ matrix
        )
        return found

    def solved(self, parameters: Floats) -> Floats:
        """Gauss and Newton's steps until they are short, and then Newton's own."""
        (cost, gradient), length = self.cost(parameters), math.inf
        for _ in range(60):
            step = -_solve(self.hessian(parameters, length < 0.3), gradient)
            step *= min(1, 0.7 / (length := abs(step).max() + 1e-300))
            while (
                not (trial := self.cost(parameters + step))[0] <= cost * (1 + 1e-9)
                and abs(step).max() > 1e-7
            ):
                step *= 0.4
            parameters, (cost, gradient) = parameters + step, trial
            if abs(step).max() < 1e-5:
                break
        return parameters

    def errors(self, parameters: Floats) -> Floats:
        """The fitted vols less the quoted. Too far from the money to tell, it is to first order."""
        prices = self.solution(parameters).prices
        values = np.maximum(prices - np.maximum(1 - self._x, 0), 1e-300)
        exact = black.implied_spread(self._x, values, self._spreads) / self._roots - self._vols
        return np.where(
            (self.trust > 0.01) & np.isfinite(exact), exact, (prices - self._targets) / self._vegas
        )


def _solve(hessian: Floats, gradient: Floats) -> Floats:
    """A Hessian that is not positive definite is damped until it is."""
    from scipy.linalg import lapack

    for damping in (0, *np.geomspace(1e-8, 1e4, 13)):
        _, step, failed = lapack.dposv(hessian + damping * np.eye(len(gradient)), gradient)
        if not failed:
            return np.asarray(step)
    return 0 * gradient


def _log_forwards(values: Values, edges: Floats) -> tuple[Floats, Floats]:
    """Just after the start of each piece, and just before its end."""
    starts, ends = forwards(values, edges[:-1]), forwards(values, edges[1:] - 3 * SAME_DATE)
    return np.log(np.maximum(starts, 1e-9)), np.log(np.maximum(ends, 1e-9))


def _steps(start: float, end: float) -> list[float]:
    """Each is a small part of the time since today."""
    if start < 0.05 * end:
        return list(np.diff(np.linspace(math.sqrt(start), math.sqrt(end), 21) ** 2))
    count = max(math.ceil(10 * math.log(end / start)), 3)
    lengths = np.diff(np.geomspace(start, end, count + 1))
    return list(lengths) if count > 6 else [(end - start) / count] * count


def _stops(expiries: Floats) -> Floats:
    """The expiries, and short steps up to the early ones, whose local vols are the steepest."""
    spans = itertools.pairwise([0.0, *expiries.tolist()])
    cuts = [
        np.linspace(start, end, math.ceil(EARLY_STEPS * (1 - start / end) * (end < EARLY)) + 1)[1:]
        for start, end in spans
    ]
    return np.unique(np.concatenate([expiries, *cuts]))
