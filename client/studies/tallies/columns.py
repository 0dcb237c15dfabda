"""A site's columns one by one, each with its own missing values, and under the levels that the sites share."""

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from orthofit.client.inputs.tables import ReadOptions
from orthofit.client.inputs.tables.cells.forms import ColumnKind
from orthofit.client.inputs.tables.cells.levels import level_name, number_name, ordered, spelling_key
from orthofit.client.inputs.tables.cells.scan import ScanProgress, scan_table
from orthofit.client.inputs.tables.formulas.expression import Expression
from orthofit.client.inputs.tables.formulas.filters import TRUE, UNKNOWN, compared_words, conditions, parse_filter
from orthofit.client.inputs.tables.formulas.operations import as_code
from orthofit.client.inputs.tables.names import MissingNameError, quoted
from orthofit.client.inputs.tables.selection import Selection
from orthofit.client.inputs.tables.table import Floats, Integers, Table
from orthofit.client.inputs.tables.translated import open_translated
from orthofit.client.studies.codings.agreement import Agreement, Codings, agreed_spellings, pooled_labels, pooled_order
from orthofit.client.studies.codings.mismatch import find_mismatches, find_unknown_words
from orthofit.client.studies.codings.recoding import recode
from orthofit.client.studies.codings.survey import FEW_LEVELS, Coding
from orthofit.client.studies.guards.classify import is_bare, is_simple_cut
from orthofit.client.studies.guards.reach import is_one_of, negated, render
from orthofit.client.studies.protocol.requests import Program, Refusal, share_result
from orthofit.client.studies.rows.columns import PooledHeader, match_by_name
from orthofit.client.studies.rows.roles import MissingColumn
from orthofit.common.records import Record

MOST_LEVELS = 50  # that a site shows of one column, the commonest first
FEW_VALUES = 10  # whole numbers with fewer different values than this are taken for codes

_CONDITION_SIGNS = frozenset("<>=")


@dataclass(frozen=True)
class Wanted:
    """What an analysis reads, as the question names it. Each of the `sorters` is a column or a condition.

    The `times` must hold numbers, and nothing is shown of their values. If it `has_event`, that is the first sorter.
    """

    columns: Sequence[str] = ()
    sorters: Sequence[str] = ()
    times: Sequence[str] = ()
    categorical: Sequence[str] = ()
    where: str | None = None
    has_event: bool = False


@dataclass(frozen=True)
class Named:
    """The same, matched to one header. A sorter that is a column is its name."""

    columns: list[str]
    sorters: list[str | Expression]
    times: list[str]
    categorical: list[str]
    where: Expression | None

    @classmethod
    def match(cls, wanted: Wanted, header: Table) -> "Named":
        finder = header.finder()

        def sorter(text: str) -> str | Expression:
            is_condition = not finder.matches(text) and (_CONDITION_SIGNS & set(text) or " in " in text)
            return parse_filter(text, finder, "the condition") if is_condition else finder.find(text)

        try:
            return cls(
                list(dict.fromkeys(map(finder.find, wanted.columns))),
                list(map(sorter, wanted.sorters)),
                list(map(finder.find, wanted.times)),
                list(map(finder.find, wanted.categorical)),
                None if wanted.where is None else parse_filter(wanted.where, finder),
            )
        except MissingNameError as error:
            raise MissingColumn(f"its table has no column {quoted(error.wanted)}.", f"({error})") from None

    def conditions(self) -> list[Expression]:
        return [each for each in (*self.sorters, self.where) if isinstance(each, Expression)]

    def read(self) -> list[str]:
        in_conditions = (name for each in self.conditions() for name in each.columns)
        as_they_are = (each for each in self.sorters if isinstance(each, str))
        return list(dict.fromkeys([*self.columns, *as_they_are, *self.times, *in_conditions]))

    def free_form(self) -> list[str]:
        """The conditions that do more than compare columns with constants."""
        pieces = ((each, piece) for each in self.conditions() for piece in conditions(each.part))
        return list(dict.fromkeys(each.text for each, piece in pieces if not (is_simple_cut(piece) or is_bare(piece))))


class Greeting(Record):
    """`few` has, for each column of codes in numbers, those that enough rows have."""

    min_cell: int
    codings: list[Coding]
    few: dict[str, list[str]]


@dataclass(frozen=True)
class Sorted:
    """Rows by class. `codes` are positions in `levels`, or one more for a level that no site has shown, or -1.

    `condition` says which rows have one of some levels, as the ledger writes it. `needs` are the columns behind it.
    It `is_lacked` if some site has no value at all in such a column.
    """

    name: str
    levels: list[str]
    codes: Integers
    needs: list[str]
    condition: Callable[[Sequence[str]], str]
    labels: dict[str, str] = field(default_factory=dict)
    is_lacked: bool = False


