"""An ordinary file gives its clean twin's trades, or a message with the cause and the flag."""

import datetime
import io
import json
import os
import time
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xlwt
from hypothesis import given, settings
from hypothesis import strategies as st

import gpumc as gm
from gpumc import limits
from gpumc.book.inputs.shifts import Shift
from tests.book.desk import (
    CALL,
    DESK,
    MARKET,
    PUT,
    TODAY,
    grid,
    lines,
    renamed,
    run,
    text,
    trade,
    trades,
    warned,
    workbook,
)

pytestmark = pytest.mark.filterwarnings("ignore::UnicodeWarning")
BOTH = [trade(CALL), trade(PUT)]
QUICK = {"backend": "numpy", "paths": 256}
HEADINGS = {
    "quantity": "Qty|Contracts|Lots|Size|Amount|Nominal|Shares|Net Qty|Qty.|Quantity (contracts)",
    "rate": "rf|Risk Free|Interest|Int. Rate|Rate p.a.|Zero Rate|Risk-free rate",
    "dividend_yield": "Div. Yield|Div Yld|Div Rate|Foreign Rate|Div Yield|Dividend",
    "strike": "Strike Price|Strike ($)|Strike EUR",
    "expiry": "Maturity|Maturity Date|Expiry (years)",
    "vol": "Volatility|Implied Vol",
    "type": "Call/Put|C/P|Side",
    "product": "Instrument",
}


def one(row, **options):
    return trades(text(grid(row)), **options)[0]


@pytest.mark.parametrize(
    ("ours", "theirs"), [(n, h) for n, each in HEADINGS.items() for h in each.split("|")]
)
def test_a_usual_name_is_read_and_reported(ours, theirs):
    content = text(grid(renamed(CALL, **{ours: theirs})))
    assert trades(content) == [trade(CALL)]
    assert run(content).book.account.document()["renamed"] == {"book": {theirs: ours}}


@pytest.mark.parametrize(
    ("ours", "theirs", "cell"),
    [
        ("vol", "Volatility (%)", 20),
        ("vol", "Vol %", "20%"),
        ("rate", "Rate [%]", 5),
        ("rate", "rate_bp", 500),
        ("expiry", "Days to expiry", 365),
        ("expiry", "Tenor (months)", 12),
        ("quantity", "Quantity (k)", 0.1),
    ],
)
def test_a_unit_in_the_heading_is_applied_once(ours, theirs, cell):
    assert one(renamed(CALL | {ours: cell}, **{ours: theirs})) == trade(CALL)


@pytest.mark.parametrize(
    ("heading", "side", "quantity", "size"),
    [
        *((name, "Sell", 100, -100) for name in ("Side", "Buy/Sell", "Direction")),
        ("Side", "Sell", -100, -100),
        ("Side", "BUY", 100, 100),
        ("B/S", "S", 100, -100),
        ("Long/Short", "Short", 100, -100),
        ("Position", "Short", 100, -100),
        ("Sign", -1, 100, -100),
        ("Multiplier", 50, 2, 100),
        ("Contract Size", 100, -3, -300),
    ],
)
def test_a_side_and_a_multiplier_make_the_size(heading, side, quantity, size):
    assert one(CALL | {heading: side, "quantity": quantity}) == trade(CALL | {"quantity": size})


def test_a_side_that_is_unclear_refuses_its_row():
    rows = CALL | {"Side": "Buy", "quantity": -100}, CALL | {"Side": "Hold"}
    first, second = trades(text(grid(*rows)))
    assert "quantity is -100, but the side is 'Buy'" in first
    assert "side must be buy or sell, got 'Hold'" in second


def test_another_name_for_a_products_term_is_read():
    digital = CALL | {"product": "digital", "Payout": 1000}
    assert one(digital)[1].cash == 1000
    barrier = CALL | {"product": "barrier", "knock": "KO", "upper_barrier": 130, "monitoring": 4}
    assert one(barrier | {"Rebate Amount": 2})[1].rebate == 2


