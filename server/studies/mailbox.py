"""The master's part in studies: it keeps each seat's sealed messages, and hands them to the other seats.

This gives the rules in `study` a clock and a disk. Every study is held in memory, without its messages, and changes
there only once the disk has taken the change. So no seat reads a message that a crash could take back.

A network's question has a study here too. Its messages are like any others, but the network decides when it comes and
goes, so it is not listed, counted or expired with the owners' studies.
"""

import asyncio
import itertools
import logging
import secrets
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import IO

from orthofit.common import limits
from orthofit.common.errors import ConflictError, ForbiddenError, LimitError, NotFoundError
from orthofit.common.mailbox import NewStudy, StudyStatus
from orthofit.common.text import printable, utc_time
from orthofit.server.settings import Settings
from orthofit.server.storage.datasets import DatasetCatalog
from orthofit.server.storage.store import DamagedRecordError
from orthofit.server.waiting import UnavailableError

from .rules import Envelope, Study, question_of
from .store import PIECE_BYTES, StudyStore

log = logging.getLogger("orthofit.master")

_REMEMBERED_DELETIONS = 10_000
_BATCH_BYTES = 2**20  # past this, writing takes longer than the sync that sharing would save
_START_AGAIN = "Create the study again, and send out the new invitations."


def _unknown(id: str) -> str:
    if question := question_of(id):
        return (
            f"the master has no study for question {question.number}. The question has been refused, answered or "
            "cancelled, or its network is gone."
        )
    return (
        f"the master has no study {printable(id[:64])}. It was deleted, or the master was restarted without --state. "
        f"A master also deletes a study some time after its end. {_START_AGAIN}"
    )


def _deleted(study: Study) -> str:
    """What to say of a study that is being deleted now."""
    if question_of(study.id):
        return _unknown(study.id)
    when = utc_time()
    if study.state == "finished":
        rest = ", after it had finished. Each owner's `study join` still prints the result from its journal."
    else:
        rest = f", for all its owners. {_START_AGAIN}"
    return f"the master has no study {study.id}. It was deleted on {when}{rest}"


@dataclass(eq=False)
class _Poll:
    step: int
    awaited: set[int]
    over: asyncio.Event = field(default_factory=asyncio.Event)


@dataclass(eq=False)
class _Post:
    message: Envelope
    body: IO[bytes]
    stored: bool = False


@dataclass(eq=False)
class Box:
    """A study from its creation to its deletion, with the polls that wait on it.

    A request keeps the box that its token opened, and so never reaches a later study that has the same id.
    """

    study: Study
    polls: set[_Poll] = field(default_factory=set)
    posts: list[_Post] = field(default_factory=list)  # those that wait for their turn at the disk
    deleted: bool = False
    emptying: bool = False  # its data sets are being deleted, and it is next

    def current(self) -> Study:
        if self.deleted or self.emptying:
            raise NotFoundError(_deleted(self.study))
        return self.study

    def announce(self, message: Envelope) -> None:
        """End the polls that this message completes, and no others."""
        for poll in self.polls:
            if poll.step == message.step:
                poll.awaited.discard(message.seat)
                if not poll.awaited or message.ending == "refusal":
                    poll.over.set()

    def end_polls(self) -> None:
        for poll in self.polls:
            poll.over.set()


