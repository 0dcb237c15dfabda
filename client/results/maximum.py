"""From a finished search for a likelihood's maximum to its statistics. Nothing here depends on how it searched."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from orthofit.client.inputs.problem import StandardColumns
from orthofit.client.inputs.reading import ModelDescription
from orthofit.client.runtime.precision import EXTENDED
from orthofit.common.blocks import Array

from .covariance import Covariance
from .inference import NO_RESIDUAL_DF, Estimate, Inference, wald_by_term, with_criteria
from .sandwich import Sandwich
from .separation import Separation


@dataclass(frozen=True)
class SearchEnd:
    """The user's coefficients `x` at which a search ended.

    `failure` says why they are not the maximum, if they are not.
    `rows` and the deviances leave out the rows that a `separation` has set aside.
    """

    x: Array
    dropped: list[int]
    rows: int
    deviance: float
    null_deviance: float
    separation: Separation | None
    failure: str | None

    def estimate(self, rounds: int) -> Estimate:
        return Estimate(self.x[:, None], self.dropped, rounds, not self.failure, bool(self.failure))


@dataclass(frozen=True)
class Maximum:
    """With W for `whitener`, WW' is the inverse of the Hessian by the standard columns' coefficients.

    `saturated` is the log-likelihood at a deviance of 0.
    """

    columns: StandardColumns
    whitener: Array
    saturated: float


def infer_likelihood(
    model: ModelDescription,
    end: SearchEnd,
    find_maximum: Callable[[], Maximum],
    find_sandwich: Callable[[], Sandwich | None],
) -> Inference:
    """The deviances are valid for any point. All else needs a maximum without a penalty.

    The two functions are called only if their results are needed. The second gives None if its job was stopped.
    """
    deviances = Inference(
        residual_df=math.inf, deviance=end.deviance, null_deviance=end.null_deviance, separation=end.separation
    )
    if end.failure:
        return replace(deviances, warnings=[f"the fit has not converged: {end.failure}."])
    if model.penalty:
        return deviances
    maximum, sandwich = find_maximum(), None
    columns, whitener, rank = maximum.columns, maximum.whitener, maximum.whitener.shape[1]
    if model.errors != "classical":
        if end.rows <= rank:
            return replace(deviances, warnings=[NO_RESIDUAL_DF])
        if (sandwich := find_sandwich()) is None:
            warning = "standard errors are withheld: the job for the Gram matrix was stopped."
            return replace(deviances, warnings=[warning])
    spread = sandwich.spread if sandwich else Covariance(np.eye(rank))
    unknown = {*columns.dropped, *(end.separation.columns if end.separation else ())}
    return replace(
        with_criteria(deviances, maximum.saturated - end.deviance / 2, end.rows, rank),
        covariance=spread.with_root(columns.unshift((whitener @ spread.root).astype(EXTENDED))),
        term_statistics=wald_by_term(model.terms, end.x, whitener, spread, unknown),
        clusters=sandwich.clusters[:2] if sandwich else (),
        warnings=sandwich.warnings() if sandwich else (),
    )
