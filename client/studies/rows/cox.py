"""A Cox model that is stratified by site. A site's risk sets are its own, so the likelihood is a sum over the sites.

The rows are whitened as for any search. The first sum, at zero, shows which columns vary within risk sets, and gives
coordinates in which its Hessian is I. It is also the descent's first step. One more sum at the descent's end has all
that the errors and the tests need. So the descent can stop a step early: that sum's gradient takes the last one.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from orthofit.client.inputs.problem import Problem
from orthofit.client.inputs.reading import ModelDescription
from orthofit.client.inputs.tables.formulas.terms import term_name
from orthofit.client.inputs.tables.names import listed
from orthofit.client.results.cox import CoxMaximum, TimedSums, infer_cox
from orthofit.client.results.inference import Estimate, Inference
from orthofit.client.results.sandwich import check_cluster_counts
from orthofit.client.studies.protocol import integers
from orthofit.client.studies.protocol.requests import (
    Program,
    Refusal,
    decide,
    refusing,
    secure_sum,
    sum_scaled,
    symmetric,
)
from orthofit.common.blocks import Array

from . import cox_columns
from .coordinates import Coordinates, pool_coordinates
from .cox_sums import OwnCoxSums
from .descent import Descent, Objective, descend
from .design import PooledDesign
from .moments import OwnRows, Scales
from .moves import Move, Stepper, Sums
from .outcome import CoxOutcome, Outcome
from .passes import WhitenedRows

_TOLERANCE = 1e-4  # the most that the descent's last step may move a row's η. About its square is left.
_COLLAPSED = 1e-10  # a curvature, beside that at zero, which no finite maximum has
_FADING = 1e-6  # other directions without a maximum may lag a few steps behind
_FAR = 20.0  # a log hazard ratio, for one standard deviation

_OVERFLOW = "the offset or the weights are too large or too small for this model. Check that the offset is a logarithm."
_NOTHING_VARIES = (
    "no term varies among the rows that are at risk together, so there is nothing to estimate. Each site has its own "
    "baseline hazard, and so has each stratum. Use a term that varies within them, or fewer strata."
)


@dataclass(frozen=True)
class _Start:
    """The sums at zero, and whether those for the test of proportional hazards may be taken."""

    sums: Sums
    may_test: bool


def fit_cox(
    pooled: PooledDesign, problem: Problem, model: ModelDescription, own: OwnRows, scales: Scales
) -> Program[Outcome]:
    """`problem` has an intercept, by which the columns are centred. The `model` has none."""
    if not (divisor := scales.weight * float(scales.centres[-1])) > 0:
        raise Refusal("there are no events among the rows that the model uses.")
    white, _ = yield from pool_coordinates(problem, own, scales, pooled.rows)
    columns, slopes = np.array(white.kept[1:], np.int64) - 1, white.whitener[1:, 1:]
    if not len(columns):
        raise Refusal(_NOTHING_VARIES)
    whitener = np.zeros((problem.columns, len(columns)))
    whitener[columns + 1] = slopes
    own_sums = OwnCoxSums(pooled, WhitenedRows(problem, scales.centres, whitener, pooled.design.offsets()), divisor)
    try:
        start = yield from _pool_start(pooled, own_sums, len(columns))
        hessian = start.sums.hessian + problem.ridge / divisor * (slopes.T @ slopes)
        find, follows = partial(cox_columns.find_varying, hessian), partial(cox_columns.are_varying, hessian)
        varying = yield from decide("the columns that vary within risk sets", Coordinates, find, follows)
        if not varying.kept:
            raise Refusal(_NOTHING_VARIES)
        to_coefficients = np.zeros((len(model.names), len(varying.kept)))
        to_coefficients[columns[varying.kept]] = cox_columns.to_coefficients(slopes, hessian, varying)
        frame = _Frame(cox_columns.as_basis(varying, len(columns)), to_coefficients, columns[varying.kept].tolist())
        absorbed = [model.names[column] for column in np.delete(columns, varying.kept)]
        return (yield from _Search(pooled, model, own_sums, frame, divisor).run(start, absorbed))
    finally:
        own_sums.forget()


def _pool_start(pooled: PooledDesign, own_sums: OwnCoxSums, size: int) -> Program[_Start]:
    def own() -> Array:
        return np.append(own_sums.at(np.zeros(size), np.eye(size)).flat(), own_sums.event_times > np.arange(2))

    words = "the deviance, gradient and Hessian at zero, and of whether this seat has no event time, one or several"
    if (total := (yield from sum_scaled(words, own))) is None:
        raise Refusal(_OVERFLOW)
    # The test's sums are the usual ones times the times. Over one event time alone, their ratio would be that time.
    with_any, with_several = total[-2:].round()
    may_test = not pooled.min_cell or with_several >= 2 or with_several == with_any
    return _Start(Sums.from_flat(total[:-2], size), bool(may_test))


@dataclass(frozen=True)
class _Frame:
    """The search's coordinates, among the whitened rows and in the coefficients. Only those `kept` are estimated."""

    basis: Array
    to_coefficients: Array
    kept: list[int]


