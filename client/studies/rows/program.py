"""The steps of a study by rows, as every seat runs them. docs/architecture.md lists them with what each one sums."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from orthofit.client.inputs.problem import Problem, warn_of_redundant
from orthofit.client.inputs.reading import ModelDescription, describe_model, design_problem, warn_of_dropped_rows
from orthofit.client.inputs.tables import ModelSpec
from orthofit.client.inputs.tables.formulas.survival import COX
from orthofit.client.results.fit import Fit, make_fit
from orthofit.client.results.linear import FirstFit
from orthofit.client.results.plots import Residuals, find_residuals
from orthofit.client.studies.protocol.requests import Program, finish, share_result
from orthofit.common.errors import warn

from .cox import fit_cox
from .design import DesignBuilder, PooledDesign
from .hello import CodedHello, describe_hello
from .least_squares import fit_least_squares
from .moments import OwnRows, pool_moments
from .newton import fit_by_newton
from .outcome import Outcome
from .reconciling import reconcile
from .site import Site


@dataclass(frozen=True)
class StudyResult:
    """What a seat has at the end. `sums` counts the secure sums that it took."""

    pooled: PooledDesign
    problem: Problem
    description: ModelDescription
    outcome: Outcome
    sums: int

    def to_fit(self, seconds: dict[str, float]) -> Fit:
        """Give the warnings that are the same at every seat, and name the numbers."""
        estimate = self.outcome.estimate(self.sums)
        for note in self.pooled.notes:
            warn(note)
        warn_of_dropped_rows(self.pooled.design)
        warn_of_redundant([f'"{self.description.names[column]}"' for column in estimate.dropped])
        factor = self.outcome.factor
        first = FirstFit(self.description, self.sums, factor.to_factor) if factor else "its journal predates refits"
        return make_fit(self.description, estimate, self.outcome.inference(), seconds, first)

    def own_residuals(self, fit: Fit) -> Residuals | None:
        if self.description.family == COX:
            return None
        return find_residuals(self.pooled.design, fit.model, ", own rows")


def pool_design(
    site: Site, owners: Sequence[str], number: int, notify: Callable[[str], None], checks_own_rows: bool = True
) -> Program[PooledDesign]:
    """From the hellos, through the guards, to the same design at every site."""
    words = "a public key; " * (site.oversight is None) + describe_hello(site.hello)  # a network has sent that already
    hellos = yield from share_result(words, type(site.hello), site.greet)
    coded = [hello for hello in hellos if isinstance(hello, CodedHello)]
    agreed = (yield from reconcile(site, owners, number, coded, notify)) if coded else None
    return (yield from DesignBuilder(site, owners, number, hellos, agreed).build(notify, checks_own_rows))


def fit_design(pooled: PooledDesign, spec: ModelSpec, notify: Callable[[str], None]) -> Program[StudyResult]:
    """The fit, but for the count of its sums."""
    description = replace(describe_model(pooled.design, spec), in_study=True)
    problem = design_problem(pooled.design, description.penalty)
    own = OwnRows(problem, pooled.own_rows, pooled.checks_at_recipient)
    scales = yield from pool_moments(pooled, own, notify)
    description = description.with_total(lambda: scales.weight * float(scales.centres[-1]))
    solve = {"gaussian": fit_least_squares, COX: fit_cox}.get(description.family, fit_by_newton)
    outcome = yield from solve(pooled, problem, description, own, scales)
    return StudyResult(pooled, problem, description, outcome, sums=0)


def study_by_rows(
    site: Site, owners: Sequence[str], number: int, notify: Callable[[str], None], checks_own_rows: bool = True
) -> Program[StudyResult]:
    """The program of seat `number`. `notify` takes the warnings that are for this seat's user alone.

    Without `checks_own_rows`, it goes on as a seat that began under a release which had no such checks.
    """
    pooled = yield from pool_design(site, owners, number, notify, checks_own_rows)
    result = yield from fit_design(pooled, site.model.spec(), notify)
    return replace(result, sums=(yield from finish()))
