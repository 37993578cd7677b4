"""The docs' code and the examples run."""

import dataclasses
import doctest
import inspect
import re
import runpy
import shlex
import shutil

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import gpumc as gm
from gpumc.backends import selection
from gpumc.cli.main import main
from tests.support import ASIAN, MODEL, PAIR, ROOT, price
from tests.test_api import public

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))
PLOTTING = (
    "dax_barrier",
    "ball_volume",
    "barrier_greeks",
    "importance_sampling",
    "path_constructions",
)
matplotlib.use("agg")


@pytest.fixture(autouse=True)
def _as_a_user_with_no_gpu(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(selection, "_first_that_works", lambda: selection._start("cpu"))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_code_runs_and_its_links_lead_somewhere(page):
    exec("\n".join(blocks(page, "python")), {"__name__": "page"})
    for line in "".join(blocks(page, "sh")).replace("\\\n", "").splitlines():
        if re.match("gpumc (price|calibrate) examples/", line):
            assert main(shlex.split(line, comments=True)[1:]) == 0
    for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / link).exists(), link


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda script: script.stem)
def test_an_example_runs(script, capsys, tmp_path):
    runpy.run_path(str(script), run_name="__main__")
    assert "±" in capsys.readouterr().out
    assert (tmp_path / f"{script.stem}.png").exists() == (script.stem in PLOTTING)


PUBLIC = {
    name: thing for name, thing in public() if inspect.isclass(thing) or inspect.isroutine(thing)
}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_names_each_argument_and_its_example_runs(name):
    thing, text = PUBLIC[name], inspect.getdoc(PUBLIC[name])
    if not isinstance(thing, type) or dataclasses.is_dataclass(thing):
        inherited = "EquityModel" in text and thing is not gm.EquityModel
        known = text + inspect.getdoc(gm.EquityModel) * inherited + " options"
        missing = {p for p in inspect.signature(thing).parameters if p[0] != "_"}
        assert missing <= set(re.findall(r"\w+", known))
    example = doctest.DocTestParser().get_doctest(text, {"gm": gm, "np": np}, name, name, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    pyplot.close("all")
    assert attempted
    assert not failed


def test_the_pictures_show_their_data():
    result = price(ASIAN)
    assert gm.plot.convergence(result).axes[0].lines[0].get_ydata()[-1] == result.price
    assert len(gm.plot.paths(PAIR, [0, 0.5, 1], 7, backend="numpy").axes[0].lines) == 14
    bars = gm.plot.payoffs(ASIAN, MODEL, 4096, backend="numpy").axes[0].patches
    assert sum(bar.get_height() for bar in bars) == pytest.approx(1)
    assert len(gm.plot.projections(gm.Sobol().points(64, 3)).axes) == 3
