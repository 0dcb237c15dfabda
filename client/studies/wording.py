"""What an owner reads of a study under way: the log of what left, the status, and why a seat is not to be had."""

from collections.abc import Iterator
from typing import Protocol

from orthofit.client.stored.invitation import Invitation
from orthofit.client.stored.journal import Journal
from orthofit.common.errors import OrthofitError
from orthofit.common.mailbox import StudyStatus
from orthofit.common.text import utc_time

from .consent import code_of


class Place(Protocol):
    """A seat among its owners, as an invitation has it."""

    @property
    def owners(self) -> list[str]: ...

    @property
    def seat(self) -> int: ...

    @property
    def owner(self) -> str: ...


def _messages(count: int) -> str:
    return f"{count} message{'s' * (count != 1)}"


def log_lines(invitation: Invitation, journal: Journal, posted: int | OrthofitError | None) -> Iterator[str]:
    """The journal in words, and what it may lack.

    `posted` is the master's count of this seat's messages, or why it gave none. It is None if it was not asked.
    """
    yield f"study {invitation.study}, seat {invitation.seat} of {len(invitation.owners)}: {invitation.owner}"
    if journal.seat is None:
        yield _without_journal(journal, posted)
        return
    yield f"{utc_time(journal.seat.joined)}  agreed to join, with --min-cell {journal.seat.min_cell}"
    events = [(when, f"began to upload to the master: {words}") for when, words in journal.uploads()]
    for entry in filter(None, map(journal.entry, range(1, journal.steps() + 1))):
        fate = "sent" if entry.delivered else "wrote, and may have sent,"
        text = f"step {entry.step}: {fate} {len(entry.sealed):,} bytes: {entry.words}"
        events.append((entry.delivered or entry.written, text))
    for when, text in sorted(events):
        yield f"{utc_time(when)}  {text}"
    if journal.seat.refusal:
        yield journal.seat.refusal
    if isinstance(posted, int) and posted > journal.steps():
        yield (
            f"more has left than this: the master has {_messages(posted)} from this seat, and {journal.path} records "
            f"{journal.steps()}. It is an older copy, or the seat has joined from elsewhere."
        )


def _without_journal(journal: Journal, posted: int | OrthofitError | None) -> str:
    absent = f"{journal.path} is {'empty' if journal.path.exists() else 'missing'}"
    if not isinstance(posted, int):
        return f"cannot know what has left: {absent}, and the master does not say: {posted}"
    if not posted:
        return "nothing has left: this seat has no journal here, and the master has no message from it"
    return (
        f"the master has {_messages(posted)} from this seat, but {absent}, so there is no record here of what "
        "has left. The journal was lost, or the seat has joined from another folder or machine."
    )


def seat_is_taken(invitation: Place, journal: Journal, status: StudyStatus) -> str:
    if journal.seat:
        own = f"{journal.path} is from a join that came second, and cannot be used"
    else:
        own = "its journal is not in this folder"
    return (
        f"seat {invitation.seat}, {invitation.owner}, is taken: the master has messages from this seat already. "
        f"Another `study join` has used this invitation, and {own}. {_way_on(status, 'that join')} "
        "If nobody at your site made that join, somebody else has your invitation: tell the other owners."
    )


def journal_is_behind(invitation: Place, journal: Journal, status: StudyStatus) -> str:
    return (
        f"the master has messages from this seat that {journal.path} lacks. It is an older copy, or a copy of it has "
        f"gone on elsewhere as {invitation.owner}. {_way_on(status, 'the latest join')}"
    )


def _way_on(status: StudyStatus, join: str) -> str:
    return {
        "open": f"Go on with the journal of {join}. If that is lost, ask for a new study.",
        "finished": f"The study has finished: the journal of {join} has the result, and so has every other owner.",
        "refused": f"A seat has ended the study: joining with the journal of {join} gives the reason.",
    }[status.state]


def status_lines(invitation: Invitation, status: StudyStatus) -> Iterator[str]:
    waited = ", ".join(owner for seat, owner in enumerate(invitation.owners, 1) if seat in status.waiting_for)
    state = {"open": f"in step {status.step}, waiting for {waited}", "finished": "finished", "refused": "refused"}
    yield f"study {invitation.study}: {state[status.state]}"
    for seat, (owner, posted) in enumerate(zip(invitation.owners, status.posted, strict=False), 1):
        progress = f"has posted step {posted}" if posted else "has not joined"
        you = " (you)" * (seat == invitation.seat)
        yield f"seat {seat}, {owner}{you}: {'refused' if seat == status.refused_by else progress}"
    yield f"the study's code: {code_of(invitation)}"
    if status.state == "refused":
        yield "`orthofit study join` gives the reason."
