"""An analyst's side of a network. A question is in the home before it is sent, and its answers before they are read."""

import math
import secrets
import time
from contextlib import AbstractContextManager, ExitStack, closing, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from orthofit.client.runtime.arguments import check_timeout
from orthofit.client.runtime.progress import Progress, silent
from orthofit.client.stored.home import Home
from orthofit.client.stored.questions import Asked
from orthofit.client.studies.analyses.interface import Analysis
from orthofit.common import limits, wire
from orthofit.common.errors import ConflictError, InputError, LimitError, NotFoundError, OrthofitError, warn
from orthofit.common.mailbox import pack_messages, unpack_messages
from orthofit.common.networks import QuestionStatus
from orthofit.common.text import printable

from .envelopes import (
    MAX_LABEL_LENGTH,
    NotGenuineError,
    Question,
    Verdict,
    analysis_of,
    describe_question,
    digest_of,
    open_answers,
    parse,
    seal_question,
)
from .members import POLL_SECONDS, open_client, trusted_keyring

_QUIET_SECONDS = 1.0  # a shorter wait is not worth a word
_WORD_SECONDS = 5.0
_NO_QUESTION = b"withdrawn"  # a site that gets it in time refuses it as unsigned
_WHERE_HELD = ", where it is held"


@dataclass(frozen=True)
class Listed:
    """One of an analyst's questions. `detail` says for whom it waits, or why it was refused."""

    number: int
    asked: float
    label: str
    question: str
    state: str
    detail: str

    @property
    def standing(self) -> str:
        """The state and the detail, as one phrase."""
        return self.detail if self.detail.startswith(self.state) else f"{self.state}: {self.detail}".removesuffix(": ")


