"""Gives the state machine a clock and a disk, and carries out its instructions.

Everything here runs on the event loop, so a lock is needed only around a write to the disk, during which other requests
run. Running jobs live in the scheduler and are checkpointed every second; ended ones live in the store alone.
"""

import asyncio
import logging
import secrets
import time
from collections.abc import Awaitable, Callable
from contextlib import AbstractContextManager, suppress

from orthofit.common.blocks import Array
from orthofit.common.errors import ConflictError, LimitError, NotFoundError, OrthofitError, StorageError
from orthofit.common.schemas import JobStatus, NewJob, NewProduct
from orthofit.common.states import State
from orthofit.common.wire import Answer, Orders
from orthofit.server.scheduling.job import Job
from orthofit.server.scheduling.scheduler import Scheduler, UnconfirmedProbe
from orthofit.server.settings import Settings
from orthofit.server.storage.blocks import DamagedBlockError
from orthofit.server.storage.datasets import DatasetCatalog
from orthofit.server.storage.packed import ArrayStream
from orthofit.server.storage.store import DamagedRecordError, Store
from orthofit.server.waiting import Background, UnavailableError, WaitingRoom

from .memory import MemoryBudget
from .preparation import Preparation
from .reading import confirm_probe
from .reports import job_status, make_plan
from .saving import JobSaver

log = logging.getLogger("orthofit.master")
now = time.monotonic

_TICK_SECONDS = 0.02
_IDLE_TICK_SECONDS = 1.0
_CHECKPOINT_SECONDS = 1.0


