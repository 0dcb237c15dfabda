"""The analysis that fits a model: least squares, logistic, Poisson or Cox. Its steps are in the folder `rows`."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

from orthofit.client.inputs.choices import errors_of, penalty_of
from orthofit.client.inputs.problem import warn_of_redundant
from orthofit.client.inputs.reading import ModelDescription
from orthofit.client.inputs.tables import ReadOptions, Recipe
from orthofit.client.inputs.tables.cells.scan import ScanProgress
from orthofit.client.inputs.tables.formulas.formula import mentioned_names
from orthofit.client.inputs.tables.formulas.survival import family_of, split_strata
from orthofit.client.inputs.tables.names import fold
from orthofit.client.inputs.tables.recipe import Reading
from orthofit.client.inputs.tables.rows import describe_gaps
from orthofit.client.inputs.tables.table import Table
from orthofit.client.inputs.tables.target import Event
from orthofit.client.results import plots
from orthofit.client.results.fit import Fit, as_json, make_fit, method_of
from orthofit.client.results.sheets import Sheet
from orthofit.client.stored.invitation import VERSION, StudyModel
from orthofit.client.studies.guards.classify import classify
from orthofit.client.studies.protocol.requests import Program
from orthofit.client.studies.rows.outcome import CoxOutcome, Outcome
from orthofit.client.studies.rows.program import StudyResult, study_by_rows
from orthofit.client.studies.rows.roles import MissingColumn, assign_site_roles
from orthofit.client.studies.rows.site import Site
from orthofit.common.errors import warn
from orthofit.common.records import Record

from . import regression_words
from .interface import Analysis, Concerns, Misfit, Seating, Section, Share

_NO_REFITS = "an analyst gets only the result, and none of the sites' sums. Ask another question"


class Request(Record):
    """`protocol` is the version of the invitation whose steps the sites take. No earlier one can be asked for."""

    protocol: Literal[5]
    model: StudyModel


class Released(Record):
    """A fit without the pooled table's factor, and without any site's way of reading its table."""

    target: str
    intercept: bool
    recipe: dict[str, Any]
    rows_used: int
    rows_dropped: int
    missing_by_column: dict[str, int]
    clusters: list[str]
    weights: str | None
    event: str | None
    events: int | None
    notes: list[str]
    outcome: CoxOutcome | Outcome
    sums: int


@dataclass(frozen=True)
class Regression(Analysis[StudyResult, Fit]):
    """`version` is that of a study's invitation.

    Without `checks_own_rows`, a seat goes on as one that began under a release which had no such checks.
    """

    kind = "fit"

    model: StudyModel
    version: int = VERSION
    checks_own_rows: bool = True

    def request(self) -> dict[str, Any]:
        return {"protocol": self.version, "model": self.model.model_dump()}

    @classmethod
    def from_request(cls, request: dict[str, Any]) -> Self:
        asked = Request.model_validate(request)
        asked.model.check("rows")
        return cls(asked.model, asked.protocol)

    def describe(self) -> list[str]:
        return list(filter(None, regression_words.model_lines(self.model, "all other columns")))

    def releases(self) -> list[str]:
        return regression_words.releases(self.model)

    def grouping_columns(self) -> Sequence[str]:
        model = self.model
        terms, strata = split_strata(model.formula or "")
        texts = [terms, model.where or ""]
        used = [model.target, model.weights, model.offset, *model.features, *mentioned_names(" ".join(texts))]
        return [name for name in (*model.cluster, *strata) if fold(name) not in {fold(each or "") for each in used}]

    def concerns(self, header: Table) -> Concerns:
        roles = assign_site_roles(header, self.model, (), self.version, "")[1]
        return Concerns(classify(roles).free_form, "required" if self.model.owner_effects else None)

    def prepare(
        self, source: object, reading: ReadOptions, seating: Seating, progress: ScanProgress | None = None
    ) -> Share[StudyResult]:
        try:
            site = Site(
                source, self.model, reading, seating.min_cell, progress, self.version, seating.owner, seating.oversight
            )
        except MissingColumn as missing:
            return Misfit(missing, seating.owner)
        return _SiteShare(site, seating, self.checks_own_rows)

    def release(self, outcome: StudyResult) -> dict[str, Any]:
        model, recipe = outcome.description, copy.copy(outcome.description.recipe)
        recipe.reading = Reading(where=recipe.reading.where)
        same = ("target", "intercept", "rows_used", "rows_dropped", "missing_by_column", "weights")
        return Released(
            **{name: getattr(model, name) for name in same},
            recipe=recipe.to_json(),
            clusters=list(model.clusters),
            event=model.event.level if model.event else None,
            events=model.events,
            notes=outcome.pooled.notes,
            outcome=outcome.outcome.model_copy(update={"factor": None}),
            sums=outcome.sums,
        ).model_dump()

    def read(self, released: dict[str, Any], number: int, seconds: float) -> Fit:
        found, spec = Released.model_validate(released), self.model.spec()
        model = ModelDescription(
            found.target,
            found.intercept,
            Recipe.from_json(found.recipe),
            found.rows_used,
            found.rows_dropped,
            found.missing_by_column,
            family_of(spec),
            penalty_of(spec),
            errors_of(spec),
            tuple(found.clusters),
            found.weights,
            in_study=True,
            event=None if found.event is None else Event(found.event, found.events),
            total_count=found.events if found.event is None else None,
            strata=tuple(found.outcome.strata) if isinstance(found.outcome, CoxOutcome) else (),
        )
        estimate, height = found.outcome.estimate(found.sums), found.rows_used + found.rows_dropped
        for note in found.notes:
            warn(note)
        if found.rows_dropped:
            warn(f"dropped {describe_gaps(found.rows_dropped, height, found.missing_by_column)}")
        warn_of_redundant([f'"{model.names[column]}"' for column in estimate.dropped])
        times = {"encode": 0.0, "upload": 0.0, "solve": seconds, "total": seconds}
        return replace(make_fit(model, estimate, found.outcome.inference(), times, _NO_REFITS), number=number)

    def as_text(self, result: Fit) -> str:
        return result.summary()

    def as_json(self, result: Fit) -> dict[str, Any]:
        return as_json(result)

    def as_sheet(self, result: Fit) -> Sheet:
        return result.sheet()

    def draw(self, result: Fit) -> Any:
        return plots.draw(result, None)

    def method(self, result: Fit) -> str:
        return method_of(result)

    def rows(self, result: Fit) -> int:
        return result.rows_used


class _SiteShare(Share[StudyResult]):
    def __init__(self, site: Site, seating: Seating, checks_own_rows: bool) -> None:
        self._site, self._seating, self._checks_own_rows = site, seating, checks_own_rows
        self.fingerprint, self.notes = site.fingerprint, list(site.table.notes)

    def screen(self) -> list[Section]:
        return regression_words.screen(self._site, self._seating)

    def program(self, notify: Callable[[str], None]) -> Program[StudyResult]:
        return study_by_rows(self._site, self._seating.owners, self._seating.number, notify, self._checks_own_rows)

    def __exit__(self, *details: object) -> None:
        self._site.__exit__()
