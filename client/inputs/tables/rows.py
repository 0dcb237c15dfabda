"""A scanned table's rows, in chunks of bounded size, as the values that expressions compute on."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from orthofit.common.errors import InputError

from .cells.scan import Scan
from .formulas.operations import Categories, as_numbers
from .formulas.parts import Values
from .names import quoted
from .table import Flags, Floats, Integers, Table, index_ranges

CHUNK_CELLS = 2**21


@dataclass(frozen=True)
class ValueChunk:
    """Consecutive rows of a table.

    `complete` has an entry for each of them, which is True if the row has every value that the model needs.
    `row_numbers` and `values` cover the complete rows only.
    """

    complete: Flags
    row_numbers: Floats
    values: Values


@dataclass
class ScannedRows:
    """The columns `names` of a scan. A row is complete when it has a value in all of them.

    The scan numbers a text column's values in the order that it met them. `coding` translates those numbers: for
    each text column, it holds the model's levels and the position among them of each scanned value, or -1. A column
    with no entry is served as the scan has it. The `optional` columns are served too, with NaN where they lack a value.
    `labels` has the value labels of those text columns that have any.
    """

    scan: Scan
    names: Sequence[str]
    coding: dict[str, tuple[list[str], Integers]] = field(default_factory=dict)
    optional: Sequence[str] = ()
    labels: dict[str, dict[str, str]] = field(default_factory=dict)

    def chunks(self, width: int) -> Iterator[ValueChunk]:
        """Go through all rows. The caller will make `width` columns of each chunk, which sets the chunks' height."""
        with_gaps = [name for name in self.names if self.scan.columns[name].missing]
        for row_numbers, *scanned in self.scan.spill:
            columns = dict(zip(self.scan.columns, scanned, strict=True))
            for start, stop in index_ranges(len(row_numbers), width, CHUNK_CELLS):
                complete = np.ones(stop - start, dtype=bool)
                for name in with_gaps:
                    complete &= ~np.isnan(columns[name][start:stop])
                kept = slice(start, stop) if complete.all() else start + np.flatnonzero(complete)
                values = {name: self._decode(name, columns[name][kept]) for name in (*self.names, *self.optional)}
                yield ValueChunk(complete, row_numbers[kept], values)

    def complete_chunks(self, width: int) -> Iterator[ValueChunk]:
        """Like `chunks`, but skip those that have no complete row."""
        return (chunk for chunk in self.chunks(width) if len(chunk.row_numbers))

    def no_values(self) -> Values:
        """The columns with no rows. An expression's value on them shows whether it makes numbers or categories."""
        return {name: self._decode(name, np.empty(0)) for name in self.names}

    def _decode(self, name: str, values: Floats) -> Floats | Categories:
        if name not in self.coding:
            scale = self.scan.columns[name].scale
            return values if scale == 1 else values * scale
        levels, codes = self.coding[name]
        return Categories(codes[values.astype(np.int64)], levels, self.labels.get(name, {}))


def check_weights(table: Table, rows: ScannedRows, name: str) -> bool:
    """Raise unless the column holds numbers that are not negative. Return whether any of them is positive."""
    kind = rows.scan.columns[name].kind
    if kind in ("text", "date"):
        raise InputError(f"the weights in column {quoted(name)} are {kind} values, not numbers")
    positive = False
    for chunk in rows.complete_chunks(1):
        weights = as_numbers(chunk.values[name])
        if (weights < 0).any():
            first = (weights < 0).argmax()
            cell = table.cell(name, int(chunk.row_numbers[first]))
            raise InputError(f"{cell}: a weight cannot be negative, and this one is {weights[first]:g}")
        positive |= bool(weights.any())
    return positive


def describe_gaps(lacking: int, height: int, missing_by_column: dict[str, int]) -> str:
    counts = ", ".join(f'{count:,} in "{name}"' for name, count in missing_by_column.items() if count)
    return f"{lacking:,} of {height:,} rows for missing values: {counts}."
