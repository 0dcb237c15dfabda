"""Maximum likelihood with L-BFGS, for which the workers compute the two products with the encoded matrix.

Mixing rows does not commute with a link function. So the owner unmixes Ã·y into the linear predictor,
applies the link, mixes the residual, and has the workers multiply that by Ã'.

One product gives the predictor's change along a whole line, so the best step on it costs no further job. SciPy's
L-BFGS would ask for two products at every trial point. Only slopes are used, as the loss itself loses its last
digits long before the point does.
"""

import math
from collections import deque
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from orthofit.client.results.families import Family, NullSearch, null_sums
from orthofit.client.results.separation import PERFECT_SEPARATION
from orthofit.client.runtime.progress import report_search
from orthofit.client.runtime.threads import in_threads, spans
from orthofit.common.blocks import Array
from orthofit.common.errors import InputError

from .encoded_matrix import EncodedMatrix, JobStopped
from .pipeline import Pipeline

_DEFAULT_TOL = 1e-11
DEFAULT_ROUNDS = 1000
_MEMORY = 30
_MOST_TRIALS = 200
_LINE_TOL = 0.01
_PIECE_BYTES = 2**18


@dataclass(frozen=True)
class Observations:
    family: Family
    y: Array
    weights: Array
    offset: Array | float

    @cached_property
    def null_model(self) -> NullSearch:
        """The fit of a constant beside the offset."""
        y, weights = self.y[counted := self.weights > 0], self.weights[counted]
        offset = np.broadcast_to(self.offset, len(self.y))[counted]
        guess = self.family.link(float(np.average(y, weights=weights))) - float(np.average(offset, weights=weights))
        search = NullSearch(self.family, guess)
        while search.advance(null_sums(self.family, y, weights, search.constant + offset)):
            pass
        return search

    def predictor(self, linear: Array | float) -> Array:
        """With the offset. A row of weight zero gets 0, so that it cannot overflow."""
        return np.where(self.weights > 0, linear + self.offset, 0)

    def derivatives(self, eta: Array) -> tuple[Array, Array]:
        return self.family.derivatives(self.y, self.weights, eta)

    def deviance(self, eta: Array) -> float:
        with np.errstate(over="ignore"):
            return float(self.weights @ self.family.deviance(self.y, eta))


@dataclass(frozen=True)
class _Rows:
    """Every row of the encoded matrix at one point: first the observations, times √weight, then the ridge rows.

    `residuals` and `curvatures` are the first two derivatives of the loss by each row's value.
    """

    eta: Array
    residuals: Array
    curvatures: Array


