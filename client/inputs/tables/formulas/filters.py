"""A filter such as `age >= 18 and ward != "east"`: an expression of the formula language that chooses rows.

A condition on a missing value is neither true nor false, as in SQL and R. A row is kept if the whole filter is true.
"""

import re
from collections.abc import Iterator, Mapping
from functools import reduce

import numpy as np

from orthofit.client.inputs.tables.names import NameFinder, quoted
from orthofit.client.inputs.tables.table import Flags, Floats
from orthofit.common.errors import InputError

from .expression import QUOTED, Expression
from .operations import as_numbers
from .parts import Part, Values

FALSE, UNKNOWN, TRUE = 0.0, 0.5, 1.0

# In Python, & and | bind more tightly than a comparison, so `a > 1 & b < 2` would silently mean something else.
_AS_WORDS = {"&": " and ", "&&": " and ", "|": " or ", "||": " or ", "~": " not ", "!": " not ", "^": "**"}
_JOINTS = {"And": np.minimum, "Or": np.maximum}


def parse_filter(text: str, names: NameFinder, noun: str = "--where") -> Expression:
    """`noun` names the filter in errors."""
    signs = re.sub(QUOTED, "", text)
    if not text.strip() or re.search(r"(?<![=!<>])=(?!=)|<>", signs):
        raise InputError(f'{noun} {quoted(text)} must be a condition, with == and != as in "year == 2023"')
    plain = re.sub(rf"{QUOTED}|&&?|\|\|?|[~^]|!(?!=)", lambda found: _AS_WORDS.get(found[0], found[0]), text)
    expression = Expression(plain.strip(), names, noun=noun)
    expression.text = expression.tidied()
    if expression.stateful_calls or expression.categorical or expression.offset:
        raise InputError(
            f"{noun} {quoted(text)} must judge each row by its own values, so it cannot use C(), center() or the like"
        )
    return expression


def conditions(part: Part) -> Iterator[Part]:
    """The pieces that `and`, `or` and `not` join."""
    if part.name in (*_JOINTS, "Not", "I"):
        for operand in part.operands:
            yield from conditions(operand)
    else:
        yield part


def compared_words(part: Part) -> Iterator[tuple[str, str]]:
    """Each text that a column as it stands is compared with, after that column's name."""
    for each in part.walk():
        columns = [operand.written for operand in each.operands if operand.name == "column"]
        constants = [operand({}) for operand in each.operands if operand.name == "constant"]
        if each.name in ("Eq", "NotEq", "In", "NotIn") and columns and constants:
            options = constants[0] if isinstance(constants[0], list) else constants
            yield from ((columns[0], option) for option in options if isinstance(option, str))


def truth(part: Part, values: Values, gaps: Mapping[str, Flags]) -> Floats:
    """For each row, `TRUE`, `FALSE` or `UNKNOWN`. `gaps` marks each column's missing values."""
    if part.name in (*_JOINTS, "Not", "I"):
        inner = [truth(operand, values, gaps) for operand in part.operands]
        return 1 - inner[0] if part.name == "Not" else reduce(_JOINTS.get(part.name, np.minimum), inner)
    unknown = np.any([gaps[name] for name in part.columns], axis=0)
    found = as_numbers(part(values))
    if not (unknown | (found == FALSE) | (found == TRUE)).all():
        raise InputError("it must be true or false in each row. Compare a number with something, as in age >= 18")
    return np.where(unknown, UNKNOWN, found)
