"""The rules of one network, with no I/O and no clock.

Each member joins once, with its invitation. When all have, analysts ask questions 1, 2, ... and every site answers each
once. A question is *kept* until its analyst has received the outcome and every site has answered, or until its analyst
cancels it. Only its number outlasts that.

A site may *pause* a question instead of answering it, and then goes on to the next. The question is *held* while some
site's pause says that its steward must decide. Once all have paused and none holds it, it goes to the end of the line
for another attempt. So all sites take all attempts in one order.

A change returns a new `Network`, or the very same one if the request is a harmless repeat.
"""

import hmac
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

from orthofit.common import limits
from orthofit.common.errors import (
    AuthenticationError,
    ConflictError,
    ForbiddenError,
    InputError,
    LimitError,
    NotFoundError,
)
from orthofit.common.networks import NewMember, QuestionState, QuestionStatus
from orthofit.server.studies.rules import Study, question_study_id

MAX_KEY_BYTES = 2**16

USED_INVITATION = (
    "this invitation has been used, and opens nothing any more. If it was not you who used it, tell the other "
    "members: they must not confirm this network."
)


class Holder(NamedTuple):
    """Whose a token is, and which of that member's tokens."""

    member: int
    token: Literal["own", "invitation", "used invitation"]


@dataclass(frozen=True)
class Member:
    """`invitation` and `token_hash` are the SHA-256 of tokens. The last two fields are None until it joins."""

    invitation: str
    site: bool
    analyst: bool
    token_hash: str | None = None
    keys: str | None = None


@dataclass(frozen=True)
class Answer:
    """All that the master knows of a site's answer. A site's seat is its number as a member."""

    seat: int
    size: int
    refusal: bool


@dataclass(frozen=True)
class Question:
    """All that the master knows of a question. `digest` is the SHA-256 of its bytes, and `answers` are by site.

    `pauses` has the sites that have paused this `attempt`, each with whether it holds the question.
    """

    number: int
    analyst: int
    size: int
    digest: str
    asked: float
    received: bool = False
    answers: dict[int, Answer] = field(default_factory=dict)
    attempt: int = 1
    pauses: dict[int, bool] = field(default_factory=dict)

    @property
    def held_by(self) -> list[int]:
        return [site for site, holds in sorted(self.pauses.items()) if holds]

    def is_due_at(self, site: int) -> bool:
        """A site that has paused it must still hear of another's refusal."""
        return site not in self.answers and (site not in self.pauses or self.is_refused)

    @property
    def is_refused(self) -> bool:
        return any(answer.refusal for answer in self.answers.values())


def _check_roster(members: Sequence[NewMember]) -> None:
    sites, analysts = sum(each.site for each in members), sum(each.analyst for each in members)
    if sites > limits.MAX_SEATS:
        raise LimitError(f"a network may have at most {limits.MAX_SEATS} sites, not {sites}")
    if analysts > limits.MAX_ANALYSTS:
        raise LimitError(f"a network may have at most {limits.MAX_ANALYSTS} analysts, not {analysts}")
    if idle := [number for number, each in enumerate(members, 1) if not (each.site or each.analyst)]:
        raise InputError(f"member {idle[0]} is neither a site nor an analyst")
    if sites < 2 or not analysts:
        raise InputError("a network needs at least 2 sites and 1 analyst")
    if not all(each.site for each in members[:sites]):
        raise InputError("the sites must come first among the members")
    if len({each.invitation for each in members}) < len(members):
        raise InputError("two members have the same invitation. Give each member its own.")


