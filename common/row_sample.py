"""A sample of rows, from which the owner or the master whitens the columns."""

import contextlib

import numpy as np

from .blocks import Array

_CHOLESKY_VALUES, _CHOLESKY_CONDITION = 2**18, 1e4
_SMALL_TRIANGLE = 128


def sketch_rows(rows: int, columns: int) -> int:
    """An eighth of the rows, held between 4 and 200 per column."""
    return min(rows, max(4 * (columns + 1), min(rows // 8, 200 * (columns + 1))))


def invert_triangle(triangle: Array) -> Array:
    """The inverse of an upper triangle, by halves. NumPy's own ignores the zeros, and takes four times as long."""
    inverse = np.zeros(triangle.shape)
    _invert_into(inverse, triangle)
    return inverse


def _invert_into(inverse: Array, triangle: Array) -> None:
    if len(triangle) <= _SMALL_TRIANGLE:
        inverse[:] = np.linalg.inv(triangle)
        return
    first, last = slice(len(triangle) // 2), slice(len(triangle) // 2, None)
    for half in (first, last):
        _invert_into(inverse[half, half], triangle[half, half])
    inverse[first, last] = inverse[first, first] @ -(triangle[first, last] @ inverse[last, last])


def triangular_factor(rows: Array) -> tuple[Array, Array | None]:
    """QR's R. Cholesky gives it several times faster, and as good, if the rows are well conditioned.

    To tell that takes R's inverse, which is then returned too.
    """
    if rows.size > _CHOLESKY_VALUES:
        with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            gram = rows.T @ rows
            triangle = np.asarray(np.linalg.cholesky(gram).T, np.float64)
            inverse = invert_triangle(triangle)
            if (np.sqrt(gram.diagonal()) @ np.abs(inverse) < _CHOLESKY_CONDITION).all():
                return triangle, inverse
    return np.asarray(np.linalg.qr(rows, "r")), None