@pytest.mark.parametrize(
    ("field", "cell", "value"),
    [
        ("type", "C", "call"),
        ("type", "p", "put"),
        *(
            ("expiry", cell, 76 / 365)
            for cell in (
                *("04-Mar-27", "04MAR2027", "March 4, 2027", "2027-03-04 16:00", "46450", 46450),
                *("2027-03-04T00:00:00+00:00", "20270304", 20270304, "76d", "Thu, 4 Mar 2027"),
            )
        ),
        ("expiry", "25/03/27", 97 / 365),
        ("expiry", "6M", 182 / 365),
        ("expiry", "1Y", 1),
        *(("strike", cell, 105) for cell in ("$105", "105 €", "USD 105", "£ 105.00")),
        ("quantity", "1.5m", 1.5e6),
        ("quantity", "10k", 1e4),
        *(("quantity", cell, -100) for cell in ("100-", "\u2013100", "(100)", "-$100", "($100)")),
        ("quantity", "1\u2009000", 1000),
        ("quantity", "1,000", 1000),
        ("rate", "500bp", 0.05),
        *(("rate", cell, 0) for cell in ("-", "NaN")),
    ],
)
def test_a_usual_cell_is_read(field, cell, value):
    assert one(CALL | {field: cell}) == trade(CALL | {field: value})
    assert trades([CALL | {field: cell}]) == [trade(CALL | {field: value})] or cell == "1,000"


@pytest.mark.parametrize(
    "cell",
    [
        *("0.2;0.4;1", "0.2|0.4|1", "0.2, 0.4, 1", "[.2,.4,1]", "(0.2, 0.4, 1.0)", "[0.2 0.4 1. ]"),
        *("[0,2; 0,4; 1]", "[2027-03-01, 2027-05-13, 2027-12-18]", "73d 146d 1y"),
        "['2027-03-01', '2027-05-13', '2027-12-18']",
        "1 Mar 2027; 13 May 2027; 18 Dec 2027",
        "[46447, 46520, 46739]",
    ],
)
def test_a_typed_list_is_read(cell):
    assert one(CALL | {"product": "asian", "fixings": cell})[1].fixings == (0.2, 0.4, 1)


def test_a_curves_times_may_be_dates_and_its_values_keep_their_unit():
    row = renamed(CALL | {"rate": "[[2027-03-01, 4], [1Y, 5]]"}, rate="Rate (%)")
    assert one(row)[2].rate == ((0.2, 0.04), (1, 0.05))
    assert one(CALL | {"dividends": "[[46447, 46447]]"})[2].dividends == ((0.2, 46447),)


def test_one_date_is_a_schedule_and_one_tenor_is_ambiguous():
    asian = CALL | {"product": "asian"}
    assert one(asian | {"fixings": "2027-12-18"})[1].fixings == (1,)
    assert "one date or a frequency" in one(asian | {"fixings": "3M"})


def test_other_cells_and_other_files_settle_the_marks_and_the_order():
    book = "id;underlying;product;quantity;type;strike;expiry\n"
    book += "a;DAX;european;1.000;call;18.000;03.04.2027\n"
    market = "underlying;model;spot;vol;as of\nDAX;black_scholes;18.250,5;18,5%;17.12.2026\n"
    expected = {"quantity": 1000, "type": "call", "strike": 18000, "expiry": 106 / 365}
    assert trades(book, market=market) == [trade(expected | {"spot": 18250.5, "vol": 0.185})]
    dates = text(grid(CALL | {"expiry": "03/25/2027"}, CALL | {"expiry": "03/04/2027"}))
    assert trades(dates)[1][1].expiry == 76 / 365


