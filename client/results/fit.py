"""A finished fit: its numbers by name, and what can be done with it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np

from orthofit.client.inputs.choices import Penalty
from orthofit.client.inputs.reading import ModelDescription, as_names
from orthofit.client.inputs.tables.formulas.survival import COX
from orthofit.client.inputs.tables.names import listed
from orthofit.client.runtime.stopwatch import Stopwatch
from orthofit.common.blocks import Array
from orthofit.common.errors import InputError, warn

from . import distributions, summary
from .covariance import Covariance
from .figures import ByName, Figures
from .fit_sheet import fit_method, fit_sheet
from .formats import Shown
from .inference import ChiSquared, Estimate, Inference
from .linear import FirstFit
from .model import MOST_WRITTEN_COLUMNS, make_model
from .penalties import Path, criterion_name, trace_path
from .sheets import Sheet

NO_FACTOR = "it has no factor of the table, for the reason that its warning gave"


@dataclass(frozen=True, repr=False)
class Fit(Figures, Shown):
    """A regression's results. None stands for a column that cannot be estimated, or a statistic that is not valid.

    Attributes:
        coefficients, std_errors, t_values, p_values: By name, with `Intercept` first if there is one.
        conf_low, conf_high: The ends of each coefficient's 95% interval.
        r_squared, adjusted_r_squared, residual_std_error, residual_df: For least squares.
        r_squared_centred: False if R² compares with zero, as the model has no constant.
        f_statistic, f_p_value: The test that all slopes are zero.
        term_tests: For each term, the `statistic`, `df` and `p_value` of the test that all its coefficients are zero.
            The statistic is F for least squares, and χ² otherwise.
        deviance, null_deviance: For the binomial and Poisson families.
        log_likelihood, aic, bic: As in statsmodels. A Cox model's are of the partial likelihood, as in R.
        errors, clusters: The kind of standard error, and how many clusters each column of `cluster` makes.
        penalty: Its `kind`, its strength `alpha`, its `l1_ratio`, and the criterion that it was `chosen_by`.
        rows_used, rows_dropped, missing_by_column: A row is dropped if it lacks a value that the model needs.
        separated, rows_separated: The coefficients that predict some rows without error, and how many such rows
            were set aside.
        ratios: The odds, rate or hazard ratio of each coefficient but the intercept: its `estimate`, and the `low` and
            `high` ends of its 95% interval. Empty for least squares.
        event, events: In a logistic or Cox fit, the value that counts as the event, and how many rows have it.
            In a Poisson fit without weights, `events` is the total count.
        tests: For a Cox model, the `likelihood_ratio` and `wald` tests that all coefficients are zero, each with its
            `statistic`, `df` and `p_value`.
        proportional_hazards: For a Cox model, the same for the test that a term's hazard ratios do not change with
            time, by term and as "global" for all together. A term of that name is listed as "`global`".
        strata: For a Cox model, the columns by which each site's baseline hazard is divided further.
        where: The condition that chose the rows, if there was one.
        number: In a network, the question's.
        rounds, converged: How long the search took, and whether it reached the exact answer.
        seconds: The time spent to `encode`, `upload` and `solve`, and the `total`.
        model: What `predict` needs. It can be saved.
    """

    _title: str = field(default="")
    _stopped: bool = field(default=False)
    _covariance: Covariance | None = field(default=None, compare=False)
    _description: ModelDescription | None = field(default=None, compare=False)
    _first: FirstFit | str = field(default=NO_FACTOR, compare=False)  # or why there is none
    _path: Path | None = field(default=None, compare=False)

    @property
    def covariance(self) -> Array | None:
        """The coefficients' covariance matrix, in their order, with NaN for those that are None.

        None if it is withheld, as it is in a study by columns.
        """
        return None if self._covariance is None else self._covariance.matrix()

    @cached_property
    def path(self) -> dict[str, Any] | None:
        """Under a penalty, the `coefficients` by name at each strength `alpha`, strongest first.

        If the strength was "auto", `criterion` has the values that chose it. None for a fit that cannot be refitted.
        """
        path, model = self._path, self._description
        if path is None and model and model.penalty and isinstance(self._first, FirstFit):
            path = trace_path(self._first.factor_of(model), model.penalty)
        if path is None:
            return None
        criterion = None if path.criterion is None else list(map(_number, path.criterion))
        coefficients = dict(zip(self.coefficients, path.coefficients.T.tolist(), strict=True))
        return {"alpha": list(map(_number, path.strengths)), "criterion": criterion, "coefficients": coefficients}

    def refit(
        self,
        *,
        features: Sequence[str] = (),
        drop: Sequence[str] = (),
        ridge: float | str | None = None,
        lasso: float | str | None = None,
        l1_ratio: float | None = None,
    ) -> "Fit":
        """Fit other terms, or another penalty, to the same rows. It needs neither the table nor the workers.

        Args:
            features: Use only these terms of the first fit. A column's name stands for its own terms.
            drop: Use all of this fit's terms but these, and but any that read these columns. "Intercept" is one.
            ridge, lasso, l1_ratio: A penalty in place of this fit's, as in `fit`. `ridge=0` takes it away.

        Returns:
            What `fit` would give on those rows, with classical errors. Only least squares can be refitted.
        """
        stopwatch, first, current = Stopwatch(), self._first, self._description
        if isinstance(first, str) or current is None:
            raise InputError(f"this fit cannot be refitted: {first}")
        if ridge is not None or lasso is not None:
            penalty = Penalty.of(0 if ridge is None else ridge, lasso, l1_ratio)
        else:
            kept = current.penalty
            penalty = kept if l1_ratio is None else Penalty.of(kept.ridge, kept.lasso or None, l1_ratio)
        model = first.choose(current, as_names(features), as_names(drop), penalty)
        return make_fit(model, *first.refit(model), stopwatch.read(), first)

    def summary(self) -> str:
        """The coefficient table with 95% intervals, the tests of terms with several columns, then the statistics."""
        return summary.as_text(self, self._title)

    def to_frame(self) -> Any:
        """The coefficient table as a pandas frame. It has odds or rate ratios too, if the family does."""
        return summary.as_frame(self)

    def sheet(self) -> Sheet:
        """The coefficients or their ratios, rounded as a journal prints them."""
        return fit_sheet(self, self._title)

    def _repr_html_(self) -> str:
        return summary.as_html(self, self._title)


def was_stopped(fit: Fit) -> bool:
    """Whether a limit or a cancellation cut the fit short. The paper's method is inexact without being stopped."""
    return fit._stopped


