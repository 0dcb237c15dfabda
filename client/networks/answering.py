"""One question at one site: check that it is genuine, run an attempt at it, and post the signed answer or a pause.

The ledger or the attempt's journal is written before each thing that leaves. So after a kill, the master delivers the
same question again, and the site goes on from its journal or posts what it had stored.
"""

import logging
import time
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from functools import partial

from orthofit.client.remote.network import MemberClient
from orthofit.client.runtime.progress import Progress
from orthofit.client.runtime.threads import single_threaded_blas
from orthofit.client.stored.home import Home
from orthofit.client.stored.journal import Journal, SeatRecord
from orthofit.client.stored.ledger import OPEN, Event, State, Taken, event
from orthofit.client.studies.analyses.kinds import find_analysis
from orthofit.client.studies.driver import Driver
from orthofit.client.studies.protocol.keys import new_private_key
from orthofit.client.studies.protocol.requests import Refusal, refusing
from orthofit.client.studies.protocol.seat import BadMessageError, Seat
from orthofit.common import limits, wire
from orthofit.common.errors import ConflictError, InputError, LimitError, NotFoundError, OrthofitError
from orthofit.common.networks import Delivery

from .admission import HELD, Admission, Holdings
from .envelopes import (
    NotGenuineError,
    Question,
    Verdict,
    describe_question,
    digest_of,
    open_question,
    parse,
    seal_answer,
)
from .explaining import explain, for_analyst
from .keys import SignedSeal
from .reasons import Reasons
from .steward import ENDED_ELSEWHERE, Desk

log = logging.getLogger("orthofit.site")

_MOST_RESULT_BYTES = limits.MAX_MESSAGE_BYTES - 2**12


@dataclass(frozen=True)
class _Ending:
    """How an attempt has ended here. `told` and `holds` are for the steward, and the rest for the analyst."""

    state: State
    told: str
    result: bytes = b""
    refused_by: str | None = None
    reason: str | None = None
    holds: Reasons = field(default_factory=dict)
    counts: bool | None = None  # against the analyst


_ELSEWHERE = _Ending("ended", ENDED_ELSEWHERE, reason=f"{ENDED_ELSEWHERE}.")


@dataclass
class _Place:
    """What the driver needs to know of a seat."""

    owners: list[str]
    seat: int
    owner: str


