"""The sums and checks that invitations before version 4 have, so that their studies still finish.

Their protocol adds up exact counts, and each seat checks the pool of the others once it has received it. A second
check needs the columns' sums, and comes before any cross-product. `own_check` adds what a seat can check alone.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from orthofit.client.inputs.tables.formulas.terms import Factor
from orthofit.client.inputs.tables.rows import ValueChunk
from orthofit.client.inputs.tables.table import Flags, Integers
from orthofit.client.studies.guards import wording
from orthofit.client.studies.guards.cells import ROWS_PER_COEFFICIENT
from orthofit.client.studies.protocol import integers
from orthofit.common.blocks import Array

POWERS = 4


@dataclass(frozen=True)
class Cells:
    """The groups of rows that a product of factors sets apart.

    There is a cell for each combination of levels, the reference levels included, since their rows follow by
    subtraction. With `numeric` factors, a cell counts only the rows where none of them is zero.
    """

    categorical: tuple[Factor, ...]
    numeric: tuple[Factor, ...]

    @property
    def shape(self) -> list[int]:
        return [len(factor.levels or ()) for factor in self.categorical]

    @property
    def name(self) -> str:
        return ":".join(factor.expression.text for factor in (*self.numeric, *self.categorical))

    def count(self, chunk: ValueChunk, counted: Flags, label: str) -> Integers:
        """The rows in each cell, among those that are `counted`."""
        for factor in self.numeric:
            counted = counted & (factor.columns(chunk.values, False, chunk.row_numbers, label)[0] != 0)
        if not self.categorical:
            return np.array([np.count_nonzero(counted)])
        codes = [factor.codes(chunk.values, chunk.row_numbers, label)[counted] for factor in self.categorical]
        return np.bincount(np.ravel_multi_index(codes, self.shape), minlength=math.prod(self.shape))


def find_cells(products: Sequence[Sequence[Factor]]) -> list[Cells]:
    """Factors that have yet to learn from the rows are left to the guard on the design's columns."""
    found = []
    for product in products:
        ready = [factor for factor in product if not factor.expression.stateful_calls]
        categorical = tuple(factor for factor in ready if factor.levels is not None)
        numeric = tuple(factor for factor in ready if factor.levels is None)
        found += [Cells(categorical, ())] * bool(categorical) + [Cells(categorical, numeric)] * bool(numeric)
    return list(dict.fromkeys(found))


def check_counts(
    rows: int, coefficients: int, cells: list[Cells], others: list[int], own: list[int], min_cell: int
) -> None:
    """The first check. `rows` and the cells' counts `others` are the other owners' together.

    A seat also refuses for its `own` rows where the total is too small, as every other seat ought to.
    """
    if rows < ROWS_PER_COEFFICIENT * coefficients:
        raise wording.too_few_rows(coefficients)
    entries = zip(others, own, strict=True)
    for each in cells:
        for elsewhere, here in islice(entries, math.prod(each.shape)):
            if 0 < (elsewhere or here) < min_cell:
                raise wording.thin_cell(each.name, min_cell)


class TwoValues:
    """Finds out which columns have only two values at the other sites, without any site naming its values.

    A site adds the sums of its values' first four powers, from which a column's two counts follow exactly. A site
    that has more than two values adds noise instead, and then the total says nothing at all.
    """

    def __init__(self, columns: int) -> None:
        self._counts: list[dict[int, int] | None] = [{} for _ in range(columns)]

    def add(self, column: int, values: Array) -> None:
        counts = self._counts[column]
        for part in (values[:64], values[64:]):  # most columns show a third value at once
            if counts is not None:
                for value, times in zip(*np.unique(part, return_counts=True), strict=True):
                    counts[_code(value)] = counts.get(_code(value), 0) + int(times)
                    if len(counts) > 2:
                        counts = self._counts[column] = None
                        break

    def power_sums(self) -> list[int]:
        sums = []
        for counts in self._counts:
            if counts is None:
                sums += integers.noise(POWERS, integers.EXACT_BYTES)
            else:
                sums += [sum(times * code**power for code, times in counts.items()) for power in range(1, POWERS + 1)]
        return sums


def _code(value: float) -> int:
    """A value's bits as an integer, rounded so that two machines' log(2) count as one value."""
    return (int(np.float64(value + 0.0).view(np.int64)) + 128) >> 8


def check_two_values(rows: int, names: Sequence[str], power_sums: list[int], min_cell: int) -> None:
    """The second check. `rows` and `power_sums` are the other owners' together. `names` has a term for each column."""
    for column, name in enumerate(names):
        s1, s2, s3, s4 = power_sums[POWERS * column : POWERS * (column + 1)]
        # The central moments, each times a power of the number of rows.
        m2 = rows * s2 - s1**2
        m3 = rows**2 * s3 - 3 * rows * s1 * s2 + 2 * s1**3
        m4 = rows**3 * s4 - 4 * rows**2 * s1 * s3 + 6 * rows * s1**2 * s2 - 3 * s1**4
        # Kurtosis is skewness² + 1 for two values, and more for any others.
        if m2 > 0 and m4 * m2 == m3**2 + m2**3:
            product = rows**2 * m2**3 // (m3**2 + 4 * m2**3)  # of the two values' counts
            rarer = (rows - math.isqrt(rows**2 - 4 * product)) // 2
            if rarer < min_cell:
                raise wording.thin_cell(name, min_cell)
