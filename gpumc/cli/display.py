"""What the terminal shows. Users' text is never read as markup or as an escape sequence."""

from __future__ import annotations

import contextlib
import itertools
import re
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

import gpumc.plot as plots
from gpumc.arrays import split_by
from gpumc.book.files import writing
from gpumc.book.ledger import Ledger, TradeResult
from gpumc.book.results import BookResult, asked_measures
from gpumc.errors import InputError
from gpumc.results import measures_of
from gpumc.statistics.intervals import Estimate, rounded, span
from gpumc.valuation.remarks import HAS_ENDED

PICTURES = ("png", "svg", "pdf", "jpg")
SHOWN_ROWS, SHOWN_PROBLEMS = 1000, 20
SHOWN_BUCKETS = 5
_COLOURS = {"error": "red", "warning": "yellow", "note": "dim"}


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """Rich would exit with the status that means some trades were refused."""
        raise BrokenPipeError


def console(file: IO[str]) -> Console:
    width = None if file.isatty() else 1000
    return _Console(
        file=file, width=width, markup=False, emoji=False, highlight=False, safe_box=True
    )


def printable(text: str) -> str:
    return re.sub("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]", "?", text)


def say(kind: str, message: str) -> None:
    console(sys.stderr).print(
        Text.assemble((f"{kind}: ", _COLOURS[kind]), printable(message)), soft_wrap=True
    )


@contextlib.contextmanager
def progress_bar(total: int) -> Iterator[Callable[[float], None]]:
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich.progress import Progress

    with Progress(console=console(sys.stderr), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("pricing", total=total)
        yield lambda done: bar.advance(task, done)


def _ledger(result: BookResult) -> Ledger:
    assert isinstance(result.trades, Ledger), "the command has just priced it"
    return result.trades


def report_problems(result: BookResult, to_terminal: bool) -> int:
    """Gives the exit status."""
    errors = list(_ledger(result).errors.values())
    errors += [
        f"in the scenario {name!r}, {each.error}"
        for name, each in result.scenarios.items()
        if each.error
    ]
    for kind, messages in (("note", result.notes), ("warning", result.warnings), ("error", errors)):
        for message in messages[:SHOWN_PROBLEMS]:
            say(kind, message)
        if len(messages) > SHOWN_PROBLEMS:
            where = "--format csv lists them all" if to_terminal else "the output lists them all"
            say(kind, f"and {len(messages) - SHOWN_PROBLEMS:,} more; {where}")
    return 2 if result.total.refused == len(result.trades) else int(bool(errors))


def grid(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for place, heading in enumerate(headings):
        table.add_column(
            Text(printable(heading)), justify="right" if place else "left", overflow="fold"
        )
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    return table


def _line(trade: TradeResult, extras: Sequence[str]) -> list[str]:
    name, found = str(trade.id)[:60].replace("\n", " "), trade.result
    if found is None:
        return [name, "refused", "", "", "", *[""] * len(extras)]
    measures = measures_of(found)
    numbers = rounded(found.price, found.stderr), rounded(found.stderr, found.stderr)
    interval = span(found.ci, found.stderr)
    return [
        name,
        *numbers,
        interval,
        f"{found.paths:,}",
        *(str(measures.get(extra) or "") for extra in extras),
    ]


def show(result: BookResult, file: IO[str]) -> None:
    out, settings = console(file), result.settings
    extras = asked_measures(result)
    headings = [
        "id",
        "price",
        "stderr",
        f"{100 * settings['confidence']:g}% interval",
        "paths",
        *extras,
    ]
    out.print(grid(headings, [_line(trade, extras) for trade in result.trades[:SHOWN_ROWS]]))
    if len(result.trades) > SHOWN_ROWS:
        out.print(f"... and {len(result.trades) - SHOWN_ROWS:,} more; --format csv gives them all")
    out.print()
    summarise(result, out)


def summarise(result: BookResult, out: Console) -> None:
    settings, total = result.settings, result.total
    out.print(
        f"{result} ({settings['backend']}, {settings['precision']}, seed {settings['seed']})",
        soft_wrap=True,
    )
    if bounded := _ledger(result).bounds(1):
        out.print(f"prices with early exercise ({bounded:,}) are lower bounds")
    if bounded := _ledger(result).bounds(-1):
        out.print(f"prices with an issuer's call ({bounded:,}) are upper bounds")
    if ended := _ledger(result).noted(HAS_ENDED):
        out.print(f"trades that have ended ({ended:,}) are worth only what they still owe")
    if total.greeks:
        names = settings["greeks"]
        rows = [
            [name, *(str(greeks.get(greek, "")) for greek in names)]
            for name, greeks in total.greeks.items()
        ]
        out.print("", grid(["underlying", *names], rows[:SHOWN_ROWS]))
    if result.buckets:
        _show_buckets(result.buckets, out)
    if result.scenarios:
        rows = [
            [name, str(each.pnl), span(each.pnl.ci, each.pnl.stderr)]
            if each.pnl
            else [name, "refused", ""]
            for name, each in result.scenarios.items()
        ]
        out.print("", grid(["scenario", "profit or loss", "interval"], rows))


def _show_buckets(table: Mapping[str, Any], out: Console) -> None:
    """The largest few buckets of each field of each underlying."""
    sizes = np.nan_to_num(abs(table["value"]), nan=np.inf)
    codes = (
        np.unique(table[n].astype(str), return_inverse=True)[1] for n in ("underlying", "field")
    )
    largest = (rows[np.argsort(-sizes[rows])[:SHOWN_BUCKETS]] for rows in split_by(*codes))
    chosen = [row for rows in itertools.islice(largest, SHOWN_ROWS // 2) for row in sorted(rows)]
    names = ["underlying", "field", "other", "date" if "date" in table else "time", "strike"]

    def cell(value: Any) -> str:
        blank = value is None or value != value
        return "" if blank else f"{value:.6g}" if isinstance(value, float) else value

    rows = [
        [
            *(cell(table[n][row]) for n in names),
            str(Estimate(table["value"][row], table["stderr"][row], (0, 0))),
        ]
        for row in chosen
    ]
    out.print("", grid([*names, "change for 1.00"], rows))
    if left := len(sizes) - len(chosen):
        out.print(
            f"... and {left:,} more buckets; a file from --output or --buckets-output has all"
        )


def check_targets(
    inputs: Sequence[Any], outputs: Sequence[Any], plot: str | None, flag: str = "--plot"
) -> None:
    """Before any work is done."""
    for target in filter(None, (*outputs, plot)):
        writing.check_target(target, inputs)
    if len(set(named := [Path(target).absolute() for target in outputs if target])) < len(named):
        raise InputError("two outputs have the same name; give each a file of its own")
    if plot:
        if Path(plot).suffix[1:].lower() not in PICTURES or plot in outputs:
            raise InputError(f"{flag} must end in one of .{', .'.join(PICTURES)}, got {plot!r}")
        plots.subplots()


def save(figure: Any, path: str) -> None:
    with writing.atomically(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=120)
