"""Adds up estimates that share their draws.

A sum is a row of numbers: its value, an error that no replicate shows, and the replicates' errors.
Those give the correlations, while each term keeps its own, sharper, standard error.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from gpumc.arrays import Floats, Indices, Ragged
from gpumc.backends.launch import TILE
from gpumc.book.files.cells import objects
from gpumc.greeks.methods import Sensitivity
from gpumc.statistics.intervals import Estimate, estimate

UNNAMED = "(none)"
WIDTH = 2 + TILE
# For each Greek: the names that it is added up under, and a sum for each.
GreekSums = Mapping[str, tuple[list[str], Floats]]


def terms(quantities: Floats, values: Floats, stderrs: Floats, influences: Floats) -> Floats:
    """What each trade adds to a sum."""
    sizes, errors = np.sqrt((influences * influences).sum(axis=1)), quantities * stderrs
    shares = influences * (errors / np.where(sizes > 0, sizes, np.inf))[:, None]
    return np.column_stack([quantities * values, abs(errors) * (sizes == 0), shares])


def sum_estimate(total: Floats, confidence: float, freedom: float) -> Estimate:
    """Of a sum of `terms`."""
    return estimate(total[0], math.hypot(*total[1:]), confidence, freedom)


def shared_freedom(freedom: Any) -> float:
    """Of a sum or a difference, which rests on the replicates, from that of its parts."""
    return float(np.min(freedom, initial=TILE - 1))


def greek_sums(
    greeks: Sequence[Sensitivity], assets: int, names: Ragged, columns: Sequence[Floats]
) -> GreekSums:
    """By underlying, from the `names` of each trade and the `columns` that `terms` takes, which
    here have an axis of outputs. A Greek of a whole basket goes under "A+B"."""
    quantities, values, stderrs, influences = columns
    sums = {}
    for name, _, places in greeks:
        if parts := list(_named_outputs(places, assets, names)):
            added = [
                terms(quantities, values[:, k], stderrs[:, k], influences[:, k]) for _, k in parts
            ]
            under = np.column_stack([labels for labels, _ in parts]).ravel()
            sums[name] = by_name(under.tolist(), np.stack(added, axis=1).reshape(-1, WIDTH))
    return sums


def _named_outputs(places: object, assets: int, names: Ragged) -> Iterator[tuple[Any, int]]:
    """Cross-gammas, and the Greeks of a list that is not of the assets, are not added up."""
    whole = whole_names(names)
    if isinstance(places, int):
        yield whole, places
    elif isinstance(places, tuple) and len(places) == assets and isinstance(places[0], int):
        for asset, place in enumerate(places):
            yield asset_names(names, whole, asset, assets), place


def whole_names(names: Ragged) -> Any:
    """For each trade, the names of its underlyings joined as "A+B"."""
    whole = objects(itertools.repeat(UNNAMED, len(names.sizes)))
    for size in np.unique(names.sizes[names.sizes > 0]).tolist():
        rows = names.sizes == size
        whole[rows] = objects(map("+".join, names.take(rows).flat().reshape(-1, size).tolist()))
    return whole


def asset_names(names: Ragged, whole: Any, asset: int, assets: int) -> Any:
    """For each trade, the name of one asset, or else its place within the `whole`."""
    labels, own = whole + f"[{asset}]", names.sizes == assets
    labels[own] = names.values[names.starts[own] + asset]
    return labels


def by_name(names: list[Any], added: Floats) -> tuple[list[Any], Floats]:
    """The distinct names, and the sum of the rows under each."""
    first: dict[Any, int] = {}
    rows = np.fromiter(map(first.setdefault, names, itertools.count()), int, len(names))
    which: Indices = np.fromiter(first.values(), int).searchsorted(rows)
    np.add.at(sums := np.zeros((len(first), added.shape[1])), which, added)
    return list(first), sums


def joined_sums(parts: Sequence[GreekSums]) -> GreekSums:
    """The sums of several batches together."""
    found = {}
    for greek in dict.fromkeys(itertools.chain.from_iterable(parts)):
        names, sums = zip(*(part[greek] for part in parts if greek in part), strict=True)
        found[greek] = by_name(list(itertools.chain.from_iterable(names)), np.concatenate(sums))
    return found


def greek_estimates(
    sums: GreekSums, confidence: float, freedom: float
) -> dict[str, dict[str, Estimate]]:
    """By underlying, and then by Greek."""
    found: dict[str, dict[str, Estimate]] = {}
    for greek, (names, totals) in sums.items():
        for name, total in zip(names, totals.tolist(), strict=True):
            found.setdefault(name, {})[greek] = sum_estimate(total, confidence, freedom)
    return found
