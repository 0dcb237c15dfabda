"""A column that names the rows. Its cells are compared as text, in a form that does not depend on who saved them."""

import re
from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal

import numpy as np
import polars as pl

from orthofit.client.inputs.tables.dictionary import ColumnRule, rule_line
from orthofit.client.inputs.tables.missing import list_items, usual_marks
from orthofit.client.inputs.tables.names import as_argument, quoted, tidy
from orthofit.client.inputs.tables.table import Floats, Integers, Table
from orthofit.common.errors import InputError

from .columns import ColumnParser
from .forms import ColumnKind, Conventions

Digest = Callable[[Sequence[bytes]], Floats]

_NEEDS_CARE = r"[^0-9A-Za-z_-]"
_NOT_ASCII = r"[^ -~]"
_WHOLE_NUMBER = r"^(-?[0-9]+)(?:\.0+|,00?|,0{4,})$"  # but not 17,000
_POWER_OF_TEN = r"^[0-9](\.[0-9]{1,15})?[eE]\+(0?[0-9]|1[0-4])$"  # R writes 100000 as 1e+05

SEPARATOR = r"[\p{P}\p{S}]"
PADDED = r"^([^0-9]*)0+([0-9])"
_NORMALISE: dict[str, Callable[[pl.Series], pl.Series]] = {  # in the order in which they apply
    "case": lambda texts: texts.str.to_uppercase(),
    "separators": lambda texts: texts.str.replace_all(SEPARATOR, ""),
    "hyphens": lambda texts: texts.str.replace_all(f"{SEPARATOR}+", "-"),
    "zeros": lambda texts: texts.str.replace(PADDED, "${1}${2}"),
}


def _respell(cells: pl.Series, pattern: str, spell: Callable[[str], str]) -> pl.Series:
    """Apply a Python function to the cells that match, which are usually few."""
    places = cells.str.contains(pattern).fill_null(False).arg_true()
    return cells.clone().scatter(places, [spell(cell) for cell in cells.gather(places)]) if len(places) else cells


def canonical(cells: pl.Series) -> pl.Series:
    """Text without spaces, with accents in one form, and with whole numbers as digits alone. Case and zeros stay."""
    if not cells.str.contains(_NEEDS_CARE).any():
        return cells
    cells = _respell(cells, _NOT_ASCII, tidy).str.replace_all(" ", "", literal=True)
    return _respell(cells, _POWER_OF_TEN, lambda cell: f"{Decimal(cell):f}").str.replace(_WHOLE_NUMBER, "$1")


class Layouts:
    """Where separators stand between digits. Taking them out is safe only if that is the same in all identifiers.

    `clash` has two identifiers that are as long as each other, but are divided in other places, as 1-11 and 11-1 are.
    `uneven` has two whose numbers differ in length, so that another table could have such a pair with this one.
    """

    def __init__(self) -> None:
        self.clash: tuple[str, str] | None = None
        self.uneven: tuple[str, str] | None = None
        self._examples: dict[tuple[int, int | None], tuple[list[int], str]] = {}  # by count of numbers, and of digits

    def add(self, texts: pl.Series) -> None:
        runs = texts.str.extract(f"([0-9]+(?:{SEPARATOR}+[0-9]+)+)")
        shapes = runs.str.replace_many(list("123456789"), ["0"] * 9)
        for first in shapes.arg_unique():
            if shapes[first] is not None:
                widths, text = list(map(len, re.findall("0+", shapes[first]))), texts[first]
                other_widths, other = self._examples.setdefault((len(widths), sum(widths)), (widths, text))
                self.clash = self.clash or ((other, text) if other_widths != widths else None)
                other_widths, other = self._examples.setdefault((len(widths), None), (widths, text))
                self.uneven = self.uneven or ((other, text) if other_widths != widths else None)


