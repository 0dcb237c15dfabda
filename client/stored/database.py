"""An SQLite file in a home, with a format's mark and version. A write is on the disk when it returns."""

import os
import sqlite3
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar, Self

from orthofit.common.errors import InputError, StorageError

from .files import cause_of


class Database:
    """A subclass says `what` it is, gives its `mark`, and has the statements that make each version in `migrations`.

    Several threads and processes may use one file.
    """

    what: ClassVar[str]
    mark: ClassVar[int]
    migrations: ClassVar[Sequence[Sequence[str]]]

    def __init__(self, path: Path) -> None:
        self.path, self._lock = path, threading.RLock()
        try:
            if not path.exists():  # closing any descriptor of the file would drop this process's locks on it
                for stale in ("-wal", "-shm"):  # those of a file that has been moved away
                    Path(f"{path}{stale}").unlink(missing_ok=True)
                os.close(os.open(path, os.O_CREAT | os.O_WRONLY, 0o600))
            self._opened = path.stat()
        except OSError as error:
            raise StorageError(f"cannot write {path}: {cause_of(error)}") from error
        with self._explained():
            self._db = sqlite3.connect(path, timeout=60, isolation_level=None, check_same_thread=False)
        try:
            for setting in ("synchronous = FULL", "fullfsync = ON", "temp_store = MEMORY"):
                self.run(f"PRAGMA {setting}")
            if self._version() < len(self.migrations):
                self._migrate()
        except BaseException:
            self.close()
            raise

    def _version(self) -> int:
        (version,), (mark,) = self.run("PRAGMA user_version")[0], self.run("PRAGMA application_id")[0]
        if mark != self.mark and self.run("SELECT name FROM sqlite_master"):
            raise InputError(f"{self.path} is not an orthofit {self.what}. Move it away.")
        if version > (newest := len(self.migrations)):
            raise InputError(
                f"{self.path} has format version {version}, and this orthofit reads up to {newest}. Upgrade it."
            )
        return int(version)

    def _migrate(self) -> None:
        self.run("PRAGMA journal_mode = WAL")
        with self.transaction():
            for statement in (each for version in self.migrations[self._version() :] for each in version):
                self.run(statement)
            self.run(f"PRAGMA application_id = {self.mark}")
            self.run(f"PRAGMA user_version = {len(self.migrations)}")

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            raise StorageError(f"cannot use {self.path}: {error}") from error
        except sqlite3.Error as error:
            raise InputError(f"{self.path} is damaged, or is not an orthofit {self.what} ({error})") from error

    def run(self, statement: str, *values: object) -> list[Any]:
        with self._lock, self._explained():
            return self._db.execute(statement, values).fetchall()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        with self._lock:
            self.run("BEGIN IMMEDIATE")
            try:
                yield
                self.run("COMMIT")
            finally:
                if self._db.in_transaction:
                    self.run("ROLLBACK")

    def is_in_place(self) -> bool:
        """False once the file has been removed or replaced."""
        try:
            return os.path.samestat(self._opened, self.path.stat())
        except FileNotFoundError:
            return False

    def close(self) -> None:
        self._db.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self.close()
