"""Expected payments, date by date."""

import dataclasses
import json
import tracemalloc

import numpy as np
import pytest
from scipy.stats import norm

import gpumc as gm
from gpumc.cli.main import main
from tests.catalogue import TRADES
from tests.support import ASIAN, MODEL, assert_near, black_scholes, price

AMERICAN = gm.American(type="put", strike=100, expiry=1), MODEL


@pytest.mark.parametrize("lag", [None, 0.1])
@pytest.mark.parametrize("trade", [*TRADES.values(), AMERICAN], ids=[*TRADES, "american"])
def test_the_present_values_add_up_to_the_price_on_the_same_paths(trade, lag):
    product, options = (
        dataclasses.replace(trade[0], payment_lag=lag),
        {"paths": 1100, "seed": 3, "backend": "numpy", "steps_per_year": 12},
    )
    flows = gm.cashflows(product, trade[1], **options)
    assert flows.present_value.value.sum() == pytest.approx(
        price(product, trade[1], **options).price, rel=1e-12
    )


def test_each_date_of_a_strip_has_its_own_value_and_probability(backend):
    strip = gm.TargetRedemptionForward(
        strike=100, target=1e6, leverage=0, fixings=4, expiry=1, payment_lag=0.5
    )
    flows, times = gm.cashflows(strip, MODEL, paths=2**13, backend=backend), np.arange(1, 5) / 4
    calls = np.array([black_scholes(expiry=t) for t in times])
    assert flows.times == pytest.approx(times + 0.5)
    assert_near(flows.present_value, calls * np.exp(-0.025), within=0.25)
    assert_near(flows.amount, calls * np.exp(0.05 * times), within=0.25)
    assert_near(flows.probability, norm.cdf(0.15 * np.sqrt(times)), within=0.01)


def test_the_probability_of_a_payment_is_right_under_a_bridge():
    touch = gm.Touch(
        expiry=1, knock="in", upper_barrier=120, monitoring="continuous", cash_paid="at_hit", cash=7
    )
    flows, level = gm.cashflows(touch, MODEL, paths=2**15, backend="numpy"), np.log(1.2)
    t = flows.times[1:]
    hit = norm.cdf((0.03 * t - level) / (0.2 * t**0.5)) + np.exp(1.5 * level) * norm.cdf(
        (-0.03 * t - level) / (0.2 * t**0.5)
    )
    assert flows.probability.value[1:].cumsum() == pytest.approx(hit, abs=0.011)


def test_the_probability_of_exercise():
    """The put is exercised half way if the spot is below the boundary, which one equation gives."""
    spots = np.linspace(80, 110, 3001)
    boundary = spots[np.argmax(black_scholes(110, 0.5, spots, sign=-1) > 110 - spots)]
    flows = gm.cashflows(
        gm.Bermudan(type="put", strike=110, expiry=1, exercise=[0.5]),
        MODEL,
        paths=2**16,
        backend="numpy",
    )
    expected = norm.cdf((np.log(boundary / 100) - 0.015) / (0.2 * 0.5**0.5))
    assert flows.exercise_probability.value == pytest.approx([expected, 0], abs=0.03)
    assert len(gm.plot.cashflows(flows).axes[1].lines) == 2


def test_what_is_owed_has_its_date():
    strip = gm.Accumulator(
        strike=90,
        knock_out_barrier=200,
        fixings=["2027-01-04", "2027-02-04"],
        expiry="2027-02-04",
        payment_lag="10D",
    )
    flows = gm.cashflows(
        strip,
        MODEL,
        valuation_date="2027-01-08",
        history={"2027-01-04": 97},
        paths=64,
        backend="numpy",
    )
    assert list(map(str, flows.dates)) == ["2027-01-14", "2027-02-14"]
    assert (flows.amount.value[0], flows.probability.value[0]) == pytest.approx((7, 1))


def test_memory_does_not_grow_with_the_paths():
    def peak(paths):
        tracemalloc.start()
        gm.cashflows(TRADES["tarf"][0], MODEL, paths=paths, backend="cpu")
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    assert peak(2**21) < 1.1 * peak(2**19)


def test_a_book_writes_each_trades_flows(tmp_path):
    market = {"model": "black_scholes", "spot": 100, "vol": 0.2, "rate": 0.05}
    rows = [
        {
            "id": f"t{n}",
            "product": "tarf",
            "strike": 98,
            "target": 9,
            "fixings": n,
            "expiry": 1,
            **market,
        }
        for n in (3, -1, 5)
    ]
    rows.append(
        {
            "id": "a",
            "product": "asian",
            "type": "call",
            "strike": 100,
            "expiry": 1,
            "fixings": ASIAN.fixings,
            **market,
        }
    )
    (tmp_path / "book.json").write_text(json.dumps(rows))
    flags = "--cashflows", str(tmp_path / "flows.json"), "--paths", "2048", "--backend", "numpy"
    assert main(["price", str(tmp_path / "book.json"), *flags]) == 1
    table = json.loads((tmp_path / "flows.json").read_text())["cashflows"]
    assert [row["id"] for row in table] == ["t3"] * 3 + ["t5"] * 5 + ["a"]
    alone = gm.cashflows(
        gm.TargetRedemptionForward(strike=98, target=9, fixings=5, expiry=1),
        MODEL,
        paths=2048,
        backend="numpy",
    )
    assert [row["present_value"] for row in table[3:8]] == alone.present_value.value.tolist()
