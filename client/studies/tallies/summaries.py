"""A first table, pooled. It hides what is rare by joining it to something else, so nothing follows by subtraction.

A column is described by group only if every group has enough values in it, and else only overall. The levels that are
rare in any group are joined in all groups. A count of missing values is always given, as it is for a fit.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, partial
from itertools import accumulate, compress, islice, pairwise, product
from typing import Any

import numpy as np

from orthofit.client.inputs.tables.names import quoted
from orthofit.client.inputs.tables.table import Floats, Integers
from orthofit.client.studies.guards.cells import CODES, Tally
from orthofit.client.studies.guards.clipped import pool_clipped
from orthofit.client.studies.guards.leverage import MOST_LEVERAGE
from orthofit.client.studies.guards.reach import Oversight, Reach, is_one_of
from orthofit.client.studies.guards.review import FEWEST_ROWS_TO_JUDGE, TOO_LARGE
from orthofit.client.studies.protocol.requests import Program, Refusal, sum_exactly
from orthofit.client.studies.rows.stateful import square_root

from .columns import SiteColumns
from .groups import OTHER, Group, Groups
from .quartiles import FEWEST_ROWS, Sample, pool_quartiles

_CELLS = 2 + len(CODES)  # for one column in one group: its values, and those that differ from the usual ones
_MOST_COUNTS = 1000  # of one table's levels, that enter the ledger. Those over all groups come first.

Summary = dict[str, Any]


@dataclass
class _Column:
    """`levels` is None for measurements. `told` says for each group, the whole first, whether more than n is given."""

    site: SiteColumns
    name: str
    levels: list[str] | None
    told: Sequence[bool] = ()
    least: Integers | None = None  # bounds on the pooled `tally`, with a row for each group

    @cached_property
    def _values(self) -> Floats:
        if self.levels is None:
            return self.site.numbers(self.name)
        codes = self.site.by_level(self.name).codes
        return np.where(codes < 0, np.nan, codes)

    def own(self, group: Group) -> Floats:
        return self._values[group.rows & ~np.isnan(self._values)]

    def cells(self, group: Group, enough: int) -> list[int]:
        """A site with few values takes all for unusual, or these counts would tell what they are."""
        values, tally = self.own(group), Tally(enough)
        if self.levels is not None or len(values) < enough:
            return [len(values)] * _CELLS
        tally.add(values)
        return [len(values), *tally.apart()]

    def tally(self, group: Group) -> list[int]:
        """The rows of each level, and last of those that no site has shown. Measurements have none."""
        if self.levels is None:
            return []
        return list(np.bincount(self.own(group).astype(np.int64), minlength=len(self.levels) + 1).tolist())

    def has_outlier(self, group: Group) -> bool:
        if self.levels is not None or len(values := self.own(group)) < FEWEST_ROWS_TO_JUDGE:
            return False
        deviations = values / (abs(values).max() or 1)
        squares = np.square(deviations - deviations.mean())
        return bool(np.ptp(values) and 1 / len(values) + squares.max() / squares.sum() > MOST_LEVERAGE)

    def sums(self, group: Group, is_told: bool) -> Iterator[Fraction]:
        """n, and then each level's count, or else Σx, Σx² and whether some value is not whole."""
        values = self.own(group)
        yield Fraction(len(values))
        if is_told and self.levels is not None:
            yield from map(Fraction, self.tally(group))
        elif is_told:
            shift = float(values[0]) if len(values) else 0.0
            with np.errstate(all="ignore"):
                centre = float((values - shift).sum()) / max(len(values), 1)
                squares = float(np.square(values - shift - centre).sum())
            if not np.isfinite(squares):
                raise Refusal(f"in column {quoted(self.name)}, {TOO_LARGE}")
            mean = Fraction(shift) + Fraction(centre)
            is_broken = bool((values != np.floor(values)).any())
            yield from (len(values) * mean, len(values) * mean**2 + Fraction(squares), Fraction(is_broken))


