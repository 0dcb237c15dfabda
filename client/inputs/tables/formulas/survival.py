"""What makes a formula a Cox model's: Surv() on its left, and strata() on its right."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from orthofit.client.inputs.tables.names import NameFinder, quoted
from orthofit.client.inputs.tables.options import ModelSpec
from orthofit.common.errors import InputError

from .expression import QUOTED, Expression, spell
from .formula import mentioned_names, split_sides

COX = "cox"

_SURV = re.compile(r"\s*Surv\s*\(")
_STRATA = re.compile(rf"""{QUOTED}|(?<![\w.])strata\((?P<names>(?:{QUOTED}|[^()`'"])*)\)""")
_KEYWORD = re.compile(r"(\w+)\s*=(?!=)\s*(.*)", re.DOTALL)
_FORMS = "Write Surv(time, event), or Surv(start, stop, event) for rows that enter late"


@dataclass(frozen=True)
class Survival:
    """A row is at risk after its `start`, or else from the beginning, up to and including its `stop`."""

    start: Expression | None
    stop: Expression
    event: Expression

    @property
    def times(self) -> list[Expression]:
        return [self.start, self.stop] if self.start else [self.stop]

    @property
    def time_columns(self) -> list[str]:
        return list(dict.fromkeys(name for each in self.times for name in each.columns))

    @property
    def text(self) -> str:
        written = (spell(each.text) if each.lookup else each.text for each in (*self.times, self.event))
        return f"Surv({', '.join(written)})"


def is_cox(spec: ModelSpec) -> bool:
    """A column that is itself named like Surv(...) needs back quotes, or --target."""
    if spec.formula is None or not _SURV.match(spec.formula):
        return False
    return split_sides(spec.formula)[0] not in ("", spec.target)


def family_of(spec: ModelSpec) -> str:
    return COX if is_cox(spec) else spec.family


def parse_survival(left: str, names: NameFinder) -> Survival:
    """Compile a left side that begins with Surv. As in R, its arguments may be named time, time2 and event."""
    given, named = [], dict[str, str]()
    for argument in _arguments(left):
        if not (keyword := _KEYWORD.fullmatch(argument)):
            given.append(argument)
        elif keyword[1] in {"time", "time2", "event"} - named.keys():
            named[keyword[1]] = keyword[2]
        else:
            raise InputError(f"Surv() cannot take {quoted(argument)}, as only right censoring is supported. {_FORMS}")
    places = {2: ["time", "event"], 3: ["time", "time2", "event"]}.get(len(given) + len(named), [])
    if not (places and named.keys() <= set(places) and all([*given, *named.values()])):
        raise InputError(f"{quoted(left)} needs a time and an event. {_FORMS}")
    *times, event = (_compile(named.get(place) or given.pop(0), names) for place in places)
    if event.column is not None and any(event.column in each.columns for each in times):
        raise InputError(f"column {quoted(event.column)} cannot be both the event and a time. {_FORMS}")
    return Survival(times[0] if len(times) == 2 else None, times[-1], event)


def _arguments(call: str) -> Iterator[str]:
    depth, start = 0, call.index("(") + 1
    for found in re.finditer(rf"{QUOTED}|[][(),]", call):
        depth += (found[0] in ("(", "[")) - (found[0] in (")", "]"))
        if (found[0], depth) in ((",", 1), (")", 0)):
            yield call[start : found.start()].strip()
            start = found.end()
            if not depth:
                break
    if depth or start != len(call):
        raise InputError(f"the formula's left side must be one Surv() and no more, not {quoted(call)}. {_FORMS}")


def _compile(argument: str, names: NameFinder) -> Expression:
    if names.matches(argument):
        return Expression(argument, names, lookup=True)
    expression = Expression(argument, names, noun="in Surv(),")
    if expression.categorical or expression.offset or expression.strata or expression.stateful_calls:
        raise InputError(f"Surv() takes columns, arithmetic and comparisons, but not {quoted(argument)}")
    if expression.part.name == "column":
        return Expression(expression.columns[0], names, lookup=True)
    expression.text = expression.tidied()
    return expression


def take_strata(
    products: list[list[Expression]], survival: Survival | None
) -> tuple[list[list[Expression]], list[str]]:
    """The terms without a formula's strata(), and the columns that those name."""
    found = [product for product in products if any(factor.strata for factor in product)]
    if found and survival is None:
        raise InputError("strata() divides a Cox model's baseline hazard, so it needs Surv() on the formula's left")
    if any(len(product) > 1 for product in found):
        raise InputError(
            "strata() has no coefficient, so it cannot be part of an interaction. For an effect in each stratum, "
            "write x:C(group) + strata(group)"
        )
    strata = list(dict.fromkeys(name for (factor,) in found for name in factor.columns))
    return [product for product in products if product not in found], strata


def check_cox_terms(survival: Survival, products: list[list[Expression]], strata: list[str], intercept: bool) -> None:
    if not intercept:
        raise InputError(
            "a Cox model has no intercept to leave out, since its baseline hazard takes that place. Categories always "
            "have a reference level in it. Remove --no-intercept, or the formula's 0 or -1"
        )
    if not products:
        raise InputError("a Cox model needs a term to estimate. For survival curves alone, use `orthofit ask survival`")
    for name in (name for name in strata if name in (survival.event.column, survival.stop.column)):
        raise InputError(f"column {quoted(name)} is the outcome, so it cannot be in strata() too")


def split_strata(formula: str) -> tuple[str, list[str]]:
    """The formula's text without its strata(), and the names in those. It needs no table."""
    names: list[str] = []

    def take(found: re.Match[str]) -> str:
        names.extend(mentioned_names(found["names"] or ""))
        return found[0] if found["names"] is None else " "

    return _STRATA.sub(take, formula), names
