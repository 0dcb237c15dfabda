"""Numbers that may stand for a missing value: far from all others in their column, as -999 often is, or 0 may be.

If a column has such numbers, one of its two extremes is among them. The scan keeps those, a sample shows which of them
are suspect, and only a suspect costs a pass over its column. Marks come in sets, such as 777, 888 and 999, that would
hide each other. So an extreme is compared with the values that are not like any mark.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from orthofit.client.inputs.tables.dictionary import advise_missing
from orthofit.client.inputs.tables.names import quoted
from orthofit.client.inputs.tables.spill import Spill
from orthofit.client.inputs.tables.table import Flags, Floats

from .columns import FEW_BLANKS, ColumnParser

_SAMPLE_ROWS = 256
_FEW_OTHERS = 10
_FEW_ZEROS, _SHARE_OF_ZEROS = 5, 0.01
_CUSTOMARY = re.compile(r"-?(9+\.?9*|9+[5-8]|([1-8])\2{2,}|32767|32768|65535|2147483647|2147483648)|-\d00+")
_TELLING_ALONE = re.compile(r"-9+(\.9+)?|99+(\.9+)?|-?99+[78]|-?([6-8])\3{2,}")


def _list_codes() -> Floats:
    """The numbers that sets of marks are made of, in rising order."""
    texts = ["7", "8", "9", "66", "77", "88", "95", "96", "97", "98", "99"]
    texts += [digit * length for digit in "12345678" for length in range(3, 10)]
    texts += ["9" * length + digit for digit in "0123456789" for length in range(2, 9)]
    texts += [f"{digit * whole}.{digit * part}" for digit in "789" for whole in range(1, 6) for part in (1, 2)]
    return np.unique([-1, -2, -3, *(sign * float(text) for text in texts for sign in (1, -1))])


_CODES = _list_codes()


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

    def gap(self, value: float) -> float:
        return max(self.low - value, value - self.high)

    def is_far(self, value: float) -> bool:
        """A customary mark need only be clearly apart from this range. Any other must be much further.

        Beside four or more small codes, a 9 is as likely to be one more of them, such as "other".
        """
        if value == 0:
            return self._is_far_from_zero()
        if _CUSTOMARY.fullmatch(_spelt(value)):
            return self.is_apart(value)
        return abs(value) >= 9 and value.is_integer() and self.gap(value) > 10 * (self.high - self.low) > 0

    def is_apart(self, code: float) -> bool:
        """Whether a number that is like a mark is clearly outside this range. -1 may well be next to 0 or 1."""
        gap, spread, size = self.gap(code), self.high - self.low, abs(code)
        if code < 0 <= self.low:
            return self.count > 0 and gap > 4
        return gap > spread * (2 if size < 10 else 1 if size < 90 else 0.5) > 0 and gap > size / 10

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
        stands_apart = self.gap(value) > self.high - self.low or value < 0 <= self.low
        is_telling = bool(_TELLING_ALONE.fullmatch(_spelt(value)))
        return count > 1 or (is_telling and stands_apart and self.count >= _FEW_OTHERS)


def _is_code(values: Floats) -> Flags:
    return np.asarray(_CODES.take(_CODES.searchsorted(values), mode="clip") == values)


def _others(values: Floats, ends: list[float]) -> Floats:
    """The values away from these ends. Marks such as 998 and 999 come together."""
    keep = ~np.isnan(values)
    for end in ends:
        keep &= abs(values / 2 - end / 2) > (abs(end) / 100 if abs(end) >= 90 else 0)
    return values[keep]


class _Tally:
    """Counts a column's suspect `ends`, its zeros, and its values that are like marks. The others are in `rest`."""

    def __init__(self, ends: list[float]) -> None:
        self._ends, self._counts, self.rest = ends, Counter[float](), _Rest()

    def add(self, values: Floats) -> None:
        """No value within the range of the rest can be a mark, and the first few values show most of that range."""
        customary = [end for end in self._ends if _CUSTOMARY.fullmatch(_spelt(end))]
        for piece in (values[:_SAMPLE_ROWS], values[_SAMPLE_ROWS:]):
            inside = (self.rest.low <= piece) & (piece <= self.rest.high)
            self.rest.add(piece[inside])
            outside = piece[~inside]
            counted = _is_code(outside) | np.isin(outside, [0, *self._ends])
            found, counts = np.unique(outside[counted] + 0.0, return_counts=True)
            self._counts.update(dict(zip(found.tolist(), counts.tolist(), strict=True)))
            self.rest.add(_others(outside[~counted], customary))

    def marks(self) -> dict[float, int]:
        """Those that seem to be marks, with their counts. The others join the rest, the nearest first."""
        rest, counts = self.rest, self._counts
        while near := [value for value in counts if not self._stands_out(value)]:
            nearest = min(near, key=rest.gap if rest.count else abs)
            rest.add(np.full(counts.pop(nearest), nearest))
        is_sure = any(rest.is_far(value) and rest.has_often(value, count) for value, count in counts.items())
        return dict(sorted(counts.items())) if is_sure else {}

    def _stands_out(self, value: float) -> bool:
        if value == 0:
            return self.rest.is_far(0) and self.rest.has_often(0, self._counts[0])
        return self.rest.is_apart(value) if value in _CODES else self.rest.is_far(value)


