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
    if len(triangle) <= _SMALL_TRIANGLE:
        return np.asarray(np.linalg.inv(triangle), np.float64)
    half, inverse = len(triangle) // 2, np.zeros(triangle.shape)
    first = inverse[:half, :half] = invert_triangle(triangle[:half, :half])
    last = inverse[half:, half:] = invert_triangle(triangle[half:, half:])
    inverse[:half, half:] = -first @ (triangle[:half, half:] @ last)
    return inverse


def triangular_factor(rows: Array) -> Array:
    """QR's R. Cholesky gives it several times faster, and as good, if the rows are well conditioned."""
    if rows.size > _CHOLESKY_VALUES:
        with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            gram = rows.T @ rows
            triangle = np.asarray(np.linalg.cholesky(gram).T, np.float64)
            if (np.sqrt(gram.diagonal()) @ np.abs(invert_triangle(triangle)) < _CHOLESKY_CONDITION).all():
                return triangle
    return np.asarray(np.linalg.qr(rows, "r"))
