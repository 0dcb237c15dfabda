"""The SQLite file of a state folder: its schema, its lock and its connections.

A durable database is written by a thread of its own, which syncs every transaction. The event loop reads through a
second connection, which never waits for that thread and sees a transaction only once it is on the disk.

The tables hold the following. The scripts below show which version added each.

    datasets        a data set's shape, any damage, and when it was last uploaded to
    blocks          a block's checksum and check vectors, and in an object store its ETag
    jobs            options, status, checkpoint, operand and result. A study's gradient job has its preconditioner
                    as operand, and an ended product keeps only its operand's checksum.
    studies         times, the messages' total size, and the first seat that refused
    seats           the SHA-256 of a seat's token, the number of steps that it has posted, and its ending
    messages        each message's ending, size and SHA-256. `pieces` has its sealed bytes, 256 KiB to a row.
    object_folders  the store and folder of a data set's objects. The row stays until the folder's last sweep.
    networks        a random salt, the number of the latest question, and the sites' sealed key
    members         roles and the SHA-256 of the invitation's token; after joining, that of the member's own token,
                    and its public keys
    questions       each kept question's analyst, time, SHA-256 and sealed bytes, whether its analyst has received
                    the outcome, its `turn` in the line, and the number of its `attempt`
    pauses          the sites that have paused a question's present attempt, and whether each holds it
    answers         each answer's size, and whether it is a refusal. `answer_pieces` has its sealed bytes.

A master migrates an earlier version when it starts, in one transaction, so a failure leaves that version whole. An
upload that was unfinished before version 4 counts as last used at the migration.
"""

import asyncio
import fcntl
import io
import sqlite3
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from orthofit.common.errors import InputError, NotFoundError, OrthofitError, StorageError

from .packed import Readable
from .syncing import make_folder

_SMALL_BLOB_BYTES = 2**20
_KEPT_LOG_BYTES = 2**24  # after a large result, the write-ahead log shrinks to this

