import json
import os
import shutil
import signal
import subprocess
import sys
import time

import pytest

from gpumc.backends.interpreted.interpreter import NumpyBackend
from gpumc.cli.main import main
from tests.support import ROOT, environment, python

HEADER = "id,product,model,type,strike,expiry,fixings,spot,vol\n"
GOOD, BAD = (
    "[bold]a\x1b[2J,european,black_scholes,call,100,1,,100,0.2\n",
    "b,european,black_scholes,call,100,1,,100,-0.2\n",
)
QUICK = "--backend", "numpy", "--paths", "2^13"


@pytest.fixture
def gpumc(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")

    def run(content, *arguments):
        (tmp_path / "book.csv").write_text(HEADER + content)
        return main(["price", "book.csv", *QUICK, *arguments]), *capsys.readouterr()

    return run


def test_the_exit_status_says_how_much_was_priced(gpumc):
    assert [gpumc(content)[0] for content in (GOOD, GOOD + BAD, BAD, "")] == [0, 1, 2, 2]
    assert gpumc(GOOD, "--paths", "0")[::2] == (2, "error: paths must be at least 2, got 0\n")


def test_json_goes_to_standard_output_and_problems_to_standard_error(gpumc):
    _, out, err = gpumc(GOOD + BAD, "--format", "json", "--greeks", "delta,vega", "--seed", "3")
    document = json.loads(out)
    assert {
        "id",
        "price",
        "stderr",
        "ci_low",
        "ci_high",
        "paths",
        "delta",
        "delta_stderr",
        "error",
    } <= document["trades"][0].keys()
    assert document["trades"][1]["price"] is None
    assert document["total"]["price"] == document["trades"][0]["price"]
    assert {"backend": "numpy", "precision": "float64", "seed": 3}.items() <= document[
        "settings"
    ].items()
    assert err.splitlines() == [
        "note: by default, rate is 0 for every trade and dividend_yield is 0 for every trade",
        "error: row 2, vol: must not be negative, got -0.2",
    ]


def test_the_table_shows_text_as_text(gpumc):
    _, out, _ = gpumc(GOOD + BAD)
    assert "[bold]a?[2J" in out
    assert "leaving out 1 refused" in out


def test_an_input_is_never_overwritten(gpumc, tmp_path):
    (tmp_path / "link.csv").symlink_to("book.csv")
    for name in ("book.csv", "link.csv"):
        status, _, err = gpumc(GOOD, "--output", name)
        assert (status, "is an input" in err) == (2, True)
    assert (tmp_path / "book.csv").read_text() == HEADER + GOOD


def test_output_and_plot_are_written(gpumc, tmp_path):
    assert gpumc(GOOD.replace("[bold]", "$\\bad$"), "--output", "out.csv", "--plot", "plot.png")[
        :2
    ] == (0, "")
    assert sorted(os.listdir(tmp_path)) == ["book.csv", "out.csv", "plot.png"]
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_a_plugin_is_loaded_only_when_named(tmp_path):
    shutil.copy(ROOT / "examples/range_accrual.py", tmp_path)
    terms = {"product": "range_accrual", "low": 0, "high": 99, "coupon": 0.03, "expiry": 1}
    terms |= {"observations": 4, "payments": 2}
    book = json.dumps(terms | {"model": "black_scholes", "spot": 1, "vol": 0.2})
    command = "-m", "gpumc", "price", "-", "--format", "jsonl", *QUICK
    assert python(*command, stdin=book, cwd=tmp_path).returncode == 2
    done = python(*command, "--plugin", "range_accrual.py", stdin=book, cwd=tmp_path)
    assert json.loads(done.stdout)["price"] == pytest.approx(0.03)


def test_help_imports_nothing_heavy():
    done = python("-X", "importtime", "-m", "gpumc", "price", "--help")
    assert "--variance-reduction" in done.stdout
    assert "numpy" not in done.stderr


def test_the_doctor_passes_a_sound_back_end(backend, capsys):
    assert main(["doctor", "--backend", backend]) == 0
    assert "Philox gives the known answers" in capsys.readouterr().out


def test_the_doctor_fails_on_a_mismatch(monkeypatch, capsys):
    monkeypatch.setattr(NumpyBackend, "encrypt", lambda *_: [0] * 4)
    assert main(["doctor", "--backend", "numpy"]) == 1
    assert "FAILED" in capsys.readouterr().out


@pytest.mark.parametrize(
    "cut",
    [signal.SIGKILL, pytest.param(signal.SIGINT, marks=pytest.mark.slow)],
    ids=["killed", "interrupted"],
)
def test_a_run_that_is_cut_off_resumes_to_the_same_bits(cut, tmp_path):
    rows = (f"{i},asian,black_scholes,call,100,1,{250 + i},100,0.2\n" for i in range(4))
    (tmp_path / "book.csv").write_text(HEADER + "".join(rows))
    command = [
        "-m",
        "gpumc",
        "price",
        "book.csv",
        "--backend",
        "cpu",
        "--paths",
        "2^20",
        "--threads",
        "2",
        "--output",
    ]
    journal = tmp_path / "out.json.resume"
    with subprocess.Popen(
        [sys.executable, *command, "out.json"],
        cwd=tmp_path,
        env=environment(),
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as run:
        while not (journal.exists() and journal.stat().st_size > 80_000):
            assert run.poll() is None
            time.sleep(0.01)
        run.send_signal(cut)
    assert run.returncode == (130 if cut == signal.SIGINT else -cut)
    assert not (tmp_path / "out.json").exists()
    journal.write_bytes(journal.read_bytes()[:-7])

    changed = python(*command, "out.json", "--resume", "--seed", "1", cwd=tmp_path)
    assert (changed.returncode, "have changed" in changed.stderr) == (2, True)
    resumed = python(*command, "out.json", "--resume", cwd=tmp_path)
    assert int(resumed.stderr.split("resuming with ")[1].split()[0]) > 8
    assert python(*command, "whole.json", cwd=tmp_path).returncode == 0
    assert (tmp_path / "out.json").read_text() == (tmp_path / "whole.json").read_text()
    assert not journal.exists()
