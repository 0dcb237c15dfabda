"""The factor of the whole table, from the key, the workers' Gram matrix and their point.

The blocks' features Ã have the Gram matrix C'C, so C stands for them, and C·mask⁻¹ for the standard columns. The target
is Ã·point and a residual that is orthogonal to Ã, which takes one more row.
"""

import math
from dataclasses import replace

import numpy as np

from orthofit.client.encoding.key import ZERO_TARGET_SCALE, Key
from orthofit.client.inputs.sums import Totals
from orthofit.client.results.factor import TableFactor, factor_precision
from orthofit.client.runtime.triangles import solve_triangular, square_triangle
from orthofit.common.blocks import Array
from orthofit.common.errors import InputError

from .products import WORST_CONDITION

_EPS = float(np.finfo(np.float64).eps)
_NOTABLE_ERROR = 1e-9


def table_factor(
    key: Key, gram: Array, point: Array, squares: float, totals: Totals, ridge: float = 0.0
) -> TableFactor:
    """For a key with one target. `squares` are the scaled residuals', and `ridge` is the penalty that was encoded."""
    columns, values = key.columns, np.linalg.eigvalsh(gram)
    if not values[0] > values[-1] / WORST_CONDITION:
        raise InputError(
            f"the columns are too close to dependent for other models to be derived under --hide {key.hides}. "
            "Use --hide all."
        )
    root = np.linalg.cholesky(gram).T.astype(factor_precision(totals.rows, columns.count + 1))
    inverse, offsets = key.inverse(root.dtype)
    rank, x = len(root), key.standard_solution(point[:, None])[:, 0] * key.scales[0]
    matrix = np.zeros((rank + 1, columns.count + 1), root.dtype)
    matrix[:rank, columns.kept] = features = root @ inverse
    if key.aliases is not None:
        matrix[:rank, columns.dropped] = features @ key.aliases
    slopes = x[int(columns.intercept) :]
    if key.scales[0] == ZERO_TARGET_SCALE:
        totals = replace(totals, scale=1.0)
    else:
        matrix[:rank, -1] = root @ (point - offsets[:, 0])
        matrix[rank, -1] = math.sqrt(squares + float(np.square(math.sqrt(ridge) * slopes).sum()))
    error, cause = _EPS * values[-1] / values[0], f"the columns are close to dependent, under --hide {key.hides}"
    if key.whitens:
        error = 0 if key.steps else _EPS * float(np.linalg.norm(np.hypot.reduce(inverse, axis=0) @ abs(key.mask)))
        cause = "the columns are close to dependent, and a key of version 1 masks them with fewer digits"
    is_drowned = False
    if ridge:
        whitener = columns.expand(key.unmask(solve_triangular(root, np.eye(rank))))[int(columns.intercept) :]
        matrix, smallest = _without_rows(
            matrix, math.sqrt(ridge) * np.column_stack([whitener, -slopes / (matrix[rank, -1] or 1)])
        )
        is_drowned = not matrix[:, :-1].any(axis=0).all()
        if _EPS / smallest > error:
            error, cause = _EPS / smallest, "the ridge that was encoded drowns part of the table"
    caveat = (
        f"this fit may have only about {-math.log10(error):.0f} right digits: {cause}."
        if error > _NOTABLE_ERROR
        else None
    )
    if is_drowned:
        caveat = (
            "some column is constant, or so small that the ridge that was encoded drowns it. This fit takes it for "
            "constant. If it is not, fit the table again."
        )
    unknown = frozenset(columns.dropped if key.aliases is None else ())
    return TableFactor(square_triangle(matrix), columns.intercept, columns.shift, totals, unknown, caveat)


def _without_rows(matrix: Array, rows: Array) -> tuple[Array, float]:
    """Take rows·matrix out of the table that the matrix stands for. Also return the smallest share that is left.

    A direction that had nothing but those rows is left with rounding errors, which count as zero.
    """
    rows = rows.astype(np.float64)
    shares, vectors = np.linalg.eigh(np.eye(len(matrix)) - rows.T @ rows)
    shares[shares < 100 * len(shares) * _EPS] = 0
    rest = (vectors * np.sqrt(shares)).T @ matrix
    rest[:, np.hypot.reduce(rest, axis=0) < 1e-7 * np.hypot.reduce(matrix, axis=0)] = 0
    return rest, float(shares[shares > 0].min(initial=1))
