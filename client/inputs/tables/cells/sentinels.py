"""Numbers that may stand for a missing value: far from all others in their column, as -999 often is, or 0 may be.

Only a column's two extremes can be such a number. The scan keeps those, a sample shows which of them are suspect, and
only a suspect costs a pass over its column.
"""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from orthofit.client.inputs.tables.dictionary import advise_missing
from orthofit.client.inputs.tables.names import quoted
from orthofit.client.inputs.tables.spill import Spill
from orthofit.client.inputs.tables.table import Floats

from .columns import FEW_BLANKS, ColumnParser

_SAMPLE_ROWS = 256
_FEW_OTHERS = 10
_FEW_ZEROS, _SHARE_OF_ZEROS = 5, 0.01
_CUSTOMARY = re.compile(r"-?(9+\.?9*|9+[5-8]|([1-8])\2{2,}|32767|32768|65535|2147483647|2147483648)|-\d00+")
_NINES = re.compile(r"-9+(\.9+)?|99+(\.9+)?|-?99+[78]")


def _spelt(value: float) -> str:
    return f"{value:.15g}"


class _Rest:
    """A column's values apart from a suspect."""

    def __init__(self, pieces: Iterable[Floats] = ()) -> None:
        self.count, self.low, self.high, self._sum, self._squares = 0, np.inf, -np.inf, 0.0, 0.0
        self._examples = np.empty(0)
        for values in pieces:
            self.add(values)

    def add(self, values: Floats) -> None:
        if len(values):
            self.count += len(values)
            self.low, self.high = min(self.low, float(values.min())), max(self.high, float(values.max()))
            with np.errstate(all="ignore"):
                self._sum, self._squares = self._sum + values.sum(), self._squares + np.square(values).sum()
            if len(self._examples) < _FEW_OTHERS:
                self._examples = np.union1d(self._examples, values[:_SAMPLE_ROWS])

    def is_far(self, value: float) -> bool:
        """A customary mark need only be clearly apart from this range. Any other must be much further.

        Beside four or more small codes, a 9 is as likely to be one more of them, such as "other".
        """
        gap, spread, size = max(self.low - value, value - self.high), self.high - self.low, abs(value)
        if value == 0:
            return self._is_far_from_zero()
        if _CUSTOMARY.fullmatch(_spelt(value)):
            return value < 0 <= self.low or gap > spread * (2 if size < 10 else 1 if size < 90 else 0.5) > 0
        return size >= 9 and value.is_integer() and gap > 10 * spread > 0

    def _is_far_from_zero(self) -> bool:
        """Whether these look like measurements that cannot be 0.

        Small values with many decimals are more often logarithms or the like, whose 0 was put there on purpose.
        """
        if len(self._examples) < _FEW_OTHERS or not 0 < self.low < self.high < 1e100:
            return False
        mean = self._sum / self.count
        deviation = max(self._squares / self.count - mean**2, 0) ** 0.5
        is_measured = self.low >= 10 or np.allclose(self._examples, self._examples.round(2), rtol=1e-6, atol=0)
        return bool(is_measured and self.low > 1.25 * deviation and mean > 3.5 * deviation)

    def has_often(self, value: float, count: int) -> bool:
        """Whether `count` rows with a far value are enough for a hint. One is, if the value is like 999 or -9."""
        if value == 0:
            return count >= max(_FEW_ZEROS, _SHARE_OF_ZEROS * (count + self.count))
        stands_apart = max(self.low - value, value - self.high) > self.high - self.low or value < 0 <= self.low
        return count > 1 or (bool(_NINES.fullmatch(_spelt(value))) and stands_apart and self.count >= _FEW_OTHERS)


def _others(values: Floats, ends: list[float]) -> Floats:
    """The values away from these ends. Marks such as 998 and 999 come together."""
    keep = ~np.isnan(values)
    for end in ends:
        keep &= abs(values / 2 - end / 2) > (abs(end) / 100 if abs(end) >= 90 else 0)
    return values[keep]


@dataclass
class Extremes:
    """The least and the greatest value of each row of the pieces so far. The first row is the rows' numbers."""

    low: Floats | float = np.nan
    high: Floats | float = np.nan

    def add(self, piece: Floats) -> None:
        self.low, self.high = np.fmin(self.low, np.fmin.reduce(piece, 1)), np.fmax(self.high, np.fmax.reduce(piece, 1))

    def _suspects(self, spill: Spill, columns: Iterable[int]) -> Iterator[tuple[int, float, list[float]]]:
        """Each with its column, and the ends to leave out when it is compared with the rest."""
        both, sample = np.column_stack([self.low, self.high]).tolist(), None
        for column in columns:
            customary = [end for end in both[column] if _CUSTOMARY.fullmatch(_spelt(end))]
            whole = [end for end in both[column] if abs(end) >= 9 and end.is_integer()]
            for end in dict.fromkeys([*customary, *whole, *[0.0] * (both[column][0] == 0 < both[column][1])]):
                sample = spill[0] if sample is None else sample
                rest = _Rest(
                    [_others(sample[column, :: sample.shape[1] // _SAMPLE_ROWS + 1], ends := [end, *customary])]
                )
                if (rest.count < 2 and end) or rest.is_far(end):
                    yield column, end, ends

    def hints(self, spill: Spill, columns: Mapping[int, ColumnParser], label: str) -> Iterator[str]:
        """`columns` has those that hold numbers, by position. `label` names the table."""
        if not (isinstance(self.low, np.ndarray) and isinstance(self.high, np.ndarray)):
            return
        for at, column in columns.items():
            if self.low[at] == 1 == self.high[at] and column.missing >= FEW_BLANKS:
                yield from column.hint_at_ticks("1")
        suspects = list(self._suspects(spill, [at for at, column in columns.items() if not column.rule.recode]))
        counts, rests = [0] * len(suspects), [_Rest() for _ in suspects]
        for piece in spill if suspects else ():
            for place, (at, end, ends) in enumerate(suspects):
                counts[place] += int(np.count_nonzero(piece[at] == end))
                rests[place].add(_others(piece[at], ends))
        for (at, end, _), count, rest in zip(suspects, counts, rests, strict=True):
            if rest.count and rest.is_far(end) and rest.has_often(end, count):
                name, rows = columns[at].name, f"{count:,} row{'s' * (count > 1)}"
                yield (
                    f"column {quoted(name)} is {_spelt(end)} in {rows} of {label}, far from its other values "
                    f"({rest.low:.4g} to {rest.high:.4g}). If that marks a missing value, "
                    f"{advise_missing(name, _spelt(end))}"
                )
