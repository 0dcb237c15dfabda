"""The analysis that fits a model to all rows, and again at each site that may show its own estimates.

Its steps are the pooled fit, then `abstaining`, and only then the release of each other site's `own_fit`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Self

from orthofit.client.inputs.choices import penalty_of
from orthofit.client.inputs.tables import ReadOptions
from orthofit.client.inputs.tables.cells.scan import ScanProgress
from orthofit.client.inputs.tables.table import Table
from orthofit.client.results.fit import as_json
from orthofit.client.results.forest import draw_forest
from orthofit.client.results.per_site import PerSiteFit, per_site_method, with_sites
from orthofit.client.results.sheets import Sheet
from orthofit.client.studies.guards.reach import Oversight, Reach
from orthofit.client.studies.protocol.requests import Program, Refusal, finish, share_result
from orthofit.client.studies.rows.program import StudyResult, fit_design, pool_design
from orthofit.client.studies.rows.roles import MissingColumn
from orthofit.client.studies.rows.site import Site
from orthofit.common.errors import InputError, warn
from orthofit.common.records import Record

from . import regression_words
from .abstaining import REASONS, OwnGuards, Reason, Standing, settle_abstentions
from .interface import Analysis, Concerns, Misfit, Seating, Section, Share
from .own_fit import OwnFit, fit_own_rows
from .regression import Regression

_OWN_ESTIMATES = (
    "The analyst and the other sites ALSO GET YOUR SITE'S OWN ESTIMATES, under its name, with their standard errors "
    "and your number of people. If your rows alone are too few for the guards, your site is listed without them."
)


class _Offer(Record):
    fit: OwnFit | None


class Sites(Record):
    fits: dict[str, OwnFit]
    abstained: dict[str, Reason]


class Released(Record):
    pooled: dict[str, Any]
    sites: Sites


Outcome = tuple[StudyResult, Sites]


@dataclass(frozen=True)
class PerSite(Analysis[Outcome, PerSiteFit]):
    kind = "per-site"

    pooled: Regression

    def __post_init__(self) -> None:
        if penalty_of(self.pooled.model.spec()):
            raise InputError(
                "--per-site cannot have --ridge or --lasso: the sites' estimates are pooled by their standard errors, "
                "which are not valid under a penalty"
            )
        if self.pooled.model.owner_effects:
            raise InputError("--per-site cannot have --owner-effects: each site's own fit has its own intercept anyway")

    def request(self) -> dict[str, Any]:
        return self.pooled.request()

    @classmethod
    def from_request(cls, request: dict[str, Any]) -> Self:
        return cls(Regression.from_request(request))

    def describe(self) -> list[str]:
        return [*self.pooled.describe(), "also at each site alone"]

    def releases(self) -> list[str]:
        return [*self.pooled.releases(), _OWN_ESTIMATES]

    def grouping_columns(self) -> Sequence[str]:
        return self.pooled.grouping_columns()

    def concerns(self, header: Table) -> Concerns:
        return replace(self.pooled.concerns(header), per_site="optional")

    def prepare(
        self, source: object, reading: ReadOptions, seating: Seating, progress: ScanProgress | None = None
    ) -> Share[Outcome]:
        model, oversight = self.pooled.model, seating.oversight and _Alone(seating.oversight)
        try:
            site = Site(
                source, model, reading, seating.min_cell, progress, self.pooled.version, seating.owner, oversight
            )
        except MissingColumn as missing:
            return Misfit(missing, seating.owner)
        return _PerSiteShare(site, seating)

    def release(self, outcome: Outcome) -> dict[str, Any]:
        return Released(pooled=self.pooled.release(outcome[0]), sites=outcome[1]).model_dump()

    def read(self, released: dict[str, Any], number: int, seconds: float) -> PerSiteFit:
        found = Released.model_validate(released)
        fit = self.pooled.read(found.pooled, number, seconds)
        per_site = {
            site: {
                "coefficients": dict(zip(fit.coefficients, own.coefficients, strict=True)),
                "std_errors": dict(zip(fit.coefficients, own.std_errors, strict=True)),
                "rows_used": own.rows_used,
            }
            for site, own in found.sites.fits.items()
        }
        abstained = {site: REASONS[reason] for site, reason in found.sites.abstained.items()}
        for site, reason in abstained.items():
            warn(f"{site} has no estimates of its own: {reason}.")
        return with_sites(fit, per_site, abstained)

    def as_text(self, result: PerSiteFit) -> str:
        return result.summary()

    def as_json(self, result: PerSiteFit) -> dict[str, Any]:
        return as_json(result)

    def as_sheet(self, result: PerSiteFit) -> Sheet:
        return result.sheet()

    def draw(self, result: PerSiteFit) -> Any:
        return draw_forest(result)

    def method(self, result: PerSiteFit) -> str:
        return per_site_method(result)

    def rows(self, result: PerSiteFit) -> int:
        return self.pooled.rows(result)


@dataclass(frozen=True)
class _Alone:
    """Tells an oversight that each site's part of every set shows apart from the others'."""

    oversight: Oversight

    def admit(self, reach: Reach) -> Program[None]:
        sets = [each.model_copy(update={"alone": True}) for each in reach.sets]
        return self.oversight.admit(replace(reach, alone=True, sets=sets))

    def weigh_outlier(self, warning: str) -> None:
        self.oversight.weigh_outlier(warning)


class _PerSiteShare(Share[Outcome]):
    def __init__(self, site: Site, seating: Seating) -> None:
        self._site, self._seating = site, seating
        self._abstains = bool(seating.abstains and seating.abstains[seating.number - 1])
        self.fingerprint, self.notes = site.fingerprint, list(site.table.notes)

    def screen(self) -> list[Section]:
        own = [] if self._abstains else [Section("Your site's own estimates", [_OWN_ESTIMATES])]
        return [*regression_words.screen(self._site, self._seating), *own]

    def program(self, notify: Callable[[str], None]) -> Program[Outcome]:
        site, seating = self._site, self._seating
        design = yield from pool_design(site, seating.owners, seating.number, notify)
        pooled = yield from fit_design(design, site.model.spec(), notify)
        sites = yield from self._fit_each(pooled)
        return replace(pooled, sums=(yield from finish())), sites

    def _fit_each(self, pooled: StudyResult) -> Program[Sites]:
        owners, number = self._seating.owners, self._seating.number
        guards = OwnGuards(pooled.pooled, list(self._site.verdict.covers.values()))
        own_fit = cache(lambda: fit_own_rows(pooled, self._site.model.spec()))

        def standing() -> Standing:
            if self._abstains:
                return Standing(reason="policy")
            return Standing(reason="guards" if not guards.passes_alone() else None if own_fit() else "fit")

        shown = yield from share_result("whether this site can show estimates of its own", Standing, standing)
        reasons = yield from settle_abstentions(guards, number, [each.reason for each in shown])
        is_shown = reasons[number - 1] is None
        words = "this site's own estimates, their standard errors and its number of rows"
        offers = yield from share_result(
            words if is_shown else "word that this site shows no estimates of its own",
            _Offer,
            lambda: _Offer(fit=_required(own_fit()) if is_shown else None),
        )
        return Sites(
            fits={owner: each.fit for owner, each in zip(owners, offers, strict=True) if each.fit},
            abstained={owner: reason for owner, reason in zip(owners, reasons, strict=True) if reason},
        )

    def __exit__(self, *details: object) -> None:
        self._site.__exit__()


def _required(fit: OwnFit | None) -> OwnFit:
    """The guards have counted on it. It is computed again only after a restart, perhaps on another machine."""
    if fit is None:
        raise Refusal("its own fit failed after a restart. Ask again.")
    return fit
