"""A site's ledger: every question that it was asked, what it decided, and what left.

`events` are the log, for people. `entries` say which rows each admitted question reached, and are the same at every
site. Both are chained by hash. Whoever can write the file can make a new chain, so the log's shows only an edit that
was made without that. The entries are checked against the other sites' with every question.
"""

import hashlib
import json
import secrets
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, Literal

from .database import Database

# "held" waits for this site's steward, and "paused" for the others. "ended" was cancelled, or refused elsewhere.
State = Literal["running", "held", "paused", "answered", "refused", "ended"]
OPEN: Sequence[State] = ("running", "held", "paused")

_FIELDS = "number, id, analyst, digest, content, asked, attempt, state, reasons, approved, answer, delivered"


@dataclass(frozen=True)
class Taken:
    """A question that was genuine. `content` is as the analyst wrote it, and `digest` that of the sealed question.

    `reasons` are why it is held, by key, and `approved` has the keys of those that the steward has accepted. `answer`
    goes to the analyst. It is `delivered` once the master has been told of its present state.
    """

    number: int
    id: str
    analyst: int
    digest: bytes
    content: bytes
    asked: float
    attempt: int = 1
    state: State = "running"
    reasons: dict[str, str] = field(default_factory=dict)
    approved: list[str] = field(default_factory=list)
    answer: bytes | None = None
    delivered: bool = False


@dataclass(frozen=True)
class Event:
    """`number` is that of a question, if it is about one. `kind` is one word, and `text` is for the steward.

    Once it is in the ledger, it has its place there as `entry`, and a `hash` of itself and all before it.
    """

    time: float
    number: int | None
    kind: str
    text: str
    entry: int | None = None
    hash: str = ""

    def hash_after(self, previous: str) -> str:
        return hashlib.sha256(json.dumps([previous, self.time, self.number, self.kind, self.text]).encode()).hexdigest()


def event(number: int | None, kind: str, text: str) -> Event:
    return Event(time.time(), number, kind, text.encode("utf-8", "replace").decode())


def chained(head: bytes, entries: Iterable[bytes]) -> bytes:
    return reduce(lambda head, entry: hashlib.sha256(head + entry).digest(), entries, head)


def _taken(row: Sequence[Any]) -> Taken:
    return Taken(*row[:8], json.loads(row[8]), json.loads(row[9]), row[10], bool(row[11]))  # type: ignore[call-arg]


