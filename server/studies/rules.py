"""The rules of one study's mailbox, with no I/O and no clock.

Each seat posts steps 1, 2, ... in order, at its own pace, until it posts a message with an ending. So a count and an
ending for each seat say which messages exist, and which may come next.
"""

import hmac
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from orthofit.common.errors import ConflictError, InputError
from orthofit.common.mailbox import StudyState, StudyStatus
from orthofit.common.states import Ending

_QUESTION_STUDY = re.compile(r"question-(?P<salt>[0-9a-f]{32})-(?P<number>[1-9][0-9]{0,9})-[1-9][0-9]{0,9}")


class QuestionName(NamedTuple):
    """A question, by its network's random salt and its number."""

    salt: str
    number: int


def question_study_id(salt: str, number: int, attempt: int) -> str:
    """The study in which a network's sites answer a question. Only the master creates and deletes one of such an id."""
    return f"question-{salt}-{number}-{attempt}"


def question_of(study: str) -> QuestionName | None:
    """The question that a study of this id serves. None for an owner's study."""
    found = _QUESTION_STUDY.fullmatch(study)
    return QuestionName(found["salt"], int(found["number"])) if found else None


@dataclass(frozen=True)
class Envelope:
    """All that the master knows of a message. `digest` is the SHA-256 of its bytes."""

    step: int
    seat: int
    ending: Ending | None
    size: int
    digest: str

    def check_repeats(self, stored: "Envelope") -> None:
        if self != stored:
            other = "another message" if self.digest != stored.digest else "this message with another ending"
            raise ConflictError(
                f"seat {self.seat} has already posted {other} in step {self.step}, and a message cannot be changed"
            )


@dataclass(frozen=True)
class Seat:
    token_hash: str
    posted: int = 0  # steps
    ending: Ending | None = None  # of its last message


@dataclass(frozen=True)
class Study:
    """A study at one moment. Times are in seconds since 1970, and `step_began` is when `step` last changed."""

    id: str
    seats: dict[int, Seat]
    created: float
    updated: float
    step_began: float
    size: int = 0  # of all messages, in bytes
    refused_by: int | None = None

    @classmethod
    def new(cls, id: str, token_hashes: Sequence[str], now: float) -> "Study":
        if len(set(token_hashes)) < len(token_hashes):
            raise InputError("two seats have the same token. Give each seat its own.")
        return cls(id, {number: Seat(each) for number, each in enumerate(token_hashes, 1)}, now, now, now)

    @property
    def token_hashes(self) -> list[str]:
        return [seat.token_hash for seat in self.seats.values()]

    def seat_of(self, token_hash: str) -> int | None:
        """The seat that has this token. Every seat is compared, each in constant time."""
        matches = [number for number, seat in self.seats.items() if hmac.compare_digest(seat.token_hash, token_hash)]
        return matches[0] if matches else None

    @property
    def state(self) -> StudyState:
        if self.refused_by is not None:
            return "refused"
        return "finished" if all(seat.ending for seat in self.seats.values()) else "open"

    @property
    def past_its_data(self) -> bool:
        """Whether its data sets can go. A seat ends with the result only once every seat has decoded its share."""
        return any(seat.ending for seat in self.seats.values())

    @property
    def step(self) -> int:
        """The first step that some seat has yet to post, or the last step once every seat has ended."""
        seats = self.seats.values()
        return min((seat.posted + 1 for seat in seats if not seat.ending), default=max(seat.posted for seat in seats))

    @property
    def waiting_for(self) -> list[int]:
        step = self.step
        late = [number for number, seat in self.seats.items() if seat.posted < step and not seat.ending]
        return late if self.state == "open" else []

    def status(self) -> StudyStatus:
        return StudyStatus(
            id=self.id,
            state=self.state,
            seats=len(self.seats),
            step=self.step,
            posted=[seat.posted for seat in self.seats.values()],
            waiting_for=self.waiting_for,
            waiting_since=self.step_began if self.state == "open" else None,
            refused_by=self.refused_by,
            bytes=self.size,
            created=self.created,
            updated=self.updated,
        )

    # Posting

    def has(self, step: int, seat: int) -> bool:
        return step <= self.seats[seat].posted

    def check_next(self, step: int, seat: int) -> None:
        """Raise unless `step` is the one that this seat may post next."""
        posted, ending = self.seats[seat].posted, self.seats[seat].ending
        if ending:
            raise ConflictError(f"seat {seat} ended with a {ending} in step {posted}, and can post nothing after it")
        if step != posted + 1:
            raise ConflictError(f"seat {seat} must post step {posted + 1} next, not step {step}")

    def after(self, message: Envelope, now: float) -> "Study":
        """The study with one more message."""
        self.check_next(message.step, message.seat)
        seat = replace(self.seats[message.seat], posted=message.step, ending=message.ending)
        study = replace(
            self,
            seats=self.seats | {message.seat: seat},
            updated=now,
            size=self.size + message.size,
            refused_by=self.refused_by or (message.seat if message.ending == "refusal" else None),
        )
        return study if study.step == self.step else replace(study, step_began=now)

    # Fetching

    def _refusals(self, step: int) -> list[int]:
        return [number for number, seat in self.seats.items() if seat.ending == "refusal" and seat.posted == step]

    def awaited(self, step: int, seats: Sequence[int]) -> set[int]:
        """Those of `seats` that a poll of this step has to wait for: none, if any seat has refused in it."""
        if strangers := [seat for seat in seats if seat not in self.seats]:
            raise InputError(f"study {self.id} has seats 1 to {len(self.seats)}, and no seat {strangers[0]}")
        return set() if self._refusals(step) else {seat for seat in seats if not self.has(step, seat)}

    def deliverable(self, step: int, seats: Sequence[int]) -> list[int]:
        """The seats whose messages answer a poll: any that refused in this step, then those of `seats` that posted."""
        return list(dict.fromkeys([*self._refusals(step), *(seat for seat in seats if self.has(step, seat))]))
