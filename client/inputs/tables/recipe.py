"""How a table becomes design columns: learnt in a fit, stored as JSON, applied to new tables."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from orthofit.common.errors import InputError, warn

from .cells.columns import ColumnParser
from .cells.forms import ColumnKind
from .cells.levels import code_key, labels_by_code, spelling_key
from .cells.scan import scan_table
from .cells.singles import is_stored_single
from .dictionary import ColumnRule, Dictionary, rule_line
from .formulas.expression import Expression
from .formulas.formula import mentioned_names
from .formulas.operations import as_numbers
from .formulas.terms import Factor, Term, build_matrix, column_names, require_finite, term_name, term_width
from .names import NameFinder, fold, listed, quoted
from .options import DETECT, ReadOptions
from .rows import ScannedRows, ValueChunk, check_weights, describe_gaps
from .table import Flags, Floats, Integers, Table
from .translated import EVERY_COLUMN, open_translated


@dataclass(frozen=True)
class InputColumn:
    """A column that the model reads from a table. Only a text column has levels.

    `labels` has what each code stood for, if the fit's file had value labels.
    """

    name: str
    kind: ColumnKind
    levels: list[str] | None
    labels: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Reading:
    """What the user said of the fit's table: the marks for missing values in all columns, and each column's rule.

    `where` describes the rows that were fitted. A prediction is made for every row.
    """

    na: tuple[str, ...] = ()
    rules: Mapping[str, ColumnRule] = field(default_factory=dict)
    where: str | None = None

    def dictionary(self, given: Dictionary | None) -> Dictionary:
        """For a new table. One that is `given` replaces the fit's, but the fit's --na still holds."""
        if given is None:
            return Dictionary(self.rules, label="the fit's dictionary (--dictionary replaces it)")
        rules, names = dict(given.columns), NameFinder(list(given.columns), given.label)
        for name, old in self.rules.items():
            name = next(iter(names.matches(name)), name)
            rule = rules.get(name, ColumnRule())
            if marks := [mark for mark in old.flagged if code_key(mark) not in map(code_key, rule.recode)]:
                rules[name] = rule.with_flags(marks)
        return replace(given, columns=rules)

    def lost_rules(self, given: Dictionary | None, needed: Sequence[str]) -> list[str]:
        """The columns whose values the fit's dictionary changed, and of which one that is not empty says nothing."""
        if given is None or not given.columns:
            return []
        names = NameFinder(list(given.columns), given.label)
        return [
            name
            for name, rule in self.rules.items()
            if name in needed and not names.matches(name)
            if rule.recode or rule.blank or rule.scale != 1 or set(rule.missing) - set(rule.flagged)
        ]


class NewRows(NamedTuple):
    """Consecutive rows of a new table. One that lacks a value is False in `complete`, and all zero in `features`."""

    features: Floats
    complete: Flags
    offset: Floats
    weights: Floats | None


