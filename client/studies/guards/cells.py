"""Counting a seat's rows in the cells of a model. Every seat numbers the cells alike."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Set
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from orthofit.client.inputs.tables.formulas.expression import Expression
from orthofit.client.inputs.tables.formulas.operations import Categories, as_code, as_numbers
from orthofit.client.inputs.tables.formulas.parts import Part, Values
from orthofit.client.inputs.tables.formulas.terms import Factor
from orthofit.client.inputs.tables.names import quoted
from orthofit.client.inputs.tables.rows import ScannedRows, ValueChunk
from orthofit.client.inputs.tables.table import Flags, Integers
from orthofit.client.studies.protocol.requests import Refusal
from orthofit.common.blocks import Array

from .classify import Classification, Crossing, bare, is_bare, is_simple_cut, is_truth

ROWS_PER_COEFFICIENT = 3
MOST_CELLS = 2**20

# The usual codes of a two-valued column. Seats can count these in step with each other, and name no value.
CODES = (0.0, 1.0, 2.0)
_FIRST_LOOK = 256  # rows; most columns show in so many that they vary


def counted_rows(chunk: ValueChunk, weights: str | None) -> Flags:
    """A row of weight zero is in no sum, so it hides nobody."""
    return np.ones(len(chunk.row_numbers), bool) if weights is None else np.asarray(chunk.values[weights]) > 0


@dataclass(frozen=True)
class Axis:
    """One way of sorting rows into `size` classes. `levels` says in words what each is, if it is a level."""

    size: int
    sort: Callable[[ValueChunk], Integers]
    levels: Sequence[str] = ()


@dataclass(frozen=True)
class Cells:
    """A cell for each combination of the axes' classes. Reference levels have theirs, as they follow by subtraction.

    A cell counts only the rows in which none of the factors `nonzero` is zero.
    """

    crossing: Crossing
    axes: tuple[Axis, ...]
    nonzero: tuple[Factor, ...] = ()

    @property
    def size(self) -> int:
        return math.prod(axis.size for axis in self.axes)

    def sort(self, chunk: ValueChunk) -> Integers:
        """Each row's cell, or -1."""
        cells = np.zeros(len(chunk.row_numbers), np.int64)
        for axis in self.axes:
            cells = cells * axis.size + axis.sort(chunk)
        for factor in self.nonzero:
            cells[as_numbers(factor.expression(chunk.values)) == 0] = -1
        return cells

    def describe(self, cell: int) -> str:
        """The cell's levels. It is empty if the cell has none."""
        classes = np.unravel_index(cell, [axis.size for axis in self.axes]) if self.axes else ()
        coded = zip(self.axes, map(int, classes), strict=True)
        return " and ".join(axis.levels[code] for axis, code in coded if axis.levels)