class Search:
    """Minimises half the deviance plus half the squares of the ridge rows, which follow the observations' rows.

    After `run`, `point` is the best point found. `stopped` says why the search was cut short, if it was.
    The linear predictor at the point 0 is the offset plus `constant`.
    """

    def __init__(self, pipeline: Pipeline, matrix: EncodedMatrix, observed: Observations, constant: float) -> None:
        options = pipeline.options.job
        self._matrix, self._observed, self._progress = matrix, observed, pipeline.progress
        self._roots, self._count = np.sqrt(observed.weights), len(observed.y)
        self._most_rounds = options.max_rounds or DEFAULT_ROUNDS
        self.point, self.rounds = np.zeros(matrix.columns), 0
        self.stopped: str | None = None
        with np.errstate(over="ignore"):
            self._rows = self._evaluate(observed.predictor(constant), np.zeros(matrix.rows - self._count))
            variance = float(np.average(self._rows.curvatures[: self._count], weights=observed.weights))
        if not 1e-100 < variance < 1e100:
            raise InputError("the offset is too far from 0 for this model. Is it on the scale of the link?")
        # In this unit, the Hessian at the start is close to I.
        self._unit = variance**-0.5
        spread = np.linalg.norm(self._rows.residuals) * self._unit
        self.size = float(spread) + float(observed.weights.mean()) ** 0.5 * 1e-3
        self.tol = max(options.tol or _DEFAULT_TOL, 1e-14)

    def run(self, refine: bool) -> None:
        """`refine` spends one job on better coordinates first."""
        try:
            if refine:
                self._matrix.refine()
            self._descend()
        except JobStopped as stop:
            self.stopped = str(stop)

    def _descend(self) -> None:
        pairs: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY)
        gradient = self._gradient()
        while (error := float(np.linalg.norm(gradient)) * self._unit / self.size) > self.tol:
            report_search(self._progress, self.rounds, error, self.tol)
            if self.rounds >= self._most_rounds:
                self.stopped = f"it used all of its {self._most_rounds} rounds"
                return
            direction = _direction(gradient, pairs)
            moved, expected = self._matrix.times(direction), float(gradient @ direction)
            # The slope is now known twice. Once the two differ, the gradient is mostly rounding.
            if not abs(self._rows.residuals @ moved - expected) < -expected / 2:
                return
            length, self._rows = self._search_line(moved)
            self.point = self.point + length * direction
            if self._count == len(moved):
                _refuse_separation(self._observed, self._rows.eta)
            before, gradient = gradient, self._gradient()
            if not length * direction @ (gradient - before) > 0:  # in exact arithmetic it is, as the loss is convex
                return
            pairs.append((length * direction, gradient - before))

    def _gradient(self) -> Array:
        gradient = self._matrix.transpose_times(self._rows.residuals)
        self.rounds += 1
        return gradient

    def _evaluate(self, start: Array, ridge: Array, length: float = 0.0, change: Array | None = None) -> _Rows:
        """The rows whose linear predictor is start + length·change. A piece at a time stays in the cache."""
        eta, residuals, curvatures = np.empty(self._count), np.empty(self._matrix.rows), np.empty(self._matrix.rows)

        def fill(part: slice) -> None:
            with np.errstate(all="ignore"):  # the callers look at what has overflowed
                eta[part] = start[part] if change is None else start[part] + length * change[part]
                mean, curvatures[part] = self._observed.family.moments(eta[part])
                np.multiply(self._roots[part], mean - self._observed.y[part], out=residuals[part])

        in_threads(fill, spans(self._count, 8, _PIECE_BYTES))
        residuals[self._count :], curvatures[self._count :] = ridge, 1
        return _Rows(eta, residuals, curvatures)

    def _search_line(self, moved: Array) -> tuple[float, _Rows]:
        """The multiple of `moved` at which the loss is lowest, with the rows there.

        This is Newton's method on the slope. Where it strays from the bracket or crawls, the bracket is halved instead.
        """
        start, squares = self._rows, moved * moved
        change = np.divide(moved[: self._count], self._roots, out=np.zeros(self._count), where=self._roots > 0)
        first = float(start.residuals @ moved)
        low, high, best = 0.0, math.inf, start
        with np.errstate(all="ignore"):  # a trial that overflows has gone too far, which is all that counts
            length = last_step = float(min(-first / (start.curvatures @ squares), 1e30 / np.abs(moved).max()))
            for _ in range(_MOST_TRIALS):
                ridge = start.residuals[self._count :] + length * moved[self._count :]
                rows = self._evaluate(start.eta, ridge, length, change)
                slope = rows.residuals @ moved
                step = float(-slope / (rows.curvatures @ squares))
                if slope <= 0:
                    low, best = length, rows
                else:
                    high = length
                if abs(slope) <= -_LINE_TOL * first and (slope <= 0 or -step <= _LINE_TOL * length):
                    return length, rows
                if high == math.inf:
                    step = min(step, 3 * length)
                elif not (low < length + step < high and abs(step) < abs(last_step) / 2):
                    step = (low + high) / 2 - length
                length, last_step = length + step, step
        return low, best


def _direction(gradient: Array, pairs: deque[tuple[Array, Array]]) -> Array:
    """L-BFGS's two loops over the latest pairs of a step and the change that it made in the gradient."""
    direction, shares = -gradient, []
    for step, change in reversed(pairs):
        shares.append(step @ direction / (step @ change))
        direction = direction - shares[-1] * change
    if pairs:
        step, change = pairs[-1]
        direction = direction * (step @ change / (change @ change))
    for (step, change), share in zip(pairs, reversed(shares), strict=True):
        direction = direction + (share - change @ direction / (step @ change)) * step
    return direction


def _refuse_separation(observed: Observations, eta: Array) -> None:
    """A point that classifies every row rightly proves it: any multiple of that point fits better still."""
    if observed.family.highest != 1:
        return
    offset = np.broadcast_to(observed.offset, len(eta))
    for part in spans(len(eta), 8, _PIECE_BYTES):  # nearly always, the first piece settles it
        linear, y = eta[part] - offset[part], observed.y[part]
        if not (((linear > 0) & (y == 1)) | ((linear < 0) & (y == 0)) | (observed.weights[part] == 0)).all():
            return
    raise InputError(PERFECT_SEPARATION)
