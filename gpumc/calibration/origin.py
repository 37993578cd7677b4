"""Takes the buckets of a calibrated model's parameters back to the quotes that it was fitted to."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpumc.adjoint.buckets import SAMPLES, Risk
from gpumc.adjoint.fields import ALL
from gpumc.arrays import Floats
from gpumc.calibration.forms import FORMS
from gpumc.calibration.least_squares import Optimum
from gpumc.market.surfaces.quotes import Quotes, Values
from gpumc.terms.stack import ORIGIN

QUOTED = "implied_vols"


class Origin(NamedTuple):
    """Of a calibration: the model's class, its fields with None for those `fitted`, the surface,
    and the optimum. It holds plain data, so that the model can still be pickled."""

    cls: type[Any]
    values: Values
    surface: Values
    fitted: tuple[str, ...]
    point: tuple[float, ...]

    def __hash__(self) -> int:
        return hash(self.point)

    def __eq__(self, other: object) -> bool:
        return self is other

    def needed(self, buckets: Sequence[str]) -> list[str]:
        """The buckets to work out in place of those that are asked for."""
        return [*(name for name in buckets if name != QUOTED), *self._parameters]

    @property
    def _parameters(self) -> list[str]:
        return [f"model.{name}" for name in self.fitted]

    def with_quotes(
        self, risks: Sequence[Risk], buckets: Sequence[str], freedom: Any
    ) -> tuple[Risk, ...]:
        """The risks of one trade that `buckets` asks for, from those that were `needed`."""
        named = {risk.name: risk for risk in risks}
        own = [named[name] for name in self._parameters]
        kept = [risk for risk in risks if risk.name in buckets or risk.name not in self._parameters]
        vols, quotes = self.surface[QUOTED], Quotes.of(self.surface)
        shares = np.zeros((*vols.shape, SAMPLES))
        for slopes, risk in zip(_slopes(self), own, strict=True):
            shares[quotes.rows, quotes.columns] += slopes[:, None] * np.ravel(risk.shares)  # type: ignore[arg-type]
        grids = np.broadcast_arrays(
            self.surface["expiries"][:, None], self.surface["strikes"], vols
        )
        axes, none = np.stack(grids, axis=2).reshape(1, -1, 3), np.full(vols.size, -1)
        places, freedom = (
            np.arange(vols.size).reshape(vols.shape),
            own[0].freedom if own else freedom,
        )
        layout = Risk(QUOTED, places, none, none, none, axes, freedom, None, axes)
        return *kept, layout.with_shares(shares.reshape(1, vols.size, -1))


def origin_of(model: Any, buckets: Sequence[str]) -> Origin | None:
    """If the model was calibrated, and its quotes are among the buckets."""
    found: Origin | None = getattr(model, ORIGIN, None)
    return found if {QUOTED, ALL} & set(buckets) else None


@functools.lru_cache(maxsize=64)
def _slopes(origin: Origin) -> Floats:
    with np.errstate(all="ignore"):
        return Optimum(
            FORMS[origin.cls], origin.values, Quotes.of(origin.surface), origin.point
        ).slopes()
