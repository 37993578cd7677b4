"""What NVRTC makes of the kernels, and what needs a device of its own."""

import json
import warnings

import pytest

import gpumc as gm
from bench.nvrtc import compile_for, source_of
from bench.workloads import WORKLOADS
from gpumc.backends.compiled.cuda_sources import runtime_source
from tests.catalogue import TRADES
from tests.support import MODEL, python

pytestmark = pytest.mark.cuda
ARCHITECTURES = 75, 80, 90, 120
REFERENCE = gm.Asian(type="call", strike=100, expiry=1, fixings=252)


@pytest.mark.parametrize("name", TRADES)
def test_every_kernel_compiles_for_each_architecture_without_spills(name):
    """The variants go round the architectures; the slow test has every pair."""
    variants = [
        ("float64", False, "auto"),
        ("float32", False, "none"),
        ("float32", True, "auto"),
        ("float64", True, "none"),
    ]
    for turn, architecture in enumerate(ARCHITECTURES, list(TRADES).index(name)):
        assert compile_for(source_of(*TRADES[name], *variants[turn % 4]), architecture).spilled == 0


@pytest.mark.slow
@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize("methods", ["none", "auto"])
def test_no_price_kernel_spills(architecture, precision, methods):
    spills = {
        n: compile_for(source_of(*t, precision, False, methods), architecture).spilled
        for n, t in TRADES.items()
    }
    assert not any(spills.values()), spills


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_the_reference_kernel_and_the_fills_are_lean(architecture):
    asian = compile_for(source_of(REFERENCE, MODEL, "float32"), architecture)
    assert asian.spilled == 0
    assert asian.registers <= 64
    assert all(
        compile_for(runtime_source(p), architecture).spilled == 0 for p in ("float64", "float32")
    )


@pytest.mark.parametrize("architecture", [75, 80, 86, 89, 90, 100, 120])
def test_the_adjoint_compiles_for_each_architecture(architecture):
    name = ["local_vol", "touch", "bates", "asian"][architecture % 4]
    assert compile_for(source_of(*TRADES[name], buckets="all"), architecture).spill_stores == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", TRADES)
def test_every_adjoint_compiles(name):
    for precision, architecture in (("float64", 75), ("float32", 120)):
        assert compile_for(
            source_of(*TRADES[name], precision, buckets="all"), architecture
        ).registers


def test_a_basket_of_ten_leaves_room_for_a_quarter_of_the_threads():
    kernel = compile_for(source_of(*WORKLOADS["basket"][1:3]), 80)
    assert (kernel.spilled, kernel.occupancy()) == (0, 0.25)


@pytest.mark.parametrize("size", [1e-30, 1, 1e30])
def test_float32_sums_are_as_good_as_float64(size):
    """The paths vary by a millionth of their size, and their squares may be out of range."""

    class Nearly(gm.Product):
        size: float

        @gm.on("expiry")
        def settle(self, path):
            path.pay(self.size * (1 + 1e-6 * path.spot))

    options = {"paths": 1000, "backend": "cuda", "precision": "float32"}
    paid = gm.payoffs(Nearly(expiry=1, size=size), MODEL, **options).get().astype(float)
    with warnings.catch_warnings(action="ignore", category=gm.AccuracyWarning):
        found = gm.price(Nearly(expiry=1, size=size), MODEL, variance_reduction="none", **options)
    assert found.price / paid.mean() == pytest.approx(1, abs=1e-14)
    assert found.stderr / (paid.std(ddof=1) / 1000**0.5) == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize(
    "name", ["asian", "touch", "lookback", "bates", "variance_gamma", "local_vol", "sde"]
)
def test_a_float32_walk_has_no_float64(name):
    """All that comes before the first barrier is the walk and the payoff."""
    walk, reduction = compile_for(source_of(*TRADES[name], "float32"), 80).ptx.split("bar.sync", 1)
    assert [line for line in walk.splitlines() if ".f64" in line and ".reg" not in line] == []
    assert ".f64" in reduction


SCRIPT = """
import json, gpumc as gm, cudasim.api as api
from gpumc.backends.compiled.cuda import CudaBackend
CudaBackend.unit_work, used, launch = {work}, set(), api.Kernel.launch
api.Kernel.launch = lambda self, *arguments: used.add(arguments[-1]) or launch(self, *arguments)
option = gm.Asian(type="call", strike=100, expiry=1, fixings=12)
model = gm.BlackScholes(spot=100, vol=0.2)
found = gm.price(option, model, paths=2**16, sampler="sobol", variance_reduction="none", {options})
print(json.dumps([found.backend, found.price, found.stderr, sorted(used)]))
"""


def on_simulator(work=1e11, options="", **variables):
    done = python("-c", SCRIPT.format(work=work, options=options), simulated=True, **variables)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_two_gpus_and_a_full_one_give_the_same_bits():
    *alone, used = on_simulator()
    assert (alone[0], used) == ("cuda", [0])
    assert on_simulator(4e6, "devices='all'", CUDASIM_DEVICES="2") == [*alone, [0, 1]]
    assert on_simulator(CUDASIM_MEMORY_MB="2") == [*alone, [0]]


def test_a_missing_device_is_refused():
    with pytest.raises(gm.InputError, match="devices must be 'all' or numbers from 0"):
        gm.price(REFERENCE, MODEL, devices=[99])


def test_an_unusable_gpu_is_explained_once_and_a_named_one_never_falls_back():
    script = """
import gpumc as gm
trade = gm.European(type="call", strike=100, expiry=1), gm.BlackScholes(spot=100, vol=0.2)
print(gm.price(*trade, paths=999).backend, gm.price(*trade, paths=999).backend)
gm.price(*trade, backend="cuda")
"""
    done = python("-W", "always::UserWarning", "-c", script, simulated=True, CUDASIM_CC="20")
    assert done.stdout.split() == ["cpu", "cpu"]
    assert done.stderr.count("a GPU is present, but cpu is used") == 1
    assert "BackendError: the cuda back end cannot run" in done.stderr