class Analyst(AbstractContextManager["Analyst"]):
    def __init__(self, folder: Path, ca: str | None = None) -> None:
        home = Home(folder)
        self._keyring = trusted_keyring(home, "analyst")
        self.name, self.sites, self.fingerprint = home.identity.name, home.identity.sites, self._keyring.fingerprint
        with ExitStack() as stack:
            self._questions = stack.enter_context(home.questions())
            self.client = stack.enter_context(closing(open_client(home.identity, ca)))
            self._closing = stack.pop_all()
        self._next: int | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self._closing.close()

    def ask(self, analysis: Analysis[Any, Any], label: str | None = None, timeout: float | None = None) -> int:
        """Send a question, and return its number."""
        check_timeout(timeout)
        if not isinstance(label, str | None) or len(label or "") > MAX_LABEL_LENGTH:
            raise InputError(f"--label must be text of at most {MAX_LABEL_LENGTH} characters")
        question = Question(id=secrets.token_hex(16), label=label or "", kind=analysis.kind, request=analysis.request())
        try:
            content = wire.pack(question.model_dump())
        except UnicodeEncodeError:
            raise InputError("the question has characters that are not valid text") from None
        self._limit_waits(timeout)
        self._release_answers()
        number = self._next or self._free_number()
        while True:
            asked = Asked(question.id, number, time.time(), content, seal_question(self._keyring, number, content))
            if len(asked.sealed) > limits.MAX_QUESTION_BYTES:
                raise LimitError(f"a question may have at most {limits.MAX_QUESTION_BYTES:,} bytes")
            try:
                self._send(asked)
            except ConflictError:  # another analyst was quicker
                was_guessed, self._next = bool(self._next), None
                if number == (number := self._free_number()) and not was_guessed:
                    raise
            else:
                self._next = number + 1
                return number

    def _free_number(self) -> int:
        """A master that was restored from a backup hands out numbers again.

        Those of this home's results are used up.
        """
        latest, asked = self._questions.latest_sent(), self.client.network().asked
        if latest > asked:
            warn(
                f"the master has forgotten the questions after number {asked}, as if it was restored from a backup. "
                "Your results are kept, but any that you still wait for must be asked again."
            )
        for number in range(asked + 1, latest + 1):
            with suppress(ConflictError):  # another analyst was quicker
                self.client.ask(number, _NO_QUESTION)
                self.client.cancel(number)
        return max(asked, latest) + 1

    def _limit_waits(self, timeout: float | None) -> float:
        give_up_at = time.monotonic() + (math.inf if timeout is None else timeout)
        self.client.give_up_at = None if timeout is None else give_up_at
        return give_up_at

    def _send(self, asked: Asked) -> Asked:
        self._questions.save(asked)
        try:
            self.client.ask(asked.number, asked.sealed)
        except (ConflictError, InputError):
            self._questions.forget(asked)
            raise
        self._questions.save(asked := replace(asked, state="waiting"))
        return asked

    def _release_answers(self) -> None:
        """Tell the master which answers are safely in the home. If it is away, a later question does."""
        with suppress(OrthofitError):
            for number in self._questions.unreceived():
                self.client.confirm_receipt(number)
                self._questions.mark_received(number)

    def _find(self, number: int) -> Asked:
        is_possible = isinstance(number, int) and 1 <= number <= limits.MAX_QUESTION_NUMBER
        if not (asked := is_possible and self._questions.find(number)):
            raise InputError(f"you have asked no question {number} from this home. `orthofit ask list` shows yours.")
        return asked

    def result(
        self, number: int, timeout: float | None = None, progress: Progress = silent
    ) -> tuple[Analysis[Any, Any], Any]:
        """Wait for a question's result, unless the home has it. A refusal is an `InputError`."""
        check_timeout(timeout)
        asked, give_up_at = self._find(number), self._limit_waits(timeout)
        if asked.state == "unsent":
            try:
                asked = self._send(asked)
            except ConflictError:
                raise InputError(f"question {number} never reached the master. Ask it again.") from None
        if asked.state == "waiting":
            self._await(asked, give_up_at, progress)
        self._release_answers()
        return self.stored_result(number)

    def stored_result(self, number: int) -> tuple[Analysis[Any, Any], Any]:
        """The result of a question that has ended, with its signatures checked again. It needs no master."""
        if (asked := self._find(number)).answers is None:
            raise InputError(f"question {number} has been cancelled")
        found = self._open(asked, unpack_messages(asked.answers))
        if isinstance(found, Verdict):
            raise InputError(f"question {number} was {_describe_refusal(found)}")
        analysis = analysis_of(asked.content)
        return analysis, analysis.read(wire.unpack(found), number, asked.seconds)

    def _open(self, asked: Asked, answers: dict[int, bytes]) -> bytes | Verdict:
        try:
            return open_answers(self._keyring, asked.number, asked.sealed, answers)
        except NotGenuineError as error:
            raise NotGenuineError(
                f"the result of question {asked.number} is refused: {error}. Do not trust this master, unless the "
                "sites run different releases of orthofit."
            ) from None

    def _await(self, asked: Asked, give_up_at: float, progress: Progress) -> Asked:
        patience, number = _QUIET_SECONDS, asked.number
        try:
            while not (answers := self.client.answers(number, max(0, min(patience, give_up_at - time.monotonic())))):
                awaited = self._awaited(self.client.question(number))
                if time.monotonic() >= give_up_at:
                    raise OrthofitError(
                        f"the time is up, and question {number} is still waiting for {awaited}. Nothing is lost: "
                        f"`orthofit ask result {number}` fetches the answer later."
                    )
                progress(f"waiting for {awaited}", None, f"question {number}")
                patience = min(max(2 * patience, _WORD_SECONDS), POLL_SECONDS)
        except NotFoundError:
            if (now := self._find(number)).state != "waiting":  # another process in this home has ended it
                return now
            raise
        self._open(asked, answers)
        asked = replace(asked, state="ended", answers=pack_messages(answers), seconds=max(0, time.time() - asked.asked))
        self._questions.save(asked)
        return asked

    def _awaited(self, status: QuestionStatus) -> str:
        sites = ", ".join(
            name for site, name in enumerate(self._keyring.identity.sites, 1) if site in status.waiting_for
        )
        if status.state == "held":
            return f"the steward{'s' * (len(status.waiting_for) > 1)} of {sites}{_WHERE_HELD}"
        return sites or "the sites"

    def cancel(self, number: int) -> None:
        if (asked := self._find(number)).state == "ended":
            raise InputError(f"question {number} has ended already. `orthofit ask result {number}` shows how.")
        if asked.state == "unsent":  # the number may have gone to another analyst
            kept = {each.number: each.digest for each in self.client.network().questions}
            if kept.get(number) != digest_of(asked.sealed).hex():
                return self._questions.forget(asked)
        self.client.cancel(number)
        self._questions.save(replace(asked, state="cancelled"))

    def ask_master(self) -> dict[int, QuestionStatus] | None:
        """The questions that the master keeps. None, with a warning, if it does not answer at once."""
        try:
            return {each.number: each for each in self.client.network_at_once().questions}
        except OrthofitError as error:
            warn(f"this is how your questions stood when you last heard of them: {error}")
            return None

    def fetch_ready(self) -> dict[int, QuestionStatus] | None:
        """Bring home the answers that have come, and wait for no other. Returns what `ask_master` gives."""
        kept = self.ask_master()
        for number, status in (kept or {}).items():
            asked = self._questions.find(number)
            is_awaited = (
                asked and asked.state in ("unsent", "waiting") and status.digest == digest_of(asked.sealed).hex()
            )
            if asked and is_awaited and status.state not in ("waiting", "held"):
                try:
                    self._await(asked, self._limit_waits(0), silent)
                except OrthofitError as error:
                    warn(f"cannot fetch the answer to question {number}: {error}")
        if kept:
            self._release_answers()
        return kept

    def questions(self, kept: dict[int, QuestionStatus] | None) -> list[Listed]:
        """`kept` has the questions that the master keeps, or is None if it could not be asked."""
        found = []
        for asked in filter(None, map(self._questions.find, self._questions.numbers())):
            question, state, detail = parse(Question, asked.content), str(asked.state), ""
            status = (kept or {}).get(asked.number)
            if asked.answers is not None:
                verdict = self._open(asked, unpack_messages(asked.answers))
                state, detail = (
                    ("refused", _describe_refusal(verdict)) if isinstance(verdict, Verdict) else ("answered", "")
                )
            elif status and status.digest == digest_of(asked.sealed).hex():
                state = status.state
                is_open = state in ("waiting", "held")
                detail = (
                    f"waiting for {self._awaited(status)}" if is_open else f"`ask result {asked.number}` fetches it"
                ).removesuffix(_WHERE_HELD)
            elif kept is not None and state == "waiting":
                state, detail = "lost", "the master no longer has it"
            words = describe_question(asked.content, with_label=False)
            found.append(Listed(asked.number, asked.asked, question.label, words, state, detail))
        return found


def _describe_refusal(verdict: Verdict) -> str:
    return printable(
        f"refused by {verdict.refused_by}: {verdict.reason}" if verdict.refused_by else f"ended: {verdict.reason}"
    )
