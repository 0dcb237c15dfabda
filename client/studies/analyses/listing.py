"""The analysis that tells a newcomer what can be asked: the columns' names, kinds and common levels."""

from collections import Counter
from collections.abc import Callable, Sequence, Set
from contextlib import closing
from typing import Any, Self

import numpy as np
import xxhash

from orthofit.client.inputs.tables import ReadOptions
from orthofit.client.inputs.tables.cells.levels import number_name, ordered
from orthofit.client.inputs.tables.cells.scan import ScanProgress, scan_table
from orthofit.client.inputs.tables.formulas.operations import as_numbers
from orthofit.client.inputs.tables.learning import tally_levels
from orthofit.client.inputs.tables.names import fold
from orthofit.client.inputs.tables.rows import ScannedRows
from orthofit.client.inputs.tables.table import Table
from orthofit.client.inputs.tables.translated import open_translated
from orthofit.client.results import formats
from orthofit.client.results.frames import make_frame
from orthofit.client.results.sheets import Row, Sheet
from orthofit.client.studies.guards.reach import Reach
from orthofit.client.studies.protocol.requests import Nothing, Program, finish, share
from orthofit.common import wire
from orthofit.common.records import Record
from orthofit.common.text import printable

from .interface import Analysis, Concerns, Seating, Section, Share

MOST_LEVELS = 50  # more could be names
MOST_VALUES = 9  # a column of whole numbers with no more is likely to hold codes


class Columns(formats.Shown, dict[str, dict[str, Any]]):
    """For each column's name: its `kind`, its common `levels`, and the sites that it is `absent_at`."""

    def sheet(self) -> Sheet:
        rows = [
            Row(name, [each["kind"], ", ".join(each["levels"]), ", ".join(each["absent_at"])])
            for name, each in self.items()
        ]
        return Sheet("The columns", ["Column", "Kind", "Common values", "Absent at"], rows, self._notes())

    def _notes(self) -> list[str]:
        note = 'A column of the kind "other" may mix numbers and words. --categorical reads its values as levels.'
        return [note] * any("other" in each["kind"] for each in self.values())

    def summary(self) -> str:
        width, lines = max(map(len, map(printable, self)), default=0), []
        for name, column in self.items():
            levels = f": {', '.join(column['levels'])}" * bool(column["levels"])
            absent = f" (not at {', '.join(column['absent_at'])})" * bool(column["absent_at"])
            lines.append(f"{printable(name):<{width}}  {printable(column['kind'] + levels + absent)}")
        return "\n".join(lines + [f"\n{note}" for note in self._notes()])

    def to_frame(self) -> Any:
        """A pandas frame with a row for each column."""
        return make_frame(list(self.values()), list(self), ["kind", "levels", "absent_at"]).rename_axis("column")


class ShownColumn(Record):
    """`kind` is a `ColumnKind`, or "other" for a column that no model can use as it stands.

    A column that `has_codes` holds only a few different whole numbers, and those are its levels.
    """

    name: str
    kind: str
    levels: list[str]
    has_codes: bool = False


class Shown(Record):
    columns: list[ShownColumn]


class ListedColumn(Record):
    kind: str
    levels: list[str]
    absent_at: list[str]


class Listed(Record):
    columns: dict[str, ListedColumn]


class Listing(Analysis[Listed, Columns]):
    kind = "columns"

    def request(self) -> dict[str, Any]:
        return {}

    @classmethod
    def from_request(cls, request: dict[str, Any]) -> Self:
        Nothing.model_validate(request)
        return cls()

    def describe(self) -> list[str]:
        return ["the names, kinds and common levels of the columns"]

    def releases(self) -> list[str]:
        return [
            "The analyst and the other sites get your columns' names, and the names of their common categories.",
            f"A column of whole numbers counts as categories if it has at most {MOST_VALUES} values at every site.",
        ]

    def concerns(self, header: Table) -> Concerns:
        return Concerns()

    def prepare(
        self, source: object, reading: ReadOptions, seating: Seating, progress: ScanProgress | None = None
    ) -> Share[Listed]:
        with open_translated(source, reading, ()) as table:
            declared = {*table.declared_levels, *map(table.finder().find, reading.categorical)}
            names = [name for name in table.names if name not in table.unnamed]
            found = [_show(table, name, name in declared, reading, seating.min_cell) for name in names]
        return _ListingShare(Shown(columns=[each for each in found if each]), seating)

    def release(self, outcome: Listed) -> dict[str, Any]:
        return outcome.model_dump()

    def read(self, released: dict[str, Any], number: int, seconds: float) -> Columns:
        return Columns({name: column.model_dump() for name, column in Listed.model_validate(released).columns.items()})

    def as_text(self, result: Columns) -> str:
        return result.summary()

    def as_json(self, result: Columns) -> dict[str, Any]:
        return {"columns": result}

    def as_sheet(self, result: Columns) -> Sheet:
        return result.sheet()

    def method(self, result: Columns) -> str:
        return (
            "Each site listed its columns, and those of their levels that enough of its own rows have. The same holds "
            f"for the values of a column of whole numbers that has at most {MOST_VALUES} of them at every site."
        )


