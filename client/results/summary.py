"""How a fit reads: as text, as HTML in a notebook, and as a data frame."""

import html
import math
from typing import Any

from orthofit.client.inputs.reading import ModelDescription
from orthofit.client.inputs.tables.formulas.survival import COX
from orthofit.common.text import printable

from .figures import ByName, Figures
from .frames import make_frame

RATIOS = {"binomial": "odds ratio", "poisson": "rate ratio", "cox": "hazard ratio"}

Cells = list[list[str]]  # the first row is the heading, and the first column names the rows


def title(model: ModelDescription, penalty: dict[str, Any] | None) -> str:
    kind = "Least squares" if model.family == "gaussian" else f"{model.family.capitalize()} regression"
    parts = [f"{kind} for {model.target}"]
    if model.family == COX:
        parts += [f"stratified by {' and '.join(['site', *model.strata])}", "with Efron's ties"]
    if offsets := [each.expression.text for each in model.recipe.offsets]:
        parts.append(
            "with " + " + ".join(each if each.startswith("offset(") else f"offset({each})" for each in offsets)
        )
    if model.clusters:
        parts.append(f"with errors clustered by {' and '.join(model.clusters)}" + " within each owner" * model.in_study)
    elif model.errors != "classical":
        plain = model.errors == "HC1" and model.family != "gaussian"  # it has no small-sample factor there
        parts.append("with robust errors" if plain else f"with {model.errors} robust errors")
    if penalty:
        ratio = f" and L1 ratio {penalty['l1_ratio']:g}" * (penalty["kind"] == "elastic net")
        choice = f", chosen by {penalty['chosen_by']}" if penalty["chosen_by"] else ""
        caveat = "standard errors and tests are not valid under a penalty"
        parts.append(f"with {penalty['kind']} {penalty['alpha']:g}{ratio}{choice} ({caveat})")
    return ", ".join(parts)


def _show(value: float | None, digits: int = 6) -> str:
    return "" if value is None else f"{value:.{digits}g}"


def _exp(values: ByName) -> ByName:
    return {name: None if x is None else math.exp(x) if x < 709 else math.inf for name, x in values.items()}


def _has_errors(fit: Figures) -> bool:
    return any(value is not None for value in fit.std_errors.values())


def _coefficients(fit: Figures) -> Cells:
    letter = "t" if fit.model.family == "gaussian" else "z"
    columns = {"coefficient": fit.coefficients}
    if _has_errors(fit):
        columns |= {"std error": fit.std_errors, letter: fit.t_values, f"P>|{letter}|": fit.p_values}
        columns |= {"[0.025": fit.conf_low, "0.975]": fit.conf_high}
    digits = dict(zip(columns, (8, 5, 4, 3, 5, 5), strict=False))
    rows = [["", *columns]]
    for name, coefficient in fit.coefficients.items():
        cells = [_show(values[name], digits[head]) for head, values in columns.items()]
        absence = "not estimable" if name in fit.separated else "dropped"
        rows.append([name, *(cells if coefficient is not None else [absence, *cells[1:]])])
    return rows


def _ratios(fit: Figures) -> Cells:
    if fit.model.family not in RATIOS:
        return []
    columns = {RATIOS[fit.model.family]: _exp(fit.coefficients)}
    if _has_errors(fit):
        columns |= {"[0.025": _exp(fit.conf_low), "0.975]": _exp(fit.conf_high)}
    names = [name for name, value in fit.coefficients.items() if value is not None and name != "Intercept"]
    return [["", *columns], *([name, *(_show(values[name], 5) for values in columns.values())] for name in names)]


def _terms(fit: Figures) -> Cells:
    """Those of several columns. The test of any other is in the table of coefficients."""
    letter = "F" if fit.model.family == "gaussian" else "χ²"
    rows = [
        [name, _show(test["statistic"]), str(test["df"]), _show(test["p_value"], 3)]
        for name, test in fit.term_tests.items()
        if test["df"] != 1 and test["statistic"] is not None
    ]
    return [["term", letter, "df", f"P>{letter}"], *rows]


def _hazards(fit: Figures) -> Cells:
    rows = [
        [name, _show(test["statistic"]), str(test["df"]), _show(test["p_value"], 3)]
        for name, test in fit.proportional_hazards.items()
        if test["statistic"] is not None
    ]
    return [["proportional hazards", "χ²", "df", "P>χ²"], *rows]


