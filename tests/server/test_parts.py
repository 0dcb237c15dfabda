"""The master's routes for a study by columns, as a seat would use them, with made-up hashes and parts."""

import sqlite3
from contextlib import closing

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from orthofit.server.studies.matching import also_among
from support import rest
from support.parts import VALUES, Owners, whitener
from support.processes import until
from support.seats import refusal

KEYS = st.sets(st.tuples(st.integers(0, 6), st.integers(0, 6))).map(sorted)


@given(KEYS, KEYS, st.integers(1, 9), st.integers(1, 9))
def test_matching_in_pieces_agrees_with_sets(own, other, own_height, other_height):
    def pieces(keys, height):
        return [np.array(keys[start : start + height], float) for start in range(0, len(keys), height)]

    found = also_among(pieces(own, own_height), pieces(other, other_height), len(own))
    assert found.tolist() == [key in other for key in own]


@pytest.fixture
def owners(working_site, request):
    study = Owners(working_site, f"parts-{id(request)}", 2)
    yield study
    working_site.http.delete(study.path)


def held(site, like):
    return [each["id"] for each in site.get("/v1/datasets") if each["id"].startswith(like[:30])]


def test_each_seat_learns_which_of_its_own_hashes_all_have_once_all_have_uploaded(owners):
    owners.upload(1, "hashes", [[1, 1], [2, 1], [2, 2], [5, 0]], blocks=2)
    owners.upload(2, "hashes", [[0, 9], [2, 2], [5, 0]], blocks=3, leave_out=1)
    assert refusal(owners.ask("GET", "matches"))[0] == 409
    owners.upload(2, "hashes", [[0, 9], [2, 2], [5, 0]], blocks=3)
    assert [owners.ask("GET", "matches", seat).content for seat in (1, 2)] == [b"\x30", b"\x60"]
    other = msgpack.packb(np.array([[1.0, 1]]).tobytes())
    assert owners.ask("PUT", "datasets/hashes/blocks/0", 2, content=other).status_code == 409


@pytest.mark.parametrize("blocks", [1, 4])
def test_parts_become_one_data_set_with_the_target_last_and_are_then_deleted(owners, working_site, blocks):
    owners.upload_parts(blocks)
    joint, a = owners.joined(), VALUES[:, :4]
    until(lambda: held(working_site, joint) == [joint])
    np.testing.assert_allclose(owners.result("gram"), a.T @ a, atol=1e-12)
    np.testing.assert_allclose(owners.result("cross"), a.T @ VALUES[:, 4:], atol=1e-12)
    assert owners.joined() == joint


def test_gradient_job_stays_within_a_singular_preconditioner_across_a_restart(site):
    owners = Owners(site, "restart", 2)
    owners.upload_parts()
    owners.joined()
    site.hold_after(2)
    site.workers(1)
    assert owners.start("gradient-1", whitener([0, 1, 3])).status_code == 201
    site.wait_for_round(2)
    site.master.terminate()  # which saves a checkpoint
    site.master.wait()
    site.start_master()
    site.release()
    expected = np.insert(np.linalg.lstsq(VALUES[:, [0, 1, 3]], VALUES[:, 4])[0], 2, 0)
    np.testing.assert_allclose(owners.result("gradient-1", whitener([0])), expected, atol=1e-13)  # the first one holds


def test_job_that_was_cancelled_starts_again_when_a_seat_asks(site):
    owners = Owners(site, "again", 2)
    owners.upload_parts()
    owners.joined()
    site.http.post(f"/v1/jobs/{owners.start('gram').json()['id']}/cancel").raise_for_status()
    assert owners.ask("GET", "jobs/gram").json()["state"] == "cancelled"
    site.workers(1)
    np.testing.assert_allclose(owners.result("gram"), VALUES[:, :4].T @ VALUES[:, :4], atol=1e-12)


