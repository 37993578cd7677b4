"""Large books, as whole commands with the default methods."""

import csv
import functools
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from bench.commands import peak_megabytes
from bench.timing import at_most, once, race, table
from bench.workloads import asian_book

PATHS = 16_384


def _command(folder: str, name: str, rows: list[dict[str, Any]], paths: int) -> Any:
    with open(book := Path(folder, f"{name}.csv"), "w", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)
    options = "--backend", "cpu", "--paths", paths, "--output", Path(folder, "out.csv")
    return functools.partial(peak_megabytes, "-m", "gpumc", "price", book, *options)


def _measures(folder: str) -> Iterator[tuple[str, float, float]]:
    command, (first,) = functools.partial(_command, folder), asian_book(1)
    ladder = [first | {"strike": first["spot"] * (0.8 + 0.004 * k)} for k in range(100)]
    timed = race(
        {"one": command("one", ladder[50:51], 2**22), "all": command("all", ladder, 2**22)}, 1
    )
    yield (
        "100 strikes on one Asian schedule, over one, at 2^22 paths",
        timed["all"].seconds / timed["one"].seconds,
        3,
    )
    (book, _), (single, _) = (
        once(command("book", asian_book(10_000), PATHS)),
        once(command("single", [first], 10_000 * PATHS)),
    )
    yield (
        f"10,000 Asians at 16,384 paths ({book:.0f} s), over one with as many path-steps",
        book / single,
        1.5,
    )
    rows = [row | {"fixings": 12} for row in asian_book(100_000)]
    (small, _), (large, peak) = (
        once(command("small", rows[:10_000], 1024)),
        once(command("large", rows, 1024)),
    )
    yield (
        f"100,000 rows of 12 fixings at 1,024 paths ({large:.0f} s), over 10,000",
        large / small,
        10,
    )
    yield "Peak memory for 100,000 rows, MB", peak, 1024


def run() -> None:
    with tempfile.TemporaryDirectory() as folder:
        table(
            ["Measure", "Value", "Target"],
            ([name, f"{x:.3g}", at_most(x, most)] for name, x, most in _measures(folder)),
        )
