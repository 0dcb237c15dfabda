"""The pooled table's columns, from what each seat has shown of its own. Every seat reaches the same answer."""

from collections.abc import Sequence, Set
from dataclasses import dataclass
from typing import TypeVar

from orthofit.client.inputs.tables.cells.forms import ColumnKind
from orthofit.client.inputs.tables.dictionary import rule_line
from orthofit.client.inputs.tables.names import NameFinder, as_argument, listed, quoted
from orthofit.client.inputs.tables.table import Batches, Table
from orthofit.client.studies.codings.mismatch import KINDS
from orthofit.client.studies.codings.survey import Coding
from orthofit.client.studies.protocol.requests import Refusal

from .hello import ColumnHello, Hello

Shown = TypeVar("Shown", ColumnHello, Coding)


class PooledHeader(Table):
    """The pooled table has names, and no rows that anyone could read."""

    def __init__(self, names: Sequence[str]) -> None:
        super().__init__("the pooled table", names, 0)

    def batches(self, names: Sequence[str], plain: Set[str]) -> Batches:
        yield from ()


@dataclass(frozen=True)
class PooledColumn:
    """`at_seats` has the column as each seat showed it. `kind` is None if no seat has a value in it."""

    kind: ColumnKind | None
    at_seats: list[ColumnHello]


def unite_columns(owners: Sequence[str], hellos: Sequence[Hello]) -> dict[str, PooledColumn]:
    for name in hellos[0].unknown_drops:
        if all(name in hello.unknown_drops for hello in hellos):
            raise Refusal(f"the study leaves out a column {quoted(name)}, which no owner has. Is it misspelt?")
    matched = match_by_name(owners, [hello.columns for hello in hellos])
    return {name: _unite(name, owners, at_seats) for name, at_seats in matched.items()}


def match_by_name(owners: Sequence[str], shown: Sequence[Sequence[Shown]]) -> dict[str, list[Shown]]:
    """Match the seats' columns, whatever their order or case. They get the first seat's names and order."""
    names = [column.name for column in shown[0]]
    matched = [_match(names, columns, owner, owners[0]) for owner, columns in zip(owners, shown, strict=True)]
    return {name: [columns[name] for columns in matched] for name in names}


def _match(names: list[str], columns: Sequence[Shown], owner: str, first_owner: str) -> dict[str, Shown]:
    left = {column.name: column for column in columns}
    finder, matched = NameFinder(list(left), owner), {}
    for name in names:
        found = [match for match in finder.matches(name) if match in left and (match == name or match not in names)]
        if len(found) != 1:
            raise _missing(name, owner, first_owner)
        matched[name] = left.pop(found[0])
    for name in left:
        raise _missing(name, first_owner, owner)
    return matched


def _missing(name: str, lacking: str, having: str) -> Refusal:
    return Refusal(
        f"{lacking} has no column {quoted(name)}, which {having} has. "
        f"Add it there, or create a study with --drop {as_argument(name)}. If it only has another name there, give "
        f"that name in a dictionary, in a line like {rule_line(name, 'from', None)}."
    )


def _unite(name: str, owners: Sequence[str], at_seats: list[ColumnHello]) -> PooledColumn:
    holders: dict[ColumnKind, list[str]] = {}
    for owner, column in zip(owners, at_seats, strict=True):
        if column.kind:
            holders.setdefault(column.kind, []).append(owner)
    if len(holders) > 1:
        parts = " but ".join(f"{KINDS[kind]} at {listed(names, 5)}" for kind, names in holders.items())
        raise Refusal(f"column {quoted(name)} holds {parts}. A dictionary can recode it, in a new study.")
    return PooledColumn(next(iter(holders), None), at_seats)