@dataclass(frozen=True)
class Network:
    """A network at one moment. `salt` is random, and tells its studies from those of a later network of this id."""

    id: str
    salt: str
    created: float
    members: dict[int, Member]
    asked: int = 0  # the number of the latest question
    key_size: int = 0  # of the sites' sealed key, or 0 until member 1 has posted it
    questions: dict[int, Question] = field(default_factory=dict)  # those that are kept, in the order of their turns

    @classmethod
    def new(cls, id: str, salt: str, members: Sequence[NewMember], now: float) -> "Network":
        _check_roster(members)
        roster = {number: Member(each.invitation, each.site, each.analyst) for number, each in enumerate(members, 1)}
        return cls(id, salt, now, roster)

    @property
    def size(self) -> int:
        """The bytes of its key, questions and answers."""
        answers = sum(answer.size for question in self.questions.values() for answer in question.answers.values())
        return self.key_size + sum(question.size for question in self.questions.values()) + answers

    # Members

    @property
    def roster(self) -> list[tuple[str, bool, bool]]:
        """What its creator fixed."""
        return [(member.invitation, member.site, member.analyst) for member in self.members.values()]

    @property
    def sites(self) -> list[int]:
        return [number for number, member in self.members.items() if member.site]

    @property
    def yet_to_join(self) -> list[int]:
        return [number for number, member in self.members.items() if member.token_hash is None]

    @property
    def token_hashes(self) -> list[str]:
        """Those of all invitations, used or not, and of the members' own tokens."""
        return [each for member in self.members.values() for each in (member.invitation, member.token_hash) if each]

    def holder_of(self, token_hash: str) -> Holder | None:
        """Every token is compared, each in constant time."""
        found = None
        for number, member in self.members.items():
            if hmac.compare_digest(member.invitation, token_hash):
                found = Holder(number, "used invitation" if member.token_hash else "invitation")
            if member.token_hash and hmac.compare_digest(member.token_hash, token_hash):
                found = Holder(number, "own")
        return found

    def check_site(self, member: int) -> None:
        if not self.members[member].site:
            raise ForbiddenError(f"member {member} of network {self.id} is no site, and only a site may do this")

    def check_analyst(self, member: int) -> None:
        if not self.members[member].analyst:
            raise ForbiddenError(f"member {member} of network {self.id} is no analyst, and only an analyst may do this")

    def after_joining(self, member: int, token_hash: str, keys: str) -> "Network":
        if self.members[member].token_hash:
            raise AuthenticationError(USED_INVITATION)
        if self.holder_of(token_hash):
            raise ConflictError("a member or an invitation of this network has that token already. Choose a new one.")
        joined = replace(self.members[member], token_hash=token_hash, keys=keys)
        return replace(self, members=self.members | {member: joined})

    def check_key_maker(self, member: int) -> None:
        if member != 1:
            raise ForbiddenError(f"only member 1 may post the sites' key, and this is member {member}")

    def after_key(self, member: int, size: int) -> "Network":
        self.check_key_maker(member)
        if self.key_size:
            return self
        if not size:
            raise InputError("the sites' key is empty")
        return replace(self, key_size=size)

    # Questions

    def question(self, number: int) -> Question:
        if number in self.questions:
            return self.questions[number]
        if number > self.asked:
            raise NotFoundError(f"network {self.id} has no question {number}: nobody has asked it yet")
        raise NotFoundError(
            f"the master no longer keeps question {number} of network {self.id}. "
            "Its analyst has cancelled it, or has received its outcome."
        )

    def own_question(self, number: int, member: int) -> Question:
        """Raise unless the question is kept, and this member asked it."""
        self.check_analyst(member)
        question = self.question(number)
        if question.analyst != member:
            raise ForbiddenError(
                f"question {number} is from member {question.analyst}, and only its analyst may do this"
            )
        return question

    def unanswered(self, question: Question) -> list[int]:
        """The sites that have yet to answer it."""
        return [site for site in self.sites if site not in question.answers]

    def state(self, question: Question) -> QuestionState:
        if question.is_refused:
            return "refused"
        return "answered" if not self.unanswered(question) else "held" if question.held_by else "waiting"

    def next_for(self, site: int) -> Question | None:
        return next((question for question in self.questions.values() if question.is_due_at(site)), None)

    def outcome(self, question: Question) -> list[Answer]:
        """What its analyst gets: the refusals if there are any, or else all answers once all have come."""
        answers = [question.answers[site] for site in sorted(question.answers)]
        return [each for each in answers if each.refusal] or ([] if self.unanswered(question) else answers)

    def _with(self, question: Question) -> "Network":
        """The network with this question as it now is, or without it if nobody has any more use for it."""
        if question.received and not self.unanswered(question):
            return self._without(question.number)
        return replace(self, questions=self.questions | {question.number: question})

    def _without(self, number: int) -> "Network":
        return replace(self, questions={key: each for key, each in self.questions.items() if key != number})

    def after_asking(self, question: Question) -> "Network":
        self.check_analyst(question.analyst)
        if absent := self.yet_to_join:
            raise ConflictError(f"nobody can ask until all members have joined, and member {absent[0]} has not")
        kept = self.questions.get(question.number)
        if kept and (kept.analyst, kept.digest) == (question.analyst, question.digest):
            return self
        if question.number != self.asked + 1:
            raise ConflictError(f"the next question of network {self.id} is {self.asked + 1}, not {question.number}")
        if len(self.questions) >= limits.MAX_WAITING_QUESTIONS:
            oldest = next(iter(self.questions.values()))
            raise LimitError(
                f"the master keeps its limit of {limits.MAX_WAITING_QUESTIONS} questions for this network. The oldest "
                f"is from member {oldest.analyst}, who can fetch it with `orthofit ask result {oldest.number}` or drop "
                f"it with `orthofit ask cancel {oldest.number}`."
            )
        return replace(self._with(question), asked=question.number)

    def answer_limit(self, site: int) -> int:
        """The most bytes in this site's answer. The first site's has the result, and the others only sign it."""
        return limits.MAX_MESSAGE_BYTES if site == 1 else limits.MAX_CONTROL_BYTES

    def after_answer(self, number: int, answer: Answer) -> "Network":
        self.check_site(answer.seat)
        if answer.size > (limit := self.answer_limit(answer.seat)):
            raise LimitError(f"an answer of site {answer.seat} may hold at most {limit:,} bytes, not {answer.size:,}")
        question = self.question(number)
        if answer.seat in question.answers:
            return self
        return self._with(replace(question, answers=question.answers | {answer.seat: answer}))

    def after_pause(self, number: int, attempt: int, site: int, holds: bool) -> "Network":
        """A site can let go of a question that it holds. It cannot take hold of it again in the same attempt."""
        self.check_site(site)
        question = self.question(number)
        if attempt > question.attempt:
            raise ConflictError(f"question {number} is at attempt {question.attempt}, not {attempt}")
        if attempt < question.attempt or question.is_refused or question.pauses.get(site) in (False, holds):
            return self
        question = replace(question, pauses=question.pauses | {site: holds})
        if question.held_by or len(question.pauses) < len(self.sites):
            return self._with(question)
        return self._without(number)._with(replace(question, attempt=attempt + 1, pauses={}))

    def after_receipt(self, number: int, member: int) -> "Network":
        self.check_analyst(member)
        if number not in self.questions:
            return self
        question = self.own_question(number, member)
        if not self.outcome(question):
            raise ConflictError(f"question {number} is still waiting, so its outcome cannot have been received")
        return self if question.received else self._with(replace(question, received=True))

    def after_cancelling(self, number: int, member: int) -> "Network":
        self.check_analyst(member)
        return self._without(self.own_question(number, member).number) if number in self.questions else self

    # The questions' studies

    def study_id(self, question: Question) -> str:
        return question_study_id(self.salt, question.number, question.attempt)

    @property
    def seats(self) -> list[str]:
        """The token hashes of a question's study, which are the sites' own."""
        return [member.token_hash for member in self.members.values() if member.site and member.token_hash]

    def keeps_study(self, number: int, id: str, study: Study | None) -> bool:
        """Whether a study of this question is still of use. `study` is None if it cannot be read.

        After a site's refusal, the other sites must stop waiting for its messages. If the study has a refusal of its
        own, they read the reason there. Otherwise it is the study's deletion that ends their polls.
        """
        question = self.questions.get(number)
        if question is None or id != self.study_id(question) or question.pauses.keys() >= {*self.unanswered(question)}:
            return False
        return not question.is_refused or (study is not None and study.state == "refused")

    def question_statuses(self, find_study: Callable[[str], Study | None]) -> list[QuestionStatus]:
        """Sites take questions in order, so whoever delays the first waiting one delays all that wait."""
        statuses: list[QuestionStatus] = []
        late: list[int] = []
        for question in self.questions.values():
            state, study = self.state(question), find_study(self.study_id(question))
            if state == "waiting" and not late:
                late = (
                    study.waiting_for
                    if study and study.state == "open"
                    else list(filter(question.is_due_at, self.sites))
                )
            statuses.append(
                QuestionStatus(
                    number=question.number,
                    analyst=question.analyst,
                    state=state,
                    digest=question.digest,
                    asked=question.asked,
                    attempt=question.attempt,
                    step=study.step if study else 0,
                    waiting_for=late if state == "waiting" else question.held_by * (state == "held"),
                )
            )
        return statuses