def test_a_point_in_a_semicolon_file_with_no_other_sign_is_ambiguous():
    row = CALL | {"quantity": "1.000", "vol": "20%", "rate": "5%", "dividend_yield": 0}
    assert "could be 1 or 1000; give the decimal mark" in trades(text(grid(row), ";"))[0]
    assert trades(text(grid(row), ";"), decimal=",")[0][0] == 1000
    assert trades(text(grid(row)))[0][0] == 1


def percent(*cells):
    def change(sheet):
        for cell in cells:
            sheet[cell].number_format = "0%"

    return change


def test_a_strike_in_percent_is_refused_with_its_price():
    for source in (
        text(grid(CALL | {"strike": "105%"})),
        text(grid(renamed(CALL, strike="Strike (%)"))),
        workbook(percent("F2"), book=grid(CALL | {"strike": 1.05})),
    ):
        assert "got 105%; for that share of the spot, write 105" in trades(source)[0]
    assert one(CALL | {"strike": "105%", "spot": "100%"}) == trade(
        CALL | {"strike": 1.05, "spot": 1}
    )


def test_a_percent_cell_under_a_percent_heading_is_not_divided_twice():
    assert trades(workbook(percent("I2"), book=grid(renamed(CALL, vol="Vol (%)")))) == BOTH[:1]


@pytest.mark.parametrize(
    "extra", [{"Barrier": 130}, {"Style": "American"}, {"Way": "Sell"}, {"Payout": 9}]
)
def test_a_carried_column_that_may_bear_on_the_price_warns(extra):
    assert repr(next(iter(extra))) in warned([CALL | extra])
    assert warned([CALL | extra], columns=dict.fromkeys(extra)) == ""


def test_other_columns_are_carried_and_change_nothing():
    extra = {"currency": "USD", "trade_date": "2026-01-05", "settlement": "cash", "issuer": "X"}
    extra |= {"Style": "European", "Theta": -5, "Beta": 1.1, "Start": "2026-01-05", "Delta": 0.5}
    extra |= {"Maturity": "Dec 27", "Ticker": "ACME", "Size": "large"}
    (priced,) = gm.price_book(io.StringIO(text(grid(CALL | extra))), **QUICK).trades
    assert priced.result.price == gm.price_book([CALL], **QUICK).trades[0].result.price
    assert priced.columns == {name: str(cell) for name, cell in extra.items()}


def test_a_notional_on_a_european_points_to_the_quantity():
    assert "--column notional=quantity" in one(CALL | {"Notional": 1e6})


def test_two_names_for_one_field_or_a_dividend_that_could_be_cash_need_the_flag():
    row = renamed(CALL, quantity="Lots") | {"Amount": 7}
    with pytest.raises(gm.InputError, match="--column 'Lots=quantity'"):
        one(row)
    assert one(row, columns={"Lots": "quantity"}) == trade(CALL)
    with pytest.raises(gm.InputError, match="could be a yield or cash"):
        one(renamed(CALL | {"dividend_yield": 1.5}, dividend_yield="Dividend"))


@pytest.mark.parametrize(
    ("columns", "words"), [({"Px": "spot"}, "no table has"), ({"id": "spt"}, "'spot'")]
)
def test_a_mapping_that_fits_nothing_is_refused(columns, words):
    with pytest.raises(gm.InputError, match=words):
        one(CALL, columns=columns)


def test_a_run_says_what_it_assumed_and_strict_refuses_it():
    row = renamed(CALL, quantity="Qty") | {"desk": "flow", "rate": None}
    book = gm.price_book([row, row | {"id": "b", "rate": 0.01}], **QUICK)
    assert book.notes == (
        "book: read 'Qty' as quantity",
        "book: only carried 'desk'",
        "by default, rate is 0 for 1 of 2 trades",
    )
    assert book.to_dict()["assumed"] == {
        "renamed": {"book": {"Qty": "quantity"}},
        "carried": {"book": ["desk"]},
        "defaults": {"rate": 1},
    }
    with pytest.raises(gm.InputError, match=r"(?s)--strict.*Qty.*desk.*rate"):
        gm.price_book([row], strict=True)
    settled = {"columns": {"Qty": "quantity", "desk": None}, "strict": True}
    assert gm.price_book([row | {"rate": 0}], **settled, **QUICK).notes == ()


