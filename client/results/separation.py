"""Separation: directions along which a likelihood rises without end, because they predict some rows without error.

In the limit those rows are fitted exactly and count for nothing. So the maximum is that of the other rows, and the
directions are those in which the other rows' columns are dependent.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from orthofit.client.inputs.problem import StandardColumns
from orthofit.client.inputs.tables.names import listed
from orthofit.common.blocks import Array

PERFECT_SEPARATION = (
    "perfect separation: the features tell the two outcomes apart without error, so the coefficients have "
    "no finite best values. Drop the feature that gives the answer away, or add --ridge."
)
UNSETTLED_SEPARATION = (
    "some coefficients keep growing, as when features predict some rows' outcomes almost without error. "
    "Merge rare levels, or add --ridge"
)

# Along a separating direction the likelihood is flat, yet each Newton step moves some rows' η by about 1.
SEPARATING_MOVE = 0.1

_ROUNDING = 1e-8  # beside the terms that cancelled to leave it


def project(rows: Array, intercept: bool, directions: Array) -> Array:
    """The rows of features times the directions, with exact zeros where rounding is all that is left."""
    constant, slopes = directions[: int(intercept)].sum(axis=0), directions[int(intercept) :]
    used = np.flatnonzero(slopes.any(axis=1))
    rows, slopes = rows[:, used], slopes[used]
    along = rows @ slopes + constant
    return np.where(abs(along) > _ROUNDING * (abs(rows) @ abs(slopes) + abs(constant)), along, 0)


@dataclass(frozen=True)
class Separation:
    """`directions` has a row for each of the user's coefficients. `rows` counts those that were set aside."""

    directions: Array
    rows: int

    @classmethod
    def from_standard(cls, columns: StandardColumns, directions: Array, sizes: Array, rows: int) -> Self:
        """From directions among the standard columns, whose norms are about `sizes`. Rounding errors become zeros."""
        moved = abs(directions) * sizes[:, None]
        cleaned = np.where(moved > _ROUNDING * moved.max(axis=0), directions, 0)
        users = columns.unshift(cleaned)
        if columns.intercept:
            terms = abs(cleaned[0]) + abs(columns.shift[: columns.count]) @ abs(cleaned)
            users[0, abs(users[0]) <= _ROUNDING * terms] = 0
        return cls(users, rows)

    @property
    def columns(self) -> list[int]:
        """The coefficients that the other rows cannot estimate."""
        return np.flatnonzero(self.directions.any(axis=1)).tolist()

    def warning(self, names: list[str]) -> str:
        culprits = [names[column] for column in self.columns]
        return (
            f"separation: {self.rows:,} row{' is' if self.rows == 1 else 's are'} predicted without error, and set "
            f"aside. So {listed(culprits, 20)} cannot be estimated. All other results are those of the remaining rows."
        )
