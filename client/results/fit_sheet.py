"""A fit as a journal prints it: its table, the table's notes, and a paragraph on the method."""

import math
from collections.abc import Iterator

from orthofit.client.inputs.tables.subsets import INTERCEPT

from .figures import ByName, Figures
from .model import recipe_of
from .sheets import Cell, Row, Sheet, counted, in_prose, p_phrase, rounded, rounded_estimate, rounded_p
from .summary import RATIOS
from .term_labels import TermLabel, label_terms

_MODELS = {
    "gaussian": "linear regression",
    "binomial": "logistic regression",
    "poisson": "Poisson regression",
    "cox": "Cox proportional hazards model",
}


def measure_of(fit: Figures) -> str:
    """What a reader calls the fit's estimates."""
    return RATIOS.get(fit.model.family, "coefficient")


def journal_title(title: str) -> str:
    """A summary's title, with the models' usual names. The caveat of a penalty goes into a note."""
    for own, usual in (("Binomial regression", "Logistic regression"), ("Least squares", "Linear regression")):
        title = usual + title.removeprefix(own) if title.startswith(own) else title
    return title.removesuffix(" (standard errors and tests are not valid under a penalty)")


def shown_terms(fit: Figures) -> list[TermLabel]:
    """An intercept has no ratio. It is shown beside ratios only if the model has nothing else."""
    terms = label_terms(fit.model)
    return [each for each in terms if fit.model.family not in RATIOS or INTERCEPT not in each.levels] or terms


def _has_errors(fit: Figures) -> bool:
    return any(value is not None for value in fit.std_errors.values())


def _cells(fit: Figures, term: TermLabel, name: str) -> list[Cell]:
    """The estimate, the interval and the P value. A term's rows all have the decimals of its most precise one."""
    if (value := fit.coefficients[name]) is None:
        return ["Not estimable" if name in fit.separated else "Dropped", "", ""]
    best = min(term.levels, key=lambda each: fit.std_errors[each] or math.inf) if fit.std_errors[name] else name
    like = fit.coefficients[best], fit.conf_low[best], fit.conf_high[best]
    shown = rounded_estimate(value, fit.conf_low[name], fit.conf_high[name], fit.model.family in RATIOS, like)
    return [*shown, rounded_p(fit.p_values[name])]


def _joint_p(fit: Figures, term: TermLabel) -> float | None:
    test = fit.term_tests.get(term.name, {})
    return test.get("p_value") if (test.get("df") or 0) > 1 else None


def _rows(fit: Figures, term: TermLabel) -> Iterator[Row]:
    """Each has a cell for the test of proportional hazards too."""
    key = "`global`" if term.name == "global" else term.name
    proportional = rounded_p(fit.proportional_hazards.get(key, {}).get("p_value"))
    if list(term.levels.values()) == [""]:
        yield Row(term.text, [*_cells(fit, term, *term.levels), proportional])
        return
    yield Row(term.text, ["", "", rounded_p(_joint_p(fit, term)), proportional])
    if term.reference is not None:
        yield Row(term.reference, ["Reference"], depth=1)
    for name, level in term.levels.items():
        yield Row(level, _cells(fit, term, name), depth=1)


def describe_rows(fit: Figures) -> str:
    """Which rows were fitted, and what counts as an event among them."""
    text = counted(fit.rows_used + fit.rows_separated, "row") + f" where {fit.where}" * bool(fit.where)
    if fit.events is not None:
        text += f", with {counted(fit.events, 'event')}"
    if fit.event is not None:
        meaning = f"coded as {fit.event}" if fit.model.family == "cox" else f"{fit.model.target} is {fit.event}"
        text += f" ({meaning})" if fit.events is not None else f" (in an event, {meaning})"
    if fit.rows_dropped:
        text += f", after leaving out {counted(fit.rows_dropped, 'row')} with a missing value"
    return f"{text}."


def _describe_errors(fit: Figures) -> str:
    if fit.clusters:
        ways = [f"{name} ({counted(count, 'cluster')})" for name, count in fit.clusters.items()]
        return f"standard errors clustered by {in_prose(ways)}"
    if fit.errors == "classical":
        return "model-based standard errors"
    is_plain = fit.errors == "HC1" and fit.model.family != "gaussian"  # it has no small-sample factor there
    return "robust (sandwich) standard errors" if is_plain else f"robust ({fit.errors}) standard errors"


def _describe_inference(fit: Figures) -> str:
    if penalty := fit.penalty:
        choice = f", chosen by {penalty['chosen_by']}" if penalty["chosen_by"] else ""
        return (
            f"The estimates are shrunk by the {penalty['kind']} penalty, of strength {penalty['alpha']:.3g}{choice}, "
            "so there are no valid intervals or P values."
        )
    if not _has_errors(fit):
        return "The fit has no standard errors, and so no intervals or P values."
    tests = "t tests" if fit.model.family == "gaussian" else "Wald tests"
    return f"The 95% confidence intervals (CI) and two-sided P values are from {tests}, with {_describe_errors(fit)}."


