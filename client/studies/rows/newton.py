"""Logistic and Poisson regression by Newton's method, with one secure sum for each step.

The linear predictor is η = offset + η₀ + Z·W·z. Here η₀ is the constant of the model with no features, and W makes the
standard columns Z uncorrelated, each with a mean square of 1. So ‖z‖ is the typical size of Z·W·z. The sums are divided
by the total weight and the target's variance at its mean, which makes the first Hessian close to I.

Under separation the Hessian becomes flat in some directions. The sites then set aside the rows that those move, and
the search goes on with the others.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from orthofit.client.inputs.problem import Problem
from orthofit.client.inputs.reading import ModelDescription
from orthofit.client.results.families import FAMILIES
from orthofit.client.results.maximum import Maximum, SearchEnd, infer_likelihood
from orthofit.client.results.sandwich import NEEDS_LEVERAGE, Sandwich
from orthofit.client.results.separation import PERFECT_SEPARATION, Separation
from orthofit.client.studies.protocol import integers
from orthofit.client.studies.protocol.requests import Program, Refusal, decide, refusing, secure_sum
from orthofit.common.blocks import Array, Indices
from orthofit.common.records import PackedArray, Record

from .baseline import Baseline, pool_baseline
from .coordinates import Coordinates, pool_coordinates
from .descent import Descent, Objective, descend
from .design import PooledDesign
from .guards import may_stand_out
from .moments import OwnRows, Scales
from .moves import Stepper, Sums
from .outcome import Outcome
from .passes import Panel, WhitenedRows
from .sandwich import pool_sandwich
from .triangle import TOLERANCE, standard_columns

_PREDICTED = 1e-2  # the largest residual of a separated row, once its direction has become flat


class Curvature(Record):
    """B, for which BB' is the inverse of the Hessian."""

    root: PackedArray


def fit_by_newton(
    pooled: PooledDesign, problem: Problem, model: ModelDescription, own: OwnRows, scales: Scales
) -> Program[Outcome]:
    with refusing():
        FAMILIES[model.family].check_mean(float(scales.centres[-1]), model.target)
    coordinates, has_constant = yield from pool_coordinates(problem, own, scales, pooled.rows)
    return (yield from _Search(pooled, problem, model, scales, coordinates).run(has_constant))


