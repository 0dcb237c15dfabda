"""A table as the rows of a regression."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ...common.errors import InputError
from .options import ModelSpec, ReadOptions

Floats = NDArray[np.float64]


def _read(source: Any) -> pl.DataFrame:
    return pl.read_csv(source, infer_schema_length=None, null_values=["NA", "?"])


@dataclass
class Recipe:
    names: list[str]
    factors: list[tuple[str, str | None]]

    def to_json(self) -> dict[str, Any]:
        return {"names": self.names, "factors": [list(factor) for factor in self.factors]}

    @classmethod
    def from_json(cls, data: Any) -> "Recipe":
        return cls(data["names"], [(name, level) for name, level in data["factors"]])

    def matrix(self, frame: pl.DataFrame) -> Floats:
        A = np.empty((frame.height, len(self.names)))
        for j, (name, level) in enumerate(self.factors):
            A[:, j] = (frame[name] if level is None else frame[name] == level).cast(pl.Float64).to_numpy()
        return A

    def apply(self, source: object, options: ReadOptions = ReadOptions()) -> Iterator[tuple[Floats, Any]]:
        A = self.matrix(_read(source))
        complete = np.isfinite(A).all(axis=1)
        A[~complete] = 0
        yield A, complete


class Design:
    def __init__(self, frame: pl.DataFrame, spec: ModelSpec) -> None:
        if spec.target is None or spec.target not in frame.columns:
            raise InputError(f'no column "{spec.target}"')
        roles = [spec.target] + ([spec.weights] if spec.weights else [])
        features = list(spec.features) or [c for c in frame.columns if c not in (*roles, *spec.drop)]
        frame = frame.select(features + roles)
        self.missing_by_column = {c.name: c.null_count() for c in frame if c.null_count()}
        self._frame, self._weights = frame.drop_nulls(), spec.weights
        self.rows_used, self.rows_dropped = self._frame.height, frame.height - self._frame.height
        self.target, self.intercept, self.weighted = spec.target, spec.intercept, spec.weights is not None
        self.notes: list[str] = []
        factors: list[tuple[str, str | None]] = []
        for name in features:
            text = frame[name].dtype == pl.String
            factors += [(name, level) for level in (sorted(self._frame[name].unique())[1:] if text else [None])]
        self.names = [name if level is None else f"{name}[T.{level}]" for name, level in factors]
        self.recipe = Recipe(self.names, factors)

    def chunks(self) -> Iterator[tuple[Floats, Floats, Floats | None]]:
        for part in self._frame.iter_slices(2**21 // (len(self.names) + 2)):
            w = part[self._weights].cast(pl.Float64).to_numpy() if self._weights else None
            yield self.recipe.matrix(part), part[self.target].cast(pl.Float64).to_numpy(), w

    def close(self) -> None:
        pass

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self.close()


def load_design(
    source: object,
    spec: ModelSpec,
    options: ReadOptions = ReadOptions(),
    progress: Callable[[int, int], None] | None = None,
) -> Design:
    return Design(_read(source), spec)
