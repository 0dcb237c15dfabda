"""The faults of a study's model that show without a table, so that no owner is invited to a model that must fail.

`fit` takes a formula's left side for a column's name if the table has such a column, however it is spelt. Here there
is no table to ask. So a left side that does not parse is refused if it is plainly an attempt at a formula, as
"y + z" and "log(y, 2)" are. Any other is taken for a name, with a warning if it could be either, as "weight(kg)" could.
"""

import re
from collections.abc import Sequence

from orthofit.client.inputs.tables import ModelSpec
from orthofit.client.inputs.tables.cells.levels import level_name
from orthofit.client.inputs.tables.formulas.expression import NUMBER, Expression
from orthofit.client.inputs.tables.formulas.filters import parse_filter
from orthofit.client.inputs.tables.formulas.formula import mentioned_names, parse_target, parse_terms, split_sides
from orthofit.client.inputs.tables.formulas.operations import FUNCTIONS, as_numbers, find_level
from orthofit.client.inputs.tables.formulas.parts import Part
from orthofit.client.inputs.tables.formulas.roles import (
    check_spec,
    find_target,
    refuse_double_roles,
    refuse_target_as_feature,
    take_offsets,
)
from orthofit.client.inputs.tables.formulas.stateful import STATEFUL
from orthofit.client.inputs.tables.formulas.survival import check_cox_terms, is_cox, parse_survival, take_strata
from orthofit.client.inputs.tables.formulas.terms import MAX_INTERACTION
from orthofit.client.inputs.tables.names import LenientFinder, fold, quoted
from orthofit.common.errors import InputError, warn

from .guards.filters import cuts_by_column
from .rows.stateful import refuse_what_cannot_be_pooled

_ANY_OTHER = "__any_other_column__"  # what "." stands for

# Ours, and those that people bring from other programs.
_OUR_FUNCTIONS = {*FUNCTIONS, *STATEFUL, "C", "Q", "offset"}
_OTHER_FUNCTIONS = {"ln", "lg", "logit", "probit", "asinh", "boxcox", "cbind", "surv", "factor", "ifelse", "int"}
_CALL = re.compile(r"(?P<module>(np|numpy|math|as)\.)?(?P<function>\w+)\(.*\)", re.DOTALL)
# A sum or a product, or an operator that lacks an operand. "CD4+", "Na+ level" and "Q1 - age" have none of these.
_ARITHMETIC = re.compile(r"\s[+*]\s|\w[+*][^\W\d]|\)\s*[+*]|\*\*|\s[-+*/:]$|^[+*/:]\s|^\.$|^\{.*\}$")
_MAY_BE_ARITHMETIC = re.compile(r"\w\(|[-+*/:<>=|]|^[01]$")


def check_model(spec: ModelSpec, by_rows: bool, identifier: str | None) -> None:
    """Raise for what no owner's table could make right."""
    check_spec(spec)
    left, right = ("", "") if spec.formula is None else split_sides(spec.formula)
    survival = parse_survival(left, LenientFinder(mentioned_names(left))) if is_cox(spec) else None
    target = survival.event if survival else _target(spec, left)
    products, intercept = [[_column(name)] for name in spec.features], spec.intercept
    if right:
        products, in_formula = parse_terms(right, LenientFinder(mentioned_names(right)), [_ANY_OTHER])
        intercept &= in_formula
    products, strata = take_strata(products, survival)
    offsets = [] if spec.offset is None else [_column(spec.offset)]
    if by_rows:  # by columns, any offset is refused
        products, offsets = take_offsets(products, offsets)
    refuse_target_as_feature(target, products)
    refuse_double_roles(target, spec.weights, offsets, spec.cluster)
    if survival:
        check_cox_terms(survival, products, strata, intercept)

    factors = list(dict.fromkeys(factor for product in products for factor in product))
    expressions = [target, *factors, *offsets, *(survival.times if survival else ())]
    for expression in expressions:
        with expression.naming_errors():
            _check_arguments(expression)
    if any(sum(factor.categorical for factor in product) > MAX_INTERACTION for product in products):
        raise InputError(f"an interaction can have at most {MAX_INTERACTION} categorical factors")
    if identifier is not None and any(identifier in each.columns for each in expressions):
        raise InputError(f"{quoted(identifier)} is the identifier, so it cannot be in the model too")
    if by_rows:
        refuse_what_cannot_be_pooled(expressions)
        if right and not products and not intercept:  # by columns, an owner may bring terms of its own
            raise InputError("the model has no features and no intercept, so there is nothing to fit")
    if by_rows and spec.where is not None:
        where = parse_filter(spec.where, LenientFinder(mentioned_names(spec.where)))
        with where.naming_errors():
            _check_arguments(where)
        cuts_by_column(where)
    _warn_of_numbers(right, factors)


def _column(name: str) -> Expression:
    return Expression(name, LenientFinder(), lookup=True)


def _target(spec: ModelSpec, left: str) -> Expression:
    if spec.target is not None and not spec.target.strip():
        raise InputError("--target is empty. Give the name of a column")
    if spec.target is not None and (not left or fold(left) == fold(spec.target)):
        return _column(spec.target)
    names = LenientFinder(mentioned_names(left))  # or a column named pi would be read as the constant
    try:
        parse_target(left, names)
    except InputError as error:
        if _is_plainly_a_formula(left):
            cause = str(error).removesuffix(".")
            raise InputError(f"{cause}. If {quoted(left)} is a column's name, put `back quotes` around it") from None
        if spec.target is None and _MAY_BE_ARITHMETIC.search(left):
            warn(
                f"the formula's left side is taken for the name of a column, {quoted(left)}, since it is no known "
                "function of one. If that is meant, put `back quotes` around it. Arithmetic goes inside I()"
            )
        names = LenientFinder([left])
    return find_target(spec, left, names)


def _is_plainly_a_formula(left: str) -> bool:
    if "`" in left or left.count("(") != left.count(")") or left.count("[") != left.count("]"):
        return True
    call = _CALL.fullmatch(left)
    if call and (call["module"] or call["function"] in _OUR_FUNCTIONS or fold(call["function"]) in _OTHER_FUNCTIONS):
        return True
    return bool(_ARITHMETIC.search(left))


def _check_arguments(expression: Expression) -> None:
    """Raise for the constants that fail whatever the columns hold."""
    for part in expression.part.walk():
        _check_operands(part)
        if part.call and not part.call.function.needs_rows:
            part.call.function.learn([])
    if expression.levels == []:
        raise InputError("levels is empty")
    if expression.levels and expression.reference is not None:
        find_level([level_name(str(level)) for level in expression.levels], expression.reference)


def _check_operands(part: Part) -> None:
    if part.name in ("In", "NotIn"):
        options = None if part.operands[1].columns else part.operands[1]({})
        if not isinstance(options, list) or not options:
            raise InputError('"in" needs a list of values')
    elif part.name != "I":
        for constant in (operand({}) for operand in part.operands if not operand.columns):
            if not (isinstance(constant, str) and part.name in ("Eq", "NotEq")):
                as_numbers(constant)


def _warn_of_numbers(right: str, factors: Sequence[Expression]) -> None:
    """A column may be named 2020, but the 2 of "2 * x" is hardly meant as one."""
    for text in (factor.text for factor in factors if factor.lookup and NUMBER.fullmatch(factor.text)):
        if (len(text) < 3 or "." in text) and f"`{text}`" not in right:
            warn(
                f"the formula's {text} is taken for a column's name. If that is meant, write `{text}`. "
                f"To scale a column, write I({text} * x)"
            )
