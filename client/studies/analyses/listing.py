"""The analysis that tells a newcomer what can be asked: the columns' names, kinds and common levels."""

from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any, Self

import xxhash

from orthofit.client.inputs.tables import ReadOptions
from orthofit.client.inputs.tables.cells.levels import ordered
from orthofit.client.inputs.tables.cells.scan import ScanProgress, scan_table
from orthofit.client.inputs.tables.learning import tally_levels
from orthofit.client.inputs.tables.names import fold
from orthofit.client.inputs.tables.rows import ScannedRows
from orthofit.client.inputs.tables.table import Table
from orthofit.client.inputs.tables.translated import open_translated
from orthofit.client.results.sheets import Row, Sheet
from orthofit.client.studies.guards.reach import Reach
from orthofit.client.studies.protocol.requests import Nothing, Program, finish, share
from orthofit.common import wire
from orthofit.common.records import Record
from orthofit.common.text import printable

from .interface import Analysis, Concerns, Seating, Section, Share

MOST_LEVELS = 50  # more could be names

Columns = dict[str, dict[str, Any]]


class ShownColumn(Record):
    """`kind` is a `ColumnKind`, or "other" for a column that no model can use as it stands."""

    name: str
    kind: str
    levels: list[str]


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
        return ["The analyst and the other sites get your columns' names, and the names of their common categories."]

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
        return {name: column.model_dump() for name, column in Listed.model_validate(released).columns.items()}

    def as_text(self, result: Columns) -> str:
        width, lines = max(map(len, map(printable, result)), default=0), []
        for name, column in result.items():
            levels = f": {', '.join(column['levels'])}" * bool(column["levels"])
            absent = f" (not at {', '.join(column['absent_at'])})" * bool(column["absent_at"])
            lines.append(f"{printable(name):<{width}}  {printable(column['kind'] + levels + absent)}")
        return "\n".join(lines)

    def as_json(self, result: Columns) -> dict[str, Any]:
        return {"columns": result}

    def as_sheet(self, result: Columns) -> Sheet:
        rows = [
            Row(name, [each["kind"], ", ".join(each["levels"]), ", ".join(each["absent_at"])])
            for name, each in result.items()
        ]
        return Sheet("The columns", ["Column", "Kind", "Common levels", "Absent at"], rows)

    def method(self, result: Columns) -> str:
        return "Each site listed its columns, and those of their levels that enough of its own rows have."


def _show(table: Table, name: str, declared: bool, reading: ReadOptions, min_cell: int) -> ShownColumn | None:
    """None for a column with no values. A level is shown only if at least `min_cell` rows have it."""
    try:
        scan = scan_table(table, {name: "text" if declared else None}, reading)
    except ValueError:
        return ShownColumn(name=name, kind="other", levels=[])
    with closing(scan.spill):
        column = scan.columns[name]
        if column.missing == scan.height:
            return None
        is_listed = column.kind == "text" and len(column.levels.names) <= MOST_LEVELS
        tally = tally_levels(ScannedRows(scan, [name]))[1][name] if is_listed else {}
    common = [level for level, count in tally.items() if count >= min_cell]
    return ShownColumn(name=name, kind=column.kind, levels=ordered(common, table.declared_levels.get(name, ())))


class _ListingShare(Share[Listed]):
    def __init__(self, shown: Shown, seating: Seating) -> None:
        self._shown, self._seating = shown, seating
        self.fingerprint = xxhash.xxh3_128_hexdigest(wire.pack(shown.model_dump()))
        self._words = "the names and kinds of the columns " + ", ".join(
            f'"{each.name}"' + f" (with the levels {', '.join(each.levels)})" * bool(each.levels)
            for each in shown.columns
        )

    def screen(self) -> list[Section]:
        return [Section("What leaves this machine", [self._words])]

    def program(self, notify: Callable[[str], None]) -> Program[Listed]:
        shown = yield from share(self._words, self._shown)
        if self._seating.oversight:
            yield from self._seating.oversight.admit(Reach())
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
