"""The base of all products, and the decorator that ties a handler to a schedule."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Annotated, Any, TypeVar

from gpumc.formulas import vanilla as vanilla
from gpumc.graph.mistakes import mistake
from gpumc.payoff.path import Path
from gpumc.payoff.schedules import schedule_faults
from gpumc.terms.annotations import Time, core
from gpumc.terms.kinds import YEARS
from gpumc.terms.record import fields, per_class
from gpumc.terms.series import Dates
from gpumc.terms.stack import Faults, Terms, rule

Handler = TypeVar("Handler", bound=Callable[..., Any])


def on(schedule: str) -> Callable[[Handler], Handler]:
    """Makes a method the handler for each date of the product's field of this name.

    Handlers of one date run in the order in which they are written, and those of "expiry" last.
    A method that is marked several times handles each of those schedules.

    Args:
        schedule: The name of a field that is a schedule or one time.

    >>> class Forward(gm.Product):
    ...     strike: float
    ...     @gm.on("expiry")
    ...     def settle(self, path):
    ...         path.pay(path.spot - self.strike)
    """
    if not isinstance(schedule, str):
        raise mistake("gm.on needs the name of a schedule", 'Write @gm.on("expiry").')

    def mark(handler: Handler) -> Handler:
        scope, name = sys._getframe(1).f_locals, getattr(handler, "__name__", "")  # noqa: SLF001
        if (
            "__qualname__" in scope
            and hasattr(scope.get(name), "schedules")
            and scope[name] is not handler
        ):
            raise mistake(
                f"two handlers are named {name}, so the first would be lost",
                "Give each handler a name of its own.",
            )
        earlier = getattr(handler, "schedules", ())
        handler.schedules = tuple(dict.fromkeys([schedule, *earlier]))  # type: ignore[attr-defined]
        return handler

    return mark


class Product(Terms):
    """The base of all products. A subclass lists its terms as annotated fields, sets the state of
    a path in `setup`, and pays in handlers marked with `gpumc.on`.

    Args:
        expiry: In years from today. Like any time, it may also be a date or a tenor.
        payment_lag: Years that are added to the time of every payment.
        history_start: When a trade that has begun was struck. By default it is the first date of
            the history.

    >>> class Forward(gm.Product):
    ...     strike: float
    ...     @gm.on("expiry")
    ...     def settle(self, path):
    ...         path.pay(path.spot - self.strike)
    """

    expiry: Time
    payment_lag: Annotated[float, YEARS] | None = None
    history_start: Time | None = None

    def setup(self, path: Path) -> None:
        """Sets today's state, as in `path.total = 0`."""

    @rule
    def _schedules_end_by_expiry(self) -> Faults:
        for name in _schedules(type(self)):
            yield from schedule_faults(name, getattr(self, name), self.expiry)


@per_class
def handlers(cls: type[Product]) -> list[tuple[str, Callable[..., Any]]]:
    """Each handler with its schedule. An override keeps the schedule of what it overrides."""
    found = {
        name: member.schedules
        for base in reversed(cls.__mro__)
        for name, member in vars(base).items()
        if callable(member) and hasattr(member, "schedules")
    }
    pairs = [(schedule, getattr(cls, name)) for name, each in found.items() for schedule in each]
    return sorted(pairs, key=lambda pair: pair[0] == "expiry")


@per_class
def declared_schedules(cls: type[Product]) -> list[str]:
    """The fields that are annotated as schedules."""
    return [name for name, f in fields(cls).items() if isinstance(core(f.kind), Dates)]


@per_class
def _schedules(cls: type[Product]) -> list[str]:
    handled = [name for name, _ in handlers(cls) if name != "expiry" and name in fields(cls)]
    return list(dict.fromkeys([*declared_schedules(cls), *handled]))
