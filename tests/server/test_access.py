"""Every route with every kind of token, on a master whose study by columns has jobs that were stopped half way."""

import msgpack
import pytest

from support import rest
from support.parts import VALUES, Owners, whitener
from support.processes import OWNER_TOKEN, WORKER_TOKEN, Site, until
from support.seats import Seats, new_study, seat_token

pytestmark = pytest.mark.processes

TOKENS = {
    "nobody": None,
    "stranger": "a-token-that-the-master-has-never-seen",
    "owner": OWNER_TOKEN,
    "worker": WORKER_TOKEN,
    "seat": seat_token("shared", 1),
    "another study's seat": seat_token("other", 1),
}
OWNER, WORKER, SEAT, EVERYONE = {"owner"}, {"worker"}, {"seat"}, set(TOKENS)
SHAPE = {"rows": 40, "columns": 4, "blocks": 4}
PRODUCT = {"dataset": "{dataset}", "kind": "forward", "operand": {"shape": [4], "data": bytes(32)}}

# Each route, whose tokens open it, and its body. The owner's routes name the study's data set and job, so those that
# would read or change their values open to no token at all. Deletions come last.
ROUTES = [
    ("GET /healthz", EVERYONE, None),
    ("GET /metrics", EVERYONE, None),
    ("GET /v1/master", OWNER, None),
    ("GET /v1/workers", OWNER, None),
    ("POST /v1/datasets", set(), SHAPE | {"id": "{dataset}"}),
    ("GET /v1/datasets", OWNER, None),
    ("GET /v1/datasets/{dataset}", OWNER, None),
    ("PUT /v1/datasets/{dataset}/blocks/{block}", set(), None),
    ("POST /v1/datasets/{dataset}/blocks/{block}/address", set(), None),
    ("POST /v1/datasets/{dataset}/blocks/{block}/accept", set(), None),
    ("POST /v1/jobs", set(), {"dataset": "{dataset}", "kind": "gram", "quorum": 1}),
    ("POST /v1/products", set(), PRODUCT),
    ("GET /v1/jobs", OWNER, None),
    ("GET /v1/jobs/{job}", OWNER, None),
    ("POST /v1/jobs/{job}/cancel", OWNER, None),
    ("GET /v1/jobs/{job}/result", set(), None),
    ("PUT /v1/work", WORKER, None),
    ("POST /v1/work/poll", WORKER, None),
    ("POST /v1/work/answer", WORKER, None),
    ("POST /v1/work/heartbeat", WORKER, None),
    ("POST /v1/work/decline", WORKER, None),
    ("GET /v1/work/blocks/{dataset}/{block}", WORKER, None),
    ("POST /v1/work/blocks/{dataset}/{block}/address", WORKER, None),
    ("POST /v1/work/blocks/{dataset}/{block}/verify", WORKER, None),
    ("DELETE /v1/work", WORKER, None),
    ("POST /v1/studies", OWNER, new_study("third", 2)),
    ("GET /v1/studies", OWNER, None),
    ("GET /v1/studies/{study}", OWNER | SEAT, None),
    ("PUT /v1/studies/{study}/steps/{step}/seats/{seat}", SEAT, None),
    ("GET /v1/studies/{study}/steps/{step}", SEAT, None),
    ("POST /v1/studies/{study}/datasets", SEAT, None),
    ("PUT /v1/studies/{study}/datasets/{dataset}/blocks/{block}", SEAT, None),
    ("POST /v1/studies/{study}/datasets/{dataset}/blocks/{block}/address", SEAT, None),
    ("POST /v1/studies/{study}/datasets/{dataset}/blocks/{block}/accept", SEAT, None),
    ("GET /v1/studies/{study}/matches", SEAT, None),
    ("POST /v1/studies/{study}/joint", SEAT, None),
    ("GET /v1/studies/{study}/jobs/{job}", SEAT, None),
    ("GET /v1/studies/{study}/jobs/{job}/result", SEAT, None),
    ("POST /v1/studies/{study}/jobs/{job}", SEAT, None),
    ("DELETE /v1/jobs/{job}", OWNER, None),
    ("DELETE /v1/datasets/{dataset}", OWNER, None),
    ("DELETE /v1/studies/{study}", OWNER | SEAT, None),
]
CLOCKS = {"seconds", "latency", "created", "updated", "waiting_since", "keep_uploads", "keep_studies"}


def computed_values(reply, name=""):
    """The names of the fields that hold a float which is no time."""
    if isinstance(reply, dict):
        return [each for key, value in reply.items() for each in computed_values(value, key)]
    if isinstance(reply, list):
        return [each for value in reply for each in computed_values(value, name)]
    return [name] if isinstance(reply, float) and name not in CLOCKS else []


def answer_one_block(site):
    """As a worker that then goes away, so the Gram job holds the sum over a single block."""
    headers = rest.register(site, "brief")
    task = until(lambda: msgpack.unpackb(site.http.post("/v1/work/poll", headers=headers).content)["task"])
    rows = VALUES[10 * task["block"] :][:10, :4]
    answer = {name: task[name] for name in ("job", "block", "round")}
    answer["value"] = {"shape": [4, 4], "data": (rows.T @ rows).tobytes()}
    site.http.post("/v1/work/answer", content=msgpack.packb(answer), headers=headers).raise_for_status()
    site.http.delete("/v1/work", headers=headers).raise_for_status()


def test_each_token_opens_its_own_routes_and_the_owners_gets_no_value_of_a_study(tmp_path):
    with Site(tmp_path, "--poll-timeout", "0.2") as site:
        described = site.get("/openapi.json")["paths"]
        assert {route for route, *_ in ROUTES} == {f"{m.upper()} {path}" for path in described for m in described[path]}
        study, _ = Owners(site, "shared", 2), Seats(site, "other", 2)
        study.upload_parts()
        joint, gram = study.joined(), study.start("gram").json()["id"]
        answer_one_block(site)
        assert site.http.post(f"/v1/jobs/{gram}/cancel").json()["answers"]["used"] == 1
        assert site.http.get(f"/v1/jobs/{gram}/result").status_code == 403
        assert study.ask("GET", "jobs/gram/result").status_code == 409  # the study's creator has a seat's token too
        site.hold_after(2)
        site.workers(1)
        gradient = study.start("gradient-1", whitener([0, 1, 2, 3])).json()["id"]
        site.wait_for_round(2)
        assert computed_values(study.ask("GET", "jobs/gradient-1").json()) == ["error"]

        for route, expected, body in ROUTES:
            method, path = route.split()
            own = {"dataset": "part", "job": "gradient-1"} if "{study}" in path else {"dataset": joint, "job": gradient}
            url = path.format(study="shared", block=0, step=1, seat=1, **own)
            fields = body and {name: joint if value == "{dataset}" else value for name, value in body.items()}
            options = {"content": msgpack.packb(fields)} if body is PRODUCT else {"json": fields}
            admitted = set()
            for role in sorted(TOKENS, key=expected.__contains__):  # a deletion must not come before the refusals
                headers = {"x-worker-key": "a-worker-that-never-joined", "authorization": f"Bearer {TOKENS[role]}"}
                reply = site.http.request(
                    method, url, headers=headers if TOKENS[role] else headers | {"authorization": ""}, **options
                )
                assert reply.status_code < 500, (route, role)
                if reply.status_code not in (401, 403):
                    admitted.add(role)
                    if role != "seat" and reply.content and "json" in reply.headers["content-type"]:
                        assert computed_values(reply.json()) == [], (route, role)
            assert admitted == expected, route
