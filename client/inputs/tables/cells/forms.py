"""Working out how a column's values are spelt, from the column and from the rest of its table."""

import re
from collections.abc import Set
from dataclasses import dataclass, replace
from typing import Literal

import polars as pl

from orthofit.client.inputs.tables.missing import is_missing
from orthofit.client.inputs.tables.options import ReadOptions
from orthofit.client.inputs.tables.table import Table

from .dates import parse_dates, parse_times
from .numerals import common_unit, parse_numbers

ColumnKind = Literal["number", "date", "time", "text"]

_OPPOSITE = {".": ",", ",": ".", "dmy": "mdy", "mdy": "dmy"}
_SAMPLE_CELLS = 2000
_FEW_NUMBERS = 10

# Cells that can be read under one convention only.
_GROUP_LIKE = r"(?![1-9]\d{0,2}[.,]\d{3}$)"
_PROOFS = {
    ".": re.compile(rf"[-+]?{_GROUP_LIKE}(\d[\d, ]*)?\.\d+"),
    ",": re.compile(rf"[-+]?{_GROUP_LIKE}(\d[\d. ]*)?,\d+"),
    "dmy": re.compile(r"(1[3-9]|2\d|3[01])([-/.])(0?\d|1[012])\2\d{4}( .*)?"),
    "mdy": re.compile(r"(0?\d|1[012])([-/.])(1[3-9]|2\d|3[01])\2\d{4}( .*)?"),
}


@dataclass(frozen=True)
class WrittenForm:
    """How a column's values are written.

    `convention` is a number's decimal mark, or a date's order ("dmy" or "mdy"). `unit` is a currency or percent
    sign.
    """

    kind: ColumnKind
    convention: str = ""
    unit: str = ""

    def parse(self, cells: pl.Series) -> pl.Series:
        """The cells as floats, with null for each that is not written in this form."""
        if self.kind == "number":
            return parse_numbers(cells, self.convention, self.unit)
        return parse_dates(cells, self.convention) if self.kind == "date" else parse_times(cells)

    def opposite(self) -> "WrittenForm":
        """The same form with the other decimal mark, or the other order of day and month."""
        return replace(self, convention=_OPPOSITE[self.convention])


TEXT = WrittenForm("text")
PLAIN = WrittenForm("number", ".")


class Conventions:
    """What is known about how a table writes its values. It is kept when the table is read again.

    `na` holds the user's marks for missing values, `keep` the usual marks that are levels, and `given` the user's
    decimal mark and date order. `proven` has the conventions that some column in use leaves no doubt about, with that
    column. `settled` has the right form of each column that caused a new reading, and `first_errors` what went wrong
    in its first form.
    """

    def __init__(self, table: Table, options: ReadOptions, witnesses: Set[str]) -> None:
        """`witnesses` are the columns in use that may hold numbers or dates. No other has a say."""
        self.na, self.keep = table.na, options.keep
        self.given = {"number": options.decimal, "date": options.date_order}
        self.settled: dict[str, WrittenForm] = {}
        self.first_errors: dict[str, str] = {}
        self.proven: dict[str, str] = {}
        self._commas_delimit = table.delimiter == ","
        for position, name in enumerate(table.names):
            if table.sample and name in witnesses:
                self._hear(name, {row[position].strip() for row in table.sample if position < len(row)})

    def _hear(self, name: str, cells: set[str]) -> None:
        """A cell proves a convention only if its whole column is written so. "1,3" among lists does not."""
        for convention, proof in _PROOFS.items():
            if convention not in self.proven and any(len(cell) < 40 and proof.fullmatch(cell) for cell in cells):
                series = pl.Series(list(cells))
                form = WrittenForm("number" if convention in ".," else "date", convention, common_unit(series))
                present = series.filter(~is_missing(series, self.na))
                if form.parse(present).null_count() <= len(present) // 10:
                    self.proven[convention] = name

    def convention(self, kind: ColumnKind) -> str | None:
        """The convention that the options or the table as a whole point to, if they point to one."""
        if given := self.given.get(kind):
            return given
        proven = self.proven.keys() & ({".", ","} if kind == "number" else {"dmy", "mdy"})
        if len(proven) == 1:
            return proven.pop()
        return "." if kind == "number" and self._commas_delimit else None

    def forms(self, kind: ColumnKind, unit: str) -> list[WrittenForm]:
        """The forms worth trying, the likeliest first."""
        if kind == "time":
            return [WrittenForm(kind)]
        usual = "." if kind == "number" else "dmy"
        first = WrittenForm(kind, self.convention(kind) or usual, unit if kind == "number" else "")
        return [first] if self.given[kind] else [first, first.opposite()]


def choose_form(cells: pl.Series, conventions: Conventions, kind: ColumnKind | None) -> WrittenForm:
    """Choose the form that reads the most of `cells`, none of which may be missing.

    `kind` is what the column must hold, or None. A few stray words do not make a column of numbers text.
    """
    cells = cells.gather_every(len(cells) // _SAMPLE_CELLS + 1)
    if kind is None and not cells.str.contains(r"\d").any():
        return TEXT
    unit = common_unit(cells)
    kinds: list[ColumnKind] = [kind] if kind else ["number", "date", "time"]
    tried = []
    for form in (form for each in kinds for form in conventions.forms(each, unit)):
        readable = form.parse(cells).is_not_null()
        if readable.all():
            return form
        tried.append((form, readable))
    form, readable = max(tried, key=lambda entry: entry[1].sum())
    if kind or 2 * readable.sum() >= len(cells) or mostly_readable(cells.filter(readable).n_unique(), cells):
        return form
    # Values that contradict --decimal or --date-order are an error, not categories.
    for form in (form for form, _ in tried if conventions.given.get(form.kind)):
        if form.opposite().parse(cells).is_not_null().all():
            return form
    return TEXT


def mostly_readable(distinct_readable: int, cells: pl.Series) -> bool:
    """Whether a column has many different numbers among few different words, however common those are."""
    return distinct_readable >= _FEW_NUMBERS and 2 * distinct_readable > cells.n_unique()
