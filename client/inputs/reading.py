"""From a user's table and keywords to a problem, and a description of what is being fitted."""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from os import PathLike
from typing import Any, Self, TypedDict

import polars as pl

from orthofit.client.runtime.arguments import as_flag
from orthofit.client.runtime.progress import Progress, report_reading
from orthofit.common.errors import InputError, warn

from .choices import Penalty, errors_of, penalty_of
from .problem import Chunk, Problem
from .tables import Design, ModelSpec, ReadOptions, Recipe, load_design
from .tables.dictionary import load_dictionary
from .tables.formats.vectors import WithVectors
from .tables.formulas.survival import COX
from .tables.rows import describe_gaps
from .tables.subsets import INTERCEPT
from .tables.target import Event

_MOST_NAMES = 3  # a longer list is a vector


class ReadKeywords(TypedDict, total=False):
    na: Sequence[str] | Mapping[str, Any]
    delimiter: str | None
    decimal: str | None
    encoding: str | None
    sheet: str | None
    date_order: str | None
    header_row: int | None
    categorical: Sequence[str]
    columns: Sequence[str]
    keep: Sequence[str]
    dictionary: str | PathLike[str] | Mapping[str, Any] | None


@dataclass(frozen=True)
class ModelDescription:
    """What was fitted and on how many rows: all that a `Fit` reports apart from the results.

    `errors` is as `errors_of` gives it. `weights` names their column, and is empty if an old key did not keep the name.
    """

    target: str
    intercept: bool
    recipe: Recipe
    rows_used: int
    rows_dropped: int
    missing_by_column: dict[str, int]
    family: str = "gaussian"
    penalty: Penalty = field(default_factory=Penalty)
    errors: str = "classical"
    clusters: tuple[str, ...] = ()
    weights: str | None = None
    in_study: bool = False
    event: Event | None = None
    total_count: int | None = None
    strata: tuple[str, ...] = ()

    @property
    def events(self) -> int | None:
        return self.event.rows if self.event else self.total_count

    def with_total(self, find_total: Callable[[], float]) -> Self:
        """With the sum of a Poisson target, if that is a number of events. Under weights it is not."""
        if self.family != "poisson" or self.weights is not None or not (total := find_total()) < 2**53:
            return self
        return replace(self, total_count=round(total)) if math.isclose(total, round(total), rel_tol=1e-10) else self

    @property
    def names(self) -> list[str]:
        """Of the coefficients."""
        return [INTERCEPT] * self.intercept + self.recipe.names

    @property
    def terms(self) -> dict[str, list[int]]:
        """For each term's name, the positions of its coefficients."""
        return {name: [self.intercept + at for at in columns] for name, columns in self.recipe.term_columns().items()}


def describe_model(design: Design, spec: ModelSpec) -> ModelDescription:
    return ModelDescription(
        target=design.target,
        intercept=design.intercept and design.family != COX,  # its terms are coded as if it had one
        recipe=design.recipe,
        rows_used=design.rows_used,
        rows_dropped=design.rows_dropped,
        missing_by_column=design.missing_by_column,
        family=design.family,
        penalty=penalty_of(spec),
        errors=errors_of(spec),
        clusters=tuple(design.cluster_names),
        weights=design.weights,
        event=design.event,
        strata=tuple(design.strata),
    )


def as_names(names: Any) -> tuple[str, ...]:
    """A lone label is one name, and a string is not a sequence of letters. Labels that are not text become text."""
    if names is None:
        return ()
    if getattr(names, "ndim", 1) > 1 or isinstance(names, pl.DataFrame):
        raise InputError(f"a list of names was expected, not a {type(names).__name__}")
    is_list = isinstance(names, Iterable) and not isinstance(names, str | bytes) and getattr(names, "ndim", 1) > 0
    return tuple(map(str, names if is_list else [names]))


def _is_label(value: Any) -> bool:
    return isinstance(value, Hashable) and not isinstance(value, range | pl.Series) and not getattr(value, "ndim", 0)


def as_name(role: str, label: Any) -> str | None:
    if not _is_label(label):
        raise InputError(f"{role} must be the name of a column, not a {type(label).__name__}")
    return None if label is None else str(label)


