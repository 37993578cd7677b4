"""`gpumc calibrate`."""

from __future__ import annotations

import json
import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import gpumc.plot as plots
from gpumc.book.files import writing
from gpumc.book.files.cells import Cells, objects, spelling
from gpumc.book.files.reading import split_sheet
from gpumc.book.inputs.fields import Field
from gpumc.book.inputs.tables import TABLES, BookOptions, Tables
from gpumc.book.market import Market, Underlyings
from gpumc.calibration import fitting
from gpumc.cli import display
from gpumc.errors import InputError
from gpumc.models.dynamics.dupire import Dupire
from gpumc.terms.columns import value_of
from gpumc.terms.record import checked_defaults, fields

SOLE = "underlying"  # the name of a surface that has none


def calibrate(
    *,
    model: str = "dupire",
    output: str | None = None,
    plot: str | None = None,
    column: Sequence[tuple[str, str]] = (),
    **options: Any,
) -> int:
    inputs = [split_sheet(options.get(name))[0] for name in TABLES]
    display.check_targets(inputs, [output], plot)
    given = {
        name: options.pop(name) for name in ("spot", "rate", "dividend_yield") if name in options
    }
    tables = Tables(
        [{"product": "european", "id": 1}], BookOptions(**options, columns=dict(column))
    )
    cls, rows, failed = tables.vocabulary.named("model", model), [], 0
    markets = dict(_markets(tables, cls))
    for message in tables.account.assumptions(0) + tables.account.remarks:
        display.say("note", message)
    for name, values in markets.items():
        try:
            if isinstance(values, str):
                raise InputError(values)
            fit = fitting.calibrate(cls, **values | given)
        except InputError as error:
            display.say("error", f"{name}: {error}")
            failed += 1
            continue
        _show(name, fit)
        rows.append(
            {"underlying": name, "model": spelling(cls.__name__), **_given_fields(fit.model)}
        )
        if plot:
            safe, path = re.sub(r"[^\w.-]", "_", name)[:60], Path(plot)
            target = path.with_stem(f"{path.stem}-{safe}") if len(markets) > 1 else path
            display.save(plots.fit(fit), str(target))
    if output and rows:
        with writing.atomically(output) as file:
            file.write(json.dumps(writing.plain(rows), indent=1).encode())
    return 2 if failed == len(markets) else int(bool(failed))


def _markets(tables: Tables, cls: type[Any]) -> Iterator[tuple[str, dict[str, Any] | str]]:
    """For each surface, all that the tables give of its underlying, or else an error."""
    names = [name or SOLE for name in tables.long[0]]
    underlyings = Underlyings.read(Cells.of(objects(names)))
    market = Market(tables.sources.get("market"), tables.long, underlyings, unasked=True)
    found: list[dict[str, Any]] = [{} for _ in names]
    errors: dict[int, str] = {}
    for owner in (Dupire, cls):
        for name in fields(owner):
            market.fill(field := Field(len(names)), owner, name, underlyings.labels)
            errors |= field.errors
            for row in np.flatnonzero(field.codes >= 0).tolist():
                found[row][name] = value_of(field.column(np.array([row])), 0)
    yield from ((name, errors.get(row, found[row])) for row, name in enumerate(names))


def _given_fields(model: Any) -> dict[str, Any]:
    unset = [name for name, value in checked_defaults(type(model)).items() if value in (None, ())]
    values = {name: getattr(model, name) for name in fields(type(model))}
    return {n: v for n, v in values.items() if n not in unset or (v is not None and np.size(v))}


def _show(name: str, fit: fitting.Fit) -> None:
    out = display.console(sys.stdout)
    out.print(display.printable(f"{name}: {fit}"), soft_wrap=True)
    rows = [
        [f"{strike:g}", *(f"{100 * miss:+.2f}" if miss == miss else "" for miss in misses)]
        for strike, misses in zip(fit.strikes, fit.errors.T, strict=True)
    ]
    out.print("the model's vol less the quote, in vol points, by strike and years to expiry")
    out.print(display.grid(["strike", *(f"{expiry:.3g}" for expiry in fit.expiries)], rows), "")
