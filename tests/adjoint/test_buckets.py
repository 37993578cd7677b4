"""Buckets against closed forms, and against prices of moved inputs on the same draws."""

import dataclasses
import functools
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

import gpumc as gm
from gpumc.backends.selection import get_backend
from tests.adjoint.known import (
    CURVES,
    NOTE,
    SURFACE,
    THREE_STOCKS,
    call_on_curves,
    differences,
    digital_on_curves,
    moved,
    slopes,
)
from tests.market.quotes import VARIANCE, ssvi
from tests.support import assert_near, black_scholes

price = functools.partial(gm.price, backend="cpu")
TERMS = {"type": "call", "strike": 100, "expiry": 1}
CALL, DIGITAL = gm.European(**TERMS), gm.Digital(**TERMS)
FLAT = gm.BlackScholes(spot=100, vol=0.2, rate=0.05)


def assert_agrees(found, expected, within):
    """`expected` has an error bar of its own."""
    both = gm.Estimate(found.value, np.hypot(found.stderr, expected.stderr), (0, 0))
    assert_near(both, expected.value, within=within)


class TestClosedForms:
    @pytest.mark.parametrize(
        ("product", "formula", "within"),
        [(CALL, call_on_curves, 0.4), (DIGITAL, digital_on_curves, 0.02)],
    )
    def test_each_knot_of_a_rate_and_a_vol(self, backend, product, formula, within):
        found = gm.price(
            product, gm.BlackScholes(**CURVES), buckets="all", paths=2**15, backend=backend
        )
        assert list(found.buckets) == ["spot", "rate", "dividend_yield", "vol"]
        for name, buckets in found.buckets.items():
            assert_near(buckets, slopes(formula, CURVES, name), within=within)
        assert found.buckets["rate"].times.tolist() == [0.3, 0.7, 2]

    def test_the_correlation_of_an_exchange_option(self):
        def margrabe(rho):
            return black_scholes(95, 1, 100, np.sqrt(0.04 + 0.09 - 0.12 * rho), 0)

        matrix = [[1, 0.2, 0.4], [0.2, 1, -0.1], [0.4, -0.1, 1]]
        model = gm.BlackScholes(
            spot=[100, 50, 95], vol=[0.2, 0.25, 0.3], rate=0.03, correlation=matrix
        )
        swap = gm.Basket(type="call", strike=0, expiry=1, weights=[1, 0, -1])
        found, expected = (
            price(swap, model, buckets="correlation").buckets["correlation"],
            np.zeros((3, 3)),
        )
        expected[0, 2] = expected[2, 0] = (margrabe(0.4001) - margrabe(0.3999)) / 2e-4
        assert_near(found, expected, within=0.1)
        assert found.total.value == pytest.approx(np.triu(found.value).sum())
        assert found.sum(np.ones((3, 3))).value == pytest.approx(found.total.value)

    def test_a_call_on_a_quote_has_its_black_scholes_vega_in_that_bucket(self):
        found = price(CALL, gm.Dupire(**SURFACE), buckets="implied_vols").buckets["implied_vols"]
        vol, expected = SURFACE["implied_vols"][1][2], np.zeros((3, 5))
        expected[1, 2] = 100 * norm.pdf(0.03 / vol + vol / 2)
        assert_near(found, expected, within=0.6, bias=0.2)  # half a percent, for the steps

    def test_the_intensity_of_jumps_moves_their_count(self):
        def merton(spot, jump_intensity, jump_mean):
            n, grown = np.arange(40), np.exp(jump_mean + 0.5 * 0.15**2)
            chances = np.exp(-jump_intensity) * np.cumprod(np.append(1, jump_intensity / n[1:]))
            spots = spot * grown**n * np.exp(-jump_intensity * (grown - 1))
            return chances @ black_scholes(100, 1, spots, np.sqrt(0.04 + n * 0.15**2))

        fields = {"spot": 100, "jump_intensity": 1.5, "jump_mean": -0.1}
        model = gm.Merton(**fields, vol=0.2, rate=0.05, jump_vol=0.15)
        for name, found in price(CALL, model, buckets=list(fields)).buckets.items():
            assert_near(found, slopes(merton, fields, name), within=0.2)

    def test_a_far_digital_keeps_its_drift(self):
        far = price(dataclasses.replace(DIGITAL, strike=260), FLAT, buckets="spot")
        d = (np.log(100 / 260) + 0.03) / 0.2
        assert "importance" in far.variance_reduction
        assert_near(
            far.buckets["spot"], delta := np.exp(-0.05) * norm.pdf(d) / 20, within=0.05 * delta
        )


