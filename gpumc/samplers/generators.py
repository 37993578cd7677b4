"""Pseudo-random samplers: Philox, the Mersenne Twister and linear congruential generators."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np

from gpumc.arrays import Array, Indices, groups
from gpumc.backends.base import Backend
from gpumc.backends.interpreted import philox
from gpumc.backends.launch import BLOCK, Draws, Launch, Stream
from gpumc.errors import InputError, refuse_rows
from gpumc.samplers.normal_methods import METHODS
from gpumc.samplers.source import Layout, Sampler, Source, as_buffer, empty_buffer, source_of
from gpumc.terms.kinds import Whole

Word = Annotated[int, Whole(0, 2**64)]


class Generator(Sampler):
    normals: Literal["box_muller", "marsaglia_bray", "rejection", "inverse_cdf"] = "box_muller"


class Philox(Generator):
    """Philox4x32-10, the default. With Box-Muller it runs inside the kernel.

    `first_path` is the index of the first path, for a run that continues another.

    Args:
        normals: How uniforms become normals: "box_muller", "marsaglia_bray", "rejection" or
            "inverse_cdf".
        first_path: The index of the first path.

    >>> sampler = gm.Philox(first_path=2**20)
    """

    first_path: Annotated[int, Whole(0, 2**64 - 2**49)] = 0


class MersenneTwister(Generator):
    """NumPy's MT19937, run on the host and seeded afresh for each block of 1,024 paths.

    Args:
        normals: How uniforms become normals, as for `Philox`.

    >>> sampler = gm.MersenneTwister(normals="inverse_cdf")
    """


class LCG(Generator):
    """x -> (multiplier x + increment) mod modulus, by default with Knuth's MMIX constants.

    The modulus is a power of two, or below 2^32. A run that would outlast the period is refused.

    Args:
        normals: How uniforms become normals, as for `Philox`.
        multiplier, increment, modulus: Whole numbers that define the generator.

    >>> gm.LCG(multiplier=5, increment=1, modulus=16).full_period
    True
    """

    multiplier: Word = 6364136223846793005
    increment: Word = 1442695040888963407
    modulus: Annotated[int, Whole(2, 2**64)] = 2**64

    def check(self) -> None:
        if self.modulus > 2**32 and self.modulus.bit_count() > 1:
            raise InputError(f"modulus must be a power of two or below 2^32, got {self.modulus}")
        for name in ("multiplier", "increment"):
            if getattr(self, name) >= self.modulus:
                raise InputError(f"{name} must be below modulus, got {getattr(self, name)}")

    @property
    def full_period(self) -> bool:
        """Whether it visits every state (Hull and Dobell); with no increment, all but zero."""
        a, m = self.multiplier, self.modulus
        if not self.increment:
            prime = _prime_factors(m) == [m]
            return (
                prime and a > 0 and all(pow(a, (m - 1) // p, m) != 1 for p in _prime_factors(m - 1))
            )
        divisors = _prime_factors(m) + [4] * (m % 4 == 0)
        return math.gcd(self.increment, m) == 1 and all((a - 1) % d == 0 for d in divisors)

    def sequence(self, start: int, count: int) -> Indices:
        """The `count` states that follow the state `start`."""
        count = Whole(1, 2**28).check("count", count)
        states = np.array(
            [_after(self, Whole(0, self.modulus - 1).check("start", start), 1)], np.uint64
        )
        while len(states) < count:
            a, c = _power(self, len(states))
            later = states[: count - len(states)] * np.uint64(a) + np.uint64(c)
            states = np.concatenate(
                [states, later % self.modulus if self.modulus < 2**64 else later]
            )
        return states


def _power(lcg: LCG, steps: int) -> tuple[int, int]:
    """The multiplier and the increment of that many steps."""
    a, c, m = 1, 0, lcg.modulus
    for bit in f"{steps:b}":
        a, c = a * a % m, (a * c + c) % m
        if bit == "1":
            a, c = a * lcg.multiplier % m, (c * lcg.multiplier + lcg.increment) % m
    return a, c


def _after(lcg: LCG, state: int, steps: int) -> int:
    a, c = _power(lcg, steps)
    return (a * state + c) % lcg.modulus


def _prime_factors(n: int) -> list[int]:
    factors, trial = [], 2
    while trial * trial <= n:
        if n % trial == 0:
            factors.append(trial)
            while n % trial == 0:
                n //= trial
        trial += 1
    return factors + [n] * (n > 1)


@dataclass(frozen=True)
class GeneratorSource(Source):
    """Turns a generator's uniforms into normals, a block at a time."""

    sampler: Any

    most_dimensions = 10_000

    def normals(self, backend: Backend, layout: Layout, first: int, paths: int) -> Array:
        method, rows = METHODS[self.sampler.normals], layout.dimensions
        budget = int(method.rows_for(rows))
        blocks = [
            method.normals(
                backend, self.uniforms(backend, layout.stream, start, BLOCK, budget), rows
            )
            for start in range(first, first + paths, BLOCK)
        ]
        return as_buffer(backend, backend.xp.concatenate(blocks, axis=1), layout.precision)


