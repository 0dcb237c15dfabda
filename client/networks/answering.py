"""One question at one site: check it, enter it in the ledger, run its study, and post the signed answer.

The ledger is written before each thing that leaves. So after a kill, the master delivers the same question again, and
the site goes on from its journal or posts the answer that it had stored.
"""

import logging
import time
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from orthofit.client.inputs.tables import ReadOptions
from orthofit.client.inputs.tables.kept import KeptTable
from orthofit.client.remote.network import MemberClient
from orthofit.client.runtime.progress import Progress
from orthofit.client.stored.home import Home
from orthofit.client.stored.journal import Journal, SeatRecord
from orthofit.client.stored.ledger import Event, Ledger, State, Taken, event
from orthofit.client.stored.policy import load_policy
from orthofit.client.studies.analyses.interface import Analysis, Seating
from orthofit.client.studies.analyses.kinds import find_analysis
from orthofit.client.studies.driver import Driver
from orthofit.client.studies.protocol.keys import new_private_key
from orthofit.client.studies.protocol.requests import Refusal, refusing
from orthofit.client.studies.protocol.seat import BadMessageError, Seat
from orthofit.common import limits, wire
from orthofit.common.errors import ConflictError, InputError, LimitError, NotFoundError, OrthofitError
from orthofit.common.networks import Delivery

from .admission import admit, explain
from .envelopes import NotGenuineError, Question, Verdict, digest_of, open_question, parse, seal_answer
from .keys import Keyring, SignedSeal

log = logging.getLogger("orthofit.site")

_ENDED_ELSEWHERE = "it was cancelled, or another site refused it"
_MOST_RESULT_BYTES = limits.MAX_MESSAGE_BYTES - 2**12


@dataclass
class _Ending:
    """How a question has ended here. `told` is for the steward, and the rest for the analyst."""

    state: State
    told: str
    result: bytes = b""
    refused_by: str | None = None
    reason: str | None = None


@dataclass
class _Place:
    """What the driver needs to know of a seat."""

    owners: list[str]
    seat: int
    owner: str


