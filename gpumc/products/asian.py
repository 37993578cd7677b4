"""Options on an average."""

from collections.abc import Sequence
from typing import Any, Literal

from gpumc.graph.functions import exp, log
from gpumc.graph.node import ZERO
from gpumc.payoff.path import Path
from gpumc.payoff.product import Product, on, vanilla
from gpumc.terms.annotations import NonNegative, OptionType, Positive, Schedule
from gpumc.terms.columns import Windows
from gpumc.terms.stack import Faults, rule


class Asian(Product):
    """An option on the average of the spot on `fixings`, paid at expiry.

    With `strike="floating"` it is on the final spot, and the average is the strike.
    `past_fixings` are prices already observed, and each weighs as much as one of `fixings`.

    Args:
        type: "call" or "put".
        strike: In the currency of the spot, or "floating".
        fixings: A schedule: a count of equal steps, a list of times in years, or "continuous".
        average: "arithmetic" or "geometric".
        past_fixings: The prices that have been observed already.
        expiry, payment_lag, history_start: In years, as for every `Product`.

    >>> asian = gm.Asian(type="call", strike=100, expiry=1, fixings=12)
    """

    type: OptionType
    strike: NonNegative | Literal["floating"]
    fixings: Schedule
    average: Literal["arithmetic", "geometric"] = "arithmetic"
    past_fixings: Sequence[Positive] = ()

    @rule
    def _has_something_to_average(self: Any) -> Faults:
        if isinstance(self.fixings, str | Windows):
            message = "past_fixings have no weight among continuous fixings; list the dates"
            yield bool(self.past_fixings), message
        elif not self.past_fixings:
            message = "fixings must have a date unless past_fixings has a price, got []"
            yield self.fixings.sizes == 0, message

    @on("expiry")
    def _settle(self, path: Path) -> None:
        geometric = self.average == "geometric"
        mean = path.average(log(path.spot) if geometric else path.spot, over="fixings")
        share, known = ZERO + 1, ZERO
        if self.past_fixings:
            count = path.count("fixings") + len(self.past_fixings)
            past = sum((log(price) if geometric else price for price in self.past_fixings), ZERO)
            share, known = path.count("fixings") / count, past / count
        mean = known + share * mean
        mean = exp(mean) if geometric else mean
        if isinstance(self.strike, str):
            path.pay(vanilla(self.type, path.spot, mean))
            return
        path.pay(vanilla(self.type, mean, self.strike))
        if not geometric:
            level = share * path.initial_spots[0]
            path.control(self.type, level=level, strike=self.strike - known, over="fixings")
