"""One coefficient's estimates from several sites, pooled by inverse variance as R's metafor does.

Estimate i is taken to be normal about a common mean, with the variance vᵢ + τ². The fixed effect has τ² = 0. The random
effects have the τ² that maximises the restricted likelihood (REML). That can have several maxima, so all are found.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from orthofit.common.blocks import Array

from . import distributions

_POOLED = ("estimate", "std_error", "low", "high", "p_value")
_GRID = 400
_HALVINGS = 60


def _pool(y: Array, variances: Array) -> tuple[float, Array]:
    """The weighted mean, and the weights."""
    weights = 1 / variances
    return float(weights @ y / weights.sum()), weights


def _restricted_likelihood(tau2: float, y: Array, v: Array) -> float:
    """Twice its logarithm, but for a constant."""
    mean, weights = _pool(y, v + tau2)
    return float(np.log(weights).sum() - math.log(weights.sum()) - weights @ (y - mean) ** 2)


def _rises(tau2: float, y: Array, v: Array) -> bool:
    mean, weights = _pool(y, v + tau2)
    return bool(weights**2 @ (y - mean) ** 2 > weights.sum() - weights @ weights / weights.sum())


def _reml(y: Array, v: Array) -> float:
    grid = [0.0, *np.geomspace(1e-6 * v.min(), 4 * (np.ptp(y) ** 2 + v.max()), _GRID).tolist()]
    rising, maxima = [_rises(each, y, v) for each in grid], [0.0]
    for at in (at for at in range(_GRID) if rising[at] and not rising[at + 1]):
        low, high = grid[at : at + 2]
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            low, high = (middle, high) if _rises(middle, y, v) else (low, middle)
        maxima.append(low)
    return max(maxima, key=lambda tau2: _restricted_likelihood(tau2, y, v))


def normal_interval(estimate: float, std_error: float) -> tuple[float, float]:
    reach = distributions.quantile(math.inf) * std_error
    return estimate - reach, estimate + reach


def _summarise(y: Array, variances: Array, unit: float) -> dict[str, float]:
    mean, weights = _pool(y, variances)
    estimate, error = mean * unit, unit / math.sqrt(weights.sum())
    p_value = float(distributions.p_values(np.array([estimate / error]), math.inf)[0])
    return dict(zip(_POOLED, (estimate, error, *normal_interval(estimate, error), p_value), strict=True))


def meta_analyse(sites: Sequence[str], estimates: Sequence[float], std_errors: Sequence[float]) -> dict[str, Any]:
    """The keys are those that `PerSiteFit.meta` explains. Every error must be positive."""
    if not sites:
        nothing = dict.fromkeys((*_POOLED, "tau2", "i2", "q", "q_df", "q_p_value"))
        return nothing | {"weights": {}, "fixed": dict.fromkeys(_POOLED)}
    unit, df = float(np.median(std_errors)), len(sites) - 1  # in a column's own unit, the squares could overflow
    y, v = np.array(estimates) / unit, (np.array(std_errors) / unit) ** 2
    (mean, weights), tau2 = _pool(y, v), _reml(y, v) if df else 0.0
    q, shares = float(weights @ (y - mean) ** 2) if df else 0.0, 1 / (v + tau2)
    # Higgins and Thompson's typical variance within a site.
    typical = df / float(weights.sum() - weights @ weights / weights.sum()) if tau2 else 1.0
    return _summarise(y, v + tau2, unit) | {
        "tau2": min(tau2 * unit * unit, np.finfo(np.float64).max.item()),
        "i2": 100 * tau2 / (tau2 + typical),
        "q": q,
        "q_df": df,
        "q_p_value": distributions.joint_test(q, df, math.inf)[1] if df else None,
        "weights": dict(zip(sites, (100 * shares / shares.sum()).tolist(), strict=True)),
        "fixed": _summarise(y, v, unit),
    }