class JobRunner:
    """All of a master's jobs and workers. After changing `scheduler` directly, call `carry_out_instructions`."""

    def __init__(self, settings: Settings, store: Store, datasets: DatasetCatalog, background: Background) -> None:
        self._settings, self._store, self._datasets, self._background = settings, store, datasets, background
        self.scheduler = Scheduler(settings.max_workers)
        self.on_round: Callable[[float], None] = lambda seconds: None  # hears the length of each round that closes
        self.memory = MemoryBudget(settings.memory)
        self._preparation = Preparation(self._store, self._datasets, self.scheduler, self.memory)
        self._saver = JobSaver(self._store, self.memory)
        self._changing_jobs = asyncio.Lock()
        self._polling_workers, self._polling_owners, self._clock = WaitingRoom(), WaitingRoom(), WaitingRoom()
        self._stopping = False

    def start(self) -> None:
        """Resume the jobs that were running when the master last stopped, and start the clock."""
        for job in self._saver.interrupted_jobs():
            self.scheduler.add(job)
            self._background.spawn(self._begin(job))
            log.info("job %s resumes at round %d", job.id, job.round)
        self._background.spawn(self._keep_time())
        self._background.spawn(self._keep_saving())

    def interrupt(self) -> None:
        """End every long poll, so that the server can close."""
        self._stopping = True
        self._polling_workers.wake_all()
        self._polling_owners.wake_all()

    async def close(self) -> None:
        """Write a last checkpoint of every running job."""
        await self._saver.finish(self.scheduler.jobs.values())

    async def _keep_time(self) -> None:
        """Tick the scheduler for as long as the master runs.

        A tick takes time in proportion to the number of leased blocks, so a large cluster ticks less often.
        """
        while True:
            busy = _TICK_SECONDS + 5e-5 * len(self.scheduler.leases.holders)
            await self._clock.wait("", busy if self.scheduler.jobs else _IDLE_TICK_SECONDS)
            self.scheduler.tick(now())
            self.carry_out_instructions()

    async def _keep_saving(self) -> None:
        while True:
            await asyncio.sleep(_CHECKPOINT_SECONDS)
            await self._saver.catch_up(self.scheduler.jobs.values())

    def carry_out_instructions(self) -> None:
        """Carry out what the scheduler has decided since the last call."""
        instructions = self.scheduler.take_instructions()
        self._polling_workers.wake(instructions.wake)
        for seconds in instructions.round_seconds:
            self.on_round(seconds)
        for level, event in instructions.events:
            log.log(level, "%s", event)
        for job in instructions.ended:
            log.debug("job %s is %s after %d rounds", job.id, job.state, job.rounds)
            self._saver.add(job_status(job, now()), job.result())
            self._polling_owners.wake([job.id])

    # Jobs

    async def create_job(self, request: NewJob | NewProduct, operand: Array | None = None) -> JobStatus:
        """Store a job and start preparing it. Repeating a request with the same id returns the job that exists."""
        id = request.id or secrets.token_hex(6)
        async with self._datasets.lock(request.dataset), self._changing_jobs:
            spec = self._store.dataset(request.dataset)
            job = Job(id, request.dataset, spec.layout(), make_plan(request, spec.layout()), now())
            if not self._preparation.is_repeat(job, operand):
                self._preparation.check(job, spec)
                if len(self.scheduler.jobs) >= (limit := self._settings.max_running_jobs):
                    raise LimitError(f"the master runs its limit of {limit} jobs. Wait, or cancel one.")
                if self._store.job_count() >= (limit := self._settings.max_jobs):
                    raise LimitError(f"the master stores its limit of {limit} jobs. Delete some.")
                await self._store.add_job(job.plan, job_status(job, now()), operand)
                self.scheduler.add(job)
                self._background.spawn(self._begin(job))
        return await self.status(id)

    async def _begin(self, job: Job) -> None:
        """Prepare a job, and then let the scheduler run it."""
        try:
            prepared = await self._preparation.prepare(job)
        except DamagedBlockError as damage:
            await self.report_damage(damage)
        except OrthofitError as error:
            self._end(job, "failed", str(error))
        except MemoryError:
            self._end(job, "failed", "the master ran out of memory while it prepared the job")
        else:
            if prepared and job.state == "running":
                self.scheduler.begin(job.id, *prepared, now())
                self._clock.wake_all()
                self.carry_out_instructions()

    def _end(self, job: Job, state: State, reason: str | None) -> None:
        if job.state == "running":
            self.scheduler.end(job.id, state, reason, now())
            self.carry_out_instructions()

    async def status(self, id: str, history: bool = True) -> JobStatus:
        """The status of a running or ended job. An end is not reported before the disk has taken or refused it."""
        if job := self.scheduler.jobs.get(id):
            status = job_status(job, now(), self.scheduler.obstacle(job), history)
            status.reason = status.reason or self._datasets.objects.trouble(job.dataset)
            return status
        status = await self._saver.status(id)
        return status if history else status.model_copy(update={"history": []})

    async def statuses(self, limit: int, offset: int) -> list[JobStatus]:
        """A page of jobs without their histories. It leaves out those whose records cannot be read.

        A job that is deleted while the page is made leaves no gap, as a short page would pass for the last one.
        """
        found: dict[str, JobStatus | None] = {}
        while True:
            page = self._store.job_ids(limit, offset)
            unread = [id for id in page if id not in found]
            if not unread:
                return [status for id in page if (status := found[id])]
            for id in unread:
                found[id] = None
                with suppress(NotFoundError, DamagedRecordError):
                    found[id] = await self.status(id, history=False)

    async def wait_for_end(self, id: str, seconds: float) -> None:
        """Return when the job ends, or after `seconds`, but no later than a long poll may last."""
        if self._stopping:
            raise UnavailableError("the master is stopping")
        if id in self.scheduler.jobs:
            await self._polling_owners.wait(id, min(seconds, self._settings.poll_seconds))

    def result(self, status: JobStatus) -> AbstractContextManager[ArrayStream]:
        """An ended job's encoded result, which can be read inside a `with` block."""
        if status.state == "running":
            raise ConflictError(f"job {status.id} is still running. Wait for it, or cancel it to get its best point.")
        return self._saver.result(status)

    def cancel(self, id: str) -> None:
        if job := self.scheduler.jobs.get(id):
            self._end(job, "cancelled", "it was cancelled")

    def fail(self, id: str, reason: str) -> None:
        if job := self.scheduler.jobs.get(id):
            self._end(job, "failed", reason)

    async def delete_job(self, id: str) -> None:
        async with self._changing_jobs:
            if not self._store.has_job(id):
                raise NotFoundError(f"the master has no job {id}")
            self.cancel(id)
            await self._store.delete_job(id)
            self._saver.forget(id)

    # Data sets

    def _end_jobs_on(self, dataset: str, state: State, reason: str) -> None:
        """End every running job on a data set, and take back the leases on its blocks."""
        for job in list(self.scheduler.jobs.values()):
            if job.dataset == dataset:
                self._end(job, state, reason)
        self.scheduler.release(dataset)
        self.carry_out_instructions()

    async def delete_dataset(self, id: str) -> None:
        """Delete a data set with its jobs, even if its record is damaged."""
        async with self._datasets.lock(id):
            with suppress(DamagedRecordError):
                self._store.dataset(id)  # raises if there is no such data set
            self._end_jobs_on(id, "cancelled", "its data set was deleted")
            await self._datasets.delete(id)
            self._saver.forget_dataset(id)

    async def report_damage(self, damage: DamagedBlockError) -> None:
        """Mark a damaged block as missing, so that it can be uploaded again, and fail the jobs that need it."""
        log.warning("%s", damage)
        async with self._datasets.lock(damage.dataset):
            with suppress(StorageError):  # the next job finds the damage again
                await self._store.discard_block(damage.dataset, damage.block, str(damage))
            self._end_jobs_on(damage.dataset, "failed", str(damage))

    # Workers

    async def take_answer(self, worker: str, answer: Answer) -> None:
        """Pass an answer to the scheduler. No worker is put out on an owner's word, so this may read a block first."""
        while True:
            try:
                self.scheduler.answer(worker, answer, now())
                return
            except UnconfirmedProbe as doubt:
                id = doubt.dataset
            async with self._datasets.lock(f"{id}/{answer.block}"):
                dataset = self.scheduler.datasets.get(id)
                if dataset and not dataset.probes[answer.block].confirmed:
                    await confirm_probe(self._datasets.block(id, answer.block, dataset), dataset)

    async def orders(self, worker: str, disconnected: Callable[[], Awaitable[bool]]) -> Orders:
        """The worker's next orders. If it has no task, wait until it has one, has blocks to drop, or the poll ends."""
        give_up, held = now() + self._settings.poll_seconds, None
        while not self._stopping:
            orders = self.scheduler.orders(worker, asked := now())
            self.carry_out_instructions()
            if orders.task or asked >= give_up or (held is not None and len(orders.keep) < held):
                return orders
            held = len(orders.keep)
            await self._polling_workers.wait(worker, min(1.0, give_up - asked))
            if now() - asked > 0.5 and await disconnected():
                return orders
        raise UnavailableError("the master is stopping")
