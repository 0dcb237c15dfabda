"""A fitted model as data: enough to predict, and nothing that runs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from orthofit.client.inputs.reading import ModelDescription, ReadKeywords, read_options
from orthofit.client.inputs.tables import Recipe
from orthofit.client.inputs.tables.formulas.survival import COX
from orthofit.client.inputs.tables.names import quoted
from orthofit.client.inputs.tables.recipe import NewRows
from orthofit.client.inputs.tables.subsets import INTERCEPT
from orthofit.client.runtime.arguments import check_choice
from orthofit.client.stored.files import check_writable, read_json, validate, write_json
from orthofit.client.stored.model_file import ModelFile, SeparationRecord, UncertaintyRecord
from orthofit.common.blocks import Array
from orthofit.common.errors import InputError, warn

from .covariance import Covariance
from .distributions import quantile
from .families import FAMILIES
from .inference import Estimate, Inference
from .separation import project

MOST_WRITTEN_COLUMNS = 1000  # of a covariance matrix in JSON, which then takes 25 MB

_WITHHELD = "its standard errors were withheld"


@dataclass(frozen=True)
class Uncertainty:
    """What intervals need. `weights` is as in `ModelDescription`."""

    covariance: Covariance
    df: float
    residual_std_error: float | None
    weights: str | None

    def record(self) -> UncertaintyRecord | str:
        root, df = self.covariance.root, float(self.df) if math.isfinite(self.df) else None
        if len(root) > MOST_WRITTEN_COLUMNS:
            return f"a model file keeps the covariance matrix of at most {MOST_WRITTEN_COLUMNS:,} coefficients"
        rest = {"negative": self.covariance.negative, "df": df, "residual_std_error": self.residual_std_error}
        return UncertaintyRecord.model_validate({"root": root.tolist(), "weights": self.weights, **rest})


@dataclass(frozen=True)
class Model:
    """`coefficients` maps each name to a number, or to None for a column that is redundant or separates."""

    target: str
    family: str
    coefficients: dict[str, float | None]
    converged: bool
    _recipe: Recipe
    _uncertainty: Uncertainty | str = field(default=_WITHHELD, compare=False, repr=False)  # or why there is none
    _separation: SeparationRecord | None = field(default=None, compare=False, repr=False)

    def predict(self, table: Any, *, interval: str | None = None, **reading: Unpack[ReadKeywords]) -> Array:
        """One prediction for each row, or NaN where the row lacks a value that the model needs.

        A Cox model gives the row's hazard relative to that of a row of the same site and stratum, whose numbers and
        offset are all 0 and whose categories are all at their reference levels.

        Args:
            table: A path, or a pandas or polars frame. Columns are matched by name.
            interval: "confidence" for the 95% interval of the mean, or "prediction" for that of a new observation.
                The result then has three columns: the prediction, the interval's low end and its high end.
            **reading: How to read the table, as in `fit`. The fit's dictionary applies, unless another is given.
        """
        return np.concatenate([np.empty((0, 3) if interval else 0), *predictions(self, table, reading, interval)])

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model as JSON to `path`, replacing any file there."""
        content = {name: getattr(self, name) for name in ("target", "family", "converged", "coefficients")}
        check_writable(Path(path))
        content["uncertainty"] = self._uncertainty if isinstance(self._uncertainty, str) else self._uncertainty.record()
        content["version"] = 3 if self.family == COX else 2
        write_json(Path(path), ModelFile(**content, recipe=self._recipe.to_json(), separation=self._separation))

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Model":
        """Read the file at `path`, from `save` or `orthofit fit --output`. Nothing in it can run."""
        stored = validate(read_json(Path(path), "a model", 2**26), Path(path), ModelFile)
        recipe, record, separation = Recipe.from_json(stored.recipe), stored.uncertainty, stored.separation
        if stored.coefficients.keys() - {INTERCEPT} != set(recipe.names):
            raise InputError(f"{path} is damaged: its coefficients do not fit its columns")
        matrices = [] if isinstance(record, str) else [record.root]
        matrices += [separation.directions, [[x] for x in separation.solution]] if separation else []
        if any(len(rows) != len(stored.coefficients) or len(set(map(len, rows))) != 1 for rows in matrices):
            raise InputError(f"{path} is damaged: its matrices do not fit its coefficients")
        uncertainty = record if isinstance(record, str) else _read_uncertainty(record)
        return cls(stored.target, stored.family, stored.coefficients, stored.converged, recipe, uncertainty, separation)


