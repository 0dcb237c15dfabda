import contextlib
import re
import socket

import httpx
import msgpack
import numpy as np
import psutil
import pytest

from support import rest
from support.data import problem, relative_error
from support.processes import OWNER_TOKEN, PATIENCE, WORKER_TOKEN, Site, until
from support.seats import Seats

A, B = problem(400, 3)


def test_one_upload_serves_jobs_side_by_side(working_site):
    site, dataset = working_site, rest.upload(working_site, A, np.column_stack([B, B**2]), targets=2)
    endless = rest.start(site, dataset, method="paper", max_rounds=10**6)
    jobs = [
        rest.start(site, dataset, **options) for options in ({}, {"target": 1}, {"kind": "gram"}, {"kind": "cross"})
    ]
    targets = np.column_stack([B, B**2])
    for job, expected in zip(jobs, [*np.linalg.lstsq(A, targets)[0].T, A.T @ A, A.T @ targets], strict=True):
        assert relative_error(rest.result(site, job), expected) < 1e-10
    history = site.get(f"/v1/jobs/{jobs[0]}")["history"]
    assert history[-1]["error"] < 1e-12 < history[0]["error"]
    assert site.http.get(f"/v1/jobs/{endless}/result").status_code == 409
    assert site.http.post(f"/v1/jobs/{endless}/cancel").json()["state"] == "cancelled"
    assert site.get(f"/v1/jobs/{endless}/result")["converged"] is False
    assert site.http.delete(f"/v1/jobs/{endless}").status_code == 204
    assert {job["id"] for job in site.get("/v1/jobs") if job["dataset"] == dataset} == set(jobs)
    assert site.http.delete(f"/v1/datasets/{dataset}").status_code == 204
    assert site.http.get(f"/v1/jobs/{jobs[0]}").status_code == 404
    assert not (site.state / "datasets" / dataset).exists()


def test_bad_uploads_are_refused_and_change_nothing(working_site):
    site, rows = working_site, np.ones((2, 2))
    spec = {"id": "picky", "rows": 4, "columns": 1, "blocks": 2}
    assert [site.http.post("/v1/datasets", json=spec).status_code for _ in range(2)] == [201, 201]
    assert [rest.put_block(site, "picky", 0, rows).status_code for _ in range(2)] == [204, 204]
    for response, status, cause in [
        (site.http.post("/v1/datasets", json={**spec, "rows": 5}), 409, "another shape"),
        (rest.put_block(site, "picky", 0, 2 * rows), 409, "another block 0"),
        (rest.put_block(site, "picky", 2, rows), 404, "no block 2"),
        (rest.put_block(site, "picky", 1, rows[:1]), 422, "must hold 2 rows of 2"),
        (rest.put_block(site, "picky", 1, rows * np.nan), 422, "NaN"),
        (rest.put_block(site, "picky", 1, rows, headers={"x-checksum": "0" * 16}), 422, "checksum"),
        (site.http.put("/v1/datasets/picky/blocks/1", content=b"1,2\n3,4\n"), 422, "msgpack"),
        (site.http.post("/v1/jobs", json={"dataset": "picky"}), 409, "lacks 1 of its 2 blocks"),
        (site.http.post("/v1/jobs", json={"dataset": "picky", "quorum": 3}), 422, "from 1 to 2"),
    ]:
        assert response.status_code == status
        assert cause in response.json()["detail"]
    assert site.get("/v1/datasets/picky")["missing_blocks"] == [1]
    assert [path.name for path in (site.state / "datasets/picky").iterdir()] == ["0.block"]
    site.http.delete("/v1/datasets/picky")


def test_dependent_columns_fail_the_job_with_the_cause(working_site):
    status = rest.finish(working_site, rest.start(working_site, rest.upload(working_site, A[:, [0, 1, 1]], B)))
    assert (status["state"], "linearly dependent" in status["reason"]) == ("failed", True)


