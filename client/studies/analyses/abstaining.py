"""Which sites show their own estimates. It is settled before any of them leaves.

The pooled fit less the fits that are shown tells of the rows of those who abstain. So these must pass the guards
together, with any one of them left out, as it sees the others' estimates and can subtract its own part too. Until they
do, the smallest site that would show its estimates is withheld as well.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from orthofit.client.inputs.tables.table import Flags, Integers
from orthofit.client.studies.guards.clipped import count_seats, find_thin
from orthofit.client.studies.guards.review import Cover
from orthofit.client.studies.protocol.requests import Program, share
from orthofit.client.studies.rows.design import PooledDesign
from orthofit.common.records import Record

Reason = Literal["policy", "guards", "fit", "cover"]

# None of them may show a count or a level.
REASONS: dict[Reason, str] = {
    "policy": "the site's policy does not allow estimates of its own",
    "guards": "too few rows, in all or in some category, to pass the guards alone",
    "fit": "the model cannot be fitted to the site's rows alone",
    "cover": "withheld, so that the rows of the other sites not shown cannot be worked out",
}

_PROBES = 16


class Standing(Record):
    """Why a site abstains, if it does."""

    reason: Reason | None


@dataclass(frozen=True)
class OwnGuards:
    """One site's rows under the guards. `covers` has its standing in each curve of the model."""

    pooled: PooledDesign
    covers: list[Cover]

    def passes_alone(self) -> bool:
        """It reads rows."""
        if (cells := self.pooled.cells) is None:  # every site has turned its guards off
            return self.pooled.own_rows > 0
        rows, counts = cells.count()
        has_thin_cell = ((counts > 0) & (counts < self.pooled.min_cell)).any()
        return bool(rows[0] >= cells.fewest_rows and not has_thin_cell and "needs cover" not in self.covers)


def settle_abstentions(guards: OwnGuards, number: int, reasons: list[Reason | None]) -> Program[list[Reason | None]]:
    """Takes each site's own reason, and adds those who are withheld. `number` is this site's, counted from 1."""
    reasons = list(reasons)
    while any(reasons) and not all(reasons):
        abstains = reasons[number - 1] is not None
        if (yield from _pass_together(guards, abstains, len(reasons) - reasons.count(None))):
            break
        reasons[(yield from _find_smallest(None if abstains else guards.pooled.own_rows))] = "cover"
    return reasons


def _pass_together(guards: OwnGuards, abstains: bool, count: int) -> Program[bool]:
    """Whether the `count` sites that abstain hide each other. Any other site adds nothing to the sums."""
    if (cells := guards.pooled.cells) is None:
        return True

    def flags() -> Flags:
        needs_others = bool(guards.pooled.own_rows) and not guards.passes_alone()
        covers_all = all(each == "covers" for each in guards.covers)
        return np.array([abstains and each for each in (needs_others, "needs cover" in guards.covers, covers_all)])

    needing, uncovered, covering = yield from count_seats("whether this site abstains, and needs others' rows", flags)
    if not needing:
        return True
    # Of two sites, each sees the other alone. Counting their cells would show just what has to be hidden.
    if count <= 2 or (uncovered and covering < 2):
        return False
    # The rows come first. If they are too few, the cells' counts would be single people's values.
    for part, enough, words in ((0, cells.fewest_rows, "in all"), (1, guards.pooled.min_cell, "in each cell")):
        own = partial(_own_counts, cells.count, part, abstains)
        with_enough = yield from count_seats(
            f"whether this site abstains and has enough rows {words}", partial(_reach, own, enough)
        )
        words = f"this site's rows {words}, if it abstains and they are few"
        if (yield from find_thin(words, own, with_enough, enough, count + 1)).any():  # the analyst has no rows
            return False
    return True


def _own_counts(count: Callable[[], tuple[Integers, Integers]], part: int, abstains: bool) -> Integers:
    return count()[part] * abstains


def _reach(own: Callable[[], Integers], enough: int) -> Flags:
    return own() >= enough


class _IsSmallest(Record):
    is_smallest: bool


def _find_smallest(rows: int | None) -> Program[int]:
    """The position of the site with the fewest `rows`, among those that give any.

    The sites narrow it down only until one is left. Its exact count would give away that of the others not shown.
    """
    low, probes = 0, 2 ** np.arange(48)
    while True:
        own = np.zeros(len(probes), bool) if rows is None else rows <= probes
        seats = yield from count_seats("whether this site has at most each of some numbers of rows", own.copy)
        at = int(np.argmax(seats > 0))
        low, high = int(probes[at - 1]) if at else low, int(probes[at])
        if seats[at] == 1 or high - low == 1:
            break
        probes = np.unique(np.linspace(low + 1, high, _PROBES).round().astype(np.int64))
    shown = yield from share("whether this site is the smallest", _IsSmallest(is_smallest=bool(own[at])))
    return [each.is_smallest for each in shown].index(True)
