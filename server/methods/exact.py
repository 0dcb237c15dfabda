"""The exact method: remember each block's newest gradient gᵢ and the point yᵢ where it was taken.

    y ← mean(yᵢ) − η·K·mean(gᵢ)

This is the Finito / DAve-RPG update, which tolerates any delay. While every block is fresh,
one of the `shortcuts` cuts the rounds.

Progress is judged once per sweep, that is, once every block has answered anew. If the error grows
or stands still, the rule returns to its best point: without the shortcut the first time, and with
half the step after that. It converges only in a round where all blocks answer at one point.

The step η comes from `geometry`. The error is the whitened gradient's norm over the encoded target's, which under
--hide all is about ‖A(x − x*)‖ / ‖residual‖.
"""

import math
from typing import Any

import numpy as np

from orthofit.common.blocks import Array

from .geometry import Geometry
from .rules import Question, Rule
from .shortcuts import choose_shortcut

_ROUNDING = 1e-15
_GROWTH = 30  # the error may swing by this much before it counts as diverging
_SWEEPS_AT_FLOOR = 3
_SWEEPS_STUCK = 12
_MOST_RETREATS = 40


def _norm(vector: Array) -> float:
    return math.sqrt(vector @ vector)


class Exact(Rule):
    """The rule that this module describes. `scale` is the norm that errors are relative to.

    Once the error is under `_floor`, a lack of progress is put down to rounding, and the job may converge there.
    """

    keeps_late_answers = True

    def __init__(self, geometry: Geometry, scale: float, tol: float | None, quorum: int) -> None:
        layout = geometry.layout
        self._geometry, self._scale, self._tol = geometry, scale, max(tol or 0.0, _ROUNDING)
        self._floor = max(1e-11, 2e-14 * geometry.condition)
        self._fresh_rounds = 3 * math.ceil(layout.blocks / quorum)
        self._points = np.zeros((layout.blocks, layout.columns))
        self._gradients = np.zeros_like(self._points)
        self._heard = np.zeros(layout.blocks, int)  # the round of each block's answer, or 0
        self._shortcut = choose_shortcut(geometry)
        self._retreats = 0
        self._first_round = 1  # answers to earlier rounds come from before a retreat
        self._sweep_start, self._sweep_error, self._idle_sweeps = 1, 0.0, 0
        self._best, self._best_error = np.zeros(layout.columns), math.inf
        self._move_to(self._best)

    def _move_to(self, point: Array) -> None:
        """Set the current point, in whitened coordinates, and the operand that workers are sent for it."""
        whitener = self._geometry.preconditioner
        self._point, self._operand = point, point if whitener is None else whitener @ point

    def ask(self, block: int, round: int) -> Question:
        return Question(round, self._operand, self._point)

    def record(self, block: int, question: Question, value: Array) -> None:
        if question.round >= self._first_round and question.round > self._heard[block]:
            step = question.point - self._points[block]
            if self._heard[block] and _norm(step) > self._floor * self._scale:  # a shorter one shows only rounding
                self._shortcut.learn(block, step, value - self._gradients[block])
            self._points[block], self._gradients[block] = question.point, value
            self._heard[block] = question.round

    def close_round(self, round: int) -> None:
        """Estimate the error. Then either converge, or step to the next point and judge the sweep if it is over."""
        heard, oldest = int(np.count_nonzero(self._heard)), int(self._heard.min())
        gradient = self._gradients.sum(axis=0) * (len(self._heard) / heard)
        if self._geometry.preconditioner is not None:
            gradient = gradient @ self._geometry.preconditioner
        self.error = _norm(gradient) / (2 * self._geometry.lowest_eigenvalue * self._scale)
        patience = _SWEEPS_AT_FLOOR if self.error <= 3 * _ROUNDING else _SWEEPS_STUCK
        at_floor = self._idle_sweeps >= patience and self._best_error <= self._floor
        if oldest == round and self.error <= (self._floor if at_floor else self._tol):
            self.finished = self.converged = True
            return

        # Averaging differences, not points, keeps the last digits.
        centre = self._point + (self._points[self._heard > 0] - self._point).mean(axis=0)
        measured = centre
        if oldest and round - oldest <= self._fresh_rounds and not self._retreats:
            centre, gradient = self._shortcut.propose(centre, gradient, self._points - centre)
        else:
            self._shortcut.pause()
        point = centre - self._geometry.exact_step / 2 ** max(0, self._retreats - 1) * gradient
        moved = _norm(point - self._point) / self._scale
        self._move_to(point)
        # A point that has stopped moving can gain only from the blocks that are behind.
        self.needs_all = max(self.error, moved / 10) <= self._tol or moved < self.error / 1000
        self._sweep_error = max(self._sweep_error, self.error, min(moved, 10 * self.error))
        if oldest >= self._sweep_start or self.error > 1e6:
            self._judge_sweep(round, measured)

    def _judge_sweep(self, round: int, measured: Array) -> None:
        """Keep `measured` as the best point if this sweep's error is the lowest. Retreat if it grows or is stuck.

        In few dimensions stale gradients can cancel by luck, so the best error falls at most tenfold per sweep.
        """
        error, self._sweep_error, self._sweep_start = self._sweep_error, 0.0, round + 1
        if error < min(self._best_error, 1e6):
            self._best_error = max(error, min(self._best_error, 1) / 10)
            self._best, self._idle_sweeps = measured, 0
            return
        self._idle_sweeps += 1
        if error <= self._floor:
            self.needs_all |= self._idle_sweeps >= _SWEEPS_AT_FLOOR
        elif error > min(_GROWTH * self._best_error, 1e6) or self._idle_sweeps >= _SWEEPS_STUCK:
            self._retreat(round)

    def _retreat(self, round: int) -> None:
        """Go back to the best point, and forget every gradient.

        The next round waits for all blocks. The gradients of only some of them do not sum to zero even at the
        optimum, so a step from those would throw the point off again.
        """
        self._retreats += 1
        if self._retreats > _MOST_RETREATS:
            self.failure = "no step size makes progress. Are the blocks mixed and whitened as declared?"
        self._move_to(self._best)
        self._gradients[:], self._heard[:] = 0, 0
        self._first_round, self._idle_sweeps, self.needs_all = round + 1, 0, True
        self._best_error *= 2  # otherwise one lucky figure that no step can repeat would force retreats for ever

    def result(self) -> Array:
        if self.converged or not self._idle_sweeps:
            return self._operand
        whitener = self._geometry.preconditioner
        return self._best if whitener is None else whitener @ self._best

    def checkpoint(self) -> dict[str, Any]:
        return {"point": self.result(), "retreats": self._retreats}

    def resume(self, checkpoint: dict[str, Any]) -> None:
        whitener, point = self._geometry.preconditioner, checkpoint["point"]
        self._best = point if whitener is None else np.linalg.lstsq(whitener, point)[0]
        self._retreats = checkpoint["retreats"]
        self._move_to(self._best)
