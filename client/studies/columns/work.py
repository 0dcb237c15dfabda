"""A seat's work between two messages: reading its rows, uploading, and having the workers solve.

Each method gives what the seat then shows the others. It may be cut short and called again by a later process, so
whatever must stay the same goes into the journal first.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from orthofit.client.encoding.blocks import Blocks
from orthofit.client.encoding.keystream import Keystream
from orthofit.client.encoding.mixed_rows import MixedRows
from orthofit.client.inputs.tables.names import listed, quoted
from orthofit.client.inputs.tables.recipe import Reading
from orthofit.client.inputs.tables.table import Flags
from orthofit.client.remote.errands import ErrandError, Errands
from orthofit.client.remote.job import RemoteJob
from orthofit.client.remote.upload import Upload
from orthofit.client.results.distributions import prepare_tests
from orthofit.client.runtime.progress import Progress, silent
from orthofit.client.stored.invitation import Invitation
from orthofit.client.stored.journal import Journal
from orthofit.client.studies.protocol.keys import transform_seed
from orthofit.client.studies.protocol.requests import Nothing, Refusal
from orthofit.common import wire
from orthofit.common.blocks import Array, Layout
from orthofit.common.errors import InputError
from orthofit.common.records import Record

from .guards import check_guards
from .joint import Joint, Restriction, restrict
from .matched import MatchedRows
from .outcome import Decoded, check_point, decode_share, decoding_key
from .part import PartEncoder, PartKey, Uploaded
from .plan import FIRST_TEST_ROWS, LIKELY_CAUSES, Greeting, Matched, Offer, Plan, Shape, try_transform
from .site import ColumnSite

_ABSENT = "They are absent or incomplete at some other owner, or their identifiers are written otherwise there."
_LITTLE_OVERLAP = 0.1
_HASHES_PER_BLOCK = 2**19


class Attempt(Record):
    """A seat's share of the result or, if the parts may be dependent, its restriction. That is None if it has none."""

    decoded: Decoded | None
    restriction: Restriction | None


@dataclass(frozen=True)
class Voice:
    """How a seat speaks to its own user: `tell` takes news, and `warn` takes warnings.

    `confirm_columns` takes what each seat brings and the number of matched rows, and raises unless the owner agrees.
    """

    tell: Callable[[str], None]
    warn: Callable[[str], None]
    progress: Progress
    confirm_columns: Callable[[list[tuple[int, list[str]]], int], None]


