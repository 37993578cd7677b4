"""Integrals over a box, and expectations under a distribution."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np

from gpumc import limits
from gpumc.arrays import Array, Floats
from gpumc.backends.records import block_records, merged, merged_runs
from gpumc.errors import InputError
from gpumc.results import warn
from gpumc.samplers.choice import chunks
from gpumc.sampling.variates import density_of, inverse_cdf
from gpumc.statistics.intervals import Estimate, estimate
from gpumc.statistics.moments import Estimates, Moments
from gpumc.statistics.stopping import first_rung, guarded, next_rung
from gpumc.statistics.tails import SAFE_POWER, TAIL_POINTS, tail_power
from gpumc.terms.kinds import is_list, items, shown
from gpumc.valuation.options import TOLERANCE_CAP, Accuracy, Opaque, Paths, taking

CELLS = 2**20  # of the array that the integrand is given


@dataclass(frozen=True, slots=True)
class Integral(Estimate):
    """The estimate of an integral.

    Attributes:
        value: The estimate.
        stderr: Its standard error.
        ci: The (low, high) ends of its confidence interval.
        points: How many times the function was evaluated.
        backend, sampler: The names of those that were used.
        tolerance_met: None if no tolerance was given.
        efficiency: With a sampler density, the plain variance over the one that was achieved.
        sampler_yield: The same ratio of second moments.

    >>> round(gm.integrate(lambda x: x[:, 0], bounds=[(0, 2)]).value, 1)
    2.0
    """

    points: int
    backend: str
    sampler: str
    tolerance_met: bool | None
    efficiency: float | None
    sampler_yield: float | None


class IntegralOptions(Accuracy):
    _title = "integrate"

    points: Paths | None = None
    distribution: Annotated[Any, Opaque()] = None
    sampler_density: Annotated[Any, Opaque()] = None
    normalise: bool = False


@taking(IntegralOptions)
def integrate(
    f: Callable[[Array], Array], bounds: Sequence[Sequence[float]] | None = None, **options: Any
) -> Integral:
    """The integral of `f` over the box `bounds`, or its mean under a `distribution`.

    Args:
        f: Maps an array (n, d) to n values. On the cuda back end they are CuPy arrays.
        distribution: One of SciPy's, or a list of independent ones.
        sampler_density: Another, from which the points are then drawn and weighted.
        normalise: Divide by the mean of those weights.
        bounds: A (low, high) pair for each dimension.
        points: How many times to evaluate `f`; with a tolerance, the cap.
        tolerance, relative_tolerance, confidence, seed, sampler, backend: As in `gpumc.price`.

    >>> round(gm.integrate(lambda x: (x * x).sum(axis=1) < 1, bounds=[(-1, 1)] * 2).value, 1)
    3.1
    """
    chosen = IntegralOptions(**options)
    if (chosen.tolerance or chosen.relative_tolerance) and chosen.sampler == "auto":
        chosen = replace(chosen, sampler="sobol")
    integrand = _Integrand(f, bounds, chosen)
    moments, found, met = _run(integrand, chosen)
    value, points = _value(found, chosen), int(moments.count[0])
    if met is False:
        warn(
            [
                f"the tolerance was not met: the error is {value.ci[1] - value.value:.3g} at "
                f"the cap of {points:,} points"
            ]
        )
    if not moments.paying[0]:
        warn([f"f was zero at all {points:,} points; try a sampler_density"])
    if (power := tail_power(integrand.largest, points)) < SAFE_POWER:
        text = (
            f"f has a heavy tail, of power about {power:.1f}, so its variance may be infinite and "
            "the interval too narrow; give a sampler_density that puts more points where f is large"
        )
        warn([text])
    weighted = integrand.proposals and integrand.volume < math.inf
    ratios = _ratios(moments, found) if weighted else (None, None)
    names = chosen.started_backend().name, chosen.source.name
    return Integral(value.value, value.stderr, value.ci, points, *names, met, *ratios)


def _run(integrand: _Integrand, options: IntegralOptions) -> tuple[Moments, Estimates, bool | None]:
    """And whether the tolerance was met, which a sample that has not varied cannot show."""
    source = options.source
    if not (options.tolerance or options.relative_tolerance):
        moments = integrand.summed(options.balanced(options.points or source.default_paths))
        return moments, _combined(moments, options.normalise), None
    most = options.balanced(options.points or TOLERANCE_CAP, down=True)
    points = min(first_rung(source.replicated), most)
    while True:
        found = _combined(moments := integrand.summed(points), options.normalise)
        value = _value(found, options)
        half = value.ci[1] - value.value
        allowed = max(options.tolerance or 0, (options.relative_tolerance or 0) * abs(value.value))
        if points == most or (half <= allowed and moments.high[0] > moments.low[0]):
            return moments, found, half <= allowed
        excess = np.array([half / allowed if half and allowed else math.inf])
        points = min(int(next_rung(np.array([points]), excess, source.replicated)[0]), most)


def _value(found: Estimates, options: IntegralOptions) -> Estimate:
    return estimate(found.values[0, 0], found.stderrs[0, 0], options.confidence, found.freedom[0])


def _combined(moments: Moments, normalise: bool) -> Estimates:
    """A ratio's error is that of its linearisation."""
    if not normalise:
        return guarded(moments.estimates(moments.table, 1), moments)
    weighted, weight, _ = moments.mean[0]
    if not weight > 0:
        raise InputError("sampler_density puts no point where the target has weight; move it")
    table = moments.weighted(np.array([[[1, -weighted / weight, 0]]]) / weight)
    return moments.estimates(table, 1)._replace(values=np.array([[weighted / weight]]))


