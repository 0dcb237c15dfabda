"""All that makes the master read a data set's blocks for a job. A default fit needs none of it."""

import asyncio
from contextlib import suppress
from dataclasses import replace

import numpy as np

from orthofit.common.checks import Probe, ProbeBuilder, extend_for_products
from orthofit.common.errors import InputError
from orthofit.common.row_sample import sketch_rows
from orthofit.server.methods.geometry import Geometry, whiten
from orthofit.server.scheduling.scheduler import Dataset
from orthofit.server.storage.blocks import StoredBlock, sample_rows


async def sampled_geometry(blocks: list[StoredBlock], most_rows: int) -> Geometry:
    """A geometry with a preconditioner from a sample of the rows.

    After a Hadamard transform, sparse columns can look dependent in a small sample, so a larger one is tried before
    giving up. Neither has more than `most_rows`.
    """
    layout = blocks[0].layout
    count = sketch_rows(layout.rows, layout.columns)

    def from_sample(count: int) -> Geometry:
        return whiten(layout, sample_rows(blocks, min(count, most_rows)))

    with suppress(InputError):
        return await asyncio.to_thread(from_sample, count)
    return await asyncio.to_thread(from_sample, 8 * count)


async def prepare_products(blocks: list[StoredBlock], dataset: Dataset) -> None:
    """Extend the blocks' probes so that they can check products with a vector. This reads each block once."""

    def extend() -> None:
        for block, probe in zip(blocks, dataset.probes, strict=True):
            if probe.row_secret is None:
                with np.errstate(all="ignore"):  # damage is reported once the block is read
                    dataset.probes[block.number] = extend_for_products(probe, block.rows())

    await asyncio.to_thread(extend)


async def confirm_probe(block: StoredBlock, dataset: Dataset) -> None:
    """Work out a probe's sums from the block itself. The secret stays, and with it any vectors for products."""

    def build() -> Probe:
        builder = ProbeBuilder(block.layout, dataset.probes[block.number].secret)
        for rows in block.rows():
            builder.add(rows)
        return builder.finish()

    own = await asyncio.to_thread(build)
    probe = dataset.probes[block.number]
    dataset.probes[block.number] = replace(probe, image=own.image, squares=own.squares, confirmed=True)


async def verify(block: StoredBlock) -> None:
    """Read a block through, and raise `DamagedBlockError` if it does not match its checksum."""
    await asyncio.to_thread(sum, map(len, block.rows()))
