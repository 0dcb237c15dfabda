"""Choosing a scan's rows by a filter."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from orthofit.common.errors import InputError

from .cells.levels import BOOLEAN, code_key, level_name, spelling_key
from .cells.scan import Scan, derive_scan
from .dictionary import is_number
from .formulas.date_comparisons import misread_dates
from .formulas.expression import Expression
from .formulas.filters import TRUE, UNKNOWN, compared_words, truth
from .formulas.operations import Categories
from .formulas.parts import Part, Values
from .names import listed, quoted
from .table import Flags, Floats, Table


@dataclass(frozen=True)
class JudgedPiece:
    """One of a scan's pieces, with what a filter needs of it."""

    piece: Floats
    values: Values
    gaps: dict[str, Flags]
    where: Expression

    def truth(self, part: Part | None = None) -> Floats:
        """Of the filter, or of one of its conditions."""
        with self.where.naming_errors():
            return truth(part or self.where.part, self.values, self.gaps)


def filter_levels(
    table: Table, name: str, levels: Sequence[str], words: Sequence[str]
) -> tuple[list[str], list[float] | None]:
    """A text column's `levels`, then the others that a filter may name, and the number behind each if all have one."""
    labels = {level_name(label): code for code, label in table.value_labels.get(name, {}).items()}
    numbers = [labels.get(level, float(level) if is_number(level) else None) for level in levels]
    absent = [*labels, *table.declared_levels.get(name, ())]
    if set(levels) <= set(BOOLEAN):
        numbers, absent = [level == "True" for level in levels], [*absent, *BOOLEAN]
    keys = set(map(code_key, levels))
    more = list(dict.fromkeys(word for word in map(level_name, [*absent, *words]) if code_key(word) not in keys))
    known = [float(number) for number in numbers if number is not None]
    return [*levels, *more], known + [np.nan] * len(more) if len(known) == len(levels) else None


def filter_categories(codes: Floats, levels: list[str], numbers: list[float] | None) -> Categories:
    """Under what `filter_levels` gives. As in a model, "Yes" and "yes" are one level, unless each has a code."""
    first = {spelling_key(level): code for code, level in reversed(list(enumerate(levels)))}
    merged = np.array([code if numbers else first[spelling_key(level)] for code, level in enumerate(levels)] or [0])
    levels = [level if numbers else levels[first[spelling_key(level)]] for level in levels]
    return Categories(merged[np.nan_to_num(codes).astype(np.int64)], levels, numbers=numbers)


class Selection:
    """A filter on one table. At a site that is `one_of_many`, it may name a level that only other sites have."""

    def __init__(self, where: Expression, table: Table, one_of_many: bool = False) -> None:
        self._where, self._table, self._one_of_many = where, table, one_of_many

    def pieces(self, scan: Scan) -> Iterator[JudgedPiece]:
        kinds = {name: column.kind for name, column in scan.columns.items() if column.missing < scan.height}
        with self._where.naming_errors():
            for problem in misread_dates(self._where.part, kinds):
                raise InputError(problem)
        places = {name: 1 + list(scan.columns).index(name) for name in self._where.columns}
        texts = {name: self._levels(scan, name) for name in places if scan.columns[name].kind == "text"}
        for piece in scan.spill:
            gaps, values = {name: np.isnan(piece[at]) for name, at in places.items()}, dict[str, Floats | Categories]()
            for name, at in places.items():
                if name in texts:
                    values[name] = filter_categories(piece[at], *texts[name])
                else:
                    values[name] = piece[at] * scan.columns[name].scale
            yield JudgedPiece(piece, values, gaps, self._where)

    def _levels(self, scan: Scan, name: str) -> tuple[list[str], list[float] | None]:
        words = [word for column, word in compared_words(self._where.part) if column == name and self._one_of_many]
        return filter_levels(self._table, name, scan.columns[name].levels.names, words)

    def apply(self, scan: Scan, columns: Iterable[str]) -> Scan:
        """A new scan with these `columns` of the rows that pass. The caller must close both."""
        names, unknown = list(columns), 0
        places = [0, *(1 + list(scan.columns).index(name) for name in names)]

        def kept() -> Iterator[Floats]:
            nonlocal unknown
            for judged in self.pieces(scan):
                unknown += int(np.count_nonzero((verdicts := judged.truth()) == UNKNOWN))
                yield judged.piece.compress(verdicts == TRUE, axis=1)[places]

        chosen = derive_scan({name: scan.columns[name] for name in names}, kept())
        filter_, label = f"{self._where.noun} {quoted(self._where.text)}", self._table.label
        for note in scan.notes(set(self._where.columns) - set(names), label):
            self._table.note(note)
        if unknown:
            gapped = listed([name for name in self._where.columns if scan.columns[name].missing])
            self._table.note(f"{filter_} leaves out {unknown:,} rows of {label} for having no value in {gapped}")
        if not (chosen.height or self._one_of_many):
            raise InputError(f"no row of {label} passes {filter_}")
        return chosen


def select_rows(scan: Scan, table: Table, filters: Sequence[Expression], columns: Sequence[str]) -> Scan:
    """These `columns` of the rows that pass all `filters`. The scan is used up, unless there are none."""
    for number, where in enumerate(filters, 1):
        try:
            chosen = Selection(where, table).apply(scan, columns if number == len(filters) else scan.columns)
        finally:
            scan.spill.close()
        scan = chosen
    return scan
