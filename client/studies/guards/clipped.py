"""The seats' joint check of the cells: with any one seat left out, each has no rows or enough.

An owner can subtract its own part from a total, so what counts is the pool of the others. Every seat works the rule
out for every recipient, from the same totals. So all refuse together, and none has to trust a recipient to do it.

The first sum only counts the seats that have enough rows in each cell. Two such seats settle a cell. For the other
cells a second sum counts the seats that have one row there, two rows, and so on. It does not say which seats those are.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from orthofit.client.inputs.tables.table import Flags, Integers
from orthofit.client.studies.protocol.requests import Program, secure_sum

_WIDTH = 2  # bytes, for a count of up to 128 seats
_MOST_CLASSES = 4096
_MOST_ENTRIES = 2**22


def count_seats(words: str, own: Callable[[], Flags]) -> Program[Integers]:
    """For each of a seat's `own` flags, the number of seats at which it is set."""
    summed = yield from secure_sum(words, _WIDTH, lambda: own().astype(np.int64).tolist())
    return np.array(summed.total, np.int64)


def find_thin(
    words: str, own: Callable[[], Integers], with_enough: Integers, enough: int, seats: int, may_be_empty: bool = True
) -> Program[Flags]:
    """For each cell, whether some seat's others have too few rows in it. It takes no step if the first sum settles it.

    `own` gives this seat's rows in each cell, and `with_enough` has the number of seats with `enough` there. Unless a
    cell `may_be_empty` among the others, no rows are too few as well.
    """
    open_cells, thin = np.flatnonzero(with_enough < 2), np.zeros(len(with_enough), bool)
    if not len(open_cells) or (may_be_empty and enough == 1):
        return thin
    floors = _floors(enough, len(open_cells))

    def one_hot() -> Flags:
        counts = own()[open_cells]
        classes = np.where(counts < enough, np.searchsorted(floors, counts, "right"), 0)
        return np.asarray(classes[:, None] == np.arange(1, len(floors) + 1)).ravel()

    with_few = (yield from count_seats(words, one_hot)).reshape(len(open_cells), len(floors))
    thin[open_cells] = is_thin(with_enough[open_cells], with_few, floors, enough, seats, may_be_empty)
    return thin


@dataclass(frozen=True)
class Clipped:
    """For each cell, the seats that have `enough` rows in it, and those in each class of fewer, from `floors` up."""

    with_enough: Integers
    with_few: Integers
    floors: Integers
    enough: int
    seats: int

    def has_few(self) -> Flags:
        """Whether some seat has rows in the cell, but not enough."""
        return np.asarray(self.with_few.any(axis=1))

    def is_empty(self) -> Flags:
        return np.asarray((self.with_enough == 0) & ~self.has_few())

    def least(self) -> Integers:
        """A lower bound on the rows over all seats. It is exact if it is under `enough`."""
        return np.asarray(self.with_enough * self.enough + self.with_few @ self.floors)

    def thin(self, may_be_empty: bool = True) -> Flags:
        """As `find_thin` gives it."""
        found = is_thin(self.with_enough, self.with_few, self.floors, self.enough, self.seats, may_be_empty)
        return np.asarray(found & (self.with_enough < 2))


def pool_clipped(words: str, own: Callable[[], Integers], cells: int, enough: int, seats: int) -> Program[Clipped]:
    """Both sums in one, for cells of which many are expected to be open. `own` gives this seat's rows in each."""
    floors = _floors(enough, cells)
    ends = np.append(floors, enough)

    def one_hot() -> Flags:
        return np.asarray(np.searchsorted(ends, own(), "right")[:, None] == np.arange(1, len(ends) + 1)).ravel()

    found = (yield from count_seats(words, one_hot)).reshape(cells, len(ends))
    return Clipped(found[:, -1], found[:, :-1], floors, enough, seats)


def _floors(enough: int, cells: int) -> Integers:
    """The fewest rows in each class of counts. Each count has a class of its own, unless the message would be huge."""
    classes = min(enough - 1, _MOST_CLASSES, _MOST_ENTRIES // cells)
    return np.unique(np.linspace(1, enough - 1, classes).round().astype(np.int64))


def is_thin(
    with_enough: Integers, with_few: Integers, floors: Integers, enough: int, seats: int, may_be_empty: bool
) -> Flags:
    """`with_few` has a row for each cell: the number of seats whose count is in each class. `with_enough` is 0 or 1."""
    total = with_few @ floors

    def too_few(rows: Integers) -> Flags:
        return np.asarray((rows < enough) & ((rows > 0) | (not may_be_empty)))

    one_has_none = with_enough + with_few.sum(axis=1) < seats
    without_a_small_seat = ((with_few > 0) & too_few(total[:, None] - floors)).any(axis=1)
    return np.where(with_enough > 0, too_few(total), (one_has_none & too_few(total)) | without_a_small_seat)