def _ratios(moments: Moments, found: Estimates) -> tuple[float, float]:
    mean = moments.mean[0]
    with np.errstate(all="ignore"):
        plain, achieved = mean[2] / mean[1], moments.variances[0, 0] + mean[0] ** 2
        efficiency = (plain - found.values[0, 0] ** 2) / found.variances[0, 0]
        return float(efficiency), float(plain / achieved)


class _Integrand:
    """Its outputs are the weighted value; and with a sampler density, the weight and f^2
    weighted."""

    def __init__(self, f: Callable[[Array], Array], bounds: Any, options: IntegralOptions) -> None:
        if not callable(f):
            raise InputError(f"f must be a function of an array (n, d), got {shown(f)}")
        if (bounds is None) == (options.distribution is None):
            raise InputError("give one of bounds, such as [(0, 1), (0, 1)], and distribution")
        self.f, self.options, self.backend = f, options, options.started_backend()
        self.box = None if bounds is None else _box(bounds)
        self.targets, self.proposals = _laws(options.distribution), _laws(options.sampler_density)
        self.size = len(self.targets if self.box is None else self.box)
        self.volume = (
            1.0 if self.box is None else math.prod((self.box[:, 1] - self.box[:, 0]).tolist())
        )
        if len(self.proposals) == 1:
            self.proposals *= self.size
        if len(self.proposals) not in (0, self.size) or not self.size:
            raise InputError(
                f"sampler_density must have 1 or {self.size} entries, got {len(self.proposals)}"
            )
        if not self.volume < math.inf and (options.normalise or not self.proposals):
            raise InputError(
                "bounds must have a finite volume, unless a plain sampler_density is given"
            )
        if options.normalise and not self.proposals:
            raise InputError("normalise needs a sampler_density")
        self.inverses = [inverse_cdf(self.backend, law) for law in self.proposals or self.targets]
        self.points = 0
        self.record: Floats = np.empty(0)
        self.largest: Floats = np.zeros(TAIL_POINTS + 1)  # of the sizes of the first output

    def summed(self, stop: int) -> Moments:
        """Carries the sums on to so many points."""
        backend, outputs = self.backend, 3 if self.proposals else 1
        for start, count in chunks(self.points, stop, self.size, CELLS):
            values = self._outputs(self.options.uniforms(self.size, count, start))
            with np.errstate(all="ignore"):
                blocks = backend.to_host(block_records(backend.xp, values[None]))[0]
            self._keep_largest(abs(values[0]))
            record = merged_runs(blocks, np.array([len(blocks)]), outputs)
            self.record = merged(self.record, record, outputs) if start else record
        self.points = stop
        with np.errstate(all="ignore"):
            moments = Moments(self.record, outputs, self.options.source.replicated)
        if moments.broken:
            raise InputError("f is NaN or infinite at some point; mend it, or narrow the domain")
        return moments

    def _keep_largest(self, sizes: Array) -> None:
        (larger,) = self.backend.xp.nonzero(sizes > float(self.largest.min()))
        both = np.append(self.largest, self.backend.to_host(sizes.take(larger)))
        self.largest = np.partition(both, len(larger))[len(larger) :]

    def _outputs(self, uniforms: Array) -> Array:
        backend, xp = self.backend, self.backend.xp
        box = None if self.box is None else xp.asarray(self.box)
        if self.inverses:
            x = xp.stack([inverse(u) for inverse, u in zip(self.inverses, uniforms, strict=True)])
        elif box is not None:
            x = box[:, :1] + (box[:, 1:] - box[:, :1]) * uniforms
        scale = self.volume if self.volume < math.inf else 1.0
        if not self.proposals:
            return scale * self._values(x)[None]
        weight = 1.0 if box is None else ((box[:, :1] <= x) & (x <= box[:, 1:])).all(axis=0) / scale
        for k, proposal in enumerate(self.proposals):
            target = density_of(backend, self.targets[k], x[k]) if self.targets else 1.0
            weight = weight * target / density_of(backend, proposal, x[k])
        values, inside = xp.zeros(x.shape[1]), xp.nonzero(weight)[0]
        values[inside] = scale * self._values(x.take(inside, axis=1))
        return xp.stack([values * weight, weight, values * values * weight])

    def _values(self, x: Array) -> Array:
        count, values = x.shape[1], self.backend.xp.asarray(self.f(x.T))
        if values.shape not in ((count,), (count, 1)) or values.dtype.kind not in "biuf":
            raise InputError(
                f"f must map an array {x.T.shape} to {count} real values, got shape {values.shape} "
                f"of {values.dtype}"
            )
        return values.astype(np.float64).reshape(count)


def _laws(given: Any) -> list[Any]:
    return (
        []
        if given is None
        else items("distribution", given, limits.TERMS)
        if is_list(given)
        else [given]
    )


def _box(bounds: Any) -> Floats:
    rows = items("bounds", bounds, limits.TERMS, "[(0, 1), (0, 1)]")
    try:
        box = np.array(rows, float)
    except (TypeError, ValueError):
        box = np.empty(0)
    if box.shape[1:] != (2,) or not (box[:, 0] < box[:, 1]).all():
        raise InputError(
            "bounds must list a pair (low, high) with low < high for each dimension, got "
            f"{shown(bounds)}"
        )
    return box
