"""The interface of a back end, with the array layer: all that knows CuPy from NumPy."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from gpumc.backends.launch import Array, Floats, Indices, Launch, Net, Stored, Stream

PIECE = 256


class Backend(ABC):
    """Runs programs. A buffer of draws is an array [tile, row, TILE] in its memory."""

    name: ClassVar[str]
    unit_work: ClassVar[float]  # vector instructions times paths in about 50 ms
    unit_bytes: ClassVar[int] = 2**19  # of draws and records that one launch holds
    shares_draws: ClassVar[bool] = False  # whether reading draws is faster than making them
    xp: Any = np
    devices = 0  # GPUs

    @property
    def special(self) -> Any:
        """SciPy's special functions for this back end's arrays."""
        import scipy.special

        return scipy.special

    def to_host(self, array: Array) -> Any:
        return np.asarray(array)

    def empty(self, shape: Sequence[int], dtype: Any) -> Array:
        return self.xp.empty(shape, dtype)

    def gram(self, a: Array, b: Array) -> Floats:
        """a @ b.T for a few long rows, on the host.

        BLAS gets short pieces, which it does not split, so its thread count changes no bit.
        """
        whole = a.shape[1] // PIECE * PIECE
        left, right = (x[:, :whole].reshape(len(x), -1, PIECE).swapaxes(0, 1) for x in (a, b))
        product: Floats = (left @ right.swapaxes(1, 2)).sum(axis=0) + a[:, whole:] @ b[:, whole:].T
        return product

    def combine(self, weights: Floats, rows: Array) -> Array:
        """weights @ rows, for a small vector or matrix of weights on the host."""
        return weights @ rows

    def use_device(self, index: int) -> None:  # noqa: B027
        """Ties the calling thread to one GPU."""

    def release(self) -> None:  # noqa: B027
        """Hands cached memory back, after an allocation has failed."""

    @abstractmethod
    def describe(self) -> dict[str, str]:
        """Facts for `gpumc doctor`."""

    @abstractmethod
    def encrypt(self, counter: Sequence[int], key: int) -> list[int]:
        """One block of Philox4x32-10."""

    @abstractmethod
    def fill_normals(self, stream: Stream, first_path: int, buffer: Array) -> None:
        """Philox normals in every row. The rows are a multiple of four."""

    @abstractmethod
    def fill_net(self, net: Net, first_point: int, buffer: Array) -> None:
        """A point of the net in each tile. Rows that the net lacks must already hold normals."""

    @abstractmethod
    def reduce(self, launch: Launch, draws: Array | None, shifts: Floats) -> Array:
        """Records [trade, block, entry] of the first outputs, less `shifts` [trade, output]."""

    @abstractmethod
    def store(self, launch: Launch, draws: Array | None, slots: Indices | None = None) -> Stored:
        """Every path's outputs, and its recorded states at the dates whose slot is not -1."""
