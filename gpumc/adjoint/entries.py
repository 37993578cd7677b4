"""Lays out the numbers of a field as a list of entries, and gathers the adjoint of each."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpumc.adjoint.buckets import Risk
from gpumc.adjoint.fields import Field, fitted_fields
from gpumc.arrays import Floats, Indices, split_by, starts_of
from gpumc.engine.batch import Batch
from gpumc.engine.deriving import fits_of, own_column
from gpumc.market.matrices import CorrelationMatrix
from gpumc.market.surfaces.derived import FRAME, VOLS
from gpumc.market.surfaces.quotes import MARKET
from gpumc.models.fitted import AXES, DERIVED, Fitted
from gpumc.terms.annotations import core
from gpumc.terms.columns import Column, Knots, Tables
from gpumc.terms.record import fields as fields_of
from gpumc.terms.traced import Place


class _Part(NamedTuple):
    """A number, a curve or a grid within a field. `path` leads to it through the field's lists."""

    path: tuple[int, ...]
    column: Column

    @property
    def shape(self) -> tuple[int, ...]:
        if isinstance(self.column, Tables):
            return tuple(self.column.shapes.row(0).tolist())
        if isinstance(self.column, Knots):
            return (int(self.column.times.sizes[0]),)
        return () if isinstance(self.column, np.ndarray) else (0,)


def _walked(column: Column, index: tuple[int, ...] = ()) -> Iterator[_Part]:
    if type(column) is tuple and column:
        for i, item in enumerate(column):
            yield from _walked(item, (*index, i))
    else:
        yield _Part(index, column)


def _is_matrix(batch: Batch, field: Field) -> bool:
    cls = (batch.model if field.owner == "model" else batch.products[0]).cls
    return isinstance(core(fields_of(cls)[field.name].kind), CorrelationMatrix)


def _parts(batch: Batch, field: Field) -> list[_Part]:
    """Of a correlation, only those below the diagonal."""
    found = _walked(field.column(batch))
    return [p for p in found if p.path[0] > p.path[1]] if _is_matrix(batch, field) else [*found]


def shapes_of(batch: Batch, fields: Sequence[Field]) -> list[Indices]:
    """Columns in which two trades agree if their fields have the same shapes."""
    found = [np.zeros(batch.size, int)]
    for _, column in (part for field in fields for part in _walked(field.column(batch))):
        if isinstance(column, Knots | Tables):
            found.append(column.values.sizes)
        if isinstance(column, Tables):
            found += [column.shapes.sizes, column.shapes.last(0)]
    return found


def count_entries(batch: Batch, field: Field) -> int:
    """Of each trade."""
    return sum(math.prod(part.shape) for part in _parts(batch, field))


def layout_of(batch: Batch, field: Field, freedom: Indices) -> Risk:
    """With no shares yet."""
    parts = _parts(batch, field)
    sizes = np.array([math.prod(part.shape) for part in parts], int)
    first, second = np.array([(*part.path, -1, -1)[:2] for part in parts], int).reshape(-1, 2).T
    items, none = first.repeat(sizes), np.full(sizes.sum(), -1)
    if _is_matrix(batch, field):
        places: Any = np.full((len(field.column(batch)),) * 2, -1)
        places[first, second] = places[second, first] = np.arange(len(parts))
        labels = none, second, first
    else:
        runs = zip(starts_of(sizes).tolist(), sizes.tolist(), parts, strict=True)
        places = [np.arange(start, start + size).reshape(part.shape) for start, size, part in runs]
        places = _nested(places, [part.path for part in parts])
        labels = items, items if field.is_per_asset(batch) else none, none
    axes = np.concatenate([np.empty((batch.size, 0, 3)), *_axes(batch, field, parts)], axis=1)
    return Risk(field.name, places, *labels, axes, freedom, None, axes[..., :2])


def _nested(arrays: list[Indices], indices: list[tuple[int, ...]]) -> Any:
    """One array where the parts are alike, and else a tuple of them."""
    outer = tuple(last + 1 for last in indices[-1])
    if len({array.shape for array in arrays}) > 1 or np.prod(outer) != len(arrays):
        return tuple(arrays)
    return np.array(arrays).reshape((*outer, *arrays[0].shape))


