"""The options that everything random shares: the seed, the sampler and the back end."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal

import numpy as np

from gpumc import limits
from gpumc.arrays import Array, groups
from gpumc.backends.base import Backend
from gpumc.backends.launch import BLOCK, Stream
from gpumc.backends.selection import get_backend
from gpumc.errors import InputError
from gpumc.samplers.generators import LCG, PHILOX, MersenneTwister
from gpumc.samplers.given import GivenDraws
from gpumc.samplers.nets import SOBOL
from gpumc.samplers.source import PRICING, Layout, Sampler, Source, as_rows, source_of
from gpumc.terms.kinds import Kind, Whole, is_list, shown, suggestion
from gpumc.terms.record import Record

SOURCES = {s.name: s for s in (PHILOX, SOBOL, source_of(MersenneTwister()), source_of(LCG()))}


class _SamplerKind(Kind):
    def check(self, name: str, value: Any) -> Any:
        if isinstance(value, Source | Sampler):
            return value if isinstance(value, Source) else source_of(value)
        if is_list(value):
            return GivenDraws.checked(value)
        if not isinstance(value, str) or value not in ("auto", *SOURCES):
            raise InputError(
                f"{name} {shown(value)} is unknown; {suggestion(value, ['auto', *SOURCES])}"
            )
        return SOURCES.get(value, value)


class Randomness(Record):
    seed: Annotated[int, Whole(0, 2**64 - 1)] = 0
    sampler: Annotated[Any, _SamplerKind()] = "auto"
    backend: Literal["auto", "cuda", "cpu", "numpy"] = "auto"

    @property
    def source(self) -> Source:
        """The sampler's, or Philox for "auto"."""
        return PHILOX if isinstance(self.sampler, str) else self.sampler

    def started_backend(self) -> Backend:
        return get_backend(self.backend)

    def balanced(self, paths: int, *, down: bool = False) -> int:
        """The nearest count of paths that keeps the sampler's balance."""
        return int(self.source.balanced(np.array([paths]), down=down)[0])

    def uniforms(self, rows: int, count: int, first: int = 0) -> Array:
        """[row, count], from a `first` that starts a block."""
        self.source.check(np.ones(1, int), rows, np.array([first + count]))
        whole, stream = groups(count, BLOCK) * BLOCK, Stream(self.seed, PRICING)
        return self.source.uniforms(self.started_backend(), stream, first, whole, rows)[:, :count]

    def normals(self, rows: int, count: int, first: int = 0) -> Array:
        """[row, count], by the sampler's own method."""
        self.source.check(np.ones(1, int), rows, np.array([first + count]))
        layout = Layout(Stream(self.seed, PRICING), 1, rows, "float64")
        buffer = self.source.normals(self.started_backend(), layout, first, count)
        return as_rows(buffer, rows)[:, :count]


def sample_size(count: int, numbers: int, name: str = "count") -> int:
    """A count of samples that the caller keeps, each of so many numbers."""
    count = Whole(1, limits.PATHS).check(name, count)
    if 8 * count * numbers > limits.ENSEMBLE_BYTES:
        most = limits.ENSEMBLE_BYTES // (8 * numbers)
        raise InputError(
            f"{name} must be at most {most:,} here, to keep them within "
            f"{limits.ENSEMBLE_BYTES >> 30} GiB, got {count:,}"
        )
    return count


def chunks(start: int, stop: int, rows: int, cells: int = 2**20) -> Iterator[tuple[int, int]]:
    """(first, count) of runs of whole blocks, a power of two each, that hold about `cells`."""
    size = BLOCK << max((cells // (BLOCK * max(rows, 1))).bit_length() - 1, 0)
    return ((first, min(size, stop - first)) for first in range(start, stop, size))
