"""The guards, which refuse a part whose columns would single out a few people.

A column that is nonzero in one row only picks that person's row out of every other owner's columns: the cross-products
are that row, and the coefficient is that person's residual. A combination of columns does the same. So each seat
checks its own columns, on the matched rows, before it encodes them.
"""

from dataclasses import replace

from orthofit.client.inputs.tables.formulas.expression import Expression
from orthofit.client.inputs.tables.formulas.roles import Roles
from orthofit.client.inputs.tables.formulas.terms import Factor
from orthofit.client.inputs.tables.names import NameFinder
from orthofit.client.studies.guards import wording
from orthofit.client.studies.guards.cells import CellMaker, Census, find_two_valued
from orthofit.client.studies.guards.classify import Crossing, classify
from orthofit.client.studies.guards.review import Review

from .matched import MatchedRows


def check_guards(matched: MatchedRows, roles: Roles, min_cell: int, label: str) -> None:
    """This seat has all the matched rows, so it needs no other to count a cell, and treats any model as free-form."""
    if not min_cell:
        return
    rows, model = matched.rows, classify(roles, matched.holds_target)
    factors = {each: matched.design.factors[each] for each in roles.factors() + [roles.target] * matched.holds_target}
    review, listed = Review(rows, roles, dict(factors), label), []
    # The model file lists all levels of a text column, even if the terms only compare it with one of them.
    for column in (each for each in matched.design.recipe.inputs if each.levels):
        expression = Expression(column.name, NameFinder([column.name], label), lookup=True)
        factors[expression] = Factor(expression, column.levels)
        listed.append(Crossing(column.name, (), (expression,)))
    two_valued = find_two_valued(rows, {name for each in model.crossings if each.is_product for name in each.columns})
    maker = CellMaker(rows, factors, two_valued.keys(), label, learnt=True)
    census = Census.of(replace(model, crossings=model.crossings + listed), maker, rows)
    if cell := census.first_thin(rows, None, min_cell):
        raise wording.thin_matched_cell(cell, min_cell)
    pieces = (review.in_pieces(each, each.part, learnt=True) for each in model.free)
    if outliers := next(filter(None, pieces), None) or review.in_design():
        raise wording.matched_outlier(outliers, label)
