"""The local vol that reprices quoted implied vols."""

from typing import Annotated, Any, ClassVar

from gpumc.errors import InputError
from gpumc.graph.functions import sqrt
from gpumc.graph.node import Node, Real
from gpumc.market.curve import VOL
from gpumc.market.surfaces.local_fit import CELLS, LocalFit
from gpumc.market.surfaces.quotes import MARKET, QUOTES, RATES, Quotes, Values
from gpumc.models.equity import AssetStep, EquityModel, Move
from gpumc.models.fitted import MAKERS, Fitted, frame_at, interpolated, table
from gpumc.models.model import grid_faults
from gpumc.terms.assets import EachAsset
from gpumc.terms.kinds import YEARS, Number
from gpumc.terms.series import Table
from gpumc.terms.stack import Faults, rule

MOST_QUOTES, MOST_EXPIRIES = 20_000, 100


class Quoted(Fitted, EquityModel):
    """The base of the models that are fitted to a surface."""

    expiries: Annotated[Any, EachAsset(Table(Number(1e-4, YEARS.high, dated=True), axes=1), 1)]
    strikes: Annotated[Any, EachAsset(Table(Number(0, strict=True), axes=1), 1)]
    implied_vols: Annotated[Any, EachAsset(Table(Number(1e-3, unusual=VOL.unusual), 2, True), 2)]
    vega_field: ClassVar[str] = "implied_vols"
    inputs: ClassVar[tuple[str, ...]] = (*MARKET, *RATES, *QUOTES)
    followed: ClassVar[tuple[str, ...]] = (*MARKET, *RATES, "implied_vols")

    @rule
    def _quotes_fit_their_axes(self) -> Faults:
        return grid_faults(self, *QUOTES)

    def typical_vol(self) -> Real:
        return table(self, "typical").unshifted(0)


def fitted_vol(model: Any, step: AssetStep, cells: int) -> Node:
    """The table's value for the middle of a step, at the spot of its start."""
    step.refine(256, 128)
    step.stop_at(table(model, "stops"))
    piece = table(model, "edges").locate(step.start + 0.5 * step.dt)
    edge, row, density = (table(model, n).unshifted(piece) for n in ("edges", "rows", "densities"))
    origin, growth = (frame_at(model, 2 * piece + i) for i in range(2))
    offset = origin + growth * (step.start - edge)
    return interpolated(model, [(row, 1.0)], (step.log_spot - offset) * density, cells)


class Dupire(Quoted):
    """The smooth, arbitrage-free local vol that reprices a surface of implied vols.

    For several assets, each of the three may be a list with an entry for each. It also takes the
    fields of `EquityModel`. Greeks hold the quotes fixed by strike, and vega is per 1.00 of every
    implied vol. `gpumc.calibrate` reports how well the quotes are met.

    Args:
        expiries, strikes: The axes of the surface, in years and in the spot's currency.
        implied_vols: A row for each expiry and a column for each strike. None or NaN is a hole.
            They are Black's vols on the forward, net of dividends.

    >>> quotes = {"expiries": [0.5, 1], "strikes": [90, 100, 110]}
    >>> model = gm.Dupire(spot=100, **quotes, implied_vols=[[0.25, 0.2, None], [0.24, 0.21, 0.19]])
    """

    def advance(self, step: AssetStep) -> Move:
        return step.lognormal(fitted_vol(self, step, CELLS) * sqrt(step.dt))


def checked_quotes(values: Values) -> Quotes:
    """Refuses a surface that cannot be fitted."""
    if values["implied_vols"].size > MOST_QUOTES or len(values["expiries"]) > MOST_EXPIRIES:
        raise InputError(
            f"implied_vols must have at most {MOST_EXPIRIES} rows and {MOST_QUOTES:,} cells, got "
            f"{values['implied_vols'].shape}; thin them out"
        )
    quotes = Quotes.of(values)
    if not (quotes.forwards > 0).all():
        raise InputError("dividends must be worth less than the spot, up to the last expiry")
    if quotes.vols.max() > VOL.unusual:
        raise InputError(
            f"implied_vols must be decimals, got {quotes.vols.max():g}; for "
            f"{quotes.vols.max():g}%, "
            f"write {quotes.vols.max() / 100:g}"
        )
    if not quotes.moneyness.max() > 0.2 or quotes.moneyness.min() > 5:
        raise InputError(
            f"strikes must be prices like the spot of {values['spot']:g}, got "
            f"{quotes.strikes.min():g} "
            f"to {quotes.strikes.max():g}; multiply moneyness by the spot"
        )
    return quotes


def local_fit(values: Values) -> LocalFit:
    checked_quotes(values)
    return LocalFit(values)


MAKERS[Dupire] = lambda values, _: local_fit(values)
