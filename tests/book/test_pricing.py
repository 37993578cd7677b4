import csv
import json
import math

import openpyxl
import pandas as pd
import pytest

import gpumc as gm
from gpumc.backends.selection import get_backend
from tests.support import BOOK, ROOT, assert_near, black_scholes

ROW = {
    "product": "european",
    "model": "black_scholes",
    "type": "call",
    "strike": 100,
    "expiry": 1,
    "spot": 100,
    "vol": 0.2,
    "rate": 0.05,
}
QUICK = {"backend": "numpy", "paths": 2**14}


def test_a_trades_numbers_are_the_same_alone_and_in_any_book(backend):
    asians = [
        ROW | {"product": "asian", "fixings": 5, "strike": k, "vol": v, "expiry": t}
        for k, v, t in [(100, 0.2, 1), (150, 0.2, 1), (90, 0.2, 1), (100, 0.3, 1), (100, 0.2, 2)]
    ]
    rows = [*asians, ROW | {"tolerance": 0.05}, BOOK["bad-vol"], ROW, asians[0]]

    def numbers(book):
        trades = gm.price_book(book, backend=backend, paths=2**13).trades
        return [trade.result and (trade.result.price, trade.result.stderr) for trade in trades]

    assert numbers(rows) == [numbers([row])[0] for row in rows] == numbers(rows[::-1])[::-1]


def test_strikes_share_one_simulation_and_markets_one_launch(monkeypatch):
    backend, launches = get_backend("numpy"), []
    reduce = backend.reduce
    monkeypatch.setattr(
        backend, "reduce", lambda launch, *rest: launches.append(launch) or reduce(launch, *rest)
    )
    rows = [
        ROW | {"product": "asian", "fixings": 12, "strike": k, "vol": v}
        for k in range(90, 110)
        for v in (0.2, 0.3)
    ]
    gm.price_book(rows, backend="numpy", paths=1024, variance_reduction="none", threads=1)
    assert [(len(launch.simulations), len(launch.terms)) for launch in launches] == [(2, 40)]


def test_a_bad_row_is_located_and_the_rest_are_priced():
    book = gm.price_book([ROW | {"quantity": -2}, ROW | {"id": "b", "vol": -0.2}], **QUICK)
    assert book.trades[1].error == "row 2, vol: must not be negative, got -0.2"
    assert book.total.price == -2 * book.trades[0].result.price
    assert book.to_dict()["total"]["note"] == "leaves out 1 refused of 2 trades"


def test_the_totals_error_knows_that_draws_are_shared():
    like, hedged = (gm.price_book([ROW, ROW | {"quantity": q}], **QUICK) for q in (1, -1))
    assert like.total.stderr == pytest.approx(2 * like.trades[0].result.stderr)
    assert (hedged.total.price, hedged.total.stderr) == (0, 0)


def test_a_vol_of_20_draws_a_warning():
    with pytest.warns(
        gm.AccuracyWarning, match=r"row 1: vol is 20, which is 2000%; if you meant 20%, write 0\.2"
    ):
        gm.price_book([ROW | {"vol": 20, "expiry": 0.001}], **QUICK)


MARKET = [
    {
        "underlying": "A",
        "model": "black_scholes",
        "spot": 100,
        "vol": "20%",
        "rate": 0.05,
        "kappa": 1,
    },
    {"underlying": "B", "model": "black_scholes", "spot": 90, "vol": 0.3, "rate": 0.05},
]
TERMS = {name: ROW[name] for name in ("product", "type", "strike", "expiry")}
JOINED = [
    TERMS | {"underlying": "A", "quantity": 2},
    TERMS | {"underlying": "B", "vol": 0.25},
    TERMS
    | {
        "product": "basket",
        "underlying": '["B", "A"]',
        "weights": [0, 1],
        "correlation": [[1, 0], [0, 1]],
    },
]


def test_a_market_is_joined_and_greeks_add_up_by_underlying():
    book = gm.price_book(
        [*JOINED, TERMS | {"underlying": "C"}], market=MARKET, greeks=["delta", "kappa"], **QUICK
    )
    assert_near(book.total, 3 * black_scholes() + black_scholes(spot=90, vol=0.25), within=0.15)
    assert_near(book.total.greeks["A"]["delta"], 3 * 0.63683, within=0.01)
    assert book.total.greeks["B"]["delta"].value == book.trades[1].result.greeks["delta"].value
    assert book.to_dict()["trades"][0]["kappa"] is None
    assert "row 4, underlying: is not in the market" in book.trades[3].error


