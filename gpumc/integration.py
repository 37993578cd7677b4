"""Integrals over a box, and expectations under a distribution."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np

from gpumc import limits
from gpumc.backends.interpreter import block_records
from gpumc.backends.launch import BLOCK, Array, Floats
from gpumc.engine.tally import Tally, spine, subtrees
from gpumc.errors import InputError
from gpumc.estimators.moments import Combined, Estimate, Moments, estimate, student
from gpumc.estimators.options import TOLERANCE_CAP, Accuracy, Opaque, Paths, taking
from gpumc.estimators.stopping import first_rung, guarded, next_rung
from gpumc.results import warn
from gpumc.sampling.variates import density_of, inverse_cdf
from gpumc.terms.kinds import is_list, items, shown

CELLS = 2**20  # of the array that the integrand is given


@dataclass(frozen=True, slots=True)
class Integral(Estimate):
    """An estimate from so many `points`.

    With a sampler density, `efficiency` is the plain variance over the one achieved, and
    `sampler_yield` is the same ratio of second moments.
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

    `f` maps an array (n, d) to n values; on the cuda back end they are CuPy arrays. `distribution`
    is one of SciPy's, or a list of independent ones. So is `sampler_density`, from which the points
    are then drawn and weighted; `normalise` divides by the mean weight. `points` and the other
    options work as `paths` and its fellows do in `price`.
    """
    chosen = IntegralOptions(**options)
    if chosen._adaptive and chosen.sampler == "auto":
        chosen = replace(chosen, sampler="sobol")
    integrand = _Integrand(f, bounds, chosen)
    moments, found, met = _run(integrand, chosen)
    value, points = (
        estimate(found.values[0], found.stderrs[0], chosen.confidence, found.freedom),
        moments.count,
    )
    if met is False:
        warn(
            [
                f"the tolerance was not met: the error is {value.ci[1] - value.value:.3g} at "
                f"the cap of {points:,} points"
            ]
        )
    if not moments.paying:
        warn([f"f was zero at all {points:,} points; try a sampler_density"])
    weighted = integrand.proposals and integrand.volume < math.inf
    ratios = _ratios(moments, found) if weighted else (None, None)
    names = chosen._backend.name, chosen._sampler._name
    return Integral(value.value, value.stderr, value.ci, points, *names, met, *ratios)


def _run(integrand: _Integrand, options: IntegralOptions) -> tuple[Moments, Combined, bool | None]:
    """And whether the tolerance was met, which a sample that has not varied cannot show."""
    sampler, tally = options._sampler, Tally()
    if not options._adaptive:
        moments = integrand.summed(
            tally, sampler._balanced(options.points or sampler._default_paths())
        )
        return moments, _combined(moments, options.normalise), None
    most = sampler._balanced(options.points or TOLERANCE_CAP, down=True)
    points = min(first_rung(sampler._replicated), most)
    while True:
        found = _combined(moments := integrand.summed(tally, points), options.normalise)
        half = float(found.stderrs[0]) * student(options.confidence, found.freedom)
        allowed = options._allowed(float(found.values[0]))
        if points == most or (half <= allowed and moments.high > moments.low):
            return moments, found, half <= allowed
        excess = half / allowed if half and allowed else math.inf
        points = min(next_rung(points, excess, sampler._replicated), most)


def _combined(moments: Moments, normalise: bool) -> Combined:
    """A ratio's error is that of its linearisation."""
    if not normalise:
        return guarded(moments.plain(), moments)
    if not moments.mean[1] > 0:
        raise InputError("sampler_density puts no point where the target has weight; move it")
    ratio = moments.mean[0] / moments.mean[1]
    found = moments.combined(np.array([[1, -ratio]]) / moments.mean[1], [0, 1])
    return found._replace(values=np.array([ratio]))


def _ratios(moments: Moments, found: Combined) -> tuple[float, float]:
    plain, achieved = (
        moments.mean[2] / moments.mean[1],
        moments.covariance[0, 0] + moments.mean[0] ** 2,
    )
    with np.errstate(all="ignore"):
        return float((plain - found.values[0] ** 2) / found.variances[0]), float(plain / achieved)


class _Integrand:
    """Its outputs are the weighted value; and with a sampler density, the weight and f^2
    weighted."""

    def __init__(self, f: Callable[[Array], Array], bounds: Any, options: IntegralOptions) -> None:
        if not callable(f):
            raise InputError(f"f must be a function of an array (n, d), got {shown(f)}")
        if (bounds is None) == (options.distribution is None):
            raise InputError("give one of bounds, such as [(0, 1), (0, 1)], and distribution")
        self.f, self.options, self.backend = f, options, options._backend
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

    def summed(self, tally: Tally, stop: int) -> Moments:
        backend = self.backend
        for start, end in subtrees(tally.paths, stop, CELLS // (BLOCK * self.size)):
            outputs = self._outputs(self.options._uniforms(self.size, end - start, start))
            if not start:
                tally.shifts = backend.to_host(outputs[:, 0])
            with np.errstate(all="ignore"):
                records = block_records(backend.xp, outputs[None], tally.shifts[None])
                tally.add(start, end, backend.to_host(spine(backend.xp, records))[0, -1:])
        moments = Moments.of(tally, self.options._sampler._replicated)
        if not all(moments.finite):
            raise InputError("f is NaN or infinite at some point; mend it, or narrow the domain")
        return moments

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