@dataclass
class Answerer:
    """`progress` hears of every step and every wait."""

    home: Home
    keyring: Keyring
    sites_key: bytes
    ledger: Ledger
    table: KeptTable
    reading: ReadOptions
    client: MemberClient
    progress: Progress
    _turned_away: tuple[int, bytes] | None = field(default=None, init=False)

    def take(self, delivery: Delivery) -> bool:
        """See a delivery through. Returns whether it was genuine."""
        try:
            taken = self._enter(delivery)
        except NotGenuineError as error:
            self._turn_away(delivery, str(error))
            return False
        state, answer = taken.state, taken.answer
        if state == "running":
            state, answer = self._conclude(taken, delivery.study)
        assert answer is not None
        with suppress(NotFoundError):
            self.client.answer(taken.number, answer, refusal=state != "answered")
        self.ledger.mark_delivered(taken.number)
        self._drop_journal(taken.number)
        return True

    def close_others(self, current: int | None) -> None:
        """A question that this site had begun, and that the master no longer delivers, has been cancelled."""
        for number in (number for number in self.ledger.running() if number != current):
            self.ledger.end(number, "ended", None, [*self._sent(number), event(number, "ended", _ENDED_ELSEWHERE)])
            self.ledger.mark_delivered(number)
            self._drop_journal(number)

    # Is it genuine?

    def _enter(self, delivery: Delivery) -> Taken:
        number, digest = delivery.number, digest_of(delivery.sealed)
        if not 1 <= number <= limits.MAX_QUESTION_NUMBER:
            raise NotGenuineError("it has a number that no question can have")
        content, known = (
            open_question(self.keyring, number, delivery.analyst, delivery.sealed),
            self.ledger.question(number),
        )
        if known and known.digest == digest and not known.delivered:
            return known
        try:
            question = parse(Question, content)
        except ValueError:
            raise NotGenuineError("this site's release of orthofit cannot read it") from None
        if earlier := (known and known.number) or self.ledger.number_of(question.id):
            raise NotGenuineError(f"it is a replay: this site has had question {earlier} already")
        if number < (latest := self.ledger.latest()):
            raise NotGenuineError(f"it comes out of order, after question {latest}")
        taken, analyst = Taken(number, question.id, delivery.analyst, digest, content), self._name(delivery.analyst)
        told = event(number, "asked", f"{analyst} asks for {describe_question(question)}")
        self.ledger.take(taken, told)
        log.info("question %d: %s", number, told.text)
        return taken

    def _name(self, member: int) -> str:
        return self.keyring.identity.members[member - 1]

    def _turn_away(self, delivery: Delivery, cause: str) -> None:
        """A master that delivers the same again and again fills no ledger."""
        identity, number, digest = self.keyring.identity, delivery.number, digest_of(delivery.sealed)
        shown = number if 1 <= number <= limits.MAX_QUESTION_NUMBER else None
        if self._turned_away != (number, digest):
            self.ledger.note(event(shown, "rejected", f"refused, since {cause}"))
            log.warning("question %d is refused, since %s", number, cause)
        self._turned_away = number, digest
        if shown:
            analyst = delivery.analyst if 1 <= delivery.analyst <= len(identity.members) else identity.number
            verdict = Verdict(question=digest, refused_by=identity.name, reason=f"{cause}.")
            with suppress(NotFoundError):
                self.client.answer(number, seal_answer(self.keyring, number, analyst, verdict), refusal=True)

    # Its study

    def _conclude(self, taken: Taken, study: str) -> tuple[State, bytes]:
        notes: dict[str, Event] = {}
        ending = self._ending(taken, study, notes)
        result = digest_of(ending.result) if ending.state == "answered" else b""
        verdict = Verdict(question=taken.digest, result=result, refused_by=ending.refused_by, reason=ending.reason)
        answer = seal_answer(self.keyring, taken.number, taken.analyst, verdict, ending.result)
        events = sorted([*notes.values(), *self._sent(taken.number)], key=lambda each: each.time)
        self.ledger.end(taken.number, ending.state, answer, [*events, event(taken.number, ending.state, ending.told)])
        log.info("question %d: %s: %s", taken.number, ending.state, ending.told)
        return ending.state, answer

    def _ending(self, taken: Taken, study: str, notes: dict[str, Event]) -> _Ending:
        """Raises only for what may pass, such as a master that is away or a full disk."""
        name, question = self.keyring.identity.name, parse(Question, taken.content)
        reason_for = partial(explain, columns=self.table.names, question=str(question.request))
        try:
            with refusing():
                analysis = find_analysis(question.kind, question.request)
            with Journal(self.home.journal_path(taken.number)) as journal:
                return self._run(taken, study, analysis, journal, reason_for, notes)
        except NotFoundError:
            return _Ending("ended", _ENDED_ELSEWHERE, reason=f"{_ENDED_ELSEWHERE}.")
        except InputError as error:
            return _Ending("refused", str(error), refused_by=name, reason=reason_for(error))
        except (BadMessageError, ConflictError) as error:
            return _Ending("refused", str(error), refused_by=name, reason=str(error))
        except OrthofitError:
            raise
        except Exception as error:  # or one question could keep the site from ever answering another
            log.exception("question %d has failed", taken.number)
            reason = (
                "it ran out of memory." if isinstance(error, MemoryError) else "its program failed on this question."
            )
            return _Ending("refused", f"{reason} ({type(error).__name__})", refused_by=name, reason=reason)

    def _run(
        self,
        taken: Taken,
        study: str,
        analysis: Analysis[Any, Any],
        journal: Journal,
        reason_for: partial[str],
        notes: dict[str, Event],
    ) -> _Ending:
        identity, min_cell = self.keyring.identity, self._admit(analysis, journal)
        seating = Seating(identity.sites, identity.number, min_cell, unattended=True)
        seal = SignedSeal(self.keyring, self.sites_key, taken.number, taken.digest)

        def notify(note: str) -> None:
            notes.setdefault(note, event(taken.number, "warning", note))

        with analysis.prepare(self.table.view(), self.reading, seating) as share:
            for note in share.notes:
                notify(note)
            if journal.seat is None:
                journal.begin(
                    SeatRecord(seal.terms, seating.number, new_private_key(), share.fingerprint, min_cell, time.time())
                )
            assert journal.seat is not None
            if (journal.seat.terms, journal.seat.fingerprint) != (seal.terms, share.fingerprint):
                raise Refusal("its table has changed since it began this question. Ask again.")
            self.client.turn_to(study)
            seat = Seat(
                identity.sites, seating.number, seal, journal.seat.private_key, share.program(notify), reason_for
            )
            try:
                driver = Driver(
                    _Place(identity.sites, seating.number, identity.name), journal, self.client, None, self.progress
                )
                result = wire.pack(analysis.release(driver.drive(seat)))
            except NotFoundError:
                raise
            except InputError as error:
                if seat.refusal is None:
                    words = (
                        "The master has messages from it that its journal lacks"
                        if not isinstance(error, LimitError)
                        else str(error)
                    )
                    raise Refusal(f"it cannot go on with this question. {words}.", f"({error})") from None
                return _Ending("refused", str(seat.error), refused_by=seat.refusal[0], reason=seat.refusal[1])
        if len(result) > _MOST_RESULT_BYTES:
            raise Refusal(f"the result is over the limit of {_MOST_RESULT_BYTES:,} bytes. Use fewer columns.")
        return _Ending("answered", f"signed the result, for {self._name(taken.analyst)} alone", result)

    def _admit(self, analysis: Analysis[Any, Any], journal: Journal) -> int:
        """Returns this site's `min_cell`. A question that it has begun keeps the one that it began with."""
        if journal.seat:
            return journal.seat.min_cell
        try:
            policy = load_policy(self.home.policy_path)
        except InputError as error:
            raise Refusal("its policy cannot be read, so it answers nothing.", f"({error})") from None
        admit(analysis.concerns(self.table.view()), policy)
        return policy.min_cell

    def _sent(self, number: int) -> list[Event]:
        with suppress(InputError), Journal(self.home.journal_path(number)) as journal:
            return sent_events(number, journal)
        return [event(number, "warning", "its journal is damaged, so there is no record of what has left")]

    def _drop_journal(self, number: int) -> None:
        """The ledger has its words. Its key and sums are of no more use, and should not outlast the question."""
        self.home.journal_path(number).unlink(missing_ok=True)


def describe_question(question: Question) -> str:
    try:
        words = "; ".join(find_analysis(question.kind, question.request).describe())
    except InputError as error:
        words = f"what cannot be read: {error}"
    return words + f' (label: "{question.label}")' * bool(question.label)


def sent_events(number: int, journal: Journal) -> list[Event]:
    entries = filter(None, map(journal.entry, range(1, journal.steps() + 1)))
    return [
        Event(each.written, number, "sent", f"step {each.step}, {len(each.sealed):,} bytes: {each.words}")
        for each in entries
    ]
