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
    r"(^|[\W_\d])(id|ids|uid|uuid|mrn|ssn|nhs|chi|name|surname|email|phone|passport|usubjid|subjid)($|[\W_\d])"
    r"|^(pat|patient|person|subject|participant|record|case|first|last|full)[\W_]?(id|no|nr|num|number|name)?$"
)
_ROWS_FOR_A_NAME = (
    50  # the most that one person may have, on average, in a column whose heading says that it names them
)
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
    if cells.dtype.is_numeric():
        span = float(values.max() - values.min()) + 1
        return distinct == height and (height**2 / (2 * span) >= _EXPECTED_REPEATS or span > 1e15)
    is_measure = cells.cast(pl.String).head(200).str.contains(r"^\W*\d{1,4}[-/.,:%]").mean()  # a date, or a decimal
    return has_many_levels(distinct, height) and not (isinstance(is_measure, float) and is_measure > 0.5)


def find_identifiers(table: KeptTable) -> list[str]:
    """Words that hardly repeat, whole numbers that lie close and never do, and columns headed like an identifier."""
    return [name for name in table.names if _names_rows(name, table.cells(name))]


def hidden_columns(table: KeptTable, identifiers: list[str], policy: Policy) -> tuple[list[str], list[str]]:
    """The names in `hide`, and the identifiers that the policy does not `show`. A misspelt name would hide nothing."""
    finder, by_fold = table.finder(), {fold(name): name for name in table.names}
    for name in (name for name in policy.hide if not finder.matches(name)):
        if close := difflib.get_close_matches(fold(name), by_fold, n=1, cutoff=0.75):
            raise InputError(
                f"the policy hides {quoted(name)}, and {table.label} has no such column. "
                f"Did you mean {quoted(by_fold[close[0]])}?"
            )
    shown = {match for name in policy.show for match in finder.matches(name)}
    return list(policy.hide), [name for name in identifiers if name not in shown]
