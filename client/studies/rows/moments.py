"""The pooled columns' centres and scales, and each site's rows reduced to a small factor."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from orthofit.client.inputs.problem import Problem
from orthofit.client.inputs.tables.dictionary import advise_missing, rule_line
from orthofit.client.inputs.tables.formulas.expression import Expression
from orthofit.client.inputs.tables.formulas.terms import term_name
from orthofit.client.inputs.tables.names import quoted
from orthofit.client.runtime.threads import single_threaded_blas
from orthofit.client.studies.guards.review import TOO_LARGE
from orthofit.client.studies.protocol import integers
from orthofit.client.studies.protocol.requests import Program, Refusal, agree, secure_sum
from orthofit.common.blocks import Array

from . import earlier_guards
from .design import PooledDesign
from .owner_column import SHOWS_MEANS
from .reduction import qr_triangle, reduce_chunk
from .stateful import square_root

_FEWEST_ROWS_TO_COMPARE = 10


class OwnRows:
    """This site's weighted rows Z = √w·[1, A − shift, b − shift], read when they are first needed.

    The column of ones is there even if the model has no intercept, so that the others can be centred.
    """

    def __init__(self, problem: Problem, rows: int, finds_two_values: bool) -> None:
        self._problem = replace(problem, rows=rows, intercept=True, ridge=0.0) if rows else None
        self._width = len(problem.names) + 2
        self.two_values = earlier_guards.TwoValues(self._width - 1) if finds_two_values else None

    @property
    def shift(self) -> Array:
        return self._problem.shift if self._problem else np.zeros(self._width)

    @cached_property
    @single_threaded_blas()
    def factor(self) -> Array:
        """Some L with L'L = Z'Z. It is a triangle, but a small table is its own factor, in extended precision."""
        if (problem := self._problem) is None:
            return np.zeros((0, self._width))
        factor = np.zeros((0, self._width), problem.dtype)
        for features, targets, weights in problem.chunks():
            counted = slice(None) if weights is None else weights > 0
            if self.two_values:
                for column, values in enumerate([*features.T, targets[:, 0]]):
                    self.two_values.add(column, values[counted])
            if problem.dtype is np.float64:
                factor = qr_triangle(np.vstack([factor, reduce_chunk(problem, (features, targets, weights))]))
            else:
                out = np.empty((self._width, len(features)), problem.dtype).T
                factor = np.vstack([factor, problem.standardise((features, targets, weights), out)[counted]])
        if not np.isfinite(factor).all():
            raise Refusal(TOO_LARGE)
        return factor

    def moments(self) -> Iterator[Fraction]:
        """Σw, then Σw·x and Σw·x² for each column x. They are exact for a mean and a spread that have been rounded."""
        with np.errstate(over="ignore"):
            triangle = qr_triangle(np.vstack([self.factor, np.zeros(self._width)]))
            spreads = np.hypot.reduce(triangle[1:], axis=0, initial=0)
        if not (np.isfinite(triangle).all() and np.isfinite(spreads).all()):
            raise Refusal(TOO_LARGE)
        root = Fraction(triangle[0, 0])
        yield root**2
        for column in range(1, self._width):
            mean = Fraction(self.shift[column]) + (Fraction(triangle[0, column]) / root if root else 0)
            mean = integers.to_exact(integers.from_exact(mean)) if spreads[column] else Fraction(self.shift[column])
            yield root**2 * mean
            yield root**2 * mean**2 + Fraction(spreads[column]) ** 2

    def centred_factor(self, scales: "Scales") -> Array:
        """The factor of this site's rows with the pooled centres, and with each column divided by its unit."""
        factor = self.factor
        moved = factor + factor[:, :1] * np.subtract(self.shift, scales.centres, dtype=factor.dtype)
        return moved / scales.units


@dataclass(frozen=True)
class Scales:
    """For the column of ones, each feature and the target, over all sites. They come out the same at every seat.

    `spreads` are the norms of the weighted, centred columns, and `units` are powers of two just above them.
    """

    weight: float
    centres: Array
    spreads: Array
    units: Array


@dataclass(frozen=True)
class _Moments:
    weight: Fraction
    means: list[Fraction]
    squares: list[Fraction]  # about the means

    @classmethod
    def read(cls, entries: Sequence[int]) -> "_Moments":
        """It works on the whole numbers as far as it can, since every operation on so long a fraction takes a gcd."""
        weight, *sums = entries
        pairs = list(zip(sums[::2], sums[1::2], strict=True))
        divisor = weight or integers.EXACT_ONE
        means = [Fraction(first, divisor) for first, _ in pairs]
        rests = (second * divisor - first**2 * bool(weight) for first, second in pairs)
        squares = [Fraction(max(rest, 0), divisor * integers.EXACT_ONE) for rest in rests]
        return cls(integers.to_exact(weight), means, squares)

    def mean_and_deviation(self, column: int) -> tuple[float, float]:
        return float(self.means[column]), square_root(self.squares[column] / self.weight)


