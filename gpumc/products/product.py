"""The base of all products, and the decorator that ties a handler to a schedule."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

from gpumc.errors import InputError
from gpumc.graph.functions import maximum
from gpumc.graph.mistakes import mistake
from gpumc.graph.node import Node, Real
from gpumc.terms.annotations import Time, core
from gpumc.terms.kinds import SAME_DATE, YEARS, Dates, shown, suggestion
from gpumc.terms.record import Record, fields, per_class
from gpumc.terms.shadow import sign_of

if TYPE_CHECKING:
    from gpumc.products.path import Path

Handler = TypeVar("Handler", bound=Callable[..., Any])
# A count, a list of times, "continuous", one time, or None for a schedule that is left out.
When: TypeAlias = int | tuple[float, ...] | str | float | None


def on(schedule: str) -> Callable[[Handler], Handler]:
    """Makes a method the handler for each date of the product's field of this name.

    Handlers of one date run in the order in which they are written, and those of "expiry" last.
    """
    if not isinstance(schedule, str):
        raise mistake("gm.on needs the name of a schedule", 'Write @gm.on("expiry").')

    def mark(handler: Handler) -> Handler:
        handler.schedule = schedule  # type: ignore[attr-defined]
        return handler

    return mark


class Product(Record):
    """The base of all products. A subclass lists its terms as annotated fields, sets the state of
    a path in `setup`, and pays in handlers marked with `gpumc.on`."""

    expiry: Time

    def setup(self, path: Path) -> None:
        """Sets today's state, as in `path.total = 0`."""

    def _validate(self) -> None:
        for name in _schedules(type(self)):
            dates_of(self, name)
        self.check()


@per_class
def handlers(cls: type[Product]) -> list[tuple[str, Callable[..., Any]]]:
    """Each handler with its schedule. An override keeps the schedule of what it overrides."""
    found = {
        name: member.schedule
        for base in reversed(cls.__mro__)
        for name, member in vars(base).items()
        if callable(member) and hasattr(member, "schedule")
    }
    pairs = [(schedule, getattr(cls, name)) for name, schedule in found.items()]
    return sorted(pairs, key=lambda pair: pair[0] == "expiry")


@per_class
def _schedules(cls: type[Product]) -> list[str]:
    declared = [name for name, f in fields(cls).items() if isinstance(core(f.kind), Dates)]
    handled = [name for name, _ in handlers(cls) if name != "expiry" and name in fields(cls)]
    return list(dict.fromkeys([*declared, *handled]))


def dates_of(product: Product, name: str) -> When:
    known = fields(type(product))
    if not hasattr(product, name):
        title = type(product).__name__
        raise mistake(f"{title} has no schedule {name!r}", suggestion(name, known).capitalize())
    value = getattr(product, name)
    if value is None or name == "expiry":
        return value  # type: ignore[no-any-return]
    if not (name in known and isinstance(core(known[name].kind), Dates)):
        value = (YEARS if isinstance(value, float) else Dates()).check(name, value)
    last = value[-1] if isinstance(value, tuple) and value else value
    if isinstance(last, float) and last > product.expiry + SAME_DATE:
        raise InputError(
            f"{name} must not be after expiry ({shown(product.expiry)}), got {shown(last)}; "
            "drop that date or move expiry"
        )
    return value  # type: ignore[no-any-return]


def vanilla(type: Any, underlying: Real, strike: Real) -> Node:
    """What a call or a put on `underlying` pays."""
    return maximum(sign_of(type) * (underlying - strike), 0)
