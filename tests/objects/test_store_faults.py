"""What goes wrong with an object store, and what comes of it."""

import asyncio
import itertools
import sys
import time
import warnings
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import msgpack
import numpy as np
import obstore
import pytest
import xxhash

from orthofit.client import OrthofitError, OrthofitWarning, lstsq
from orthofit.common.schemas import NewDataset
from orthofit.server.master import Master
from orthofit.server.settings import Settings, StoreSettings
from support import rest
from support.data import problem, relative_error
from support.processes import PATIENCE
from support.proxy import Cut, reply
from support.s3 import BUCKET, S3Server
from support.stored_site import (
    acceptance,
    assert_discreet,
    is_signed,
    key_of,
    moved_by_master,
    packed,
    put_directly,
    s3_refusal,
    stored_site,
    upload_directly,
    wire_form,
)

A, B = problem()
X = np.linalg.lstsq(A, B)[0]
WHITE = np.linalg.qr(A)[0]
LIAR = Path(__file__).parents[1] / "support/liar.py"


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*[Ww]aiting")
def test_store_and_master_are_killed_during_upload_and_during_solving(tmp_path):
    """The workers hold one block each, so they fetch in every round. Each kill comes while a block is on its way."""
    a, b = problem(40_000, 12)
    counts, victims, restarts = Counter(), [], {}
    kills = {(b"PUT", 2): "store", (b"PUT", 8): "master", (b"GET", 12): "store", (b"GET", 30): "master"}

    def intercept(request):
        if is_signed(request):
            counts[request[:3]] += 1
            if victim := kills.get((request[:3], counts[request[:3]])):
                if victim in restarts:
                    restarts[victim].result()
                victims.append(victim)
                s3.kill() if victim == "store" else site.kill_master()
                restarts[victim] = pool.submit(s3.start if victim == "store" else site.start_master)

    with (
        S3Server(tmp_path / "s3") as s3,
        stored_site(tmp_path, s3, intercept=intercept) as site,
        ThreadPoolExecutor() as pool,
    ):
        site.workers(2, "--memory", "400kB")
        found = lstsq(a, b, blocks=12, timeout=PATIENCE, **site.access)
        assert victims == ["store", "master"] * 2
        assert found.converged
        assert relative_error(found.x, np.linalg.lstsq(a, b)[0]) < 1e-12
        assert ("put out" in site.logs(), "damaged" in site.logs(), s3.keys(site.prefix)) == (False, False, [])


