"""The master's part in networks: it hands analysts' sealed questions to the sites, and their sealed answers back.

This gives the `rules` a clock and a disk. Every network is in memory, without its sealed bytes, and changes there
only once the disk has taken the change. So nobody hears of something that a crash could take back.

A question's study is written separately, and always second. It is created after its question, whenever a site is
handed one that has none. It is deleted after the change that ends its use, and at the next start if a crash came
between the two.
"""

import asyncio
import hashlib
import logging
import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import IO

from orthofit.common.errors import ConflictError, LimitError, NotFoundError, StorageError
from orthofit.common.networks import Delivery, Joining, MemberStatus, NetworkStatus, NewNetwork, QuestionStatus
from orthofit.common.text import printable
from orthofit.server.settings import Settings
from orthofit.server.storage.datasets import DatasetCatalog
from orthofit.server.storage.store import DamagedRecordError
from orthofit.server.studies.mailbox import Mailbox
from orthofit.server.studies.rules import question_of
from orthofit.server.studies.store import PIECE_BYTES
from orthofit.server.waiting import UnavailableError, WaitingRoom

from .presence import Presence
from .rules import Answer, Holder, Network, Question
from .store import NetworkStore

log = logging.getLogger("orthofit.master")


def _unknown(id: str) -> NotFoundError:
    return NotFoundError(
        f"the master has no network {printable(id[:64])}. It was deleted, or the master was restarted without --state. "
        "Create the network again, and send out the new invitations."
    )


@dataclass(eq=False)
class LiveNetwork:
    """A network from its creation to its deletion, with the polls that wait on it.

    A request keeps the one that its token opened, and so never reaches a later network that has the same id.
    """

    network: Network
    presences: dict[int, Presence]
    changing: asyncio.Lock = field(default_factory=asyncio.Lock)  # held from checking a change to making it
    polls: WaitingRoom = field(default_factory=WaitingRoom)  # under "members", "key", "question" and "answers"
    deleted: bool = False
    removing: int | None = None  # a question whose rows may vanish under a reader

    def current(self) -> Network:
        if self.deleted:
            raise _unknown(self.network.id)
        return self.network

    def check_readable(self, number: int) -> None:
        """Raise unless this question's rows are sure to be there."""
        self.current().question(number)
        if number == self.removing:
            raise NotFoundError(
                f"the master is removing question {number}, which its analyst has cancelled or received"
            )


