"""The sets of rows over which a model takes sums: all that it uses, and each cell of each of its terms."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import product

from orthofit.client.inputs.tables.formulas.expression import Expression, spell
from orthofit.client.inputs.tables.formulas.parts import Part
from orthofit.client.studies.guards.classify import Crossing, is_bare, is_truth
from orthofit.client.studies.guards.reach import Reach, is_one_of, negated, render
from orthofit.client.studies.protocol.requests import Refusal

from .guards import SiteModel

_MOST_SETS = 4096


def model_reach(model: SiteModel, pairs: Mapping[str, Sequence[str]], alone: bool) -> Reach:
    """`pairs` has the values of the columns of numbers that have only two."""
    roles, rows = model.roles, model.rows
    reach = Reach(roles.where, alone, {name: labels for name, labels in rows.labels.items() if labels})
    counted = [f"{spell(roles.weights)} > 0"] if roles.weights else []
    reach.add_set(counted, rows.names)
    for crossing in (each for each in model.kind.crossings if each.factors):
        axes = list(_axes(crossing, model, pairs))
        if len(reach.sets) + math.prod(map(len, axes)) > _MOST_SETS:
            raise Refusal(f"the model has over {_MOST_SETS:,} categories in all, which is the limit in a network.")
        for cell in product(*axes):
            reach.add_set([*counted, *cell], rows.names)
    reach.add_cuts(cut for cuts in model.kind.cuts.values() for cut in cuts)
    return reach


def _has_state(part: Part) -> bool:
    """Such a part has no meaning apart from its fit. It is free-form as a category, so a steward has seen it."""
    return any(each.call for each in part.walk())


def _axes(crossing: Crossing, model: SiteModel, pairs: Mapping[str, Sequence[str]]) -> Iterator[list[str]]:
    """Each way in which a term sorts the rows, as a condition for each class."""
    for expression in crossing.factors:
        part, levels = expression.part, model.factors[expression].levels
        if _has_state(part) or not _is_own(expression, model):
            continue
        if is_truth(part):
            yield [render(part), negated(render(part))]
        elif levels and is_bare(part):
            yield [is_one_of(part.columns[0], [level]) for level in levels]
        elif levels:
            yield [f"{render(part, inner=True)} == {level}" for level in levels]
        else:
            yield from ([render(cut), negated(render(cut))] for cut in crossing.cuts if cut in part.walk())
    for name in (name for name in crossing.columns if name in pairs):
        yield [is_one_of(name, [value]) for value in pairs[name]]


def _is_own(expression: Expression, model: SiteModel) -> bool:
    """The column that names the sites is not the table's. Its sets are those that the ledger knows as `alone`."""
    return all(name in model.rows.names and name != model.roles.owner for name in expression.columns)
