"""The ways of writing that a value is missing."""

import re
from collections.abc import Iterable

import polars as pl

_SPREADSHEET_ERRORS = ("#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!")

# Case matters among categories, where "Na" is sodium, and "None" or "-" is often a real answer.
MISSING_TEXT = frozenset(
    ("", "?", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "<NA>", "\\N", *_SPREADSHEET_ERRORS)
)
MISSING_NUMBER = sorted(
    {token.lower() for token in MISSING_TEXT}
    | {"none", "nil", "missing", "nat", "n.a.", "#na", ".", "..", "-", "--", "–", "—"}
)


def is_missing(cells: pl.Series, tokens: tuple[str, ...]) -> pl.Series:
    """Which cells of a number, date or time column are missing."""
    known = MISSING_NUMBER + [token.strip().lower() for token in tokens]
    return cells.str.strip_chars().str.to_lowercase().is_in(known).fill_null(True)


def list_items(token: str) -> list[str]:
    """The items of a mark such as "31,32", which may have been meant as several. Any other mark has none."""
    between = r"[,;|\s]" if re.fullmatch(r"[-+.,;|\d\s\[\]]+", token) else "[,;|]"
    items = [item.strip() for item in re.split(between, token.strip("[]")) if item.strip()]
    return items if len(items) > 1 else []


def usual_marks(keep: Iterable[str]) -> frozenset[str]:
    """What is missing among categories, apart from the values that are known to be real. A blank never is."""
    return MISSING_TEXT - {token.strip() for token in keep if token.strip()}