class Relay:
    """All of a master's networks. Callers have been authenticated, and the rules say what each member may do."""

    def __init__(self, settings: Settings, store: NetworkStore, mailbox: Mailbox, datasets: DatasetCatalog) -> None:
        self._settings, self._store, self._mailbox = settings, store, mailbox
        self._reserving = datasets.reserving  # questions, messages and data sets draw on the same room
        self._roll = asyncio.Lock()  # held while a network is created or deleted
        self._networks: dict[str, LiveNetwork] = {}
        self._by_salt: dict[str, LiveNetwork] = {}
        self._by_token: dict[str, list[LiveNetwork]] = {}
        self._damaged: dict[str, str] = {}  # the networks that cannot be read, each with the message that says so
        self._stopping = False
        for id in store.ids():
            try:
                self._keep(store.network(id))
            except DamagedRecordError as error:
                log.warning("%s", error)
                self._damaged[id] = str(error)

    def _keep(self, network: Network) -> LiveNetwork:
        live = LiveNetwork(network, {member: Presence() for member in network.members})
        self._networks[network.id] = self._by_salt[network.salt] = live
        for token_hash in network.token_hashes:
            self._by_token.setdefault(token_hash, []).append(live)
        return live

    def _forget(self, live: LiveNetwork) -> None:
        del self._networks[live.network.id], self._by_salt[live.network.salt]
        for token_hash in live.network.token_hashes:
            self._by_token[token_hash].remove(live)
            if not self._by_token[token_hash]:
                del self._by_token[token_hash]

    def interrupt(self) -> None:
        """End every long poll, so that the server can close."""
        self._stopping = True
        for live in self._networks.values():
            live.polls.wake_all()

    async def _wait(self, live: LiveNetwork, topic: str, seconds: float, ready: Callable[[Network], object]) -> Network:
        """Wait until the network is `ready`, but no longer than a long poll may last, and return it as it then is."""
        end = time.monotonic() + min(seconds, self._settings.poll_seconds)
        while not ready(live.current()) and (left := end - time.monotonic()) > 0:
            if self._stopping:
                raise UnavailableError("the master is stopping")
            await live.polls.wait(topic, left)
        return live.network

    # Networks

    def find(self, id: str) -> LiveNetwork:
        if id in self._damaged:
            raise DamagedRecordError(self._damaged[id])
        if id not in self._networks or self._networks[id].deleted:
            raise _unknown(id)
        return self._networks[id]

    def find_by_study(self, study: str) -> LiveNetwork | None:
        """The network whose questions have studies with ids like this one."""
        question = question_of(study)
        return self._by_salt.get(question.salt) if question else None

    def holder_anywhere(self, token_hash: str) -> Holder | None:
        """Whose token this is in any network. It serves to refuse a request, never to admit one."""
        found = self._by_token.get(token_hash)
        return found[0].network.holder_of(token_hash) if found else None

    def networks(self) -> list[LiveNetwork]:
        return [live for live in self._networks.values() if not live.deleted]

    def status(self, live: LiveNetwork) -> NetworkStatus:
        network, now = live.current(), time.time()
        members = [
            MemberStatus(
                site=member.site,
                analyst=member.analyst,
                keys=member.keys,
                online=live.presences[number].is_online(now),
                seen=live.presences[number].seen,
            )
            for number, member in network.members.items()
        ]
        questions = network.question_statuses(self._mailbox.find)
        return NetworkStatus(
            id=network.id, created=network.created, members=members, asked=network.asked, questions=questions
        )

    def statuses(self, limit: int, offset: int) -> list[NetworkStatus]:
        """A page of networks: those that have a question first, and the newest first within each group."""
        ordered = sorted(self.networks(), key=lambda live: (not live.network.questions, -live.network.created))
        return [self.status(live) for live in ordered[offset : offset + limit]]

    def bytes_kept(self) -> int:
        """The size of all keys, questions and answers, and of the messages in the questions' studies."""
        studies = filter(None, map(self._mailbox.find, self._mailbox.question_study_ids()))
        return sum(live.network.size for live in self.networks()) + sum(study.size for study in studies)

    async def create(self, request: NewNetwork) -> NetworkStatus:
        """Store a network. Repeating a request with the same id and members returns the network that exists."""
        network = Network.new(request.id or secrets.token_hex(6), secrets.token_hex(16), request.members, time.time())
        async with self._roll:
            with suppress(NotFoundError):
                existing = self.find(network.id)
                if existing.network.roster != network.roster:
                    raise ConflictError(f"network {network.id} exists already, with other members")
                return self.status(existing)
            if len(self._networks) + len(self._damaged) >= (limit := self._settings.max_networks):
                raise LimitError(f"the master has its limit of {limit:,} networks. Delete some.")
            await self._store.add(network)
            log.debug("network %s has %d members", network.id, len(network.members))
            return self.status(self._keep(network))

    async def delete(self, id: str, opened: LiveNetwork | None = None) -> None:
        """Delete a network with all that it holds, even if its record is damaged. A member gives what it `opened`."""
        async with self._roll:
            if id in self._damaged:
                await self._store.delete(id)
                del self._damaged[id]
                return
            live = opened or self.find(id)
            async with live.changing:
                live.current()
                live.deleted = True  # from here on, its rows may vanish under a reader
                try:
                    await self._store.delete(id)
                except Exception:
                    live.deleted = False
                    raise
            self._forget(live)
            live.polls.wake_all()
        for study in self._mailbox.question_study_ids():
            if (question := question_of(study)) and question.salt == live.network.salt:
                await self._mailbox.discard(study)
        log.debug("network %s is deleted", id)

    # Members

    async def join(self, live: LiveNetwork, member: int, joining: Joining) -> None:
        """Store a member's own token and keys, which uses its invitation up."""
        async with live.changing:
            network = live.current().after_joining(member, joining.token, joining.keys)
            await self._store.join(network.id, member, joining)
            live.network = network
            self._by_token.setdefault(joining.token, []).append(live)
            live.polls.wake(["members"])

    async def wait_for_members(self, live: LiveNetwork, seconds: float) -> None:
        await self._wait(live, "members", seconds, lambda network: not network.yet_to_join)

    async def post_key(self, live: LiveNetwork, member: int, sealed: bytes) -> None:
        """Store the sites' sealed key, unless there is one."""
        async with live.changing:
            network = live.current().after_key(member, len(sealed))
            if network is not live.network:
                async with self._reserving:
                    self._mailbox.check_room(len(sealed), "key")
                    await self._store.add_key(network.id, sealed)
                live.network = network
                live.polls.wake(["key"])

    async def fetch_key(self, live: LiveNetwork, member: int, seconds: float) -> bytes:
        """The sites' sealed key, which is empty if there is none after the wait."""
        live.current().check_site(member)
        network = await self._wait(live, "key", seconds, lambda network: network.key_size)
        return self._store.key(network.id) if network.key_size else b""

    # Questions

    async def ask(self, live: LiveNetwork, member: int, number: int, sealed: bytes) -> None:
        """Store the next question. Asking the same one again is harmless while it is kept."""
        question = Question(number, member, len(sealed), hashlib.sha256(sealed).hexdigest(), time.time())
        async with live.changing:
            network = live.current().after_asking(question)
            if network is not live.network:
                async with self._reserving:
                    self._mailbox.check_room(len(sealed), "question")
                    await self._store.add_question(network.id, question, sealed)
                live.network = network
                live.polls.wake(["question"])

    async def deliver(self, live: LiveNetwork, site: int, seconds: float) -> Delivery | None:
        """Wait for a question that this site has not answered, and see to it that its study exists."""
        live.current().check_site(site)
        if (await self._wait(live, "question", seconds, lambda network: network.next_for(site))).next_for(site) is None:
            return None
        async with live.changing:
            network = live.current()
            question = network.next_for(site)
            if question is None:  # it was cancelled meanwhile
                return None
            study = network.study_id(question)
            if not question.is_refused:
                await self._mailbox.open_for_question(study, network.seats)
            elif site in question.pauses or not self._mailbox.find(study):
                study = ""
            sealed = self._store.sealed_question(network.id, question.number)
            return Delivery(question.number, question.analyst, study, sealed, question.attempt)

    async def pause(self, live: LiveNetwork, site: int, number: int, attempt: int, holds: bool) -> None:
        async with live.changing:
            network = live.current().after_pause(number, attempt, site, holds)
            if network is not live.network:
                await self._store.note_pause(network.id, network.question(number), site)
                live.network = network
                live.polls.wake(["question"])
            await self._drop_idle_studies(network)

    def question_status(self, live: LiveNetwork, number: int) -> QuestionStatus:
        network = live.current()
        network.question(number)
        return next(each for each in network.question_statuses(self._mailbox.find) if each.number == number)

    async def note_received(self, live: LiveNetwork, member: int, number: int) -> None:
        """The analyst has the outcome. The question goes now, or when the last site has answered it."""
        async with live.changing:
            network = live.current().after_receipt(number, member)
            if number not in network.questions:
                await self._remove(live, network, number)
            elif network is not live.network:
                await self._store.note_received(network.id, number)
                live.network = network

    async def cancel(self, live: LiveNetwork, member: int, number: int) -> None:
        async with live.changing:
            await self._remove(live, live.current().after_cancelling(number, member), number)

    async def _remove(self, live: LiveNetwork, without: Network, number: int) -> None:
        """Delete whatever is left of a question. `without` is the network afterwards."""
        if without is not live.network:
            live.removing = number
            try:
                await self._store.delete_question(without.id, number)
            finally:
                live.removing = None
            live.network = without
            live.polls.wake(["answers"])
        await self._drop_idle_studies(without)

    # Answers

    def check_answer(self, live: LiveNetwork, number: int, answer: Answer) -> None:
        """Raise if this answer would be refused whatever its bytes, so that they need not be read."""
        network = live.current().after_answer(number, answer)
        if network is not live.network and number in network.questions:
            self._mailbox.check_room(answer.size, "answer")

    async def answer(self, live: LiveNetwork, number: int, answer: Answer, body: IO[bytes]) -> None:
        """Store a site's answer, unless it has one."""
        async with live.changing:
            network = live.current().after_answer(number, answer)
            if number not in network.questions:  # its analyst has had a refusal, and this was the last site
                return await self._remove(live, network, number)
            if network is not live.network:
                async with self._reserving:
                    self._mailbox.check_room(answer.size, "answer")
                    await self._store.add_answer(network.id, number, answer, body)
                live.network = network
                live.polls.wake(["answers", *["question"] * answer.refusal])
            await self._drop_idle_studies(network)

    async def fetch_answers(
        self, live: LiveNetwork, member: int, number: int, seconds: float
    ) -> list[tuple[Answer, Iterator[bytes]]]:
        """Wait until all sites have answered or one has refused, and give the outcome with each answer's pieces."""

        def outcome(network: Network) -> list[Answer]:
            return network.outcome(network.own_question(number, member))

        answers = outcome(await self._wait(live, "answers", seconds, outcome))
        if answers:
            live.check_readable(number)
            self._store.check_answers(live.network.id, number, answers)
        return [(answer, self._pieces(live, number, answer)) for answer in answers]

    def _pieces(self, live: LiveNetwork, number: int, answer: Answer) -> Iterator[bytes]:
        """An answer's bytes. Raise if its question is removed before the last piece."""
        for index in range(-(-answer.size // PIECE_BYTES)):
            live.check_readable(number)
            yield self._store.piece(live.network.id, number, answer.seat, index)

    # The questions' studies

    async def _drop_idle_studies(self, network: Network) -> None:
        for id in self._mailbox.question_study_ids():
            question, study = question_of(id), self._mailbox.find(id)
            if question and question.salt == network.salt and not network.keeps_study(question.number, id, study):
                await self._mailbox.discard(id)

    async def tidy(self) -> None:
        """Delete the studies that a crash has left behind their questions. One that is of no use never is again."""
        for id in self._mailbox.question_study_ids():
            try:
                if live := self.find_by_study(id):
                    await self._drop_idle_studies(live.network)
                else:
                    await self._mailbox.discard(id)
            except StorageError as error:
                log.warning("%s", error)
