"""Many rows reduced to a few that have the same cross-products.

A QR does that for any rows. The Cholesky factor of their Gram matrix takes a fraction of its time, but squares the
condition number. So it is used only for rows whose Gram matrix shows that this number is small.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from orthofit.client.inputs.problem import Chunk, Problem
from orthofit.client.inputs.tables.table import Flags
from orthofit.client.runtime.threads import in_threads, spans
from orthofit.common.blocks import Array

_PANEL_BYTES = 500_000  # stays in the cache, where a power of two would make its columns collide
# The smallest eigenvalue, for columns of length 1, at which Cholesky loses at most one digit more than QR.
_WELL_CONDITIONED = 0.01
_SAFE_SQUARES = 1e200  # from its inverse up to here, no product that matters has overflowed or underflowed


def qr_triangle(rows: Array) -> Array:
    return np.asarray(np.linalg.qr(np.asarray(rows, np.float64), "r"))


def reduce_chunk(problem: Problem, chunk: Chunk) -> Array:
    """Some L with L'L = Z'Z, for the chunk's standard rows Z. A column that is zero in Z is exactly zero in L."""
    panels = spans(len(chunk[0]), 8 * problem.width, max(_PANEL_BYTES, 64 * problem.width**2))
    standard = partial(_standard_rows, problem, chunk)

    def gram(panel: slice) -> Array:
        rows = standard(panel)
        return np.asarray(rows.T @ rows)

    def are_zero(columns: Flags) -> bool:
        return not any(standard(panel)[:, columns].any() for panel in panels)

    with np.errstate(all="ignore"):
        factor = _cholesky(sum(map(gram, panels), np.zeros((problem.width,) * 2)), are_zero)
    return np.vstack(in_threads(lambda panel: qr_triangle(standard(panel)), panels)) if factor is None else factor


def _standard_rows(problem: Problem, chunk: Chunk, panel: slice) -> Array:
    """Those of positive weight, stored by column."""
    features, targets, weights = chunk[0][panel], chunk[1][panel], None if chunk[2] is None else chunk[2][panel]
    rows = problem.standardise((features, targets, weights), np.empty((problem.width, len(features))).T)
    return rows if weights is None or weights.all() else rows[weights > 0]


def _cholesky(gram: Array, are_zero: Callable[[Flags], bool]) -> Array | None:
    """None if it would lose digits. `are_zero` tells columns of zeros from those whose squares have underflowed."""
    used = gram.diagonal() != 0
    squares = gram.diagonal()[used]
    if not (used.any() and ((squares > 1 / _SAFE_SQUARES) & (squares < _SAFE_SQUARES)).all()):
        return None
    inner, norms = gram[np.ix_(used, used)], np.sqrt(squares)
    if np.linalg.eigvalsh(inner / np.outer(norms, norms))[0] < _WELL_CONDITIONED:
        return None
    if not (used.all() or are_zero(~used)):
        return None
    factor = np.zeros((len(inner), len(gram)))
    factor[:, used] = np.linalg.cholesky(inner).T
    return factor
