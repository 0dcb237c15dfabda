"""The analysis that makes a paper's first table: counts, means, deviations and quartiles, overall and by group."""

from collections.abc import Sequence
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field

from orthofit.client.inputs.tables.names import listed
from orthofit.client.results.description import Description
from orthofit.client.results.sheets import Sheet
from orthofit.client.studies.guards.reach import Reach
from orthofit.client.studies.protocol.requests import Program
from orthofit.client.studies.tallies.columns import SiteColumns, Sorted, Wanted
from orthofit.client.studies.tallies.groups import pool_groups
from orthofit.client.studies.tallies.summaries import FirstTable
from orthofit.common.errors import InputError, LimitError, warn

from .interface import Seating
from .tallying import Asked, Name, Tallying

MOST_COLUMNS = 100


class Request(Asked):
    columns: Annotated[list[Name], Field(min_length=1, max_length=MOST_COLUMNS)]
    categorical: Annotated[list[Name], Field(max_length=MOST_COLUMNS + 1)]


class Describe(Tallying[Description]):
    kind = "describe"
    _asked: Request

    @classmethod
    def of(
        cls, columns: Sequence[str], by: str | None = None, where: str | None = None, categorical: Sequence[str] = ()
    ) -> "Describe":
        if not columns:
            raise InputError("name the columns to describe. `orthofit ask columns` lists them.")
        if len(columns) > MOST_COLUMNS:
            raise LimitError(f"a description may have at most {MOST_COLUMNS} columns, not {len(columns):,}")
        analysis: Describe = cls.checked(columns=list(columns), by=by, where=where, categorical=list(categorical))
        return analysis

    @classmethod
    def from_request(cls, request: dict[str, Any]) -> Self:
        return cls(Request.model_validate(request))

    def describe(self) -> list[str]:
        return [f"a description of {listed(self._asked.columns, MOST_COLUMNS)}{self.in_groups()}"]

    def releases(self) -> list[str]:
        return [
            "The analyst gets, for each of these columns, the number of values and either the counts of its categories "
            "or its average, spread and quartiles. It gets those for all people together and for each group.",
            "The other sites see the same totals, and the counts from which the quartiles are found. No row leaves, "
            "and no smallest or largest value.",
        ]

    def wants(self) -> Wanted:
        return Wanted(columns=self._asked.columns, categorical=self._asked.categorical)

    def steps(self, site: SiteColumns, by: Sorted | None, seating: Seating, reach: Reach) -> Program[dict[str, Any]]:
        seats = len(seating.owners)
        groups = yield from pool_groups(by, np.ones(site.height, bool), [], site.min_cell, seats, keeps_missing=True)
        table = FirstTable(site, groups, seats, seating.oversight, bool(seating.min_cell))
        described = yield from table.run(reach)
        units = {"date": "in days since 1970-01-01", "time": "in seconds"}
        notes = [f"{name} is {units[kind]}." for name in site.named.columns if (kind := site.kind(name)) in units]
        compared = [each.name for each in groups.parts if each.shown and each.compared]
        return {"groups": described, "compared": compared, "notes": table.notes + notes}

    def read(self, released: dict[str, Any], number: int, seconds: float) -> Description:
        for warning in released["warnings"]:
            warn(warning)
        return Description.of(
            released["groups"], released["compared"], released["by"], released["where"], released["notes"], number
        )

    def as_text(self, result: Description) -> str:
        return result.summary()

    def as_json(self, result: Description) -> dict[str, Any]:
        return dict(vars(result))

    def as_sheet(self, result: Description) -> Sheet:
        return result.sheet()

    def method(self, result: Description) -> str:
        compared = (
            " Groups were compared by Welch's t test, or with more than two by one-way analysis of variance, and "
            "categories by Pearson's χ² test, with Yates's correction for two by two tables. With more than two "
            "groups, the standardised difference is the average over all pairs."
        )
        return (
            "Counts, means and standard deviations were computed from the sites' securely added sums. Quartiles were "
            "found from pooled counts below trial values, to a thousandth of a standard deviation or exactly."
            + compared
            * bool(result.tests)
        )

    def rows(self, result: Description) -> int:
        return int(result.groups["all"]["rows"])
