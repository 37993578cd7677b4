"""Reasonable payoffs get the right number, and natural mistakes an error at the user's line."""

import dataclasses
import datetime
import itertools
import math

import numpy as np
import pandas as pd
import pytest

import gpumc as gm
from bench import oracles
from tests.support import CALL, MODEL, PAIR, assert_near, black_scholes, price

NO_RATE = gm.BlackScholes(spot=100, vol=0.2)
ROW = {"product": "barrier", "type": "call", "knock": "out", "strike": 100, "expiry": 1}
ROW |= {"spot": 100, "vol": 0.2, "rate": 0.05}
UP_AND_OUT = oracles.value(ROW | {"upper_barrier": 120})


def payoff(each, end=lambda self, p: p.pay(0), start=None, dates="continuous", **terms):
    """A product with a handler on `dates` and one at expiry. Its terms are lists or arrays."""

    def setup(self, path):
        for name, value in (start or {}).items():
            setattr(path, name, value)

    kinds = {n: np.ndarray if isinstance(v, np.ndarray) else list[float] for n, v in terms.items()}
    members = {
        "__annotations__": {"dates": gm.Schedule, **kinds},
        "setup": setup,
        "each": gm.on("dates")(lambda self, p: each(self, p) and None),
        "end": gm.on("expiry")(lambda self, p: end(self, p)),
    }
    return type("Payoff", (gm.Product,), members)(expiry=1, dates=dates, **terms)


def refused(product, words, model=MODEL):
    with pytest.raises(gm.InputError, match=words) as caught:
        price(product, model, paths=256)
    assert "test_mistakes.py, line" in str(caught.value)


def call(spot, strike=100):
    return gm.maximum(spot - strike, 0)


def watch_two(first, second):
    def each(self, p):
        p.a *= p.survival(**first)
        p.b *= p.survival(**second)

    return each


def test_two_barriers_on_one_asset_are_not_independent():
    """QuantLib's double no-touch is 13.61."""
    each = watch_two({"lower": 85}, {"upper": 115})
    product = payoff(each, lambda self, p: p.pay(100 * p.a * p.b), {"a": 1.0, "b": 1.0})
    assert_near(price(product, paths=2**16), 13.61, within=0.15)


def test_two_barriers_on_one_side_count_as_the_nearer():
    each = watch_two({"upper": 120}, {"upper": 121})
    product = payoff(each, lambda self, p: p.pay(p.a * p.b * call(p.spot)), {"a": 1.0, "b": 1.0})
    assert_near(price(product, paths=2**17), UP_AND_OUT, within=0.01)


def test_a_survival_may_be_compared_or_put_inside_a_maximum():
    def compared(self, p):
        p.alive &= p.survival(upper=120) > 0

    def multiplied(self, p):
        p.alive *= p.survival(upper=120)

    for product in (
        payoff(compared, lambda self, p: p.pay(p.alive * call(p.spot)), {"alive": True}),
        payoff(multiplied, lambda self, p: p.pay(call(p.alive * p.spot)), {"alive": 1.0}),
    ):
        assert_near(price(product, paths=2**17), UP_AND_OUT, within=0.01)


def test_a_survival_agrees_with_the_same_steps_maximum():
    def each(self, p):
        p.alive *= p.survival(upper=120)

    def end(self, p):
        p.pay(1 + p.alive * (p.maximum(p.spot, over="dates") > 120) * 1e6 + 1e-6 * p.spot)

    assert price(payoff(each, end, {"alive": 1.0}), NO_RATE).price == pytest.approx(1, abs=1e-3)


def test_a_survival_that_forgets_earlier_steps_is_refused_where_there_are_any():
    def each(self, p):
        p.alive = p.survival(upper=120)

    product = payoff(each, lambda self, p: p.pay(p.alive * call(p.spot)), {"alive": 1.0})
    assert_near(price(product, paths=2**17), UP_AND_OUT, within=0.01)
    heston = gm.Heston(spot=100, v0=0.04, kappa=1, theta=0.04, xi=0.01, rho=0)
    refused(product, "keeps only the last step", heston)


