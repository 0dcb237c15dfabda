"""The dictionary line that would bring one site's coding into step with the others'.

Only words can show which value is which. Numbers cannot: 1 and 2 may be 0 and 1 in either order. So for them the
advice gives both lines, or one with gaps to fill in.
"""

import re
from collections.abc import Sequence

from orthofit.client.inputs.tables.cells.levels import code_key
from orthofit.client.inputs.tables.cells.outcomes import answer
from orthofit.client.inputs.tables.dictionary import rule_line
from orthofit.client.inputs.tables.names import fold, listed

_MOST_SHOWN = 12
_COUNTS = re.compile(r"[ivx]+|.*\d.*")  # "I" is not short for "II", nor "1" for "10"


def _abbreviates(first: str, second: str) -> bool:
    short, long = sorted((fold(first).rstrip("."), fold(second).rstrip(".")), key=len)
    return long.startswith(short) and not (_COUNTS.fullmatch(short) and _COUNTS.fullmatch(long))


def _truth(level: str) -> bool | None:
    return {"0": False, "1": True}.get(code_key(level), answer(level))


def _match(level: str, theirs: Sequence[str]) -> str | None:
    for found in (
        [other for other in theirs if fold(other) == fold(level)],
        [other for other in theirs if _truth(other) is _truth(level) is not None and len(theirs) <= 2],
        [other for other in theirs if _abbreviates(level, other)],
    ):
        if found:
            return found[0] if len(found) == 1 else None
    return None


def guess_recode(own: Sequence[str], theirs: Sequence[str]) -> dict[str, str] | None:
    """Each of `own` with its counterpart, if all plainly have one: "F" and "Female", or "Y", "yes" and 1."""
    if len(own) > _MOST_SHOWN or all(code_key(level).isdecimal() for level in (*own, *theirs)):
        return None
    matches = {level: match for level in own if (match := _match(level, theirs)) is not None}
    return matches if own and len(set(matches.values())) == len(own) else None


def advise_recode(owners: Sequence[str], column: str, own: Sequence[str], theirs: Sequence[str]) -> str:
    """A sentence for the `owners` who have the values `own`, which may be unknown, where others have `theirs`."""
    who = f"the --dictionary of {listed(owners, 5)} needs"
    if guess := guess_recode(own, theirs):
        return f"If they mean the same, {who} the line {rule_line(column, 'recode', guess)}."
    if len(own) == len(theirs) == 2:
        lines = [rule_line(column, "recode", dict(zip(own, each, strict=True))) for each in (theirs, theirs[::-1])]
        return f"Look up which value is which. Then {who} either the line {lines[0]} or the line {lines[1]}."
    line = rule_line(column, "recode", dict.fromkeys(own[:_MOST_SHOWN] or ["1", "2"]))
    return f"If they code the same thing, {who} a line like {line}, which gives the others' value for each of its own."
