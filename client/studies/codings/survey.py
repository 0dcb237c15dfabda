"""What a site shows of how its columns are coded. A number is shown only if at least `min_cell` rows have it."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
from pydantic import Field

from orthofit.client.inputs.tables.cells.forms import ColumnKind
from orthofit.client.inputs.tables.cells.identifiers import IdentifierParser
from orthofit.client.inputs.tables.cells.levels import code_key, level_name, number_name, ordered
from orthofit.client.inputs.tables.cells.scan import Scan
from orthofit.client.inputs.tables.dictionary import is_number
from orthofit.client.inputs.tables.formulas.filters import compared_words
from orthofit.client.inputs.tables.formulas.operations import as_numbers
from orthofit.client.inputs.tables.formulas.roles import Roles
from orthofit.client.inputs.tables.rows import ScannedRows
from orthofit.client.inputs.tables.table import Floats, Table
from orthofit.common.records import Record

FEW_LEVELS = 20  # more could be names, so only those that the model needs are shown
MOST_CODES = 9  # common whole numbers in one column; more are taken for measurements

_CODED_SHARE = 0.9  # of a column's rows, that its codes must cover
_FIRST_LOOK = 256  # rows; most columns show in so many that they vary


class Coding(Record):
    """How a column of the model or of its filter is coded here, before that filter leaves any row out.

    `labels` are the file's, by code, and `order` is the one that it declares for the levels. With `by_code`, the model
    uses the codes. A column of numbers has a `pair` if it has two common values and hardly any other, and is `varied`
    if many rows have neither of its two commonest. A varied one has `codes` if nearly all its rows have one of a few
    common whole numbers. With `recoded`, these values are those of the site's dictionary, and not of its file.
    """

    name: str
    kind: ColumnKind | None
    levels: list[str]
    labels: dict[str, str]
    order: list[str]
    by_code: bool
    pair: list[str]
    varied: bool
    codes: list[str] = Field(default_factory=list)
    recoded: bool = False

    @property
    def values(self) -> list[str]:
        return self.levels or self.pair or self.codes


class Counts:
    """How often a column takes each value.

    Once `enough` rows have neither of the two commonest, it is `varied`. Once as many have none of the `FEW_LEVELS`
    commonest, only the `watched` values are counted.
    """

    def __init__(self, enough: int, watched: Iterable[float]) -> None:
        self._enough, self._watched = max(enough, 1), np.array(list(watched), np.float64)
        self._values, self._counts, self.varied = np.empty(0), np.empty(0, np.int64), False
        self._has_many = False

    @property
    def is_settled(self) -> bool:
        return self._has_many and not len(self._watched)

    @property
    def is_constant(self) -> bool:
        return len(self._values) == 1 and self._counts[0] > 1

    def add(self, values: Floats) -> None:
        for piece in (values[:_FIRST_LOOK], values[_FIRST_LOOK:]):
            if self.is_settled:
                return
            counted = piece[np.isin(piece, self._watched)] if self._has_many else piece
            new, times = np.unique(counted, return_counts=True)
            self._values, places = np.unique(np.append(self._values, new + 0.0), return_inverse=True)
            self._counts = np.bincount(places, np.append(self._counts, times)).astype(np.int64)
            rising = np.sort(self._counts)
            self.varied |= bool(rising[:-2].sum() >= self._enough)
            self._has_many |= bool(rising[:-FEW_LEVELS].sum() >= self._enough)

    def common(self) -> list[float]:
        return list(self._values[self._counts >= self._enough].tolist())

    def codes(self) -> list[float]:
        """The common values, if they are a few whole numbers that nearly all rows have."""
        common, covered = self.common(), self._counts[self._counts >= self._enough].sum()
        is_few = not self._has_many and 2 <= len(common) <= MOST_CODES and all(map(float.is_integer, common))
        rest = self._counts.sum() - covered
        return common if is_few and (rest < self._enough or covered >= _CODED_SHARE * (covered + rest)) else []


class Survey:
    """A site's `codings`, and the columns of the model that are `constant` in its rows.

    `whole` has the rows before the model's filter, and `rows` the complete ones, or is None if there are none.
    `levels` are those that the hello shows in any case.
    """

    def __init__(
        self,
        table: Table,
        roles: Roles,
        whole: Scan,
        rows: ScannedRows | None,
        levels: Mapping[str, Sequence[str]],
        min_cell: int,
    ) -> None:
        self._table, self._roles, self._whole, self._levels, self._min_cell = table, roles, whole, levels, min_cell
        names = [name for name, column in whole.columns.items() if not isinstance(column, IdentifierParser)]
        numbers = [name for name in names if rows and name in rows.names and whole.columns[name].kind != "text"]
        counts = self._count(rows, numbers, roles.weights) if rows else {}
        self.constant = [name for name in names if len(levels.get(name, ())) == 1 or _is_constant(counts.get(name))]
        for name in roles.where.columns if roles.where else ():
            counts |= self._count(ScannedRows(whole, [name]), [name], None)
        if roles.survival:  # a common time is still a time
            in_terms = {name for each in roles.factors() for name in each.columns}
            times = {name for name in roles.survival.time_columns if whole.columns[name].kind != "text"} - in_terms
            counts = {name: each for name, each in counts.items() if name not in times}
        # Weights, offsets and a Poisson target are amounts, so no check needs their values.
        coded = [*roles.factors(), *roles.filters(), *[roles.target] * (roles.family != "poisson")]
        self._may_be_codes = {name for each in coded for name in each.columns}
        self.codings = [self._coding(name, counts.get(name)) for name in names]

    def _count(self, rows: ScannedRows, names: Sequence[str], weights: str | None) -> dict[str, Counts]:
        counts = {name: Counts(self._min_cell, self._watched(name)) for name in names}
        for chunk in rows.complete_chunks(1):
            counted = as_numbers(chunk.values[weights]) > 0 if weights and weights in chunk.values else slice(None)
            if not (open_ := [name for name in names if not counts[name].is_settled]):
                break
            for name in open_:
                counts[name].add(as_numbers(chunk.values[name])[counted])
        return counts

    def _watched(self, name: str) -> Iterable[float]:
        column = self._whole.columns[name]
        return range(len(column.levels.names)) if column.kind == "text" else self._table.value_labels.get(name, ())

    def _coding(self, name: str, counts: Counts | None) -> Coding:
        column, common = self._whole.columns[name], counts.common() if counts else []
        labels = {code: level_name(label) for code, label in sorted(self._table.value_labels.get(name, {}).items())}
        levels, order, varied = list[str](), list[str](), column.kind == "number" and bool(counts and counts.varied)
        if column.kind == "text":
            in_filter = self._few(name, [column.levels.names[int(code)] for code in common])
            levels = ordered({*self._levels.get(name, ()), *in_filter})
            order = list(map(level_name, self._table.declared_levels.get(name, ())))
            order = [level for level in order if len(order) <= FEW_LEVELS or level in levels]
            shown = {code for code, label in labels.items() if len(labels) <= FEW_LEVELS or label in levels}
        else:
            shown = set(common) if len(labels.keys() & set(common)) <= FEW_LEVELS else set()
        return Coding(
            name=name,
            kind=None if column.missing == self._whole.height else column.kind,
            levels=levels,
            labels={number_name(code): label for code, label in labels.items() if code in shown},
            order=order,
            by_code=column.kind == "number" or name in set(self._used_by_code()),
            pair=list(map(number_name, common)) if column.kind == "number" and len(common) == 2 and not varied else [],
            varied=varied,
            codes=list(map(number_name, counts.codes())) if counts and varied and name in self._may_be_codes else [],
            recoded=bool(column.rule.recode),
        )

    def _few(self, name: str, levels: list[str]) -> list[str]:
        """Of many levels, only those that the filter itself names."""
        words = compared_words(self._roles.where.part) if self._roles.where else ()
        named = {code_key(level_name(word)) for column, word in words if column == name}
        return [level for level in levels if len(levels) <= FEW_LEVELS or code_key(level) in named]

    def _used_by_code(self) -> Iterator[str]:
        """The columns that the model or its filter computes with, or of which it names a level by a number."""
        roles = self._roles
        for expression in (*roles.expressions(), *([roles.where] if roles.where else ())):
            named = [expression.reference, *(expression.levels or ())]
            if any(level is not None and is_number(str(level)) for level in named):
                yield from expression.columns
            for part in (part for part in expression.part.walk() if part.operands and part.name != "I"):
                constants = [each({}) for each in part.operands if each.name == "constant"]
                values = [value for each in constants for value in (each if isinstance(each, list) else [each])]
                if not values or any(is_number(str(value)) for value in values):
                    yield from (each.written for each in part.operands if each.name == "column")


def _is_constant(counts: Counts | None) -> bool:
    return counts is not None and counts.is_constant
