"""A real Dask cluster on loopback."""

import json
import logging
import os
import signal
import threading
import time

import cloudpickle
import pytest
import yaml
from distributed import Client, LocalCluster
from distributed.worker_memory import parse_memory_limit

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


def test_no_bytecode_is_sent_so_a_worker_may_run_another_python(client, monkeypatch):
    """A function that is pickled by value is the bytecode of this version of Python."""
    sent = []
    for method in ("run", "submit"):
        real = getattr(client, method)
        monkeypatch.setattr(
            client, method, lambda *a, _real=real, **k: sent.append(a) or _real(*a, **k)
        )
    put = gm.Bermudan(type="put", strike=100, expiry=1, exercise=2)
    price(put, client=client, upper_bound=True, variance_reduction=["moment_matching"], paths=2048)
    assert len(sent) > 4
    assert all(b"cloudpickle" not in cloudpickle.dumps(arguments) for arguments in sent)


def test_the_compose_file_gives_a_worker_all_the_memory():
    """Dask would cap a worker of one thread at one core's share of the machine."""
    compose = yaml.safe_load((ROOT / "docker/compose.yaml").read_text())
    command = compose["services"]["gpu0"]["command"]
    limit, threads = (command[command.index(flag) + 1] for flag in ("--memory-limit", "--nthreads"))
    assert parse_memory_limit(limit, int(threads), logger=logging.getLogger()) is None