def test_requests_that_do_not_fit_are_refused_and_change_nothing(owners):
    assert (owners.join().status_code, owners.start("gram").status_code) == (409, 404)
    for spec in ({"id": "joint"}, {"id": None}, {"targets": 1}, {"columns": 3}, {"rows": 2**28 + 1}):
        spec = {"id": "hashes", "rows": 9, "columns": 2, "targets": 0, "blocks": 1} | spec
        assert owners.ask("POST", "datasets", json=spec).status_code in (413, 422)
    owners.upload_parts()
    changes = [{"widths": [3, 2, 1]}, {"target_seat": 3}, {"widths": [3, 1000]}, {"widths": [2, 3]}, {"blocks": 5}]
    assert [owners.join(**each).status_code for each in changes] == [422, 422, 422, 409, 409]
    owners.joined()
    for job, matrix in [
        ("forward", None),
        ("gradient-1", None),
        ("gradient-1", np.eye(3)),
        ("gradient-1", np.eye(4) * np.nan),
    ]:
        assert owners.start(job, matrix).status_code == 422
    assert owners.result("gradient-1", whitener([0, 1, 2, 3])).shape == (4,)


def test_owners_token_cannot_read_or_replace_what_seats_upload(owners, working_site):
    part, _ = owners.upload_parts()
    vector, own = {"shape": [3], "data": bytes(24)}, rest.upload(working_site, VALUES[:, :4], VALUES[:, 4])
    attempts = [
        working_site.http.post(
            "/v1/products", content=msgpack.packb({"dataset": part, "kind": "forward", "operand": vector})
        ),
        working_site.http.post("/v1/jobs", json={"dataset": part, "kind": "gram", "quorum": 1}),
        working_site.http.post("/v1/jobs", json={"dataset": own, "id": part.replace("part-1", "gram")}),
        working_site.http.post(
            "/v1/datasets", json={"id": part.replace("part-1", "joint"), "rows": 1, "columns": 1, "blocks": 1}
        ),
        rest.put_block(working_site, part, 0, VALUES[:10, :3].copy()),
    ]
    assert {refusal(each)[0] for each in attempts} == {403}
    working_site.http.delete(f"/v1/datasets/{own}")


@pytest.mark.parametrize("end", ["refusal", "result", "deletion"])
def test_studys_end_deletes_its_data_sets_and_jobs_and_no_others(owners, working_site, end):
    own, (part, _) = rest.upload(working_site, VALUES[:, :4], VALUES[:, 4]), owners.upload_parts()
    owners.joined()
    job = owners.start("gram").json()["id"]
    working_site.http.delete(owners.path) if end == "deletion" else owners.post(1, 2, ending=end)
    until(lambda: not held(working_site, part))
    assert working_site.http.get(f"/v1/jobs/{job}").status_code == 404
    assert not list((working_site.state / "datasets").glob(f"{part[:30]}*"))
    spec = {"id": "part", "rows": 9, "columns": 2, "targets": 0, "blocks": 1}
    assert owners.ask("POST", "datasets", json=spec).status_code == (404 if end == "deletion" else 409)
    assert working_site.http.delete(f"/v1/datasets/{own}").status_code == 204


def test_restart_deletes_the_data_sets_of_a_study_that_ended_just_before_a_crash(site):
    part, _ = Owners(site, "crashed", 2).upload_parts()
    site.kill_master()
    with closing(sqlite3.connect(site.state / "master.db")) as database, database:
        database.execute("UPDATE seats SET ending = 'refusal', posted = 1 WHERE seat = 2")
    site.start_master()
    until(lambda: not held(site, part))


@pytest.mark.parametrize("blocks", [1, 4])
def test_part_that_is_damaged_on_the_disk_never_reaches_the_workers(owners, working_site, blocks):
    _, part = owners.upload_parts(blocks)
    path = working_site.state / "datasets" / part / "0.block"
    path.write_bytes(path.read_bytes()[:-8] + bytes(8))
    status, detail = until(lambda: (found := owners.join()).status_code != 200 and refusal(found))
    assert (status, "is damaged on the master's disk. Create a new study" in detail) == (507, True)
    assert owners.start("gram").status_code == 409
