"""The groups of a table or of a set of curves.

Each is large enough, with any one site left out, before more is counted.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from orthofit.client.inputs.tables.names import listed, quoted
from orthofit.client.inputs.tables.table import Flags, Integers
from orthofit.client.studies.guards.cells import ROWS_PER_COEFFICIENT
from orthofit.client.studies.guards.clipped import Clipped, pool_clipped
from orthofit.client.studies.guards.reach import negated
from orthofit.client.studies.protocol.requests import Program, Refusal
from orthofit.client.studies.rows.owner_column import OWNER

from .columns import Sorted

ALL, OTHER, MISSING = "all", "other", "(missing)"
MOST_GROUPS = 20  # but for sites, of which each can be one


@dataclass(frozen=True)
class Group:
    """`rows` marks this site's part of it.

    It has no `conditions` if the ledger knows it only as the rest of the others.
    A group that is not `shown` holds the sites whose own results stay out. That of the rows which lack a value is not
    `compared`.
    """

    name: str
    rows: Flags
    conditions: list[str] | None
    needs: list[str]
    shown: bool = True
    compared: bool = True


@dataclass(frozen=True)
class Groups:
    """`parts` is empty if the rows are not divided. `enough` is the fewest rows of which anything is told."""

    whole: Group
    parts: list[Group]
    enough: int
    notes: list[str]

    def __iter__(self) -> Iterator[Group]:
        return iter([self.whole, *self.parts])


def by_site(owners: Sequence[str], number: int, abstains: Sequence[bool], height: int) -> Sorted:
    """The sites that abstain count as levels that nobody has shown."""
    levels = [owner for at, owner in enumerate(owners) if not (abstains and abstains[at])]
    code = levels.index(owners[number - 1]) if owners[number - 1] in levels else len(levels)
    return Sorted(OWNER, levels, np.full(height, code), [], lambda some: "")


def unique_name(name: str, taken: Sequence[str]) -> str:
    return name if name not in taken else unique_name(f"({name})", taken)


def _check_whole(clipped: Clipped, enough: int) -> None:
    if clipped.is_empty()[0]:
        raise Refusal("no site has a row that this question could use.")
    if clipped.thin(may_be_empty=False)[0] and enough > 1:
        raise Refusal(
            f"with one site left out, the others have fewer than {enough} rows that this question could use. "
            "Choose a wider --where."
        )


def _merge_rare(by: Sorted, codes: Integers, rare: list[int], kept: list[int], clipped: Clipped) -> Program[list[int]]:
    """Returns the levels that stay apart.

    If the rare ones together are still too few, the smallest other joins them.
    """

    def own() -> Integers:
        counts = np.bincount(codes[codes >= 0], minlength=len(by.levels) + 1)
        return np.asarray(counts[rare].sum() + np.append(0, counts[kept]))

    words = "this site's rows in the rare groups together, if they are few"
    is_thin = (yield from pool_clipped(words, own, 1 + len(kept), clipped.enough, clipped.seats)).thin()
    if not is_thin[0]:
        return kept
    helping = [code for code, thin in zip(kept, is_thin[1:], strict=True) if not thin]
    smallest = min(reversed(helping), key=lambda code: clipped.least()[2 + code], default=None)
    return [] if smallest is None else [code for code in kept if code != smallest]


def pool_groups(
    by: Sorted | None, usable: Flags, needs: list[str], min_cell: int, seats: int, keeps_missing: bool
) -> Program[Groups]:
    """`usable` marks the rows that have the columns which the analysis `needs`.

    It takes one sum, or two for rare groups.
    With `keeps_missing`, the rows that lack `by` make a group, unless they are too few or a whole site is among them.
    Otherwise they are left out.
    """
    enough, size = max(min_cell, ROWS_PER_COEFFICIENT) if min_cell else 1, len(by.levels) + 1 if by else 0
    codes = np.where(usable, by.codes if by else 0, -2)

    def own() -> Integers:
        counts = np.bincount(codes + 2, minlength=size + 3)
        return np.concatenate([[counts[2:].sum()], counts[1 : 2 + size]])

    clipped = yield from pool_clipped("this site's rows in each group, if they are few", own, 2 + size, enough, seats)
    _check_whole(clipped, enough)
    if by is None:
        return Groups(Group(ALL, usable, [], needs), [], enough, [])
    is_site, is_thin, is_empty = by.name == OWNER and not by.needs, clipped.thin(), clipped.is_empty()
    present = [code for code in range(size) if not is_empty[2 + code]]
    rare = [code for code in present if is_thin[2 + code] or code == size - 1]
    kept = [code for code in present if code not in rare]
    if is_thin[2:].any():
        kept = yield from _merge_rare(by, codes, rare, kept, clipped)
    if not kept:
        raise Refusal(f"no group of {quoted(by.name)} can be shown without setting fewer than {enough} rows apart.")
    if len(kept) > MOST_GROUPS and not is_site:
        raise Refusal(f"{quoted(by.name)} makes {len(kept):,} groups, and the limit is {MOST_GROUPS}.")
    names, both, notes = [by.levels[code] for code in kept], [*needs, *by.needs], []
    parts = [
        Group(unique_name(name, [ALL]), codes == code, None if is_site else [by.condition([name])], both)
        for code, name in zip(kept, names, strict=True)
    ]
    if len(kept) < len(present):
        rest = (codes >= 0) & ~np.isin(codes, kept)
        conditions = None if is_site else [negated(by.condition(names))]
        parts.append(Group(unique_name(OTHER, names), rest, conditions, both, shown=not is_site))
        notes.append(
            f"Only {listed(names, len(names))} are shown apart. The other sites abstain or have too few rows, or are "
            "needed to hide those that do."
            if is_site
            else (
                f"The rare groups of {by.name}, and any that is needed to hide them, are joined as "
                f"{quoted(parts[-1].name)}."
            )
        )
    if keeps_missing and not (is_empty[1] or is_thin[1] or by.is_lacked):
        parts.append(Group(unique_name(MISSING, names), codes == -1, None, needs, compared=False))
        return Groups(Group(ALL, usable, [], needs), parts, enough, notes)
    if not is_empty[1]:
        notes.append(f"The rows that lack a value for {by.name} are left out.")
    whole = [] if by.needs or is_site else [by.condition(by.levels)]
    return Groups(Group(ALL, codes >= 0, whole, both), parts, enough, notes)
