"""Least squares from the pooled triangle. Robust errors take one more sum, and so do weights for the likelihood."""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import cache, partial

import numpy as np

from orthofit.client.inputs.problem import Problem, StandardColumns
from orthofit.client.inputs.reading import ModelDescription
from orthofit.client.inputs.sums import sum_log_weights
from orthofit.client.results.factor import TableFactor
from orthofit.client.results.inference import Estimate, Triangle, infer_least_squares
from orthofit.client.results.linear import fit_factor
from orthofit.client.results.sandwich import Sandwich
from orthofit.client.studies.protocol.requests import Program, decide, refusing, sum_exactly
from orthofit.common.blocks import Array
from orthofit.common.records import PackedArray, Record

from .design import PooledDesign
from .moments import OwnRows, Scales
from .outcome import Outcome
from .passes import Panel, WhitenedRows
from .sandwich import pool_sandwich
from .triangle import EXACT, pool_triangle, pooled_factor, standard_columns, whitens

_SMALLEST_RESIDUAL = 1e-14  # relative to the target. Below it, a site's residuals are its own rounding errors.


class Solution(Record, extra="ignore"):
    """The pooled solution, with all that the sites need for their residuals. `squares` are in the target's unit."""

    kept: list[int]
    x: PackedArray  # the user's coefficients
    whitened_x: PackedArray
    inverse: PackedArray
    squares: float


def fit_least_squares(
    pooled: PooledDesign, problem: Problem, model: ModelDescription, own: OwnRows, scales: Scales
) -> Program[Outcome]:
    log_weights = math.nan if model.weights else 0.0
    if model.weights and pooled.sums_likelihood:
        chunks = (sum_log_weights(weights) for _, _, weights in problem.chunks())
        total = yield from sum_exactly("the sum of the weights' logarithms", lambda: [Fraction(sum(chunks))])
        log_weights = float(total[0])
    triangle = yield from pool_triangle(own, scales, EXACT)
    factor = cache(lambda: pooled_factor(triangle(), scales, problem.intercept, pooled.rows, log_weights))
    conclude = partial(_fit, model, factor)
    if model.errors != "classical":
        solution = yield from decide("the coefficients", Solution, lambda: _solve(factor()), partial(_solves, factor))
        if pooled.rows > len(solution.kept):
            sandwich = yield from _pool_scores(pooled, problem, model, scales, solution)
            conclude = partial(_infer, model, factor, solution, sandwich)
    return (yield from decide("the result", Outcome, conclude))


def _fit(model: ModelDescription, factor: Callable[[], TableFactor]) -> Outcome:
    with refusing():
        return Outcome.of(*fit_factor(model, factor(), 0), factor())


def _solve(factor: TableFactor) -> Solution:
    reduced = factor.reduce()
    x, kept, along = reduced.solution(), reduced.columns.kept.tolist(), reduced.triangle[:-1, -1]
    return Solution(
        kept=kept, x=factor.coefficients(x), whitened_x=along, inverse=reduced.inverse, squares=factor.squares(x)
    )


def _solves(factor: Callable[[], TableFactor], posted: Solution) -> bool:
    """Other coefficients would weigh the rows by other residuals, and another inverse by other leverages."""
    checked = whitens(factor(), 0.0, posted.kept, posted.inverse)
    if checked is None or posted.whitened_x.shape != checked[0].shape:
        return False
    (along, tolerance), size = checked, float(np.linalg.norm(factor().matrix[:, -1].astype(np.float64)))
    gaps = [*abs(posted.whitened_x - along), abs(math.sqrt(posted.squares) - math.sqrt(_solve(factor()).squares))]
    return all(gap <= 4 * tolerance * size for gap in gaps)


def _pool_scores(
    pooled: PooledDesign, problem: Problem, model: ModelDescription, scales: Scales, solution: Solution
) -> Program[Callable[[], Sandwich]]:
    columns, unit = standard_columns(problem, scales, solution.kept), scales.units[-1]
    size = max(math.sqrt(solution.squares), _SMALLEST_RESIDUAL * float(np.linalg.norm(solution.whitened_x))) or 1.0

    def residuals(panel: Panel) -> Array:
        left = (panel.target - columns.shift[-1]) / unit - solution.whitened_x @ panel.whitened
        return np.asarray(panel.weights * left / size)

    def leverages(panel: Panel) -> Array:
        return np.asarray(panel.weights * panel.squared_lengths)

    rows = WhitenedRows(problem, columns.shift, columns.expand(solution.inverse))
    scaled = yield from pool_sandwich(pooled, model, rows, residuals, leverages, (pooled.rows, len(solution.kept)))
    return lambda: scaled().transformed(size * np.eye(len(solution.kept)))


def _infer(
    model: ModelDescription, factor: Callable[[], TableFactor], solution: Solution, sandwich: Callable[[], Sandwich]
) -> Outcome:
    table = factor()
    columns = StandardColumns(table.count, table.intercept, table.shift, np.array(solution.kept, np.int64))
    triangle = Triangle(columns, solution.inverse)
    inference = infer_least_squares(model, solution.x, table.totals, solution.squares, triangle, sandwich())
    return Outcome.of(
        Estimate(solution.x[:, None], columns.dropped, 0, converged=True, stopped=False), inference, table
    )
