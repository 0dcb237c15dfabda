"""An analyst's own questions, each with the sites' signed answers once they have come."""

from dataclasses import dataclass
from typing import Literal

from .database import Database

# "unsent" until the master has taken it. "ended" has the answers, which are a result or a refusal.
State = Literal["unsent", "waiting", "ended", "cancelled"]


@dataclass(frozen=True)
class Asked:
    """`content` is the question as the sites read it, and `sealed` as it travels.

    `received` says that the master has been told that it can let go of the answers.
    """

    id: str
    number: int
    asked: float
    content: bytes
    sealed: bytes
    state: State = "unsent"
    answers: bytes | None = None
    seconds: float = 0.0
    received: bool = False


class Questions(Database):
    what, mark = "file of results", 0x6F667273  # "ofrs"
    migrations = (
        (
            """CREATE TABLE questions (
                id TEXT PRIMARY KEY, number INTEGER NOT NULL, asked REAL NOT NULL, content BLOB NOT NULL,
                sealed BLOB NOT NULL, state TEXT NOT NULL, answers BLOB, seconds REAL NOT NULL,
                received INTEGER NOT NULL)""",
            "CREATE INDEX by_number ON questions (number)",
            "CREATE INDEX unreceived ON questions (number) WHERE state = 'ended' AND NOT received",
        ),
    )

    def save(self, question: Asked) -> None:
        self.run("INSERT OR REPLACE INTO questions VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", *vars(question).values())

    def forget(self, question: Asked) -> None:
        self.run("DELETE FROM questions WHERE id = ? AND state = 'unsent'", question.id)

    def mark_received(self, number: int) -> None:
        self.run("UPDATE questions SET received = 1 WHERE number = ? AND state = 'ended'", number)

    def unreceived(self) -> list[int]:
        return [number for (number,) in self.run("SELECT number FROM questions WHERE state = 'ended' AND NOT received")]

    def find(self, number: int) -> Asked | None:
        """A question that was never sent may have the number of a later one that was."""
        rows = self.run(
            "SELECT * FROM questions WHERE number = ? ORDER BY state = 'unsent', asked DESC LIMIT 1", number
        )
        return Asked(*rows[0]) if rows else None

    def latest_sent(self) -> int:
        return int(self.run("SELECT coalesce(max(number), 0) FROM questions WHERE state != 'unsent'")[0][0])

    def numbers(self) -> list[int]:
        return [number for (number,) in self.run("SELECT DISTINCT number FROM questions ORDER BY number")]
