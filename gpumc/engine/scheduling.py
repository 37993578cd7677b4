"""Steps many valuations together, so that their requests for paths share launches.

A valuation is a generator. It yields a list of requests and is sent the list of their replies.
"""

from __future__ import annotations

import collections
import functools
import itertools
from collections.abc import Callable, Generator, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias, TypeVar

from gpumc.backends.launch import BLOCK, Stream, groups
from gpumc.backends.lowering import Lowered
from gpumc.backends.selection import BACKENDS
from gpumc.engine.binding import bind
from gpumc.engine.runners import Call, Reply, Runner
from gpumc.engine.tally import Tally, subtrees
from gpumc.engine.trade import Trade
from gpumc.engine.work import Work, settling_cost, summed, walk_cost
from gpumc.errors import InputError
from gpumc.sampling.sampler import Layout, Source

T = TypeVar("T")
BOUND_CELLS = 2**17  # trades times dates whose tables are worked out at once


@dataclass(frozen=True, eq=False)
class Job:
    """A trade, ready to walk. Its first `outputs` are summed; two `legs` are an antithetic pair."""

    lowered: Lowered
    trade: Trade
    source: Source
    stream: Stream
    precision: str
    outputs: int = 1
    legs: int = 1

    @functools.cached_property
    def layout(self) -> Layout:
        trade, gaps = self.trade, self.source._gaps(self.trade.timeline.times)
        return Layout(self.stream, trade.steps, trade.factors, self.precision, gaps)

    @property
    def cost(self) -> float:
        program = self.lowered.program
        walk = walk_cost(program, self.trade.steps, self.legs, self.source)
        return walk + settling_cost(program, self.legs, self.outputs)

    def work(self, trades: Sequence[Trade] = ()) -> tuple[Work, Any]:
        """For its own trade or for like ones, with the trade in each place."""
        launch, order = bind(
            self.lowered, trades or [self.trade], self.stream, self.precision, self.legs
        )
        return Work(launch, self.source, self.layout, self.outputs), order


class Extend(NamedTuple):
    """Asks that a tally be carried on to `stop` paths. That is `share` of its valuation's work."""

    job: Job
    tally: Tally
    stop: int
    share: float = 0.0
    history: bool = False


Task: TypeAlias = Generator[list[Extend | Call], list[Any], T]
Progress: TypeAlias = Callable[[float], None]  # takes the number of valuations just done
Served: TypeAlias = Iterator[tuple[Call, Callable[[Reply], None]]]


def finish(task: Task[T], runner: Runner) -> T:
    (result,) = drive([task], runner)
    if isinstance(result, InputError):
        raise result
    return result


def drive(
    tasks: Sequence[Task[T]], runner: Runner, progress: Progress = lambda _: None
) -> list[T | InputError]:
    results: dict[int, T | InputError] = {}
    reported = [0.0] * len(tasks)
    replies: dict[int, Any] = dict.fromkeys(range(len(tasks)))
    while replies:
        asked = {}
        for index, reply in replies.items():
            failure = next((r for r in reply or () if isinstance(r, InputError)), None)
            try:
                asked[index] = tasks[index].throw(failure) if failure else tasks[index].send(reply)
            except StopIteration as end:
                results[index] = end.value
            except InputError as error:
                results[index] = error
            if index in results:
                progress(1 - reported[index])
            else:
                reported[index] += sum(r.share for r in asked[index] if isinstance(r, Extend))
        replies = _Round(runner, progress).serve(asked) if asked else {}
    return [results[index] for index in range(len(tasks))]


class _Asked(NamedTuple):
    request: Extend
    answer: Callable[[Any], None]


class _Round:
    def __init__(self, runner: Runner, progress: Progress) -> None:
        self.runner, self.progress, self.unit = runner, progress, 0.0

    def serve(self, asked: dict[int, list[Extend | Call]]) -> dict[int, list[Any]]:
        replies: dict[int, list[Any]] = {i: [None] * len(requests) for i, requests in asked.items()}
        plain: list[tuple[Call, Callable[[Reply], None]]] = []
        alike, work = collections.defaultdict(list), 0.0
        for index, requests in asked.items():
            for place, request in enumerate(requests):
                answer = functools.partial(replies[index].__setitem__, place)
                if isinstance(request, Call):
                    plain.append((request, answer))
                else:
                    alike[_kind(request)].append(_Asked(request, answer))
                    work += request.job.cost * (request.stop - request.tally.paths)
        most, width = BACKENDS[self.runner.backend].unit_work, self.runner.width
        self.unit = most if width == 1 else min(most, max(most / 32, work / (8 * width)))
        handlers: collections.deque[Callable[[Reply], None]] = collections.deque()

        def calls() -> Iterator[Call]:
            for call, handler in itertools.chain(plain, *map(self._bulk, alike.values())):
                handlers.append(handler)
                yield call

        for reply in self.runner.map(calls()):
            handlers.popleft()(reply)
        return replies

    def _bulk(self, alike: list[_Asked]) -> Served:
        alike.sort(key=lambda asked: asked.request.job.trade.numbers)  # like markets side by side
        job, tally, stop, _, history = alike[0].request
        start, size = (
            tally.paths,
            max(1, BOUND_CELLS // (job.trade.steps + len(job.trade.grids) + 64)),
        )
        program = job.lowered.program
        walk = BLOCK * walk_cost(program, job.trade.steps, job.legs, job.source)
        settling = BLOCK * settling_cost(program, job.legs, job.outputs)
        for first in range(0, len(alike), size):
            bound = alike[first : first + size]
            work, order = job.work([asked.request.job.trade for asked in bound])
            offsets, sims = work.launch.offsets.tolist(), len(work.launch.inputs)
            together = max(1, int(self.unit // (walk + settling * len(bound) / sims)))
            for low in range(0, sims, together):
                high = min(low + together, sims)
                members = [bound[i] for i in order[offsets[low] : offsets[high]]]
                part, bulk = work if together >= sims else work.part(low, high), Tally()
                blocks = int(self.unit // (walk * (high - low) + settling * len(members)))
                for span in _spans(start, stop, blocks):
                    handler = functools.partial(self._take, members, bulk, start, span)
                    yield Call(summed, (part, *span, history)), handler

    def _take(
        self, members: list[_Asked], bulk: Tally, start: int, span: tuple[int, int], reply: Reply
    ) -> None:
        if isinstance(reply, InputError):
            for member in members:
                member.answer(reply)
            return
        bulk.shifts, stop = reply[0], members[0].request.stop
        bulk.add(*span, reply[1])
        if span[1] == stop:
            for place, member in enumerate(members):
                member.request.tally.take(bulk, place)
        share = sum(member.request.share for member in members)
        self.progress(share * (span[1] - span[0]) / (stop - start))


def _spans(start: int, stop: int, blocks: int) -> Iterator[tuple[int, int]]:
    """A whole run that fits in one unit is one subtree, with its right side cut short."""
    fits = not start and groups(stop, BLOCK) <= blocks
    return iter([(0, stop)]) if fits else subtrees(start, stop, blocks)


def _kind(request: Extend) -> Hashable:
    job = request.job
    shape = job.lowered, job.trade.script, len(job.trade.grids), job.outputs, job.legs
    return shape, job.source, job.layout, request.tally.paths, request.stop, request.history
