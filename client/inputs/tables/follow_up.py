"""What a Cox model reads beside its terms: when each row is at risk, in which stratum, and which value is the event."""

from dataclasses import dataclass

import numpy as np

from orthofit.common.errors import InputError

from .cells.levels import BOOLEAN, code_key, labels_by_code
from .cells.outcomes import choose_event, says_it_happened
from .clusters import number_clusters, renumber
from .formulas.operations import as_numbers, find_level
from .formulas.roles import Roles
from .formulas.terms import Factor
from .names import as_argument, listed, quoted
from .rows import ScannedRows
from .table import Flags, Floats, Integers, Table
from .target import Event, advise_blank

_NO_VALUE = ""  # no cell has it, since a blank is missing


@dataclass(frozen=True)
class FollowUp:
    """An entry for each complete row. Strata are counted from 0, and a row of weight zero is in stratum -1."""

    start: Floats | None
    stop: Floats
    strata: Integers
    events: Flags


def read_follow_up(rows: ScannedRows, roles: Roles, target: Factor, event: str | None, label: str) -> FollowUp:
    """`event` is as `find_event` gives it."""
    assert roles.survival is not None
    pieces = [np.empty((len(roles.survival.times) + 2, 0))]
    for chunk in rows.complete_chunks(1):
        times = [as_numbers(each(chunk.values)) for each in roles.survival.times]
        weights = np.ones(len(chunk.row_numbers)) if roles.weights is None else chunk.values[roles.weights]
        if target.levels is None:
            happened = as_numbers(target.expression(chunk.values)) == 1
        else:
            is_event = np.array([level == event for level in target.levels])
            happened = is_event[target.codes(chunk.values, chunk.row_numbers, label)]
        pieces.append(np.array([*times, as_numbers(weights), happened]))
    *start, stop, weights, events = np.hstack(pieces)
    strata = np.where(weights > 0, 0, -1)
    for name in roles.strata:
        (numbers,) = number_clusters(rows, [name], roles.weights)
        strata = renumber(strata * len(strata) + numbers, weights > 0)
    return FollowUp(start[0] if start else None, stop, strata, events > 0)


def find_event(target: Factor, roles: Roles, table: Table) -> tuple[str | None, bool]:
    """The level that is the event, or None if no row has that. And whether more than the levels' order says so."""
    levels, name, column = target.levels, quoted(target.expression.text), target.expression.column or ""
    labels = table.value_labels.get(column, {})
    if levels is None:
        if roles.event is not None:
            raise InputError(f"--event needs an event that is a column or a comparison, and {name} is neither")
        return "1", True
    if len(levels) > 2:
        raise InputError(
            f"the event {name} needs two values, but has {listed(levels, 5)} over all owners. If they code it in "
            "different ways, a --dictionary can recode it. To set one value against all others, write a comparison, "
            "as in Surv(time, status == 2)"
        )
    if roles.event is not None:
        try:
            return levels[find_level(levels, roles.event, labels_by_code(labels))], True
        except InputError as error:
            raise InputError(f"--event: {error} of {name}") from None
    codes = list(map(code_key, levels))
    if len(levels) == 1:
        return levels[0] if codes[0] in ("1", "2") or says_it_happened(levels[0]) else None, True
    if set(codes) == {"1", "2"}:  # as R has it
        return levels[codes.index("2")], True
    place, is_sure = choose_event(levels, labels, table.declared_levels.get(column, ()))
    return levels[place], is_sure


def settle_event(
    target: Factor, roles: Roles, table: Table, tally: dict[str, int] | None, missing: dict[str, int]
) -> Event:
    """Make the event count as 1, and tell the user which value that is.

    Unlike a logistic target, it may be in all rows.
    """
    (event, is_sure), name = find_event(target, roles, table), quoted(target.expression.text)
    if event is None or not (tally and tally[event]):
        advice = "" if event else f": it is always {listed(target.levels or [])}. If that is the event, give --event"
        raise InputError(f"there are no events in {name} among the rows that the model uses{advice}")
    if target.levels is None:
        return Event(event, tally[event])
    if len(target.levels) == 1:
        if roles.event is None and (advice := advise_blank(target, event, missing)):
            raise InputError(f"the event {name} is always {quoted(event)}{advice}. If not, give --event")
        target.levels = [_NO_VALUE, event]
    target.reference = 1 - target.levels.index(event)
    other = target.levels[target.reference]
    meaning = f"in {name}, {quoted(event)} is the event and {quoted(other)} is censoring"
    if not is_sure:
        table.note(
            f"{meaning}, but NOTHING SAYS WHICH IS THE EVENT. Give --event {as_argument(event)} or "
            f"--event {as_argument(other)}"
        )
    elif other == _NO_VALUE:
        table.note(f"{name} is always {quoted(event)}, so every row has the event and none is censored")
    elif roles.event is None and [other, event] not in (["0", "1"], BOOLEAN):
        table.note(meaning)
    return Event(event, tally[event])
