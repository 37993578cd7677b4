"""Payoffs of the user's own, with the examples among them."""

import math
import re

import numpy as np
import pytest
from scipy.special import ndtr

import gpumc as gm
from examples import average_barrier
from examples.parisian import Parisian
from examples.range_accrual import RangeAccrual
from examples.target_redemption import TargetRedemption
from examples.variance_swap import VarianceSwap
from tests.support import MODEL, PAIR, assert_near, price


def test_a_range_accrual_is_a_strip_of_digitals():
    times = np.arange(1, 13) / 12
    inside = np.subtract(
        *(ndtr((math.log(level / 100) - 0.03 * times) / (0.2 * times**0.5)) for level in (110, 90))
    )
    expected = 0.08 / 12 * inside @ np.exp(-0.05 * np.ceil(4 * times) / 4)
    assert_near(
        price(RangeAccrual(low=90, high=110, coupon=0.08, observations=12, payments=4, expiry=1)),
        expected,
        within=2e-4,
    )


def test_a_parisian_of_one_fixing_is_a_barrier():
    barrier = gm.Barrier(
        type="call", strike=100, expiry=1, knock="out", lower_barrier=90, monitoring=20
    )
    one, three = (
        price(Parisian(strike=100, barrier=90, window=n, monitoring=20, expiry=1)).price
        for n in (1, 3)
    )
    assert one == pytest.approx(price(barrier).price, rel=1e-12)
    assert three > one + 0.3


def test_a_variance_swap_pays_the_mean_variance():
    expected = math.exp(-0.05) * (0.04 + 0.03**2 / 20 - 0.01)
    assert_near(price(VarianceSwap(strike_vol=0.1, fixings=20, expiry=1)), expected, within=1e-4)


def test_nvidias_case_has_its_published_price(backend):
    paths, trade = (
        2**22 if backend == "cpu" else 2**14,
        (average_barrier.OPTION, average_barrier.MODEL),
    )
    result = price(*trade, backend=backend, paths=paths, precision="float32", steps_per_year=365)
    assert result.steps == 365
    assert_near(result, 18.7114, within=25 / paths**0.5)


def test_a_replay_shows_the_spots_state_and_cash_of_its_path():
    note = TargetRedemption(strike=100, target=0.15, coupons=8, expiry=2)
    values = gm.payoffs(note, MODEL, 1100, backend="numpy")
    for index in (0, 3, 1099):
        path = gm.replay(note, MODEL, index, backend="numpy")
        earned = np.minimum(np.cumsum(np.maximum(path.spots / 100 - 1, 0)), 0.15)
        redeemed = np.diff(np.append(earned[:-1] >= 0.15, True), prepend=False)
        assert path.state["earned"] == pytest.approx(earned)
        assert path.cash == pytest.approx(
            (np.diff(earned, prepend=0) + redeemed) * np.exp(-0.05 * path.times)
        )
        assert path.value == pytest.approx(values[index])
    assert str(path).split()[:5] == ["time", "spot", "earned", "alive", "cash"]


def test_lists_of_state_deferred_payments_and_terms_by_date():
    class Steps(gm.Product):
        dates: gm.Schedule
        sizes: list[float]

        def setup(self, path):
            path.totals = [0.0 for _ in path.initial_spots]

        @gm.on("dates")
        def add(self, path):
            path.totals = [
                t + self.sizes[path.index] * s for t, s in zip(path.totals, path.spots, strict=True)
            ]

        @gm.on("expiry")
        def settle(self, path):
            path.pay(path.totals[0] - path.totals[1], at=self.expiry + 1)

    expected = 10 * (2 * math.exp(0.01) - math.exp(0.04)) * math.exp(-0.1)
    assert_near(
        price(Steps(dates=[0.2, 0.8], sizes=[2, -1], expiry=1), PAIR, sampler="sobol"),
        expected,
        within=0.01,
    )


def test_a_changed_global_is_seen():
    class Fixed(gm.Product):
        @gm.on("expiry")
        def settle(self, path):
            path.pay(amount)

    for amount in (3, 4):
        assert price(Fixed(expiry=0)).price == amount


@pytest.mark.parametrize(
    ("payoff", "fix"),
    [
        (lambda path: 1 if path.spot > 100 else 0, "gm.where"),
        (lambda path: max(path.spot - 100, 0), "gm.maximum"),
        (lambda path: math.exp(path.spot), "gm.exp"),
        (lambda path: path.totl, "setup"),
        (lambda path: path.spots * 2, "one value at a time"),
    ],
)
def test_a_tracing_mistake_points_at_its_line_and_shows_the_fix(payoff, fix):
    class Mistaken(gm.Product):
        @gm.on("expiry")
        def settle(self, path):
            path.pay(payoff(path))

    with pytest.raises(gm.InputError, match=re.escape(fix)) as caught:
        price(Mistaken(expiry=1))
    assert re.search(r"test_language.py, line \d+: .*\n.*path", str(caught.value))
