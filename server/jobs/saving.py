"""Jobs between the scheduler and the store: checkpoints, ended jobs, and those that a restart interrupted.

What the disk refuses stays in memory, and is tried again.
"""

import asyncio
import logging
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass

from orthofit.common.blocks import Array
from orthofit.common.errors import ConflictError, StorageError
from orthofit.common.schemas import JobStatus
from orthofit.server.scheduling.job import Job
from orthofit.server.storage.packed import ArrayStream
from orthofit.server.storage.store import DamagedRecordError, Store

from .memory import MemoryBudget
from .reports import job_status, restore_job

log = logging.getLogger("orthofit.master")


@dataclass
class EndedJob:
    """A job that has ended and is not stored yet. It is `refused` once the disk has failed to take it."""

    status: JobStatus
    result: Array | None
    refused: bool = False


class JobSaver:
    """Holds each ended job, with its claim on the master's memory, until the store has it."""

    def __init__(self, store: Store, memory: MemoryBudget) -> None:
        self._store, self._memory = store, memory
        self._unsaved: dict[str, EndedJob] = {}
        self._first_tries: dict[str, asyncio.Task[None]] = {}
        self._saved_rounds: dict[str, int] = {}

    def interrupted_jobs(self) -> Iterator[Job]:
        """The jobs that were running when the master last stopped. One whose record is damaged fails instead."""
        store = self._store
        for id in store.running_job_ids():
            status = None
            try:
                status = store.status(id)
                layout = store.dataset(status.dataset).layout()
                yield restore_job(status, layout, store.plan(id), time.monotonic() - store.age(id))
            except DamagedRecordError as error:
                log.warning("%s", error)
                if status:
                    self.add(status.model_copy(update={"state": "failed", "reason": str(error)}), None)

    def add(self, status: JobStatus, result: Array | None) -> None:
        """Start to store a job that has ended."""
        ended = self._unsaved[status.id] = EndedJob(status, result)
        self._saved_rounds.pop(status.id, None)
        self._first_tries[status.id] = asyncio.create_task(self._save(ended))

    async def _settle(self, id: str) -> None:
        """If the job has ended, wait until the disk has taken it or refused it."""
        if (first_try := self._first_tries.get(id)) and not first_try.done():
            await asyncio.wait([first_try])

    async def status(self, id: str) -> JobStatus:
        await self._settle(id)
        return self._unsaved[id].status if id in self._unsaved else self._store.status(id)

    @contextmanager
    def result(self, status: JobStatus) -> Iterator[ArrayStream]:
        ended = self._unsaved.get(status.id)
        held = ArrayStream.of(ended.result) if ended and ended.result is not None else None
        with nullcontext(held) if ended else self._store.result(status.id) as value:
            if value is None:
                raise ConflictError(f"job {status.id} has no result: {status.reason}")
            yield value

    def forget_dataset(self, dataset: str) -> None:
        for id in [id for id, ended in self._unsaved.items() if ended.status.dataset == dataset]:
            self.forget(id)

    def forget(self, id: str) -> None:
        """Let go of a job that has been stored or deleted."""
        self._unsaved.pop(id, None)
        self._first_tries.pop(id, None)
        self._memory.release(id)

    async def _save(self, ended: EndedJob) -> None:
        id = ended.status.id
        if self._unsaved.get(id) is not ended:  # it has been deleted
            return
        try:
            await self._store.save_end(ended.status, ended.result)
        except StorageError as error:
            if not ended.refused:
                log.warning("job %s has ended, and stays in memory until it can be stored: %s", id, error)
            ended.refused = True
        else:
            if ended.refused:
                log.info("job %s is stored now", id)
            if self._unsaved.get(id) is ended:
                self.forget(id)

    async def catch_up(self, running: Iterable[Job]) -> None:
        """Checkpoint the jobs that have advanced, and try again with the ended ones that the disk refused."""
        advanced = [
            (job, job_status(job, time.monotonic()), checkpoint)
            for job in running
            if job.rule and job.rounds != self._saved_rounds.get(job.id) and (checkpoint := job.rule.checkpoint())
        ]
        try:
            if advanced:
                await self._store.save_progress([(status, checkpoint) for _, status, checkpoint in advanced])
        except StorageError as error:
            log.warning("jobs go on in memory: %s", error)
        else:
            self._saved_rounds |= {job.id: status.rounds for job, status, _ in advanced if job.state == "running"}
        for ended in [ended for ended in self._unsaved.values() if ended.refused]:
            await self._save(ended)

    async def finish(self, running: Iterable[Job]) -> None:
        """Store all that can be stored, as the master stops."""
        self._saved_rounds.clear()
        await self.catch_up(running)
        for id in list(self._unsaved):
            await self._settle(id)
