"""The identifier by which a seat's rows are matched: one column or several, and what its spelling suggests.

A seat never sees another's identifiers. So all that is said here comes from its own, and from which of them matched.
"""

import csv
import math
import re
from collections.abc import Iterator, Sequence, Set
from contextlib import closing
from dataclasses import replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from orthofit.client.inputs.tables.cells.forms import ColumnKind, Conventions
from orthofit.client.inputs.tables.cells.identifiers import SEPARATOR, Digest, IdentifierParser, Layouts, canonical
from orthofit.client.inputs.tables.dictionary import ColumnRule, rule_line
from orthofit.client.inputs.tables.missing import usual_marks
from orthofit.client.inputs.tables.names import MissingNameError, NameFinder, fold, listed, quoted
from orthofit.client.inputs.tables.table import Batches, Flags, Integers, Table
from orthofit.common.errors import InputError

# Each trait of an identifier: its pattern, its words, and the normalisation that removes it.
_TRAITS = {
    "padded": (r"^[^0-9]*0[0-9]", "leading zeros", "zeros"),
    "upper": (r"\p{Lu}", "capital letters", "case"),
    "lower": (r"\p{Ll}", "small letters", "case"),
    "separated": (SEPARATOR, "hyphens or other separators", "separators"),
}
_BITS = {trait: 1 << place for place, trait in enumerate(_TRAITS)}
_ANY_TRAIT = r"^0|[^0-9]"

# Excel writes a number of 12 digits or more as 1.23457E+11. Other programs lose digits from the 16th on.
_ROUNDED = r"^[0-9]([.,][0-9]{1,9})?E\+(1[1-9]|[2-9][0-9])$|^[0-9][.,][0-9]+[eE]\+(1[5-9]|[2-9][0-9])$"
_LONG, _CUT_SHORT = r"^[0-9]{16,}$", r"^[0-9]{15}0+$"
_FEW_LONG = 5
_RARE_CHANCE = 1e-3
_SAMPLE_CELLS = 2000
_NAMES_OF_IDENTIFIERS = re.compile(r"(.*[ _.])?(id|pid|mrn|key|patient|person|subject|participant)([ _.]?(id|no|nr))?")
_EXPORT_AGAIN = "No dictionary can bring the lost digits back. Export the table again, with identifiers stored as text"


def find_parts(names: NameFinder, columns: Sequence[str], wanted: str) -> list[str]:
    """The columns that --id names. A name with a comma is one column if the table has it."""
    parts = (
        [wanted] if names.matches(wanted) else next(csv.reader([" ".join(wanted.splitlines())], skipinitialspace=True))
    )
    found = []
    for part in parts or [wanted]:
        try:
            found.append(names.find(part))
        except MissingNameError as error:
            likely = [name for name in columns if _NAMES_OF_IDENTIFIERS.fullmatch(fold(name)) and name not in parts]
            line = rule_line(part, "from", likely[0] if len(likely) == 1 else None)
            raise InputError(
                f"{error}{'.' * (not str(error).endswith('?'))} Name its identifier with --id when you join, or give a "
                f"--dictionary with a line like {line}"
            ) from None
    if len(set(found)) < len(found):
        raise InputError("--id names a column twice")
    return found


class CompositeTable(Table):
    """A table with one more column, `identifier`, whose cells hold those of the columns `parts`."""

    def __init__(self, table: Table, parts: list[str]) -> None:
        vars(self).update(vars(table))
        self._table, self._parts, self.identifier = table, parts, ",".join(parts)
        while self.identifier in table.names:
            self.identifier += "_"
        self.names = [*table.names, self.identifier]

    def batches(self, names: Sequence[str], plain: Set[str]) -> Batches:
        own = list(dict.fromkeys([*(name for name in names if name != self.identifier), *self._parts]))
        plain_others: set[str] = set()
        with closing(self._table.batches(own, plain_others)) as batches:
            for batch in batches:
                columns = dict(zip(own, batch.columns, strict=True))
                columns[self.identifier] = pl.DataFrame({name: columns[name] for name in self._parts}).to_struct()
                yield replace(batch, columns=[columns[name] for name in names])
                for name in set(own) - set(self._parts):
                    (plain_others.add if name in plain else plain_others.discard)(name)