def merged(*spans):
    return lambda sheet: [sheet.merge_cells(span) for span in spans]


def old_excel(rows):
    sheet = (book := xlwt.Workbook()).add_sheet("book")
    for (i, j), cell in np.ndenumerate(np.array(rows, object)):
        sheet.write(i, j, cell)
    book.save(file := io.BytesIO())
    return file.getvalue()


def open_document(rows):
    pd.DataFrame(rows[1:], columns=rows[0]).to_excel(
        file := io.BytesIO(), engine="odf", index=False
    )
    return file.getvalue()


TABLE, FRAME = grid(CALL, PUT), pd.DataFrame([CALL, PUT])
UNITS = [None, None, None, "lots", None, "USD", "years", "USD", "%", "%", "bp"]
IN_UNITS = [[*row[:8], 20, 5, 200] for row in TABLE[1:]]
WITH_NAN = pd.DataFrame([CALL | {"fixings": np.nan}, PUT | {"fixings": np.nan}])
LAYOUTS = {
    "title with the key": lambda: "Report,Positions\nProduct,Equity options\n\n" + text(TABLE),
    "totals": lambda: text([*TABLE, ["Total", "", "", 50]]),
    "subtotal and footer": lambda: text(
        [*TABLE[:2], ["", "Subtotal", "", 100], TABLE[2], ["As of 18 Dec"]]
    ),
    "comment": lambda: text([*TABLE[:2], ["# hedges"], TABLE[2]]),
    "repeated header": lambda: text([*TABLE[:2], TABLE[0], TABLE[2]]),
    "units": lambda: text([TABLE[0], UNITS, *IN_UNITS]),
    "two comments": lambda: text(
        [[*r, c, c] for r, c in zip(TABLE, ("Comment", "x", "y"), strict=True)]
    ),
    "xlsx totals": lambda: workbook(book=[*TABLE, ["Total", None, None, 50]]),
    "xlsx note": lambda: workbook(book=[TABLE[0], [*TABLE[1], None, "check this"], TABLE[2]]),
    "xlsx groups": lambda: workbook(merged("B1:G1"), book=[["Trade", "Product"], *TABLE]),
    "xlsx merged": lambda: workbook(merged("C2:C3", "J2:J3"), book=TABLE),
    "xlsx pivot": lambda: workbook(pivot=[["Product", "Sum"], ["european", 50]], book=TABLE),
    "xlsx hidden": lambda: workbook(
        lambda s: setattr(s, "sheet_state", "hidden"), book=TABLE, old=TABLE[:2]
    ),
    "xls": lambda: old_excel(TABLE),
    "ods": lambda: open_document(TABLE),
    "records with NaN": lambda: WITH_NAN.to_dict("records"),
    "json with NaN": lambda: json.dumps(WITH_NAN.to_dict("records")),
    "parquet with NaN": lambda: (
        pl.from_pandas(WITH_NAN, nan_to_null=False).to_pandas().to_parquet()
    ),
    "polars": lambda: pl.DataFrame([CALL, PUT]),
    "arrow": lambda: pa.Table.from_pylist([CALL, PUT]),
    "wrapped": lambda: json.dumps({"date": TODAY, "positions": [CALL, PUT]}),
    "nested": lambda: json.dumps(
        [r | {"rate": None, "market": {"rate": 0.05}} for r in (CALL, PUT)]
    ),
    **{o: lambda o=o: FRAME.to_json(orient=o) for o in ("columns", "index", "split", "table")},
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_an_ordinary_layout_gives_the_clean_trades(layout):
    assert trades(LAYOUTS[layout]()) == BOTH
    assert warned(LAYOUTS[layout]()) == ""


def test_what_is_skipped_is_said_and_a_trade_with_no_product_is_not_skipped():
    assert run(LAYOUTS["totals"]()).book.account.remarks == ["book: skipped 1 row of totals"]
    assert "product is missing" in trades(text(grid(CALL, PUT | {"product": None})))[1]
    assert "has 2 cells" in trades(text([*TABLE[:2], ["b", "euro"]]))[1]


def test_a_strike_that_may_be_a_percentage_in_a_format_that_hides_it_is_refused():
    assert "got 105%" in trades(old_excel(grid(CALL | {"strike": 1.05})))[0]


def test_one_workbook_holds_the_book_the_market_and_the_scenarios(tmp_path):
    shifts = [["scenario", "underlying", "vol"], ["up", "ACME", "1%"]]
    content = workbook(desk=lines(DESK), prices=lines(MARKET), stress=shifts)
    (path := tmp_path / "day.xlsx").write_bytes(content)
    for options in ({}, {"market": path, "scenarios": path}, {"market": f"{path}:Prices"}):
        found = gm.price_book(path, **options, **QUICK)
        twin = gm.price_book(io.StringIO(DESK), market=io.StringIO(MARKET), **QUICK)
        assert (found.total, list(found.scenarios)) == (twin.total, ["up"])


def test_two_sheets_of_trades_need_the_flag():
    content = workbook(today=TABLE, yesterday=TABLE[:2])
    with pytest.raises(gm.InputError, match=r"'today', 'yesterday'.*--sheet"):
        trades(content)
    assert trades(content, sheet="Yesterday") == BOTH[:1]
    with pytest.raises(gm.InputError, match="has no rows"):
        trades(workbook(book=TABLE[:1]))


def test_rows_and_formulas_that_may_not_be_meant_warn():
    hidden = workbook(lambda sheet: setattr(sheet.row_dimensions[3], "hidden", True), book=TABLE)
    assert "1 hidden rows are read too" in warned(hidden)
    assert "start with #" in warned(text(grid(CALL, PUT | {"id": "#b"})))
    pd.DataFrame([CALL | {"rate": "=0.04+0.01"}]).to_excel(
        file := io.BytesIO(), engine="xlsxwriter"
    )
    assert "never have been calculated" in warned(file.getvalue())
    assert "several trades have the id a" in run([CALL, CALL]).book.account.remarks[0]


@pytest.mark.parametrize(
    ("change", "words"), [({"expiry": 90}, "if you meant days"), ({"dividend_yield": 0.8}, "80%")]
)
def test_a_number_in_the_wrong_unit_warns(change, words):
    with warnings.catch_warnings(action="ignore"):
        assert words in gm.price_book([CALL | change], **QUICK).warnings[0]


def test_numpys_and_pandas_own_types_are_read():
    date = np.datetime64("2027-12-18")
    assert trades([CALL | {"expiry": date}], valuation_date=np.datetime64(TODAY)) == BOTH[:1]
    assert trades(FRAME.iloc[0]) == BOTH[:1]
    asian = CALL | {"product": "asian", "fixings": [datetime.datetime(2027, 3, 1)]}
    frame = pd.read_parquet(io.BytesIO(pd.DataFrame([asian]).to_parquet()))
    assert trades(frame)[0][1].fixings == (0.2,)
    indexed = FRAME.drop(columns="id").set_axis(["x", "y"])
    assert [t.id for t in gm.price_book(indexed, **QUICK).trades] == ["x", "y"]


def test_a_market_is_read_under_usual_names_and_what_it_does_not_touch_is_said():
    expected = trades(DESK, market=MARKET)
    assert (
        trades(DESK, market=MARKET.replace("rate", "rf").replace("underlying", "Ticker"))
        == expected
    )
    assert trades(DESK.replace("underlying", "Ticker"), market=MARKET) == expected
    assert trades(DESK.replace("ACME", "7203.0"), market=MARKET.replace("ACME", "7203")) == expected
    assert "no trade uses the market" in warned([CALL], market=MARKET)
    assert "'Borrow' is not used" in warned(DESK, market=MARKET.replace("rate", "Borrow"))
    assert run(DESK, market=MARKET + "CORD,cev,1,1,1\n").book.account.remarks == [
        "market: no trade is on CORD"
    ]


def test_underlyings_group_whatever_their_case():
    rows = [CALL | {"underlying": "ACME"}, PUT | {"underlying": "acme"}]
    assert list(gm.price_book(rows, greeks="delta", **QUICK).total.greeks) == ["ACME"]


def shifts(table):
    return {
        n: each.shifts for n, each in run(DESK, market=MARKET, scenarios=table).scenarios.items()
    }


@pytest.mark.parametrize(
    ("heading", "cell", "shift"),
    [
        ("Rates", "+100bp", ("rate", 0.01, False)),
        ("Vol Shift", "+10 pts", ("vol", 0.1, False)),
        ("Rate shift (bp)", -25, ("rate", -0.0025, False)),
        ("Spot %", -20, ("spot", -0.2, True)),
        ("Spot shock (%)", "-20%", ("spot", -0.2, True)),
        ("vol_relative", "10%", ("vol", 0.1, True)),
    ],
)
@pytest.mark.parametrize("target", ["Ticker", "Underlier", "Underlyings"])
def test_a_scenario_is_read_under_usual_names(heading, cell, shift, target):
    table = text(grid({"Scenario": "x", target: "acme", heading: cell, "Remark": "as in 2008"}))
    assert shifts(table) == {"x": [Shift("acme", *shift)]}


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (
            workbook(percent("B2"), s=[["scenario", "spot"], ["x", -0.2]]),
            "'-20%'; name the column spot_rel",
        ),
        ("scenario,Skew\nx,+2 pts\n", "skew is not a model's parameter"),
        ("scenario,Which,vol\nx,ACME,1%\n", "--column 'Which=underlying'"),
    ],
    ids=["percent", "unknown", "target"],
)
def test_a_shift_that_would_be_dropped_is_refused(table, words):
    with pytest.raises(gm.InputError, match=words):
        shifts(table)


