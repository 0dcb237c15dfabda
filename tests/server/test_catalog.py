"""Listings while another request deletes. The deletion is made at each of the listing's reads in turn."""

import asyncio
import itertools
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from orthofit.common import wire
from orthofit.common.errors import NotFoundError
from orthofit.common.mailbox import NewStudy
from orthofit.common.schemas import NewDataset, NewJob
from orthofit.server.master import Master
from orthofit.server.settings import Settings
from support.seats import new_study


async def stocked(folder):
    """Two complete data sets, with two cancelled jobs each."""
    master = Master(Settings(folder))

    async def body():
        yield wire.block_header(64) + np.ones(8).tobytes()

    for id in ("kept", "deleted"):
        await master.datasets.create(NewDataset(id=id, rows=4, columns=1, blocks=1))
        await master.datasets.receive(id, 0, None, body())
        for job in (f"{id}-1", f"{id}-2"):
            await master.jobs.create_job(NewJob(id=job, dataset=id))
            master.jobs.cancel(job)
            await master.jobs.status(job)
    return master


def delete_behind(folder):
    with closing(sqlite3.connect(folder / "master.db", isolation_level=None)) as database:
        database.executescript("PRAGMA foreign_keys = ON; DELETE FROM datasets WHERE id = 'deleted'")


async def datasets(master):
    return [(each.id, each.state) for each in master.datasets.statuses()]


async def one_dataset(master):
    try:
        return master.datasets.status("deleted").state
    except NotFoundError:
        return "gone"


async def jobs(master):
    return [each.id for each in await master.jobs.statuses(2, 0)]


@pytest.mark.parametrize(
    ("listing", "before", "after"),
    [
        (datasets, [("deleted", "ready"), ("kept", "ready")], [("kept", "ready")]),
        (one_dataset, "ready", "gone"),
        (jobs, ["deleted-2", "deleted-1"], ["kept-2", "kept-1"]),
    ],
)
def test_listing_shows_the_state_before_a_deletion_or_after_it(tmp_path, listing, before, after):
    async def run(folder, moment):
        master = await stocked(folder)
        read, count = master.store.database.read, itertools.count()

        def read_beside_a_deletion(*arguments):
            if next(count) == moment:
                delete_behind(folder)
            return read(*arguments)

        master.store.database.read = read_beside_a_deletion
        try:
            return await listing(master), next(count)
        finally:
            await master.close()

    seen = []
    for moment in itertools.count():
        found, reads = asyncio.run(run(tmp_path / str(moment), moment))
        seen.append(found)
        if moment >= reads:
            break
    assert (seen[0], seen[-1]) == (after, before)
    assert [each for each in seen if each not in (before, after)] == []


def test_study_that_is_being_deleted_is_not_listed(tmp_path):
    async def run():
        master = Master(Settings(tmp_path))
        for id in ("kept", "deleted"):
            await master.mailbox.create(NewStudy(**new_study(id, 2)))
        deletion = asyncio.create_task(master.mailbox.delete("deleted"))
        await asyncio.sleep(0)
        with pytest.raises(NotFoundError):
            master.mailbox.box("deleted").current()
        listed = [each.id for each in master.mailbox.statuses(10, 0)]
        await deletion
        await master.close()
        return listed

    assert asyncio.run(run()) == ["kept"]
