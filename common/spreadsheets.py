"""CSV that a spreadsheet opens without running any of it."""

import csv
import io
import re
from collections.abc import Iterable

from .text import printable

_NUMBER = re.compile(r"[-+]?\d[\d.]*(e[-+]?\d+)?")


def _as_text(cell: object) -> str:
    """A spreadsheet takes a cell that starts with one of these signs for a formula, unless a quote stands before it."""
    text = "" if cell is None else printable(str(cell))
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(text) else text


def write_csv(rows: Iterable[Iterable[object]]) -> str:
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(map(_as_text, row) for row in rows)
    return text.getvalue()
