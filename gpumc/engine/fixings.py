"""The past dates of a batch's trades, and the fixing that each takes."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from gpumc import limits
from gpumc.arrays import (
    Floats,
    Mask,
    Ragged,
    owners_of,
    ranges,
    some,
    starts_of,
)
from gpumc.engine.batch import Batch
from gpumc.engine.past import past_of
from gpumc.engine.timelines import MOST_ROWS, Timelines, dates_of, distinct_dates, within
from gpumc.errors import refuse_rows
from gpumc.market.history import NEAR, History
from gpumc.payoff.schedules import When
from gpumc.payoff.script import Key, fact
from gpumc.terms.columns import Schedules, Windows
from gpumc.terms.kinds import SAME_DATE
from gpumc.terms.stack import UnlikeRowsError

LONG_WEEKEND = 7.5 / 365  # the furthest that a window's end may be from its nearest fixing


def past_timelines(
    batch: Batch, schedules: Mapping[Key, When], history: History, starts: Floats, over: Mask
) -> tuple[Timelines, dict[Hashable, Any]]:
    """The first row is the start, on which nothing fires. A continuous schedule has a row for each
    fixing, and one for today. It also gives the schedules' facts, as the future sees them."""
    past, expiry, trades = (
        past_of(batch.script),
        batch.products[0].columns["expiry"],
        np.arange(batch.size),
    )
    own, parts = {key: when for key, when in schedules.items() if key[0] == 0}, []
    for when in own.values():
        owners, times = dates_of(when, expiry)
        parts.append((owners[kept := (times < -SAME_DATE) & ~over[owners]], times[kept]))
        if isinstance(when, Schedules):
            refuse_rows(
                (when.counts > 0) & (expiry < -SAME_DATE) & ~over,
                lambda _: "expiry is past, but a count of dates starts from today; list the dates",
            )
    if any(batch.script.continuous[key] for key in past.active):
        known = history.times.take(history.series.ravel())
        if batch.size > 1 and some(
            labels := known.sizes.reshape(batch.size, -1).sum(axis=1).cumsum() // (4 * MOST_ROWS)
        ):
            raise UnlikeRowsError(labels if labels[0] < labels[-1] else trades)
        owners, times = owners_of(known.sizes) // history.series.shape[1], known.flat()
        kept = (times > starts[owners]) & (times < expiry[owners]) & ~over[owners]
        parts += [(owners[kept], times[kept]), (trades, np.minimum(expiry, 0))]
    owners, times, places = distinct_dates([*parts, (trades, starts)])
    sizes = np.bincount(owners) + 1
    rows, first = np.arange(len(times)) + owners + 1, starts_of(sizes)
    padded = np.insert(times, first - trades, times[first - trades])
    fires, data = {}, dict[Hashable, Any]()
    for (key, when), place in zip(own.items(), places, strict=False):
        fires[key] = np.zeros(len(padded), bool)
        fires[key][rows[place]] = True
        if batch.script.continuous[key]:
            fires[key] = (
                within(when, expiry, padded, sizes) & ~over.repeat(sizes) & (key in past.active)
            )
            fires[key][first] = False
            opens, closes = when if isinstance(when, Windows) else (starts, expiry + np.inf)
            data[fact("opens", key).key] = np.maximum(opens, starts)
            data[fact("closes", key).key] = np.minimum(closes, limits.YEARS)
        done = np.add.reduceat(fires[key] & (padded < -SAME_DATE), first, dtype=float)
        data |= {fact(kind, key).key: done for kind in ("done", "others")}
    counts = dict.fromkeys(fires, 0 * sizes)
    return Timelines(padded, first, sizes, np.ones(len(padded), bool), fires, counts, ()), data


def fixings_on(
    batch: Batch, schedules: Mapping[Key, When], history: History, timelines: Timelines, over: Mask
) -> tuple[Floats, dict[int, str]]:
    """The spots [row, asset], and each trade's first that is missing. Nothing fires from there on.

    A named date needs its own fixing. A continuous schedule takes the nearest one inside it.
    """
    past, times, owners = past_of(batch.script), timelines.times, owners_of(timelines.sizes)
    (before, after), (earlier, later) = history.around(owners, times)
    spot = batch.model.columns["spot"]
    today = np.column_stack(spot if type(spot) is tuple else [spot])[owners, : earlier.shape[1]]
    now, times = (times > -SAME_DATE)[:, None], times[:, None]
    spots = np.where(now, today, earlier)
    exact = (times - before < NEAR) | now
    lacking = {
        "history_start": ~exact & past.needs_start & (ranges(0, timelines.sizes) == 0)[:, None]
    }
    for key in sorted(past.reading):
        fires = timelines.fires[key]
        lacking[key[1]] = fires[:, None] & ~exact
        if batch.script.continuous[key]:
            opens = (fires & ~np.roll(fires, 1))[:, None] & ~exact
            closes = (fires & ~np.roll(fires, -1))[:, None]
            spots = np.where(opens, np.where(np.isnan(after), today, later), spots)
            far = (
                np.where(opens, np.nan_to_num(after) - times, closes * (times - before))
                > LONG_WEEKEND
            )
            lacking[key[1]] &= far | np.isnan(spots)
    wrong = ~over[owners, None] & np.any(list(lacking.values()), axis=0)
    used = np.any([timelines.fires[key] for key in past.reading] or [now[:, 0]], axis=0)[:, None]
    wrong |= (
        used
        & (spots <= 0)
        & (today > 0)
        & batch.script.process.logarithmic
        & hasattr(batch.model.cls, "dividends")
    )
    rows, assets = wrong.nonzero()
    missing = {}
    for trade, place in zip(*np.unique(owners[rows], return_index=True), strict=True):
        row, asset = rows[place], assets[place]
        field = next(
            (
                name
                for name, mask in lacking.items()
                if mask[row, asset] and name in batch.products[0].columns
            ),
            "history",
        )
        what = f"the fixing of {history.names[trade, asset]} {history.when(times[row, 0])}"
        problem = (
            f"must be positive, got {spots[row, asset]:g}" if exact[row, asset] else "is missing"
        )
        missing[int(trade)] = (
            f"{field}: {what} {problem}; give it in history, or for a book in --fixings"
        )
    stopped = Ragged.of(wrong.any(axis=1), timelines.sizes).running_sums() > 0
    for fires in timelines.fires.values():
        fires &= ~stopped
    return spots, missing
