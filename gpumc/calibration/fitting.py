"""`calibrate` and `implied_vol`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpumc.arrays import Floats
from gpumc.calibration.forms import FORMS
from gpumc.calibration.least_squares import Optimum
from gpumc.calibration.origin import Origin
from gpumc.engine.deriving import fit_of
from gpumc.errors import InputError
from gpumc.market.surfaces import black
from gpumc.market.surfaces.quotes import QUOTES, Arbitrage, arbitrages
from gpumc.models.dynamics.dupire import Dupire, checked_quotes
from gpumc.models.dynamics.elasticity import SABR
from gpumc.models.dynamics.heston import Heston
from gpumc.models.dynamics.stochastic_local import StochasticLocalVol
from gpumc.models.equity import EquityModel
from gpumc.terms.kinds import YEARS, Number, Side, shown
from gpumc.terms.record import fields
from gpumc.terms.resolving import Today, in_years
from gpumc.terms.stack import ORIGIN

CALIBRATED = (*FORMS, Dupire, StochasticLocalVol)


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A calibrated `model`, and how well it meets the quotes.

    Attributes:
        errors: The model's implied vols less the quoted ones, shaped like those, with NaN in the
            holes.
        arbitrage: The (kind, expiry, strike) of each place where the quotes themselves hold one.
        expiries, strikes, implied_vols: The quotes.

    >>> quotes = {"expiries": [1], "strikes": [90, 110], "implied_vols": [[0.24, 0.19]]}
    >>> fit = gm.calibrate(gm.Dupire, spot=100, **quotes)
    >>> fit.errors.shape
    (1, 2)
    """

    model: Any
    errors: Floats
    arbitrage: tuple[Arbitrage, ...]
    expiries: Floats
    strikes: Floats
    implied_vols: Floats

    @property
    def rms(self) -> float:
        """The root mean square of the errors, in vol: 0.01 is one vol point."""
        return float(np.sqrt(np.nanmean(self.errors**2)))

    def __repr__(self) -> str:
        row, column = np.unravel_index(np.nanargmax(abs(self.errors)), self.errors.shape)
        own = fields(type(self.model)).keys() - fields(Dupire).keys()
        named = [f"{n}={v:.5g}" for n, v in vars(self.model).items() if n in own and v is not None]
        lines = [
            f"{type(self.model).__name__}({', '.join(named)})",
            f"misses {np.isfinite(self.errors).sum()} quotes by {100 * self.rms:.3f} vol points "
            f"RMS, and at worst by {100 * self.errors[row, column]:+.2f} at expiry "
            f"{self.expiries[row]:.3g} and strike {self.strikes[column]:g}",
        ]
        if isinstance(self.model, SABR) and np.square(self.model.nu) * self.expiries[-1] > 0.5:
            lines.append("these are the misses of Hagan's expansion, which is rough at this nu")
        found = [f"{kind} at {expiry:.3g}, {strike:g}" for kind, expiry, strike in self.arbitrage]
        return "\n".join(lines + [f"the quotes hold arbitrage: {'; '.join(found)}"] * bool(found))


