"""Gives a seat's state machine its disk, its network and its clock."""

import contextlib
import math
import time
from typing import TypeVar

from orthofit.client.remote.errands import ErrandError
from orthofit.client.remote.mailbox import Mailbox
from orthofit.client.runtime.progress import Progress
from orthofit.client.stored.invitation import Invitation
from orthofit.client.stored.journal import Entry, Journal
from orthofit.common.errors import InputError, OrthofitError

from .protocol.seat import Seat

Result = TypeVar("Result")

_QUIET_SECONDS = 1.0  # a shorter wait is not worth a word
_POLL_SECONDS = 20.0


class Driver:
    def __init__(
        self, invitation: Invitation, journal: Journal, mailbox: Mailbox, timeout: float | None, progress: Progress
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
                        with contextlib.suppress(OrthofitError):  # the result stands, even if the study is gone
                            self._post(entry)
                else:
                    self._take_step(seat, entry)
        finally:
            self._journal.flush()
        if seat.result is None:
            self._journal.note_refusal(str(seat.error))
            raise InputError(str(seat.error))
        return seat.result

    def catch_up_master(self) -> None:
        """Compare the master's count of this seat's messages with the journal's, and post those that it lacks."""
        status = self._mailbox.status()
        if status.seats != len(self._invitation.owners) or len(status.posted) != status.seats:
            raise InputError(f"the master's study {status.id} has another number of seats than the invitation")
        self._posted, self._refused = status.posted[self._invitation.seat - 1], status.state == "refused"
        if self._posted > self._journal.steps():
            raise InputError(
                f"the master has messages from this seat that {self._journal.path} lacks. The seat has joined from "
                "elsewhere, or its journal was lost or replaced by an older copy. Go on with the journal that has "
                "them, or ask for a new study."
            )
        for step in range(1, self._journal.steps() + 1):
            if (entry := self._journal.entry(step)) and (step > self._posted or not entry.delivered):
                self._post(entry)

    def _post(self, entry: Entry) -> None:
        self._mailbox.post(entry.step, entry.sealed, entry.ending)
        self._journal.mark_delivered(entry.step)

    def _take_step(self, seat: Seat[Result], entry: Entry | None) -> None:
        if self._posted is None:
            self.catch_up_master()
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
