"""What a column's heading means: the field that it names, and its unit."""

from __future__ import annotations

import functools
import re
from collections.abc import Mapping, Set
from typing import NamedTuple

from gpumc.book.files.cells import spelling
from gpumc.book.files.numbers import CURRENCY

# Other names for each field. Spaces, dots and case do not count.
_USUAL = {
    "id": "tradeid dealid positionid tradeno tradenumber traderef dealno dealref",
    "product": "producttype instrument instrumenttype payoff payofftype structure",
    "model": "pricingmodel modelname",
    "quantity": "qty position units contracts lots size amount nominal shares netqty netquantity "
    "netposition positionsize numberofcontracts noofcontracts numcontracts nocontracts signedqty "
    "signedquantity numberofoptions noofoptions holding holdings quantities tradesize",
    "side": "buysell bs direction longshort ls sign boughtsold tradeside buyorsell tradedirection",
    "multiplier": "contractsize lotsize contractmultiplier mult pointvalue",
    "underlying": "ticker underlier underlyings underliers underlyer symbol asset stock und undl "
    "underlyingticker underlyingsymbol underlyingname underlyingasset underlyingid tickers",
    "type": "optiontype callput putcall cp pc callorput putorcall right cpflag opttype",
    "strike": "strikeprice k exerciseprice strikepx strikelevel",
    "expiry": "maturity expiration expirydate expirationdate maturitydate tenor exp expdate ttm "
    "timetoexpiry timetomaturity yearstoexpiry yearstomaturity expires t",
    "spot": "spotprice s0 underlyingprice underlyingspot stockprice undprice spotlevel spotref "
    "spotpx underlyingpx",
    "vol": "volatility impliedvol impliedvolatility iv implvol impvol ivol atmvol",
    "rate": "r rf rfr interest interestrate intrate riskfree riskfreerate riskfreeinterestrate "
    "discountrate zerorate rates ir domesticrate rfrate",
    "dividend_yield": "q div dividend yield divyield divyld dividendyld dvdyld dvdyield divrate "
    "dividendrate dy foreignrate",
    "correlation": "corr correl correlations correlationmatrix",
    "lower_barrier": "lower barrierlow lowbarrier downbarrier barrierlower barrierdown",
    "upper_barrier": "upper barrierhigh highbarrier upbarrier barrierupper barrierup",
    "cash": "payout cashamount cashpayout payoutamount digitalpayout digitalamount",
    "rebate": "rebateamount cashrebate",
    "rebate_paid": "rebatetiming",
    "knock": "knocktype inout",
    "average": "averaging averagetype averagingtype",
    "fixings": "fixingdates averagingdates",
    "exercise": "exercisedates",
    "observations": "observationdates",
    "past_fixings": "observedfixings historicalfixings",
    "scenario": "scenarioname scenarioid scenarios case stress",
}
_ALIASES = {alias: name for name, aliases in _USUAL.items() for alias in aliases.split()}
_ALIASES["daystoexpiry"] = _ALIASES["daystomaturity"] = _ALIASES["dte"] = "expiry"
# How many of each unit make one.
UNITS = dict.fromkeys(["%", "pct", "percent", "%pa", "pts", "points", "volpoints", "volpts"], 100.0)
UNITS |= {"bp": 1e4, "bps": 1e4, "days": 365, "d": 365, "months": 12, "weeks": 365 / 7}
UNITS |= {"k": 1e-3, "000": 1e-3, "000s": 1e-3, "thousands": 1e-3, "millions": 1e-6, "mm": 1e-6}
UNITS |= dict.fromkeys(["years", "yrs", "yr", "y", "pa", "annual", "decimal", "date", "abs"], 1)
UNITS |= dict.fromkeys(["contracts", "lots", "units", "shares", "ccy", "#", "", "yyyy-mm-dd"], 1)
_SHIFT = re.compile(r"_?(?:shift|shock|bump|move|change|chg)s?_?")
# A carried column with one of these words may bear on the price, unless that field is given.
_TELLING = {
    **dict.fromkeys(["qty", "quantity", "contracts", "lots", "nominal", "notional"], "quantity"),
    **dict.fromkeys(["div", "dividend", "dividends", "dvd", "yield", "yld"], "dividend_yield"),
    **dict.fromkeys(["rate", "rates", "interest", "libor", "sofr", "euribor", "curve"], "rate"),
    **dict.fromkeys(["side", "direction", "buy", "sell", "short"], "side"),
    **dict.fromkeys(["payout", "payoff"], "cash"),
    **{name: name for name in ("multiplier", "rebate", "coupon", "strike", "correlation", "knock")},
    **dict.fromkeys(["barrier", "ko", "ki", "knockout", "knockin", "cap", "floor", "style"], ""),
    **dict.fromkeys(["exercise", "leverage", "participation", "gearing", "quanto", "fx"], ""),
    **dict.fromkeys(["borrow", "repo", "carry", "lag", "ratio", "averaging", "american"], ""),
}
_HARMLESS = frozenset({"market_cap", "short_name", "short_code", "short_description"})