class Recipe:
    """The columns to read from a table, and the terms to build from them.

    `inputs` are the table's columns, and `names` those of the design matrix. `can_fail` says whether building the
    matrix can fail on cells that were parsed without fault, as log(0) does. `offsets` are added to the linear predictor
    as they are.
    """

    def __init__(
        self, inputs: list[InputColumn], terms: list[Term], reading: Reading, offsets: Sequence[Factor] = ()
    ) -> None:
        self.inputs, self.terms, self.reading, self.offsets = inputs, terms, reading, offsets
        self.names: list[str] = column_names(terms)
        self.factors = list(dict.fromkeys(factor for term in terms for factor, _ in term))
        self.can_fail = any(len(term) > 1 or not term[0][0].expression.lookup for term in terms)
        self.can_fail |= any(not each.expression.lookup for each in offsets)

    def column_terms(self) -> list[Term]:
        """For each column of the design matrix, the term that makes it."""
        return [term for term in self.terms for _ in range(term_width(term))]

    def term_columns(self) -> dict[str, list[int]]:
        """For each term's name, the positions of its columns in the design matrix."""
        positions: dict[str, list[int]] = {}
        for position, term in enumerate(self.column_terms()):
            positions.setdefault(term_name(term), []).append(position)
        return positions

    def with_terms(self, terms: list[Term]) -> "Recipe":
        """The recipe of other terms, made of the same factors. It reads only the columns that it needs."""
        used = set(columns_read(terms, self.offsets))
        return Recipe([each for each in self.inputs if each.name in used], terms, self.reading, self.offsets)

    def for_others(self, new: Mapping[str, str]) -> "Recipe":
        """The recipe as other owners may see it: with some columns under `new` names, and without this site's codes."""
        inputs = [InputColumn(new.get(each.name, each.name), each.kind, each.levels) for each in self.inputs]
        names, factors = NameFinder([each.name for each in inputs], "the recipe"), {}
        for factor in self.factors:
            old = factor.expression
            expression = Expression(old.respelt(new), names, old.lookup)
            for call, learnt in zip(expression.stateful_calls, old.stateful_calls, strict=True):
                call.state = learnt.state
            factors[factor] = replace(factor, expression=expression)
        terms = [[(factors[factor], reduced) for factor, reduced in term] for term in self.terms]
        return Recipe(inputs, terms, Reading(self.reading.na))

    @classmethod
    def side_by_side(cls, recipes: Sequence["Recipe"], own: Reading) -> "Recipe":
        """One recipe that builds the columns of all these in turn. No two of them may read the same column.

        It has the marks for missing values of all, and the rest of `own`.
        """
        inputs = [each for recipe in recipes for each in recipe.inputs]
        terms = [term for recipe in recipes for term in recipe.terms]
        na = tuple(dict.fromkeys(token for recipe in recipes for token in recipe.reading.na))
        return cls(inputs, terms, replace(own, na=na))

    def matrix(self, chunk: ValueChunk, label: str) -> Floats:
        """The design matrix of a chunk's complete rows. `label` names the table in errors."""
        return build_matrix(self.terms, len(self.names), chunk.values, chunk.row_numbers, label)

    def offset(self, chunk: ValueChunk, label: str) -> Floats:
        """The sum of the offsets, for a chunk's complete rows."""
        total = np.zeros(len(chunk.row_numbers))
        for factor in self.offsets:
            with np.errstate(all="ignore"):
                total += factor.columns(chunk.values, False, chunk.row_numbers, label)[0]
            require_finite(total, factor.expression.text, chunk.row_numbers, label)
        return total

    def apply(
        self, source: object, options: ReadOptions = DETECT, weights: str | None = None, target: str = ""
    ) -> Iterator[NewRows]:
        """Yield every row of the source, in chunks. The column `weights` is read too, if the table has it.

        If it has the fit's `target`, that settles the decimal mark as it did in the fit. A dictionary among the
        `options` takes the place of the fit's.

        Every error is raised, and every warning given, before the first chunk. So no caller prints half of a result.
        """
        marks = [EVERY_COLUMN * ("=" in token) + token for token in self.reading.na]
        given = options.dictionary
        options = replace(options, na=(*marks, *options.na), dictionary=self.reading.dictionary(given))
        names, levels = (
            [each.name for each in self.inputs],
            [text for each in self.inputs for text in each.levels or ()],
        )
        with open_translated(source, options, names, levels, needed=names) as table:
            found, finder = self._find_columns(table), table.finder()
            if lost := self.reading.lost_rules(given, names):
                table.note(
                    f"--dictionary replaces the fit's, whose rules for {listed(lost)} no longer apply. "
                    f"If {table.label} needs them, add them"
                )
            named = [*levels, *(level for factor in self.factors for level in factor.levels or ())]
            table.singles_as_stored = any(map(is_stored_single, named))
            table.real_marks.update(self.reading.na, *(rule.missing for rule in self.reading.rules.values()))
            # A level such as "NA" that the fit kept is a level here too.
            table.declared_levels |= {name: each.levels for name, each in found.items() if each.levels}
            needed = [each.name for each in found.values()]
            if weights is not None and finder.matches(weights):
                weights = found.setdefault(finder.find(weights), InputColumn(weights, "number", None)).name
            else:
                weights = None
            witnesses = [name for word in (target, *mentioned_names(target)) for name in finder.matches(word)]
            kinds = {name: each.kind for name, each in found.items()}
            scan = scan_table(table, kinds, options, keep_empty_rows=True, witnesses=witnesses)
        with closing(scan.spill):
            columns = {each.name: scan.columns[name] for name, each in found.items()}
            rows = ScannedRows(replace(scan, columns=columns), needed, optional=[weights] if weights else [])
            for each in self.inputs:
                if each.levels is not None:
                    rows.labels[each.name] = each.labels
                    rows.coding[each.name] = each.levels, _recode(columns[each.name], each.levels, each.labels, table)
                elif each.labels:
                    _compare_labels(each, columns[each.name].name, rows, table)
            _refuse_unseen_categories(rows, table)
            if weights is not None:
                check_weights(table, rows, weights)
            if self.can_fail:
                for chunk in rows.complete_chunks(len(self.names)):
                    self._new_rows(chunk, table.label, None)
            _warn_of_reading(rows, table)
            for chunk in rows.chunks(len(self.names)):
                yield self._new_rows(chunk, table.label, weights)

    def _new_rows(self, chunk: ValueChunk, label: str, weights: str | None) -> NewRows:
        complete, height = chunk.complete, len(chunk.complete)
        features, offset, weight = np.zeros((height, len(self.names))), np.zeros(height), np.full(height, np.nan)
        if len(chunk.row_numbers):
            features[complete], offset[complete] = self.matrix(chunk, label), self.offset(chunk, label)
            if weights is not None:
                weight[complete] = as_numbers(chunk.values[weights])
        return NewRows(features, complete, offset, None if weights is None else weight)

    def _find_columns(self, table: Table) -> dict[str, InputColumn]:
        """Match the model's columns to the table's, whose names may differ in case or spacing."""
        names = table.finder()
        found: dict[str, InputColumn] = {}
        for each in self.inputs:
            name = names.find(each.name)
            if name in found:
                both = listed([found[name].name, each.name])
                raise InputError(f"the model needs both {both}, but {table.label} has one")
            found[name] = each
        for renamed, name in table.repeats.items():
            if name in found and renamed not in found:
                raise InputError(f"{table.label} has several columns named {quoted(name)}. Rename all but one")
        return found

    def to_json(self) -> dict[str, Any]:
        """The recipe as values that `json.dumps` can write."""
        from .recipe_format import ColumnRecord, write_recipe

        columns = [ColumnRecord(**vars(each)) for each in self.inputs]
        return write_recipe(columns, self.terms, self.offsets, **vars(self.reading))

    @classmethod
    def from_json(cls, data: object) -> "Recipe":
        """Rebuild a recipe from what `to_json` gave. The data may come from anyone: any fault is an `InputError`."""
        from .recipe_format import read_recipe

        record, terms, offsets, rules = read_recipe(data)
        inputs = [InputColumn(**dict(each)) for each in record.columns]
        return cls(inputs, terms, Reading(tuple(record.na), rules, record.where), offsets)


