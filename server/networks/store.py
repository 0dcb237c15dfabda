"""Networks, their questions and the answers in SQLite. `storage.database` describes the rows.

Each write is one transaction, and is on the disk when it returns. An answer is stored in pieces, as a message is.
"""

import sqlite3
from typing import IO, Any

from pydantic import TypeAdapter

from orthofit.common.errors import InputError
from orthofit.common.networks import Joining, NewMember
from orthofit.server.storage.database import Database
from orthofit.server.storage.store import DamagedRecordError
from orthofit.server.studies.store import PIECE_BYTES

from .rules import Answer, Network, Question

_NETWORK = TypeAdapter(Network)
_LAST_TURN = "(SELECT ifnull(max(turn), 0) + 1 FROM questions WHERE network = ?)"


def _damaged_network(id: str) -> DamagedRecordError:
    return DamagedRecordError(f"network {id} is damaged in master.db. Delete the network, and create a new one.")


def _damaged_question(id: str, number: int) -> DamagedRecordError:
    return DamagedRecordError(
        f"question {number} of network {id} is damaged in master.db. "
        f"Its analyst must drop it with `orthofit ask cancel {number}`, and ask again."
    )


def _check_whole(network: Network) -> None:
    """Raise a ValueError unless the rules could have made this network."""
    members = network.members
    roster = [NewMember(invitation=each.invitation, site=each.site, analyst=each.analyst) for each in members.values()]
    if list(members) != list(Network.new(network.id, network.salt, roster, network.created).members):
        raise InputError("a member is missing")
    for member in members.values():
        if member.token_hash is not None or member.keys is not None:
            Joining.model_validate({"token": member.token_hash, "keys": member.keys})
    for question in network.questions.values():
        if (
            question.number > network.asked
            or question.analyst not in members
            or question.answers.keys() - network.sites
        ):
            raise InputError("a question does not fit its network")


