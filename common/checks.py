"""Checks on workers' answers, at a small fraction of the cost of computing them.

For each block [A B] the master keeps a secret v and u = [A B]'Av. Every honest answer
satisfies one linear identity in v and u, up to rounding. A worker that does not know v cannot
miss by more than the tolerance and still satisfy it, except by luck.

For a gradient g at the point y, that identity is v'g = 2u'(y, −1). The tolerance is relative to the block's norm.

The master makes v and u as a block arrives. For a block that goes straight to an object store, the owner makes them.
The first answer that fails such a check makes the master read the block and work u out itself, so an owner's mistake
puts out no honest worker.
"""

import secrets
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from .blocks import Array, Kind, Layout, normal_product
from .errors import InputError

MOST_SQUARES = 1e200  # a block's sum of squares must be under this
_EPS = float(np.finfo(np.float64).eps)


@dataclass(frozen=True)
class Probe:
    secret: Array  # v
    image: Array  # u
    target_squares: Array  # each target's sum of squares
    squares: float  # the whole block's
    # Only for products with a vector, as they are as long as the block: Av, a secret w, and A'w.
    forward_image: Array | None = None
    row_secret: Array | None = None
    row_image: Array | None = None
    # False while it rests on the word of whoever uploaded the block. A failed check then proves nothing of a worker.
    confirmed: bool = True

    def fits(self, layout: Layout) -> bool:
        shapes = self.secret.shape, self.image.shape, self.target_squares.shape
        return shapes == ((layout.columns,), (layout.width,), (layout.targets,))

    def is_plausible(self) -> bool:
        """Whether its numbers could be those of some block, under a secret that checks anything."""
        sums = np.append(self.target_squares, self.squares)
        in_range = (sums >= 0).all() and (sums < MOST_SQUARES).all() and (np.abs(self.image) < 1e220).all()
        return bool(in_range and 1e-10 < np.abs(self.secret).max() < 1e10)


def _secret_vector(size: int) -> Array:
    return np.random.default_rng(secrets.randbits(128)).standard_normal(size)


class ProbeBuilder:
    """Builds a block's probe from its rows as they stream past."""

    def __init__(self, layout: Layout, secret: Array | None = None) -> None:
        self._columns = layout.columns
        secret = _secret_vector(layout.columns) if secret is None else secret
        self._extended = np.concatenate([secret, np.zeros(layout.targets)])
        self._image = np.zeros(layout.width)
        self._target_squares = np.zeros(layout.targets)
        self._squares = 0.0

    def add(self, rows: Array) -> None:
        with np.errstate(all="ignore"):
            self._squares += float(np.vdot(rows, rows))
        if not self._squares < MOST_SQUARES:
            raise InputError("the block holds NaN, infinity or values beyond 1e100")
        self._image += normal_product(rows, self._extended)
        targets = rows[:, self._columns :]
        self._target_squares += np.einsum("ij,ij->j", targets, targets)

    def finish(self) -> Probe:
        return Probe(self._extended[: self._columns], self._image, self._target_squares, self._squares)


def extend_for_products(probe: Probe, chunks: Iterable[Array]) -> Probe:
    columns = len(probe.secret)
    forward, row_secret, row_image = [], [], np.zeros(columns)
    for rows in chunks:
        forward.append(rows[:, :columns] @ probe.secret)
        row_secret.append(_secret_vector(len(rows)))
        row_image += row_secret[-1] @ rows[:, :columns]
    return replace(
        probe,
        forward_image=np.concatenate(forward),
        row_secret=np.concatenate(row_secret),
        row_image=row_image,
    )


def find_fault(
    probe: Probe, layout: Layout, block: int, kind: Kind, target: int, operand: Array | None, value: Array
) -> str | None:
    """Why this answer cannot be honest, or None."""
    if value.shape != layout.answer_shape(kind, block):
        return "its answer had the wrong shape"
    if not np.isfinite(value).all():
        return "its answer was not finite"
    with np.errstate(all="ignore"):
        gap, size = _identity(probe, layout.columns, kind, target, operand, value)
    # Rounding grows like the root of the number of terms summed. Subnormal results lose more.
    tolerance = _EPS * (64 + 2 * (layout.block_rows(block) + layout.width) ** 0.5) * size + 1e-290
    return None if gap <= tolerance else "its answer failed the secret-vector check"


def _identity(
    probe: Probe, columns: int, kind: Kind, target: int, operand: Array | None, value: Array
) -> tuple[float, float]:
    """The identity's gap, and the size of the terms whose rounding errors are in it."""
    v, u = probe.secret, probe.image
    spread = float(np.abs(v).max())
    if kind in ("gram", "cross"):
        expected = u[:columns] if kind == "gram" else u[columns:]
        return float(np.abs(v @ value - expected).max()), spread * probe.squares
    assert operand is not None
    length = float(operand @ operand) ** 0.5
    if kind == "gradient":
        gap = v @ value - 2 * (u[:columns] @ operand - u[columns + target])
        return abs(gap), 2 * spread * probe.squares * (length + 1)
    assert probe.forward_image is not None
    assert probe.row_secret is not None
    assert probe.row_image is not None
    if kind == "forward":
        return float(abs(probe.row_secret @ value - probe.row_image @ operand)), 4 * probe.squares**0.5 * length
    return float(abs(v @ value - probe.forward_image @ operand)), spread * probe.squares**0.5 * length
