"""One site's risk sets, and sums over them. No I/O.

A *risk set* has the rows of one stratum that are at risk at one of its event times. The sets are numbered by stratum
and then by time, so each row is in a consecutive run of them. A sum over every set is then a cumulative sum.

The usual way adds a row where its run begins and subtracts it where that ends. But a row of high risk then leaves its
rounding error in the sets after it, which may be all that those hold. So nothing is subtracted here. Runs that begin at
their stratum's first set are accumulated towards that *anchor*. Any other run is cut in two at its roundest binary
number, which many runs share, and each half is accumulated towards the cut.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from orthofit.client.inputs.tables.follow_up import FollowUp
from orthofit.client.inputs.tables.table import Flags
from orthofit.common.blocks import Array, Indices


@dataclass(frozen=True)
class _Sweep:
    """Runs of like length, in a grid with a line for each anchor. A line has the sets outwards from its anchor.

    Each of the `rows` has its run's far end in one of the grid's `slots`. `sets` has the set in each slot, or the
    number after the last set where a line is padded.
    """

    rows: Indices | slice
    slots: Indices
    sets: Indices | slice
    shape: tuple[int, int]


@dataclass(frozen=True)
class RiskSets:
    """The sets of more than one row, at the `times`. A row that is alone at risk tells nothing about the coefficients.

    `rows` has the positions of the rows that are in any set, by stratum and time. Each is in the sets from `first` to
    `last`, and has its event in the last one if `events` says so. `lone_events` are the other events' positions.
    """

    times: Array
    rows: Indices
    strata: Indices
    first: Indices
    last: Indices
    events: Flags
    lone_events: Indices

    @classmethod
    def of(cls, follow_up: FollowUp) -> Self:
        rows = np.argsort(follow_up.stop)
        rows = rows[follow_up.strata[rows] >= 0]
        rows = rows[np.argsort(follow_up.strata[rows], kind="stable")]
        stop, strata, events = follow_up.stop[rows], follow_up.strata[rows], follow_up.events[rows]
        # A key orders a stratum and a time together. It counts the event times up to that one.
        times = np.unique(stop[events])
        origins = strata * (len(times) + 1)
        stops = origins + np.searchsorted(times, stop, "right")
        starts = origins + (0 if follow_up.start is None else np.searchsorted(times, follow_up.start[rows], "right"))
        keys = stops[events][np.diff(stops[events], prepend=-1) > 0]
        first, end = np.searchsorted(keys, starts, "right"), np.searchsorted(keys, stops, "right")

        entering, leaving = (np.bincount(each, minlength=len(keys) + 1) for each in (first, end))
        shared = np.cumsum(entering - leaving) > 1
        lone = events & ~shared[end - 1]
        shared_before = np.append(0, np.cumsum(shared))
        first, last = shared_before[first], shared_before[end] - 1
        used, times = first <= last, times[keys[shared[:-1]] % (len(times) + 1) - 1]
        return cls(times, rows[used], strata[used], first[used], last[used], (events & ~lone)[used], rows[lone])

    @cached_property
    def _stratum_starts(self) -> Indices:
        return np.flatnonzero(np.diff(self.strata, prepend=-1))

    @cached_property
    def _stratum_sizes(self) -> Indices:
        return np.diff(self._stratum_starts, append=len(self.rows))

    def in_stratum(self, reduce: np.ufunc, values: Array | Indices) -> Array:
        """For each row, its stratum's values reduced to one."""
        return np.repeat(reduce.reduceat(values, self._stratum_starts), self._stratum_sizes)

    @cached_property
    def _sweeps(self) -> list[_Sweep]:
        from_outset = self.first == self.in_stratum(np.minimum, self.first)
        early, late = np.flatnonzero(from_outset), np.flatnonzero(~from_outset)
        first, last = self.first[late], self.last[late]
        low_bits = np.frexp((first - 1) ^ last)[1] - 1
        cuts = last >> low_bits << low_bits
        before = first < cuts
        return [
            *self._sweep(early, self.first[early], self.last[early], 1),
            *self._sweep(late, cuts, last, 1),
            *self._sweep(late[before], cuts[before] - 1, first[before], -1),
        ]

    def _sweep(self, rows: Indices, anchors: Indices, ends: Indices, direction: int) -> Iterator[_Sweep]:
        """Lines share a grid if their lengths round up to the same power of two. Such lines never share a set."""
        count, distances = len(self.times), (ends - anchors) * direction
        reach = np.full(count, -1)
        np.maximum.at(reach, anchors, distances)
        powers = np.where(reach < 0, -1, np.frexp(reach)[1])
        row_powers = powers[anchors]
        for power in np.flatnonzero(np.bincount(row_powers)):
            lines, chosen = np.flatnonzero(powers == power), row_powers == power
            steps = np.arange(reach[lines].max() + 1)
            sets = np.where(steps <= reach[lines, None], lines[:, None] + direction * steps, count)
            slots = np.searchsorted(lines, anchors[chosen]) * len(steps) + distances[chosen]
            yield _Sweep(_as_slice(rows[chosen]), slots, _as_slice(sets.ravel()), (len(lines), len(steps)))

    def over_rows(self, values: Array) -> Array:
        """For each set, the sum of its rows' values."""
        total = np.zeros(len(self.times) + 1)
        for sweep in self._sweeps:
            grid = np.bincount(sweep.slots, values[sweep.rows], sweep.shape[0] * sweep.shape[1]).reshape(sweep.shape)
            np.cumsum(grid[:, ::-1], axis=1, out=grid[:, ::-1])
            total[sweep.sets] += grid.ravel()
        return total[:-1]

    def over_sets(self, values: Array) -> Array:
        """For each row, the sum of the values of the sets that it is in."""
        total, padded = np.zeros(len(self.rows)), np.append(values, 0)
        for sweep in self._sweeps:
            total[sweep.rows] += padded[sweep.sets].reshape(sweep.shape).cumsum(axis=1).take(sweep.slots)
        return total


def _as_slice(indices: Indices) -> Indices | slice:
    """Without strata or late entry they are consecutive, and a slice spares a copy in every sum."""
    return slice(indices[0], indices[-1] + 1) if (np.diff(indices) == 1).all() else indices
