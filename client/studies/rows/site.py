"""An owner's own table, read and checked before anything leaves.

A fault in it, such as a stray word or log(0), is found here if it can be. Its owner can then mend the table and join
again, whereas a fault that shows after the first message ends the study for all.
"""

from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np

from orthofit.client.inputs.tables import ReadOptions
from orthofit.client.inputs.tables.cells.forms import ColumnKind
from orthofit.client.inputs.tables.cells.identifiers import IdentifierParser
from orthofit.client.inputs.tables.cells.levels import BOOLEAN, level_name, ordered, spelling_key
from orthofit.client.inputs.tables.cells.scan import Scan, ScanProgress, scan_table
from orthofit.client.inputs.tables.clusters import cluster_parsers
from orthofit.client.inputs.tables.design import check_offset, note_nameless_columns, required_kinds
from orthofit.client.inputs.tables.formats.sources import open_table
from orthofit.client.inputs.tables.formulas.expression import Expression
from orthofit.client.inputs.tables.formulas.formula import mentioned_names
from orthofit.client.inputs.tables.formulas.operations import Categories, as_numbers
from orthofit.client.inputs.tables.formulas.roles import Roles, assign_roles, expected_names
from orthofit.client.inputs.tables.formulas.terms import Factor, require_finite
from orthofit.client.inputs.tables.learning import distinct_numbers, has_many_levels, tally_levels
from orthofit.client.inputs.tables.names import MissingNameError, as_argument, listed, quoted
from orthofit.client.inputs.tables.rows import ScannedRows, check_weights
from orthofit.client.results.families import FAMILIES
from orthofit.client.stored.invitation import VERSION, StudyModel
from orthofit.client.studies.guards.cells import find_two_valued
from orthofit.client.studies.guards.classify import classify
from orthofit.client.studies.protocol.requests import Refusal
from orthofit.client.studies.tables.fingerprint import take_fingerprint
from orthofit.common import limits
from orthofit.common.errors import InputError, LimitError
from orthofit.common.records import Record

from .own_check import Verdict, check_own_rows
from .stateful import refuse_what_cannot_be_pooled

_ALL_DIFFERENT_ROWS = 10


class ColumnHello(Record):
    """A column that the model reads. Its `kind` is None if it has no values here."""

    name: str
    kind: ColumnKind | None
    levels: list[str]
    declared: bool  # as categorical, so that its spellings are not merged


class Hello(Record):
    """What a seat shows the others of its table.

    `header` has the columns that the model reads or mentions. `unknown_drops` are the columns to leave out that this
    table lacks. `numeric_levels` has the values of each expression that C() makes categories of.
    """

    min_cell: int
    header: list[str]
    unknown_drops: list[str]
    columns: list[ColumnHello]
    numeric_levels: dict[str, list[str]]


class GuardedHello(Hello):
    """The hello from version 4 on. `two_valued` are the products' columns that have at most two values here."""

    two_valued: list[str]


class MissingColumn(Refusal):
    """The table lacks a column of the model."""


