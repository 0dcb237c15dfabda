"""What every analysis says of itself: what it reads, its words for a steward, its program and its result."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

from orthofit.client.inputs.tables import ReadOptions
from orthofit.client.inputs.tables.cells.scan import ScanProgress
from orthofit.client.inputs.tables.table import Table
from orthofit.client.studies.protocol.requests import Program, Refusal

Outcome = TypeVar("Outcome")  # what a site has at the end
Result = TypeVar("Result")  # what an analyst makes of what the sites release


@dataclass(frozen=True)
class Seating:
    """One site's place among the `owners`, counted from 1, and its guards.

    At a site that is `unattended`, nobody can accept a warning, so whatever would draw one about a person is refused.
    """

    owners: Sequence[str]
    number: int
    min_cell: int
    unattended: bool = False

    @property
    def owner(self) -> str:
        return self.owners[self.number - 1]


class Section(NamedTuple):
    """A part of what a steward reads before agreeing. Empty lines are left out."""

    title: str
    lines: Sequence[str]


@dataclass(frozen=True)
class Concerns:
    """What a steward must know that shows without a row: the `free_form` pieces, and whether sites show apart."""

    free_form: list[str] = field(default_factory=list)
    per_site: bool = False


class Share(AbstractContextManager["Share[Outcome]"], Generic[Outcome]):
    """One site's part in an analysis, with its rows read and checked. Nothing has left yet.

    `fingerprint` changes with any value that it reads. `notes` are warnings for the site's own user.
    """

    fingerprint: str
    notes: Sequence[str] = ()

    @abstractmethod
    def screen(self) -> list[Section]:
        """What would leave, who would learn what, and what the guards make of this site's rows."""

    @abstractmethod
    def program(self, notify: Callable[[str], None]) -> Program[Outcome]:
        """The steps, with the check of the cells before any sum. `notify` takes warnings for this site's user."""

    def __exit__(self, *details: object) -> None:
        pass


class Misfit(Share[Any]):
    """The part of a site whose table lacks what the analysis reads. Its program only says so."""

    def __init__(self, refusal: Refusal, owner: str) -> None:
        self._refusal, self._owner, self.fingerprint = refusal, owner, f"missing: {refusal.reason}"

    def screen(self) -> list[Section]:
        lines = [
            f"For {self._owner}, {self._refusal}",
            "If you go on, the others are told which column is missing, and the study ends for all.",
            "To join with another table instead, say no.",
        ]
        return [Section("Your table does not fit", lines)]

    def program(self, notify: Callable[[str], None]) -> Program[Any]:
        yield from ()
        raise self._refusal


class Analysis(ABC, Generic[Outcome, Result]):
    """It is only data. `kind` names it in a question, and on the command line."""

    kind: ClassVar[str]

    @abstractmethod
    def request(self) -> dict[str, Any]:
        """The analysis as values that the wire can carry."""

    @classmethod
    @abstractmethod
    def from_request(cls, request: dict[str, Any]) -> Self:
        """It comes from someone else. Raises a `ValueError` for any fault that shows without a table."""

    @abstractmethod
    def describe(self) -> list[str]:
        """What is asked, in lines for a steward."""

    @abstractmethod
    def concerns(self, header: Table) -> Concerns:
        """Reads no row, so that a question cannot learn of one from the way in which it is turned down."""

    @abstractmethod
    def prepare(
        self, source: object, reading: ReadOptions, seating: Seating, progress: ScanProgress | None = None
    ) -> Share[Outcome]:
        """Read what the analysis needs of a site's table. The caller must close the share."""

    @abstractmethod
    def release(self, outcome: Outcome) -> dict[str, Any]:
        """All that an analyst gets. It must be the same at every site, to the last bit, since each signs it."""

    @abstractmethod
    def read(self, released: dict[str, Any], number: int, seconds: float) -> Result:
        """The result of question `number`. Gives the warnings that come with it."""

    @abstractmethod
    def as_text(self, result: Result) -> str: ...

    @abstractmethod
    def as_json(self, result: Result) -> dict[str, Any]: ...