def title_of(fit: Fit) -> str:
    return fit._title


def method_of(fit: Fit) -> str:
    return fit_method(fit, fit._description.weights if fit._description else None)


def as_json(fit: Fit) -> dict[str, Any]:
    plain = {each.name: getattr(fit, each.name) for each in fields(fit) if each.name[0] != "_" and each.name != "model"}
    if fit.number is None:
        del plain["number"]
    with np.errstate(all="ignore"):
        matrix = fit.covariance if len(fit.coefficients) <= MOST_WRITTEN_COLUMNS else None
    covariance = None if matrix is None else np.where(np.isfinite(matrix), matrix, np.array(None)).tolist()
    return plain | {"covariance": covariance, "path": fit.path if fit._path else None}


def _number(value: Any) -> float | None:
    return float(value) if math.isfinite(value) else None


def _ratios(model: ModelDescription, x: Array, reach: Array) -> dict[str, ByName]:
    if model.family not in summary.RATIOS:
        return {}
    with np.errstate(over="ignore"):
        rows = np.exp([x, x - reach, x + reach]).T[int(model.intercept) :].tolist()
    ends = (dict(zip(("estimate", "low", "high"), map(_number, row), strict=True)) for row in rows)
    return dict(zip(model.recipe.names, ends, strict=True))


def _term_tests(
    model: ModelDescription, inference: Inference, x: Array, t: Array
) -> dict[str, dict[str, float | None]]:
    tests: dict[str, dict[str, float | None]] = {}
    known, ratios, df = np.isfinite(x).tolist(), t.tolist(), inference.test_df
    for name, columns in model.terms.items():
        if columns := [each for each in columns if known[each]]:
            count, first = len(columns), ratios[columns[0]]
            squares = first * first if count == 1 else inference.term_statistics.get(name, math.nan)
            statistic, p_value = distributions.joint_test(squares, count, df)
            tests[name] = {"statistic": _number(statistic), "df": count, "p_value": _number(p_value)}
    return tests


def _with_p_values(tests: dict[str, ChiSquared]) -> dict[str, ByName]:
    p_values = {name: distributions.joint_test(*test, math.inf)[1] for name, test in tests.items()}
    return {
        name: {"statistic": _number(test.statistic), "df": test.df, "p_value": _number(p_values[name])}
        for name, test in tests.items()
    }


