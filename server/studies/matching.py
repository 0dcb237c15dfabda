"""Which of a seat's keyed hashes every other seat has too. No I/O, and memory only for the answer.

Each seat's hashes come in rising order, in pieces of rows. A row is two whole numbers, which are compared as the two
parts of one complex number.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from orthofit.common.blocks import Array

Flags = NDArray[np.bool_]


def _as_keys(pieces: Iterable[Array]) -> Iterator[NDArray[np.complex128]]:
    return (piece.view(np.complex128)[:, 0] for piece in pieces)


def also_among(own: Iterable[Array], other: Iterable[Array], count: int) -> Flags:
    """For each of the `count` rows of `own`, whether `other` has it. Both are read to their ends."""
    found, start, theirs = np.zeros(count, bool), 0, _as_keys(other)
    held = next(theirs, None)
    for wanted in _as_keys(own):
        flags = found[start : (start := start + len(wanted))]
        while held is not None:
            places = np.searchsorted(held, wanted)
            flags |= held[places.clip(max=len(held) - 1)] == wanted
            if places[-1] < len(held):  # this piece of theirs may serve the next of ours as well
                break
            held = next(theirs, None)
    for _ in theirs:  # damage to a file shows only at its end
        pass
    return found
