"""The owner's pass over the raw rows: residual sums, and the check that the master told the truth."""

from dataclasses import dataclass

import numpy as np

from ..common.blocks import Array
from ..common.errors import OrthofitError
from .encoding import Encoding
from .problem import Chunk, Problem
from .threads import in_threads

_EPS = float(np.finfo(np.float64).eps)
# The master may call a job converged at this error, when rounding allows no better.
_MASTER_FLOOR = 1e-11


@dataclass(frozen=True)
class Residuals:
    """For each target, in units of the encoded target, which keeps squares in range."""

    squares: Array
    gradient: Array  # Z_A'r


def weighted_residuals(problem: Problem, chunk: Chunk, x: Array) -> tuple[Array, Array]:
    """A chunk's standard columns, and its residuals under the standard solution x."""
    features, targets, weights = chunk
    if problem.intercept or weights is not None or problem.dtype is not np.float64:
        rows = problem.standardise(chunk, np.empty((len(features), problem.width), problem.dtype))
        features, targets = rows[:, : problem.columns], rows[:, problem.columns :]
    return features, targets - features @ x.astype(problem.dtype)


def measure(problem: Problem, x: Array, scales: Array) -> Residuals:
    def sums(chunk: Chunk) -> tuple[Array, Array]:
        features, residuals = weighted_residuals(problem, chunk, x)
        residuals *= scales
        return (residuals**2).sum(axis=0), (residuals.T @ features).T

    squares, gradient = (np.sum(part, axis=0) for part in zip(*in_threads(sums, problem.chunks()), strict=True))
    first = int(problem.intercept)
    gradient[first:] -= problem.ridge * x[first:] * scales
    return Residuals(squares.astype(np.float64), gradient.astype(np.float64))


def verify(encoding: Encoding, x: Array, residuals: Residuals, tol: float | None) -> None:
    """At the optimum the gradient vanishes. Whitened, its norm is the error of the fitted values."""
    kept, whitener, norms = encoding.whitening.kept, encoding.whitening.whitener, encoding.sketch.norms
    scales, columns = encoding.key._scales, len(x)
    error = np.linalg.norm(whitener.T @ residuals.gradient[kept], axis=0)
    condition = np.linalg.norm(norms[kept] @ np.abs(whitener))
    terms = (norms[columns:] + norms[:columns] @ np.abs(x).astype(np.float64)) * scales
    size = np.sqrt(residuals.squares) + 2  # the encoded target's norm, at most
    allowed = 30 * size * max(tol or 0, _MASTER_FLOOR) + 1000 * _EPS * (condition * size + terms)
    if not (error <= allowed).all():
        raise OrthofitError(
            f"the master calls the job converged, but its point is off by {np.max(error / size):.1e} on the raw "
            "data. Do not trust this master or its workers."
        )
