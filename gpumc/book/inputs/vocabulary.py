"""The words of a book: its products, its models and its columns."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from gpumc.book.files.cells import spelling
from gpumc.errors import InputError
from gpumc.models.catalogue import MODELS
from gpumc.models.dynamics.dupire import Dupire
from gpumc.models.dynamics.stochastic_local import StochasticLocalVol
from gpumc.models.model import Model
from gpumc.payoff.product import Product
from gpumc.products.catalogue import LATER_PRODUCTS, PRODUCTS
from gpumc.terms.kinds import shown, suggestion
from gpumc.terms.record import Record, fields, per_class

ROW_OPTIONS = ("paths", "tolerance", "relative_tolerance", "steps_per_year")
OWN_COLUMNS = ("id", "product", "model", "quantity", "underlying", *ROW_OPTIONS)

SIZING = ("side", "multiplier")  # with the quantity, they make a position's size
# Parameters whose names a book also uses for what it reports, and so carries where none is meant.
REPORTED = frozenset({"theta", "rho", "beta", "alpha", "start"})
# Parameters that came after the first release, whose books may hold columns of these names.
LATER = frozenset({"proportional_dividends", "foreign_rate", "fx_vol", "fx_correlation", "shift"})
LATER |= {"rate_vol", "rate_reversion", "rate_correlation", "expiries", "strikes", "implied_vols"}
LATER |= {"payment_lag", "history_start", "window_start", "window_end", "global_cap", "call_dates"}
LATER |= {"missed_coupons", "knocked_in", "rights", "target", "leverage", "final_payment"}
LATER |= {"knock_out_barrier", "strike_vol", "fixings_per_year", "vol_cap"}
_EVERYDAY = frozenset({"date", "late", "state", "case", "col", "mode", "pair", "paid", "party"})
_EVERYDAY |= {"time", "note", "notes"}
_CLASSES = {"vanilla": "european", "binary": "digital", "autocall": "autocallable"}
_CLASSES |= {
    "tarf": "targetredemptionforward",
    "slv": "stochasticlocalvol",
    "bs": "blackscholes",
    "bsm": "blackscholes",
    "blackscholesmerton": "blackscholes",
}


_YIELDING = *LATER_PRODUCTS, Dupire, StochasticLocalVol  # to a user's class of the same name


class Vocabulary:
    def __init__(self, classes: Iterable[Any] = ()) -> None:
        self.classes: dict[str, dict[str, type[Any]]] = {"product": {}, "model": {}}
        for cls in (*PRODUCTS, *MODELS, *classes):
            if not (isinstance(cls, type) and issubclass(cls, Product | Model)):
                raise InputError(
                    f"classes must be subclasses of gm.Product or gm.SDE, got {shown(cls)}"
                )
            known = self.classes["product" if issubclass(cls, Product) else "model"]
            if known.get(name := spelling(cls.__name__)) in _YIELDING:
                known[name] = cls
            if known.setdefault(name, cls) is not cls:
                raise InputError(f"two classes are named {cls.__name__}; rename yours")
        every = [cls for known in self.classes.values() for cls in known.values()]
        self.parameters = {name for cls in every for name in columns_of(cls)}

    @property
    def model_parameters(self) -> set[str]:
        return {column for cls in self.classes["model"].values() for column in columns_of(cls)}

    def is_product(self, cell: Any) -> bool:
        return self._found("product", spelling(str(cell)[:100])) is not None

    def _found(self, role: str, word: str) -> type[Any] | None:
        joined = {name.replace("_", ""): cls for name, cls in self.classes[role].items()}
        plain = word.replace("_", "")
        short = plain.removesuffix("option")
        exact = self.classes[role].get(word) or joined.get(plain)
        return exact or joined.get(_CLASSES.get(short, short))

    def named(self, role: str, cell: Any) -> type[Any]:
        known = self.classes[role]
        if cell is None:
            raise InputError(f"{role} is missing; choose from {', '.join(known)}")
        word = spelling(str(cell)[:100])
        if (found := self._found(role, word)) is None:
            raise InputError(
                f"{role} is unknown, got {shown(cell)}; {suggestion(word, known)} (your own "
                "need --plugin)"
            )
        return found


@per_class
def columns_of(cls: type[Record]) -> dict[str, str]:
    """The field that each column fills."""
    return {spelling(name): name for name in fields(cls)}


@per_class
def resembled(column: str, *classes: type[Record]) -> str | None:
    """The parameter that an unknown column looks like a slip of."""
    names = [
        *(name for cls in classes for name in columns_of(cls) if name not in LATER),
        *OWN_COLUMNS,
    ]
    if column in _EVERYDAY:
        return None
    for name in names:
        if len(name) > 2 and _within(
            column.replace("_", ""), name.replace("_", ""), 1 + (len(name) > 7)
        ):
            return name
    return None


def _within(a: str, b: str, edits: int) -> bool:
    """Whether so many insertions, deletions, changes or swaps of neighbours turn one into the
    other."""
    while a and a[0] == b[:1]:
        a, b = a[1:], b[1:]
    if a == b or not edits or abs(len(a) - len(b)) > edits:
        return a == b
    rests = [(a[1:], b), (a, b[1:]), (a[1:], b[1:]), (a[1:2] + a[:1] + a[2:], b)]
    return any(_within(*rest, edits - 1) for rest in rests)
