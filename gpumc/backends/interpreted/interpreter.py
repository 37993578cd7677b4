"""The numpy back end: it evaluates a program on arrays, and needs no compiler."""

from collections.abc import Iterator, Sequence

import numpy as np

from gpumc.arrays import Array, Floats, Indices, Ragged, groups, ranges, split_by, starts_of
from gpumc.backends.base import Backend
from gpumc.backends.interpreted import nets as net_draws
from gpumc.backends.interpreted import philox
from gpumc.backends.interpreted.inputs import CHUNK, loads_for, step_draws
from gpumc.backends.interpreted.regression import train_on_arrays
from gpumc.backends.interpreted.sweeps import swept
from gpumc.backends.launch import (
    BLOCK,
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
from gpumc.backends.records import block_records, merged_runs, record_size
from gpumc.codegen.evaluation import evaluate_block


class NumpyBackend(Backend):
    name = "numpy"
    unit_work = 2e9
    unit_bytes = 2**25

    def describe(self) -> dict[str, str]:
        return {"numpy": np.__version__}

    def records_for(self, paths: Indices) -> Indices:
        blocks: Indices = groups(paths, BLOCK)
        return blocks

    def encrypt(self, counter: Sequence[int], key: int) -> list[int]:
        return [int(word[0]) for word in philox.encrypt(np, [[part] for part in counter], key)]

    def fill_normals(self, stream: Stream, first_path: int, buffer: Array) -> None:
        tiles, rows, _ = buffer.shape
        for start in range(0, tiles, size := groups(4 * CHUNK, max(rows, 1) * TILE)):
            part = buffer[start : start + size]
            paths = np.arange(len(part) * TILE, dtype=np.uint64) + (first_path + start * TILE)
            part[...] = philox.normals(stream, paths.reshape(-1, TILE), 0, rows).swapaxes(0, 1)

    def fill_nets(self, nets: Nets, stream: Stream, fills: Indices, values: Array) -> None:
        for layout, first, tiles, start in fills.tolist():
            built = nets.constructions[layout]
            buffer = values[start : start + tiles * built["rows"] * TILE].reshape(tiles, -1, TILE)
            if len(nets.directions) < built["steps"] * nets.factors:
                self.fill_normals(stream, first, buffer)
            net_draws.fill(nets, built, first // TILE, buffer, 4 * CHUNK)

    def reduce(self, launch: Launch, draws: Draws, outputs: int) -> Floats:
        each = launch.simulations
        blocks = self.records_for(each["paths"]).repeat(each["trades"])
        sums, starts = np.empty((blocks.sum(), record_size(outputs))), starts_of(blocks)
        with np.errstate(all="ignore"):
            for trades, paths, values in _outputs(launch, self.buffered(draws, launch), None, None):
                places = np.arange(paths.start // BLOCK, groups(paths.stop, BLOCK))
                sums[starts[trades, None] + places] = block_records(np, values[:, :outputs])
        return merged_runs(sums, blocks, outputs)

    def store(
        self, launch: Launch, draws: Draws, dates: Ragged | None = None, threads: int = 1
    ) -> Stored:
        program, dtype, each = launch.program, launch.inputs.dtype, launch.simulations
        kept, count = 0 if dates is None else dates.sizes.sum(), each["paths"][0]
        values = np.empty((each["trades"].sum(), program.outputs, count), dtype)
        records = np.empty((kept, len(program.recorded), count), dtype)
        slots, buffer = None if dates is None else launch.slots(dates), self.buffered(draws, launch)
        with np.errstate(all="ignore"):
            for trades, paths, found in _outputs(launch, buffer, slots, records):
                values[trades, :, paths] = found
        return Stored(values, records)

    def train(self, regression: Regression, training: Training, threads: int) -> None:
        with np.errstate(all="ignore"):
            train_on_arrays(self, regression, training)

    def sweep(self, launch: Launch, draws: Draws) -> Floats:
        with np.errstate(all="ignore"):
            return swept(launch, self.buffered(draws, launch), self.tape_numbers)


def _outputs(
    launch: Launch, buffer: Buffer | None, slots: Indices | None, records: Array | None
) -> Iterator[tuple[Indices, slice, Array]]:
    """Values [trade, output, path] for bounded sets of trades and runs of paths."""
    each = launch.simulations
    places = starts_of(each["trades"])
    for alike in split_by(each["paths"], each["mirrored"]):
        alike, total = alike[each["dates"][alike].argsort()], int(each["paths"][alike[0]])
        for start in range(0, total, CHUNK):
            paths = slice(start, min(start + CHUNK, total))
            together = max(1, CHUNK // (paths.stop - start))
            for low in range(0, len(alike), together):
                part = launch.take(chosen := alike[low : low + together])
                draws = buffer and Buffer(buffer.values, buffer.starts[chosen], buffer.rows[chosen])
                kept = None if records is None else records[:, :, paths]
                finals = _walk(part, paths, draws, slots, kept)
                trades = ranges(places[chosen], part.simulations["trades"])
                for some, values in _settled(part, paths, finals, together):
                    yield trades[some], paths, values


def _settled(
    launch: Launch, paths: slice, finals: list[list[Array]], together: int
) -> Iterator[tuple[slice, Array]]:
    each, count, rows = launch.simulations, paths.stop - paths.start, launch.trade_rows()
    owners = np.arange(len(each)).repeat(each["trades"])
    for low in range(0, len(rows), together):
        mine = owners[some := slice(low, low + together)]
        loads = loads_for(launch, each[mine], paths, launch.terms[rows[some]])
        values = np.zeros((len(mine), launch.program.outputs, count), launch.inputs.dtype)
        for states in finals:
            loads["state"] = [np.broadcast_to(state, (len(each), count))[mine] for state in states]
            for k, y in enumerate(evaluate_block(launch.program, "finish", loads)):
                values[:, k] += y
        yield some, values / len(finals)


def _walk(
    launch: Launch, paths: slice, buffer: Buffer | None, slots: Indices | None, records: Array
) -> list[list[Array]]:
    """The final states of the paths, and of their mirror images. A shorter walk waits."""
    program, inputs, each = launch.program, launch.inputs, launch.simulations
    loads = loads_for(launch, each, paths, inputs[:, program.states :])
    walks = [list(inputs.T[: program.states, :, None]) for _ in range(1 + each["mirrored"][0])]
    steps, source = each["dates"] - 1, step_draws(launch, paths, buffer)
    rows = each["row"] + np.minimum(np.arange(steps.max() + 1)[:, None], steps)
    table, fewest = launch.table[rows].swapaxes(1, 2)[..., None], int(steps.min())
    for date in range(len(rows)):
        z = next(source) if date else None
        for mirror, states in enumerate(walks if date else ()):
            step = {"state": states, "row": table[date], "draw": -z if mirror else z}  # type: ignore[operator]
            walks[mirror] = evaluate_block(program, "advance", loads | step)
            if date > fewest:
                pairs = zip(walks[mirror], states, strict=True)
                walks[mirror] = [np.where((date <= steps)[:, None], *pair) for pair in pairs]
        if slots is not None and (kept := (slots[rows[date]] >= 0) & (date <= steps)).any():
            for i, state in enumerate(program.recorded):
                values = np.broadcast_to(walks[0][state], (len(each), records.shape[2]))
                records[slots[rows[date]][kept], i] = values[kept]
    return walks