class Mailbox:
    """All of a master's studies. Callers have been authorised already."""

    def __init__(self, settings: Settings, store: StudyStore, datasets: DatasetCatalog) -> None:
        self._settings, self._store, self._datasets = settings, store, datasets
        self._changing = datasets.reserving  # messages and data sets draw on the same room
        self._boxes: dict[str, Box] = {}
        self._damaged: dict[str, str] = {}  # the studies that cannot be read, each with the message that says so
        self._deletions: dict[str, str] = {}  # likewise the latest that were deleted, until a restart
        self._token_hashes: Counter[str] = Counter()
        self._stopping = False
        for id in store.ids():
            try:
                self._keep(store.study(id))
            except DamagedRecordError as error:
                log.warning("%s", error)
                self._damaged[id] = str(error)

    def _keep(self, study: Study) -> None:
        self._boxes[study.id] = Box(study)
        if not question_of(study.id):
            self._deletions.pop(study.id, None)
            self._token_hashes.update(study.token_hashes)

    def _forget(self, study: Study) -> None:
        del self._boxes[study.id]
        if not question_of(study.id):
            self._deletions[study.id] = _deleted(study)
            if len(self._deletions) > _REMEMBERED_DELETIONS:
                del self._deletions[next(iter(self._deletions))]
            self._token_hashes -= Counter(study.token_hashes)

    def interrupt(self) -> None:
        """End every long poll, so that the server can close."""
        self._stopping = True
        for box in self._boxes.values():
            box.end_polls()

    # Studies

    def box(self, id: str) -> Box:
        if id in self._damaged:
            raise DamagedRecordError(self._damaged[id])
        if id not in self._boxes:
            raise NotFoundError(self._deletions.get(id) or _unknown(id))
        return self._boxes[id]

    def is_readable(self, id: str) -> bool:
        return id in self._boxes

    def has_seat(self, token_hash: str) -> bool:
        """Whether this is the token of a seat in any study. It serves to refuse a request, never to admit one."""
        return token_hash in self._token_hashes

    def studies(self) -> list[Study]:
        """The owners' studies."""
        return [box.study for id, box in self._boxes.items() if not box.deleted and not question_of(id)]

    def open_polls(self) -> int:
        return sum(len(box.polls) for id, box in self._boxes.items() if not question_of(id))

    def statuses(self, limit: int, offset: int) -> list[StudyStatus]:
        """A page of studies: the open ones first, and the newest first within each group."""
        ordered = sorted(self.studies(), key=lambda study: (study.state != "open", -study.created))
        return [study.status() for study in ordered[offset : offset + limit]]

    async def create(self, request: NewStudy) -> StudyStatus:
        """Store a study. Repeating a request with the same id and seats returns the study that exists."""
        study = Study.new(request.id or secrets.token_hex(6), request.seats, time.time())
        if question_of(study.id):
            raise ForbiddenError(f"ids like {study.id} are kept for the questions of networks. Choose another.")
        async with self._changing:
            with suppress(NotFoundError):
                existing = self.box(study.id).study
                if existing.token_hashes != study.token_hashes:
                    raise ConflictError(f"study {study.id} exists already, with other seats")
                return existing.status()
            count = len(self._boxes) + len(self._damaged) - len(self.question_study_ids())
            if count >= (limit := self._settings.max_studies):
                raise LimitError(f"the master has its limit of {limit:,} studies. Delete some.")
            await self._store.add(study)
            self._keep(study)
        log.debug("study %s has %d seats", study.id, len(study.seats))
        return study.status()

    async def delete(self, id: str, opened: Box | None = None) -> None:
        """Delete a study with its messages, even if its record is damaged. A seat gives the box that it `opened`."""
        async with self._changing:
            if id in self._damaged:
                await self._store.delete(id)
                del self._damaged[id]
                return
            box = opened or self.box(id)
            study = box.study
            if box.deleted:
                raise NotFoundError(_deleted(study))
            box.deleted = True  # from here on, its rows may vanish under a reader
            try:
                await self._store.delete(id)
            except Exception:
                box.deleted = False
                raise
            self._forget(study)
            box.end_polls()
        log.debug("study %s is deleted", id)

    # The studies of networks' questions

    def question_study_ids(self) -> list[str]:
        return [id for id in (*self._boxes, *self._damaged) if question_of(id)]

    def find(self, id: str) -> Study | None:
        """None if there is no such study, or it cannot be read."""
        return self._boxes[id].study if id in self._boxes else None

    async def open_for_question(self, id: str, token_hashes: list[str]) -> None:
        """Store a question's study, unless it exists. The caller holds its network's lock."""
        if id not in self._boxes and id not in self._damaged:
            study = Study.new(id, token_hashes, time.time())
            await self._store.add(study)
            self._keep(study)

    async def discard(self, id: str) -> None:
        """Delete a study, if it exists."""
        if id in self._boxes or id in self._damaged:
            with suppress(NotFoundError):
                await self.delete(id)

    # Messages

    def check_post(self, box: Box, step: int, seat: int, size: int) -> None:
        """Raise if a message of this size would be refused whatever its bytes, so that they need not be read."""
        study = box.current()
        if size > limits.MAX_MESSAGE_BYTES:
            raise LimitError(f"a message may hold at most {limits.MAX_MESSAGE_BYTES:,} bytes, not {size:,}")
        if study.has(step, seat):
            return
        study.check_next(step, seat)
        self.check_room(size, "message")

    def _room(self) -> tuple[int, bool]:
        """The bytes that messages may still take, and whether it is --max-disk that bounds them."""
        # A message is written twice: to the database's log, and from there to freed pages or new ones.
        free = self._datasets.free_bytes()
        allowed = self._datasets.allowed_bytes()
        room = min(free, (free + self._store.reusable_bytes()) // 2, allowed)
        return room, room == allowed

    def check_room(self, size: int, what: str) -> None:
        """Raise unless the disk and --max-disk have room for a message, or for something that is stored like one."""
        room, by_max_disk = self._room()
        if size > room:
            cause = "the master has reached its --max-disk" if by_max_disk else "the master's disk is full"
            raise LimitError(
                f"{cause}: the {what} needs {size:,} bytes, and there is room for {max(room, 0):,}. "
                "Its operator must delete a study or a data set, or give the master more disk."
            )

    async def post(self, box: Box, message: Envelope, body: IO[bytes]) -> None:
        """Store a message. Posting the same one again is harmless."""
        box.posts.append(post := _Post(message, body))
        try:
            async with self._changing:
                if post.stored:
                    return
                self.check_post(box, message.step, message.seat, message.size)
                if box.study.has(message.step, message.seat):
                    return message.check_repeats(*self._store.envelopes(box.study.id, message.step, [message.seat]))
                study, batch = self._batch(box, post)
                await self._store.add_messages(study, [(each.message, each.body) for each in batch])
                box.study = study
                for each in batch:
                    each.stored = True
                    box.announce(each.message)
        finally:
            box.posts.remove(post)

    def _batch(self, box: Box, first: _Post) -> tuple[Study, list[_Post]]:
        """This post and the waiting ones that can share its sync, with the study as they would leave it.

        All seats post a step at about the same time, and would otherwise wait for one sync each. A post that does not
        fit is left for its own turn, and hears why then. So are all, if the disk refuses the batch.
        """
        now, room = time.time(), min(self._room()[0], _BATCH_BYTES) if len(box.posts) > 1 else 0
        study, batch = box.study.after(first.message, now), [first]
        for post in box.posts:
            if study.size - box.study.size + post.message.size <= room:
                with suppress(ConflictError):  # it is stored or in the batch already, or is a rival of one that is
                    study = study.after(post.message, now)
                    batch.append(post)
        return study, batch

    async def fetch(self, box: Box, step: int, seats: Sequence[int], seconds: float) -> list[Envelope]:
        """Wait until these seats have posted the step, or any seat has refused in it, and say which messages to send.

        The wait is no longer than a long poll may last. Together, the messages are no larger than one may be.
        """
        poll = _Poll(step, box.current().awaited(step, seats))
        if poll.awaited and seconds:
            box.polls.add(poll)
            try:
                with suppress(TimeoutError):
                    async with asyncio.timeout(0 if self._stopping else min(seconds, self._settings.poll_seconds)):
                        await poll.over.wait()
            finally:
                box.polls.remove(poll)
            if self._stopping:
                raise UnavailableError("the master is stopping")
        study = box.current()
        messages = self._store.envelopes(study.id, step, study.deliverable(step, seats))
        totals = itertools.accumulate(message.size for message in messages)
        return [message for message, total in zip(messages, totals, strict=True) if total <= limits.MAX_MESSAGE_BYTES]

    def pieces(self, box: Box, message: Envelope) -> Iterator[bytes]:
        """A message's bytes. Raise if the study is deleted before the last piece."""
        for number in range(-(-message.size // PIECE_BYTES)):
            yield self._store.piece(box.current().id, message, number)
