"""Encoded blocks on the owner's side, and the masks that finish them.

The first touch of a page of memory is slow, above all in a virtual machine. So the mixed rows are masked in place, and
each block's pages go back to the system once the master has the block.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from orthofit.client.runtime.threads import spans
from orthofit.common import compiled
from orthofit.common.blocks import Array, Indices, Layout
from orthofit.common.checks import Probe, ProbeBuilder
from orthofit.common.wire import Checksum

from .mixed_rows import MixedRows

_KERNEL_COLUMNS = 120


@dataclass
class Blocks:
    """Encoded rows. A block is masked when it is first needed, so that the ones before it can be on their way."""

    rows: MixedRows
    layout: Layout
    whitened: bool
    mask: Callable[[Array], Array]
    masked: set[int] = field(default_factory=set)
    discarded: set[int] = field(default_factory=set)
    masking_seconds: float = 0.0

    def prepare(self, block: int) -> None:
        """Mask the block in place, unless that has been done."""
        if block not in self.masked:
            start = time.perf_counter()
            self.rows.rewrite(self.mask, self.layout.span(block))
            self.masked.add(block)
            self.masking_seconds += time.perf_counter() - start

    def read(self, block: int, part: slice | None = None) -> Array:
        assert block not in self.discarded
        self.prepare(block)
        span = self.layout.span(block)
        span = span if part is None else slice(span.start + part.start, span.start + part.stop)
        return np.ascontiguousarray(self.rows.read(span)[:, : self.layout.width], "<f8")

    def pieces(self, block: int) -> Iterator[Array]:
        for part in spans(self.layout.block_rows(block), 8 * self.layout.width, 2**20):
            yield self.read(block, part)

    def checksum(self, block: int) -> str:
        checksum = Checksum()
        for piece in self.pieces(block):
            checksum.update(piece.data)
        return checksum.hexdigest()

    def probe(self) -> Probe:
        """The owner's own secret check on what the master says of these blocks."""
        builder = ProbeBuilder(self.layout)
        for block in range(self.layout.blocks):
            for piece in self.pieces(block):
                builder.add(piece)
        return builder.finish()

    def discard(self, block: int) -> None:
        """Free the memory of a block that will not be read again."""
        self.discarded.add(block)
        self.rows.discard(self.layout.span(block))

    def __enter__(self) -> "Blocks":
        return self

    def __exit__(self, *details: object) -> None:
        self.rows.close()


def multiply_rows(matrix: Array, rows: Array) -> Array:
    """rows·matrix, which is the mask of --hide all. It may overwrite the rows."""
    width = len(matrix)
    if not (compiled.kernels and rows.dtype == np.float64 and matrix.shape[1] == width <= _KERNEL_COLUMNS):
        return rows @ matrix
    most = len(rows) // 4 * 4
    compiled.kernels.multiply(rows[:most], width, matrix, np.zeros((width + 1, _KERNEL_COLUMNS)))
    rows[most:] = rows[most:] @ matrix
    return rows


def scale_columns(columns: Indices, scales: Array, rows: Array) -> Array:
    """The chosen columns times their scales, which is the mask of --hide rows. It may overwrite the rows."""
    rows = rows if len(columns) == rows.shape[1] else rows[:, columns]
    rows *= scales
    return rows
