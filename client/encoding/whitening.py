"""What a sketch of the mixed rows tells: which columns are redundant, and how to whiten the rest."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from orthofit.client.runtime.triangles import solve_triangular
from orthofit.common.blocks import Array, Indices
from orthofit.common.row_sample import invert_triangle, triangular_factor

from .key import ZERO_TARGET_SCALE

# True dependencies measure about 1e-15 on this scale, and the weakest column of NIST's Filip 1e-10.
_REDUNDANT = 1e-13
_EPS = float(np.finfo(np.float64).eps)


@dataclass(frozen=True)
class Sketch:
    """The R of a QR of sampled rows, scaled to stand for all rows: R'R ≈ Z'Z, columns in `units`."""

    triangle: Array
    units: Array  # powers of two, which keep squares from overflowing
    inverse: Array | None = None  # the triangle's, if it was found on the way

    @cached_property
    def norms(self) -> Array:
        norms: Array = np.linalg.norm(self.triangle, axis=0) * self.units
        return norms


def reduce_sample(pieces: Iterable[Array], total_rows: int) -> Sketch | None:
    """The sketch of a sample of rows, given in pieces that it overwrites. None if the rows are not finite."""
    triangle, inverse, units, count = None, None, None, 0
    for piece in pieces:
        with np.errstate(over="ignore"):
            rows = np.asarray(piece, np.float64)
        largest = np.maximum(rows.max(axis=0), -rows.min(axis=0))
        if not (largest < 1e295).all():
            return None
        if units is None:
            units = np.ldexp(1.0, np.frexp(largest)[1].clip(-900))
        rows *= 1 / units
        triangle, inverse = triangular_factor(rows if triangle is None else np.vstack([triangle, rows]))
        count += len(rows)
    assert triangle is not None
    assert units is not None
    square = np.pad(triangle, ((0, len(units) - len(triangle)), (0, 0)))
    square *= (scale := (total_rows / count) ** 0.5)
    if inverse is not None:
        inverse /= scale
    return Sketch(square, units, inverse)


@dataclass(frozen=True)
class Whitening:
    """Which columns are not redundant, and the matrix that makes those close to orthonormal."""

    kept: Indices
    whitener: Array  # W: Z[:, kept]·W is close to orthonormal
    basis: Array  # that matrix's columns, in the sketch's coordinates


def whiten(sketch: Sketch, offsets: Array) -> Whitening:
    """Whiten the first len(offsets) columns, without those that the earlier ones explain up to rounding.

    `offsets` are the norms of what centring took away, as a value's rounding goes by its raw size.
    A column is redundant when what is left of it is tiny beside the terms that cancelled to leave it.
    """
    part, units = sketch.triangle[: len(offsets), : len(offsets)], sketch.units[: len(offsets)]
    with np.errstate(over="ignore"):
        sizes = np.minimum(np.hypot(np.linalg.norm(part, axis=0), offsets / units), 1e100)
    basis, inverse, kept = None, None, np.arange(len(units))
    if (np.abs(part.diagonal()) > _REDUNDANT * sizes).all():
        with np.errstate(all="ignore"):
            inverse = invert_triangle(part) if sketch.inverse is None else sketch.inverse[: len(part), : len(part)]
        basis = np.eye(len(units)) if (sizes @ np.abs(inverse) < 1 / _REDUNDANT).all() else None
    if basis is None or inverse is None:
        kept, inverse, basis = _orthogonalise(part, sizes)
    return Whitening(kept, inverse / units[kept, None], basis)


def _orthogonalise(part: Array, sizes: Array) -> tuple[Indices, Array, Array]:
    """Gram-Schmidt, done twice per column for accuracy. Unlike LAPACK's QR, it can skip a redundant column."""
    basis, inverse = np.zeros(part.shape[::-1]), np.zeros((part.shape[1],) * 2)
    kept: list[int] = []
    for column, values in enumerate(part.T):
        rank = len(kept)
        along = basis[:rank] @ values
        rest = values - along @ basis[:rank]
        again = basis[:rank] @ rest
        rest -= again @ basis[:rank]
        weights, length = inverse[:rank, :rank] @ (along + again), np.linalg.norm(rest)
        if length > _REDUNDANT * (sizes[column] + np.abs(weights) @ sizes[kept]):
            basis[rank], inverse[:rank, rank], inverse[rank, rank] = (
                rest / length,
                -weights / length,
                1 / length,
            )
            kept.append(column)
    return np.array(kept, np.int64), inverse[: len(kept), : len(kept)], basis[: len(kept)].T


def condition(sketch: Sketch, whitening: Whitening) -> float:
    """About the condition number of the kept columns, once each has been scaled to length 1."""
    return float(np.linalg.norm(sketch.norms[whitening.kept] @ np.abs(whitening.whitener)))


def whitened_columns(sketch: Sketch, whitening: Whitening) -> Array:
    """Every column's coordinates along the whitened ones. Those of the kept columns form a triangle."""
    coordinates: Array = whitening.basis.T @ sketch.triangle[: len(whitening.basis)] * sketch.units
    return coordinates


def find_aliases(sketch: Sketch, whitening: Whitening, redundant: list[int]) -> Array:
    """The matrix that makes these redundant columns out of the kept ones."""
    if not redundant:
        return np.empty((len(whitening.kept), 0))
    along = whitened_columns(sketch, whitening)
    return solve_triangular(along[:, whitening.kept], along[:, redundant])


def first_guess(sketch: Sketch, whitening: Whitening, columns: int) -> tuple[Array, Array]:
    """The sketch's own solution x0 for each target, and its residual's norm ρ."""
    targets, norms = sketch.triangle[:, columns:], sketch.norms
    along = whitening.basis.T @ targets[:columns]
    residual = np.vstack([targets[:columns] - whitening.basis @ along, targets[columns:]])
    guess = whitening.whitener @ along * sketch.units[columns:]
    # An exact fit leaves rounding errors alone, and they must not be blown up past the size of a residual.
    rounding = _EPS * (norms[columns:] + norms[whitening.kept] @ np.abs(guess))
    scale = np.maximum(np.linalg.norm(residual, axis=0) * sketch.units[columns:], rounding)
    return guess, np.where(scale > 0, np.maximum(scale, 1e-290), 1 / ZERO_TARGET_SCALE)