def test_a_shift_that_touches_no_trade_or_misses_some_is_named():
    table = "scenario,underlying,spot_relative,sigma\nCrash,ACME,-20%,1%\ncrash,BOLD,10,\n"
    found = warned(DESK, market=MARKET, scenarios=table)
    assert list(shifts(table)) == ["Crash"]
    for words in (
        "'BOLD', which no trade is on; did you mean 'bolt'",
        "of sigma touches no",
        "1000%",
    ):
        assert words in found
    heston = {
        "model": "heston",
        "vol": None,
        "v0": 0.04,
        "kappa": 1,
        "theta": 0.04,
        "xi": 1,
        "rho": 0,
    }
    assert "leaves b unmoved" in warned([CALL, PUT | heston], scenarios="scenario,vol\nup,5%\n")


def test_too_many_rows_are_counted_before_any_is_kept(monkeypatch):
    monkeypatch.setattr(limits, "ROWS", 3)
    assert len(trades(text([*TABLE, [], [], TABLE[1]]))) == 3
    monkeypatch.delattr("gpumc.book.files.table._part")
    with pytest.raises(gm.InputError, match="at most 3 rows"):
        trades(text([*TABLE, *TABLE[1:]]))


@st.composite
def dialects(draw):
    """A book, and the same book as someone might have typed it."""

    def pick(*options):
        return draw(st.sampled_from(options))

    mark, separator = pick((".", ","), (".", ";"), (".", "\t"), (",", ";"), (",", "\t"), (",", ","))
    marks = {46: mark, 44: pick(" ", "'", "", "." if mark == "," else ",")}
    form = pick("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d-%b-%y", "%d.%m.%Y", "%Y%m%d", "%d%b%Y")
    money, sided, in_percent = pick("{}", "${}", "{} €"), draw(st.booleans()), draw(st.booleans())
    clean, typed = [], []
    for days in [97, *draw(st.lists(st.integers(1, 4000), max_size=3))]:
        size, cents = draw(st.integers(-(10**6), 10**6)), draw(st.integers(1, 10**8))
        kind, vol = pick("call", "put"), draw(st.integers(1, 99))
        row = CALL | {"quantity": size, "type": kind, "strike": cents / 100, "vol": vol / 100}
        clean.append(trade(row | {"expiry": days / 365}))
        cells = {name: str(cell).translate(marks) for name, cell in row.items()}
        cells["quantity"] = f"{abs(size) if sided else size:,}".translate(marks)
        cells["strike"] = money.format(f"{cents / 100:,.2f}".translate(marks))
        cells["expiry"] = (datetime.date(2026, 12, 18) + datetime.timedelta(days)).strftime(form)
        cells["type"] = pick(kind, kind.upper(), kind[0].upper())
        cells["vol"] = str(vol) if in_percent else pick(f"{vol}%", cells["vol"])
        typed.append(cells | ({"B/S": "Sell" if size < 0 else "Buy"} if sided else {}))
    names = {name: pick(name, *each.split("|")) for name, each in HEADINGS.items()}
    names["vol"] += " (%)" * in_percent
    rows = grid(*(renamed(row, **names) for row in typed))
    order = draw(st.permutations(range(len(rows[0]))))
    rows = [*pick([], [["Positions"], []]), *([row[i] for i in order] for row in rows)]
    rows += pick([], [["End of report"]])
    return clean, text(rows, separator).encode(pick("utf-8", "utf-8-sig", "utf-16", "cp1252"))


