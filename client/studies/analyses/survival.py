"""The analysis that gives Kaplan-Meier curves on a grid, and the log-rank test stratified by site."""

from contextlib import suppress
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field

from orthofit.client.inputs.tables.cells.levels import code_key
from orthofit.client.inputs.tables.cells.outcomes import choose_event
from orthofit.client.inputs.tables.formulas.operations import find_level
from orthofit.client.inputs.tables.names import as_argument, listed, quoted
from orthofit.client.inputs.tables.table import Floats
from orthofit.client.results.curve_plot import draw_curves
from orthofit.client.results.curves import Curves
from orthofit.client.results.sheets import Sheet
from orthofit.client.studies.guards.reach import Reach, above, negated
from orthofit.client.studies.protocol.requests import Program, Refusal, refusing
from orthofit.client.studies.tallies.columns import SiteColumns, Sorted, Wanted
from orthofit.client.studies.tallies.curves import MOST_STEPS, FollowUp
from orthofit.client.studies.tallies.groups import pool_groups
from orthofit.common.errors import InputError, warn

from .interface import Seating
from .tallying import Asked, Name, Tallying


class Request(Asked):
    time: Name
    event: Name
    event_level: Name | None
    step: Annotated[float, Field(gt=1e-100, lt=1e100)] | None


def _event_code(outcome: Sorted, wanted: str | None, mismatches: list[str], warnings: list[str]) -> int:
    """The event's position among the levels, as a logistic fit reads it, and 2 if they are R's 1 and 2."""
    levels, keys = outcome.levels, list(map(code_key, outcome.levels))
    if len(levels) > 2 and mismatches:
        raise Refusal(f"the event needs the same two values at every site. {mismatches[0]}")
    if wanted is not None:
        with refusing():
            return find_level(levels, wanted, outcome.labels)
    if set(keys) <= {"0", "1"} or set(keys) <= {"1", "2"}:
        return next((keys.index(key) for key in "21" if key in keys), len(levels) + 1)
    if len(levels) != 2:
        raise Refusal(
            f"the event {quoted(outcome.name)} needs two values, and has {listed(levels, 6)}. If the sites code it "
            "alike, name the one that is the event with --event-level."
        )
    code, is_sure = choose_event(levels, {float(code): label for code, label in outcome.labels.items()}, ())
    if not is_sure:
        warnings.append(
            f"{quoted(levels[code])} is taken for the event, but NOTHING SAYS WHICH IS, and the curves may be wrong. "
            f"Give --event-level {as_argument(levels[code])} or --event-level {as_argument(levels[1 - code])}"
        )
    return code


def _with_rare_event(site: SiteColumns, outcome: Sorted, wanted: str | None) -> Sorted:
    """No site shows a level that is rare there, though all sites together may have enough such events."""
    event = "1" if wanted is None and outcome.levels == ["0"] else wanted
    if event is None or not outcome.needs or len(outcome.levels) != 1:
        return outcome
    with suppress(InputError):
        find_level(outcome.levels, event, outcome.labels)
        return outcome
    return site.by_level(outcome.name, also=[event])


def _times(site: SiteColumns) -> Floats:
    (name,) = site.named.times
    if site.kind(name) in ("text", "date"):
        held = "words" if site.kind(name) == "text" else "dates"
        raise Refusal(
            f"the time {quoted(name)} holds {held}. It must be how long each person was followed, as a number."
        )
    return site.numbers(name)


