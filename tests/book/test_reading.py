"""A file gives the same trades as its clean twin, or says why not."""

import csv
import datetime
import io
import json

import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpumc as gm
from gpumc import limits
from gpumc.book.inputs.tables import BookOptions
from gpumc.book.ledger import Ledger
from gpumc.book.positions import Book

pytestmark = pytest.mark.filterwarnings("ignore::UnicodeWarning")
CLEAN = (
    "id,product,model,type,strike,expiry,fixings,spot,vol,rate,desk\n"
    "007,european,black_scholes,call,1100.5,1,,1000,0.25,0.05,Zürich €\n"
    '8,asian,black_scholes,put,95,0.75,"[0.25, 0.75]",100,0.125,-0.01,\n'
)
ROWS = [
    {
        "id": "007",
        "product": "european",
        "model": "black_scholes",
        "type": "call",
        "strike": 1100.5,
        "expiry": 1,
        "spot": 1000,
        "vol": 0.25,
        "rate": 0.05,
        "desk": "Zürich €",
    },
    {
        "id": "8",
        "product": "asian",
        "model": "black_scholes",
        "type": "put",
        "strike": 95,
        "expiry": 0.75,
        "fixings": [0.25, 0.75],
        "spot": 100,
        "vol": 0.125,
        "rate": -0.01,
    },
]
TRADES = [
    (
        "007",
        gm.European(type="call", strike=1100.5, expiry=1),
        gm.BlackScholes(spot=1000, vol=0.25, rate=0.05),
        ["Zürich €"],
    ),
    (
        "8",
        gm.Asian(type="put", strike=95, expiry=0.75, fixings=[0.25, 0.75]),
        gm.BlackScholes(spot=100, vol=0.125, rate=-0.01),
        [],
    ),
]
GRID = list(csv.reader(io.StringIO(CLEAN)))


def read(source, **options):
    """Each row as in TRADES, or its error."""
    source = (
        io.BytesIO(source.encode() if isinstance(source, str) else source)
        if isinstance(source, str | bytes)
        else source
    )
    book = Book(source, BookOptions(**options))
    found, ledger = dict(book.errors), Ledger(book.ids, book.quantities, book.carried, [], {})
    for rows, (product, model, *_) in book.positions:
        for place, row in enumerate(rows):
            carried = [cells[row] for cells in ledger.carried.values() if cells[row] is not None]
            made = (stack.cls(**stack.values(place)) for stack in (product, model))
            found[row] = (ledger.ids[row], *made, carried)
    return [found[row] for row in range(book.size)]


def written(grid, separator=",", **dialect):
    csv.writer(text := io.StringIO(), delimiter=separator, **dialect).writerows(grid)
    return text.getvalue()


def continental(grid):
    return [
        [cell if cell.startswith("[") else cell.replace(".", ",") for cell in row] for row in grid
    ]


def workbook(grid):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet()
    for row in [["Trades"], [], *grid]:
        sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


FORMS = {
    "csv": lambda: CLEAN,
    "tsv": lambda: written(GRID, "\t"),
    "json": lambda: json.dumps(ROWS, indent=1),
    "json lines": lambda: "\r\n".join(map(json.dumps, ROWS)) + "\n\n",
    "dicts": lambda: iter(ROWS),
    "frame": lambda: pd.DataFrame(ROWS),
    "indexed frame": lambda: pd.DataFrame(ROWS).set_index("id"),
    "parquet": lambda: pd.DataFrame(ROWS).to_parquet(),
    "excel": lambda: workbook(GRID),
    "byte-order mark": lambda: CLEAN.encode("utf-8-sig"),
    "utf-16": lambda: written(GRID, "\t").encode("utf-16"),
    "utf-16 with no mark": lambda: CLEAN.encode("utf-16-be"),
    "json in utf-16": lambda: json.dumps(ROWS).encode("utf-16"),
    "code page": lambda: CLEAN.encode("cp1252"),
    "mixed encodings": lambda: CLEAN.encode().replace("€".encode(), b"\x80"),
    "old mac lines": lambda: CLEAN.replace("\n", "\r"),
    "decimal commas": lambda: written(continental(GRID), ";"),
    "grouped with points": lambda: written(continental(GRID), ";").replace("1100,5", "1.100,50"),
    "sep line": lambda: "sep=;\r\n" + written(GRID, ";"),
    "title": lambda: "Book, as of today\n\n" + CLEAN,
    "empty rows": lambda: CLEAN.replace("\n", "\n,,,,,,,,,,\n\n"),
    "spaces": lambda: written([[f" {cell}\u00a0 " for cell in row] for row in GRID]),
    "case": lambda: written([[c if "ü" in c else c.upper() for c in row] for row in GRID]),
    "spelling": lambda: CLEAN.replace("black_scholes", "Black-Scholes", 1).replace(
        "black_scholes", "BlackScholes"
    ),
    "percent": lambda: CLEAN.replace("1000,0.25", "1000,25%").replace("0.125", "12.5 %"),
    "thousands": lambda: CLEAN.replace("1100.5", '"1,100.50"').replace("1000", '"1,000"'),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_reads_as_its_clean_twin(form):
    assert read(FORMS[form]()) == TRADES


@pytest.mark.parametrize(
    ("date", "options"),
    [
        ("2027-03-04", {}),
        ("4 Mar 2027", {}),
        ("04/03/2027", {"date_order": "dmy"}),
        ("3/4/2027", {"date_order": "mdy"}),
        (datetime.datetime(2027, 3, 4), {}),
    ],
)
def test_dates_count_actual_365(date, options):
    ((_, product, *_),) = read(
        [ROWS[1] | {"expiry": date, "fixings": '["2027-01-03"]'}],
        valuation_date="2026-12-21",
        **options,
    )
    assert (product.expiry, product.fixings) == (73 / 365, (13 / 365,))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"expiry": "03/04/2027"}, "ambiguous.*--date-order"),
        ({"expiry": "2027-04-03"}, "--valuation-date"),
        ({"spot": "1,234"}, "ambiguous.*1234 or 1.234.*--decimal"),
        ({"rate": "n/a"}, "rate must be a number, got 'n/a'"),
        ({"rate": float("inf")}, "rate must be a finite number"),
        ({"vol": float("nan")}, "vol is missing"),
        ({"dividend_yeild": 0.02}, "did you mean 'dividend_yield'"),
        ({"quantty": 5}, "did you mean 'quantity'"),
        ({"upper_barrier": 120}, "used by neither european nor black_scholes"),
        ({"product": "europian"}, "did you mean 'european'"),
        ({"product": "os.system"}, "product is unknown"),
        ({"strike": "__import__('os')"}, "strike must be a number"),
        ({"vol": "[" * 5000 + "]" * 5000}, "nest at most 8"),
    ],
)
def test_a_doubtful_cell_names_its_cause_and_its_repair(change, words):
    refused, kept = read([ROWS[0] | change, ROWS[1]])
    assert kept == TRADES[1]
    with pytest.raises(ValueError, match=words):
        raise ValueError(refused)