@settings(max_examples=200)
@given(dialects())
def test_a_book_in_any_dialect_reads_back_as_the_same_trades(pair):
    clean, content = pair
    assert trades(content) == clean


SNIPPETS = [
    b'"',
    b"[",
    b"]",
    b"(",
    b",",
    b";",
    b"\n",
    b"e999",
    b"{}",
    b"null",
    b"%",
    b"-",
    b"9" * 400,
]
SNIPPETS += [
    b"Total",
    b"99999y",
    b"31/02/27",
    b"\0",
    b"NaN",
    b"[[",
    b"1e400",
    b"Side",
    b"\xff",
    b"true",
]


def test_damage_to_any_table_gives_trades_or_an_input_error():
    """FUZZ_SECONDS makes it run for so long."""
    random, until = np.random.default_rng(0), time.time() + float(os.environ.get("FUZZ_SECONDS", 0))
    rich = CALL | {
        "product": "asian",
        "fixings": "[3M, 2027-06-01]",
        "Side": "Buy",
        "underlying": "ACME",
    }
    books = [c for make in LAYOUTS.values() if isinstance(c := make(), str | bytes)]
    books += [DESK, text(grid(rich)), json.dumps([rich])] * 5
    others = {"market": MARKET, "scenarios": "scenario,Ticker,Spot %,vol\nx,ACME,-20,+1 pts\n"}
    count = read = 0
    while (count := count + 1) < 400 or time.time() < until:
        tables = others | {"book": books[random.integers(len(books))]}
        name = random.choice(["book", "book", "book", *others])
        content = tables[name].encode() if isinstance(tables[name], str) else tables[name]
        for _ in range(random.integers(1, 4)):
            at, snippet = random.integers(len(content)), SNIPPETS[random.integers(len(SNIPPETS))]
            content = content[:at] + snippet + content[at + random.integers(0, 5) :]
        tables[name] = content
        try:
            read += bool(trades(tables.pop("book"), **tables))
        except gm.InputError:
            continue
    assert 0.1 * count < read < count
