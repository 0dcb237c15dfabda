"""From factors to design columns: coding categories, and multiplying out interactions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np

from orthofit.client.inputs.tables.cells.levels import BOOLEAN, number_name
from orthofit.client.inputs.tables.names import listed, quoted
from orthofit.client.inputs.tables.table import Floats, Integers
from orthofit.common.errors import InputError
from orthofit.common.limits import MAX_COLUMNS

from .expression import Expression
from .operations import Categories, as_numbers
from .parts import Values

MAX_INTERACTION = 8


def as_categories(value: Floats | Categories) -> Categories:
    """Treat numbers or truth values as categories, with a level for each different value."""
    if isinstance(value, Categories):
        return value
    if value.dtype == np.bool_:
        return Categories(value.astype(np.int64), BOOLEAN)
    distinct, codes = np.unique(value, return_inverse=True)
    return Categories(codes, list(map(number_name, distinct.tolist())))


def require_finite(values: Floats, expression: str, rows: Floats, label: str) -> None:
    """Raise an error that names the first row where an expression's value is infinite or NaN."""
    finite = np.isfinite(values)
    if not finite.all():
        row = rows[finite.reshape(-1, len(rows)).all(axis=0).argmin()]
        cause = "is outside the spline's bounds" if expression.startswith("bs(") else "is not a finite number"
        raise InputError(f"{label}, row {int(row)}: the term {quoted(expression)} {cause} there")


@dataclass(eq=False)
class Factor:
    """An expression, with its `levels` if it is categorical and None if it is numeric.

    A categorical factor makes one indicator column per level. Where it is `reduced`, it leaves out the column of the
    level at position `reference`.
    """

    expression: Expression
    levels: list[str] | None = None
    reference: int = 0

    def width(self, reduced: bool) -> int:
        return self.expression.width or 1 if self.levels is None else len(self.levels) - reduced

    def names(self, reduced: bool) -> list[str]:
        text, width = self.expression.text, self.expression.width
        if self.levels is None:
            return [text] if width is None else [f"{text}[{k}]" for k in range(1, width + 1)]
        return [f"{text}[{'T.' * reduced}{self.levels[code]}]" for code in self._kept(reduced)]

    def columns(self, values: Values, reduced: bool, rows: Floats, label: str) -> Floats:
        """The factor's columns, of shape (width, rows). The row numbers `rows` and `label` are for errors."""
        if self.levels is None:
            value = self.expression(values)
            with self.expression.naming_errors():
                return as_numbers(value).reshape(-1, len(rows))
        indicators: Floats = self.codes(values, rows, label) == np.array(self._kept(reduced))[:, None]
        return indicators

    def codes(self, values: Values, rows: Floats, label: str) -> Integers:
        """For a categorical factor, the position of each row's level."""
        assert self.levels is not None
        found = as_categories(self.expression(values))
        known = {level: code for code, level in enumerate(self.levels)}
        codes: Integers = np.array([known.get(level, -1) for level in found.levels])[found.codes]
        if codes.min() < 0:
            first = codes.argmin()
            raise InputError(
                f"{label}, row {int(rows[first])}: {quoted(found.levels[found.codes[first]])} is not a level "
                f"of {quoted(self.expression.text)}, which has {listed(self.levels)}"
            )
        return codes

    def _kept(self, reduced: bool) -> list[int]:
        return [code for code in range(len(self.levels or ())) if not (reduced and code == self.reference)]


# A product of factors. True marks a categorical factor that leaves out its reference level.
Term = list[tuple[Factor, bool]]


def code_terms(products: Sequence[Sequence[Factor]], intercept: bool) -> list[Term]:
    """Choose where to leave out reference levels, so that no column repeats what earlier ones span.

    A product with categorical factors spans one part for each subset of them, every factor reduced.
    Parts that earlier terms span are skipped. Two parts that differ by one reduced factor merge into
    one with that factor in full. This gives the columns of patsy and formulaic.
    """
    spanned: set[frozenset[Factor]] = {frozenset()} if intercept else set()
    terms = []
    for factors in products:
        numeric = {factor: False for factor in factors if factor.levels is None}
        categorical = [factor for factor in factors if factor.levels is not None]
        if len(categorical) > MAX_INTERACTION:
            raise InputError(f"an interaction can have at most {MAX_INTERACTION} categorical factors")
        parts: list[dict[Factor, bool]] = []
        for size in range(len(categorical) + 1):
            for subset in combinations(categorical, size):
                part = numeric | dict.fromkeys(subset, True)
                if frozenset(part) not in spanned:
                    spanned.add(frozenset(part))
                    _merge(parts, part)
        terms += [[(factor, part[factor]) for factor in factors if factor in part] for part in parts]
    return [term for term in terms if term_width(term)]


def _merge(parts: list[dict[Factor, bool]], part: dict[Factor, bool]) -> None:
    """Add `part` to `parts`, first joining it with any that lacks just one of its reduced factors."""
    for smaller in parts:
        extra = part.items() - smaller.items()
        if len(part) == len(smaller) + 1 and len(extra) == 1:
            factor, reduced = extra.pop()
            if reduced:
                parts.remove(smaller)
                _merge(parts, part | {factor: False})
                return
    parts.append(part)


def term_name(term: Term) -> str:
    return ":".join(factor.expression.text for factor, _ in term)


def term_width(term: Term) -> int:
    return math.prod(factor.width(reduced) for factor, reduced in term)


def column_names(terms: Sequence[Term]) -> list[str]:
    """Name the design's columns as patsy does, adding "_" to a name that is taken. Raise if there are too many.

    Within an interaction, the first factor varies fastest.
    """
    total = sum(map(term_width, terms))
    if total > MAX_COLUMNS:
        widest = max(terms, key=term_width)
        name = quoted(term_name(widest))
        share = f" {name} alone makes {term_width(widest):,}." if term_width(widest) > 1 else ""
        raise InputError(
            f"the model has {total:,} columns, and the limit is {MAX_COLUMNS:,}.{share} "
            "Choose fewer with --features or --drop"
        )
    names: list[str] = []
    taken = {"Intercept"}
    for term in terms:
        for parts in product(*(factor.names(reduced) for factor, reduced in reversed(term))):
            name = ":".join(reversed(parts))
            while name in taken:
                name += "_"
            taken.add(name)
            names.append(name)
    return names


def build_matrix(terms: Sequence[Term], width: int, values: Values, rows: Floats, label: str) -> Floats:
    """Multiply out the terms into a matrix of shape (rows, width), stored by column."""
    matrix = np.empty((width, len(rows)))
    start = 0
    for term in terms:
        first, *others = (factor.columns(values, reduced, rows, label) for factor, reduced in term)
        for columns in others:
            with np.errstate(all="ignore"):
                first = (columns[:, None, :] * first).reshape(-1, len(rows))
        if others or not term[0][0].expression.lookup:
            require_finite(first, term_name(term), rows, label)
        matrix[start : start + len(first)] = first
        start += len(first)
    return matrix.T
