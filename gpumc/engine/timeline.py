"""The dates that a simulation steps through."""

from __future__ import annotations

import functools
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from gpumc import limits
from gpumc.backends.launch import Floats, Indices
from gpumc.errors import InputError
from gpumc.models.model import Resolution
from gpumc.products.product import When
from gpumc.products.script import Key
from gpumc.terms.kinds import SAME_DATE

# A schedule fires after every step, or only after the last, or on some dates.
Pattern = Literal["always", "final", "some"]


@dataclass(frozen=True, eq=False)
class Timeline:
    """Row 0 is today. `anchors` are the rows of dates that a contract or a model names."""

    times: Floats
    anchors: Indices
    rows: Mapping[Key, Indices]
    schedules: Mapping[Key, When]
    patterns: tuple[Pattern, ...]

    def count(self, key: Key) -> int:
        when = self.schedules[key]
        return when if isinstance(when, int) else len(self.rows[key])

    def column(self, name: Any) -> Floats:
        if name == "time":
            return self.times
        if name == "before":
            return _shifted(self.times)
        if name == "row":
            return np.arange(len(self.times), dtype=float)
        kind, key = name
        if kind in ("time speed", "before speed"):
            return self._speed(key) if kind == "time speed" else _shifted(self._speed(key))
        fires = np.zeros(len(self.times))
        fires[self.rows[key]] = 1
        return fires if kind == "fires" else fires.cumsum() - 1

    def _speed(self, moved: Hashable) -> Floats:
        """How fast each date moves with "today", or with a product's field that is a time."""
        speeds = np.zeros(len(self.times))
        if moved == "today":
            speeds[0] = 1
        for key, when in self.schedules.items():
            if key == moved:
                speeds[self.rows[key]] = 1
            elif isinstance(when, int) and moved == (key[0], "expiry"):
                speeds[self.rows[key]] = np.arange(1, len(self.rows[key]) + 1) / when
        return np.interp(self.times, self.times[self.anchors], speeds[self.anchors])


def _shifted(values: Floats) -> Floats:
    return np.concatenate([values[:1], values[:-1]])


def _dates(when: When, expiry: float) -> Floats:
    if isinstance(when, int):
        return np.arange(1, when + 1) / when * expiry
    return (
        np.minimum(when, expiry)
        if isinstance(when, tuple)
        else np.array([min(float(when or 0), expiry)])
    )


@functools.lru_cache(maxsize=256)
def timeline(
    schedules: tuple[tuple[Key, When], ...],
    model_dates: tuple[float, ...],
    resolution: Resolution | None,
    longest_step: float,
    splits: int = 1,
) -> Timeline:
    """`schedules` includes each leg's expiry. `splits` cuts every step into that many."""
    given = dict(schedules)
    expiries = {leg: t for (leg, name), t in schedules if name == "expiry" and isinstance(t, float)}
    horizon = max(expiries.values())
    dates = {
        key: np.empty(0) if when is None else _dates(when, expiries[key[0]])
        for key, when in schedules
        if when != "continuous"
    }
    named = np.concatenate([[0.0], *dates.values(), [t for t in model_dates if t < horizon]])
    named.sort()
    named = named[np.concatenate([[True], named[1:] - named[:-1] > SAME_DATE])]
    per_year = 1 / longest_step
    if resolution and horizon:
        per_year = max(per_year, resolution.per_year, resolution.at_least / horizon)
    times, anchors = _refined(named, per_year, splits)

    rows: dict[Key, Indices] = {}
    for key in given:
        if key in dates:
            found = times.searchsorted(dates[key] - SAME_DATE)
            rows[key] = found if len(found) < 2 or expiries[key[0]] > 1e-3 else np.unique(found)
        else:
            rows[key] = np.arange(times.searchsorted(expiries[key[0]] + SAME_DATE))
    patterns = tuple(_pattern(key, found, len(times)) for key, found in rows.items())
    return Timeline(times, anchors, rows, given, patterns)


def _refined(named: Floats, per_year: float, splits: int) -> tuple[Floats, Indices]:
    if named[-1] * per_year <= 1 and splits == 1 and len(named) <= limits.STEPS + 1:
        return named, np.arange(len(named))
    gaps = np.diff(named)
    pieces = np.maximum(np.ceil(gaps * per_year - 1e-6), 1) * splits
    if pieces.sum() > limits.STEPS:
        raise InputError(
            f"the timeline must have at most {limits.STEPS:,} steps, got {pieces.sum():,.0f}; "
            "lower steps_per_year, or use fewer dates"
        )
    anchors = np.concatenate([[0], pieces.astype(int).cumsum()])
    return np.interp(np.arange(anchors[-1] + 1), anchors, named), anchors


def _pattern(key: Key, rows: Indices, size: int) -> Pattern:
    if key[1] == "expiry" and rows[0] == size - 1:
        return "final"
    after_today = len(rows) - (len(rows) > 0 and rows[0] == 0)
    return "always" if after_today == size - 1 else "some"