class Heading(NamedTuple):
    name: str
    per_one: float = 1
    exact: bool = False  # whether it is the field's own name, with no unit


def unit_of(text: str) -> float | None:
    """How many of this unit make one, or None if it is not a unit."""
    plain = re.sub(rf"(?i)^in |{CURRENCY}|[.\s'()\[\]]", "", text).lower()
    return UNITS.get(plain)


class Headings:
    """`names` are the columns that a table may have, and `given` is the caller's own mapping.
    `usual` has more names for its columns."""

    def __init__(
        self,
        role: str,
        names: Set[str],
        given: Mapping[str, str | None],
        usual: Mapping[str, str] | None = None,
    ) -> None:
        self._usual = usual or {}
        self._role, self.names = role, names
        self.given = {spelling(theirs): ours for theirs, ours in given.items()}
        self._joined = {name.replace("_", ""): name for name in names}
        self.read = functools.cache(self._read)

    def meaning(self, heading: str) -> str | None:
        found = self.read(heading)
        return found and found.name

    def _read(self, heading: str) -> Heading | None:
        word = spelling(heading)
        stem, per_one = _without_unit(heading)
        if word in self.given:
            ours = self.given[word]
            return Heading(ours, per_one or 1) if ours and ours in self.names else None
        if word in self.names:
            return Heading(word, 1, True)
        relative = self._role == "scenarios" and re.search(r"(?i)rel(ative)?\b|_rel_", stem)
        stem = _SHIFT.sub("", spelling(stem)) if self._role == "scenarios" else spelling(stem)
        stem = re.sub(r"[\W_]", "", re.sub("rel(ative)?", "", stem) if relative else stem)
        name = self._joined.get(stem) or self._usual.get(stem) or _ALIASES.get(stem)
        name = name if name in self.names else self._usual.get(name or "")
        if name is None and stem == "name" and self._role != "book":
            name = "scenario" if self._role == "scenarios" else "underlying"
        if name is None or per_one is None:
            return None
        if self._role == "scenarios" and name == "spot" and re.search("(?i)p(oin)?ts", heading):
            per_one = 1
        elif relative or (self._role == "scenarios" and name == "spot" and per_one == 100):
            name += "_relative"
        days = stem.startswith("days") or stem == "dte"
        return Heading(name, 365 if days else per_one) if name in self.names else None


def _without_unit(heading: str) -> tuple[str, float | None]:
    """The unit is None if something else stands in brackets."""
    if match := re.fullmatch(r"(.+?)\s*[(\[](.*)[)\]]", heading):
        return match[1], unit_of(match[2])
    words = (
        rf"%|[\s_,]+(?:in[ _])?(?:%|pct|percent|bps?|pts|p\.?a\.?|days|months|years|yrs|{CURRENCY})"
    )
    if match := re.fullmatch(rf"(?i)(.+?)\s*((?:{words})+)", heading):
        return match[1], unit_of(match[2].replace("_", " ").strip(" ,"))
    return (heading[1:], 100) if heading.startswith("%") else (heading, 1)


def may_bear_on_the_price(heading: str, read: Set[str]) -> bool:
    """Of a column that is not read, in a table from which the columns `read` are."""
    word = spelling(heading)
    fields = [_TELLING[part] for part in re.split(r"[\W_]+", word) if part in _TELLING]
    return word not in _HARMLESS and any(name not in read for name in fields)
