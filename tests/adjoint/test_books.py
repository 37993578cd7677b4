"""The buckets of a book: their totals, their files and their picture."""

import json

import numpy as np
import pandas as pd
import pytest

import gpumc as gm
from gpumc.cli.main import main
from tests.market.quotes import ssvi

QUOTES = ssvi([0.5, 1], [90, 100, 110])
QUOTES["implied_vols"][0][2] = None
SHARED = {"product": "european", "type": "call", "strike": 100, "expiry": 1, "spot": 100}
CURVE = [[0.5, 0.02], [2, 0.03]]
BOOK = [
    SHARED | {"underlying": "=A", "model": "dupire", "rate": CURVE, "quantity": 3, **QUOTES},
    SHARED
    | {"underlying": "=A", "model": "dupire", "rate": CURVE, "quantity": -2, **QUOTES}
    | {"product": "digital", "cash": 10, "expiry": 0.5},
    SHARED | {"underlying": "B", "model": "black_scholes", "vol": 0.2, "rate": CURVE},
    SHARED | {"underlying": "B", "model": "black_scholes", "vol": 0.3, "rate": CURVE[:1]},
    SHARED | {"underlying": "B", "model": "black_scholes", "vol": -1},
    SHARED
    | {"underlying": ["C", "B"], "model": "black_scholes", "product": "basket", "vol": [0.1, 0.2]}
    | {"spot": [100, 100], "weights": [0.5, 0.5], "correlation": [[1, 0.5], [0.5, 1]]},
]
OPTIONS = {"backend": "numpy", "paths": 2048, "steps_per_year": 12, "variance_reduction": "none"}
FIELDS = ["implied_vols", "rate", "vol", "correlation"]
FLAGS = [f"--{name.replace('_', '-')}={value}" for name, value in OPTIONS.items()]


@pytest.fixture(scope="module")
def book():
    return gm.price_book(BOOK, buckets=FIELDS, **OPTIONS)


@pytest.fixture
def path(tmp_path):
    (path := tmp_path / "book.json").write_text(json.dumps(BOOK))
    return str(path)


def test_a_trades_buckets_are_the_same_alone_and_in_a_book(book):
    model = gm.Dupire(spot=100, rate=CURVE, **QUOTES)
    digital = gm.Digital(type="call", strike=100, expiry=0.5, cash=10)
    assert (
        gm.price(digital, model, buckets=FIELDS[:2], **OPTIONS).buckets
        == book.trades[1].result.buckets
    )


def test_totals_are_by_underlying_and_bucket(book):
    table, own = pd.DataFrame(book.buckets), [t.result and t.result.buckets for t in book.trades]

    def values(underlying, field):
        return table[(table.underlying == underlying) & (table.field == field)].value.tolist()

    vega = 3 * own[0]["implied_vols"].value - 2 * own[1]["implied_vols"].value
    assert values("=A", "implied_vols") == pytest.approx(np.delete(vega, 2))  # less the hole
    assert values("B", "rate") == pytest.approx(
        own[2]["rate"].value + np.append(own[3]["rate"].value, 0)
    )
    assert values("B", "vol") == pytest.approx(
        [own[2]["vol"].value + own[3]["vol"].value + own[5]["vol"].value[1]]
    )
    assert values("C+B", "rate") == pytest.approx([float(own[5]["rate"].value)])
    assert table[table.field == "correlation"][["underlying", "other"]].values.tolist() == [
        ["B", "C"]
    ]
    assert book.buckets.sum(table.field == "implied_vols").value == pytest.approx(vega.sum())


def test_a_hedged_book_has_no_risk_and_no_error():
    hedged = gm.price_book([BOOK[1], BOOK[1] | {"quantity": 2}], buckets="all", **OPTIONS).buckets
    assert len(hedged["value"]) == 9
    assert not hedged["value"].any() and not hedged["stderr"].any()


READERS = {
    "csv": lambda path: pd.read_csv(path.with_suffix(".buckets.csv")),
    "tsv": lambda path: pd.read_csv(path.with_suffix(".buckets.tsv"), sep="\t"),
    "jsonl": lambda path: pd.read_json(path.with_suffix(".buckets.jsonl"), lines=True),
    "parquet": lambda path: pd.read_parquet(path.with_suffix(".buckets.parquet")),
    "json": lambda path: pd.DataFrame(json.loads(path.read_text())["buckets"]),
    "xlsx": lambda path: pd.read_excel(path, "buckets"),
}


@pytest.mark.parametrize("form", READERS)
def test_the_long_table_goes_out_in_every_format(book, path, tmp_path, form):
    book.write(written := tmp_path / f"python.{form}")
    assert (
        main(
            [
                "price",
                path,
                *FLAGS,
                "--buckets",
                ",".join(FIELDS),
                "-o",
                str(tmp_path / f"cli.{form}"),
            ]
        )
        == 1
    )
    for table in map(READERS[form], (written, tmp_path / f"cli.{form}")):
        assert list(table) == list(book.buckets)
        assert table.value.tolist() == pytest.approx(book.buckets["value"])
        assert table.underlying[0] == "'" * (form in ("csv", "tsv")) + "=A"


def test_the_heat_map_shows_vega_for_one_vol_point(book, path, tmp_path, capsys):
    cells = gm.plot.vega(book.trades[0].result).axes[0].images[0].get_array()
    assert cells[1].tolist() == pytest.approx(
        book.trades[0].result.buckets["implied_vols"].value[1] / 100
    )
    main(
        ["price", path, *FLAGS, "--buckets=implied_vols", "--heat-map", str(tmp_path / "vega.png")]
    )
    assert (tmp_path / "vega.png").read_bytes().startswith(b"\x89PNG")
    assert "implied_vols" in capsys.readouterr().out
    with pytest.raises(gm.InputError, match="no vega by expiry and strike"):
        gm.plot.vega(book.trades[2].result)


def test_a_name_that_is_wrong_or_unused_is_said():
    with pytest.raises(gm.InputError, match=r"buckets: 'rates' is unknown.*rate"):
        gm.price_book(BOOK, buckets="rates")
    with pytest.warns(gm.AccuracyWarning, match="no priced trade has the field xi"):
        assert not len(gm.price_book(BOOK[2:4], buckets="xi", **OPTIONS).buckets["value"])