def _axes(batch: Batch, field: Field, parts: Sequence[_Part]) -> Iterator[Floats]:
    if all(isinstance(part.column, np.ndarray) for part in parts):
        found = np.full((batch.size, len(parts), 3), np.nan)
        found[..., 2] = np.reshape([part.column for part in parts], (len(parts), batch.size)).T
        yield found
        return
    for index, column in parts:
        found = np.full((batch.size, *_Part(index, column).shape, 3), np.nan)
        if isinstance(column, Knots | Tables):
            found[..., 2] = column.values.flat().reshape(found.shape[:-1])
        elif isinstance(column, np.ndarray):
            found[..., 2] = column
        if isinstance(column, Knots):
            found[..., 0] = column.times.flat().reshape(batch.size, -1)
        elif found.ndim == 4 and fitted_fields(batch.model.cls, [field]):
            names = (name for name in AXES if name in batch.model.columns)
            down, across = (own_column(batch.model, n, (*index, 0)[0]).values.flat() for n in names)
            found[..., 0] = down.reshape(batch.size, -1, 1)
            found[..., 1] = across.reshape(batch.size, 1, -1)
        yield found.reshape(batch.size, -1, 3)


def gathered(
    batch: Batch, fields: Sequence[Field], adjoints: Mapping[Place, Floats], samples: int
) -> list[Floats]:
    """The adjoints [trade, entry, sample] of each field, from those of the graph's inputs."""
    through_fits, found = _through_fits(batch, fields, adjoints), []
    for field in fields:
        own: list[Any] = [np.zeros((batch.size, 0, samples))]
        for part in _parts(batch, field):
            place = Place(field.owner, (field.name, *part.path))
            if (direct := adjoints.get(place)) is None:
                direct = _of_table(
                    part, place, adjoints, (batch.size, math.prod(part.shape), samples)
                )
            fitted = through_fits.get(field, {}).items()
            own.append(sum((a for asset, a in fitted if part.path in ((), (asset,))), direct))
        found.append(np.concatenate(own, axis=1))
    return found


def _of_table(
    part: _Part, place: Place, adjoints: Mapping[Place, Floats], shape: tuple[int, int, int]
) -> Floats:
    """The graph also reads a curve's running integrals, and what dividends leave of the spot."""
    found = np.zeros(shape) + adjoints.get(place.inside("values"), 0)
    if not isinstance(knots := part.column, Knots):
        return found

    def flat(name: str) -> Floats:
        column: Floats = getattr(knots, name).flat().reshape(*shape[:2], 1)
        return column

    def from_here(amounts: Floats) -> Floats:
        return amounts[:, ::-1].cumsum(axis=1)[:, ::-1]

    for name, slope in (("integrals", 1.0), ("square_integrals", 2 * flat("values"))):
        if (adjoint := adjoints.get(place.inside(name))) is not None:
            found[:, :-1] += (
                from_here(adjoint[:, 1:]) * (slope * (flat("times") - flat("edges")))[:, :-1]
            )
    if (adjoint := adjoints.get(place.inside("kept"))) is not None:
        found -= from_here(adjoint * flat("kept")) / (1 - flat("values"))
    return found


def _through_fits(
    batch: Batch, fields: Sequence[Field], adjoints: Mapping[Place, Floats]
) -> dict[Field, dict[int, Floats]]:
    """For each field and asset, what comes back through that asset's fitted table."""
    found: dict[Field, dict[int, Floats]] = {}
    for asset in range(batch.script.process.assets * issubclass(batch.model.cls, Fitted)):
        if (cells := adjoints.get(Place(DERIVED, (asset, VOLS)))) is None:
            continue
        columns = {
            n: own_column(batch.model, n, asset) for n in fitted_fields(batch.model.cls, fields)
        }
        names = [name for name, column in columns.items() if _Part((), column).shape != (0,)]
        (fits, which), frames = (
            fits_of(batch.model, asset),
            adjoints.get(Place(DERIVED, (asset, FRAME))),
        )
        for rows in split_by(which):
            fit = fits[which[rows[0]]]
            for name, own in zip(names, fit.pulled_back(names, cells[rows]), strict=True):
                if frames is not None and name in MARKET:
                    own = own + np.einsum("ec,tcs->tes", fit.frame_slopes(name), frames[rows])
                by_asset = found.setdefault(Field("model", name), {})
                by_asset.setdefault(asset, np.empty((batch.size, *own.shape[1:])))[rows] = own
    return found
