"""Gives CuPy a real GPU where there is one, and else the simulated device."""

import importlib.util
import runpy
import sys

import pytest
from hypothesis import settings

from tests.support import REAL_GPU, SIMULATOR

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")

if not REAL_GPU:
    sys.path.append(str(SIMULATOR.parent))
    runpy.run_path(str(SIMULATOR / "startup" / "sitecustomize.py"))


def pytest_report_header():
    return f"cuda runs on {'a real GPU' if REAL_GPU else 'the simulated device'}"


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not importlib.util.find_spec("cupy"):
        pytest.skip("CuPy is not installed: it has no wheel for this platform")


@pytest.fixture(params=["numpy", "cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
def backend(request):
    return request.param


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
def compiled(request):
    return request.param
