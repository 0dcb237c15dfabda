"""Whether the sites answer a question now, as a program that runs around the analysis's own.

1. Each site shows its *stance*: its policy, its ledger's state, and whether it holds the question on its face.
2. If the ledgers differ, the longest is copied. A site that has lost part of its own waits for its steward first.
3. The analysis runs as far as the check of its cells, and then says which rows it reaches.
4. The sites compare those with the ledger. If nothing holds the question, each enters it, and only then do sums leave.

A site holds a question by ending the attempt with the refusal `HELD`. After a restart the program is replayed from its
journal, so whatever steers it comes from the stances, and never from the policy or the ledger as they are by then.
"""

import hashlib
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from orthofit.client.inputs.tables import ReadOptions
from orthofit.client.inputs.tables.kept import KeptTable
from orthofit.client.inputs.tables.names import fold
from orthofit.client.stored.ledger import Ledger, Taken, chained
from orthofit.client.stored.policy import PerSite, Policy, load_policy
from orthofit.client.studies.analyses.interface import Analysis, Seating
from orthofit.client.studies.guards.reach import Reach
from orthofit.client.studies.protocol.requests import Program, Refusal, share_result
from orthofit.common import wire
from orthofit.common.errors import InputError
from orthofit.common.records import Record

from . import reasons
from .envelopes import describe_question, parse
from .hiding import find_identifiers, hidden_columns
from .keys import Keyring
from .overlaps import Book, Comparison, Entry, Finding
from .reasons import Reasons
from .row_sets import RowFinder

HELD = "its steward has to decide first."

_DAY = 86400.0


class Stance(Record):
    """`hidden` has hashes of names. `table` is a random mark that changes whenever the site's table does."""

    min_cell: int
    holds_missing: bool
    per_site: PerSite
    hidden: list[bytes]
    holds: list[str]
    approved: list[str]
    entries: int
    head: bytes
    table: str


class Tail(Record):
    """The entries that some site lacks. `unfinished` says that the last one's question was never answered."""

    entries: list[bytes]
    unfinished: bool


@dataclass
class Holdings:
    """What a running site keeps from one question to the next."""

    keyring: Keyring
    ledger: Ledger
    table: KeptTable
    reading: ReadOptions
    policy_path: Path
    identifiers: list[str] = field(init=False)

    def __post_init__(self) -> None:
        self.identifiers, self.fault = find_identifiers(self.table), self.ledger.find_fault()
        self.book = Book(RowFinder(self.table, self.reading, self.keyring.identity.name))

    def policy(self) -> tuple[Policy, list[str], list[str]]:
        """With the columns that it hides by name, and those that it hides as identifiers."""
        policy = load_policy(self.policy_path)
        return policy, *hidden_columns(self.table, self.identifiers, policy)

    def read_book(self, entries: int) -> None:
        for content in self.ledger.entries(self.book.entries, entries):
            self.book.add(parse(Entry, content))