@dataclass
class Extremes:
    """The least and the greatest value of each row of the pieces so far. The first row is the rows' numbers."""

    low: Floats | float = np.nan
    high: Floats | float = np.nan

    def add(self, piece: Floats) -> None:
        self.low, self.high = np.fmin(self.low, np.fmin.reduce(piece, 1)), np.fmax(self.high, np.fmax.reduce(piece, 1))

    def _suspects(self, spill: Spill, columns: Iterable[int]) -> Iterator[tuple[int, float]]:
        """Each after its column."""
        both, sample = np.column_stack([self.low, self.high]).tolist(), None
        for column in columns:
            customary = [end for end in both[column] if _CUSTOMARY.fullmatch(_spelt(end))]
            whole = [end for end in both[column] if abs(end) >= 9 and end.is_integer()]
            for end in dict.fromkeys([*customary, *whole, *[0.0] * (both[column][0] == 0 < both[column][1])]):
                sample = spill[0] if sample is None else sample
                values = sample[column, :: sample.shape[1] // _SAMPLE_ROWS + 1]
                rest = _Rest([_others(values[~_is_code(values)], [end, *customary])])
                if (rest.low >= rest.high and end) or rest.is_far(end):
                    yield column, end

    def hints(self, spill: Spill, columns: Mapping[int, ColumnParser], label: str) -> Iterator[str]:
        """`columns` has those that hold numbers, by position. `label` names the table."""
        if not (isinstance(self.low, np.ndarray) and isinstance(self.high, np.ndarray)):
            return
        for at, column in columns.items():
            if self.low[at] == 1 == self.high[at] and column.missing >= FEW_BLANKS:
                yield from column.hint_at_ticks("1")
        suspects: dict[int, list[float]] = {}
        for at, end in self._suspects(spill, [at for at, column in columns.items() if not column.rule.recode]):
            suspects.setdefault(at, []).append(end)
        tallies = {at: _Tally(ends) for at, ends in suspects.items()}
        for piece in spill if tallies else ():
            for at, tally in tallies.items():
                tally.add(piece[at])
        for at, tally in tallies.items():
            if marks := tally.marks():
                name, rest = columns[at].name, tally.rest
                *first, last = (f"{_spelt(value)} in {rows:,} row{'s' * (rows > 1)}" for value, rows in marks.items())
                found, doubt = (f"{', '.join(first)} and {last}", "those mark") if first else (last, "that marks")
                yield (
                    f"column {quoted(name)} is {found} of {label}, far from its other values "
                    f"({rest.low:.4g} to {rest.high:.4g}). If {doubt} a missing value, "
                    f"{advise_missing(name, *map(_spelt, marks))}"
                )
