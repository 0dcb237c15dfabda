"""The master's state folder: other people's files in it, its free space, and damage to its database."""

import shutil
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import msgpack
import numpy as np
import pytest

from orthofit.client import lstsq
from support import rest
from support.data import problem, relative_error
from support.processes import Site, orthofit

A, B = problem(400, 3)


def plant(folder, *names):
    folder.mkdir(parents=True, exist_ok=True)
    for name in names:
        (folder / name).write_text("not the master's")


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def edit(site, *statements):
    with closing(sqlite3.connect(site.state / "master.db")) as database, database:
        for statement in statements:
            database.execute(*statement)


def test_start_removes_only_the_masters_own_unfinished_files(site):
    datasets, foreign = site.state / "datasets", ["0.0123abcd.partial", "0.block", "note.txt"]
    rest.upload(site, A, B, blocks=1, id="own")
    site.kill_master()
    plant(datasets / "own", "0.0123abcd.partial", "draft.partial")
    plant(datasets / "visits", *foreign)
    plant(site.folder / "elsewhere", *foreign)
    (datasets / "link").symlink_to(site.folder / "elsewhere")
    plant(site.state, "lock")
    site.start_master()
    assert names(datasets / "visits") == names(site.folder / "elsewhere") == foreign
    assert names(datasets / "own") == ["0.block", "draft.partial"]
    assert (site.state / "lock").read_text() == "not the master's"
    log = site.master.log.read_text()
    assert f"removed {datasets / 'own/0.0123abcd.partial'}" in log
    assert f"left {datasets / 'visits'} alone" in log


def test_deleting_a_data_set_spares_what_others_put_there(site):
    noted, moved = (site.state / "datasets" / rest.upload(site, A, B, blocks=2) for _ in range(2))
    plant(noted, "note.txt", "7.block")
    plant(noted / "inner", "0.block")
    moved.symlink_to(moved.rename(site.folder / "elsewhere"))
    for folder in (noted, moved):
        site.http.delete(f"/v1/datasets/{folder.name}").raise_for_status()
    assert site.get("/v1/datasets") == []
    assert (names(noted), names(noted / "inner")) == (["7.block", "inner", "note.txt"], ["0.block"])
    assert names(moved) == ["0.block", "1.block"]
    assert all(f"left {folder} alone" in site.master.log.read_text() for folder in (noted, moved))


def test_data_set_cannot_take_over_a_path_that_exists(site):
    plant(site.state / "datasets/folder", "0.block")
    plant(site.state / "datasets", "file")
    (site.state / "datasets/link").symlink_to(site.folder / "nowhere")
    for id in ("folder", "file", "link"):
        response = site.http.post("/v1/datasets", json={"id": id, "rows": 4, "columns": 1, "blocks": 1})
        assert (response.status_code, f"datasets/{id}" in response.text) == (409, True)
    assert site.get("/v1/datasets") == []


@pytest.mark.processes
def test_another_programs_database_is_refused_and_left_alone(tmp_path):
    with closing(sqlite3.connect(tmp_path / "master.db")) as database:
        database.execute("CREATE TABLE jobs (title TEXT)")
    content, done = (tmp_path / "master.db").read_bytes(), orthofit("master", "--port", 0, "--state", tmp_path)
    assert (done.returncode, "another program" in done.stderr) == (2, True)
    assert (tmp_path / "master.db").read_bytes() == content


@pytest.mark.processes
def test_file_in_the_place_of_the_blocks_folder_is_explained(tmp_path):
    plant(tmp_path, "datasets")
    done = orthofit("master", "--port", 0, "--state", tmp_path)
    assert (done.returncode, f"cannot keep blocks in {tmp_path / 'datasets'}" in done.stderr) == (2, True)