def pool_moments(pooled: PooledDesign, own: OwnRows, notify: Callable[[str], None]) -> Program[Scales]:
    """Sum the moments. `notify` takes the warnings for this site's own user."""
    design = pooled.design
    terms, count = design.recipe.column_terms(), 2 * len(design.names) + 3
    names = [*map(term_name, terms), design.target]  # a column's own name may hold a level

    def summand() -> list[int]:
        pooled.sentry.before_moments()
        moments = [integers.from_exact(moment) for moment in own.moments()]
        return moments + (own.two_values.power_sums() if own.two_values else [])

    words = "each column's sum and sum of squares" + ", and of what shows if it has two values" * bool(own.two_values)
    summed = yield from secure_sum(words, integers.EXACT_BYTES, summand)
    scales = _scales(_Moments.read(summed.total[:count]))
    if min(pooled.own_rows, pooled.rows - pooled.own_rows) >= _FEWEST_ROWS_TO_COMPARE:
        factors = [term[0][0] if len(term) == 1 else None for term in terms] + [design.target_factor]
        plain = {
            at: each.expression
            for at, each in enumerate(factors)
            if each and not (each.levels or each.expression.width)
        }
        here, elsewhere = _Moments.read(summed.own[:count]), _Moments.read(summed.others[:count])
        for note in _compare(here, elsewhere, plain, len(terms)):
            notify(note)
    if own.two_values:
        earlier_guards.check_two_values(pooled.rows - pooled.own_rows, names, summed.others[count:], pooled.min_cell)
        yield from agree("word that the sums pass this seat's guards")
    return scales


def _scales(moments: _Moments) -> Scales:
    root = square_root(moments.weight)
    centres = np.array([0.0, *map(float, moments.means)])
    spreads = np.array([root, *map(square_root, moments.squares)])
    with np.errstate(over="ignore"):
        raw_sizes = np.abs(centres) * root
    if not (root < 1e150 and spreads.max() < 1e295 and raw_sizes.max() < 1e295):
        raise Refusal(TOO_LARGE)
    units = np.ldexp(1.0, np.frexp(np.where(spreads > 0, spreads, raw_sizes))[1].clip(-900))
    return Scales(float(moments.weight), centres, spreads, units)


def _compare(here: _Moments, elsewhere: _Moments, plain: dict[int, Expression], target: int) -> Iterator[str]:
    """Warn of columns that are 8 times as large or small here, or twice with hardly any overlap, or constant.

    The others' figures are not shown: if one of their rows is far out, they would be that row's value.
    """
    for column, expression in plain.items():
        name = expression.text
        (mean, deviation), (other_mean, other_deviation) = (
            each.mean_and_deviation(column) for each in (here, elsewhere)
        )
        small, large = sorted([math.hypot(mean, deviation), math.hypot(other_mean, other_deviation)])
        is_share = all(abs(d * d - m * (1 - m)) < 1e-9 for m, d in ((mean, deviation), (other_mean, other_deviation)))
        apart = abs(mean - other_mean) > 2 * max(deviation, other_deviation) > 0
        is_far = (deviation or other_deviation) and not is_share and large > small * (2 if apart else 8)
        marks_site = column != target and not deviation and mean != other_mean and not (is_share and other_deviation)
        if is_far:
            yield (
                f"{quoted(name)} is {mean:.3g} ± {deviation:.2g} here, and far "
                f"{'smaller' if large == math.hypot(mean, deviation) else 'larger'} at the other owners. "
                "Is it in other units, or does a number stand for a missing value?"
                + _ways_out(expression, deviation, mean)
                + f" As it stands, it acts as an owner effect. {SHOWS_MEANS}" * marks_site
            )
        elif marks_site:
            yield f"{quoted(name)} has one value in all your rows, and so acts as an owner effect. {SHOWS_MEANS}"


def _ways_out(expression: Expression, deviation: float, mean: float) -> str:
    if expression.column is None:
        return ""
    if not deviation:
        return f" If {mean:.15g} does, {advise_missing(expression.column, f'{mean:.15g}')}."
    return f" A --dictionary can change its units, with a line like {rule_line(expression.column, 'scale', None)}."