class Admission:
    """One attempt at one site. If it ends in `HELD`, `holds` has this site's own reasons, and may be empty.

    It `counts` against the analyst if it ends in a refusal or a hold that depends on the rows.
    """

    def __init__(self, site: Holdings, taken: Taken, analysis: Analysis[Any, Any], note: Callable[[str, str], None]):
        self._site, self._taken, self._analysis, self._note = site, taken, analysis, note
        self._identity = site.keyring.identity
        self._stances: Sequence[Stance] = ()
        self.holds: Reasons = {}
        self.counts = False

    @property
    def _own(self) -> Stance:
        return self._stances[self._identity.number - 1]

    def program(self) -> Program[dict[str, Any]]:
        """Returns what the analyst gets."""
        words = "a public key; this site's policy, the length of its ledger, and whether it holds the question"
        self._stances = yield from share_result(words, Stance, self._stance)
        if any(each.holds for each in self._stances):
            raise self._held({key: text for key, text in self._on_its_face().items() if key in self._own.holds})
        yield from self._catch_up()
        hidden = {each for stance in self._stances for each in stance.hidden}
        table = self._site.table.view([name for name in self._site.table.names if self._hash(name) in hidden])
        min_cell = self._min_cell * bool(self._own.min_cell)
        abstains = [each.per_site == "no" for each in self._stances]
        seating = Seating(self._identity.sites, self._identity.number, min_cell, self, abstains)
        self.counts = True
        with self._analysis.prepare(table, self._site.reading, seating) as share:
            for warning in share.notes:
                self._note("warning", warning)
            return self._analysis.release((yield from share.program(partial(self._note, "warning"))))

    @property
    def _min_cell(self) -> int:
        return max(each.min_cell for each in self._stances)

    @property
    def _entries(self) -> int:
        return max(each.entries for each in self._stances)

    def _held(self, own: Reasons) -> Refusal:
        self.holds = own
        return Refusal(HELD)

    def _hash(self, name: str) -> bytes:
        return hashlib.sha256(self._site.keyring.digest + fold(name).encode()).digest()[:12]

    # The stance

    def _policy(self) -> tuple[Policy, list[str]]:
        """An identifier may still name clusters, since its values then never leave."""
        try:
            policy, by_name, identifiers = self._site.policy()
        except InputError as error:
            raise Refusal("its policy cannot be read, so it answers nothing.", f"({error})") from None
        unseen = set(map(fold, self._analysis.grouping_columns()))
        return policy, by_name + [name for name in identifiers if fold(name) not in unseen]

    def _on_its_face(self) -> Reasons:
        """All that holds the question without a look at any row, whether or not it has been approved."""
        site, (policy, hidden) = self._site, self._policy()
        hidden = [name for name in site.table.names if fold(name) in set(map(fold, hidden))]
        concerns, found = self._analysis.concerns(site.table.view(hidden)), dict[str, str]()
        if concerns.per_site == "required" and policy.per_site == "no":
            raise Refusal("the result would show its own rows apart from the others', which its policy never allows.")
        if site.fault and not site.ledger.has_accepted(site.fault):
            found |= reasons.ledger_fault(site.fault)
        if policy.answer == "ask":
            found |= reasons.EVERY_QUESTION
        if concerns.free_form:
            found |= reasons.free_form(concerns.free_form)
        if concerns.per_site and policy.per_site == "ask":
            found |= reasons.PER_SITE
        if site.ledger.count_against(self._taken.analyst, time.time() - _DAY) >= reasons.MOST_REFUSALS:
            found |= reasons.many_refusals(self._identity.members[self._taken.analyst - 1])
        return found

    def _stance(self) -> Stance:
        (policy, hidden), ledger = self._policy(), self._site.ledger
        entries, head = ledger.head()
        return Stance(
            min_cell=policy.min_cell,
            holds_missing=policy.missing == "hold",
            per_site=policy.per_site,
            hidden=sorted(map(self._hash, hidden)),
            holds=[key for key in self._on_its_face() if key not in self._taken.approved],
            approved=self._taken.approved,
            entries=entries,
            head=head,
            table=ledger.table_mark(),
        )

    # The ledgers

    def _catch_up(self) -> Program[None]:
        """A question that is cancelled just as it is admitted may be in only some ledgers. That needs no steward."""
        stances, own, ledger = self._stances, self._own, self._site.ledger
        leader = max(range(len(stances)), key=lambda at: stances[at].entries)
        if all(each.head == own.head for each in stances):
            return
        first = min(each.entries for each in stances)

        def tail() -> Tail:
            entries = ledger.entries(first, own.entries) if leader == self._identity.number - 1 else []
            last = ledger.question(parse(Entry, entries[-1]).number) if entries else None
            return Tail(entries=entries, unfinished=last is not None and last.state != "answered")

        found = (yield from share_result("any entries that another site's ledger lacks", Tail, tail))[leader]
        missing = found.entries[own.entries - first :]
        if chained(own.head, missing) != stances[leader].head:
            raise Refusal(
                f"its ledger disagrees with that of {self._identity.sites[leader]}. The steward whose ledger was "
                "altered must put a backup back, or move ledger.db away and start the site again."
            )
        if missing and not (len(missing) == 1 and found.unfinished) and "ledger" not in own.approved:
            raise self._held(reasons.ledger_behind(len(missing)))
        if missing:
            ledger.add_entries(own.entries, missing)
            self._note("copied", f"{len(missing):,} of the ledger's entries, from {self._identity.sites[leader]}")

    def _about(self, number: int) -> str:
        earlier = self._site.ledger.question(number)
        return (
            f" ({self._identity.members[earlier.analyst - 1]}: {describe_question(earlier.content)})" if earlier else ""
        )

    # The oversight of the analysis

    def admit(self, reach: Reach) -> Program[None]:
        site, stances, min_cell = self._site, self._stances, self._min_cell
        site.read_book(self._entries)
        epoch = hashlib.sha256(" ".join(each.table for each in stances).encode()).hexdigest()[:16]
        comparison = Comparison(site.book, reach, self._taken.number, epoch, min_cell, len(stances))
        if self._own.min_cell and "unreadable" not in self._own.approved and not comparison.reads_filter_alike():
            raise self._held(reasons.UNREADABLE)
        findings, entry = yield from comparison.run()

        def unapproved(stance: Stance) -> Reasons:
            """All sites with guards hold it, since the analyst would learn too much if only those with the rows did."""
            held: list[Finding] = [each for each in findings if each.kind != "missing" or stance.holds_missing]
            found = reasons.small_groups(held * bool(stance.min_cell or stance.holds_missing), min_cell, self._about)
            return {key: text for key, text in found.items() if key not in stance.approved}

        if findings and any(map(unapproved, stances)):
            raise self._held(unapproved(self._own))
        site.ledger.add_entries(self._entries, [wire.pack(entry.model_dump())])
        gaps = [each for each in findings if each.kind == "missing"]
        for text in reasons.small_groups(gaps, min_cell, self._about).values():
            self._note("noted", text)
        self._note("admitted", "its rows have been compared with those of all earlier questions")

    def weigh_outlier(self, warning: str) -> None:
        if "outlier" not in self._own.approved:
            raise self._held(reasons.outlier(warning))
