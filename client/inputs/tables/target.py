"""The target as numbers: which of two levels counts as 1, and how many rows have it."""

from dataclasses import dataclass

import numpy as np

from orthofit.common.errors import InputError

from .cells.levels import BOOLEAN, labels_by_code, number_name, recode_after
from .cells.outcomes import choose_event, word_for_no
from .dictionary import rule_line
from .formulas.expression import Expression
from .formulas.operations import as_numbers, find_level
from .formulas.roles import Roles
from .formulas.terms import Factor
from .names import as_argument, listed, quoted
from .rows import ScannedRows
from .table import Table

ZERO_AND_ONE = ["0", "1"]


@dataclass(frozen=True)
class Event:
    """The target's value that is a logistic or Cox model's event, and the rows that have it if they were counted."""

    level: str
    rows: int | None


def tally_target(rows: ScannedRows, roles: Roles, factor: Factor, label: str) -> dict[str, int] | None:
    """For a two-way target, the complete rows of positive weight with each value. None for any other target."""
    levels = factor.levels or ZERO_AND_ONE
    counts = np.zeros(len(levels), np.int64)
    for chunk in rows.complete_chunks(1) if len(levels) <= 2 else ():
        if factor.levels:
            codes = factor.codes(chunk.values, chunk.row_numbers, label)
        elif (((values := as_numbers(factor.expression(chunk.values))) == 0) | (values == 1)).all():
            codes = values.astype(np.int64)
        else:
            return None
        counted = slice(None) if roles.weights is None else as_numbers(chunk.values[roles.weights]) > 0
        counts += np.bincount(codes[counted], minlength=len(levels))
    return dict(zip(levels, counts.tolist(), strict=True)) if len(levels) <= 2 else None


def refuse_other_codes(rows: ScannedRows, target: Expression, label: str, in_study: bool) -> None:
    """Raise for a logistic target of two numbers that are not 0 and 1, as only its owner knows which is the event."""
    distinct = np.empty(0)
    for chunk in rows.complete_chunks(1) if target.column and not target.categorical else ():
        if not isinstance(values := chunk.values[target.columns[0]], np.ndarray):
            return
        if len(distinct := np.union1d(distinct, values)) > 2:
            return
    if len(distinct) < 2 or 0 <= distinct[0] < distinct[1] <= 1:
        return
    name, (low, high) = target.columns[0], map(number_name, distinct.tolist())
    rule = rows.scan.columns[name].rule
    lines = [rule_line(name, "recode", recode_after(rule, {low: str(1 - one), high: str(one)})) for one in (1, 0)]
    flag = "If all owners code it so, a study can be created with" if in_study else "Or give"
    raise InputError(
        f"the binomial family needs a target from 0 to 1, but {quoted(name)} of {label} holds {low} and {high}. "
        f"If {high} is the event, give a --dictionary with the line {lines[0]}. If {low} is, the line is {lines[1]}. "
        f"{flag} --event {high} or --event {low}, whichever is the event"
    )


def advise_blank(factor: Factor, level: str, missing: dict[str, int]) -> str:
    name = factor.expression.column
    if name is None or not missing.get(name):
        return ""
    line = rule_line(name, "blank", word_for_no(level) or "no")
    return f". If a blank means no, give a --dictionary with the line {line}"


def settle_target(
    factor: Factor, roles: Roles, table: Table, tally: dict[str, int] | None, missing: dict[str, int], by_order: bool
) -> Event | None:
    """Accept a text target only as a two-way outcome, make its event count as 1, and tell the user which that is.

    Only a logistic fit has an `Event`. A study from an earlier release takes the second level, `by_order`.
    """
    levels, name, binary = factor.levels, quoted(factor.expression.text), roles.family == "binomial"
    if levels is None:
        if roles.event is not None:
            raise InputError(f"--event needs a target that is a column or a comparison, and {name} is neither")
        if tally and not tally["0"] and (advice := advise_blank(factor, "1", missing)):
            raise InputError(f"the target {name} is always 1{advice}")
        return Event("1", tally["1"]) if tally else None
    if len(levels) == 1 and levels[0] in BOOLEAN and not (binary and advise_blank(factor, levels[0], missing)):
        factor.levels = levels = BOOLEAN
    if binary and len(levels) != 2:
        advice = advise_blank(factor, levels[0], missing) if len(levels) == 1 else ""
        if len(levels) > 2 and factor.expression.lookup:
            advice = ". To set one value against all others, write the formula's left side as I(column == 'value')"
        raise InputError(f"the target {name} needs two values, but has {listed(levels, 5)}{advice}")
    if not binary and levels != BOOLEAN:
        advice = ". For a two-way outcome, give --family binomial" if len(levels) == 2 else ""
        raise InputError(f"the target {name} holds text, not numbers: {listed(levels, 5)}{advice}")
    one, is_sure = (1 - factor.reference, True) if by_order else _find_event(factor, levels, roles.event, table)
    factor.reference = 1 - one
    meaning = f"in the target {name}, {quoted(levels[one])} is 1 and {quoted(levels[1 - one])} is 0"
    if not is_sure:
        table.note(
            f"{meaning}, but NOTHING SAYS WHICH IS THE EVENT, and the odds ratios may be upside down. "
            f"Give --event {as_argument(levels[one])} or --event {as_argument(levels[1 - one])}"
        )
    elif roles.event is None:
        table.note(meaning)
    return Event(levels[one], tally.get(levels[one], 0) if tally else None) if binary else None


def _find_event(factor: Factor, levels: list[str], wanted: str | None, table: Table) -> tuple[int, bool]:
    expression = factor.expression
    labels = table.value_labels.get(expression.column or "", {})
    if wanted is None and (expression.reference is not None or expression.levels is not None):
        return 1 - factor.reference, True
    if wanted is None:
        return choose_event(levels, labels, table.declared_levels.get(expression.column or "", ()))
    try:
        return find_level(levels, wanted, labels_by_code(labels)), True
    except InputError as error:
        raise InputError(f"--event: {error} of the target {quoted(expression.text)}") from None
