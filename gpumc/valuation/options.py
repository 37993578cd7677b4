"""The options of a valuation, checked once."""

import inspect
from collections.abc import Callable, Sequence
from typing import Annotated, Any, Literal, NamedTuple, TypeVar

import numpy as np

from gpumc import limits
from gpumc.arrays import Floats, Indices, filled
from gpumc.engine.batch import stacks_of
from gpumc.engine.cluster import ClusterRunner
from gpumc.engine.runners import LocalRunner, Runner
from gpumc.errors import InputError
from gpumc.market.history import History, one_trades_history
from gpumc.payoff.tracing import script_for
from gpumc.reduction.methods import MethodList
from gpumc.samplers.choice import Randomness
from gpumc.sampling.copulas import Copula
from gpumc.terms.annotations import Positive
from gpumc.terms.kinds import Kind, Listed, Number, Text, Whole, is_list, shown
from gpumc.terms.record import Record
from gpumc.terms.resolving import Today
from gpumc.terms.stack import Stack

F = TypeVar("F", bound=Callable[..., Any])
TOLERANCE_CAP = 2**28  # paths, unless the caller gives another
Paths = Annotated[int, Whole(2, limits.PATHS)]
Precision = Literal["float64", "float32"]
GreekMethod = Literal[
    "auto", "pathwise", "likelihood_ratio", "central_difference", "forward_difference", "adjoint"
]


class _Confidence(Kind):
    def check(self, name: str, value: Any) -> float:
        if not 0 < (level := Number().check(name, value)) < 1:
            raise InputError(f"{name} must lie between 0 and 1, such as 0.95, got {shown(value)}")
        return level


class Names(Kind):
    def check(self, name: str, value: Any) -> tuple[str, ...]:
        listed = [] if value is None else [value] if isinstance(value, str) else value
        return tuple(dict.fromkeys(Listed(Text(), limits.OUTPUTS).check(name, listed)))


class _Devices(Kind):
    def check(self, name: str, value: Any) -> Any:
        if is_list(value):
            return Listed(Whole(0), 1024).check(name, value)
        if value is not None and value != "all":
            raise InputError(f"{name} must be 'all' or a list such as [0, 1], got {shown(value)}")
        return value


class Opaque(Kind):
    def check(self, name: str, value: Any) -> Any:
        return value


Confidence = Annotated[float, _Confidence()]


class Targets(NamedTuple):
    """The options that each trade may set for itself. Zero stands for none."""

    paths: Indices
    tolerance: Floats
    relative_tolerance: Floats
    steps_per_year: Floats

    def take(self, trades: Indices) -> "Targets":
        return Targets._make(column[trades] for column in self)

    def allowed(self, prices: Floats) -> Floats:
        """The half-widths at which to stop: the looser of the two tolerances."""
        return np.maximum(self.tolerance, self.relative_tolerance * abs(prices))


class Accuracy(Randomness):
    tolerance: Positive | None = None
    relative_tolerance: Positive | None = None
    confidence: Confidence = 0.95


class Dated(Record):
    """The options that place one trade in time."""

    valuation_date: Annotated[Any, Today()] = None
    history: Annotated[Any, Opaque()] = None

    def stacks(
        self, model: Any, products: Sequence[Any]
    ) -> tuple[Stack, list[Stack], History | None]:
        market, terms = stacks_of(model, products, self.valuation_date)
        if self.history is None and self.valuation_date is None:
            return market, terms, None
        assets = script_for(market, terms).process.assets
        return market, terms, one_trades_history(self.history, self.valuation_date, assets)


class Options(Accuracy):
    _title = "pricing"

    paths: Paths | None = None
    precision: Precision = "float64"
    variance_reduction: Annotated[Any, MethodList()] = "auto"
    steps_per_year: Positive | None = None
    greeks: Annotated[Sequence[str], Names()] = ()
    greek_method: GreekMethod = "auto"
    upper_bound: bool = False
    bias: bool = False
    copula: Annotated[Any, Opaque()] = None
    threads: Annotated[int, Whole(1, 4096)] | None = None
    devices: Annotated[Any, _Devices()] = None
    client: Annotated[Any, Opaque()] = None
    buckets: Annotated[Sequence[str], Names()] = ()

    def check(self) -> None:
        methods, sampler = self.variance_reduction, self.source
        matched = methods.moment_matching and methods.moment_matching.draws
        if sampler.replicated and not methods.auto and (methods.antithetic or matched):
            raise InputError(
                f"variance_reduction {'moment_matching' if matched else 'antithetic'!r} "
                f"cannot be used with sampler {sampler.name!r}: the net is balanced already, and "
                "this would destroy its balance; drop one of them"
            )
        if self.copula is not None and not isinstance(self.copula, Copula):
            raise InputError(
                "copula must be one such as gpumc.sampling.Clayton(theta=2), got "
                f"{shown(self.copula)}"
            )
        if self.client is not None and self.devices is not None:
            raise InputError("devices cannot be given with client; start one worker for each GPU")

    def targets(self, trades: int) -> Targets:
        """The same for each of so many trades."""
        rest = np.empty((3, trades))
        rest.T[:] = self.tolerance or 0, self.relative_tolerance or 0, self.steps_per_year or 0
        return Targets(filled(trades, self.paths or 0, int), *rest)

    def runner(self) -> Runner:
        if self.client is not None:
            return ClusterRunner(self.client, self.backend)
        return LocalRunner(self.backend, self.threads, self.devices)


class TradeOptions(Dated, Options):
    _title = "pricing"


def taking(options: type[Record]) -> Callable[[F], F]:
    """Shows the fields of a class in a function's signature, in place of its **options."""

    def decorate(function: F) -> F:
        signature = inspect.signature(function)
        own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        more = inspect.signature(options).parameters.values()
        function.__signature__ = signature.replace(parameters=[*own, *more])  # type: ignore[attr-defined]
        return function

    return decorate
