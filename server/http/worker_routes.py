"""The routes that the workers' token opens.

A worker's id is a hash of a key that only it knows, so no worker can act as another, and
registering twice makes one worker.
"""

import hashlib
import math
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any

from fastapi import APIRouter, Request, Response

from orthofit.common import limits, wire
from orthofit.common.errors import ConflictError, InputError, NotFoundError, StorageError
from orthofit.common.schemas import BlockAddress, Declined, NewWorker, Registration
from orthofit.common.text import printable
from orthofit.server.jobs.reading import verify
from orthofit.server.jobs.runner import now
from orthofit.server.master import Master
from orthofit.server.storage.blocks import DamagedBlockError, StoredBlock
from orthofit.server.storage.objects import ObjectBlock

from .block_responses import block_response
from .bodies import Bodies
from .openapi import BINARY, REFUSALS, Block, Check, Id, msgpack_body

_ORDERS: dict[int | str, dict[str, Any]] = {
    200: {"content": BINARY, "description": "A map of `task`, which may be nil, and `keep`, the blocks leased."}
}
_VERSION = re.compile(r"[0-9][0-9A-Za-z.+!-]{0,39}")


def _worker_id(request: Request) -> str:
    key = request.headers.get(wire.WORKER_KEY_HEADER, "")
    if len(key) < 16:
        raise InputError(f"the header {wire.WORKER_KEY_HEADER} must hold the worker's key, of 16 characters or more")
    return hashlib.sha256(key.encode()).hexdigest()[:24]


def worker_routes(master: Master, bodies: Bodies) -> APIRouter:
    router = APIRouter(prefix="/v1/work", tags=["work"], responses=REFUSALS)
    scheduler = master.jobs.scheduler

    async def reply(id: str, request: Request) -> Response:
        orders = await master.jobs.orders(id, request.is_disconnected)
        return Response(orders.pack(), media_type=wire.MEDIA_TYPE)

    @asynccontextmanager
    async def leased(request: Request, dataset: str, block: int) -> AsyncIterator[StoredBlock]:
        """The block, if the worker that sent the request has a lease on it. Any damage to it is reported."""
        if (dataset, block) not in scheduler.hear(_worker_id(request), now()).leases:
            raise NotFoundError(f"this worker has no lease on block {block} of data set {dataset}")
        try:
            yield master.datasets.block(dataset, block, scheduler.datasets[dataset])
        except DamagedBlockError as damage:
            await master.jobs.report_damage(damage)
            raise ConflictError(str(damage)) from damage

    async def take_answer(id: str, request: Request) -> None:
        """Pass an answer to the scheduler. It may be large, so it must not outlive this call into the next poll."""
        limit = limits.MAX_CONTROL_BYTES
        if (task := scheduler.hear(id, now()).task) and (job := scheduler.jobs.get(task.job)):
            limit += 8 * math.prod(job.layout.answer_shape(job.plan.kind, task.key[1]))
        try:
            async with bodies.receive(request, limit, "value") as (message, value):
                await master.jobs.take_answer(id, wire.Answer.of(message, value))
        except DamagedBlockError as damage:
            await master.jobs.report_damage(damage)
        except StorageError as error:
            if task:
                master.jobs.fail(task.job, str(error))
            raise

    @router.post(
        "/answer",
        response_class=Response,
        responses=_ORDERS,
        openapi_extra=msgpack_body("A map of `job`, `block`, `round` and the array `value`."),
    )
    async def answer(request: Request) -> Response:
        """Post an answer and wait for the next task. One that was not asked for is ignored.

        For a block [A B] and an operand v, the value depends on the task's kind. It is `2A'(Av − B[:, target])` for
        `gradient`, `A'A` for `gram`, `A'B` for `cross`, `Av` for `forward` and `A'v` for `backward`. The body may
        exceed that value's size by at most 1 MiB.
        """
        await take_answer(id := _worker_id(request), request)
        return await reply(id, request)

    @router.post("/poll", response_class=Response, responses=_ORDERS)
    async def poll(request: Request) -> Response:
        """Wait for a task. An unanswered task is given again.

        The reply is `{task: task or nil, keep: [[dataset, block]]}`. The worker drops the blocks that are not in
        `keep`. A task is a map of `job`, `dataset`, `block`, `round`, `kind`, `layout`, `target`, `checksum` and
        `operand`. Its `layout` is `[rows, columns, targets, blocks]`, and its `operand` an array or nil. It also has
        `direct: true` if the block is in an object store.
        """
        return await reply(_worker_id(request), request)

    @router.put("")
    async def register(worker: NewWorker, request: Request) -> Registration:
        """Join, or join again after a 410.

        The header `X-Orthofit-Version` names the worker's release.
        """
        id = _worker_id(request)
        scheduler.join(id, worker.name, worker.memory, set(worker.cached), now())
        version = request.headers.get(wire.VERSION_HEADER, "")
        scheduler.workers[id].version = version if _VERSION.fullmatch(version) else None
        master.jobs.carry_out_instructions()
        return Registration(id=id, poll_seconds=master.settings.poll_seconds)

    @router.delete("", status_code=204)
    async def leave(request: Request) -> None:
        """Hand back every lease."""
        scheduler.leave(_worker_id(request), now())
        master.jobs.carry_out_instructions()

    @router.post("/heartbeat", status_code=204)
    async def heartbeat(request: Request) -> None:
        """Show life during a long task."""
        scheduler.hear(_worker_id(request), now())

    @router.post("/decline", status_code=204)
    async def decline(declined: Declined, request: Request) -> None:
        """Give up a job that this worker cannot do. The job fails once every live worker has."""
        reason = printable(declined.reason)[: wire.MAX_REASON_LENGTH]
        scheduler.decline(_worker_id(request), declined.job, reason, now())
        master.jobs.carry_out_instructions()

    @router.get("/blocks/{dataset}/{block}", response_class=Response, responses={200: {"content": BINARY}})
    async def fetch_block(dataset: Id, block: Block, request: Request) -> Response:
        """A block that is leased to this worker."""
        async with leased(request, dataset, block) as stored:
            return await block_response(stored)

    @router.post("/blocks/{dataset}/{block}/address")
    async def address_leased_block(dataset: Id, block: Block, request: Request, check: Check = False) -> BlockAddress:
        """For a `direct` task: a short-lived address in the object store, to GET the block from without a token."""
        async with leased(request, dataset, block) as stored:
            if not isinstance(stored, ObjectBlock):
                raise ConflictError(f"data set {dataset} is on the master's disk, so its blocks have no addresses")
            return await stored.address(check)

    @router.post("/blocks/{dataset}/{block}/verify", status_code=204)
    async def verify_block(dataset: Id, block: Block, request: Request) -> None:
        """Report that a fetched block did not match its checksum. The master checks its own copy."""
        with suppress(ConflictError):
            async with leased(request, dataset, block) as stored:
                await verify(stored)

    return router
