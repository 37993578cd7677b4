"""The fields and the rules that every model has."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated, Any, TypeAlias

from gpumc import limits
from gpumc.arrays import Ragged
from gpumc.market.curve import VOL, Rate, Yields
from gpumc.terms.annotations import core
from gpumc.terms.columns import value_of
from gpumc.terms.kinds import Kind, Listed, Number, shown
from gpumc.terms.record import fields, per_class
from gpumc.terms.series import disorder, unsorted
from gpumc.terms.stack import Faults, Terms, rule

Numbers: TypeAlias = float | Sequence[float]


def per_asset(kind: Number) -> Listed:
    """A number for all the assets, or a list with one for each."""
    return Listed(kind, limits.ASSETS, or_one=True)


PerAsset: TypeAlias = Annotated[Numbers, per_asset(Number())]
Size: TypeAlias = Annotated[Numbers, per_asset(Number(0))]
Vol: TypeAlias = Annotated[Numbers, per_asset(VOL)]
Cosine: TypeAlias = Annotated[Numbers, per_asset(Number(-1, 1))]


def is_per_asset(kind: Kind) -> bool:
    """Whether a field may hold a list with an entry for each asset."""
    return bool(getattr(core(kind), "or_one", False) or getattr(core(kind), "per_asset", False))


def count_assets(spot: Any) -> int:
    """From a value or a column of the field `spot`."""
    return len(spot) if type(spot) is tuple else 1


class Model(Terms):
    """The base of all models. For dynamics of your own, subclass `gpumc.EquityModel` or
    `gpumc.SDE`.

    Args:
        spot: Today's price.
        rate, dividend_yield: Continuously compounded, a year; numbers or curves.

    >>> isinstance(gm.BlackScholes(spot=100, vol=0.2), gm.Model)
    True
    """

    spot: Annotated[float, Number(0, strict=True)]
    rate: Rate = 0.0
    dividend_yield: Yields = 0.0

    @rule
    def _lists_match_the_assets(self) -> Faults:
        assets = count_assets(self.spot)
        for name in per_asset_fields(type(self)):
            if (
                type(column := getattr(self, name)) is tuple
                and len(column) != assets
                and (column or fields(type(self))[name].default != ())
            ):
                yield (
                    True,
                    lambda row, name=name, column=column: (  # type: ignore[misc]
                        f"{name} must have one entry for each of the {assets} in spot, got "
                        f"{len(column)}: {shown(value_of(column, row))}"
                    ),
                )
        yield not assets, "spot must have at least one entry, got []"


@per_class
def per_asset_fields(cls: type[Model]) -> list[str]:
    """The fields that may hold a list with an entry for each asset."""
    return [name for name, field in fields(cls).items() if is_per_asset(field.kind)]


def correlation_faults(correlation: Any, size: int) -> Faults:
    """The rule for the correlation of `size` assets."""
    if correlation is None and size > 1:
        yield True, f"correlation is missing; {size} assets need a {size} by {size} matrix"
    if correlation is not None and len(correlation) != size:
        rows = len(correlation)
        yield True, f"correlation must be {size} by {size}, to match spot, got {rows} rows"


def grid_faults(model: Any, rows: str, columns: str, grid: str) -> Faults:
    """The rule for a field that is a grid, and the two that are its axes."""
    names, assets = (rows, columns, grid), count_assets(model.spot)
    each = (c if type(c := getattr(model, name)) is tuple else [c] * assets for name in names)
    for down, across, cells in zip(*each, strict=False):
        yield from _one_grid_faults(names, down.values, across.values, cells.shapes)


def _one_grid_faults(
    names: tuple[str, ...], down: Ragged, across: Ragged, shapes: Ragged
) -> Faults:
    yield unsorted(down), lambda row: disorder(names[0], down.row(row))
    yield unsorted(across), lambda row: disorder(names[1], across.row(row))
    height, width = shapes.flat().reshape(-1, 2).T
    yield (
        (height != down.sizes) | (width != across.sizes),
        lambda row: (
            f"{names[2]} must have {down.sizes[row]} rows ({names[0]}) of {across.sizes[row]} "
            f"({names[1]}), got {height[row]} rows of {width[row]}"
        ),
    )
