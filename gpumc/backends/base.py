"""The interface of a back end, with the array layer: all that knows CuPy from NumPy."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gpumc.arrays import Array, Floats, Indices, Ragged, groups, starts_of
from gpumc.backends.launch import (
    TILE,
    Buffer,
    Draws,
    Launch,
    Nets,
    Regression,
    Stored,
    Stream,
    Training,
)
from gpumc.backends.sweeps import sum_counts

PIECE = 256


class Capacity(NamedTuple):
    """How large a launch should be. Work is simple vector instructions times paths."""

    most_work: float
    least_work: float  # below which it is not worth spreading over more threads or workers
    least_blocks: int = 1  # of paths, which keep the whole device busy
    together: int = 1  # simulations that should share each block of draws


class Backend(ABC):
    """Runs programs. A buffer of draws is an array [tile, row, TILE] in its memory."""

    name: ClassVar[str]
    unit_work: ClassVar[float]  # the most work of one launch, which keeps Ctrl-C alive
    unit_bytes: ClassVar[int]  # the most draws and records that one launch holds
    stages_nets: ClassVar[bool] = False  # whether its kernels make a net's draws with no buffer
    tape_numbers: ClassVar[int] = 16384  # that a sweep keeps for a path, before it uses checkpoints
    xp: Any = np
    devices = 0  # GPUs

    @property
    def special(self) -> Any:
        """SciPy's special functions for this back end's arrays."""
        import scipy.special

        return scipy.special

    def capacity(self, precision: str) -> Capacity:
        return Capacity(self.unit_work, self.unit_work / 256, together=16)

    def launch_bytes(self) -> int:
        """The memory that one launch may fill."""
        return self.unit_bytes

    def records_for(self, paths: Indices) -> Indices:
        """How many records a trade needs at once, while so many of its paths are summed."""
        return np.ones_like(paths)

    def sweep_bytes(self, launch: Launch) -> int:
        """The memory that a sweep fills, besides its draws."""
        return int(sum_counts(launch).sum()) * 8 * TILE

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

    def current_device(self) -> int:
        """The calling thread's GPU."""
        return 0

    def prove(self, device: int) -> None:  # noqa: B027
        """Raises `BackendError` unless a kernel runs on that GPU."""

    def on_device(self, device: int) -> contextlib.AbstractContextManager[Any]:
        """Ties the calling thread to one GPU, whose failures become a `BackendError`."""
        return _ANYWHERE

    def release(self) -> None:  # noqa: B027
        """Hands cached memory back, after an allocation has failed."""

    def buffered(self, draws: Draws, launch: Launch) -> Buffer | None:
        """The draws in a buffer, unless they are Philox's."""
        return self.net_buffer(draws, launch) if isinstance(draws, Nets) else draws

    def net_buffer(self, nets: Nets, launch: Launch) -> Buffer:
        """The draws of every simulation. Those that have the same ones share them."""
        chosen, paths, which = launch.distinct_draws()
        tiles, layouts = groups(paths, TILE), nets.layouts[chosen]
        rows = nets.constructions["rows"][layouts]
        starts = starts_of(sizes := tiles * rows * TILE)
        values = self.empty((int(sizes.sum()),), launch.precision)
        fills = np.column_stack([layouts, launch.simulations["first"][chosen], tiles, starts])
        self.fill_nets(nets, launch.stream, fills, values)
        return Buffer(values, starts[which], rows[which])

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
    def fill_nets(self, nets: Nets, stream: Stream, fills: Indices, values: Array) -> None:
        """Each of `fills` is a construction, a first path, a count of tiles, and where in `values`
        they start. Philox gives the dimensions that the net lacks."""

    @abstractmethod
    def reduce(self, launch: Launch, draws: Draws, outputs: int) -> Floats:
        """One record [trade, entry] of the first outputs for each trade, on the host."""

    @abstractmethod
    def store(
        self, launch: Launch, draws: Draws, dates: Ragged | None = None, threads: int = 1
    ) -> Stored:
        """Every path's outputs, and its recorded states on each simulation's `dates`.

        All the simulations have the same number of paths.
        """

    @abstractmethod
    def sweep(self, launch: Launch, draws: Draws) -> Floats:
        """The sums [sum, TILE] of an adjoint program for each simulation in turn, on the host.

        Each simulation has one trade, and whole tiles of paths.
        """

    @abstractmethod
    def train(self, regression: Regression, training: Training, threads: int) -> None:
        """Fits the exercise rules of some trades, from their last date to their first."""


_ANYWHERE = contextlib.nullcontext()
