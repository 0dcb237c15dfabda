"""What a model can set apart, from its parsed formula alone. No I/O, and no rows.

A *cut* is a comparison, or a spline's knots. A *crossing* is a set of cuts and categories whose combinations are the
*cells* that the guards count. A *curve* is a column of which the model takes several functions. A term is *plain* if
it is built only from these pieces, and *free-form* otherwise:

    a column, or its C(), log, log(1 + x) or sqrt
    such a number centred or scaled, by center() and the like or by constants, as in (age - 50) / 10
    a column's comparison with a constant, and `and`, `or` and `not` of those
    a product of these, of up to the third degree in each column
    poly() and bs(), and up to the third degree their products with terms of other columns

A filter is plain if its conditions are such comparisons. A term that crosses `owner` with another column is free-form,
as no other owner's rows can hide a row in it. Weights are free-form. In a logistic or Poisson model an offset acts as a
weight, and is plain only if it is a column or its log or sqrt, with no constant by which to aim it. A Cox model's
time is plain if it is a column. Without a start it may also be shifted or scaled, which leaves its order as it is.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from operator import itemgetter
from typing import Literal

from orthofit.client.inputs.tables.formulas.expression import Expression
from orthofit.client.inputs.tables.formulas.filters import conditions
from orthofit.client.inputs.tables.formulas.parts import Part, StatefulCall
from orthofit.client.inputs.tables.formulas.roles import Roles
from orthofit.client.inputs.tables.formulas.stateful import Spline

_COMPARISONS = {"Eq", "NotEq", "Lt", "LtE", "Gt", "GtE", "In", "NotIn"}
_LOGIC = {"And", "Or", "Not", "BitAnd", "BitOr", "Invert"}
_SMOOTH = {"log", "log2", "log10", "log1p", "sqrt"}
_CENTRING = {"center", "scale", "standardize"}
_HIGHEST_POWER = 3
_TAME = 1e6  # a larger shift or factor could round a column to a few values, which is a cut that nobody counts
_MOST_ATOMS = 8  # in one term on one column


@dataclass(frozen=True)
class Atom:
    """One function of one column. A number's `part` leaves out any centring or scaling, which isolates no row."""

    kind: Literal["number", "cut", "levels", "spline"]
    part: Part

    @property
    def column(self) -> str:
        return self.part.columns[0]


@dataclass(frozen=True)
class Crossing:
    """Each combination of these `cuts` and of the `factors`' levels is a cell. `name` has the terms that make them.

    The `columns` take part if they have only two values.
    """

    name: str
    cuts: tuple[Part, ...]
    factors: tuple[Expression, ...] = ()
    columns: tuple[str, ...] = ()

    @property
    def is_product(self) -> bool:
        return len(self.factors) > 1 or len(self.columns) + bool(self.cuts) > 1

    @property
    def learns(self) -> bool:
        """Whether some cell depends on a pooled centre or the like."""
        return any(cut.learns for cut in self.cuts) or any(
            each.categorical and each.part.learns for each in self.factors
        )


@dataclass(frozen=True)
class Curve:
    """The model's functions of one column lie in the span of 1 and these `products` of atoms.

    `gentle` says that none is of over the third degree. Only then can other seats' rows cover for a small seat's.
    """

    name: str
    column: str
    products: tuple[tuple[Atom, ...], ...]
    gentle: bool


@dataclass(frozen=True)
class Classification:
    """`cuts` are by column. `measures` are the numbers that must not be the same in nearly all rows, each with its
    term's name. `free` has the expressions that are not plain, and `free_form` names all that is not, for people.
    `free_columns` are those that the free-form terms read. With `free_weights`, something free-form weighs the rows.
    """

    cuts: dict[str, list[Part]]
    crossings: list[Crossing]
    measures: list[tuple[str, Part]]
    curves: list[Curve]
    free: list[Expression]
    free_form: list[str]
    free_columns: set[str]
    free_weights: bool

    @property
    def plain(self) -> bool:
        return not self.free_form


