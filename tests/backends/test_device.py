"""How the simulated GPU is used: its launches and waits, its memory, and its failures."""

import json

import pytest

from gpumc.backends.compiled import gpus
from tests.support import REAL_GPU, python

pytestmark = pytest.mark.cuda
PRELUDE = """
import collections, json, warnings, cudasim.api as api
seen, grids, launch = collections.Counter(), [], api.Kernel.launch
for name in ("deviceSynchronize", "streamSynchronize", "eventSynchronize", "memcpy"):
    api.CALLS[name] = lambda *a, _call=api.CALLS[name]: seen.update(["waits"]) or _call(*a)
def watched(kernel, grid, *rest):
    seen.update(["launches"])
    grids.extend([grid[0]] * (kernel.name == "simulate"))
    return launch(kernel, grid, *rest)
api.Kernel.launch = watched
import gpumc as gm
from bench.workloads import ASIAN, BLACK_SCHOLES as MODEL, CALL, unlike_book
warnings.simplefilter("ignore", gm.AccuracyWarning)
def counted(run):
    seen.clear(), grids.clear(), run()
    return dict(seen, grids=list(grids))
def put(dates):
    return gm.Bermudan(type="put", strike=100, expiry=1, exercise=dates)
def failure(run):
    try:
        run()
    except gm.BackendError as error:
        return str(error)
def show(*values):
    print(json.dumps(values), flush=True)
"""


def on_simulator(script, **variables):
    done = python("-c", PRELUDE + script, simulated=True, **variables)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.fixture(scope="module")
def counts():
    """One process measures them all, since starting the simulator is slow."""
    script = """
gm.price(CALL, MODEL, paths=64)
books = [counted(lambda: gm.price_book(unlike_book("asian", n), paths=64)) for n in (200, 2000)]
dates = [counted(lambda: gm.price(put(n), MODEL, paths=1024)) for n in (5, 50)]
few = lambda n: unlike_book("bermudan", n) | {"exercise": 2}
trades = [counted(lambda: gm.price_book(few(n), paths=64)) for n in (1, 10)]
show(books, dates, trades, counted(lambda: gm.price(CALL, MODEL)))
"""
    return dict(zip(("books", "dates", "trades", "default"), on_simulator(script), strict=True))


@pytest.mark.xdist_group("device")
def test_ten_times_the_trades_take_at_most_twice_the_launches_and_waits(counts):
    few, many = counts["books"]
    assert many["launches"] <= 2 * few["launches"] <= 4
    assert 0 < many["waits"] <= 2 * few["waits"] <= 2


@pytest.mark.xdist_group("device")
@pytest.mark.parametrize("more", ["dates", "trades"])
def test_exercise_takes_no_launch_or_wait_for_each_date_or_trade(counts, more):
    few, many = counts[more]
    assert 0 < many["waits"] <= few["waits"] <= 3
    assert many["launches"] <= few["launches"] <= 4


@pytest.mark.xdist_group("device")
def test_a_default_run_gives_108_multiprocessors_several_waves(counts):
    """Of four thread blocks on each, and in one launch after the pilot's."""
    assert len(counts["default"]["grids"]) == 2
    assert counts["default"]["grids"][1] >= 2 * 4 * 108


def test_neither_more_gpus_nor_sobols_buffer_shrink_a_launch():
    script = """
class Seen(Exception):
    pass
def stop_at_the_first_walk(kernel, grid, *rest):
    if kernel.name == "simulate":
        raise Seen(grid[0])
api.Kernel.launch = stop_at_the_first_walk
api.LIMITS["multiProcessorCount"] = "MultiProcessorCount", 108
def largest(**options):
    try:
        gm.price(ASIAN, MODEL, variance_reduction="none", **options)
    except Seen as first:
        return first.args[0]
show(largest(paths=2**21), largest(paths=2**21, devices="all"), largest(sampler="sobol"))
"""
    found = on_simulator(script, CUDASIM_DEVICES="8", CUDASIM_MEMORY_MB="4096")
    assert found == [2**14, 2**14, 2**11]


