"""The entry point that takes a table: `fit`."""

from collections.abc import Sequence
from os import PathLike
from typing import Any, Unpack

from .inputs.choices import check_combination
from .inputs.reading import (
    ReadKeywords,
    describe_model,
    design_problem,
    model_spec,
    read_design,
    split_keywords,
    take_vectors,
)
from .inputs.tables import ModelSpec, ReadOptions
from .remote.cluster import Master
from .remote.master import connect
from .results.fit import Fit, make_fit
from .results.plots import Residuals, check_plot, find_residuals, save_plot
from .results.sandwich import check_cluster_counts, count_clusters
from .runtime.stopwatch import Stopwatch
from .solvers.glm import fit_glm
from .solvers.least_squares import fit_least_squares
from .solvers.options import Keywords, Options
from .solvers.pipeline import Pipeline


class FitKeywords(Keywords, ReadKeywords, total=False):
    pass


def fit(
    table: Any,
    target: str | None = None,
    *,
    features: Sequence[str] = (),
    drop: Sequence[str] = (),
    formula: str | None = None,
    intercept: bool = True,
    weights: Any = None,
    offset: Any = None,
    ridge: float | str = 0.0,
    lasso: float | str | None = None,
    l1_ratio: float | None = None,
    family: str = "gaussian",
    robust: bool = False,
    errors: str | None = None,
    cluster: Any = (),
    where: str | None = None,
    event: Any = None,
    plot: str | PathLike[str] | None = None,
    master: Master = None,
    workers: int | None = None,
    token: str | None = None,
    ca: str | None = None,
    **options: Unpack[FitKeywords],
) -> Fit:
    """Fit a regression to a table, on workers that see only encoded blocks. This is `orthofit fit`.

    Args:
        table: The path of a CSV, Parquet, Excel, Stata, SPSS, SAS, R or NumPy file, or a pandas or polars frame.
        target: The column to predict. A formula can name it instead.
        features: Use only these columns. Default: all the others.
        drop: Use all columns but these.
        formula: The model, such as "log(price) ~ carat * cut".
        intercept: Whether to fit an intercept.
        weights: The name of the column of row weights, or a vector with an entry for each row.
        offset: A column's name or a vector, which is added to the linear predictor as it is.
        ridge: Add this times the squared slopes to the loss, or "auto" to choose by generalised cross-validation.
            Under any penalty, standard errors are withheld.
        lasso: The `alpha` of scikit-learn's Lasso and ElasticNet, or "auto" to choose by BIC.
        l1_ratio: The share of `lasso` that is on the slopes' sizes, and not on their squares. Default: 1.
        family: "gaussian" for least squares, "binomial" for logistic regression, or "poisson".
        robust: The same as errors="HC1".
        errors: The kind of standard error: "classical" (the default), "HC0", "HC1", "HC2" or "HC3".
        cluster: One column or two, each a name or a vector, by whose values the standard errors are clustered.
        where: Use only the rows that meet this condition, such as "age >= 18 and ward != 'east'".
        event: For a logistic fit, the target's value whose odds are modelled. Default: by its code or its meaning.
        plot: Draw the coefficients, with the residuals or the penalty's path, into this .png, .svg or .pdf file.
        dictionary: How to rename, recode and scale the table's columns: a TOML file's path, or a dict of that shape.
        na: More spellings of a missing value. For one column alone, write "chol=0" or {"chol": [0]}.
        keep: Usual spellings of a missing value, such as "NA", that are real categories here.
        columns: The columns' names, for a file with no header.
        categorical: Columns to treat as categories, though they hold numbers.
        delimiter, decimal, encoding: A text file's delimiter, decimal mark and encoding. Default: detect them.
        sheet: A workbook's sheet, or an R workspace's data frame.
        date_order: "dmy" or "mdy", for dates such as 01/02/2024.
        header_row: The row that holds the names, counted from 1. Default: detect it.
        master, workers, token, ca: Where the work runs, as in `lstsq`.
        blocks, transform, hide, seed: How the table is encoded, as in `lstsq`.
        quorum, replicas, backups, deadline, timeout, method, tol, max_rounds, step, step_decay: As in `lstsq`.

    Returns:
        The coefficients and their statistics, with a `summary()`, a `model` that predicts, and `refit`.
    """
    stopwatch = Stopwatch()
    reading, rest = split_keywords(options)
    settings = Options.from_keywords(rest)
    table, named = take_vectors(table, weights, offset, cluster)
    terms = {"target": target, "features": features, "drop": drop, "formula": formula, "intercept": intercept}
    penalty = {"ridge": ridge, "lasso": lasso, "l1_ratio": l1_ratio}
    spec = model_spec(
        **terms, **named, **penalty, family=family, robust=robust, errors=errors, where=where, event=event
    )
    if plot is not None:
        check_plot(plot)
    with connect(master, workers, token, ca) as client:
        pipeline = Pipeline(client, settings, stopwatch=stopwatch)
        result, residuals = fit_table(pipeline, table, spec, reading, with_residuals=plot is not None)
    if plot is not None:
        save_plot(result, residuals, plot)
    return result


def fit_table(
    pipeline: Pipeline, table: Any, spec: ModelSpec, reading: ReadOptions, with_residuals: bool = False
) -> tuple[Fit, Residuals | None]:
    """`fit`, for a caller that has sorted its options already."""
    check_combination(spec, "fit")
    with read_design(table, spec, reading, pipeline.progress) as design:
        model, clusters = describe_model(design, spec), design.clusters()
        problem = design_problem(design, model.penalty)
        check_cluster_counts(model.clusters, count_clusters(clusters))
        if spec.family == "gaussian":
            estimate, inference, first = fit_least_squares(pipeline, problem, model, clusters)
            result = make_fit(model, estimate, inference, pipeline.stopwatch.read(), first)
        else:
            estimate, inference = fit_glm(pipeline, problem, model, design.offsets(), clusters)
            result = make_fit(model.with_total(design.target_total), estimate, inference, pipeline.stopwatch.read())
        return result, find_residuals(design, result.model) if with_residuals else None
