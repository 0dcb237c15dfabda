"""Tests and standardised differences between the groups of a first table. They use only what the table shows."""

import math
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from orthofit.common.blocks import Array

from . import distributions

Comparison = dict[str, Any]


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _of_means(n: Array, means: Array, variances: Array) -> Comparison:
    pairs = combinations(range(len(n)), 2)
    difference = np.mean([abs(means[a] - means[b]) / np.sqrt((variances[a] + variances[b]) / 2) for a, b in pairs])
    if len(n) == 2:
        errors = variances / n
        t, df = (means[0] - means[1]) / np.sqrt(errors.sum()), errors.sum() ** 2 / (errors**2 / (n - 1)).sum()
        p_value = distributions.p_values(np.array([t]), df)[0] if math.isfinite(df) else math.nan
        return {"test": "Welch's t", "statistic": t, "df": df, "p_value": p_value, "smd": difference}
    within, between = ((n - 1) @ variances) / (n.sum() - len(n)), n @ (means - n @ means / n.sum()) ** 2
    statistic, p_value = distributions.joint_test(between / within, len(n) - 1, n.sum() - len(n))
    return {"test": "ANOVA", "statistic": statistic, "df": len(n) - 1, "p_value": p_value, "smd": difference}


def _distance(first: Array, second: Array) -> float:
    """Yang and Dalton's standardised difference between two sets of shares."""
    spread = sum(np.diag(each) - np.outer(each, each) for each in (first, second)) / 2
    if not (first * second).any():
        return math.inf
    square = float((first - second) @ np.linalg.pinv(spread, 1e-12, hermitian=True) @ (first - second))
    return math.sqrt(max(square, 0))


def _of_counts(counts: Array) -> Comparison:
    """Yates's correction applies to a table of two by two, as in R and SciPy."""
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    df = (counts.shape[0] - 1) * (counts.shape[1] - 1)
    gaps = (abs(counts - expected) - 0.5 * (df == 1)).clip(0)
    statistic, p_value = distributions.joint_test(float((gaps**2 / expected).sum()), df, math.inf)
    difference = np.mean([_distance(*pair) for pair in combinations(counts / counts.sum(axis=1, keepdims=True), 2)])
    return {"test": "chi-squared", "statistic": statistic, "df": df, "p_value": p_value, "smd": difference}


def compare(summaries: Sequence[Mapping[str, Any]]) -> Comparison | None:
    """For one column, among the groups that have values in it. None if there is nothing to compare."""
    with np.errstate(all="ignore"):
        if len(measured := [each for each in summaries if each.get("sd") is not None]) > 1:
            n, means, deviations = np.array([[each[key] for key in ("n", "mean", "sd")] for each in measured]).T
            found = _of_means(n, means, deviations**2)
        elif len(counted := [each["counts"] for each in summaries if any(each.get("counts", {}).values())]) > 1:
            counts = np.array([list(each.values()) for each in counted], np.float64)
            if np.count_nonzero(counts.any(axis=0)) < 2:
                return None
            found = _of_counts(counts[:, counts.any(axis=0)])
        else:
            return None
    return {key: value if isinstance(value, str | int) else _finite(value) for key, value in found.items()}
