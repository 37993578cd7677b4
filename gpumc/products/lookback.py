"""Options on the spot's highest or lowest value."""

from typing import Literal

from gpumc.graph.functions import maximum
from gpumc.graph.node import Real
from gpumc.payoff.path import Path
from gpumc.payoff.product import Product, on, vanilla
from gpumc.terms.annotations import NonNegative, OptionType, Positive, Schedule
from gpumc.terms.traced import fixed, sign_of


class Lookback(Product):
    """A call on the maximum or a put on the minimum of the spot over `monitoring`.

    With `strike="floating"`, a call buys at the minimum and a put sells at the maximum.
    `running_extremum` is that extreme so far, and by default today's spot.

    Args:
        type: "call" or "put".
        strike: In the currency of the spot, or "floating".
        monitoring: A schedule: a count of equal steps, a list of times in years, or "continuous".
        running_extremum: The highest or lowest spot so far.
        expiry, payment_lag, history_start: In years, as for every `Product`.

    >>> option = gm.Lookback(type="put", strike="floating", expiry=1, monitoring="continuous")
    """

    type: OptionType
    strike: NonNegative | Literal["floating"]
    monitoring: Schedule
    running_extremum: Positive | None = None

    @on("expiry")
    def _settle(self, path: Path) -> None:
        up = -sign_of(self.type) if isinstance(self.strike, str) else sign_of(self.type)
        today = path.initial_spots[0]
        so_far: Real = fixed(today) if self.monitoring == "continuous" else today
        so_far = so_far if self.running_extremum is None else self.running_extremum
        extreme = up * maximum(up * so_far, path.maximum(up * path.spot, over="monitoring"))
        if isinstance(self.strike, str):
            path.pay(vanilla(self.type, path.spot, extreme))
        else:
            path.pay(vanilla(self.type, extreme, self.strike))
