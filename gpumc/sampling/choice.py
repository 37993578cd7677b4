"""The options that everything random shares: the seed, the sampler and the back end."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal

import numpy as np

from gpumc import limits
from gpumc.backends.base import Backend
from gpumc.backends.launch import BLOCK, Array, Stream, groups
from gpumc.backends.selection import get_backend
from gpumc.errors import InputError
from gpumc.sampling.generators import LCG, MersenneTwister, Philox
from gpumc.sampling.given import Draws
from gpumc.sampling.nets import Sobol
from gpumc.sampling.sampler import PRICING, Layout, Sampler, as_rows
from gpumc.terms.kinds import Kind, Whole, is_list, shown, suggestion
from gpumc.terms.record import Record

PHILOX, SOBOL = Philox(), Sobol()
SAMPLERS: dict[str, Sampler] = {s._name: s for s in (PHILOX, SOBOL, MersenneTwister(), LCG())}


class _SamplerKind(Kind):
    def check(self, name: str, value: Any) -> Any:
        if isinstance(value, Sampler):
            return value
        if is_list(value):
            return Draws(normals=value)
        if not isinstance(value, str) or value not in ("auto", *SAMPLERS):
            raise InputError(
                f"{name} {shown(value)} is unknown; {suggestion(value, ['auto', *SAMPLERS])}"
            )
        return SAMPLERS.get(value, value)


class Randomness(Record):
    seed: Annotated[int, Whole(0, 2**64 - 1)] = 0
    sampler: Annotated[Any, _SamplerKind()] = "auto"
    backend: Literal["auto", "cuda", "cpu", "numpy"] = "auto"

    @property
    def _sampler(self) -> Sampler:
        return PHILOX if isinstance(self.sampler, str) else self.sampler

    @property
    def _backend(self) -> Backend:
        return get_backend(self.backend)

    def _uniforms(self, rows: int, count: int, first: int = 0) -> Array:
        """[row, count], from a `first` that starts a block."""
        self._sampler._check(self._layout(rows), first + count)
        whole = groups(count, BLOCK) * BLOCK
        stream = Stream(self.seed, PRICING)
        return self._sampler._uniforms(self._backend, stream, first, whole, rows)[:, :count]

    def _normals(self, rows: int, count: int, first: int = 0) -> Array:
        self._sampler._check(layout := self._layout(rows), first + count)
        return as_rows(self._sampler._normals(self._backend, layout, first, count), rows)[:, :count]

    def _layout(self, rows: int) -> Layout:

        return Layout(Stream(self.seed, PRICING), 1, rows, "float64", np.float32(1).tobytes())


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
