"""`gpumc price`."""

from __future__ import annotations

import codecs
import contextlib
import hashlib
import io
import itertools
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import gpumc.plot as plots
from gpumc.book.files import writing
from gpumc.book.files.reading import split_sheet
from gpumc.book.inputs.tables import TABLES, BookOptions
from gpumc.book.journal import Journal
from gpumc.book.pricing import BookRun
from gpumc.book.results import BookResult, buckets_beside, report_of, write_table
from gpumc.cli import display
from gpumc.cli.plugins import load_plugin
from gpumc.errors import BackendError, InputError

PLOTTED = 12


def price(
    book: str,
    *,
    output: str | None = None,
    format: str | None = None,
    plot: str | None = None,
    plugin: Sequence[str] = (),
    resume: bool = False,
    scheduler: str | None = None,
    column: Sequence[tuple[str, str]] = (),
    bom: bool = False,
    cashflows: str | None = None,
    buckets_output: str | None = None,
    heat_map: str | None = None,
    **options: Any,
) -> int:
    warnings.showwarning = lambda message, *_, **__: display.say("warning", str(message))
    source = sys.stdin.buffer if book == "-" else book
    form = format or (writing.format_of(output) if output else "table")
    tables = source, *map(options.get, TABLES)
    inputs, options["columns"] = (
        [*(split_sheet(table)[0] for table in tables), *plugin],
        dict(column),
    )
    notes = Path(f"{output}.resume") if output and not writing.is_stream(Path(output)) else None
    if (buckets_output or heat_map) and not options.get("buckets"):
        raise InputError("--buckets-output and --heat-map need --buckets, such as --buckets all")
    if options.get("buckets") and output:
        buckets_output = buckets_output or buckets_beside(output, form)
    display.check_targets(inputs, [output, notes and str(notes), cashflows, buckets_output], plot)
    display.check_targets(inputs, [output, plot], heat_map, "--heat-map")
    for path in filter(None, (cashflows, buckets_output)):
        writing.format_of(path)
    if resume and not notes:
        raise InputError("--resume needs --output FILE, beside which a run keeps its progress")
    classes = [cls for path in plugin for cls in load_plugin(path)]
    with _client(scheduler) as client:
        options["cashflows"] = bool(cashflows)
        chosen = BookOptions(**options, classes=classes, convergence=bool(plot), client=client)
        run, runner = BookRun(source, chosen), chosen.runner()
        journal = (
            Journal(notes, _fingerprint(run, runner.backend, plugin), resume) if notes else None
        )
        if resume and journal:
            display.say("note", f"resuming with {journal.kept:,} pieces of work already done")
        with display.progress_bar(run.size) as progress:
            result = run.priced(runner, progress, journal)
    status = display.report_problems(result, to_terminal=form == "table" and not output)
    if status < 2 or not output or not Path(output).exists():
        _write(result, form, output, bom)
    else:
        display.say("error", f"no trade was priced, so {output} still holds an earlier result")
    for name, target in (("cashflows", cashflows), ("buckets", buckets_output)):
        if target and status < 2:
            write_table(result, getattr(result, name), name, target)
    if journal:
        journal.discard()
    if plot and status < 2:
        _draw(result, plot)
    if heat_map and status < 2:
        display.save(plots.vega(result), heat_map)
    return status


@contextlib.contextmanager
def _client(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise BackendError("--scheduler needs Dask; install gpumc with the dask extra") from None
    try:
        client = Client(address, timeout=10, set_as_default=False)  # type: ignore[no-untyped-call]
    except (OSError, ValueError) as error:
        raise BackendError(
            f"no Dask scheduler answers at {address} ({error}); start one with `dask scheduler`"
        ) from None
    with client:
        yield client


def _fingerprint(run: BookRun, backend: str, plugins: Sequence[str]) -> str:
    """Of all that can change a result."""
    code = [Path(path).read_bytes() for path in plugins]
    facts = (
        run.book.tables.digests,
        run.settings(backend),
        (
            run.options.encoding,
            run.options.decimal,
            run.options.date_order,
            run.options.convergence,
            run.options.columns,
        ),
        code,
    )
    return hashlib.sha256(repr(facts).encode()).hexdigest()


def _write(result: BookResult, form: str, output: str | None, bom: bool) -> None:
    if form == "table" and not output:
        display.show(result, sys.stdout)
        return
    with (
        writing.atomically(output) if output else contextlib.nullcontext(sys.stdout.buffer) as file
    ):
        if form == "table":
            display.show(result, text := io.StringIO())
            file.write(text.getvalue().encode())
        else:
            file.write(codecs.BOM_UTF8 * (bom and form in ("csv", "tsv")))
            report = report_of(result)
            writing.WRITERS[form](report if output or "json" in form else report.printable(), file)
        file.flush()
    if form != "json" or output:
        display.summarise(result, display.console(sys.stderr))


def _draw(result: BookResult, path: str) -> None:
    priced = list(itertools.islice(((t.id, t.result) for t in result.trades if t.result), PLOTTED))
    figure, panels = plots.subplots(len(priced), (5.2, 3.2))
    for (name, found), panel in zip(priced, panels, strict=True):
        plots.convergence(found, axes=panel)
        panel.set_title(plots.drawable(display.printable(str(name))), parse_math=False)
    display.save(figure, path)
