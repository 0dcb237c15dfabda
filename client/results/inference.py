"""Statistics and tests, from a triangular factor and a kind of standard error.

Nothing here depends on how the factor was found.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from orthofit.client.inputs.problem import StandardColumns
from orthofit.client.inputs.reading import ModelDescription
from orthofit.client.inputs.sums import Totals
from orthofit.client.runtime.precision import EXTENDED
from orthofit.client.runtime.triangles import solve_triangular
from orthofit.common.blocks import Array

from .covariance import Covariance
from .penalties import Path
from .sandwich import Sandwich
from .separation import Separation

NO_RESIDUAL_DF = "standard errors are withheld: there are no more rows than coefficients."


@dataclass(frozen=True)
class Estimate:
    """The user's coefficients, with a column for each target, and how the search for them ended."""

    x: Array
    dropped: list[int]  # redundant columns, whose coefficients are 0
    rounds: int
    converged: bool
    stopped: bool  # by a timeout, a round limit or a cancellation


class ChiSquared(NamedTuple):
    statistic: float
    df: int


@dataclass(frozen=True)
class Inference:
    """NaN stands for a statistic that is not valid for the fit."""

    covariance: Covariance | None = None  # of the user's coefficients
    residual_df: float = math.nan  # infinite where tests use the normal distribution
    model_df: float = math.nan
    r_squared: float = math.nan
    adjusted_r_squared: float = math.nan
    residual_std_error: float = math.nan
    f_statistic: float = math.nan
    deviance: float = math.nan
    null_deviance: float = math.nan
    log_likelihood: float = math.nan
    aic: float = math.nan
    bic: float = math.nan
    centred: bool = True  # whether R² compares with the mean, and not with zero
    errors: Array | None = None  # the standard errors, where nobody holds the whole covariance
    term_statistics: dict[str, float] = field(default_factory=dict)  # Wald's χ², for each term of several columns
    clusters: Sequence[int] = ()  # how many each column of --cluster makes
    separation: Separation | None = None
    path: Path | None = None  # on which the penalty was chosen, if it was "auto"
    warnings: Sequence[str] = ()
    tests: dict[str, ChiSquared] = field(default_factory=dict)  # of a Cox model as a whole
    proportional_hazards: dict[str, ChiSquared] = field(default_factory=dict)

    @property
    def test_df(self) -> float:
        """The degrees of freedom of t tests, and those of F's denominator."""
        return min(self.clusters) - 1 if self.clusters and math.isfinite(self.residual_df) else self.residual_df


@dataclass(frozen=True)
class Triangle:
    """The upper triangular R for which R'R = Z'Z, where Z holds the kept standard columns.

    It is held as R⁻¹, which is all that inference uses. Z·R⁻¹ has orthonormal columns.
    """

    columns: StandardColumns
    inverse: Array

    @classmethod
    def from_whitener(cls, columns: StandardColumns, whitener: Array) -> Self:
        """From any W that makes Z·W orthonormal. W is R⁻¹ times a rotation, which an RQ decomposition removes."""
        return cls(columns, np.asarray(np.linalg.qr(whitener[::-1].T, "r")).T[::-1, ::-1])

    @property
    def whitener(self) -> Array:
        """R⁻¹ with a row for every standard column."""
        return self.columns.expand(self.inverse)


def _total_squares(totals: Totals, centred: bool) -> float:
    return totals.centred_squares + (0 if centred else totals.weight * totals.mean**2)


def describe_fit(totals: Totals, squares: float, centred: bool) -> Inference:
    """R² alone, which is valid for any point, penalised or unconverged."""
    total = _total_squares(totals, centred)
    return Inference(r_squared=1 - squares / total if total > 0 else math.nan, centred=centred)


def with_criteria(inference: Inference, log_likelihood: float, rows: int, rank: int) -> Inference:
    """Add the log-likelihood, AIC and BIC."""
    aic, bic = (cost * rank - 2 * log_likelihood for cost in (2, math.log(rows)))
    return replace(inference, log_likelihood=log_likelihood, aic=aic, bic=bic)


