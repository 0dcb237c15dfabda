"""Robust and clustered errors in a study. A cluster lies within one site, so each site can add up its own clusters."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from orthofit.client.inputs.reading import ModelDescription
from orthofit.client.inputs.tables.clusters import renumber
from orthofit.client.results import sandwich
from orthofit.client.results.covariance import Covariance
from orthofit.client.studies.guards import wording
from orthofit.client.studies.protocol import integers
from orthofit.client.studies.protocol.requests import (
    Program,
    Refusal,
    agree,
    refusing,
    secure_sum,
    sum_scaled,
    symmetric,
    upper_half,
)
from orthofit.common.blocks import Array, Indices

from .design import PooledDesign
from .guards import check_clusters, may_stand_out
from .passes import Panel, WhitenedRows

ByRow = Callable[[Panel], Array]


def pool_sandwich(
    pooled: PooledDesign,
    model: ModelDescription,
    rows: WhitenedRows,
    residuals: ByRow,
    leverages: ByRow,
    size: tuple[int, int],
) -> Program[Callable[[], sandwich.Sandwich]]:
    """Sum the products of the scores, each a whitened row times its entry of `residuals`.

    `size` has the pooled numbers of rows and of coefficients. Returns what gives the first seat the result.
    """
    width, discounted, counts = rows.whitener.shape[1], model.errors in sandwich.NEEDS_LEVERAGE, []

    def scores(panel: Panel) -> tuple[Array, Array]:
        discounts = sandwich.discount(model.errors, leverages(panel)) if discounted else np.ones(1)
        return panel.whitened * (residuals(panel) * discounts), discounts

    def products(panel: Panel) -> Array:
        """Under HC2 and HC3, the last entry counts the rows of leverage 1."""
        values, discounts = scores(panel)
        longest.append(float(np.einsum("ij,ij->j", values, values).max(initial=0)))
        return np.append(upper_half(values @ values.T), [np.count_nonzero(discounts == 0)] * discounted)

    def by_rows() -> Array:
        total = rows.sum(products)
        if may_stand_out(max(longest), symmetric(total[: len(total) - discounted], width)):
            words = "the weights for robust errors"
            pooled.sentry.before_weighted_sum(words, lambda: ((panel.positions, scores(panel)[0]) for panel in rows))
        return total

    longest = [0.0]
    own: Callable[[], Array] = by_rows
    factor = sandwich.row_factor(model.errors, model.family, *size)
    if model.clusters:
        clusters = cache(partial(_own_clusters, pooled, rows))
        counts = yield from _count_clusters(pooled, clusters, rows.aside is not None)
        own = partial(_cluster_products, rows, residuals, clusters, sandwich.cluster_factors(counts, *size))
    total = yield from sum_scaled("the cross-products weighted by squared residuals, for robust errors", own)
    if total is None:
        raise Refusal("the residuals are too large for float64 arithmetic. Scale the values down.")

    def result() -> sandwich.Sandwich:
        spread = Covariance.from_matrix(symmetric(total[: len(total) - discounted], width) * factor)
        if len(counts) < 2:  # only rounding can have made an eigenvalue negative
            spread = Covariance(spread.root[:, spread.negative :])
        return sandwich.Sandwich(spread, counts, discounted and bool(total[-1]))

    return result


def _own_clusters(pooled: PooledDesign, rows: WhitenedRows) -> list[Indices]:
    ways = pooled.design.clusters()
    if rows.aside is None:
        return ways
    counted = np.zeros(len(ways[0]), bool)
    for panel in rows:
        counted[panel.positions] = True
    return [renumber(numbers, counted) for numbers in ways]


def _count_clusters(pooled: PooledDesign, clusters: Callable[[], list[Indices]], fewer: bool) -> Program[list[int]]:
    """The products of one cluster's sums would give those sums away, so the clusters are guarded like rows.

    That was done with the cells. It is done again if a separation may have left `fewer` of them.
    """
    names, own = pooled.design.cluster_names, cache(lambda: sandwich.count_clusters(clusters()))
    if fewer and pooled.min_cell and not pooled.checks_at_recipient:
        yield from check_clusters(names, own, pooled.min_cell, pooled.seats)
    summed = yield from secure_sum("the number of clusters", integers.COUNT_BYTES, own)
    with refusing():
        sandwich.check_cluster_counts(names, summed.total)
    if pooled.checks_at_recipient:
        for name, count in zip(names, summed.others, strict=False):
            if 0 < count < pooled.min_cell:
                raise wording.few_clusters(name, pooled.min_cell)
        yield from agree("word that the clusters pass this seat's guards")
    return summed.total


def _cluster_products(
    rows: WhitenedRows, residuals: ByRow, clusters: Callable[[], list[Indices]], factors: list[float]
) -> Array:
    width = rows.whitener.shape[1]
    total = np.zeros((width, width))
    for numbers, factor in zip(clusters(), factors, strict=True):
        for sums in sandwich.cluster_sums(
            lambda: ((panel.positions, (panel.whitened * residuals(panel)).T) for panel in rows), numbers, width
        ):
            total += factor * (sums.T @ sums)
    return upper_half(total)
