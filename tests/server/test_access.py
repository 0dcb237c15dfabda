"""Every route with every kind of token, on a master whose study by columns has jobs that were stopped half way.

Its network has one question under way, and one member who has yet to join is in a second network.
"""

import msgpack
import pytest

from support import rest
from support.members import Members, done, invitation, member_token, new_network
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
    "first site": member_token("net", 1),
    "second site": member_token("net", 2),
    "asker": member_token("net", 3),
    "another analyst": member_token("net", 4),
    "used invitation": invitation("net", 1),
    "invitation": invitation("new", 1),
    "another member's invitation": invitation("new", 2),
    "another network's member": member_token("new", 3),
}
FIRST, ASKER = {"first site"}, {"asker"}
SITES, ANALYSTS = FIRST | {"second site"}, ASKER | {"another analyst"}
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
    ("POST /v1/networks", OWNER, new_network("third", "ssa")),
    ("GET /v1/networks", OWNER, None),
    ("GET /v1/networks/{network}", OWNER | SITES | ANALYSTS, None),
    ("PUT /v1/networks/{network}/members/{member}", {"invitation"}, {"token": "0" * 64, "keys": "0" * 128}),
    ("PUT /v1/networks/{network}/key", FIRST, None),
    ("GET /v1/networks/{network}/key", SITES, None),
    ("PUT /v1/networks/{network}/questions/{number}", ANALYSTS, None),
    ("GET /v1/networks/{network}/questions/next", SITES, None),
    ("GET /v1/networks/{network}/questions/{number}", SITES | ANALYSTS, None),
    ("PUT /v1/networks/{network}/questions/{number}/pauses/{member}", FIRST, None),
    ("PUT /v1/networks/{network}/questions/{number}/answers/{member}", FIRST, None),
    ("GET /v1/networks/{network}/questions/{number}/answers", ASKER, None),
    ("POST /v1/networks/{network}/questions/{number}/received", ASKER, None),
    ("DELETE /v1/networks/{network}/questions/{number}", ASKER, None),
    ("DELETE /v1/networks/{network}", OWNER | SITES | ANALYSTS, None),
    ("DELETE /v1/jobs/{job}", OWNER, None),
    ("DELETE /v1/datasets/{dataset}", OWNER, None),
    ("DELETE /v1/studies/{study}", OWNER | SEAT, None),
]
# The routes of studies that open anything of a question's study, and to whom.
OF_A_QUESTIONS_STUDY = {
    "GET /v1/studies/{study}": SITES,
    "PUT /v1/studies/{study}/steps/{step}/seats/{seat}": FIRST,
    "GET /v1/studies/{study}/steps/{step}": SITES,
}
CLOCKS = {"seconds", "latency", "created", "updated", "waiting_since", "keep_uploads", "keep_studies", "asked", "seen"}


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


def admitted_replies(site, method, url, expected, **options):
    """By role, the replies that do not turn its token away."""
    replies = {}
    for role in sorted(TOKENS, key=expected.__contains__):  # a deletion must not come before the refusals
        headers = {"x-worker-key": "a-worker-that-never-joined", "authorization": f"Bearer {TOKENS[role]}"}
        reply = site.http.request(
            method, url, headers=headers if TOKENS[role] else headers | {"authorization": ""}, **options
        )
        assert reply.status_code < 500, (url, role)
        if reply.status_code not in (401, 403):
            replies[role] = reply
    return replies


def start_networks(site):
    """Returns the study of the question."""
    network = Members(site, "net", "ssaa")
    done(Members(site, "new", "ssa", join=False).join(3))
    done(network.ask(3, 1))
    return network.next(1)["study"]


def test_only_its_sites_reach_a_questions_study_and_only_for_its_status_and_messages(site):
    study = start_networks(site)
    for route in (route for route, *_ in ROUTES if "{study}" in route):
        method, path = route.split()
        url = path.format(study=study, block=0, step=1, seat=1, dataset="part", job="gram")
        expected = OF_A_QUESTIONS_STUDY.get(route, set())
        replies = admitted_replies(site, method, url, expected, params={"seats": "1"})
        assert {role for role, reply in replies.items() if reply.is_success} == set(replies) == expected, route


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

        start_networks(site)
        for route, expected, body in ROUTES:
            method, path = route.split()
            own = {"dataset": "part", "job": "gradient-1"} if "{study}" in path else {"dataset": joint, "job": gradient}
            network = "new" if "/members/" in path else "net"
            url = path.format(study="shared", block=0, step=1, seat=1, network=network, member=1, number=1, **own)
            fields = body and {name: joint if value == "{dataset}" else value for name, value in body.items()}
            options = {"content": msgpack.packb(fields)} if body is PRODUCT else {"json": fields}
            replies = admitted_replies(site, method, url, expected, **options)
            for role, reply in replies.items():
                if role != "seat" and reply.content and "json" in reply.headers["content-type"]:
                    assert computed_values(reply.json()) == [], (route, role)
            assert set(replies) == expected, route
