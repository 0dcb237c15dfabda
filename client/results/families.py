"""The binomial and Poisson families, with their canonical links. η is the linear predictor and μ the mean."""

import math
from dataclasses import dataclass

import numpy as np

from orthofit.common.blocks import Array
from orthofit.common.errors import InputError

_MOST_NULL_STEPS = 40


def _x_log_ratio(y: Array, log_mean: Array) -> Array:
    """y·log(y/μ), which is 0 at y = 0."""
    return y * (np.log(np.where(y > 0, y, 1)) - log_mean)


def _softplus(x: Array) -> Array:
    """log(1 + eˣ), several times faster than NumPy's logaddexp."""
    softplus: Array = np.maximum(x, 0) + np.log1p(np.exp(-abs(x)))
    return softplus


def _log_gamma(x: Array) -> Array:
    """Counts have few different values, and SciPy is slow to import."""
    distinct, places = np.unique(x, return_inverse=True)
    return np.array([math.lgamma(value) for value in distinct.tolist()])[places]


class Family:
    """Every method works on a whole vector of rows."""

    name: str
    highest: float  # the largest value that a target may take; the smallest is 0
    domain: str  # the same range in words

    def check_values(self, y: Array, target: str, table: str = "") -> None:
        if len(outside := y[(y < 0) | (y > self.highest)]):
            raise InputError(
                f'the {self.name} family needs a target {self.domain}, but "{target}" holds {outside[0]:g}'
                + f" in {table}" * bool(table)
            )

    def is_at_an_end(self, mean: float) -> bool:
        """Whether a target with this mean has one value, which no finite η fits."""
        return mean in (0, self.highest)

    def check_mean(self, mean: float, target: str) -> None:
        if self.is_at_an_end(mean):
            raise InputError(f'"{target}" is always {mean:g}, so the {self.name} fit has no finite coefficients')

    def mean(self, eta: Array) -> Array:
        return self.moments(eta)[0]

    def link(self, mean: float) -> float:
        raise NotImplementedError

    def variance(self, eta: Array) -> Array:
        return self.moments(eta)[1]

    def moments(self, eta: Array) -> tuple[Array, Array]:
        """The mean and the variance, for little more than the cost of one."""
        raise NotImplementedError

    def derivatives(self, y: Array, weights: Array, eta: Array) -> tuple[Array, Array]:
        """Each row's slope and curvature: the first two derivatives by its η of half the weighted deviance."""
        mean, variance = self.moments(eta)
        return weights * (mean - y), weights * variance

    def deviance(self, y: Array, eta: Array) -> Array:
        raise NotImplementedError

    def saturated(self, y: Array) -> Array:
        """The log-likelihood at μ = y. That of any other μ is this less half the deviance."""
        raise NotImplementedError

    def sides(self, y: Array) -> Array:
        """The way in which η must go without end to fit y: -1 or 1, or 0 if a finite η does."""
        return np.where(y == 0, -1.0, y == self.highest)


class Binomial(Family):
    name, highest, domain = "binomial", 1.0, "from 0 to 1"

    def link(self, mean: float) -> float:
        return float(np.log(mean / (1 - mean)))

    def moments(self, eta: Array) -> tuple[Array, Array]:
        odds = np.minimum(eta, 700.0)  # past that the mean is 1 anyway, and the odds would overflow
        total = 1 + np.exp(odds, out=odds)
        mean = np.divide(odds, total, out=odds)
        return mean, np.divide(mean, total, out=total)

    def deviance(self, y: Array, eta: Array) -> Array:
        if ((y == 0) | (y == 1)).all():
            return 2 * _softplus(eta * (1 - 2 * y))
        return 2 * (_x_log_ratio(y, -_softplus(-eta)) + _x_log_ratio(1 - y, -_softplus(eta)))

    def saturated(self, y: Array) -> Array:
        values, zero = np.zeros(len(y)), np.zeros(1)
        share = y[inside := (y > 0) & (y < 1)]
        values[inside] = sum(_x_log_ratio(part, zero) - _log_gamma(1 + part) for part in (share, 1 - share))
        return values


class Poisson(Family):
    name, highest, domain = "poisson", 1e100, "of 0 or more"

    def link(self, mean: float) -> float:
        return float(np.log(mean))

    def moments(self, eta: Array) -> tuple[Array, Array]:
        mean = np.exp(eta)
        return mean, mean

    def deviance(self, y: Array, eta: Array) -> Array:
        return 2 * (_x_log_ratio(y, eta) - y + np.exp(eta))

    def saturated(self, y: Array) -> Array:
        return _x_log_ratio(y, np.zeros(1)) - y - _log_gamma(y + 1)


FAMILIES: dict[str, Family] = {"binomial": Binomial(), "poisson": Poisson()}


def null_sums(family: Family, y: Array, weights: Array, eta: Array) -> Array:
    """What `NullSearch.advance` needs to know of these rows."""
    with np.errstate(all="ignore"):
        mean, variance = family.moments(eta)
        return np.array([weights.sum(), *(weights @ each for each in (y, mean, variance, family.deviance(y, eta)))])


@dataclass
class NullSearch:
    """Fits the model that has only a constant and the offset, from sums over the rows at each trial `constant`.

    This is Newton's method on the link of the mean. Without an offset, or for the Poisson family, one step is exact.
    Only basic arithmetic decides when it ends, so all seats of a study agree on that.
    """

    family: Family
    constant: float
    deviance: float = math.nan
    _low: float = -math.inf
    _high: float = math.inf
    _steps: int = 0

    def advance(self, sums: Array) -> bool:
        """Take the `null_sums` at `constant`. Return whether another trial is needed."""
        weight, observed, fitted, variance, self.deviance = sums.tolist()
        # The deviance is off by miss²/variance.
        miss, allowed = abs(fitted - observed), 3e-7 * math.sqrt(variance) * math.sqrt(max(self.deviance, 0))
        if math.isfinite(miss) and miss <= max(allowed, 1e-13 * observed):
            return False
        self._steps += 1
        if self._steps == _MOST_NULL_STEPS or not 0 < observed / weight < self.family.highest:
            raise InputError("the model with only the offset cannot be fitted. Is the offset on the scale of the link?")
        if fitted < observed:
            self._low = self.constant
        else:
            self._high = self.constant
        mean, trial = fitted / weight, math.nan
        if variance > 0 and 0 < mean < self.family.highest:
            slope = variance / (fitted * (1 - mean / self.family.highest))
            trial = self.constant + (self.family.link(observed / weight) - self.family.link(mean)) / slope
        if not self._low <= trial <= self._high:
            middle = (self._low + self._high) / 2
            trial = middle if math.isfinite(middle) else self.constant + math.copysign(10, middle) * self._steps**2
        self.constant = trial
        return True
