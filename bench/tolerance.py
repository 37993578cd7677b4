"""The time to price the reference Asian to a tolerance, at 95%."""

import functools
import warnings

import qmcpy

import gpumc as gm
from bench import workloads as w
from bench.peers import with_quantlib
from bench.timing import at_least, once, race, table


def with_qmcpy(tolerance: float) -> float:
    """Sobol with principal components, its default. It has no setting for threads but BLAS's."""
    option = qmcpy.FinancialOption(
        qmcpy.DigitalNetB2(252, seed=7),
        option="ASIAN",
        call_put="CALL",
        volatility=w.VOL,
        start_price=w.SPOT,
        strike_price=w.STRIKE,
        interest_rate=w.RATE,
        t_final=1,
        asian_mean="ARITHMETIC",
        asian_mean_quadrature_rule="RIGHT",
    )
    with warnings.catch_warnings(action="ignore"):
        return float(qmcpy.CubQMCNetG(option, abs_tol=tolerance).integrate()[0])


def run() -> None:
    def ours(tolerance: float) -> float:
        return gm.price(w.ASIAN, w.BLACK_SCHOLES, tolerance=tolerance, backend="cpu").price

    rows = []
    for peer, price, tolerance in (
        ("QMCPy `CubQMCNetG`", with_qmcpy, 1e-4),
        ("QuantLib, with its control", with_quantlib.asian_to, 1e-3),
    ):
        timed = race({"gpumc": functools.partial(ours, tolerance)})
        timed[peer] = once(functools.partial(price, tolerance))
        gain = timed[peer].seconds / timed["gpumc"].seconds
        for name, (seconds, answer) in timed.items():
            verdict = (
                [f"{gain:.0f}", at_least(gain, 40) if tolerance < 1e-3 else ""]
                if name == peer
                else ["", ""]
            )
            rows.append(
                [
                    name,
                    f"{tolerance:.0e}",
                    f"{seconds:.3g}",
                    f"{answer - w.ASIAN_PRICE:+.0e}",
                    *verdict,
                ]
            )
    table(["Reference Asian", "Tolerance", "Seconds", "Error", "Over gpumc", "Target"], rows)
