"""Memory that the owner gives back as it uploads, and that a worker fills again."""

import asyncio
import sys

import numpy as np
import pytest

from orthofit.client import lstsq
from orthofit.client.encoding.blocks import Blocks
from orthofit.common.pages import give_back, new_array
from orthofit.worker import spares
from orthofit.worker.spares import Spares
from support.data import problem, relative_error

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux clears a page that it is given")


@on_linux
@pytest.mark.parametrize("rows", [slice(0, 3000), slice(1001, 4002), slice(7000, None)])
def test_giving_rows_back_frees_them_and_spares_their_neighbours(rows):
    array = new_array((10_000, 101))
    array[:] = 1
    give_back(array[rows])
    assert (np.delete(array, rows, axis=0) == 1).all()
    assert array[rows].mean() < 0.01


def test_memory_that_is_not_its_own_is_never_given_back():
    theirs, ours = np.ones((10_000, 101)), new_array((10_000, 101))
    ours[:] = 1
    for part in (theirs, theirs[100:5000], ours[::2], ours[:, :50]):
        give_back(part)
    assert theirs.all()
    assert ours.all()


@on_linux
def test_fit_frees_every_block_that_it_has_sent(cluster, monkeypatch):
    left, discard = [], Blocks.discard

    def watched(self, block):
        discard(self, block)
        left.append(np.count_nonzero(self.rows.read(self.layout.span(block))) / self.layout.block_rows(block) / 41)

    monkeypatch.setattr(Blocks, "discard", watched)
    a, b = problem(20_000, 40)
    assert relative_error(lstsq(a, b, master=cluster, blocks=4).x, np.linalg.lstsq(a, b)[0]) < 1e-12
    assert len(left) == 4
    assert max(left) < 0.01


def test_dropped_block_serves_the_next_of_about_its_size_once():
    async def run():
        held = Spares()
        first = held.take((6000, 100))
        held.add(first)
        longer, another = held.take((6001, 100)), held.take((6001, 100))
        assert longer.shape == another.shape == (6001, 100)
        assert np.shares_memory(first, longer)
        assert not np.shares_memory(longer, another)

    asyncio.run(run())


@pytest.mark.parametrize("between", ["another size", "a wait"])
def test_spares_are_let_go(between, monkeypatch):
    monkeypatch.setattr(spares, "_KEPT_SECONDS", 0.01 if between == "a wait" else 60)

    async def run():
        held = Spares()
        held.add(first := held.take((6000, 100)))
        if between == "another size":
            assert not np.shares_memory(first, held.take((3000, 100)))
        await asyncio.sleep(0.03)
        assert not np.shares_memory(first, held.take((6000, 100)))

    asyncio.run(run())
