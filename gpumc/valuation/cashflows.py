"""The expected payments of a batch's trades, date by date.

Each payment is recorded on the paths, a piece at a time, and only its sums are kept.
"""

from __future__ import annotations

import copy
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpumc.arrays import (
    Floats,
    Indices,
    Ragged,
    groups,
    owners_of,
    power_of_two_below,
    ranges,
    slices_within,
    split_by,
)
from gpumc.backends.base import Backend
from gpumc.backends.launch import BLOCK, TILE, Launch, Stream
from gpumc.backends.records import replicate_sizes
from gpumc.codegen.host import HostProgram
from gpumc.codegen.lowering import Lowered, lower
from gpumc.engine.batch import Batch, Steps
from gpumc.engine.binding import bind
from gpumc.engine.composition import compose
from gpumc.engine.runners import Runner, Task
from gpumc.engine.seasoning import prepare
from gpumc.engine.timelines import Pattern, distinct_dates
from gpumc.errors import refuse_rows
from gpumc.exercise.rule import continuation
from gpumc.exercise.training import with_rules
from gpumc.graph.node import PATH, ZERO, Node, leaf
from gpumc.graph.traversal import rewrite
from gpumc.models.process import TIME, TODAY
from gpumc.payoff.script import Key, Payment, Script, Stage
from gpumc.payoff.tracing import Manner
from gpumc.samplers.source import PRICING, Source
from gpumc.statistics.intervals import replicate_stderrs
from gpumc.terms.kinds import SAME_DATE
from gpumc.valuation.setting import Trades

MEASURES = "amount", "present_value", "probability", "exercise_probability"
CELLS, MOST_CELLS = 2**22, 2**27  # numbers that are recorded at once
_PARTS = 3  # of a payment that are recorded: its amount, its value, and whether it is an exercise


class Flows(NamedTuple):
    """A row for each date on which a trade can pay, in order."""

    trades: Indices
    times: Floats
    values: Floats  # [row, measure]
    influences: Floats  # [row, measure, replicate]

    @property
    def stderrs(self) -> Floats:
        return replicate_stderrs(self.influences)


@np.errstate(all="ignore")
def expected_flows(
    trades: Trades, source: Source, seed: int, precision: str, runner: Runner
) -> Flows:
    """On the paths that a price with no variance reduction walks."""
    asked = source.balanced(
        np.where(trades.targets.paths, trades.targets.paths, source.default_paths)
    )

    def flows(manner: Manner, like: Flows | None = None) -> tuple[Script, Flows]:
        steps = Steps(trades.targets.steps_per_year)
        batch = prepare(trades.model, [trades.product], steps, trades.history, manner)
        source.check(batch.timelines.steps, batch.factors, asked)
        batch = with_rules(batch, seed, asked, runner)
        return batch.script, _measured(batch, asked, source, (seed, precision), runner, like)

    script, found = flows(Manner())
    if script.weighs_survival:  # an amount times a chance says nothing of how often it is paid
        _, drawn = flows(Manner(draws_extremes=True), found)
        found.values[:, 2], found.influences[:, 2] = drawn.values[:, 2], drawn.influences[:, 2]
    broken = np.bincount(found.trades, ~np.isfinite(found.values).all(axis=1), trades.model.size)
    refuse_rows(broken > 0, lambda _: "a path became NaN or infinite; gm.price says which, and why")
    return found


@functools.lru_cache(maxsize=32)
def _recording(
    script: Script, patterns: tuple[Pattern, ...]
) -> tuple[Lowered, list[tuple[Key | None, Payment]]]:
    """The program records each payment's parts, and gives them as they are after the last date."""
    twin, payments = copy.copy(script), list(script.payments)
    twin.stages = [Stage(key, dict(updates)) for key, updates in script.stages]
    twin.initial, running = dict(script.initial), script.process.running_payment(script.state)
    if script.exercises_any_time or running is not None:
        rest = (script.exercise.correction if script.exercise else ZERO) + (
            ZERO if running is None else running
        )
        amount = ZERO if running is None else running / script.process.discount(TIME)
        payments.append(Payment(len(twin.stages), amount, TIME, rest))
        twin.stages.append(Stage((0, "expiry"), {}))
    states: list[Node] = []
    for number, (stage, amount, _, value, taken) in enumerate(payments):
        own = {leaf("state", ("flow", number, i)): x for i, x in enumerate((amount, value, taken))}
        twin.initial |= own if stage is None else dict.fromkeys(own, ZERO)
        if stage is not None:
            twin.stages[stage].updates.update(own)
        states += own
    composed = compose(twin, patterns, continuation(twin))
    recurrence = composed.recurrence.giving(*composed.at_end(states))
    keys = [None if p.stage is None else twin.stages[p.stage].schedule for p in payments]
    return lower(recurrence, len(script.step.draws), recorded=states), list(
        zip(keys, payments, strict=True)
    )


