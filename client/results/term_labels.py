"""A model's coefficients as a reader names them: by term and level, and not as `C(cp)[T.2]`."""

from dataclasses import dataclass
from itertools import product

from orthofit.client.inputs.tables.cells.levels import BOOLEAN
from orthofit.client.inputs.tables.formulas.terms import Factor, Term, term_name
from orthofit.client.inputs.tables.subsets import INTERCEPT

from .model import Model, recipe_of


@dataclass(frozen=True)
class TermLabel:
    """`name` is the term's key in a fit's tests, and `text` is for a reader.

    `levels` has, by coefficient, the words that tell it from the term's others. They are empty if it needs none.
    `reference` is the level with which the others are compared, if the term is one category.
    """

    name: str
    text: str
    levels: dict[str, str]
    reference: str | None = None


def _text(factor: Factor) -> str:
    expression = factor.expression
    if expression.categorical and expression.column:
        return expression.column
    is_wrapped = expression.text.startswith("I(") and expression.text.count("(") == 1 and expression.text[-1] == ")"
    return expression.text[2:-1] if is_wrapped else expression.text


def _is_switch(factor: Factor, reduced: bool) -> bool:
    """Whether its one column says that a condition holds, which the condition's text says as well."""
    return reduced and factor.levels == BOOLEAN and not factor.reference


def _levels(factor: Factor, reduced: bool) -> list[str]:
    if factor.levels is None:
        width = factor.expression.width
        return [""] if width is None else [f"basis {place}" for place in range(1, width + 1)]
    if _is_switch(factor, reduced):
        return [""]
    return [level for code, level in enumerate(factor.levels) if not (reduced and code == factor.reference)]


def _reference(term: Term) -> str | None:
    factor, reduced = term[0]
    is_compared = len(term) == 1 and reduced and not _is_switch(factor, reduced)
    return factor.levels[factor.reference] if is_compared and factor.levels else None


def label_terms(model: Model) -> list[TermLabel]:
    """In the order of the coefficients, with any intercept first."""
    found = {INTERCEPT: TermLabel("", INTERCEPT, {INTERCEPT: ""})} if INTERCEPT in model.coefficients else {}
    names = iter(recipe_of(model).names)
    for term in recipe_of(model).terms:
        text = " × ".join(_text(factor) for factor, _ in term)
        label = found.setdefault(f":{term_name(term)}", TermLabel(term_name(term), text, {}, _reference(term)))
        for levels in product(*(_levels(*each) for each in reversed(term))):  # the first factor varies fastest
            label.levels[next(names)] = " × ".join(filter(None, reversed(levels)))
    return list(found.values())


def label_coefficients(model: Model) -> dict[str, str]:
    """Each in words that need no heading, such as "sex: M vs F"."""
    return {
        name: term.text + f": {level}" * bool(level) + f" vs {term.reference}" * (term.reference is not None)
        for term in label_terms(model)
        for name, level in term.levels.items()
    }
