"""The master's part in studies: it keeps each seat's sealed messages, and hands them to the other seats.

This gives the rules in `study` a clock and a disk. Every study is held in memory, without its messages, and changes
there only once the disk has taken the change. So no seat reads a message that a crash could take back.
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
from orthofit.common.errors import ConflictError, LimitError, NotFoundError
from orthofit.common.mailbox import NewStudy, StudyStatus
from orthofit.common.text import printable, utc_time
from orthofit.server.settings import Settings
from orthofit.server.storage.datasets import DatasetCatalog
from orthofit.server.storage.store import DamagedRecordError
from orthofit.server.waiting import UnavailableError

from .rules import Envelope, Study
from .store import PIECE_BYTES, StudyStore

log = logging.getLogger("orthofit.master")

_REMEMBERED_DELETIONS = 10_000
_START_AGAIN = "Create the study again, and send out the new invitations."


def _unknown(id: str) -> str:
    return (
        f"the master has no study {printable(id[:64])}. It was deleted, or the master was restarted without --state. "
        f"A master also deletes a study some time after its end. {_START_AGAIN}"
    )


def _deleted(study: Study) -> str:
    """What to say of a study that is being deleted now."""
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
class Box:
    """A study from its creation to its deletion, with the polls that wait on it.

    A request keeps the box that its token opened, and so never reaches a later study that has the same id.
    """

    study: Study
    polls: set[_Poll] = field(default_factory=set)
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
        self._deletions.pop(study.id, None)
        self._token_hashes.update(study.token_hashes)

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
        return [box.study for box in self._boxes.values() if not box.deleted]

    def open_polls(self) -> int:
        return sum(len(box.polls) for box in self._boxes.values())

    def statuses(self, limit: int, offset: int) -> list[StudyStatus]:
        """A page of studies: the open ones first, and the newest first within each group."""
        ordered = sorted(self.studies(), key=lambda study: (study.state != "open", -study.created))
        return [study.status() for study in ordered[offset : offset + limit]]

    async def create(self, request: NewStudy) -> StudyStatus:
        """Store a study. Repeating a request with the same id and seats returns the study that exists."""
        study = Study.new(request.id or secrets.token_hex(6), request.seats, time.time())
        async with self._changing:
            with suppress(NotFoundError):
                existing = self.box(study.id).study
                if existing.token_hashes != study.token_hashes:
                    raise ConflictError(f"study {study.id} exists already, with other seats")
                return existing.status()
            if len(self._boxes) + len(self._damaged) >= (limit := self._settings.max_studies):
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
            del self._boxes[id]
            self._deletions[id] = _deleted(study)
            if len(self._deletions) > _REMEMBERED_DELETIONS:
                del self._deletions[next(iter(self._deletions))]
            self._token_hashes -= Counter(study.token_hashes)
            box.end_polls()
        log.debug("study %s is deleted", id)

    # Messages

    def check_post(self, box: Box, step: int, seat: int, size: int) -> None:
        """Raise if a message of this size would be refused whatever its bytes, so that they need not be read."""
        study = box.current()
        if size > limits.MAX_MESSAGE_BYTES:
            raise LimitError(f"a message may hold at most {limits.MAX_MESSAGE_BYTES:,} bytes, not {size:,}")
        if study.has(step, seat):
            return
        study.check_next(step, seat)
        # A message is written twice: to the database's log, and from there to freed pages or new ones.
        free = self._datasets.free_bytes()
        allowed = self._datasets.allowed_bytes()
        room = min(free, (free + self._store.reusable_bytes()) // 2, allowed)
        if size > room:
            cause = "the master has reached its --max-disk" if room == allowed else "the master's disk is full"
            raise LimitError(
                f"{cause}: the message needs {size:,} bytes, and there is room for {max(room, 0):,}. "
                "Its operator must delete a study or a data set, or give the master more disk."
            )

    async def post(self, box: Box, message: Envelope, body: IO[bytes]) -> None:
        """Store a message. Posting the same one again is harmless."""
        async with self._changing:
            self.check_post(box, message.step, message.seat, message.size)
            if box.study.has(message.step, message.seat):
                return message.check_repeats(*self._store.envelopes(box.study.id, message.step, [message.seat]))
            study = box.study.after(message, time.time())
            await self._store.add_message(study, message, body)
            box.study = study
            box.announce(message)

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