def columns_read(terms: Sequence[Term], offsets: Sequence[Factor]) -> list[str]:
    factors = [*(factor for term in terms for factor, _ in term), *offsets]
    return list(dict.fromkeys(name for factor in factors for name in factor.expression.columns))


def _recode(column: ColumnParser, levels: list[str], labels: dict[str, str], table: Table) -> Integers:
    """For each level of the new table, its position among the fit's `levels`, or -1 if the fit did not have it."""
    exact = {level: code for code, level in enumerate(levels)}
    alike: dict[str, int] = {}
    for code, level in enumerate(levels):
        for key in {spelling_key(level), code_key(level)}:
            alike[key] = -1 if key in alike else code
    if not exact.keys() >= set(column.levels.names):  # a label such as "2" may be another label's code
        exact |= {code: exact[label] for code, label in labels.items() if label in exact}
        alike |= {code: exact[code] for code in labels if code in exact}
    codes = [exact.get(met, alike.get(spelling_key(met), alike.get(code_key(met), -1))) for met in column.levels.names]
    if merged := {
        met: levels[code]
        for met, code in zip(column.levels.names, codes, strict=True)
        if code >= 0 and met not in exact
    }:
        table.note(
            f"in column {quoted(column.name)}, {listed(list(merged), 3)} counted as {listed(list(merged.values()), 3)}"
        )
    return np.array(codes, dtype=np.int64)


