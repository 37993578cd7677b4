"""The exceptions and the warning that gpumc raises."""

from collections.abc import Callable
from typing import Any


class InputError(ValueError):
    """A product, model, option or file is invalid. The message names the field and the repair.

    >>> try:
    ...     gm.BlackScholes(spot=100, vol=-0.2)
    ... except gm.InputError as error:
    ...     print(error)
    vol must not be negative, got -0.2
    """


class BackendError(RuntimeError):
    """A back end cannot run. The message gives the reason and the cure.

    >>> model = gm.BlackScholes(spot=100, vol=0.2, rate=0.05)
    >>> try:
    ...     spots = gm.simulate(model, [1], 100, backend="cpu")
    ... except gm.BackendError:
    ...     spots = gm.simulate(model, [1], 100, backend="numpy")
    """


class RowsRefusedError(InputError):
    """Some trades of a batch are invalid. A book prices the others without them."""

    def __init__(self, messages: dict[int, str]) -> None:
        super().__init__(messages)
        self.messages = messages

    def __str__(self) -> str:
        return next(iter(self.messages.values()))


class AccuracyWarning(UserWarning):
    """A result may be less accurate than its error bar says, or than was asked for.

    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=gm.AccuracyWarning):
    ...     book = gm.price_book("examples/book.csv")
    """


def refuse_rows(mask: Any, message: Callable[[int], str]) -> None:
    """Raises `RowsRefusedError` for the rows where `mask` is true, if there are any."""
    if rows := mask.nonzero()[0].tolist():
        raise RowsRefusedError({row: message(row) for row in rows})


for _public in (InputError, BackendError, AccuracyWarning):
    _public.__module__ = "gpumc"
