"""A seat's journal, an SQLite file beside its invitation.

It holds the seat's private key, its table's fingerprint, and each message from before it is sent. A step's message can
be written once only. That is what keeps a pad from being used twice, even if two processes join at the same time.

Version 2 adds what a seat in a study by columns has to keep between steps. A journal moves to it with the first such
item, so that of a study by rows stays at version 1.
"""

import os
import sqlite3
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from orthofit.common.errors import ConflictError, InputError, OrthofitError, StorageError
from orthofit.common.states import Ending

from .files import cause_of

FORMAT_VERSION = 2
_APPLICATION_ID = 0x6F666A6C  # "ofjl"

_SCHEMA = [
    """CREATE TABLE seat (
        only INTEGER PRIMARY KEY CHECK (only = 1), terms BLOB NOT NULL, number INTEGER NOT NULL,
        private_key BLOB NOT NULL, fingerprint TEXT NOT NULL, min_cell INTEGER NOT NULL, joined REAL NOT NULL,
        refusal TEXT)""",
    """CREATE TABLE steps (
        step INTEGER PRIMARY KEY, written REAL NOT NULL, words TEXT NOT NULL, ending TEXT, sealed BLOB NOT NULL,
        delivered REAL, record BLOB)""",
    f"PRAGMA application_id = {_APPLICATION_ID}",
    "PRAGMA user_version = 1",
]
_VERSION_2 = [
    """CREATE TABLE IF NOT EXISTS kept (
        name TEXT PRIMARY KEY, written REAL NOT NULL, words TEXT NOT NULL, content BLOB NOT NULL)""",
    "PRAGMA user_version = 2",
]


@dataclass(frozen=True)
class SeatRecord:
    """What was fixed when the owner agreed to join. `refusal` says why the study has ended, if a seat refused."""

    terms: bytes
    number: int
    private_key: bytes = field(repr=False)
    fingerprint: str
    min_cell: int
    joined: float
    refusal: str | None = None


@dataclass(frozen=True)
class Entry:
    """This seat's message in one step. `record` is what the seat learnt from the step, once it has closed."""

    step: int
    written: float
    words: str
    ending: Ending | None
    sealed: bytes
    delivered: float | None
    record: bytes | None


def journal_path(invitation: Path) -> Path:
    stem = invitation.stem if invitation.suffix == ".invite" else invitation.name
    return invitation.with_name(f"{stem}.journal")


