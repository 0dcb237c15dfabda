"""What a pooled logistic or Poisson fit is compared with: the null model and the saturated one."""

from dataclasses import dataclass
from fractions import Fraction
from functools import partial

import numpy as np

from orthofit.client.results.families import Family, NullSearch, null_sums
from orthofit.client.studies.protocol.requests import Program, refusing, sum_exactly
from orthofit.common.blocks import Array, Indices

from .guards import Sentry
from .passes import Panel, WhitenedRows

_OVERFLOWED = 1e300


@dataclass(frozen=True)
class Baseline:
    """`deviance` is that of the best `constant` beside the offset, and `bare_deviance` that of the offset alone."""

    constant: float
    deviance: float
    bare_deviance: float
    saturated: float


def _own_sums(rows: WhitenedRows, family: Family, constant: float, sentry: Sentry) -> list[Fraction]:
    def weighted(panel: Panel) -> tuple[Indices, Array]:
        with np.errstate(all="ignore"):
            return panel.positions, np.sqrt(panel.weights * family.variance(constant + panel.offset))[None]

    if rows.offsets is not None:
        sentry.before_null_model(lambda: map(weighted, rows))

    def sums(panel: Panel) -> Array:
        y, weights = panel.target, panel.weights
        rest = weights @ family.deviance(y, panel.offset), weights @ family.saturated(y)
        return np.append(null_sums(family, y, weights, constant + panel.offset), rest)

    return list(map(Fraction, np.nan_to_num(rows.sum(sums), nan=_OVERFLOWED).clip(-_OVERFLOWED, _OVERFLOWED)))


def pool_baseline(rows: WhitenedRows, family: Family, guess: float, sentry: Sentry) -> Program[Baseline]:
    search = NullSearch(family, guess)
    while True:
        own = partial(_own_sums, rows, family, search.constant, sentry)
        *sums, bare, saturated = map(
            float, (yield from sum_exactly("the sums that fit the model with no features", own))
        )
        with refusing():
            if not search.advance(np.array(sums)):
                return Baseline(search.constant, search.deviance, bare, saturated)