class SiteColumns:
    """Once the sites `agree`, it serves the rows that pass the filter. `named` then has the first site's names.

    `notes` are the same at every site, and `table.notes` are this site's own.
    """

    def __init__(
        self, source: object, reading: ReadOptions, wanted: Wanted, min_cell: int, progress: ScanProgress | None
    ) -> None:
        self._wanted, self._own_min_cell = wanted, min_cell
        with open_translated(source, reading, ()) as self.table:
            self._own = self.named = Named.match(wanted, self.table)
            declared = {*self.table.declared_levels, *map(self.table.finder().find, reading.categorical)}
            self._declared = {*declared, *self._own.categorical} - {*self._own.times}
            self._scan = scan_table(self.table, self._kinds(), reading, progress=progress)
        for note in self._scan.notes(self._scan.columns, self.table.label):
            self.table.note(note)
        self.notes: list[str] = []
        self.mismatches: dict[str, list[str]] = {}  # those of the notes that tell of another coding, by column
        self.min_cell = min_cell

    def close(self) -> None:
        self._scan.spill.close()

    def _kinds(self) -> dict[str, ColumnKind | None]:
        words = (pair for each in self._own.conditions() for pair in compared_words(each.part))
        texts = self._declared | {name for name, word in words if isinstance(as_code(word), str)}
        return {name: "text" if name in texts else None for name in self._own.read()}

    def _whole(self, name: str) -> Floats:
        at, column = 1 + list(self._scan.columns).index(name), self._scan.columns[name]
        return np.asarray(np.concatenate([piece[at] for piece in self._scan.spill]) * column.scale)

    # What is shown of each column. It tells of the rows before the filter, which could otherwise aim it at one person.

    def _common(self, name: str) -> tuple[list[str], bool]:
        """The values that enough rows have, and whether the column has few. None are shown of one that has many."""
        column, values, enough = self._scan.columns[name], self._whole(name), max(self._own_min_cell, 1)
        if column.kind == "text":
            counts = np.bincount(values[~np.isnan(values)].astype(np.int64))
            commonest = np.argsort(-counts, kind="stable")[:MOST_LEVELS].tolist()
            return ordered(column.levels.names[code] for code in commonest if counts[code] >= enough), True
        if name in self._own.times or column.kind != "number" or len(np.unique(values[:1000])) > FEW_VALUES:
            return [], False
        distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
        is_few = len(distinct) < FEW_VALUES and bool((distinct == np.floor(distinct)).all())
        return list(map(number_name, distinct[counts >= enough].tolist())) * is_few, is_few

    def _greet(self) -> Greeting:
        codings, few = [], dict[str, list[str]]()
        computed = {name for each in self._own.conditions() for name in each.columns}
        for name, column in self._scan.columns.items():
            (common, is_few), is_text = self._common(name), column.kind == "text"
            labels = {
                number_name(code): level_name(each) for code, each in self.table.value_labels.get(name, {}).items()
            }
            order = list(map(level_name, self.table.declared_levels.get(name, ()))) * is_text
            shown = {
                code: each for code, each in labels.items() if is_text and (len(labels) <= FEW_LEVELS or each in common)
            }
            few |= {name: common} if is_few and not is_text else {}
            coding = Coding(
                name=name,
                kind=None if column.missing == self._scan.height else column.kind,
                levels=common * is_text,
                labels=shown,
                order=[level for level in order if len(order) <= FEW_LEVELS or level in common],
                by_code=not is_text or name in computed,
                pair=common * (not is_text and len(common) == 2),
                varied=not is_text and (not is_few or len(common) > 2),
                codes=common * (not is_text and len(common) > 2),
                recoded=bool(column.rule.recode),
            )
            codings.append(coding)
        return Greeting(min_cell=self._own_min_cell, codings=codings, few=few)

    def describe(self) -> str:
        greeting = self._greet()
        shown = {each.name: each.levels or greeting.few.get(each.name) for each in greeting.codings}
        parts = (f'"{name}"' + f" (with {', '.join(levels or ())})" * bool(levels) for name, levels in shown.items())
        return f"the names, kinds and common levels of the columns {', '.join(parts)}, and which of them are recoded"

    def agree(self, owners: Sequence[str], number: int) -> Program[None]:
        """Translate what other sites code differently, as a fit does. It takes a second step if any site must."""
        greetings = yield from share_result(self.describe(), Greeting, self._greet)
        codings, owner = _by_column(owners, greetings), owners[number - 1]
        event = self._own.sorters[0] if self._wanted.has_event else None
        agreements = {name: Agreement(name, each, False, each[owner].name == event) for name, each in codings.items()}
        if any(each.changes for each in agreements.values()):
            own = {
                codings[name][owner].name: each.changes[owner]
                for name, each in agreements.items()
                if owner in each.changes
            }
            with closing(self._scan.spill):
                self._scan = recode(self._scan, self.table, own)
            greetings = yield from share_result(f"once more: {self.describe()}", Greeting, self._greet)
            codings = _by_column(owners, greetings)
        self._codings, self._own_names = codings, {name: each[owner].name for name, each in codings.items()}
        self._few = {
            name: [g.few.get(c.name) for g, c in zip(greetings, each.values(), strict=True)]
            for name, each in codings.items()
        }
        self.spellings = agreed_spellings(agreements)
        self.min_cell = max(each.min_cell for each in greetings)
        unread = [name for name in self._wanted.categorical if not PooledHeader(list(codings)).finder().matches(name)]
        self.named = Named.match(self._wanted, PooledHeader([*codings, *unread]))
        words = [pair for each in self.named.conditions() for pair in compared_words(each.part)]
        self.notes = [note for each in agreements.values() for note in each.notes]
        for name, each in codings.items():
            self.mismatches[name] = list(find_mismatches(name, each, False))
            self.notes += self.mismatches[name]
            self.notes += find_unknown_words(name, each, [word for column, word in words if column == name])
        self._passing = slice(None) if self._own.where is None else self._truth(self._own.where) == TRUE

    # The rows that pass the filter

    def _truth(self, condition: Expression) -> Floats:
        pieces = Selection(condition, self.table, one_of_many=True).pieces(self._scan)
        return np.concatenate([each.truth() for each in pieces])

    @property
    def height(self) -> int:
        return self._scan.height if isinstance(self._passing, slice) else int(np.count_nonzero(self._passing))

    @property
    def labels(self) -> dict[str, dict[str, str]]:
        return {name: labels for name, each in self._codings.items() if (labels := pooled_labels(each))}

    def kind(self, name: str) -> ColumnKind | None:
        return next((each.kind for each in self._codings[name].values() if each.kind), None)

    def numbers(self, name: str) -> Floats:
        return self._whole(self._own_names[name])[self._passing]

    def levels(self, name: str) -> list[str] | None:
        """None for a column of measurements."""
        codings, few = self._codings[name], [each for each in self._few[name] if each is not None]
        if self.kind(name) != "text":
            values = ordered({value for each in few for value in each})
            return values if len(few) == len(codings) and 0 < len(values) < FEW_VALUES else None
        spellings: dict[str, str] = {}
        for level, _ in Counter(level for each in codings.values() for level in each.levels).most_common():
            spellings.setdefault(spelling_key(level), level)
        return ordered(spellings.values(), pooled_order(codings))

    def by_level(self, name: str, also: Sequence[str] = ()) -> Sorted:
        """`also` has levels that no site has shown."""
        if (levels := self.levels(name)) is None:
            raise Refusal(
                f"column {quoted(name)} has too many different numbers, or none, to sort the rows by. Compare it with "
                f"a number instead, as in {quoted(f'{name} > 0')}."
            )
        column, values, levels = self._scan.columns[self._own_names[name]], self.numbers(name), [*levels, *also]
        distinct, places = np.unique(values[present := ~np.isnan(values)], return_inverse=True)
        own = (
            column.levels.names[int(each)] if column.kind == "text" else number_name(each) for each in distinct.tolist()
        )
        known, codes = {spelling_key(level): code for code, level in enumerate(levels)}, np.full(len(values), -1)
        codes[present] = np.array([known.get(spelling_key(each), len(levels)) for each in own], np.int64)[places]
        return Sorted(
            name, levels, codes, [name], partial(is_one_of, name), self.labels.get(name, {}), self._is_lacked([name])
        )

    def _is_lacked(self, names: Sequence[str]) -> bool:
        return any(each.kind is None for name in names for each in self._codings[name].values())

    def sort(self, position: int) -> Sorted:
        """By one of the sorters."""
        own, pooled = self._own.sorters[position], self.named.sorters[position]
        if isinstance(pooled, str):
            return self.by_level(pooled)
        assert isinstance(own, Expression)
        truth, text = self._truth(own)[self._passing], render(pooled.part)
        ways = {"False": negated(text), "True": text}
        codes = np.where(truth == UNKNOWN, -1, truth).astype(np.int64)

        def condition(some: Sequence[str]) -> str:
            return " or ".join(f"({ways[each]})" for each in some)

        return Sorted(pooled.text, list(ways), codes, [], condition, is_lacked=self._is_lacked(pooled.columns))


def _by_column(owners: Sequence[str], greetings: Sequence[Greeting]) -> dict[str, Codings]:
    matched = match_by_name(owners, [each.codings for each in greetings])
    return {name: dict(zip(owners, at_sites, strict=True)) for name, at_sites in matched.items()}
