"""An owner's own table, read and checked before anything leaves.

A fault in it, such as a stray word or log(0), is found here if it can be. Its owner can then mend the table and join
again, whereas a fault that shows after the first message ends the study for all.
"""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import numpy as np

from orthofit.client.inputs.tables import ReadOptions
from orthofit.client.inputs.tables.cells.forms import ColumnKind
from orthofit.client.inputs.tables.cells.identifiers import IdentifierParser
from orthofit.client.inputs.tables.cells.levels import BOOLEAN, code_key, labels_by_code, level_name, ordered
from orthofit.client.inputs.tables.cells.scan import ScanProgress, scan_table
from orthofit.client.inputs.tables.clusters import cluster_parsers
from orthofit.client.inputs.tables.design import check_offset, required_kinds
from orthofit.client.inputs.tables.formulas.expression import Expression
from orthofit.client.inputs.tables.formulas.filters import compared_words
from orthofit.client.inputs.tables.formulas.formula import mentioned_names
from orthofit.client.inputs.tables.formulas.operations import Categories, as_code, as_numbers
from orthofit.client.inputs.tables.formulas.roles import Roles, expected_names
from orthofit.client.inputs.tables.formulas.survival import COX
from orthofit.client.inputs.tables.formulas.terms import Factor, require_finite
from orthofit.client.inputs.tables.learning import distinct_numbers, has_many_levels, tally_levels
from orthofit.client.inputs.tables.names import NameFinder, as_argument, listed, quoted
from orthofit.client.inputs.tables.rows import ScannedRows, check_weights
from orthofit.client.inputs.tables.selection import Selection, select_rows
from orthofit.client.inputs.tables.target import refuse_other_codes, tally_target
from orthofit.client.inputs.tables.translated import open_translated
from orthofit.client.results.families import FAMILIES
from orthofit.client.stored.invitation import VERSION, StudyModel
from orthofit.client.studies.codings.agreement import Change
from orthofit.client.studies.codings.recoding import recode
from orthofit.client.studies.codings.survey import Survey
from orthofit.client.studies.guards.cells import find_two_valued
from orthofit.client.studies.guards.classify import classify
from orthofit.client.studies.guards.filters import count_filter_cells
from orthofit.client.studies.guards.reach import Oversight
from orthofit.client.studies.tables.fingerprint import take_fingerprint
from orthofit.common.errors import InputError

from .hello import CodedHello, ColumnHello, GuardedHello, Hello
from .own_check import Verdict, check_levels, check_own_rows
from .own_times import check_kinds, check_values
from .roles import assign_site_roles

_ALL_DIFFERENT_ROWS = 10
_NOT_IN_FINGERPRINT = {"codings": {"__all__": {"codes", "recoded"}}}  # some stored journals' hellos lack these