_VERSION_1 = """
CREATE TABLE datasets (id TEXT PRIMARY KEY, spec TEXT NOT NULL, bytes INTEGER NOT NULL, damage TEXT);
CREATE TABLE blocks (
    dataset TEXT NOT NULL REFERENCES datasets ON DELETE CASCADE, block INTEGER NOT NULL,
    bytes INTEGER NOT NULL, checksum TEXT NOT NULL, probe BLOB NOT NULL, PRIMARY KEY (dataset, block));
CREATE TABLE jobs (
    id TEXT PRIMARY KEY, dataset TEXT NOT NULL REFERENCES datasets ON DELETE CASCADE,
    created REAL NOT NULL, plan TEXT NOT NULL, running INTEGER NOT NULL, status TEXT NOT NULL,
    checkpoint BLOB, operand BLOB, result BLOB);
CREATE INDEX jobs_by_dataset ON jobs (dataset);
"""
_VERSION_2 = """
CREATE TABLE studies (
    id TEXT PRIMARY KEY, created REAL NOT NULL, updated REAL NOT NULL, step_began REAL NOT NULL,
    bytes INTEGER NOT NULL, refused_by INTEGER);
CREATE TABLE seats (
    study TEXT NOT NULL REFERENCES studies ON DELETE CASCADE, seat INTEGER NOT NULL,
    token_hash TEXT NOT NULL, posted INTEGER NOT NULL, ending TEXT, PRIMARY KEY (study, seat));
CREATE TABLE messages (
    study TEXT NOT NULL REFERENCES studies ON DELETE CASCADE, step INTEGER NOT NULL, seat INTEGER NOT NULL,
    ending TEXT, bytes INTEGER NOT NULL, digest TEXT NOT NULL, PRIMARY KEY (study, step, seat));
CREATE TABLE pieces (
    study TEXT NOT NULL REFERENCES studies ON DELETE CASCADE, step INTEGER NOT NULL, seat INTEGER NOT NULL,
    piece INTEGER NOT NULL, data BLOB NOT NULL, PRIMARY KEY (study, step, seat, piece));
"""
_VERSION_3 = """
CREATE TABLE object_folders (
    name TEXT PRIMARY KEY, store TEXT NOT NULL, blocks INTEGER NOT NULL,
    dataset TEXT UNIQUE REFERENCES datasets ON DELETE SET NULL, emptied REAL);
ALTER TABLE blocks ADD COLUMN etag TEXT;
"""
_VERSION_4 = """
ALTER TABLE datasets ADD COLUMN last_upload REAL;
UPDATE datasets SET last_upload = CAST(strftime('%s', 'now') AS REAL);
"""
_VERSION_5 = """
CREATE TABLE networks (
    id TEXT PRIMARY KEY, salt TEXT NOT NULL UNIQUE, created REAL NOT NULL, asked INTEGER NOT NULL, sealed_key BLOB);
CREATE TABLE members (
    network TEXT NOT NULL REFERENCES networks ON DELETE CASCADE, member INTEGER NOT NULL, invitation TEXT NOT NULL,
    site INTEGER NOT NULL, analyst INTEGER NOT NULL, token_hash TEXT, keys TEXT, PRIMARY KEY (network, member));
CREATE TABLE questions (
    network TEXT NOT NULL REFERENCES networks ON DELETE CASCADE, number INTEGER NOT NULL, analyst INTEGER NOT NULL,
    bytes INTEGER NOT NULL, digest TEXT NOT NULL, asked REAL NOT NULL, received INTEGER NOT NULL,
    turn INTEGER NOT NULL, attempt INTEGER NOT NULL, sealed BLOB NOT NULL, PRIMARY KEY (network, number));
CREATE TABLE pauses (
    network TEXT NOT NULL, question INTEGER NOT NULL, site INTEGER NOT NULL, holds INTEGER NOT NULL,
    PRIMARY KEY (network, question, site), FOREIGN KEY (network, question) REFERENCES questions ON DELETE CASCADE);
CREATE TABLE answers (
    network TEXT NOT NULL, question INTEGER NOT NULL, site INTEGER NOT NULL,
    bytes INTEGER NOT NULL, refusal INTEGER NOT NULL, PRIMARY KEY (network, question, site),
    FOREIGN KEY (network, question) REFERENCES questions ON DELETE CASCADE);
CREATE TABLE answer_pieces (
    network TEXT NOT NULL, question INTEGER NOT NULL, site INTEGER NOT NULL,
    piece INTEGER NOT NULL, data BLOB NOT NULL, PRIMARY KEY (network, question, site, piece),
    FOREIGN KEY (network, question) REFERENCES questions ON DELETE CASCADE);
"""
# Each script makes its version from the one before. A new database is of version 0, and runs them all.
_MIGRATIONS = _VERSION_1, _VERSION_2, _VERSION_3, _VERSION_4, _VERSION_5
FORMAT_VERSION = len(_MIGRATIONS)


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        raise StorageError(f"the master cannot use its database: {error}") from error


