"""The path that a product's handlers see."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

from gpumc.errors import InputError
from gpumc.graph.functions import exp, maximum, where
from gpumc.graph.mistakes import mistake
from gpumc.graph.node import ONE, TRUE, ZERO, Node, Real, as_node, as_number
from gpumc.market.curve import integral
from gpumc.models.process import BEFORE, TIME, Process
from gpumc.payoff import bridge, running
from gpumc.payoff.geometric import geometric_control
from gpumc.payoff.lists import Spots, Values
from gpumc.payoff.rights import declare_right
from gpumc.payoff.tracer import Tracer
from gpumc.terms.kinds import suggestion
from gpumc.terms.traced import one_count

MOST_DATES_BACK = 512
_LATER = frozenset({"discount", "forward"})


class Path:
    """One simulated path, on the date of a handler.

    Any other attribute is state of the product's own: a number, a condition, or a list of them.
    `setup` creates it, and handlers read and assign it.

    >>> class Forward(gm.Product):
    ...     strike: float
    ...     @gm.on("expiry")
    ...     def settle(self, path):
    ...         path.pay(path.spot - self.strike)
    """

    _tracer: Tracer

    def __init__(self, tracer: Tracer) -> None:
        self.__dict__["_tracer"] = tracer

    def __getattribute__(self, name: str) -> Any:
        """A payoff's own state hides a method that came after the first release."""
        if name in _LATER and name in self._tracer.values:
            return self._tracer.values[name]
        return super().__getattribute__(name)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in self._tracer.values:
            known = [*self._tracer.values, *(n for n in vars(Path) if not n.startswith("_"))]
            fix = f"Set path.{name} in setup(self, path), or else {suggestion(name, known)}"
            raise mistake(f"the path has no {name!r}", fix)
        return self._tracer.values[name]

    def __setattr__(self, name: str, value: Any) -> None:
        if (hasattr(Path, name) and name not in _LATER) or name.startswith("_"):
            raise mistake(f"path.{name} cannot be assigned", "Give your state another name.")
        many = isinstance(value, Sequence) and not isinstance(value, str)
        if self._tracer.schedule is not None:
            old = self.__getattr__(name)
            if (len(old) if isinstance(old, list) else None) != (len(value) if many else None):
                raise mistake(
                    f"this changes the length of path.{name}", "Keep the one it has in setup()."
                )
        self._tracer.values[name] = Values(map(as_node, value)) if many else as_node(value)

    @property
    def spots(self) -> list[Node]:
        """The spot of each asset."""
        self._tracer.sampled()
        return Spots(self._tracer.spots)

    @property
    def spot(self) -> Node:
        """The spot of a model with one asset."""
        return self.spots[self._asset(None)]

    @property
    def initial_spots(self) -> list[Node]:
        """Each asset's spot when the trade starts. For a new trade that is today's, which moves
        in a delta. For one that has begun, it is a fixing."""
        return Spots(self._tracer.first_spots())

    @property
    def time(self) -> Node:
        """Years from today."""
        self._tracer.sampled()
        return TIME

    @property
    def dt(self) -> Node:
        """Years since the previous date of this handler's schedule, or since the start."""
        return self.time - (BEFORE if self._tracer.continuous else self.previous(TIME))

    @property
    def index(self) -> Node:
        """The place of this date in the handler's schedule, from 0."""
        return self._tracer.index(self._tracer.handled("path.index"))

    def count(self, schedule: str) -> Node:
        """The number of dates in a schedule."""
        return self._tracer.count(self._tracer.key(schedule))

    def previous(self, x: Real, dates: int = 1) -> Node:
        """`x` so many dates ago on this handler's schedule. Before the first date, it is `x` at the
        start of the trade."""
        tracer = self._tracer
        key, x = tracer.handled("path.previous"), tracer.observable(x, "previous")
        if isinstance(dates, Node) or dates not in range(1, MOST_DATES_BACK + 1):
            raise mistake(
                f"path.previous goes back by 1 to {MOST_DATES_BACK} dates, got {dates!r}",
                "Give a plain whole number, or a term that is annotated as int.",
            )
        later = x
        for back in range(int(dates)):
            state = tracer.carried("previous", len(tracer.script.stages), key, x, back, initial=x)
            tracer.updates[state], later = later, state
        return later

    def discount(self, time: Real) -> Node:
        """The value on this date of 1.00 that is paid at a later time, in years from today."""
        process = self._tracer.script.process
        if (bond := process.bond(self._tracer.factors, self.time, time)) is None:
            raise mistake(
                "the discount factor is unknown when an SDE has a short rate",
                "Write it in the payoff, from the SDE's own state.",
            )
        plain = exp(-integral(process.model.rate, TIME, time))
        return self._tracer.unknown_before_today(plain * bond)

    def forward(self, time: Real, *, asset: int | None = None) -> Node:
        """An asset's forward price on this date, for a later time in years from today."""
        tracer, asset = self._tracer, self._asset(asset)
        paid = tracer.model.columns.get("dividends")
        paid = paid[asset] if type(paid) is tuple and paid else paid
        found = tracer.script.process.forward(
            asset,
            tracer.spots[asset],
            tracer.factors,
            (self.time, as_node(time)),
            one_count(paid) if paid else 0,
        )
        if found is None:
            raise mistake(
                "this model's forward has no closed form",
                "Write it in the payoff. It is known for the equity models, but for a quanto "
                "only under a constant vol.",
            )
        return tracer.unknown_before_today(found)

    def sum(self, x: Real, *, over: str) -> Node:
        """The sum of `x` on the dates of a schedule so far; on a continuous one, its integral."""
        return running.total(self._tracer, *self._statistic(x, over, "sum"))

    def average(self, x: Real, *, over: str) -> Node:
        """The mean of `x` on the dates of a schedule so far, or 0 before the first."""
        return running.average(self._tracer, *self._statistic(x, over, "average"))

    def maximum(self, x: Real, *, over: str) -> Node:
        """The largest `x` on a schedule so far. A continuous one looks between the steps."""
        return running.highest(self._tracer, *self._statistic(x, over, "maximum"))

    def minimum(self, x: Real, *, over: str) -> Node:
        """The smallest `x` on a schedule so far. A continuous one looks between the steps."""
        return -running.highest(self._tracer, *self._statistic(-as_number(x), over, "minimum"))

    def survival(
        self, *, lower: Real | None = None, upper: Real | None = None, asset: int | None = None
    ) -> Node:
        """1 if the spot is strictly between the barriers on this date, and else 0.


        On a continuous schedule it says whether the spot stayed there since the last step. It is
        then the probability of that if the payoff only multiplies and adds it.
        """
        tracer, asset = self._tracer, self._asset(asset)
        if tracer.handled("path.survival") and tracer.continuous:
            between = self._within_step(asset, *self._barriers(lower, upper))
            tracer.survivals.add((asset, len(tracer.script.stages), between))
            if tracer.script.move.variances[asset] is not ZERO:  # pure jumps stay a jump
                return between
        elif tracer.schedule == (0, "expiry"):
            tracer.script.notes.append("path.survival in the expiry handler sees that date alone")
        above = TRUE if lower is None else tracer.spots[asset] > lower
        return where(above & (TRUE if upper is None else tracer.spots[asset] < upper), 1, 0)

    def _within_step(self, asset: int, low: Node | None, high: Node | None) -> Node:
        tracer = self._tracer
        if not tracer.script.draws_extremes:
            return bridge.survival(*tracer.bridge(asset), low, high)
        above = TRUE if low is None else tracer.extreme(asset, -ONE) > low
        return as_number(above & (TRUE if high is None else tracer.extreme(asset, ONE) < high))

    def hit_time(
        self, *, lower: Real | None = None, upper: Real | None = None, asset: int | None = None
    ) -> Node:
        """The mean time of a hit since the last step, given one; on a discrete schedule, now."""
        tracer, time = self._tracer, TIME
        if tracer.handled("path.hit_time") and tracer.continuous:
            part = bridge.hit_fraction(
                *tracer.bridge(self._asset(asset)), *self._barriers(lower, upper)
            )
            time = BEFORE + part * (TIME - BEFORE)
            tracer.script.in_the_past[time] = TIME
        tracer.hit_times.add(time)
        return time

    def pay(self, amount: Real, *, at: Real | None = None) -> None:
        """Pays an amount on this date, or later, `at` so many years from today. The engine
        discounts it."""
        self._tracer.handled("path.pay")
        self._tracer.pay(amount, at)

    def exercise(
        self,
        value: Real,
        *,
        regressors: Sequence[Real] | None = None,
        when: Node | None = None,
        by: Literal["holder", "issuer"] = "holder",
        rights: Real | None = None,
    ) -> None:
        """The holder may take `value` now, in place of all later payments.

        Args:
            value: What is taken.
            regressors: What the rule is fitted on, besides the model's own factors. By default they
                are the spots.
            when: The condition on which it may be done. By default that is when the value is
                positive, and always if later payments can be negative or the issuer decides.
            by: With "issuer", it is done when that makes the trade worth least.
            rights: With a number, `value` may be taken on so many dates, and the trade goes on.
        """
        self._tracer.handled("path.exercise")
        if by not in ("holder", "issuer"):
            raise mistake(f"a right cannot be held by {by!r}", 'Write by="holder" or by="issuer".')
        regressors, side = (
            self.spots if regressors is None else regressors,
            1 - 2 * (by == "issuer"),
        )
        declare_right(self._tracer, value, regressors, when, side, rights)

    def control(
        self,
        type: Any,
        *,
        level: Real,
        strike: Real,
        over: str = "expiry",
        weights: Sequence[Real] = (1.0,),
    ) -> None:
        """Offers a call or put as a control variate, for the models that know its mean.

        Its underlying is `level` times the geometric average, over a schedule, of each spot's
        growth since today to the power of its weight.
        """
        tracer = self._tracer
        if len(weights) != len(tracer.spots):
            raise mistake("a control needs a weight for each asset", "Pass weights=[...].")
        whole = tracer.key(over) not in tracer.script.windows
        if tracer.number == 0 and tracer.script.process.lognormal and whole:
            name = "vanilla" if over == "expiry" and len(weights) == 1 else "geometric"
            control = geometric_control(tracer, type, strike, level, tracer.key(over), weights)
            tracer.script.controls.setdefault(name, []).append(control)

    def _statistic(self, x: Real, over: str, what: str) -> tuple[Node, tuple[int, str]]:
        self._tracer.handled(f"path.{what}")
        return self._tracer.observable(x, what), self._tracer.key(over)

    def _barriers(self, lower: Real | None, upper: Real | None) -> tuple[Node | None, Node | None]:
        if lower is None and upper is None:
            raise mistake("no barrier was given", "Pass lower=..., upper=... or both.")
        scaled = self._tracer.scaled
        low = None if lower is None else scaled(lower)
        high = None if upper is None else scaled(upper)
        return low, high if high is None or low is None else maximum(high, low)

    def _asset(self, asset: int | None) -> int:
        assets = len(self._tracer.spots)
        if asset is None and assets > 1:
            raise InputError(
                f"{self._tracer.product.cls.__name__} needs one asset, but spot has {assets}; "
                "give one spot, or use Basket, Rainbow or a payoff on path.spots"
            )
        if not 0 <= (asset or 0) < assets:
            raise mistake(f"there is no asset {asset}", f"Count from 0 to {assets - 1}.")
        return asset or 0


def process_behind(path: Path) -> Process:
    """The model that a path follows, for products that the engine makes for its own ends."""
    tracer: Tracer = vars(path)["_tracer"]
    return tracer.script.process
