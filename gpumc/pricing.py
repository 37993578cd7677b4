"""Prices one product under one model."""

import dataclasses
import time
from typing import Any

from gpumc.calibration.origin import origin_of
from gpumc.models.model import Model
from gpumc.payoff.product import Product
from gpumc.results import Result, warn
from gpumc.valuation.options import TradeOptions, taking
from gpumc.valuation.stages import value_one


@taking(TradeOptions)
def price(product: Product, model: Model, **options: Any) -> Result:
    """The price of a product under a model, with its error bar.

    Args:
        product: What is paid.
        model: How the spots move.
        paths: Payoff evaluations, 2^18 by default. With a tolerance it is the cap, 2^28 by default.
        tolerance, relative_tolerance: Run until the interval's half-width is within either.
        confidence: Of every interval.
        seed: Any integer from 0 to 2^64 - 1.
        backend: "auto" takes the first of "cuda", "cpu" and "numpy" that works.
        precision: Of the path, "float64" or "float32". Sums across paths keep 48 bits or more.
        sampler: "philox", "sobol", "mersenne_twister", "lcg", an object of such a class, or an
            array of normals. "auto" is Philox, except that with a tolerance it may choose Sobol.
        variance_reduction: "auto", "none", or a list of "antithetic", "control", "importance" and
            "moment_matching", or of `Controls`, `Importance` and `MomentMatching`.
        steps_per_year: In place of the default, where the steps are not exact.
        greeks: "delta", "gamma", "cross_gamma", "vega", "theta", "rho", or any numeric field by
            name.
        greek_method: "auto", "pathwise", "likelihood_ratio", "central_difference",
            "forward_difference" or "adjoint". One that would be wrong is refused.
        buckets: The names of fields, such as ["implied_vols", "rate"], for the sensitivity to each
            number in them; or "all", for every field of the model.
        upper_bound: For early exercise, add the dual upper bound.
        bias: Estimate the bias of the time step, by a run with half of it.
        copula: One from `gpumc.sampling`, to join the assets of a European basket or rainbow.
        valuation_date: Today, for times that are given as dates.
        history: Past fixings, as a dict or a pandas object from a date, or a negative time, to the
            spot or the spots.
        threads, devices, client: CPU threads; "all" or a list of GPUs; a Dask client. None of them
            changes a bit of the result.

    >>> model = gm.BlackScholes(spot=100, vol=0.2, rate=0.05)
    >>> call = gm.European(type="call", strike=100, expiry=1)
    >>> result = gm.price(call, model, greeks=["delta"])
    >>> round(result.price, 1), round(result.greeks["delta"].value, 2)
    (10.5, 0.64)
    """
    start, checked = time.perf_counter(), TradeOptions(**options)
    if origin := origin_of(model, asked := checked.buckets):
        checked = dataclasses.replace(checked, buckets=origin.needed(asked))
    results = value_one(product, model, checked, checked.runner(), history=True).results
    if origin:
        results = results._replace(risks=origin.with_quotes(results.risks, asked, results.freedom))
    result = results.result(0, time.perf_counter() - start)
    warn(result.warnings)
    return result