def _show(table: Table, name: str, declared: bool, reading: ReadOptions, min_cell: int) -> ShownColumn | None:
    """None for a column with no values. A level is shown only if at least `min_cell` rows have it."""
    try:
        scan = scan_table(table, {name: "text" if declared else None}, reading)
    except ValueError:
        return ShownColumn(name=name, kind="other", levels=[])
    with closing(scan.spill):
        column, rows = scan.columns[name], ScannedRows(scan, [name])
        if column.missing == scan.height:
            return None
        codes = _tally_codes(rows, name) if column.kind == "number" else None
        is_listed = column.kind == "text" and len(column.levels.names) <= MOST_LEVELS
        tally = tally_levels(rows)[1][name] if is_listed else codes or Counter[str]()
    common = ordered(
        [level for level, count in tally.items() if count >= min_cell], table.declared_levels.get(name, ())
    )
    return ShownColumn(name=name, kind=column.kind, levels=common, has_codes=codes is not None)


def _tally_codes(rows: ScannedRows, name: str) -> Counter[str] | None:
    """The rows with each value of a column of numbers, or None unless those are whole and few."""
    tally = Counter[str]()
    for chunk in rows.complete_chunks(1):
        values, counts = np.unique(as_numbers(chunk.values[name]) + 0.0, return_counts=True)
        if len(values) > MOST_VALUES or (values != values.round()).any():
            return None
        tally.update(dict(zip(map(number_name, values.tolist()), counts.tolist(), strict=True)))
    return tally if len(tally) <= MOST_VALUES else None


def _without_codes(shown: Shown, but: Set[str] = frozenset()) -> Shown:
    """`but` has the folded names of the columns that keep theirs."""
    columns = [
        each.model_copy(update={"levels": []}) if each.has_codes and fold(each.name) not in but else each
        for each in shown.columns
    ]
    return Shown(columns=columns)


def _in_words(shown: Shown) -> str:
    return "the names and kinds of the columns " + ", ".join(
        f'"{each.name}"' + f" (with the levels {', '.join(each.levels)})" * bool(each.levels) for each in shown.columns
    )


class _ListingShare(Share[Listed]):
    def __init__(self, shown: Shown, seating: Seating) -> None:
        self._shown, self._seating = shown, seating
        self.fingerprint = xxhash.xxh3_128_hexdigest(wire.pack(shown.model_dump()))

    def screen(self) -> list[Section]:
        return [Section("What leaves this machine", [_in_words(self._shown)])]

    def program(self, notify: Callable[[str], None]) -> Program[Listed]:
        """At a small site even an age has few values. So they leave only once every site has said that it has few."""
        shown = yield from share(_in_words(own := _without_codes(self._shown)), own)
        if self._seating.oversight:
            yield from self._seating.oversight.admit(Reach())
        every = [column for each in shown for column in each.columns]
        if coded := {fold(each.name) for each in every} - {fold(each.name) for each in every if not each.has_codes}:
            shown = yield from share(_in_words(own := _without_codes(self._shown, but=coded)), own)
        yield from finish()
        return _unite(self._seating.owners, shown)


def _unite(owners: Sequence[str], shown: Sequence[Shown]) -> Listed:
    """Names match in any letter case, as in a fit. The levels are those of all sites together."""
    by_name: dict[str, list[tuple[str, ShownColumn]]] = {}
    for owner, each in zip(owners, shown, strict=True):
        names = {column.name for column in each.columns}
        spellings = {fold(name): name for name in by_name if name not in names}
        for column in each.columns:
            name = column.name if column.name in by_name else spellings.get(fold(column.name), column.name)
            by_name.setdefault(name, []).append((owner, column))
    columns = {}
    for name, held in by_name.items():
        levels = list(dict.fromkeys(level for _, column in held for level in column.levels))
        is_sorted = all(column.levels == ordered(column.levels) for _, column in held)
        columns[name] = ListedColumn(
            kind=" or ".join(dict.fromkeys(column.kind for _, column in held)),
            levels=ordered(levels) if is_sorted else levels,
            absent_at=[owner for owner in owners if owner not in dict(held)],
        )
    return Listed(columns=columns)
