"""Times rivals in turn, so that a noisy machine slows them alike, and prints Markdown."""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

ROUNDS = 5


class Timed(NamedTuple):
    seconds: float
    answer: Any


def race(rivals: Mapping[str, Callable[[], Any]], rounds: int = ROUNDS) -> dict[str, Timed]:
    """The best time of each. A first call, which may compile, is not counted."""
    best = {name: Timed(float("inf"), run()) for name, run in rivals.items()}
    for _ in range(rounds):
        for name, run in rivals.items():
            start = time.perf_counter()
            answer = run()
            best[name] = Timed(min(best[name].seconds, time.perf_counter() - start), answer)
    return best


def once(run: Callable[[], Any]) -> Timed:
    """For what takes so long that starting up does not count."""
    start = time.perf_counter()
    answer = run()
    return Timed(time.perf_counter() - start, answer)


def table(headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    print(f"\n| {' | '.join(headings)} |\n|{' --- |' * len(headings)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def at_least(value: float, target: float) -> str:
    return f"at least {target:g}: {'met' if value >= target else 'missed'}"


def at_most(value: float, target: float) -> str:
    return f"at most {target:g}: {'met' if value <= target else 'missed'}"
