"""One trade's expected payments, date by date."""

from __future__ import annotations

import datetime
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np

from gpumc.arrays import Floats
from gpumc.backends.launch import TILE
from gpumc.engine.runners import LocalRunner
from gpumc.ensembles import PathOptions
from gpumc.errors import InputError
from gpumc.models.model import Model
from gpumc.payoff.product import Product
from gpumc.statistics.intervals import Estimate, from_influences, rounded, student
from gpumc.terms.dates import date_at
from gpumc.terms.kinds import Whole
from gpumc.valuation.cashflows import expected_flows
from gpumc.valuation.options import Confidence, Paths, Targets, taking
from gpumc.valuation.setting import Trades, in_batches


class FlowOptions(PathOptions):
    _title = "cashflows"

    paths: Paths | None = None
    confidence: Confidence = 0.95
    variance_reduction: Literal["none"] = "none"
    threads: Annotated[int, Whole(1, 4096)] | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Cashflows:
    """What a trade is expected to pay. Each estimate holds arrays, with an entry for each of
    `times`.

    Attributes:
        times: In years from today. `dates` has the same as dates, if the valuation date is known.
        amount, present_value: The mean payment, and its value today.
        probability: That anything is paid.
        exercise_probability: That a right is used, at the time of what it pays.
        total: The sum of the present values, which is the price.

    >>> model = gm.BlackScholes(spot=100, vol=0.2, rate=0.05)
    >>> call = gm.European(type="call", strike=100, expiry=1)
    >>> gm.cashflows(call, model, paths=2**13).times.tolist()
    [1.0]
    """

    times: Floats
    dates: tuple[datetime.date, ...] | None
    amount: Estimate
    present_value: Estimate
    probability: Estimate
    exercise_probability: Estimate
    total: Estimate

    def __repr__(self) -> str:
        measures = {
            "amount": self.amount,
            "present value": self.present_value,
            "probability": self.probability,
        }
        measures |= (
            {"exercise": self.exercise_probability} if self.exercise_probability.value.any() else {}
        )
        columns = [
            ["date", *map(str, self.dates)]
            if self.dates
            else ["time", *(f"{t:.6g}" for t in self.times)]
        ]
        for name, found in measures.items():
            pairs = zip(found.value, found.stderr, strict=True)
            columns.append(
                [name, *(f"{rounded(x, error)} ± {rounded(error, error)}" for x, error in pairs)]
            )
        padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
        return "\n".join([*map("  ".join, zip(*padded, strict=True)), f"total {self.total}"])


@taking(FlowOptions)
def cashflows(product: Product, model: Model, **options: Any) -> Cashflows:
    """For each date on which a trade can pay: the expected payment, its present value, and the
    probabilities of a payment and of exercise, with error bars.

    The options mean what they do in `price`. The paths are those of `price` with
    variance_reduction="none", so the present values add up to that price. Memory does not grow with
    the paths.

    Args:
        product: What is paid.
        model: How the spots move.
        paths, confidence, threads, seed, sampler, backend, precision: As in `gpumc.price`.
        steps_per_year, valuation_date, history: As in `gpumc.price`.
        variance_reduction: Only "none".

    >>> put = gm.Bermudan(type="put", strike=100, expiry=1, exercise=4)
    >>> flows = gm.cashflows(put, gm.BlackScholes(spot=100, vol=0.2, rate=0.05), paths=2**14)
    >>> flows.times.tolist()
    [0.25, 0.5, 0.75, 1.0]
    """
    chosen = FlowOptions(**options)
    market, (terms,), history = chosen.stacks(model, [product])
    none, runner = np.zeros(1), LocalRunner(chosen.backend, chosen.threads, None)
    targets = Targets(
        np.array([chosen.paths or 0]), none, none, none + (chosen.steps_per_year or 0)
    )
    ((_, flows),) = in_batches(
        lambda trades: expected_flows(trades, chosen.source, chosen.seed, chosen.precision, runner),
        Trades(terms, market, targets, history=history),
    )
    if isinstance(flows, str):
        raise InputError(flows)
    values, stderrs, today = flows.values.T, flows.stderrs.T, chosen.valuation_date
    halves = stderrs * student(chosen.confidence, TILE - 1)
    amount, value, paying, exercised = (
        Estimate(x, error, (x - half, x + half))
        for x, error, half in zip(values, stderrs, halves, strict=True)
    )
    total = from_influences(values[1].sum(), flows.influences[:, 1].sum(axis=0), chosen.confidence)
    dates = today and tuple(date_at(today, flows.times).tolist())
    return Cashflows(flows.times, dates, amount, value, paying, exercised, total)
