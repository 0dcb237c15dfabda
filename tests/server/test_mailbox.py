"""The routes of studies, on a real master."""

import os
import socket
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import httpx
import pytest

from orthofit.client.remote.mailbox import Mailbox
from orthofit.common.errors import ConflictError, NotFoundError
from support.processes import OWNER_TOKEN, PATIENCE, WORKER_TOKEN, OpenSite, Site, reply_to_head, until
from support.seats import Seats, bearer, metric, new_study, opened, refusal, seat_token

MIB = 2**20

pytestmark = pytest.mark.processes


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with Site(tmp_path_factory.mktemp("mailbox"), "--poll-timeout", 60) as site:
        yield site
        assert "Traceback" not in site.logs()
        assert "token-of-seat" not in site.logs()


@pytest.fixture
def background():
    with ThreadPoolExecutor(8) as pool:
        yield pool.submit


def wait_for_polls(site, count):
    until(lambda: metric(site, "study_polls") == count)


def restart(site):
    site.kill_master()
    site.start_master()


def test_owners_client_runs_a_study_to_its_end(shared):
    Seats(shared, "client", 2)
    first, second = (Mailbox(shared.url, "client", seat, seat_token("client", seat)) for seat in (1, 2))
    with closing(first), closing(second):
        large = os.urandom(3 * MIB + 1)
        first.post(1, large, None)
        assert (second.fetch(1, [1, 2], 0), second.status().waiting_for) == ({1: large}, [2])
        second.post(1, b"two", None)
        assert first.fetch(1, [1, 2], 5) == {1: large, 2: b"two"}
        with pytest.raises(ConflictError, match="cannot be changed"):
            second.post(1, b"other", None)
        first.post(2, b"", "result")
        second.post(2, b"end", "result")
        assert first.fetch(2, [1, 2], 5) == {1: b"", 2: b"end"}
        status = first.status()
        assert (status.state, status.step, status.posted, status.bytes) == ("finished", 2, [2, 2], len(large) + 6)
        second.delete()
        with pytest.raises(NotFoundError, match=r"no study client\. It was deleted on .* after it had finished"):
            first.status()


def test_creating_is_safe_to_repeat_and_refuses_other_seats(shared):
    study, request = Seats(shared, "twice", 3), new_study("twice", 3)
    study.post(1, 2)
    again = shared.http.post("/v1/studies", json=request)
    assert (again.status_code, again.json()["posted"]) == (201, [0, 1, 0])
    hashes = request["seats"]
    for seats, status, cause in [
        (hashes[::-1], 409, "other seats"),
        (hashes[:2], 409, "other seats"),
        ([hashes[0]] * 2, 422, "same token"),
        (hashes[:1], 422, "at least 2"),
        (["a token", "another"], 422, "pattern"),
        (new_study("twice", 101)["seats"], 413, "at most 100"),
    ]:
        found, detail = refusal(shared.http.post("/v1/studies", json={"id": "twice", "seats": seats}))
        assert (found, cause in detail) == (status, True), detail
    unnamed = shared.http.post("/v1/studies", json={"seats": hashes}).json()["id"]
    assert shared.get(f"/v1/studies/{unnamed}")["seats"] == 3