def test_a_full_first_gpu_does_not_stop_the_second_or_last_for_ever():
    script = """
import cupy
hog = cupy.empty(api.CAPACITY, "u1")
run = lambda **options: gm.price(CALL, MODEL, paths=2048, backend="cuda", **options).price
refusal, second = failure(run), run(devices=[1])
del hog
show(refusal, second, run())
"""
    refusal, second, first = on_simulator(script, CUDASIM_DEVICES="2", CUDASIM_MEMORY_MB="8")
    assert "GPU 0" in refusal
    assert "name another GPU in devices" in refusal
    assert first == second


MEMORY = """
matching = [gm.MomentMatching(forward=True)]
asian = gm.Asian(type="call", strike=100, expiry=1, fixings=8)
runs = (
    lambda: gm.price(put(12), MODEL, paths=1024).price,
    lambda: gm.price(asian, MODEL, paths=2**14, variance_reduction=matching).price,
)
"""


def test_training_and_matching_take_smaller_pieces_when_memory_runs_out():
    script = (
        MEMORY
        + """
import cupy
roomy = [run() for run in runs]
hog = cupy.empty(api.CAPACITY - 3 * 2**20, "u1")
tight = [run() for run in runs]
rest = cupy.empty(3 * 2**20 - 2**16, "u1")
show(roomy, tight, [failure(run) for run in runs])
"""
    )
    roomy, tight, failures = on_simulator(script, CUDASIM_MEMORY_MB="64")
    assert tight == roomy
    assert all("has no memory for" in failure for failure in failures)


@pytest.mark.parametrize("start", ["gm.price(CALL, MODEL, paths=64)", "import cupy; cupy.empty(1)"])
def test_a_forked_child_is_told_to_spawn(start):
    script = f"""
import os
{start}
if os.fork() == 0:
    show(*(failure(lambda: gm.price(CALL, MODEL, paths=64, backend=b)) for b in ("auto", "cuda")))
    os._exit(0)
os.wait()
"""
    assert all("get_context('spawn')" in failure for failure in on_simulator(script))


FAULT = """
import cupy
gm.price(CALL, MODEL, paths=64)
def fault(*_):
    api.Kernel.launch = watched
    raise cupy.cuda.runtime.CUDARuntimeError(700)
api.Kernel.launch = fault
"""


def test_a_sticky_fault_is_explained_on_every_later_call():
    script = FAULT + "show(*(failure(lambda: gm.price(CALL, MODEL, paths=64)) for _ in range(2)))"
    assert all("restart it" in failure for failure in on_simulator(script))


def test_a_poisoned_worker_ends_so_that_dask_restarts_it():
    script = """
from gpumc.engine.cluster import _Errand
from gpumc.engine.runners import Task
_Errand(Task(lambda backend: backend.encrypt([0] * 4, 0), ()), "cuda", gm.__version__)()
"""
    done = python("-c", PRELUDE + FAULT + script, simulated=True)
    assert (done.returncode, done.stderr.splitlines()[-1][:20]) == (1, "gpumc: GPU 0 failed ")


def test_a_small_card_gets_launches_far_below_its_watchdog():
    """A GeForce GTX 1650 has 14 multiprocessors, and does 47 billion float64 sums a second."""
    small, large = gpus.Card(14, False, True, 2**32), gpus.Card(108, True, False, 2**35)
    assert small.launch_work("float64") / 47e9 < 0.1
    assert small.launch_work("float32") == 32 * small.launch_work("float64")
    assert (small.least_blocks, large.least_blocks * 1024 >= 108 * 2048) == (1, True)


@pytest.mark.skipif(REAL_GPU, reason="this machine has a GPU")
def test_a_gpu_is_noticed_under_wsl2(monkeypatch):
    assert not gpus.gpu_present()
    monkeypatch.setattr(
        "pathlib.Path.exists", lambda path: str(path).startswith("/usr/lib/wsl/lib")
    )
    assert gpus.gpu_present()
