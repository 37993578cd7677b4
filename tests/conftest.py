"""Gives CuPy a real GPU where there is one, and else the simulated device."""

import importlib.util
import runpy
import sys

import pytest
from hypothesis import settings

from tests.support import REAL_GPU, SIMULATOR

SLOW_WHEN_SIMULATED = {
    "test_the_dual_bound_agrees_across_back_ends[cuda]",
    "test_every_back_end_gives_the_same_weights[cuda]",
    "test_every_method_agrees_with_numpy[cuda-twister]",
    *(
        f"test_every_family_agrees_with_numpy[cuda-{name}]"
        for name in ("hestons", "bates", "sabr", "doss", "forward_start")
    ),
    "test_every_method_agrees_with_numpy[cuda-matching]",
    "test_a_trades_numbers_are_the_same_alone_and_in_any_book[cuda]",
}

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")

if not REAL_GPU:
    sys.path.append(str(SIMULATOR.parent))
    runpy.run_path(str(SIMULATOR / "startup" / "sitecustomize.py"))


def pytest_report_header():
    return f"cuda runs on {'a real GPU' if REAL_GPU else 'the simulated device'}"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The simulator builds every kernel twice, CuPy's own too, so some cases wait for test-all."""
    for item in items:
        if not REAL_GPU and item.name in SLOW_WHEN_SIMULATED:
            item.add_marker(pytest.mark.slow)


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not importlib.util.find_spec("cupy"):
        pytest.skip("CuPy is not installed: it has no wheel for this platform")


@pytest.fixture(params=["numpy", "cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
def backend(request):
    return request.param


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
def compiled(request):
    return request.param
