"""The secret rotation Q of a row's columns, in O(d) operations for a row of d.

From 512 columns on, Q' is four passes of the butterfly networks that `mix` uses: each deals the columns into secret
groups of 512, flips secret signs, and turns every group. Under 512 columns, Q is one Haar matrix.

A key file holds the groups, signs and tangents themselves. So what a pass does with them is part of that format, and
tests/client/test_rotation.py pins it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from orthofit.common import compiled
from orthofit.common.blocks import Array

from .keystream import Keystream
from .transforms.butterflies import GROUP, Butterflies

PASSES = 4


@dataclass(frozen=True, repr=False)
class Rotation:
    """It has `passes`, or else it is `dense`."""

    size: int
    passes: tuple[Butterflies, ...] = ()
    dense: Array | None = None

    @classmethod
    def draw(cls, stream: Keystream, size: int, passes: int = PASSES) -> Self:
        """`passes` is for experiments, which need a rotation that blends too little."""
        if size < GROUP:
            return cls.haar(stream, size)
        return cls(size, tuple(Butterflies.draw(stream, np.arange(size)) for _ in range(passes)))

    @classmethod
    def haar(cls, stream: Keystream, size: int) -> Self:
        return cls(size, dense=stream.haar(1, size)[0])

    def times(self, matrix: Array, transposed: bool = False) -> Array:
        """Q·matrix or Q'·matrix, in the matrix's precision."""
        if self.dense is not None:
            return (self.dense.T if transposed else self.dense) @ matrix
        turned = np.array(matrix, order="C")
        for each in self.passes if transposed else reversed(self.passes):
            each.apply(turned, not transposed, threaded=False)
        return turned

    def matrix(self) -> Array:
        return self.times(np.eye(self.size)) if self.dense is None else self.dense

    @cached_property
    def _packed(self) -> list[Array]:
        """All passes' groups in one series. A group that overlaps an earlier one comes after it here too."""
        return [np.concatenate([getattr(each, name) for each in self.passes]) for name in ("rows", "signs", "turns")]

    def turn_rows(self, rows: Array, scales: Array | None = None) -> None:
        """Multiply the rows' first `size` columns by their `scales` and then by Q, in place."""
        scales = np.ones(self.size) if scales is None else scales
        if self.dense is not None:
            rows[:, : self.size] = rows[:, : self.size] * scales @ self.dense
        elif compiled.kernels and rows.dtype == np.float64 and rows.flags.c_contiguous:
            compiled.kernels.turn_columns(rows, rows.shape[1], scales, *self._packed)
        else:
            rows[:, : self.size] = self.times((rows[:, : self.size] * scales).T, transposed=True).T
