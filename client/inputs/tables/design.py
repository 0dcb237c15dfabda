"""A table as the rows of a regression."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass

import numpy as np

from orthofit.common.errors import InputError

from .cells.forms import ColumnKind
from .cells.levels import labels_by_code
from .cells.scan import ScanProgress, scan_table
from .clusters import cluster_parsers, number_clusters
from .follow_up import FollowUp, read_follow_up, settle_event
from .formulas.date_comparisons import misread_dates
from .formulas.expression import Expression
from .formulas.operations import as_numbers
from .formulas.roles import Roles, assign_roles, expected_names
from .formulas.terms import Factor, Term, code_terms, require_finite
from .learning import learn_factor, refuse_identifier, settle_levels
from .names import listed, quoted
from .options import DETECT, ModelSpec, ReadOptions
from .recipe import InputColumn, Reading, Recipe, columns_read
from .rows import ScannedRows, ValueChunk, check_weights
from .selection import select_rows
from .table import Floats, Integers, Table
from .target import Event, refuse_other_codes, settle_target, tally_target
from .translated import open_translated


@dataclass(frozen=True)
class WholeTable:
    """What holds for a table as a whole. In a study, that is the pooled table, of which a design has only a part.

    `factors` has the target, the offsets and every factor of the terms. `kinds` has every column that they read.
    `target_tally` is as `tally_target` gives it, and `event_by_order` as `settle_target` takes it.
    """

    rows_used: int
    rows_dropped: int
    missing_by_column: dict[str, int]
    kinds: dict[str, ColumnKind]
    factors: dict[Expression, Factor]
    target_tally: dict[str, int] | None = None
    event_by_order: bool = False


class Design(AbstractContextManager["Design"]):
    """The complete rows of a table as a design matrix, without the intercept's column.

    `names` are the matrix's columns, `chunks` yields its rows, and `recipe` builds the same columns from another
    table. `notes` holds warnings for the user. The constructor checks every row, so that no error in the data comes
    in the middle of an upload. Close a design to free its scratch file.
    """

    def __init__(self, table: Table, rows: ScannedRows, roles: Roles, whole: WholeTable) -> None:
        self._label, self._rows, self._roles = table.label, rows, roles
        self.target: str = roles.survival.text if roles.survival else roles.target.text
        self.family: str = roles.family
        self.strata: list[str] = roles.strata
        self.intercept: bool = roles.intercept
        self.weights: str | None = roles.weights
        self.cluster_names: list[str] = roles.clusters
        self.missing_by_column: dict[str, int] = whole.missing_by_column
        self.rows_used: int = whole.rows_used
        self.rows_dropped: int = whole.rows_dropped

        self.factors: dict[Expression, Factor] = whole.factors
        self.target_factor = whole.factors[roles.target]
        known = self.target_factor, roles, table, whole.target_tally, whole.missing_by_column
        self.event: Event | None = (
            settle_event(*known) if roles.survival else settle_target(*known, whole.event_by_order)
        )
        factors = {expression: whole.factors[expression] for expression in roles.factors()}
        for expression, factor in factors.items():
            if factor.levels is not None and expression.lookup and expression.text not in roles.declared:
                refuse_identifier(expression.text, factor.levels, self.rows_used, table.label)
        terms = code_terms([[factors[each] for each in product] for product in roles.products], self.intercept)
        offsets = [whole.factors[each] for each in roles.offsets]
        for offset in offsets:
            check_offset(offset, whole.kinds)
        self.recipe: Recipe = _make_recipe(table, rows, roles, whole.kinds, terms, offsets)
        self._subtracts_offset = bool(offsets) and roles.family == "gaussian"
        self.names: list[str] = self.recipe.names
        if not self.names and not self.intercept:
            raise InputError("the model has no features and no intercept, so there is nothing to fit")
        for expression, factor in factors.items():
            if factor.levels is not None and len(factor.levels) == 1 and factor not in self.recipe.factors:
                table.note(f"{quoted(expression.text)} is always {quoted(factor.levels[0])}, and is left out")
        for expression in roles.expressions():
            for problem in misread_dates(expression.part, whole.kinds):
                table.note(f"{expression.noun} {quoted(expression.text)}: {problem}")
        if "Intercept_" in self.names and "Intercept" in rows.names:
            table.note('column "Intercept" is reported as "Intercept_"')
        self.notes: list[str] = table.notes

        if self.recipe.can_fail or not roles.target.lookup:
            for _ in self.chunks():  # only to raise the errors now
                pass
            self.offsets()

    def chunks(self) -> Iterator[tuple[Floats, Floats, Floats | None]]:
        """Yield (features, target, weights). Every call gives the same rows, in arrays that the caller may change.

        For least squares, the offset has been taken off the target.
        """
        for chunk in self._rows.complete_chunks(len(self.names) + 2):
            weights = None if self.weights is None else as_numbers(chunk.values[self.weights]).copy()
            yield self.recipe.matrix(chunk, self._label), self._targets(chunk), weights

    def offsets(self) -> Floats | None:
        """Every row's offset, if the model has one."""
        if not self.recipe.offsets:
            return None
        parts = [self.recipe.offset(chunk, self._label) for chunk in self._rows.complete_chunks(1)]
        return np.concatenate([np.empty(0), *parts])

    def target_total(self) -> float:
        return sum(float(self._targets(chunk).sum()) for chunk in self._rows.complete_chunks(1))

    def clusters(self) -> list[Integers]:
        """Every row's cluster under each way of clustering, as `number_clusters` gives them."""
        return number_clusters(self._rows, self.cluster_names, self.weights) if self.cluster_names else []

    def follow_up(self) -> FollowUp:
        """Every row's times, stratum and event, in a Cox model."""
        assert self.event is not None
        return read_follow_up(self._rows, self._roles, self.target_factor, self.event.level, self._label)

    def close(self) -> None:
        self._rows.scan.spill.close()

    def __exit__(self, *details: object) -> None:
        self.close()

    def _targets(self, chunk: ValueChunk) -> Floats:
        column = self.target_factor.columns(chunk.values, True, chunk.row_numbers, self._label)[0]
        if self._subtracts_offset:
            with np.errstate(over="ignore"):
                column = column - self.recipe.offset(chunk, self._label)
        require_finite(column, self.target, chunk.row_numbers, self._label)
        return np.array(column, dtype=np.float64)


