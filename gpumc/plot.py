"""Pictures, which need the `plot` extra. Each returns its Matplotlib figure."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

import gpumc.inspection as inspection
from gpumc.arrays import Array, groups
from gpumc.book.results import BookResult
from gpumc.calibration.fitting import Fit
from gpumc.errors import InputError
from gpumc.flows import Cashflows
from gpumc.models.model import Model
from gpumc.payoff.product import Product
from gpumc.results import Result
from gpumc.sampling.dependence import on_host

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["cashflows", "convergence", "fit", "paths", "payoffs", "projections", "vega"]

MOST_SURFACES = 12


def subplots(count: int = 1, size: tuple[float, float] = (6.4, 3.8)) -> tuple[Figure, Any]:
    """A figure of so many panels, three to a row."""
    try:
        from matplotlib import pyplot
    except ImportError:
        raise InputError("a plot needs Matplotlib; install gpumc with the plot extra") from None
    rows, columns = groups(count, 3), min(count, 3)
    figsize = columns * size[0], rows * size[1]
    figure, axes = pyplot.subplots(
        rows, columns, figsize=figsize, layout="constrained", squeeze=False
    )
    for spare in axes.ravel()[count:]:
        spare.set_visible(False)
    return figure, axes.ravel()[:count]


def _prepared(axes: Axes | None, x: str, y: str) -> Any:
    axes = axes or subplots()[1][0]
    axes.set(xlabel=x, ylabel=y)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    return axes


def convergence(result: Result, *, axes: Axes | None = None) -> Figure:
    """The running price at powers of two of paths, inside its confidence band.

    Args:
        result: Of `gpumc.price`.
        axes: Matplotlib axes to draw on; by default those of a new figure.

    >>> model = gm.BlackScholes(spot=100, vol=0.2, rate=0.05)
    >>> call = gm.European(type="call", strike=100, expiry=1)
    >>> figure = gm.plot.convergence(gm.price(call, model))
    """
    if not result.convergence:
        raise InputError("this result has no convergence; in a book, pass convergence=True")
    counts, prices, stderrs = np.array(result.convergence).T
    half = stderrs * ((result.ci[1] - result.price) / result.stderr if result.stderr else 0)
    drawn = _prepared(axes, "paths", "price")
    band = f"{100 * result.confidence:g}% interval"
    drawn.fill_between(counts, prices - half, prices + half, alpha=0.2, linewidth=0, label=band)
    drawn.plot(counts, prices, marker="o", markersize=3, label="running price")
    drawn.axhline(result.price, color="0.3", linestyle=":", linewidth=1)
    drawn.set_xscale("log", base=2)
    drawn.ticklabel_format(axis="y", useOffset=False)
    drawn.legend(frameon=False)
    figure: Figure = drawn.figure
    return figure


def fit(fit: Fit) -> Figure:
    """A panel for each expiry of a calibration: the quotes as points, and the model's vols as a
    line.

    A cross marks a quote at which the surface holds an arbitrage.

    Args:
        fit: Of `gpumc.calibrate`.

    >>> quotes = {"expiries": [1], "strikes": [90, 110], "implied_vols": [[0.24, 0.19]]}
    >>> figure = gm.plot.fit(gm.calibrate(gm.Dupire, spot=100, **quotes))
    """
    figure, panels = subplots(len(fit.expiries), (3.6, 2.6))
    for expiry, vols, errors, panel in zip(
        fit.expiries, fit.implied_vols, fit.errors, panels, strict=True
    ):
        known, drawn = np.isfinite(vols), _prepared(panel, "strike", "implied vol, %")
        wrong = np.isin(
            fit.strikes, [each.strike for each in fit.arbitrage if each.expiry == expiry]
        )
        drawn.plot(fit.strikes[known], 100 * (vols + errors)[known], label=type(fit.model).__name__)
        drawn.plot(fit.strikes, 100 * vols, "o", color="0.2", markersize=3, label="quotes")
        drawn.plot(fit.strikes[wrong], 100 * vols[wrong], "x", color="C3", markersize=8)
        drawn.set_title(f"{expiry:.3g} years", fontsize="medium")
    panels[0].legend(frameon=False)
    return figure


def cashflows(flows: Cashflows) -> Figure:
    """Two panels by date: the expected payments with their intervals, and the probabilities of a
    payment and of exercise.

    Args:
        flows: Of `gpumc.cashflows`.

    >>> put = gm.Bermudan(type="put", strike=100, expiry=1, exercise=4)
    >>> flows = gm.cashflows(put, gm.BlackScholes(spot=100, vol=0.2, rate=0.05), paths=2**14)
    >>> figure = gm.plot.cashflows(flows)
    """
    figure, (left, right) = subplots(2, (5.2, 3.4))
    when, label = (flows.dates, "date") if flows.dates else (flows.times, "years")
    width = 0.6 * np.diff(flows.times).min(initial=0.25) * (365 if flows.dates else 1)
    amounts, chances = (
        _prepared(left, label, "expected payment"),
        _prepared(right, label, "probability"),
    )
    amounts.bar(
        when,
        flows.amount.value,
        width,
        yerr=flows.amount.ci[1] - flows.amount.value,
        label="amount",
    )
    amounts.plot(
        when, flows.present_value.value, "o", color="0.2", markersize=3, label="present value"
    )
    chances.plot(when, flows.probability.value, "o-", markersize=3, label="of a payment")
    if flows.exercise_probability.value.any():
        chances.plot(
            when, flows.exercise_probability.value, "s--", markersize=3, label="of exercise"
        )
    for panel in (amounts, chances):
        panel.legend(frameon=False)
        panel.tick_params(axis="x", labelrotation=30 * bool(flows.dates))
    return figure


def vega(result: Result | BookResult) -> Figure:
    """A heat map of vega by expiry and strike, for one vol point, with a panel for each underlying.

    Args:
        result: Of `gpumc.price` or `gpumc.price_book`, with the buckets of "implied_vols", or of
            the "vols" of a `LocalVol`. A bucket that lies within two standard errors of zero is
            dotted.

    >>> quotes = {"expiries": [0.5, 1], "strikes": [90, 110], "implied_vols": [[0.24, 0.19]] * 2}
    >>> call, model = gm.European(type="call", strike=100, expiry=1), gm.Dupire(spot=100, **quotes)
    >>> figure = gm.plot.vega(gm.price(call, model, paths=2**12, buckets="implied_vols"))
    """
    if not (surfaces := dict(itertools.islice(_surfaces(result), MOST_SURFACES))):
        raise InputError(
            "this result has no vega by expiry and strike; ask for the buckets of implied_vols"
        )
    figure, panels = subplots(len(surfaces), (5.6, 3.8))
    for (name, (times, strikes, values, stderrs)), panel in zip(
        surfaces.items(), panels, strict=True
    ):
        (down, rows), (across, columns) = (
            np.unique(a, return_inverse=True) for a in (times, strikes)
        )
        cells, reach = (
            np.full((len(down), len(across)), np.nan),
            np.nanmax(abs(values), initial=1e-10) / 100,
        )
        cells[rows, columns], faint = values / 100, abs(values) < 2 * stderrs
        image = panel.imshow(
            cells, cmap="RdBu", vmin=-reach, vmax=reach, aspect="auto", origin="lower"
        )
        panel.plot(columns[faint], rows[faint], ".", color="0.55", markersize=2)
        for axis, ticks, form in ((panel.xaxis, across, "g"), (panel.yaxis, down, ".3g")):
            shown = range(0, len(ticks), groups(len(ticks), 9))
            axis.set_ticks(shown, [format(ticks[i], form) for i in shown])
        panel.set(xlabel="strike", ylabel="expiry, years")
        panel.set_title(drawable(name), parse_math=False)
        figure.colorbar(image, label="change in value for one vol point")
    return figure


def _surfaces(result: Result | BookResult) -> Iterator[tuple[str, list[Array]]]:
    """The times, strikes, values and standard errors of each underlying's grid."""
    if isinstance(result, BookResult) and (table := result.buckets):
        gridded = np.isfinite(table["strike"])
        for name, field in dict.fromkeys(
            zip(table["underlying"][gridded], table["field"][gridded], strict=True)
        ):
            own = gridded & (table["underlying"] == name) & (table["field"] == field)
            title = name if field == "implied_vols" else f"{name}, {field}"
            yield title, [table[column][own] for column in ("time", "strike", "value", "stderr")]
    for field, each in result.buckets.items() if isinstance(result, Result) else ():
        parts = [each.times, each.strikes, each.value, each.stderr]
        several = isinstance(each.value, tuple) or each.value.ndim > 2
        for asset, grid in enumerate(zip(*parts, strict=True) if several else [parts]):
            if np.isfinite(grid[1]).any():
                yield f"{field}[{asset}]" if several else field, list(map(np.ravel, grid))