ON_DUPIRE = {
    "asian": gm.Asian(**TERMS, fixings=12),
    "barrier": gm.Barrier(**TERMS, knock="out", upper_barrier=125, monitoring=52),
    "bermudan": gm.Bermudan(**TERMS | {"type": "put"}, exercise=4),
}


@pytest.mark.filterwarnings("ignore::gpumc.AccuracyWarning")
class TestRefittedDifferences:
    @pytest.mark.parametrize("name", ON_DUPIRE)
    def test_under_dupire(self, name):
        product, model = ON_DUPIRE[name], gm.Dupire(**SURFACE | {"rate": [[0.5, 0.02], [2, 0.04]]})
        found = price(product, model, buckets=["implied_vols", "rate", "spot"], paths=2**17).buckets
        moves = {("implied_vols", (0, 2)): 0.002, ("implied_vols", (1, 2)): 0.002}
        moves |= {("implied_vols", (1, 4)): 0.002, ("rate", 0): 0.01, ("spot", ()): 1}
        for (field, at), expected in zip(
            moves, differences(product, model, moves, 2**17), strict=True
        ):
            own = gm.Estimate(found[field].value[at], found[field].stderr[at], (0, 0))
            assert_agrees(own, expected, within=0.01 if field == "spot" else 4)

    def test_of_the_three_stock_autocallable(self):
        found = price(
            NOTE,
            THREE_STOCKS,
            buckets=["implied_vols", "correlation", "dividends", "spot"],
            paths=2**16,
        ).buckets
        moves = {("implied_vols", (1, 1, 0)): 0.004, ("implied_vols", (0, 1, 1)): 0.004}
        moves |= {("correlation", (0, 1)): 0.05, ("dividends", (0, 0)): 1, ("spot", 1): 1}
        for (field, at), expected in zip(
            moves, differences(NOTE, THREE_STOCKS, moves, 2**16), strict=True
        ):
            value, stderr = (
                functools.reduce(lambda a, i: a[i], np.atleast_1d(at), part)
                for part in (found[field].value, found[field].stderr)
            )
            assert_agrees(gm.Estimate(value, stderr, (0, 0)), expected, within=0.02)

    @pytest.mark.parametrize("product", [CALL, DIGITAL])
    def test_of_hestons_parameters(self, product):
        model = gm.Heston(spot=100, rate=0.03, **VARIANCE)
        found = price(product, model, buckets=list(VARIANCE)).buckets
        moves = {(name, ()): 0.04 * abs(value) for name, value in VARIANCE.items()}
        for (name, _), expected in zip(
            moves, differences(product, model, moves, 2**18), strict=True
        ):
            assert_agrees(found[name], expected, within=0.2 * abs(expected.value))

    def test_through_a_calibration(self):
        fit = gm.calibrate(gm.Heston, **SURFACE)
        model = pickle.loads(pickle.dumps(fit.model))
        asian, options = ON_DUPIRE["asian"], {"variance_reduction": "none", "steps_per_year": 64}
        found = price(asian, model, buckets=["implied_vols", *VARIANCE], **options).buckets
        assert list(found) == [*VARIANCE, "implied_vols"]
        for at in [(0, 2), (1, 0), (2, 3)]:
            up, down = (
                gm.calibrate(gm.Heston, **moved(SURFACE, "implied_vols", at, h)).model
                for h in (1e-3, -1e-3)
            )
            own = gm.Estimate(
                found["implied_vols"].value[at], found["implied_vols"].stderr[at], (0, 0)
            )
            change = price(asian, up, **options).price - price(asian, down, **options).price
            assert_near(own, change / 2e-3, within=0.3)
            chained = sum(found[n].value * (getattr(up, n) - getattr(down, n)) for n in VARIANCE)
            assert own.value == pytest.approx(chained / 2e-3, abs=0.01)


