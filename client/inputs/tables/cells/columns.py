"""One column's cells as float64: numbers, days, seconds or level codes, with NaN for missing.

A column's written form is chosen from its first values. A later value may prove that choice wrong, as "1,5" does
after "1,234", and the table is then read again. If no value decides between two forms, an error asks the user to.
"""

import numpy as np
import polars as pl

from orthofit.client.inputs.tables.dictionary import ColumnRule, advise_missing, rule_line
from orthofit.client.inputs.tables.missing import is_missing, list_items
from orthofit.client.inputs.tables.names import as_argument, listed, quoted
from orthofit.client.inputs.tables.table import Floats, Integers, Table
from orthofit.common.errors import InputError
from orthofit.common.limits import MAX_COLUMNS

from .dates import SECONDS_PER_DAY
from .forms import PLAIN, TEXT, ColumnKind, Conventions, WrittenForm, choose_form, mostly_readable
from .levels import LevelCoder
from .outcomes import word_for_no
from .singles import as_decimals, look_typed

_UNITS = {"date": "dates, read as days since 1970-01-01 UTC", "time": "times, read as seconds"}
_TRUTH = {"false": "0", "true": "1"}
_LONGEST_MARK = 80
FEW_BLANKS = 10  # so many, beside one other value, look like an answer and not like an accident


class RereadTable(Exception):
    """The rows so far were read in the wrong form. The table's `Conventions` now hold the right one."""


def _is_true_or_false(cells: pl.Series) -> bool:
    """Only the first cells are looked at, as hardly any column of numbers is written so."""
    return bool(cells.drop_nulls().head(100).str.contains(r"(?i)^\s*(true|false)\s*$").any())


