"""What the update rules know of a data set's curvature, without solving anything.

Mixed rows behave like Gaussian ones. Once the columns are whitened by a sketch of s rows, the
spectrum of a block's Gram matrix follows Wachter's law, whose edges depend on the sizes alone.
"""

import contextlib
from dataclasses import dataclass

import numpy as np

from orthofit.common.blocks import Array, Layout
from orthofit.common.errors import InputError
from orthofit.common.row_sample import invert_triangle, triangular_factor


@dataclass(frozen=True)
class Geometry:
    """The shape of a data set A, and how well a sketch of `sketch_rows` rows has whitened it.

    `preconditioner` is a matrix P such that AP is close to orthonormal, or None if the owner's mask has made A so
    already. `condition` and `norm` are the sketch's estimates of A's condition number and largest singular value.
    """

    layout: Layout
    sketch_rows: int
    preconditioner: Array | None = None
    condition: float = 1.0
    norm: float = 1.0

    @property
    def _distortion(self) -> float:
        """The square of the relative error in singular values that comes of whitening by a sample."""
        share = min(1.0, self.sketch_rows / self.layout.rows)
        return min(0.5, (self.layout.columns + 1) / self.sketch_rows * (1 - share))

    @property
    def lowest_eigenvalue(self) -> float:
        """The lower edge of the spectrum of the whitened Gram matrix."""
        return float((1 + self._distortion**0.5) ** -2)

    @property
    def highest_eigenvalue(self) -> float:
        """The upper edge of the same spectrum."""
        return float((1 - self._distortion**0.5) ** -2)

    @property
    def exact_step(self) -> float:
        """2/(μ+L), capped at 1.8/L, where μ and L bound K times one block's Hessian."""
        blocks, b = self.layout.blocks, self._distortion
        a = (self.layout.columns + 1) * (blocks - 1) / self.layout.rows
        half_width = float((a + b - a * b) ** 0.5)
        upper = 2 * min(((1 + half_width) / (1 - b)) ** 2, blocks * self.highest_eigenvalue)
        lower = 2 * (max(0.0, 1 - half_width) / (1 - b)) ** 2
        return min(2 / (lower + upper), 1.8 / upper)


def whiten(layout: Layout, sample: Array) -> Geometry:
    """Compute a preconditioner from a sample of A's rows. Raise if the sample's columns are dependent."""
    count = len(sample)
    (triangle, inverse), scale = triangular_factor(sample), (layout.rows / count) ** 0.5
    with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        inverse = (invert_triangle(triangle) if inverse is None else inverse) / scale
        norm = _largest_singular_value(triangle) * scale
        condition = norm * _largest_singular_value(inverse)
        if condition < 1e15:
            return Geometry(layout, count, inverse, condition, norm)
    raise InputError("the data set's columns are linearly dependent, or its rows are not mixed")


def exactly_whitened(layout: Layout, preconditioner: Array) -> Geometry:
    """For a P that was computed from all rows, of an A whose norm is about 1.

    P may be singular. The search then stays within its range, which is how a study leaves redundant columns out.
    """
    with np.errstate(all="ignore"):
        condition = _largest_singular_value(preconditioner)
    if not 0 < condition < 1e15:
        raise InputError("the preconditioner is zero, or too large")
    return Geometry(layout, layout.rows, preconditioner, condition)


def _largest_singular_value(matrix: Array) -> float:
    """Estimate it by power iteration, as a full SVD would take longer than the job."""
    vector, value = np.random.default_rng(0).standard_normal(len(matrix)), 0.0
    for _ in range(30):
        image = matrix @ (vector / np.linalg.norm(vector))
        value = float(np.linalg.norm(image))
        vector = (image / value) @ matrix
    return value
