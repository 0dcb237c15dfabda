"""The secret that turns a point on the master back into coefficients."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from orthofit.client.inputs.arrays import as_numbers
from orthofit.client.inputs.problem import StandardColumns
from orthofit.client.runtime.precision import EXTENDED
from orthofit.client.runtime.triangles import solve_triangular
from orthofit.common.blocks import Array
from orthofit.common.errors import InputError

from .rotation import Rotation

# Marks a target that is all zeros once centred, whose coefficients are then exactly zero.
ZERO_TARGET_SCALE = 2.0**1000


@dataclass(frozen=True, repr=False)
class MaskSteps:
    """A mask as its two steps: with any rotation it is triangle⁻¹·rotation, and the key's offsets = triangle⁻¹·offsets.

    Multiplying by the whole mask disturbs every column by as many digits as the condition number has. The whole model
    cannot tell, but a sub-model of well-conditioned columns can. Solving by the triangle disturbs only the last digit.
    """

    triangle: Array
    rotation: Array
    offsets: Array


@dataclass(frozen=True, repr=False)
class Key:
    """Decodes the points of one encoded data set.

    With Z for the mixed standard form, the blocks hold the features Z_A[:, kept]·mask·rotation and the targets
    Z_A[:, kept]·offsets + Z_b·scales. Decoding does not need the row transform, so the key does not keep it.
    The redundant columns are Z_A[:, kept]·aliases, which only a key that is meant for refits knows.
    """

    columns: StandardColumns
    mask: Array  # a vector stands for a diagonal matrix
    offsets: Array
    scales: Array
    aliases: Array | None = None
    steps: MaskSteps | None = None
    rotation: Rotation | None = None  # None if there is none, or if it has been multiplied into the mask

    @property
    def whitens(self) -> bool:
        """True under --hide all. Otherwise the mask only scales each column."""
        return self.mask.ndim == 2

    @property
    def hides(self) -> str:
        """The value of --hide that it was made under."""
        return "all" if self.whitens else "model" if self.rotation else "rows"

    def for_target(self, target: int) -> "Key":
        one, count = slice(target, target + 1), self.columns.count
        columns = replace(self.columns, shift=np.append(self.columns.shift[:count], self.columns.shift[count + target]))
        steps = self.steps and replace(self.steps, offsets=self.steps.offsets[:, one])
        return replace(self, columns=columns, offsets=self.offsets[:, one], scales=self.scales[one], steps=steps)

    def unmask(self, directions: Array) -> Array:
        """From the blocks' coordinates to those of the kept standard columns."""
        directions = self.rotation.times(directions) if self.rotation else directions
        return self.mask @ directions if self.whitens else self.mask[:, None] * directions

    def to_blocks(self, directions: Array | None = None) -> Array:
        """The inverse of `unmask`, or without `directions` its matrix."""
        # Solving by the transpose makes the result independent of the columns' scales.
        plain = np.asarray(np.linalg.inv(self.mask.T).T if self.whitens else np.diag(1 / self.mask), np.float64)
        if directions is not None:
            plain = plain @ directions if self.whitens else directions / self.mask[:, None]
        return self.rotation.times(plain, transposed=True) if self.rotation else plain

    def standard_solution(self, points: Array) -> Array:
        """The standard columns' coefficients, from a column of `points` for each target.

        They are in extended precision, as an intercept is often the difference of large terms.
        """
        points = points.astype(EXTENDED)
        if self.steps:
            x = solve_triangular(self.steps.triangle, self.steps.rotation @ points - self.steps.offsets)
        else:
            x = self.unmask(points) - self.offsets
        return np.where(self.scales == ZERO_TARGET_SCALE, 0, self.columns.expand(x) / self.scales)

    def inverse(self, dtype: Any) -> tuple[Array, Array]:
        """The matrix of `to_blocks`, and its product with the offsets. Only a mask in steps outdoes float64."""
        if self.steps:
            back = self.steps.rotation.T.astype(dtype)
            return back @ self.steps.triangle, back @ self.steps.offsets
        inverse = self.to_blocks()
        return inverse, inverse @ self.offsets

    def decode(self, y: Any) -> Array:
        """The coefficients for the point y, which is a vector or has a column for each target.

        An intercept comes first. A redundant column's coefficient is 0.
        """
        points, expected = np.asarray(as_numbers(y, "the point"), np.float64), self.offsets.shape
        if points.shape != expected and (*points.shape, 1) != expected:
            shape = expected[:1] if expected[1] == 1 else expected
            raise InputError(f"this key decodes a point of shape {shape}, not {points.shape}")
        x = self.columns.coefficients(self.standard_solution(points.reshape(expected)))
        return x[:, 0] if points.ndim == 1 else x
