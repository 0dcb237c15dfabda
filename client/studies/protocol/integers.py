"""Numbers as the integers that a secure sum adds.

A vector is packed into one long integer, with a slot of fixed width for each entry. Adding two such integers adds
the vectors, and one pad of the same length hides all of it. Each slot keeps its top bits free, so that the sum over
all seats cannot spill into the next.
"""

import secrets
from collections.abc import Iterable, Sequence
from fractions import Fraction

import numpy as np

from orthofit.common.blocks import Array

_FREE_BITS = 9  # the sign, and room for the sum over 128 seats

COUNT_BYTES = 8

# Holds any weight times the square of any float64, without rounding.
EXACT_BYTES = 800
EXACT_ONE = 2 ** (3 * 1074)

# Holds values that have been scaled to about 1, with far more digits than they have.
FIXED_BYTES = 24
_FIXED_FRACTION_BITS = 112
_FIXED_LIMIT = 2.0**70


def _bias(width: int) -> int:
    return 1 << (8 * width - _FREE_BITS)


def pack(values: Iterable[int], width: int) -> bytes:
    bias = _bias(width)
    values = list(values)
    if values and not -bias <= min(values) <= max(values) < bias:
        raise OverflowError("a value does not fit its slot")
    return b"".join([(value + bias).to_bytes(width, "little") for value in values])


def unpack(packed: bytes, width: int, summands: int = 1) -> list[int]:
    """The entries of one packed vector, or of the sum of that many `summands`."""
    bias = summands * _bias(width)
    return [int.from_bytes(packed[at : at + width], "little") - bias for at in range(0, len(packed), width)]


def noise(count: int, width: int) -> list[int]:
    """Random entries that fill their slots. They drown whatever smaller values the other seats add to them."""
    return [secrets.randbelow(_bias(width)) for _ in range(count)]


def from_exact(value: Fraction) -> int:
    return round(value * EXACT_ONE)


def to_exact(entry: int) -> Fraction:
    return Fraction(entry, EXACT_ONE)


def from_fixed(values: Array) -> list[int]:
    """A flag, then the values. Nothing is clipped: if one is out of range, the flag is 1 and the rest is noise.

    Zeros in its place would show the sum over the other seats alone.
    """
    if not (np.abs(values) < _FIXED_LIMIT).all():
        return [1, *noise(len(values), FIXED_BYTES)]
    scaled = np.ldexp(values, _FIXED_FRACTION_BITS)
    high = scaled.astype(np.float64)
    low = (scaled - high).astype(np.float64)  # what extended precision has beyond float64
    return [0, *(int(first) + int(second) for first, second in zip(high.tolist(), low.tolist(), strict=True))]


def to_fixed(entries: Sequence[int]) -> Array | None:
    """The sum of what `from_fixed` made, or None if some seat's values were out of range."""
    return None if entries[0] else np.ldexp(np.array([float(entry) for entry in entries[1:]]), -_FIXED_FRACTION_BITS)
