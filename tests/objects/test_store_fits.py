"""Fits with the blocks in a real S3 server."""

import json
import shutil
import subprocess
from pathlib import Path

import httpx
import msgpack
import numpy as np
import obstore
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from orthofit.client import fit, lstsq
from support import rest
from support.columns import joined, owners_tables, run_study
from support.data import problem, relative_error, write_csv
from support.first_release import first_release
from support.in_process import call_command
from support.peers import peer_fit
from support.processes import OWNER_TOKEN, PATIENCE, WORKER_TOKEN, Site, environment, until, without_progress
from support.proxy import Proxy
from support.s3 import ACCESS_KEY, BUCKET, SECRET_KEY
from support.stored_site import (
    acceptance,
    assert_discreet,
    is_signed,
    key_of,
    moved_by_master,
    packed,
    stored_site,
    upload_directly,
    wire_form,
)
from support.studies import assert_matches, assert_result, people
from support.system import program

A, B = problem()
X = np.linalg.lstsq(A, B)[0]
FORMATS = Path(__file__).parents[1] / "formats"


@pytest.fixture(scope="module")
def stored(s3, tmp_path_factory):
    with stored_site(tmp_path_factory.mktemp("stored"), s3) as site:
        site.workers(2)
        yield site


def test_default_fit_sends_no_block_through_the_master_and_no_token_to_the_store(s3, tmp_path):
    a, b = problem(100_000, 20)
    with stored_site(tmp_path, s3) as site, Proxy(site.port) as front:
        site.workers(2, "--verbose", url=front.url)
        table = write_csv(tmp_path / "table.csv", a[:500], b[:500])
        run = site.run("fit", table, "--target", "y", "--master", front.url)
        assert (run.returncode, without_progress(run.stderr)) == (0, "")
        found = lstsq(a, b, master=front.url, token=OWNER_TOKEN)
        assert relative_error(found.x, np.linalg.lstsq(a, b)[0]) < 1e-12
        assert (moved_by_master(site, "read"), moved_by_master(site, "written")) == (0, 0)
        assert sum(map(len, front.requests)) < 0.02 * a.nbytes
        assert [each for each in front.requests if each.startswith(b"GET /v1/work/blocks")] == []
        sent = site.store_proxy.requests
        assert sum(len(each) for each in sent if is_signed(each, b"PUT")) > a.nbytes
        for secret in (OWNER_TOKEN, WORKER_TOKEN, "x-worker-key", SECRET_KEY):
            assert not any(secret.encode() in each for each in sent)
        assert not any(b"authorization" in each[:2000].lower() for each in sent if is_signed(each))
        assert (s3.keys(site.prefix), list(site.state.glob("datasets/*"))) == ([], [])


def test_only_progress_is_left_out_of_a_commands_messages():
    others = "warning: 40% of the rows are missing\nerror: round 3 failed\nTraceback (most recent call last):\n"
    assert without_progress(f"uploading: 40%\n{others}solving: round 3, error 1.0e-02\n") == others


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("visits ~ age + ward", {"hide": "rows"}),
        ("visits ~ age + ward", {"hide": "model"}),
        ("visits ~ age", {"family": "poisson"}),
    ],
)
def test_fits_for_which_the_master_reads_the_blocks(stored, formula, options):
    table, before = people(), moved_by_master(stored, "read")
    found = fit(table, formula=formula, **options, **stored.access)
    assert_matches(
        found.coefficients, found.std_errors, peer_fit(table, formula, options.get("family", "gaussian")), 1e-8
    )
    assert moved_by_master(stored, "read") > before


def test_study_by_columns_matches_statsmodels_and_leaves_no_object(stored, s3, tmp_path, monkeypatch):
    monkeypatch.setenv("ORTHOFIT_OWNER_TOKEN", OWNER_TOKEN)
    table = joined(tables := owners_tables())
    expected = smf.ols(f"y ~ {' + '.join(table.columns.drop(['id', 'y']))}", table).fit()
    found = run_study(stored.url, tmp_path, tables, "y").fit
    assert_matches(found.coefficients, found.std_errors, expected, 1e-9)
    direct = [each for each in stored.store_proxy.requests if is_signed(each, b"PUT") and b"-part-" in each[:200]]
    assert len(direct) == len(tables)
    until(lambda: not any("/study-" in key for key in s3.keys(stored.prefix)))