def test_every_route_refuses_no_token_a_wrong_one_and_the_other_roles(working_site):
    paths = working_site.get("/openapi.json")["paths"]
    assert {path for path in paths if not path.startswith("/v1/")} == {"/healthz", "/metrics"}
    tried, study = 0, Seats(working_site, "0", 2)
    with httpx.Client(base_url=working_site.url, trust_env=False) as anonymous:
        for path, operations in paths.items():
            for method, operation in operations.items():
                if path.startswith("/v1/networks/"):  # these need a network's members, as in test_access.py
                    continue
                if path.startswith("/v1/"):
                    roles = [role for (role,) in operation["security"]]
                    role = roles[0]
                    assert ("seat" in roles) == ("{study}" in path)
                    assert (roles == ["seat"]) == ("{study}/" in path)
                    assert (role == "worker") == (operation["tags"] == ["work"])
                    other = OWNER_TOKEN if role == "worker" else WORKER_TOKEN
                    url = re.sub(r"\{\w+\}", "0", path)
                    headers = [{}, {"authorization": "Bearer wrong"}, {"authorization": f"Bearer {other}"}]
                    assert [anonymous.request(method, url, headers=h).status_code for h in headers] == [
                        401,
                        401,
                        403,
                    ]
                    tried += 1
                else:
                    assert anonymous.request(method, path).status_code == 200
    assert tried == 42
    working_site.http.delete(study.path).raise_for_status()


def test_downloads_that_stall_or_break_off_hold_up_no_other_and_leave_no_descriptor(site):
    worker, master, rows = (
        rest.register(site, "only"),
        psutil.Process(site.master.pid),
        np.arange(2.0**22).reshape(-1, 2),
    )
    dataset = rest.upload(site, rows[:, :1], rows[:, 1], blocks=1, whitened=True)
    rest.start(site, dataset)
    site.http.post("/v1/work/poll", headers=worker).raise_for_status()
    path, before = f"/v1/work/blocks/{dataset}/0", master.num_fds()
    with contextlib.ExitStack() as stalled:
        for _ in range(40):  # more than the master has threads
            assert stalled.enter_context(site.http.stream("GET", path, headers=worker)).status_code == 200
        for _ in range(2):  # on one connection
            assert msgpack.unpackb(site.http.get(path, headers=worker).content) == rows.tobytes()
    until(lambda: master.num_fds() <= before)


def test_worker_cannot_fetch_or_answer_for_another(site):
    first, second = rest.register(site, "first"), rest.register(site, "second")
    dataset = rest.upload(site, A, B, blocks=2)
    job = rest.start(site, dataset, backups=False)
    task = msgpack.unpackb(site.http.post("/v1/work/poll", headers=first).content)["task"]
    path = f"/v1/work/blocks/{dataset}/{task['block']}"
    assert site.http.get(path, headers=second).status_code == 404
    assert site.http.get(path, headers=rest.worker_headers("stranger")).status_code == 410
    rows = np.frombuffer(msgpack.unpackb(site.http.get(path, headers=first).content)).reshape(-1, 4)
    gradient = 2 * rows[:, :3].T @ (rows[:, :3] @ np.frombuffer(task["operand"]["data"]) - rows[:, 3])
    answer = {
        "job": job,
        "block": task["block"],
        "round": 1,
        "value": {"shape": [3], "data": gradient.tobytes()},
    }
    site.http.post("/v1/work/answer", content=msgpack.packb(answer), headers=second)
    assert site.get(f"/v1/jobs/{job}")["answers"] == {"unasked": 1}
    site.http.delete("/v1/work", headers=second)
    site.http.post("/v1/work/answer", content=msgpack.packb(answer), headers=first)
    assert site.get(f"/v1/jobs/{job}")["answers"] == {"unasked": 1, "used": 1}


@pytest.mark.parametrize("path", ["/v1/jobs", "/v1/products"])
def test_oversized_body_is_refused_before_it_is_sent(working_site, path):
    with socket.create_connection(("127.0.0.1", working_site.port), timeout=PATIENCE) as connection:
        head = f"POST {path} HTTP/1.1\r\nhost: x\r\nauthorization: Bearer {OWNER_TOKEN}\r\n"
        connection.sendall(f"{head}content-length: {10**10}\r\n\r\n".encode())
        assert connection.recv(100).startswith(b"HTTP/1.1 413")