class _Search(Objective):
    overflow = "the target is too large or too small for this model. Scale it, or add an intercept."

    def __init__(
        self, pooled: PooledDesign, problem: Problem, model: ModelDescription, scales: Scales, coordinates: Coordinates
    ) -> None:
        self._pooled, self._problem, self._model, self._scales = pooled, problem, model, scales
        self._family = family = FAMILIES[model.family]
        self._columns = standard_columns(problem, scales, coordinates.kept)
        self._whitener, self._rank = self._columns.expand(coordinates.whitener), len(coordinates.kept)
        self._rows = WhitenedRows(problem, self._columns.shift, self._whitener, pooled.design.offsets())
        self._count, self._free = pooled.rows, 0  # the rows that are not set aside, and the directions that move none
        self._mean = mean = float(scales.centres[-1])
        self._start = family.link(mean) if problem.intercept else 0.0
        self._divisor = scales.weight * mean * (1 - mean / family.highest)
        self._two_way = family.highest == 1 and math.isclose(scales.spreads[-1] ** 2, self._divisor, rel_tol=1e-9)

    def run(self, has_constant: Callable[[], bool]) -> Program[Outcome]:
        with self._rows.kept(self._pooled.own_rows) as self._rows:
            return (yield from self._run(has_constant))

    def _run(self, has_constant: Callable[[], bool]) -> Program[Outcome]:
        baseline, guess = None, self._family.link(self._mean)
        if self._rows.offsets is not None or (self._pooled.sums_likelihood and not self._two_way):
            baseline = yield from pool_baseline(self._rows, self._family, guess, self._pooled.sentry)
            self._start = baseline.constant if self._problem.intercept else 0.0
        descent = yield from descend(self, self._rank)
        if self._free:
            baseline = yield from pool_baseline(self._rows, self._family, guess, self._pooled.sentry)
        sandwich = None
        if self._model.errors != "classical" and not descent.move.failure and self._count > self._rank - self._free:
            sandwich = yield from self._pool_scores(descent.point, descent.sums)
        baseline = baseline or self._plain_baseline(descent.first_deviance * self._divisor)
        conclude = partial(self._conclude, descent, baseline, sandwich)
        return (yield from decide("the result", Outcome, lambda: conclude(has_constant())))

    def set_aside(self, point: Array, flat: Array) -> Program[bool]:
        """Leave out the rows that the flat directions move, unless the point does not yet predict all of them."""

        def counts(panel: Panel) -> Array:
            moved = panel.where(panel.reaches(flat))
            misses = abs(self._residuals(point, moved)) > _PREDICTED * min(1, self._mean)
            return np.array([len(misses), np.count_nonzero(misses | (self._family.sides(moved.target) == 0))])

        words = "the number of rows that are predicted without error"
        summed = yield from secure_sum(words, integers.COUNT_BYTES, lambda: self._rows.sum(counts).tolist())
        moved, misses = summed.total
        if misses or not moved:
            return False
        if moved == self._count:
            raise Refusal(PERFECT_SEPARATION)
        self._rows, self._count, self._free = replace(self._rows, aside=flat), self._count - moved, flat.shape[1]
        return True

    def _pool_scores(self, point: Array, best: Sums) -> Program[Callable[[], Sandwich]]:
        """The sandwich is for the coordinates in which the Hessian is I."""
        root, size = np.empty(0), math.sqrt(self._pooled.rows)
        if self._model.errors in NEEDS_LEVERAGE:
            own, inverts = lambda: Curvature(root=self._root(best)), partial(self._inverts, best)
            root = (yield from decide("the Hessian's inverse", Curvature, own, inverts)).root

        def leverages(panel: Panel) -> Array:
            curvatures = self._derivatives(point, panel)[1]
            return np.asarray(curvatures * np.square(root.T @ panel.whitened).sum(axis=0))

        def residuals(panel: Panel) -> Array:
            return self._derivatives(point, panel)[0] * (size / self._divisor)

        counts = self._count, self._rank - self._free
        scaled = yield from pool_sandwich(self._pooled, self._model, self._rows, residuals, leverages, counts)
        return lambda: scaled().transformed(self._root(best).T * (self._divisor / size))

    # At every seat

    def _eta(self, point: Array, panel: Panel) -> Array:
        return np.asarray(self._start + panel.offset + point @ panel.whitened)

    def _residuals(self, point: Array, panel: Panel) -> Array:
        return self._family.mean(self._eta(point, panel)) - panel.target

    def _derivatives(self, point: Array, panel: Panel) -> tuple[Array, Array]:
        return self._family.derivatives(panel.target, panel.weights, self._eta(point, panel))

    def own_sums(self, point: Array) -> Sums:
        """The Hessian weighs each row by the fit, so a row may stand out in it that does not in the design."""
        longest, rank = [0.0], self._rank
        total = self._rows.sum(partial(self._newton_sums, point, longest))
        sums = Sums(float(total[0]), total[1 : 1 + rank], total[1 + rank :].reshape(rank, rank))
        if may_stand_out(max(longest), sums.hessian):
            pieces = partial(map, partial(self._weighted, point), self._rows)
            self._pooled.sentry.before_weighted_sum("the weights of a Newton step", pieces)
        return sums

    def _weighted(self, point: Array, panel: Panel) -> tuple[Indices, Array]:
        return panel.positions, panel.whitened * np.sqrt(self._derivatives(point, panel)[1])

    def _newton_sums(self, point: Array, longest: list[float], panel: Panel) -> Array:
        """`longest` gets the largest squared length among the panel's weighted rows."""
        family, y, whitened, eta = self._family, panel.target, panel.whitened, self._eta(point, panel)
        family.check_values(y, self._model.target)
        weights = panel.weights / self._divisor
        slopes, curvatures = family.derivatives(y, weights, eta)
        gradient, deviance = whitened @ slopes, weights @ family.deviance(y, eta)
        longest.append(float((curvatures * panel.squared_lengths).max(initial=0)))
        weighted = whitened * np.sqrt(curvatures)
        return np.concatenate([[deviance], gradient, (weighted @ weighted.T).ravel()])

    def _plain_baseline(self, first_deviance: float) -> Baseline:
        """Without an offset, two constants' deviances differ as they would if every target were at the mean."""
        constants = np.array([constant := self._family.link(self._mean), 0, self._start])
        at_mean = self._family.deviance(np.full(3, self._mean), constants) * self._scales.weight
        best, bare, _ = (first_deviance + (at_mean - at_mean[-1])).tolist()
        return Baseline(constant, best, bare, 0.0 if self._two_way else math.nan)

    def stepper(self) -> Stepper:
        slopes = self._whitener[int(self._problem.intercept) :]
        return Stepper(self._problem.ridge / self._divisor * (slopes.T @ slopes), self._count, self._free)

    def _inverts(self, sums: Sums, posted: Curvature) -> bool:
        """Whether it gives the leverages that this seat's own root gives. The two may differ by a rotation."""
        own, eigenvalues = self._root(sums), np.linalg.eigvalsh(sums.hessian)
        turn = np.linalg.lstsq(own, posted.root)[0]
        tolerance = min(0.5, TOLERANCE + 1e-14 * eigenvalues[-1] / eigenvalues[self._free])
        in_span = abs(own @ turn - posted.root).max() <= tolerance * abs(own).max()
        return posted.root.shape == own.shape and in_span and abs(turn.T @ turn - np.eye(len(turn))).max() <= tolerance

    # At the first seat

    def refusal(self, sums: Sums) -> Refusal | None:
        # A deviance this small leaves no row of a two-way target on the wrong side.
        smallest = 1e-4 * self._scales.weight / self._pooled.rows / self._divisor
        is_perfect = self._two_way and not self._problem.ridge and sums.deviance < smallest
        return Refusal(PERFECT_SEPARATION) if is_perfect else None

    def _root(self, sums: Sums) -> Array:
        eigenvalues, vectors = np.linalg.eigh(sums.hessian)
        return np.asarray(vectors[:, self._free :] / np.sqrt(eigenvalues[self._free :] * self._divisor))

    def _separation(self, sums: Sums) -> Separation | None:
        if not self._free:
            return None
        scales, first = self._scales, int(self._problem.intercept)
        sizes = np.hypot(scales.spreads, scales.centres * scales.spreads[0] * (1 - first))[1 - first : -1]
        directions = self._whitener @ np.linalg.eigh(sums.hessian)[1][:, : self._free]
        return Separation.from_standard(self._columns, directions, sizes, self._pooled.rows - self._count)

    def _conclude(
        self, descent: Descent, baseline: Baseline, sandwich: Callable[[], Sandwich] | None, has_constant: bool
    ) -> Outcome:
        columns, sums, standard = self._columns, descent.sums, self._whitener @ descent.point
        standard[0] += self._start
        end = SearchEnd(
            x=columns.unshift(standard),
            dropped=columns.dropped,
            rows=self._count,
            deviance=sums.deviance * self._divisor,
            null_deviance=baseline.deviance if has_constant else baseline.bare_deviance,
            separation=self._separation(sums),
            failure=descent.move.failure,
        )

        def maximum() -> Maximum:
            return Maximum(columns, self._whitener @ self._root(sums), baseline.saturated)

        return Outcome.of(end.estimate(0), infer_likelihood(self._model, end, maximum, sandwich or (lambda: None)))
