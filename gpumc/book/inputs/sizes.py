"""The signed size of each position, from its quantity, its side and its multiplier."""

from __future__ import annotations

from collections.abc import Set

import numpy as np

from gpumc.arrays import Floats
from gpumc.book.files.cells import distinct, spelling
from gpumc.book.inputs.fields import read_numbers
from gpumc.book.inputs.sources import SIGNS, Source
from gpumc.terms.kinds import Number, shown


def sizes_of(book: Source, parameters: Set[str]) -> tuple[Floats, dict[int, str]]:
    """And the errors by row. A column that is some class's own parameter is left to that class."""

    def numbers(name: str, kind: Number) -> tuple[Floats, dict[int, str]]:
        return read_numbers(name, book.cells(name), kind, book.notation(name), 1)

    sizes, errors = numbers("quantity", Number())
    if "side" in book.columns and "side" not in parameters:
        cells = book.cells("side").shown()
        chosen, which = distinct(cells)
        words = [spelling(str(cell)[:20]) for cell in cells[chosen]]
        signs = np.array([SIGNS.get(word, 0) for word in words])[which]
        for row in np.flatnonzero(book.cells("side").filled & (signs == 0)).tolist():
            errors.setdefault(row, f"side must be buy or sell, got {shown(cells[row])}")
        for row in np.flatnonzero((signs > 0) & (sizes < 0)).tolist():
            errors[row] = (
                f"quantity is {shown(sizes[row])}, but the side is {shown(cells[row])}; make the "
                "quantity positive, or the side a sell"
            )
        sizes = np.where(signs < 0, -abs(sizes), sizes)
    if "multiplier" in book.columns and "multiplier" not in parameters:
        multipliers, more = numbers("multiplier", Number(0, strict=True))
        sizes, errors = sizes * multipliers, more | errors
    sizes[list(errors)] = np.nan
    return sizes, errors
