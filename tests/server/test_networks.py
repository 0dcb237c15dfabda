"""The routes of networks on a real master, and the relay against a plain model through restarts and crashes."""

import asyncio
import hashlib
import io
import os
import random
import re
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import httpx
import pytest

from orthofit.common.errors import LimitError, OrthofitError, StorageError
from orthofit.common.limits import ID_PATTERN
from orthofit.common.mailbox import NewStudy
from orthofit.common.networks import Joining, NewNetwork
from orthofit.server.master import Master
from orthofit.server.networks.presence import Presence
from orthofit.server.networks.rules import Answer
from orthofit.server.settings import Settings
from orthofit.server.studies.rules import Envelope
from support.members import Members, done, hashed, invitation, joining, member_token, new_network
from support.processes import PATIENCE, OpenSite, Site, reply_to_head, until
from support.seats import bearer, metric, new_study, opened, refusal

KIB, MIB = 2**10, 2**20
TABLES = "networks members questions answers answer_pieces studies seats messages pieces"

real_master = pytest.mark.processes


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with Site(tmp_path_factory.mktemp("networks"), "--poll-timeout", 60) as site:
        yield site
        assert "Traceback" not in site.logs()
        assert "token-" not in site.logs()


@pytest.fixture
def hold(shared):
    """Starts a member's long poll, and returns its future once the master has the request."""
    with ThreadPoolExecutor(8) as pool:

        def start(network, member, call, *arguments, **options):
            def seen():
                return network.status()["members"][member - 1]["seen"]

            before, future = seen(), pool.submit(call, *arguments, wait=60, **options)
            until(lambda: seen() != before)
            return future

        yield start


def assert_refused(response, status, cause):
    found, detail = refusal(response)
    assert (found, cause in detail) == (status, True), detail


def kept(network):
    return [
        (each["number"], each["state"], each["step"], each["waiting_for"]) for each in network.status()["questions"]
    ]


def filled_tables(state):
    with closing(sqlite3.connect(state / "master.db")) as database:
        return {table for table in TABLES.split() if database.execute(f"SELECT 1 FROM {table}").fetchall()}


@real_master
def test_creating_is_safe_to_repeat_and_refuses_a_bad_roster(shared):
    Members(shared, "twice", "sba")
    again = shared.http.post("/v1/networks", json=new_network("twice", "sba"))
    roles = [(each["site"], each["analyst"], each["keys"]) for each in again.json()["members"]]
    assert (again.status_code, roles) == (
        201,
        [(True, False, "01" * 64), (True, True, "02" * 64), (False, True, "03" * 64)],
    )
    for roles, status, cause in [
        ("ssa", 409, "other members"),
        ("sas", 422, "sites must come first"),
        ("ba", 422, "at least 2 sites"),
        ("ss", 422, "1 analyst"),
        ("ssa-", 422, "member 4 is neither"),
        ("s" * 101 + "a", 413, "at most 100 sites"),
        ("b" * 51, 413, "at most 50 analysts"),
        ("s" * 100 + "a" * 51, 413, "at most 150"),
    ]:
        assert_refused(shared.http.post("/v1/networks", json=new_network("twice", roles)), status, cause)
    twins = new_network("twins", "bb")["members"][:1] * 2
    assert_refused(shared.http.post("/v1/networks", json={"members": twins}), 422, "same invitation")
    largest = shared.http.post("/v1/networks", json=new_network(None, "s" * 100 + "a" * 50)).json()
    assert [each["id"] for each in shared.get("/v1/networks?limit=1")] == [largest["id"]]


