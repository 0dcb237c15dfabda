"""Comparisons that mix up dates and numbers. Without quotes, 2023-12-15 is a subtraction, and 2024 a day in 1975."""

from collections.abc import Iterator, Mapping

from orthofit.client.inputs.tables.names import quoted

from .expression import spell
from .operations import Days, as_days
from .parts import Part

_SIGNS = {"Lt": "<", "LtE": "<=", "Gt": ">", "GtE": ">=", "Eq": "==", "NotEq": "!=", "In": "==", "NotIn": "!="}
_KEEPS_DATES = ("I", "Add", "minimum", "maximum", "floor", "ceil", "round")


def _is_date(part: Part, kinds: Mapping[str, str]) -> bool:
    """A date plus a number is a date. The difference of two dates is a number."""
    if part.name == "column":
        return kinds.get(part.written) == "date"
    dates = [_is_date(operand, kinds) for operand in part.operands]
    return dates == [True, False] if part.name == "Sub" else part.name in _KEEPS_DATES and any(dates)


def _are_dates(fixed: Part) -> list[bool]:
    """For each value of a part that reads no column, whether it was written as a date."""
    value = fixed({}) if fixed.name == "constant" else None
    return [isinstance(as_days(each), Days) for each in (value if isinstance(value, list) else [value])]


def misread_dates(whole: Part, kinds: Mapping[str, str]) -> Iterator[str]:
    """What is wrong with each such comparison. `kinds` has what the columns hold, as far as that is known."""
    for part in (part for part in whole.walk() if part.name in _SIGNS):
        for side, fixed in (part.operands, part.operands[::-1]):
            if fixed.columns or not side.columns:
                continue
            if _is_date(side, kinds) and not all(_are_dates(fixed)):
                name = next(name for name in side.columns if kinds.get(name) == "date")
                example = [spell(name), _SIGNS[part.name], "'2024-01-31'"]
                yield (
                    f"{quoted(name)} holds dates, but is compared with something else. A number counts as days since "
                    "1970. Write a date in quotes, with the year first, as in "
                    f"{' '.join(example if side is part.operands[0] else example[::-1])}"
                )
            elif all(kinds.get(name) == "number" for name in side.columns) and any(_are_dates(fixed)):
                yield (
                    f"{quoted(side.columns[0])} holds numbers, but is compared with a date, which counts as days "
                    "since 1970. Compare it with a number like its own"
                )
