"""Small books in the forms in which desks keep them, and ways to read them without pricing."""

import csv
import io

import openpyxl

import gpumc as gm
from gpumc.book.inputs.tables import BookOptions
from gpumc.book.pricing import BookRun

TODAY = "2026-12-18"
CALL = {"id": "a", "product": "european", "model": "black_scholes", "quantity": 100, "type": "call"}
CALL |= {"strike": 105, "expiry": 1, "spot": 100, "vol": 0.2, "rate": 0.05, "dividend_yield": 0.02}
PUT = CALL | {"id": "b", "quantity": -50, "type": "put", "strike": 95}
MARKET = (
    "underlying,model,spot,vol,rate\nACME,black_scholes,100,20%,4%\nBOLT,black_scholes,42,35%,4%\n"
)
DESK = "id,underlying,product,quantity,type,strike,expiry\n1,ACME,european,100,call,105,1\n"
DESK += "2,BOLT,european,300,put,40,0.5\n"


def renamed(row, **headings):
    return {headings.get(name, name): cell for name, cell in row.items()}


def grid(*rows):
    names = list(dict.fromkeys(name for row in rows for name in row))
    return [names, *([row.get(name) for name in names] for row in rows)]


def text(rows, separator=","):
    csv.writer(file := io.StringIO(), delimiter=separator).writerows(rows)
    return file.getvalue()


def lines(content):
    return list(csv.reader(io.StringIO(content)))


def workbook(change=lambda sheet: None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    change(sheet)
    book.save(file := io.BytesIO())
    return file.getvalue()


def opened(source):
    source = source.encode() if isinstance(source, str) else source
    return io.BytesIO(source) if isinstance(source, bytes) else source


def run(source, **options):
    tables = {name: opened(options[name]) for name in ("market", "scenarios") if name in options}
    return BookRun(opened(source), BookOptions(**{"valuation_date": TODAY} | options | tables))


def trades(source, **options):
    """Each row's quantity, product and model, or its error."""
    book = run(source, **options).book
    found = dict(book.errors)
    for rows, (product, model, *_) in book.positions:
        for place, row in enumerate(rows):
            made = (stack.cls(**stack.values(place)) for stack in (product, model))
            found[row] = (book.quantities[row], *made)
    return [found[row] for row in range(book.size)]


def trade(row):
    """What a clean row means, built without the reader."""
    market = {name: row[name] for name in ("spot", "vol", "rate", "dividend_yield") if name in row}
    terms = {name: row[name] for name in ("type", "strike", "expiry")}
    return row["quantity"], gm.European(**terms), gm.BlackScholes(**market)


def warned(source, **options):
    return "\n".join(run(source, **options).book.account.warnings)
