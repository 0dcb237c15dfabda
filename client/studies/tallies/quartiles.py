"""Quartiles of pooled rows, from three secure sums of counts below probes. They are those of R's and pandas' default.

By Cantelli's inequality a quartile lies within √3 deviations of the mean, so no probe goes further out. The first
probes are few and cover that range, and later ones only the part that holds a quartile. While a probe could still lie
in a tail, each site *blurs* its count: it rounds fewer than `enough` rows on one side away, and the search allows for
that. Rarely, this takes a fourth sum. In a sample so small that blurring would hide a quartile, only the first counts
are blurred.

Values are rounded to a grid, which is that of whole numbers if all are, and otherwise finer than a thousandth of a
deviation. So a quartile of values with few decimals is exact too.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from orthofit.client.inputs.tables.table import Floats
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


@dataclass(frozen=True)
class _Range:
    """The grid points between which a value lies: low < value ≤ high. The counts are the rows up to each."""

    low: int
    high: int
    low_count: int
    high_count: int


class _Search:
    """For the values at the ranks that the quartiles need. `probes` says of each whether its count is blurred."""

    def __init__(self, sample: Sample, enough: int, seats: int) -> None:
        self._sample, self._enough, self._doubt = sample, enough, (enough - 1) * seats
        size, reach = max(sample.deviation / 1000, abs(sample.mean) * 1e-14, 1e-300), math.sqrt(3) * sample.deviation
        is_whole = sample.is_whole and sample.deviation < _MOST_WHOLE_STEPS and abs(sample.mean) < 1e14
        self._power = 0 if is_whole else math.floor(math.log10(size))
        self._places = [(sample.rows - 1) * share for share in _SHARES]
        low, high = (round((sample.mean + side * reach) / 10.0**self._power) for side in (-1, 1))
        ranks = (rank for place in self._places for rank in (math.floor(place), math.ceil(place)))
        self._ranges = dict.fromkeys(ranks, _Range(low - 1, high, 0, sample.rows))
        self._sorted = cache(lambda: np.sort(np.rint(sample.own() / 10.0**self._power)))
        self.probes: dict[int, bool] = {}

    def choose_probes(self, round_: int) -> None:
        rows, probes = self._sample.rows, dict[int, bool]()
        may_blur = round_ <= 3 and self._places[0] >= 2 * self._doubt + self._enough
        for each in self._ranges.values():
            width, has_tail = each.high - each.low, min(each.low_count, rows - each.high_count) < self._enough
            parts = math.isqrt(width) + 1 if round_ == 2 and width > _TAKEN_WHOLE else width
            parts = min(_FIRST_PARTS, width) if round_ == 1 else parts
            for probe in (each.low + width * part // parts for part in range(1, parts)):
                probes[probe] = probes.get(probe, True) and (round_ == 1 or (may_blur and has_tail))
        self.probes = dict(sorted(probes.items()))

    def count(self) -> list[int]:
        """This site's rows up to each probe."""
        values, few = self._sorted(), (self._enough - 1) * np.array(list(self.probes.values()), np.int64)
        counts = np.searchsorted(values, list(self.probes), "right")
        counts = np.where(counts <= np.minimum(few, len(values) / 2), 0, counts)
        return list(np.where((counts > 0) & (len(values) - counts <= few), len(values), counts).tolist())

    def narrow(self, counts: Sequence[int]) -> None:
        for (probe, is_blurred), count in zip(self.probes.items(), counts, strict=True):
            least, most = count - self._doubt * is_blurred, count + self._doubt * is_blurred
            for rank, each in self._ranges.items():
                if each.low < probe and most <= rank:
                    self._ranges[rank] = replace(each, low=probe, low_count=least)
                elif probe < each.high and least > rank:
                    self._ranges[rank] = replace(each, high=probe, high_count=most)

    def quartiles(self) -> list[float]:
        values = {rank: float(f"{each.high}e{self._power}") for rank, each in self._ranges.items()}
        pairs = ((place, values[math.floor(place)], values[math.ceil(place)]) for place in self._places)
        return [low + (high - low) * (place % 1) for place, low, high in pairs]


def pool_quartiles(samples: Sequence[Sample], enough: int, seats: int) -> Program[list[list[float]]]:
    searches = [_Search(each, enough, seats) for each in samples]

    def own() -> list[int]:
        return [count for search in searches for count in search.count()]

    for round_ in (1, 2, 3, 4):
        for search in searches:
            search.choose_probes(round_)
        if any(search.probes for search in searches):
            words = "the counts of rows below some values near the " + ("means" if round_ == 1 else "quartiles")
            counts = iter((yield from secure_sum(words, integers.COUNT_BYTES, own)).total)
            for search in searches:
                search.narrow([next(counts) for _ in search.probes])
    return [each.quartiles() for each in searches]
