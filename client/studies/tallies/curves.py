"""Kaplan-Meier curves on a grid, and the log-rank test. No time leaves a site, but those of the grid.

The sites first count the events and the censorings of each interval as the guards count cells. An interval with a few
events, over all sites, is joined to the next. A few censorings are carried on alone, since to delay many events for
their sake would bend the curve. Only then are the joined intervals counted exactly. A curve ends before only a few rows
would be left, or before a joined interval that most of its rows do not last through.

The log-rank test is stratified by site, so each site makes its sums from its own exact times.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np

from orthofit.client.inputs.tables.names import quoted
from orthofit.client.inputs.tables.table import Flags, Floats, Integers
from orthofit.client.studies.guards.clipped import count_seats, pool_clipped
from orthofit.client.studies.protocol import integers
from orthofit.client.studies.protocol.requests import Program, Refusal, decide, secure_sum, sum_exactly
from orthofit.common.records import Record

from .groups import Group

MOST_STEPS = 500  # of a grid

_FEWEST_AT_RISK = 10  # beyond this, a curve is mostly noise
_HORIZONS = np.array([float(f"{digit}e{power}") for power in range(-8, 16) for digit in (1, 2, 5)])


class Counted(Record):
    """One curve. `rows` and `all_events` include those after its last time."""

    rows: int
    all_events: int
    time: list[float]
    at_risk: list[int]
    events: list[int]


class LogRank(Record):
    statistic: float
    df: int


class Point(NamedTuple):
    """A curve's point at so many `steps`.

    It counts the censorings up to `censored`, which may be fewer steps, or -1.
    """

    steps: int
    censored: int


def join_intervals(counts: Integers, enough: int) -> list[Point]:
    """`counts` has the events and the censorings of each interval, and last those beyond the grid.

    Counts of `enough` or more may be too low.
    """
    left = np.cumsum(counts[::-1], axis=0)[::-1]

    def is_safe(side: int, after: int, end: int) -> bool:
        return not any(0 < each < enough for each in (left[after + 1, side] - left[end + 1, side], left[end + 1, side]))

    points, last = [], Point(-1, -1)
    for end in range(len(counts) - 1):
        if not left[end + 1].any() and counts[end].sum() < enough:  # a point here would tell the longest time
            break
        has_events, censors = left[last.steps + 1, 0] > left[end + 1, 0], is_safe(1, last.censored, end)
        if is_safe(0, last.steps, end) and (has_events or censors):
            points.append(last := Point(end, end if censors else last.censored))
    return points


@dataclass(frozen=True)
class Grid:
    """One curve's `points`. For each interval and then for all beyond the grid, at `least` so many rows end there.

    That number `is_exact` unless some site has enough events or censorings in the interval.
    """

    points: list[Point]
    least: Integers
    is_exact: Flags

    def trusted(self, at_risk: list[int]) -> int:
        """How many points can be shown. `at_risk` has the rows at the start of each one's interval, and those left.

        A joined interval counts all its rows as at risk until its end, which misleads if most have gone by then.
        """
        start = 0
        for at, point in enumerate(self.points):
            earlier = slice(start, point.steps)
            if self.is_exact[point.steps :].all():
                lasting = int(self.least[point.steps :].sum())
            elif self.is_exact[earlier].all():
                lasting = at_risk[at] - int(self.least[earlier].sum())
            else:
                lasting = at_risk[at + 1] + int(self.least[point.steps])
            if lasting < max(min(_FEWEST_AT_RISK, at_risk[0]), at_risk[at] / 2):
                return at
            start = point.steps + 1
        return len(self.points)


@dataclass
class FollowUp:
    """One site's `times`, and which of them `ended` in the event. Only the rows of the `groups` count."""

    times: Floats
    ended: Flags
    groups: Sequence[Group]
    min_cell: int
    seats: int

    @cached_property
    def _used(self) -> Flags:
        return np.logical_or.reduce([each.rows for each in self.groups])  # type: ignore[no-any-return]

    def check_events(self, name: str) -> Program[bool]:
        """Refuse if a group has few events, or few rows without one. Returns whether there are enough risk sets."""

        def own() -> Integers:
            counts = [np.count_nonzero(each.rows & (self.ended == ended)) for each in self.groups for ended in (1, 0)]
            return np.array([*counts, np.count_nonzero(self._risk_sets[0].sum(axis=0) > 1)])

        words, enough = "this site's numbers of events and of their times, if they are small", max(self.min_cell, 1)
        clipped = yield from pool_clipped(words, own, 2 * len(self.groups) + 1, enough, self.seats)
        if clipped.is_empty()[:-1:2].all():
            raise Refusal(f"no row has the event, by {quoted(name)}.")
        if clipped.thin()[:-1].any():
            raise Refusal(
                f"with one site left out, a curve would rest on fewer than {enough} events, or on that few rows "
                "without one. Choose larger groups."
            )
        return not clipped.thin()[-1]

    def choose_step(self) -> Program[float]:
        """A tenth of the round time that a tenth of the rows outlast, at half of the sites."""

        def own() -> Flags:
            times = np.sort(self.times[self._used])
            lasting = len(times) - np.searchsorted(times, _HORIZONS)
            return np.append(lasting >= max(self.min_cell, len(times) / 10, 1), (times != np.floor(times)).any())

        *seats, broken = (yield from count_seats("which round times a tenth of this site's rows outlast", own)).tolist()
        if not seats[0]:
            raise Refusal("no site has enough rows to choose the grid from. Give --step.")
        step = float(f"{_HORIZONS[2 * np.array(seats) >= seats[0]].max() / 10:.1g}")
        return step if broken else max(step, 1.0)

    def _by_interval(self, step: float) -> Integers:
        """By group, interval, and event or censoring. Interval k ends at k steps."""
        with np.errstate(over="ignore"):
            places = np.ceil(np.nan_to_num(self.times) / step * (1 - 1e-12)).clip(0, MOST_STEPS + 1).astype(np.int64)
        cells = 2 * places + ~self.ended
        return np.array(
            [np.bincount(cells[each.rows], minlength=2 * MOST_STEPS + 4).reshape(-1, 2) for each in self.groups]
        )

    def settle_grids(self, step: float) -> Program[list[Grid]]:
        """Each group's. There is a point at time 0 only for rows that end there."""
        words, enough = "this site's events and censorings in each interval, if they are few", max(self.min_cell, 1)
        shape = len(self.groups), MOST_STEPS + 2, 2
        clipped = yield from pool_clipped(
            words, lambda: self._by_interval(step).ravel(), int(np.prod(shape)), enough, self.seats
        )
        least, grids = clipped.least().reshape(shape), []
        is_exact = clipped.with_enough.reshape(shape).sum(axis=2) == 0
        for counts, exact, group in zip(least, is_exact, self.groups, strict=True):
            points = [each for each in join_intervals(counts, enough) if each.steps or counts[0].any()]
            grids.append(Grid(points * group.shown, counts.sum(axis=1), exact))
        return grids

    def count(self, step: float, grids: list[Grid]) -> Program[list[Counted]]:
        def own() -> Iterator[int]:
            for each, grid in zip(self._by_interval(step), grids, strict=True):
                totals = np.cumsum(np.vstack([[0, 0], each]), axis=0).tolist()
                for point in grid.points:
                    yield from (totals[point.steps + 1][0], totals[point.censored + 1][1])
                yield from totals[-1]

        words = "the counts of events and of censorings up to each time of the grid"
        totals, curves = iter((yield from secure_sum(words, integers.COUNT_BYTES, lambda: list(own()))).total), []
        for grid in grids:
            pairs = ([next(totals), next(totals)] for _ in range(len(grid.points) + 1))
            events, censored = np.array([[0, 0], *pairs]).T
            rows = int(events[-1] + censored[-1])
            at_risk = (rows - events - censored)[:-1].tolist()
            at_risk = at_risk[: grid.trusted(at_risk)]
            times = [float(f"{at.steps * step:.12g}") for at in grid.points[: len(at_risk)]]
            in_interval = np.diff(events)[: len(at_risk)].tolist()
            curves.append(
                Counted(rows=rows, all_events=int(events[-1]), time=times, at_risk=at_risk, events=in_interval)
            )
        return curves

    @cached_property
    def _risk_sets(self) -> tuple[Floats, Floats]:
        """By group and time of an event here: the rows at risk, and the events."""
        times = np.unique(self.times[self._used & self.ended])
        at_risk = [each.rows.sum() - np.searchsorted(np.sort(self.times[each.rows]), times) for each in self.groups]
        places = (np.searchsorted(times, self.times[each.rows & self.ended]) for each in self.groups)
        return np.array(at_risk, float), np.array([np.bincount(each, minlength=len(times)) for each in places], float)

    def test(self) -> Program[LogRank]:
        def own() -> list[Fraction]:
            at_risk, events = self._risk_sets
            rows, dying = at_risk.sum(axis=0), events.sum(axis=0)
            shares, weights = at_risk / rows, dying * (rows - dying) / np.maximum(rows - 1, 1)
            variance = np.diag(shares @ weights) - (shares * weights) @ shares.T
            return list(map(Fraction, np.append(events.sum(axis=1) - shares @ dying, variance).tolist()))

        size = len(self.groups)
        sums = np.array(
            (yield from sum_exactly("each group's events less those expected, and their variance", own)), float
        )

        def conclude() -> LogRank:
            variances, directions = np.linalg.eigh(sums[size:].reshape(size, size))
            varying = variances > 1e-9 * max(variances.max(), 1)
            squares = np.square(sums[:size] @ directions[:, varying]) / variances[varying]
            return LogRank(statistic=float(squares.sum()), df=int(varying.sum()))

        return (yield from decide("the log-rank test", LogRank, conclude))
