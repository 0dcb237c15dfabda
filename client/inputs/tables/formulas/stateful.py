"""Formula functions that learn something from the data: center, scale, standardize, poly and bs.

They give formulaic's values, but learn in passes over a table that need not fit in memory. What
they learn is a flat list of floats.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np

from orthofit.client.inputs.tables.table import Floats
from orthofit.common.errors import InputError

MAX_DEGREE = 30
MAX_SPLINE_COLUMNS = 200
QUANTILE_ROWS = 2**22


class StatefulFunction(ABC):
    """A formula function that learns a state of `state_size` floats from the fitted rows, and applies it to any."""

    width: int | None = None  # the number of columns made; None for a plain vector
    state_size: int

    @abstractmethod
    def learn(self, pieces: Iterable[Floats]) -> list[float]:
        """Compute the state from the argument's values. `pieces` can be iterated many times."""

    @abstractmethod
    def apply(self, x: Floats, state: Sequence[float]) -> Floats:
        """The function's values at the n points `x`, of shape (n,), or (width, n) if it has a width."""

    @property
    def needs_rows(self) -> bool:
        """Whether `learn` looks at the rows. If not, the function's own arguments settle the state."""
        return self.state_size > 0

    def accepts(self, state: Sequence[float]) -> bool:
        """Whether a state, just learnt or read from a file, can be applied."""
        return len(state) == self.state_size and all(map(math.isfinite, state))


def _whole(value: object, name: str, low: int, high: int) -> int:
    if not isinstance(value, int | float) or not low <= value <= high or value != int(value):
        raise InputError(f"{name} must be a whole number from {low} to {high}")
    return int(value)


def _real(value: object, name: str) -> float:
    if not isinstance(value, int | float):
        raise InputError(f"{name} must be a number")
    return float(value)


def _mean(pieces: Iterable[Floats]) -> tuple[float, int]:
    count = sum(len(x) for x in pieces)
    return float(np.sum([x.sum() for x in pieces])) / count, count


class Scale(StatefulFunction):
    """center(), scale() and standardize(). The state is the shift, then the divisor."""

    state_size = 2

    def __init__(self, center: object = True, scale: object = True, ddof: object = 1) -> None:
        if not isinstance(center, bool) or not isinstance(scale, bool):
            raise InputError("center and scale must be True or False")
        self.center, self.scale, self.ddof = center, scale, _whole(ddof, "ddof", 0, 1)

    def learn(self, pieces: Iterable[Floats]) -> list[float]:
        mean, count = _mean(pieces)
        shift = mean if self.center else 0.0
        if not self.scale:
            return [shift, 1.0]
        if min(x.min() for x in pieces) == max(x.max() for x in pieces):
            raise InputError("its values are all the same")
        squares = np.sum([np.square(x - shift).sum() for x in pieces])
        return [shift, math.sqrt(squares / (count - self.ddof))]

    def apply(self, x: Floats, state: Sequence[float]) -> Floats:
        return (x - state[0]) / state[1]


