"""The methods of variance reduction, as a caller names or tunes them."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal

from gpumc import limits
from gpumc.errors import InputError
from gpumc.payoff.product import Product
from gpumc.terms.kinds import Kind, Listed, Number, Whole, is_list, items, shown, suggestion
from gpumc.terms.record import Record

OFFERED = ("underlying", "vanilla", "geometric")


class _Control(Kind):
    def check(self, name: str, value: Any) -> Any:
        if is_list(value) and len(value) == 2 and isinstance(value[0], Product):
            return value[0], Number().check(f"the price in {name}", value[1])
        if not isinstance(value, str) or value not in (*OFFERED, "delta_hedge"):
            raise InputError(
                f"{name} must be a pair (product, its price) or a name, got {shown(value)}; "
                f"{suggestion(value, [*OFFERED, 'delta_hedge'])}"
            )
        return value


class Controls(Record):
    """Control variates. By default, all that the product offers and the model has exact means for.

    `use` lists "underlying", "vanilla", "geometric", "delta_hedge" (with `rebalancing` equal
    steps), and pairs (product, its known price). They are fitted on the "sample" or on a "pilot".

    Args:
        use: The controls, as listed above.
        fit: "sample" or "pilot".
        rebalancing: How many times a delta hedge is set anew.

    >>> methods = ["antithetic", gm.Controls(use=["geometric"], fit="pilot")]
    """

    use: Annotated[Sequence[Any], Listed(_Control(), limits.ASSETS)] | None = None
    fit: Literal["sample", "pilot"] = "sample"
    rebalancing: Annotated[int, Whole(1, limits.STEPS)] = 32


class Importance(Record):
    """Importance sampling by a constant Girsanov drift, which by default is found on a pilot.

    `drift` moves the model's first Brownian motion by that many standard deviations at expiry.
    A list has one entry for each draw of a step.

    Args:
        drift: In standard deviations at expiry, or None to search for it.

    >>> methods = [gm.Importance(drift=2.5)]
    """

    drift: Annotated[float | Sequence[float], Listed(Number(-12, 12), or_one=True)] | None = None


class MomentMatching(Record):
    """Makes each replicate's sample match a known law.

    `draws` is "variance" (each draw's mean and variance), "covariance" (their means and full
    covariance) or None. With `forward`, each spot is scaled to average its forward on every date.

    Args:
        draws: "variance", "covariance" or None.
        forward: Whether the spots are matched to their forwards.

    >>> methods = [gm.MomentMatching(draws=None, forward=True)]
    """

    draws: Literal["variance", "covariance"] | None = "variance"
    forward: bool = False

    def check(self) -> None:
        if not (self.draws or self.forward):
            raise InputError("MomentMatching matches nothing; give draws, or forward=True")


class Methods(Record):
    """With `auto`, each is only a candidate."""

    auto: bool = False
    antithetic: bool = False
    control: Any = None
    importance: Any = None
    moment_matching: Any = None


NONE = Methods()
AUTO = Methods(auto=True, antithetic=True, control=Controls(), importance=Importance())
_TUNED = {Controls: "control", Importance: "importance", MomentMatching: "moment_matching"}
_NAMED = {"antithetic": True} | {name: cls() for cls, name in _TUNED.items()}


class MethodList(Kind):
    def check(self, name: str, value: Any) -> Methods:
        if isinstance(value, Methods):
            return value
        entries = items(name, value, 8) if is_list(value) else [value]
        if not entries or (entries[0] in ("auto", "none", None) and len(entries) == 1):
            return AUTO if entries == ["auto"] else NONE
        chosen = {}
        for entry in entries:
            if type(entry) in _TUNED:
                chosen[_TUNED[type(entry)]] = entry
            elif isinstance(entry, str) and entry in _NAMED:
                chosen[entry] = _NAMED[entry]
            else:
                raise InputError(
                    f"{name} must be 'auto', 'none' or a list of methods, got {shown(entry)}; "
                    f"{suggestion(entry, _NAMED)}"
                )
        return Methods(**chosen)
