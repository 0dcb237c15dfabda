"""A site's check of a Cox model's times and events, before anything leaves.

A reason can reach the others, so it names only the column. The row and its value are for this site's own user.
"""

from collections.abc import Collection, Mapping

import numpy as np

from orthofit.client.inputs.tables.cells.levels import code_key
from orthofit.client.inputs.tables.formulas.operations import Categories, as_numbers
from orthofit.client.inputs.tables.formulas.survival import Survival
from orthofit.client.inputs.tables.names import quoted
from orthofit.client.inputs.tables.rows import ScannedRows, ValueChunk
from orthofit.client.inputs.tables.table import Flags, Floats
from orthofit.client.studies.protocol.requests import Refusal

_ORDER = "The event comes last in Surv(). To set one value against all others, write Surv(time, status == 2)."


def check_kinds(survival: Survival, rows: ScannedRows, levels: Mapping[str, Collection[str]]) -> None:
    """On the rows before any filter. A hello shows their `levels`, so times must never pass for levels."""
    for time in survival.times:
        value, name = time(rows.no_values()), quoted(time.text)
        if isinstance(value, Categories) or value.dtype == np.bool_:
            raise Refusal(f"the time {name} holds categories, not numbers. The time comes first in Surv().")
        if time.column and rows.scan.columns[time.column].kind == "date" and not survival.start:
            raise Refusal(
                f"the time {name} holds dates, and not the time since follow-up began. Subtract the date on which it "
                "began, as in Surv(last_seen - enrolled, died)."
            )
    if len(set(map(code_key, levels.get(survival.event.column or "", ())))) > 2:
        raise Refusal(f"the event {quoted(survival.event.text)} has more than two values. {_ORDER}")


def check_values(survival: Survival, rows: ScannedRows, label: str) -> None:
    """On the rows that the model uses."""

    def refuse(chunk: ValueChunk, faulty: Flags, reason: str, *values: Floats) -> None:
        for row in np.flatnonzero(faulty)[:1]:
            shown = " and ".join(f"{each[row]:.15g}" for each in values)
            raise Refusal(reason, f"(The first is row {int(chunk.row_numbers[row])} of {label}, with {shown}.)")

    for chunk in rows.complete_chunks(1):
        times = [as_numbers(each(chunk.values)) for each in survival.times]
        for time, values in zip(survival.times, times, strict=True):
            name, is_date = quoted(time.text), time.column and rows.scan.columns[time.column].kind == "date"
            refuse(chunk, ~np.isfinite(values), f"the time {name} is not a finite number in some row.", values)
            if not is_date:
                way_out = "Correct it, mark that value as missing, or leave such rows out with --where."
                refuse(chunk, values < 0, f"the time {name} is negative in some row. {way_out}", values)
        if survival.start:
            reason = (
                f"the stop {quoted(survival.stop.text)} is not after the start {quoted(survival.start.text)} in some "
                "row, which is therefore never at risk. Correct it, or leave such rows out with --where."
            )
            refuse(chunk, times[1] <= times[0], reason, *times[::-1])
        if not isinstance(events := survival.event(chunk.values), Categories):
            reason = f"the event {quoted(survival.event.text)} is neither 0 nor 1 in some row. {_ORDER}"
            refuse(chunk, (events != 0) & (events != 1), reason, events)
