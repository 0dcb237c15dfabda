"""The master's part in a study by columns: it matches the seats' hashes, and sets their encoded parts side by side.

Hashes, parts and the joint table are ordinary data sets, so they have the usual limits, checks and durability. Their
ids follow from the study's, and nothing else is stored. They are deleted as soon as the study has no use for them.

An owner who could read one of them could undo the row transform, and a study's creator is an owner who has the
master's owner token. So that token can list and delete them, and gets no value that is computed from them. A seat gets
a job's result only once it is complete, since a sum over some of the blocks would tell it of the others' rows.

An id is `study-`, then 24 hex digits that follow from the study's id and seats, and then a role such as `-part-2`.
"""

import asyncio
import hashlib
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from weakref import WeakValueDictionary

import numpy as np

from orthofit.common import limits
from orthofit.common.blocks import Array
from orthofit.common.errors import ConflictError, ForbiddenError, InputError, NotFoundError, StorageError
from orthofit.common.mailbox import NewJoint
from orthofit.common.schemas import DatasetStatus, JobStatus, NewDataset, NewJob
from orthofit.server.jobs.memory import Need
from orthofit.server.jobs.runner import JobRunner
from orthofit.server.storage.blocks import DamagedBlockError, StoredBlock
from orthofit.server.storage.datasets import DatasetCatalog
from orthofit.server.storage.store import Store
from orthofit.server.waiting import Background

from .assembly import Assembly
from .mailbox import Box, Mailbox
from .matching import also_among
from .rules import Study, question_of

_RESERVED = re.compile(r"study-[0-9a-f]{24}-.*")
_ASSEMBLY_POLL_SECONDS = 1.0
_DELETION_DELAY_SECONDS = 0.3  # the writes that seats are waiting for get the disk first


def refuse_reserved(*ids: str | None) -> None:
    """Raise if the owner's token is being used on a study's data set or job."""
    for id in ids:
        if id and _RESERVED.fullmatch(id):
            raise ForbiddenError(f"{id} belongs to a study by columns, and only its seats may use it")


def without_study_values(status: JobStatus) -> JobStatus:
    """A job as the owner's token may see it. The errors of a study's job are computed from its blocks."""
    if not _RESERVED.fullmatch(status.dataset):
        return status
    history = [past.model_copy(update={"error": None}) for past in status.history]
    return status.model_copy(update={"error": None, "history": history})


def stored_id(study: Study, name: str) -> str:
    """The id of a study's data set or job. The tokens count, so that a later study of the same id inherits nothing."""
    digest = hashlib.sha256(" ".join([study.id, *study.token_hashes]).encode()).hexdigest()
    return f"study-{digest[:24]}-{name}"


def _seats_uploads(study: Study) -> list[str]:
    return [stored_id(study, f"{name}-{seat}") for name in ("hashes", "part") for seat in study.seats]


@contextmanager
def _reading_uploads() -> Iterator[None]:
    """Seats have moved on from their uploads by the time that they are read, so nothing can replace a lost one."""
    try:
        yield
    except DamagedBlockError as damage:
        raise StorageError(
            f"block {damage.block} of data set {damage.dataset} is damaged {damage.where}. Create a new study."
        ) from damage


