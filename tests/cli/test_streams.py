"""The command's output on terminals, pipes and disks that are less than ideal."""

import json
import resource
import subprocess
import sys

from tests.book.desk import CALL, grid, renamed, text
from tests.support import environment, python

COMMAND = "-m", "gpumc", "price", "-", "--paths", "256"
NUMPY = *COMMAND, "--backend", "numpy"


def test_a_closed_pipe_ends_the_table_as_it_ends_csv():
    book = text(grid(*(CALL | {"id": f"{i:060}"} for i in range(1000)))).encode()
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen([sys.executable, *NUMPY], env=environment(), **pipes) as run:
        run.stdout.close()
        run.stdin.write(book)
        run.stdin.close()
        assert (run.stderr.read(), run.wait()) == (b"", 141)


def test_the_table_prints_where_the_output_is_not_utf_8():
    done = python(*NUMPY, stdin=json.dumps([CALL | {"id": "東京"}]), PYTHONIOENCODING="ascii")
    assert (done.returncode, "total" in done.stdout) == (0, True)


def test_a_fall_back_to_numpy_is_said():
    done = python(*COMMAND, stdin=json.dumps([CALL]), GPUMC_CXX="no-such-compiler")
    assert done.returncode == 0
    assert "the slow numpy back end is used: cannot run no-such-compiler" in done.stderr


def test_a_file_that_cannot_grow_is_named_and_an_old_result_is_called_old(tmp_path):
    done = subprocess.run(
        [sys.executable, *NUMPY, "-o", "out.csv"],
        input=json.dumps([CALL]),
        capture_output=True,
        text=True,
        cwd=tmp_path,
        env=environment(PYTHONDONTWRITEBYTECODE="1"),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100)),
    )
    assert (done.returncode, "out.csv.resume" in done.stderr) == (2, True)
    (tmp_path / "out.csv").write_text("old")
    done = python(*NUMPY, "-o", "out.csv", stdin=json.dumps([CALL | {"vol": -1}]), cwd=tmp_path)
    assert "out.csv still holds an earlier result" in done.stderr


def test_csv_holds_no_escape_on_a_terminal_and_a_mark_for_excel_on_request(tmp_path):
    book = json.dumps([CALL | {"id": "東京\x1b[2J"}])
    assert "東京?[2J" in python(*NUMPY, "--format", "csv", stdin=book).stdout
    done = python(*NUMPY, "-o", "out.csv", "--bom", "--plot", "out.png", stdin=book, cwd=tmp_path)
    assert (tmp_path / "out.csv").read_bytes().startswith(b"\xef\xbb\xbfid,")
    assert "warning" not in done.stderr


def test_the_flags_map_columns_and_the_notes_go_to_standard_error():
    book = text(grid(renamed(CALL, spot="Px Last", quantity="Qty")))
    done = python(*NUMPY, "--format", "json", "--column", "Px Last=spot", stdin=book)
    assert done.stderr == "note: book: read 'Qty' as quantity\n"
    assert json.loads(done.stdout)["notes"] == ["book: read 'Qty' as quantity"]
    assert python(*NUMPY, "--strict", "--column", "Px Last=spot", stdin=book).returncode == 2
