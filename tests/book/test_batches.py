"""A book is priced by columns: what a row costs, and that its neighbours never change it."""

import dataclasses
import json
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpumc as gm
from bench import calls
from bench.workloads import unlike_book
from gpumc.backends.selection import get_backend
from gpumc.engine import timelines
from tests.support import assert_near, black_scholes

pytestmark = pytest.mark.filterwarnings("ignore::gpumc.AccuracyWarning")
LADDER = {
    "product": "european",
    "model": "black_scholes",
    "type": "call",
    "strike": [90, 100, 110],
    "expiry": 1,
    "spot": 100,
    "vol": 0.2,
    "rate": 0.05,
}
QUICK = {"backend": "numpy", "paths": 2**13}


@pytest.mark.parametrize("setting", calls.SETTINGS)
@pytest.mark.parametrize("product", ["european", "asian", "barrier"])
def test_one_more_row_costs_at_most_50_python_calls(product, setting):
    assert calls.calls_a_row(calls.frames(product), 60, **calls.SETTINGS[setting]) <= 50


def test_one_more_bermudan_costs_at_most_200_python_calls():
    assert calls.calls_a_row(calls.frames("bermudan"), 20, paths=1024) <= 200


def with_lists(rows):
    """Each trade has its own dates, its own curve and its own row of the market."""
    book, sizes = unlike_book("asian", rows), np.arange(rows) % 5 + 2
    book["fixings"] = [
        (expiry * np.linspace(0.3, 1, size)).tolist()
        for expiry, size in zip(book["expiry"], sizes, strict=True)
    ]
    book["rate"] = [
        json.dumps([[k + 0.5, rate + k / 100] for k in range(size)])
        for rate, size in zip(book["rate"].tolist(), sizes[::-1], strict=True)
    ]
    return pd.DataFrame(book | {"underlying": book["id"], "spot": None})


def test_lists_curves_and_a_market_cost_no_more_calls():
    market = {"underlying": unlike_book("asian", 300)["id"], "spot": 100}
    assert calls.calls_a_row(with_lists, 100, paths=1024, market=market) <= 50


def test_unlike_dates_knots_and_paths_take_one_launch(monkeypatch):
    backend, launches = get_backend("numpy"), []
    reduce = backend.reduce
    monkeypatch.setattr(backend, "reduce", lambda *a: launches.append(a[0]) or reduce(*a))
    book = with_lists(10).assign(spot=100, paths=range(1000, 6000, 500))
    found = gm.price_book(book, backend="numpy", threads=1)
    assert [trade.result.paths for trade in found.trades] == book["paths"].tolist()
    assert [len(launch.simulations) for launch in launches] == [10]


SCHEDULES = st.integers(1, 70) | st.sets(st.sampled_from([0, 0.1, 0.25, 0.3, 0.5]), min_size=1).map(
    sorted
)
PRODUCTS = st.one_of(
    st.just({"product": "european"}),
    st.just({"product": "digital"}),
    st.builds(dict, product=st.just("asian"), fixings=SCHEDULES),
    st.builds(dict, product=st.just("bermudan"), exercise=st.integers(1, 5)),
)
ROWS = st.builds(
    lambda product, **rest: LADDER | product | rest,
    PRODUCTS,
    type=st.sampled_from(["call", "put"]),
    strike=st.sampled_from([40, 95, 100, 170, 400]),
    expiry=st.sampled_from([0.5, 1, 1.7]),
    vol=st.sampled_from([0, 0.2, 0.35]),
    rate=st.sampled_from([[[1, 0.05]], [[0.2, 0.01], [0.6, 0.03], [1, 0.05]]]),
    paths=st.sampled_from([1000, 2**13, 20_001]),
    tolerance=st.sampled_from([None, None, 0.02]),
)
OPTIONS = [
    {},
    {"greeks": ["delta", "vega"], "variance_reduction": "none"},
    {"variance_reduction": [gm.MomentMatching(forward=True), "antithetic"]},
    {"scenarios": [{"scenario": "up", "spot": 1}], "sampler": "sobol", "convergence": True},
]


@settings(max_examples=5)
@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: "-".join(options))
@given(rows=st.lists(ROWS, min_size=8, max_size=12))
def test_any_trade_has_the_same_bits_alone_and_in_any_book(options, rows):
    def numbers(book, threads):
        trades = gm.price_book(book, backend="numpy", threads=threads, **options).trades
        return [(t.error, t.pnl, {**vars_of(t.result), "seconds": 0}) for t in trades]

    assert numbers(rows, 2) == [numbers([row], 1)[0] for row in rows]


def vars_of(result):
    return {name: getattr(result, name) for name in result.__slots__}


