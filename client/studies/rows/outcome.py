"""The result as the first seat posts it, so that every seat prints the same digits."""

import math
from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Self

import numpy as np
from pydantic import Field

from orthofit.client.inputs.sums import Totals
from orthofit.client.results.covariance import Covariance
from orthofit.client.results.factor import TableFactor, factor_precision
from orthofit.client.results.inference import ChiSquared, Estimate, Inference
from orthofit.client.results.penalties import Path
from orthofit.client.results.separation import Separation
from orthofit.common.records import PackedArray, Record

_STATISTICS = [each.name for each in fields(Inference) if each.type is float]


class SeparationRecord(Record):
    directions: PackedArray
    rows: int


class PathRecord(Record):
    strengths: PackedArray
    coefficients: PackedArray
    criterion: PackedArray | None


class TotalsRecord(Record):
    scale: float
    rows: int
    weight: float
    mean: float
    centred_squares: float
    column_sums: PackedArray
    log_weights: float


class FactorRecord(Record):
    """It tells no more than the pooled cross-products, which every seat has seen.

    The matrix is the sum of its `parts`. A second one holds the digits that extended precision has beyond float64.
    """

    parts: list[PackedArray]
    intercept: bool
    shift: PackedArray
    totals: TotalsRecord

    @classmethod
    def of(cls, factor: TableFactor) -> Self:
        totals = TotalsRecord(**vars(factor.totals))
        high = factor.matrix.astype(np.float64)
        parts = [high] if factor.matrix.dtype == np.float64 else [high, factor.matrix - high]
        return cls(parts=parts, intercept=factor.intercept, shift=factor.shift, totals=totals)

    def to_factor(self) -> TableFactor:
        matrix = np.sum(self.parts, axis=0, dtype=factor_precision(self.totals.rows, len(self.shift)))
        return TableFactor(matrix, self.intercept, self.shift, Totals(**dict(self.totals)))


class Outcome(Record):
    """`x` has the user's coefficients, of which those not `kept` are redundant. `warning` is for every seat's user.

    The fields with defaults are missing from the journals of invitations of version 1.
    """

    x: PackedArray
    kept: list[int]
    converged: bool
    covariance_root: PackedArray | None
    statistics: dict[str, float]
    warning: str | None
    negative: int = 0
    centred: bool = True
    term_statistics: dict[str, float] = Field(default_factory=dict)
    clusters: list[int] = Field(default_factory=list)
    separation: SeparationRecord | None = None
    path: PathRecord | None = None
    factor: FactorRecord | None = None

    @classmethod
    def of(cls, estimate: Estimate, inference: Inference, factor: TableFactor | None = None) -> Self:
        covariance, separation, path = inference.covariance, inference.separation, inference.path
        return cls(
            x=estimate.x[:, 0],
            kept=sorted(set(range(len(estimate.x))) - set(estimate.dropped)),
            converged=estimate.converged,
            covariance_root=covariance.root if covariance else None,
            statistics={name: float(getattr(inference, name)) for name in _STATISTICS},
            warning=" ".join(inference.warnings) or None,
            negative=covariance.negative if covariance else 0,
            centred=bool(inference.centred),
            term_statistics=inference.term_statistics,
            clusters=list(inference.clusters),
            separation=SeparationRecord(**vars(separation)) if separation else None,
            path=PathRecord(**vars(path)) if path else None,
            factor=FactorRecord.of(factor) if factor else None,
        )

    def estimate(self, rounds: int) -> Estimate:
        dropped = sorted(set(range(len(self.x))) - set(self.kept))
        return Estimate(np.array(self.x)[:, None], dropped, rounds, self.converged, not self.converged)

    def inference(self) -> Inference:
        return Inference(
            covariance=None if self.covariance_root is None else Covariance(self.covariance_root, self.negative),
            centred=self.centred,
            errors=None,
            term_statistics=self.term_statistics,
            clusters=self.clusters,
            separation=Separation(**dict(self.separation)) if self.separation else None,
            path=Path(**dict(self.path)) if self.path else None,
            warnings=[self.warning] if self.warning else [],
            tests={},
            proportional_hazards={},
            **{name: self.statistics.get(name, math.nan) for name in _STATISTICS},
        )


class ChiSquaredRecord(Record):
    statistic: float
    df: int


class CoxOutcome(Outcome):
    """A record of its own, so that other models' results stay as earlier releases read them."""

    tests: dict[str, ChiSquaredRecord]
    proportional_hazards: dict[str, ChiSquaredRecord]
    strata: list[str]

    @classmethod
    def of_cox(cls, estimate: Estimate, inference: Inference, strata: Sequence[str]) -> Self:
        tests, hazards = (
            {name: ChiSquaredRecord(statistic=float(test.statistic), df=test.df) for name, test in each.items()}
            for each in (inference.tests, inference.proportional_hazards)
        )
        common = dict(Outcome.of(estimate, inference))
        return cls(**common, tests=tests, proportional_hazards=hazards, strata=list(strata))

    def inference(self) -> Inference:
        tests, hazards = (
            {name: ChiSquared(test.statistic, test.df) for name, test in each.items()}
            for each in (self.tests, self.proportional_hazards)
        )
        return replace(super().inference(), tests=tests, proportional_hazards=hazards)
