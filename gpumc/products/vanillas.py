"""Options on one spot: European, Bermudan, American, swing, digital and forward start."""

from typing import Annotated, ClassVar, Literal

from gpumc import limits
from gpumc.graph.functions import where
from gpumc.payoff.path import Path
from gpumc.payoff.product import Product, on, vanilla
from gpumc.payoff.schedules import schedule_faults
from gpumc.terms.annotations import DiscreteSchedule, NonNegative, OptionType, Schedule, Time
from gpumc.terms.kinds import Number
from gpumc.terms.stack import Faults, rule
from gpumc.terms.traced import sign_of


class Option(Product):
    type: OptionType
    strike: NonNegative


class European(Option):
    """Pays max(S - strike, 0) for a call, or max(strike - S, 0) for a put, at expiry.

    Args:
        type: "call" or "put".
        strike: In the currency of the spot.
        expiry, payment_lag, history_start: In years, as for every `Product`.

    >>> call = gm.European(type="call", strike=100, expiry=1)
    """

    @on("expiry")
    def _settle(self, path: Path) -> None:
        path.pay(vanilla(self.type, path.spot, self.strike))


class Bermudan(European):
    """A European that may also be exercised on the dates of `exercise`.

    Args:
        type: "call" or "put".
        strike: In the currency of the spot.
        exercise: A schedule: a count of equal steps, a list of times in years, or "continuous".
        expiry, payment_lag, history_start: In years, as for every `Product`.

    >>> put = gm.Bermudan(type="put", strike=100, expiry=1, exercise=12)
    """

    exercise: Schedule

    @on("exercise")
    def _offer(self, path: Path) -> None:
        path.exercise(vanilla(self.type, path.spot, self.strike))


class American(Bermudan):
    """A European that may be exercised at any time, today included: on each step.

    Args:
        type: "call" or "put".
        strike: In the currency of the spot.
        expiry, payment_lag, history_start: In years, as for every `Product`.

    >>> put = gm.American(type="put", strike=100, expiry=1)
    """

    exercise: ClassVar[Literal["continuous"]] = "continuous"  # type: ignore[misc]


class Swing(Option):
    """So many `rights` to a call's or a put's payoff, of which at most one is used on each date of
    `exercise`. Rights that are left at the end lapse.

    Args:
        type: "call" or "put".
        strike: In the currency of the spot.
        exercise: The dates, as a count or a list of times in years.
        rights: How many times it may be exercised.
        expiry, payment_lag, history_start: In years, as for every `Product`.

    >>> swing = gm.Swing(type="put", strike=100, expiry=1, exercise=12, rights=3)
    """

    exercise: DiscreteSchedule
    rights: Annotated[float, Number(0, limits.STEPS, whole=True)]

    @on("exercise")
    def _offer(self, path: Path) -> None:
        path.exercise(vanilla(self.type, path.spot, self.strike), rights=self.rights)


class Digital(Option):
    """Pays `cash`, or the asset, if the spot ends above the strike (call) or below it (put).

    Args:
        type: "call" or "put".
        strike: In the currency of the spot.
        pays: "cash" or "asset".
        cash: The amount that is paid.
        expiry, payment_lag, history_start: In years, as for every `Product`.

    >>> digital = gm.Digital(type="call", strike=100, expiry=1, cash=10)
    """

    pays: Literal["cash", "asset"] = "cash"
    cash: float = 1.0

    @on("expiry")
    def _settle(self, path: Path) -> None:
        amount = self.cash if self.pays == "cash" else path.spot
        path.pay(where(sign_of(self.type) * (path.spot - self.strike) > 0, amount, 0))


class ForwardStart(Product):
    """A European whose strike is set at the time `start`, to `moneyness` times the spot.

    Args:
        type: "call" or "put".
        start: When the strike is set, in years.
        moneyness: The strike over the spot at that time.
        expiry, payment_lag, history_start: In years, as for every `Product`.

    >>> option = gm.ForwardStart(type="call", start=0.5, expiry=1, moneyness=1.05)
    """

    type: OptionType
    start: Time
    moneyness: Annotated[float, Number(0, unusual=10)] = 1.0

    @rule
    def _starts_by_expiry(self) -> Faults:
        return schedule_faults("start", self.start, self.expiry)

    @on("expiry")
    def _settle(self, path: Path) -> None:
        strike = self.moneyness * path.average(path.spot, over="start")
        path.pay(vanilla(self.type, path.spot, strike))
