"""Large books, as whole commands with the default methods."""

import csv
import functools
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from bench.commands import peak_megabytes
from bench.timing import at_most, once, race, table
from bench.workloads import asian_book, unlike_book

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
        1.1,
    )
    small, large = (_europeans(folder, rows) for rows in (10**5, 10**6))
    peer = "-m", "bench.peers.quantlib_book", Path(folder, "100000.csv"), Path(folder, "exact.csv")
    timed = race({"ours": small, "theirs": functools.partial(peak_megabytes, *peer)}, 3)
    _check_against_closed_forms(folder)
    ours, (seconds, peak) = timed["ours"].seconds, once(large)
    yield (
        f"100,000 Europeans at 1,024 paths, one thread ({ours:.1f} s), over QuantLib's formula",
        ours / timed["theirs"].seconds,
        1.5,
    )
    yield f"A million of them ({seconds:.0f} s), over 100,000", seconds / ours, 11
    yield "Peak memory for a million, MB", peak, 2000


def _europeans(folder: str, rows: int) -> Any:
    pd.DataFrame(unlike_book("european", rows)).to_csv(
        book := Path(folder, f"{rows}.csv"), index=False
    )
    options = (
        "--backend",
        "cpu",
        "--paths",
        1024,
        "--threads",
        1,
        "--output",
        Path(folder, "out.csv"),
    )
    return functools.partial(peak_megabytes, "-m", "gpumc", "price", book, *options)


def _check_against_closed_forms(folder: str) -> None:
    ours, exact = (pd.read_csv(Path(folder, name)) for name in ("out.csv", "exact.csv"))
    assert (abs(ours["price"] - exact["price"]) < 5 * ours["stderr"]).all()


def run() -> None:
    with tempfile.TemporaryDirectory() as folder:
        table(
            ["Measure", "Value", "Target"],
            ([name, f"{x:.3g}", at_most(x, most)] for name, x, most in _measures(folder)),
        )
