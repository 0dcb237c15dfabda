"""A least-squares problem whose rows can be read in chunks, as often as needed."""

import math
import numbers
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from orthofit.client.runtime.precision import EXTENDED
from orthofit.client.runtime.threads import in_threads
from orthofit.common import limits
from orthofit.common.blocks import Array, Indices
from orthofit.common.errors import InputError, LimitError, warn

Chunk = tuple[Array, Array, Array | None]  # features, targets (a matrix), weights

_EXTENDED_VALUES = 2**15
_SHIFT_SAMPLE = 255


def precision_for(rows: int, width: int) -> Any:
    """Extended precision costs a small problem nothing, and makes its digits independent of the key."""
    return EXTENDED if rows * width <= _EXTENDED_VALUES else np.float64


def too_few_rows(rows: int, columns: int) -> str:
    return (
        f"there are fewer rows ({rows}) than columns ({columns}), so no one fit is best. "
        "Add rows, drop columns or set a ridge penalty."
    )


def warn_of_redundant(names: list[str]) -> None:
    if names:
        listed = ", ".join(names[:20]) + (f" and {len(names) - 20} more" if len(names) > 20 else "")
        warn(f"dropped as redundant: {listed}. Each is zero, constant or a combination of earlier columns.")


@dataclass(frozen=True)
class StandardColumns:
    """How a fit's standard columns relate to the user's: what was taken off each, and which are not redundant."""

    count: int
    intercept: bool
    shift: Array  # for each of the `count` columns, then for each target
    kept: Indices

    @property
    def dropped(self) -> list[int]:
        return sorted(set(range(self.count)) - set(self.kept.tolist()))

    def expand(self, rows: Array) -> Array:
        """From a row for each kept column to a row for every column, with zeros for the redundant ones."""
        expanded = np.zeros((self.count, *rows.shape[1:]), rows.dtype)
        expanded[self.kept] = rows
        return expanded

    def unshift(self, x: Array) -> Array:
        """From coefficients of the shifted features to those of the user's. Only the intercept changes."""
        x = x.copy()
        if self.intercept:
            x[0] -= self.shift[: self.count] @ x
        return x

    def coefficients(self, x: Array) -> Array:
        """The user's coefficients from a least-squares solution in standard form, with a column for each target."""
        x = self.unshift(x)
        if self.intercept:
            x[0] += self.shift[self.count :]
        return np.asarray(x, np.float64)


@dataclass(frozen=True)
class Problem:
    """Minimise Σ w·(b − intercept − a'x)² + ridge·‖x‖², for each target b.

    Its standard form has the rows √w·[1, a − shift, b − shift], then √ridge·I. The 1 and the shifts
    are there only with an intercept. As the 1 stays, a shift need only be near the column's centre.
    """

    chunks: Callable[[], Iterator[Chunk]]
    rows: int
    names: list[str]  # of the features
    targets: int
    intercept: bool = False
    ridge: float = 0.0
    in_memory: bool = True

    def __post_init__(self) -> None:
        if not (isinstance(self.ridge, numbers.Real) and 0 <= self.ridge < math.inf):
            raise InputError(f"ridge must be a finite number, 0 or more, not {self.ridge!r}")
        if self.rows == 0:
            raise InputError("there are no rows to fit")
        if self.columns == 0:
            raise InputError("there are no columns to fit")
        if max(self.columns, self.targets) > limits.MAX_COLUMNS:
            most = max(self.columns, self.targets)
            raise LimitError(f"there are {most:,} columns, and the limit is {limits.MAX_COLUMNS:,}")

    def require_enough_rows(self) -> None:
        if self.rows < self.columns and not self.ridge:
            raise InputError(too_few_rows(self.rows, self.columns))

    @property
    def columns(self) -> int:
        return self.intercept + len(self.names)

    @property
    def width(self) -> int:
        return self.columns + self.targets

    @property
    def standard_rows(self) -> int:
        return self.rows + (len(self.names) if self.ridge else 0)

    @property
    def dtype(self) -> Any:
        return precision_for(self.standard_rows, self.width)

    @cached_property
    def shift(self) -> Array:
        """What to take off each standard column. It is a value that occurs, so a constant column becomes exactly 0."""
        if not self.intercept:
            return np.zeros(self.width)
        for features, targets, weights in self.chunks():
            rows = np.arange(len(features)) if weights is None else np.flatnonzero(weights)
            if len(rows):
                rows = rows[:: -(-len(rows) // _SHIFT_SAMPLE)]
                sample = np.sort(np.hstack([features[rows], targets[rows]]), axis=0)
                return np.concatenate([[0.0], sample[len(sample) // 2]])
        raise InputError("every weight is zero")

    def standardise(self, chunk: Chunk, out: Array) -> Array:
        """Write a chunk's standard rows into `out`, and return it."""
        features, targets, weights = chunk
        first, last = int(self.intercept), self.columns
        if self.intercept:
            out[:, 0] = 1
            with np.errstate(all="ignore"):
                np.subtract(features, self.shift[first:last], out=out[:, first:last], dtype=out.dtype)
                np.subtract(targets, self.shift[last:], out=out[:, last:], dtype=out.dtype)
        else:
            out[:, :last], out[:, last:] = features, targets
        if weights is not None:
            with np.errstate(all="ignore"):
                out *= np.sqrt(weights, dtype=out.dtype)[:, None]
        return out

    def numbered_chunks(self) -> Iterator[tuple[slice, Chunk]]:
        start = 0
        for chunk in self.chunks():
            yield slice(start, start := start + len(chunk[0])), chunk

    def reweighted(self, weights: Array) -> "Problem":
        """The features alone, with these weights in place of their own."""

        def chunks() -> Iterator[Chunk]:
            for rows, (features, targets, _) in self.numbered_chunks():
                yield features, targets[:, :0], weights[rows]

        return replace(self, chunks=chunks, targets=0)

    def linear_predictor(self, x: Array) -> Array:
        """For the user's coefficients, on the raw rows."""
        first = int(self.intercept)
        return np.concatenate(in_threads(lambda chunk: chunk[0] @ x[first:] + x[:first].sum(), self.chunks()))

    def ridge_rows(self) -> Array:
        count = self.standard_rows - self.rows
        return math.sqrt(self.ridge) * np.eye(count, self.width, int(self.intercept))

    def warn_of_dropped(self, dropped: list[int]) -> None:
        warn_of_redundant([self.names[column - self.intercept] for column in dropped])

    def explain_overflow(self) -> InputError:
        """Find the NaN or infinity in the raw rows. Mixing has spread it to all the mixed ones."""
        for rows, (features, targets, _) in self.numbered_chunks():
            for values, names in ((features, self.names), (targets, ["the target"] * self.targets)):
                for row, column in np.argwhere(~np.isfinite(values))[:1]:
                    kind = "NaN" if np.isnan(values[row, column]) else "infinity"
                    return InputError(f"{names[column]} holds {kind} in row {rows.start + row}")
        return InputError("the values are too large for float64 arithmetic. Scale them down.")
