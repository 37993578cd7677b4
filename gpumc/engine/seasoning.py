"""Prepares a batch. For trades that have begun, it first runs their handlers over the past fixings.

That gives today's value of each state, and the payments that are fixed but not yet made. Both
become terms of the batch, so no Greek moves them and no product needs code of its own.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpumc.arrays import (
    Floats,
    Indices,
    Mask,
    Ragged,
    owners_of,
    power_of_two_below,
    ranges,
    some,
)
from gpumc.backends.launch import Stream
from gpumc.backends.selection import get_backend
from gpumc.engine.batch import Batch, Steps, scheduled, schedules_in, unscheduled
from gpumc.engine.binding import bind
from gpumc.engine.fixings import fixings_on, past_timelines
from gpumc.engine.past import Past, fixing, owed, past_of, resumed
from gpumc.engine.timelines import distinct_dates
from gpumc.errors import InputError, RowsRefusedError, refuse_rows
from gpumc.market.history import History, history_of
from gpumc.payoff.schedules import When, keeps_meaning
from gpumc.payoff.script import Key, fact, first_spot, from_the_past
from gpumc.payoff.tracing import FRESH, Manner, script_for
from gpumc.samplers.generators import PHILOX
from gpumc.terms.columns import Schedules, Windows
from gpumc.terms.kinds import SAME_DATE, shown
from gpumc.terms.stack import Stack, UnlikeRowsError

# Keys of a seasoned batch's data, each with a truth for every trade.
ENDED = "ended"  # no payment is left to be fixed
OWES = "owes"
GUESSED = "guessed start"  # the time from which a shared history was counted, or else NaN
EXPIRY = 0, "expiry"


def prepare(
    model: Stack,
    products: Sequence[Stack],
    steps: Steps,
    history: History | None = None,
    manner: Manner = FRESH,
) -> Batch:
    """Traces the trades and lays out their timelines. It raises `UnlikeRowsError` if only some have
    begun."""
    script = script_for(model, products, manner)
    schedules, given = schedules_in(script, products), _given_start(products[0])
    own = _first_dates(schedules, model.size)
    if given is None and not some(own) and not (history and len(history.fixings)):
        return scheduled(unscheduled(script, model, products), schedules, steps)
    if some(_first_dates({k: when for k, when in schedules.items() if k[0]}, model.size)):
        raise InputError("only the product being priced can have past dates; drop the others' own")
    expiry = products[0].columns["expiry"]
    refuse_rows(
        (expiry < -SAME_DATE) & (history is None),
        lambda row: (
            f"expiry must not be negative (years), got {shown(expiry[row])}; for a trade that has "
            "ended, give the valuation date"
        ),
    )
    batch = unscheduled(
        script_for(model, products, manner._replace(seasoned=True)), model, products
    )
    past, history = past_of(batch.script), history or _no_history(batch)
    starts = own if given is None else np.minimum(given, 0)
    refuse_rows(
        starts > own + SAME_DATE,
        lambda row: (
            f"history_start must not be after the trade's first date, got {shown(starts[row])}"
        ),
    )
    if given is None:
        starts = np.minimum(
            own, history.first_times() * _counts_from_start(past, schedules, model.size)
        )
    if not some(begun := starts < -SAME_DATE):
        return scheduled(unscheduled(script, model, products), schedules, steps)
    if some(~begun):
        raise UnlikeRowsError(begun)
    return _seasoned(
        batch,
        schedules,
        steps,
        history,
        starts,
        own if history.shared and given is None else starts,
    )


def _given_start(product: Stack) -> Floats | None:
    found: Floats | None = (
        product.columns["history_start"] if keeps_meaning(product.cls, "history_start") else None
    )
    return found


def _first_dates(schedules: Mapping[Key, When], size: int) -> Floats:
    """Each trade's first date if that is past, and else zero."""
    found = np.zeros(size)
    for when in schedules.values():
        if isinstance(when, Schedules) and len(when.times.values):
            np.minimum(found, when.times.reduce(np.minimum, 0.0), out=found)
        elif isinstance(when, np.ndarray):
            np.minimum(found, when, out=found)
        elif isinstance(when, Windows):
            np.minimum(found, np.where(np.isfinite(when.starts), when.starts, when.ends), out=found)
    return found * (found < -SAME_DATE)


def _no_history(batch: Batch) -> History:
    shape = batch.size, batch.script.process.assets
    return history_of([], None)._replace(
        series=np.full(shape, -1), names=np.full(shape, "the spot")
    )


def _counts_from_start(past: Past, schedules: Mapping[Key, When], size: int) -> Mask:
    found = np.full(size, past.needs_start)
    for when in map(schedules.get, past.active):
        found |= isinstance(when, str) or (isinstance(when, Windows) and np.isinf(when.starts))
    return found


class _Outcome(NamedTuple):
    data: dict[Hashable, Any]  # the terms of a resumed script
    slots: int  # of owed payments
    missing: dict[int, str]


