"""Path constructions: rotations of a path's normals that give the first ones the most weight.

They are made for many timelines at once.
"""

import itertools
import threading
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from gpumc.arrays import Floats, Indices, Ragged, owners_of, ranges, split_by, starts_of

ConstructionName: TypeAlias = Literal["spectral", "bridge", "incremental"]
SPECTRAL_STEPS = 64  # a dense rotation costs their square, so a bridge fills in the rest
KEPT_BYTES = 2**25


class Constructions(NamedTuple):
    """Each turns normals into a Brownian path's increments, scaled to unit variance.

    Normal k starts at step `order[k]`. The first `leading` are then mixed by `dense`. Last, each
    split cuts the increment at its first step in two, with the normal at its second.
    """

    order: Ragged
    leading: Indices
    dense: Ragged
    pairs: Ragged
    angles: Floats  # beside the values of `pairs`

    def matrix(self) -> Floats:
        """The first of them as [step, normal], which is orthogonal."""
        rotation, leading = np.eye(self.order.sizes[0]), self.leading[0]
        rotation[:leading, :leading] = self.dense.row(0).reshape(leading, leading)
        rotation = rotation[np.argsort(self.order.row(0))]
        for pair, (cosine, sine) in zip(self.pairs.row(0), self.angles, strict=False):
            rotation[pair] = np.array([[cosine, sine], [sine, -cosine]]) @ rotation[pair]
        return rotation


def constructions(name: str, gaps: Ragged) -> Constructions:
    """`gaps` are the lengths of each timeline's steps."""
    steps = gaps.sizes
    times = Ragged.of(np.zeros(steps.sum() + len(steps)), steps + 1)
    times.values[ranges(times.starts + 1, steps)] = gaps.running_sums()
    cuts = bisections(times if name != "incremental" else times._replace(sizes=0 * steps))
    order = Ragged.of(ranges(0, steps).astype(np.int32), steps)
    order.values[ranges(order.starts + 1, cuts.sizes)] = cuts.values[:, 1]
    leading = np.minimum(steps, SPECTRAL_STEPS) * (name == "spectral") * (steps > 1)
    skipped = np.maximum(leading - 1, 0)
    splits = Ragged(cuts.values, cuts.starts + skipped, cuts.sizes - skipped)
    places = splits.flat()
    lengths = np.diff(times.values[places + times.starts.repeat(splits.sizes)[:, None]], axis=1)
    angles = np.sqrt(lengths / lengths.sum(axis=1, keepdims=True))
    pairs = Ragged.of(places[:, :2].astype(np.int32), splits.sizes)
    return Constructions(order, leading, _components(times, order, leading), pairs, angles)


class _Kept:
    """Constructions by their name and gaps, since each round of a run asks for them again."""

    def __init__(self) -> None:
        self.lock, self.size, self.found = threading.Lock(), 0, dict[tuple[str, bytes], Any]()


_kept = _Kept()


def kept_constructions(name: str, gaps: Ragged) -> Constructions:
    """The same as `constructions`, of which only those that are new are worked out."""
    keys = list(zip(itertools.repeat(name), map(np.ndarray.tobytes, gaps.rows())))
    found = list(map(_kept.found.get, keys))
    if new := [row for row, each in enumerate(found) if each is None]:
        order, leading, dense, pairs, angles = constructions(name, gaps.take(new))
        parts = (
            order.rows(),
            leading,
            dense.rows(),
            pairs.rows(),
            pairs._replace(values=angles).rows(),
        )
        for row, each in zip(new, zip(*parts, strict=True), strict=True):
            found[row] = each
        with _kept.lock:
            if _kept.size > KEPT_BYTES:
                _kept.size, _kept.found = 0, {}
            _kept.size += dense.values.nbytes + 32 * len(order.values) + 1000 * len(new)
            _kept.found.update((keys[row], found[row]) for row in new)
    orders, leadings, denses, splits, turns = zip(*found, strict=True)
    order, dense, pairs = map(Ragged.from_lists, (orders, denses, splits))
    return Constructions(order, np.array(leadings), dense, pairs, np.concatenate(turns))


def bisections(times: Ragged) -> Ragged:
    """For each timeline, (start, middle, end) of each cut, the longest span first."""
    owners, values = owners_of(times.sizes), times.flat()
    keys, firsts = owners + 1j * values, starts_of(times.sizes)  # these sort by owner, then time
    start, end, found = firsts, firsts + times.sizes - 1, [np.zeros((0, 3), int)]
    while (wide := end - start > 1).any():
        start, end = start[wide], end[wide]
        centre = (values[start] + values[end]) / 2
        above = keys.searchsorted(owners[start] + 1j * centre)
        nearest = above - (centre - values[above - 1] <= values[above] - centre)
        middle = nearest.clip(start + 1, end - 1)
        found.append(np.column_stack([start, middle, end]))
        start, end = np.concatenate([start, middle]), np.concatenate([middle, end])
    start, _, end = (cuts := np.concatenate(found)).T
    spans = (values[start] - values[end]).astype(np.float32)  # so that rounding breaks no tie
    cuts = cuts[np.lexsort((-end, start, spans, owners[start]))]
    return Ragged.of(cuts - firsts[owners[cuts[:, :1]]], np.maximum(times.sizes - 2, 0))


def _components(times: Ragged, order: Ragged, leading: Indices) -> Ragged:
    """The principal components of the paths that are linear between the leading steps."""
    dense = Ragged.of(np.empty((leading**2).sum()), leading**2)
    for rows in split_by(leading):
        if not (size := int(leading[rows[0]])):
            continue
        starts = order.values[order.starts[rows, None] + np.arange(size)]
        ranks = starts.argsort(axis=1).argsort(axis=1)
        bounds = np.column_stack([np.sort(starts, axis=1), order.sizes[rows]])
        ends = np.take_along_axis(bounds, ranks + 1, axis=1)
        products = _overlaps(times.values, times.starts[rows, None], starts, ends)
        vectors = np.linalg.eigh(products)[1][:, :, ::-1]
        oriented = vectors * np.where(vectors[:, :1] < 0, -1, 1)
        dense.values[ranges(dense.starts[rows], dense.sizes[rows])] = oriented.ravel()
    return dense


def _overlaps(times: Floats, firsts: Indices, starts: Indices, ends: Indices) -> Floats:
    """The inner products over the dates of ramps, each of which rises across one span of steps."""
    sizes, begun = (ends - starts).ravel(), times[firsts + starts]
    lengths, later = times[firsts + ends] - begun, ends.max(axis=1, keepdims=True) - ends
    rise = times[ranges((firsts + starts + 1).ravel(), sizes)] - begun.ravel().repeat(sizes)
    rise /= lengths.ravel().repeat(sizes)
    plain, squared = (
        np.add.reduceat(x, starts_of(sizes)).reshape(starts.shape) + later for x in (rise, rise**2)
    )
    products = np.where(starts[:, :, None] > starts[:, None], plain[:, :, None], plain[:, None])
    diagonal = np.arange(starts.shape[1])
    products[:, diagonal, diagonal] = squared
    found: Floats = products * np.sqrt(lengths[:, :, None] * lengths[:, None])
    return found
