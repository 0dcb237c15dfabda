"""The distinct values of a text column, and their order."""

import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import polars as pl

from orthofit.client.inputs.tables.dictionary import ColumnRule
from orthofit.client.inputs.tables.missing import usual_marks
from orthofit.client.inputs.tables.names import fold, tidy
from orthofit.client.inputs.tables.table import Floats, Integers

BOOLEAN = ["False", "True"]

_WHOLE_NUMBER = re.compile(r"([-+]?\d+)\.0+")
_CODE = re.compile(r"(?:\+|(-))?0*([0-9]+?)(?:(\.[0-9]*[1-9])0*|\.0*)?")


def level_name(cell: str) -> str:
    """One spelling for what formats write differently: 4 and 4.0, TRUE and true."""
    name = tidy(cell)
    if name.capitalize() in BOOLEAN:
        return name.capitalize()
    whole = _WHOLE_NUMBER.fullmatch(name)
    return whole[1] if whole else name


def number_name(number: float) -> str:
    """A number as a level: 4 for 4.0, and 0 for -0."""
    return level_name(repr(float(number) + 0.0))


def labels_by_code(labels: Mapping[float, str]) -> dict[str, str]:
    """A file's value labels, with both codes and labels spelt as levels are."""
    return {number_name(code): level_name(label) for code, label in labels.items()}


def spelling_key(level: str) -> str:
    """A key that is equal for levels that are surely one value typed in two ways, such as "Yes" and "yes".

    Codes of one or two letters keep their case, as it often carries meaning: AA, Aa and aa are different genotypes.
    """
    folded = fold(level).removesuffix(".")
    return folded if len(folded) > 2 or folded == "no" else level


def code_key(level: str) -> str:
    """Like `spelling_key`, and also equal for one code however it is padded or typed: "01", "1" and "True"."""
    if level in BOOLEAN:
        return str(BOOLEAN.index(level))
    code = _CODE.fullmatch(level)
    return "".join(code.groups("")) if code else spelling_key(level)


def recode_after(rule: ColumnRule, recode: Mapping[str, str | None]) -> dict[str, str | None]:
    """A column can have only one recode. This one takes the file's values through the `rule` and then `recode`."""
    if not rule.recode:
        return dict(recode)
    later = {code_key(old): new for old, new in recode.items()}
    earlier = ({rule.blank: rule.blank} if rule.blank else {}) | dict(rule.recode)
    return {old: later.get(code_key(level_name(new)), new) for old, new in earlier.items()}


def ordered(levels: Iterable[str], declared: Sequence[str] = ()) -> list[str]:
    """Sort levels: in the declared order if there is one, else by value if all are numbers, else by code point."""
    levels = sorted(levels)
    if declared:
        rank = {level_name(level): position for position, level in enumerate(declared)}
        return sorted(levels, key=lambda level: rank.get(level, len(rank)))
    try:
        return sorted(levels, key=float)
    except ValueError:
        return levels


class LevelCoder:
    """Numbers a text column's levels in the order met.

    `tokens` are the user's marks for missing values. The usual marks count too, unless they are in `keep`. `marks` has
    those of them that have been met.
    """

    def __init__(self, tokens: tuple[str, ...], keep: Iterable[str] = ()) -> None:
        self.marks: set[str] = set()
        self.names: list[str] = []
        self.first_rows: list[int] = []
        self._codes: dict[str, int] = {}
        self._usual = usual_marks(keep)
        self._missing = {level_name(token) for token in tokens}
        self._missing_numbers = {_as_number(token) for token in tokens} - {None}

    def encode(self, cells: pl.Series, rows: Integers, limit: int) -> Floats | None:
        """The cells' codes, with NaN for missing cells. Return None once there are more than `limit` levels."""
        cells = cells.fill_null("")
        firsts = cells.arg_unique()
        distinct = cells.gather(firsts)
        codes = []
        for cell, first in zip(distinct, firsts, strict=True):
            codes.append(self._code(level_name(cell), rows[first]))
            if len(self.names) > limit:
                return None
        return cells.replace_strict(distinct, pl.Series(codes, dtype=pl.Float64)).to_numpy()

    def _code(self, name: str, row: int) -> float:
        if name in self._missing or (self._missing_numbers and _as_number(name) in self._missing_numbers):
            return np.nan
        if name in self._usual:
            self.marks.add(name)
            return np.nan
        if name not in self._codes:
            self._codes[name] = len(self.names)
            self.names.append(name)
            self.first_rows.append(int(row))
        return float(self._codes[name])


def _as_number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None
