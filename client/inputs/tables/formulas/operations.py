"""All that an expression in a formula can compute, and the values that it computes on."""

import ast
import datetime
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from orthofit.client.inputs.tables.cells.levels import BOOLEAN, code_key, level_name, spelling_key
from orthofit.client.inputs.tables.dictionary import is_number
from orthofit.client.inputs.tables.names import listed, quoted
from orthofit.client.inputs.tables.table import Floats, Integers
from orthofit.common.errors import InputError


@dataclass(frozen=True)
class Categories:
    """A text column's values, each as a position in `levels`.

    `labels` has the level behind each of the file's codes. In a filter, `numbers` may have each level's own code.
    """

    codes: Integers
    levels: Sequence[str]
    labels: Mapping[str, str] = field(default_factory=dict)
    numbers: Sequence[float] | None = None


class Days(float):
    """A number that was written as a date."""


def as_days(value: Any) -> Any:
    """A text such as "2024-01-31" as the number that a column of dates holds for it. Anything else stays as it is."""
    if isinstance(value, str) and "-" in value:
        with suppress(ValueError):
            moment = datetime.datetime.fromisoformat(value)
            return Days(moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp() / 86400)
    return value


def as_numbers(value: Any) -> Floats:
    """Convert an operand to float64, or refuse it if it is text.

    Constants are converted too, so that 9**9**9 overflows at once where Python's integers would take for ever.
    """
    if isinstance(value, Categories) and value.numbers is not None:
        return np.array(value.numbers, dtype=np.float64)[value.codes]
    if isinstance(value, Categories) and set(value.levels) <= set(BOOLEAN):
        return np.array([level == "True" for level in value.levels], dtype=np.float64)[value.codes]
    if isinstance(value, Categories | str):
        raise InputError("it does arithmetic on text")
    if value is None or isinstance(value, list):
        raise InputError("it has a list or None where a number belongs")
    return np.asarray(value, dtype=np.float64)


def as_code(value: Any) -> Any:
    """A text such as "01", "true" or "2024-01-31" as the number that it spells. Anything else stays as it is."""
    return float(key) if isinstance(value, str) and is_number(key := code_key(level_name(value))) else as_days(value)


def equal(left: Any, right: Any) -> Any:
    """Compare numbers or categories, row by row."""
    if isinstance(right, Categories):
        left, right = right, left
    if not isinstance(left, Categories):
        return as_numbers(as_code(left)) == as_numbers(as_code(right))
    if isinstance(right, Categories):
        codes = {level: code for code, level in enumerate(left.levels)}
        return left.codes == np.array([codes.get(level, -1) for level in right.levels])[right.codes]
    if not isinstance(right, str | int | float) or (left.numbers is not None and not isinstance(right, str)):
        return as_numbers(left) == as_numbers(right)
    return left.codes == find_level(left.levels, right, left.labels)


def find_level(levels: Sequence[str], wanted: object, labels: Mapping[str, str] | None = None) -> int:
    """The position of the level that a constant in a formula names, by its code or in any spelling."""
    name = level_name(str(wanted))
    name = name if name in levels else (labels or {}).get(code_key(name), name)
    if name in levels:
        return levels.index(name)
    for key in (spelling_key, code_key):
        for code, level in enumerate(levels):
            if key(level) == key(name):
                return code
    raise InputError(f"{quoted(name)} is not among the values {listed(levels)}")


def _member(value: Any, options: Any) -> Any:
    if not isinstance(options, list) or not options:
        raise InputError('"in" needs a list of values')
    found = equal(value, options[0])
    for option in options[1:]:
        found = found | equal(value, option)
    return found


def _numeric(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *values: function(*map(as_numbers, values))


OPERATORS: dict[type[ast.AST], Callable[..., Any]] = {
    ast.Eq: equal,
    ast.NotEq: lambda left, right: ~equal(left, right),
    ast.In: _member,
    ast.NotIn: lambda value, options: ~_member(value, options),
} | {
    node: _numeric(function)
    for node, function in {
        ast.Add: np.add,
        ast.Sub: np.subtract,
        ast.Mult: np.multiply,
        ast.Div: np.divide,
        ast.FloorDiv: np.floor_divide,
        ast.Mod: np.mod,
        ast.Pow: np.power,
        ast.UAdd: np.positive,
        ast.USub: np.negative,
        ast.Lt: np.less,
        ast.LtE: np.less_equal,
        ast.Gt: np.greater,
        ast.GtE: np.greater_equal,
        ast.BitAnd: np.logical_and,
        ast.And: np.logical_and,
        ast.BitOr: np.logical_or,
        ast.Or: np.logical_or,
        ast.Invert: np.logical_not,
        ast.Not: np.logical_not,
    }.items()
}

_NUMPY_NAMES = {
    1: "log log2 log10 log1p exp exp2 expm1 sqrt cbrt square abs sign floor ceil round "
    "sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh",
    2: "power minimum maximum",
    3: "clip where",
}

# Each function with the number of arguments that it takes.
FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    name: (_numeric(getattr(np, name)), count) for count, names in _NUMPY_NAMES.items() for name in names.split()
} | {"I": (lambda value: value, 1)}

CONSTANTS = {"pi": np.pi, "e": np.e}