def classify(roles: Roles, with_target: bool = True) -> Classification:
    terms = [*roles.products, *[[roles.target]] * with_target, *([offset] for offset in roles.offsets)]
    cuts: dict[str, dict[Part, str]] = {}
    functions: dict[str, list[tuple[str, list[Atom]]]] = {}
    crossings, measures, free, free_form = [], dict[Part, str](), [], []
    free_columns, free_weights = set[str](), roles.weights is not None
    for term in terms:
        name, by_factor = ":".join(factor.text for factor in term), [_factor_atoms(factor) for factor in term]
        atoms = [atom for each in by_factor for atom in each or ()]
        weighs = term[0] in roles.offsets and roles.family != "gaussian" and not _smooth(term[0].part)
        if weighs or crosses_owner(term, roles) or None in by_factor or not _is_plain_product(atoms, term):
            free_columns.update(column for factor in term for column in factor.columns)
            free_weights |= weighs
            free += [factor for factor, each in zip(term, by_factor, strict=True) if each is None]
            free_form.append(name)
        own_cuts = tuple(dict.fromkeys(cut for factor in term for cut in find_cuts(factor.part)))
        for cut in own_cuts:
            for column in cut.columns:
                cuts.setdefault(column, {}).setdefault(cut, name)
        numbers = [atom for atom in atoms if atom.kind in ("number", "spline")]
        crossings.append(Crossing(name, own_cuts, tuple(term), tuple(dict.fromkeys(each.column for each in numbers))))
        unread = [factor.part for factor, each in zip(term, by_factor, strict=True) if each is None]
        for part in (*(_column_of(each.part) for each in numbers), *unread):
            measures.setdefault(part, name)
        for column in dict.fromkeys(atom.column for atom in atoms):
            functions.setdefault(column, []).append((name, [atom for atom in atoms if atom.column == column]))
    crossings += _shared_cuts(crossings)
    for time in _free_times(roles):
        free_columns.update(time.columns)
        free.append(time)
        free_form.append(time.text)
        crossings.append(Crossing(time.text, tuple(dict.fromkeys(find_cuts(time.part)))))
        for cut in crossings[-1].cuts:
            for column in cut.columns:
                cuts.setdefault(column, {}).setdefault(cut, time.text)
    if (weights := roles.weights) is not None:  # their sum is sent, and so is the number of rows
        measures.setdefault(Part("column", (), itemgetter(weights), weights), weights)
    crossings += [Crossing(_joined(named.values()), tuple(named)) for named in cuts.values() if len(named) > 1]
    if roles.where and not all(is_simple_cut(each) or is_bare(each) for each in conditions(roles.where.part)):
        free_form.append(f"--where {roles.where.text}")
    return Classification(
        cuts={column: list(named) for column, named in cuts.items()},
        crossings=crossings,
        measures=[(name, part) for part, name in measures.items()],
        curves=[curve for column, each in functions.items() if (curve := _curve(column, each))],
        free=list(dict.fromkeys(free)),
        free_form=free_form + [f"--weights {roles.weights}"] * (roles.weights is not None),
        free_columns=free_columns,
        free_weights=free_weights,
    )


def _shared_cuts(terms: Sequence[Crossing]) -> list[Crossing]:
    """Terms that cut one column at different places and cross it with the same others. Their difference makes cells."""
    alike: dict[tuple[str, frozenset[str]], list[Crossing]] = {}
    for term in terms:
        read = frozenset(column for factor in term.factors for column in factor.columns)
        for column in dict.fromkeys(column for cut in term.cuts for column in cut.columns) if len(read) > 1 else ():
            alike.setdefault((column, read), []).append(term)
    return [
        Crossing(
            _joined(term.name for term in group),
            tuple(dict.fromkeys(cut for term in group for cut in term.cuts)),
            tuple(dict.fromkeys(each for term in group for each in term.factors if column not in each.columns)),
            tuple(dict.fromkeys(name for term in group for name in term.columns)),
        )
        for (column, _), group in alike.items()
        if len({frozenset(cut for cut in term.cuts if column in cut.columns) for term in group}) > 1
    ]


def _free_times(roles: Roles) -> list[Expression]:
    times = roles.survival.times if roles.survival else []
    return [each for each in times if not (is_bare(each.part) or (len(times) == 1 and _number(each.part)))]


def crosses_owner(term: Sequence[Expression], roles: Roles) -> bool:
    columns = {column for factor in term for column in factor.columns}
    return roles.owner in columns and len(columns) > 1


def _joined(names: Iterable[str]) -> str:
    return " + ".join(dict.fromkeys(names))


def find_cuts(part: Part) -> Iterator[Part]:
    """Every comparison and spline that reads a column, however deep it stands."""
    return (each for each in part.walk() if each.columns and (each.name in _COMPARISONS or each.name == "bs"))


def learning_calls(expression: Expression) -> list[StatefulCall]:
    """The calls that take sums over all complete rows, whatever their weights."""
    return [call for call in expression.stateful_calls if call.function.needs_rows]


def is_truth(part: Part) -> bool:
    return part.name in _COMPARISONS | _LOGIC or (part.name == "I" and is_truth(part.operands[0]))


def is_simple_cut(part: Part) -> bool:
    """Whether it compares a column, as it stands, with a constant."""
    return part.name in _COMPARISONS and [is_bare(each) for each in part.operands if each.columns] == [True]


def is_bare(part: Part) -> bool:
    """Whether it is a column as it stands."""
    return bare(part).name == "column"


def bare(part: Part) -> Part:
    """Without any I() around it."""
    return bare(part.operands[0]) if part.name == "I" else part


def _column_of(part: Part) -> Part:
    return next(each for each in part.walk() if each.name == "column")


