"""One owner's way through a study: read the table, agree, then drive the seat with a journal and a mailbox."""

import contextlib
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from orthofit.client.inputs.tables import ReadOptions
from orthofit.client.remote.errands import Errands
from orthofit.client.remote.mailbox import Mailbox
from orthofit.client.runtime.arguments import check_timeout
from orthofit.client.runtime.asking import Ask, agreed_already, confirm
from orthofit.client.runtime.progress import Progress, report_reading, silent
from orthofit.client.stored.files import check_writable
from orthofit.client.stored.invitation import Invitation
from orthofit.client.stored.journal import Journal, SeatRecord, journal_path
from orthofit.common.errors import InputError, OrthofitError, warn

from . import consent
from .analyses.interface import Seating, Share
from .analyses.regression import Regression
from .columns.choice import OwnChoice
from .columns.outcome import JointResult
from .columns.program import study_by_columns
from .columns.site import ColumnSite
from .columns.work import SeatWork, Voice
from .driver import Driver, posted_by
from .protocol.keys import Seal, new_private_key
from .protocol.requests import Program
from .protocol.seat import Seat
from .rows.program import StudyResult

DEFAULT_MIN_CELL = 3

_CHECKS_OWN_ROWS = "checks own rows"  # in the journal

Result = StudyResult | JointResult


class _Declined(OrthofitError):
    """The owner has not agreed. To a seat, an `InputError` would mean that the study is to end for all."""


@dataclass(frozen=True)
class JoinOptions:
    """`min_cell` is None for the default, or for what this seat chose when it first joined."""

    min_cell: int | None = None
    timeout: float | None = None
    ca: str | None = None
    choice: OwnChoice = field(default_factory=OwnChoice)

    def __post_init__(self) -> None:
        if self.min_cell is not None and not (isinstance(self.min_cell, int) and 0 <= self.min_cell <= 10**9):
            raise InputError(f"--min-cell must be a whole number, 0 or more, not {self.min_cell!r}")
        check_timeout(self.timeout)


def open_mailbox(invitation: Invitation, ca: str | None) -> Mailbox:
    return Mailbox(invitation.master, invitation.study, invitation.seat, invitation.token, ca)


def open_journal(path: Path, invitation: Invitation) -> Journal:
    """The journal beside the invitation at `path`."""
    journal = Journal(journal_path(path))
    if journal.seat and (journal.seat.terms, journal.seat.number) != (invitation.terms(), invitation.seat):
        journal.close()
        raise InputError(
            f"{journal.path} belongs to another invitation than {path}, or the invitation has been changed. "
            "Put the first invitation back, or keep a new one in a folder of its own."
        )
    return journal


def count_posted(invitation: Invitation, ca: str | None) -> int | OrthofitError:
    """How many messages the master has from this seat, or why it does not say. It is given only a moment."""
    try:
        with contextlib.closing(open_mailbox(invitation, ca)) as mailbox:
            return posted_by(invitation, mailbox.status_at_once())
    except OrthofitError as error:
        return error


