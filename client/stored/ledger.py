"""A site's ledger: every question that it was asked, what it decided, and what left."""

import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Literal

from .database import Database

State = Literal["running", "answered", "refused", "ended"]  # the last, if it was cancelled or refused elsewhere


@dataclass(frozen=True)
class Taken:
    """A question that was genuine. `content` is as the analyst wrote it, and `digest` that of the sealed question.

    `answer` is what goes to the analyst, and is kept until it is `delivered`.
    """

    number: int
    id: str
    analyst: int
    digest: bytes
    content: bytes
    state: State = "running"
    answer: bytes | None = None
    delivered: bool = False


@dataclass(frozen=True)
class Event:
    """`number` is that of a question, if it is about one. `kind` is one word, and `text` is for the steward."""

    time: float
    number: int | None
    kind: str
    text: str


def event(number: int | None, kind: str, text: str) -> Event:
    return Event(time.time(), number, kind, text)


class Ledger(Database):
    what, mark = "ledger", 0x6F666C67  # "oflg"
    migrations = (
        (
            """CREATE TABLE questions (
                number INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, analyst INTEGER NOT NULL, digest BLOB NOT NULL,
                content BLOB NOT NULL, state TEXT NOT NULL, answer BLOB, delivered INTEGER NOT NULL)""",
            "CREATE INDEX running ON questions (state) WHERE state = 'running'",
            """CREATE TABLE events (
                id INTEGER PRIMARY KEY, time REAL NOT NULL, number INTEGER, kind TEXT NOT NULL, text TEXT NOT NULL)""",
            "CREATE TABLE tables (agreed REAL NOT NULL, fingerprint TEXT NOT NULL, rows INTEGER NOT NULL)",
        ),
    )

    def _add(self, events: Iterable[Event]) -> None:
        for each in events:
            self.run("INSERT INTO events VALUES (NULL, ?, ?, ?, ?)", *vars(each).values())

    def note(self, *events: Event) -> None:
        with self.transaction():
            self._add(events)

    def events(self) -> Iterator[Event]:
        last = 0
        while rows := self.run("SELECT * FROM events WHERE id > ? ORDER BY id LIMIT 1000", last):
            yield from (Event(*row[1:]) for row in rows)
            last = rows[-1][0]

    # The table

    def agreed_table(self) -> tuple[str, int] | None:
        """The fingerprint and the number of rows of the table that the steward last agreed to serve."""
        rows = self.run("SELECT fingerprint, rows FROM tables ORDER BY rowid DESC LIMIT 1")
        return rows[0] if rows else None

    def agree_to_table(self, fingerprint: str, rows: int, told: Event) -> None:
        with self.transaction():
            self.run("INSERT INTO tables VALUES (?, ?, ?)", told.time, fingerprint, rows)
            self._add([told])

    # Questions

    def question(self, number: int) -> Taken | None:
        rows = self.run("SELECT * FROM questions WHERE number = ?", number)
        return Taken(*rows[0]) if rows else None

    def number_of(self, id: str) -> int | None:
        return next((number for (number,) in self.run("SELECT number FROM questions WHERE id = ?", id)), None)

    def latest(self) -> int:
        return int(self.run("SELECT coalesce(max(number), 0) FROM questions")[0][0])

    def running(self) -> list[int]:
        return [number for (number,) in self.run("SELECT number FROM questions WHERE state = 'running'")]

    def take(self, question: Taken, told: Event) -> None:
        with self.transaction():
            self.run("INSERT INTO questions VALUES (?, ?, ?, ?, ?, ?, ?, ?)", *vars(question).values())
            self._add([told])

    def end(self, number: int, state: State, answer: bytes | None, events: Iterable[Event]) -> None:
        with self.transaction():
            self.run("UPDATE questions SET state = ?, answer = ? WHERE number = ?", state, answer, number)
            self._add(events)

    def mark_delivered(self, number: int) -> None:
        self.run("UPDATE questions SET delivered = 1, answer = NULL WHERE number = ?", number)
