"""Pickles of public objects keep working, also those that the first release wrote."""

import copy
import dataclasses
import pickle

import pytest

import gpumc as gm
from tests.support import ROOT, price, python

STORED = ROOT / "tests/data/pickles_0_1/public.pickle"


@pytest.fixture(scope="module")
def stored():
    return pickle.loads(STORED.read_bytes())


def test_it_loads_before_gpumc_is_imported():
    done = python("-c", f"import pickle; pickle.load(open({str(STORED)!r}, 'rb'))")
    assert done.returncode == 0, done.stderr


def test_each_stored_name_is_todays(stored):
    for thing in stored["names"]:
        assert thing is getattr(gm, thing.__name__, None) or thing is getattr(
            gm.sampling, thing.__name__
        )


def test_each_stored_record_equals_one_made_today(stored):
    for record in stored["records"]:
        assert dataclasses.replace(record) == record == pickle.loads(pickle.dumps(record))
        assert copy.deepcopy(record) == record


def test_a_stored_trade_prices_as_its_stored_result(stored):
    model, _, put, *_ = stored["records"]
    then, now = stored["results"][0], price(put, model)
    assert abs(now.price - then.price) < 4 * then.stderr < 1


def test_stored_results_show_and_write_as_they_did(stored):
    assert [repr(result) for result in stored["results"]] == stored["shown"]
    now, then = stored["book"].to_dict(), stored["document"]
    assert {key: now[key] for key in then} == then


def test_todays_book_survives_a_pickle():
    row = {"product": "european", "model": "black_scholes", "type": "put", "expiry": 1, "spot": 9}
    book = gm.price_book(row | {"strike": [9, -1], "vol": 0.2}, backend="numpy", paths=1024)
    assert pickle.loads(pickle.dumps(book)).to_dict() == book.to_dict()
