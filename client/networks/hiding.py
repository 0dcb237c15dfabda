"""The columns that a site keeps out of every question: those in its policy's `hide`, and those that name people."""

import difflib
import re

import numpy as np
import polars as pl

from orthofit.client.inputs.tables.kept import KeptTable
from orthofit.client.inputs.tables.learning import has_many_levels
from orthofit.client.inputs.tables.names import fold, quoted
from orthofit.client.stored.policy import Policy
from orthofit.common.errors import InputError

_NAMING_WORDS = re.compile(
    r"(^|[\W_\d])(id|ids|uid|uuid|mrn|ssn|nhs|chi|surname|email|phone|passport|usubjid|subjid)($|[\W_\d])"
    r"|^name$|^(pat|patient|person|subject|participant|record|case|first|last|full)[\W_]?(id|no|nr|num|number|name)?$"
)
# These also head other columns, such as "lipid" or "drug name". So they count only where values hardly repeat.
_WEAK_ENDINGS = re.compile(r"(id|no|nr|num|number|nummer|numero|code|key|name)\d*$")
_ROWS_FOR_A_NAME = 50  # the most that one person may have, on average, under a heading that says that it names them
_LONG_DIGITS = 8
_EXPECTED_REPEATS = 10  # measurements would have this many equal pairs, where a counter has none


def _words(name: str) -> str:
    return fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))


def _names_rows(name: str, cells: pl.Series) -> bool:
    if cells.dtype.is_nested() or cells.dtype in (pl.Object, pl.Binary) or cells.dtype.is_temporal():
        return False
    cells = cells.drop_nulls()
    if cells.dtype.is_numeric():
        values = cells.cast(pl.Float64).drop_nans().to_numpy()
        if not len(values) or (values != np.floor(values)).any():
            return False
    height, distinct = len(cells), cells.n_unique()
    if _NAMING_WORDS.search(_words(name)) and distinct > max(10, height / _ROWS_FOR_A_NAME):
        return True
    if distinct > max(10, 0.9 * height) and _WEAK_ENDINGS.search(_words(name)):
        return True
    if cells.dtype.is_numeric():
        digits = np.floor(np.log10(np.clip([values.min(), values.max()], 1, None))) + 1
        if distinct == height >= 50 and digits[0] == digits[1] >= _LONG_DIGITS:
            return True
        span = float(values.max() - values.min()) + 1
        return distinct == height and (height**2 / (2 * span) >= _EXPECTED_REPEATS or span > 1e15)
    is_measure = cells.cast(pl.String).head(200).str.contains(r"^\W*\d{1,4}[-/.,:%]").mean()  # a date, or a decimal
    return has_many_levels(distinct, height) and not (isinstance(is_measure, float) and is_measure > 0.5)


def find_identifiers(table: KeptTable) -> list[str]:
    """Words that hardly repeat, columns headed like an identifier, and whole numbers that never repeat.

    The last must lie close, or all be of one great length.
    """
    return [name for name in table.names if _names_rows(name, table.cells(name))]


def hidden_columns(table: KeptTable, identifiers: list[str], policy: Policy) -> tuple[list[str], list[str]]:
    """The names in `hide`, and the identifiers that the policy does not `show`. A misspelt name would hide nothing.

    `hide` may also name a column as the file does, where a dictionary renames it.
    """
    finder, by_fold = table.finder(), {fold(name): name for name in table.names}
    sources = {name: fold(rule.source) for name, rule in table.rules.items() if rule.source}
    renamed = [name for name, source in sources.items() if source in map(fold, policy.hide)]
    for name in (name for name in policy.hide if not finder.matches(name) and fold(name) not in sources.values()):
        if any(finder.matches(each.strip()) for each in re.split("[,;]", name)):
            raise InputError(f'the policy hides {quoted(name)}. Give each name its own quotes, as in ["a", "b"].')
        if close := difflib.get_close_matches(fold(name), by_fold, n=1, cutoff=0.75):
            raise InputError(
                f"the policy hides {quoted(name)}, and {table.label} has no such column. "
                f"Did you mean {quoted(by_fold[close[0]])}?"
            )
    shown = {match for name in policy.show for match in finder.matches(name)}
    return list(dict.fromkeys([*policy.hide, *renamed])), [name for name in identifiers if name not in shown]