@pytest.mark.parametrize("others", [["model.rho"], ["model.xi", "spot", "model.kappa"], ["rho"]])
def test_the_quotes_of_a_calibration_do_not_depend_on_the_other_buckets(others):
    model, options = gm.calibrate(gm.Heston, **SURFACE).model, {"paths": 2**14}
    found = price(CALL, model, buckets=[*others, "implied_vols"], **options).buckets
    vol = SURFACE["implied_vols"][1][2]  # the fit meets the call's own quote nearly exactly
    assert_near(found["implied_vols"].total, 100 * norm.pdf(0.03 / vol + vol / 2), within=1)
    assert list(found) == [*others, "implied_vols"]
    for name, alone in price(CALL, model, buckets=others, **options).buckets.items():
        assert found[name].value == pytest.approx(alone.value)


class Counted(gm.Product):
    """Pays if the spot is above the level on at least three dates, which is not linear in them."""

    dates: gm.Schedule
    level: float

    def setup(self, path):
        path.hits = 0.0

    @gm.on("dates")
    def count(self, path):
        path.hits += gm.where(path.spot > self.level, 1, 0)

    @gm.on("expiry")
    def settle(self, path):
        path.pay(gm.where(path.hits >= 3, 1, 0))


class Retested(Counted):
    """It tests one running maximum on date after date."""

    def setup(self, path):
        path.alive = 1.0

    @gm.on("dates")
    def count(self, path):
        path.alive *= gm.where(path.maximum(path.spot, over="dates") < self.level, 1, 0)
        path.pay(0.1 * path.alive)

    @gm.on("expiry")
    def settle(self, path):
        path.pay(path.alive)


class Stepped(gm.Product):
    """A staircase, and a test of a value that is often exactly zero."""

    @gm.on("expiry")
    def settle(self, path):
        path.pay(
            gm.floor(path.spot / 30) ** 2 / 20 + gm.where(gm.maximum(path.spot - 110, 0) > 0, 1, 0)
        )


JUMPING = {
    "a count": Counted(expiry=1, dates=6, level=105),
    "a retested maximum": Retested(expiry=1, dates=6, level=115),
    "steps": Stepped(expiry=1),
    "a near barrier": gm.Touch(expiry=1, knock="out", lower_barrier=99, monitoring=50),
    "a rebate": gm.Barrier(**TERMS, knock="out", lower_barrier=90, monitoring=12, rebate=20),
    "a bridge": gm.Touch(expiry=1, knock="in", upper_barrier=120, monitoring="continuous"),
    "a callable note": gm.CallableNote(
        expiry=1,
        initial_levels=100,
        observations=4,
        call_dates=[0.5],
        coupon=0.03,
        coupon_barrier=0.9,
        knock_in_barrier=0.85,
        knock_in_monitoring=12,
    ),
}


@pytest.mark.parametrize("name", JUMPING)
def test_any_kind_of_jump_is_counted(name):
    found = price(JUMPING[name], FLAT, buckets=["spot", "vol"]).buckets
    moves = {("spot", ()): 0.3, ("vol", ()): 0.005}
    for (field, _), expected in zip(
        moves, differences(JUMPING[name], FLAT, moves, 2**19), strict=True
    ):
        assert_agrees(found[field], expected, within=0.1 * abs(expected.value))