class Site(AbstractContextManager["Site"]):
    """`hello` is what will leave. The rest stays here.

    `fingerprint` changes with any value that the model reads. `tallies` counts each text column's spellings.
    `kind` classifies the model, and `verdict` is what the guards make of this site's own rows. `version` is the
    invitation's.
    """

    def __init__(
        self,
        source: object,
        model: StudyModel,
        options: ReadOptions,
        min_cell: int,
        progress: ScanProgress | None = None,
        version: int = VERSION,
    ) -> None:
        self.model, self.na, self.version = model, options.na, version
        with open_table(source, options, expected_names(model.spec())) as table:
            self.table, self._names = table, table.finder()
            self._own_categorical = set(map(self._names.find, options.categorical))
            roles = self._assign_roles()
            self.scan: Scan = scan_table(
                table, required_kinds(roles), options, progress=progress, parsers=cluster_parsers(roles)
            )
        try:
            self.hello = self._introduce(roles, min_cell)
            labels = (each.digests() for each in self.scan.columns.values() if isinstance(each, IdentifierParser))
            self.fingerprint = take_fingerprint(self.scan, self.hello.model_dump(), labels)
        except BaseException:
            self.scan.spill.close()
            raise

    def __exit__(self, *details: object) -> None:
        self.scan.spill.close()

    def _assign_roles(self) -> Roles:
        drop = tuple(name for name in self.model.drop if self._names.matches(name))
        categorical = (*self.model.categorical, *self._own_categorical)
        try:
            roles = assign_roles(self.table, replace(self.model.spec(), drop=drop), categorical)
        except MissingNameError as error:
            raise MissingColumn(f"its table has no column {quoted(error.wanted)}.", f"({error})") from None
        if len(roles.columns()) > limits.MAX_STUDY_COLUMNS + 2 + len(roles.offsets) + len(roles.clusters):
            raise LimitError(f"the model reads over {limits.MAX_STUDY_COLUMNS:,} columns, the limit for a study")
        refuse_what_cannot_be_pooled(roles.expressions())
        note_nameless_columns(self.table, roles)
        return roles

    def _introduce(self, roles: Roles, min_cell: int) -> Hello:
        scan, table = self.scan, self.table
        empty = [name for name, column in scan.columns.items() if column.missing == scan.height]
        rows = ScannedRows(scan, [name for name in scan.columns if name not in empty])
        height, tallies = tally_levels(rows)
        self.tallies = tallies
        if not height or not roles.implied.issuperset(empty):
            height, tallies = 0, {}
            cause = f"it has no values in {listed(empty)}" if empty else "each has a missing value"
            table.note(f"no row of {table.label} can be used: {cause}")
        elif empty:
            table.note(
                f"{table.label} has no values in {listed(empty)}. If another owner has, none of its rows is used"
            )
        for note in (note for name in rows.names for note in scan.columns[name].notes()):
            table.note(note)
        self._code_provisionally(rows)
        usable = [each for each in roles.expressions() if height and set(each.columns).isdisjoint(empty)]
        if height:
            self._check_rows(rows, roles, usable)
        numeric_levels = {
            each.text: distinct_numbers(each, rows, table.label) for each in usable if _needs_numeric_levels(each, rows)
        }
        columns = [
            ColumnHello(
                name=name,
                kind=None if name in empty else column.kind,
                levels=ordered(tallies.get(name, ())),
                declared=name in roles.declared,
            )
            for name, column in scan.columns.items()
        ]
        if min_cell:
            for name, levels in (*((each.name, each.levels) for each in columns), *numeric_levels.items()):
                self._refuse_identifier(name, len(levels), height)
        self.kind, self.verdict = classify(roles), Verdict()
        if height:
            present = replace(roles, products=[term for term in roles.products if set(usable) >= set(term)])
            self.verdict = check_own_rows(rows, present, classify(present), min_cell, table.label, self.version < 4)
        if self.verdict.warning and not self.verdict.refusal:
            table.note(self.verdict.warning)
        named = {name for word in mentioned_names(self.model.formula or "") for name in self._names.matches(word)}
        named.update(map(self._names.find, self.model.categorical))
        hello = Hello(
            min_cell=min_cell,
            header=[name for name in table.names if name in scan.columns or name in named],
            unknown_drops=[name for name in self.model.drop if not self._names.matches(name)],
            columns=columns,
            numeric_levels=numeric_levels,
        )
        if self.version < 4:
            return hello
        # Only in a product does it matter, so no other column's is told.
        crossed = {name for each in self.kind.crossings if each.is_product for name in each.columns}
        wanted = [name for name in scan.columns if name in crossed]
        two_valued = find_two_valued(rows, wanted) if height and set(wanted).isdisjoint(empty) else wanted
        return GuardedHello(**dict(hello), two_valued=list(two_valued))

    def _code_provisionally(self, rows: ScannedRows) -> None:
        """Give each text column its own levels, and those in the formula, which perhaps only other sites have."""
        words = [level_name(word) for word in mentioned_names(self.model.formula or "")]
        for name in rows.names:
            if self.scan.columns[name].kind == "text":
                met = self.scan.columns[name].levels.names
                keys = set(map(spelling_key, met))
                absent = BOOLEAN if set(met) <= set(BOOLEAN) else words + _whole_numbers(self.model.formula or "")
                more = dict.fromkeys(word for word in absent if spelling_key(word) not in keys)
                rows.coding[name] = [*met, *more], np.arange(len(met))

    def _check_rows(self, rows: ScannedRows, roles: Roles, expressions: list[Expression]) -> None:
        if roles.weights and roles.weights in rows.names:
            check_weights(self.table, rows, roles.weights)
        family, kinds = FAMILIES.get(self.model.family), {name: each.kind for name, each in self.scan.columns.items()}
        for offset in (each for each in roles.offsets if each in expressions):
            check_offset(Factor(offset), kinds)
        for expression in expressions:
            is_checked_target = family and expression is roles.target
            if expression.stateful_calls or (expression.lookup and not is_checked_target):
                continue
            for chunk in rows.complete_chunks(1):
                if not isinstance(values := expression(chunk.values), Categories):
                    require_finite(values, expression.text, chunk.row_numbers, self.table.label)
                    if family and is_checked_target and not expression.categorical:
                        family.check_values(as_numbers(values), expression.text)

    def _refuse_identifier(self, name: str, levels: int, height: int) -> None:
        """Levels are shown to the other owners. So only this owner, and no invitation, can waive this check."""
        names_rows = levels == height > _ALL_DIFFERENT_ROWS or has_many_levels(levels, height)
        if names_rows and name not in self._own_categorical:
            allow = f"--categorical {as_argument(name)}" if name in self.scan.columns else "--min-cell 0"
            raise InputError(
                f"{quoted(name)} of {self.table.label} looks like an identifier: it has {levels:,} different values "
                f"in {height:,} rows, and the other owners would see them all. Nothing has been sent. Ask for a study "
                f"without it, or give {allow} if they may leave"
            )


def _whole_numbers(formula: str) -> list[str]:
    return "".join(character if character.isdecimal() else " " for character in formula).split()


def _needs_numeric_levels(expression: Expression, rows: ScannedRows) -> bool:
    if not expression.categorical or expression.levels is not None:
        return False
    value = expression(rows.no_values())
    return not isinstance(value, Categories) and value.dtype != np.bool_
