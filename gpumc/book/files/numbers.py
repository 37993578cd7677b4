"""Numbers and lists as people type them."""

from __future__ import annotations

import functools
import re
from typing import Any, NamedTuple

from gpumc import limits
from gpumc.book.files.text import parsed_json
from gpumc.errors import InputError
from gpumc.terms.kinds import shown

CURRENCY = (
    "[A-Z]{0,2}[$\u20ac\u00a3\u00a5\u20b9\u20a9\u20bd]|USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|HKD|SGD|CNY|CNH"
    "|SEK|NOK|DKK|INR|KRW|BRL|MXN|ZAR|PLN"
)
# The power of ten of each suffix.
SUFFIXES = {"%": -2, "pct": -2, "percent": -2, "bp": -4, "bps": -4, "k": 3}
SUFFIXES |= {"m": 6, "mm": 6, "mn": 6, "mio": 6, "bn": 9}
_SIGNS = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014", "-")
    | dict.fromkeys("\u00a0\u2007\u2009\u200a\u202f", " ")
    | {"\u2019": "'"}
)
_GROUPED = r"[1-9]\d{{0,2}}(?:{0}\d{{3}})+"
_LAKHS = r"[1-9]\d?(?:,\d\d)+,\d{3}"
_FORMS = {
    mark: re.compile(
        rf"([-+]?) ?(\d*|{_GROUPED.format(other)}|{_GROUPED.format('[ _]')}"
        rf"|{_GROUPED.format(chr(39))}"
        rf"{f'|{_LAKHS}' * (mark == '.')})(?:[{mark}](\d*))?(?:e([-+]?\d{{1,3}}))? ?([a-z%]*)",
        re.ASCII,
    )
    for mark, other in ((".", ","), (",", r"\."))
}
_TOKENS = re.compile(r"""[\[\]()]|"[^"]*"|'[^'\d]*'|(?:[^\[\]()"])+""")


class Readings(NamedTuple):
    by_mark: dict[str, float]  # under each decimal mark that gives a number
    suffixed: bool  # whether it names its own unit


@functools.lru_cache(maxsize=4096)
def readings(text: str) -> Readings:
    """A minus may also stand behind, or be brackets, as in accounts."""
    text = re.sub(rf" ?(?:{CURRENCY}) ?", "", text.translate(_SIGNS), count=1).lower()
    text = re.sub(r"^\(([\d.,].*)\)$|^([\d.,].*?) ?-$", r"-\1\2", text)
    found, suffix = {}, ""
    for mark, form in _FORMS.items():
        if (match := form.fullmatch(text)) and (match[2] or match[3]):
            sign, whole, fraction, exponent, suffix = match.groups()
            power, digits = int(exponent or 0) + SUFFIXES.get(suffix, 0), re.sub(r"\D", "", whole)
            if not suffix or suffix in SUFFIXES:
                found[mark] = float(f"{sign}{digits or 0}.{fraction or 0}e{power}")
    return Readings(found, bool(suffix))


def is_dash(text: str) -> bool:
    """Accounts write zero so."""
    return (
        re.fullmatch(rf"(?:{CURRENCY})? *--? *(?:{CURRENCY})?", text.translate(_SIGNS)) is not None
    )


def looks_listed(text: str) -> bool:
    return bool(re.match(r"[\[(]|(?=.*\d).*[;|,\s]", text, re.DOTALL))


def typed_list(text: str) -> Any:
    """JSON, or else entries that stay text, between semicolons, bars, commas or spaces."""
    text = text.translate({0x201C: '"', 0x201D: '"', 0x2018: "'"})
    try:
        if text.startswith("["):
            return parsed_json(text)
    except InputError:
        raise
    except ValueError:
        pass
    marks = ("[;|]", r",\s|(?<=[\])\"']),", ",", r"\s")
    separator = next((mark for mark in marks if re.search(mark, text)), ",")
    stack: list[list[Any]] = [[]]
    for token in _TOKENS.findall(text):
        if token in ("[", "("):
            stack.append([])
        elif token in ("]", ")"):
            if len(stack) == 1:
                raise _not_a_list(text)
            inner = stack.pop()
            stack[-1].append(inner)
        else:
            within = separator if re.search(separator, token) or len(stack) < 3 else ","
            parts = [token] if token[0] == '"' else re.split(within, token.strip(", "))
            stack[-1] += filter(None, (part.strip(" \t\r\n\"'\u2019") for part in parts))
        if len(stack) > limits.NESTING:
            raise _not_a_list(text)
    if len(stack) > 1:
        raise _not_a_list(text)
    return stack[0][0] if len(stack[0]) == 1 and isinstance(stack[0][0], list) else stack[0]


def _not_a_list(text: str) -> InputError:
    return InputError(f"must be a list such as [0.5, 1], whose brackets close, got {shown(text)}")
