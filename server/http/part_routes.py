"""The routes that only a study by columns needs. Each takes a seat's token, which `access` has made a `Ticket` of."""

from typing import Annotated, Any, Literal

from fastapi import APIRouter, Path, Request, Response

from orthofit.common import limits, wire
from orthofit.common.mailbox import MESSAGE_MEDIA_TYPE, NewJoint
from orthofit.common.schemas import DatasetStatus, JobResult, JobStatus, NewDataset
from orthofit.server.master import Master
from orthofit.server.studies.parts import stored_id

from .access import Ticket
from .block_routes import add_block_routes
from .bodies import Bodies
from .openapi import BINARY, REFUSALS, Id, JobWait, msgpack_body
from .results import ResultResponse

JobName = Annotated[str, Path(pattern=r"^(gram|cross|gradient-[1-9][0-9]?)$")]

_BITS: dict[int | str, dict[str, Any]] = {
    200: {
        "content": {MESSAGE_MEDIA_TYPE: {"schema": {"type": "string", "format": "binary"}}},
        "description": "A bit for each hash, the first in the highest place.",
    }
}
_PRECONDITIONER = msgpack_body("For a gradient job, a map with the square array `preconditioner`.", required=False)
_PRECONDITIONER_BYTES = 8 * limits.MAX_STUDY_COLUMNS**2 + 1024


def part_routes(master: Master, bodies: Bodies) -> APIRouter:
    parts = master.parts
    router = APIRouter(prefix="/v1/studies/{study}", tags=["studies by columns"], responses=REFUSALS)

    @router.post("/datasets", status_code=201)
    async def create_seat_dataset(study: Id, spec: NewDataset, request: Request) -> DatasetStatus:
        """Reserve room for this seat's `hashes` or its `part`. Repeat it to learn which blocks are still missing.

        Neither has targets. Hashes are rows of two whole numbers, in rising order.
        """
        ticket: Ticket = request.state.ticket
        return await parts.reserve(ticket.box, ticket.seat, spec)

    async def seats_dataset(study: Id, dataset: Literal["hashes", "part"], request: Request) -> str:
        ticket: Ticket = request.state.ticket
        return parts.upload_id(ticket.box, ticket.seat, dataset)

    add_block_routes(router, master.datasets, "/datasets", "seat_block", seats_dataset)

    @router.get("/matches", response_class=Response, responses=_BITS)
    async def read_matches(study: Id, request: Request) -> Response:
        """Which of this seat's hashes every seat has, once all have uploaded theirs.

        A hash's bit is 1 if every seat has it. Until all have uploaded theirs, the reply is 409.
        """
        ticket: Ticket = request.state.ticket
        return Response(await parts.matches(ticket.box, ticket.seat), media_type=MESSAGE_MEDIA_TYPE)

    @router.post("/joint")
    async def join_parts(study: Id, joint: NewJoint, request: Request) -> DatasetStatus:
        """Set the seats' parts side by side. Repeat it until the joint data set is `ready`.

        The hashes and the parts are then deleted.
        """
        ticket: Ticket = request.state.ticket
        return await parts.join(ticket.box, joint)

    @router.post("/jobs/{job}", status_code=201, openapi_extra=_PRECONDITIONER)
    async def create_joint_job(study: Id, job: JobName, request: Request) -> JobStatus:
        """Start a job on the joint data set, unless some seat has started it already.

        A job that is neither running nor converged is started again. A seat sets no options.
        """
        ticket: Ticket = request.state.ticket
        if not job.startswith("gradient"):
            return await parts.start_job(ticket.box, job, None)
        async with bodies.receive(request, _PRECONDITIONER_BYTES, "preconditioner") as (_, preconditioner):
            return await parts.start_job(ticket.box, job, preconditioner)

    @router.get("/jobs/{job}")
    async def read_joint_job(study: Id, job: JobName, request: Request, wait: JobWait = 0) -> JobStatus:
        """A job's state, without its history."""
        id = stored_id(request.state.ticket.box.current(), job)
        if wait:
            await master.jobs.wait_for_end(id, wait)
        return await master.jobs.status(id, history=False)

    @router.get("/jobs/{job}/result", response_model=JobResult, responses={200: {"content": BINARY}})
    async def read_joint_result(study: Id, job: JobName, request: Request) -> Response:
        """A converged job's encoded result: msgpack if the Accept header names it, otherwise JSON.

        Unless the job has converged, the reply is 409, so that no seat gets a sum over only some of the blocks.
        """
        status = await parts.converged_job(request.state.ticket.box, job)
        return ResultResponse(status, master.jobs.result(status), wire.MEDIA_TYPE in request.headers.get("accept", ""))

    return router
