"""Setting the parts of a study by columns side by side, as the blocks of one data set."""

import asyncio
from collections.abc import AsyncIterator, Iterator

import numpy as np

from orthofit.common import limits, wire
from orthofit.common.blocks import Array, Layout
from orthofit.common.errors import ConflictError
from orthofit.server.storage.blocks import StoredBlock, piece_rows
from orthofit.server.storage.datasets import DatasetCatalog

_BLOCKS_AT_ONCE = 8  # some are made while others wait for the disk


class Assembly:
    """`parts` has each seat's blocks. The last column of `target_seat`'s part is the target, and moves to the very end.

    The parts must have the `blocks` of the joint data set. If they are small, they may have one block each instead.
    """

    def __init__(
        self, datasets: DatasetCatalog, parts: dict[int, list[StoredBlock]], target_seat: int, blocks: int
    ) -> None:
        self._datasets, self._parts, self._target_seat = datasets, parts, target_seat
        layouts = {seat: part[0].layout for seat, part in parts.items()}
        first = layouts[target_seat]
        self.layout = Layout(first.rows, sum(each.columns for each in layouts.values()) - 1, 1, blocks)
        self._uncut = first.blocks == 1 and self.layout.bytes <= limits.MAX_UNCUT_BYTES
        for seat, layout in layouts.items():
            if (layout.rows, layout.blocks) != (first.rows, 1 if self._uncut else blocks):
                raise ConflictError(f"the part of seat {seat} has other rows or blocks than the joint data set needs")

    def _side_by_side(self, block: int) -> Iterator[Array]:
        readers = [part[block].rows(piece_rows(self.layout)) for part in self._parts.values()]
        for pieces in zip(*readers, strict=True):
            columns = dict(zip(self._parts, pieces, strict=True))
            columns[self._target_seat], target = np.split(columns[self._target_seat], [-1], axis=1)
            yield np.hstack([*columns.values(), target])

    async def fill(self, id: str) -> None:
        """Store the blocks that data set `id` lacks. Each arrives as an upload would, and so gets its probe."""
        whole = await asyncio.to_thread(lambda: np.vstack(list(self._side_by_side(0)))) if self._uncut else None
        missing = iter(self._datasets.status(id).missing_blocks)

        async def body(block: int) -> AsyncIterator[bytes]:
            yield wire.block_header(self.layout.block_bytes(block))
            if whole is not None:
                yield whole[self.layout.span(block)].tobytes()
                return
            pieces = (rows.tobytes() for rows in self._side_by_side(block))
            while piece := await asyncio.to_thread(next, pieces, b""):
                yield piece

        async def store() -> None:
            for block in missing:
                await self._datasets.receive(id, block, None, body(block))

        try:
            async with asyncio.TaskGroup() as group:
                for _ in range(_BLOCKS_AT_ONCE):
                    group.create_task(store())
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None