class NetworkStore:
    """Networks, members, questions and answers as rows."""

    def __init__(self, db: Database) -> None:
        self._db = db

    def _records(self, fields: str, statement: str, *values: object) -> list[dict[str, Any]]:
        return [dict(zip(fields.split(), row, strict=True)) for row in self._db.read(statement, *values)]

    # Networks

    def ids(self) -> list[str]:
        """Every network, the oldest first."""
        return [id for (id,) in self._db.read("SELECT id FROM networks ORDER BY rowid")]

    def network(self, id: str) -> Network:
        (record,) = self._records(
            "id salt created asked key_size",
            "SELECT id, salt, created, asked, ifnull(length(sealed_key), 0) FROM networks WHERE id = ?",
            id,
        )
        members = self._records(
            "member invitation site analyst token_hash keys",
            "SELECT member, invitation, site, analyst, token_hash, keys FROM members WHERE network = ? ORDER BY member",
            id,
        )
        questions = self._records(
            "number analyst size digest asked received attempt",
            "SELECT number, analyst, bytes, digest, asked, received, attempt FROM questions WHERE network = ? ORDER "
            "BY turn",
            id,
        )
        for question in questions:
            statement = "SELECT site, bytes, refusal FROM answers WHERE network = ? AND question = ?"
            answers = self._records("seat size refusal", statement, id, question["number"])
            question["answers"] = {answer["seat"]: answer for answer in answers}
            statement = "SELECT site, holds FROM pauses WHERE network = ? AND question = ?"
            question["pauses"] = dict(self._db.read(statement, id, question["number"]))
        record["members"] = {member.pop("member"): member for member in members}
        record["questions"] = {question["number"]: question for question in questions}
        try:
            network = _NETWORK.validate_python(record)
            _check_whole(network)
        except ValueError as error:
            raise _damaged_network(id) from error
        return network

    async def add(self, network: Network) -> None:
        def add(db: sqlite3.Connection) -> None:
            db.execute("INSERT INTO networks VALUES (?, ?, ?, 0, NULL)", [network.id, network.salt, network.created])
            members = [(network.id, number, *fixed) for number, fixed in enumerate(network.roster, 1)]
            db.executemany("INSERT INTO members VALUES (?, ?, ?, ?, ?, NULL, NULL)", members)

        await self._db.transact(add)

    async def delete(self, id: str) -> None:
        await self._db.write("DELETE FROM networks WHERE id = ?", id)

    async def join(self, id: str, member: int, joining: Joining) -> None:
        statement = "UPDATE members SET token_hash = ?, keys = ? WHERE network = ? AND member = ?"
        await self._db.write(statement, joining.token, joining.keys, id, member)

    async def add_key(self, id: str, sealed: bytes) -> None:
        await self._db.write("UPDATE networks SET sealed_key = ? WHERE id = ?", sealed, id)

    def key(self, id: str) -> bytes:
        ((sealed,),) = self._db.read("SELECT CAST(sealed_key AS BLOB) FROM networks WHERE id = ?", id)
        return bytes(sealed)

    # Questions

    async def add_question(self, id: str, question: Question, sealed: bytes) -> None:
        def add(db: sqlite3.Connection) -> None:
            fields = question.number, question.analyst, question.size, question.digest, question.asked
            db.execute(
                f"INSERT INTO questions VALUES (?, ?, ?, ?, ?, ?, 0, {_LAST_TURN}, 1, ?)", [id, *fields, id, sealed]
            )
            db.execute("UPDATE networks SET asked = ? WHERE id = ?", [question.number, id])

        await self._db.transact(add)

    def sealed_question(self, id: str, number: int) -> bytes:
        statement = (
            "SELECT CAST(sealed AS BLOB) FROM questions WHERE network = ? AND number = ? AND length(sealed) = bytes"
        )
        for (sealed,) in self._db.read(statement, id, number):
            return bytes(sealed)
        raise _damaged_question(id, number)

    async def note_pause(self, id: str, question: Question, site: int) -> None:
        """`question` is as this site's pause leaves it. If it has no pauses, its next attempt has begun."""
        key = id, question.number
        if question.pauses:
            return await self._db.write("REPLACE INTO pauses VALUES (?, ?, ?, ?)", *key, site, question.pauses[site])

        def begin_attempt(db: sqlite3.Connection) -> None:
            db.execute("DELETE FROM pauses WHERE network = ? AND question = ?", key)
            statement = f"UPDATE questions SET attempt = ?, turn = {_LAST_TURN} WHERE network = ? AND number = ?"
            db.execute(statement, [question.attempt, id, *key])

        await self._db.transact(begin_attempt)

    async def note_received(self, id: str, number: int) -> None:
        await self._db.write("UPDATE questions SET received = 1 WHERE network = ? AND number = ?", id, number)

    async def delete_question(self, id: str, number: int) -> None:
        await self._db.write("DELETE FROM questions WHERE network = ? AND number = ?", id, number)

    # Answers

    async def add_answer(self, id: str, number: int, answer: Answer, body: IO[bytes]) -> None:
        key = id, number, answer.seat

        def add(db: sqlite3.Connection) -> None:
            db.execute("INSERT INTO answers VALUES (?, ?, ?, ?, ?)", [*key, answer.size, answer.refusal])
            for index, piece in enumerate(iter(lambda: body.read(PIECE_BYTES), b"")):
                db.execute("INSERT INTO answer_pieces VALUES (?, ?, ?, ?, ?)", [*key, index, piece])

        await self._db.transact(add)

    def check_answers(self, id: str, number: int, answers: list[Answer]) -> None:
        """Raise unless all of their bytes are there."""
        statement = (
            "SELECT site, total(length(data)) FROM answer_pieces WHERE network = ? AND question = ? GROUP BY site"
        )
        stored = dict(self._db.read(statement, id, number))
        if any(stored.get(answer.seat, 0) != answer.size for answer in answers):
            raise _damaged_question(id, number)

    def piece(self, id: str, number: int, site: int, index: int) -> bytes:
        statement = (
            "SELECT CAST(data AS BLOB) FROM answer_pieces WHERE network = ? AND question = ? AND site = ? AND piece = ?"
        )
        for (data,) in self._db.read(statement, id, number, site, index):
            return bytes(data)
        raise _damaged_question(id, number)
