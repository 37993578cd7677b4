"""The words of a book: its products, its models and its columns."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from gpumc.book.files.cells import spelling
from gpumc.errors import InputError
from gpumc.models.catalogue import MODELS
from gpumc.models.model import Model
from gpumc.payoff.product import Product
from gpumc.products.catalogue import PRODUCTS
from gpumc.terms.kinds import shown, suggestion
from gpumc.terms.record import Record, fields, per_class

ROW_OPTIONS = ("paths", "tolerance", "relative_tolerance", "steps_per_year")
OWN_COLUMNS = ("id", "product", "model", "quantity", "underlying", *ROW_OPTIONS)

# Other words for a parameter, and everyday words that only resemble one.
_SYNONYMS = {
    "vol": "volatility implied_vol iv",
    "expiry": "maturity expiration expiry_date tenor",
    "strike": "strike_price",
    "spot": "spot_price s0",
    "rate": "r interest_rate risk_free_rate riskfree_rate discount_rate",
    "dividend_yield": "q div dividend yield div_yield dividend_rate",
    "quantity": "qty position units",
    "type": "option_type call_put put_call",
    "correlation": "corr correlations",
    "lower_barrier": "lower barrier_low down_barrier",
    "upper_barrier": "upper barrier_high up_barrier",
    "average": "averaging average_type",
    "exercise": "exercise_dates",
    "rebate_paid": "rebate_timing",
    "past_fixings": "observed_fixings historical_fixings",
}
_EVERYDAY = frozenset(
    [
        "date",
        "late",
        "state",
        "case",
        "col",
        "mode",
        "pair",
        "paid",
        "party",
        "time",
        "note",
        "notes",
    ]
)


class Vocabulary:
    def __init__(self, classes: Iterable[Any] = ()) -> None:
        self.classes: dict[str, dict[str, type[Any]]] = {"product": {}, "model": {}}
        for cls in (*PRODUCTS, *MODELS, *classes):
            if not (isinstance(cls, type) and issubclass(cls, Product | Model)):
                raise InputError(
                    f"classes must be subclasses of gm.Product or gm.SDE, got {shown(cls)}"
                )
            known = self.classes["product" if issubclass(cls, Product) else "model"]
            if known.setdefault(spelling(cls.__name__), cls) is not cls:
                raise InputError(f"two classes are named {cls.__name__}; rename yours")
        every = [cls for known in self.classes.values() for cls in known.values()]
        self.parameters = {name for cls in every for name in columns_of(cls)}

    def named(self, role: str, cell: Any) -> type[Any]:
        known = self.classes[role]
        if cell is None:
            raise InputError(f"{role} is missing; choose from {', '.join(known)}")
        word = spelling(str(cell)[:100])
        found = known.get(word) or next(
            (c for n, c in known.items() if n.replace("_", "") == word.replace("_", "")), None
        )
        if found is None:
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
def resembled(column: str, *classes: type[Record]) -> tuple[str, bool] | None:
    """The parameter that an unknown column may stand for, and whether it looks like a slip."""
    names = [*(name for cls in classes for name in columns_of(cls)), *OWN_COLUMNS]
    if column in _EVERYDAY:
        return None
    for name in names:
        if len(name) > 2 and _within(
            column.replace("_", ""), name.replace("_", ""), 1 + (len(name) > 7)
        ):
            return name, True
    stem = column.rstrip("_%)").removesuffix("_(").removesuffix("_pct")
    return next(
        ((n, False) for n in names if stem == n or stem in _SYNONYMS.get(n, "").split()), None
    )


def _within(a: str, b: str, edits: int) -> bool:
    """Whether so many insertions, deletions, changes or swaps of neighbours turn one into the
    other."""
    while a and a[0] == b[:1]:
        a, b = a[1:], b[1:]
    if a == b or not edits or abs(len(a) - len(b)) > edits:
        return a == b
    rests = [(a[1:], b), (a, b[1:]), (a[1:], b[1:]), (a[1:2] + a[:1] + a[2:], b)]
    return any(_within(*rest, edits - 1) for rest in rests)
