"""Applying a site's part of the agreement to its own rows."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from orthofit.client.inputs.tables.cells.columns import ColumnParser
from orthofit.client.inputs.tables.cells.forms import PLAIN, TEXT
from orthofit.client.inputs.tables.cells.levels import LevelCoder, code_key, level_name, number_name, recode_after
from orthofit.client.inputs.tables.cells.scan import Scan, derive_scan
from orthofit.client.inputs.tables.dictionary import advise_missing, rule_line
from orthofit.client.inputs.tables.names import as_argument, quoted
from orthofit.client.inputs.tables.table import Floats, Table
from orthofit.client.studies.protocol.requests import Refusal

from .agreement import Change, show_labels
from .survey import FEW_LEVELS


def recode(scan: Scan, table: Table, changes: Mapping[str, Change]) -> Scan:
    """A new scan, with the columns in `changes` translated. The table's labels are brought up to date."""
    places = {name: 1 + list(scan.columns).index(name) for name in changes}
    levels: dict[str, dict[str, int]] = {name: {} for name in changes}
    new_value = {name: _translator(scan.columns[name], change, levels[name]) for name, change in changes.items()}

    def pieces() -> Iterator[Floats]:
        for piece in map(np.copy, scan.spill):
            for name, at in places.items():
                present = ~np.isnan(piece[at])
                distinct, positions = np.unique(piece[at, present], return_inverse=True)
                piece[at, present] = np.array([new_value[name](value) for value in distinct.tolist()])[positions]
            yield piece

    recoded = derive_scan(scan.columns, pieces())
    for name, change in changes.items():
        column = recoded.columns[name]
        column.form, column.scale, column.levels = PLAIN if change.to_numbers else TEXT, 1.0, LevelCoder(())
        column.levels.names = list(levels[name])
        labels = {float(code): label for code, label in change.labels.items()} or table.value_labels.get(name, {})
        if labels:
            table.value_labels[name] = {code: _respelt(label, change) for code, label in labels.items()}
        if name in table.declared_levels:
            table.declared_levels[name] = [_respelt(level, change) for level in table.declared_levels[name]]
    return recoded


def _respelt(level: str, change: Change) -> str:
    return change.spellings.get(level_name(level), level)


def _translator(column: ColumnParser, change: Change, levels: dict[str, int]) -> Callable[[float], float]:
    """From a value of the old scan to one of the new. The new `levels` are numbered as they are met."""

    def translate(value: float) -> float:
        old = column.levels.names[int(value)] if column.kind == "text" else number_name(value * column.scale)
        if change.to_numbers:
            return {"False": 0.0, "True": 1.0}.get(old, np.nan)  # any other level is only in rows that are not used
        if column.kind != "text" and code_key(old) not in change.labels:
            raise _unlabelled(column, old, change.labels)
        code = levels.setdefault(_respelt(change.labels.get(code_key(old), old), change), len(levels))
        if column.kind != "text" and len(levels) > FEW_LEVELS:
            raise _not_categories(column.name)  # its owner has agreed to show a few codes, but not all its values
        return code

    return translate


def _not_categories(name: str) -> Refusal:
    return Refusal(
        f"its column {quoted(name)} holds numbers, which other owners have as categories. If that is what they are, "
        f"create a study with --categorical {as_argument(name)}."
    )


def _unlabelled(column: ColumnParser, code: str, labels: dict[str, str]) -> Refusal:
    """The code may be one person's, so only this seat's user is told it."""
    name, gaps = column.name, recode_after(column.rule, dict.fromkeys([*labels, code]))
    if all(code == code_key(label) for code, label in labels.items()):
        return _not_categories(name)
    return Refusal(
        f"its column {quoted(name)} has a code that is not among the other owners' labels, {show_labels(labels)}.",
        f"(That is {code}. If it marks a missing value, {advise_missing(name, code)}. Otherwise give a label to each "
        f"code, in a line like {rule_line(name, 'recode', gaps)}.)",
    )
