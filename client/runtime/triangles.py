"""Triangular factors, solves and products that keep the precision of their inputs. LAPACK has no extended precision."""

import ctypes
import functools
from collections.abc import Callable

import numpy as np

from orthofit.common.blocks import Array


def solve_triangular(triangle: Array, right: Array, transposed: bool = False) -> Array:
    """R⁻¹·right, or R'⁻¹·right, by substitution."""
    if transposed:
        return solve_triangular(triangle.T[::-1, ::-1], right[::-1])[::-1]
    triangle, solution = np.ascontiguousarray(triangle), np.array(right, np.result_type(triangle, right), order="C")
    for row in reversed(range(len(triangle))):
        solution[row] = (solution[row] - triangle[row, row + 1 :] @ solution[row + 1 :]) / triangle[row, row]
    return solution


@functools.cache
def _trmm() -> Callable[..., None] | None:
    """BLAS's triangular product, from SciPy's table for compiled callers. SciPy's Python wrapper would hold the GIL."""
    from scipy.linalg import cython_blas  # slow to import, and few fits need it

    capsule, python = cython_blas.__pyx_capi__["dtrmm"], ctypes.pythonapi
    signature = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", python))(capsule)
    if signature.count(b" int *") != 4:  # a build with other integers
        return None
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(("PyCapsule_GetPointer", python))
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 11)(pointer(capsule, signature))


def triangle_multiplier(triangle: Array) -> Callable[[Array], None]:
    """A function that multiplies the leading columns of some rows by this upper triangle, in place."""
    trmm, size, packed = _trmm(), len(triangle), np.ascontiguousarray(triangle, np.float64)

    def multiply(rows: Array) -> None:
        if not (trmm and rows.dtype == np.float64 and rows.flags.carray and rows.shape[1] >= size):
            rows[:, :size] = rows[:, :size] @ triangle
            return
        # BLAS stores by columns, so it sees the transposes: a lower triangle, which multiplies from the left.
        m, n, stride = (ctypes.byref(ctypes.c_int(each)) for each in (size, *rows.shape))
        one = ctypes.byref(ctypes.c_double(1))
        trmm(b"L", b"L", b"N", b"N", m, n, one, packed.ctypes.data, m, rows.ctypes.data, stride)

    return multiply


def square_triangle(rows: Array) -> Array:
    """The R of a QR of the rows, with zero rows added to make it square."""
    width = rows.shape[1]
    if len(rows) < width:
        rows = np.pad(rows, ((0, width - len(rows)), (0, 0)))
    if not np.tril(rows, -1).any():
        return rows[:width]
    return np.asarray(np.linalg.qr(rows, "r")) if rows.dtype == np.float64 else _reflect(rows.copy())


def _reflect(rows: Array) -> Array:
    """Householder's QR, in place."""
    for at in range(rows.shape[1]):
        rest = rows[at:, at:]
        if rest[1:, 0].any():
            normal = rest[:, 0].copy()
            normal[0] += np.copysign(np.sqrt(normal @ normal), normal[0])
            rest -= np.outer(normal, normal @ rest * (2 / (normal @ normal)))
    return np.triu(rows[: rows.shape[1]])