def _compare_labels(fitted: InputColumn, name: str, rows: ScannedRows, table: Table) -> None:
    """The model computes with this column's codes, so they must mean what they did in the fit. `name` is the table's.

    A label under another code is an error. A code with another label may only be worded otherwise.
    """
    labels, old = labels_by_code(table.value_labels.get(name, {})), fitted.labels
    old_codes = {fold(label): code for code, label in old.items()}
    if all(old_codes.get(fold(label)) == code for code, label in labels.items()):
        return
    occurs = np.zeros(len(labels), bool)
    for chunk in rows.complete_chunks(1):
        occurs |= np.isin(list(map(float, labels)), as_numbers(chunk.values[fitted.name]))
    met = {code: old_codes.get(fold(labels[code])) for code, found in zip(labels, occurs, strict=True) if found}
    moved = [code for code, was in met.items() if was not in (None, code)]
    for code in (moved or [code for code, was in met.items() if was is None and code in old])[:1]:
        before = f"that was {met[code]}" if moved else f"{code} was {quoted(old[code])}"
        problem = (
            f"in column {quoted(name)} of {table.label}, {code} is {quoted(labels[code])}, but in the fit {before}, "
            "and the model computes with the codes"
        )
        if name not in table.declared_levels:  # most of its values have no label, so no recode could list them
            table.note(problem)
            return
        line = rule_line(fitted.name, "recode", met)
        if moved:
            raise InputError(f"{problem}. To change them into the fit's, give a --dictionary with the line {line}")
        table.note(f"{problem}. If those differ in meaning, give a --dictionary with a line like {line}")


def _warn_of_reading(rows: ScannedRows, table: Table) -> None:
    columns = rows.scan.columns
    for note in rows.scan.notes(columns, table.label):
        table.note(note)
    if gaps := {name: columns[name].missing for name in rows.names if columns[name].missing}:
        height = rows.scan.height
        lacking = height - sum(len(chunk.row_numbers) for chunk in rows.complete_chunks(1))
        table.note(f"no prediction for {describe_gaps(lacking, height, gaps)}")
    for note in table.notes:
        warn(note)


def _refuse_unseen_categories(rows: ScannedRows, table: Table) -> None:
    """Raise if a complete row has a category that the fit did not have.

    Incomplete rows may have any category: the fit ignored such rows too, and they get no prediction.
    """
    unseen = {name: coding for name, coding in rows.coding.items() if (coding[1] < 0).any()}
    if not unseen:
        return
    for chunk in ScannedRows(rows.scan, rows.names).complete_chunks(1):
        for name, (levels, codes) in unseen.items():
            met = as_numbers(chunk.values[name]).astype(np.int64)
            first = codes[met].argmin()
            if codes[met[first]] < 0:
                column = rows.scan.columns[name]
                level = quoted(column.levels.names[met[first]])
                raise InputError(
                    f"{table.cell(column.name, int(chunk.row_numbers[first]))}: the category {level} was not in the "
                    f"fit, which had {listed(levels)}. To skip such rows, give --na {level}"
                )
