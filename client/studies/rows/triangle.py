"""The pooled triangle: the R that a QR of all sites' rows would give, from sums of Gram matrices alone.

A Gram matrix squares the condition number, so one sum can lose every digit. This is shifted Cholesky QR: the first
seat factors the sum, every seat whitens its own rows by that factor, and the next sum repairs what the last one lost.

Each seat reduces its centred [1 A b] to a triangle R, and sends (RT⁻¹)'(RT⁻¹) in fixed point. The whitener T starts as
the identity. The first seat takes the Cholesky factor C of the sum G, shifted by 16·width·ε·‖G‖, and posts CT as the
next T. Three sums reach NIST's certified values as closely as one owner's fit does.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from orthofit.client.inputs.problem import Problem, StandardColumns
from orthofit.client.inputs.sums import Totals
from orthofit.client.results.factor import TableFactor
from orthofit.client.runtime.precision import EXTENDED
from orthofit.client.runtime.triangles import solve_triangular
from orthofit.client.studies.protocol.requests import Program, Refusal, decide, sum_scaled, symmetric, upper_half
from orthofit.common.blocks import Array
from orthofit.common.records import PackedArray, Record

from .moments import OwnRows, Scales

_MOST_SUMS = 3
_EPS = float(np.finfo(np.float64).eps)
_EXTENDED_WIDTH = 150  # beyond it, extended precision takes noticeable time

_NEARLY_REDUNDANT = 1e-11

TOLERANCE = 1e-6  # by which the first seat's arithmetic may differ from another's, on a well-conditioned problem
EXACT = 0.1  # the smallest eigenvalue of a whitened Gram matrix at which its factor is as good as QR's
ROUGH = 1e-8  # the same for a factor that only has to show redundant columns and precondition a search


class Whitener(Record):
    """The triangle by which to whiten for the next sum, or None if the last sum was enough."""

    triangle: PackedArray | None


def pool_triangle(own: OwnRows, scales: Scales, enough: float) -> Program[Callable[[], Array]]:
    """Returns the function with which a seat gets R, for the centred [1 A b] in its units."""
    width = len(scales.units)
    triangle, varying = np.eye(width), scales.spreads > 0
    for sums in range(1, _MOST_SUMS + 1):
        half = yield from sum_scaled("the cross-products of the columns", partial(_own_gram, own, scales, triangle))
        if half is None:
            raise Refusal("the cross-products are too large for float64 arithmetic. Scale the values down.")
        gram = symmetric(half, width) + np.diag(~varying)  # a constant column is zero, and needs no more sums
        if sums == _MOST_SUMS:
            break
        may_stop = sums > 1 or enough < EXACT
        choose = partial(_next_whitener, gram, triangle, enough if may_stop else np.inf)
        follows = partial(_follows, gram, triangle)
        whitener = yield from decide("how to whiten the pooled columns", Whitener, choose, follows)
        if whitener.triangle is None:
            break
        triangle = whitener.triangle
    return lambda: _refine(gram, triangle, enough) * varying


def _own_gram(own: OwnRows, scales: Scales, triangle: Array) -> Array:
    whitened = solve_triangular(triangle, own.centred_factor(scales).T, transposed=True)
    return upper_half(whitened @ whitened.T)


def _next_whitener(gram: Array, triangle: Array, enough: float) -> Whitener:
    if np.linalg.eigvalsh(gram)[0] >= enough:
        return Whitener(triangle=None)
    return Whitener(triangle=_refine(gram, triangle, np.inf).astype(np.float64))


def _follows(gram: Array, triangle: Array, posted: Whitener) -> bool:
    """Whether the posted triangle is the last one times the Cholesky factor of `gram`, as far as rounding can tell.

    The factor's small entries are sensitive, so its product is compared, and of the entries only the diagonal.
    """
    if posted.triangle is None:
        return True
    if posted.triangle.shape != triangle.shape or np.tril(posted.triangle, -1).any():
        return False
    factor = solve_triangular(triangle, posted.triangle.T, transposed=True).T
    ratios = posted.triangle.diagonal() / _refine(gram, triangle, np.inf).diagonal()
    return bool(abs(factor.T @ factor - gram).max() <= TOLERANCE * abs(gram).max() and (abs(np.log2(ratios)) < 1).all())


def whitens(factor: TableFactor, ridge: float, kept: list[int], inverse: Array) -> tuple[Array, float] | None:
    """Check the first seat's choice of columns, and its inverse of their triangle, against this seat's own factor.

    If they pass, returns the target's coordinates along those columns, and the relative tolerance that was allowed.
    """
    own, first = factor.reduce(ridge), int(factor.intercept)
    if kept != sorted(set(kept) & set(range(factor.count))) or inverse.shape != (len(kept),) * 2:
        return None
    penalty = math.sqrt(ridge) * np.eye(factor.count - first, factor.count + 1, first)
    columns = np.vstack([factor.matrix.astype(np.float64), penalty])
    sizes = np.hypot(np.hypot.reduce(columns, axis=0)[:-1], factor.shift[:-1] * math.sqrt(factor.totals.weight))
    # Rounding grows with the condition number, which is taken from this seat's own inverse.
    own_sizes = np.hypot.reduce(columns[:, own.columns.kept], axis=0)
    condition = float((own_sizes @ abs(own.inverse)).max(initial=1))
    differ = set(kept) ^ set(own.columns.kept.tolist())  # at the threshold, rounding decides what is redundant
    tolerance = 0.5 if differ else min(0.5, TOLERANCE + 64 * len(sizes) * _EPS * condition)
    whitened = columns[:, kept] @ inverse
    if np.tril(inverse, -1).any() or not abs(whitened.T @ whitened - np.eye(len(kept))).max(initial=0) <= tolerance:
        return None
    for column in differ:
        earlier = [each for each in kept if each < column]
        weights = np.linalg.lstsq(columns[:, earlier] / sizes[earlier], columns[:, column], 0)[0]
        left = np.hypot.reduce(columns[:, column] - columns[:, earlier] / sizes[earlier] @ weights)
        if not left <= _NEARLY_REDUNDANT * (sizes[column] + abs(weights).sum()):
            return None
    return columns[:, -1] @ whitened, tolerance


def _refine(gram: Array, triangle: Array, enough: float) -> Array:
    """The triangle that also whitens `gram`. A shift lets Cholesky succeed where the matrix is close to singular."""
    eigenvalues = np.linalg.eigvalsh(gram)
    shift = 0 if eigenvalues[0] >= enough else 16 * len(gram) * _EPS * eigenvalues[-1]
    factor = np.linalg.cholesky(gram + shift * np.eye(len(gram))).T
    refined: Array = factor.astype(EXTENDED if len(gram) <= _EXTENDED_WIDTH else np.float64) @ triangle
    return refined


def standard_columns(problem: Problem, scales: Scales, kept: list[int]) -> StandardColumns:
    shift = scales.centres if problem.intercept else np.zeros(problem.width)
    return StandardColumns(problem.columns, problem.intercept, shift, np.array(kept, np.int64))


def pooled_factor(
    triangle: Array, scales: Scales, intercept: bool, rows: int, log_weights: float = math.nan
) -> TableFactor:
    """From the pooled triangle, which always has a column of ones, to the factor of the model's columns."""
    matrix = triangle * np.append(scales.units[:-1], 1)
    squares, sums = float(np.square(matrix[1:, -1]).sum()), (matrix[0, 0] * matrix[0, :-1]).astype(np.float64)
    totals = Totals(1 / float(scales.units[-1]), rows, scales.weight, 0.0, squares, sums, log_weights)
    factor = TableFactor(matrix, True, scales.centres, totals)
    return factor if intercept else factor.select(np.eye(factor.count)[:, 1:], False)
