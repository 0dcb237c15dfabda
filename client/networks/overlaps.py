"""The sites' joint comparison of a question with all that the network has answered. No I/O.

It looks for three kinds of small group: the rows by which one of the question's sets differs from an earlier set or
from all the rows outside one; the rows between one of its cuts and an earlier cut; and the rows that a piece of its
filter decides. The sites count them as the guards count cells, so that nobody learns a count that is not small.

Two counts give away a third only if one set is known to lie within the other. So a set that is only counted is compared
with those of other questions whose conditions are part of its own, or include them.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial, reduce
from itertools import pairwise, product
from typing import Literal

import numpy as np
from pydantic import Field

from orthofit.client.inputs.tables.formulas.parts import Part
from orthofit.client.inputs.tables.table import Flags, Integers
from orthofit.client.studies.guards.classify import bare
from orthofit.client.studies.guards.clipped import count_seats, pool_clipped
from orthofit.client.studies.guards.reach import Reach, RowSet, render
from orthofit.client.studies.protocol.requests import Program
from orthofit.common.errors import InputError
from orthofit.common.records import Record

from .row_sets import Bits, RowFinder, Sketches, count

_FLAGS_IN_A_SUM = 2**22


class Entry(Record):
    """What the question `number` adds to the ledger. It is the same at every site.

    The `repeats` had the very rows of earlier sets, in the tables that `epoch` stands for. They need no comparing until
    one of those tables changes.
    """

    number: int
    sets: list[RowSet]
    repeats: list[RowSet]
    epoch: str
    cuts: dict[str, list[float]]
    step: float | None
    labels: dict[str, dict[str, str]]
    spellings: dict[str, dict[str, str]] = Field(default_factory=dict)


@dataclass(frozen=True)
class Finding:
    """A small group. It lies between `own` and `earlier`, which are in words, and that is from the question `number`.

    It is "missing" if only missing values set it apart, and "rest" if it is all that two sets leave or share.
    """

    kind: Literal["difference", "rest", "missing", "cut", "filter"]
    own: str
    earlier: str = ""
    number: int | None = None


class Book:
    """The first `entries` of a ledger, applied to this site's table."""

    def __init__(self, finder: RowFinder) -> None:
        self.finder, self.sketches, self.entries = finder, Sketches(finder), 0
        self.numbers: list[int] = []  # of each set's question
        self.cuts: dict[str, dict[float, int]] = {}  # likewise
        self.steps: dict[int, float | None] = {}  # by question
        self.known: set[tuple[object, ...]] = set()
        self._repeats_in: list[str] = []

    def add(self, entry: Entry) -> None:
        self.finder.learn_labels(entry.labels)
        self.finder.learn_spellings(entry.spellings)
        self.sketches.extend(sets := [*entry.sets, *entry.repeats])
        self.known.update(each.key for each in sets)
        self.numbers += [entry.number] * len(sets)
        self._repeats_in += [""] * len(entry.sets) + [entry.epoch] * len(entry.repeats)
        for column, bounds in entry.cuts.items():
            self.cuts.setdefault(column, {}).update(dict.fromkeys(bounds, entry.number))
        self.steps[entry.number] = entry.step
        self.entries += 1

    def cuts_beside(self, column: str, step: float | None) -> list[float]:
        """Those that are not of a grid with this step. On one grid, the same rows always get the same intervals."""
        return [bound for bound, number in self.cuts.get(column, {}).items() if not step or self.steps[number] != step]

    def distinct(self, epoch: str) -> Integers:
        return np.array([at for at, each in enumerate(self._repeats_in) if each != epoch], np.int64)


@dataclass(frozen=True)
class _Range:
    """From `low` to just below `high`, between the question's `own` cut and an `earlier` one, or beyond the two."""

    column: str
    low: float
    high: float
    own: float
    earlier: float


def _new_ranges(book: Book, cuts: dict[str, list[float]], step: float | None) -> Iterator[_Range]:
    """What lies between two of the question's own cuts is a cell, which the analysis has checked itself."""
    for column, bounds in cuts.items():
        new, every = set(bounds), sorted([*book.cuts_beside(column, step), *bounds])
        for low, high in (pair for pair in pairwise(every) if (pair[0] in new) != (pair[1] in new)):
            own, old = (low, high) if low in new else (high, low)
            yield _Range(column, low, high, own, old)
            if own in (every[0], every[-1]):
                low, high = (-math.inf, own) if own == low else (own, math.inf)
                yield _Range(column, low, high, own, old)


def _pieces(part: Part) -> Iterator[Part]:
    """A filter, and all that its `and`, `or` and `not` join."""
    yield (part := bare(part))
    for operand in part.operands if part.name in ("And", "Or", "Not") else ():
        yield from _pieces(operand)