class _Search(Objective):
    def __init__(
        self, pooled: PooledDesign, model: ModelDescription, own_sums: OwnCoxSums, frame: _Frame, divisor: float
    ) -> None:
        self._pooled, self._model, self._own, self._frame, self._divisor = pooled, model, own_sums, frame, divisor
        self._size, self._robust = len(frame.kept), model.errors != "classical"
        self._penalty = model.penalty.in_rows / divisor * (frame.to_coefficients.T @ frame.to_coefficients)

    def own_sums(self, point: Array) -> Sums:
        return self._own.at(point, self._frame.basis)

    def stepper(self) -> Stepper:
        stepper = Stepper(self._penalty, self._pooled.rows, 0)
        return stepper if self._model.penalty else replace(stepper, tolerance=_TOLERANCE)

    def review(self, move: Move, best: Sums, overflowed: bool) -> None:
        """Where the likelihood has no maximum, its curvature fades. Or the risks leave float64's range before that."""
        if self._model.penalty or (move.last and not move.failure):
            return
        curvatures, directions = np.linalg.eigh(best.hessian)
        if curvatures[0] < _COLLAPSED:
            raise self._unbounded(directions[:, curvatures < _FADING], 1e-3)
        if (overflowed or move.failure) and np.linalg.norm(move.origin) > _FAR:
            raise self._unbounded(move.origin[:, None], 0.2)

    def _unbounded(self, directions: Array, share: float) -> Refusal:
        """Names the terms that have this `share` of the largest part in any of the directions."""
        kept, terms = self._frame.kept, self._model.recipe.column_terms()
        square = self._frame.to_coefficients[kept]
        parts = abs(square @ directions) * np.hypot.reduce(np.linalg.inv(square), axis=0)[:, None]
        moved = (parts > share * parts.max(axis=0)).any(axis=1)
        names = list(dict.fromkeys(term_name(terms[column]) for column in np.array(kept)[moved]))
        return Refusal(
            f"the estimate for {listed(names)} runs to infinity. That happens if a category has no events, or if a "
            "term puts the events in their exact order, or has a wildly wrong value. Merge categories, leave the term "
            "out, or add --ridge."
        )

    def run(self, start: _Start, absorbed: list[str]) -> Program[Outcome]:
        basis, sums = self._frame.basis, start.sums
        at_zero = Sums(sums.deviance, sums.gradient @ basis, basis.T @ sums.hessian @ basis)
        descent, maximum = (yield from descend(self, self._size, at_zero)), None
        if not (descent.move.failure or self._model.penalty):
            maximum = yield from self._pool_end(descent, start.may_test)
        return (yield from decide("the result", CoxOutcome, partial(self._conclude, descent, maximum, absorbed)))

    def _pool_end(self, descent: Descent, may_test: bool) -> Program[CoxMaximum]:
        def own() -> list[int]:
            parts = self._own.at_end(descent.point, self._frame.basis, self._robust, may_test)
            return [entry for part in parts for entry in integers.from_fixed(part)]

        words = "the deviance, gradient and Hessian at the last point"
        words += ", of the products of the scores, for robust errors" * self._robust
        words += ", and of their totals weighted by time, for the test of proportional hazards" * may_test
        entries = (yield from secure_sum(words, integers.FIXED_BYTES, own)).total
        size, half = self._size, self._size * (self._size + 1) // 2
        cut = len(entries) - 1 - (size + 2 * half) * may_test
        total, by_time = integers.to_fixed(entries[:cut]), integers.to_fixed(entries[cut:]) if may_test else None
        if total is None:
            raise Refusal(_OVERFLOW)
        usual, products, counts = np.split(total, [1 + size + half, 1 + size + 2 * half])
        sums, clusters, timed = Sums.from_flat(usual, size), counts.round().astype(int).tolist(), None
        with refusing():
            check_cluster_counts(self._model.clusters, clusters)
        if by_time is not None:
            gradient, *halves = np.split(by_time, [size, size + half])
            timed = TimedSums(gradient, *(symmetric(each, size) for each in halves))
        # The weights were divided by the events' total, which moves the logarithm of each set's risk.
        log_likelihood = -self._divisor * (sums.deviance / 2 + math.log(self._divisor))
        return CoxMaximum(
            point=descent.point,
            gradient=sums.gradient,
            hessian=sums.hessian,
            event_weight=self._divisor,
            log_likelihood=log_likelihood,
            likelihood_ratio=self._divisor * (descent.first_deviance - sums.deviance),
            score_products=symmetric(products, size) if self._robust else None,
            clusters=clusters,
            timed=timed,
        )

    def _conclude(self, descent: Descent, maximum: CoxMaximum | None, absorbed: list[str]) -> CoxOutcome:
        frame, failure = self._frame, descent.move.failure
        point, inference = descent.point, Inference(residual_df=math.inf)
        if maximum:
            point, inference = maximum.polished, infer_cox(self._model, maximum, frame.to_coefficients, frame.kept)
        warnings = [f"the fit has not converged: {failure}. Does some row have a wildly wrong value?"] * bool(failure)
        if absorbed:
            warnings.append(
                f"{listed(absorbed)} cannot be estimated: the baseline hazards, one for each site and stratum, take up "
                "whatever is the same for all rows that are at risk together."
            )
        dropped = sorted(set(range(len(self._model.names))) - set(frame.kept))
        estimate = Estimate((frame.to_coefficients @ point)[:, None], dropped, 0, not failure, bool(failure))
        inference = replace(inference, warnings=[*warnings, *inference.warnings])
        return CoxOutcome.of_cox(estimate, inference, self._model.strata)
