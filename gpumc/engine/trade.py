"""A product under a model: traced, with its dates and its numbers."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from gpumc.backends.launch import Floats
from gpumc.engine.timeline import Timeline, timeline
from gpumc.errors import InputError
from gpumc.models.model import Model, Resolution
from gpumc.products.product import Product, dates_of
from gpumc.products.script import Script, finest
from gpumc.products.tracing import script_for
from gpumc.terms.kinds import shown
from gpumc.terms.shadow import flatten

# A bridge is exact only for a diffusion with constant coefficients.
AROUND_JUMPS, AROUND_A_SCHEME = Resolution(512, 128), Resolution(128, 32)
_NO_GRIDS = np.zeros(1)


class Trade(NamedTuple):
    """The first product is the one priced. `data` holds more terms and columns, by their keys."""

    model: Model
    products: tuple[Product, ...]
    script: Script
    timeline: Timeline
    numbers: list[float]
    grids: Floats
    exact: bool  # whether the steps add no bias
    data: Mapping[Hashable, Any] = MappingProxyType({})

    @property
    def steps(self) -> int:
        return len(self.timeline.times) - 1

    @property
    def factors(self) -> int:
        return len(self.script.step.draws)

    def given(self, data: Mapping[Any, Any]) -> Trade:
        return self._replace(data={**self.data, **data})


def check_types(model: Any, products: Sequence[Any] = ()) -> None:
    for product in products:
        if not isinstance(product, Product):
            raise InputError(f"product must be one such as gm.European(...), got {shown(product)}")
    if not isinstance(model, Model):
        raise InputError(f"model must be one such as gm.BlackScholes(...), got {shown(model)}")


def prepare(
    model: Model, products: Sequence[Product], steps_per_year: float | None = None, splits: int = 1
) -> Trade:
    check_types(model, products)
    structure, numbers = [], []
    tables: list[Floats] = []
    for record in (model, *products):
        flat = flatten(record, sum(table.size for table in tables))
        structure.append(flat.structure)
        numbers += flat.numbers
        tables += flat.tables
    script = script_for(model, products, tuple(structure))
    resolution = _resolution(model, script)
    if resolution and steps_per_year:
        resolution = Resolution(steps_per_year)
    dates = timeline(
        tuple((key, dates_of(products[key[0]], key[1])) for key in script.continuous),
        tuple(model._dates(any(script.continuous.values()))),
        resolution,
        model._longest_step(),
        splits,
    )
    grids = np.concatenate([table.ravel() for table in tables]) if tables else _NO_GRIDS
    return Trade(model, tuple(products), script, dates, numbers, grids, resolution is None)


def _resolution(model: Model, script: Script) -> Resolution | None:
    scheme = model._resolution()
    bridge = AROUND_JUMPS if model._jumps else AROUND_A_SCHEME if scheme else None
    return finest(scheme, script.resolution, bridge if script.bridged else None)