def _entries(
    batch: Batch, payments: list[tuple[Key | None, Payment]]
) -> Iterator[tuple[Indices, Floats]]:
    """For each payment, the rows on which it is fixed, and the times at which it is made. One whose
    time depends on the path counts on its handler's date."""
    timelines, lagged = batch.timelines, batch.script.lag
    times: list[Node] = [TIME + lagged if p.time.varies & PATH else p.time for _, p in payments]
    amounts = [ZERO if key else p.amount for key, p in payments]
    values = batch.evaluate(HostProgram(rewrite([*times, *amounts], {TODAY: ZERO})))[0]
    for (key, _), time, amount in zip(payments, values, values[len(payments) :], strict=False):
        rows = timelines.fires[key].nonzero()[0] if key else timelines.starts[amount != 0]
        dated = np.size(time) == len(timelines.times)
        yield rows, (time if dated else (np.zeros(batch.size) + time).repeat(timelines.sizes))[rows]


def _measured(
    batch: Batch,
    paths: Indices,
    source: Source,
    run: tuple[int, str],
    runner: Runner,
    like: Flows | None,
) -> Flows:
    """With `like`, each payment counts on the first of those dates that is not before it."""
    timelines, (seed, precision) = batch.timelines, run
    lowered, payments = _recording(batch.script, timelines.patterns)
    rows, times = map(np.concatenate, zip(*(found := list(_entries(batch, payments))), strict=True))
    which, owners = owners_of(np.array([len(own) for own, _ in found])), owners_of(timelines.sizes)
    trades, dates, (places,) = distinct_dates([(owners[rows], times)])
    if like:
        trades, dates = like.trades, like.times
        places = (trades + 1j * dates).searchsorted(owners[rows] + 1j * (times - SAME_DATE))
        places = np.minimum(places, trades.searchsorted(owners[rows], "right") - 1)
    kept = np.zeros(len(timelines.times), bool)
    kept[rows] = kept[timelines.starts + timelines.sizes - 1] = True
    slots = Ragged.of(ranges(0, timelines.sizes)[kept], timelines.count_of(kept))
    cells = slots.sizes * _PARTS * len(payments)
    refuse_rows(
        cells * BLOCK > MOST_CELLS,
        lambda row: (
            f"cashflows takes at most {MOST_CELLS // BLOCK // _PARTS:,} dates times payments, "
            f"got {cells[row] // _PARTS:,}; use fewer dates"
        ),
    )
    entries, order = (
        (kept.cumsum() - 1)[rows] * len(payments) + which,
        places.argsort(kind="stable"),
    )
    sources = Ragged.of(
        entries[order] - (slots.starts * len(payments))[owners[rows[order]]],
        np.bincount(places, None, len(dates)),
    )
    own = Ragged.of(None, np.bincount(trades, None, batch.size))
    launch = bind(lowered, batch, source, Stream(seed, PRICING), precision)
    pieces = np.minimum(
        np.maximum(power_of_two_below(CELLS // cells), BLOCK), groups(paths, BLOCK) * BLOCK
    )
    parts = [
        a[part]
        for a in split_by(paths, pieces)
        for part in slices_within((cells * pieces)[a], 2 * CELLS)
    ]
    wanted = [ranges(own.starts[part], own.sizes[part]) for part in parts]
    jobs = (
        Task(
            summed_flows,
            (
                launch.take(part).compact(),
                source,
                slots.take(part).compact(),
                sources.take(dated).compact(),
                own.sizes[part],
                int(paths[part[0]]),
                int(pieces[part[0]]),
            ),
        )
        for part, dated in zip(parts, wanted, strict=True)
    )
    sums = np.zeros((len(dates), len(MEASURES), TILE))
    for dated, (reply,) in zip(wanted, runner.map(jobs), strict=True):
        sums[dated] = reply
    counts = 1.0 * paths[trades][:, None]
    means = sums.sum(axis=2) / counts
    return Flows(
        trades,
        dates,
        means,
        (sums - means[..., None] * replicate_sizes(counts)[:, None]) / counts[..., None],
    )


def summed_flows(
    backend: Backend,
    launch: Launch,
    source: Source,
    slots: Ragged,
    sources: Ragged,
    sizes: Indices,
    paths: int,
    piece: int,
) -> tuple[Floats]:
    """The task. Its trades have so many dates each, and `sources` has each date's payments among
    its trade's records. It gives the sums [date, measure, replicate]."""
    xp, ends, payments = backend.xp, slots.sizes.cumsum(), launch.program.outputs // _PARTS
    firsts, last = ((ends - slots.sizes) * payments).repeat(sizes), xp.asarray(ends - 1)
    rounds = [np.flatnonzero(sources.sizes > k) for k in range(sources.sizes.max(initial=0))]
    picks = [
        (xp.asarray(d), xp.asarray(firsts[d] + sources.values[sources.starts[d] + k]))
        for k, d in enumerate(rounds)
    ]
    sums = xp.zeros((len(firsts), len(MEASURES), TILE))
    for first in range(0, paths if picks else 0, piece):
        part = launch.changed(first=first, paths=(count := min(piece, paths - first)))
        finals, records = backend.store(part, source.draws(backend, part), slots)
        records[last] = finals
        each = records.reshape(-1, _PARTS, count)
        dated = xp.zeros((len(firsts), _PARTS, groups(count, TILE) * TILE))
        dated[:, :, :count] = each[picks[0][1]]
        for dates, entries in picks[1:]:
            dated[dates, :, :count] += each[entries]
        for place, values in enumerate((dated[:, 0], dated[:, 1], dated[:, 0] != 0, dated[:, 2])):
            sums[:, place] += values.reshape(len(firsts), -1, TILE).sum(axis=1)
    return (backend.to_host(sums),)