def _seasoned(
    batch: Batch,
    schedules: Mapping[Key, When],
    steps: Steps,
    history: History,
    starts: Floats,
    own: Floats,
) -> Batch:
    """Where the trades' `own` first dates differ from the `starts`, both are tried."""
    data, slots, missing = _outcome(batch, schedules, history, starts)
    if missing:
        raise RowsRefusedError(missing)
    guessed = np.zeros(batch.size, bool)
    if some(own > starts):
        other = _outcome(batch, schedules, history, own).data
        for key in (k for k in data if k[0] in ("past", "first spot", "owed")):  # type: ignore[index]
            guessed |= (data[key] != other.get(key, 0)) & (own > starts) & ~data[ENDED] | (
                data[ENDED] != other[ENDED]
            )
    data[GUESSED] = np.where(guessed, starts, np.nan)
    expiry = np.where(data[ENDED], -1.0, batch.products[0].columns["expiry"])
    batch = batch._replace(script=resumed(batch.script, slots)).given(data)
    return scheduled(batch, {**schedules, EXPIRY: expiry}, steps)


def _outcome(
    batch: Batch, schedules: Mapping[Key, When], history: History, starts: Floats
) -> _Outcome:
    past, product = past_of(batch.script), batch.products[0]
    lag = product.columns["payment_lag"] if keeps_meaning(product.cls, "payment_lag") else None
    over = product.columns["expiry"] + (0 if lag is None else lag) < -SAME_DATE
    over &= not batch.script.defers  # all is paid, so no fixing is needed
    timelines, data = past_timelines(batch, schedules, history, starts, over)
    fixings, missing = fixings_on(batch, schedules, history, timelines, over)
    data |= {first_spot(i).key: spots[timelines.starts] for i, spots in enumerate(fixings.T)}
    if not past.needs_start:
        data |= {first_spot(i).key: np.ones(batch.size) for i in range(fixings.shape[1])}
    columns = {
        fixing(i).key: Ragged.of(spots, timelines.sizes) for i, spots in enumerate(fixings.T)
    }
    then = {fact("done", key).key: np.zeros(batch.size) for key in timelines.fires}
    for key, fires in timelines.fires.items():
        when = schedules[key]
        whole = when.sizes if isinstance(when, Schedules) else type(when) is np.ndarray
        then[fact("others", key).key] = np.maximum(whole - timelines.count_of(fires), 0.0)
    walked = batch._replace(timelines=timelines).given(data | columns | then)
    launch = bind(past.lowered, walked, PHILOX, Stream(0, 0), "float64").changed(paths=1)
    every = Ragged.of(ranges(0, timelines.sizes), timelines.sizes)
    values, records = get_backend("numpy").store(launch, None, every)

    states = dict(zip(past.states, values[:, :, 0].T, strict=False))
    closed = np.any([over, *(states[state] == value for state, value in past.gates)], axis=0)
    missing = {row: text for row, text in missing.items() if not closed[row]}
    amounts, times = records[:, ::2, 0], records[:, 1::2, 0]
    unpaid = (amounts != 0) & ~(times < -SAME_DATE)
    owners = np.broadcast_to(owners_of(timelines.sizes)[:, None], unpaid.shape)[unpaid]
    broken = np.isnan(values[:, :, 0]).any(axis=1) & ~closed
    broken[owners[~np.isfinite(amounts[unpaid] + times[unpaid])]] = True
    missing = dict.fromkeys(np.flatnonzero(broken).tolist(), _BROKEN) | missing
    debts, slots = _debts(owners, np.nan_to_num(times[unpaid]), amounts[unpaid], batch.size)
    data |= {
        from_the_past(state).key: np.where(closed, np.nan_to_num(x, posinf=0, neginf=0), x)
        for state, x in states.items()
    }
    data |= {key: np.nan_to_num(x, nan=1) for key, x in data.items() if key[0] == "first spot"}  # type: ignore[index]
    flags = {
        ENDED: closed | (product.columns["expiry"] < -SAME_DATE),
        OWES: np.bincount(owners, None, batch.size) > 0,
    }
    return _Outcome(data | debts | flags, slots, missing)


_BROKEN = (
    "history: the payoff became NaN on the past fixings; check them, and note that path.discount "
    "and path.forward are unknown on a past date"
)


def _debts(
    owners: Indices, times: Floats, amounts: Floats, size: int
) -> tuple[dict[Hashable, Floats], int]:
    """The payments that are still owed, with those of one date added up."""
    if not len(owners):
        return {}, 0
    owners, times, (places,) = distinct_dates([(owners, times)])
    counts = np.bincount(owners, None, size)
    table = np.zeros((2, slots := int(power_of_two_below(2 * counts.max() - 1)), size))
    table[:, ranges(0, counts), owners] = np.bincount(places, amounts), np.maximum(times, 0)
    return {n.key: table[i, slot] for slot in range(slots) for i, n in enumerate(owed(slot))}, slots