def test_a_schedule_that_nothing_uses_is_refused():
    class Forgotten(gm.Product):
        watch: gm.Schedule

        @gm.on("expiry")
        def settle(self, path):
            path.pay(path.survival(upper=120) * call(path.spot))

    refused(Forgotten(expiry=1, watch="continuous"), "never uses its schedule 'watch'")


def test_two_handlers_of_one_name_are_refused():
    with pytest.raises(gm.InputError, match="two handlers are named pay"):

        class Twice(gm.Product):
            @gm.on("expiry")
            def pay(self, path):
                path.pay(4)

            @gm.on("expiry")
            def pay(self, path):  # noqa: F811
                path.pay(100)


def test_stacked_decorators_handle_both_schedules():
    class Both(gm.Product):
        a: gm.Schedule
        b: gm.Schedule

        @gm.on("a")
        @gm.on("b")
        def pay(self, path):
            path.pay(1)

    assert price(Both(expiry=1, a=2, b=3), NO_RATE).price == pytest.approx(5)


def test_a_right_to_walk_away_for_nothing_is_used():
    """A compound call with a strike of 8 at 0.4 years: QuantLib gives 4.510."""

    def end(self, p):
        p.pay(call(p.spot) - 8 * math.exp(0.03))

    product = payoff(lambda self, p: p.exercise(0), end, dates=[0.4])
    assert_near(
        price(product, paths=2**17, variance_reduction="auto"), 4.510, within=0.03, bias=0.01
    )


@pytest.mark.parametrize("at", [2 / 365, -3])
def test_a_payment_in_the_past_is_refused(at):
    refused(payoff(lambda *_: None, lambda self, p: p.pay(100, at=at), dates=1), "a time before")


def test_a_payment_with_a_lag_is_discounted_from_then():
    product = payoff(lambda self, p: p.pay(100, at=p.time + 0.5), dates=1)
    assert price(product).price == pytest.approx(100 * math.exp(-0.075))


@pytest.mark.parametrize("form", [np.array, list])
class TestIndices:
    TERMS = 1, 10, 100, 1000

    def paid(self, form, amount, dates=4):
        return payoff(lambda self, p: p.pay(amount(self.c, p)), dates=dates, c=form(self.TERMS))

    def test_a_negative_constant_counts_from_the_end(self, form):
        assert price(self.paid(form, lambda c, p: c[-1], 1), NO_RATE).price == 1000

    def test_a_guarded_index_may_leave_the_list(self, form):
        product = self.paid(form, lambda c, p: gm.where(p.index > 0, c[p.index - 1], 0))
        assert price(product, NO_RATE).price == 111

    @pytest.mark.parametrize(("shift", "dates"), [(0, 6), (1, 4), (-1, 4)])
    def test_an_index_out_of_range_names_the_list(self, form, shift, dates):
        refused(self.paid(form, lambda c, p: c[p.index + shift], dates), "index of self.c is out")

    def test_a_level_out_of_range_is_not_taken_as_unreached(self, form):
        product = self.paid(form, lambda c, p: gm.where(p.spot > c[p.index], 1, 0), 6)
        refused(product, "index of self.c is out")

    def test_a_list_longer_than_its_schedule_is_refused(self, form):
        refused(self.paid(form, lambda c, p: c[p.index], 3), "more entries than dates has")


def test_a_slice_and_a_state_take_a_traced_index():
    def each(self, p):
        p.seen[p.index] = self.c[1:][p.index]

    def end(self, p):
        p.pay(p.seen[0] + 2 * p.seen[1])

    product = payoff(each, end, {"seen": [0.0, 0.0]}, dates=2, c=[1, 10, 100])
    assert price(product, NO_RATE).price == 210


def test_state_kept_in_python_is_refused():
    seen, counter, coupons = [], itertools.count(1), iter([1, 2, 3, 4])
    for product in (
        payoff(
            lambda _, p: seen.append(p.spot), lambda _, p: p.pay(sum(seen) / len(seen)), dates=4
        ),
        payoff(lambda _, p: p.pay(next(counter)), dates=4),
        payoff(lambda _, p: p.pay(next(coupons)), dates=4),
    ):
        refused(product, "keeps state in Python")