class SeatWork:
    def __init__(
        self, site: ColumnSite, invitation: Invitation, journal: Journal, errands: Errands, voice: Voice
    ) -> None:
        self.site, self._number = site, invitation.seat
        self._journal, self._errands, self._voice = journal, errands, voice
        self._seed = transform_seed(bytes.fromhex(invitation.secret), invitation.terms())
        self._matched: MatchedRows | None = None
        self._told = False

    def close(self) -> None:
        if self._matched:
            self._matched.close()

    def _remember(self, name: str, compute: Callable[[], bytes], words: str = "") -> bytes:
        content = self._journal.kept(name)
        if content is None:
            self._journal.keep(name, content := compute(), words)
        return content

    def greet(self) -> Greeting:
        return Greeting(hello=self.site.hello, mixed=try_transform(Keystream(self._seed), FIRST_TEST_ROWS))

    def own_reading(self, plan: Plan) -> Reading:
        """How this seat reads its table, under the joint model's names. It stays in this seat's result."""
        new, reading = plan.renames[self._number - 1], self.site.reading
        return replace(reading, rules={new.get(name, name): rule for name, rule in reading.rules.items()})

    # Matching

    def upload_hashes(self) -> Nothing:
        hashes = self.site.hashes
        self._remember("hashes", bytes, f"a keyed hash of the identifier of each of {len(hashes):,} rows")
        layout = Layout(len(hashes), 2, 0, -(-len(hashes) // _HASHES_PER_BLOCK))
        blocks = Blocks(MixedRows(hashes), layout, False, lambda rows: rows)
        Upload(self._errands, layout, "hashes").send(blocks, self._voice.progress)
        return Nothing()

    @cached_property
    def _flags(self) -> Flags:
        count = len(self.site.hashes)
        packed = self._remember("matches", lambda: np.packbits(self._errands.matches(count)).tobytes())
        return np.unpackbits(np.frombuffer(packed, np.uint8), count=count).view(np.bool_)

    def _rows(self) -> MatchedRows:
        if self._matched is None:
            self._voice.progress("matching")
            known = list(self.site.table.notes)
            self._matched = MatchedRows(self.site, self._flags)
            for note in self.site.table.notes[len(known) :]:
                self._voice.warn(note)
        return self._matched

    def tell_of_matches(self, matched: int) -> None:
        """Once in each run."""
        if self._told:
            return
        total, self._told = len(self.site.hashes), True
        news = f"{matched:,} of the {total:,} complete rows of {self.site.table.label} matched"
        if matched == total:
            self._voice.tell(news)
            return
        hint = self.site.explain_mismatch(self._flags)
        if matched >= _LITTLE_OVERLAP * total:
            self._voice.warn(f"{news}, and the rest are left out. {hint or _ABSENT}")
        else:
            self._voice.warn(f"only {news}. {hint or LIKELY_CAUSES}")

    def offer(self, plan: Plan) -> Offer:
        """Raise unless this seat's own columns pass the guards on the matched rows."""
        self._voice.progress("matching")
        if not self._flags.any():
            if hint := self.site.explain_mismatch(self._flags):
                self._voice.warn(f"no row of {self.site.table.label} matched. {hint}")
            raise Refusal(f"no identifier is in every owner's table, so there is nothing to fit. {LIKELY_CAUSES}")
        self.tell_of_matches(int(np.count_nonzero(self._flags)))
        rows = self._rows()
        check_guards(rows, self.site.own.roles, plan.min_cell, self.site.table.label)
        return Offer(terms={term: len(columns) for term, columns in rows.design.recipe.term_columns().items()})

    def agree_to(self, brought: list[tuple[int, list[str]]]) -> None:
        """Have the owner agree, once, to what each seat brings: its number of columns, and their names."""

        def ask() -> bytes:
            self._voice.confirm_columns(brought, int(np.count_nonzero(self._flags)))
            return b""

        if self._journal.kept("key") is None:  # or else its part has begun to leave
            self._remember("agreed", ask)

    def match(self) -> Matched:
        rows = self._rows()
        return Matched(
            rows=rows.count,
            digest=hashlib.sha256(self.site.hashes[self._flags].astype("<f8", copy=False).data).digest(),
            columns=len(rows.design.names),
            mixed=try_transform(Keystream(self._seed), rows.count),
        )

    # Encoding

    def upload_part(self, plan: Plan, shape: Shape) -> Uploaded:
        rows, hello, sums = self._rows(), self.site.hello, None
        columns = listed([*hello.columns, *[hello.target] * hello.holds_target], len(hello.columns) + 1)
        words = f"{shape.rows:,} rows, mixed and masked, of {columns}" if columns else ""

        def remember(make: Callable[[], PartKey]) -> PartKey:
            self._remember("key", lambda: wire.pack(make().model_dump()), words)
            return self._key

        encoder = PartEncoder(rows, plan, shape, self._number, Keystream(self._seed))
        key, blocks = encoder.encode(remember, self._voice.progress)
        rows.close()
        if blocks:
            with blocks:
                Upload(self._errands, blocks.layout, "part").send(blocks, self._voice.progress)
                sums = encoder.sum_target(key, blocks) if hello.holds_target else None
        self._voice.tell(
            "your part is uploaded. You may stop now: the workers go on, and all get the result once you join again."
        )
        return Uploaded(rank=len(key.kept), target=sums)

    @cached_property
    def _key(self) -> PartKey:
        try:
            return PartKey.model_validate(wire.unpack(self._journal.kept("key") or b""))
        except ValueError:
            raise InputError(f"{quoted(str(self._journal.path))} is damaged: it has lost this seat's mask") from None

    # Solving

    def _result(self, job: RemoteJob, progress: Progress = silent) -> tuple[Array, int]:
        status = job.wait(progress)
        if not status.converged:
            raise ErrandError(f"the study's {status.kind} job was stopped: {status.reason}. Join again to restart it.")
        return job.result(status), status.rounds

    def _sums(self, plan: Plan, shape: Shape, uploads: list[Uploaded]) -> tuple[Array, Array]:
        """The joint data set's Gram matrix, and its products with the target."""
        widths, size = [each.rank + bool(each.target) for each in uploads], sum(each.rank for each in uploads)
        while (joint := self._errands.join_parts(widths, plan.holder, shape.blocks)).missing_blocks:
            self._voice.progress("joining", 1 - len(joint.missing_blocks) / joint.blocks)
            self._errands.check_cluster()
        self._voice.progress("solving")
        gram, cross = self._errands.start("gram", (size, size)), self._errands.start("cross", (size, 1))
        prepare_tests()
        return self._result(gram)[0], self._result(cross)[0][:, 0]

    def solve(
        self,
        plan: Plan,
        shape: Shape,
        uploads: list[Uploaded],
        restrictions: list[Restriction | None],
        attempt: int,
        last: bool,
    ) -> Attempt:
        """Solve within the restrictions. Unless this is the `last` attempt, look for redundant columns if need be."""
        target, number = uploads[plan.holder - 1].target, self._number
        assert target is not None
        gram, cross = self._sums(plan, shape, uploads)
        joint, key = Joint(gram, [each.rank for each in uploads], restrictions), decoding_key(self._key, target)
        if joint.may_be_dependent and not last:
            dropped = joint.redundant_columns(number, key)
            return Attempt(decoded=None, restriction=restrict(key, dropped) if dropped else None)
        if not joint.is_solvable:
            raise Refusal("the owners' columns are too close to dependent to be told apart. Leave some out.")
        root = joint.preconditioner()
        job = self._errands.start(f"gradient-{attempt}", (len(gram),), root)
        point, rounds = self._result(job, self._voice.progress)
        point = joint.anchored(point, root)
        residual, own = check_point(gram, cross, root, point, target), joint.span(number)
        share = decode_share(plan, self._key, key, joint.dropped(number), point[own], root[own], residual, rounds)
        return Attempt(decoded=share, restriction=restrictions[number - 1])