@pytest.mark.processes
@pytest.mark.parametrize("max_disk", [None, 10**6, 10**15])
def test_disk_is_reserved_for_blocks_that_have_yet_to_come(tmp_path, max_disk):
    room = min(shutil.disk_usage(tmp_path).free, max_disk or 10**15)
    spec = {"rows": int(0.7 * room) // 16, "columns": 1, "blocks": 16_384}
    with Site(tmp_path, *(["--max-disk", f"{max_disk // 10**6}MB"] if max_disk else [])) as site:

        def create(id):
            return site.http.post("/v1/datasets", json={"id": id, **spec}).status_code

        with ThreadPoolExecutor() as pool:
            assert sorted(pool.map(create, "abc")) == [201, 413, 413]
        site.kill_master()
        site.start_master()
        (accepted,) = (each["id"] for each in site.get("/v1/datasets"))
        assert (create("d"), create(accepted)) == (413, 201)
        site.http.delete(f"/v1/datasets/{accepted}")
        assert create("d") == 201


def test_damaged_job_record_is_named_and_harms_no_other_job(site):
    dataset = rest.upload(site, A, B)
    for job in ("plan", "checkpoint", "status", "result", "sound"):
        rest.start(site, dataset, id=job)
    site.http.post("/v1/jobs/result/cancel")
    site.kill_master()
    edit(
        site,
        ["UPDATE jobs SET plan = '{}' WHERE id = 'plan'"],
        ["UPDATE jobs SET checkpoint = ? WHERE id = 'checkpoint'", [msgpack.packb({"point": 1})]],
        ["UPDATE jobs SET status = 'x' WHERE id = 'status'"],
        ["UPDATE jobs SET result = x'c1' WHERE id = 'result'"],
    )
    site.start_master()
    site.workers(1)
    assert rest.finish(site, "sound")["converged"]
    for job in ("plan", "checkpoint"):
        status = rest.finish(site, job)
        assert (status["state"], f"the {job} of job {job} is damaged in master.db" in status["reason"]) == (
            "failed",
            True,
        )
    for job, path in (("status", "/v1/jobs/status"), ("result", "/v1/jobs/result/result")):
        response = site.http.get(path)
        assert (response.status_code, f"the {job} of job {job} is damaged in master.db" in response.text) == (507, True)
    assert len(site.get("/v1/jobs")) == 4
    assert site.http.delete("/v1/jobs/status").status_code == 204


def test_damaged_data_set_record_is_named_and_can_be_mended_or_deleted(site):
    for id in ("probe", "spec"):
        rest.upload(site, A, B, id=id)
    edit(
        site,
        ["UPDATE blocks SET probe = ? WHERE dataset = 'probe' AND block = 2", [msgpack.packb({})]],
        ["UPDATE datasets SET spec = '{}' WHERE id = 'spec'"],
    )
    site.workers(1)
    reason = rest.finish(site, rest.start(site, "probe"))["reason"]
    assert "block 2 of data set probe is damaged in master.db" in reason
    assert [each["missing_blocks"] for each in site.get("/v1/datasets")] == [[2]]
    assert (
        relative_error(rest.result(site, rest.start(site, rest.upload(site, A, B, id="probe"), kind="gram")), A.T @ A)
        < 1e-12
    )
    assert "data set spec is damaged in master.db" in site.http.get("/v1/datasets/spec").json()["detail"]
    site.http.delete("/v1/datasets/spec").raise_for_status()
    assert names(site.state / "datasets") == ["probe"]


def test_product_that_was_stored_without_its_operands_checksum_resumes(site):
    ones, twos = ({"shape": [3], "data": np.full(3, value).tobytes()} for value in (1.0, 2.0))
    product = {"dataset": rest.upload(site, A, B), "kind": "forward"}

    def create(id, operand):
        return site.http.post("/v1/products", content=msgpack.packb({**product, "id": id, "operand": operand}))

    for id in ("running", "ended"):
        create(id, ones).raise_for_status()
    site.http.post("/v1/jobs/ended/cancel")
    site.kill_master()
    edit(site, ["UPDATE jobs SET operand = CASE WHEN running THEN ? END", [msgpack.packb({"operand": ones})]])
    site.start_master()
    site.workers(1)
    assert relative_error(rest.result(site, "running"), A.sum(axis=1)) < 1e-12
    assert [create("running", operand).status_code for operand in (ones, twos)] == [201, 409]
    assert "no longer known" in create("ended", twos).json()["detail"]


def test_master_makes_no_file_outside_its_state_folder(tmp_path):
    """SQLite unlinks a temporary file at once, but making one changes the folder's time."""
    (scratch := tmp_path / "scratch").mkdir()
    untouched = scratch.stat().st_mtime_ns
    with Site(tmp_path, master_variables=dict.fromkeys(["SQLITE_TMPDIR", "TMPDIR"], str(scratch))) as site:
        site.workers(1)
        lstsq(*problem(4000, 300), **site.access)
        assert site.get("/v1/datasets") == []
    assert scratch.stat().st_mtime_ns == untouched
