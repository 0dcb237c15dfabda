"""Encoding the two factors of a product A'B. It survives the mixing of rows, and the masks come off afterwards."""

from dataclasses import dataclass

import numpy as np

from orthofit.client.inputs.problem import Problem
from orthofit.client.runtime.progress import Progress
from orthofit.common.blocks import Array, Layout

from .blocks import Blocks
from .encoder import inverse_scales, mix_and_sketch
from .keystream import Keystream
from .options import EncodingOptions
from .rotation import Rotation
from .whitening import Sketch


class _Mask:
    """Scales one side's columns, and as `hide` asks whitens and rotates them. masked·factor gives them back."""

    def __init__(self, sketch: Sketch, side: slice, hide: str, stream: Keystream) -> None:
        norms = sketch.norms[side]
        self._side, self._scales = side, inverse_scales(norms)
        self._triangle, self._rotation = None, None
        if hide == "model":  # a power of two would leave a trace of each column's unit
            self._scales = self._scales / np.where(norms > 0, norms * self._scales, 1)
        self.factor = np.diag(1 / self._scales)
        if hide == "rows" or not len(norms):
            return
        if hide == "all":
            self._triangle = np.asarray(
                np.linalg.qr(sketch.triangle[:, side] * (sketch.units[side] * self._scales), "r")
            )
            # A redundant column leaves rounding errors, or nothing. Either way the solve below is stable.
            diagonal = self._triangle.diagonal()
            np.fill_diagonal(self._triangle, np.where(abs(diagonal) < 1e-16, 1e-16, diagonal))
            self.factor = self._triangle / self._scales
        self._rotation = Rotation.draw(stream, len(norms))
        self.factor = self._rotation.times(self.factor, transposed=True) * (norms > 0)

    def __call__(self, rows: Array) -> Array:
        masked = (rows[:, self._side] * self._scales).astype(np.float64, copy=False)
        if self._triangle is not None:
            from scipy.linalg import solve_triangular  # slow to import, and few fits need it

            # Multiplying by an inverse would lose as many digits as the columns' condition number has.
            masked = solve_triangular(self._triangle, masked.T, trans="T", check_finite=False).T
        if self._rotation:
            self._rotation.turn_rows(masked)
        return masked


@dataclass(frozen=True)
class EncodedFactors:
    """The blocks hold [Ã B̃], where ΠA = Ã·left and ΠB = B̃·right."""

    blocks: Blocks
    left: Array
    right: Array


def encode_factors(problem: Problem, options: EncodingOptions, progress: Progress) -> EncodedFactors:
    """A is the problem's features, and B its targets. Unlike in least squares, no column is dropped."""
    stream = Keystream(options.seed)
    rows, sketch, _ = mix_and_sketch(problem, options, stream, progress)
    sides, secrets = (slice(problem.columns), slice(problem.columns, None)), stream.branch("mask")
    left, right = (_Mask(sketch, side, options.hide, secrets) for side in sides)
    layout = Layout(rows.count, problem.columns, problem.targets, options.block_count(problem))
    blocks = Blocks(rows, layout, False, lambda part: np.hstack([left(part), right(part)]))
    return EncodedFactors(blocks, left.factor, right.factor)
