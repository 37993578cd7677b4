"""The sensitivities to each number of a field, with their error bars.

An estimate is kept as `shares`, whose last axis holds what each replicate adds to it, and then the
same for its change when the jumps are smoothed twice as widely. Sums of shares are shares.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gpumc.arrays import Floats, Indices, Mask
from gpumc.backends.launch import TILE
from gpumc.errors import InputError
from gpumc.statistics.intervals import Estimate, estimate, replicate_stderrs, student

SAMPLES = 2 * TILE
# Of the change that doubling the widths makes. The bias is a fifteenth of it where the density is
# smooth, and a third where it has a kink.
BIAS_SHARE = 1 / 6


def influences_of(shares: Floats) -> Floats:
    """Each replicate's part of the error."""
    found: Floats = shares[..., :TILE] - shares[..., :TILE].mean(axis=-1, keepdims=True)
    return found


def measured(shares: Floats) -> tuple[Floats, Floats]:
    """The values, and their standard errors with the bias that noise cannot explain."""
    changes = shares[..., TILE:]
    seen = abs(changes.sum(axis=-1)) - 2 * replicate_stderrs(influences_of(changes))
    noise = replicate_stderrs(influences_of(shares))
    return shares[..., :TILE].sum(axis=-1) + 0.0, np.hypot(noise, BIAS_SHARE * np.maximum(seen, 0))


def shows_bias(changes: Sequence[Floats]) -> Mask:
    """Whether some change [trade, entry, TILE] of a trade, or a field's total, is more than noise.
    One trade in twenty that has no bias is taken to have some."""
    each = np.concatenate([part for own in changes for part in (own, own.sum(1, keepdims=True))], 1)
    noise = replicate_stderrs(influences_of(each)) * student(1 - 0.05 / each.shape[1], TILE - 1)
    found: Mask = (abs(each.sum(axis=2)) > noise).any(axis=1)
    return found


def _each(function: Callable[[Any], Any], places: Any) -> Any:
    return tuple(map(function, places)) if isinstance(places, tuple) else function(places)


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Buckets(Estimate):
    """The change in a price for each 1.00 of each number in one field.

    A curve or a list of dividends has a bucket for each of its pairs. A correlation is moved on
    both sides of the diagonal at once, so each pair's bucket stands twice, and is summed once.

    Attributes:
        value, stderr: Arrays in the shape of the field. Where each asset has a curve or a grid of
            its own shape, they are tuples of arrays. A hole in a surface has zero.
        ci: The (low, high) ends of the intervals, in that shape.
        total: The sum of the buckets, which is the Greek of a parallel move.
        times, strikes: Where each bucket lies, in years and in the spot's currency, or NaN.

    >>> model = gm.BlackScholes(spot=100, vol=[[0.25, 0.2], [1, 0.2]])
    >>> call = gm.European(type="call", strike=100, expiry=1)
    >>> gm.price(call, model, buckets="vol").buckets["vol"].value.round()
    array([10., 30.])
    """

    total: Estimate
    times: Any
    strikes: Any
    _source: tuple[Risk, float] = field(kw_only=True)  # of this trade alone; and the confidence

    def sum(self, weights: Any = None) -> Estimate:
        """The sum of the buckets times `weights`, with an error bar that counts how they move
        together. The weights have the shape of `value`, or broadcast to it, and may be a mask.

        >>> short = buckets.sum(buckets.times <= 0.5)  # doctest: +SKIP
        """
        risk, confidence = self._source
        if weights is None:
            return self.total
        if risk.shares is None:
            raise InputError(
                "a book keeps only the buckets and the total of each trade; for another sum, price "
                "that trade with gm.price"
            )
        ragged = isinstance(risk.places, tuple)
        try:
            pairs = zip(risk.places, weights, strict=True) if ragged else [(risk.places, weights)]
            flat = [
                (p.ravel(), np.broadcast_to(w, p.shape).astype(float).ravel()) for p, w in pairs
            ]
        except (TypeError, ValueError):
            shape = _each(np.shape, risk.places)
            raise InputError(
                f"weights must be numbers in the shape {shape} of the buckets"
            ) from None
        places, each = map(np.concatenate, zip(*flat, strict=True))
        sums, counts = (
            np.bincount(places + 1, w, len(risk.assets) + 1)[1:] for w in (each, each != 0)
        )
        value, stderr = measured(
            (risk.shares[0] * (sums / np.maximum(counts, 1))[:, None]).sum(axis=0)
        )
        return estimate(float(value), float(stderr), confidence, risk.freedom[0])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Buckets) and np.array_equal(
            self._source[0].estimates, other._source[0].estimates, equal_nan=True
        )

    def __repr__(self) -> str:
        count = len(self._source[0].assets)
        return f"{count:,} bucket{'s' * (count != 1)}, in all {self.total}"

    __str__ = __repr__


class Risk(NamedTuple):
    """The buckets of one field for some trades, as a flat list of entries.

    `places` has the field's shape, and holds the entry of each of its numbers, or -1. An entry
    belongs to an item of the field's list, and perhaps to one or two assets; -1 stands for none.
    """

    name: str
    places: Any
    items: Indices
    assets: Indices
    partners: Indices
    axes: Floats  # [trade, entry, time and strike and the number itself]
    freedom: Indices  # [trade]
    shares: Floats | None  # [trade, entry, sample]
    estimates: Floats  # [trade, entry and last the total, value and standard error]

    def with_shares(self, shares: Floats) -> Risk:
        both = np.concatenate([shares, shares.sum(axis=1, keepdims=True)], axis=1)
        return self._replace(shares=shares, estimates=np.stack(measured(both), axis=2))

    def take(self, trades: Any) -> Risk:
        axes, freedom, shares, estimates = (a if a is None else a[trades] for a in self[-4:])
        return Risk(*self[:-4], axes, freedom, shares, estimates)  # type: ignore[arg-type]

    def buckets(self, row: int, confidence: float) -> Buckets:
        """Of one trade."""

        def shaped(entries: Floats, blank: float = 0.0) -> Any:
            return _each(lambda places: np.asarray(np.append(entries, blank)[places]), self.places)

        (values, stderrs), total = self.estimates[row, :-1].T, self.estimates[row, -1]
        half = stderrs * student(confidence, freedom := self.freedom[row].item())
        return Buckets(
            shaped(values),
            shaped(stderrs),
            (shaped(values - half), shaped(values + half)),
            estimate(total[0], total[1], confidence, freedom),
            shaped(self.axes[row, :, 0], np.nan),
            shaped(self.axes[row, :, 1], np.nan),
            _source=(self.take(slice(row, row + 1)), confidence),
        )
