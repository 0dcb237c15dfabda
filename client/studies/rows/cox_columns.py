"""The columns that a Cox model can estimate: those that vary within risk sets, beyond what earlier columns do. No I/O.

The first Hessian H shows them. It is in whitened coordinates, where it would be about I without strata. The whitener is
triangular, so the first coordinate in which H is flat belongs to the first column that cannot be estimated.
"""

import numpy as np

from orthofit.common.blocks import Array

from .coordinates import Coordinates
from .triangle import TOLERANCE

_FLAT = 1e-11  # the rounding of sums over millions of rows stays well below it
_DOUBT = 100  # within this factor of the threshold, rounding may decide


def find_varying(hessian: Array) -> Coordinates:
    """The coordinates to keep, and the triangular B for which B'HB = I among those."""
    basis, kept = np.zeros_like(hessian), list[int]()
    for place, direction in enumerate(np.eye(len(hessian))):
        earlier = basis[:, : len(kept)]
        for _ in range(2):  # the second pass removes what rounding left of the first
            direction -= earlier @ (hessian @ direction @ earlier)
        if (curvature := direction @ hessian @ direction) > _FLAT * (direction @ direction):
            basis[:, len(kept)] = direction / np.sqrt(curvature)
            kept.append(place)
    return Coordinates(kept=kept, whitener=basis[kept, : len(kept)])


def as_basis(varying: Coordinates, size: int) -> Array:
    """B with a row for every coordinate."""
    basis = np.zeros((size, len(varying.kept)))
    basis[varying.kept] = varying.whitener
    return basis


def _flat_directions(hessian: Array, varying: Coordinates) -> Array:
    basis = as_basis(varying, len(hessian))
    return np.delete(np.eye(len(hessian)) - basis @ (basis.T @ hessian), varying.kept, axis=1)


def are_varying(hessian: Array, posted: Coordinates) -> bool:
    """Whether the first seat's choice is what `find_varying` gives, but for rounding."""
    kept, count = posted.kept, len(posted.kept)
    if kept != sorted(set(kept) & set(range(len(hessian)))) or posted.whitener.shape != (count, count):
        return False
    basis, flat = as_basis(posted, len(hessian)), _flat_directions(hessian, posted)
    longest = float(np.square(basis).sum(axis=0).max(initial=0))
    return bool(
        not np.tril(posted.whitener, -1).any()
        and longest < _DOUBT / _FLAT
        and abs(basis.T @ hessian @ basis - np.eye(count)).max(initial=0) <= TOLERANCE + 1e-14 * longest
        and ((flat * (hessian @ flat)).sum(axis=0) <= _DOUBT * _FLAT * np.square(flat).sum(axis=0)).all()
    )


def to_coefficients(whitener: Array, hessian: Array, varying: Coordinates) -> Array:
    """The square matrix that takes a point in B's coordinates to the coefficients of the columns that are kept.

    A whitened coordinate holds some of every earlier column, even of one that is left out. Moving along the flat
    directions changes no likelihood, and brings the coefficients of those to zero.
    """
    moved, flat = whitener @ as_basis(varying, len(hessian)), whitener @ _flat_directions(hessian, varying)
    left_out = np.setdiff1d(np.arange(len(hessian)), varying.kept)
    return np.asarray((moved - flat @ np.linalg.solve(flat[left_out], moved[left_out]))[varying.kept])