class StudyParts:
    """The data sets and jobs of all studies by columns. Callers have been authorised already."""

    def __init__(
        self, mailbox: Mailbox, jobs: JobRunner, datasets: DatasetCatalog, store: Store, background: Background
    ) -> None:
        self._mailbox, self._jobs, self._datasets, self._store = mailbox, jobs, datasets, store
        self._background = background
        self._locks: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self._assemblies: dict[str, asyncio.Task[None]] = {}
        self._matching = asyncio.Lock()  # one at a time, which bounds their memory

    def _lock(self, study: str) -> asyncio.Lock:
        """Held while a study's data sets or jobs are made or deleted, so that none is made after the study's end."""
        return self._locks.setdefault(study, asyncio.Lock())

    @staticmethod
    def _under_way(box: Box) -> Study:
        study = box.current()
        if study.past_its_data:
            raise ConflictError(f"study {study.id} has ended, and its data sets are deleted")
        return study

    # Uploads

    async def reserve(self, box: Box, seat: int, spec: NewDataset) -> DatasetStatus:
        """Reserve room for a seat's `hashes` or its `part`."""
        if spec.id not in ("hashes", "part") or spec.targets:
            raise InputError('a seat uploads the data sets "hashes" and "part", each with no targets')
        if spec.id == "hashes" and (spec.columns != 2 or spec.rows > limits.MAX_MATCHED_ROWS):
            raise InputError(f"hashes have 2 columns, and at most {limits.MAX_MATCHED_ROWS:,} rows")
        async with self._lock(box.study.id):
            id = stored_id(self._under_way(box), f"{spec.id}-{seat}")
            return await self._datasets.create(spec.model_copy(update={"id": id}))

    def upload_id(self, box: Box, seat: int, name: str) -> str:
        """The data set that takes a seat's `hashes` or its `part`."""
        return stored_id(self._under_way(box), f"{name}-{seat}")

    def _uploaded(self, study: Study, name: str, seat: int) -> list[StoredBlock]:
        """Raise unless all of it is there."""
        id = stored_id(study, f"{name}-{seat}")
        spec = self._store.find_dataset(id)
        if spec is None or len(self._store.checksums(id)) < spec.blocks:
            raise ConflictError(
                f"the master lacks some or all of the {name} of seat {seat} in study {study.id}. If that seat has "
                "uploaded everything, the master has lost it: create a new study."
            )
        with _reading_uploads():
            return self._datasets.blocks(id)

    # Matching

    async def matches(self, box: Box, seat: int) -> bytes:
        """A bit for each of this seat's hashes, the first in the highest place: 1 if every seat has that hash."""
        study = self._under_way(box)
        uploads = {number: self._uploaded(study, "hashes", number) for number in study.seats}
        count = uploads[seat][0].layout.rows
        self._jobs.memory.check(Need(passing=2 * count), f"matching {count:,} rows")

        def hashes(number: int) -> Iterator[Array]:
            for block in uploads[number]:
                yield from block.rows()

        def match() -> bytes:
            found = np.ones(count, bool)
            for other in uploads.keys() - {seat}:
                found &= also_among(hashes(seat), hashes(other), count)
            return np.packbits(found).tobytes()

        async with self._matching:
            try:
                with _reading_uploads():
                    return await asyncio.to_thread(match)
            finally:
                self._under_way(box)  # files that the study's end took away are not damaged

    # The joint data set

    async def join(self, box: Box, request: NewJoint) -> DatasetStatus:
        """Start to set the parts side by side, unless that is done or under way, and wait a little for it."""
        async with self._lock(box.study.id):
            study = self._under_way(box)
            id = stored_id(study, "joint")
            done = self._store.find_dataset(id) and not self._datasets.status(id).missing_blocks
            if not done and id not in self._assemblies:
                plan = self._plan_assembly(study, request)
                await self._datasets.create(NewDataset(id=id, whitened=False, **asdict(plan.layout)))
                self._assemblies[id] = asyncio.create_task(self._assemble(study, plan))
        if assembly := self._assemblies.get(id):
            await asyncio.wait([assembly], timeout=_ASSEMBLY_POLL_SECONDS)
            self._under_way(box)
            if assembly.done():
                if self._assemblies.get(id) is assembly:
                    del self._assemblies[id]
                assembly.result()
        return self._datasets.status(id)

    def _plan_assembly(self, study: Study, request: NewJoint) -> Assembly:
        widths = {seat: width for seat, width in enumerate(request.widths, 1) if width}
        if len(request.widths) != len(study.seats) or request.target_seat not in widths:
            raise InputError(f"give a width for each of the {len(study.seats)} seats, and over 0 for the target's")
        if not 2 <= sum(widths.values()) <= limits.MAX_STUDY_COLUMNS + 1:
            raise InputError(f"the parts must have a target and from 1 to {limits.MAX_STUDY_COLUMNS:,} other columns")
        parts = {seat: self._uploaded(study, "part", seat) for seat in widths}
        for seat in (seat for seat, part in parts.items() if part[0].layout.columns != widths[seat]):
            raise ConflictError(f"the part of seat {seat} does not have {widths[seat]} columns")
        return Assembly(self._datasets, parts, request.target_seat, request.blocks)

    async def _assemble(self, study: Study, assembly: Assembly) -> None:
        with _reading_uploads():
            await assembly.fill(stored_id(study, "joint"))
        self._background.spawn(self._delete_uploads(study))

    # Jobs

    async def start_job(self, box: Box, name: str, preconditioner: Array | None) -> JobStatus:
        """Start a job on the joint data set, unless a seat has. One that ended without its result starts again.

        A seat sets no options. With a smaller quorum, a Gram matrix would show it the sum over a single block.
        """
        kind = name.partition("-")[0]
        if (kind == "gradient") != (preconditioner is not None):
            raise InputError("a gradient job needs a preconditioner, and no other job takes one")
        async with self._lock(box.study.id):
            study = self._under_way(box)
            request = NewJob.model_validate(
                {"id": stored_id(study, name), "dataset": stored_id(study, "joint"), "kind": kind}
            )
            with suppress(NotFoundError):
                status = await self._jobs.status(stored_id(study, name), history=False)
                if status.state in ("running", "converged"):
                    return status
                await self._jobs.delete_job(status.id)
            return await self._jobs.create_job(request, preconditioner)

    async def converged_job(self, box: Box, name: str) -> JobStatus:
        """The status of a job whose result a seat may have. Raise if it ended early, as when it was cancelled."""
        status = await self._jobs.status(stored_id(box.current(), name), history=False)
        if not status.converged:
            raise ConflictError(f"the study's {name} job is {status.state}, and has a result only once it converges")
        return status

    # The end

    async def _delete_datasets(self, ids: list[str]) -> None:
        for id in ids:
            with suppress(NotFoundError):
                await self._jobs.delete_dataset(id)

    async def _delete_uploads(self, study: Study) -> None:
        await asyncio.sleep(_DELETION_DELAY_SECONDS)
        with suppress(StorageError):  # the study's end tries again
            await self._delete_datasets(_seats_uploads(study))

    async def _discard(self, study: Study) -> None:
        if assembly := self._assemblies.pop(joint := stored_id(study, "joint"), None):
            assembly.cancel()
            await asyncio.gather(assembly, return_exceptions=True)
        await self._delete_datasets([joint, *_seats_uploads(study)])

    def tidy(self, study: Study) -> None:
        """Start to delete a study's data sets and jobs, if it has no more use for them."""

        async def discard() -> None:
            await asyncio.sleep(_DELETION_DELAY_SECONDS)
            async with self._lock(study.id):
                with suppress(StorageError):  # the study's deletion tries again, as does a restart
                    await self._discard(study)

        if study.past_its_data and not question_of(study.id):  # a question's study never has any
            self._background.spawn(discard())

    async def delete_study(self, id: str, opened: Box | None) -> None:
        """Delete a study, after its data sets, since nothing else tells which those are."""
        async with self._lock(id):
            if not (opened or self._mailbox.is_readable(id)):
                return await self._mailbox.delete(id)
            box = opened or self._mailbox.box(id)
            study = box.current()
            box.emptying = True  # a seat whose job or upload vanishes must learn why, and not be told to try again
            try:
                await self._discard(study)
                await self._mailbox.delete(id, box)
            finally:
                box.emptying = False

    def start(self) -> None:
        """Finish the tidying that a crash has cut short."""
        prefixes = {id[: len("study-") + 25] for id in self._store.dataset_ids()}
        for study in self._mailbox.studies():
            if stored_id(study, "") in prefixes:
                self.tidy(study)

    async def close(self) -> None:
        for assembly in self._assemblies.values():
            assembly.cancel()
        await asyncio.gather(*self._assemblies.values(), return_exceptions=True)