def test_first_releases_owner_and_worker_go_through_the_master(s3, tmp_path):
    old, table = first_release(tmp_path / "old"), write_csv(tmp_path / "table.csv", A, B)
    with stored_site(tmp_path, s3) as site:
        site.spawn(*old, "worker", "--master", site.url)
        command = [*old, "fit", table, "--target", "y", "--no-intercept", "--json"]
        run = subprocess.run(command, env=environment(**site.variables), capture_output=True, timeout=PATIENCE)
        assert relative_error(list(json.loads(run.stdout)["coefficients"].values()), X) < 1e-12
        assert min(moved_by_master(site, "read"), moved_by_master(site, "written")) > A.nbytes
        assert relative_error(lstsq(A, B, **site.access).x, X) < 1e-12  # a direct upload, for the old worker
        assert not any(is_signed(each, b"GET") for each in site.store_proxy.requests)


def test_curl_uploads_a_block_of_several_parts_through_the_master(stored, tmp_path):
    a, b = problem(150_000, 12)
    (tmp_path / "block").write_bytes(wire_form(rows := np.column_stack([a, b])))
    stored.http.post("/v1/datasets", json={"id": "curl", "rows": len(a), "columns": 12, "blocks": 1})
    command = [program("curl"), "-fsS", "--noproxy", "*", "-H", f"Authorization: Bearer {OWNER_TOKEN}"]
    subprocess.run([*command, "-T", tmp_path / "block", f"{stored.url}/v1/datasets/curl/blocks/0"], check=True)
    assert [rest.put_block(stored, "curl", 0, each).status_code for each in (rows, 2 * rows)] == [204, 409]
    assert relative_error(rest.result(stored, rest.start(stored, "curl")), np.linalg.lstsq(a, b)[0]) < 1e-12


def test_worker_gets_an_address_only_for_a_block_of_its_lease(s3, tmp_path):
    with stored_site(tmp_path, s3) as site:
        parts, (upload_address, _) = upload_directly(site, "data", A, B)
        upload_directly(site, "idle", A, B)
        workers = [rest.register(site, name) for name in ("first", "second")]
        job = rest.start(site, "data", backups=False)
        [(_, own)] = msgpack.unpackb(site.http.post("/v1/work/poll", headers=workers[0]).content)["keep"]

        def ask(dataset, block, headers=workers[0]):
            return site.http.post(f"/v1/work/blocks/{dataset}/{block}/address", headers=headers)

        refused = [ask("data", 1 - own), ask("idle", own), ask("data", 2), ask("data", own, workers[1])]
        refused += [ask("data", own, rest.worker_headers("stranger")), ask("data", own, {})]
        refused += [site.http.post("/v1/datasets/data/blocks/0/address", headers=workers[0])]
        assert [each.status_code for each in refused] == [404, 404, 404, 404, 410, 403, 403]
        address = ask("data", own).json()["url"]
        with httpx.Client(trust_env=False) as plain:
            assert plain.get(address).content == wire_form(parts[own])
            others = [plain.get(address.replace(f"{own}.block", f"{1 - own}.block")), plain.put(address, content=b"x")]
            others += [plain.delete(address), plain.get(address.partition("?")[0]), plain.get(upload_address)]
        assert [each.status_code for each in others] == [403] * 5
        site.http.delete(f"/v1/jobs/{job}")
        until(lambda: ask("data", own).status_code == 404)


def test_acceptance_is_refused_with_its_cause(stored, s3):
    rows, path = np.column_stack([A, B]), "/v1/datasets/picky/blocks/0"
    stored.http.post("/v1/datasets", json={"id": "picky", "rows": len(A), "columns": 12, "blocks": 1})
    address = stored.http.post(f"{path}/address").json()["url"]

    def accept(body, content=None):
        if content is not None:
            obstore.put(s3.client, key_of(address), content)  # the address would take no other size
        return stored.http.post(f"{path}/accept", content=body)

    good, whole = acceptance(rows), wire_form(rows)
    for response, status, cause in [
        (accept(good), 424, "holds no `bin`"),
        (accept(good, b""), 424, "holds no `bin`"),
        (accept(good, whole[:-8]), 424, "holds no `bin`"),
        (accept(good, b"plain" + whole[5:]), 424, "holds no `bin`"),
        (accept(acceptance(rows, squares=np.nan), whole), 422, "not that of a block"),
        (accept(acceptance(rows, secret=packed(np.zeros(12)))), 422, "not that of a block"),
        (accept(acceptance(rows[:, 1:])), 422, "not that of a block"),
        (accept(acceptance(rows, image=1)), 422, "malformed"),
        (accept(msgpack.packb({"checksum": "x", "probe": {}})), 422, "16 hexadecimal digits"),
        (stored.http.post("/v1/datasets/picky/blocks/1/address"), 404, "no block 1"),
    ]:
        assert (response.status_code, cause in response.text) == (status, True), response.text
    assert [accept(each).status_code for each in (good, good, acceptance(2 * rows))] == [204, 204, 409]
    assert stored.http.post(f"{path}/address").json() == {"url": None}
    assert stored.http.post(f"{path}/address", headers={"x-checksum": "0" * 16}).status_code == 409