def check_offset(offset: Factor, kinds: dict[str, ColumnKind]) -> None:
    expression = offset.expression
    kind = "text" if offset.levels is not None else kinds[expression.column] if expression.column else "number"
    if kind != "number":
        raise InputError(f"the offset {quoted(expression.text)} holds {kind} values, not numbers")


def no_complete_rows(label: str, missing_by_column: dict[str, int]) -> str:
    """The message for a table in which no row has all that the model needs."""
    worst = sorted(missing_by_column, key=missing_by_column.__getitem__, reverse=True)
    return (
        f"every row of {label} has a missing value, most often in {listed(worst[:3])}. "
        "Leave such columns out with --drop"
    )


def learn_table(table: Table, rows: ScannedRows, roles: Roles) -> WholeTable:
    """Settle the levels, and let the factors learn from the complete rows."""
    columns = [rows.scan.columns[name] for name in rows.names]
    missing = {each.name: each.missing for each in columns if each.missing}
    used = settle_levels(rows, table, roles.declared)
    if not used:
        raise InputError(no_complete_rows(table.label, missing))
    for note in rows.scan.notes(rows.names, table.label):
        table.note(note)
    if roles.weights is not None and not check_weights(table, rows, roles.weights):
        raise InputError(f"the weights in column {quoted(roles.weights)} are all zero")
    factors = {each: learn_factor(each, rows, table) for each in roles.expressions()}
    kinds, tally = {each.name: each.kind for each in columns}, None
    if roles.family == "binomial" and (tally := tally_target(rows, roles, factors[roles.target], table.label)) is None:
        refuse_other_codes(rows, roles.target, table.label, in_study=False)
    return WholeTable(used, rows.scan.height - used, missing, kinds, factors, tally)