@real_master
def test_invitation_joins_once_and_then_opens_nothing(shared, hold):
    network = Members(shared, "joining", "ssa", join=False)
    done(network.join(3))
    everyone = hold(network, 3, network.send, 3, "GET")
    assert_refused(network.ask(3, 1), 409, "member 1 has not")
    for taken in (member_token("joining", 3), invitation("joining", 1), invitation("joining", 2)):
        assert_refused(network.join(1, token=hashed(taken)), 409, "has that token already")
    with ThreadPoolExecutor() as pool:
        rivals = list(pool.map(lambda keys: network.join(1, keys=keys * 128).status_code, "abcd"))
    assert (sorted(rivals), everyone.done()) == ([204, 401, 401, 401], False)
    assert_refused(network.join(1), 401, "If it was not you who used it, tell the other members")
    for path in (network.path, f"{network.path}/key", "/v1/jobs"):
        assert_refused(shared.http.get(path, headers=bearer(invitation("joining", 1))), 401, "has been used")
    assert_refused(network.send(1, "PUT", "/members/1"), 403, "has joined already")
    done(network.join(2))
    keys = [each["keys"] for each in everyone.result().json()["members"]]
    assert keys == ["abcd"[rivals.index(204)] * 128, "02" * 64, "03" * 64]


@real_master
def test_first_key_stays_and_wakes_the_sites(shared, hold):
    network = Members(shared, "key", "ssa")
    assert network.send(2, "GET", "/key").raise_for_status().content == b""
    poll, key = hold(network, 2, network.send, 2, "GET", "/key"), os.urandom(64 * KIB)
    assert_refused(network.send(1, "PUT", "/key", b""), 422, "empty")
    assert_refused(network.send(1, "PUT", "/key", key + b"."), 413, "65,536")
    for body in (key, b"another", b""):
        done(network.send(1, "PUT", "/key", body))
    assert poll.result().content == network.send(1, "GET", "/key").content == key


@real_master
def test_question_goes_to_the_sites_and_their_answers_to_its_analyst(shared, hold):
    network, large = Members(shared, "whole", "sssa"), os.urandom(3 * MIB + 1)
    polls = [hold(network, site, network.next, site) for site in (1, 2, 3)]
    done(network.ask(4, 1, b"what?"))
    study = polls[0].result()["study"]
    assert re.fullmatch(ID_PATTERN, study)
    assert [poll.result() for poll in polls] == [
        {"number": 1, "analyst": 4, "study": study, "sealed": b"what?", "attempt": 1}
    ] * 3
    outcome = hold(network, 4, network.answers, 4, 1)
    done(network.ask(4, 2))
    done(network.post(study, 1, 2, b"two", ending="result"))
    assert kept(network) == [(1, "waiting", 1, [1, 3]), (2, "waiting", 0, [1, 3])]
    assert network.send(2, "GET", "/questions/1").json()["digest"] == hashlib.sha256(b"what?").hexdigest()
    assert network.send(2, "GET", "/questions/2").json()["waiting_for"] == [1, 3]
    for site in (1, 3):
        done(network.post(study, 1, site, ending="result"))
    assert opened(network.poll(study, 1, 1, "2")) == [(2, b"two")]
    for site, body in [(3, b""), (1, large), (1, b"a repeat")]:
        done(network.answer(site, 1, body))
    assert kept(network) == [(1, "waiting", 1, [2]), (2, "waiting", 0, [2])]
    assert (network.answers(4, 1), outcome.done(), network.next(2)["number"]) == ([], False, 1)
    assert_refused(network.received(4, 1), 409, "still waiting")
    done(network.answer(2, 1, b"signed"))
    assert outcome.result() == [(1, large), (2, b"signed"), (3, b"")]
    assert kept(network) == [(1, "answered", 0, []), (2, "waiting", 0, [1, 2, 3])]
    assert_refused(network.poll(study, 1, 1, "2"), 404, "no study for question 1")
    for _ in range(2):
        done(network.received(4, 1))
    for response in (network.outcome(4, 1), network.answer(2, 1), network.send(4, "GET", "/questions/1")):
        assert_refused(response, 404, "no longer keeps question 1")
    assert_refused(network.ask(4, 1, b"what?"), 409, "is 3, not 1")