def _wording(rows: RowSet) -> frozenset[str]:
    """A filter has `sex == 1` where a level has `sex == '1'`."""
    return frozenset(each.replace("'", "") for each in rows.conditions)


class Comparison:
    """One question's. `run` gives its findings, and its entry for the ledger."""

    def __init__(self, book: Book, reach: Reach, number: int, epoch: str, min_cell: int, seats: int) -> None:
        self._book, self._finder, self._reach, self._number = book, book.finder, reach, number
        self._epoch, self._min_cell, self._seats = epoch, min_cell, seats
        self._finder.learn_labels(reach.labels)
        self._finder.learn_spellings(reach.spellings)
        self._new = list({each.key: each for each in reach.sets if each.key not in book.known}.values())
        cuts = {column: sorted(own - book.cuts.get(column, {}).keys()) for column, own in reach.cuts.items()}
        self._cuts = {column: bounds for column, bounds in cuts.items() if bounds}
        self._ranges = list(_new_ranges(book, self._cuts, reach.step))
        everyone = RowSet(conditions=[], needs=[], alone=False)
        self._ranges_within = reach.sets if reach.step else [everyone]
        self._range_cells = len(self._ranges) * len(self._ranges_within)
        has_new_filter = reach.where is not None and reach.sets[0].key not in book.known
        self._pieces = list(dict.fromkeys(_pieces(reach.where.part))) if reach.where and has_new_filter else []
        self._earlier = book.distinct(epoch) if self._new else np.empty(0, np.int64)
        self._sets = [*(book.sketches.sets[at] for at in self._earlier), *self._new]
        self._own_differences, self._own_counts = cache(self._differences), cache(self._counts)

    def reads_filter_alike(self) -> bool:
        """Whether the filter lets in as many of this site's rows here as in the analysis. If not, no set is right."""
        if self._reach.where is None:
            return True
        return count(self._finder.bitmap(self._reach.filtered())) == self._reach.passing

    def run(self) -> Program[tuple[list[Finding], Entry]]:
        findings, repeats = (yield from self._compare()) if self._min_cell else ([], set())
        entry = Entry(
            number=self._number,
            sets=[each for at, each in enumerate(self._new) if at not in repeats],
            repeats=[self._new[at] for at in sorted(repeats)],
            epoch=self._epoch,
            cuts=self._cuts,
            step=self._reach.step,
            labels=self._reach.labels,
            spellings=self._reach.spellings,
        )
        return findings, entry

    # At each site

    def _differences(self) -> Integers:
        """For each new set and each set, the two counts of `Sketches.differences`. Each pair is compared once."""
        found = np.full((len(self._new), len(self._sets), 2), self._min_cell, np.int64)
        among, first = Sketches(self._finder), len(self._earlier)
        is_counted = np.array([each.counted for each in self._sets], bool)
        wordings = list(map(_wording, self._sets)) if is_counted.any() else []
        for at, rows in enumerate(self._new):
            compared = ~(is_counted[:first] | rows.counted)
            for other in np.flatnonzero(~compared).tolist():
                compared[other] = wordings[other] <= wordings[first + at] or wordings[other] >= wordings[first + at]
            others = np.flatnonzero(compared)
            found[at, others] = self._book.sketches.differences(rows, self._earlier[others], self._min_cell)
            if not rows.counted:
                others = np.flatnonzero(~is_counted[first : first + at])
                found[at, first + others] = among.differences(rows, np.arange(len(others)), self._min_cell)
                among.extend([rows])
        return found

    def _counts(self) -> Integers:
        """The rows in each range, and then those that each piece of the filter lets in, and keeps out."""
        counts: list[int] = []
        for rows, column in product(self._ranges_within, self._cuts) if self._ranges else ():
            if ends := [(each.low, each.high) for each in self._ranges if each.column == column]:
                lows, highs = np.array(ends).T
                counts += self._finder.count_between(column, lows, highs, self._finder.bitmap(rows)).tolist()
        if self._pieces:
            whole, counted = self._pieces[0], self._finder.decided_in(self._reach.sets[0])
            passing, fixed = self._passing(whole, {}), (np.zeros_like(counted), counted)
            variants = (self._passing(whole, {piece: each}) for piece in self._pieces for each in fixed)
            counts += [count((passing ^ variant) & counted) for variant in variants]
        return np.array(counts, np.int64)

    def _passing(self, part: Part, fixed: dict[Part, Bits]) -> Bits:
        if (part := bare(part)) in fixed:
            return fixed[part]
        if part.name not in ("And", "Or", "Not"):
            return self._finder.meeting(render(part))
        inner = [self._passing(each, fixed) for each in part.operands]
        return (
            ~inner[0] if part.name == "Not" else reduce(np.bitwise_and if part.name == "And" else np.bitwise_or, inner)
        )

    def _is_chosen(self, own: RowSet, other: RowSet, side: int) -> bool:
        """Whether the two differ in a row that has every value which they need."""
        with suppress(InputError):
            decided = self._finder.decided_in(own) & self._finder.decided_in(other)
            differing = self._finder.bitmap(own) ^ self._finder.bitmap(other)
            return bool(count((~differing if side else differing) & decided))
        return True

    def _open_counts(self, pairs: Sequence[tuple[int, int]], groups: Integers) -> Integers:
        """The two counts of each pair; the same again where they are small and chosen; and those of the `groups`."""
        counts = np.array([self._own_differences()[pair] for pair in pairs], np.int64).reshape(-1, 2)
        chosen = np.zeros_like(counts)
        for at, side in np.argwhere((counts > 0) & (counts < self._min_cell)).tolist():
            chosen[at, side] = self._is_chosen(self._new[pairs[at][0]], self._sets[pairs[at][1]], side)
        return np.concatenate([counts.ravel(), chosen.ravel(), self._own_counts()[groups]])

    # Together

    def _flags(self, start: int) -> Flags:
        counts = np.append(self._own_differences().min(axis=2), self._own_counts())
        return counts[start : start + _FLAGS_IN_A_SUM] >= self._min_cell

    def _compare(self) -> Program[tuple[list[Finding], set[int]]]:
        """Also returns the positions of the new sets that repeat another."""
        shape, parts = (len(self._new), len(self._sets)), [np.empty(0, np.int64)]
        for start in range(0, math.prod(shape) + self._range_cells + 2 * len(self._pieces), _FLAGS_IN_A_SUM):
            words = "whether this question differs from each earlier one by enough of this site's rows"
            parts.append((yield from count_seats(words, partial(self._flags, start))))
        of_pairs, of_groups = np.split(np.concatenate(parts), [math.prod(shape)])
        alone = np.outer([each.alone for each in self._new], [each.alone for each in self._sets]).astype(bool)
        pairs = [(own, other) for own, other in np.argwhere(of_pairs.reshape(shape) < np.where(alone, self._seats, 2))]
        groups = np.flatnonzero(of_groups < 2)
        if not (pairs or len(groups)):
            return [], set()
        words, cells = "this site's rows in the differences that may be small", 4 * len(pairs) + len(groups)
        clipped = yield from pool_clipped(
            words, lambda: self._open_counts(pairs, groups), cells, self._min_cell, self._seats
        )
        thin, is_empty, has_few = clipped.thin(), clipped.is_empty(), clipped.has_few()
        is_rare, findings, repeats = ~is_empty & (clipped.least() < self._min_cell), [], set()
        for at, (own, other) in enumerate(pairs):
            is_counted = self._new[own].counted or self._sets[other].counted
            if is_empty[2 * at] and self._sets[other].alone >= self._new[own].alone and not is_counted:
                repeats.add(int(own))
            is_small = has_few if alone[own, other] else is_rare if is_counted else thin
            for side in (side for side in (0, 1) if is_small[2 * at + side]):
                findings.append((own, self._pair_finding(own, other, side, not is_empty[2 * (len(pairs) + at) + side])))
        in_groups = [self._group_finding(group) for group in groups[thin[4 * len(pairs) :]].tolist()]
        return [*in_groups, *(each for own, each in findings if own not in repeats)], repeats

    def _pair_finding(self, own: int, other: int, side: int, is_chosen: bool) -> Finding:
        number = self._book.numbers[self._earlier[other]] if other < len(self._earlier) else None
        kind: Literal["missing", "rest", "difference"] = (
            "missing" if not is_chosen else "rest" if side else "difference"
        )
        mine, theirs = self._new[own], self._sets[other]
        gaps_matter = not is_chosen or other >= len(self._earlier)
        return Finding(kind, mine.describe(theirs, gaps_matter), theirs.describe(mine, gaps_matter), number)

    def _group_finding(self, group: int) -> Finding:
        if group >= self._range_cells:
            return Finding("filter", render(self._pieces[(group - self._range_cells) // 2]))
        found = self._ranges[group % len(self._ranges)]
        own, earlier = (
            f"{found.column} at {self._finder.spell(found.column, each)}" for each in (found.own, found.earlier)
        )
        return Finding("cut", own, earlier, self._book.cuts[found.column][found.earlier])