def classical_statistics(totals: Totals, squares: float, rank: int, constant: bool) -> Inference:
    """All but the covariance. `squares` is the residuals' sum of squares, in the units of `totals`.

    `rank` counts the coefficients that are not redundant, and `constant` says whether they include an intercept.
    """
    description, total = describe_fit(totals, squares, constant), _total_squares(totals, constant)
    residual_df, model_df = totals.rows - rank, rank - constant
    if residual_df <= 0:
        return description
    variance = squares / residual_df
    log_variance = math.log(squares / totals.rows) - 2 * math.log(totals.scale) if squares > 0 else math.nan
    log_likelihood = (totals.log_weights - totals.rows * (math.log(2 * math.pi) + log_variance + 1)) / 2
    return replace(
        with_criteria(description, log_likelihood, totals.rows, rank),
        residual_df=residual_df,
        model_df=model_df,
        adjusted_r_squared=1 - (1 - description.r_squared) * (totals.rows - constant) / residual_df,
        residual_std_error=math.sqrt(variance) / totals.scale,
        f_statistic=(total - squares) / model_df / variance if model_df and variance and total else math.nan,
    )


def spans_a_constant(whitened_sums: float, weight: float) -> bool:
    """As in statsmodels, columns that add up to a constant count as an intercept.

    `whitened_sums` is the norm of the columns' sums, in coordinates where the columns are orthonormal.
    """
    return whitened_sums**2 > (1 - 1e-11) * weight


def wald_by_term(
    terms: dict[str, list[int]], x: Array, whitener: Array, spread: Covariance, unknown: Collection[int]
) -> dict[str, float]:
    """Wald's χ² for each term that has several coefficients apart from the `unknown` ones."""
    known = {name: [each for each in columns if each not in unknown] for name, columns in terms.items()}
    return {name: spread.wald(whitener[rows], x[rows]) for name, rows in known.items() if len(rows) > 1}


def infer_least_squares(
    model: ModelDescription,
    x: Array,
    totals: Totals,
    squares: float,
    triangle: Triangle,
    sandwich: Sandwich | None = None,
) -> Inference:
    """For the user's coefficients x. `squares` is the residuals' sum of squares, in the units of `totals`."""
    columns, rank, whitener, x = triangle.columns, len(triangle.inverse), triangle.whitener, x * totals.scale
    ones = totals.column_sums @ whitener
    constant = columns.intercept or spans_a_constant(float(np.linalg.norm(ones)), totals.weight)
    statistics = classical_statistics(totals, squares, rank, constant)
    if totals.rows <= rank:
        return replace(statistics, warnings=[NO_RESIDUAL_DF])
    if sandwich is None:
        deviation = math.sqrt(squares / (totals.rows - rank))
        spread, root = Covariance(np.eye(rank) * deviation), whitener * deviation
    else:
        spread, root = sandwich.spread, whitener @ sandwich.spread.root
        f = _robust_f(triangle, spread, x, ones if constant else None)
        statistics = replace(statistics, f_statistic=f, clusters=sandwich.clusters[:2], warnings=sandwich.warnings())
    return replace(
        statistics,
        covariance=spread.with_root(columns.unshift(root.astype(EXTENDED)) / totals.scale),
        term_statistics=wald_by_term(model.terms, x, whitener, spread, set(columns.dropped)),
    )


def _robust_f(triangle: Triangle, spread: Covariance, x: Array, ones: Array | None) -> float:
    """Test that the fitted values are constant, or zero if no `ones` give the constant's whitened coordinates."""
    first = int(triangle.columns.intercept)
    contrasts, values = triangle.inverse[first:], x[triangle.columns.kept[first:]]
    if ones is not None and not first:
        contrasts = np.linalg.qr(ones[:, None], "complete")[0][:, 1:].T
        values = contrasts @ solve_triangular(triangle.inverse, values)
    return spread.wald(contrasts, values) / len(values) if len(values) else math.nan
