"""Generated requests never make the master fail."""

import itertools
import subprocess
import sys
from pathlib import Path

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from support import rest
from support.data import problem
from support.members import Members, done, invitation, member_token
from support.processes import OWNER_TOKEN, PATIENCE, WORKER_TOKEN, Site, environment
from support.seats import Seats, opened, seat_token
from support.strategies import messages

HOOKS = Path(__file__).parents[1] / "support" / "schemathesis_hooks.py"
VECTOR = {"shape": [2], "data": bytes(16)}
STUDY_NUMBERS = itertools.count()

pytestmark = pytest.mark.processes


@pytest.fixture(scope="module")
def target(tmp_path_factory):
    with Site(tmp_path_factory.mktemp("fuzzed"), "--poll-timeout", 0.1) as site:
        rest.start(site, rest.upload(site, *problem(8, 2), id="data"), id="job")
        yield site
        assert "Traceback" not in site.logs()


@pytest.mark.long
@pytest.mark.parametrize(
    ("token", "choice"),
    [
        (OWNER_TOKEN, ["--exclude-tag", "work"]),
        (WORKER_TOKEN, ["--include-tag", "work"]),
        (seat_token("0", 1), ["--include-path-regex", "/studies/[^/]+/"]),
        (member_token("0", 1), ["--include-path-regex", "/networks/[^/]+/(key|questions)"]),
        (invitation("0", 1), ["--include-path-regex", "/networks/[^/]+/members"]),
    ],
    ids=["owner", "worker", "seat", "member", "invitation"],
)
def test_schemathesis_finds_no_server_error(tmp_path, token, choice):
    with Site(tmp_path, "--poll-timeout", 0.1) as site:
        rest.start(site, rest.upload(site, *problem(8, 2), id="0"), id="0")
        Seats(site, "0", 2).post(1, 2)
        network = Members(site, "0", "bs", join=token != invitation("0", 1))
        if token == member_token("0", 1):
            done(network.ask(1, 1))
        # Any other study, network or member is refused before its route does anything.
        fixed = '[parameters]\n"path.study" = "0"\n"path.network" = "0"\n"path.member" = 1\n'
        (tmp_path / "schemathesis.toml").write_text(fixed)
        key = rest.register(site, "fuzzer")["x-worker-key"]
        command = [
            Path(sys.executable).with_name("schemathesis"),
            "run",
            f"{site.url}/openapi.json",
            *choice,
        ]
        command += [
            "-H",
            f"Authorization: Bearer {token}",
            "-H",
            f"x-worker-key: {key}",
            "--seed",
            "1",
            "-n",
            "12",
        ]
        command += [
            "--checks",
            "not_a_server_error,response_schema_conformance",
            "--phases",
            "coverage,fuzzing",
        ]
        command += ["--suppress-health-check", "too_slow", "--request-timeout", str(PATIENCE)]
        run = subprocess.run(
            command,
            capture_output=True,
            text=True,
            cwd=tmp_path,
            env=environment(SCHEMATHESIS_HOOKS=str(HOOKS)),
        )
        assert run.returncode == 0, run.stdout
        if token == seat_token("0", 1):
            assert site.get("/v1/studies/0")["posted"][0] > 0
        if token == member_token("0", 1):
            assert network.send(2, "GET", "/key").content
        if token == invitation("0", 1):
            assert network.status()["members"][0]["keys"]
        assert "Traceback" not in site.logs()


@settings(max_examples=120)
@given(
    st.binary()
    | messages(["job", "block", "round", "value"], job="job", block=0, round=1, value=VECTOR).map(msgpack.packb)
)
def test_generated_answers_get_no_server_error(target, body):
    headers = rest.register(target, f"worker{len(target.get('/v1/workers'))}")
    target.http.post("/v1/work/poll", headers=headers)
    assert target.http.post("/v1/work/answer", content=body, headers=headers).status_code in (200, 403, 422)
    target.http.delete("/v1/work", headers=headers)


@settings(max_examples=200)
@given(
    messages(
        ["id", "dataset", "kind", "operand", "quorum", "timeout", "other"],
        dataset="data",
        kind="forward",
        operand=VECTOR,
    )
)
def test_generated_products_get_no_server_error(target, message):
    response = target.http.post("/v1/products", content=msgpack.packb(message))
    assert response.status_code in (201, 404, 409, 422)
    if response.is_success:
        target.http.delete(f"/v1/jobs/{response.json()['id']}")


@given(
    st.binary(max_size=80)
    | st.binary(min_size=48, max_size=48).map(msgpack.packb)
    | messages(["data"]).map(msgpack.packb)
)
def test_generated_blocks_get_no_server_error(target, body):
    assert target.http.put("/v1/datasets/data/blocks/0", content=body).status_code in (409, 422)


@settings(max_examples=40)
@given(
    st.lists(
        st.tuples(
            st.integers(1, 3),
            st.integers(1, 2),
            st.binary(max_size=1),
            st.sampled_from([None, None, "result", "refusal"]),
        ),
        min_size=4,
        max_size=12,
    )
)
def test_generated_messages_are_kept_exactly_if_they_are_next_in_their_seats_list(target, posts):
    study, kept = Seats(target, f"fuzzed-{next(STUDY_NUMBERS)}", 2), {1: [], 2: []}
    for step, seat, body, ending in posts:
        if step == len(kept[seat]) + 1 and not any(earlier for _, earlier in kept[seat]):
            kept[seat].append((body, ending))
        expected = 204 if kept[seat][step - 1 : step] == [(body, ending)] else 409
        assert study.put(step, seat, body, **({"ending": ending} if ending else {})).status_code == expected
    for step in (1, 2, 3):
        assert dict(study.fetch(step, "1,2")) == {
            seat: own[step - 1][0] for seat, own in kept.items() if own[step - 1 :]
        }
    target.http.delete(study.path).raise_for_status()


@given(
    st.integers(-1, 300) | st.integers(),
    st.text() | st.lists(st.integers(0, 3)).map(lambda seats: ",".join(map(str, seats))),
    st.floats() | st.just(0),
)
def test_generated_polls_get_no_server_error(target, step, seats, wait):
    response = Seats(target, "polled", 2).get(step, seats, wait)
    assert response.status_code in (413, 422) or opened(response) == []
