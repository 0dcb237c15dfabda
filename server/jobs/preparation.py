"""From a requested job to one that can run: its checks, its turn at the master's memory, and its update rule."""

import asyncio

from orthofit.common import network
from orthofit.common.blocks import Array, Kind, Layout
from orthofit.common.errors import ConflictError, InputError
from orthofit.common.row_sample import sketch_rows
from orthofit.common.schemas import NewDataset
from orthofit.server.methods.geometry import Geometry, exactly_whitened
from orthofit.server.methods.rules import Rule
from orthofit.server.scheduling.job import Job, descent_rule, product_rule
from orthofit.server.scheduling.scheduler import Dataset, Scheduler
from orthofit.server.storage.blocks import StoreOutageError
from orthofit.server.storage.datasets import DatasetCatalog
from orthofit.server.storage.packed import ArrayStream
from orthofit.server.storage.store import Store

from .memory import MemoryBudget, Need, job_need, preconditioner_need, sample_need
from .reading import prepare_products, sampled_geometry


def _operand_shape(layout: Layout, kind: Kind) -> tuple[int, ...]:
    """A product's operand is its vector. A gradient job's, which only a study gives, is its preconditioner."""
    if kind == "gradient":
        return layout.columns, layout.columns
    return (layout.columns if kind == "forward" else layout.rows,)


class Preparation:
    """Checks a job before it is stored, and prepares it afterwards."""

    def __init__(self, store: Store, datasets: DatasetCatalog, scheduler: Scheduler, memory: MemoryBudget) -> None:
        self._store, self._datasets, self._scheduler, self._memory = store, datasets, scheduler, memory

    def is_repeat(self, job: Job, operand: Array | None) -> bool:
        """Whether this very job is stored already. Raise if its operand is unfit, or another job has its id."""
        if operand is not None:
            shape = _operand_shape(job.layout, job.plan.kind)
            if not (operand.shape == shape and -1e100 < operand.min() <= operand.max() < 1e100):
                raise InputError(f"the operand must be {' by '.join(map(str, shape))} finite numbers")
        if not self._store.has_job(job.id):
            return False
        if (self._store.status(job.id).dataset, self._store.plan(job.id)) != (job.dataset, job.plan):
            raise ConflictError(f"job {job.id} exists already, with other options")
        if (
            operand is not None
            and (stored := self._store.operand_checksum(job.id)) != ArrayStream.of(operand).checksum()
        ):
            other = "another operand" if stored else "an operand that is no longer known"
            raise ConflictError(f"job {job.id} exists already, with {other}. Choose another id.")
        return True

    def check(self, job: Job, spec: NewDataset) -> None:
        """Raise if a new job could not run, for lack of blocks or of memory."""
        self._needs(spec, job.plan.kind)
        self._datasets.check_complete(job.dataset)
        if misplacement := self._datasets.objects.misplacement(job.dataset):
            raise ConflictError(misplacement)

    def _needs(self, spec: NewDataset, kind: Kind) -> tuple[Need, Need]:
        """The memory that a job needs throughout, and the extra for preparing it. Raise if that is too much."""
        layout = spec.layout()
        running, preparing = job_need(layout, kind), Need()
        if kind == "gradient" and not spec.whitened:
            running += preconditioner_need(layout)
            preparing = sample_need(layout, self._memory.most_sample_rows(layout))
        self._memory.check(running + preparing, f"a {kind} job on {layout.rows:,} rows of {layout.columns:,} columns")
        return running, preparing

    async def prepare(self, job: Job) -> tuple[Dataset, Rule] | None:
        """Wait for memory, and build the job's rule, which may mean reading its blocks. None if it ends as it waits.

        The memory that the job goes on holding is claimed under its id.
        """
        if job.state != "running":
            return None
        running, preparing = self._needs(self._store.dataset(job.dataset), job.plan.kind)
        while not self._memory.fits(running + preparing):
            job.reason = "it waits for other jobs to free the master's memory"
            await self._memory.wait_for_release()
            if job.state != "running":
                return None
        job.reason, scratch = None, object()
        self._memory.claim(job.id, running)
        self._memory.claim(scratch, preparing)
        try:
            dataset = self._scheduler.datasets.get(job.dataset) or self._datasets.load(job.dataset)
            waits = network.backoff()
            while job.state == "running":
                try:
                    return dataset, await self._rule(job, dataset)
                except StoreOutageError:
                    await asyncio.sleep(next(waits))
            return None
        finally:
            self._memory.release(scratch)

    async def _rule(self, job: Job, dataset: Dataset) -> Rule:
        plan, layout = job.plan, job.layout
        if plan.kind == "gradient":
            checkpoint = self._store.checkpoint(job.id, layout)
            if self._store.operand_checksum(job.id):
                geometry = exactly_whitened(
                    layout, await self._store.operand(job.id, _operand_shape(layout, plan.kind))
                )
            elif self._store.dataset(job.dataset).whitened:
                geometry = Geometry(layout, sketch_rows(layout.rows, layout.columns))
            else:
                blocks = self._datasets.blocks(job.dataset)
                geometry = await sampled_geometry(blocks, self._memory.most_sample_rows(layout))
            rule = descent_rule(plan, geometry, dataset.probes)
            if checkpoint:
                rule.resume(checkpoint)
            return rule
        if plan.kind in ("gram", "cross"):
            return product_rule(plan, layout, None)
        operand = await self._store.operand(job.id, _operand_shape(layout, plan.kind))
        if any(probe.row_secret is None for probe in dataset.probes):
            await prepare_products(self._datasets.blocks(job.dataset), dataset)
        return product_rule(plan, layout, operand)
