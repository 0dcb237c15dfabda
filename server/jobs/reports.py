"""Conversions between the REST API's bodies and the state machine's own objects."""

import math
from collections import Counter
from typing import Any, cast

from orthofit.common.blocks import Layout
from orthofit.common.errors import InputError
from orthofit.common.schemas import JobStatus, NewJob, NewProduct, RoundStatus, WorkerStatus
from orthofit.server.scheduling.job import Job, Outcome, Plan, Round
from orthofit.server.scheduling.leases import KnownWorker


def make_plan(request: NewJob | NewProduct, layout: Layout) -> Plan:
    """Fill in a request's defaults, and check it against the shape of its data set."""
    solving, blocks = request.kind == "gradient", layout.blocks
    fields = request.model_dump(exclude={"id", "dataset"}, exclude_none=True)
    fields.setdefault("quorum", math.ceil(3 * blocks / 4) if solving else blocks)
    if fields.get("method") == "paper":
        fields.setdefault("max_rounds", 100)
    plan = Plan(**fields)
    if plan.quorum > blocks:
        raise InputError(f"the quorum must be from 1 to {blocks}, the number of blocks, not {plan.quorum}")
    if plan.kind in ("gradient", "cross") and plan.target >= layout.targets:
        raise InputError(f"data set {request.dataset} has {layout.targets} targets, and no target {plan.target}")
    if solving and layout.rows < layout.columns:
        raise InputError(f"data set {request.dataset} has fewer rows than columns")
    return plan


def job_status(job: Job, now: float, obstacle: Any = None, history: bool = True) -> JobStatus:
    """A job as the API reports it and the store keeps it. `obstacle` comes from `Scheduler.obstacle`."""
    return JobStatus(
        id=job.id,
        dataset=job.dataset,
        kind=job.plan.kind,
        method=job.plan.method,
        state=job.state,
        reason=job.reason,
        converged=job.state == "converged",
        rounds=job.rounds,
        error=job.history[-1].error if job.history else None,
        tol=job.plan.tol,
        seconds=(now if job.ended is None else job.ended) - job.started,
        blocks=job.layout.blocks,
        quorum=job.plan.quorum,
        missing_blocks=job.missing(),
        waiting_for=obstacle,
        answers={str(outcome): count for outcome, count in job.answers.items()},
        backups=job.backups,
        history=[
            RoundStatus(round=past.number, seconds=past.seconds, error=past.error, blocks=past.marks.decode())
            for past in (job.history if history else ())
        ],
    )


def restore_job(status: JobStatus, layout: Layout, plan: Plan, started: float) -> Job:
    """Rebuild a running job from its stored status after a restart. It has no rule until it begins again."""
    job = Job(status.id, status.dataset, layout, plan, started, rounds=status.rounds, backups=status.backups)
    job.answers = Counter(cast(dict[Outcome, int], status.answers))
    job.history.extend(
        Round(past.round, bytearray(past.blocks.encode()), past.seconds, past.error) for past in status.history
    )
    return job


def worker_status(worker: KnownWorker) -> WorkerStatus:
    """A worker as the API reports it: those of its attributes that `WorkerStatus` names, and its load."""
    return WorkerStatus.model_validate({**vars(worker), "blocks": len(worker.leases), "memory_used": worker.used})