class ColumnParser:
    """Parses one column, batch by batch.

    `form` is how its values are written, or None until a value has been seen. `missing` counts its missing cells.
    `plain` says whether the latest batch was all ordinary numbers. `hints` are warnings that change no result.
    The values are as the file has them, and whoever uses them multiplies by `scale`.
    """

    def __init__(self, name: str, table: Table, conventions: Conventions, kind: ColumnKind | None) -> None:
        """`kind` is what the column must hold, or None to find out."""
        self.name, self.rule = name, table.rules.get(name, ColumnRule())
        self.scale, kind = self.rule.scale, kind or ("text" if self.rule.gives_words else None)
        # A value that has been recoded is no longer the file's, so no mark applies to it.
        self._na = () if self.rule.recode else (*conventions.na, *self.rule.missing)
        self.form = TEXT if kind == "text" else conventions.settled.get(name)
        known = [*conventions.keep, *table.declared_levels.get(name, ()), *self.rule.recode.values()]
        self.levels = LevelCoder(self._na, known)
        self.missing = 0
        self.plain = False
        self.hints: list[str] = []
        self._table, self._conventions, self._required = table, conventions, kind
        self._skipped_as_missing = False
        self._undecided = name not in conventions.settled
        self._ambiguous_cell: tuple[int, str] | None = None  # the first cell that the opposite form reads differently
        self._na_values: dict[WrittenForm, Floats] = {}
        self._looks_typed: bool | None = None  # of a column in single precision
        self._lists = [token for token in self._na if list_items(token)]

    @property
    def kind(self) -> ColumnKind:
        return self.form.kind if self.form else self._required or "number"

    def read(self, cells: pl.Series, rows: Integers) -> Floats:
        """Parse one batch of cells. `rows` are their row numbers, for error messages."""
        if cells.null_count() == len(cells):
            return np.full(len(cells), np.nan)
        if cells.dtype == pl.Float32 and self._table.singles_as_stored and self._table.is_statistical:
            cells = cells.cast(pl.Float64)  # earlier releases widened these even as levels
        dtype = cells.dtype
        if dtype.is_nested() or dtype in (pl.Object, pl.Binary):
            raise InputError(
                f"column {quoted(self.name)} of {self._table.label} holds {dtype} values, not real numbers, "
                f"dates or text. Leave it out with --drop {as_argument(self.name)}"
            )
        if self.form == TEXT and (labels := self._table.value_labels.get(self.name)):
            cells = self._labelled(self._widened(cells), labels)
        elif dtype == pl.Boolean and self._required == "number":
            cells = cells.cast(pl.Float64)
        elif self.form == TEXT or not (dtype.is_numeric() or dtype.is_temporal()):
            cells = (cells.dt.total_seconds() if dtype == pl.Duration else cells).cast(pl.String)
        if self._required == "number" and dtype == pl.String and _is_true_or_false(cells):
            cells = cells.str.strip_chars().str.to_lowercase().replace(_TRUTH)
        if cells.dtype == pl.String and self.form is None:
            self._choose_form(cells)
        self._look_for_lists(cells)
        if self.form == TEXT:
            return self._read_levels(cells, rows)
        values = self._read_text(cells, rows) if cells.dtype == pl.String else self._read_typed(cells, rows)
        if self.form == PLAIN and cells.dtype == pl.String:
            self._hint_at_zeros(cells, values)
        if self._na and self.form:
            values = self._without_marks(values, self.form, dtype)
        if (infinite := np.isinf(values)).any():
            first = int(infinite.argmax())
            raise InputError(
                f"{self._table.cell(self.name, rows[first])}: the value is infinite. "
                f"To drop such rows, give --na={values[first]}"
            )
        return values

    def finish(self) -> None:
        """Make the checks that need the whole column. This too may raise `RereadTable`."""
        if self.scale != 1 and self.kind in ("text", "date"):
            raise InputError(
                f"the dictionary gives {quoted(self.name)} a scale, but it holds {self.kind} values in this model"
            )
        if self.form == TEXT:
            self._refuse_numbers_among_words()
        elif self.form and self._undecided and self._ambiguous_cell:
            self._resolve_ambiguity(self.form, *self._ambiguous_cell)

    def notes(self) -> list[str]:
        """What the user should know about how the column was read."""
        if self.kind in _UNITS:
            return [f"column {quoted(self.name)} holds {_UNITS[self.kind]}", *self._hint_at_lists()]
        notes = [*self.hints, *self._hint_at_keep(), *self._hint_at_blanks(), *self._hint_at_lists()]
        if self.form and self.form.unit == "%":
            notes.append(f"column {quoted(self.name)} holds percentages, read as fractions: 5% is 0.05")
        if self.form and self.form.convention == "," and not self._conventions.given["number"]:
            witness = self._conventions.proven.get(",", self.name)
            notes.append(
                f"{self._table.label} was read with a decimal comma, as in column {quoted(witness)}, so 1.234 is 1234. "
                "To change that, give --decimal ."
            )
        return notes

    def _look_for_lists(self, cells: pl.Series) -> None:
        """A mark that looks like a list is none if a cell has it, or if it is a number with a decimal comma."""
        for token in self._lists if cells.dtype == pl.String else ():
            if token not in self._table.real_marks:
                has_decimals = self.form and self.form.convention == "," and self.form.parse(pl.Series([token]))[0]
                if has_decimals or (cells.str.strip_chars().str.to_lowercase() == token.strip().lower()).any():
                    self._table.real_marks.add(token)

    def _hint_at_lists(self) -> list[str]:
        hints = []
        for token in (token for token in self._lists if token not in self._table.real_marks):
            if token in self.rule.missing:
                place, advice = f"column {quoted(self.name)}", advise_missing(self.name, *list_items(token))
            else:
                place, advice = "the columns in use", f"give a separate --na for each of {listed(list_items(token))}"
            hints.append(
                f"the mark {quoted(token)} for missing values matches no cell in {place} of {self._table.label}. "
                f"If it is a list, {advice}"
            )
        return hints

    def _hint_at_keep(self) -> list[str]:
        """Among other short codes, NA may well be North America or Namibia."""
        codes = [level for level in self.levels.names if level.isalpha() and len(level) <= 3]
        alike = self._required == "text" or all(len(code) == 2 and code.isupper() for code in codes)
        if "NA" in self.levels.marks and alike and 0 < len(codes) == len(self.levels.names):
            return [
                f'in column {quoted(self.name)}, "NA" counts as missing. '
                "If it is a code like the others, give --keep NA"
            ]
        return []

    def _hint_at_blanks(self) -> list[str]:
        """Forms are often exported with a mark for a ticked box, and nothing for an empty one."""
        if len(self.levels.names) == 1 and self.levels.marks <= {""} and self.missing >= FEW_BLANKS:
            return self.hint_at_ticks(self.levels.names[0])
        return []

    def hint_at_ticks(self, only_value: str) -> list[str]:
        if (no := word_for_no(only_value)) is None or self.rule != ColumnRule(self.rule.source):
            return []
        return [
            f"column {quoted(self.name)} of {self._table.label} is {quoted(only_value)} or blank, and blank counts as "
            f"missing. If it means no, give a --dictionary with the line {rule_line(self.name, 'blank', no)}"
        ]

    def _hint_at_zeros(self, cells: pl.Series, values: Floats) -> None:
        if self.hints or (values[:100] > np.floor(values[:100])).any():
            return
        if len(padded := np.flatnonzero(cells.str.starts_with("0").fill_null(False).to_numpy() & (values >= 1))):
            example = quoted(cells[int(padded[0])].strip())
            self.hints.append(
                f"column {quoted(self.name)} has values such as {example}, and is used as a number. "
                f"If they are codes, give --categorical {as_argument(self.name)}"
            )

    def _labelled(self, codes: pl.Series, labels: dict[float, str]) -> pl.Series:
        """A code that has no label, or that the user marks as missing, stays a number."""
        marks = set(self._missing_values(PLAIN).tolist())
        known = {code: text for code, text in labels.items() if code not in marks}
        return (
            codes.replace_strict(known, default=codes.cast(pl.String), return_dtype=pl.String)
            if known
            else codes.cast(pl.String)
        )

    def _choose_form(self, cells: pl.Series) -> None:
        """Set `form` from the first cells. Plain numbers are tried first, which matters with thousands of columns."""
        if not self._na and self._required in (None, "number") and self._conventions.convention("number") != ",":
            values = cells.cast(pl.Float64, strict=False)
            if values.null_count() == cells.null_count() and np.isfinite(values.to_numpy()).any():
                self.form = PLAIN
                return
        present = cells.filter(~is_missing(cells, self._na))
        if present.is_empty():
            self._skipped_as_missing = True
            return
        self.form = choose_form(present, self._conventions, self._required)
        if self.form == TEXT and self._skipped_as_missing:
            # "None" was missing while this might have been a number column. Now it is a level.
            self._conventions.settled[self.name] = TEXT
            raise RereadTable

    def _read_levels(self, cells: pl.Series, rows: Integers) -> Floats:
        codes = self.levels.encode(cells, rows, MAX_COLUMNS)
        if codes is None:
            self._refuse_numbers_among_words()
            raise InputError(
                f"column {quoted(self.name)} of {self._table.label} has over {MAX_COLUMNS:,} different "
                f"values, too many for categories. Leave it out with --drop {as_argument(self.name)}"
            )
        return codes

    def _widened(self, cells: pl.Series) -> pl.Series:
        if cells.dtype == pl.Float32 and not self._table.singles_as_stored:
            singles = cells.to_numpy()
            if self._looks_typed is None and not np.isnan(singles).all():
                self._looks_typed = look_typed(cells.drop_nulls().to_numpy())
            if self._looks_typed:
                return pl.Series(as_decimals(singles), nan_to_null=bool(cells.null_count()))
        # Decimal's own cast is not correctly rounded.
        return (cells.cast(pl.String) if cells.dtype == pl.Decimal else cells).cast(pl.Float64)

    def _read_typed(self, cells: pl.Series, rows: Integers) -> Floats:
        """Convert cells that the source already stores as numbers, dates or times."""
        if cells.dtype.is_numeric():
            form, values = PLAIN, self._widened(cells)
        elif cells.dtype in (pl.Time, pl.Duration):
            # A model may have been fitted on the same seconds as plain numbers.
            form = PLAIN if self._required == "number" else WrittenForm("time")
            per_second = {"ms": 1e3, "us": 1e6, "ns": 1e9}[getattr(cells.dtype, "time_unit", "ns")]
            values = pl.Series(cells.to_physical().to_numpy() / per_second)
        else:
            # NumPy divides, where polars would multiply by a rounded reciprocal.
            days = cells.dt.epoch("us").to_numpy() / (1e6 * SECONDS_PER_DAY)
            form, values = WrittenForm("date", "dmy"), pl.Series(days)
        if self._required not in (None, form.kind) and values.is_not_nan().any():
            first = int(values.is_not_nan().arg_true()[0])
            raise InputError(self._not_readable(str(cells[first]), rows[first]))
        self.form = self.form or (form if self._required in (None, form.kind) else None)
        return values.to_numpy()

    def _read_text(self, cells: pl.Series, rows: Integers) -> Floats:
        form = self.form
        if form is None:
            return np.full(len(cells), np.nan)
        values = form.parse(cells)
        if values.null_count() > cells.null_count():
            failed = values.is_null().arg_true()
            stray = failed.filter(~is_missing(cells.gather(failed), self._na))
            if len(stray):
                self._reject(form, cells[stray[0]], rows[stray[0]])
        self._undecided &= form.kind != "time" and self._conventions.convention(form.kind) != form.convention
        if self._undecided:
            self._compare_with_opposite(form, cells, values, rows)
        self.plain = form == PLAIN and not self._undecided and values.null_count() == cells.null_count()
        return values.to_numpy()

    def _compare_with_opposite(self, form: WrittenForm, cells: pl.Series, values: pl.Series, rows: Integers) -> None:
        """Look for evidence between this form and the one with the other decimal mark or date order.

        A cell that only this form can read decides the matter. Until there is one, remember the first cell that the
        two forms read as different values.
        """
        if form.kind == "number" and not cells.str.contains_any([".", ","]).any():
            return
        if form.kind == "date" and not cells.str.contains(r"^\W*([a-zA-Z]+\W+)?\d\d?[-/.]").any():
            return
        other = form.opposite().parse(cells)
        if (other.is_null() & values.is_finite()).any():
            self._undecided = False
            self._conventions.proven.setdefault(form.convention, self.name)
        elif self._ambiguous_cell is None and len(differing := (other != values).arg_true()):
            self._ambiguous_cell = rows[differing[0]], cells[differing[0]]

    def _reject(self, form: WrittenForm, cell: str, row: int) -> None:
        """Handle a cell that `form` cannot read: start again in the opposite form if that may help, or else raise."""
        conventions = self._conventions
        first_error = conventions.first_errors.setdefault(self.name, self._not_readable(cell, row))
        if form.kind == "time" or form.opposite().parse(pl.Series([cell]))[0] is None:
            raise InputError(self._not_readable(cell, row))
        if self.name in conventions.settled or conventions.given[form.kind]:
            raise InputError(first_error)
        conventions.settled[self.name] = form.opposite()
        conventions.proven.setdefault(form.opposite().convention, self.name)
        raise RereadTable

    def _not_readable(self, cell: str, row: int, kind: ColumnKind | None = None) -> str:
        """The error message for a cell that is not of the column's kind."""
        kind = kind or self._required or self.kind
        problem = f"{self._table.cell(self.name, row)}: {quoted(cell.strip())} is not a {kind}"
        if self._required:
            problem += ", as it was in the fit"
        elif given := self._conventions.given.get(kind):
            problem += f" under {'--decimal' if kind == 'number' else '--date-order'} {given}"
        else:
            problem += " like the rest of the column"
        advice = "Correct it"
        if len(cell.strip()) <= _LONGEST_MARK:
            advice += f" or, if it marks a missing value, {advise_missing(self.name, cell.strip())}"
        if not self._required:
            advice += f". If the column holds categories, give --categorical {as_argument(self.name)}"
        return f"{problem}. {advice}"

    def _resolve_ambiguity(self, form: WrittenForm, row: int, cell: str) -> None:
        """No cell of the column decided its form. Follow the rest of the table, or else ask or warn the user."""
        convention = self._conventions.convention(form.kind)
        if convention == form.convention:
            return
        if convention is not None:
            self._conventions.settled[self.name] = form.opposite()
            raise RereadTable
        place = f"{self._table.cell(self.name, row)}: {quoted(cell.strip())}"
        if form.kind == "date":
            raise InputError(f"{place} may have the day or the month first. Give --date-order dmy or mdy")
        if "," in cell or self._table.delimiter == ";" or "," in self._conventions.proven:
            raise InputError(f"{place} may have decimals or thousands. Give --decimal . or --decimal ,")
        if self._table.sample:
            advice = "If it groups thousands, give --decimal ,"
            self._table.note(f"{self._table.label} was read with a decimal point. {advice}")

    def _refuse_numbers_among_words(self) -> None:
        """Raise if a column that began with words, and so was read as text, has turned out to be mostly numbers."""
        if self._required:
            return
        names = pl.Series(self.levels.names, dtype=pl.String)
        readable = self._conventions.forms("number", "")[0].parse(names).is_not_null()
        if mostly_readable(int(readable.sum()), names) and not readable.all():
            word = (~readable).arg_true()[0]
            raise InputError(self._not_readable(names[word], self.levels.first_rows[word], "number"))

    def _without_marks(self, values: Floats, form: WrittenForm, dtype: pl.DataType) -> Floats:
        """Values and marks are compared in the precision that the source has."""
        marks, precision = self._missing_values(form), np.float32 if dtype == pl.Float32 else np.float64
        for token in self._lists:
            if (values == marks[self._na.index(token)]).any():
                self._table.real_marks.add(token)
        with np.errstate(over="ignore"):
            return np.where(np.isin(values.astype(precision, copy=False), marks.astype(precision)), np.nan, values)

    def _missing_values(self, form: WrittenForm) -> Floats:
        """The user's marks for missing values as numbers, so that --na -9 also matches -9.0."""
        if form not in self._na_values:
            tokens = pl.Series(self._na, dtype=pl.String)
            values = form.parse(tokens)
            if form.kind in ("number", "time"):
                values = values.fill_null(PLAIN.parse(tokens))
            self._na_values[form] = values.to_numpy()
        return self._na_values[form]
