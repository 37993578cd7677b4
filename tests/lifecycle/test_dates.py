"""Dates, tenors and schedules in the Python API."""

import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from hypothesis import given
from hypothesis import strategies as st

import gpumc as gm
from tests.support import MODEL, price

TODAY, HALF, YEAR = (datetime.date(*day) for day in ((2027, 1, 15), (2027, 7, 15), (2028, 1, 15)))
RULES = {
    "following": ql.Following,
    "modified_following": ql.ModifiedFollowing,
    "preceding": ql.Preceding,
}
RULES |= {"modified_preceding": ql.ModifiedPreceding, "unadjusted": ql.Unadjusted}


@pytest.mark.parametrize(
    "dates",
    [
        [HALF, YEAR],
        ["6M", "1Y"],
        ["2027-07-15", "15-Jan-28"],
        np.array([HALF, YEAR], "M8[ns]"),
        pd.to_datetime([HALF, YEAR]),
        [datetime.timedelta(181), 1],
    ],
)
def test_any_time_may_be_a_date_or_a_tenor(dates):
    def priced(half, year, fixings, **options):
        model = gm.BlackScholes(
            spot=100, vol=0.2, rate=[[half, 0.02], [year, 0.05]], dividends=[[half, 2]]
        )
        option = pickle.loads(
            pickle.dumps(gm.Asian(type="put", strike=100, expiry=year, fixings=fixings))
        )
        return price(option, model, paths=256, **options).price

    assert priced(*dates, dates, valuation_date=TODAY) == priced(181 / 365, 1, [181 / 365, 1])


def test_the_other_functions_take_dates():
    today, quotes = (
        {"valuation_date": TODAY},
        {"spot": 100, "strikes": [90, 110], "implied_vols": [[0.22, 0.2]]},
    )
    assert np.array_equal(
        gm.simulate(MODEL, [YEAR], 8, backend="numpy", **today),
        gm.simulate(MODEL, [1], 8, backend="numpy"),
    )
    assert gm.calibrate(gm.Dupire, expiries=[YEAR], **quotes, **today).expiries == [1]
    assert gm.Curve.from_zero_rates([[YEAR, 0.03]], **today) == ((1, 0.03),)
    assert gm.implied_vol(
        7.9656, type="call", strike=100, spot=100, expiry=YEAR, **today
    ) == pytest.approx(0.2, abs=1e-5)


def test_rules_are_checked_once_today_is_known():
    late = gm.Asian(type="put", strike=100, expiry=HALF, fixings=[YEAR])
    with pytest.raises(gm.InputError, match="fixings must not be after expiry"):
        price(late, valuation_date=TODAY)
    with pytest.raises(gm.InputError, match="could be one date or a frequency"):
        gm.Asian(type="put", strike=100, expiry=2, fixings="1Y")
    with pytest.raises(gm.InputError, match="rate must be a number"):
        gm.BlackScholes(spot=100, vol=0.2, rate="5M")


@given(
    st.dates(datetime.date(2020, 1, 1), datetime.date(2030, 1, 1)),
    st.integers(40, 900),
    st.sampled_from(["1W", "1M", "3M"]),
    st.sampled_from(list(RULES)),
)
def test_a_schedule_is_quantlibs(start, days, frequency, rule):
    end = start + datetime.timedelta(days)
    ends = map(ql.Date.from_date, (start, end))
    theirs = ql.Schedule(
        *ends,
        ql.Period(frequency),
        ql.WeekendsOnly(),
        RULES[rule],
        RULES[rule],
        ql.DateGeneration.Forward,
        False,
    )
    assert gm.schedule(start, end, frequency, rule=rule) == [day.to_date() for day in theirs][1:]


def test_a_daily_schedule_has_an_exchanges_sessions():
    theirs = ql.UnitedStates(ql.UnitedStates.NYSE).businessDayList(
        ql.Date(16, 1, 2027), ql.Date(14, 1, 2028)
    )
    found = gm.schedule(TODAY, "2028-01-14", "daily", calendar="XNYS")
    assert found == [day.to_date() for day in theirs]
    words = gm.Asian(
        type="put", strike=100, expiry=YEAR, fixings="daily from 2027-01-15 to 2028-01-14 on XNYS"
    )
    assert price(words, paths=256, valuation_date=TODAY).steps == len(found) + 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"frequency": "often"}, "frequency must be"),
        ({"end": "2020-01-01"}, "end must be after"),
        ({"calendar": "XNYZ"}, "did you mean"),
        ({"rule": "next"}, "rule must be"),
    ],
)
def test_a_bad_schedule_is_refused(arguments, message):
    with pytest.raises(gm.InputError, match=message):
        gm.schedule(**{"start": TODAY, "end": "1Y", "frequency": "1M"} | arguments)