def drawable(text: str) -> str:
    """With an escape in place of each character that the font lacks."""
    from matplotlib import font_manager

    known = font_manager.get_font(
        font_manager.findfont(font_manager.FontProperties())
    ).get_charmap()
    return "".join(c if ord(c) in known else c.encode("unicode_escape").decode() for c in text[:60])


def paths(
    model: Model,
    times: Sequence[float],
    paths: int = 30,
    *,
    axes: Axes | None = None,
    **options: Any,
) -> Figure:
    """Sample paths, with a colour for each asset. The options are those of `gpumc.simulate`.

    Args:
        model: How the spots move.
        times: When to read the spots, in years.
        paths: How many paths to draw.
        axes: Matplotlib axes to draw on; by default those of a new figure.

    >>> model = gm.BlackScholes(spot=100, vol=0.2, rate=0.05)
    >>> figure = gm.plot.paths(model, np.linspace(0, 1, 50))
    """
    spots = inspection.simulate(model, times, paths, **options)
    host = on_host("paths", spots.reshape(paths, -1)).reshape(paths, len(times), -1)
    drawn = _prepared(axes, "years", "spot")
    for asset in range(host.shape[2]):
        drawn.plot(times, host[:, :, asset].T, color=f"C{asset}", alpha=0.5, linewidth=0.8)
    figure: Figure = drawn.figure
    return figure


