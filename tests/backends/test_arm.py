"""The kernels cross-compiled for ARM, and run under qemu-user on the arguments of a real launch."""

import shutil
import subprocess

import numpy as np
import pytest

import gpumc as gm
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
# Reads an image of memory, whose first words are pointers into it, and writes it back.
DRIVER = """
extern "C" long read(int, void*, unsigned long), write(int, const void*, unsigned long);
alignas(64) static char memory[1 << 26];
static Workspace workspace;
int main() {
    long size = 0;
    while (long more = read(0, memory + size, sizeof memory - size)) size += more;
    u64 *words = (u64*)memory;
    u64 pointers = words[0], point = words[1], tiles = words[2], rows = words[3];
    for (u64 i = 0; i < pointers; ++i) if (words[8 + i]) words[8 + i] += u64(memory);
    Runtime runtime = {draw_tile, reduce_block};
    if (tiles) fill_net((Net*)(words + 8), point, tiles, rows, (Real*)(memory + words[4]));
    else simulate((Launch*)(words + 8), &runtime, &workspace);
    for (long done = 0; done < size;) done += write(1, memory + done, size - done);
}
"""


class Emulated(CpuBackend):
    """Its memory is one array, and an address is an offset in that."""

    def __init__(self, folder):
        self.folder, self.built = folder, {}
        self.memory, self.used = np.zeros(2**26, np.uint8), 1024
        self.xp = type(
            "xp", (), {"empty": staticmethod(self.empty), "stack": staticmethod(np.stack)}
        )

    def empty(self, shape, dtype=float):
        size, start = int(np.prod(shape)) * np.dtype(dtype).itemsize, self.used
        self.used += size + -size % 64
        return self.memory[start : start + size].view(dtype).reshape(shape)

    def _address(self, array):
        return array.ctypes.data - self.memory.ctypes.data

    def build(self, program, precision):
        self.binary = self.folder / f"{program.digest}-{precision}"
        if not self.binary.exists():
            text = render(program, "cpu_kernel.h").replace("launch.h", "cpu_runtime.h") + DRIVER
            flags = [flag for flag in FLAGS if flag != "-shared"]
            command = [CROSS, *flags, "-static", "-x", "c++", "-", "-o", self.binary]
            subprocess.run(
                command, input=standalone(text, precision, cuda=False), text=True, check=True
            )

    def _call(self, header, argument):
        image = np.array(header, np.uint64).tobytes().ljust(64, b"\0") + argument.tobytes()
        self.memory[: len(image)] = np.frombuffer(image, np.uint8)
        done = subprocess.run(
            [QEMU, self.binary],
            input=self.memory[: self.used].tobytes(),
            capture_output=True,
            check=True,
        )
        self.memory[: self.used] = np.frombuffer(done.stdout, np.uint8)

    def _simulate(self, launch, argument, buffered):
        self.build(launch.program, launch.precision)
        self._call([11], argument)

    def _fill(self, kernel, argument, first, buffer):
        assert kernel == "fill_net"
        self._call([7, first, *buffer.shape[:2], self._address(buffer)], argument)


@pytest.mark.parametrize(("precision", "error"), [("float64", 1e-10), ("float32", 1e-4)])
@pytest.mark.parametrize("name", [name for name in TRADES if name != "bermudan"])
def test_arm_agrees_with_numpy(name, precision, error, tmp_path, monkeypatch):
    emulated = Emulated(tmp_path)
    monkeypatch.setattr(
        "gpumc.engine.runners.get_backend", lambda n: emulated if n == "cpu" else get_backend(n)
    )
    for sampler in ("philox", gm.Sobol()):
        options = {"paths": 1024, "steps_per_year": 9, "sampler": sampler, "threads": 1}
        found = price(*TRADES[name], backend="cpu", precision=precision, **options)
        assert found.price == pytest.approx(price(*TRADES[name], **options).price, rel=error)
    assert emulated.binary.exists()