class Polynomial(StatefulFunction):
    """poly(): polynomials that are orthonormal on the fitted rows, or plain powers if `raw` is set.

    They follow the recurrence p[k+1] = ((x − a[k])·p[k] − b[k]·p[k−1]) / b[k+1]. The state is the a's, then the b's.
    """

    def __init__(self, degree: object = 1, raw: object = False) -> None:
        self.width = self._degree = _whole(degree, "the degree", 1, MAX_DEGREE)
        self._raw = bool(raw)
        self.state_size = 0 if raw else 2 * self._degree + 1

    def learn(self, pieces: Iterable[Floats]) -> list[float]:
        if self._raw:
            return []
        distinct = np.empty(0)
        for x in pieces:
            distinct = np.union1d(distinct, x)
            if len(distinct) > self._degree:
                break
        else:
            raise InputError(f"the degree must be less than the number of different values, {len(distinct)}")
        mean, count = _mean(pieces)
        a, b = [mean], [math.sqrt(count)]
        for _ in range(self._degree):
            norm, moment = self.next_sums(pieces, a, b)
            a.append(mean + moment / norm if norm else math.nan)
            b.append(math.sqrt(norm))
        return a[:-1] + b

    @classmethod
    def next_sums(cls, pieces: Iterable[Floats], a: list[float], b: list[float]) -> tuple[float, float]:
        """The two sums over rows that give the recurrence's next coefficients. `a` begins with the mean."""
        norm = moment = 0.0
        for x in pieces:
            squares = np.square(cls._recur(x, a, [*b, 1.0], len(a)))
            norm += float(squares.sum())
            moment += float(squares @ (x - a[0]))
        return norm, moment

    def apply(self, x: Floats, state: Sequence[float]) -> Floats:
        if self._raw:
            return np.stack([x**power for power in range(1, self._degree + 1)])
        columns = np.empty((self._degree, len(x)))
        self._recur(x, state[: self._degree], state[self._degree :], self._degree, columns)
        return columns

    @staticmethod
    def _recur(x: Floats, a: Sequence[float], b: Sequence[float], top: int, out: Floats | None = None) -> Floats:
        """Run the recurrence up to degree `top` and return that polynomial's values. `out` receives every degree."""
        previous, current = np.zeros(len(x)), np.ones(len(x)) / b[0]
        for k in range(top):
            previous, current = current, ((x - a[k]) * current - b[k] * previous) / b[k + 1]
            if out is not None:
                out[k] = current
        return current


class Spline(StatefulFunction):
    """bs(): a B-spline basis without its first function. The state is the lower bound, inner knots, upper bound."""

    def __init__(
        self,
        df: object = None,
        knots: object = None,
        degree: object = 3,
        *,
        lower_bound: object = None,
        upper_bound: object = None,
    ) -> None:
        self.degree = _whole(degree, "the degree", 0, MAX_DEGREE)
        if knots is not None and (df is not None or not isinstance(knots, list)):
            raise InputError("give either df or a list of knots")
        self._knots = sorted(_real(knot, "a knot") for knot in knots) if isinstance(knots, list) else None
        columns = self.degree + len(self._knots or ()) if df is None else df
        self.width = _whole(columns, "df", max(1, self.degree), MAX_SPLINE_COLUMNS)
        self.state_size = self.width - self.degree + 2
        self._bounds = [None if end is None else _real(end, "a bound") for end in (lower_bound, upper_bound)]
        if self.state_size == 2:
            self._knots = []

    @property
    def needs_rows(self) -> bool:
        return self._knots is None or None in self._bounds

    def learn(self, pieces: Iterable[Floats]) -> list[float]:
        lower, upper = self._bounds
        lower = min(float(x.min()) for x in pieces) if lower is None else lower
        upper = max(float(x.max()) for x in pieces) if upper is None else upper
        knots = self._knots
        if knots is None:
            share = QUANTILE_ROWS / sum(len(x) for x in pieces)
            random = np.random.default_rng(0)
            sample = np.concatenate([x[random.random(len(x)) < share] for x in pieces])
            knots = np.quantile(sample, np.linspace(0, 1, self.state_size)[1:-1]).tolist()
        state = [lower, *knots, upper]
        if not self.accepts(state):
            raise InputError(f"its knots must lie within a range of values, which here is {lower} to {upper}")
        return state

    def accepts(self, state: Sequence[float]) -> bool:
        return super().accepts(state) and list(state) == sorted(state) and state[0] < state[-1]

    def apply(self, x: Floats, state: Sequence[float]) -> Floats:
        from scipy.interpolate import BSpline

        knots = np.pad(state, self.degree, mode="edge")
        identity = np.eye(len(knots) - self.degree - 1)
        basis: Floats = BSpline(knots, identity, self.degree, extrapolate=False)(x).T
        # Where tied values put knots on the upper bound, SciPy leaves that point in an empty interval.
        basis[:, x == state[-1]] = identity[:, -1:]
        return basis[1:]


STATEFUL: dict[str, Callable[..., StatefulFunction]] = {
    "center": lambda: Scale(scale=False),
    "scale": Scale,
    "standardize": partial(Scale, ddof=0),
    "poly": Polynomial,
    "bs": Spline,
}
