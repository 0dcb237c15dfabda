"""All that a seat can judge from its own rows alone: their leverages in the design, in its curves and in its pieces."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Literal

import numpy as np

from orthofit.client.inputs.tables.formulas.expression import Expression
from orthofit.client.inputs.tables.formulas.parts import Part, StatefulCall
from orthofit.client.inputs.tables.formulas.roles import Roles
from orthofit.client.inputs.tables.formulas.survival import COX
from orthofit.client.inputs.tables.formulas.terms import Factor, Term, build_matrix, code_terms, term_name, term_width
from orthofit.client.inputs.tables.rows import ScannedRows, ValueChunk
from orthofit.client.inputs.tables.table import Integers
from orthofit.common.blocks import Array, Indices
from orthofit.common.errors import InputError

from .cells import counted_rows, evaluate, find_two_valued, is_number
from .classify import Atom, Classification, Curve, learning_calls
from .leverage import MOST_LEVERAGE, Standing, find_standing, with_constant

FEWEST_ROWS_TO_JUDGE = 20
ROWS_TO_JUDGE_A_COEFFICIENT = 5
TOO_LARGE = "the values are too large for float64 arithmetic. Scale them down."

Columns = Callable[[ValueChunk], Array]  # with a row for each of them
Weights = Callable[[ValueChunk], Array | None]
Rare = Callable[[], list[tuple[list[Factor], Indices]]]  # gives terms, each with the rows in its rare levels

# A seat's rows in one curve: they also hide other seats' rows, hide each other, need others to hide them, or stand out.
Cover = Literal["covers", "passes", "needs cover", "fails"]


@dataclass(frozen=True)
class Outliers:
    """Some of a seat's rows, by their numbers in its table, and the term that sets the first of them apart."""

    term: str
    rows: Indices


def _unweighted(chunk: ValueChunk) -> None:
    return None


def is_small(rows: int, coefficients: int) -> bool:
    """Whether some row would stand out among so few in any ordinary table."""
    return rows < max(FEWEST_ROWS_TO_JUDGE, ROWS_TO_JUDGE_A_COEFFICIENT * coefficients)


def value_range(part: Part, rows: ScannedRows) -> tuple[float, float]:
    """The middle of a part's finite values at this seat, and how far they reach from it. The reach is never 0."""
    low, high = np.inf, -np.inf
    for chunk in rows.complete_chunks(1):
        values = evaluate(part, chunk.values)
        low, high = (
            values.min(initial=low, where=np.isfinite(values)),
            values.max(initial=high, where=np.isfinite(values)),
        )
    return (float(low / 2 + high / 2), float(high / 2 - low / 2) or 1.0) if low <= high else (0.0, 1.0)


