"""Past fixings, and which of them belong to each trade's assets."""

from __future__ import annotations

import datetime
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gpumc import limits
from gpumc.arrays import Floats, Indices, Ragged, owners_of
from gpumc.errors import InputError
from gpumc.terms.kinds import TIMES, Number, is_list, shown
from gpumc.terms.resolving import in_years

NEAR = 1e-6  # years between a date and its fixing, at most


class History(NamedTuple):
    """`times` has a row for each underlying, in order, and `fixings` lie beside its values. The
    last row is empty, for an asset that has none. A history that is `shared` by a book's trades
    says nothing of when each began."""

    times: Ragged
    fixings: Floats
    series: Indices  # [trade, asset]
    names: Any  # [trade, asset]
    today: datetime.date | None
    shared: bool

    def take(self, trades: Indices) -> History:
        return self._replace(series=self.series[trades], names=self.names[trades])

    def first_times(self) -> Floats:
        """For each trade, the first time from which all its assets have fixings; or else zero."""
        firsts = np.append(self.times.values, 0)[self.times.starts] * (self.times.sizes > 0)
        found: Floats = firsts[self.series].max(axis=1)
        return found

    def around(self, trades: Indices, times: Floats) -> tuple[Floats, Floats]:
        """[side, date, asset]: the times and the values of the last fixing on or before each date,
        and of the first on or after it. They are NaN where there is none."""
        series, owners = self.series[trades], owners_of(self.times.sizes)
        keys, wanted = owners + 1j * self.times.values, series + 1j * times[:, None]
        places = np.array(
            [keys.searchsorted(wanted + 1j * NEAR) - 1, keys.searchsorted(wanted - 1j * NEAR)]
        )
        places[np.append(owners, -1)[places] != series] = -1
        return np.append(self.times.values, np.nan)[places], np.append(self.fixings, np.nan)[places]

    def when(self, time: float) -> str:
        """A time as the caller would write it."""
        if self.today and abs((days := round(365 * time)) - 365 * time) < 1e-3:
            return f"on {self.today + datetime.timedelta(days)}"
        return f"at the time {time:.6g}"


def history_of(series: list[tuple[Floats, Floats]], today: datetime.date | None) -> History:
    """From each underlying's times and fixings, for no trades yet. Only the past is kept."""
    kept = [(t[known := (t < -NEAR) & np.isfinite(x)], x[known]) for t, x in series]
    times, fixings = zip(*kept, (np.zeros(0), np.zeros(0)), strict=True)
    none = np.zeros((0, 0), int)
    return History(Ragged.from_lists(times), np.concatenate(fixings), none, none, today, False)


def one_trades_history(given: Any, today: datetime.date | None, assets: int) -> History:
    """From a mapping or a pandas object, from a date or a negative time to the spot or the
    spots."""
    names = [f"asset {i}" if assets > 1 else "the spot" for i in range(assets)]
    if hasattr(given, "to_numpy") and hasattr(given, "index"):
        pairs = list(zip(given.index, given.to_numpy(na_value=np.nan), strict=True))
        names = list(map(str, getattr(given, "columns", names)))
    elif isinstance(given, Mapping | None):
        pairs = list((given or {}).items())
    else:
        raise InputError(
            f"history must be a dict such as {{-0.25: 98.5}}, or a pandas Series or DataFrame, "
            f"got {shown(given)}"
        )
    if len(pairs) > limits.STEPS:
        raise InputError(f"history must have at most {limits.STEPS:,} dates, got {len(pairs):,}")
    times, fixings = np.zeros(len(pairs)), np.full((assets, len(pairs)), np.nan)
    for place, (when, spots) in enumerate(pairs):
        times[place] = TIMES.check("history", in_years("history", when, TIMES, today))
        if len(spots := spots if is_list(spots) else [spots]) != assets:
            raise InputError(
                f"history must have {assets} spots on each date, one for each asset, got "
                f"{shown(spots)} on {when}"
            )
        for asset, spot in enumerate(spots):
            if spot is not None and spot == spot:
                fixings[asset, place] = Number().check(f"history on {when}", spot)
    order = times.argsort()
    for place in np.flatnonzero(np.diff(times[order]) < NEAR)[:1]:
        raise InputError(
            f"history has {pairs[order[place]][0]} twice; keep one fixing for each date"
        )
    if len(times) and times.min() > 0:
        raise InputError(
            f"history must hold the past, but its first time is {times.min():g}; past times are "
            "negative"
        )
    found = history_of([(times[order], own[order]) for own in fixings], today)
    return found._replace(
        series=np.arange(assets)[None], names=np.array([names or ["the spot"]], object)
    )