def test_a_gap_that_sticks_at_zero_is_named():
    class Capped(gm.Product):
        cap: float
        level: float

        @gm.on("expiry")
        def settle(self, path):
            path.pay(gm.where(gm.minimum(path.spot, self.cap) >= self.level, 1, 0))

    with pytest.warns(gm.AccuracyWarning, match="often exactly equal"):
        price(
            Capped(expiry=1, cap=110, level=110), FLAT, buckets="spot", backend="numpy", paths=2**12
        )


def test_a_derivative_that_no_path_can_see_is_named():
    model = gm.Merton(spot=100, vol=0.2, jump_intensity=0, jump_mean=-0.1, jump_vol=0.1)
    with pytest.warns(gm.AccuracyWarning, match="jump_intensity is NaN"):
        found = price(CALL, model, buckets=["jump_intensity", "vol"], backend="numpy", paths=2**14)
    assert_near(found.buckets["vol"], 100 * norm.pdf(0.1), within=1)


class TestSums:
    @settings(max_examples=10)
    @given(st.lists(st.floats(0.1, 0.5), min_size=1, max_size=5), st.floats(0.2, 3))
    def test_the_buckets_of_a_field_add_up_to_its_greek(self, vols, expiry):
        curve = [[0.4 * (i + 1), vol] for i, vol in enumerate(vols)]
        model = gm.BlackScholes(
            spot=100,
            vol=curve,
            rate=[[t, v / 10] for t, v in curve],
            dividends=[[0.1, 2], [0.6, 1]],
            proportional_dividends=[[0.15, 0.01]],
        )
        fields = {"vol": "vega", "rate": "rho", "spot": "delta", "dividends": "dividends"}
        found = gm.price(
            gm.Asian(**TERMS | {"expiry": expiry}, fixings=3),
            model,
            buckets=list(fields),
            greeks=list(fields.values()),
            greek_method="pathwise",
            variance_reduction="none",
            paths=256,
            backend="numpy",
        )
        for field, greek in fields.items():
            assert found.buckets[field].total.value == pytest.approx(
                found.greeks[greek].value, abs=1e-9
            )

    def test_a_sum_has_its_own_error_bar(self):
        model = gm.Dupire(**SURFACE)
        found = price(CALL, model, buckets="implied_vols", paths=2**14).buckets["implied_vols"]
        year = found.sum(found.times == 1)
        assert year.value == pytest.approx(found.value[1].sum())
        assert year.stderr < 0.5 * np.sqrt((found.stderr[1] ** 2).sum())  # neighbours offset
        with pytest.raises(gm.InputError, match=r"shape \(3, 5\)"):
            found.sum([1, 2])

    def test_a_grid_of_local_vols(self):
        grid = {
            "spot": 100,
            "times": [0, 1],
            "spots": [70, 100, 140],
            "vols": [[0.3, 0.2, 0.18]] * 2,
        }
        options = {
            "variance_reduction": "none",
            "paths": 2**10,
            "steps_per_year": 16,
            "backend": "numpy",
        }
        found = gm.price(CALL, gm.LocalVol(**grid), buckets="vols", **options).buckets["vols"]
        expected = slopes(
            lambda **f: gm.price(CALL, gm.LocalVol(**f), **options).price, grid, "vols"
        )
        np.testing.assert_allclose(found.value, expected, atol=5e-3)