def join_rare_levels(levels: list[str], counts: Integers, enough: int) -> list[dict[str, int]]:
    """`counts` has a row for each group, with a column for each level and one for the levels that no site showed.

    Every count that comes back is 0 or at least `enough`. A group's sum stays the same.
    """

    def is_rare(some: Integers) -> Any:
        return (some > 0) & (some < enough)

    kept = [code for code in range(len(levels)) if counts[:, code].any() and not is_rare(counts[:, code]).any()]
    if (counts.sum(axis=1) > counts[:, kept].sum(axis=1)).any():
        kept = [code for code in kept if levels[code] != OTHER]
    while kept and (short := is_rare(counts.sum(axis=1) - counts[:, kept].sum(axis=1))).any():
        kept.remove(min(kept, key=lambda code: (not counts[short, code].any(), counts[:, code].sum())))
    rest = counts.sum(axis=1) - counts[:, kept].sum(axis=1)
    return [
        {levels[code]: int(own[code]) for code in kept} | ({OTHER: int(others)} if rest.any() else {})
        for own, others in zip(counts, rest, strict=True)
    ]


def _withheld(name: str, overall: bool) -> str:
    return (
        f"{name} is {'described only overall' if overall else 'not described'}, since a few values would stand apart."
    )


class FirstTable:
    """The steps at one site, once the `groups` are settled. `own_guards` is False if its own are turned off."""

    def __init__(self, site: SiteColumns, groups: Groups, seats: int, oversight: Oversight | None, own_guards: bool):
        self._site, self._groups, self._seats = site, list(groups), seats
        self._enough, self._oversight, self._own_guards = groups.enough, oversight, own_guards
        self._columns = [_Column(site, name, site.levels(name)) for name in site.named.columns]
        self.notes = list(groups.notes)

    def run(self, reach: Reach) -> Program[dict[str, Any]]:
        """Returns the `groups` of a description."""
        yield from self._check_cells()
        for at, group in enumerate(self._groups):
            for needs in [[], *([each.name] for each in self._columns if each.told[at])]:
                if group.conditions is not None:
                    reach.add_set(group.conditions, [*group.needs, *needs])
        for group, name, level in islice(self._counts_shown(), _MOST_COUNTS):
            reach.add_set([*(group.conditions or ()), is_one_of(name, [level])], [*group.needs, name], counted=True)
        if self._oversight:
            yield from self._oversight.admit(reach)
        words = "the counts of rows, of missing values and of each level, and each column's sum and sum of squares"
        sums = iter((yield from sum_exactly(words, self._own_sums)))
        rows = [int(next(sums)) for _ in self._groups]
        table = {each.name: self._read(each, rows, sums) for each in self._columns}
        yield from self._add_quartiles(table)
        return {
            group.name: {"rows": rows[at], "columns": {name: each[at] for name, each in table.items()}}
            for at, group in enumerate(self._groups)
            if group.shown
        }

    def _counts_shown(self) -> Iterator[tuple[Group, str, str]]:
        """Each count of a column's level that the table may show. Some of them will be joined to hide rare ones."""
        for at, group in enumerate(self._groups):
            for column in (each for each in self._columns if each.told[at] and group.conditions is not None):
                if column.levels is not None and column.least is not None:
                    is_rare = (column.least > 0) & (column.least < self._site.min_cell)
                    shown = (column.least[at] > 0) & ~(is_rare.any(axis=0) if at else is_rare[0])
                    yield from ((group, column.name, level) for level in compress(column.levels, shown))

    def _own_cells(self) -> Integers:
        for column in self._columns if self._oversight and self._own_guards else ():
            if self._oversight and any(map(column.has_outlier, self._groups)):
                self._oversight.weigh_outlier(
                    f"one of your values of {quoted(column.name)} is far from all your others. Unless other sites have "
                    "such values too, the mean and the deviation can give it away."
                )
        pairs = list(product(self._columns, self._groups))
        cells = [count for column, group in pairs for count in column.cells(group, self._enough)]
        return np.array(cells + [count for column, group in pairs for count in column.tally(group)])

    def _check_cells(self) -> Program[None]:
        shape = len(self._columns), len(self._groups), _CELLS
        tallies = (0 if each.levels is None else shape[1] * (len(each.levels) + 1) for each in self._columns)
        ends = list(accumulate(tallies, initial=math.prod(shape)))
        words = "this site's number of values of each column, and of each level, in each group, if it is small"
        clipped = yield from pool_clipped(words, self._own_cells, ends[-1], self._enough, self._seats)
        thin, bounds = np.asarray(clipped.thin()[: ends[0]].reshape(shape).any(axis=2)), clipped.least()
        for column, is_thin, (start, end) in zip(self._columns, thin, pairwise(ends), strict=True):
            column.least = bounds[start:end].reshape(shape[1], -1)
            column.told = [not is_thin[0], *[not is_thin.any()] * (len(is_thin) - 1)]
            if is_thin.any():
                self.notes.append(_withheld(column.name, overall=not is_thin[0]))

    def _own_sums(self) -> Iterator[Fraction]:
        yield from (Fraction(int(np.count_nonzero(group.rows))) for group in self._groups)
        for column in self._columns:
            for group, is_told in zip(self._groups, column.told, strict=True):
                yield from column.sums(group, is_told)

    def _read(self, column: _Column, rows: list[int], sums: Iterator[Fraction]) -> list[Summary]:
        """A column's summary in each group. That of measurements has `whole` until its quartiles are added."""
        summaries, counts = [], []
        for height, is_told in zip(rows, column.told, strict=True):
            summaries.append(summary := dict[str, Any](n=(n := int(next(sums))), missing=height - n))
            summary.update(dict.fromkeys(["mean", "sd", "quartiles"]) if column.levels is None else {"counts": {}})
            if is_told and column.levels is not None:
                counts.append([int(next(sums)) for _ in range(len(column.levels) + 1)])
            elif is_told:
                total, squares, broken = next(sums), next(sums), next(sums)
                summary["mean"] = float(total / n) if n else None
                summary["sd"] = square_root(max(squares - total**2 / n, Fraction(0)) / (n - 1)) if n > 1 else None
                summary["whole"] = not broken
        if counts and column.levels is not None:
            for summary, each in zip(summaries, self._join(column.name, column.levels, np.array(counts)), strict=False):
                summary["counts"] = each
        return summaries

    def _join(self, name: str, levels: list[str], counts: Integers) -> list[dict[str, int]]:
        """The counts of as many groups as can be told. If joining would leave no level, that is the whole, or none."""
        for told in (counts, counts[:1]):
            joined = join_rare_levels(levels, told, max(self._site.min_cell, 1))
            if list(joined[0]) != [OTHER] or levels == [OTHER]:
                if len(told) < len(counts):
                    self.notes.append(_withheld(name, overall=True))
                if OTHER in joined[0] and OTHER not in levels:
                    note = f'In {name}, "{OTHER}" has the rare levels and any that is needed to hide them.'
                    self.notes.append(note + " Its P and SMD compare only the levels shown." * (len(told) > 1))
                return joined
        self.notes.append(_withheld(name, overall=False))
        return []

    def _add_quartiles(self, table: dict[str, list[Summary]]) -> Program[None]:
        samples, summaries = [], []
        for column in self._columns:
            for group, summary in zip(self._groups, table[column.name], strict=True):
                is_whole = summary.pop("whole", None)
                if is_whole is not None and group.shown and summary["n"] >= FEWEST_ROWS:
                    samples.append(
                        Sample(partial(column.own, group), summary["n"], summary["mean"], summary["sd"], is_whole)
                    )
                    summaries.append(summary)
        for summary, found in zip(
            summaries, (yield from pool_quartiles(samples, self._enough, self._seats)), strict=True
        ):
            summary["quartiles"] = found
