"""What the master deletes by itself, and all that it must not."""

import asyncio
import json
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from orthofit.client import create_study, join_study
from orthofit.client.remote.mailbox import Mailbox
from orthofit.common import wire
from orthofit.common.errors import OrthofitError
from orthofit.common.schemas import NewDataset
from orthofit.server.master import Master
from orthofit.server.settings import Settings
from support import rest
from support.in_process import call_command
from support.processes import PATIENCE, Site, until
from support.seats import Seats

VALUES = np.random.default_rng(0).standard_normal((40, 3))


@pytest.mark.processes
def test_only_unfinished_uploads_and_ended_studies_expire(tmp_path):
    with Site(tmp_path, "--max-disk", "2kB") as site:
        whole = rest.upload(site, VALUES[:, :2], VALUES[:, 2])
        half = {"id": "half", "rows": 40, "columns": 2, "blocks": 4}
        site.http.post("/v1/datasets", json=half).raise_for_status()
        rest.put_block(site, "half", 0, VALUES[:10]).raise_for_status()
        assert site.http.post("/v1/datasets", json=half | {"id": "next"}).status_code == 413
        endings = {"finished": ["result"] * 2, "refused": ["refusal"], "half-ended": ["result"], "unjoined": []}
        for id, each in endings.items():
            study = Seats(site, id, 2)
            for seat, ending in enumerate(each, 1):
                study.post(1, seat, ending=ending)
        assert site.get("/v1/master").items() >= {"keep_uploads": 7 * 86400, "keep_studies": 30 * 86400}.items()
        site.kill_master()
        site.arguments += ("--keep-uploads", "1s", "--keep-studies", "1s")
        site.start_master()
        until(lambda: len(site.get("/v1/datasets")) == 1 and len(site.get("/v1/studies")) == 2)
        assert [each["id"] for each in site.get("/v1/datasets")] == [whole]
        assert {each["id"] for each in site.get("/v1/studies")} == {"half-ended", "unjoined"}
        assert [path.name for path in (site.state / "datasets").iterdir()] == [whole]
        assert site.http.post("/v1/datasets", json=half | {"id": "next"}).status_code == 201
        until(lambda: "deleted data set half" in site.logs() and "deleted study finished" in site.logs())


def test_upload_is_kept_while_its_owner_works_on_it_and_once_it_has_been_whole(tmp_path):
    async def run():
        master, release = Master(Settings(tmp_path)), asyncio.Event()
        ids = ["left", "resumed", "advancing", "arriving", "damaged"]
        specs = {id: NewDataset(id=id, rows=2, columns=1, blocks=2) for id in ids}

        async def body(slow=False):
            yield wire.block_header(16)
            if slow:
                await release.wait()
            yield np.ones(2).tobytes()

        for spec in specs.values():
            await master.datasets.create(spec)
        for block in (0, 1):
            await master.datasets.receive("damaged", block, None, body())
        await master.store.discard_block("damaged", 1, "its file is damaged")
        slow = asyncio.create_task(master.datasets.receive("arriving", 0, None, body(slow=True)))
        moment = time.time()
        await master.datasets.create(specs["resumed"])
        await master.datasets.receive("advancing", 0, None, body())
        await master.expiry.expire_uploads(moment)
        release.set()
        await slow
        kept = set(master.store.dataset_ids())
        await master.close()
        return set(ids) - kept

    assert asyncio.run(run()) == {"left"}


@pytest.mark.parametrize("split", ["rows", "columns"])
def test_seat_that_has_told_the_master_of_its_result_needs_the_study_no_more(cluster, tmp_path, monkeypatch, split):
    """Each seat is cut off just after its last message has arrived."""
    table = pd.DataFrame(VALUES, columns=["a", "b", "y"]).assign(id=range(40))
    parts = [table[:20], table[20:]] if split == "rows" else [table[["id", "a", "y"]], table[["id", "b"]]]
    options = {"formula": "y ~ a + b", "split": split, "id": "id" if split == "columns" else None}
    paths, post = list(create_study(tmp_path, ["north", "south"], **options, master=cluster).values()), Mailbox.post

    def post_and_die(self, step, sealed, ending):
        post(self, step, sealed, ending)
        if ending:
            raise OrthofitError("cut off")

    with monkeypatch.context() as patch, ThreadPoolExecutor() as pool:
        patch.setattr(Mailbox, "post", post_and_die)
        runs = [pool.submit(join_study, *each, timeout=PATIENCE) for each in zip(paths, parts, strict=True)]
        assert [str(run.exception()) for run in runs] == ["cut off"] * 2
    assert json.loads(call_command("study", "status", paths[0], "--json").stdout)["state"] == "finished"
    assert call_command("study", "delete", paths[0]).returncode == 0
    expected = np.linalg.lstsq(np.column_stack([np.ones(40), VALUES[:, :2]]), VALUES[:, 2])[0]
    for path, part in zip(paths, parts, strict=True):
        np.testing.assert_allclose(list(join_study(path, part).coefficients.values()), expected, rtol=1e-9)


@pytest.mark.parametrize("given", ["7", "0s", "-1d", "soon", "1w", "1e9d"])
def test_lifetime_that_cannot_be_read_is_refused(given):
    run = call_command("master", "--port", 0, f"--keep-studies={given}")
    assert (run.returncode, '--keep-studies must be "forever", or a time' in run.stderr) == (2, True)
