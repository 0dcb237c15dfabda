"""Finding the ledger's sets in one site's table, and counting the rows by which two of them differ.

A set is a bitmap of the table's rows. A ledger can have thousands, so each is kept only as a *sketch*: its bitmap
folded onto 2,048 bits by exclusive or. Two sketches never differ in more bits than their sets differ in rows, and
mostly differ in many. Only where they are close is a bitmap made again, from the set's conditions.
"""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import lru_cache, reduce

import numpy as np
import polars as pl
import xxhash
from numpy.typing import NDArray

from orthofit.client.inputs.tables import ReadOptions
from orthofit.client.inputs.tables.cells.forms import ColumnKind
from orthofit.client.inputs.tables.cells.levels import level_name
from orthofit.client.inputs.tables.cells.scan import scan_table
from orthofit.client.inputs.tables.formulas.expression import Expression
from orthofit.client.inputs.tables.formulas.filters import TRUE, compared_words, parse_filter, truth
from orthofit.client.inputs.tables.formulas.operations import Categories
from orthofit.client.inputs.tables.kept import KeptTable
from orthofit.client.inputs.tables.missing import is_missing
from orthofit.client.inputs.tables.selection import filter_categories, filter_levels
from orthofit.client.inputs.tables.table import Flags, Floats, Integers, Table
from orthofit.client.studies.guards.reach import RowSet
from orthofit.client.studies.rows.owner_column import OWNER, OwnedTable
from orthofit.common.errors import InputError

Bits = NDArray[np.uint64]

SKETCH_WORDS = 32
_COMPARED_AT_ONCE = 2**15  # sketches


def count(bits: Bits) -> int:
    return int(np.bitwise_count(bits).sum())


@dataclass(frozen=True)
class _Column:
    """A text column's `values` are positions in `levels`. Either kind has NaN for a missing value."""

    values: Floats
    levels: list[str] | None
    is_date: bool = False