class Journal(AbstractContextManager["Journal"]):
    """`seat` is None until `begin` is called, and until then nothing is written.

    `mark_delivered` and `close_step` reach the disk with the next write or `flush`, which spares it two syncs in three.
    If a crash loses them, the seat only posts or fetches the same messages again.

    A `brief` journal lasts for one question, and is never copied. It has a write-ahead log, which needs fewer syncs.
    """

    def __init__(self, path: Path, brief: bool = False) -> None:
        self.path, self._brief = path, brief
        self._db: sqlite3.Connection | None = None
        self._deferred: list[tuple[Any, ...]] = []
        self.seat: SeatRecord | None = None
        if path.exists():
            try:
                self.seat = self._read_seat()
            except BaseException:
                self.close()
                raise

    def close(self) -> None:
        if self._db:
            self._db.close()

    def __exit__(self, *details: object) -> None:
        self.close()

    def _run(self, statement: str, *values: object) -> list[Any]:
        try:
            if self._db is None:
                self._db = sqlite3.connect(self.path, timeout=60, isolation_level=None, check_same_thread=False)
                # EXTRA also syncs the folder, without which a power cut could undo a write.
                self._db.executescript("PRAGMA synchronous = EXTRA; PRAGMA fullfsync = ON; PRAGMA temp_store = MEMORY")
                if self._brief:
                    self._db.execute("PRAGMA journal_mode = WAL")
            return self._db.execute(statement, values).fetchall()
        except sqlite3.IntegrityError:
            raise self._in_use() from None
        except sqlite3.OperationalError as error:
            raise self._failure(error) from error
        except sqlite3.Error as error:
            raise InputError(f"{self.path} is damaged, or is not an orthofit journal ({error})") from error

    def _in_use(self) -> ConflictError:
        return ConflictError(
            f"another `study join` is using {self.path}, and so has this seat. Let it go on, or stop it first."
        )

    def _failure(self, error: sqlite3.OperationalError) -> OrthofitError:
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF  # the rest of it is detail
        if code == sqlite3.SQLITE_BUSY:
            return self._in_use()
        if code == sqlite3.SQLITE_FULL:
            return self._unwritable("the disk is full")
        # SQLite has no word of its own for a quota, or for a disk that has no room for another file.
        may_be_full = code in (sqlite3.SQLITE_IOERR, sqlite3.SQLITE_CANTOPEN)
        advice = ". If its disk or your quota is full, free some space and join again." * may_be_full
        return StorageError(f"cannot use the journal {self.path}: {error}{advice}")

    def _unwritable(self, cause: str) -> StorageError:
        return StorageError(
            f"cannot write the journal {self.path}: {cause}. Nothing is lost: once it can be written, join again. "
            "Do not delete the journal."
        )

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        self._run("BEGIN IMMEDIATE")
        try:
            yield
            self._run("COMMIT")
        finally:
            if self._db and self._db.in_transaction:
                self._run("ROLLBACK")

    def _write(self, *statements: tuple[Any, ...]) -> None:
        """Run these, each with its values, in one transaction with the deferred ones."""
        deferred, self._deferred = self._deferred, []
        with self._transaction():
            for statement in (*deferred, *statements):
                self._run(*statement)

    def _version(self) -> int:
        return int(self._run("PRAGMA user_version")[0][0])

    def _read_seat(self) -> SeatRecord | None:
        if not self._run("SELECT name FROM sqlite_master"):
            return None  # its first write was cut short
        if self._run("PRAGMA application_id") != [(_APPLICATION_ID,)]:
            raise InputError(f"{self.path} is not an orthofit journal. Move it away.")
        if (version := self._version()) > FORMAT_VERSION:
            raise InputError(
                f"{self.path} has format version {version}, and this orthofit reads up to {FORMAT_VERSION}. Upgrade it."
            )
        rows = self._run("SELECT terms, number, private_key, fingerprint, min_cell, joined, refusal FROM seat")
        if not rows:
            raise InputError(f"{self.path} is damaged: it has no key")
        return SeatRecord(*rows[0])

    def begin(self, seat: SeatRecord) -> None:
        """Create the journal, for its owner's eyes alone."""
        try:
            os.close(os.open(self.path, os.O_CREAT | os.O_WRONLY, 0o600))
            os.chmod(self.path, 0o600)
        except OSError as error:
            raise self._unwritable(cause_of(error)) from error
        with self._transaction():
            self.check_not_begun()
            for statement in _SCHEMA:
                self._run(statement)
            self._run("INSERT INTO seat VALUES (1, ?, ?, ?, ?, ?, ?, ?)", *vars(seat).values())
        self.seat = seat

    def check_not_begun(self) -> None:
        """Raise if another process has begun this journal since it was opened here."""
        if self.seat is None and self.path.exists() and self._read_seat():
            raise self._in_use()

    def steps(self) -> int:
        """The number of steps that have a message."""
        return int(self._run("SELECT count(*) FROM steps")[0][0]) if self.seat else 0

    def has_ended(self) -> bool:
        """Whether it records the study's end, after which the seat sends nothing."""
        last = self.entry(self.steps()) if self.seat else None
        return bool((self.seat and self.seat.refusal) or (last and last.ending and last.delivered))

    def entry(self, step: int) -> Entry | None:
        rows = self._run("SELECT * FROM steps WHERE step = ?", step)
        return Entry(*rows[0]) if rows else None

    def add(self, step: int, words: str, ending: Ending | None, sealed: bytes) -> Entry:
        entry = Entry(step, time.time(), words, ending, sealed, None, None)
        self._write(("INSERT INTO steps VALUES (?, ?, ?, ?, ?, ?, ?)", *vars(entry).values()))
        return entry

    def mark_delivered(self, step: int) -> None:
        self._deferred.append(
            ("UPDATE steps SET delivered = ? WHERE step = ? AND delivered IS NULL", time.time(), step)
        )

    def close_step(self, step: int, record: bytes) -> None:
        self._deferred.append(("UPDATE steps SET record = ? WHERE step = ?", record, step))

    def flush(self) -> None:
        if self._deferred:
            self._write()

    def kept(self, name: str) -> bytes | None:
        rows = self._run("SELECT content FROM kept WHERE name = ?", name) if self._version() >= 2 else []
        return rows[0][0] if rows else None

    def keep(self, name: str, content: bytes, words: str = "") -> None:
        """Store an item, once only. If it precedes an upload, `words` say what that holds, for the log."""
        migration = [(statement,) for statement in _VERSION_2] if self._version() < 2 else []
        self._write(*migration, ("INSERT INTO kept VALUES (?, ?, ?, ?)", name, time.time(), words, content))

    def uploads(self) -> list[tuple[float, str]]:
        """When each upload began, and what it holds."""
        return self._run("SELECT written, words FROM kept WHERE words != ''") if self._version() >= 2 else []

    def note_refusal(self, text: str) -> None:
        self._run("UPDATE seat SET refusal = ?", text)
