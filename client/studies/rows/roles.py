"""Matching a study's model to one site's header. It reads no row."""

from collections.abc import Iterable
from dataclasses import replace

from orthofit.client.inputs.tables.design import note_nameless_columns
from orthofit.client.inputs.tables.dictionary import rule_line
from orthofit.client.inputs.tables.formulas.formula import mentioned_names
from orthofit.client.inputs.tables.formulas.roles import Roles, assign_roles
from orthofit.client.inputs.tables.names import MissingNameError, quoted
from orthofit.client.inputs.tables.table import Table
from orthofit.client.stored.invitation import StudyModel
from orthofit.client.studies.protocol.requests import Refusal
from orthofit.common import limits
from orthofit.common.errors import LimitError

from .owner_column import OWNER, OwnedTable, mentions_owner, with_main_effect
from .stateful import refuse_what_cannot_be_pooled


class MissingColumn(Refusal):
    """The table lacks a column of the model."""


def assign_site_roles(
    table: Table, model: StudyModel, categorical: Iterable[str], version: int, owner: str
) -> tuple[Table, Roles]:
    """Also returns the table, with a column that holds the name `owner` if the formula needs one.

    `categorical` are the columns that this site itself declares so, and `version` is the invitation's.
    """
    adds_owner = version >= 5 and model.owner_effects and mentions_owner(model) and not table.finder().matches(OWNER)
    table = OwnedTable(table, owner) if adds_owner else table
    spec = replace(model.spec(), drop=tuple(filter(table.finder().matches, model.drop)))
    try:
        roles = assign_roles(table, with_main_effect(spec) if adds_owner else spec, (*model.categorical, *categorical))
    except MissingNameError as error:
        if table.where and error.wanted in mentioned_names(table.where):
            raise  # the dictionary is this site's own to mend
        advice = f"A dictionary can give a column that name, in a line like {rule_line(error.wanted, 'from', None)}"
        if error.wanted == OWNER and not model.owner_effects:
            advice = "To have it name the owners, give --owner-effects with the model"
        raise MissingColumn(f"its table has no column {quoted(error.wanted)}.", f"({error}) {advice}.") from None
    times = roles.survival.time_columns if roles.survival else []
    if len(roles.columns()) > limits.MAX_STUDY_COLUMNS + 2 + len(roles.offsets) + len(roles.groupings()) + len(times):
        raise LimitError(f"the model reads over {limits.MAX_STUDY_COLUMNS:,} columns, the limit for a study")
    refuse_what_cannot_be_pooled(roles.expressions())
    note_nameless_columns(table, roles)
    return table, replace(roles, owner=OWNER if adds_owner else None)
