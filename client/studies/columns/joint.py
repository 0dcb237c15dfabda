"""What the Gram matrix G of all parts tells a seat. No I/O.

Each part is close to orthonormal, but the parts are correlated, and may be dependent. G gives the preconditioner that
makes them orthonormal together. A column that earlier owners' columns determine can be told only by its own seat, which
has the mask. That seat then posts a `Restriction`, and the column is left out without another upload.

The preconditioner is P = G^(−1/2), with which a job takes the usual number of rounds. If G has an eigenvalue under
1e-11, each seat takes what the earlier seats leave of its own columns, in their order. A column is redundant if its
squared rest is under 1e-10. The solving step is then repeated with a P that is zero in those directions.
"""

from collections.abc import Sequence

import numpy as np

from orthofit.client.encoding.key import Key
from orthofit.common.blocks import Array
from orthofit.common.records import PackedArray, Record

# G's eigenvalues are about the squared sines of the angles between owners' columns, and are known to about 1e-15.
_LOOK_CLOSER = 1e-11
_REDUNDANT = 1e-10
_HOPELESS = 1e-14


class Restriction(Record):
    """A seat's `dropped` columns, by their places among those that it has uploaded.

    Their coefficients are zero at the seat's encoded points y for which `normals`'(y − `anchor`) = 0. The anchor is
    zero except at the target's holder, whose key has an offset.
    """

    dropped: list[int]
    normals: PackedArray
    anchor: PackedArray


def restrict(key: Key, dropped: list[int]) -> Restriction:
    """`key` must have one target."""
    normals, triangle = np.linalg.qr(key.mask[dropped].T)
    anchor = normals @ np.linalg.solve(triangle.T, key.offsets[dropped, 0])
    return Restriction(dropped=dropped, normals=normals, anchor=anchor)


def _inverse_root(gram: Array, floor: float) -> Array:
    """A matrix W for which W'·gram·W = I, on the eigenvectors whose values are over `floor`."""
    values, vectors = np.linalg.eigh(gram)
    root: Array = vectors[:, values > floor] / np.sqrt(values[values > floor])
    return root


class Joint:
    """G within the seats' restrictions. `ranks` has the number of columns of each seat, and seats count from 1."""

    def __init__(self, gram: Array, ranks: Sequence[int], restrictions: Sequence[Restriction | None]) -> None:
        self._gram, self._restrictions = gram, restrictions
        self._edges = np.cumsum([0, *ranks])
        self._free_edges = self._edges - np.cumsum([0, *(len(each.dropped) if each else 0 for each in restrictions)])
        self._basis, self._anchor = np.zeros((len(gram), self._free_edges[-1])), np.zeros(len(gram))
        for seat, (rank, each) in enumerate(zip(ranks, restrictions, strict=True), 1):
            free = np.linalg.qr(each.normals, "complete")[0][:, len(each.dropped) :] if each else np.eye(rank)
            self._basis[self.span(seat), self._free_span(seat)] = free
            self._anchor[self.span(seat)] = each.anchor if each else 0
        self._reduced = self._basis.T @ gram @ self._basis
        self._values, self._vectors = np.linalg.eigh(self._reduced)

    def span(self, seat: int) -> slice:
        return slice(self._edges[seat - 1], self._edges[seat])

    def _free_span(self, seat: int) -> slice:
        return slice(self._free_edges[seat - 1], self._free_edges[seat])

    def dropped(self, seat: int) -> list[int]:
        restriction = self._restrictions[seat - 1]
        return restriction.dropped if restriction else []

    @property
    def may_be_dependent(self) -> bool:
        return bool(self._values[0] < _LOOK_CLOSER)

    @property
    def is_solvable(self) -> bool:
        return bool(self._values[0] > _HOPELESS)

    def preconditioner(self) -> Array:
        """The symmetric P for which PP' inverts G within the restrictions, and which is zero across them.

        Of all such roots, only the symmetric one is the same at every seat, whichever bases LAPACK has chosen there.
        """
        turned = self._basis @ self._vectors
        root: Array = turned / np.sqrt(self._values) @ turned.T
        return root

    def anchored(self, point: Array, preconditioner: Array) -> Array:
        """From the best point in the range of P, which the workers find, to the best one that meets the anchors."""
        moved: Array = point + (self._anchor - preconditioner @ (preconditioner @ (self._gram @ self._anchor)))
        return moved

    def redundant_columns(self, seat: int, key: Key) -> list[int]:
        """Those of a seat's columns that its earlier ones and the earlier seats' determine, in rising order."""
        own, earlier = self._free_span(seat), slice(0, self._free_edges[seat - 1])
        left = [column for column in range(len(key.mask)) if column not in self.dropped(seat)]
        # Turn to the orthonormal basis whose first k vectors span the seat's first k columns.
        white = _inverse_root(self._reduced[own, own], 0)
        unmasked = key.mask[left] @ self._basis[self.span(seat), own] @ white
        in_order = white @ np.linalg.qr(unmasked[::-1].T)[0][:, ::-1]
        others = _inverse_root(self._reduced[earlier, earlier], _LOOK_CLOSER)
        cosines = others.T @ self._reduced[earlier, own] @ in_order
        unexplained, weights = np.eye(len(left)) - cosines.T @ cosines, others @ cosines
        # Gram-Schmidt on what the earlier seats leave. A rest is judged beside the terms that cancelled to leave it.
        kept, redundant = np.zeros((0, len(left))), list(self.dropped(seat))
        for place, column in enumerate(left):
            rest = -(kept @ unexplained[:, place]) @ kept
            rest[place] += 1
            squares = rest @ unexplained @ rest
            if squares < _REDUNDANT * (rest @ rest + np.square(weights @ rest).sum()):
                redundant.append(column)
            else:
                kept = np.vstack([kept, rest / squares**0.5])
        return sorted(redundant)