@pytest.mark.parametrize(
    "options",
    [{"upper_bound": True}, {"bias": True, "steps_per_year": 4}, {"tolerance": 0.03}],
    ids=str,
)
def test_a_book_gives_the_bits_of_price(options):
    sizes = [(3, 100, 0.3), (5, 90, 0.5), (2, 130, 0.4)]
    heston = {"spot": 100, "rate": 0.05, "v0": 0.04, "kappa": 1, "theta": 0.04, "rho": -0.5}
    options = {"backend": "cpu", "paths": 2**14, "steps_per_year": 6} | options
    rows = [
        {"product": "bermudan", "model": "heston", "type": "put", "expiry": 1, **heston}
        | {"exercise": dates, "strike": strike, "xi": xi}
        for dates, strike, xi in sizes
    ]
    book = gm.price_book(rows, convergence=True, **options)
    for trade, (dates, strike, xi) in zip(book.trades, sizes, strict=True):
        option = gm.Bermudan(type="put", strike=strike, expiry=1, exercise=dates)
        alone = gm.price(option, gm.Heston(**heston, xi=xi), **options)
        assert vars_of(trade.result) | {"seconds": 0} == vars_of(alone) | {"seconds": 0}


def test_a_batch_that_is_too_large_is_cut_to_the_same_bits(monkeypatch):
    book = unlike_book("asian", 40)
    whole = gm.price_book(book, backend="numpy", paths=256).to_dict()["trades"]
    monkeypatch.setattr(timelines, "MOST_ROWS", 200)
    monkeypatch.setattr("gpumc.limits.STEPS", 60)
    monkeypatch.setattr("gpumc.valuation.setting.MOST_CELLS", 10_000)
    assert gm.price_book(book, backend="numpy", paths=256).to_dict()["trades"] == whole


def test_a_dict_of_columns_broadcasts_its_single_values():
    book = gm.price_book(LADDER | {"rate": gm.Curve([(1, 0.05)]), "desk": "flow"}, **QUICK)
    for trade, strike in zip(book.trades, LADDER["strike"], strict=True):
        assert_near(trade.result, black_scholes(strike), within=0.06)
        assert trade.columns == {"desk": "flow"}
    shared = gm.price_book(LADDER | {"product": "asian", "fixings": [[0.5, 1]]}, **QUICK)
    assert [trade.result.steps for trade in shared.trades] == [2, 2, 2]
    with pytest.raises(gm.InputError, match="'fixings' has 2 entries, but 'strike' has 3"):
        gm.price_book(LADDER | {"product": "asian", "fixings": [0.5, 1]}, **QUICK)


@pytest.mark.parametrize(
    "form",
    [pl.from_dicts, lambda rows: pl.from_dicts(rows).lazy(), pa.Table.from_pylist],
    ids=["polars", "lazy", "arrow"],
)
def test_polars_and_arrow_tables_read_as_their_rows(form):
    rows = [
        LADDER | {"id": 7, "strike": 90.0, "product": "asian", "fixings": [0.5, 1.0]},
        LADDER | {"id": 8, "strike": 100.0, "fixings": None},
    ]
    assert gm.price_book(form(rows), **QUICK).to_dict() == gm.price_book(rows, **QUICK).to_dict()


def test_a_users_check_and_schedule_run_for_each_row():
    class Coupon(gm.Product):
        amount: float

        def check(self):
            if self.amount > 5:
                raise gm.InputError(f"amount is too large, got {self.amount:g}")

        @property
        def dates(self):
            return None if self.amount == 2 else [self.expiry / 2]

        @gm.on("dates")
        def early(self, path):
            path.pay(self.amount)

        @gm.on("expiry")
        def late(self, path):
            path.pay(self.amount)

    columns = LADDER | {"product": "coupon", "type": None, "strike": None, "amount": [1, 9, 2, 3]}
    trades = gm.price_book(columns, classes=[Coupon], **QUICK).trades
    early, late = np.exp([-0.025, -0.05])
    assert [t.result and t.result.price for t in trades] == pytest.approx(
        [early + late, None, 2 * late, 3 * (early + late)]
    )
    assert trades[1].error == "row 2, amount: is too large, got 9"


def test_a_trade_that_fails_late_leaves_its_batch_alone():
    class Root(gm.Product):
        strike: float
        fixings: gm.Schedule

        @gm.on("expiry")
        def settle(self, path):
            path.pay(gm.sqrt(path.average(path.spot, over="fixings") - self.strike))

    columns = LADDER | {"product": "root", "type": None, "strike": [0, 100, 0], "fixings": 2}
    columns |= {"fixings": "continuous", "steps_per_year": [4, 4, 1e6]}
    with warnings.catch_warnings(action="error"):
        book = gm.price_book(columns, classes=[Root], **QUICK)
    assert book.total.price == book.trades[0].result.price == pytest.approx(9.6, abs=0.1)
    assert "NaN or infinite on path" in book.trades[1].error
    assert "at most 200,000 steps" in book.trades[2].error


def test_a_result_with_a_plain_list_of_trades_is_written_alike():
    scenarios = [{"scenario": "down", "vol": -0.25}]
    book = gm.price_book(
        LADDER | {"vol": [0.2, -1, 0.3], "note": ["a", None, "c"]},
        greeks="delta",
        scenarios=scenarios,
        **QUICK,
    )
    assert book.trades[-1] == book.trades[:][2]
    assert dataclasses.replace(book, trades=list(book.trades)).to_dict() == book.to_dict()