class Answerer:
    """`progress` hears of every step and every wait."""

    def __init__(self, home: Home, site: Holdings, sites_key: bytes, client: MemberClient, progress: Progress) -> None:
        self._home, self._site, self._sites_key, self._client, self._progress = home, site, sites_key, client, progress
        self._keyring, self._identity, self._ledger = site.keyring, site.keyring.identity, site.ledger
        self.desk = Desk(site.keyring, site.ledger, client)
        self._turned_away: tuple[int, bytes] | None = None

    def take(self, delivery: Delivery) -> bool:
        """See a delivery through. Returns whether it was genuine."""
        try:
            taken = self._enter(delivery)
        except NotGenuineError as error:
            self._turn_away(delivery, str(error))
            return False
        if taken.state in OPEN and not delivery.study:
            taken = self._conclude(taken, _ELSEWHERE)
        elif taken.state in OPEN and delivery.attempt > taken.attempt:
            self._begin_again(taken, delivery.attempt)
            return self.take(delivery)
        elif taken.state == "running":
            notes: dict[str, Event] = {}
            taken = self._conclude(taken, self._attempt(taken, delivery.study, notes), *notes.values())
        self.desk.report(taken)
        self._home.drop_journals(taken.number)
        return True

    def close_others(self, current: int | None) -> None:
        """A question that this site had begun, and that the master no longer delivers, has been cancelled."""
        for taken in (each for each in self._ledger.in_state("running") if each.number != current):
            self.desk.report(self._conclude(taken, _ELSEWHERE))
            self._home.drop_journals(taken.number)

    # Is it genuine?

    def _enter(self, delivery: Delivery) -> Taken:
        number, digest = delivery.number, digest_of(delivery.sealed)
        if not all(1 <= each <= limits.MAX_QUESTION_NUMBER for each in (number, delivery.attempt)):
            raise NotGenuineError("it has a number that no question can have")
        content = open_question(self._keyring, number, delivery.analyst, delivery.sealed)
        known = self._ledger.question(number)
        is_due = known and (known.state in OPEN or not known.delivered) and delivery.attempt >= known.attempt
        if known and known.digest == digest and is_due:
            return known
        try:
            question = parse(Question, content)
        except ValueError:
            raise NotGenuineError("this site's release of orthofit cannot read it") from None
        if earlier := (known and known.number) or self._ledger.number_of(question.id):
            raise NotGenuineError(f"it is a replay: this site has had question {earlier} already")
        if number < (latest := self._ledger.latest()) and delivery.attempt == 1:
            raise NotGenuineError(f"it comes out of order, after question {latest}")
        taken = Taken(number, question.id, delivery.analyst, digest, content, time.time(), delivery.attempt)
        told = event(number, "asked", f"{self._name(delivery.analyst)} asks for {describe_question(content)}")
        self._ledger.take(taken, told)
        log.info("question %d: %s", number, told.text)
        return taken

    def _name(self, member: int) -> str:
        return self._identity.members[member - 1]

    def _turn_away(self, delivery: Delivery, cause: str) -> None:
        """A master that delivers the same again and again fills no ledger."""
        identity, number, digest = self._identity, delivery.number, digest_of(delivery.sealed)
        shown = number if 1 <= number <= limits.MAX_QUESTION_NUMBER else None
        if self._turned_away != (number, digest):
            self._ledger.note(event(shown, "rejected", f"refused, since {cause}"))
            log.warning("question %d is refused, since %s", number, cause)
        self._turned_away = number, digest
        if shown:
            analyst = delivery.analyst if 1 <= delivery.analyst <= len(identity.members) else identity.number
            verdict = Verdict(question=digest, refused_by=identity.name, reason=f"{cause}.")
            with suppress(NotFoundError):
                self._client.answer(number, seal_answer(self._keyring, number, analyst, verdict), refusal=True)

    # An attempt

    def _begin_again(self, taken: Taken, attempt: int) -> None:
        """The master's word is no approval: whatever the steward has not approved holds the question again."""
        events = [*self._sent(taken), event(taken.number, "resumed", "it is tested again")]
        self._ledger.change(taken, replace(taken, state="running", attempt=attempt, reasons={}), events)

    def _conclude(self, taken: Taken, ending: _Ending, *notes: Event) -> Taken:
        answer = None
        if ending.state not in OPEN:
            result = digest_of(ending.result) if ending.state == "answered" else b""
            verdict = Verdict(question=taken.digest, result=result, refused_by=ending.refused_by, reason=ending.reason)
            answer = seal_answer(self._keyring, taken.number, taken.analyst, verdict, ending.result)
        new = replace(taken, state=ending.state, answer=answer, reasons=ending.holds)
        events = sorted([*notes, *self._sent(taken)], key=lambda each: each.time)
        if self._ledger.change(taken, new, [*events, event(taken.number, ending.state, ending.told)], ending.counts):
            hint = f" `orthofit site approve {taken.number}` or `refuse` decides." * (ending.state == "held")
            log.info("question %d: %s: %s%s", taken.number, ending.state, ending.told, hint)
        return self._ledger.question(taken.number) or new

    def _attempt(self, taken: Taken, study: str, notes: dict[str, Event]) -> _Ending:
        """Raises only for what may pass, such as a master that is away or a full disk."""
        name, question = self._identity.name, parse(Question, taken.content)
        reason_for = partial(explain, columns=self._site.table.names, question=str(question.request))

        def note(kind: str, text: str) -> None:
            notes.setdefault(text, event(taken.number, kind, text))

        try:
            with refusing():
                admission = Admission(self._site, taken, find_analysis(question.kind, question.request), note)
            with Journal(self._home.journal_path(taken), brief=True) as journal, single_threaded_blas():
                return self._run(taken, study, admission, journal, reason_for)
        except NotFoundError:
            return _ELSEWHERE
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
        self, taken: Taken, study: str, admission: Admission, journal: Journal, reason_for: partial[str]
    ) -> _Ending:
        identity, fingerprint = self._identity, self._site.table.fingerprint
        seal = SignedSeal(self._keyring, self._sites_key, taken.number, taken.digest, taken.attempt)
        if journal.seat is None:
            journal.begin(SeatRecord(seal.terms, identity.number, new_private_key(), fingerprint, 0, time.time()))
        assert journal.seat is not None
        if (journal.seat.terms, journal.seat.fingerprint) != (seal.terms, fingerprint):
            raise Refusal("its table has changed since it began this question. Ask again.")
        self._client.turn_to(study)
        place = _Place(identity.sites, identity.number, identity.name)
        with closing(admission.program()) as program:
            seat = Seat(identity.sites, identity.number, seal, journal.seat.private_key, program, reason_for)
            try:
                result = wire.pack(Driver(place, journal, self._client, None, self._progress).drive(seat))
            except NotFoundError:
                raise
            except InputError as error:
                return _stopped(seat.refusal, error, admission)
        if len(result) > _MOST_RESULT_BYTES:
            raise Refusal(f"the result is over the limit of {_MOST_RESULT_BYTES:,} bytes. Use fewer columns.")
        return _Ending("answered", f"signed the result, for {self._name(taken.analyst)} alone", result, counts=False)

    def _sent(self, taken: Taken) -> list[Event]:
        try:
            return sent_events(self._home, taken)
        except InputError:
            return [event(taken.number, "warning", "its journal is damaged, so there is no record of what has left")]


def _stopped(refusal: tuple[str, str] | None, error: InputError, admission: Admission) -> _Ending:
    """`refusal` has the site that ended the attempt, and its reason. It is None if the driver could not go on."""
    if refusal is None:
        cause = (
            str(error) if isinstance(error, LimitError) else "The master has messages from it that its journal lacks"
        )
        raise Refusal(f"it cannot go on with this question. {cause}.", f"({error})") from None
    if refusal[1] != HELD:
        told = str(error).replace(" ended the study: ", " refused it: ", 1)
        return _Ending("refused", told, refused_by=refusal[0], reason=for_analyst(refusal[1]), counts=admission.counts)
    if admission.holds:
        return _Ending(
            "held", " ".join(admission.holds.values()), holds=admission.holds, counts=admission.counts or None
        )
    return _Ending("paused", "another site's steward has to decide")


def sent_events(home: Home, taken: Taken) -> list[Event]:
    """What has left in an attempt that is under way. The ledger has the words for all earlier ones."""
    if taken.state != "running":
        return []
    with Journal(home.journal_path(taken), brief=True) as journal:
        entries = list(filter(None, map(journal.entry, range(1, journal.steps() + 1))))
    words = {each.step: each.words.replace(f"a refusal: {HELD}", "word that the question is held") for each in entries}
    return [
        Event(each.written, taken.number, "sent", f"step {each.step}, {len(each.sealed):,} bytes: {words[each.step]}")
        for each in entries
    ]
