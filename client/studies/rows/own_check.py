"""A site's check of its own rows against a model, before its owner is asked and before anything leaves."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from orthofit.client.inputs.tables.cells.levels import BOOLEAN, spelling_key
from orthofit.client.inputs.tables.formulas.expression import Expression
from orthofit.client.inputs.tables.formulas.operations import Categories, as_numbers
from orthofit.client.inputs.tables.formulas.parts import StatefulCall
from orthofit.client.inputs.tables.formulas.roles import Roles
from orthofit.client.inputs.tables.formulas.stateful import Scale
from orthofit.client.inputs.tables.formulas.terms import Factor, code_terms, term_width
from orthofit.client.inputs.tables.learning import distinct_numbers
from orthofit.client.inputs.tables.rows import ScannedRows
from orthofit.client.studies.guards import wording
from orthofit.client.studies.guards.cells import Cell, CellMaker, Census
from orthofit.client.studies.guards.classify import Classification, Crossing, find_cuts, learning_calls
from orthofit.client.studies.guards.review import FEWEST_ROWS_TO_JUDGE, Cover, Outliers, Review, value_range
from orthofit.client.studies.protocol.requests import Refusal
from orthofit.common import limits


@dataclass
class Verdict:
    """A `refusal` is sent in place of the seat's first message. A `warning` is for its own user, who may go on.

    A seat that is `too_small` cannot tell an outlier of a plain model. `covers` is by each curve's column.
    """

    refusal: Refusal | None = None
    warning: str | None = None
    too_small: bool = False
    covers: dict[str, Cover] = field(default_factory=dict)


def judge(review: Review, model: Classification, roles: Roles, min_cell: int, label: str, learnt: bool) -> Verdict:
    """The leverages of the design and of its pieces. Unless pooled states are `learnt`, some pieces have to wait."""

    def in_arguments() -> Outliers | None:
        calls = ((each, call) for each in roles.expressions() for call in learning_calls(each))
        ready = (entry for entry in calls if not (learnt or entry[1].argument.learns))
        return next(filter(None, (review.in_argument(*entry) for entry in ready)), None)

    rare = review.rare_levels(model, min_cell)
    if model.plain:
        if review.is_small:
            return Verdict(too_small=True)
        if found := review.in_exposure():
            return Verdict(refusal=wording.offset_outlier(found, label))
        found = review.in_design(rare) or in_arguments()
        return Verdict(warning=wording.plain_outlier(found, label) if found else None)
    pieces = (review.in_pieces(each, each.part, learnt) for each in model.free)
    found = next(filter(None, pieces), None) or review.in_weights() or in_arguments() or review.in_design(rare)
    if found:
        return Verdict(refusal=wording.free_form_outlier(found, model, label))
    found = review.heavy_weights()
    return Verdict(warning=wording.plain_outlier(found, label) if found else None)


def check_own_rows(
    rows: ScannedRows, roles: Roles, model: Classification, min_cell: int, label: str, cuts_alone: bool
) -> Verdict:
    """`roles` must read no empty column. With `cuts_alone`, no sum will count the cuts' cells over all seats."""
    if not (min_cell or model.curves):
        return Verdict()
    rows = _with_merged_spellings(rows, roles.declared)
    factors = {
        each: _own_factor(each, rows, label)
        for each in roles.expressions()
        if not (each in model.free and each.part.learns)
    }
    known = [[factors[each] for each in product] for product in roles.products if factors.keys() >= set(product)]
    if sum(map(term_width, code_terms(known, True))) > limits.MAX_STUDY_COLUMNS:
        return Verdict()  # the pooled model is past the limit too, and is refused before any sum
    review = Review(rows, roles, factors, label)
    verdict = judge(review, model, roles, min_cell, label, learnt=False) if min_cell else Verdict()
    for curve in (each for each in model.curves if each.column not in rows.coding):  # cells guard a text's levels
        cover, outliers = review.in_curve(curve, min_cell)
        verdict.covers[curve.column] = cover if min_cell or cover == "covers" else "passes"
        if min_cell and cover == "fails":
            verdict.refusal = verdict.refusal or wording.curve_outlier(outliers, label)
    if min_cell and not verdict.refusal:
        maker = CellMaker(rows, factors, set(), label, learnt=False)
        try:
            if cuts_alone:
                _check_cuts(maker, model, rows, roles.weights, min_cell)
            _check_unweighted_cuts(maker, roles, rows, min_cell)
        except Refusal as refusal:
            verdict.refusal = refusal
    return verdict