@real_master
def test_refusal_ends_the_other_sites_polls_unless_they_can_read_it_in_the_study(shared, hold):
    network = Members(shared, "refusals", "sssa")
    for number in (1, 2):
        done(network.ask(4, number))
    study = network.next(1)["study"]
    poll, outcome = hold(network, 1, network.poll, study, 1, 1, "2"), hold(network, 4, network.answers, 4, 1)
    done(network.answer(2, 1, b"no", refusal=True))
    assert (poll.result().status_code, outcome.result()) == (404, [(2, b"no")])
    assert (network.next(3)["study"], network.poll(study, 1, 3, "2").status_code) == ("", 404)
    done(network.answer(3, 1, b"yes"))
    assert network.answers(4, 1) == [(2, b"no")]
    done(network.received(4, 1))
    assert kept(network) == [(1, "refused", 0, []), (2, "waiting", 0, [1, 2, 3])]
    done(network.answer(1, 1, refusal=True))
    assert kept(network) == [(2, "waiting", 0, [1, 2, 3])]

    study = network.next(2)["study"]
    done(network.post(study, 1, 2, b"the reason", ending="refusal"))
    done(network.answer(2, 2, refusal=True))
    assert opened(network.poll(study, 1, 1, "3")) == [(2, b"the reason")]
    for site in (1, 3):
        done(network.answer(site, 2, refusal=True))
    assert network.poll(study, 1, 1, "3").status_code == 404


def test_held_question_blocks_no_other_and_goes_to_the_end_of_the_line_once_none_holds_it(site):
    network = Members(site, "holds", "ssa")
    for number in (1, 2):
        done(network.ask(3, number))
    first = network.next(1)["study"]
    done(network.pause(1, 1, holds=True))
    assert [network.next(each)["number"] for each in (1, 2)] == [2, 1]
    for member, holds in [(2, False), (2, True), (1, True)]:  # the last two change nothing
        done(network.pause(member, 1, holds))
    assert (kept(network)[0], network.poll(first, 1, 1, "2").status_code) == ((1, "held", 0, [1]), 404)
    assert_refused(network.pause(1, 1, False, attempt=2), 409, "at attempt 1")
    for _ in range(2):
        done(network.pause(1, 1, holds=False))
    done(network.pause(1, 2, holds=True))
    site.kill_master()
    site.start_master()
    assert [each[:2] for each in kept(network)] == [(2, "held"), (1, "waiting")]
    assert (network.next(1)["attempt"], network.next(1)["study"] != first) == (2, True)
    done(network.answer(2, 2, refusal=True))
    assert (network.next(1)["number"], network.next(1)["study"]) == (2, "")


@real_master
def test_cancelling_and_deleting_end_their_polls_and_a_new_network_inherits_nothing(shared, hold):
    network = Members(shared, "ending", "sba")
    done(network.ask(3, 1))
    study = network.next(1)["study"]
    polls = [hold(network, 1, network.poll, study, 1, 1, "2"), hold(network, 3, network.outcome, 3, 1)]
    for _ in range(2):
        done(network.cancel(3, 1))
    assert ([poll.result().status_code for poll in polls], network.next(1)) == ([404, 404], None)
    done(network.ask(2, 2))
    polls = [
        hold(network, 1, network.poll, network.next(1)["study"], 1, 1, "2"),
        hold(network, 2, network.outcome, 2, 2),
        hold(network, 2, network.send, 2, "GET", "/key"),
    ]
    done(network.send(3, "DELETE"))
    assert [poll.result().status_code for poll in polls] == [404] * 3
    for response in (network.send(1, "GET"), network.poll(study, 1, 1, "2"), shared.http.get(network.path)):
        assert_refused(response, 404, "It was deleted, or the master was restarted without --state")
    done(Members(shared, "ending", "sba").ask(3, 1))
    assert network.next(1)["study"] != study
    assert_refused(shared.http.post("/v1/studies", json=new_study(study, 2)), 403, "kept for the questions")