class TestTheSameBits:
    MODEL = gm.Dupire(spot=100, **ssvi([0.5, 1], [90, 100, 115]))

    def buckets(self, **options):
        options = {"paths": 2**11, "steps_per_year": 20, "variance_reduction": "none"} | options
        found = gm.price(JUMPING["a count"], self.MODEL, buckets="all", **options).buckets
        return np.concatenate([np.ravel([b.value, b.stderr]) for b in found.values()])

    @pytest.mark.parametrize("sampler", ["philox", "sobol"])
    def test_on_every_back_end(self, compiled, sampler):
        ours, plain = (self.buckets(backend=name, sampler=sampler) for name in (compiled, "numpy"))
        np.testing.assert_allclose(ours, plain, rtol=1e-6, atol=1e-9)

    def test_in_float32(self):
        single, double = (
            price(CALL, self.MODEL, buckets="implied_vols", paths=2**13, precision=p).buckets[
                "implied_vols"
            ]
            for p in ("float32", "float64")
        )
        assert (abs(single.value - double.value) < 0.1 * double.stderr).all()

    def test_for_any_threads(self):
        one, three = (self.buckets(backend="cpu", paths=100_000, threads=n) for n in (1, 3))
        assert one.tobytes() == three.tobytes()

    def test_for_any_checkpoints(self, backend, monkeypatch):
        whole = self.buckets(backend=backend)
        monkeypatch.setattr(type(get_backend(backend)), "tape_numbers", 1)
        assert self.buckets(backend=backend).tobytes() == whole.tobytes()

    def test_of_the_price(self):
        assert price(DIGITAL, FLAT, buckets="all").price == price(DIGITAL, FLAT).price


def test_a_large_basket_takes_its_greeks_from_the_adjoint():
    """The geometric mean of the assets is lognormal."""

    class Geometric(gm.Product):
        @gm.on("expiry")
        def settle(self, path):
            path.pay(gm.maximum(gm.exp(sum(map(gm.log, path.spots)) / len(path.spots)) - 100, 0))

    def exact(spot, vol, correlation):
        variance = np.dot(vol, correlation) @ vol / len(vol) ** 2
        mean = np.exp(np.log(spot).mean() + (variance - np.square(vol).mean()) / 2)
        return black_scholes(spot=mean, vol=np.sqrt(variance))

    fields = {"spot": np.linspace(90, 110, 14), "vol": np.linspace(0.1, 0.4, 14)}
    fields["correlation"] = 0.3 + 0.7 * np.eye(14)
    options = {"greeks": ["vega", "theta", "delta"], "buckets": "correlation", "paths": 2**16}
    found = price(Geometric(expiry=1), gm.BlackScholes(**fields, rate=0.05), **options)
    assert [greek.method for greek in found.greeks.values()] == ["adjoint", "pathwise", "adjoint"]
    assert_near(found.greeks["delta"], slopes(exact, fields, "spot"), within=3e-4)
    assert_near(found.greeks["vega"], slopes(exact, fields, "vol"), within=0.04)
    pairs = slopes(exact, fields, "correlation") * (1 - np.eye(14))
    assert_near(found.buckets["correlation"], pairs, within=0.02)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("implied_vol", "buckets: 'implied_vol' is unknown"),
        ("expiry", "it sets dates"),
        ("strikes", "an axis"),
        ("dividends", "no real number"),
    ],
)
def test_a_field_with_no_buckets_is_refused(name, message):
    with pytest.raises(gm.InputError, match=message):
        price(CALL, gm.Dupire(**SURFACE), buckets=name)


def over_seeds(product, field, seeds, **options):
    """The values and the standard errors [seed, bucket]."""
    model, options = gm.BlackScholes(**CURVES), {"backend": "cpu", "buckets": field, **options}
    found = [price(product, model, seed=seed, **options).buckets[field] for seed in range(seeds)]
    return np.array([b.value for b in found]), np.array([b.stderr for b in found])


def test_a_jumps_bias_stays_below_sobols_small_error():
    values, errors = over_seeds(gm.Digital(**TERMS), "vol", 64, sampler="sobol", paths=2**14)
    misses = (values - slopes(digital_on_curves, CURVES, "vol")) / errors
    assert (abs(misses.mean(axis=0)) < 4 / 64**0.5).all()


def test_the_error_bars_hold_the_noise_of_an_exercise_rule():
    """The last knot of the rates feels it most."""
    put = gm.Bermudan(**TERMS | {"type": "put"}, exercise=12)
    values, errors = over_seeds(put, "rate", 40, paths=2**16)
    assert (values.std(axis=0, ddof=1) / errors.mean(axis=0) < 1 + 4 / 80**0.5).all()