def _read_uncertainty(record: UncertaintyRecord) -> Uncertainty:
    covariance = Covariance(np.array(record.root, np.float64), record.negative)
    return Uncertainty(covariance, record.df or math.inf, record.residual_std_error, record.weights)


def make_model(
    model: ModelDescription, coefficients: dict[str, float | None], estimate: Estimate, inference: Inference
) -> Model:
    uncertainty: Uncertainty | str = "standard errors are not valid under a penalty" if model.penalty else _WITHHELD
    if inference.errors is not None:
        uncertainty = "in a study by columns, nobody holds the whole covariance matrix"
    if (covariance := inference.covariance) and np.isfinite(root := covariance.root.astype(np.float64)).all():
        deviation = inference.residual_std_error if math.isfinite(inference.residual_std_error) else None
        uncertainty = Uncertainty(covariance.with_root(root), inference.test_df, deviation, model.weights)
    separation = None
    if inference.separation:
        solution, directions = estimate.x[:, 0].tolist(), inference.separation.directions.tolist()
        separation = SeparationRecord(solution=solution, directions=directions)
    return Model(model.target, model.family, coefficients, estimate.converged, model.recipe, uncertainty, separation)


def linear_predictor(model: Model, features: Array) -> Array:
    """Without the offset. It is NaN for a row that involves a coefficient which separates."""
    intercept, separation = INTERCEPT in model.coefficients, model._separation
    x = [model.coefficients[name] or 0.0 for name in [INTERCEPT] * intercept + model._recipe.names]
    x = separation.solution if separation else x
    with np.errstate(over="ignore"):
        linear: Array = features @ np.array(x[intercept:], np.float64) + sum(x[:intercept])
    if separation:
        linear[project(features, intercept, np.array(separation.directions)).any(axis=1)] = math.nan
    return linear


def _uncertainty(model: Model, interval: str) -> Uncertainty:
    check_choice("interval", interval, "confidence", "prediction")
    if isinstance(uncertainty := model._uncertainty, str):
        raise InputError(f"this model cannot give intervals: {uncertainty}.")
    if interval == "prediction" and uncertainty.residual_std_error is None:
        raise InputError(
            f"prediction intervals are for least squares. A {model.family} model has --interval confidence."
        )
    return uncertainty


def _reach(uncertainty: Uncertainty, rows: NewRows, with_noise: bool) -> Array:
    """Half the width of each row's interval, on the scale of the linear predictor."""
    covariance = uncertainty.covariance
    first = len(covariance.root) - rows.features.shape[1]
    errors = covariance.with_root(
        rows.features @ covariance.root[first:] + covariance.root[:first].sum(axis=0)
    ).errors()
    if with_noise:
        errors = np.hypot(
            errors, (uncertainty.residual_std_error or 0) / np.sqrt(1 if rows.weights is None else rows.weights)
        )
    return errors * quantile(uncertainty.df)


def _response(family: str, linear: Array) -> Array:
    if family == COX:
        return np.exp(linear)
    return linear if family == "gaussian" else FAMILIES[family].mean(linear)


def predictions(model: Model, table: Any, reading: Any, interval: str | None = None) -> Iterator[Array]:
    """`Model.predict` a chunk at a time."""
    uncertainty = None if interval is None else _uncertainty(model, interval)
    weights = uncertainty.weights if uncertainty and interval == "prediction" else None
    if not model.converged:
        warn("this model's fit had not converged.")
    separated, lacks_weights = 0, False
    for rows in model._recipe.apply(table, read_options(reading), weights or None, model.target):
        with np.errstate(all="ignore"):
            linear = np.where(rows.complete, linear_predictor(model, rows.features) + rows.offset, math.nan)
            separated += int(np.count_nonzero(np.isnan(linear) & rows.complete)) if model._separation else 0
            if uncertainty:
                reach = _reach(uncertainty, rows, interval == "prediction")
                linear = np.column_stack([linear, linear - reach, linear + reach])
            values = _response(model.family, linear)
        lacks_weights = weights is not None and rows.weights is None
        yield values
    if lacks_weights:
        cause = f"this table has no column {quoted(weights)}" if weights else "its key did not record by which column"
        warn(f"the fit was weighted, but {cause}. So the intervals are those of a row of weight 1.")
    if separated:
        warn(
            f"{separated:,} of the rows get no prediction, as they depend on a coefficient that could not be estimated."
        )


def recipe_of(model: Model) -> Recipe:
    return model._recipe
