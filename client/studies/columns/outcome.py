"""Each seat decodes its own coefficients, and all seats put those shares together. No I/O.

Putting them together uses only arithmetic that is the same on every machine, so all seats print the same digits.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pydantic import Field

from orthofit.client.encoding.key import Key
from orthofit.client.inputs.choices import Penalty
from orthofit.client.inputs.problem import warn_of_redundant
from orthofit.client.inputs.reading import ModelDescription
from orthofit.client.inputs.sums import Totals
from orthofit.client.inputs.tables import Recipe
from orthofit.client.inputs.tables.names import quoted
from orthofit.client.inputs.tables.recipe import Reading
from orthofit.client.results.covariance import Covariance
from orthofit.client.results.fit import Fit, make_fit
from orthofit.client.results.inference import (
    NO_RESIDUAL_DF,
    Estimate,
    Inference,
    classical_statistics,
    describe_fit,
    spans_a_constant,
    wald_by_term,
)
from orthofit.client.results.plots import Residuals
from orthofit.client.runtime.precision import EXTENDED
from orthofit.common.blocks import Array
from orthofit.common.errors import OrthofitError, warn
from orthofit.common.records import PackedArray, Record

from .part import PartKey, TargetSums
from .plan import Plan

_EPS = float(np.finfo(np.float64).eps)
_VISIBLE_RESIDUAL = 1e-10  # of the squares that cancel to give it, which leaves the errors about six digits


class Residual(Record):
    """The residuals' sum of squares, times the target's scale squared. It is `visible` unless rounding hides it."""

    squares: float
    visible: bool


def check_point(gram: Array, cross: Array, preconditioner: Array, point: Array, target: TargetSums) -> Residual:
    """Raise unless the workers' point solves the normal equations that other jobs of theirs have given."""
    gradient, length = gram @ point - cross, float(np.linalg.norm(point))
    size = target.encoded_squares**0.5 + length
    error = float(np.linalg.norm(preconditioner @ gradient))
    if not error <= size * (1e-9 + 1000 * _EPS * float(np.linalg.norm(preconditioner))):
        raise OrthofitError(
            f"the master calls the job converged, but its point is off by {error / size:.1e}. Do not trust it."
        )
    squares = max(0.0, math.fsum([target.encoded_squares, *(-cross * point), *(gradient * point)]))
    return Residual(squares=squares, visible=squares > _VISIBLE_RESIDUAL * (target.encoded_squares + length**2))


class Decoded(Record):
    """A seat's share of the result.

    `x` has its coefficients, of which those `dropped` are redundant. `norms` are their errors for a residual standard
    error of 1. `intercept` is its term of the intercept, as two floats to add up. `means` is its term of the whitened
    column means, which give the intercept's error. Under ridge there are no errors, so `norms` and `means` are empty.
    `terms` has Wald's χ² for each term of several columns, for residuals whose scaled variance is 1.
    """

    recipe: dict[str, Any]
    x: PackedArray
    dropped: list[int]
    norms: PackedArray
    intercept: list[float]
    means: PackedArray
    residual: Residual
    rounds: int
    terms: dict[str, float] = Field(default_factory=dict)


def decoding_key(part: PartKey, target: TargetSums) -> Key:
    """The seat's key with one target. Only the holder's has an offset."""
    key = part.to_key()
    return (
        key if len(key.scales) else replace(key, offsets=np.zeros((len(key.mask), 1)), scales=np.array([target.scale]))
    )


def decode_share(
    plan: Plan, part: PartKey, key: Key, dropped: list[int], point: Array, root: Array, residual: Residual, rounds: int
) -> Decoded:
    """`point` is the seat's piece of the encoded point, and `root` has its rows of the preconditioner."""
    redundant = sorted([*key.columns.dropped, *key.columns.kept[dropped].tolist()])
    x, spread = key.standard_solution(point[:, None])[:, 0], key.columns.expand(key.unmask(root))
    x[redundant], spread[redundant] = 0, 0
    means, count = part.middle.astype(EXTENDED) + part.rest, part.count
    intercept = means[count:].sum() - means[:count] @ x if plan.intercept else 0.0
    terms, unit = Recipe.from_json(part.recipe).term_columns(), Covariance(np.eye(spread.shape[1]))
    return Decoded(
        recipe=part.recipe,
        x=x.astype(np.float64),
        dropped=redundant,
        norms=np.empty(0) if plan.ridge else np.hypot.reduce(spread, axis=1, initial=0),
        intercept=[float(intercept), float(intercept - float(intercept))],
        means=np.empty(0) if plan.ridge else (means[:count] @ spread).astype(np.float64),
        residual=residual,
        rounds=rounds,
        terms={} if plan.ridge else wald_by_term(terms, x * key.scales[0], spread, unit, redundant),
    )


@dataclass(frozen=True)
class JointResult:
    """What every seat has at the end."""

    plan: Plan
    rows: int
    target: TargetSums
    shares: list[Decoded]
    reading: Reading  # this seat's own

    def to_fit(self, seconds: dict[str, float]) -> Fit:
        """Give the warnings that are the same at every seat, and name the numbers."""
        plan, first = self.plan, int(self.plan.intercept)
        recipe = Recipe.side_by_side([Recipe.from_json(share.recipe) for share in self.shares], self.reading)
        intercept = math.fsum(term for share in self.shares for term in share.intercept)
        x = np.concatenate([[intercept] * first, *(share.x for share in self.shares)])
        starts = np.cumsum([first, *(len(share.x) for share in self.shares)]).tolist()
        dropped = [start + each for start, share in zip(starts, self.shares, strict=False) for each in share.dropped]
        warn_of_redundant([quoted(recipe.names[column - first]) for column in dropped])
        estimate = Estimate(x[:, None], dropped, self.shares[plan.holder - 1].rounds, True, False)
        description = ModelDescription(
            plan.target, plan.intercept, recipe, self.rows, 0, {}, penalty=Penalty(plan.ridge)
        )
        no_refits = "in a study by columns, that would need the owners' cross-products unmasked"
        return make_fit(description, estimate, self._infer(x[first:], len(x) - len(dropped)), seconds, no_refits)

    def own_residuals(self, fit: Fit) -> Residuals | None:
        """No owner has all the columns of any row."""
        return None

    def _infer(self, slopes: Array, rank: int) -> Inference:
        plan, target, rows, residual = self.plan, self.target, self.rows, self.shares[self.plan.holder - 1].residual
        totals = Totals(target.scale, rows, rows, target.mean, target.centred_squares, np.empty(0))
        if plan.ridge:
            penalty = plan.ridge * math.fsum(np.square(slopes * target.scale))
            return describe_fit(totals, max(0.0, residual.squares - penalty), plan.intercept)
        means = math.sqrt(
            math.fsum(math.fsum(terms) ** 2 for terms in zip(*(s.means for s in self.shares), strict=True))
        )
        constant = plan.intercept or spans_a_constant(means * rows, rows)
        if rows <= rank or not residual.visible:
            warn(
                NO_RESIDUAL_DF
                if rows <= rank
                else "standard errors are withheld: the fit is so close to exact that rounding hides its residuals."
            )
            return describe_fit(totals, residual.squares, constant)
        statistics = classical_statistics(totals, residual.squares, rank, constant)
        norms = [np.full(int(plan.intercept), math.sqrt(1 / rows + means**2)), *(share.norms for share in self.shares)]
        variance = residual.squares / statistics.residual_df
        terms = {name: value / variance for share in self.shares for name, value in share.terms.items()}
        return replace(statistics, errors=np.concatenate(norms) * statistics.residual_std_error, term_statistics=terms)
