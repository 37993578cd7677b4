"""The compiler, its cache, and other instruction sets."""

import os
import platform
import shutil

import pytest

import gpumc as gm
from bench.nvrtc import source_of
from gpumc.backends.compiled import pool
from gpumc.backends.selection import get_backend
from gpumc.codegen import compiler
from tests.support import ASIAN, MODEL, ROOT, price, python

SOURCE = 'extern "C" int answer() { return 42; }'


def test_numbers_never_reach_the_source():
    other = gm.Asian(type="put", strike=77, expiry=3, fixings=10_000)
    assert source_of(ASIAN, MODEL) == source_of(other, gm.BlackScholes(spot=5, vol=0.9))


def test_names_never_reach_the_source():
    class Marked(gm.Product):
        marked_term: float

        def setup(self, path):
            path.marked_state = 1.0

        @gm.on("expiry")
        def marked_handler(self, path):
            path.pay(self.marked_term * path.marked_state * path.spot * 1234.5)

    source = "".join(source_of(Marked(expiry=1, marked_term=2), MODEL).sources)
    assert "marked" not in source.lower()
    assert "1234" not in source


def test_a_new_strike_or_vol_compiles_nothing(compiled):
    kernels = get_backend(compiled)._kernels
    price(ASIAN, backend=compiled, variance_reduction="auto", paths=2**13)
    before = len(kernels)
    far = gm.Asian(type="call", strike=190, expiry=2, fixings=7)
    result = price(
        far,
        gm.BlackScholes(spot=100, vol=0.15),
        backend=compiled,
        variance_reduction="auto",
        paths=2**13,
    )
    assert "importance" in result.variance_reduction
    assert len(kernels) == before


def test_a_damaged_entry_is_rebuilt(tmp_path, monkeypatch):
    monkeypatch.setenv("GPUMC_CACHE", str(tmp_path / "first"))
    compiler.find_compiler().load(SOURCE)
    (entry,) = shutil.copytree(tmp_path / "first", tmp_path / "second").iterdir()
    whole = entry.read_bytes()
    entry.write_bytes(whole[:1000])
    monkeypatch.setenv("GPUMC_CACHE", str(entry.parent))
    assert compiler.find_compiler().load(SOURCE).answer() == 42
    assert len(entry.read_bytes()) == len(whole)


def test_a_shared_or_impossible_folder_is_not_used(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    (tmp_path / "shared").mkdir()
    (tmp_path / "shared").chmod(0o777)
    for folder in ("shared", "file/below"):
        monkeypatch.setenv("GPUMC_CACHE", str(tmp_path / folder))
        assert compiler.find_compiler().load(SOURCE).answer() == 42
    assert os.listdir(tmp_path / "shared") == []


def test_with_no_compiler_auto_uses_numpy():
    done = python(
        "-m",
        "gpumc",
        "price",
        ROOT / "examples/book.csv",
        "--paths",
        "2^13",
        PATH="",
        GPUMC_CXX="",
        CUDA_VISIBLE_DEVICES="",
    )
    assert done.returncode == 0, done.stderr
    assert "(numpy, float64" in done.stdout


@pytest.mark.slow
@pytest.mark.parametrize(
    "command", ["clang++", "g++ -march=haswell", "clang++ -march=haswell", "g++ -march=x86-64"]
)
def test_other_compilers_and_lanes_pass(command):
    if not shutil.which(command.split()[0]) or (
        "march" in command and platform.machine() != "x86_64"
    ):
        pytest.skip(f"{command} cannot run here")
    files = [ROOT / "tests/backends" / name for name in ("test_maths.py", "test_agreement.py")]
    done = python("-m", "pytest", "-q", "-x", "-k", "cpu", *files, GPUMC_CXX=command, cwd=ROOT)
    assert done.returncode == 0, done.stdout[-3000:]


def test_a_large_block_is_used_again_only_when_nothing_refers_to_it():
    backend, shape = get_backend("cpu"), (pool.LEAST_BYTES // 8,)
    first = backend.empty(shape, float)
    first[:] = 1
    address, part = first.ctypes.data, first[5:][::2]
    del first
    second = backend.empty(shape, float)
    second[:] = 2
    assert (part == 1).all()
    del part
    assert backend.empty(shape, float).ctypes.data == address
