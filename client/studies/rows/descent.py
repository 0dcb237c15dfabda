"""Newton's method on any loss that is a sum over the sites. It knows no model: an `Objective` gives it the sums.

In each step the seats add up the deviance, the gradient and the Hessian at the current point. The first seat posts the
next point, and each other seat checks that against the same sums.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial

import numpy as np

from orthofit.client.studies.protocol.requests import Program, Refusal, decide, sum_scaled
from orthofit.common.blocks import Array

from .moves import Move, Stepper, Sums

_MOST_STEPS = 60
_MOST_STEPS_WHEN_SEPARATED = 120


class Objective(ABC):
    """A convex loss at one seat, in coordinates where the search starts at 0 and the pooled Hessian is close to I.

    `overflow` is the reason for the refusal if the sums at the start are too large.
    """

    overflow = "the values are too large or too small for this model. Scale them."

    @abstractmethod
    def own_sums(self, point: Array) -> Sums:
        """Over this site's rows. It is the only method that may read them outside a secure sum of its own."""

    @abstractmethod
    def stepper(self) -> Stepper:
        """It is asked for in each step, since `set_aside` may change it."""

    def refusal(self, sums: Sums) -> Refusal | None:
        """The first seat asks this before each move, in case the pooled sums prove that there is no minimum."""
        return None

    def review(self, move: Move, best: Sums, overflowed: bool) -> None:  # noqa: B027
        """Every seat calls this after each move, and it may refuse. `best` are the sums at the move's origin."""

    def set_aside(self, point: Array, flat: Array) -> Program[bool]:
        """Leave out the rows that the `flat` directions move, and return whether that was done.

        If it never is, a search that finds no minimum ends with a failure once it has used its steps.
        """
        yield from ()
        return False


@dataclass(frozen=True)
class Descent:
    """The last `move`, the pooled `sums` at its origin, and the deviance at 0."""

    move: Move
    sums: Sums
    first_deviance: float

    @property
    def point(self) -> Array:
        """The minimum, or after a failure the best point."""
        return self.move.origin if self.move.failure else self.move.point


def descend(objective: Objective, size: int, at_zero: Sums | None = None) -> Program[Descent]:
    """Minimise over points of this `size`. If the pooled sums `at_zero` are known, they are not taken again."""
    move = _start_at(np.zeros(size))
    first_deviance, best, steps = math.nan, None, 0
    while not move.last:
        point, steps = move.point, steps + 1
        sums = at_zero if at_zero and steps == 1 else (yield from _pool_sums(objective, point))
        if steps == 1:
            if sums is None:
                raise Refusal(objective.overflow)
            first_deviance = sums.deviance
        stepper = objective.stepper()
        left = (_MOST_STEPS_WHEN_SEPARATED if stepper.free else _MOST_STEPS) - steps
        choose = partial(_choose, objective, stepper, move, sums, left)
        follows = partial(stepper.follows, move=move, sums=sums, steps_left=left)
        move = yield from decide("the next point", Move, choose, follows)
        best = sums if np.array_equal(move.origin, point) else best
        assert best is not None
        objective.review(move, best, sums is None)
        if move.flat is not None and not move.last and (yield from objective.set_aside(move.origin, move.flat)):
            move = _start_at(move.origin - move.flat @ (move.origin @ move.flat))
    assert best is not None
    return Descent(move, best, first_deviance)


def _start_at(point: Array) -> Move:
    return Move(origin=point, step=np.zeros(len(point)), loss=math.inf)


def _pool_sums(objective: Objective, point: Array) -> Program[Sums | None]:
    """None if they have overflowed at some seat."""
    words = "the deviance, gradient and Hessian at the current point"
    total = yield from sum_scaled(words, lambda: objective.own_sums(point).flat())
    return None if total is None else Sums.from_flat(total, len(point))


def _choose(objective: Objective, stepper: Stepper, move: Move, sums: Sums | None, steps_left: int) -> Move:
    if sums and (refusal := objective.refusal(sums)):
        raise refusal
    return stepper.choose(move, sums, steps_left)
