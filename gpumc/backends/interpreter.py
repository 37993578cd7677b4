"""The numpy back end: it evaluates a program on arrays, and needs no compiler."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from gpumc.backends import nets, philox
from gpumc.backends.base import Backend
from gpumc.backends.launch import (
    BLOCK,
    TILE,
    Array,
    Floats,
    Indices,
    Launch,
    Net,
    Stored,
    Stream,
    groups,
    record_size,
)
from gpumc.backends.program import Block, Program
from gpumc.graph.operations import OPERATIONS

CHUNK = 16 * BLOCK  # elements of an array that stays in the cache


class NumpyBackend(Backend):
    name = "numpy"
    unit_work = 4e8
    unit_bytes = 2**25

    def describe(self) -> dict[str, str]:
        return {"numpy": np.__version__}

    def encrypt(self, counter: Sequence[int], key: int) -> list[int]:
        return [int(word[0]) for word in philox.encrypt(np, [[part] for part in counter], key)]

    def fill_normals(self, stream: Stream, first_path: int, buffer: Array) -> None:
        tiles, rows, _ = buffer.shape
        for start in range(0, tiles, size := groups(4 * CHUNK, max(rows, 1) * TILE)):
            part = buffer[start : start + size]
            paths = np.arange(len(part) * TILE, dtype=np.uint64) + (first_path + start * TILE)
            part[...] = philox.normals(stream, paths.reshape(-1, TILE), 0, rows).swapaxes(0, 1)

    def fill_net(self, net: Net, first_point: int, buffer: Array) -> None:
        for start in range(0, len(buffer), size := groups(4 * CHUNK, buffer[0].size + 1)):
            part = buffer[start : start + size]
            bits = nets.net_words(np, net.directions, net.scrambles, first_point + start, len(part))
            part[:, net.rows[: len(net.directions)]] = self.special.ndtri(philox.uniforms(bits))
        nets.construct(net, buffer)

    def reduce(self, launch: Launch, draws: Array | None, shifts: Floats) -> Array:
        trades, outputs = shifts.shape
        sums = np.empty((trades, groups(launch.paths, BLOCK), record_size(outputs)))
        with np.errstate(all="ignore"):
            for chosen, paths, values in _outputs(launch, draws, None, None):
                blocks = slice(paths.start // BLOCK, groups(paths.stop, BLOCK))
                sums[chosen, blocks] = block_records(np, values[:, :outputs], shifts[chosen])
        return sums

    def store(self, launch: Launch, draws: Array | None, slots: Indices | None = None) -> Stored:
        program, dtype = launch.program, launch.inputs.dtype
        kept = 0 if slots is None else int(slots.max()) + 1
        stored = Stored(
            np.empty((len(launch.terms), program.outputs, launch.paths), dtype),
            np.empty((kept, len(program.recorded), launch.paths), dtype),
        )
        with np.errstate(all="ignore"):
            for chosen, paths, values in _outputs(launch, draws, slots, stored.records):
                stored.values[chosen, :, paths] = values
        return stored


def block_records(xp: Any, values: Array, shifts: Floats) -> Array:
    """The records [trade, block, entry] of values [trade, output, path]."""
    trades, outputs, paths = values.shape
    blocks = groups(paths, BLOCK)

    def in_blocks(array: Array, padding: Array) -> Array:
        full = xp.empty((*array.shape[:-1], blocks * BLOCK))
        full[..., :paths], full[..., paths:] = array, padding
        return full.reshape(*array.shape[:-1], blocks, BLOCK)

    shifted = in_blocks(values - xp.asarray(shifts)[:, :, None], 0)
    sums = shifted.reshape(trades, outputs, blocks, -1, TILE).sum(axis=3)
    first = in_blocks(values[:, 0], values[:, 0, -1:])
    entries = [
        (shifted[:, i] * shifted[:, j]).sum(-1) for i in range(outputs) for j in range(i + 1)
    ]
    entries += [in_blocks(values[:, 0] != 0, 0).sum(-1), first.max(-1), -first.min(-1)]
    replicates = sums.swapaxes(1, 2).reshape(trades, blocks, -1)
    return xp.concatenate([replicates, xp.stack(entries, axis=-1)], axis=-1)


def _outputs(
    launch: Launch, draws: Array | None, slots: Indices | None, records: Array | None
) -> Iterator[tuple[slice, slice, Array]]:
    """Values [trade, output, path] for bounded runs of trades and paths."""
    program, offsets = launch.program, launch.offsets
    for start in range(0, launch.paths, CHUNK):
        paths = slice(start, min(start + CHUNK, launch.paths))
        count = paths.stop - start
        together = max(1, CHUNK // count)
        for first in range(0, len(launch.inputs), together):
            sims = np.arange(first, min(first + together, len(launch.inputs)))
            kept = None if records is None else records[:, :, paths]
            legs = _walk(launch, sims, paths, draws, slots, kept)
            for low in range(offsets[first], end := offsets[sims[-1] + 1], together):
                trades = slice(low, min(low + together, end))
                owners = np.searchsorted(offsets, np.arange(low, trades.stop), side="right") - 1
                loads = _loads(launch, owners, paths, launch.terms[trades])
                values = np.zeros((len(owners), program.outputs, count), launch.inputs.dtype)
                for states in legs:
                    rows = [np.broadcast_to(s, (len(sims), count))[owners - first] for s in states]
                    for k, y in enumerate(_run(program, "finish", {**loads, "state": rows})):
                        values[:, k] += y
                yield trades, paths, values / len(legs)


def _of(array: Floats, sims: Indices) -> Floats:
    return array[sims] if len(array) > 1 else array


def _loads(launch: Launch, sims: Indices, paths: slice, numbers: Floats) -> dict[str, Any]:
    replicate = (np.arange(paths.start, paths.stop) % TILE).astype(numbers.dtype)
    return {
        "number": numbers.T[:, :, None],
        "grids": [_of(launch.grids, sims)],
        "replicate": [replicate],
    }


def _walk(
    launch: Launch,
    sims: Indices,
    paths: slice,
    draws: Array | None,
    slots: Indices | None,
    records: Array | None,
) -> list[list[Array]]:
    program, inputs = launch.program, launch.inputs[sims]
    loads = _loads(launch, sims, paths, inputs[:, program.states :])
    legs = [list(inputs.T[: program.states, :, None]) for _ in range(launch.legs)]
    table = _of(launch.table, sims).transpose(1, 2, 0)[..., None]
    source = _draws(launch, sims, paths, draws)
    for date in range(launch.steps + 1):
        if date:
            z = next(source)
            for leg, states in enumerate(legs):
                step = {"state": states, "row": table[date - 1], "draw": -z if leg else z}
                legs[leg] = _run(program, "advance", loads | step)
        if slots is not None and records is not None and slots[date] >= 0:
            for i, state in enumerate(program.recorded):
                records[slots[date], i] = legs[0][state]
    return legs


def _draws(launch: Launch, sims: Indices, paths: slice, draws: Array | None) -> Iterator[Array]:
    """The draws [factor, simulation or 1, path] of each step."""
    factors, count = launch.program.factors, paths.stop - paths.start
    index = np.arange(paths.start, paths.stop, dtype=np.uint64)[None] + launch.first_path
    if launch.path_stride:
        index = index + sims.astype(np.uint64)[:, None] * launch.path_stride
    run = 4 * max(1, CHUNK // (index.size * max(factors, 1)))
    for first in range(0, launch.steps, run):
        steps = min(run, launch.steps - first)
        if draws is None:
            z = philox.normals(launch.stream, index, first * factors, steps * factors)
        else:
            rows = slice(first * factors, (first + steps) * factors)
            z = draws[paths.start // TILE : groups(paths.stop, TILE), rows].swapaxes(0, 1)
            z = z.reshape(steps * factors, 1, z.shape[1] * TILE)[..., :count]
        yield from z.astype(launch.inputs.dtype, copy=False).reshape(steps, factors, *index.shape)


@functools.lru_cache(maxsize=256)
def _lifetimes(program: Program, part: str) -> tuple[Block, list[list[int]]]:
    """A block, and the results that each instruction is the last to use."""
    block: Block = getattr(program, part)
    last_use = {arg: i for i, step in enumerate(block.instructions) for arg in step.args}
    dead: list[list[int]] = [[] for _ in block.instructions]
    for place, user in last_use.items():
        if place not in block.results:
            dead[user].append(place)
    return block, dead


def _run(program: Program, part: str, loads: Mapping[str, Any]) -> list[Array]:
    block, dead = _lifetimes(program, part)
    number = loads["number"].dtype.type
    values: list[Any] = [number(0)] * len(block.instructions)
    resume = 0
    for place, (op, args, value) in enumerate(block.instructions):
        if place < resume:
            if OPERATIONS[op].boolean:
                values[place] = np.False_
        elif op == "if":
            resume = 0 if values[args[0]].any() else place + 1 + int(value)
        elif args:
            values[place] = OPERATIONS[op].numpy(*[values[arg] for arg in args])
            for spent in dead[place]:
                values[spent] = None
        else:
            values[place] = number(value) if op == "const" else loads[op][value]
    return [values[result] for result in block.results]