def model_spec(**given: Any) -> ModelSpec:
    """From a Python caller's keywords, which name columns by their labels."""
    for name in given.keys() & {"intercept", "robust"}:
        given[name] = as_flag(name, given[name])
    if not isinstance(given.get("formula"), str | None):
        raise InputError(f'formula must be text, such as "y ~ x", not a {type(given["formula"]).__name__}')
    if not isinstance(given.get("where"), str | None):
        raise InputError(f'where must be text, such as "age >= 18", not a {type(given["where"]).__name__}')
    if not _is_label(given.get("event")):
        raise InputError(f"event must be one of the target's values, not a {type(given['event']).__name__}")
    given.update({name: as_name(name, given[name]) for name in given.keys() & {"target", "weights", "offset", "event"}})
    given.update({name: as_names(given[name]) for name in given.keys() & {"features", "drop", "cluster"}})
    return ModelSpec(**given)


def take_vectors(table: Any, weights: Any, offset: Any, cluster: Any) -> tuple[Any, dict[str, Any]]:
    """Turn those that are vectors into columns of the table. Returns that table, and all three as names."""
    vectors: dict[str, Any] = {}

    def named(name: str, value: Any) -> Any:
        if _is_label(value) and not (isinstance(value, tuple) and len(value) > _MOST_NAMES):
            return value
        vectors[f"({name})"] = value
        return f"({name})"

    if len(getattr(cluster, "shape", ())) == 2:
        cluster = [
            cluster.iloc[:, at] if hasattr(cluster, "iloc") else cluster[:, at] for at in range(cluster.shape[1])
        ]
    elif not (isinstance(cluster, list | tuple) and len(cluster) <= _MOST_NAMES):
        cluster = [] if cluster is None else [cluster]
    clusters = [named(f"cluster {at}", each) for at, each in enumerate(cluster, 1)]
    names = {"weights": named("weights", weights), "offset": named("offset", offset), "cluster": clusters}
    return WithVectors(table, vectors) if vectors else table, names


def read_options(keywords: Any) -> ReadOptions:
    for name in keywords.keys() - {each.name for each in fields(ReadOptions)}:
        raise TypeError(f'no option "{name}"')
    given: dict[str, Any] = {name: as_names(keywords.get(name)) for name in ("na", "categorical", "columns", "keep")}
    if isinstance(by_column := keywords.get("na"), Mapping):
        given["na"] = tuple(f"{name}={mark}" for name, marks in by_column.items() for mark in as_names(marks))
    if keywords.get("dictionary") is not None:
        given["dictionary"] = load_dictionary(keywords["dictionary"])
    sheet = keywords.get("sheet")
    return ReadOptions(**{**keywords, **given, "sheet": str(sheet) if isinstance(sheet, int) else sheet})


def split_keywords(keywords: Any) -> tuple[ReadOptions, dict[str, Any]]:
    """The reading options, and the keywords that are left."""
    names = {field.name for field in fields(ReadOptions)}
    reading = {name: value for name, value in keywords.items() if name in names}
    return read_options(reading), {name: value for name, value in keywords.items() if name not in names}


def read_design(table: Any, spec: ModelSpec, options: ReadOptions, progress: Progress) -> Design:
    """Load a table, and warn of whatever was noticed while reading it."""
    progress("reading")
    design = load_design(table, spec, options, partial(report_reading, progress))
    for note in design.notes:
        warn(note)
    warn_of_dropped_rows(design)
    return design


def describe_dropped_rows(design: Design) -> str:
    height = design.rows_dropped + design.rows_used
    return f"dropped {describe_gaps(design.rows_dropped, height, design.missing_by_column)}"


def warn_of_dropped_rows(design: Design) -> None:
    if design.rows_dropped:
        warn(describe_dropped_rows(design))


def design_problem(design: Design, penalty: Penalty) -> Problem:
    def chunks() -> Iterator[Chunk]:
        for features, target, weights in design.chunks():
            yield features, target[:, None], weights

    names = [f'"{name}"' for name in design.names]
    problem = Problem(chunks, design.rows_used, names, 1, design.intercept, penalty.in_rows, in_memory=False)
    if not penalty.needs_factor:
        problem.require_enough_rows()
    return problem
