"""What a fit learns from the complete rows before it builds the design: levels, and means, knots and the like."""

from collections import Counter
from collections.abc import Callable, Iterator, Set
from contextlib import closing

import numpy as np

from orthofit.common.errors import InputError
from orthofit.common.limits import MAX_COLUMNS

from .cells.levels import BOOLEAN, labels_by_code, level_name, ordered, spelling_key
from .formulas.expression import Expression
from .formulas.operations import Categories, as_numbers, find_level
from .formulas.parts import StatefulCall
from .formulas.terms import Factor, as_categories, require_finite
from .names import as_argument, fold, listed, quoted
from .rows import ScannedRows
from .spill import Spill
from .table import Floats, Table

_MANY_LEVELS = 20
_LEARNING_BYTES = 2**25


def settle_levels(rows: ScannedRows, table: Table, declared: Set[str]) -> int:
    """Decide the levels of each text column, enter them in `rows.coding`, and return the number of complete rows.

    A level that occurs only in incomplete rows is left out, since its column would be all zero. Different spellings
    of one value are merged, except in the columns that are `declared` categorical.
    """
    height, tallies = tally_levels(rows)
    for name, tally in tallies.items():
        set_levels(rows, table, name, tally, name in declared)
    return height


def tally_levels(rows: ScannedRows) -> tuple[int, dict[str, Counter[str]]]:
    """Count the complete rows, and how often each spelling occurs among them in each text column."""
    columns = [rows.scan.columns[name] for name in rows.names]
    counts = {column.name: np.zeros(len(column.levels.names)) for column in columns if column.kind == "text"}
    if not counts and not any(column.missing for column in columns):
        return rows.scan.height, {}
    height = 0
    for chunk in rows.complete_chunks(1):
        height += len(chunk.row_numbers)
        for name, count in counts.items():
            count += np.bincount(as_numbers(chunk.values[name]).astype(np.int64), minlength=len(count))
    tallies = {}
    for name, count in counts.items():
        met = rows.scan.columns[name].levels.names
        tallies[name] = Counter({level: int(times) for level, times in zip(met, count, strict=True) if times})
    return height, tallies


def set_levels(rows: ScannedRows, table: Table, name: str, tally: Counter[str], declared: bool) -> None:
    """Enter a text column's levels in `rows.coding`, given how often each spelling occurs in the complete rows."""
    spelling = {level: level for level in tally} if declared else _merge_spellings(tally, name, table)
    levels = ordered(set(spelling.values()), table.declared_levels.get(name, ()))
    codes = {level: code for code, level in enumerate(levels)}
    met = rows.scan.columns[name].levels.names
    rows.labels[name] = labels_by_code(table.value_labels.get(name, {}))
    rows.coding[name] = levels, np.array([codes[spelling[level]] if level in tally else -1 for level in met], np.int64)


def _merge_spellings(tally: Counter[str], name: str, table: Table) -> dict[str, str]:
    """Map each level to the commonest spelling of the same value, and tell the user what was merged."""
    commonest: dict[str, str] = {}
    spelling = {level: commonest.setdefault(spelling_key(level), level) for level, _ in tally.most_common()}
    if merged := [level for level in spelling if spelling[level] != level]:
        table.note(
            f"in column {quoted(name)}, {listed(merged, 3)} counted as "
            f"{listed([spelling[level] for level in merged], 3)}. "
            f"To keep them apart, give --categorical {as_argument(name)}"
        )
    folded = Counter(map(fold, commonest.values()))
    if alike := sorted(level for level in commonest.values() if folded[fold(level)] > 1):
        table.note(f"in column {quoted(name)}, {listed(alike)} differ only in case, and are separate levels")
    return spelling


def has_many_levels(levels: int, height: int) -> bool:
    """Whether so many levels would leave fewer than two rows for each."""
    return levels > max(_MANY_LEVELS, height / 2)


def refuse_identifier(name: str, levels: list[str], height: int, label: str) -> None:
    """Raise if a text column has so many different values that it seems to name the rows rather than group them."""
    if len(levels) == height > 2 or has_many_levels(len(levels), height):
        raise InputError(
            f"column {quoted(name)} of {label} looks like an identifier: it has {len(levels):,} different "
            f"values in {height:,} rows, such as {quoted(levels[0])}. Leave it out with "
            f"--drop {as_argument(name)}, or keep it with --categorical {as_argument(name)}"
        )


def learn_factor(expression: Expression, rows: ScannedRows, table: Table) -> Factor:
    """Make a factor of an expression: let its stateful calls learn from the rows, and find its levels if any."""
    for stateful in expression.stateful_calls:
        with closing(Spill(_LEARNING_BYTES)) as arguments:
            for argument in stateful_arguments(expression, stateful, rows, table.label):
                arguments.append(argument.copy())
            with expression.naming_errors():
                stateful.adopt(stateful.function.learn(arguments))
    return make_factor(expression, rows, lambda: distinct_numbers(expression, rows, table.label))


def stateful_arguments(expression: Expression, call: StatefulCall, rows: ScannedRows, label: str) -> Iterator[Floats]:
    """The values that a call such as center() has to learn from, in pieces."""
    for chunk in rows.complete_chunks(1):
        with expression.naming_errors():
            argument = as_numbers(call.argument(chunk.values))
        require_finite(argument, f"the argument of {expression.text}", chunk.row_numbers, label)
        yield argument


def make_factor(expression: Expression, rows: ScannedRows, numeric_levels: Callable[[], list[str]]) -> Factor:
    """Give an expression its levels, if it has any. `numeric_levels` is asked only for numbers inside C()."""
    if expression.lookup:
        coding = rows.coding.get(expression.text)
        return Factor(expression, coding[0] if coding else None)
    if expression.width is not None:
        return Factor(expression)
    value = expression(rows.no_values())
    labels = value.labels if isinstance(value, Categories) else {}
    if isinstance(value, Categories):
        levels = list(value.levels)
    elif value.dtype == np.bool_:
        levels = BOOLEAN
    elif expression.categorical:
        levels = numeric_levels()
    else:
        return Factor(expression)
    with expression.naming_errors():
        if expression.levels is not None:
            named = (level_name(str(level)) for level in expression.levels)
            levels = list(dict.fromkeys(name if name in levels else labels.get(name, name) for name in named))
            if not levels:
                raise InputError("levels is empty")
        reference = 0 if expression.reference is None else find_level(levels, expression.reference, labels)
    return Factor(expression, levels, reference)


def distinct_numbers(expression: Expression, rows: ScannedRows, label: str) -> list[str]:
    """The levels of a numeric expression inside C(): its different values, in ascending order."""
    distinct = np.empty(0)
    for chunk in rows.complete_chunks(1):
        values = expression(chunk.values)
        require_finite(values, expression.text, chunk.row_numbers, label)
        distinct = np.union1d(distinct, values)
        if len(distinct) > MAX_COLUMNS:
            raise InputError(f"formula term {quoted(expression.text)} has over {MAX_COLUMNS:,} levels")
    return list(as_categories(distinct).levels)