class PhiloxSource(GeneratorSource):
    name = "philox"

    def uniforms(
        self, backend: Backend, stream: Stream, first: int, paths: int, rows: int
    ) -> Array:
        index = backend.xp.arange(paths, dtype=np.uint64) + np.uint64(
            self.sampler.first_path + first
        )
        return philox.uniforms(philox.words(backend.xp, stream, index, 0, rows))


class InlinePhilox(PhiloxSource):
    """Philox with Box-Muller, which a kernel works out for itself."""

    cost = 45

    def check(self, steps: Indices, factors: int, paths: Indices) -> None:
        """It has no limit."""

    def laid_out(self, launch: Launch) -> Launch:
        """A longer path's draws begin with those of a shorter one, so all have one layout."""
        origin = self.sampler.first_path
        return launch._replace(origin=origin) if origin else launch

    has_buffer = False

    def draws(self, backend: Backend, launch: Launch) -> Draws:
        return None

    def normals(self, backend: Backend, layout: Layout, first: int, paths: int) -> Array:
        buffer = empty_buffer(backend, paths, layout.dimensions, layout.precision)
        backend.fill_normals(layout.stream, self.sampler.first_path + first, buffer)
        return buffer


@source_of.register(Philox)
def _philox_source(sampler: Philox) -> Source:
    return (InlinePhilox if sampler.normals == "box_muller" else PhiloxSource)(sampler)


@source_of.register(MersenneTwister)
class TwisterSource(GeneratorSource):
    name = "mersenne_twister"

    def uniforms(
        self, backend: Backend, stream: Stream, first: int, paths: int, rows: int
    ) -> Array:
        def block(index: int) -> Any:
            seeds = np.random.SeedSequence(stream.seed, spawn_key=(stream.number, index))
            return np.random.MT19937(seeds).random_raw((rows, BLOCK))

        blocks = range(first // BLOCK, groups(first + paths, BLOCK))
        return philox.uniforms(backend.xp.asarray(np.hstack([block(i) for i in blocks])))


@source_of.register(LCG)
class CongruentialSource(GeneratorSource):
    name = "lcg"

    def check(self, steps: Indices, factors: int, paths: Indices) -> None:
        super().check(steps, factors, paths)
        rows = METHODS[self.sampler.normals].rows_for(steps * factors)
        self._check_period(groups(paths, BLOCK) * float(BLOCK) * rows)

    def _check_period(self, uniforms: Any) -> None:
        lcg = self.sampler
        if not lcg.full_period:
            raise InputError(f"{lcg} lacks a full period; change its multiplier or increment")
        refuse_rows(
            uniforms >= float(lcg.modulus),
            lambda row: (
                f"this run needs {uniforms[row]:,.0f} uniforms or more, but the sampler's "
                f"period is {lcg.modulus:,}; lower paths, or raise modulus"
            ),
        )

    def uniforms(
        self, backend: Backend, stream: Stream, first: int, paths: int, rows: int
    ) -> Array:
        lcg = self.sampler
        self._check_period(np.array([float(first + paths) * rows]))
        entropy = np.random.SeedSequence(stream.seed, spawn_key=(stream.number,))
        start = 1 + int(entropy.generate_state(1, np.uint64)[0]) % (lcg.modulus - 1)
        states = lcg.sequence(_after(lcg, start, first * rows), max(paths * rows, 1))
        dropped = max(lcg.modulus.bit_length() - 33, 0)  # the low bits have short periods
        uniforms = ((states[: paths * rows] >> dropped) + 0.5) / (lcg.modulus >> dropped)
        return backend.xp.asarray(np.ascontiguousarray(uniforms.reshape(paths, rows).T))


PHILOX = source_of(Philox())