class Survival(Tallying[Curves]):
    kind = "survival"
    _asked: Request

    @classmethod
    def of(
        cls,
        time: str,
        event: str,
        by: str | None = None,
        where: str | None = None,
        step: float | None = None,
        event_level: object = None,
    ) -> "Survival":
        if step is not None and not (isinstance(step, int | float | np.number) and 1e-100 < step < 1e100):
            raise InputError(f"--step must be a positive number, in the unit of the times, not {step!r}")
        given = {"step": step and float(step), "event_level": None if event_level is None else str(event_level)}
        analysis: Survival = cls.checked(time=time, event=event, by=by, where=where, **given)
        return analysis

    @classmethod
    def from_request(cls, request: dict[str, Any]) -> Self:
        return cls(Request.model_validate(request))

    def describe(self) -> list[str]:
        asked = self._asked
        grid = "" if asked.step is None else f" in steps of {asked.step:g}"
        return [
            f"survival curves of {quoted(asked.time)}{grid}, with {quoted(asked.event)} as the event{self.in_groups()}"
        ]

    def releases(self) -> list[str]:
        return [
            "The analyst gets, for each group and each step of time, how many people were still followed and how "
            "many had the event, over all sites together. A step with very few is joined to the next.",
            "The other sites see the same totals, and which steps had very few. No row leaves, and no person's own "
            "time.",
        ]

    def wants(self) -> Wanted:
        return Wanted(sorters=[self._asked.event], times=[self._asked.time], has_event=True)

    def steps(self, site: SiteColumns, by: Sorted | None, seating: Seating, reach: Reach) -> Program[dict[str, Any]]:
        (name,), times, outcome, seats = site.named.times, _times(site), site.sort(0), len(seating.owners)
        outcome = _with_rare_event(site, outcome, self._asked.event_level)
        code = _event_code(outcome, self._asked.event_level, site.mismatches.get(outcome.name, []), site.notes)
        usable = ~np.isnan(times) & (outcome.codes >= 0)
        if (times[usable] < 0).any():
            raise Refusal(f"its column {quoted(name)} has a negative time.")
        if self._asked.event_level is None and (outcome.codes[usable] == len(outcome.levels)).any():
            raise Refusal(
                f"its column {quoted(outcome.name)} has a rare value beside {listed(outcome.levels)}, so there are few "
                "events or the column has a third code. If the rare value is the event, name it with --event-level."
            )
        groups = yield from pool_groups(by, usable, [name, *outcome.needs], site.min_cell, seats, keeps_missing=False)
        drawn = groups.parts or [groups.whole]
        follow_up = FollowUp(times, outcome.codes == code, drawn, site.min_cell, seats)
        has_risk_sets = yield from follow_up.check_events(outcome.name)
        step = self._asked.step or (yield from follow_up.choose_step())
        grids = yield from follow_up.settle_grids(step)

        happened = outcome.condition([outcome.levels[code]])
        for group in (each for each in groups if each.conditions is not None):
            for more in ([], [happened], [negated(happened)]):
                reach.add_set([*(group.conditions or ()), *more], group.needs)
        reach.add_bounds(name, (above(point.steps * step) for grid in grids for point in grid.points))
        reach.step = step
        if seating.oversight:
            yield from seating.oversight.admit(reach)

        curves = zip(drawn, (yield from follow_up.count(step, grids)), strict=True)
        test = (yield from follow_up.test()) if len(drawn) > 1 and has_risk_sets and not reach.alone else None
        notes = list(groups.notes)
        if len(drawn) > 1 and not (test and test.df):
            notes.append(
                "There is no log-rank test, since too few events can be compared between groups within a site."
            )
        if any(grid.least[-1] >= max(site.min_cell, 1) for grid in grids):
            notes.append(f"A curve has at most {MOST_STEPS} steps. A larger --step shows later times.")
        return {
            "counted": {group.name: each.model_dump() for group, each in curves if group.shown},
            "test": test.model_dump() if test and test.df else None,
            "time": name,
            "event": f"{outcome.name} is {outcome.levels[code]}" if outcome.needs else outcome.name,
            "step": step,
            "notes": notes,
        }

    def read(self, released: dict[str, Any], number: int, seconds: float) -> Curves:
        for warning in released["warnings"]:
            warn(warning)
        about = {name: released[name] for name in ("time", "event", "step", "by", "where", "notes")}
        return Curves.of(released["counted"], released["test"], number=number, **about)

    def as_text(self, result: Curves) -> str:
        return result.summary()

    def as_json(self, result: Curves) -> dict[str, Any]:
        return dict(vars(result))

    def as_sheet(self, result: Curves) -> Sheet:
        return result.sheet()

    def draw(self, result: Curves) -> Any:
        return draw_curves(result)

    def method(self, result: Curves) -> str:
        return (
            "Survival was estimated by the Kaplan-Meier method from the pooled counts, with times rounded up to "
            f"multiples of {result.step:g}. Where an interval had very few events or censorings, they were counted in "
            "a later one. The 95% intervals use Greenwood's variance on the log-log scale."
        ) + " The log-rank test was stratified by site, and used the exact times." * bool(result.log_rank)

    def rows(self, result: Curves) -> int:
        return sum(int(each["rows"]) for each in result.totals.values())