def test_damaged_folder_of_blocks_is_not_accepted(stored, tmp_path):
    blocks = shutil.copytree(FORMATS / "v2/fit/blocks", tmp_path / "blocks")
    content = bytearray((blocks / "0.block").read_bytes())
    content[8] ^= 1
    (blocks / "0.block").write_bytes(content)
    run = call_command("submit", blocks, env=stored.variables)
    assert (run.returncode, "block 0 does not match its checksum" in run.stderr) == (2, True)


def test_deletion_removes_the_data_sets_objects_and_no_other(stored, s3):
    upload_directly(stored, "doomed", A, B)
    upload_directly(stored, "doomed-not", A, B)
    own = [key for key in s3.keys(stored.prefix) if "/doomed-" in key and "/doomed-not-" not in key]
    folder = own[0].rpartition("/")[0]
    for key in (f"{folder}/2.block", f"{folder}/notes", f"{folder}/in/0.block", f"{stored.prefix}/doomed/0.block"):
        obstore.put(s3.client, key, b"another's")
    before = s3.keys(stored.prefix)
    stored.http.delete("/v1/datasets/doomed").raise_for_status()
    assert (len(own), s3.keys(stored.prefix)) == (2, [key for key in before if key not in own])


def test_first_releases_state_opens_and_keeps_its_data_sets_on_disk(s3, tmp_path):
    shutil.copytree(FORMATS / "v1/state", tmp_path / "state")
    expected = smf.ols("y ~ np.log(size) + center(age) + kind", pd.read_csv(FORMATS / "table.csv")).fit()
    with stored_site(tmp_path, s3) as site:
        site.workers(1)

        def command(*arguments):
            return call_command(*arguments, env=site.variables).stdout.strip()

        def check(job):
            assert_result(
                json.loads(command("result", job, "--key", FORMATS / "v1/sample.key", "--json")), expected, 1e-9
            )

        for job in ("ended", "interrupted", command("submit", FORMATS / "v1/blocks")):
            check(job)
        assert ([each["direct"] for each in site.get("/v1/datasets")], s3.keys(site.prefix)) == ([False], [])
        command("cancel", "ended", "--delete")
        check(command("submit", FORMATS / "v1/blocks"))
        assert (list(site.state.glob("datasets/*")), bool(s3.keys(site.prefix))) == ([], True)


def test_master_without_its_store_loses_nothing(s3, tmp_path):
    with stored_site(tmp_path, s3, "--max-disk", "1MB") as site:
        upload_directly(site, "data", A, B, whitened=False)
        upload_directly(site, "doomed", A, B)
        large = site.http.post("/v1/datasets", json={"rows": 10**5, "columns": 1, "blocks": 1})
        assert (large.status_code, "--max-disk leaves" in large.text) == (413, True)
        job, arguments = rest.start(site, "data"), site.arguments
        site.kill_master()
        site.arguments = ()
        site.start_master()
        site.workers(1)
        way_out = f"Start the master with --store s3://{BUCKET}/{site.prefix}"
        refusal = site.http.post("/v1/jobs", json={"dataset": "data"})
        assert (refusal.status_code, way_out in refusal.text) == (409, True)
        assert all(way_out in site.get(path)["reason"] for path in (f"/v1/jobs/{job}", "/v1/datasets/data"))
        site.http.delete("/v1/datasets/doomed").raise_for_status()
        assert len(s3.keys(site.prefix)) == 4
        site.kill_master()
        site.arguments = arguments
        site.start_master()
        assert relative_error(rest.result(site, job), X) < 1e-12
        until(lambda: len(s3.keys(site.prefix)) == 2)


def test_master_without_state_takes_its_objects_with_it(s3, tmp_path):
    class Passing(Site):
        def spawn(self, *command, env=None):
            return super().spawn(*(word for word in command if word not in ("--state", self.state)), env=env)

    with Passing(tmp_path, "--store", f"s3://{BUCKET}/passing/", master_variables=s3.variables) as site:
        upload_directly(site, "data", A, B)
        assert len(s3.keys("passing")) == 2
        site.master.terminate()
        assert (site.master.wait(PATIENCE), s3.keys("passing")) == (0, [])
        assert_discreet(site.logs())
        assert ACCESS_KEY not in site.logs()
