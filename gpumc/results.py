"""The result of pricing one trade."""

from __future__ import annotations

import html
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import MISSING, dataclass, field, fields
from typing import Any

from gpumc.adjoint.buckets import Buckets
from gpumc.errors import AccuracyWarning
from gpumc.greeks.methods import Greek
from gpumc.statistics.intervals import Estimate, span


@dataclass(frozen=True, slots=True)
class Bias(Estimate):
    """The price less its limit for short steps, taking the scheme to be of weak order 1.

    For the same work, `steps_per_year` and `paths` give the least total error. Where the bias is
    lost in its noise, they rest on its standard error.

    Attributes:
        value: The estimate.
        stderr: Its standard error.
        ci: The (low, high) ends of its confidence interval.
        steps_per_year, paths: The split of the same work that has the least total error.

    >>> model = gm.Heston(spot=100, v0=0.04, kappa=1.5, theta=0.04, xi=0.5, rho=-0.7)
    >>> call = gm.European(type="call", strike=100, expiry=1)
    >>> bias = gm.price(call, model, paths=2**13, bias=True).bias
    """

    steps_per_year: float
    paths: int


@dataclass(frozen=True, kw_only=True, slots=True, repr=False)
class Result:
    """A price with its error bar, and how it was reached.

    Attributes:
        price, stderr, ci, confidence: The present value of one unit, its standard error, and the
            (low, high) ends of its interval at that confidence.
        greeks, buckets: A `Greek`, or `Buckets`, for each name that was asked for.
        paths, steps: How many paths were walked, and the time steps of each.
        backend, precision, seed, sampler: Those that were used.
        variance_reduction: The names of the methods that were used.
        variance_ratio: How many plain paths one of these paths was worth.
        tolerance_met: None if no tolerance was given.
        is_lower_bound, is_upper_bound: With early exercise, whether the holder or the issuer
            decides.
        upper_bound, lower_bound: The bound from the other side, if `upper_bound=True` was given.
        bias: The bias of the time steps, if it was measured.
        convergence: (paths, price, stderr) at each power of two of paths.
        notes: Sentences about the method.
        warnings: The reasons to doubt the interval.
        seconds: The time that the call took.

    >>> model = gm.BlackScholes(spot=100, vol=0.2, rate=0.05)
    >>> call = gm.European(type="call", strike=100, expiry=1)
    >>> round(gm.price(call, model).price, 1)
    10.5
    """

    price: float
    stderr: float
    ci: tuple[float, float]
    confidence: float
    greeks: Mapping[str, Greek]
    paths: int
    steps: int
    backend: str
    precision: str
    seed: int
    sampler: str
    variance_reduction: tuple[str, ...]
    variance_ratio: float
    tolerance_met: bool | None
    is_lower_bound: bool
    upper_bound: Estimate | None = None
    bias: Bias | None = None
    convergence: tuple[tuple[int, float, float], ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    seconds: float
    is_upper_bound: bool = False
    lower_bound: Estimate | None = None
    buckets: Mapping[str, Buckets] = field(default_factory=dict)

    def __setstate__(self, state: Sequence[Any]) -> None:
        """A pickle of an earlier release lacks the last fields."""
        for place, each in enumerate(fields(self)):
            default = each.default if each.default_factory is MISSING else each.default_factory()
            object.__setattr__(self, each.name, state[place] if place < len(state) else default)

    def _lines(self) -> Iterator[tuple[str, str]]:
        interval = f"{100 * self.confidence:g}% interval {span(self.ci, self.stderr)}"
        yield "price", f"{Estimate(self.price, self.stderr, self.ci)}  ({interval})"
        for name, greek in self.greeks.items():
            yield name, f"{greek}  ({greek.method})"
        yield from ((name, str(buckets)) for name, buckets in self.buckets.items())
        if self.lower_bound:
            yield "lower bound", str(self.lower_bound)
        elif self.upper_bound:
            yield "upper bound", str(self.upper_bound)
        if bias := self.bias:
            best = f"steps_per_year={bias.steps_per_year:.3g} and paths={bias.paths:,}"
            yield "bias", f"{bias}  (best for this work: {best})"
        methods = ", ".join([self.sampler, *self.variance_reduction])
        gain = self.variance_ratio
        yield (
            "method",
            methods + (f"; variance cut {gain:,.{int(gain < 100)}f} times" if gain > 1.05 else ""),
        )
        work = f"{self.paths:,} paths of {self.steps:,} step{'s' * (self.steps != 1)}"
        yield "run", f"{work}, {self.backend}, {self.precision}, {self.seconds:.3g} s"
        yield from (("note", text) for text in self.notes)
        yield from (("warning", text) for text in self.warnings)

    def __repr__(self) -> str:
        lines = list(self._lines())
        width = max(len(label) for label, _ in lines)
        return "\n".join(f"{label:{width}}  {text}" for label, text in lines)

    def _repr_html_(self) -> str:
        row = '<tr><th>{}</th><td style="text-align: left">{}</td></tr>'
        rows = (row.format(*map(html.escape, line)) for line in self._lines())
        return f"<table>{''.join(rows)}</table>"


def measures_of(result: Result) -> dict[str, Estimate | None]:
    """All that has an error bar besides the price, by its column in a book."""
    return {
        **result.greeks,
        "upper_bound": result.upper_bound,
        "bias": result.bias,
        "lower_bound": result.lower_bound,
    }


def warn(messages: Iterable[str]) -> None:
    """At the line that called the public function."""
    for message in messages:
        warnings.warn(message, AccuracyWarning, stacklevel=3)
