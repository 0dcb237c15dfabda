"""A table as its dictionary reads it: under the model's names, with blanks filled in and values recoded.

The rest of a column's rule needs parsed values. So its parser finds the marks for missing values and the scale in
`Table.rules`.
"""

import difflib
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence, Set
from contextlib import closing, contextmanager
from dataclasses import replace

import polars as pl

from orthofit.common.errors import InputError

from .cells.levels import code_key, labels_by_code, level_name, number_name
from .dictionary import ColumnRule, Dictionary, is_number
from .formats.sources import open_table
from .missing import MISSING_NUMBER, usual_marks
from .names import MissingNameError, NameFinder, fold, listed, quoted
from .options import ReadOptions
from .table import Batches, Integers, Table

EVERY_COLUMN = "*="  # before a token of --na, it says that the rest names no column


@contextmanager
def open_translated(
    source: object,
    options: ReadOptions,
    expected: Sequence[str],
    levels: Sequence[str] = (),
    needed: Collection[str] | None = None,
) -> Iterator[Table]:
    """`open_table`, with the options' dictionary and marks for missing values applied.

    A table for predictions may lack a column of the dictionary, unless it is `needed`.
    """
    if isinstance(source, Table):  # it has been through here before
        yield source
        return
    dictionary = options.dictionary or Dictionary()
    in_file = [rule.source or name for name, rule in dictionary.columns.items()]
    codes = [code for rule in dictionary.columns.values() for code in rule.recode]
    with open_table(source, options, [*expected, *in_file], [*levels, *codes]) as table:
        if not (dictionary.columns or dictionary.where or any("=" in token for token in options.na)):
            table.na = options.na
            yield table
        else:
            yield TranslatedTable(table, dictionary, options, needed)


def split_mark(token: str, names: NameFinder) -> tuple[str | None, str]:
    """A token of --na as the column that it is for, or None for all, and the mark. Either may hold an equals sign."""
    for place in (place for place, character in enumerate(token) if character == "="):
        if names.matches(token[:place]):
            return names.find(token[:place]), token[place + 1 :]
    return None, token.removeprefix(EVERY_COLUMN)


def _codes_of(marks: Sequence[str], labels: Mapping[float, str]) -> list[str]:
    wanted = set(map(fold, marks))
    return [number_name(code) for code, label in labels.items() if fold(label) in wanted]