class IdentifierParser(ColumnParser):
    """Keeps only a digest of each identifier, with its row's number.

    In the scan, a cell's value is the position of its digest, or NaN if it is missing.
    """

    def __init__(
        self, name: str, table: Table, conventions: Conventions, kind: ColumnKind | None, digest: Digest
    ) -> None:
        super().__init__(name, table, conventions, None)
        self._digest, self._count = digest, 0
        self._marks = [*usual_marks(conventions.keep), *conventions.na]
        self._layouts: dict[str, Layouts] = {}  # of the columns that lose their separators
        self._digests: list[Floats] = []
        self._rows: list[Integers] = []

    def read(self, cells: pl.Series, rows: Integers) -> Floats:
        texts = self._identify(cells, rows)
        present = texts.is_not_null()
        self._digests.append(self._digest(texts.filter(present).cast(pl.Binary).to_list()))
        self._rows.append(rows[flags := present.to_numpy()])
        positions = np.full(len(cells), np.nan)
        positions[flags] = np.arange(self._count, self._count + len(self._rows[-1]))
        self._count += len(self._rows[-1])
        return positions

    def digests(self) -> Floats:
        """All digests, by position."""
        return np.concatenate(self._digests)

    def take_digests(self) -> tuple[Floats, Integers]:
        """Hand over all digests and their rows' numbers, by position."""
        digests, rows = self.digests(), np.concatenate(self._rows)
        self._digests, self._rows = [], []
        return digests, rows

    def _identify(self, cells: pl.Series, rows: Integers) -> pl.Series:
        """The text to digest for each row, or null if it has none."""
        texts = canonical(self._as_text(self.name, cells, rows))
        if not (self.hints or self.rule.recode):
            self._hint_at_general_marks(texts)
        return self._spell(self.name, texts)

    def _hint_at_general_marks(self, texts: pl.Series) -> None:
        """-999 may be an unknown cluster, but 0 may be a cluster like any other. Only the user can tell."""
        for token in set(self._conventions.na) - {*self.rule.missing, *usual_marks(())}:
            if (texts == canonical(pl.Series([token]))[0]).any():
                self.hints.append(
                    f"--na {quoted(token)} is for all columns, so the rows of {self._table.label} in which "
                    f"{quoted(self.name)} is {quoted(token)} are dropped. If that is a label like the others, name "
                    f"each column that the mark is for instead, as in --na {as_argument(f'COLUMN={token}')}"
                )

    def notes(self) -> list[str]:
        return [*super().notes(), *self._hint_at_uneven_numbers()]

    def _hint_at_uneven_numbers(self) -> Iterator[str]:
        for name, layouts in self._layouts.items():
            if layouts.uneven:
                yield self._against_removing(name, layouts.uneven, "whose numbers differ in length")

    def _against_removing(self, name: str, examples: tuple[str, str], fault: str) -> str:
        steps = [step for step in self._table.rules[name].normalise if step not in ("separators", "hyphens")]
        return (
            f"column {quoted(name)} of {self._table.label} has identifiers such as {quoted(examples[0])} and "
            f'{quoted(examples[1])}, {fault}. The dictionary\'s normalise = "separators" would take 1-11 and 11-1 for '
            "the same one. To keep the places of separators, replace that rule in every table's dictionary with "
            f"{rule_line(name, 'normalise', [*steps, 'hyphens'])}"
        )

    def _check_layouts(self, name: str, texts: pl.Series) -> None:
        layouts = self._layouts.setdefault(name, Layouts())
        layouts.add(texts)
        if layouts.clash:
            raise InputError(self._against_removing(name, layouts.clash, "which are divided in different places"))

    def _spell(self, name: str, texts: pl.Series) -> pl.Series:
        """Apply a column's marks for missing values, and the dictionary's normalisations, to `canonical` texts."""
        rule = self._table.rules.get(name, ColumnRule())
        if not rule.recode:
            for token in filter(list_items, [*self._marks, *rule.missing]):
                if (texts == canonical(pl.Series([token]))[0]).any():
                    self._table.real_marks.add(token)
            absent = canonical(pl.Series([*self._marks, *rule.missing], dtype=pl.String)).to_list()
            texts = texts.set(texts.is_in(absent).fill_null(False), None)
        if "separators" in rule.normalise:
            self._check_layouts(name, texts)
        for step in (step for step in _NORMALISE if step in rule.normalise):
            texts = _NORMALISE[step](texts)
        return texts.set((texts == "").fill_null(False), None) if rule.normalise else texts

    def _as_text(self, name: str, cells: pl.Series, rows: Integers) -> pl.Series:
        dtype = cells.dtype
        if dtype.is_nested() or dtype in (pl.Object, pl.Binary):
            raise InputError(
                f"column {quoted(name)} of {self._table.label} holds {dtype} values. Identifiers must be text "
                "or numbers"
            )
        if not dtype.is_float():
            return cells.cast(pl.String)
        cells = cells.fill_nan(None)
        if len(rounded := (cells.abs() >= 2.0 ** (53 if dtype == pl.Float64 else 24)).fill_null(False).arg_true()):
            raise InputError(
                f"{self._table.cell(name, rows[rounded[0]])}: the identifier is stored as a floating-point "
                "number, which cannot hold so many digits, so it may have been rounded. Store identifiers as text"
            )
        whole = (cells == cells.floor()).fill_null(True)
        return cells.cast(pl.Int64).cast(pl.String).zip_with(whole, cells.cast(pl.String))