@pytest.mark.parametrize(
    ("amount", "words"),
    [
        (lambda p: gm.maximum(p.spots + p.initial_spots), "asset by asset"),
        (lambda p: gm.maximum(p.spots / p.initial_spots), "asset by asset"),
        (lambda p: sum(w * s for w, s in zip([1], p.spots, strict=False)), "misses asset 1"),
        (lambda p: sum(w * s for s, w in zip(p.spots, [1], strict=False)), "misses asset 1"),
        (lambda p: gm.maximum(p.spots[0] - 100), "of one value"),
        (lambda p: sorted(p.spots)[0], "gm.sort"),
        (lambda p: p.spots[0](0.5), "path.previous"),
        (lambda p: round(p.spots[0]), r"gm.floor\(x \+ 0.5\)"),
        (lambda p: p.maximum(p.spots[0], over="expiry"), "before that schedule's first date"),
        (lambda p: setattr(p, "seen", [*p.seen, 1]), "changes the length"),
        (lambda p: p.seen.append(1) or 0, "changes the length"),
    ],
)
def test_a_slip_is_named_at_its_line(amount, words):
    refused(payoff(lambda _, p: p.pay(amount(p)), start={"seen": [0.0]}, dates=2), words, PAIR)


def test_the_maximum_of_one_spot_spread_out_is_that_spot():
    product = payoff(lambda _, p: p.pay(call(gm.maximum(*p.spots))), dates=1)
    assert_near(price(product), black_scholes(), within=0.1)


def test_sorted_spots_are_in_order():
    def each(self, p):
        low, high = gm.sort(p.spots)
        p.pay(high - low)

    spots = gm.simulate(PAIR, [1], 64, backend="numpy")[:, 0]
    paid = gm.payoffs(payoff(each, dates=1), PAIR, 64, backend="numpy")
    assert paid == pytest.approx(abs(spots[:, 0] - spots[:, 1]) * math.exp(-0.05))


def test_a_plain_test_on_a_continuous_schedule_gets_its_own_note():
    def each(self, p):
        p.alive &= p.spot < 120

    product = payoff(each, lambda self, p: p.pay(p.alive * call(p.spot)), {"alive": True})
    assert "only at the ends of the steps" in price(product, paths=2**12).notes[0]
    result = gm.price(product, MODEL, tolerance=0.06, backend="cpu")
    assert result.tolerance_met
    assert abs(result.price - UP_AND_OUT) < 0.06


def test_levels_in_percent_are_refused():
    terms = {"initial_levels": 100, "observations": 4, "expiry": 1, "coupon": 0.02}
    with pytest.raises(gm.InputError, match=r"coupon_barrier must be a fraction.*write 0.7"):
        gm.Autocallable(**terms, coupon_barrier=70, autocall_barrier=100, knock_in_barrier=60)
    with pytest.warns(gm.AccuracyWarning, match="knock_in_barrier is 60"):
        price(gm.Autocallable(**terms, coupon_barrier=0.7, knock_in_barrier=60))


@pytest.mark.parametrize(
    ("expiry", "years"), [(np.timedelta64(6, "M"), 0.5), (datetime.timedelta(180), 180 / 365)]
)
def test_a_span_of_time_is_not_a_count_of_years(expiry, years):
    spanned, plain = (price(dataclasses.replace(CALL, expiry=each)) for each in (expiry, years))
    assert spanned.price == plain.price


def test_many_trades_are_pointed_to_the_book():
    with pytest.raises(gm.InputError, match="price_book"):
        dataclasses.replace(CALL, strike=np.array([90, 100]))
    with pytest.raises(gm.InputError, match="price_book"):
        gm.price([CALL, CALL], MODEL)


def test_a_frame_is_a_matrix():
    frame = pd.DataFrame(PAIR.correlation, columns=["A", "B"], index=["A", "B"])
    assert dataclasses.replace(PAIR, correlation=frame) == PAIR