class Participant(AbstractContextManager["Participant"]):
    """An owner with its invitation and its table. Nothing is sent before `run`, which the owner must have agreed to.

    `notify` takes the warnings that are about this owner's own table.
    """

    def __init__(
        self,
        path: Path,
        table: object,
        reading: ReadOptions,
        options: JoinOptions,
        notify: Callable[[str], None] = warn,
        progress: Progress = silent,
    ) -> None:
        self.invitation = invitation = Invitation.load(path)
        self._options, self._notify = options, notify
        self._ask: Ask = agreed_already
        self._errands: Errands | None = None
        with ExitStack() as stack:
            self._journal = stack.enter_context(open_journal(path, invitation))
            self.mailbox = stack.enter_context(contextlib.closing(open_mailbox(invitation, options.ca)))
            self._min_cell = self._check_journal(options.min_cell)
            progress("reading")
            self._site = self._read(table, reading, progress)
            stack.push(self._site)
            self._check_table()
            self._closing = stack.pop_all()

    def __exit__(self, *details: object) -> None:
        self._closing.close()

    def abandon(self) -> None:
        """Make `run` end soon, from another thread."""
        for connection in filter(None, (self.mailbox, self._errands)):
            connection.abandoned.set()

    def _read(self, table: object, reading: ReadOptions, progress: Progress) -> Share[StudyResult] | ColumnSite:
        invitation, choice, report = self.invitation, self._options.choice, partial(report_reading, progress)
        if invitation.split == "columns":
            return ColumnSite(table, invitation, choice, reading, self._min_cell, report)
        for name in (name for name, given in vars(choice).items() if given):
            raise InputError(f"--{name} is for a study by columns. In this one, by rows, the invitation has the model.")
        analysis = Regression(invitation.model, invitation.version, self._checks_own_rows)
        return analysis.prepare(table, reading, Seating(invitation.owners, invitation.seat, self._min_cell), report)

    def _check_journal(self, min_cell: int | None) -> int:
        """Returns the seat's --min-cell."""
        joined = self._journal.seat
        if joined is None:
            check_writable(self._journal.path)
            return DEFAULT_MIN_CELL if min_cell is None else min_cell
        if joined.refusal:
            raise InputError(joined.refusal)
        if min_cell not in (None, joined.min_cell):
            raise InputError(f"this seat joined with --min-cell {joined.min_cell}, which cannot change during a study")
        return joined.min_cell

    def _check_table(self) -> None:
        if self._journal.seat and self._journal.seat.fingerprint != self._site.fingerprint:
            raise InputError(
                "the table has changed since this seat joined, or is read with other flags. Two different tables "
                "would give a wrong fit, and could give their difference away. Join with the table as it "
                "was, or ask for a new study."
            )
        for note in self._site.table.notes if isinstance(self._site, ColumnSite) else self._site.notes:
            self._notify(note)

    def seek_consent(self, ask: Ask) -> None:
        """Raise unless the owner agrees to join, or has agreed in an earlier run. `ask` takes later questions too."""
        self._ask = ask
        if self._journal.seat is None:
            screen = consent.question(self.invitation, self._site)
            confirm(ask, screen, "Join?", "you have not joined, and nothing has been sent.")
            if ask is agreed_already and self._min_cell and not self.invitation.guards_at_sender:  # it shows no screen
                self._notify(consent.EARLIER_INVITATION[self.invitation.split])

    def run(self, progress: Progress = silent, tell: Callable[[str], None] = lambda news: None) -> Result:
        """Go on until the study ends. Calling this is the owner's consent. `tell` takes news that is no warning."""
        invitation, journal = self.invitation, self._journal
        driver = Driver(invitation, journal, self.mailbox, self._options.timeout, progress)
        if journal.seat is None:
            driver.catch_up_master()  # if the master or the token is wrong, the owner is bound to nothing yet
            terms = invitation.terms(), invitation.seat
            journal.begin(SeatRecord(*terms, new_private_key(), self._site.fingerprint, self._min_cell, time.time()))
        assert journal.seat is not None
        is_earlier = invitation.split == "rows" and not invitation.guards_at_sender
        if is_earlier and not journal.steps() and journal.kept(_CHECKS_OWN_ROWS) is None:
            journal.keep(_CHECKS_OWN_ROWS, b"")
        program = self._program(Voice(tell, self._notify, progress, self._confirm_columns))
        seal = Seal(bytes.fromhex(invitation.secret), invitation.terms())
        try:
            return driver.drive(Seat(invitation.owners, invitation.seat, seal, journal.seat.private_key, program))
        except _Declined as declined:
            raise InputError(str(declined)) from None

    @property
    def _checks_own_rows(self) -> bool:
        """False for a seat that began an earlier invitation's study under a release that had no such checks."""
        journal = self._journal
        return self.invitation.guards_at_sender or not journal.steps() or journal.kept(_CHECKS_OWN_ROWS) is not None

    def _confirm_columns(self, brought: list[tuple[int, list[str]]], rows: int) -> None:
        refusal = (
            "your part has not been sent, and the study waits. Join again to go on, or end it with `study delete`."
        )
        try:
            confirm(self._ask, consent.others_columns(self.invitation, brought, rows), "Send your part?", refusal)
        except InputError as error:
            raise _Declined(str(error)) from None

    def _program(self, voice: Voice) -> Program[Result]:
        invitation, site = self.invitation, self._site
        if isinstance(site, Share):
            return site.program(voice.warn)
        self._errands = Errands(invitation.master, invitation.study, invitation.token, self._options.ca)
        self._errands.give_up_at = self.mailbox.give_up_at
        self._closing.callback(self._errands.close)
        work = SeatWork(site, invitation, self._journal, self._errands, voice)
        self._closing.callback(work.close)
        return study_by_columns(work, invitation.owners, invitation.guards_at_sender)
