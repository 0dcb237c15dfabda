"""Cox's partial likelihood over one site's rows, with Efron's rule for ties and R's for weights. No I/O.

A row's risk is r = w·exp(η). A set has the total risk S, of which the share ρ is that of its d events. Efron's rule
takes these in turn, each with their mean weight w̄. At turn j they have lost the fraction f = j/d of their risk, which
leaves

    the total   D = S·(1 − fρ)
    the mean    m = μ + q·Δ        μ = Σr·z / S,   Δ = ρ·μ − Σ(events) r·z / S,   q = f / (1 − fρ)

So every turn's mean follows from two vectors for the set, and the work does not grow with the ties. A row's *exposure*
c is its risk times Σ w̄/D over its turns: the weight of events that the model expects of it. Half the deviance then has
the gradient Σ (c − w·event)·z, and the Hessian Σ c·zz' − Σ w̄·mm'.
"""

from functools import cached_property

import numpy as np

from orthofit.client.runtime.threads import spans
from orthofit.common.blocks import Array

from .risk_sets import RiskSets

_PANEL_BYTES = 500_000  # stays in the cache between the weighting and the product


def weighted_gram(columns: Array, weights: Array) -> Array:
    """Σ weight·zz', where `columns` has a column for each z."""
    total = np.zeros((len(columns),) * 2)
    for span in spans(len(weights), 8 * len(columns), max(_PANEL_BYTES, 4000 * len(columns))):
        total += (columns[:, span] * weights[span]) @ columns[:, span].T
    return total


class Cohort:
    """All that does not depend on the coefficients. `z` has a column for each of the sets' rows, and is changed.

    `lone_weights` are those of the sets' `lone_events`.
    """

    def __init__(self, sets: RiskSets, z: Array, weights: Array, offset: Array, lone_weights: Array) -> None:
        self.sets, self.z, self.weights, self.offset = sets, z, weights, offset
        # A stratum's mean cancels in the likelihood. Taken off now, it costs the Hessian no digits.
        sizes = sets.in_stratum(np.add, np.ones(len(weights)))
        for column in z:
            column -= sets.in_stratum(np.add, column) / sizes
        self.lone_deviance = 2 * float(lone_weights @ np.log(lone_weights))

        # There is a turn for each event, in the order of the sets.
        self.event_rows = np.flatnonzero(sets.events)
        self.turn_sets = sets.last[self.event_rows]
        ties = np.bincount(self.turn_sets, minlength=len(sets.times))
        turns = np.arange(len(self.turn_sets)) - (np.cumsum(ties) - ties)[self.turn_sets]
        self.fractions = turns / ties[self.turn_sets]
        self.set_weights = self.over_turns(weights[self.event_rows])
        self.turn_weights = (self.set_weights / ties)[self.turn_sets]
        self.tied_sets = np.flatnonzero(ties > 1)
        self.tied_rows = self.event_rows[ties[self.turn_sets] > 1]
        self.tied_starts = np.cumsum(ties[self.tied_sets]) - ties[self.tied_sets]

    def over_turns(self, values: Array) -> Array:
        """For each set, the sum of the values of its turns, or of its events."""
        return np.asarray(np.bincount(self.turn_sets, values, len(self.sets.times)), np.float64)


class Likelihood:
    """At one `point`. Where a method takes `factors`, each set's part in the sum is multiplied by its own."""

    def __init__(self, cohort: Cohort, point: Array) -> None:
        self._cohort, sets, turn_sets = cohort, cohort.sets, cohort.turn_sets
        eta = point @ cohort.z + cohort.offset
        eta -= sets.in_stratum(np.maximum, eta)
        self._risks = cohort.weights * np.exp(eta)
        self._totals = sets.over_rows(self._risks)
        self._shares = cohort.over_turns(self._risks[cohort.event_rows]) / self._totals
        left = 1 - cohort.fractions * self._shares[turn_sets]
        totals = self._totals[turn_sets] * left
        self._hazards, self._q = cohort.turn_weights / totals, cohort.fractions / left
        observed = cohort.weights[cohort.event_rows] @ eta[cohort.event_rows]
        self.deviance = 2 * float(cohort.turn_weights @ np.log(totals) - observed) + cohort.lone_deviance

    @cached_property
    def _mean_q(self) -> Array:
        cohort = self._cohort
        return cohort.over_turns(cohort.turn_weights * self._q) / cohort.set_weights

    @cached_property
    def _means(self) -> tuple[Array, Array]:
        """For each set the mean of m over its turns, and for each tied set Δ."""
        cohort, tied = self._cohort, self._cohort.tied_sets
        means, shifts = np.empty((len(cohort.z), len(self._totals))), np.empty((len(cohort.z), len(tied)))
        for column, mean, shift in zip(cohort.z, means, shifts, strict=True):
            weighted = self._risks * column
            np.divide(cohort.sets.over_rows(weighted), self._totals, out=mean)
            of_events = np.add.reduceat(weighted[cohort.tied_rows], cohort.tied_starts)
            shift[:] = self._shares[tied] * mean[tied] - of_events / self._totals[tied]
            mean[tied] += self._mean_q[tied] * shift
        return means, shifts

    def _while_at_risk(self, by_turn: Array) -> Array:
        """For each row, the sum of the turns' values, each times the risk that the row has left at that turn."""
        cohort = self._cohort
        total = cohort.sets.over_sets(cohort.over_turns(by_turn))
        total[cohort.event_rows] -= cohort.over_turns(by_turn * cohort.fractions)[cohort.turn_sets]
        return total * self._risks

    def exposures(self, factors: Array) -> Array:
        return self._while_at_risk(self._hazards * factors[self._cohort.turn_sets])

    def gradient(self, exposures: Array, factors: Array) -> Array:
        cohort, excess = self._cohort, exposures.copy()
        excess[cohort.event_rows] -= cohort.weights[cohort.event_rows] * factors[cohort.turn_sets]
        return np.asarray(cohort.z @ excess)

    def mean_products(self, factors: Array) -> Array:
        """Σ w̄·mm'."""
        cohort, (means, shifts) = self._cohort, self._means
        spreads = cohort.over_turns(cohort.turn_weights * (self._q - self._mean_q[cohort.turn_sets]) ** 2) * factors
        return weighted_gram(means, cohort.set_weights * factors) + weighted_gram(shifts, spreads[cohort.tied_sets])

    def scores(self) -> Array:
        """Each row's part in the gradient of the log-likelihood, in a column.

        These are R's weighted score residuals.
        """
        cohort, (means, shifts) = self._cohort, self._means
        events, turn_sets = cohort.event_rows, cohort.turn_sets
        scores = cohort.z * -self._while_at_risk(self._hazards)
        off_mean, shift = self._q - self._mean_q[turn_sets], np.zeros(len(self._totals))
        for score, column, mean, tied_shift in zip(scores, cohort.z, means, shifts, strict=True):
            shift[cohort.tied_sets] = tied_shift
            score += self._while_at_risk(self._hazards * (mean[turn_sets] + off_mean * shift[turn_sets]))
            score[events] += cohort.weights[events] * (column[events] - mean[turn_sets])
        return scores