def test_messages_are_written_once_and_in_order(shared):
    study = Seats(shared, "order", 3)
    for step in (1, 1, 2, 1):
        study.post(step, 1, b"step %d" % step)
    for _ in range(2):
        study.post(1, 2, b"no", ending="refusal")
    study.post(1, 3)
    before = study.status()
    for response, status, cause in [
        (study.put(1, 1, b"step 2"), 409, "already posted another message in step 1"),
        (study.put(2, 1, b"step 2", ending="result"), 409, "another ending"),
        (study.put(4, 1), 409, "must post step 3 next"),
        (study.put(2, 2), 409, "ended with a refusal in step 1"),
        (study.put(3, 1, ending="done"), 422, "ending"),
        (study.put(0, 1), 422, "step"),
        (study.put(257, 1), 413, "256"),
        (study.get(257, "1"), 413, "256"),
        (study.get(1, "1,4"), 422, "no seat 4"),
        (study.get(1, "1;2"), 422, "seats"),
        (study.get(1, ""), 422, "seats"),
    ]:
        assert (response.status_code, cause in response.json()["detail"]) == (status, True), response.text
    assert study.status() == before
    assert (before["state"], before["refused_by"], before["posted"]) == ("refused", 2, [2, 1, 1])
    assert study.fetch(1, "3,1,3") == [(2, b"no"), (3, b"sealed"), (1, b"step 1")]
    assert study.fetch(2, "1,2,3") == [(1, b"step 2")]


def test_of_rival_messages_exactly_one_is_kept(shared, background):
    study, bodies = Seats(shared, "rivals", 2), [bytes([number]) * MIB for number in range(8)]
    statuses = [reply.result().status_code for reply in [background(study.put, 1, 1, body) for body in bodies]]
    assert sorted(statuses) == [204] + [409] * 7
    assert study.fetch(1, "1") == [(1, bodies[statuses.index(204)])]


def test_poll_ends_when_its_seats_have_posted_or_one_refuses_or_the_study_goes(shared, background):
    study = Seats(shared, "polls", 4)
    pair, fourth, later = (background(study.get, *poll, wait=60) for poll in [(1, "1,2"), (1, "4"), (2, "4")])
    wait_for_polls(shared, 3)
    study.post(1, 1, b"one")
    study.post(2, 1, b"ahead")
    assert metric(shared, "study_polls") == 3
    study.post(1, 2, b"two")
    assert metric(shared, "study_polls") == 2
    assert opened(pair.result()) == [(1, b"one"), (2, b"two")]
    study.post(1, 3, b"never", ending="refusal")
    assert metric(shared, "study_polls") == 1
    assert opened(fourth.result()) == [(3, b"never")]
    assert shared.http.delete(study.path).status_code == 204
    assert metric(shared, "study_polls") == 0
    assert later.result().status_code == 404


def test_poll_is_no_longer_than_the_masters_cap(tmp_path):
    with Site(tmp_path, "--poll-timeout", 0.1) as site:
        study, began = Seats(site, "cap", 2), time.monotonic()
        study.post(1, 1)
        assert study.fetch(1, "1,2", wait=60) == [(1, b"sealed")]
        assert time.monotonic() - began < 60


def test_stopping_master_ends_polls_with_503(site, background):
    poll = background(Seats(site, "stop", 2).get, 1, "2", wait=60)
    wait_for_polls(site, 1)
    site.master.terminate()
    assert refusal(poll.result()) == (503, "the master is stopping")
    assert site.master.wait(PATIENCE) == 0
    assert "timeout graceful shutdown exceeded" not in site.logs()


