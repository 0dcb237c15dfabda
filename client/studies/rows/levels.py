"""The pooled table's levels: those that the seats have shown, less any that no row has once a filter has applied."""

import copy
from collections import Counter
from collections.abc import Iterable, Sequence, Set
from functools import partial

import numpy as np

from orthofit.client.inputs.tables.cells.levels import ordered, spelling_key
from orthofit.client.inputs.tables.formulas.expression import Expression
from orthofit.client.inputs.tables.formulas.terms import Factor
from orthofit.client.inputs.tables.learning import set_levels
from orthofit.client.inputs.tables.names import quoted
from orthofit.client.inputs.tables.table import Flags
from orthofit.client.studies.guards.classify import is_truth
from orthofit.client.studies.guards.clipped import count_seats
from orthofit.client.studies.protocol import integers
from orthofit.client.studies.protocol.requests import Program, Refusal, secure_sum

from .columns import PooledColumn, PooledHeader
from .hello import Hello
from .site import Site
from .site_rows import SiteRows

NONE_PASSES = "no owner has a complete row that passes --where."


def _no_rows(name: str) -> Refusal:
    return Refusal(f"no owner has a row with a value in {quoted(name)} and in all other columns.")


class PooledLevels:
    """Enters the levels of the text columns in the coding of `rows`, which are those of the site at `seat`.

    `with_rows` are the seats whose levels count, from 0. A site that has no value in one of the model's columns has no
    complete row, so its levels do not.
    """

    def __init__(
        self,
        site: Site,
        seat: int,
        hellos: Sequence[Hello],
        columns: dict[str, PooledColumn],
        rows: SiteRows,
        declared: Set[str],
    ) -> None:
        self._site, self._seat, self._hellos, self._columns = site, seat, hellos, columns
        self._rows, self._declared = rows, declared
        self.with_rows = [
            each for each in range(len(hellos)) if all(columns[name].at_seats[each].kind for name in rows.names)
        ]
        self._absent: dict[str, set[str]] = {}  # by expression

    def set_provisionally(self, header: PooledHeader) -> None:
        """Which spelling names a level makes no difference to the cells, and counting spellings has to wait."""
        unread = copy.copy(header)
        unread.notes = []
        self._set(self._unite(), unread)

    def settle(self, header: PooledHeader) -> Program[None]:
        """Unite the levels. Only where a level has several spellings are its rows counted, to find the commonest."""
        tallies, contested = self._unite(), []
        for name, tally in tallies.items():
            keys = Counter(map(spelling_key, tally))
            contested += [(name, each) for each in tally if keys[spelling_key(each)] > 1]
        if contested := [entry for entry in contested if entry[0] not in self._declared]:
            words = "the counts of levels that are spelt in several ways"
            counts = yield from secure_sum(words, integers.COUNT_BYTES, partial(self._count_spellings, contested))
            for (name, spelling), count in zip(contested, counts.total, strict=True):
                tallies[name][spelling] = count
        self._set(tallies, header)

    def drop_absent(self, every: Iterable[Factor]) -> Program[None]:
        """The hellos had the levels of all rows. Only once the cells have passed may the filter's be told."""
        rows, label = self._rows, self._site.table.label
        factors = [each for each in every if each.levels and each.expression.levels is None]
        if not (factors := [each for each in factors if not is_truth(each.expression.part)]):
            return

        def own() -> Flags:
            flags = [np.zeros(len(each.levels or ()), bool) for each in factors]
            for chunk in rows.complete_chunks(1):
                for met, factor in zip(flags, factors, strict=True):
                    met[factor.codes(chunk.values, chunk.row_numbers, label)] = True
            return np.concatenate(flags)

        seats = iter((yield from count_seats("which levels the rows have that pass --where", own)))
        for factor in factors:
            absent, name = {level for level in factor.levels or () if not next(seats)}, factor.expression.column
            if len(absent) == len(factor.levels or ()):
                raise Refusal(NONE_PASSES)
            if name in rows.coding:
                rows.drop_levels(name, absent)
            self._absent[factor.expression.text] = absent

    def of_numbers(self, expression: Expression) -> list[str]:
        """The levels of a numeric expression inside C()."""
        shown = (self._hellos[seat].numeric_levels.get(expression.text, ()) for seat in self.with_rows)
        if levels := ordered(set().union(*shown) - self._absent.get(expression.text, set())):
            return levels
        raise _no_rows(expression.text)

    def _unite(self) -> dict[str, Counter[str]]:
        return {
            name: Counter({level: 1 for seat in self.with_rows for level in self._columns[name].at_seats[seat].levels})
            for name in self._rows.names
            if self._columns[name].kind == "text"
        }

    def _set(self, tallies: dict[str, Counter[str]], noted_in: PooledHeader) -> None:
        for name, tally in tallies.items():
            if not tally:
                raise _no_rows(name)
            set_levels(self._rows, noted_in, name, tally, name in self._declared)

    def _count_spellings(self, contested: list[tuple[str, str]]) -> list[int]:
        if self._seat not in self.with_rows:
            return [0] * len(contested)
        own = {name: column.at_seats[self._seat].name for name, column in self._columns.items()}
        return [self._site.tallies[own[name]][spelling] for name, spelling in contested]
