"""The kernels cross-compiled for ARM, and run under qemu-user on the arguments of a real launch."""

import hashlib
import shutil
import subprocess

import numpy as np
import pytest

import gpumc as gm
from gpumc.backends.compiled.abi import training_source
from gpumc.backends.compiled.cpu import CpuBackend
from gpumc.backends.selection import get_backend
from gpumc.codegen.compiler import FLAGS
from gpumc.codegen.render import render, standalone
from tests.catalogue import TRADES
from tests.support import price

CROSS, QEMU = "aarch64-linux-gnu-g++", "qemu-aarch64"
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not (shutil.which(CROSS) and shutil.which(QEMU)), reason=f"needs {CROSS} and {QEMU}"
    ),
]
# Reads an image of memory and writes it back. Its first structs begin with offsets into it.
DRIVER = """
extern "C" long read(int, void*, unsigned long), write(int, const void*, unsigned long);
alignas(64) static char memory[1 << 26];
template <class Struct>
Struct* placed(int at, int pointers) {
    for (u64* word = (u64*)(memory + at); pointers--; ++word) *word += *word ? u64(memory) : 0;
    return (Struct*)(memory + at);
}
int main() {
    long size = 0;
    while (long more = read(0, memory + size, sizeof memory - size)) size += more;
    CALL
    for (long done = 0; done < size;) done += write(1, memory + done, size - done);
}
"""
SIMULATE = """
    static Workspace workspace;
    static Real scratch[1 << 14];
    Runtime runtime = {draw_tile, fill_tile, add_block};
    Nets* nets = *(u64*)(memory + 512) ? placed<Nets>(512, 7) : nullptr;
    simulate(placed<Launch>(0, 10), &runtime, &workspace, nets, nets ? scratch : nullptr, 0, 1);
"""
TRAIN = "int barrier = 0; train(placed<Training>(0, 7), &barrier, 0, 1);"


class Emulated(CpuBackend):
    """Its memory is one array, and an address is an offset in that."""

    def __init__(self, folder):
        self.folder, self.calls = folder, 0
        self.memory, self.used = np.zeros(2**26, np.uint8), 1024

    def empty(self, shape, dtype=float):
        size, start = int(np.prod(shape)) * np.dtype(dtype).itemsize, self.used
        self.used += size + -size % 64
        return self.memory[start : start + size].view(dtype).reshape(shape)

    def _address(self, array):
        return array.ctypes.data - self.memory.ctypes.data

    def _call(self, text, precision, argument, nets=b""):
        source = standalone(text, precision, cuda=False)
        binary = self.folder / hashlib.sha256(source.encode()).hexdigest()
        if not binary.exists():
            flags = [flag for flag in FLAGS if flag != "-shared"]
            command = [CROSS, *flags, "-static", "-x", "c++", "-", "-o", binary]
            subprocess.run(command, input=source, text=True, check=True)
        image = argument.ljust(512, b"\0") + nets.ljust(512, b"\0")
        self.memory[:1024] = np.frombuffer(image, np.uint8)
        memory = self.memory[: self.used].tobytes()
        done = subprocess.run([QEMU, binary], input=memory, capture_output=True, check=True)
        self.memory[: self.used], self.calls = np.frombuffer(done.stdout, np.uint8), self.calls + 1

    def _simulate(self, launch, draws, threads, **results):
        nets = b""
        if draws:
            nets = self._packed_nets(draws, launch.precision)[1]
            launch.simulations["draw_rows"] = draws.constructions["rows"][draws.layouts]
        text = render(launch.program, "cpu_kernel.h").replace("launch.h", "cpu_runtime.h")
        argument = self._packed(launch, None, **results)[1]
        self._call(text + DRIVER.replace("CALL", SIMULATE), launch.precision, argument, nets)

    def train(self, regression, training, threads):
        text = training_source(regression) + DRIVER.replace("CALL", TRAIN)
        self._call(text, "float64", self._packed_training(regression, training, 1, 1)[1])


@pytest.mark.parametrize(("precision", "error"), [("float64", 1e-10), ("float32", 1e-4)])
@pytest.mark.parametrize("name", TRADES)
def test_arm_agrees_with_numpy(name, precision, error, tmp_path, monkeypatch):
    emulated = Emulated(tmp_path)
    monkeypatch.setattr(
        "gpumc.engine.runners.get_backend", lambda n: emulated if n == "cpu" else get_backend(n)
    )
    for sampler in ("philox", gm.Sobol()):
        options = {"paths": 1024, "steps_per_year": 9, "sampler": sampler, "threads": 1}
        found = price(*TRADES[name], backend="cpu", precision=precision, **options)
        assert found.price == pytest.approx(price(*TRADES[name], **options).price, rel=error)
    assert emulated.calls >= 2