@pytest.mark.parametrize("kind", [Site, OpenSite])
def test_seats_token_opens_that_seat_of_that_study_and_nothing_else(tmp_path, kind):
    with kind(tmp_path) as site, httpx.Client(base_url=site.url, trust_env=False, timeout=PATIENCE) as http:
        ours, theirs = Seats(site, "ours", 2), Seats(site, "theirs", 2)

        def ask(method, path, token):
            return http.request(method, path, headers=bearer(token) if token else {})

        def routes(study):
            steps = f"{study.path}/steps/1"
            return [
                ("PUT", f"{steps}/seats/1"),
                ("GET", f"{steps}?seats=1"),
                ("GET", study.path),
                ("DELETE", study.path),
            ]

        token = seat_token("ours", 1)
        for route in routes(theirs):
            for wrong in (token, "guess", new_study("theirs", 2)["seats"][0]):
                status, detail = refusal(ask(*route, wrong))
                assert (status, "invitation" in detail, "ORTHOFIT" in detail) == (401, True, False)
        for route in routes(ours)[:2]:
            for other, expected in [(None, 401), *((each, 403) for each in site.tokens.values())]:
                status, detail = refusal(ask(*route, other))
                assert (status, "invitation" in detail) == (expected, True)
        assert ask("PUT", f"{ours.path}/steps/1/seats/2", token).status_code == 403
        for path, operations in site.get("/openapi.json")["paths"].items():
            if path.startswith("/v1/") and "{study}" not in path:
                assert {ask(method, path, token).status_code for method in operations} == {403}, path
        assert [study.status()["posted"] for study in (ours, theirs)] == [[0, 0], [0, 0]]
        assert [ask(*route, token).status_code for route in routes(ours)] == [204, 200, 200, 204]
        for route in routes(ours):
            status, detail = refusal(ask(*route, token))
            assert (status, "no study ours. It was deleted" in detail) == (404, True)
        owner = site.tokens.get("ORTHOFIT_OWNER_TOKEN")
        assert [ask(*route, owner).status_code for route in routes(theirs)[2:]] == [200, 204]
        assert "token-of-seat" not in site.logs()
        assert not any(b"token-of-seat" in path.read_bytes() for path in site.state.glob("master.db*"))


def test_message_under_way_does_not_reach_a_new_study_of_the_same_id(shared):
    study = Seats(shared, "reborn", 2)
    with socket.create_connection(("127.0.0.1", shared.port), timeout=PATIENCE) as connection:
        head = f"PUT {study.path}/steps/1/seats/1 HTTP/1.1\r\nhost: x\r\nexpect: 100-continue\r\ncontent-length: 3\r\n"
        connection.sendall(f"{head}authorization: Bearer {seat_token('reborn', 1)}\r\n\r\n".encode())
        assert connection.recv(100).startswith(b"HTTP/1.1 100")
        shared.http.delete(study.path).raise_for_status()
        shared.http.post("/v1/studies", json={**new_study("other", 2), "id": "reborn"}).raise_for_status()
        connection.sendall(b"old")
        assert connection.recv(100).startswith(b"HTTP/1.1 404")
    assert shared.get(study.path)["posted"] == [0, 0]


def test_message_that_would_be_refused_is_not_read(shared):
    study, token = Seats(shared, "unread", 2), seat_token("unread", 1)
    for place, given, length, status in [
        ("1/seats/1", token, 32 * MIB + 1, 413),
        ("257/seats/1", token, MIB, 413),
        ("2/seats/1", token, MIB, 409),
        ("1/seats/2", token, MIB, 403),
        ("1/seats/1", "guess", MIB, 401),
        ("1/seats/1", OWNER_TOKEN, MIB, 403),
        ("1/seats/1", WORKER_TOKEN, MIB, 403),
    ]:
        assert reply_to_head(shared, f"{study.path}/steps/{place}", given, length) == status
    assert study.put(1, 1, (bytes(MIB) for _ in range(33))).status_code == 413
    study.post(1, 1, iter([b"of unstated ", b"length"]))
    assert study.fetch(1, "1") == [(1, b"of unstated length")]


def test_reply_leaves_out_what_is_past_the_size_of_one_message(shared):
    study, largest = Seats(shared, "large", 3), os.urandom(32 * MIB)
    study.post(1, 1, largest)
    study.post(1, 2, b"small")
    assert study.fetch(1, "1,2") == [(1, largest)]
    assert study.fetch(1, "2,1") == [(2, b"small")]
    study.post(1, 3, b"no", ending="refusal")
    assert study.fetch(1, "1") == [(3, b"no")]
    shared.http.delete(study.path).raise_for_status()


