"""A table that is read once and kept in memory, for a site that answers many questions about it.

Columns of numbers are kept parsed, since that is where reading takes its time. All others keep their cells, so a fault
in one column shows only when a question reads that column, and with the usual message.
"""

import copy
from collections.abc import Sequence, Set
from contextlib import closing

import numpy as np
import polars as pl
import xxhash

from orthofit.common.errors import InputError

from .cells.columns import ColumnParser
from .cells.scan import ScanProgress, scan_table
from .formulas.filters import parse_filter
from .options import ReadOptions
from .selection import select_rows
from .table import Batch, Batches, Flags, Floats, Integers, Table, index_ranges
from .translated import open_translated


class _Trial(ColumnParser):
    """Parses a column for as long as it `holds_numbers`."""

    holds_numbers = True

    def read(self, cells: pl.Series, rows: Integers) -> Floats:
        try:
            if self.holds_numbers:
                values = super().read(cells, rows)
                self.holds_numbers = self.kind == "number"
                return values
        except InputError:
            self.holds_numbers = self.plain = False
        return np.full(len(cells), np.nan)

    def finish(self) -> None:
        try:
            if self.holds_numbers:
                super().finish()
        except InputError:
            self.holds_numbers = False


class KeptTable(Table):
    """The rows that the dictionary chooses, under its names. `fingerprint` changes with any of them, or any flag.

    `complete` has the columns of numbers that are known to have a value in every row.
    """

    def __init__(self, source: object, options: ReadOptions, progress: ScanProgress | None = None) -> None:
        with open_translated(source, options, ()) as table:
            vars(self).update({name: value for name, value in vars(table).items() if name[0] != "_"})
            if not table.names:
                raise InputError(f"{table.label} is empty")
            for name in options.categorical:
                table.finder().find(name)
            self._rows, self._columns = _numbers(table, options, progress)
            self.complete = {name for name, cells in self._columns.items() if not cells.null_count()}
            self._columns |= _cells(table, [name for name in table.names if name not in self._columns])
            if table.where is not None:
                chosen = _chosen(table, table.where, options, self._rows)
                self._rows = self._rows[chosen]
                self._columns = {name: cells.filter(chosen) for name, cells in self._columns.items()}
        self.size, self.where = len(self._rows), None
        self.fingerprint = self._take_fingerprint(options)

    def cells(self, name: str) -> pl.Series:
        return self._columns[name]

    def view(self, hidden: Sequence[str] = ()) -> Table:
        """The table for one question, which may add notes and labels to it. It lacks the `hidden` columns."""
        view, places = copy.copy(self), [at for at, name in enumerate(self.names) if name not in hidden]
        view.notes, view.value_labels, view.declared_levels = [], dict(self.value_labels), dict(self.declared_levels)
        if hidden:
            view.names, view.hidden = [self.names[at] for at in places], list(hidden)
            view.sample = [[row[at] if at < len(row) else "" for at in places] for row in self.sample]
            for name in hidden:
                view.declared_levels.pop(name, None)
        return view

    def batches(self, names: Sequence[str], plain: Set[str]) -> Batches:
        for start, stop in index_ranges(self.size, len(names)):
            yield Batch([self._columns[name][start:stop] for name in names], self._rows[start:stop], stop)

    def _take_fingerprint(self, options: ReadOptions) -> str:
        rules = {name: rule.to_data() for name, rule in self.rules.items()}
        flags = self.na, options.keep, options.categorical, options.decimal, options.date_order
        digest = xxhash.xxh3_128(repr((self.names, rules, self.value_labels, self.declared_levels, flags)).encode())
        for cells in map(self._columns.__getitem__, self.names):
            if cells.dtype == pl.Float64:
                digest.update(np.nan_to_num(cells.to_numpy(), nan=np.inf).data)
            elif not (cells.dtype.is_nested() or cells.dtype in (pl.Object, pl.Binary)):  # no question can read those
                texts = cells.to_physical().cast(pl.String) if cells.dtype.is_temporal() else cells.cast(pl.String)
                digest.update(texts.fill_null("\0").str.join("\x1f").item().encode())
        return digest.hexdigest()


def _numbers(
    table: Table, options: ReadOptions, progress: ScanProgress | None
) -> tuple[Integers, dict[str, pl.Series]]:
    """The rows' numbers, and the columns that lose nothing as floats. Padded codes and long identifiers would."""
    trials = dict.fromkeys(table.names, _Trial)
    scan = scan_table(
        table, dict.fromkeys(table.names), options, progress=progress, parsers=trials, witnesses=table.names
    )
    with closing(scan.spill):
        largest = np.fmax(np.abs(scan.extremes.low), np.abs(scan.extremes.high))
        places = {
            name: at
            for at, (name, column) in enumerate(scan.columns.items(), 1)
            if isinstance(column, _Trial) and column.holds_numbers and not column.hints and largest[at] < 2.0**53
        }
        places = {
            name: at for name, at in places.items() if name in table.value_labels or name not in table.declared_levels
        }
        for note in scan.notes(places, table.label):
            table.note(note)
        values, done = np.empty((1 + len(places), scan.height)), 0
        for piece in scan.spill:
            values[:, done : (done := done + piece.shape[1])] = piece[[0, *places.values()]]
    columns = {name: pl.Series(column) for name, column in zip(places, values[1:], strict=True)}
    with_nulls = {name: columns[name].fill_nan(None) for name in places if scan.columns[name].missing}
    return values[0].astype(np.int64), columns | with_nulls


def _cells(table: Table, names: list[str]) -> dict[str, pl.Series]:
    if not names:
        return {}
    with closing(table.batches(names, set())) as batches:
        frames = [
            pl.DataFrame(dict(zip(names, batch.columns, strict=True))).filter(
                True if batch.empty is None else ~batch.empty
            )
            for batch in batches
        ]
    return pl.concat(frames, how="vertical_relaxed", rechunk=True).to_dict()


def _chosen(table: Table, text: str, options: ReadOptions, rows: Integers) -> Flags:
    where = parse_filter(text, table.finder(), "the dictionary's where")
    scan = scan_table(
        table, {name: "text" if name in table.declared_levels else None for name in where.columns}, options
    )
    with closing(select_rows(scan, table, [where], []).spill) as kept:
        return np.isin(rows, np.concatenate([piece[0] for piece in kept]))