def _model_test(fit: Figures, name: str) -> str:
    if (test := fit.tests.get(name)) is None or test["statistic"] is None:
        return ""
    caveat = ", if rows are independent and weights are counts" * (name != "wald" and fit.errors != "classical")
    return f"χ² = {_show(test['statistic'])} on {test['df']} df (p = {_show(test['p_value'], 3)}){caveat}"


def _tables(fit: Figures) -> list[Cells]:
    return [cells for cells in (_coefficients(fit), _ratios(fit), _terms(fit), _hazards(fit)) if len(cells) > 1]


def _event(target: str, level: str, rows: int | None) -> str:
    return printable(f"{target} is {level}") + ("" if rows is None else f", in {rows:,} row{'s' * (rows != 1)}")


def _figures(fit: Figures) -> dict[str, str]:
    absent = {"dropped": fit.rows_dropped, "separated": fit.rows_separated}
    others = ", ".join(f"{count:,} {why}" for why, count in absent.items() if count)
    uncentred = " (uncentred)" * (not fit.r_squared_centred)
    event = None if fit.model.family == COX else fit.event  # the title has a Cox model's, and a warning its value
    figures = {
        "rows used": f"{fit.rows_used:,}" + f" ({others})" * bool(others),
        "where": printable(fit.where or ""),
        "event": event is not None and _event(fit.model.target, event, fit.events),
        "events": event is None and fit.events is not None and f"{fit.events:,}",
        "clusters": " and ".join(f"{count:,}" for count in fit.clusters.values()),
        "R²": fit.r_squared is not None and _show(fit.r_squared) + uncentred,
        "adjusted R²": fit.adjusted_r_squared is not None and _show(fit.adjusted_r_squared) + uncentred,
        "residual std error": fit.residual_std_error is not None
        and f"{_show(fit.residual_std_error)} on {fit.residual_df:,} degrees of freedom",
        "F": fit.f_statistic is not None and f"{_show(fit.f_statistic)} (p = {_show(fit.f_p_value, 3)})",
        "deviance": _show(fit.deviance, 8),
        "null deviance": _show(fit.null_deviance, 8),
        "log-likelihood": _show(fit.log_likelihood, 8),
        "likelihood ratio": _model_test(fit, "likelihood_ratio"),
        "Wald test": _model_test(fit, "wald"),
        "AIC": _show(fit.aic, 8),
        "BIC": _show(fit.bic, 8),
        "rounds": f"{fit.rounds} ({'converged' if fit.converged else 'not converged'})",
    }
    return {label: value for label, value in figures.items() if value}


def as_text(fit: Figures, heading: str) -> str:
    parts = [printable(heading)]
    for cells in _tables(fit):
        rows = [[printable(name), *rest] for name, *rest in cells]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ("  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows)
        parts.append("\n".join(map(str.rstrip, lines)))
    parts.append("\n".join(f"{label:<20}{value}" for label, value in _figures(fit).items()))
    return "\n\n".join(parts)


def _element(tag: str, text: str, align: str) -> str:
    return f'<{tag} style="text-align: {align}">{html.escape(printable(text))}</{tag}>'


def _html_row(cells: list[str], tag: str, align: str = "right") -> str:
    return f"<tr>{_element('th', cells[0], 'left')}{''.join(_element(tag, cell, align) for cell in cells[1:])}</tr>"


def as_html(fit: Figures, heading: str) -> str:
    tables = [
        f"<thead>{_html_row(head, 'th')}</thead><tbody>{''.join(_html_row(row, 'td') for row in rows)}</tbody>"
        for head, *rows in _tables(fit)
    ]
    tables.append("".join(_html_row(list(figure), "td", "left") for figure in _figures(fit).items()))
    body = "\n".join([_element("p", heading, "left"), *(f"<table>{each}</table>" for each in tables)])
    return f'<div class="tex2jax_ignore mathjax_ignore">\n{body}\n</div>'  # or a notebook takes $ in names for TeX


def as_frame(fit: Figures) -> Any:
    columns = {"coefficient": fit.coefficients, "std_error": fit.std_errors, "t_value": fit.t_values}
    columns |= {"p_value": fit.p_values, "conf_low": fit.conf_low, "conf_high": fit.conf_high}
    if ratio := RATIOS.get(fit.model.family, "").replace(" ", "_"):
        columns |= {ratio: _exp(fit.coefficients), f"{ratio}_low": _exp(fit.conf_low)}
        columns |= {f"{ratio}_high": _exp(fit.conf_high)}
    values = {head: list(column.values()) for head, column in columns.items()}
    return make_frame(values, index=list(fit.coefficients), dtype=float)