class Database:
    """`master.db`. It locks the folder, so that only one master uses it at a time."""

    def __init__(self, folder: Path, durable: bool) -> None:
        self._path = folder / "master.db"
        try:
            make_folder(folder, durable, 0o700)
            self._lock = (folder / "lock").open("a")
        except OSError as error:
            raise InputError(f"cannot keep state in {folder}: {error.strerror}") from error
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            raise OrthofitError(f"another master is using {folder}. Stop it, or choose another --state.") from error
        try:
            self._writer = self._open(durable)
            self._reader = self._connect() if durable else self._writer
        except sqlite3.Error as error:
            raise StorageError(f"cannot open {self._path}: {error}") from error
        self._thread = ThreadPoolExecutor(1) if durable else None

    def _connect(self) -> sqlite3.Connection:
        db = sqlite3.connect(self._path, isolation_level=None, check_same_thread=False)
        db.execute("PRAGMA temp_store = MEMORY")  # SQLite's temporary folder may be absent or read-only
        return db

    def _open(self, durable: bool) -> sqlite3.Connection:
        db, folder = self._connect(), self._path.parent
        (version,) = db.execute("PRAGMA user_version").fetchone()
        if version > FORMAT_VERSION:
            raise InputError(f"{folder} holds state of format {version}, from a later orthofit. Upgrade this one.")
        if version < 0 or (version == 0 and db.execute("SELECT name FROM sqlite_master").fetchall()):
            raise InputError(f"{self._path} is another program's database. Choose another --state.")
        db.execute(f"PRAGMA synchronous = {'FULL' if durable else 'OFF'}")
        db.execute("PRAGMA fullfsync = ON")  # on macOS, a plain sync stops at the drive's cache
        db.execute("PRAGMA page_size = 16384")  # quicker for long vectors; it affects a new file only
        # Some builds of SQLite overwrite what they delete, through the log. That is slow, and a study that has filled
        # the disk could never be deleted.
        db.execute("PRAGMA secure_delete = FAST")
        db.execute("PRAGMA journal_mode = WAL")
        db.execute(f"PRAGMA journal_size_limit = {_KEPT_LOG_BYTES}")
        db.execute("PRAGMA foreign_keys = ON")
        if version < FORMAT_VERSION:
            with db:  # one transaction, so a failure or a crash leaves the old version whole
                db.executescript(f"BEGIN; {''.join(_MIGRATIONS[version:])} PRAGMA user_version = {FORMAT_VERSION};")
        return db

    def close(self) -> None:
        if self._thread:
            self._thread.shutdown()
        self._reader.close()
        self._writer.close()
        self._lock.close()

    def read(self, statement: str, *values: object) -> list[Any]:
        with _explained():
            return self._reader.execute(statement, values).fetchall()

    @contextmanager
    def snapshot(self) -> Iterator[None]:
        """Reads inside this block see one state, whatever the writing thread does. The block must not `await`."""
        if self._reader.in_transaction:
            yield
            return
        self.read("BEGIN")
        try:
            yield
        finally:
            self._reader.rollback()

    @contextmanager
    def read_blob(self, job: str, column: str) -> Iterator[tuple[Readable, int]]:
        """A blob in a job's row as a file, with its size, which is 0 for NULL.

        A large one gets a connection of its own, since an open blob keeps its connection from seeing later writes.
        """

        def find(db: sqlite3.Connection, expression: str) -> Any:
            for row in db.execute(f"SELECT length({column}), {expression} FROM jobs WHERE id = ?", [job]).fetchall():
                return row
            raise NotFoundError(f"the master has no job {job}")

        small = f"CASE WHEN length({column}) <= {_SMALL_BLOB_BYTES} THEN CAST({column} AS BLOB) END"
        with _explained():
            size, content = find(self._reader, small)
        if content is not None or not size:
            yield io.BytesIO(content or b""), size or 0
            return
        with _explained(), closing(self._connect()) as db:
            db.execute("BEGIN")  # or the job could be deleted between finding its row and opening it
            with db.blobopen("jobs", column, find(db, "rowid")[1], readonly=True) as blob:
                yield blob, len(blob)

    async def _run(self, work: Callable[[], object]) -> None:
        """Writes are made in the order of the calls."""
        with _explained():
            if self._thread:
                await asyncio.get_running_loop().run_in_executor(self._thread, work)
            else:
                work()

    async def transact(self, work: Callable[[sqlite3.Connection], object]) -> None:
        """Run `work` as one transaction."""

        def run() -> None:
            with self._writer:  # commits, or rolls back
                self._writer.execute("BEGIN IMMEDIATE")
                work(self._writer)

        await self._run(run)

    async def write(self, statement: str, *values: object) -> None:
        """Run one statement as a transaction of its own.

        Inside a BEGIN, SQLite would keep a copy of every page that a large deletion changes, in memory.
        """
        await self._run(lambda: self._writer.execute(statement, values).fetchall())
