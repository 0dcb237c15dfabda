"""A member's home: the folder that has its keys, the roster, and a site's policy and ledger or an analyst's results."""

import os
import re
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from os import PathLike
from pathlib import Path

from orthofit.common.errors import ConflictError, InputError, StorageError

from . import policy
from .files import read_json, refusal_to_write, validate, write_json, write_whole
from .ledger import Ledger, Taken, event
from .membership import Identity, Roster
from .questions import Questions

_MEMBER, _ROSTER = "member.json", "roster.json"
_HEALTHY_SECONDS = 180.0  # longer than a poll that dies without a word takes to time out


def find_home(given: str | PathLike[str] | None) -> Path:
    if not (folder := given or os.environ.get("ORTHOFIT_HOME")):
        raise InputError("name your home, the folder that you gave to `network join`, with --home or ORTHOFIT_HOME")
    return Path(folder).expanduser()


class Home:
    def __init__(self, folder: Path) -> None:
        if not self.exists(folder):
            raise InputError(f"{folder} is no member's home. Make one with: orthofit network join INVITE --home HOME")
        self.folder, self.policy_path = folder, folder / "policy.toml"
        self.identity = validate(read_json(folder / _MEMBER, "a member's keys", 2**20), folder / _MEMBER, Identity)

    @staticmethod
    def exists(folder: Path) -> bool:
        """A file of no bytes is what is left if the first write was cut short."""
        try:
            return (folder / _MEMBER).stat().st_size > 0
        except (FileNotFoundError, NotADirectoryError):
            return False
        except OSError as error:
            raise InputError(f"cannot read {folder}: {error.strerror}") from error

    @classmethod
    def create(cls, folder: Path, identity: Identity) -> "Home":
        try:
            folder.mkdir(0o700, parents=True, exist_ok=True)
            if any(path.name not in (_MEMBER, "lost+found") and path.suffix != ".partial" for path in folder.iterdir()):
                raise InputError(f"{folder} is not empty. A home needs a folder of its own.")
            folder.chmod(0o700)
            if not cls.exists(folder):
                (folder / _MEMBER).unlink(missing_ok=True)
        except OSError as error:
            raise refusal_to_write(f"cannot make the home {folder}", error) from error
        identity.save(folder / _MEMBER)
        return cls(folder)

    def discard(self) -> None:
        """Undo `create`, for keys that the master has not taken."""
        (self.folder / _MEMBER).unlink()

    def roster(self) -> Roster | None:
        """None until all members have joined."""
        if not (path := self.folder / _ROSTER).exists():
            return None
        roster = validate(read_json(path, "a roster", 2**20), path, Roster)
        if len(roster.keys) != len(self.identity.members):
            raise InputError(f"{path} is damaged: it has not one pair of keys for each member")
        return roster

    def save_roster(self, roster: Roster) -> None:
        if self.identity.name in self.identity.sites and not self.policy_path.exists():
            write_whole(self.policy_path, policy.DEFAULTS.encode())
        if self.identity.name in self.identity.sites and not (self.folder / _ROSTER).exists():
            with self.ledger() as ledger:
                ledger.note(event(None, "joined", f"{self.identity.name} joined network {self.identity.network}"))
        write_json(self.folder / _ROSTER, roster)

    def ledger(self) -> Ledger:
        return Ledger(self.folder / "ledger.db")

    def questions(self) -> Questions:
        return Questions(self.folder / "results.db")

    def journal_path(self, question: Taken) -> Path:
        return self.folder / f"question-{question.number}-{question.attempt}.journal"

    def drop_journals(self, number: int) -> None:
        """The ledger has their words. Their keys and sums are of no more use, and should not outlast the attempt."""
        for path in self.folder.glob(f"question-{number}-*"):
            if re.fullmatch(r"question-\d+-\d+\.journal(-wal|-shm|-journal)?", path.name):
                path.unlink(missing_ok=True)

    # A running site

    @contextmanager
    def serving(self, patience: float = 2.0) -> Iterator[None]:
        """Hold the lock that keeps a second `site serve` out. It ends with the process, on any system."""
        try:
            lock = sqlite3.connect(
                self.folder / "serving", timeout=patience, isolation_level=None, check_same_thread=False
            )
        except sqlite3.Error as error:
            raise StorageError(f"cannot write in {self.folder}: {error}") from error
        with closing(lock):
            try:
                lock.execute("PRAGMA journal_mode = OFF")
                lock.execute("BEGIN EXCLUSIVE")
            except sqlite3.Error as error:
                if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                    raise StorageError(f"cannot write in {self.folder}: {error}") from error
                raise ConflictError(f"another `site serve` is using {self.folder}. Stop it first.") from None
            yield

    def note_contact(self) -> None:
        with suppress(OSError):  # the health check then fails, which is right for a home that cannot be written
            (self.folder / "contact").touch()

    def find_fault(self) -> str | None:
        """Why the site is not healthy, or None if it is."""
        with suppress(ConflictError), self.serving(patience=0):
            return "no `site serve` is running in this home"
        with suppress(OSError):
            if time.time() - (self.folder / "contact").stat().st_mtime <= _HEALTHY_SECONDS:
                return None
        return f"the site is running, but has not heard from the master in the last {_HEALTHY_SECONDS:.0f} s"