def test_reply_is_cut_short_when_its_study_is_deleted(site):
    study = Seats(site, "cut", 2)
    study.post(1, 1, bytes(32 * MIB))
    with site.http.stream("GET", f"{study.path}/steps/1?seats=1", headers=study.headers(2)) as response:
        site.http.delete(study.path).raise_for_status()
        with pytest.raises(httpx.RemoteProtocolError, match="without sending complete"):
            response.read()


def test_messages_and_data_sets_share_max_disk(tmp_path):
    with Site(tmp_path, "--max-disk", "1MB") as site:
        study, dataset = Seats(site, "full", 2), {"id": "data", "rows": 40_000, "columns": 1, "blocks": 8}
        site.http.post("/v1/datasets", json=dataset).raise_for_status()
        assert reply_to_head(site, f"{study.path}/steps/1/seats/1", seat_token("full", 1), 360_001) == 413
        status, detail = refusal(study.put(1, 1, iter([bytes(360_001)])))
        assert (status, "room for 360,000" in detail) == (413, True)
        for _ in range(2):  # a repeat needs no room
            study.post(1, 1, bytes(360_000))
        site.http.delete("/v1/datasets/data")
        dataset["rows"] += 1
        status, detail = refusal(site.http.post("/v1/datasets", json=dataset))
        assert (status, "room for 640,000. Delete a data set or a study" in detail) == (413, True)
        site.http.delete(study.path)
        assert site.http.post("/v1/datasets", json=dataset).status_code == 201


def test_studies_are_listed_counted_and_survive_a_kill(site):
    waiting, finished, refused, deleted = (Seats(site, id, 3) for id in ("waiting", "finished", "refused", "deleted"))
    large = os.urandom(MIB + 1)
    for seat in (1, 2, 3):
        waiting.post(1, seat, b"1")
        finished.post(1, seat, b"22", ending="result")
    waiting.post(2, 2, large)
    refused.post(1, 3, b"333", ending="refusal")
    deleted.post(1, 1, large)
    site.http.delete(deleted.path)
    before = site.get("/v1/studies")
    restart(site)
    assert site.get("/v1/studies") == before
    assert [study["id"] for study in before] == ["waiting", "refused", "finished"]
    assert site.get("/v1/studies?limit=1&offset=1") == before[1:2]
    assert [metric(site, f'studies{{state="{state}"}}') for state in ("open", "finished", "refused")] == [1, 1, 1]
    assert [metric(site, name) for name in ("study_messages", "study_bytes", "awaited_seats")] == [8, MIB + 13, 2]
    assert waiting.fetch(2, "1,2") == [(2, large)]
    assert refused.fetch(1, "1", wait=60) == [(3, b"333")]
    assert [waiting.put(2, 2, body).status_code for body in (large, b"other")] == [204, 409]
    assert finished.put(2, 1).status_code == 409
    with closing(sqlite3.connect(site.state / "master.db")) as database:
        for table in ("seats", "messages", "pieces"):
            assert database.execute(f"SELECT count(*) FROM {table} WHERE study = 'deleted'").fetchone() == (0,)


def test_damaged_study_is_named_can_be_deleted_and_harms_no_other(site):
    studies = [Seats(site, id, 2) for id in ("record", "seat", "message", "sound")]
    for study in studies:
        study.post(1, 1, bytes(MIB))
    site.kill_master()
    with closing(sqlite3.connect(site.state / "master.db")) as database, database:
        database.execute("UPDATE seats SET posted = 'many' WHERE study = 'record'")
        database.execute("DELETE FROM seats WHERE study = 'seat' AND seat = 1")
        database.execute("DELETE FROM pieces WHERE study = 'message' AND piece = 2")
    site.start_master()
    for study in studies[:3]:
        status, detail = refusal(study.get(1, "1"))
        assert (status, f"study {study.id} is damaged in master.db" in detail) == (507, True)
        assert site.http.delete(study.path).status_code == 204
    assert [study["id"] for study in site.get("/v1/studies")] == ["sound"]
    assert studies[3].fetch(1, "1") == [(1, bytes(MIB))]
