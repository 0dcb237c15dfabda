"""The rows that stand out among a seat's own.

A row's leverage is the largest share that it has in the squares of any combination of the columns. At 1, some
combination is zero in every other row, and its cross-products with the columns are that row. More rows can only lower
a leverage. So a row's leverage among its seat's rows bounds that in every pool which holds the seat.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from orthofit.client.runtime.threads import single_threaded_blas
from orthofit.common.blocks import Array, Indices

MOST_LEVERAGE = 0.9

# A combination that is this small, beside the columns that it is made of, is rounding alone.
_ROUNDING = 4e-15
_FULL_RANK = 1e-6
_SHIFT_SAMPLE = 255
_MODERATE = 1e100

# Each call gives the same rows again, in pieces: their numbers, and an array with a column for each of them.
Pieces = Callable[[], Iterator[tuple[Array | Indices, Array]]]
WeightedPieces = Callable[[], Iterator[tuple[Array, Array, Array | None]]]


@dataclass(frozen=True)
class Standing:
    """`rows` are the numbers of those with a leverage over the limit, of `count` in all.

    `causes` has for each of them the column that weighs most in the combination that sets it apart.
    """

    count: int
    width: int
    full_rank: bool
    rows: Indices
    causes: Indices


def with_constant(pieces: WeightedPieces) -> Pieces:
    """The rows √w·[columns, 1] of positive weight. The columns are shifted, so that a far origin costs no digits."""

    def standard() -> Iterator[tuple[Array, Array]]:
        shift = None
        for numbers, columns, weights in pieces():
            if weights is not None:
                numbers, columns, weights = numbers[weights > 0], columns[:, weights > 0], weights[weights > 0]
            if len(numbers):
                if shift is None:
                    sample = np.sort(columns[:, :_SHIFT_SAMPLE], axis=1)
                    shift = sample[:, sample.shape[1] // 2, None]
                rows = np.empty((len(columns) + 1, len(numbers)))
                rows[-1] = 1
                with np.errstate(over="ignore", invalid="ignore"):  # `find_standing` reports what is not finite
                    np.subtract(columns, shift, out=rows[:-1], dtype=np.float64)
                    if weights is not None:
                        rows *= np.sqrt(weights)
                yield numbers, rows

    return standard


@single_threaded_blas()  # these products are small, and on a busy machine its threads would spin for seconds
def find_standing(pieces: Pieces) -> Standing:
    """One pass settles it for most large tables, through a bound. The others take two more. The arrays are changed.

    Raises `OverflowError` if a value is not finite.
    """
    count, gram, units = _scaled_gram(pieces)
    used, nobody = gram.diagonal() > 0, np.empty(0, np.int64)
    if not used.any():
        return Standing(count, len(used), False, nobody, nobody)
    norms = np.sqrt(gram.diagonal()[used])
    smallest = np.linalg.eigvalsh(gram[np.ix_(used, used)] / np.outer(norms, norms))[0]
    full_rank = bool(used.all() and smallest > _FULL_RANK**2)
    # No entry is larger than its column's unit, which bounds the length of every row.
    if np.sum(norms**-2) < MOST_LEVERAGE * (smallest - 1e-9):
        return Standing(count, len(used), full_rank, nobody, nobody)

    def normalised() -> Iterator[tuple[Array | Indices, Array]]:
        return ((numbers, columns[used] / units[used, None] / norms[:, None]) for numbers, columns in pieces())

    triangle = np.zeros((len(norms), len(norms)))
    for _, columns in normalised():
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, columns.T]), "r"))
    _, sizes, directions = np.linalg.svd(triangle)
    whitener = directions / np.hypot(sizes, _ROUNDING * sizes[0])[:, None]
    rows, causes = [nobody], [nobody]
    for numbers, columns in normalised():
        whitened = whitener @ columns
        high = np.einsum("ij,ij->j", whitened, whitened) > MOST_LEVERAGE
        real = sizes > 10 * _ROUNDING * sizes[0]  # a redundant column's rounding is no cause
        rows.append(numbers[high].astype(np.int64))
        causes.append(np.flatnonzero(used)[np.abs(whitener[real].T @ whitened[real][:, high]).argmax(axis=0)])
    return Standing(count, len(used), full_rank, np.concatenate(rows), np.concatenate(causes))


def _scaled_gram(pieces: Pieces) -> tuple[int, Array, Array]:
    """The number of rows, the Gram matrix of the columns in their units, and those: each column's largest entry."""
    count, gram, units = 0, np.zeros((0, 0)), np.zeros(0)
    for numbers, columns in pieces():
        if not len(numbers):
            continue
        largest = np.maximum(columns.max(axis=1), -columns.min(axis=1)).clip(1e-300)
        if not np.isfinite(largest).all():
            raise OverflowError
        if count:
            largest = np.maximum(largest, units)
            gram *= np.outer(units / largest, units / largest)
        units = largest
        if ((units > 1 / _MODERATE) & (units < _MODERATE)).all():  # no square leaves the range, so spare a pass
            scaled = columns @ columns.T / np.outer(units, units)
        else:
            columns *= 1 / units[:, None]
            scaled = columns @ columns.T
        gram = scaled + (gram if count else 0)
        count += len(numbers)
    return count, gram, units
