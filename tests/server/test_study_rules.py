"""The mailbox's rules and polls, without a socket."""

import asyncio
import io
import sqlite3
from contextlib import closing

import pytest

from orthofit.common.errors import ConflictError, LimitError, StorageError
from orthofit.common.mailbox import NewStudy
from orthofit.server.master import Master
from orthofit.server.settings import Settings
from orthofit.server.studies.rules import Envelope, Study
from support.seats import new_study


def envelope(step, seat, ending=None, size=1):
    return Envelope(step, seat, ending, size, "digest")


def progress(study):
    status = study.status()
    return status.state, status.step, status.waiting_for, status.waiting_since


def test_wait_begins_when_the_last_seat_posts_the_step_before():
    study = Study.new("id", "abc", now=0)
    assert progress(study) == ("open", 1, [1, 2, 3], 0)
    for now, message, expected in [
        (1, envelope(1, 2), ("open", 1, [1, 3], 0)),
        (2, envelope(2, 2), ("open", 1, [1, 3], 0)),
        (3, envelope(1, 1), ("open", 1, [3], 0)),
        (4, envelope(1, 3), ("open", 2, [1, 3], 4)),
        (5, envelope(2, 1, "result"), ("open", 2, [3], 4)),
        (6, envelope(2, 3, "result"), ("open", 3, [2], 6)),  # a seat that has ended is not waited for
        (7, envelope(3, 2, "result"), ("finished", 3, [], None)),
    ]:
        study = study.after(message, now)
        assert (progress(study), study.updated, study.size) == (expected, now, now)
    with pytest.raises(ConflictError, match="seat 1 ended with a result in step 2"):
        study.after(envelope(3, 1), 8)


def test_first_refusal_is_named_and_answers_only_the_polls_of_its_step():
    study = Study.new("id", "abcd", now=0)
    for message in (envelope(1, 3), envelope(2, 3, "refusal"), envelope(1, 2), envelope(2, 2, "refusal")):
        study = study.after(message, 1)
    assert (progress(study), study.refused_by) == (("refused", 1, [], None), 3)
    assert [study.awaited(step, [1, 2]) for step in (1, 2, 3)] == [{1}, set(), {1, 2}]
    assert [study.deliverable(step, [1, 2]) for step in (1, 2, 3)] == [[2], [2, 3], []]


@pytest.fixture
def master(tmp_path):
    master = Master(Settings(tmp_path, durable=False, poll_seconds=3600, max_studies=2))
    with closing(master.store):
        yield master


def test_hundred_polls_stay_asleep_until_the_last_seat_posts(master):
    async def run():
        mailbox, seats = master.mailbox, range(1, 101)
        await mailbox.create(NewStudy(**new_study("crowd", 100)))
        box = mailbox.box("crowd")
        polls = [asyncio.create_task(mailbox.fetch(box, 1, seats, 3600)) for _ in seats]
        await asyncio.sleep(0)
        for seat in seats:
            assert [poll.over.is_set() for poll in box.polls] == [False] * 100
            await mailbox.post(box, envelope(1, seat), io.BytesIO(b"x"))
            await asyncio.sleep(0)
        assert await asyncio.gather(*polls) == [[envelope(1, seat) for seat in seats]] * 100
        assert mailbox.open_polls() == 0

    asyncio.run(run())


def test_messages_that_come_at_once_share_a_transaction_and_each_is_judged_alone(tmp_path):
    async def run(master):
        mailbox, database, transactions = master.mailbox, master.store.database, []
        await mailbox.create(NewStudy(**new_study("crowd", 8)))
        box, transact = mailbox.box("crowd"), database.transact

        async def failing_once(work):
            def attempt(db):
                work(db)
                transactions.append(len(db.execute("SELECT seat FROM messages").fetchall()))
                if len(transactions) == 2:
                    raise sqlite3.OperationalError("database or disk is full")

            await transact(attempt)

        database.transact = failing_once
        posts = [(seat, 100) for seat in range(1, 8)] + [(4, 100), (5, 99), (8, 401)]
        outcomes = await asyncio.gather(
            *(
                mailbox.post(box, envelope(1, seat, size=size), io.BytesIO(bytes([seat]) * size))
                for seat, size in posts
            ),
            return_exceptions=True,
        )
        errors = {index: type(outcome) for index, outcome in enumerate(outcomes) if outcome}
        assert (errors, transactions) == ({1: StorageError, 8: ConflictError, 9: LimitError}, [1, 7, 6])
        stored = {
            each.seat: b"".join(mailbox.pieces(box, each)) for each in await mailbox.fetch(box, 1, range(1, 9), 0)
        }
        assert (stored, box.posts) == ({seat: bytes([seat]) * 100 for seat in (1, 3, 4, 5, 6, 7)}, [])

    master = Master(Settings(tmp_path, max_disk=1000))
    with closing(master.store):
        asyncio.run(run(master))


def test_study_past_the_limit_is_refused_until_one_is_deleted(master):
    async def run():
        for id in ("a", "b", "b"):
            await master.mailbox.create(NewStudy(**new_study(id, 2)))
        with pytest.raises(LimitError, match="limit of 2 studies"):
            await master.mailbox.create(NewStudy(**new_study("c", 2)))
        await master.mailbox.delete("a")
        await master.mailbox.create(NewStudy(**new_study("c", 2)))

    asyncio.run(run())


def test_message_needs_twice_its_size_of_free_disk_unless_a_deleted_study_left_room(master, monkeypatch):
    async def run():
        mailbox, size = master.mailbox, 2**20
        for id in "ab":
            await mailbox.create(NewStudy(**new_study(id, 2)))
        await mailbox.post(mailbox.box("a"), envelope(1, 1, size=size), io.BytesIO(bytes(size)))
        monkeypatch.setattr(master.datasets, "free_bytes", lambda: 1_500_000)
        with pytest.raises(LimitError, match="room for 750,000"):
            mailbox.check_post(mailbox.box("b"), 1, 1, size)
        await mailbox.delete("a")
        mailbox.check_post(mailbox.box("b"), 1, 1, size)

    asyncio.run(run())
