"""What every analysis says of itself: what it reads, its words for a steward, its program and its result."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, Literal, NamedTuple, Self, TypeVar

from orthofit.client.inputs.tables import ReadOptions
from orthofit.client.inputs.tables.cells.scan import ScanProgress
from orthofit.client.inputs.tables.table import Table
from orthofit.client.results.sheets import Sheet
from orthofit.client.studies.guards.reach import Oversight
from orthofit.client.studies.protocol.requests import Program, Refusal

Outcome = TypeVar("Outcome")  # what a site has at the end
Result = TypeVar("Result")  # what an analyst makes of what the sites release


@dataclass(frozen=True)
class Seating:
    """One site's place among the `owners`, counted from 1, and its guards.

    In a network nobody is asked, and the site's `oversight` decides instead. `abstains` says there, for each site,
    whether its policy keeps its own results from being shown apart.
    """

    owners: Sequence[str]
    number: int
    min_cell: int
    oversight: Oversight | None = None
    abstains: Sequence[bool] = ()

    @property
    def owner(self) -> str:
        return self.owners[self.number - 1]


class Section(NamedTuple):
    """A part of what a steward reads before agreeing. Empty lines are left out."""

    title: str
    lines: Sequence[str]


@dataclass(frozen=True)
class Concerns:
    """What a steward must know that shows without a row: the `free_form` pieces, and whether sites show apart.

    A site can abstain from the latter if it is "optional".
    """

    free_form: list[str] = field(default_factory=list)
    per_site: Literal["optional", "required"] | None = None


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
        """The steps. `notify` takes warnings for this site's user.

        Before any sum that depends on a value, it must check its cells, and then have any `Oversight` admit it.
        """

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
    def releases(self) -> list[str]:
        """What the analyst and the other sites would learn, in sentences for a steward."""

    def grouping_columns(self) -> Sequence[str]:
        """The columns that it reads only to tell which rows belong together. Their values never leave."""
        return ()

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

    @abstractmethod
    def as_sheet(self, result: Result) -> Sheet:
        """The table that every other format is written from."""

    def draw(self, result: Result) -> Any:
        """A Matplotlib figure, or None if there is nothing to draw."""
        return None

    @abstractmethod
    def method(self, result: Result) -> str:
        """How it was computed, in a few sentences that could stand in a paper."""

    def rows(self, result: Result) -> int | None:
        """The number of rows that it rests on."""
        return None