class RowFinder:
    """Each method raises an `InputError` for a condition or column that this table cannot give."""

    def __init__(self, table: KeptTable, reading: ReadOptions, owner: str) -> None:
        self._kept, self._reading, self._height = table, reading, table.size
        self._table: Table = table.view() if table.finder().matches(OWNER) else OwnedTable(table.view(), owner)
        self._names, self._spellings = self._table.finder(), dict[str, dict[str, str]]()
        self.every_row = self._pack(np.ones(table.size, bool))
        self._column, self._parse = lru_cache(16)(self._read_column), lru_cache(1024)(self._parse_condition)
        self.having, self.meeting = lru_cache(256)(self._find_values), lru_cache(256)(self._find_rows)

    def _pack(self, flags: Flags) -> Bits:
        packed = np.zeros(-(-self._height // (64 * SKETCH_WORDS)) * 8 * SKETCH_WORDS, np.uint8)
        packed[: -(-self._height // 8)] = np.packbits(flags)
        return packed.view(np.uint64)

    def learn_labels(self, labels: Mapping[str, Mapping[str, str]]) -> None:
        """Where this site has bare codes, a condition may name them by other sites' labels."""
        for wanted, by_code in labels.items():
            for name in (name for name in self._names.matches(wanted) if name in self._kept.names):
                if name not in self._table.value_labels and self._kept.cells(name).dtype.is_numeric():
                    self._table.value_labels[name] = {float(code): label for code, label in by_code.items()}
                    self._table.declared_levels[name] = list(by_code.values())
                    self._column.cache_clear()
                    self.meeting.cache_clear()

    def learn_spellings(self, spellings: Mapping[str, Mapping[str, str]]) -> None:
        for wanted, agreed in spellings.items():
            for name in (name for name in self._names.matches(wanted) if self._spellings.get(name) != agreed):
                self._spellings[name] = dict(agreed)
                self.meeting.cache_clear()

    def spell(self, column: str, value: float) -> str:
        """A bound on a column, as a steward would write it."""
        with suppress(InputError, OverflowError):
            if self._column(self._names.find(column)).is_date:
                return str(datetime(1970, 1, 1) + timedelta(value)).removesuffix(" 00:00:00")
        return f"{value:.12g}"

    def _read_column(self, name: str) -> _Column:
        if name not in self._table.declared_levels:
            with suppress(InputError):  # words among numbers, which a question can ask for as categories
                return self._scan(name, None)
        return self._scan(name, "text")

    def _scan(self, name: str, kind: ColumnKind | None) -> _Column:
        scan = scan_table(self._table, {name: kind}, self._reading)
        with closing(scan.spill):
            column, values = scan.columns[name], np.concatenate([piece[1] for piece in scan.spill])
        if column.kind == "text":
            return _Column(values, column.levels.names)
        return _Column(values * column.scale, None, column.kind == "date")

    def _find_values(self, column: str) -> Bits:
        """The rows that have a value in a column."""
        name = self._names.find(column)
        if name in self._kept.complete:
            return self.every_row
        try:
            return self._pack(~np.isnan(self._column(name).values))
        except InputError:  # it has too many values for categories, but can still name clusters
            return self._pack(~is_missing(self._kept.cells(name).cast(pl.String), self._kept.na).to_numpy())

    def _parse_condition(self, condition: str) -> Expression:
        return parse_filter(condition, self._names)

    def _find_rows(self, condition: str) -> Bits:
        """The rows in which a condition is true."""
        where = self._parse(condition)
        values = {name: self._values(name, where) for name in where.columns}
        gaps = {name: np.isnan(self._column(name).values) for name in where.columns}
        with where.naming_errors():
            return self._pack(truth(where.part, values, gaps) == TRUE)

    def _values(self, name: str, where: Expression) -> Floats | Categories:
        """As in a fit, a level takes the spelling on which the sites have agreed."""
        column = self._column(name)
        words = [level_name(word) for each, word in compared_words(where.part) if each == name]
        if column.levels is None and words and np.isnan(column.values).all():  # an empty column may be text elsewhere
            column = _Column(column.values, words[:1])
        if column.levels is None:
            return column.values
        spellings = self._spellings.get(name, {})
        respelt = [spellings.get(level, level) for level in column.levels]
        return filter_categories(column.values, *filter_levels(self._table, name, respelt, words))

    def complete_in(self, columns: Iterable[str]) -> Bits:
        return reduce(np.bitwise_and, map(self.having, columns), self.every_row)

    def bitmap(self, rows: RowSet) -> Bits:
        return reduce(np.bitwise_and, map(self.meeting, rows.conditions), self.complete_in(rows.needs))

    def decided_in(self, rows: RowSet) -> Bits:
        """The rows that no missing value keeps out of a set."""
        return self.complete_in(
            [*rows.needs, *(name for each in rows.conditions for name in self._parse(each).columns)]
        )

    def count_between(self, column: str, lows: Floats, highs: Floats, within: Bits) -> Integers:
        """For each range, the rows from its low end to just below its high one. A column of words has none."""
        found, chosen = self._column(self._names.find(column)), np.unpackbits(within.view(np.uint8), count=self._height)
        values = np.sort(found.values[chosen.view(bool)]) if found.levels is None else np.empty(0)
        return np.asarray(np.searchsorted(values, highs) - np.searchsorted(values, lows))


class Sketches:
    """The sketches of a growing list of `sets`. A set that the table can no longer give has no rows."""

    def __init__(self, finder: RowFinder) -> None:
        self._finder = finder
        self.sets: list[RowSet] = []
        self._folded = np.empty((0, SKETCH_WORDS), np.uint64)
        self._digests: list[int] = []

    def _bitmap(self, rows: RowSet) -> Bits:
        try:
            return self._finder.bitmap(rows)
        except InputError:
            return np.zeros_like(self._finder.every_row)

    def extend(self, sets: Sequence[RowSet]) -> None:
        if (needed := len(self.sets) + len(sets)) > len(self._folded):
            self._folded = np.resize(self._folded, (2 * needed, SKETCH_WORDS))
        for rows in sets:
            self._folded[len(self.sets)] = _fold(bitmap := self._bitmap(rows))
            self._digests.append(xxhash.xxh3_128_intdigest(bitmap.data))
            self.sets.append(rows)

    def differences(self, rows: RowSet, others: Integers, enough: int) -> Integers:
        """For each of the sets at the positions `others`: the rows by which `rows` differs from it, and from all the
        rows outside it. A count of `enough` or more is given as `enough`.
        """
        bitmap, found = self._finder.bitmap(rows), np.empty((len(others), 2), np.int64)
        for side, own in enumerate([bitmap, bitmap ^ self._finder.every_row]):
            folded, digest = _fold(own), xxhash.xxh3_128_intdigest(own.data)
            for start in range(0, len(others), _COMPARED_AT_ONCE):
                part = slice(start, start + _COMPARED_AT_ONCE)
                found[part, side] = np.bitwise_count(self._folded[others[part]] ^ folded).sum(axis=1)
            for at in np.flatnonzero(found[:, side] < enough) if len(own) > SKETCH_WORDS else ():
                if self._digests[others[at]] != digest:
                    found[at, side] = count(own ^ self._bitmap(self.sets[others[at]]))
        return np.minimum(found, enough)


def _fold(bitmap: Bits) -> Bits:
    return np.asarray(np.bitwise_xor.reduce(bitmap.reshape(-1, SKETCH_WORDS), axis=0))
