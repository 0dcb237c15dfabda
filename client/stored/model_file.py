"""The model file, as JSON."""

from typing import Annotated, Any, Literal

from pydantic import Field, FiniteFloat

from orthofit.common.records import Record

Matrix = list[list[FiniteFloat]]  # with a row for each coefficient, in the order of the recipe, after the intercept


class UncertaintyRecord(Record):
    """What intervals need. `df` is null for the normal distribution."""

    root: Matrix
    negative: Annotated[int, Field(ge=0)]
    df: Annotated[float, Field(gt=0, allow_inf_nan=False)] | None
    residual_std_error: Annotated[float, Field(ge=0, allow_inf_nan=False)] | None
    weights: str | None


class SeparationRecord(Record):
    """One of the many solutions that fit the rows which were not set aside, and the directions to the others."""

    solution: list[FiniteFloat]
    directions: Matrix


class ModelFile(Record):
    format: str = "orthofit model"
    version: int = 3  # it added Cox models. Any other is written as version 2, which earlier releases read.
    target: str
    family: Literal["gaussian", "binomial", "poisson", "cox"]
    converged: bool
    coefficients: dict[str, FiniteFloat | None]
    recipe: dict[str, Any]  # it has a version of its own, and `Recipe.from_json` validates it
    # In place of a record, the reason why there is none.
    uncertainty: UncertaintyRecord | Annotated[str, Field(max_length=200)] = (
        "its file has no covariance matrix, as files of version 1 do not. Fit the model again, and save that"
    )
    separation: SeparationRecord | None = None
