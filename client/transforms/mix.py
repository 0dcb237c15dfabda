"""The default transform: stages of small secret rotations on secret groups of rows.

A stage deals the rows into groups by a secret permutation, flips secret signs, and multiplies each
group by a Haar matrix. Groups go back where they came from, so the whole transform works in place
and needs no power of two. After log_r N stages a row has reached every other; two more make the
result look Gaussian, even for a column with a single 1.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...common.blocks import Array
from ..keystream import Indices, Keystream
from ..threads import in_threads, spans
from .base import Transform

_DENSE_ROWS = 128  # up to here one Haar matrix is both cheaper and better
_SMALLEST_GROUP, _LARGEST_GROUP = 32, 40
_MATRICES_PER_STAGE = 64
_KEPT_BYTES = 2**28


@dataclass(frozen=True)
class Stage:
    """Consecutive entries of `order` form the groups, and consecutive groups share a matrix."""

    order: Indices
    signs: Array
    matrices: Array
    last: Array  # the last group's, which also takes the rows that are left over

    @property
    def groups(self) -> int:
        return (len(self.order) - len(self.last)) // int(self.matrices.shape[-1])

    def run(self, data: Array, transpose: bool) -> None:
        size, groups = self.matrices.shape[-1], self.groups

        def rotate(span: slice) -> None:
            rows = slice(span.start * size, span.stop * size)
            matrices = self.matrices[np.arange(span.start, span.stop) * len(self.matrices) // groups]
            _rotate(data, self.order[rows], self.signs[rows], matrices, transpose)

        in_threads(rotate, spans(groups, 8 * size * max(size, data.shape[1]), 2**20))
        rest = slice(groups * size, None)
        _rotate(data, self.order[rest], self.signs[rest], self.last[None], transpose)


def _rotate(data: Array, rows: Indices, signs: Array, matrices: Array, transpose: bool) -> None:
    count, size, _ = matrices.shape
    signed = matrices * signs.reshape(count, 1, size)
    groups = data.take(rows, axis=0).reshape(count, size, -1)
    with np.errstate(all="ignore"):  # NaN and infinity are reported once the sketch finds them
        data[rows] = ((signed.transpose(0, 2, 1) if transpose else signed) @ groups).reshape(len(rows), -1)


def stage_plan(rows: int) -> tuple[int, int]:
    """Rows per group, and stages. A slightly larger group is cheaper than one more stage."""
    if rows <= _DENSE_ROWS:
        return rows, 1
    levels = math.ceil(math.log(rows, _LARGEST_GROUP))
    size = _SMALLEST_GROUP
    while size**levels < rows:
        size += 1
    return size, levels + 2


class Mix(Transform):
    def __init__(self, rows: int, stream: Keystream) -> None:
        super().__init__(rows, stream)
        self._group, self.depth = stage_plan(rows)
        self._kept: dict[int, Stage] = {}

    def stage(self, index: int) -> Stage:
        if index in self._kept:
            return self._kept[index]
        stream, size = self._stream.branch(f"stage {index}"), self._group
        matrices = stream.haar(min(self.rows // size - 1, _MATRICES_PER_STAGE), size)
        last = stream.haar(1, size + self.rows % size)[0]
        return Stage(stream.permutation(self.rows), stream.signs(self.rows), matrices, last)

    def _run(self, data: Array, transpose: bool) -> Array:
        # For a single vector, drawing the secrets would cost more than using them, and more vectors follow.
        keep = data.shape[1] == 1 and 16 * self.rows * self.depth <= _KEPT_BYTES
        for index in range(self.depth)[:: -1 if transpose else 1]:
            stage = self.stage(index)
            if keep:
                self._kept[index] = stage
            stage.run(data, transpose)
        return data

    def apply(self, data: Array) -> Array:
        return self._run(data, transpose=False)

    def transpose(self, data: Array) -> Array:
        return self._run(data, transpose=True)
