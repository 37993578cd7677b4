"""The dates that the trades of a batch step through, end to end in flat arrays."""

from __future__ import annotations

import threading
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from gpumc import limits
from gpumc.arrays import Floats, Indices, Mask, Ragged, owners_of, ranges, some, starts_of
from gpumc.errors import refuse_rows
from gpumc.payoff.schedules import When
from gpumc.payoff.script import Key
from gpumc.terms.columns import Schedules, Windows
from gpumc.terms.kinds import SAME_DATE
from gpumc.terms.stack import UnlikeRowsError

MOST_ROWS = 2**20  # dates of all the trades of a batch
GRADED = 16  # steps added to a graded timeline, whose first is about that many times shorter
KEPT = 256  # timelines of single trades, for calls that repeat them

# A schedule fires after every step, or only after the last, or on some dates.
Pattern = Literal["always", "final", "some"]
_PATTERNS: tuple[Pattern, ...] = "some", "always", "final"
_kept: dict[Hashable, Timelines] = {}
_lock = threading.Lock()


@dataclass(frozen=True, eq=False)
class Timelines:
    """Each trade has `sizes` rows from `starts`, of which the first is today."""

    times: Floats
    starts: Indices
    sizes: Indices
    named: Mask  # the rows of dates that a contract or a model names
    fires: Mapping[Key, Mask]  # the rows of each schedule
    counts: Mapping[Key, Indices]  # of equal steps, where a schedule was given so, and else zero
    patterns: tuple[Pattern, ...]
    _columns: dict[Hashable, Floats] = field(default_factory=dict)

    @property
    def steps(self) -> Indices:
        return self.sizes - 1

    @property
    def horizons(self) -> Floats:
        return self.times[self.starts + self.sizes - 1]

    def take(self, trades: Indices) -> Timelines:
        rows = ranges(self.starts[trades], sizes := self.sizes[trades])
        fires = {key: mask[rows] for key, mask in self.fires.items()}
        counts = {key: count[trades] for key, count in self.counts.items()}
        named, starts = self.named[rows], starts_of(sizes)
        return Timelines(self.times[rows], starts, sizes, named, fires, counts, self.patterns)

    def dates(self, key: Key, *, after_today: bool = False, stride: int = 1) -> Ragged:
        """Where a schedule fires among each trade's own dates, of which a `stride` skips some."""
        index = ranges(0, self.sizes)
        fires = self.fires[key] & (index >= after_today) & (index % stride == 0)
        return Ragged.of(index[fires], self.count_of(fires))

    def count_of(self, rows: Mask) -> Indices:
        """How many of each trade's rows are true."""
        found: Indices = np.add.reduceat(rows, self.starts, dtype=int)
        return found

    def column(self, name: Any) -> Floats:
        """The values of a leaf of the graph: one for each row, or for a term, each trade."""
        if name not in self._columns:
            self._columns[name] = np.asarray(self._column(name), float)
        return self._columns[name]

    def _column(self, name: Any) -> Any:
        if name in ("time", "before"):
            return self.times if name == "time" else self._earlier(self.times)
        if name in ("row", "named"):
            return ranges(0, self.sizes) if name == "row" else self.named
        kind, key = name
        if kind == "before":  # by so many rows
            return self.times[np.arange(len(self.times)) - np.minimum(ranges(0, self.sizes), key)]
        if kind in ("time speed", "before speed"):
            return self._speed(key) if kind == "time speed" else self._earlier(self._speed(key))
        fires = self.fires[key]
        if kind == "count":
            return np.where(self.counts[key] > 0, self.counts[key], self.count_of(fires))
        if kind == "opens":
            return np.minimum.reduceat(np.where(fires, self.times, limits.YEARS), self.starts)
        if kind == "closes":  # never, if it lasts to the end
            last = np.maximum.reduceat(self.times * fires, self.starts)
            return np.where(last < self.horizons, last, limits.YEARS)
        if kind == "fires":
            return fires
        return fires.cumsum() - starts_of(self.count_of(fires)).repeat(self.sizes) - 1

    def _earlier(self, values: Floats) -> Floats:
        earlier = np.concatenate([values[:1], values[:-1]])
        earlier[self.starts] = values[self.starts]
        return earlier

    def _speed(self, moved: Hashable) -> Floats:
        """How fast each date moves with "today", or with a product's field that is a time."""
        speeds = np.zeros(len(self.times))
        speeds[self.starts] = moved == "today"
        for key, fires in self.fires.items():
            if key == moved:
                speeds[fires] = 1
            elif moved == (key[0], "expiry"):
                counts = self.counts[key].repeat(self.sizes)
                share = (self.column(("index", key)) + 1) / np.maximum(counts, 1)
                speeds = np.where(fires & (counts > 0), share, speeds)
        last, times = self.named.cumsum() - 1, self.times[self.named]
        with np.errstate(all="ignore"):
            slopes = np.diff(speeds[self.named], append=0) / np.diff(times, append=0)
            between = speeds[self.named][last] + slopes[last] * (self.times - times[last])
        return np.where(self.named, speeds, between)


