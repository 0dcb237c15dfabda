"""Gives a seat's state machine its disk, its network and its clock."""

import contextlib
import math
import time
from typing import TypeVar

from orthofit.client.remote.errands import ErrandError
from orthofit.client.remote.mailbox import Mailbox
from orthofit.client.runtime.progress import Progress
from orthofit.client.stored.journal import Entry, Journal
from orthofit.common.errors import (
    ConflictError,
    InputError,
    LimitError,
    NotFoundError,
    OrthofitError,
    StorageError,
    warn,
)
from orthofit.common.mailbox import StudyStatus

from .protocol.seat import Seat
from .wording import Place, journal_is_behind, seat_is_taken

Result = TypeVar("Result")

_QUIET_SECONDS = 1.0  # a shorter wait is not worth a word
_POLL_SECONDS = 20.0


def posted_by(invitation: Place, status: StudyStatus) -> int:
    """The number of messages that the master has from the invitation's seat."""
    if status.seats != len(invitation.owners) or len(status.posted) != status.seats:
        raise InputError(f"the master's study {status.id} has another number of seats than the invitation")
    return status.posted[invitation.seat - 1]


class Driver:
    def __init__(
        self, invitation: Place, journal: Journal, mailbox: Mailbox, timeout: float | None, progress: Progress
    ) -> None:
        self._invitation, self._journal, self._mailbox, self._progress = invitation, journal, mailbox, progress
        self._give_up_at = time.monotonic() + (math.inf if timeout is None else timeout)
        self._posted: int | None = None  # the steps that the master has from this seat, once it has been asked
        self._refused = False
        if timeout is not None:
            mailbox.give_up_in(timeout)
        if (first := journal.seat and journal.entry(1)) and first.delivered:
            mailbox.expect_master()

    def drive(self, seat: Seat[Result]) -> Result:
        try:
            while not seat.ended:
                entry = self._journal.entry(seat.step)
                if entry and entry.record:
                    seat.replay(entry.record)
                    if entry.ending and not entry.delivered:
                        self._post_last(entry)
                else:
                    self._take_step(seat, entry)
        except BaseException:
            with contextlib.suppress(StorageError):  # it must not hide the cause, and the master has what is lost
                self._journal.flush()
            raise
        try:
            self._journal.flush()
            if seat.result is None:
                self._journal.note_refusal(str(seat.error))
        except StorageError as error:  # the owner should still learn how the study has ended
            warn(str(error))
        if seat.result is None:
            raise InputError(str(seat.error))
        return seat.result

    def catch_up_master(self) -> None:
        """Compare the master's count of this seat's messages with the journal's, and post those that it lacks."""
        status = self._mailbox.status()
        self._posted, self._refused = posted_by(self._invitation, status), status.state == "refused"
        self._journal.check_not_begun()
        if self._posted > self._journal.steps():
            raise self._not_this_journal(status)
        for step in range(1, self._journal.steps() + 1):
            if (entry := self._journal.entry(step)) and (step > self._posted or not entry.delivered):
                self._post(entry)

    def _not_this_journal(self, status: StudyStatus) -> InputError:
        """Why the master has a message from this seat that the journal lacks. The first message has the seat's key."""
        number, first = self._invitation.seat, self._journal.seat and self._journal.entry(1)
        same_key = first and self._mailbox.fetch(1, [number], 0).get(number) == first.sealed
        return InputError((journal_is_behind if same_key else seat_is_taken)(self._invitation, self._journal, status))

    def _post(self, entry: Entry) -> None:
        try:
            self._mailbox.post(entry.step, entry.sealed, entry.ending)
        except ConflictError:
            status = self._mailbox.status()
            if posted_by(self._invitation, status) < entry.step:
                raise
            raise self._not_this_journal(status) from None
        except (LimitError, StorageError) as error:
            raise type(error)(
                f"{str(error).removesuffix('.')}. Nothing is lost: once that is mended, join again to go on."
            ) from error
        self._journal.mark_delivered(entry.step)

    def _post_last(self, entry: Entry) -> None:
        """The result stands, whatever becomes of this message."""
        try:
            self._post(entry)
        except NotFoundError:
            pass  # the study is gone, and nobody waits
        except OrthofitError as error:
            warn(f"the master has not taken this seat's last message, which the others may be waiting for: {error}")

    def _take_step(self, seat: Seat[Result], entry: Entry | None) -> None:
        if self._posted is None:
            self.catch_up_master()
        elif entry and not entry.delivered:  # another join in this folder wrote it, and may have been stopped since
            self._post(entry)
        if entry:
            seat.receive(seat.number, entry.sealed)
        if self._refused:  # learn why, and send nothing more
            self._receive(seat, [seat.number], 0)
        step = seat.step
        while not seat.ended and seat.step == step:
            if seat.ready:
                self._send(seat)
            elif seat.awaited:
                self._wait(seat)
            else:
                self._journal.close_step(step, seat.close_step())

    def _send(self, seat: Seat[Result]) -> None:
        self._progress("fitting", None, f"step {seat.step}")
        try:
            message = seat.compose()
        except ErrandError:
            self._receive(seat, [seat.number], 0)  # a refusal makes the master drop the study's data sets
            if not seat.ended:
                raise
        else:
            entry = self._journal.add(seat.step, message.words, message.ending, message.sealed)
            seat.receive(seat.number, message.sealed)
            if entry.ending == "result":
                # The master deletes a study some time after all seats have said that they have the result.
                self._journal.close_step(entry.step, seat.close_step())
                self._journal.flush()
            self._post(entry)

    def _receive(self, seat: Seat[Result], senders: list[int], wait: float) -> bool:
        """Returns whether anything came that the seat was waiting for."""
        before = seat.awaited
        for sender, sealed in self._mailbox.fetch(seat.step, senders, wait).items():
            if sender != seat.number:
                seat.receive(sender, sealed)
        return seat.ended or seat.ready or seat.awaited != before

    def _wait(self, seat: Seat[Result]) -> None:
        """Return once some awaited message has come."""
        patience = _QUIET_SECONDS
        while not self._receive(seat, seat.awaited, max(0, min(patience, self._give_up_at - time.monotonic()))):
            self._journal.flush()
            owners = ", ".join(seat.owners[number - 1] for number in seat.awaited)
            if time.monotonic() >= self._give_up_at or self._mailbox.abandoned.is_set():
                raise OrthofitError(
                    f"the time is up, and step {seat.step} is still waiting for {owners}. Nothing is lost: "
                    "join again later to go on."
                )
            self._progress(f"waiting for {owners}", None, f"step {seat.step}")
            patience = _POLL_SECONDS
