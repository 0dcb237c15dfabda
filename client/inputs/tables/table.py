"""What every file format is reduced to: named columns of raw cells, served in batches."""

from abc import ABC, abstractmethod
from collections.abc import Generator, Iterator, Sequence, Set
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from .dictionary import ColumnRule
from .names import NameFinder, fold, quoted, tidy

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]

BATCH_CELLS = 2**21

_TOTALS = ("total", "totals", "grand total")


@dataclass(frozen=True)
class Batch:
    """Consecutive rows of the columns that were asked for.

    `rows` holds each row's number as a spreadsheet would show it. `done` is the progress so far, out of
    `Table.size`. `empty` marks the rows that have nothing in any column, including the columns that were not asked
    for.
    """

    columns: list[pl.Series]
    rows: Integers
    done: int
    empty: Flags | None = None


Batches = Generator[Batch, None, None]


class Table(ABC):
    """An open source of rows. Each file format has a subclass.

    `label` names the source in messages, and `notes` collects warnings for the user. `size` measures progress, in
    rows or in bytes as suits the format. `names` are unique: a column whose heading is blank or repeated gets a
    made-up name, and is entered in `unnamed` or `repeats`. `declared_levels` has the columns that the source itself
    marks as categories. `value_labels` has, for columns of numeric codes, what the source calls each code. `doubt`
    says why the names may be wrong. The user's word on the table is in `na`, the marks for missing values in all
    columns, and in the dictionary's `rules` and `where`. `real_marks` has the marks that look like lists, and are not.
    """

    def __init__(self, label: str, header: Sequence[str], size: int) -> None:
        self.label = label
        self.size = size
        self.notes: list[str] = []
        self.names: list[str] = []
        self.unnamed: set[str] = set()
        self.hidden: list[str] = []  # columns that the source has, and that may not be read
        self.repeats: dict[str, str] = {}  # the name given to a column, and the name that it repeats
        self.declared_levels: dict[str, list[str]] = {}
        self.value_labels: dict[str, dict[float, str]] = {}
        self.na: tuple[str, ...] = ()
        self.real_marks: set[str] = set()
        self.is_statistical = False  # a file of Stata, SPSS or SAS
        self.singles_as_stored = False  # and not as decimals, for the journals and models of earlier releases
        self.rules: dict[str, ColumnRule] = {}
        self.where: str | None = None
        self.doubt = ""
        self.sample: Sequence[Sequence[str]] = ()  # the first rows, which show how values are written
        self.delimiter: str | None = None
        self._name_columns([tidy(cell) for cell in header])

    @abstractmethod
    def batches(self, names: Sequence[str], plain: Set[str]) -> Batches:
        """Read the named columns, starting from the first row on every call.

        The caller updates `plain` between batches. It holds the columns whose latest batch was all ordinary numbers.
        A text format may parse those straight to floats, which is faster. Close one reading before the next begins.
        """

    def finder(self) -> NameFinder:
        return NameFinder(self.names, self.label, doubt=self.doubt)

    def note(self, text: str) -> None:
        """Add a warning for the user, unless it has been given already."""
        if text not in self.notes:
            self.notes.append(text)

    def check_last_row(self, cells: Sequence[object], row: int) -> None:
        """Warn if the last row is labelled as a total. Such a row is an outlier that no other check would notice."""
        if any(isinstance(cell, str) and fold(cell).rstrip(":") in _TOTALS for cell in cells):
            self.note(f"row {row} of {self.label} looks like a total. If it is not an observation, delete it")

    def looks_blank(self, name: str) -> bool:
        """Whether the column is empty in all of the sampled rows."""
        position = self.names.index(name)
        return bool(self.sample) and not any("".join(row[position : position + 1]).strip() for row in self.sample)

    def cell(self, name: str, row: int) -> str:
        """The place of a cell, as an error message gives it."""
        return f"{self.label}, row {row}, column {quoted(name)}"

    def _name_columns(self, header: list[str]) -> None:
        """Give every column a unique name: "column3" for a blank heading, "x.1" for a second "x"."""
        reserved, given = set(header), set()
        for position, written in enumerate(header, 1):
            name = stem = written or f"column{position}"
            copies = 0
            while name in given or (name != written and name in reserved):
                copies += 1
                name = f"{stem}.{copies}"
            if not written:
                self.unnamed.add(name)
            elif copies:
                self.repeats[name] = written
            given.add(name)
            self.names.append(name)


def index_ranges(height: int, width: int, cells: int = BATCH_CELLS) -> Iterator[tuple[int, int]]:
    """Cut `height` rows of `width` cells each into (start, stop) ranges of about `cells` cells."""
    step = max(1, cells // max(1, width))
    for start in range(0, height, step):
        yield start, min(start + step, height)


def empty_rows(frame: pl.DataFrame) -> Flags | None:
    """Mark the rows in which every cell is null or blank. Return None if there is no such row."""
    empty = np.ones(frame.height, dtype=bool)
    for column in frame:
        blank = column.is_null()
        if column.dtype == pl.String:
            blank |= column.str.strip_chars() == ""
        empty &= blank.to_numpy()
        if not empty.any():
            return None
    return empty