def _between(values: Floats, pieces: Indices) -> Floats:
    """Each value, followed by equal steps towards the next."""
    slopes = np.diff(values, append=0) / pieces
    found: Floats = values.repeat(pieces) + slopes.repeat(pieces) * ranges(0, pieces)
    return found


class Spacing(NamedTuple):
    """Steps are cut to at least `per_year`, and then each into `splits`. Where they are `graded`,
    the first ones are shorter."""

    per_year: Floats
    splits: Indices
    graded: Mask


def timelines(
    schedules: Mapping[Key, When], stops: Sequence[Ragged], spacing: Spacing
) -> Timelines:
    """`schedules` includes each product's expiry, and `stops` are the model's own dates."""
    if len(spacing.per_year) > 1:
        return _built(schedules, stops, spacing)
    key = *schedules, *map(_content, [*schedules.values(), *stops, *spacing])
    if (found := _kept.get(key)) is None:
        found = _built(schedules, stops, spacing)
        with _lock:
            _kept[key] = found
            if len(_kept) > KEPT:
                del _kept[next(iter(_kept))]
    return found


def _content(part: Any) -> Hashable:
    if isinstance(part, Schedules):
        return int(part.counts[0]), _content(part.times)
    if isinstance(part, Windows):
        return tuple(map(_content, part))
    if isinstance(part, Ragged):
        return (part.row(0).tobytes(),)
    return part.tobytes() if isinstance(part, np.ndarray) else part


def dates_of(when: When, expiry: Floats) -> tuple[Indices, Floats]:
    """The trade and the time of each date of a schedule, past or not. A window has its two ends."""
    trades = np.arange(len(expiry))
    if isinstance(when, Windows):
        both, ends = np.tile(trades, 2), np.concatenate(when)
        return both[given := np.isfinite(ends)], np.minimum(ends, expiry[both])[given]
    if isinstance(when, np.ndarray):
        return trades, np.minimum(when, expiry)
    if not isinstance(when, Schedules):
        return np.zeros(0, int), np.zeros(0)
    owners = owners_of(when.sizes)
    return owners, np.minimum(when.spelt_out(expiry).flat(), expiry[owners])


def distinct_dates(
    parts: Sequence[tuple[Indices, Floats]],
) -> tuple[Indices, Floats, list[Indices]]:
    """The trades and the times of all the parts, in order and once each, and where each part's own
    lie among them."""
    owners, times = map(np.concatenate, zip(*parts, strict=True))
    order = (owners + 1j * times).argsort(kind="stable")  # by trade, then by time
    owners, times, new = owners[order], times[order], np.ones(len(order), bool)
    new[1:] = (owners[1:] > owners[:-1]) | (times[1:] - times[:-1] > SAME_DATE)
    places = np.empty_like(order)
    places[order] = new.cumsum() - 1
    return owners[new], times[new], np.split(places, np.cumsum([len(own) for own, _ in parts])[:-1])


def within(when: When, expiry: Floats, times: Floats, sizes: Indices) -> Mask:
    """The rows of a continuous schedule."""
    start, end = when if isinstance(when, Windows) else (expiry - np.inf, expiry)
    return (times > (start - SAME_DATE).repeat(sizes)) & (
        times < (np.minimum(end, expiry) + SAME_DATE).repeat(sizes)
    )