class Review:
    """`factors` has those of the model's expressions that can be computed yet. Terms with any other are left out."""

    def __init__(self, rows: ScannedRows, roles: Roles, factors: Mapping[Expression, Factor], label: str) -> None:
        self._rows, self._roles, self._factors, self._label = rows, roles, factors, label
        self._products = self._known(roles.products)
        self._target = self._known([[roles.target]])
        self._offsets = self._known([offset] for offset in roles.offsets)

    def _known(self, products: Iterable[Sequence[Expression]]) -> list[list[Factor]]:
        return [[self._factors[each] for each in product] for product in products if self._factors.keys() >= {*product}]

    def _standing(self, columns: Columns, width: int, weights: Weights) -> Standing:
        def pieces() -> Iterator[tuple[Array, Array, Array | None]]:
            for chunk in self._rows.complete_chunks(4 * width):
                yield chunk.row_numbers, columns(chunk), weights(chunk)

        return find_standing(with_constant(pieces))

    def _weights(self, chunk: ValueChunk) -> Array | None:
        return None if self._roles.weights is None else np.asarray(chunk.values[self._roles.weights])

    def _counted(self, chunk: ValueChunk) -> Array | None:
        return None if self._roles.weights is None else counted_rows(chunk, self._roles.weights).astype(np.float64)

    # The design

    def _offset(self, chunk: ValueChunk) -> Array:
        return np.asarray(sum(evaluate(factor.expression.part, chunk.values) for (factor,) in self._offsets))

    def _design(self, weights: Weights, without: Sequence[list[Factor]] = ()) -> tuple[Standing, list[str]]:
        """The standing in [X y 1], and each column's term. As in the sums, least squares has y less the offset."""
        terms: list[Term] = code_terms([each for each in self._products if each not in without], True)
        first_target, subtracts = sum(map(term_width, terms)), self._roles.family == "gaussian"
        terms += [[(factor, True)] for (factor,) in self._target if [factor] not in without and factor.width(True)]
        names = [term_name(term) for term in terms for _ in range(term_width(term))]
        offsets = " + ".join(factor.expression.text for (factor,) in self._offsets)
        merged = bool(offsets) and subtracts and len(names) > first_target
        if merged:
            names[first_target] += f" - {offsets}"

        def columns(chunk: ValueChunk) -> Array:
            matrix = build_matrix(terms, len(names), chunk.values, chunk.row_numbers, self._label).T
            if merged:
                with np.errstate(over="ignore"):
                    matrix[first_target] -= self._offset(chunk)
            return np.vstack([matrix, self._offset(chunk)]) if offsets and not merged else matrix

        try:
            standing = self._standing(columns, len(names) + 2, weights)
        except OverflowError:
            raise InputError(TOO_LARGE) from None
        return standing, [*names, *[offsets] * bool(offsets and not merged), ""]

    def _exposed(self) -> Weights:
        """The rows' weights in a Poisson or Cox fit with no features: an offset multiplies them by its exponential."""
        highest = max((self._offset(chunk).max() for chunk in self._rows.complete_chunks(1)), default=0.0)

        def exposed(chunk: ValueChunk) -> Array:
            weights = self._weights(chunk)
            return np.asarray(np.exp(self._offset(chunk) - highest) * (1 if weights is None else weights))

        return exposed

    @property
    def _has_exposure(self) -> bool:
        return self._roles.family in ("poisson", COX) and bool(self._offsets)

    @cached_property
    def is_small(self) -> bool:
        rows = sum(np.count_nonzero(counted_rows(each, self._roles.weights)) for each in self._rows.complete_chunks(1))
        intercept = self._roles.intercept
        return is_small(int(rows), intercept + sum(map(term_width, code_terms(self._products, intercept))))

    def in_design(self, rare: Rare = list) -> Outliers | None:
        """The rows that stand out in √w·[1 X y], less those that do so only by being in one of the `rare` levels."""
        for weights in [self._weights, *([self._exposed()] if self._has_exposure else [])]:
            standing, names = self._design(weights)
            if not len(standing.rows):
                continue
            explaining = [(term, rows) for term, rows in rare() if np.isin(standing.rows, rows).any()]
            left = ~np.isin(standing.rows, [row for _, rows in explaining for row in rows])
            if explaining:
                left |= np.isin(standing.rows, self._design(weights, [term for term, _ in explaining])[0].rows)
            if left.any():
                rows, cause = standing.rows[left], names[standing.causes[left][0]]
                if weights != self._weights:
                    return Outliers(names[-2], rows)
                if self._roles.weights and rows[0] not in self._design(self._counted)[0].rows:
                    return Outliers(self._roles.weights, rows)
                # A row that the features set apart is fitted exactly, so its target may merely seem to be the cause.
                features, feature_names = self._design(weights, self._target)
                for at in np.flatnonzero(features.rows == rows[0]):
                    cause, names = feature_names[features.causes[at]], feature_names
                # If it is the constant that weighs most, as for a single row, the last term stands in.
                return Outliers(next(filter(None, [cause, *reversed(names)]), self._roles.target.text), rows)
        return None

    def in_exposure(self) -> Outliers | None:
        """The row that a Poisson or Cox model's offset gives nearly all the weight."""
        if not self._has_exposure:
            return None
        rows = self._standing(lambda chunk: np.empty((0, len(chunk.row_numbers))), 1, self._exposed()).rows
        return Outliers(self._offsets[0][0].expression.text, rows) if len(rows) else None

    def in_weights(self) -> Outliers | None:
        """The row whose weight is most of how the weights, or their logarithms, differ from their median.

        Only their plain sums leave, and not their squares. So this is a share in distances, and no leverage.
        """
        if (name := self._roles.weights) is None:
            return None
        chunks = [np.stack([each.row_numbers, np.asarray(each.values[name])]) for each in self._rows.complete_chunks(1)]
        numbers, weights = (counted := np.hstack(chunks))[:, counted[1] > 0]
        for values in (weights, np.log(weights)) if len(weights) else ():
            distances = abs(values - np.median(values))
            if distances.max() > MOST_LEVERAGE * distances.sum():
                return Outliers(name, numbers[[distances.argmax()]].astype(np.int64))
        return None

    def heavy_weights(self) -> Outliers | None:
        """The row whose weight stands out in [1 w]. Someone who knows the usual weight could guess it from the sum."""
        if (name := self._roles.weights) is None:
            return None
        rows = self._standing(lambda chunk: np.asarray(chunk.values[name])[None], 1, self._counted).rows
        return Outliers(name, rows) if len(rows) else None

    def rare_levels(self, model: Classification, min_cell: int) -> Rare:
        """The terms whose levels the cells guard over all seats, each with this seat's rows in levels that are rare.

        A free-form term that reads such a level could cancel it in all rows but one, and free-form weights could leave
        it one row. Then the cells are not enough, and the term is left out here.
        """
        guarded = [
            term
            for term in (*self._products, *self._target)
            if not model.free_weights and all(model.free_columns.isdisjoint(each.expression.columns) for each in term)
        ]
        return cache(lambda: [(term, self._rare_rows(term, min_cell)) for term in guarded])

    def _rare_rows(self, product: list[Factor], min_cell: int) -> Indices:
        """If all of a term's factors are categories or yes-no codes: the rows in its cells of fewer than `min_cell`."""
        numbers = [factor.expression.column for factor in product if factor.levels is None]
        coded = find_two_valued(self._rows, filter(None, numbers))
        if not all(name in coded and (coded[name] <= {0, 1} or coded[name] <= {1, 2}) for name in numbers):
            return np.empty(0, np.int64)

        def classes(factor: Factor, chunk: ValueChunk) -> Integers:
            if factor.levels is None:
                return evaluate(factor.expression.part, chunk.values).astype(np.int64)
            return factor.codes(chunk.values, chunk.row_numbers, self._label)

        return self._in_rare_classes(lambda chunk: np.array([classes(each, chunk) for each in product]), min_cell)

    def _in_rare_classes(self, classes: Callable[[ValueChunk], Integers], min_cell: int) -> Indices:
        """`classes` gives small whole numbers, with a column for each row. Equal columns make a class."""
        numbers, keys = [], []
        for chunk in self._rows.complete_chunks(1):
            counted = counted_rows(chunk, self._roles.weights)
            numbers.append(chunk.row_numbers[counted].astype(np.int64))
            keys.append(classes(chunk)[:, counted].astype(np.int16))
        cells = np.zeros(sum(map(len, numbers)), np.int64)
        for key in np.hstack(keys):
            cells = np.unique(cells * 2**15 + key, return_inverse=True)[1]
        return np.concatenate(numbers)[np.bincount(cells)[cells] < min_cell]

    # Pieces of expressions

    def in_argument(self, expression: Expression, call: StatefulCall) -> Outliers | None:
        """The rows that stand out in the sums that center() or poly() learns from.

        Weights play no part in those. But later sums of the same values are weighted, and the difference of the two
        holds only the rows whose weight is unusual. So the powers are judged together with their weighted copies.
        """
        degree, (middle, reach) = call.function.width or 1, value_range(call.argument, self._rows)

        def powers(chunk: ValueChunk) -> Array:
            standard = (evaluate(call.argument, chunk.values) - middle) / reach
            plain = np.asarray(np.polynomial.chebyshev.chebvander(standard, degree).T, np.float64)
            weights = self._weights(chunk)
            return plain[1:] if weights is None else np.vstack([plain[1:], plain * np.sqrt(weights)])

        with suppress(OverflowError), np.errstate(all="ignore"):  # a value that is not finite is reported by row later
            if len(rows := self._standing(powers, 2 * degree + 1, _unweighted).rows):
                return Outliers(expression.text, rows)
        return None

    def in_pieces(self, expression: Expression, whole: Part, learnt: bool) -> Outliers | None:
        """The rows that some piece of a free-form expression sets apart, though its operands do not.

        A small multiple of such a piece would ride in the low digits of a sum, where the design's leverage misses it.
        A row of weight zero is in no sum but those that center() and poly() learn from.
        """

        @cache
        def high(part: Part, weights: Weights) -> set[int]:
            if not is_number(part, self._rows):  # cells guard words and truth values
                return set()
            with suppress(OverflowError):
                return set(self._standing(lambda chunk: evaluate(part, chunk.values)[None], 1, weights).rows)
            return set()

        pieces: list[tuple[Part, Weights]] = [(part, self._counted) for part in whole.walk()]
        if self._roles.weights is not None:
            summed = {part for call in learning_calls(expression) for part in call.argument.walk()}
            pieces += [(part, _unweighted) for part in whole.walk() if part in summed]
        for part, weights in pieces:
            if part.columns and part.operands and (learnt or not part.learns):
                inner = (high(each, weights) for each in part.operands if each.columns)
                if rows := high(part, weights).difference(*inner):
                    return Outliers(expression.text, np.array(sorted(rows)))
        return None

    # Curves

    def in_curve(self, curve: Curve, min_cell: int) -> tuple[Cover, Outliers]:
        """How this seat's rows stand in the functions of one column."""
        ranges = {
            atom: value_range(atom.part, self._rows)
            for atom in {atom for product in curve.products for atom in product if atom.kind == "number"}
        }

        def values(atom: Atom, chunk: ValueChunk) -> Array:
            middle, reach = ranges.get(atom, (0, 1))
            return np.atleast_2d((evaluate(atom.part, chunk.values) - middle) / reach)

        def standing_in(products: Sequence[tuple[Atom, ...]]) -> Standing:
            def columns(chunk: ValueChunk) -> Array:
                known = {atom: values(atom, chunk) for product in products for atom in product}
                return np.vstack([math.prod(known[atom] for atom in product) for product in products])

            return self._standing(columns, len(products), self._counted)

        standing = standing_in(curve.products)
        outliers, small = Outliers(curve.name, standing.rows), is_small(standing.count, standing.width)
        if not len(standing.rows):
            return "covers" if standing.full_rank and not small else "passes", outliers
        if not curve.gentle:
            return "fails", outliers
        if small:
            return "needs cover", outliers
        if cuts := [atom for product in curve.products for atom in product if atom.kind == "cut"]:
            rare = self._in_rare_classes(lambda chunk: np.vstack([values(cut, chunk) for cut in cuts]), min_cell)
            uncut = standing_in([product for product in curve.products if not set(product) & set(cuts)])
            if np.isin(standing.rows, rare).all() and not len(uncut.rows):
                return "needs cover", outliers
        return "fails", outliers
