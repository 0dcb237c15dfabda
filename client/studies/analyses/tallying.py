"""What the analyses that fit no model have in common: their columns, their `by`, and their filter."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Annotated, Any, Generic

from pydantic import Field, ValidationError

from orthofit.client.inputs.tables import ReadOptions
from orthofit.client.inputs.tables.cells.scan import ScanProgress
from orthofit.client.inputs.tables.formulas.filters import parse_filter
from orthofit.client.inputs.tables.formulas.formula import mentioned_names
from orthofit.client.inputs.tables.names import LenientFinder, fold
from orthofit.client.inputs.tables.table import Table
from orthofit.client.studies.guards.filters import cuts_by_column
from orthofit.client.studies.guards.reach import Reach
from orthofit.client.studies.protocol.requests import Program, finish
from orthofit.client.studies.rows.owner_column import OWNER
from orthofit.client.studies.tallies.columns import Named, SiteColumns, Sorted, Wanted
from orthofit.client.studies.tallies.groups import by_site
from orthofit.common.errors import InputError
from orthofit.common.records import Record, describe

from .interface import Analysis, Concerns, Result, Seating, Section, Share

Name = Annotated[str, Field(min_length=1, max_length=2000)]


class Asked(Record):
    by: Name | None
    where: str | None


class Tallying(Analysis[dict[str, Any], Result], Generic[Result]):
    """A subclass says what it `wants` beside `by` and the filter, and has the steps from the agreed columns on."""

    def __init__(self, asked: Asked) -> None:
        self._asked = asked
        if asked.where is not None:
            cuts_by_column(parse_filter(asked.where, LenientFinder(mentioned_names(asked.where))))

    @classmethod
    def checked(cls, **request: Any) -> Any:
        """From a user's values."""
        try:
            return cls.from_request(request)
        except ValidationError as error:
            raise InputError(describe(error)) from None

    @abstractmethod
    def wants(self) -> Wanted: ...

    @abstractmethod
    def steps(self, site: SiteColumns, by: Sorted | None, seating: Seating, reach: Reach) -> Program[dict[str, Any]]:
        """Returns what the analyst gets. `reach` has the filter, and is to be filled in and admitted."""

    def request(self) -> dict[str, Any]:
        return self._asked.model_dump()

    def in_groups(self) -> str:
        """The end of a line for a steward."""
        by, where = self._asked.by, self._asked.where
        return f', by "{by}"' * (by is not None) + f", on the rows where {where}" * (where is not None)

    def _is_by_site(self, header: Table) -> bool:
        return fold(self._asked.by or "") == OWNER and not header.finder().matches(OWNER)

    def _wanted(self, header: Table) -> Wanted:
        wanted, by = self.wants(), None if self._is_by_site(header) else self._asked.by
        return replace(wanted, sorters=[*wanted.sorters, *filter(None, [by])], where=self._asked.where)

    def concerns(self, header: Table) -> Concerns:
        named = Named.match(self._wanted(header), header)
        return Concerns(named.free_form(), "optional" if self._is_by_site(header) else None)

    def prepare(
        self, source: object, reading: ReadOptions, seating: Seating, progress: ScanProgress | None = None
    ) -> Share[dict[str, Any]]:
        """`source` is a table that a network's site keeps."""
        assert isinstance(source, Table)
        site = SiteColumns(source, reading, self._wanted(source), seating.min_cell, progress)
        return _TallyShare(site, lambda: self._program(site, seating, self._is_by_site(source)))

    def _program(self, site: SiteColumns, seating: Seating, is_by_site: bool) -> Program[dict[str, Any]]:
        yield from site.agree(seating.owners, seating.number)
        by = site.sort(-1) if self._asked.by is not None and not is_by_site else None
        if is_by_site:
            by = by_site(seating.owners, seating.number, seating.abstains, site.height)
        reach = Reach(site.named.where, is_by_site, site.labels, site.spellings, site.height)
        reach.add_cuts(part for each in site.named.conditions() for part in each.part.walk())
        released = yield from self.steps(site, by, seating, reach)
        about = {"by": by and by.name, "where": site.named.where and site.named.where.text, "warnings": site.notes}
        return released | about | {"sums": (yield from finish())}

    def release(self, outcome: dict[str, Any]) -> dict[str, Any]:
        return outcome


class _TallyShare(Share[dict[str, Any]]):
    fingerprint = ""  # a network's site has that of its whole table

    def __init__(self, site: SiteColumns, program: Callable[[], Program[dict[str, Any]]]) -> None:
        self._site, self._program = site, program
        self.notes: Sequence[str] = list(site.table.notes)

    def screen(self) -> list[Section]:
        return [Section("What leaves this machine", [self._site.describe(), "Padded counts and sums of your rows."])]

    def program(self, notify: Callable[[str], None]) -> Program[dict[str, Any]]:
        return self._program()

    def __exit__(self, *details: object) -> None:
        self._site.close()
