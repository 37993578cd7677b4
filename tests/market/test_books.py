"""Surfaces, curves and dividends as long tables beside a book."""

import json

import numpy as np
import pytest

import gpumc as gm
from gpumc.cli.main import main
from tests.market.quotes import SMOOTH, forward_and_discount
from tests.support import assert_near, black_scholes

QUOTES = [
    {"underlying": "ACME", "expiry": expiry, "strike": strike, "implied_vol": vol}
    for expiry, row in zip(SMOOTH["expiries"], SMOOTH["implied_vols"], strict=True)
    for strike, vol in zip(SMOOTH["strikes"], row, strict=True)
]
CALL = {"underlying": "ACME", "product": "european", "type": "call", "strike": 100, "expiry": 1}
MARKET = [{"underlying": "ACME", "model": "dupire", "spot": 100}]
CURVES = [{"underlying": "ACME", "time": t, "rate": r} for t, r in ((0.5, 0.02), (3, 0.04))]
DIVIDENDS = [{"underlying": "ACME", "time": 0.4, "dividend": 2}]


def test_a_book_joins_its_tables_and_a_scenario_shifts_the_quotes():
    tables = {"surfaces": QUOTES[::-1], "curves": CURVES, "dividends": DIVIDENDS, "market": MARKET}
    scenarios = [{"scenario": "up", "implied_vols": 0.01}]
    book = gm.price_book(
        [CALL], **tables, scenarios=scenarios, sampler="sobol", paths=2**16, backend="cpu"
    )
    market = {"spot": 100, "rate": [[0.5, 0.02], [3, 0.044]], "dividends": [[0.4, 2]]}
    (forward, discount), vol = forward_and_discount(market, 1), SMOOTH["implied_vols"][3][4]
    base, up = (discount * black_scholes(100, 1, forward, v, 0) for v in (vol, vol + 0.01))
    assert_near(book.trades[0].result, base, within=0.01, bias=0.02)
    assert_near(book.trades[0].pnl["up"], up - base, within=0.005, bias=0.003)


def test_a_quote_given_twice_is_refused():
    twice = [*QUOTES, QUOTES[3] | {"implied_vol": 0.5}]
    with pytest.raises(gm.InputError, match="surfaces"):
        gm.price_book([CALL], surfaces=twice, market=MARKET)


def test_the_command_prints_and_plots_a_fit(tmp_path, capsys):
    for name, rows in (("quotes", QUOTES), ("market", [MARKET[0] | {"rate": 0.03}])):
        (tmp_path / f"{name}.json").write_text(json.dumps(rows))
    files = str(tmp_path / "quotes.json"), "--market", str(tmp_path / "market.json")
    assert (
        main(["calibrate", *files, "--model", "heston", "--plot", str(tmp_path / "fit.png")]) == 0
    )
    fit = gm.calibrate(gm.Heston, **SMOOTH)
    assert f"xi={fit.model.xi:.5g}" in capsys.readouterr().out
    assert np.frombuffer((tmp_path / "fit.png").read_bytes()[1:4], "S3") == b"PNG"
