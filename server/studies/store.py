"""Studies and their messages in SQLite. `storage.database` describes the rows. A write is on disk when it returns.

A message is stored in pieces, a row each. So it is written and sent without ever being whole in memory, and a slow
reader holds nothing open in the database.
"""

import sqlite3
from typing import IO

from pydantic import TypeAdapter

from orthofit.common.errors import InputError
from orthofit.server.storage.database import Database
from orthofit.server.storage.store import DamagedRecordError

from .rules import Envelope, Study

PIECE_BYTES = 2**18

_STUDY = TypeAdapter(Study)
_STUDY_FIELDS = "created", "updated", "step_began", "size", "refused_by"


def _damaged(what: str) -> DamagedRecordError:
    return DamagedRecordError(f"{what} is damaged in master.db. Delete the study, and create a new one.")


class StudyStore:
    """Studies, seats and messages as rows."""

    def __init__(self, db: Database) -> None:
        self._db = db

    def ids(self) -> list[str]:
        """Every study, the oldest first."""
        return [id for (id,) in self._db.read("SELECT id FROM studies ORDER BY rowid")]

    def study(self, id: str) -> Study:
        (row,) = self._db.read("SELECT created, updated, step_began, bytes, refused_by FROM studies WHERE id = ?", id)
        rows = self._db.read("SELECT seat, token_hash, posted, ending FROM seats WHERE study = ? ORDER BY seat", id)
        seats = {seat: {"token_hash": hash, "posted": posted, "ending": ending} for seat, hash, posted, ending in rows}
        try:
            study = _STUDY.validate_python({"id": id, "seats": seats, **dict(zip(_STUDY_FIELDS, row, strict=True))})
            if not seats or list(seats) != list(range(1, len(seats) + 1)) or not "".join(study.token_hashes).isascii():
                raise InputError("a seat is missing or has no hash")
        except ValueError as error:
            raise _damaged(f"study {id}") from error
        return study

    async def add(self, study: Study) -> None:
        def add(db: sqlite3.Connection) -> None:
            times = study.created, study.updated, study.step_began
            db.execute("INSERT INTO studies VALUES (?, ?, ?, ?, 0, NULL)", [study.id, *times])
            seats = [(study.id, number, seat.token_hash) for number, seat in study.seats.items()]
            db.executemany("INSERT INTO seats VALUES (?, ?, ?, 0, NULL)", seats)

        await self._db.transact(add)

    async def delete(self, id: str) -> None:
        await self._db.write("DELETE FROM studies WHERE id = ?", id)

    async def add_messages(self, study: Study, messages: list[tuple[Envelope, IO[bytes]]]) -> None:
        """Store messages with their bodies in one transaction, together with `study` as they leave it."""

        def add_one(db: sqlite3.Connection, message: Envelope, body: IO[bytes]) -> None:
            key, fields = (study.id, message.step, message.seat), (message.ending, message.size, message.digest)
            db.execute("INSERT INTO messages VALUES (?, ?, ?, ?, ?, ?)", [*key, *fields])
            body.seek(0)  # an earlier transaction may have read it, and failed
            for number, piece in enumerate(iter(lambda: body.read(PIECE_BYTES), b"")):
                db.execute("INSERT INTO pieces VALUES (?, ?, ?, ?, ?)", [*key, number, piece])
            db.execute(
                "UPDATE seats SET posted = ?, ending = ? WHERE study = ? AND seat = ?",
                [message.step, message.ending, study.id, message.seat],
            )

        def add(db: sqlite3.Connection) -> None:
            for message, body in messages:
                add_one(db, message, body)
            db.execute(
                "UPDATE studies SET updated = ?, step_began = ?, bytes = ?, refused_by = ? WHERE id = ?",
                [study.updated, study.step_began, study.size, study.refused_by, study.id],
            )

        await self._db.transact(add)

    def envelopes(self, id: str, step: int, seats: list[int]) -> list[Envelope]:
        """The envelopes of messages that these seats have posted. Raise unless all of their bytes are there."""
        stored = "SELECT total(length(data)) FROM pieces p WHERE (p.study, p.step, p.seat) = (m.study, m.step, m.seat)"
        statement = (
            "SELECT seat, ending, bytes, digest FROM messages m "
            f"WHERE study = ? AND step = ? AND seat IN ({', '.join('?' * len(seats))}) AND bytes = ({stored})"
        )
        found = {row[0]: Envelope(step, *row) for row in self._db.read(statement, id, step, *seats)}
        if lost := [seat for seat in seats if seat not in found]:
            raise _damaged(f"the message of seat {lost[0]} in step {step} of study {id}")
        return [found[seat] for seat in seats]

    def piece(self, id: str, message: Envelope, number: int) -> bytes:
        statement = "SELECT CAST(data AS BLOB) FROM pieces WHERE study = ? AND step = ? AND seat = ? AND piece = ?"
        for (data,) in self._db.read(statement, id, message.step, message.seat, number):
            return bytes(data)
        raise _damaged(f"the message of seat {message.seat} in step {message.step} of study {id}")

    def reusable_bytes(self) -> int:
        """The space that deletions have freed inside the database, whose file never shrinks."""
        return int(
            self._db.read("SELECT freelist_count * page_size FROM pragma_freelist_count, pragma_page_size")[0][0]
        )
