"""The first seat's choice of each Newton step from the pooled sums, and the other seats' check of it. No I/O.

A step that does not lower the deviance is halved. The search stops once a step moves no row's linear predictor by 1e-8.
If a step has a curvature under 1e-12, the directions with one under 1e-9 count as separating, provided that every row
which they move is already predicted.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from orthofit.client.results.separation import SEPARATING_MOVE, UNSETTLED_SEPARATION
from orthofit.client.studies.protocol.requests import symmetric, upper_half
from orthofit.common.blocks import Array
from orthofit.common.records import PackedArray, Record

_TOLERANCE = 1e-8  # the most that the last step may move one row's η. The error after it is about its square.
_ROUNDING = 1e-5  # a step this small that has stopped shrinking is rounding alone
_LONGEST_FIRST_STEP = 4.0
_FLAT = 1e-12  # the curvature along a direction in which the likelihood has no maximum
_NEARLY_FLAT = 1e-9  # other such directions may lag a few steps behind
_SAME = 1e-6  # the share by which two machines' steps may differ, if the Hessian is well conditioned
_NOISE = 100 * float(np.finfo(np.float64).eps)  # of an eigenvalue, beside the largest


class Move(Record):
    """The first seat's decision after a sum: go to `origin + step`, which is the answer if it is the `last` move.

    `origin` is the best point so far, and `loss` the loss there. `failure` says why the search ends without an answer.
    `flat` has the orthonormal directions that seem to separate, if a new one has shown.
    """

    origin: PackedArray
    step: PackedArray
    loss: float
    last: bool = False
    failure: str | None = None
    flat: PackedArray | None = None

    @property
    def point(self) -> Array:
        return self.origin + self.step


@dataclass(frozen=True)
class Sums:
    """At one point. The gradient and Hessian are those of half the deviance."""

    deviance: float
    gradient: Array
    hessian: Array

    def flat(self) -> Array:
        return np.concatenate([[self.deviance], self.gradient, upper_half(self.hessian)])

    @classmethod
    def from_flat(cls, values: Array, size: int) -> Self:
        return cls(float(values[0]), values[1 : 1 + size], symmetric(values[1 + size :], size))


@dataclass(frozen=True)
class Stepper:
    """`penalty` is the ridge's Hessian. `free` counts the directions that move none of the `rows` that are left."""

    penalty: Array
    rows: int
    free: int
    tolerance: float = _TOLERANCE

    def choose(self, move: Move, sums: Sums | None, steps_left: int) -> Move:
        """Take a Newton step from the point of these sums, or a shorter step from the last origin if it was better."""
        point, penalty = move.point, self.penalty
        loss = math.inf if sums is None else sums.deviance + float(point @ penalty @ point)
        failure = None if steps_left else "it used all of its steps" if move.flat is None else UNSETTLED_SEPARATION
        if sums is None or loss > move.loss + 1e-10 * (1 + abs(move.loss)):
            step = move.step / (2 if sums else 8)
            return Move(origin=move.origin, step=step, loss=move.loss, last=bool(failure), failure=failure)
        eigenvalues, vectors = np.linalg.eigh(sums.hessian + penalty)
        curved, directions = eigenvalues[self.free :], vectors[:, self.free :]
        curved = curved.clip(1e-15 * curved.max(initial=1e-200))
        step = -directions @ ((sums.gradient + penalty @ point) @ directions / curved)
        length = float(np.linalg.norm(step))
        # No row's η moves further than this, if the weights are equal.
        reach, last_reach = (math.sqrt(self.rows) * float(np.linalg.norm(each)) for each in (step, move.step))
        if reach <= self.tolerance or 0 < last_reach / 2 < reach < _ROUNDING:
            return Move(origin=point, step=step, loss=loss, last=True)
        is_flat = not penalty.any() and reach > SEPARATING_MOVE and step @ sums.hessian @ step < _FLAT * length**2
        flat = vectors[:, eigenvalues < _NEARLY_FLAT] if is_flat else None
        step = step * min(1, max(_LONGEST_FIRST_STEP, float(np.linalg.norm(point))) / length)
        return Move(origin=point, step=step, loss=loss, last=bool(failure), failure=failure, flat=flat)

    def follows(self, posted: Move, move: Move, sums: Sums | None, steps_left: int) -> bool:
        """Whether `posted` is what `choose` gives, but for rounding. A point far out would weigh one row alone."""
        own = self.choose(move, sums, steps_left)
        same_loss = math.isclose(posted.loss, own.loss, rel_tol=1e-9)
        if not (same_loss and np.array_equal(posted.origin, own.origin) and posted.step.shape == own.step.shape):
            return False
        if sums is None or not np.array_equal(own.origin, move.point):
            return np.array_equal(posted.step, own.step) and (posted.last, posted.flat) == (own.last, None)
        eigenvalues, vectors = np.linalg.eigh(sums.hessian + self.penalty)
        length, largest = float(np.linalg.norm(own.step)), max(eigenvalues.max(initial=0), 1e-200)
        # A step's share along a direction is as uncertain as that direction's curvature.
        doubt = _NOISE / (eigenvalues / largest).clip(
            max(1e-15, eigenvalues[self.free :].min(initial=largest) / largest)
        )
        cancelled = float(np.linalg.norm(sums.gradient)) / largest
        allowed = _SAME * length + doubt * (length + cancelled) + doubt.max(initial=0) * abs(own.step @ vectors)
        longest = max(_LONGEST_FIRST_STEP, float(np.linalg.norm(own.origin))) * (1 + _SAME)
        if not ((abs((posted.step - own.step) @ vectors) <= allowed).all() and np.linalg.norm(posted.step) <= longest):
            return False
        if posted.last and not own.last and math.sqrt(self.rows) * length > max(10 * _ROUNDING, 2 * self.tolerance):
            return False
        return posted.flat is None or (not self.penalty.any() and _is_flat(posted.flat, sums.hessian, eigenvalues))


def _is_flat(directions: Array, hessian: Array, eigenvalues: Array) -> bool:
    """Whether these are orthonormal, and are all the directions in which the Hessian is flat."""
    count, noise = directions.shape[1], _NOISE * eigenvalues.max()
    return bool(
        np.count_nonzero(eigenvalues < _NEARLY_FLAT / 2) <= count
        and eigenvalues.min() < 2 * _FLAT + noise
        and abs(directions.T @ directions - np.eye(count)).max() < 1e-12
        and np.linalg.norm(hessian @ directions, 2) < 2 * _NEARLY_FLAT + noise
    )