def load_design(
    source: object, spec: ModelSpec, options: ReadOptions = DETECT, progress: ScanProgress | None = None
) -> Design:
    """Read a table, and build the design of the model that `spec` describes.

    `source` is a path, "-" for standard input, a NumPy array, or a pandas or polars frame. `options` override what
    would be detected about its format. `progress(done, total)` is called as the table is read.
    """
    with open_translated(source, options, expected_names(spec)) as table:
        roles = assign_roles(table, spec, options.categorical)
        scan = scan_table(table, required_kinds(roles), options, progress=progress, parsers=cluster_parsers(roles))
    scan = select_rows(scan, table, roles.filters(), roles.columns())
    try:
        empty = [name for name, column in scan.columns.items() if column.missing == scan.height]
        leave_out_empty_columns(table, empty, roles)
        note_nameless_columns(table, roles)
        rows = ScannedRows(scan, roles.columns())
        return Design(table, rows, roles, learn_table(table, rows, roles))
    except BaseException:
        scan.spill.close()
        raise


def required_kinds(roles: Roles) -> dict[str, ColumnKind | None]:
    """Map each column to read to "text" if it must be text, or to None if its values decide.

    A column that the formula uses only as C(column) is text, even if most of it looks like numbers. So is a target
    whose event is named, and a Cox model's event, whose coding only the levels of all sites can settle.
    """
    wrapped = {each.column for each in roles.factors() if each.categorical}
    for each in roles.expressions():
        if not (each.categorical and each.column):
            wrapped -= set(each.columns)
    text = (roles.declared - _used_as_codes(roles)) | (wrapped - {roles.weights})
    text |= {roles.target.column} if roles.event is not None or roles.survival else set()
    return {name: "text" if name in text else None for name in (*roles.columns(), *roles.filter_columns())}


def _used_as_codes(roles: Roles) -> set[str]:
    """The labelled columns that the model computes with, and never uses as categories nor compares with a label."""
    as_levels = [each for each in roles.factors() if each.column] + [roles.target] * (
        roles.family == "binomial" and roles.target.lookup
    )
    as_levels += [each for each in (*roles.expressions(), *roles.filters()) if not each.lookup and "'" in each.text]
    return roles.labelled - {name for each in as_levels for name in each.columns} - set(roles.groupings())


def leave_out_empty_columns(table: Table, empty: list[str], roles: Roles) -> None:
    """Remove the terms that use a column with no values. If the user asked for that column by name, raise."""
    for name in empty:
        if name not in roles.implied:
            raise InputError(f"column {quoted(name)} of {table.label} has no values")
    if empty:
        table.note(f"left out for having no values: {listed(empty)}")
        roles.products = [term for term in roles.products if all(set(empty).isdisjoint(each.columns) for each in term)]


def note_nameless_columns(table: Table, roles: Roles) -> None:
    if nameless := [name for name in roles.nameless if not table.looks_blank(name)]:
        table.note(f"left out for having no name in the header: {listed(nameless)}. To use one, give --features")


def _make_recipe(
    table: Table,
    rows: ScannedRows,
    roles: Roles,
    kinds: dict[str, ColumnKind],
    terms: list[Term],
    offsets: list[Factor],
) -> Recipe:
    inputs = []
    for name in columns_read(terms, offsets):
        if name in rows.coding:
            levels = rows.coding[name][0]
            used = {code: label for code, label in rows.labels.get(name, {}).items() if label in levels}
            inputs.append(InputColumn(name, kinds[name], levels, used))
        else:
            inputs.append(InputColumn(name, kinds[name], None, labels_by_code(table.value_labels.get(name, {}))))
    rules = {
        name: table.rules[name] for name in (*(each.name for each in inputs), roles.weights) if name in table.rules
    }
    return Recipe(inputs, terms, Reading(table.na, rules, describe_filters(roles)), offsets)


def describe_filters(roles: Roles) -> str | None:
    texts = [each.text for each in roles.filters()]
    return " and ".join(f"({text})" if len(texts) > 1 and " or " in text else text for text in texts) or None
