"""One pass of `mix` over the rows of one panel: secret groups of 512 rows, each turned by a secret butterfly network.

Number a group's rows with nine bits. For each bit in turn, every two rows that differ in that bit alone are rotated
together, by an angle between 36° and 55°. After nine such levels each row has reached all the others, for nine
multiply-adds per value, where a dense matrix would take 512.

The levels go three at a time, in three rounds. In a round, each of the 64 blocks of eight rows has its own three
angles. A rotation by the angle whose tangent is t is (x + t·y, y − t·x)/√(1 + t²), and the three divisions are made
as one.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from orthofit.client.encoding.keystream import Keystream
from orthofit.client.runtime.threads import in_threads, spans
from orthofit.common import compiled
from orthofit.common.blocks import Array, Indices

GROUP = 512
_ROUNDS, _BLOCKS = 3, 64

# 45° would mix best, but would keep whole numbers on a grid. Tangents lie between these, with either sign.
_SMALLEST_TANGENT, _LARGEST_TANGENT = 0.71875, 1.40625

_THREADED_BYTES = 2**22
TURNS_OF_A_GROUP = _ROUNDS, _BLOCKS, 4
_DRAWN_BYTES = 2**17  # larger temporaries would each be fresh pages, which cost more than the arithmetic


@dataclass(frozen=True)
class Butterflies:
    """For each group: its `rows`, their `signs`, and `turns` of shape (rounds, blocks, 4).

    A block's turns are its three tangents, lowest bit first, and the scale that makes it orthonormal. If the rows do
    not fill whole groups, the last group is filled up from the one before it, and so has to come after that one.
    """

    rows: Indices
    signs: Array
    turns: Array

    @classmethod
    def draw(cls, stream: Keystream, rows: Indices) -> Self:
        """Deal `rows`, of which there must be a group or more, into secret groups."""
        order, groups = rows[stream.permutation(len(rows))], -(-len(rows) // GROUP)
        order = np.concatenate([order[: (groups - 1) * GROUP], order[-GROUP:]]).reshape(groups, GROUP)
        words = stream.bulk(4 * 3 * groups * _ROUNDS * _BLOCKS).view("<i4").reshape(3, groups, _ROUNDS, _BLOCKS)
        turns = np.empty((groups, *TURNS_OF_A_GROUP))
        for part in spans(groups, turns[0].nbytes, _DRAWN_BYTES):
            # Every step is exact in float64, so the tangents are the same on every machine.
            tangents = (words[:, part] + 0.5) * ((_LARGEST_TANGENT - _SMALLEST_TANGENT) / 2**31)
            tangents += np.copysign(_SMALLEST_TANGENT, tangents)
            np.stack([*tangents, _scales(tangents)], axis=-1, out=turns[part])
        return cls(order, stream.signs(groups * GROUP).reshape(groups, GROUP), turns)

    @property
    def nbytes(self) -> int:
        return self.rows.nbytes + self.signs.nbytes + self.turns.nbytes

    def apply(self, data: Array, transpose: bool = False, threaded: bool = True) -> None:
        """Mix these rows of `data` in place, or with `transpose` undo that."""
        last, group_bytes = len(self.rows) - 1, 8 * GROUP * data.shape[1]
        in_c = compiled.kernels and data.dtype == np.float64

        def turn(groups: slice) -> None:
            rows, signs, turns = self.rows[groups], self.signs[groups], self.turns[groups]
            if in_c:
                compiled.kernels.butterflies(data, data.shape[1], rows, signs, turns, transpose)
            else:
                _turn(data, rows, signs, turns, transpose)

        if transpose:
            turn(slice(last, None))
        # NumPy copies a piece out and back, so it has to stay in the cache meanwhile.
        pieces = spans(last, group_bytes, 2**23 if in_c else 2**19)
        in_threads(turn, pieces, worthwhile=threaded and last * group_bytes > _THREADED_BYTES)
        if not transpose:
            turn(slice(last, None))


def _scales(tangents: Array) -> Array:
    first, second, third = 1 + tangents * tangents
    scales: Array = 1 / np.sqrt(first * second * third)
    return scales


def _block_matrices(turns: Array, dtype: Any) -> Array:
    """Each block's three levels as one 8 × 8 matrix: the Kronecker product of its rotations."""
    tangents = np.moveaxis(turns[..., :3], -1, 0).astype(dtype)
    matrices = _scales(tangents)[..., None, None]
    for t in tangents[..., None, None]:
        matrices = np.block([[matrices, t * matrices], [-t * matrices, matrices]])
    return matrices


def _turn(data: Array, rows: Indices, signs: Array, turns: Array, transpose: bool) -> None:
    """What the C kernel does, for machines without it and for extended precision."""
    matrices = _block_matrices(turns, data.dtype).reshape(len(rows), _ROUNDS, 8, 8, 8, 8)
    values, signs = data[rows].reshape(len(rows), 8, 8, 8, -1), signs.reshape(len(rows), 8, 8, 8, 1)
    with np.errstate(all="ignore"):  # NaN and infinity are reported once the sketch finds them
        if not transpose:
            values *= signs
        for round in range(_ROUNDS)[:: -1 if transpose else 1]:
            turned = np.empty_like(values)
            source, destination = (np.moveaxis(each, 3 - round, 3) for each in (values, turned))
            np.matmul(matrices[:, round].mT if transpose else matrices[:, round], source, out=destination)
            values = turned
        if transpose:
            values *= signs
    data[rows] = values.reshape(*rows.shape, -1)
