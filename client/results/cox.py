"""From the sums at a partial likelihood's maximum to a Cox model's errors and tests, as R's survival has them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from orthofit.client.inputs.reading import ModelDescription
from orthofit.client.inputs.tables.names import listed
from orthofit.common.blocks import Array

from .covariance import Covariance
from .inference import ChiSquared, Inference, wald_by_term, with_criteria

GLOBAL = "global"

_ROUNDING = 1e-10  # what is left of a curvature, beside the sums that cancelled to leave it
_TEST_WITHHELD = (
    "the test of proportional hazards is withheld. It weighs each event by its time, and at some site too few events "
    "would carry that weight to hide the people behind them."
)


@dataclass(frozen=True)
class TimedSums:
    """The gradient and Hessian with each risk set's part multiplied by its time, and the Hessian with its square."""

    gradient: Array
    hessian: Array
    by_squares: Array


@dataclass(frozen=True)
class CoxMaximum:
    """The sums at a `point` that is close to the maximum, with all weights divided by `event_weight`.

    The gradient and Hessian are those of half the deviance. `timed` is None if it was withheld.
    """

    point: Array
    gradient: Array
    hessian: Array
    event_weight: float
    log_likelihood: float
    likelihood_ratio: float
    score_products: Array | None
    clusters: Sequence[int]
    timed: TimedSums | None

    @cached_property
    def root(self) -> Array:
        """B, for which BB' is the inverse of the Hessian."""
        curvatures, directions = np.linalg.eigh(self.hessian)
        return np.asarray(directions / np.sqrt(curvatures))

    @property
    def polished(self) -> Array:
        """The point after one more Newton step."""
        return np.asarray(self.point - self.root @ (self.gradient @ self.root))


def infer_cox(model: ModelDescription, maximum: CoxMaximum, to_coefficients: Array, kept: list[int]) -> Inference:
    """`to_coefficients` takes a point to the model's coefficients, of which only those `kept` can be estimated."""
    root, rank = maximum.root, len(kept)
    spread = Covariance(np.eye(rank) / math.sqrt(maximum.event_weight))
    if maximum.score_products is not None:
        spread = Covariance.from_matrix(root.T @ maximum.score_products @ root)
        if len(maximum.clusters) < 2:  # only rounding can have made an eigenvalue negative
            spread = Covariance(spread.root[:, spread.negative :])
    whitener, x = to_coefficients @ root, to_coefficients @ maximum.polished
    wald = spread.wald(np.eye(rank), np.asarray(np.linalg.solve(root, maximum.polished)))
    # As in R, BIC takes the events for the size of the sample.
    inference = with_criteria(Inference(residual_df=math.inf), maximum.log_likelihood, model.events or 1, rank)
    hazards = _test_hazards(model, maximum, whitener, kept)
    untested = [name for name, test in hazards.items() if math.isnan(test.statistic) and name != GLOBAL]
    warning = f"proportional hazards cannot be tested for {listed(untested)}: the events are at too few times."
    return replace(
        inference,
        covariance=spread.with_root(whitener @ spread.root),
        term_statistics=wald_by_term(model.terms, x, whitener, spread, set(range(len(x))) - set(kept)),
        clusters=maximum.clusters[:2],
        tests={"likelihood_ratio": ChiSquared(max(maximum.likelihood_ratio, 0), rank), "wald": ChiSquared(wald, rank)},
        proportional_hazards=hazards,
        warnings=[warning] * bool(untested) if maximum.timed else [_TEST_WITHHELD],
    )


def _test_hazards(
    model: ModelDescription, maximum: CoxMaximum, whitener: Array, kept: list[int]
) -> dict[str, ChiSquared]:
    """For each term, the score test of adding its columns times time. It is `cox.zph(transform="identity")`."""
    if (timed := maximum.timed) is None:
        return {}
    # In these coordinates the Hessian is I. What the model's own columns explain of the new ones is taken off.
    root = maximum.root
    cross, gross = root.T @ timed.hessian @ root, root.T @ timed.by_squares @ root
    score, information = timed.gradient @ root - cross @ (maximum.gradient @ root), gross - cross @ cross
    sizes = np.hypot.reduce(whitener[kept], axis=1)
    directions = dict(zip(kept, np.linalg.inv(whitener[kept] / sizes[:, None]).T, strict=True))

    def test(columns: list[int]) -> ChiSquared:
        basis = np.linalg.qr(np.column_stack([directions[each] for each in columns]))[0]
        curvatures, axes = np.linalg.eigh(basis.T @ information @ basis)
        if not curvatures[0] > _ROUNDING * np.linalg.norm(basis.T @ gross @ basis, 2):
            return ChiSquared(math.nan, len(columns))
        return ChiSquared(maximum.event_weight * float((score @ basis @ axes) ** 2 @ (1 / curvatures)), len(columns))

    terms = {name: [each for each in columns if each in directions] for name, columns in model.terms.items()}
    tests = {f"`{name}`" if name == GLOBAL else name: test(columns) for name, columns in terms.items() if columns}
    return tests | {GLOBAL: test(kept)}