def test_scenarios_reprice_on_the_same_draws():
    scenarios = [
        {"scenario": "up", "underlying": "A", "spot_relative": "1%"},
        {"scenario": "up", "underlying": "B", "vol": 0.01},
        {"scenario": "flat", "rate": 0, "remarks": "no move"},
        {"scenario": "broken", "vol": -0.22},
    ]
    book = gm.price_book(JOINED, market=MARKET, scenarios=scenarios, **QUICK)
    up, vega = (
        black_scholes(spot=101) - black_scholes(),
        black_scholes(spot=90, vol=0.26) - black_scholes(spot=90, vol=0.25),
    )
    assert_near(book.scenarios["up"].pnl, 3 * up + vega, within=book.total.stderr / 5)
    assert_near(book.trades[0].pnl["up"], up, within=0.003)
    assert book.scenarios["flat"].pnl == gm.Estimate(0, 0, (0, 0))
    assert book.scenarios["broken"].pnl is None
    assert "row 1, vol: must not be negative" in book.scenarios["broken"].error


def test_the_users_classes_are_named_in_snake_case():
    class FixedCash(gm.Product):
        amount: float

        @gm.on("expiry")
        def settle(self, path):
            path.pay(self.amount)

    row = {
        "product": "fixed_cash",
        "amount": "3",
        "expiry": 1,
        "model": "black_scholes",
        "spot": 1,
        "vol": 0.2,
        "rate": 0.05,
    }
    assert gm.price_book([row], classes=[FixedCash], **QUICK).total.price == pytest.approx(
        3 * math.exp(-0.05)
    )
    assert "product: is unknown" in gm.price_book([row], **QUICK).trades[0].error


@pytest.fixture(scope="module")
def hostile():
    return gm.price_book(
        [ROW | {"id": "=1+1", "@note": "-2+3", "price": 7}, ROW | {"id": "007", "vol": -1}],
        greeks="delta",
        **QUICK,
    )


@pytest.mark.parametrize("suffix", ["csv", "tsv", "json", "jsonl", "xlsx", "parquet"])
def test_every_format_holds_the_result_and_no_formula(hostile, suffix, tmp_path):
    hostile.write(path := tmp_path / f"out.{suffix}")
    if suffix in ("csv", "tsv"):
        rows = list(
            csv.DictReader(
                path.read_text().splitlines(), delimiter="\t" if suffix == "tsv" else ","
            )
        )
        assert (rows[0]["id"], rows[0]["'@note"]) == ("'=1+1", "'-2+3")
    elif suffix == "xlsx":
        header, *cells = openpyxl.load_workbook(path)["trades"].rows
        assert (cells[0][0].value, cells[0][0].data_type) == ("=1+1", "s")
        rows = [
            {name.value: cell.value for name, cell in zip(header, row, strict=True)}
            for row in cells
        ]
    elif suffix == "parquet":
        rows = pd.read_parquet(path).to_dict("records")
    else:
        text = path.read_text()
        rows = (
            json.loads(text)["trades"]
            if suffix == "json"
            else list(map(json.loads, text.splitlines()))
        )
    assert float(rows[0]["price"]) == pytest.approx(hostile.trades[0].result.price, rel=1e-15)
    assert (int(rows[0]["input_price"]), rows[1]["id"]) == (7, "007")
    assert rows[1]["error"].startswith("row 2, vol")
    assert list(tmp_path.iterdir()) == [path]


def test_a_frame_has_a_row_for_each_trade(hostile):
    assert hostile.to_frame()["delta"].isna().tolist() == [False, True]


def test_a_failed_write_leaves_the_old_file(hostile, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "out.csv").write_text("old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(gm.InputError, match="No space left"):
        hostile.write(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_the_stored_forms_of_format_1_keep_their_meaning():
    """The book still reads, and every key of the stored result is still written."""
    stored = json.loads((ROOT / "tests/data/format_1/result.json").read_text())
    tables = {name: ROOT / f"tests/data/format_1/{name}.csv" for name in ("market", "scenarios")}
    now = gm.price_book(
        ROOT / "tests/data/format_1/book.csv",
        **tables,
        valuation_date="2026-12-18",
        greeks="delta",
        **QUICK,
    ).to_dict()
    for part in ("trades", "scenarios"):
        for old, new in zip(stored[part], now[part], strict=True):
            assert old.keys() <= new.keys()
            value = "price" if part == "trades" else "pnl"
            assert abs(old[value] - new[value]) <= 4 * math.hypot(old["stderr"], new["stderr"])
    assert all(stored[part].keys() <= now[part].keys() for part in ("total", "settings"))