def _constant(part: Part) -> float | None:
    """The value of a number that is written out, with any sign."""
    if part.name == "USub" and (value := _constant(part.operands[0])) is not None:
        return -value
    return float(part({})) if part.name == "constant" and isinstance(part({}), int | float) else None


def _smooth(part: Part) -> Part | None:
    """`part` if it is a column, or a plain function of one."""
    part = bare(part)
    if part.name in _SMOOTH:
        inner = bare(part.operands[0])
        if part.name != "sqrt" and inner.name == "Add":
            rest = [each for each in inner.operands if _constant(each) != 1]
            inner = bare(rest[0]) if len(rest) == 1 else inner
        return part if inner.name == "column" else None
    return part if part.name == "column" else None


def _number(part: Part, may_shift: bool = True, may_scale: bool = True) -> Part | None:
    """What `_smooth` accepts, from under any centring and at most one constant shift and one constant factor."""
    part = bare(part)
    if part.name in _CENTRING or part.name == "USub":
        return _number(part.operands[0], may_shift, may_scale)
    if part.name in ("Add", "Sub", "Mult", "Div"):
        left, right = part.operands
        inner, value = (left, _constant(right)) if left.columns or part.name == "Div" else (right, _constant(left))
        if value is None or abs(value) > _TAME:
            return None
        if part.name in ("Add", "Sub"):
            return _number(inner, False, may_scale) if may_shift else None
        return _number(inner, may_shift, False) if may_scale and abs(value) >= 1 / _TAME else None
    return _smooth(part)


def _conditions(part: Part) -> list[Atom] | None:
    part = bare(part)
    if is_simple_cut(part):
        return [Atom("cut", part)]
    inner = [_conditions(each) for each in part.operands] if part.name in _LOGIC else [None]
    if None in inner:
        return None
    return [Atom("cut", part)] if len(part.columns) == 1 else [atom for each in inner for atom in each or ()]


def _atoms(part: Part) -> list[Atom] | None:
    """The atoms whose product `part` is, or None if it is free-form. A power repeats its atom."""
    part = bare(part)
    if number := _number(part):
        return [Atom("number", number)]
    if part.name == "Mult":
        left, right = (_atoms(each) if _constant(each) != 1 else [] for each in part.operands)
        return None if left is None or right is None else left + right
    if part.name in ("Pow", "power", "square", "poly") and (number := _number(part.operands[0])):
        power = 2 if part.name == "square" else part.width if part.name == "poly" else _constant(part.operands[1])
        is_gentle = power is not None and power in range(1, _HIGHEST_POWER + 1)
        return [Atom("number", number)] * int(power or 0) if is_gentle or part.name == "poly" else None
    if part.name == "bs":
        return [Atom("spline", part)] if _smooth(part.operands[0]) else None
    return _conditions(part)


def _factor_atoms(factor: Expression) -> list[Atom] | None:
    atoms = _atoms(factor.part) or None
    if not (atoms and factor.categorical) or is_truth(factor.part):
        return atoms
    return [replace(atoms[0], kind="levels")] if [atom.kind for atom in atoms] == ["number"] else None


def _is_plain_product(atoms: list[Atom], term: Sequence[Expression]) -> bool:
    if len(term) == 1 and term[0].width:
        return True
    by_column = [[atom for atom in atoms if atom.column == column] for column in {atom.column for atom in atoms}]
    return all(
        sum(map(_degree, each)) <= _HIGHEST_POWER
        and len(each) <= (1 if any(atom.kind == "spline" for atom in each) else _MOST_ATOMS)
        for each in by_column
    )


def _curve(column: str, functions: list[tuple[str, list[Atom]]]) -> Curve | None:
    """None if there is only one function, or if cells guard them all, as they do for a column's levels."""
    kinds = {atom.kind for _, atoms in functions for atom in atoms}
    if "levels" in kinds or kinds == {"cut"}:
        return None
    products: dict[frozenset[tuple[Atom, int]], tuple[Atom, ...]] = {}
    for _, atoms in functions:
        # A centred power holds the lower ones, and a product of categories the products of fewer.
        powers = Counter(atoms)
        if len(powers) <= _MOST_ATOMS:  # any larger product is free-form, and so is checked as a whole
            for chosen in product(*(range(2 if atom.kind == "cut" else power + 1) for atom, power in powers.items())):
                fewer = +Counter(dict(zip(powers, chosen, strict=True)))
                products.setdefault(frozenset(fewer.items()), tuple(fewer.elements()))
    products.pop(frozenset(), None)
    if len(products) < 2 and "spline" not in kinds:
        return None
    gentle = all(sum(map(_degree, each)) <= _HIGHEST_POWER for each in products.values())
    return Curve(_joined(name for name, _ in functions), column, tuple(products.values()), gentle)


def _degree(atom: Atom) -> int:
    function = atom.part.call.function if atom.part.call else None
    return function.degree if isinstance(function, Spline) else int(atom.kind == "number")
