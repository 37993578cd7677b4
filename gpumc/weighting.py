"""Weighted Monte Carlo: paths reweighted so that they reprice the market."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np

from gpumc import limits
from gpumc.arrays import Array, Floats
from gpumc.backends.base import Backend
from gpumc.backends.launch import TILE
from gpumc.ensembles import Ensemble, PathOptions
from gpumc.errors import InputError
from gpumc.greeks.methods import Greek, Sensitivity
from gpumc.models.model import Model
from gpumc.payoff.product import Product
from gpumc.reduction import entropy
from gpumc.results import warn
from gpumc.samplers.choice import sample_size
from gpumc.statistics.intervals import Estimate, estimate, from_influences
from gpumc.statistics.moments import REPLICATE_FREEDOM
from gpumc.terms.kinds import Number, is_list, items, shown
from gpumc.valuation.options import Confidence, Names, Paths, TradeOptions, taking
from gpumc.valuation.stages import Valued, value_one

FEW_EFFECTIVE = 100


@dataclass(frozen=True, slots=True)
class WeightedPrice(Estimate):
    """A price under the weights. `hedge_ratios` is its derivative in each quote, and `greeks` are
    those of that hedge, under the model.

    Attributes:
        value: The estimate.
        stderr: Its standard error.
        ci: The (low, high) ends of its confidence interval.
        hedge_ratios: The units of each quoted instrument that hedge the product.
        greeks: A `Greek` for each name that was asked for.

    >>> model = gm.BlackScholes(spot=100, vol=0.2, rate=0.05)
    >>> call = gm.European(type="call", strike=100, expiry=1)
    >>> asian = gm.Asian(type="call", strike=100, expiry=1, fixings=12)
    >>> fit = gm.reweight(model, [(call, 10.5)], [asian], paths=2**13)
    >>> ratios = fit.prices[0].hedge_ratios
    """

    hedge_ratios: tuple[float, ...]
    greeks: Mapping[str, Greek]


@dataclass(frozen=True, slots=True)
class Reweighted:
    """Prices under weights that reprice some quotes.

    Attributes:
        prices: One for each product.
        repriced: The weighted price of each quoted instrument.
        weights: One for each path, in an array of the back end. They add up to one.
        negative_weights: How many weights are below zero.
        effective_sample_size: How many equally weighted paths these are worth.

    >>> model = gm.BlackScholes(spot=100, vol=0.2, rate=0.05)
    >>> call = gm.European(type="call", strike=100, expiry=1)
    >>> asian = gm.Asian(type="call", strike=100, expiry=1, fixings=12)
    >>> fit = gm.reweight(model, [(call, 10.5)], [asian], paths=2**13)
    >>> len(fit.prices)
    1
    """

    prices: tuple[WeightedPrice, ...]
    repriced: tuple[float, ...]
    weights: Array
    negative_weights: int
    effective_sample_size: float


class WeightOptions(PathOptions):
    _title = "reweight"

    entropy: Literal["kullback_leibler", "quadratic"] = "kullback_leibler"
    paths: Paths = 2**18
    confidence: Confidence = 0.95
    greeks: Annotated[Sequence[str], Names()] = ()


@taking(WeightOptions)
def reweight(
    model: Model,
    quotes: Sequence[tuple[Product, float]],
    products: Sequence[Product] = (),
    **options: Any,
) -> Reweighted:
    """Weights the model's paths to reprice `quotes`, and prices `products` under those weights.

    Args:
        model: How the spots move.
        quotes: Pairs of an instrument and its market price.
        entropy: How the distance from equal weights is measured. "kullback_leibler" keeps the
            weights positive, and "quadratic" gives the same as control variates.
        greeks: Inputs of the model to project the hedge ratios onto, such as ["delta", "vega"].
        products: Those to price under the weights.
        paths, confidence, seed, sampler, backend, precision: As in `gpumc.price`.
        steps_per_year, valuation_date, history: As in `gpumc.price`.

    >>> model = gm.BlackScholes(spot=100, vol=0.2, rate=0.05)
    >>> call = gm.European(type="call", strike=100, expiry=1)
    >>> asian = gm.Asian(type="call", strike=100, expiry=1, fixings=12)
    >>> fit = gm.reweight(model, [(call, 10.5)], [asian], paths=2**13)
    """
    chosen, (instruments, prices) = WeightOptions(**options), _quotes(quotes)
    products = items("products", products, limits.OUTPUTS, "[gm.Asian(...)]")
    backend, count, paths = chosen.started_backend(), len(products), chosen.balanced(chosen.paths)
    paths = sample_size(paths, count + len(prices) + 4, "paths")
    rows = (
        Ensemble.paying([*products, *instruments], model, chosen, paths)
        .outputs(paths)
        .astype(np.float64, copy=False)
    )
    misses = rows[count:]
    misses -= backend.xp.asarray(prices)[:, None]
    weights = _weights(backend, misses, chosen.entropy, instruments)

    ratios = _hedge_ratios(
        backend, rows, count, weights if chosen.entropy == "kullback_leibler" else None
    )
    hedges = _hedge_valuations(instruments, model, chosen) if chosen.greeks and count else []
    found = [
        _priced(backend, rows[i], misses, weights, ratios[i], hedges, chosen) for i in range(count)
    ]
    negative, effective = int((weights < 0).sum()), 1 / float((weights * weights).sum())
    if negative:
        warn([f"{negative:,} weights are negative, so a price may be too; use 'kullback_leibler'"])
    if effective < FEW_EFFECTIVE:
        warn([f"the weights rest on about {effective:.0f} paths; use a model nearer to the quotes"])
    repriced = prices + backend.gram(weights[None], misses)[0]
    return Reweighted(tuple(found), tuple(repriced.tolist()), weights, negative, effective)


def _quotes(quotes: Any) -> tuple[list[Product], Floats]:
    pairs = items("quotes", quotes, limits.OUTPUTS, "[(gm.European(...), 10.45)]")
    if not pairs or not all(is_list(pair) and len(pair) == 2 for pair in pairs):
        raise InputError(f"quotes must list pairs (instrument, its price), got {shown(quotes)}")
    prices = [Number().check(f"the price of quotes[{i}]", pair[1]) for i, pair in enumerate(pairs)]
    return [pair[0] for pair in pairs], np.array(prices)


def _weights(backend: Backend, misses: Array, name: str, instruments: list[Product]) -> Array:
    """Negative weights could match even an arbitrage, so positive ones must exist too."""
    weights = entropy.quadratic(backend, misses) if name == "quadratic" else None
    if weights is not None and float(weights.min()) >= 0:
        return weights
    if (positive := entropy.kullback_leibler(backend, misses)) is not None:
        return positive if weights is None else weights
    named = [f"quotes[{i}], {instruments[i]}" for i in entropy.irreconcilable(backend, misses)]
    reason = (
        "no path pays on the other side of its price"
        if len(named) == 1
        else "on these paths they are an arbitrage"
    )
    raise InputError(
        f"no weights can match {'; '.join(named)}: {reason}. Check the quotes, or use more "
        "paths or a wider model"
    )


def _hedge_ratios(backend: Backend, rows: Array, products: int, measure: Array | None) -> Floats:
    """[product, quote]: the regression of the first rows on the others."""
    if not products:
        return np.empty((0, len(rows)))
    covariance = entropy.weighted_moments(backend, rows, measure).covariance[products:]
    return entropy.solve_normal(covariance[:, products:], covariance[:, :products], 1e-12).T


def _hedge_valuations(
    instruments: list[Product], model: Model, chosen: WeightOptions
) -> list[Valued]:
    shared = {
        name: getattr(chosen, name)
        for name in (
            "seed",
            "backend",
            "paths",
            "greeks",
            "steps_per_year",
            "valuation_date",
            "history",
        )
    }
    options = TradeOptions(**shared)
    runner = options.runner()
    return [value_one(each, model, options, runner, history=False) for each in instruments]


def _priced(
    backend: Backend,
    payoffs: Array,
    misses: Array,
    weights: Array,
    ratios: Floats,
    hedges: list[Valued],
    chosen: WeightOptions,
) -> WeightedPrice:
    """The error is that of the hedged payoff, since the quotes are matched exactly."""
    value = float((weights * payoffs).sum())
    errors = weights * (payoffs - backend.combine(ratios, misses) - value)
    if chosen.source.replicated:
        price = from_influences(
            value,
            backend.to_host(errors.reshape(-1, TILE).sum(axis=0)),
            chosen.confidence,
            REPLICATE_FREEDOM,
        )
    else:
        price = estimate(
            value,
            float((errors * errors).sum()) ** 0.5,
            chosen.confidence,
            len(errors) - len(ratios) - 1,
        )
    greeks = {}
    if hedges:
        count = 1 + max(np.max(greek.places) for greek in hedges[0].results.method.greeks)
        values = ratios @ np.array([hedge.results.values[0, :count] for hedge in hedges])
        influences = np.tensordot(ratios, [hedge.influences[0, :count] for hedge in hedges], 1)
        sums = [
            from_influences(*pair, chosen.confidence)
            for pair in zip(values, influences, strict=True)
        ]
        greeks = {
            name: Sensitivity(name, "projection", places).greek(sums)
            for name, _, places in hedges[0].results.method.greeks
        }
    return WeightedPrice(price.value, price.stderr, price.ci, tuple(ratios.tolist()), greeks)
