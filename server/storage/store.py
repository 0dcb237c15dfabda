"""The master's records in SQLite. `database` describes them. A write is on the disk when it returns."""

import sqlite3
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import ValidationError

from orthofit.common import wire
from orthofit.common.blocks import Array, Layout
from orthofit.common.checks import Probe
from orthofit.common.errors import InputError, NotFoundError, StorageError
from orthofit.common.records import ProbeRecord, describe
from orthofit.common.schemas import JobStatus, NewDataset
from orthofit.server.scheduling.job import Plan

from .blocks import DamagedBlockError
from .database import Database
from .packed import ArrayStream, open_map
from .records import CheckpointRecord, PlanRecord

_NOTE_UPLOAD = "UPDATE datasets SET last_upload = ? WHERE id = ?"


class DamagedRecordError(StorageError):
    """A row of the database does not hold what the master writes there."""


class ObjectFolder(NamedTuple):
    """Where a data set's objects are: under `name`, in the `store` s3://BUCKET/PREFIX."""

    name: str
    store: str
    blocks: int


@contextmanager
def _parsing(what: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        cause = describe(error) if isinstance(error, ValidationError) else str(error)
        raise DamagedRecordError(f"{what} is damaged in master.db ({cause}). Delete it, and submit again.") from error


def _write_array(db: sqlite3.Connection, job: str, column: str, array: Array, **fields: str) -> None:
    """Store a map of `fields` and the array, named like its column. SQLite would copy a bound value twice."""
    size, pieces = ArrayStream.of(array).pack(fields, column)
    for (row,) in db.execute("SELECT rowid FROM jobs WHERE id = ?", [job]).fetchall():
        db.execute(f"UPDATE jobs SET {column} = zeroblob(?) WHERE rowid = ?", [size, row])
        with db.blobopen("jobs", column, row) as blob:
            for piece in pieces:
                blob.write(piece)


class Store:
    """Data sets, blocks and jobs as rows. Reading a row that is damaged raises a `StorageError` that names it."""

    def __init__(self, folder: Path, durable: bool) -> None:
        self.database = self._db = Database(folder, durable)

    def close(self) -> None:
        self._db.close()

    def _value(self, statement: str, *values: object) -> Any:
        """The first value that a query gives, or None."""
        return next((row[0] for row in self._db.read(statement, *values)), None)

    # Data sets

    async def add_dataset(self, spec: NewDataset, folder: ObjectFolder | None = None) -> None:
        def add(db: sqlite3.Connection) -> None:
            row = spec.id, spec.model_dump_json(), spec.layout().bytes, time.time()
            db.execute("INSERT INTO datasets VALUES (?, ?, ?, NULL, ?)", row)
            if folder:
                db.execute("INSERT INTO object_folders VALUES (?, ?, ?, ?, NULL)", [*folder, spec.id])

        await self._db.transact(add)

    def find_dataset(self, id: str) -> NewDataset | None:
        spec = self._value("SELECT spec FROM datasets WHERE id = ?", id)
        with _parsing(f"the shape of data set {id}"):
            return None if spec is None else NewDataset.model_validate_json(spec)

    def dataset(self, id: str) -> NewDataset:
        if spec := self.find_dataset(id):
            return spec
        raise NotFoundError(f"the master has no data set {id}")

    def dataset_ids(self) -> list[str]:
        return [id for (id,) in self._db.read("SELECT id FROM datasets ORDER BY rowid DESC")]

    async def delete_dataset(self, id: str) -> None:
        await self._db.write("DELETE FROM datasets WHERE id = ?", id)

    async def note_upload(self, id: str) -> None:
        await self._db.write(_NOTE_UPLOAD, time.time(), id)

    def unfinished_uploads(self, before: float) -> list[str]:
        """The data sets that have never had all their blocks, and that nothing was uploaded to since `before`."""
        stored = "SELECT total(bytes) FROM blocks WHERE dataset = d.id"
        statement = f"SELECT id FROM datasets d WHERE last_upload < ? AND damage IS NULL AND bytes > ({stored})"
        return [id for (id,) in self._db.read(statement, before)]

    def bytes_reserved(self) -> int:
        """The full size of all data sets, whether or not their blocks have arrived."""
        return int(self._value("SELECT total(bytes) FROM datasets"))

    def bytes_stored(self) -> int:
        return int(self._value("SELECT total(bytes) FROM blocks"))

    def bytes_awaited_on_disk(self) -> int:
        """The size of the blocks that have yet to arrive, leaving out those that go to an object store."""
        on_disk = "NOT EXISTS (SELECT 1 FROM object_folders WHERE dataset = id)"
        reserved = self._value(f"SELECT total(bytes) FROM datasets WHERE {on_disk}")
        return int(reserved - self._value("SELECT total(bytes) FROM blocks WHERE etag IS NULL"))

    def bytes_of_messages(self) -> int:
        """The size of all that is sealed: studies' messages, and networks' keys, questions and answers."""
        totals = [f"(SELECT total(bytes) FROM {table})" for table in ("studies", "questions", "answers")]
        return int(self._value(f"SELECT {' + '.join(totals)} + (SELECT total(length(sealed_key)) FROM networks)"))

    def damage(self, dataset: str) -> str | None:
        """Why a block of the data set was last thrown away, if one ever was."""
        reason: str | None = self._value("SELECT damage FROM datasets WHERE id = ?", dataset)
        return reason

    # Folders in an object store. Their rows outlast their data sets.

    def object_folder(self, dataset: str) -> ObjectFolder | None:
        rows = self._db.read("SELECT name, store, blocks FROM object_folders WHERE dataset = ?", dataset)
        return ObjectFolder(*rows[0]) if rows else None

    def object_stores(self) -> set[str]:
        """The stores that are known to hold objects of this master's, or may."""
        return {url for (url,) in self._db.read("SELECT store FROM object_folders WHERE emptied IS NULL")}

    def deleted_folders(self, store: str) -> list[tuple[ObjectFolder, float | None]]:
        """Each with the time at which it was emptied, if it has been."""
        statement = "SELECT name, store, blocks, emptied FROM object_folders WHERE dataset IS NULL AND store = ?"
        return [(ObjectFolder(*row), emptied) for *row, emptied in self._db.read(statement, store)]

    async def note_emptied(self, folder: ObjectFolder) -> None:
        await self._db.write("UPDATE object_folders SET emptied = ? WHERE name = ?", time.time(), folder.name)

    async def forget_folder(self, folder: ObjectFolder) -> None:
        await self._db.write("DELETE FROM object_folders WHERE name = ?", folder.name)

    # Blocks

    async def add_block(
        self, dataset: str, block: int, size: int, checksum: str, probe: Probe, etag: str | None
    ) -> None:
        packed = wire.pack(ProbeRecord.of(probe).model_dump())

        def add(db: sqlite3.Connection) -> None:
            db.execute("INSERT INTO blocks VALUES (?, ?, ?, ?, ?, ?)", [dataset, block, size, checksum, packed, etag])
            db.execute(_NOTE_UPLOAD, [time.time(), dataset])

        await self._db.transact(add)

    async def discard_block(self, dataset: str, block: int, reason: str) -> None:
        def discard(db: sqlite3.Connection) -> None:
            db.execute("UPDATE datasets SET damage = ? WHERE id = ?", [reason, dataset])
            db.execute("DELETE FROM blocks WHERE dataset = ? AND block = ?", [dataset, block])

        await self._db.transact(discard)

    def checksums(self, dataset: str) -> dict[int, str]:
        return dict(self._db.read("SELECT block, checksum FROM blocks WHERE dataset = ? ORDER BY block", dataset))

    def checksum(self, dataset: str, block: int) -> str | None:
        """None unless the block has been accepted."""
        found: str | None = self._value("SELECT checksum FROM blocks WHERE dataset = ? AND block = ?", dataset, block)
        return found

    def etag(self, dataset: str, block: int) -> str:
        """That of a block's object when it was accepted."""
        etag = self._value("SELECT etag FROM blocks WHERE dataset = ? AND block = ?", dataset, block)
        if isinstance(etag, str) and etag.isascii() and etag.isprintable():
            return etag
        raise DamagedBlockError(dataset, block, "in master.db")

    def probe(self, dataset: str, block: int, layout: Layout) -> Probe:
        """A block's probe. One that cannot be read counts as damage to the block, since an upload makes a new one."""
        packed = self._value("SELECT probe FROM blocks WHERE dataset = ? AND block = ?", dataset, block)
        with suppress(ValueError):
            probe = ProbeRecord.model_validate(wire.unpack(packed)).to_probe()
            if probe.fits(layout):
                return probe
        raise DamagedBlockError(dataset, block, "in master.db")

    # Jobs

    async def add_job(self, plan: Plan, status: JobStatus, operand: Array | None) -> None:
        row = status.id, status.dataset, time.time(), PlanRecord(**asdict(plan)).model_dump_json()

        def add(db: sqlite3.Connection) -> None:
            db.execute("INSERT INTO jobs VALUES (?, ?, ?, ?, 1, ?, NULL, NULL, NULL)", [*row, status.model_dump_json()])
            if operand is not None:
                _write_array(db, status.id, "operand", operand, checksum=ArrayStream.of(operand).checksum())

        await self._db.transact(add)

    async def save_progress(self, jobs: list[tuple[JobStatus, dict[str, Any]]]) -> None:
        """Store the status and the checkpoint of each of these running jobs."""
        statement = "UPDATE jobs SET status = ?, checkpoint = ? WHERE id = ? AND running"
        rows = ((status.model_dump_json(), wire.pack(checkpoint), status.id) for status, checkpoint in jobs)
        await self._db.transact(lambda db: db.executemany(statement, rows))

    async def save_end(self, status: JobStatus, result: Array | None) -> None:
        """Store a job's last status and its result. Of a product's operand, only the checksum is kept."""
        operand = None
        with suppress(DamagedRecordError, NotFoundError):
            if status.kind in ("forward", "backward") and (checksum := self.operand_checksum(status.id)):
                operand = wire.pack({"checksum": checksum})

        def save(db: sqlite3.Connection) -> None:
            changes = "running = 0, status = ?, checkpoint = NULL, operand = ?, result = NULL"
            db.execute(f"UPDATE jobs SET {changes} WHERE id = ?", [status.model_dump_json(), operand, status.id])
            if result is not None:
                _write_array(db, status.id, "result", result)

        await self._db.transact(save)

    def has_job(self, id: str) -> bool:
        return bool(self._value("SELECT 1 FROM jobs WHERE id = ?", id))

    def _job_value(self, id: str, column: str) -> Any:
        for (value,) in self._db.read(f"SELECT {column} FROM jobs WHERE id = ?", id):
            return value
        raise NotFoundError(f"the master has no job {id}")

    def status(self, job: str) -> JobStatus:
        """A job as it was last saved."""
        stored = self._job_value(job, "status")
        with _parsing(f"the status of job {job}"):
            return JobStatus.model_validate_json(stored)

    def plan(self, job: str) -> Plan:
        stored = self._job_value(job, "plan")
        with _parsing(f"the plan of job {job}"):
            return Plan(**PlanRecord.model_validate_json(stored).model_dump())

    def age(self, job: str) -> float:
        """The seconds since the job was created."""
        return time.time() - float(self._job_value(job, "CAST(created AS REAL)"))

    def checkpoint(self, job: str, layout: Layout) -> dict[str, Any]:
        """What a least-squares job's rule can resume from, which is empty if nothing was saved."""
        stored = self._job_value(job, "checkpoint")
        if stored is None:
            return {}
        with _parsing(f"the checkpoint of job {job}"):
            record = CheckpointRecord.model_validate(wire.unpack(stored))
            if record.point.shape != (layout.columns,):
                raise InputError("its point has the wrong length")
        return record.model_dump()

    @contextmanager
    def _open_array(self, job: str, column: str) -> Iterator[tuple[dict[str, Any], ArrayStream | None]]:
        with self._db.read_blob(job, column) as (blob, size):
            with _parsing(f"the {column} of job {job}"):
                content = open_map(blob, size, column) if size else ({}, None)
            yield content

    async def operand(self, job: str, shape: tuple[int, ...]) -> Array:
        """The vector of a running product, or the preconditioner that a running gradient job was given."""
        with self._open_array(job, "operand") as (_, operand), _parsing(f"the operand of job {job}"):
            if operand is None or operand.shape != shape:
                raise InputError("it has the wrong length")
            return await operand.gather()

    def operand_checksum(self, job: str) -> str | None:
        """None if the job has no operand, or has ended under a release that kept no checksum."""
        with self._open_array(job, "operand") as (fields, operand):
            return fields.get("checksum") or (operand.checksum() if operand else None)

    @contextmanager
    def result(self, job: str) -> Iterator[ArrayStream | None]:
        """An ended job's result, which can be read until the `with` block ends."""
        with self._open_array(job, "result") as (_, result):
            yield result

    def running_job_ids(self) -> list[str]:
        return [id for (id,) in self._db.read("SELECT id FROM jobs WHERE running ORDER BY rowid")]

    def job_ids(self, limit: int, offset: int) -> list[str]:
        """A page of job ids: the running jobs first, and the newest first within each group."""
        statement = "SELECT id FROM jobs ORDER BY running DESC, rowid DESC LIMIT ? OFFSET ?"
        return [id for (id,) in self._db.read(statement, limit, offset)]

    def job_count(self) -> int:
        return int(self._value("SELECT count(*) FROM jobs"))

    async def delete_job(self, id: str) -> None:
        await self._db.write("DELETE FROM jobs WHERE id = ?", id)
