"""Quartiles of pooled rows, from three secure sums of counts below probes. They are those of R's and pandas' default.

By Cantelli's inequality a quartile lies within √3 deviations of the mean, so no probe goes further out. The first
probes are few and cover that range. In their counts a site rounds a tail of under `enough` rows away, and the search
allows for that. The later probes lie only in the part of the range that holds a quartile.

Values are rounded to a grid, which is that of whole numbers if all are, and otherwise finer than a thousandth of a
deviation. So a quartile of values with few decimals is exact too.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from orthofit.client.inputs.tables.table import Floats, Integers
from orthofit.client.studies.protocol import integers
from orthofit.client.studies.protocol.requests import Program, secure_sum

FEWEST_ROWS = 20

_SHARES = (0.25, 0.5, 0.75)
_FIRST_PARTS = 12
_TAKEN_WHOLE = 16  # a range of so few grid points needs no further round
_MOST_WHOLE_STEPS = 2**22  # in one deviation


@dataclass(frozen=True)
class Sample:
    """A pooled sample. `own` gives this site's values of it."""

    own: Callable[[], Floats]
    rows: int
    mean: float
    deviation: float
    is_whole: bool


class _Search:
    """For each rank that a quartile needs, the grid points `low` and `high` such that low < its value ≤ high."""

    def __init__(self, sample: Sample) -> None:
        self._sample, reach = sample, math.sqrt(3) * sample.deviation
        size = max(sample.deviation / 1000, abs(sample.mean) * 1e-14, 1e-300)
        is_whole = sample.is_whole and sample.deviation < _MOST_WHOLE_STEPS and abs(sample.mean) < 1e14
        self._power = 0 if is_whole else math.floor(math.log10(size))
        self._places = [(sample.rows - 1) * share for share in _SHARES]
        low, high = (round((sample.mean + side * reach) / 10.0**self._power) for side in (-1, 1))
        self._ends = {rank: (low - 1, high) for place in self._places for rank in (math.floor(place), math.ceil(place))}
        self._sorted = cache(lambda: np.sort(np.rint(sample.own() / 10.0**self._power)))

    def probes(self, rounds_left: int) -> list[int]:
        found: set[int] = set()
        for low, high in set(self._ends.values()):
            width = high - low
            parts = width if rounds_left == 1 or width <= _TAKEN_WHOLE else math.isqrt(width) + 1
            parts = min(_FIRST_PARTS, width) if rounds_left == 3 else parts
            found.update(low + width * part // parts for part in range(1, parts))
        return sorted(found)

    def count(self, probes: list[int], hidden: int) -> Integers:
        """This site's rows up to each probe. Up to `hidden` rows on one side are counted with the other side."""
        values = self._sorted()
        counts = np.searchsorted(values, probes, "right")
        return np.where(
            counts <= min(hidden, len(values) / 2), 0, np.where(len(values) - counts <= hidden, len(values), counts)
        )

    def narrow(self, probes: list[int], counts: Sequence[int], doubt: int) -> None:
        """The true counts are within `doubt` of these."""
        for rank, (low, high) in self._ends.items():
            below = [probe for probe, count in zip(probes, counts, strict=True) if count + doubt <= rank]
            reached = [probe for probe, count in zip(probes, counts, strict=True) if count - doubt > rank]
            self._ends[rank] = max([low, *below]), min([high, *reached])

    def quartiles(self) -> list[float]:
        values = {rank: float(f"{high}e{self._power}") for rank, (_, high) in self._ends.items()}
        pairs = ((place, values[math.floor(place)], values[math.ceil(place)]) for place in self._places)
        return [low + (high - low) * (place % 1) for place, low, high in pairs]


def _count_all(searches: list[_Search], probes: list[list[int]], hidden: int) -> list[int]:
    return [count for search, own in zip(searches, probes, strict=True) for count in search.count(own, hidden).tolist()]


def pool_quartiles(samples: Sequence[Sample], enough: int, seats: int) -> Program[list[list[float]]]:
    searches = list(map(_Search, samples))
    for rounds_left in (3, 2, 1):
        probes, hidden = [each.probes(rounds_left) for each in searches], (enough - 1) * (rounds_left == 3)
        if any(probes):
            words = "the counts of rows below some values near the " + ("means" if rounds_left == 3 else "quartiles")
            summed = yield from secure_sum(words, integers.COUNT_BYTES, partial(_count_all, searches, probes, hidden))
            counts = iter(summed.total)
            for search, own in zip(searches, probes, strict=True):
                search.narrow(own, [next(counts) for _ in own], hidden * seats)
    return [each.quartiles() for each in searches]