def test_another_code_page_is_doubted_until_it_is_named():
    content = CLEAN.replace("Zürich €", "Київ").encode("cp1251")
    with pytest.warns(UnicodeWarning, match="--encoding"):
        assert read(content)[0][:3] == TRADES[0][:3]
    assert read(content, encoding="cp1251")[0][3] == ["Київ"]


def test_the_decimal_flag_settles_a_lone_comma():
    spots = [read([ROWS[0] | {"spot": "1,234"}], decimal=mark)[0][2].spot for mark in ".,"]
    assert spots == [1234, 1.234]


def test_a_row_with_too_few_or_too_many_cells_is_refused():
    assert "has 9 cells" in read(CLEAN.removesuffix(",-0.01,\n"))[1]
    assert "has 12 cells" in read(CLEAN.replace("1100.5", "1,100.5"))[0]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "empty"),
        (CLEAN.splitlines()[0], "no rows"),
        (CLEAN.replace("product", "thing"), "no header row with a column named 'product'"),
        (CLEAN.replace("desk", "Vol"), "'vol' appears twice"),
        (CLEAN.replace("Zürich", '"Zürich').replace('"[0.25, 0.75]"', "2"), "never closed"),
        (json.dumps(ROWS)[:-20], "not valid JSON"),
        ("[" * 100_000, "nest at most"),
        (b"PK\x03\x04broken", "not a readable workbook"),
        (b"PAR1broken", "not a readable Parquet"),
        (b"\x89PNG\0\0", "not text"),
    ],
    ids=lambda x: str(x)[:20],
)
def test_an_unreadable_file_is_refused(content, words):
    with pytest.raises(gm.InputError, match=words):
        read(content)


def test_a_formula_with_no_saved_value_is_not_a_blank():
    assert "rate must be a number" in read(workbook([GRID[0], [*GRID[1][:9], "=1/20"]]))[0]


@pytest.mark.parametrize(("limit", "size"), [("FILE_BYTES", 100), ("ROWS", 1), ("COLUMNS", 5)])
def test_a_file_past_a_limit_is_refused(limit, size, monkeypatch):
    monkeypatch.setattr(limits, limit, size)
    with pytest.raises(gm.InputError, match=f"at most {size} "):
        read(CLEAN)


@settings(max_examples=300)
@given(
    st.integers(1, 10**8),
    st.integers(0, 4),
    st.sampled_from([(".", ""), (".", ","), (",", ""), (",", "."), (",", " "), (".", "'")]),
    st.sampled_from(",;\t"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_a_written_number_is_read_rightly_or_refused(digits, places, marks, separator, encoding):
    number = f"{digits / 10**places:,.{places}f}"
    grid = [GRID[0], [*GRID[1][:4], "1", "1", "", number, "0.25", "0.05", ""]]
    grid = [[cell.translate({46: marks[0], 44: marks[1]}) for cell in row] for row in grid]
    (found,) = read(written(grid, separator).encode(encoding))
    assert "ambiguous" in found if isinstance(found, str) else found[2].spot == digits / 10**places


@settings(max_examples=300)
@given(
    st.sampled_from(["csv", "json", "json lines"]),
    st.integers(0, 400),
    st.integers(0, 3),
    st.binary(max_size=4) | st.sampled_from([b'"', b"[", b",", b"\n", b"e999", b"{}", b"null"]),
)
def test_damage_gives_trades_or_an_input_error(form, place, cut, insert):
    content = FORMS[form]().encode()
    place %= len(content)
    try:
        found = read(content[:place] + insert + content[place + cut :])
    except gm.InputError:
        return
    assert all(isinstance(row, str) or isinstance(row[1], gm.Product) for row in found)
    if place > content.index(b"asian") and b"\n" not in insert and form != "json":
        assert found[0][1:3] == TRADES[0][1:3]