def payoffs(
    product: Product,
    model: Model,
    paths: int = 100_000,
    *,
    axes: Axes | None = None,
    **options: Any,
) -> Figure:
    """The distribution of the discounted payoff. The options are those of `gpumc.payoffs`.

    Args:
        product: What is paid.
        model: How the spots move.
        paths: How many paths to count.
        axes: Matplotlib axes to draw on; by default those of a new figure.

    >>> model = gm.BlackScholes(spot=100, vol=0.2, rate=0.05)
    >>> call = gm.European(type="call", strike=100, expiry=1)
    >>> figure = gm.plot.payoffs(call, model)
    """
    values = on_host("paths", inspection.payoffs(product, model, paths, **options)[:, None])[:, 0]
    drawn = _prepared(axes, "present value", "share of paths")
    drawn.hist(values, bins=80, weights=np.full(len(values), 1 / len(values)), log=True, alpha=0.7)
    drawn.axvline(values.mean(), color="0.2", linestyle=":", label=f"mean {values.mean():.4g}")
    drawn.legend(frameon=False)
    figure: Figure = drawn.figure
    return figure


def projections(points: Array, pairs: Sequence[tuple[int, int]] | None = None) -> Figure:
    """Points (count, dimensions) projected onto pairs of dimensions; by default, of the first
    four.

    Args:
        points: An array with a row for each point.
        pairs: The dimensions of each panel, counted from 0.

    >>> figure = gm.plot.projections(gm.Sobol().points(256, 3))
    """
    host = on_host("points", points)
    pairs = pairs or list(itertools.combinations(range(min(host.shape[1], 4)), 2))
    if not pairs or not all(0 <= k < host.shape[1] for pair in pairs for k in pair):
        raise InputError(
            f"pairs must name two dimensions from 0 to {host.shape[1] - 1}, got {pairs}"
        )
    figure, panels = subplots(len(pairs), (3, 3))
    for (i, j), panel in zip(pairs, panels, strict=True):
        _prepared(panel, f"dimension {i}", f"dimension {j}").scatter(
            host[:, i], host[:, j], s=3, linewidths=0
        )
    return figure
