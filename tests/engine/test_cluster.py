"""A real Dask cluster on loopback."""

import json
import os
import signal
import threading
import time

import pytest
from distributed import Client, LocalCluster

import gpumc as gm
from gpumc.backends.compiled.cpu import CpuBackend
from tests.support import BOOK, MODEL, ROOT, price, python

pytestmark = pytest.mark.xdist_group("cluster")


@pytest.fixture(scope="module")
def client():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as found,
    ):
        yield found


def test_a_book_gives_the_bits_of_one_process(client):
    rows = [row for name, row in BOOK.items() if name.startswith(("eu-", "berm-ls-s40", "bad-"))]
    local, spread = (
        gm.price_book(rows, backend="cpu", paths=2**14, client=c).to_dict() for c in (None, client)
    )
    assert spread == local


def test_one_payoff_of_the_users_survives_a_killed_worker(client, monkeypatch):
    class Mean(gm.Product):
        fixings: gm.Schedule

        @gm.on("expiry")
        def settle(self, path):
            path.pay(path.average(path.spot, over="fixings"))

    def kill_one_that_has_worked():
        while not (busy := [w for w, n in client.run(executed).items() if n > before[w] + 5]):
            time.sleep(0.01)
        killed.append(pids[busy[0]])
        os.kill(killed[0], signal.SIGKILL)

    def executed(dask_worker):
        return dask_worker.state.executed_count

    monkeypatch.setattr(CpuBackend, "unit_work", 1e8)
    options, killed = {"backend": "cpu", "paths": 2**20}, []
    local, pids, before = (
        price(Mean(expiry=1, fixings=252), **options),
        client.run(os.getpid),
        client.run(executed),
    )
    threading.Thread(target=kill_one_that_has_worked, daemon=True).start()
    spread = price(Mean(expiry=1, fixings=252), client=client, **options)
    assert killed
    assert (spread.price, spread.stderr) == (local.price, local.stderr)
    client.wait_for_workers(2)


@pytest.mark.slow
def test_the_command_line_uses_a_scheduler(client):
    command = (
        "-m",
        "gpumc",
        "price",
        ROOT / "examples/book.csv",
        "--format",
        "json",
        "--backend",
        "numpy",
        "--paths",
        "2^13",
    )
    spread = python(*command, "--scheduler", client.scheduler.address)
    assert (
        json.loads(spread.stdout)
        == gm.price_book(ROOT / "examples/book.csv", backend="numpy", paths=2**13).to_dict()
    )


def test_a_worker_on_another_version_is_refused(client):
    def claim(version):
        import gpumc

        gpumc.__version__ = version

    worker = next(iter(client.nthreads()))
    client.run(claim, "0.0.1", workers=[worker])
    with pytest.raises(gm.BackendError, match=r"has gpumc version 0\.0\.1"):
        price(gm.European(type="call", strike=100, expiry=1), MODEL, client=client)
    client.run(claim, gm.__version__)