@real_master
def test_what_is_past_a_limit_or_out_of_turn_is_refused_unread(shared):
    network = Members(shared, "limits", "ssaa")
    for _ in range(2):
        done(network.ask(3, 1, bytes(256 * KIB)))
    for member, number, body in [(3, 1, b"other"), (4, 1, bytes(256 * KIB)), (3, 3, b"")]:
        assert_refused(network.ask(member, number, body), 409, "next question of network limits is 2")
    for member, path, length, status in [
        (3, "2", 256 * KIB + 1, 413),
        (3, f"{2**31}", 0, 413),
        (1, "2", KIB, 403),
        (1, "1/answers/1", 32 * MIB + 1, 413),
        (2, "1/answers/2", MIB + 1, 413),
        (1, "2/answers/1", MIB, 404),
        (3, "1/answers/3", MIB, 403),
    ]:
        token = member_token("limits", member)
        assert reply_to_head(shared, f"{network.path}/questions/{path}", token, length) == status, path
    assert_refused(network.answer(2, 1, iter([bytes(MIB), b"."])), 413, "1,048,576")
    for number in range(2, 101):
        done(network.ask(4, number))
    assert_refused(network.ask(4, 101), 413, "`orthofit ask result 1` or drop it with `orthofit ask cancel 1`")
    done(network.ask(4, 100))
    done(network.cancel(3, 1))
    done(network.ask(4, 101))


@real_master
def test_largest_answer_arrives_whole_or_is_cut_short_by_its_cancelling(shared):
    network, largest = Members(shared, "large", "bs"), os.urandom(32 * MIB)
    done(network.ask(1, 1))
    done(network.answer(1, 1, largest))
    done(network.answer(2, 1, largest[:MIB]))
    assert network.answers(1, 1) == [(1, largest), (2, largest[:MIB])]
    with shared.http.stream("GET", f"{network.path}/questions/1/answers", headers=network.headers(1)) as response:
        done(network.cancel(1, 1))
        with pytest.raises(httpx.RemoteProtocolError, match="without sending complete"):
            response.read()


@real_master
def test_master_without_tokens_guards_members_routes_and_keeps_to_max_disk(tmp_path):
    with OpenSite(tmp_path, "--max-disk", "100KB") as site, ThreadPoolExecutor() as pool:
        del site.http.headers["authorization"]
        network = Members(site, "open", "ssa")
        done(network.send(1, "PUT", "/key", bytes(10_000)))
        for _ in range(2):  # a repeat needs no room
            done(network.ask(3, 1, bytes(50_000)))
        assert_refused(network.ask(3, 2, bytes(40_001)), 413, "--max-disk: the question needs 40,001 bytes")
        for _ in range(2):
            done(network.answer(1, 1, bytes(30_000)))
        assert_refused(network.answer(2, 1, iter([bytes(10_001)])), 413, "room for 10,000")
        study = f"/v1/studies/{network.next(2)['study']}"
        paths = [network.path, f"{network.path}/key", f"{network.path}/members/1", study, f"{study}/steps/1"]
        assert [site.http.get(path).status_code for path in paths] == [200, 401, 401, 403, 401]
        assert network.send(1, "GET", "/v1/jobs").status_code == 403
        before = network.status()["members"][0]["seen"]
        poll = pool.submit(network.send, 1, "GET", "/questions/next", wait=60)
        until(lambda: network.status()["members"][0]["seen"] != before)
        site.master.terminate()
        assert (refusal(poll.result()), site.master.wait(PATIENCE)) == ((503, "the master is stopping"), 0)