def check_levels(rows: ScannedRows, computed: Iterable[Expression], min_cell: int) -> Refusal | None:
    """A `computed` level can hold a value. Levels come from all `rows`, even those that a filter or a weight drops."""
    for each in computed:
        values = np.concatenate([as_numbers(each(chunk.values)) for chunk in rows.complete_chunks(1)])
        if (np.unique(values, return_counts=True)[1] == 1).any():
            return wording.thin_own_cell(Cell(each.text, ""), min_cell)
    return None


def _check_cuts(maker: CellMaker, model: Classification, rows: ScannedRows, weights: str | None, min_cell: int) -> None:
    """Any cut leaves few rows at a very small site. So that one only refuses several cuts on one column."""
    is_small = Census([], []).count(rows, weights, min_cell)[0] < FEWEST_ROWS_TO_JUDGE
    crossings = [each for each in model.crossings if each.cuts and not (is_small and each.factors)]
    if cell := Census(maker.make(crossings), []).first_thin(rows, weights, min_cell):
        raise wording.thin_own_cell(cell, min_cell)


def _check_unweighted_cuts(maker: CellMaker, roles: Roles, rows: ScannedRows, min_cell: int) -> None:
    """The seats' joint count leaves out rows of weight zero. But those are in the sums behind center() and poly()."""
    calls = ((each.text, call) for each in roles.expressions() for call in learning_calls(each))
    crossings = [Crossing(name, tuple(dict.fromkeys(find_cuts(call.argument)))) for name, call in calls]
    if roles.weights is None or not (cells := maker.make(crossings)):
        return
    census = Census(cells, [])
    every, counted = (census.count(rows, weights, min_cell)[1] for weights in (None, roles.weights))
    for cell in census.thin(np.where(every > counted, every, 0), min_cell):
        raise wording.thin_own_cell(cell, min_cell)


def _with_merged_spellings(rows: ScannedRows, declared: set[str]) -> ScannedRows:
    """As in the pooled table. A stray spelling would otherwise pass for a level of one row."""
    coding = dict(rows.coding)
    for name in coding.keys() - declared:
        (levels, codes), first = coding[name], dict[str, int]()
        merged = np.array([first.setdefault(spelling_key(level), code) for code, level in enumerate(levels)], np.int64)
        coding[name] = levels, merged[codes]
    return replace(rows, coding=coding)


def _own_factor(expression: Expression, rows: ScannedRows, label: str) -> Factor:
    """A factor with this site's own levels and states. With a constant, it spans what the pooled one will here."""
    for call in expression.stateful_calls:
        call.state = _own_state(call, rows)
    value = None if expression.width else expression(rows.no_values())
    if isinstance(value, Categories):
        met = np.zeros(len(value.levels), bool)
        for chunk in rows.complete_chunks(1):
            met[expression(chunk.values).codes] = True
        return Factor(expression, [value.levels[code] for code in np.flatnonzero(met).tolist()])
    if value is not None and value.dtype == np.bool_:
        return Factor(expression, BOOLEAN)
    return Factor(expression, distinct_numbers(expression, rows, label) if expression.categorical else None)


def _own_state(call: StatefulCall, rows: ScannedRows) -> list[float]:
    """Any centre and scale will do, and any recurrence gives the polynomials. This one keeps them near 1 in size."""
    if not call.function.needs_rows:
        return call.function.learn([])
    (middle, reach), degree = value_range(call.argument, rows), call.function.width or 0
    if isinstance(call.function, Scale):
        return [middle * call.function.center, reach]
    return [*[middle] * degree, 1.0, *[reach / 2] * degree]