def _built(schedules: Mapping[Key, When], stops: Sequence[Ragged], spacing: Spacing) -> Timelines:
    trades = np.arange(len(spacing.per_year))
    expiries: Any = {key[0]: when for key, when in schedules.items() if key[1] == "expiry"}
    horizon = np.maximum.reduce(list(expiries.values()), initial=0)
    if len(trades) > 1:
        _limit_rows([*schedules.values(), *stops], horizon * spacing.per_year, spacing.splits)
    parts = []
    for key, when in schedules.items():
        owners, times = dates_of(when, expiries[key[0]])
        parts.append((owners[ahead := times > -SAME_DATE], np.maximum(times[ahead], 0)))
    for each in stops:
        owners, times = owners_of(each.sizes), each.flat()
        parts.append((owners[early := times < horizon[owners]], times[early]))
    owners, times, places = distinct_dates([*parts, (trades, 0 * horizon)])
    times, anchors, sizes = _refined(owners, times, spacing)

    starts, named, fires, counts = starts_of(sizes), np.zeros(len(times), bool), {}, {}
    named[anchors] = True
    for (key, when), own in zip(schedules.items(), places, strict=False):
        fires[key] = np.zeros(len(times), bool)
        fires[key][anchors[own]] = True
        if isinstance(when, str | Windows):
            fires[key] = within(when, expiries[key[0]], times, sizes)
        counted = when.counts if isinstance(when, Schedules) else 0 * sizes
        counts[key] = counted * (expiries[key[0]] > -SAME_DATE)
    return Timelines(times, starts, sizes, named, fires, counts, _patterns(fires, starts, sizes))


def _limit_rows(dates: Sequence[Any], steps: Floats, splits: Indices) -> None:
    """Cuts a batch that would be too large, before anything is allocated for it."""
    listed = sum(each.sizes for each in dates if isinstance(each, Schedules | Ragged))
    rows = np.minimum((listed + steps + 2) * splits, 2 * limits.STEPS).cumsum()
    if rows[-1] > MOST_ROWS + 2 * limits.STEPS:
        raise UnlikeRowsError((rows // MOST_ROWS).astype(int))


def _refined(owners: Indices, times: Floats, spacing: Spacing) -> tuple[Floats, Indices, Indices]:
    """All the times, the rows of the named ones among them, and each trade's number of rows."""
    pieces, splits = np.ones((2, len(times)))  # from each named date; one for a trade's last
    inner, later = owners[1:] == owners[:-1], owners[1:]
    wanted = np.maximum(np.ceil((times[1:] - times[:-1]) * spacing.per_year[later] - 1e-6), 1)
    graded = inner & (times[:-1] == 0) & spacing.graded[later]
    pieces[:-1] = np.where(inner, wanted + GRADED * graded, 1)
    splits[:-1] = np.where(inner, spacing.splits[later], 1)
    sizes = np.bincount(owners, pieces * splits)
    refuse_rows(
        sizes > limits.STEPS + 1,
        lambda row: (
            f"the timeline must have at most {limits.STEPS:,} steps, got {sizes[row] - 1:,.0f}; "
            "lower steps_per_year, or use fewer dates"
        ),
    )
    whole, parts = pieces.astype(int), splits.astype(int)
    cut = _between(times, whole) if some(whole > 1) else times
    if some(graded):
        (first,) = graded.nonzero()
        i, n = ranges(0, whole[first]), whole[first].repeat(whole[first])
        cut[ranges(starts_of(whole)[first], whole[first])] *= i * (n + GRADED) / (n * (i + GRADED))
    cut = _between(cut, parts.repeat(whole)) if some(parts > 1) else cut
    return cut, starts_of(whole * parts), sizes.astype(int)


def _patterns(fires: Mapping[Key, Mask], starts: Indices, sizes: Indices) -> tuple[Pattern, ...]:
    """They select the kernel, so trades that differ in one cannot stay together."""
    codes = np.empty((len(fires), len(sizes)), int)
    for code, (key, rows) in zip(codes, fires.items(), strict=True):
        code[:] = np.add.reduceat(rows, starts, dtype=int) - rows[starts] == sizes - 1
        if key[1] == "expiry":
            code[rows[starts + sizes - 1]] = _PATTERNS.index("final")
    if some(codes != codes[:, :1]):
        raise UnlikeRowsError(np.unique(codes, axis=1, return_inverse=True)[1].ravel())
    return tuple(_PATTERNS[code] for code in codes[:, 0].tolist())