def test_network_survives_a_kill_is_counted_apart_from_studies_and_leaves_no_row(site):
    network = Members(site, "kept", "ssa")
    Members(site, "damaged", "ssa")
    for number in (1, 2, 3):
        done(network.ask(3, number, b"1234"))
    done(network.answer(1, 1, bytes(MIB), refusal=True))
    study = network.next(1)["study"]
    done(network.post(study, 1, 1, b"12"))
    before = network.status()["questions"]
    site.kill_master()
    with closing(sqlite3.connect(site.state / "master.db")) as database, database:
        database.execute("DELETE FROM members WHERE network = 'damaged' AND member = 2")
        database.execute("DELETE FROM answer_pieces WHERE piece = 2")
    site.start_master()
    assert (network.status()["questions"], metric(site, "members_online")) == (before, 0)
    assert opened(network.poll(study, 1, 2, "1")) == [(1, b"12")]
    presences = [(each["online"], each["seen"] is not None) for each in network.status()["members"]]
    assert presences == [(False, False), (True, True), (False, False)]
    counts = {"networks": 1, "members": 3, "members_online": 1, "network_bytes": MIB + 14}
    counts |= {
        f'questions{{state="{state}"}}': count for state, count in [("waiting", 2), ("refused", 1), ("answered", 0)]
    }
    counts |= dict.fromkeys(['studies{state="open"}', "study_messages", "study_bytes", "awaited_seats"], 0)
    assert ({name: metric(site, name) for name in counts}, site.get("/v1/studies")) == (counts, [])
    assert_refused(network.outcome(3, 1), 507, "question 1 of network kept is damaged")
    assert_refused(Members(site, "damaged").send(1, "GET"), 507, "network damaged is damaged")
    assert not any(b"token-" in path.read_bytes() for path in site.state.glob("master.db*"))
    assert filled_tables(site.state) == set(TABLES.split())
    for id in ("damaged", "kept"):
        done(site.http.delete(f"/v1/networks/{id}"))
    assert filled_tables(site.state) == set()


def test_member_is_online_during_a_request_and_for_half_a_minute_from_its_start():
    presence = Presence()
    assert not presence.is_online(1000)
    presence.arrive(1000)
    presence.leave(1001)
    assert [presence.is_online(now) for now in (1029, 1031)] == [True, False]
    presence.arrive(2000)
    assert presence.is_online(2059)
    presence.leave(2060)
    assert ([presence.is_online(now) for now in (2061, 2065)], presence.seen) == ([True, False], 2000)


# The relay itself, without HTTP


async def joined(master, id, roles):
    await master.relay.create(NewNetwork(**new_network(id, roles)))
    live = master.relay.find(id)
    for member in range(1, len(roles) + 1):
        await master.relay.join(live, member, Joining(**joining(id, member)))
    return live


def test_networks_have_their_own_limit_and_their_studies_neither_count_nor_expire(tmp_path):
    async def run(master):
        live = await joined(master, "only", "bs")
        with pytest.raises(LimitError, match="limit of 1 networks"):
            await joined(master, "second", "bs")
        await master.relay.ask(live, 1, 1, b"")
        box = master.mailbox.box((await master.relay.deliver(live, 1, 0)).study)
        await master.mailbox.create(NewStudy(**new_study("study", 2)))
        await master.mailbox.post(box, Envelope(1, 1, "refusal", 0, ""), io.BytesIO())
        await master.expiry.expire_studies(float("inf"))
        assert box.current().state == "refused"
        await master.relay.delete("only")
        await joined(master, "second", "bs")

    master = Master(Settings(tmp_path, durable=False, max_networks=1, max_studies=1))
    with closing(master.store):
        asyncio.run(run(master))


class Model:
    """What a network of sites 1 and 2 and analysts 2 and 3 should hold. An action returns its HTTP status."""

    def __init__(self):
        self.asked, self.questions = 0, {}

    def ask(self, member, number, body):
        known = self.questions.get(number, {})
        if member == 1:
            return 403
        if number != self.asked + 1:
            return 204 if (known.get("analyst"), known.get("body")) == (member, body) else 409
        self.asked, self.questions[number] = number, {"analyst": member, "body": body, "answers": {}, "received": False}
        return 204

    def answer(self, member, number, body):
        if member == 3 or number not in self.questions:
            return 403 if member == 3 else 404
        self.questions[number]["answers"].setdefault(member, body)
        return self._settle(number)

    def received(self, member, number, body):
        if (status := self._stranger(member, number)) or not self.outcome(number):
            return status or 409
        self.questions[number]["received"] = True
        return self._settle(number)

    def cancel(self, member, number, body):
        if not (status := self._stranger(member, number)):
            del self.questions[number]
        return status or 204

    def _stranger(self, member, number):
        if member != 1 and number not in self.questions:
            return 204
        return 403 if member == 1 or self.questions[number]["analyst"] != member else None

    def _settle(self, number):
        if self.questions[number]["received"] and len(self.questions[number]["answers"]) == 2:
            del self.questions[number]
        return 204

    def outcome(self, number):
        answers = self.questions[number]["answers"]
        refusals = {site: body for site, body in answers.items() if body == b"no"}
        return refusals or (answers if len(answers) == 2 else {})


