"""Local vol beside a Numba loop on one thread, and calibration beside QuantLib."""

import functools
import json
from pathlib import Path

import numpy as np

import gpumc as gm
from bench.peers import with_numba, with_quantlib
from bench.timing import at_least, at_most, race, table
from gpumc.models.dynamics.dupire import local_fit

_DAX = json.loads((Path(__file__).parents[1] / "examples/dax.json").read_text())
DAX = {"spot": _DAX["spot"], "rate": _DAX["rate"], "strikes": _DAX["strikes"]}
DAX |= {"expiries": _DAX["times"], "implied_vols": _DAX["vols"]}
STEPS, PATHS = 256, 2**17


def _local_vol_rows() -> list[list[str]]:
    """Every model has the same smile, a vol that falls as the spot rises."""
    spots, call = np.geomspace(20, 500, 41), gm.European(type="call", strike=100, expiry=1)
    strikes, market = np.linspace(60, 150, 13), {"spot": 100, "rate": with_numba.w.RATE}
    grid = gm.LocalVol(**market, times=[0, 1], spots=spots, vols=[with_numba.smile(spots)] * 2)
    implied = [with_numba.smile(0.5 * (strikes + 100))] * 2
    fitted = gm.Dupire(**market, expiries=[0.5, 1], strikes=strikes, implied_vols=implied)
    options = {"paths": PATHS, "threads": 1, "backend": "cpu", "variance_reduction": "none"}
    rivals = {m: functools.partial(gm.price, call, m, **options) for m in (fitted, grid)}
    with with_numba.one_thread():
        timed = race({**rivals, "Numba": lambda: with_numba.local_vol(PATHS, STEPS, "float64")})
    rows, peer = [], timed["Numba"]
    for model, target in ((fitted, 3.5), (grid, 2)):
        seconds, result = timed[model]
        assert result.steps == STEPS
        assert abs(result.price - peer.answer) < 7 * result.stderr
        rates = (f"{PATHS * STEPS / each / 1e6:.0f}" for each in (seconds, peer.seconds))
        ratio = peer.seconds / seconds
        rows.append([type(model).__name__, *rates, f"{ratio:.1f}", at_least(ratio, target)])
    return rows


def run() -> None:
    headings = "Million path-steps a second, one thread", "gpumc", "Numba", "Ratio", "Target"
    table(headings, _local_vol_rows())
    timed = race(
        {
            "heston": lambda: 1e4 * np.sum(gm.calibrate(gm.Heston, **DAX).errors ** 2),
            "QuantLib": lambda: with_quantlib.heston_fit(_DAX),
            "dupire": lambda: local_fit(vars(gm.Dupire(**DAX))),
        },
        3,
    )
    ratio = timed["heston"].seconds / timed["QuantLib"].seconds
    table(
        ["Fit to the DAX", "Seconds", "Squared vol points", "Target"],
        [
            [
                "Heston",
                f"{timed['heston'].seconds:.2f}",
                f"{timed['heston'].answer:.1f}",
                at_most(ratio, 1) + f" ({ratio:.2f} of QuantLib's time)",
            ],
            [
                "Heston by QuantLib",
                f"{timed['QuantLib'].seconds:.2f}",
                f"{timed['QuantLib'].answer:.1f}",
                "",
            ],
            [
                "Dupire",
                f"{timed['dupire'].seconds:.2f}",
                f"{1e4 * np.sum(timed['dupire'].answer.errors ** 2):.1f}",
                at_most(timed["dupire"].seconds, 1),
            ],
        ],
    )
