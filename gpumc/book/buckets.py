"""Adds up a book's buckets by underlying, and lays them out as a long table."""

from __future__ import annotations

import datetime
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpumc.adjoint.buckets import SAMPLES, Risk, measured
from gpumc.arrays import Floats, Ragged, leaders
from gpumc.book.files.cells import Cells, objects
from gpumc.book.totals import asset_names, by_name, whole_names
from gpumc.errors import InputError
from gpumc.statistics.intervals import Estimate, estimate, student
from gpumc.terms.dates import date_at
from gpumc.terms.kinds import shown


class BucketSums(NamedTuple):
    keys: list[tuple[Any, ...]]  # the underlying, the field, the other, the time and the strike
    shares: Floats  # [key, sample]


def bucket_sums(
    risks: Sequence[Risk], assets: int, names: Ragged, quantities: Floats
) -> BucketSums:
    """Of one batch, from the `names` of each trade's underlyings. A field that serves all the
    assets of a basket goes under "A+B"."""
    if not risks or not len(quantities):
        return joined_buckets([])
    whole = whole_names(names)
    labels = np.column_stack(
        [*(asset_names(names, whole, i, assets) for i in range(assets)), whole]
    )
    codes = np.unique(whole.astype(str), return_inverse=True)[1]
    return joined_buckets([_field_sums(risk, labels, codes, quantities) for risk in risks])


def _field_sums(risk: Risk, labels: Any, codes: Any, quantities: Floats) -> BucketSums:
    assert risk.shares is not None, "the totals are taken before the shares are dropped"
    holes, places = np.isnan(risk.axes[..., 2]), risk.axes[..., :2].reshape(len(codes), -1)
    firsts, which = np.unique(leaders(np.column_stack([codes, places, holes])), return_inverse=True)
    np.add.at(
        sums := np.zeros((len(firsts), *risk.shares.shape[1:])),
        which,
        risk.shares * quantities[:, None, None],
    )
    own, paired = labels[firsts][:, risk.assets], risk.partners >= 0
    others = _where((risk.assets < 0) & (risk.items >= 0), risk.items.astype(str))
    others = np.where(paired, labels[firsts][:, risk.partners], others)
    own[:, paired], others[:, paired] = np.sort([own[:, paired], others[:, paired]], axis=0)
    times, strikes = (
        _where(np.isfinite(a), a) for a in np.moveaxis(risk.axes[firsts, :, :2], 2, 0)
    )
    kept = ~holes[firsts]
    names, *rest = (column[kept].tolist() for column in (own, others, times, strikes))
    return BucketSums(list(zip(names, itertools.repeat(risk.name), *rest)), sums[kept])


def _where(kept: Any, values: Any) -> Any:
    """As objects, with None in the other places."""
    return Cells(values.ravel(), kept.ravel()).or_none().reshape(values.shape)


def joined_buckets(parts: Sequence[BucketSums]) -> BucketSums:
    """The sums of several batches together."""
    keys = list(itertools.chain.from_iterable(part.keys for part in parts))
    return BucketSums(
        *by_name(keys, np.concatenate([np.zeros((0, SAMPLES)), *(p.shares for p in parts)]))
    )


class BucketTable(dict[str, Any]):
    """A book's buckets as a long table: a dict of columns, which `pandas.DataFrame` takes."""

    def __init__(
        self, sums: BucketSums, confidence: float, freedom: float, today: datetime.date | None
    ) -> None:
        names, fields, others, times, strikes = (objects(k[i] for k in sums.keys) for i in range(5))
        times, strikes = times.astype(float), strikes.astype(float)
        order = np.lexsort((strikes, times, fields.astype(str), names.astype(str)))
        values, stderrs = measured(sums.shares)
        table = {"underlying": names, "field": fields, "other": others}
        if today:
            table["date"] = _where(
                np.isfinite(times), date_at(today, np.nan_to_num(times)).astype(str)
            )
        half = stderrs * student(confidence, freedom)
        table |= {"time": times, "strike": strikes, "value": values, "stderr": stderrs}
        table |= {"ci_low": values - half, "ci_high": values + half}
        super().__init__((name, column[order]) for name, column in table.items())
        self._shares, self._interval = sums.shares[order], (confidence, freedom)

    def sum(self, weights: Any) -> Estimate:
        """The sum of the rows times `weights`, which may be a mask, with an error bar that counts
        how they move together."""
        if np.shape(weights) != (rows := len(self._shares),):
            raise InputError(
                f"weights must have one number for each of the {rows:,} rows, got {shown(weights)}"
            )
        each = np.asarray(weights, float)
        value, stderr = measured((self._shares * each[:, None])[each != 0].sum(axis=0))
        return estimate(float(value), float(stderr), *self._interval)
