"""The dictionary line that would bring one site's coding into step with the others'.

Only words can show which value is which. Numbers cannot: 1 and 2 may be 0 and 1 in either order. So for them the
advice gives both lines, or one with gaps to fill in.

A column that a dictionary recodes already needs a line with the values of the file, and only its own site knows those.
That site works the line out from its `OwnCoding`. All others can only say which new values have to change.
"""

import re
from collections.abc import Collection, Mapping, Sequence

from pydantic import Field

from orthofit.client.inputs.tables.cells.levels import code_key, recode_after
from orthofit.client.inputs.tables.cells.outcomes import answer
from orthofit.client.inputs.tables.dictionary import ColumnRule, rule_line
from orthofit.client.inputs.tables.names import fold, listed, quoted

from .survey import Coding

Recode = Mapping[str, str | None]  # None is a gap to fill in

_MOST_SHOWN = 12
_MOST_GUESSED = 50
_COUNTS = re.compile(r"[ivx]+|.*\d.*")  # "I" is not short for "II", nor "1" for "10"
_PADDING = re.compile(r"(?<![\d.])0+(?=\d)")
_NO_ANSWER = re.compile(
    r"u|x|\?|dk|unk|unknown|others?|missing|refused|declined|unsure|unspecified|undetermined|indeterminate|"
    r"(don.t|do not) know|not (known|stated|recorded|reported|applicable|asked|sure)|prefer not to (say|answer)|"
    r"-\d+|77+|88+|9+[6-9]"
)


class TranslatedCoding(Coding):
    """A coding after the sites' agreement. `before` has what each changed value was at its site. It is never sent."""

    before: dict[str, str] = Field(default_factory=dict)


class OwnCoding(TranslatedCoding):
    """A site's own coding, with its dictionary's rule. It is never sent."""

    rule: ColumnRule


def main_values(values: Collection[str]) -> list[str]:
    """Those that do not stand for "unknown" or "other", as a 9 beside 1 and 2 does. All, if under two would stay."""
    keys = [fold(code_key(value)) for value in values]
    marks = () if "6" in keys else ("7", "8", "9")
    main = [value for value, key in zip(values, keys, strict=True) if not (key in marks or _NO_ANSWER.fullmatch(key))]
    return main if len(main) >= 2 else list(values)


def _abbreviates(first: str, second: str) -> bool:
    short, long = sorted((fold(first).rstrip("."), fold(second).rstrip(".")), key=len)
    return long.startswith(short) and not (_COUNTS.fullmatch(short) and _COUNTS.fullmatch(long))


def _truth(level: str) -> bool | None:
    return {"0": False, "1": True}.get(code_key(level), answer(level))


def _respellings(level: str, theirs: Sequence[str]) -> list[str]:
    """Those that differ from it at most in case, or else in padding, as "A1" does from "A01"."""
    same = [other for other in theirs if fold(other) == fold(level)]
    return same or [other for other in theirs if _PADDING.sub("", fold(other)) == _PADDING.sub("", fold(level))]


def _match(level: str, theirs: Sequence[str]) -> str | None:
    for found in (
        _respellings(level, theirs),
        [other for other in theirs if _truth(other) is _truth(level) is not None and len(theirs) <= 2],
        [other for other in theirs if _abbreviates(level, other)],
    ):
        if found:
            return found[0] if len(found) == 1 else None
    return None


def guess_recode(own: Sequence[str], theirs: Sequence[str]) -> dict[str, str] | None:
    """Each of `own` with its counterpart, if all plainly have one: "F" and "Female", or "Y", "yes" and 1."""
    if len(own) > _MOST_GUESSED or all(code_key(level).isdecimal() for level in (*own, *theirs)):
        return None
    matches = {level: match for level in own if (match := _match(level, theirs)) is not None}
    return matches if own and len(set(matches.values())) == len(own) else None


def _step(coding: Coding, recodes: Sequence[Recode]) -> str:
    either, ending = "either " * (len(recodes) > 1), ""
    if isinstance(coding, TranslatedCoding):
        recodes = [{coding.before.get(old, old): new for old, new in each.items()} for each in recodes]
    if isinstance(coding, OwnCoding):
        recodes, ending = [recode_after(coding.rule, each) for each in recodes], " in place of its present recode"
    elif coding.recoded:
        ways = (
            " and ".join(f"{quoted(old)} to {'?' if new is None else quoted(new)}" for old, new in each.items())
            for each in recodes
        )
        return f"the new values in its present recode changed, {either}{', or '.join(ways)}"
    article = "a line like" if None in recodes[0].values() else "the line"
    return either + " or ".join(f"{article} {rule_line(coding.name, 'recode', each)}" for each in recodes) + ending


def needs(codings: Mapping[str, Coding], *recodes: Recode) -> str:
    """A clause that tells these owners how to apply one of the `recodes` to the values that they have shown."""
    owners: dict[str, list[str]] = {}
    for owner, coding in codings.items():
        owners.setdefault(_step(coding, recodes), []).append(owner)
    return ", and ".join(f"the --dictionary of {listed(names, 5)} needs {step}" for step, names in owners.items())


def advise_either(codings: Mapping[str, Coding], own: Sequence[str], theirs: Sequence[str], rest: Recode) -> str:
    """For two values that could be the others' two in either order. `rest` is for any further values."""
    recodes = [{**dict(zip(own, each, strict=True)), **rest} for each in (theirs, theirs[::-1])]
    gaps = ' The new value "" means missing.' * ("" in rest.values())
    return f"Look up which value is which. Then {needs(codings, *recodes)}.{gaps}"


def advise_recode(codings: Mapping[str, Coding], own: Sequence[str], theirs: Sequence[str]) -> str:
    """A sentence for the owners who have the values `own`, which may be unknown, where others have `theirs`."""
    if guess := guess_recode(own, theirs):
        return f"If they mean the same, {needs(codings, guess)}."
    own_main, their_main = main_values(own), main_values(theirs)
    if len(own_main) == len(their_main) == 2:
        # Among categories a 9 is one more of them, but among numbers it would be computed with.
        are_numbers = any(each.kind == "number" for each in codings.values())
        rest = {value: "" if are_numbers else value for value in own if value not in own_main}
        if guess := guess_recode(own_main, their_main):
            return f"If they mean the same, {needs(codings, guess | rest)}."
        return advise_either(codings, own_main, their_main, rest)
    gaps = dict.fromkeys(own[:_MOST_SHOWN] or ["1", "2"])
    return f"If they code the same thing, {needs(codings, gaps)}, which gives the others' value for each of its own."
