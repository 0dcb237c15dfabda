"""One seat's parts of a Cox model's secure sums.

Each is a total over all its risk sets, and is checked before it leaves.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from orthofit.client.results.sandwich import cluster_sums, count_clusters
from orthofit.client.runtime.threads import single_threaded_blas
from orthofit.client.studies.guards.leverage import Pieces
from orthofit.client.studies.protocol.requests import upper_half
from orthofit.common.blocks import Array

from .design import PooledDesign
from .guards import may_stand_out
from .moves import Sums
from .partial_likelihood import Cohort, Likelihood, weighted_gram
from .passes import WhitenedRows
from .risk_sets import RiskSets

# Times from 1e-6 to 1e13 then have squares that a secure sum holds. A scale from the times would tell of them.
_TIME_UNIT = 2.0**10


class OwnCoxSums:
    """The rows are read when a sum first needs them. Weights are divided by `divisor`, the pooled events' weight.

    Points and sums are in the coordinates of `basis`, whose columns are directions among the whitened rows.
    """

    def __init__(self, pooled: PooledDesign, rows: WhitenedRows, divisor: float) -> None:
        self._pooled, self._rows, self._divisor = pooled, rows, divisor

    def forget(self) -> None:
        """Free the rows. A refusal's traceback would hold on to them."""
        vars(self).pop("_cohort", None)

    @cached_property
    def _cohort(self) -> Cohort:
        follow_up = self._pooled.design.follow_up()
        sets, height = RiskSets.of(follow_up), len(follow_up.stop)
        z, weights, offset = np.empty((self._rows.whitener.shape[1], height)), np.empty(height), np.empty(height)
        for panel in self._rows:
            z[:, panel.positions] = panel.whitened
            weights[panel.positions], offset[panel.positions] = panel.weights / self._divisor, panel.offset
        for column in z:  # one at a time, so that the rows are never held twice
            column[: len(sets.rows)] = column[sets.rows]
        return Cohort(sets, z[:, : len(sets.rows)], weights[sets.rows], offset[sets.rows], weights[sets.lone_events])

    @property
    def event_times(self) -> int:
        """How many different ones its risk sets have."""
        return len(np.unique(self._cohort.sets.times))

    def _suspects(self, columns: Array, weights: Array, gram: Array) -> Pieces | None:
        """The weighted rows, unless a bound shows that none of them stands out."""
        longest = float((weights * np.einsum("ij,ij->j", columns, columns)).max(initial=0))
        if not (len(weights) and may_stand_out(longest, gram)):
            return None
        return lambda: iter([(self._cohort.sets.rows, columns * np.sqrt(weights))])

    def _derivatives(
        self, likelihood: Likelihood, factors: Array, basis: Array, check: Callable[[Pieces], None] | None
    ) -> tuple[Array, Array]:
        exposures, z = likelihood.exposures(factors), self._cohort.z
        gram = weighted_gram(z, exposures)
        if check and (pieces := self._suspects(z, exposures, gram)):
            check(pieces)
        hessian = gram - likelihood.mean_products(factors)
        return likelihood.gradient(exposures, factors) @ basis, basis.T @ hessian @ basis

    def _newton_sums(self, likelihood: Likelihood, basis: Array) -> Sums:
        def check(pieces: Pieces) -> None:
            self._pooled.sentry.before_weighted_sum("the weights of a Newton step", pieces)

        ones = np.ones(len(self._cohort.sets.times))
        return Sums(likelihood.deviance, *self._derivatives(likelihood, ones, basis, check))

    @single_threaded_blas()
    @np.errstate(all="ignore")  # a sum that is not finite is flagged when it is sent
    def at(self, point: Array, basis: Array) -> Sums:
        return self._newton_sums(Likelihood(self._cohort, basis @ point), basis)

    @single_threaded_blas()
    @np.errstate(all="ignore")
    def at_end(self, point: Array, basis: Array, robust: bool, by_time: bool) -> tuple[Array, Array]:
        """The usual sums, followed by any for robust errors. And those for the test of proportional hazards."""
        likelihood = Likelihood(self._cohort, basis @ point)
        sums = self._newton_sums(likelihood, basis).flat()
        timed = self._by_time(likelihood, basis) if by_time else np.empty(0)
        return np.append(sums, self._score_products(likelihood, basis) if robust else []), timed

    def _by_time(self, likelihood: Likelihood, basis: Array) -> Array:
        """The gradient and Hessian with each set's part times its time t, and the Hessian with t².

        A very late event can give its few rows nearly all of that weight. The fit does not need these sums, so the seat
        then sends noise in their place.
        """
        times, standing = self._cohort.sets.times / _TIME_UNIT, list[bool]()

        def check(pieces: Pieces) -> None:
            standing.append(self._pooled.sentry.has_outlier(pieces))

        gradient, hessian = self._derivatives(likelihood, times, basis, None)
        by_squares = self._derivatives(likelihood, times**2, basis, check)[1]
        sums = np.concatenate([gradient, upper_half(hessian), upper_half(by_squares)])
        return np.full_like(sums, np.nan) if any(standing) else sums

    def _score_products(self, likelihood: Likelihood, basis: Array) -> Array:
        """Followed by the number of clusters in each way. As in R, there is no factor for small samples."""
        scores, rows, ways = likelihood.scores(), self._cohort.sets.rows, self._pooled.design.clusters()
        total = np.zeros((len(scores),) * 2) if ways else scores @ scores.T
        if not ways and (pieces := self._suspects(scores, np.ones(len(rows)), total)):
            self._pooled.sentry.before_weighted_sum("the weights for robust errors", pieces)
        for numbers, sign in zip(ways, (1, 1, -1), strict=False):
            for sums in cluster_sums(lambda: [(rows, scores.T)], numbers, len(scores)):
                total += sign * (sums.T @ sums)
        return np.append(upper_half(basis.T @ total @ basis), count_clusters(ways))