class Ledger(Database):
    what, mark = "ledger", 0x6F666C67  # "oflg"
    migrations = (
        (
            """CREATE TABLE questions (
                number INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, analyst INTEGER NOT NULL, digest BLOB NOT NULL,
                content BLOB NOT NULL, asked REAL NOT NULL, attempt INTEGER NOT NULL, state TEXT NOT NULL,
                reasons TEXT NOT NULL, approved TEXT NOT NULL, answer BLOB, delivered INTEGER NOT NULL, counted
                REAL)""",
            "CREATE INDEX by_state ON questions (state, delivered)",
            "CREATE INDEX counted ON questions (analyst, counted) WHERE counted IS NOT NULL",
            """CREATE TABLE events (
                entry INTEGER PRIMARY KEY AUTOINCREMENT, time REAL NOT NULL, number INTEGER, kind TEXT NOT NULL,
                text TEXT NOT NULL, hash TEXT NOT NULL)""",
            "CREATE TABLE entries (position INTEGER PRIMARY KEY, content BLOB NOT NULL)",
            """CREATE TABLE served (
                only INTEGER PRIMARY KEY CHECK (only = 1), fingerprint TEXT NOT NULL, mark TEXT NOT NULL,
                row_hashes BLOB NOT NULL)""",
        ),
    )

    _head = 0, b""

    # The log

    def _add(self, events: Iterable[Event]) -> None:
        previous = next((hash for (hash,) in self.run("SELECT hash FROM events ORDER BY entry DESC LIMIT 1")), "")
        for each in events:
            previous = each.hash_after(previous)
            fields = each.time, each.number, each.kind, each.text, previous
            self.run("INSERT INTO events VALUES (NULL, ?, ?, ?, ?, ?)", *fields)

    def note(self, *events: Event) -> None:
        with self.transaction():
            self._add(events)

    def events(self) -> Iterator[Event]:
        last, statement = 0, "SELECT time, number, kind, text, entry, hash FROM events WHERE entry > ? ORDER BY entry"
        while rows := self.run(f"{statement} LIMIT 1000", last):
            yield from (Event(*row) for row in rows)
            last = rows[-1][4]

    def find_fault(self) -> str | None:
        """What shows that the log is not whole, or None."""
        written = next((count for (count,) in self.run("SELECT seq FROM sqlite_sequence WHERE name = 'events'")), 0)
        faults, previous = [], Event(0, None, "", "", 0)
        for each in self.events():
            if each.entry != (previous.entry or 0) + 1:
                faults.append(f"entries are missing after entry {previous.entry}")
            elif each.hash_after(previous.hash) != each.hash:
                faults.append(f"entry {each.entry} has been altered")
            elif each.entry == 1 and each.kind != "joined":
                faults.append("the ledger that the site began with is missing")
            previous = each
        if written > (previous.entry or 0):
            faults.append(f"entries are missing after entry {previous.entry}")
        return "; ".join(faults) or (None if written else "the ledger that the site began with is missing")

    def has_accepted(self, fault: str) -> bool:
        return bool(self.run("SELECT 1 FROM events WHERE kind = 'accepted' AND text = ? LIMIT 1", fault))

    # The entries

    def entries(self, start: int, stop: int) -> list[bytes]:
        statement = "SELECT content FROM entries WHERE position >= ? AND position < ? ORDER BY position"
        return [content for (content,) in self.run(statement, start, stop)]

    def head(self) -> tuple[int, bytes]:
        """The number of entries before any gap, and their hash."""
        count, head = self._head
        for position, content in self.run("SELECT * FROM entries WHERE position >= ? ORDER BY position", count):
            if position == count:
                count, head = count + 1, chained(head, [content])
        self._head = count, head
        return self._head

    def add_entries(self, start: int, entries: Sequence[bytes]) -> None:
        """Adding the same ones again is harmless."""
        with self.transaction():
            for position, content in enumerate(entries, start):
                self.run("REPLACE INTO entries VALUES (?, ?)", position, content)

    # The table

    def agreed_table(self) -> tuple[str, bytes] | None:
        """The fingerprint and the rows' hashes of the table that the steward last agreed to serve."""
        return next(iter(self.run("SELECT fingerprint, row_hashes FROM served")), None)

    def table_mark(self) -> str:
        return str(self.run("SELECT mark FROM served")[0][0])

    def agree_to_table(self, fingerprint: str, row_hashes: bytes, told: Event) -> None:
        with self.transaction():
            self.run("REPLACE INTO served VALUES (1, ?, ?, ?)", fingerprint, secrets.token_hex(8), row_hashes)
            self._add([told])

    # Questions

    def question(self, number: int) -> Taken | None:
        return next(map(_taken, self.run(f"SELECT {_FIELDS} FROM questions WHERE number = ?", number)), None)

    def number_of(self, id: str) -> int | None:
        return next((number for (number,) in self.run("SELECT number FROM questions WHERE id = ?", id)), None)

    def latest(self) -> int:
        return int(self.run("SELECT coalesce(max(number), 0) FROM questions")[0][0])

    def in_state(self, *states: State, undelivered: bool = False) -> list[Taken]:
        chosen = f"state IN ({', '.join('?' * len(states))})" + " AND delivered = 0" * undelivered
        return list(map(_taken, self.run(f"SELECT {_FIELDS} FROM questions WHERE {chosen} ORDER BY number", *states)))

    def count_against(self, analyst: int, since: float) -> int:
        return int(self.run("SELECT count(*) FROM questions WHERE analyst = ? AND counted >= ?", analyst, since)[0][0])

    def take(self, question: Taken, told: Event) -> None:
        with self.transaction():
            fixed = question.number, question.id, question.analyst, question.digest, question.content, question.asked
            statement = "INSERT INTO questions VALUES (?, ?, ?, ?, ?, ?, ?, 'running', '{}', '[]', NULL, 0, NULL)"
            self.run(statement, *fixed, question.attempt)
            self._add([told])

    def change(self, old: Taken, new: Taken, events: Iterable[Event], counts: bool | None = None) -> bool:
        """False if the steward or the site has changed the question since `old` was read.

        `counts` says whether it is to count against its analyst from now on, if that changes.
        """
        with self.transaction():
            if not self.run("SELECT 1 FROM questions WHERE (number, attempt, state) = (?, ?, ?)", *_place(old)):
                return False
            fields = new.attempt, new.state, json.dumps(new.reasons), json.dumps(new.approved), new.answer
            statement = (
                "UPDATE questions SET (attempt, state, reasons, approved, answer, delivered) = (?, ?, ?, ?, ?, 0)"
            )
            self.run(f"{statement} WHERE number = ?", *fields, old.number)
            if counts is not None:
                self.run(
                    "UPDATE questions SET counted = ? WHERE number = ?", time.time() if counts else None, old.number
                )
            self._add(events)
        return True

    def mark_delivered(self, question: Taken) -> None:
        statement = "UPDATE questions SET delivered = 1, answer = NULL WHERE (number, attempt, state) = (?, ?, ?)"
        self.run(statement, *_place(question))


def _place(question: Taken) -> tuple[int, int, str]:
    return question.number, question.attempt, question.state