def test_oversized_body_of_unstated_length_is_refused(working_site):
    body = (b" " * 2**16 for _ in range(20))
    assert (
        working_site.http.post("/v1/jobs", content=body, headers={"content-type": "application/json"}).status_code
        == 413
    )


def test_data_sets_past_a_limit_are_refused_up_front(tmp_path):
    with Site(tmp_path, "--max-disk", "1MB") as site:

        def create(**spec):
            return site.http.post("/v1/datasets", json={"rows": 40_000, "columns": 1, "blocks": 8, **spec})

        first = create().json()["id"]
        assert "room for 360,000" in create().json()["detail"]
        assert "4 GiB" in create(rows=2**33).json()["detail"]
        assert "columns: Input should be less than or equal to 10000" in create(columns=10_001).json()["detail"]
        assert "blocks: Input should be less than or equal to 16384" in create(blocks=20_000).json()["detail"]
        site.http.delete(f"/v1/datasets/{first}")
        assert create().status_code == 201


def test_worker_drops_the_blocks_of_a_finished_job(site):
    site.hold_after(1)
    site.workers(1)
    job = rest.start(site, rest.upload(site, A, B))
    until(lambda: site.get("/v1/workers")[0]["blocks"] == 4)
    site.release()
    rest.result(site, job)
    until(lambda: site.get("/v1/workers")[0]["memory_used"] == 0)


def test_every_limit_answers_413_and_what_is_malformed_422(working_site):
    site, dataset = working_site, {"rows": 10**5, "columns": 1, "blocks": 1}
    for path, body, status in [
        ("datasets", {**dataset, "columns": 10_001}, 413),
        ("datasets", {**dataset, "targets": 10_001}, 413),
        ("datasets", {**dataset, "blocks": 16_385}, 413),
        ("datasets", {**dataset, "rows": 2**41}, 413),
        ("jobs", {"dataset": "any", "replicas": 17}, 413),
        ("jobs", {"dataset": "any", "max_rounds": 10**6 + 1}, 413),
        ("datasets", {**dataset, "columns": 0}, 422),
        ("jobs", {"dataset": "any", "step": 1e7}, 422),
    ]:
        assert site.http.post(f"/v1/{path}", json=body).status_code == status, body
    product = {"dataset": "any", "kind": "forward", "replicas": 17, "operand": {"shape": [1], "data": bytes(8)}}
    assert site.http.post("/v1/products", content=msgpack.packb(product)).status_code == 413
    for content in (b"{", b'{"dataset": "\xff"}', b"[" * 10**5, b"1" * 5000):
        response = site.http.post("/v1/jobs", content=content, headers={"content-type": "application/json"})
        assert (response.status_code, "JSON" in response.json()["detail"]) == (422, True)


@pytest.mark.parametrize(
    "body",
    [
        bytes(2**21),
        msgpack.packb({"operand": [[]] * 2**21}),
        msgpack.packb({"operand": {"shape": [2**18], "data": bytes(2**21)}})[:-1],
        msgpack.packb({"operand": {"shape": [3], "data": bytes(2**21)}}),
        msgpack.packb({"operand": {"shape": [1], "data": bytes(8)}, "id": bytes(2**21)}),
    ],
    ids=["no map", "no array", "cut short", "wrong shape", "long elsewhere"],
)
def test_long_body_that_is_not_one_array_is_malformed(working_site, body):
    assert working_site.http.post("/v1/products", content=body).status_code == 422


def test_products_id_is_tied_to_its_operand(site):
    dataset = rest.upload(site, A, B)

    def statuses():
        product = {"id": "product", "dataset": dataset, "kind": "forward"}
        operands = [{"shape": [3], "data": np.full(3, value).tobytes()} for value in (1.0, 2.0)]
        bodies = [msgpack.packb({**product, "operand": operand}) for operand in operands]
        return [site.http.post("/v1/products", content=body).status_code for body in bodies]

    def restart():
        site.kill_master()
        site.start_master()

    for step in (lambda: None, restart, lambda: site.workers(1) and rest.finish(site, "product"), restart):
        step()
        assert statuses() == [201, 409]
    assert relative_error(rest.result(site, "product"), A.sum(axis=1)) < 1e-12