def _describe_test(name: str, test: ByName) -> str:
    return f"{name}: χ² = {rounded(test['statistic'], 1)} on {test['df']:g} df, {p_phrase(test['p_value'])}."


def _statistics(fit: Figures) -> Iterator[str]:
    if fit.r_squared is not None:
        adjusted = f", adjusted {rounded(fit.adjusted_r_squared, 3)}" * (fit.adjusted_r_squared is not None)
        yield f"{'R²' if fit.r_squared_centred else 'Uncentred R²'} = {rounded(fit.r_squared, 3)}{adjusted}."
    # The likelihood ratio takes the rows for independent, which robust errors do not.
    tests = {"Likelihood-ratio test": fit.tests.get("likelihood_ratio") if fit.errors == "classical" else None}
    tests["Wald test"] = fit.tests.get("wald")
    tests["Global test of proportional hazards (PH)"] = fit.proportional_hazards.get("global")
    yield from (_describe_test(name, test) for name, test in tests.items() if test and test["statistic"] is not None)


def _caveats(fit: Figures) -> Iterator[str]:
    if not fit.converged:
        yield "The fit has not converged, so these are not its final estimates."
    if fit.separated:
        aside = f" The other estimates leave out {counted(fit.rows_separated, 'such row')}." * bool(fit.rows_separated)
        yield f"Not estimable: it predicts some rows' outcomes without error (separation).{aside}"
    if any(value is None and name not in fit.separated for name, value in fit.coefficients.items()):
        within = " within risk sets" * (fit.model.family == "cox")
        yield f"Dropped: its column is constant{within}, or a combination of those above it."


def _notes(fit: Figures, terms: list[TermLabel]) -> Iterator[str]:
    yield describe_rows(fit)
    joint = " A P value beside a term's name tests all of its rows together."
    yield _describe_inference(fit) + joint * any(_joint_p(fit, term) is not None for term in terms)
    if fit.model.family in RATIOS and list(fit.coefficients) == [INTERCEPT]:
        yield f"The intercept is shown as the {'odds' if fit.model.family == 'binomial' else 'rate'} itself."
    if any(factor.levels is None for factor in recipe_of(fit.model).factors):
        yield "For a term that is a number, the estimate is for an increase of one unit."
    if any(len(term) > 1 for term in recipe_of(fit.model).terms):
        yield (
            "× marks an interaction. The estimate of one of its parts alone holds where the others are 0 or at their "
            "reference."
        )
    yield " ".join(_statistics(fit))
    yield from _caveats(fit)


def fit_sheet(fit: Figures, title: str) -> Sheet:
    terms, head = shown_terms(fit), ["Term", measure_of(fit).capitalize()]
    if _has_errors(fit):
        head += ["95% CI", "P", *["P for PH"] * bool(fit.proportional_hazards)]
    rows = [Row(row.name, row.cells[: len(head) - 1], row.depth) for term in terms for row in _rows(fit, term)]
    return Sheet(journal_title(title), head, rows, list(filter(None, _notes(fit, terms))))


def fit_method(fit: Figures, weights: str | None) -> str:
    """For a fit that sites have made together."""
    family, terms = fit.model.family, [each.text for each in label_terms(fit.model) if INTERCEPT not in each.levels]
    if len(terms) > 12:
        terms[10:] = [f"{len(terms) - 10:,} more terms"]
    offsets = [each.expression.text for each in recipe_of(fit.model).offsets]
    details = {
        "with no intercept": family != "cox" and INTERCEPT not in fit.coefficients,
        f"with the offset {' + '.join(offsets)}": offsets,
        f"weighted by {weights}": weights,
        f"stratified by {in_prose(['site', *fit.strata])}, with Efron's method for ties": family == "cox",
    }
    model = f"We fitted a {_MODELS[family]} of {fit.model.target} on {in_prose(terms) or 'a constant'}"
    criterion = {"gaussian": "least-squares", "cox": "maximum partial likelihood"}.get(family, "maximum-likelihood")
    sentences = [
        ", ".join([model, *(words for words, applies in details.items() if applies)]) + ".",
        f"It rests on {describe_rows(fit)}",
        "No row left its site: the sites added up their sums by secure summation, which shows only the totals.",
        f"This gives the same {'penalised' if fit.penalty else criterion} estimates as a fit to the pooled rows."
        if fit.converged
        else "The search for the estimates did not converge.",
        _describe_inference(fit),
        "Proportional hazards were tested by the score test for effects that change linearly with time."
        * bool(fit.proportional_hazards),
        f"Because of separation, {counted(len(fit.separated), 'coefficient')} could not be estimated."
        * bool(fit.separated),
    ]
    return " ".join(filter(None, sentences))