class CellMaker:
    """Gives a model's crossings their levels. `two_valued` are the columns that have at most two values at each seat.

    `pairs` has the two values of those for which the seats have shown them. Otherwise each seat goes by its own.
    Unless the pooled centres and the like have been `learnt`, whatever depends on them is left out.
    """

    def __init__(
        self,
        rows: ScannedRows,
        factors: Mapping[Expression, Factor],
        two_valued: Set[str],
        label: str,
        learnt: bool,
        pairs: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        self._pairs = pairs or {}
        self._rows, self._factors, self._two_valued = rows, factors, two_valued
        self._label, self._learnt = label, learnt

    def make(self, crossings: Iterable[Crossing]) -> list[Cells]:
        found = [cells for crossing in crossings for cells in self._cells(crossing)]
        if sum(each.size for each in found) > MOST_CELLS:
            name = max(found, key=lambda each: each.size).crossing.name
            raise Refusal(
                f"the model's terms, above all {quoted(name)}, combine their levels and comparisons in more ways "
                f"than the guards can count. A study's limit is {MOST_CELLS:,}. Use fewer, in a new study."
            )
        return found

    def is_known(self, part: Part) -> bool:
        return self._learnt or not part.learns

    def _cells(self, crossing: Crossing) -> Iterator[Cells]:
        factors = [self._factors[each] for each in crossing.factors if each in self._factors]
        factors = [each for each in factors if self.is_known(each.expression.part)]
        categorical = [each for each in factors if each.levels is not None]
        counted = {bare(each.expression.part) for each in categorical}  # a comparison can be a factor itself
        axes = list(map(self._by_levels, categorical))
        axes += self._by_cuts([cut for cut in crossing.cuts if self.is_known(cut) and cut not in counted])
        as_levels = {each.expression.column for each in categorical}
        in_numbers = [name for name in crossing.columns if name not in as_levels]
        axes += [self._by_text(name) for name in in_numbers if name in self._rows.coding]
        coded = [self._by_codes(name) for name in in_numbers if name in self._two_valued]
        if axes or len(coded) > 1:
            yield Cells(crossing, (*axes, *coded))
        nonzero = tuple(each for each in factors if each.levels is None and not each.expression.stateful_calls)
        if nonzero and crossing.is_product:  # a number that stands alone is a measure
            yield Cells(crossing, tuple(axes), nonzero)

    def _by_levels(self, factor: Factor) -> Axis:
        levels = [f"{quoted(factor.expression.text)} is {quoted(level)}" for level in factor.levels or ()]
        return Axis(len(levels), lambda chunk: factor.codes(chunk.values, chunk.row_numbers, self._label), levels)

    def _by_text(self, column: str) -> Axis:
        return Axis(len(self._rows.coding[column][0]), lambda chunk: _codes(chunk.values, column))

    def _by_codes(self, column: str) -> Axis:
        """Beside the `CODES`, a class for any other lower value and one for any other higher one."""
        pair = list(map(float, self._pairs.get(column, ()))) or find_two_valued(self._rows, [column]).get(column)
        low, high = min(pair or [0.0]), max(pair or [0.0])

        def sort(chunk: ValueChunk) -> Integers:
            values = as_numbers(chunk.values[column])
            return np.where(np.isin(values, CODES), values, len(CODES) + (values > low)).astype(np.int64)

        return Axis(len(CODES) + 2, sort, [f"{quoted(column)} is {value:g}" for value in (*CODES, low, high)])

    def _by_cuts(self, cuts: Sequence[Part]) -> list[Axis]:
        simple: dict[str, list[Part]] = {}
        for cut in filter(is_simple_cut, cuts):
            simple.setdefault(cut.columns[0], []).append(cut)
        others = [_by_knots(cut) if cut.name == "bs" else _by_truth(cut) for cut in cuts if not is_simple_cut(cut)]
        return [self._by_intervals(column, each) for column, each in simple.items()] + others

    def _by_intervals(self, column: str, cuts: list[Part]) -> Axis:
        """A class for each set of values on which all of a column's comparisons agree, found on one of each kind."""
        points = np.unique([point for cut in cuts for point in compared_numbers(cut)])
        examples: Array | Categories
        if column in self._rows.coding:
            levels = self._rows.coding[column][0]
            examples = Categories(np.arange(len(levels)), levels, self._rows.labels.get(column, {}))
        else:  # below the first point, at it, just above it, at the next, ...
            examples = np.append(-np.inf, np.column_stack([points, np.nextafter(points, np.inf)]))
        outcomes = np.array([evaluate(cut, {column: examples}) for cut in cuts])
        classes = np.unique(outcomes, axis=1, return_inverse=True)[1].ravel()

        def sort(chunk: ValueChunk) -> Integers:
            values = chunk.values[column]
            if isinstance(values, Categories):
                return classes[values.codes]
            return classes.take(np.searchsorted(points, values, "left") + np.searchsorted(points, values, "right"))

        return Axis(int(classes.max()) + 1, sort)


def evaluate(part: Part, values: Values) -> Array:
    with np.errstate(all="ignore"):
        return as_numbers(part(values))


def _codes(values: Values, column: str) -> Integers:
    found = values[column]
    assert isinstance(found, Categories)
    return found.codes


def compared_numbers(cut: Part) -> Iterator[float]:
    with np.errstate(all="ignore"):
        (constant,) = (each({}) for each in cut.operands if not each.columns)
    for value in constant if isinstance(constant, list) else [constant]:
        with suppress(TypeError, ValueError):  # a level's name
            if not math.isnan(number := as_code(value)):
                yield float(number)


def _by_truth(cut: Part) -> Axis:
    return Axis(2, lambda chunk: evaluate(cut, chunk.values).astype(np.int64))


def _by_knots(spline: Part) -> Axis:
    call = spline.call
    assert call is not None

    def sort(chunk: ValueChunk) -> Integers:
        return np.searchsorted(call.state[1:-1], evaluate(spline.operands[0], chunk.values), "right")

    return Axis(call.function.state_size - 1, sort)


class Tally:
    """How often a number takes each value, for as long as fewer than `enough` rows differ from its commonest."""

    def __init__(self, enough: int) -> None:
        self._enough, self._values, self._counts = enough, np.empty(0), np.empty(0, np.int64)

    @property
    def varies(self) -> bool:
        return bool(self._counts.sum() - self._counts.max(initial=0) >= self._enough)

    def add(self, values: Array) -> None:
        for piece in (values[:_FIRST_LOOK], values[_FIRST_LOOK:]):
            if len(piece) and not self.varies:
                new, times = np.unique(piece + 0.0, return_counts=True)
                self._values, places = np.unique(np.append(self._values, new), return_inverse=True)
                self._counts = np.bincount(places, np.append(self._counts, times)).astype(np.int64)

    def apart(self) -> list[int]:
        """The rows that differ from each of `CODES`, and the fewest that differ from any other one value.

        Seats do not compare such other values. So a seat of very few rows takes all of them for different.
        """
        total, coded = int(self._counts.sum()), np.isin(self._values, CODES)
        from_codes = [total - int(self._counts[self._values == code].sum()) for code in CODES]
        return [*from_codes, total - int(self._counts[~coded].max(initial=0)) * (total >= self._enough)]


class Cell(NamedTuple):
    """The `term` that makes a cell may be told to all seats. Its `levels`, in words, may not."""

    term: str
    levels: str


@dataclass(frozen=True)
class Census:
    """What to count: the `cells`, and for each of the `measures` the rows that differ from its usual value."""

    cells: list[Cells]
    measures: list[tuple[str, Part]]

    @classmethod
    def of(cls, model: Classification, maker: CellMaker, rows: ScannedRows) -> "Census":
        known = [(name, part) for name, part in model.measures if maker.is_known(part)]
        return replace(cls.of_measures(known, rows), cells=maker.make(model.crossings))

    @classmethod
    def of_measures(cls, measures: list[tuple[str, Part]], rows: ScannedRows) -> "Census":
        return cls([], [(name, part) for name, part in measures if is_number(part, rows)])

    @property
    def sizes(self) -> list[int]:
        return [each.size for each in self.cells] + [len(CODES) + 1] * len(self.measures)

    def locate(self, position: int) -> Cell:
        """The cell at this position in the counts."""
        ends = np.cumsum(self.sizes)
        group = int(np.searchsorted(ends, position, "right"))
        if group >= len(self.cells):
            return Cell(self.measures[group - len(self.cells)][0], "")
        cells = self.cells[group]
        return Cell(cells.crossing.name, cells.describe(position - ends[group] + cells.size))

    def thin(self, counts: Integers, enough: int) -> Iterator[Cell]:
        """The cells that have some rows, but not `enough`."""
        return map(self.locate, np.flatnonzero((counts > 0) & (counts < enough)).tolist())

    def count(
        self, rows: ScannedRows, weights: str | None, enough: int, among: Flags | None = None
    ) -> tuple[int, Integers]:
        """The number of rows that count, and those in each cell. A count of `enough` or more may be too low.

        `among` has a flag for each complete row, if only some are to count.
        """
        total, counts = 0, [np.zeros(each.size, np.int64) for each in self.cells]
        tallies = [Tally(enough) for _ in self.measures]
        for chunk in rows.complete_chunks(1):
            counted = counted_rows(chunk, weights)
            if among is not None:
                counted, among = counted & among[: len(counted)], among[len(counted) :]
            total += int(np.count_nonzero(counted))
            for count, each in zip(counts, self.cells, strict=True):
                count += np.bincount(each.sort(chunk)[counted] + 1, minlength=each.size + 1)[1:]
            for tally, (_, part) in zip(tallies, self.measures, strict=True):
                if not tally.varies:
                    tally.add(evaluate(part, chunk.values)[counted])
        apart = np.array([count for tally in tallies for count in tally.apart()], np.int64)
        return total, np.concatenate([*counts, apart])

    def first_thin(self, rows: ScannedRows, weights: str | None, enough: int) -> Cell | None:
        """The first cell in which this seat alone has some rows, but not `enough`."""
        return next(self.thin(self.count(rows, weights, enough)[1], enough), None)


def is_number(part: Part, rows: ScannedRows) -> bool:
    """Whether it gives one number for each row, and not words, truth values or several columns."""
    is_text = is_bare(part) and part.columns[0] in rows.coding
    return not (is_text or is_truth(part) or part.width)


def find_two_valued(rows: ScannedRows, columns: Iterable[str]) -> dict[str, set[float]]:
    """Those of these columns that hold numbers with at most two different values, each with its values."""
    found: dict[str, set[float]] = {name: set() for name in columns if rows.scan.columns[name].kind != "text"}
    for chunk in rows.complete_chunks(1):
        for name in list(found):
            values = as_numbers(chunk.values[name])
            for piece in (values[:_FIRST_LOOK], values[_FIRST_LOOK:]):
                if len(found[name]) <= 2:
                    found[name].update(np.unique(piece)[:3].tolist())
            if len(found[name]) > 2:
                del found[name]
        if not found:
            break
    return found
