"""The column `owner`, for a formula that uses it under --owner-effects, as in `y ~ owner:age`."""

from collections.abc import Sequence, Set
from contextlib import closing
from dataclasses import replace

import polars as pl

from orthofit.client.inputs.tables import ModelSpec
from orthofit.client.inputs.tables.formulas.formula import mentioned_names
from orthofit.client.inputs.tables.names import fold
from orthofit.client.inputs.tables.table import Batches, Table
from orthofit.client.stored.invitation import StudyModel

OWNER = "owner"
SHOWS_MEANS = "Owner effects SHOW EVERY OWNER YOUR NUMBER OF ROWS AND YOUR COLUMNS' MEANS."


def mentions_owner(model: StudyModel) -> bool:
    return OWNER in map(fold, mentioned_names(model.formula or ""))


def with_main_effect(spec: ModelSpec) -> ModelSpec:
    return replace(spec, formula=f"{spec.formula} + {OWNER}")


class OwnedTable(Table):
    """A table with one more column, which has its owner's name in every row."""

    def __init__(self, table: Table, owner: str) -> None:
        vars(self).update(vars(table))
        self._table, self._owner, self.names = table, owner, [*table.names, OWNER]
        self.declared_levels = table.declared_levels | {OWNER: [owner]}

    def batches(self, names: Sequence[str], plain: Set[str]) -> Batches:
        own = [name for name in names if name != OWNER]
        with closing(self._table.batches(own, plain)) as batches:
            for batch in batches:
                columns = dict(zip(own, batch.columns, strict=True))
                columns[OWNER] = pl.repeat(self._owner, len(batch.rows), eager=True)
                yield replace(batch, columns=[columns[name] for name in names])
