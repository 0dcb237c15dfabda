"""Parsing the columns that a model uses, once, into a spill."""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, field

import numpy as np

from orthofit.client.inputs.tables.options import ReadOptions
from orthofit.client.inputs.tables.spill import Spill
from orthofit.client.inputs.tables.table import Batch, Floats, Table
from orthofit.common.errors import InputError

from .columns import ColumnParser, RereadTable
from .forms import ColumnKind, Conventions
from .sentinels import Extremes

ScanProgress = Callable[[int, int], None]
MakeParser = Callable[[str, Table, Conventions, ColumnKind | None], ColumnParser]


@dataclass
class Scan:
    """A table's parsed columns, `height` rows long.

    Each array in `spill` has the shape (1 + columns, rows): first the row numbers, then each column's values.
    """

    columns: dict[str, ColumnParser]
    spill: Spill
    height: int = 0
    extremes: Extremes = field(default_factory=Extremes)

    def add(self, piece: Floats) -> None:
        for column, values in zip(self.columns.values(), piece[1:], strict=True):
            column.missing += int(np.count_nonzero(np.isnan(values)))
        if piece.size:
            self.extremes.add(piece)
            self.spill.append(piece)
            self.height += piece.shape[1]

    def notes(self, names: Iterable[str], label: str) -> Iterator[str]:
        """What the user should know about these columns. `label` names the table."""
        wanted = set(names)
        columns = {at: column for at, (name, column) in enumerate(self.columns.items(), 1) if name in wanted}
        for column in columns.values():
            yield from column.notes()
        numbers = {at: each for at, each in columns.items() if each.form and each.kind == "number"}
        yield from self.extremes.hints(self.spill, numbers, label)


def derive_scan(columns: Mapping[str, ColumnParser], pieces: Iterable[Floats]) -> Scan:
    """A scan of these pieces, with its own copies of the parsers. The caller must close its spill."""
    scan = Scan({name: copy.copy(column) for name, column in columns.items()}, Spill())
    for column in scan.columns.values():
        column.missing = 0
    try:
        for piece in pieces:
            scan.add(piece)
    except BaseException:
        scan.spill.close()
        raise
    return scan


def scan_table(
    table: Table,
    kinds: Mapping[str, ColumnKind | None],
    options: ReadOptions,
    keep_empty_rows: bool = False,
    progress: ScanProgress | None = None,
    parsers: Mapping[str, MakeParser] | None = None,
    witnesses: Iterable[str] = (),
) -> Scan:
    """Parse the columns in `kinds`, which maps each to what it must hold, or to None to find out.

    `parsers` has those of them that need another parser than the usual one. `witnesses` are not read, but belong to the
    model, and so may show how its columns are written.

    When a column turns out to have been read in the wrong form, the scan starts again. That settles the column's
    form for good, so it happens at most once per column. The caller must close the scan's spill.
    """
    parsers = parsers or {}
    figures = {name for name, kind in kinds.items() if kind != "text"} - parsers.keys()
    conventions = Conventions(table, options, figures.union(witnesses))
    while True:
        columns = {
            name: parsers.get(name, ColumnParser)(name, table, conventions, kind) for name, kind in kinds.items()
        }
        scan = Scan(columns, Spill())
        try:
            _fill(scan, table, keep_empty_rows, progress)
            return scan
        except BaseException as error:
            scan.spill.close()
            if not isinstance(error, RereadTable):
                raise


def _fill(scan: Scan, table: Table, keep_empty_rows: bool, progress: ScanProgress | None) -> None:
    """Read the table once from the top into `scan`."""
    plain: set[str] = set()
    with closing(table.batches(list(scan.columns), plain)) as batches:
        for batch in batches:
            _add(scan, batch, plain, keep_empty_rows)
            if progress:
                progress(min(batch.done, table.size), table.size)
    if not scan.height:
        raise InputError(f"{table.label} is empty: it has column names but no rows")
    for column in scan.columns.values():
        column.finish()
    if progress:
        progress(table.size, table.size)


def _add(scan: Scan, batch: Batch, plain: set[str], keep_empty_rows: bool) -> None:
    piece = np.empty((1 + len(scan.columns), len(batch.rows)))
    piece[0] = batch.rows
    for values, column, cells in zip(piece[1:], scan.columns.values(), batch.columns, strict=True):
        values[:] = column.read(cells, batch.rows)
        (plain.add if column.plain else plain.discard)(column.name)
    if batch.empty is not None and not keep_empty_rows:
        piece = piece.compress(~batch.empty, axis=1)
    scan.add(piece)