class Site(AbstractContextManager["Site"]):
    """`hello` is what will leave. The rest stays here.

    `scan` has the rows that pass the model's filter, and `filter_cells` counts those in that filter's cells.
    `fingerprint` changes with any value that the model reads. `tallies` counts each text column's spellings, and
    `constant` has the columns with one value in all rows. `kind` classifies the model, and `verdict` is what the guards
    make of this site's own rows. `version` is the invitation's, and `owner` this site's name in it. In a network,
    the `oversight` decides on a row that stands out, and on the filter's cells.

    Two faults may go once the sites have translated their codings, so they wait until then. `none_passes` is the
    warning that the filter leaves no row, and `awaits_labels` says that a logistic target has codes such as 1 and 2.
    """

    def __init__(
        self,
        source: object,
        model: StudyModel,
        options: ReadOptions,
        min_cell: int,
        progress: ScanProgress | None = None,
        version: int = VERSION,
        owner: str = "",
        oversight: Oversight | None = None,
    ) -> None:
        self.model, self.version, self._min_cell, self.oversight = model, version, min_cell, oversight
        with open_translated(source, options, expected_names(model.spec())) as table:
            self._own_categorical = set(map(table.finder().find, options.categorical))
            table, roles = assign_site_roles(table, model, self._own_categorical, version, owner)
            self.table, self.roles, self._names = table, roles, table.finder()
            table.singles_as_stored = version < 5
            scan = scan_table(table, self._kinds(), options, progress=progress, parsers=cluster_parsers(roles))
        read = list(dict.fromkeys([*roles.columns(), *(roles.where.columns if roles.where else ())]))
        self._whole = self.scan = select_rows(scan, table, [roles.own_where] if roles.own_where else [], read)
        try:
            self.hello = self._introduce()
            labels = (each.digests() for each in self._whole.columns.values() if isinstance(each, IdentifierParser))
            # A network's site has the fingerprint of its whole table.
            described = self.hello.model_dump(exclude=_NOT_IN_FINGERPRINT)
            self.fingerprint = "" if oversight else take_fingerprint(self._whole, described, labels)
        except BaseException:
            self.__exit__()
            raise

    def __exit__(self, *details: object) -> None:
        self._whole.spill.close()
        self.scan.spill.close()

    def greet(self) -> Any:
        """The hello, unless the guards refuse. Even levels can hold a value, as those of C(x * (age == 50)) do."""
        if self.verdict.refusal:
            raise self.verdict.refusal
        if self.verdict.warning and self.oversight:
            self.oversight.weigh_outlier(self.verdict.warning)
        return self.hello

    def translate(self, changes: Mapping[str, Change]) -> list[str]:
        """Recode some columns, and check the rows anew. Returns the warnings that have not been given before."""
        known = len(self.table.notes)
        if changes:
            recoded = recode(self._whole, self.table, changes)
            self.__exit__()
            self._whole = self.scan = recoded
            self.hello = self._introduce()
        return self.table.notes[known:]

    def has_value(self, name: str, value: str) -> bool:
        chunks = ScannedRows(self._whole, [name]).complete_chunks(1)
        return any((as_numbers(chunk.values[name]) == float(value)).any() for chunk in chunks)

    def _kinds(self) -> dict[str, ColumnKind | None]:
        """A column that is compared with a word is text here, as other sites may have labels for its codes."""
        kinds, roles = required_kinds(self.roles), self.roles
        for each in (*roles.expressions(), *([roles.where] if roles.where else ())) if self.version >= 5 else ():
            words = compared_words(each.part)
            kinds.update({name: "text" for name, word in words if isinstance(as_code(word), str)})
        return kinds

    def _filter(self) -> None:
        roles, whole, self.filter_cells = self.roles, self._whole, np.empty(0, np.int64)
        if roles.where:
            selection = Selection(roles.where, self.table, one_of_many=True)
            self.scan = selection.apply(whole, roles.columns())
        if roles.where and not self.oversight:
            needed = [name for name in roles.columns() if whole.columns[name].missing < whole.height]
            weights = roles.weights if roles.weights in needed else None
            self.filter_cells = count_filter_cells(selection, roles.where, whole, needed, weights)

    def _introduce(self) -> Hello:
        """The hello tells of the rows before the model's filter, which could otherwise aim it at one person."""
        self._filter()
        whole, table, roles, min_cell = self._whole, self.table, self.roles, self._min_cell
        parsers = {name: whole.columns[name] for name in roles.columns()}
        empty = [name for name, column in parsers.items() if column.missing == whole.height]
        rows = ScannedRows(whole, [name for name in parsers if name not in empty])
        height, tallies = tally_levels(rows)
        self.tallies, gaps = tallies, []
        if not height or not roles.implied.issuperset(empty):
            height, tallies = 0, {}
            gaps = empty or sorted(parsers, key=lambda name: parsers[name].missing, reverse=True)[:3]
            gaps = [name for name in gaps if parsers[name].missing]
            cause = "it has no values in" if empty else "each has a missing value, most often in"
            table.note(f"no row of {table.label} can be used: {cause} {listed(gaps)}")
        elif empty:
            table.note(
                f"{table.label} has no values in {listed(empty)}. If another owner has, none of its rows is used"
            )
        for note in self.scan.notes(rows.names, table.label):
            table.note(note)
        self._code_provisionally(rows)
        if roles.survival and height:
            check_kinds(roles.survival, rows, tallies)
        usable = [each for each in roles.expressions() if height and set(each.columns).isdisjoint(empty)]
        levels = {name: ordered(tallies.get(name, ())) for name in parsers}
        survey = Survey(table, roles, whole, rows if height else None, levels, min_cell)
        self.constant, self.none_passes, self.awaits_labels = survey.constant, "", False
        kept = self._kept(rows) if height else None
        if kept:
            self._check_target_codes(kept, usable, survey)
            self._check_rows(kept, roles, usable)
        numeric_levels = {
            each.text: distinct_numbers(each, rows, table.label) for each in usable if _needs_numeric_levels(each, rows)
        }
        columns = [
            ColumnHello(
                name=name,
                kind=None if name in empty else column.kind,
                levels=levels[name],
                declared=name in roles.declared,
            )
            for name, column in parsers.items()
        ]
        if min_cell:
            for name, shown in (*levels.items(), *numeric_levels.items()):
                self._refuse_identifier(name, len(shown), height)
        self.kind, self.verdict = classify(roles), Verdict()
        if kept:
            present = replace(roles, products=[term for term in roles.products if set(usable) >= set(term)])
            self.verdict = check_own_rows(kept, present, classify(present), min_cell, table.label, self.version < 4)
        if min_cell and (roles.where or roles.weights):
            computed = [each for each in self.kind.free if each.text in numeric_levels]
            self.verdict.refusal = self.verdict.refusal or check_levels(rows, computed, min_cell)
        if self.verdict.warning and not self.verdict.refusal:
            table.note(self.verdict.warning)
        named = {name for word in mentioned_names(self.model.formula or "") for name in self._names.matches(word)}
        named.update(map(self._names.find, self.model.categorical))
        known = NameFinder([*table.names, *table.hidden], table.label)
        hello = Hello(
            min_cell=min_cell,
            header=[name for name in table.names if name in whole.columns or name in named],
            unknown_drops=[name for name in self.model.drop if not known.matches(name)],
            columns=columns,
            numeric_levels=numeric_levels,
        )
        return self._extend(hello, rows if height else None, kept, gaps, survey)

    def _kept(self, rows: ScannedRows) -> ScannedRows | None:
        """Those of the complete `rows` that pass the filter, or None if none does."""
        kept = replace(rows, scan=self.scan)
        if self.roles.where and next(kept.complete_chunks(1), None) is None:
            note = f"no row of {self.table.label} can be used: none that is complete passes --where"
            if any(self._whole.columns[name].kind == "text" for name in self.roles.where.columns):
                self.none_passes = note
            else:
                self.table.note(note)
            return None
        return kept

    def _extend(
        self, hello: Hello, rows: ScannedRows | None, kept: ScannedRows | None, gaps: list[str], survey: Survey
    ) -> Hello:
        """Add what the later versions show. `rows` is None if there are none, and so is `kept`."""
        roles, levels = self.roles, {each.name: each.levels for each in hello.columns}
        if self.version < 4:
            return hello
        # Only in a product does it matter, so no other column's is told.
        crossed = {name for each in self.kind.crossings if each.is_product for name in each.columns}
        wanted = [name for name in levels if name in crossed]
        two_valued = find_two_valued(rows, wanted) if rows and set(wanted) <= set(rows.names) else wanted
        hello = GuardedHello(**dict(hello), two_valued=list(two_valued))
        if self.version < 5:
            return hello
        two_way = roles.family in ("binomial", COX) and (kept is None or self._is_two_way(kept))
        return CodedHello(
            **dict(hello), codings=survey.codings, gaps=gaps, two_way=two_way, adds_owner=bool(roles.owner)
        )

    def _is_two_way(self, rows: ScannedRows) -> bool:
        """Whether the target may be. Levels are judged once they are pooled."""
        target = self.roles.target
        if target.stateful_calls:
            return False
        if target.categorical or isinstance(target(rows.no_values()), Categories):
            return True
        return tally_target(rows, self.roles, Factor(target), self.table.label) is not None

    def _code_provisionally(self, rows: ScannedRows) -> None:
        """Give each text column its own levels, and those in the formula, which perhaps only other sites have."""
        words = [level_name(word) for word in mentioned_names(self.model.formula or "")]
        for name in rows.names:
            if self.scan.columns[name].kind == "text":
                met = self.scan.columns[name].levels.names
                keys = set(map(code_key, met))
                labels = rows.labels[name] = labels_by_code(self.table.value_labels.get(name, {}))
                absent = BOOLEAN if set(met) <= set(BOOLEAN) else words + _whole_numbers(self.model.formula or "")
                named = (word if word in met else labels.get(code_key(word), word) for word in absent)
                more = dict.fromkeys(word for word in named if code_key(word) not in keys)
                rows.coding[name] = [*met, *more], np.arange(len(met))

    def _check_target_codes(self, rows: ScannedRows, expressions: list[Expression], survey: Survey) -> None:
        """Another owner may have labels for the two codes, but that shows only if both are common enough to leave."""
        target = self.roles.target
        if self.model.family == "binomial" and target in expressions:
            try:
                refuse_other_codes(rows, target, self.table.label, in_study=True)
            except InputError:
                if self.version < 5 or not any(each.pair for each in survey.codings if each.name == target.column):
                    raise
                self.awaits_labels = True

    def _check_rows(self, rows: ScannedRows, roles: Roles, expressions: list[Expression]) -> None:
        if roles.weights and roles.weights in rows.names:
            check_weights(self.table, rows, roles.weights)
        if roles.survival:
            check_values(roles.survival, rows, self.table.label)
        family, kinds = FAMILIES.get(self.model.family), {name: each.kind for name, each in self.scan.columns.items()}
        for offset in (each for each in roles.offsets if each in expressions):
            check_offset(Factor(offset), kinds)
        for expression in expressions:
            is_checked_target = family and expression is roles.target and not self.awaits_labels
            if expression.stateful_calls or (expression.lookup and not is_checked_target):
                continue
            for chunk in rows.complete_chunks(1):
                if not isinstance(values := expression(chunk.values), Categories):
                    require_finite(values, expression.text, chunk.row_numbers, self.table.label)
                    if family and is_checked_target and not expression.categorical:
                        family.check_values(as_numbers(values), expression.text, self.table.label)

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