class TranslatedTable(Table):
    """A column that the dictionary takes `from` another stands in that one's place."""

    def __init__(
        self, table: Table, dictionary: Dictionary, options: ReadOptions, needed: Collection[str] | None
    ) -> None:
        vars(self).update(vars(table))
        self._table, self._dictionary = table, dictionary
        self.rules, self.where = dict(self._find_rules(needed)), dictionary.where
        self._sources = self._arrange()
        self.names = list(self._sources)
        self.na = tuple(self._take_marks(options.na))
        self._describe_columns()
        self._recoders = {
            name: Recoder(rule, table.value_labels.get(self._sources[name], {}), self.na, options.keep)
            for name, rule in self.rules.items()
            if rule.recode
        }

    def _find_rules(self, needed: Collection[str] | None) -> Iterator[tuple[str, ColumnRule]]:
        finder, taken = self._table.finder(), set()
        for name, rule in self._dictionary.columns.items():
            try:
                source = finder.find(rule.source or name)
            except MissingNameError as error:
                if needed is None or difflib.get_close_matches(fold(name), list(map(fold, needed)), cutoff=0.8):
                    raise InputError(f"{self._dictionary.label} does not fit: {error}") from None
                continue
            if (name := name if rule.source else source) in taken:
                raise InputError(f"{self._dictionary.label} has the column {quoted(name)} twice")
            taken.add(name)
            yield name, replace(rule, source=None if source == name else source)

    def _arrange(self) -> dict[str, str]:
        """Each column's name, with its name in the file."""
        by_source: dict[str, list[str]] = {}
        for name, rule in self.rules.items():
            by_source.setdefault(rule.source or name, []).append(name)
        renamed, sources = {fold(name) for name, rule in self.rules.items() if rule.source}, {}
        for old in self._table.names:
            if old not in by_source and fold(old) in renamed:
                self.note(f"{quoted(old)} of {self.label} is left out, as the dictionary gives that name to another")
            else:
                sources.update(dict.fromkeys(by_source.get(old, [old]), old))
        return sources

    def _take_marks(self, tokens: Sequence[str]) -> Iterator[str]:
        """Add the marks that are for one column to its rule, and yield the others."""
        for token in tokens:
            name, mark = split_mark(token, self.finder())
            if name is not None:
                rule = self.rules.get(name, ColumnRule())
                self.rules[name] = rule.with_flags([mark])
                continue
            if mark == token and "=" in token and any(map(str.isalpha, left := token.partition("=")[0])):
                absent = f"--na {quoted(token)}: {self.label} has no column {quoted(left)}"
                if close := difflib.get_close_matches(fold(left), self.names + self._table.names, n=1):
                    renamed = [new for new, old in self._sources.items() if old == close[0]]
                    raise InputError(f"{absent}. Did you mean {quoted((renamed or close)[0])}?")
                self.note(f"{absent}, so all of it is taken for a mark. If that is meant, write {EVERY_COLUMN} first")
            yield mark

    def _describe_columns(self) -> None:
        """Carry what the source says of its columns over to their new names, as far as it still holds."""
        table, rules = self._table, {name: self.rules.get(name, ColumnRule()) for name in self.names}
        self.unnamed = {name for name in table.unnamed if self._sources.get(name) == name}
        self.repeats = {name: old for name, old in table.repeats.items() if name in rules and old in rules}
        self.declared_levels, self.value_labels = {}, {}
        for name, source in self._sources.items():
            rule, labels = rules[name], table.value_labels.get(source, {})
            if rule.recode:
                continue
            if by_label := _codes_of(rule.missing, labels):
                flagged = (*rule.flagged, *_codes_of(rule.flagged, labels))
                self.rules[name] = replace(rule, missing=(*rule.missing, *by_label), flagged=flagged)
            if labels and rule.scale == 1:
                self.value_labels[name] = dict(labels)
            if source in table.declared_levels and rule.scale == 1:
                self.declared_levels[name] = table.declared_levels[source]
        places = [None if rules[name].recode else table.names.index(old) for name, old in self._sources.items()]
        self.sample = [[row[at] if at is not None and at < len(row) else "" for at in places] for row in table.sample]

    def batches(self, names: Sequence[str], plain: Set[str]) -> Batches:
        uses = Counter(self._sources[name] for name in names)
        as_written = {name for name, rule in self.rules.items() if rule.recode or rule.blank is not None}
        may_be_plain = {self._sources[name]: name for name in names if name not in as_written}
        plain_sources: set[str] = set()
        with closing(self._table.batches(list(uses), plain_sources)) as batches:
            for batch in batches:
                read = dict(zip(uses, batch.columns, strict=True))
                columns = [self._translate(name, read[self._sources[name]], batch.rows) for name in names]
                yield replace(batch, columns=columns)
                for source, name in may_be_plain.items():
                    (plain_sources.add if name in plain and uses[source] == 1 else plain_sources.discard)(source)

    def _translate(self, name: str, cells: pl.Series, rows: Integers) -> pl.Series:
        rule = self.rules.get(name)
        if rule is None or cells.dtype.is_nested() or cells.dtype in (pl.Object, pl.Binary):  # its parser refuses it
            return cells
        cells = cells.fill_nan(None) if cells.dtype.is_float() else cells
        if rule.recode:
            return self._recode(name, cells, rows)
        return cells if rule.blank is None else self._fill(name, cells, rule.blank)

    def _fill(self, name: str, cells: pl.Series, blank: str) -> pl.Series:
        if labels := self.value_labels.get(name):
            code = next((code for code, label in labels.items() if fold(label) == fold(blank)), None)
            if code is None and not is_number(blank):
                labels[code := min(labels) - 1] = blank
            blank = blank if code is None else repr(code)
        if cells.dtype.is_numeric() and is_number(blank):
            dtype = pl.Float32 if cells.dtype == pl.Float32 else pl.Float64
            return cells.cast(dtype).fill_null(pl.Series([float(blank)], dtype=dtype))
        cells = cells.cast(pl.String).fill_null("")
        return cells.set(cells.str.strip_chars() == "", blank)

    def _recode(self, name: str, cells: pl.Series, rows: Integers) -> pl.Series:
        rule, cells, values = self.rules[name], cells.cast(pl.String).fill_null(""), []
        firsts = cells.arg_unique()
        for cell, first in zip(distinct := cells.gather(firsts), firsts, strict=True):
            if (value := self._recoders[name].find(cell)) is None:
                raise InputError(
                    f"{self.cell(self._sources[name], rows[first])}: {quoted(level_name(cell))} is not among the "
                    f"values that {self._dictionary.label} recodes, which are {listed(list(rule.recode))}. Add it to "
                    "the column's recode, or to its missing"
                )
            values.append(value or None)
        new = pl.Series(values, dtype=pl.String)
        return cells.replace_strict(distinct, new if rule.gives_words else new.cast(pl.Float64))


class Recoder:
    """Finds a cell's new value by the cell as it is written or by its label, and then however it is padded or typed."""

    def __init__(
        self, rule: ColumnRule, labels: Mapping[float, str], marks: Sequence[str], keep: Sequence[str]
    ) -> None:
        self._blank, self._labels = rule.blank, labels_by_code(labels)
        self._exact = {level_name(old): new for old, new in rule.recode.items()}
        keys = Counter(map(code_key, self._exact))
        self._loose = {code_key(old): new for old, new in self._exact.items() if keys[code_key(old)] == 1}
        self._own_marks = {code_key(level_name(mark)) for mark in rule.missing}
        self._marks = usual_marks(keep) | {code_key(level_name(mark)) for mark in marks}
        self._among_numbers = all(map(is_number, rule.recode))

    def find(self, cell: str) -> str | None:
        """Empty for a missing value, and None for one that the rule does not know."""
        name = level_name(re.sub(r"^(\s*-?\d+),00?\s*$", r"\1", cell))
        if not name and self._blank is not None:
            found = self.find(self._blank)
            return self._blank if found is None else found
        names = [name, *([self._labels[name]] if name in self._labels else [])]
        keys = list(map(code_key, names))
        if not self._own_marks.isdisjoint(keys):
            return ""
        for found in (*map(self._exact.get, names), *map(self._loose.get, keys)):
            if found is not None:
                return found
        is_mark = not self._marks.isdisjoint([name, *keys]) or (self._among_numbers and name.lower() in MISSING_NUMBER)
        return "" if is_mark else None