def _describe_penalty(penalty: Penalty, path: Path | None) -> dict[str, Any] | None:
    strength = float(path.strengths[path.best]) if path else penalty.ridge or penalty.lasso
    if not penalty or isinstance(strength, str):
        return None
    ratio, criterion = penalty.l1_ratio if penalty.lasso else 0.0, criterion_name(penalty) if path else None
    return {"kind": penalty.name, "alpha": strength, "l1_ratio": ratio, "chosen_by": criterion}


def make_fit(
    model: ModelDescription,
    estimate: Estimate,
    inference: Inference,
    seconds: dict[str, float],
    first: FirstFit | str = NO_FACTOR,
) -> Fit:
    """Put names to the numbers, add the tests and intervals, and give the warnings that came with them.

    `first` is what refits start from, or the reason why there can be none.
    """
    names, df, separation = model.names, inference.test_df, inference.separation
    separated, rows_separated = (separation.columns, separation.rows) if separation else ([], 0)
    x, covariance, errors = estimate.x[:, 0].copy(), inference.covariance, np.full(len(estimate.x), math.nan)
    x[[*estimate.dropped, *separated]] = math.nan
    for warning in (*([separation.warning(names)] if separation else ()), *inference.warnings):
        warn(warning)
    if covariance is not None:
        covariance = covariance.with_root(np.where(np.isnan(x)[:, None], math.nan, covariance.root.astype(np.float64)))
        errors = covariance.errors()
        if negative := [names[at] for at in np.flatnonzero(np.isnan(errors) & ~np.isnan(x)) if covariance.negative]:
            warn(f"clustering in two ways gives {listed(negative)} a negative variance. Cluster in one way instead.")
    elif inference.errors is not None:
        errors = np.where(np.isnan(x), math.nan, inference.errors)
    with np.errstate(all="ignore"):
        t = x / errors
    reach = errors * distributions.quantile(df)
    tables = (x, errors, t, distributions.p_values(t, df), x - reach, x + reach)
    coefficients, *columns = (dict(zip(names, map(_number, values.tolist()), strict=True)) for values in tables)
    f_test = distributions.joint_test(inference.f_statistic * inference.model_df, inference.model_df, df)
    statistics = ("r_squared", "adjusted_r_squared", "residual_std_error", "f_statistic", "deviance", "null_deviance")
    numbers: dict[str, Any] = {
        name: _number(getattr(inference, name)) for name in (*statistics, "log_likelihood", "aic", "bic")
    }
    numbers.update(zip(("std_errors", "t_values", "p_values", "conf_low", "conf_high"), columns, strict=True))
    if model.family == COX:
        first = "a Cox model weighs the rows anew for every choice of terms. Ask for the other model."
    elif model.family != "gaussian":
        first = f"the {model.family} family weighs the rows anew for every model. Use `fit`."
    elif not estimate.converged:
        first = "it has not converged"
    penalty = _describe_penalty(model.penalty, inference.path)
    return Fit(
        coefficients=coefficients,
        **numbers,
        residual_df=int(inference.residual_df) if math.isfinite(inference.residual_df) else None,
        f_p_value=_number(f_test[1]),
        rows_used=model.rows_used - rows_separated,
        rows_dropped=model.rows_dropped,
        missing_by_column=model.missing_by_column,
        rounds=estimate.rounds,
        converged=estimate.converged,
        seconds=seconds,
        model=make_model(model, coefficients, estimate, inference),
        r_squared_centred=inference.centred,
        term_tests=_term_tests(model, inference, x, t) if np.isfinite(errors).any() else {},
        errors=model.errors,
        clusters=dict(zip(model.clusters, inference.clusters, strict=False)),
        penalty=penalty,
        separated=[names[column] for column in separated],
        rows_separated=rows_separated,
        event=model.event.level if model.event else None,
        events=model.events,
        ratios=_ratios(model, x, reach),
        tests=_with_p_values(inference.tests),
        proportional_hazards=_with_p_values(inference.proportional_hazards),
        strata=list(model.strata),
        where=model.recipe.reading.where,
        _title=summary.title(model, penalty),
        _stopped=estimate.stopped,
        _covariance=covariance,
        _description=model,
        _first=first,
        _path=inference.path,
    )
