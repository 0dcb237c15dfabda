"""Kaplan-Meier curves from counts on a grid: their numbers, and how they read."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from . import distributions
from .formats import Shown
from .frames import make_frame
from .sheets import Interval, Row, Sheet, rounded, rounded_p

_LISTS = ("time", "at_risk", "events", "survival", "low", "high")


def _estimate(counted: dict[str, Any]) -> dict[str, list[Any]]:
    """The interval is Greenwood's, on the log-log scale. There is none where the curve is 0 or 1."""
    at_risk, events = (np.array(counted[name], np.float64) for name in ("at_risk", "events"))
    with np.errstate(all="ignore"):
        survival = np.cumprod(1 - events / at_risk)
        error = np.sqrt(np.cumsum(events / (at_risk * (at_risk - events)))) / -np.log(survival)
        ends = [survival ** np.exp(side * distributions.quantile(math.inf) * error) for side in (1, -1)]
    low, high = (np.where((survival > 0) & (survival < 1), each, np.array(None)).tolist() for each in ends)
    return {name: counted[name] for name in _LISTS[:3]} | {"survival": survival.tolist(), "low": low, "high": high}


def _median(times: list[float], values: list[float | None]) -> float | None:
    """Where the values first reach one half.

    If they stay exactly there for a while, it is the middle of that, as in R.
    """
    known = [(time, value) for time, value in zip(times, values, strict=True) if value is not None]
    reached, passed = (next((time for time, value in known if value < 0.5 + side * 1e-9), None) for side in (1, -1))
    return reached if reached is None or passed is None else (reached + passed) / 2


@dataclass(frozen=True, repr=False)
class Curves(Shown):
    """What `ask survival` gives.

    None stands for a number that has no meaning, or a median that the curve does not reach.
    Attributes:
        curves: For "all" or for each group, the lists `time`, `at_risk`, `events`, `survival`, `low` and `high`. The
            counts are those of the interval that ends at each time, and `low` and `high` make the 95% interval.
        totals: For each curve, its `rows` and `events`, and its `median` with `median_low` and `median_high`.
        log_rank: The `statistic`, `df` and `p_value` of the test between the groups, stratified by site.
        time, event, step, by, where: What was asked, and the step that was used.
        notes: What was joined or left out, and why.
        number: The question's.
    """

    curves: dict[str, dict[str, list[Any]]]
    totals: dict[str, dict[str, Any]]
    log_rank: dict[str, float] | None
    time: str
    event: str
    step: float
    by: str | None
    where: str | None
    notes: list[str]
    number: int

    @classmethod
    def of(cls, counted: dict[str, dict[str, Any]], test: dict[str, Any] | None, **about: Any) -> Self:
        curves, totals = {name: _estimate(each) for name, each in counted.items()}, {}
        for name, curve in curves.items():
            sides = {"median": "survival", "median_low": "low", "median_high": "high"}
            totals[name] = {"rows": counted[name]["rows"], "events": counted[name]["all_events"]}
            totals[name] |= {key: _median(curve["time"], curve[side]) for key, side in sides.items()}
        p_value = test and distributions.joint_test(test["statistic"], test["df"], math.inf)[1]
        return cls(curves, totals, test and test | {"p_value": p_value}, **about)

    @property
    def title(self) -> str:
        return (
            f"Time until {self.event}" + f", by {self.by}" * bool(self.by) + f", where {self.where}" * bool(self.where)
        )

    def test_in_words(self) -> str:
        if not (test := self.log_rank):
            return ""
        p_value, df = rounded_p(test["p_value"]), int(test["df"])
        return (
            f"Log-rank test, stratified by site: χ² = {test['statistic']:.2f} on {df} degree{'s' * (df > 1)} of "
            f"freedom, P {p_value[0] + ' ' + p_value[1:] if p_value[0] in '<>' else '= ' + p_value}."
        )

    def _median_in_words(self, name: str) -> str:
        middle, low, high = (self.totals[name][key] for key in ("median", "median_low", "median_high"))
        ends = " to ".join("not reached" if each is None else f"{each:g}" for each in (low, high))
        unreached = f"not reached by {times[-1]:g}" if (times := self.curves[name]["time"]) else "unknown"
        return f"{name} " * bool(self.by) + (unreached if middle is None else f"{middle:g} (95% CI {ends})")

    def sheet(self) -> Sheet:
        rows = []
        for name, curve in self.curves.items():
            totals = self.totals[name]
            rows.append(Row(name if self.by else "Overall", [f"{totals['rows']:,}", f"{totals['events']:,}"]))
            for time, at_risk, events, *shares in zip(*(curve[key] for key in _LISTS), strict=True):
                survival, low, high = (rounded(each and 100 * each, 1) for each in shares)
                rows.append(Row(f"{time:.12g}", [f"{at_risk:,}", f"{events:,}", survival, Interval(low, high)], 1))
        notes = [
            f"Times of {self.time} are rounded up to multiples of {self.step:g}, and very few events or censorings "
            "are counted in a later interval. Each row covers the time since the row above, and counts those at risk "
            "at its start. A curve's first row has its totals, and it ends where too few people are left to continue "
            "it.",
            f"Median time: {'; '.join(map(self._median_in_words, self.curves))}.",
            self.test_in_words(),
        ]
        head = [f"{self.by or 'Curve'} and time", "At risk", "Events", "Survival, %", "95% CI"]
        return Sheet(self.title, head, rows, [*filter(None, notes), *self.notes])

    def to_frame(self) -> Any:
        """The unrounded curves as a pandas frame, with a row for each group and time."""
        rows = [
            [name, *point] for name, each in self.curves.items() for point in zip(*map(each.get, _LISTS), strict=True)
        ]
        return make_frame(rows, columns=["group", *_LISTS])