async def act(relay, action, member, number, body):
    live = relay.find("net")
    try:
        match action:
            case "ask":
                await relay.ask(live, member, number, body)
            case "answer":
                await relay.answer(live, number, Answer(member, len(body), body == b"no"), io.BytesIO(body))
            case "received":
                await relay.note_received(live, member, number)
            case "cancel":
                await relay.cancel(live, member, number)
    except OrthofitError as error:
        return error.http_status
    return 204


async def assert_agrees(master, model):
    relay, live = master.relay, master.relay.find("net")
    status = relay.status(live)
    assert (status.asked, [each.number for each in status.questions]) == (model.asked, list(model.questions))
    for each in status.questions:
        outcome = {
            answer.seat: b"".join(pieces)
            for answer, pieces in await relay.fetch_answers(live, each.analyst, each.number, 0)
        }
        assert outcome == model.outcome(each.number)
        assert each.state == ("refused" if b"no" in outcome.values() else "answered" if outcome else "waiting")
    waiting, needed = {number for number in model.questions if not model.outcome(number)}, set()
    for site in (1, 2):
        delivery = await relay.deliver(live, site, 0)
        expected = [(number, each["body"]) for number, each in model.questions.items() if site not in each["answers"]]
        assert ([(delivery.number, delivery.sealed)] if delivery else []) == expected[:1]
        needed |= {number for number, _ in expected[:1]} & waiting
    assert needed <= {int(id.split("-")[2]) for id in master.mailbox.question_study_ids()} <= waiting


def fail_after(database, writes):
    """Let this many more writes through, as if the master were then killed."""
    left = iter(range(writes))

    def limited(write):
        async def call(*arguments):
            if next(left, None) is None:
                raise StorageError("killed")
            await write(*arguments)

        return call

    database.write, database.transact = limited(database.write), limited(database.transact)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.sweep
def test_relay_agrees_with_a_plain_model_though_it_is_killed_after_any_first_write(tmp_path, seed):
    async def run():
        chance, model, settings = random.Random(seed), Model(), Settings(tmp_path, durable=False)
        master, statuses = Master(settings), set()
        await joined(master, "net", "sba")
        for _ in range(300):
            action = chance.choice(["ask", "answer"] * 3 + ["received", "received", "cancel"])
            number = chance.choice([*list(model.questions)[:2] * 2, max(model.asked, 1), model.asked + 1])
            request = chance.randint(1, 3), number, chance.choice([b"yes", b"", b"also", b"no"])
            expected, killed = getattr(model, action)(*request), chance.random() < 0.3
            if killed:
                fail_after(master.store.database, 1)
            statuses.add(status := await act(master.relay, action, *request))
            assert status == expected or (killed, expected, status) == (True, 204, 507), (action, request)
            if killed:
                master.store.close()
                master = Master(settings)
                await master.relay.tidy()
            await assert_agrees(master, model)
        assert statuses >= {204, 403, 404, 409}
        await master.relay.ask(master.relay.find("net"), 3, model.asked + 1, b"")
        await master.relay.deliver(master.relay.find("net"), 1, 0)
        fail_after(master.store.database, 1)
        with suppress(StorageError):
            await master.relay.delete("net")
        master.store.close()
        with closing((master := Master(settings)).store):
            await master.relay.tidy()
        assert filled_tables(tmp_path) == set()

    asyncio.run(run())