def test_passing_faults_are_outlasted_without_the_master(s3, tmp_path):
    """Every block meets each of them, on its way up and on its way down."""
    faults = [s3_refusal(503, "SlowDown"), b"", s3_refusal(403, "AccessDenied"), s3_refusal(500, "InternalError")]
    faults += [reply(200, b"<p>Sign in</p>")]  # a proxy's page, which claims success
    attempts = Counter()

    def intercept(request):
        if is_signed(request):
            attempts[transfer := request.partition(b"?")[0]] += 1
            return faults[attempts[transfer] - 1] if attempts[transfer] <= len(faults) else None

    def cut_download(request, response):
        attempt = is_signed(request, b"GET") and attempts[request.partition(b"?")[0]]
        return Cut(response[: len(response) // 2]) if attempt == len(faults) + 1 else response

    with (
        stored_site(tmp_path, s3, intercept=intercept, rewrite=cut_download) as site,
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("error", "blocks go through")
        site.workers(1)
        assert relative_error(lstsq(A, B, blocks=1, **site.access).x, X) < 1e-12
        assert (sorted(attempts.values()), moved_by_master(site, "written")) == ([6, 7], 0)
        assert ("answers 503 SlowDown" in site.logs(), "through the master" in site.logs()) == (True, False)


def test_store_out_of_the_clients_reach_is_bypassed_with_a_warning(s3, tmp_path):
    with stored_site(tmp_path, s3, intercept=lambda request: b"" if is_signed(request) else None) as site:
        (worker,) = site.workers(1)
        with pytest.warns(OrthofitWarning, match="blocks go through the master") as said:
            assert relative_error(lstsq(A, B, **site.access).x, X) < 1e-12
        assert (len(said), worker.log.read_text().count("blocks go through the master")) == (1, 1)
        assert_discreet(str(said[0].message))


def test_job_waits_for_the_store_and_says_so(s3, tmp_path):
    """A 404 that is not the store's own is no proof that a block is lost."""
    away = []

    def intercept(request):
        if not away and request.startswith(b"GET") and b".block" in request[:200] and b"range:" not in request:
            away.append(time.monotonic() + 4.5)
        return reply(404, b"no backend") if away and time.monotonic() < away[0] else None

    with stored_site(tmp_path, s3, intercept=intercept) as site:
        site.workers(1)
        with pytest.warns(OrthofitWarning, match="is waiting: the object store .* answers 404"):
            assert relative_error(lstsq(A, B, hide="rows", **site.access).x, X) < 1e-12


def test_refused_credentials_end_an_upload_and_a_job_with_their_cause(s3, tmp_path):
    revoked = []
    with stored_site(tmp_path, s3, intercept=lambda _: s3_refusal(400, "ExpiredToken") if revoked else None) as site:
        upload_directly(site, "data", WHITE, B)
        revoked.append(True)
        cause = "refuses the master: 400 ExpiredToken. Start the master with fresh credentials."
        with pytest.raises(OrthofitError, match=cause):
            lstsq(A, B, **site.access)
        site.workers(1)
        assert rest.finish(site, rest.start(site, "data"))["reason"].endswith(cause)
        revoked.clear()
        assert relative_error(rest.result(site, rest.start(site, "data")), WHITE.T @ B) < 1e-12


def test_missing_or_altered_object_is_noticed_and_can_be_uploaded_again(s3, tmp_path):
    with stored_site(tmp_path, s3) as site:
        site.workers(1)
        for number, (harm, whitened) in enumerate(itertools.product(["delete", "overwrite", "cut"], [True, False])):
            parts, addresses = upload_directly(site, dataset := f"set{number}", WHITE, B, whitened=whitened)
            if harm == "delete":
                obstore.delete(s3.client, key_of(addresses[1]))
            elif harm == "cut":
                obstore.put(s3.client, key_of(addresses[1]), wire_form(parts[1])[:-8])
            else:  # by the address that the accepted block came by
                httpx.put(addresses[1], content=wire_form(parts[0]), trust_env=False).raise_for_status()
            status = rest.finish(site, rest.start(site, dataset))
            assert status["state"] == "failed"
            assert f"block 1 of data set {dataset} is damaged in the object store" in status["reason"]
            assert site.get(f"/v1/datasets/{dataset}")["missing_blocks"] == [1]
            put_directly(site, dataset, 1, parts[1])
            assert relative_error(rest.result(site, rest.start(site, dataset)), WHITE.T @ B) < 1e-11
        assert "put out" not in site.logs()


def test_object_that_never_held_its_block_is_noticed(s3, tmp_path):
    """Its ETag is the accepted one, so only its content can show it."""
    spoilt = {"other": lambda body: body[:-8] + bytes(8), "nan": lambda body: body[:-8] + np.float64("nan").tobytes()}
    with stored_site(tmp_path, s3) as site:
        site.workers(1)
        rows = np.column_stack([WHITE, B])
        for name, spoil in spoilt.items():
            site.http.post(
                "/v1/datasets", json={"id": name, "rows": len(A), "columns": 12, "blocks": 1, "whitened": True}
            )
            path, body = f"/v1/datasets/{name}/blocks/0", spoil(wire_form(rows))
            httpx.put(site.http.post(f"{path}/address").json()["url"], content=body, trust_env=False)
            claim = msgpack.unpackb(acceptance(rows))
            if name == "nan":
                claim["checksum"] = xxhash.xxh3_64_hexdigest(body[5:])
            site.http.post(f"{path}/accept", content=msgpack.packb(claim)).raise_for_status()
            assert "damaged in the object store" in rest.finish(site, rest.start(site, name))["reason"]
        assert "put out" not in site.logs()


def test_liar_is_put_out_and_a_wrong_probe_puts_out_no_honest_worker(s3, tmp_path):
    with stored_site(tmp_path, s3) as site:
        upload_directly(site, "sound", WHITE, B)
        upload_directly(site, "unsound", WHITE, B, image=packed(np.ones(13)), squares=0.0)
        liar, job = site.spawn(sys.executable, "-P", LIAR, site.url, "slight"), rest.start(site, "sound")
        assert (liar.wait(PATIENCE), "secret-vector check" in liar.log.read_text()) == (1, True)
        assert moved_by_master(site, "read") == WHITE.nbytes / 2 + B.nbytes / 2 + 5
        site.workers(1)
        for each in (job, rest.start(site, "unsound")):
            assert relative_error(rest.result(site, each), WHITE.T @ B) < 1e-11
        assert sorted(each["state"] == "expelled" for each in site.get("/v1/workers")) == [False, True]


def test_address_expires_and_an_upload_after_the_deletion_is_swept_away(s3, tmp_path, monkeypatch):
    for name, value in s3.variables.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr("orthofit.server.storage.objects._LAST_SWEEP_AFTER", 1.5)

    async def run():
        master = Master(Settings(tmp_path, store=StoreSettings(BUCKET, "late/", address_seconds=3)))
        master.start()
        await master.datasets.create(NewDataset(id="data", rows=1, columns=1, blocks=1))
        address = await master.datasets.upload_address("data", 0, None, False)
        await master.jobs.delete_dataset("data")
        block = wire_form(np.ones((1, 2)))
        assert httpx.put(address, content=block, trust_env=False).status_code == 200
        assert len(s3.keys("late")) == 1
        async with asyncio.timeout(PATIENCE):
            while master.store.deleted_folders(f"s3://{BUCKET}/late"):
                await asyncio.sleep(0.1)
        assert (httpx.put(address, content=block, trust_env=False).status_code, s3.keys("late")) == (403, [])
        await master.close()

    asyncio.run(run())