class _Spelling:
    """The traits of one column's identifiers, by position, and the lengths of those with and without padding.

    `separators` has those that stand first before a digit. Of the `long` identifiers, `cut_short` have only zeros after
    the 15th digit, as `by_chance` would be expected to.
    """

    def __init__(self) -> None:
        self.pieces: list[NDArray[np.uint8]] = []
        self.longest_padded, self.shortest_unpadded = 0, np.inf
        self.long, self.cut_short, self.by_chance = 0, 0, 0.0
        self.separators, self.layouts = set[str](), Layouts()

    def add(self, texts: pl.Series) -> None:
        traits, lengths = np.zeros(len(texts), np.uint8), texts.str.replace_all(r"\D", "").str.len_bytes().to_numpy()
        if texts.str.contains(_ANY_TRAIT).any():
            for trait, (pattern, _, _) in _TRAITS.items():
                traits[texts.str.contains(pattern).to_numpy()] |= _BITS[trait]
        self.pieces.append(traits)
        if (traits & _BITS["separated"]).any():
            self.separators.update(texts.str.extract(f"({SEPARATOR}+)[0-9]").drop_nulls().unique())
            self.layouts.add(texts.gather_every(len(texts) // _SAMPLE_CELLS + 1))
        padded = traits & _BITS["padded"] > 0
        self.longest_padded = max(self.longest_padded, int(lengths[padded].max(initial=0)))
        self.shortest_unpadded = min(self.shortest_unpadded, int(lengths[~padded & (lengths > 0)].min(initial=2**30)))
        if lengths.max(initial=0) > 15:
            digits = lengths[texts.str.contains(_LONG).to_numpy()]
            self.long, self.by_chance = self.long + len(digits), self.by_chance + (0.1 ** (digits - 15.0)).sum()
            self.cut_short += int(texts.str.contains(_CUT_SHORT).sum())

    @property
    def is_rounded(self) -> bool:
        return self.cut_short == self.long >= _FEW_LONG

    @property
    def is_partly_rounded(self) -> bool:
        """Whether far more end in zeros than chance explains, by Chernoff's bound."""
        found, expected = self.cut_short, max(self.by_chance, 1e-300)
        is_many = found > max(1, 1.2 * expected)
        return is_many and found * (1 + math.log(expected / found)) - expected < math.log(_RARE_CHANCE)

    def step_for(self, trait: str) -> str:
        """The normalisation that removes a trait. Separators must keep their places if those differ."""
        return "hyphens" if trait == "separated" and self.layouts.clash else _TRAITS[trait][2]

    def having(self) -> dict[str, Flags]:
        traits = np.concatenate([np.empty(0, np.uint8), *self.pieces])
        return {trait: traits & bit > 0 for trait, bit in _BITS.items()}


class LinkParser(IdentifierParser):
    """Parses the identifier, whose `parts` are columns. A mark for missing values applies only if it is for a part.

    With `all_marks`, as in a study from an earlier release, the marks for all columns apply too. The parts that are
    `trusted` may all end in zeros, as if they had been rounded.
    """

    def __init__(
        self,
        name: str,
        table: Table,
        conventions: Conventions,
        kind: ColumnKind | None,
        digest: Digest,
        parts: list[str],
        all_marks: bool,
        trusted: Set[str],
    ) -> None:
        super().__init__(name, table, conventions, kind, digest)
        self._marks = [*usual_marks(conventions.keep), *(conventions.na if all_marks else ())]
        self._spellings, self._trusted = {part: _Spelling() for part in parts}, trusted
        self._lists = [token for token in self._lists if token in self.rule.missing]

    def finish(self) -> None:
        for name, spelling in self._spellings.items():
            if spelling.is_rounded and name not in self._trusted:
                raise InputError(self._rounding(name))

    def _rounding(self, name: str) -> str:
        spelling = self._spellings[name]
        return (
            f"{spelling.cut_short:,} of the {spelling.long:,} long identifiers in {quoted(name)} of "
            f"{self._table.label} have only zeros after their 15th digit, as if rounded by a spreadsheet. "
            f"{_EXPORT_AGAIN}"
        )

    def explain_repeats(self) -> Iterator[str]:
        """Sentences on how different identifiers may have become the same."""
        for name, spelling in self._spellings.items():
            if spelling.is_partly_rounded:
                yield f"{self._rounding(name)}."
            if steps := self._table.rules.get(name, ColumnRule()).normalise:
                yield (
                    f"They are compared after the dictionary's rule {rule_line(name, 'normalise', list(steps))}. "
                    "If those rows are different people in the file, that rule does not suit it."
                )

    def _identify(self, cells: pl.Series, rows: Integers) -> pl.Series:
        columns = cells.struct.unnest().get_columns() if len(self._spellings) > 1 else [cells]
        texts = [self._part(name, column, rows) for name, column in zip(self._spellings, columns, strict=True)]
        whole = texts[0]
        for more in texts[1:]:
            whole = whole + " " + more  # no part has a space
        for spelling, part in zip(self._spellings.values(), texts, strict=True):
            spelling.add(part.filter(whole.is_not_null()))
        return whole

    def _part(self, name: str, cells: pl.Series, rows: Integers) -> pl.Series:
        texts = self._as_text(name, cells, rows)
        if texts.str.contains("+", literal=True).any():
            for first in texts.str.strip_chars().str.contains(_ROUNDED).fill_null(False).arg_true()[:1]:
                raise InputError(
                    f"{self._table.cell(name, rows[first])}: the identifier {quoted(texts[first])} has been rounded, "
                    f"as spreadsheets do to long numbers. {_EXPORT_AGAIN}"
                )
        return self._spell(name, canonical(texts))

    def _advice(self, name: str, steps: list[str]) -> str:
        done = self._table.rules.get(name, ColumnRule()).normalise
        line = rule_line(name, "normalise", list(dict.fromkeys([*done, *steps])))
        return f"every owner needs a --dictionary with the line {line}, under its own name for that column"

    def notes(self) -> list[str]:
        """What the identifiers suggest by themselves, before any is matched."""
        notes = [note for name, spelling in self._spellings.items() for note in self._inconsistencies(name, spelling)]
        return [*notes, *self._hint_at_uneven_numbers(), *self._hint_at_lists()]

    def _inconsistencies(self, name: str, spelling: _Spelling) -> Iterator[str]:
        has, where = spelling.having(), f"the identifiers in {quoted(name)} of {self._table.label}"
        upper, lower = has["upper"] & ~has["lower"], has["lower"] & ~has["upper"]
        is_partly_separated = has["separated"].any() and not has["separated"].all()
        can_remove = is_partly_separated and not spelling.layouts.clash
        mixed = {
            "zeros": (
                "some have leading zeros, and shorter ones have none",
                spelling.shortest_unpadded < spelling.longest_padded,
            ),
            "case": (
                "some are in capitals, and some in small letters",
                min(upper.sum(), lower.sum()) > (has["upper"] & has["lower"]).sum(),
            ),
            "separators": ("some have hyphens or other separators, and some have none", can_remove),
            "hyphens": (
                f"their separators differ, as {listed(sorted(spelling.separators), 4)} do",
                len(spelling.separators) > 1 and not can_remove,
            ),
        }
        if is_partly_separated and not can_remove:
            yield (
                f"some of {where} have separators and some have none, so rows may fail to match. No dictionary can "
                "mend that, as 111 may be 1-11 or 11-1"
            )
        if steps := [step for step, (_, holds) in mixed.items() if holds]:
            yield (
                f"{where} are not written alike: {'; '.join(mixed[step][0] for step in steps)}. They are compared as "
                "text, so rows may fail to match. If that makes no difference to who is meant, "
                f"{self._advice(name, steps)}"
            )
        if spelling.is_rounded or spelling.is_partly_rounded:
            yield self._rounding(name)

    def suspects(self, positions: Integers, matched: Flags) -> Iterator[str]:
        """Sentences on the traits that go with failing to match. `matched` is for the identifiers at `positions`."""
        for name, spelling in self._spellings.items():
            if spelling.is_partly_rounded:
                yield f"Some identifiers in {quoted(name)} seem to have been rounded, and those cannot match."
            found = {}
            for trait, flags in spelling.having().items():
                having, others = matched[flags[positions]], matched[~flags[positions]]
                usual = others.mean() if len(others) else 0.0
                # A few rows with the trait may all be absent elsewhere by chance.
                by_chance = (1 - usual) ** len(having) > 0.01 and usual > 0
                if len(having) and not by_chance and having.mean() <= usual / 2:
                    found[trait] = f"{int(having.sum()):,} of the {len(having):,} with {_TRAITS[trait][1]} matched"
            if found:
                yield (
                    f"Of the identifiers in {quoted(name)}, {' and '.join(found.values())}. If another owner writes "
                    f"them otherwise, {self._advice(name, list(map(spelling.step_for, found)))}."
                )