def calibrate(model: type[Any], *, valuation_date: Any = None, **given: Any) -> Fit:
    """Fits a model of one asset to quoted implied vols. It needs no first guess.

    Give the market too, in the fields of `EquityModel`. A parameter that you give, such as SABR's
    `beta`, is held at that value. The fit makes the sum of squared errors in vol least.
    The model remembers its quotes, so `gpumc.price` can give its buckets of "implied_vols".

    Args:
        model: The class `Heston`, `Bates`, `Merton`, `VarianceGamma`, `SABR`, `Dupire` or
            `StochasticLocalVol`.
        expiries, strikes, implied_vols: The quotes, as `Dupire` takes them.
        valuation_date: Today, for times that are given as dates.

    >>> quotes = {"expiries": [0.5, 1], "strikes": [90, 100, 110]}
    >>> vols = [[0.25, 0.21, 0.19], [0.24, 0.21, 0.195]]
    >>> fit = gm.calibrate(gm.Heston, spot=100, rate=0.03, **quotes, implied_vols=vols)
    >>> fit.rms < 0.002
    True
    """
    if model not in CALIBRATED:
        names = ", ".join(f"gm.{cls.__name__}" for cls in CALIBRATED)
        raise InputError(f"model must be one of the classes {names}, got {shown(model)}")
    today = Today().check("valuation_date", valuation_date)
    shared = {
        n: in_years(n, given[n], f.kind, today) for n, f in fields(Dupire).items() if n in given
    }
    quoted, own = Dupire(**shared), {n: v for n, v in given.items() if n not in shared}
    if any(type(getattr(quoted, name)) is tuple for name in ("spot", *QUOTES)):
        raise InputError("spot must be one number, since each asset is calibrated by itself")
    quotes, cls = (
        checked_quotes(values := vars(quoted)),
        Heston if model is StochasticLocalVol else model,
    )
    market = {name: value for name, value in shared.items() if name in fields(EquityModel)}
    if cls is not Dupire or own:
        form = FORMS.get(cls)
        guess = dict(zip(form.bounds, form.starts(0.2, 0.2)[0], strict=True)) if form else {}
        first: dict[str, Any] = (market if form else shared) | guess | own
        trial = vars(cls(**first))  # which checks what was given
        assert form, "Dupire has refused what it does not take"
        with np.errstate(all="ignore"):
            optimum = Optimum(
                form, held := trial | dict.fromkeys(guess.keys() - own.keys()), quotes
            )
        own, errors = {**own, **optimum.parameters}, optimum.errors
    if model in FORMS:
        fitted, point = model(**market, **own), tuple(optimum.point.tolist())
        object.__setattr__(fitted, ORIGIN, Origin(model, held, values, tuple(optimum.names), point))
    else:
        local: Any = fit_of(Dupire, {name: values[name] for name in Dupire.inputs})
        fitted, errors = model(**shared, **own), local.errors
    found = arbitrages(quotes, bool(quoted.dividends))
    return Fit(
        fitted, quotes.shaped(errors, quoted.implied_vols), found, *(values[n] for n in QUOTES)
    )


def implied_vol(
    price: Any,
    *,
    type: str,
    strike: Any,
    expiry: Any,
    spot: Any,
    rate: Any = 0,
    dividend_yield: Any = 0,
    valuation_date: Any = None,
) -> Any:
    """The Black-Scholes vol at which a European call or put is worth `price`.

    The expiry is in years, or is a date if `valuation_date` is given. Rates are continuously
    compounded. The numbers may be arrays that broadcast together, and the result is then an array
    too.

    Args:
        price: The option's present value.
        type: "call" or "put".
        strike: In the currency of the spot.
        expiry: In years.
        spot: Today's price.
        rate, dividend_yield: Continuously compounded, a year.
        valuation_date: Today, if the expiry is a date.

    >>> round(gm.implied_vol(10.4506, type="call", strike=100, expiry=1, spot=100, rate=0.05), 4)
    0.2
    """
    sign, positive = (
        1 if Side(("call", "put")).check("type", type) == "call" else -1,
        Number(0, strict=True),
    )
    expiry = in_years("expiry", expiry, YEARS, Today().check("valuation_date", valuation_date))
    given = {"price": price, "strike": strike, "expiry": expiry, "spot": spot}
    given |= {"rate": rate, "dividend_yield": dividend_yield}
    kinds = Number(), positive, Number(0, YEARS.high, True, True), positive, Number(), Number()
    for (name, value), kind in zip(given.items(), kinds, strict=True):
        numeric = np.ndim(value) and np.asarray(value).dtype.kind in "iuf"
        for each in np.asarray(value)[~kind.accepts(np.asarray(value))] if numeric else [value]:
            kind.check(name, each)
    price, strike, expiry, spot, rate, paid = np.broadcast_arrays(
        *(np.asarray(v, float) for v in given.values())
    )
    asset, x = spot * np.exp(-paid * expiry), strike / spot * np.exp((paid - rate) * expiry)
    least = np.maximum(sign * (1 - x), 0)
    value = price / asset - least
    found = black.implied_spread(x, np.where(abs(value) < 1e-15 * least, 0, value)) / np.sqrt(
        expiry
    )
    for place in np.flatnonzero(np.isnan(found))[:1]:
        low, high = ((asset * bound).flat[place] for bound in (least, least + np.minimum(x, 1)))
        raise InputError(
            f"price must lie between {low:.6g} and {high:.6g} for any vol to give it, got "
            f"{price.flat[place]:.6g}; check the type, the spot and the rate"
        )
    return found if found.ndim else float(found)
