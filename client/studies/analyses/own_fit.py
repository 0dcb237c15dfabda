"""A site's fit of the pooled design to its own rows. Nothing here leaves the site.

It runs the very program of the pooled fit, as a study of one seat. So every family and every kind of standard error
works here as it does there, with the pooled levels, centres and knots.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from orthofit.client.inputs.tables import ModelSpec
from orthofit.client.studies.protocol.requests import Decide, Program, Share, Sum, Summed
from orthofit.client.studies.rows.moments import OwnRows
from orthofit.client.studies.rows.program import StudyResult, fit_design
from orthofit.common.blocks import Array
from orthofit.common.errors import InputError
from orthofit.common.records import Record

T = TypeVar("T")

_ROUNDING = 1e-7  # a column's share in a combination, below which it is taken for none


class OwnFit(Record):
    """In the order of the pooled coefficients. With a covariance, the site's cross-products would follow."""

    coefficients: list[float | None]
    std_errors: list[float | None]
    rows_used: int


def run_alone(program: Program[T]) -> T:
    """Drive a program as its only seat: a sum is the seat's own part, and a decision is its own."""
    reply: object = None
    while True:
        try:
            request = program.send(reply)
        except StopIteration as stop:
            result: T = stop.value
            return result
        if isinstance(request, Sum):
            reply = Summed(own := list(request.compute()), own)
        elif isinstance(request, Share):
            reply = [request.compute()]
        else:
            reply = request.compute() if isinstance(request, Decide) else 0


def fit_own_rows(pooled: StudyResult, spec: ModelSpec) -> OwnFit | None:
    """None if the fit fails, or estimates nothing."""
    rows = pooled.pooled.own_rows
    alone = replace(
        pooled.pooled, rows=rows, seats=1, min_cell=0, sentry=pooled.pooled.sentry.switched_off(), cells=None
    )
    try:
        own = run_alone(fit_design(alone, spec, lambda warning: None))
    except (InputError, np.linalg.LinAlgError):
        return None
    inference, x = own.outcome.inference(), np.array(own.outcome.x, np.float64)
    if not own.outcome.converged or inference.covariance is None:
        return None
    errors = inference.covariance.errors().astype(np.float64)
    x[own.outcome.estimate(0).dropped] = math.nan
    x[inference.separation.columns if inference.separation else []] = math.nan
    # A column that is redundant in all rows is left out of the model everywhere, and so changes no meaning here.
    x[_confounded(own, sorted(set(pooled.outcome.kept) - set(own.outcome.kept)))] = math.nan
    if not (known := np.isfinite(x) & np.isfinite(errors)).any():
        return None
    estimates, std_errors = (np.where(known, each, np.array(None)).tolist() for each in (x, errors))
    return OwnFit(coefficients=estimates, std_errors=std_errors, rows_used=rows)


def _confounded(own: StudyResult, dropped: Sequence[int]) -> list[int]:
    """The kept columns that take part in a vector of the null space of this site's columns.

    Without rows at the reference level, the other levels' columns add up to the constant. The fit then drops the last
    of them, and the rest would be compared with that level, and no longer with the reference.
    """
    if not dropped:
        return []
    rows, kept, intercept = (
        OwnRows(own.problem, own.pooled.own_rows, False),
        own.outcome.kept,
        own.description.intercept,
    )
    columns, shift = rows.factor[:, :-1].astype(np.float64), rows.shift[:-1]  # the first is that of the constant
    first = int(not intercept)
    places = [first + column for column in kept]
    if own.description.family == "cox":  # the baseline hazard takes up any constant
        places.insert(0, 0)
    elif not intercept:
        columns = columns + columns[:, :1] * shift
    basis, found = columns[:, places], set[int]()
    sizes = np.hypot.reduce(basis, axis=0, initial=0)
    for column in dropped:
        target = columns[:, first + column]
        shares = np.linalg.lstsq(basis / sizes, target)[0]
        noise = _ROUNDING * np.hypot.reduce(target, initial=0)
        if np.hypot.reduce(target - basis / sizes @ shares, initial=0) > 10 * noise:
            return kept  # it is redundant only within strata or risk sets, so any of the others may be involved
        involved = abs(shares) > noise
        if intercept:
            involved[0] = _moves_intercept(np.where(involved, shares / sizes, 0), shift[places], shift[column])
        found.update(place - first for place, is_involved in zip(places, involved, strict=True) if is_involved)
    return sorted(found & set(kept))


def _moves_intercept(weights: Array, shifts: Array, own_shift: float) -> bool:
    """Whether a combination of the shifted columns needs a constant once the shifts are put back."""
    terms = np.array([own_shift, weights[0], *(-weights[1:] * shifts[1:])])
    return bool(abs(terms.sum()) > _ROUNDING * abs(terms).sum())
