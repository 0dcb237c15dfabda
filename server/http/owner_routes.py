"""The routes that the owner's token opens."""

from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import ValidationError

from orthofit.common import limits, wire
from orthofit.common.schemas import (
    DatasetStatus,
    JobResult,
    JobStatus,
    MasterStatus,
    NewDataset,
    NewJob,
    NewProduct,
    WorkerStatus,
)
from orthofit.common.version import VERSION
from orthofit.server.jobs.reports import worker_status
from orthofit.server.master import Master
from orthofit.server.studies.parts import refuse_reserved, without_study_values

from .block_routes import add_block_routes
from .bodies import Bodies
from .openapi import BINARY, REFUSALS, Id, JobWait, msgpack_body
from .results import ResultResponse


def dataset_routes(master: Master) -> APIRouter:
    router = APIRouter(prefix="/v1/datasets", tags=["data sets"], responses=REFUSALS)

    @router.post("", status_code=201)
    async def create_dataset(spec: NewDataset) -> DatasetStatus:
        """Reserve room for a data set. Repeat it with the same id to learn which blocks are still missing.

        The same id with another shape is a 409, as is an id that names something else in the master's state folder.
        """
        refuse_reserved(spec.id)
        return await master.datasets.create(spec)

    @router.get("")
    async def list_datasets() -> list[DatasetStatus]:
        """Every data set, the newest first."""
        return master.datasets.statuses()

    @router.get("/{dataset}")
    async def read_dataset(dataset: Id) -> DatasetStatus:
        """A data set's shape and state."""
        return master.datasets.status(dataset)

    async def own_dataset(dataset: Id) -> str:
        refuse_reserved(dataset)
        return dataset

    add_block_routes(router, master.datasets, "", "block", own_dataset)

    @router.delete("/{dataset}", status_code=204)
    async def delete_dataset(dataset: Id) -> None:
        """Delete a data set with its blocks, jobs and results."""
        await master.jobs.delete_dataset(dataset)

    return router


def job_routes(master: Master, bodies: Bodies) -> APIRouter:
    router = APIRouter(prefix="/v1", tags=["jobs"], responses=REFUSALS)

    @router.post("/jobs", status_code=201)
    async def create_job(request: NewJob) -> JobStatus:
        """Start a job on a data set whose blocks are all there.

        The same id with other options is a 409.
        """
        refuse_reserved(request.id, request.dataset)
        return await master.jobs.create_job(request)

    @router.post(
        "/products",
        status_code=201,
        openapi_extra=msgpack_body("A map: `dataset`, `kind`, the array `operand`, and a job's scheduling fields."),
    )
    async def create_product(request: Request) -> JobStatus:
        """Start a job that multiplies by a vector: A·operand if `forward`, A'·operand if `backward`.

        The same id with other options or another operand is a 409. The vector may have up to 512 MiB.
        """
        async with bodies.receive(request, limits.MAX_OPERAND_BYTES, "operand") as (message, operand):
            try:
                product = NewProduct.model_validate(message)
            except ValidationError as error:
                raise RequestValidationError(error.errors()) from error
            refuse_reserved(product.id, product.dataset)
            return await master.jobs.create_job(product, operand)

    @router.get("/jobs")
    async def list_jobs(
        limit: Annotated[int, Query(ge=1, le=1000)] = 100, offset: Annotated[int, Query(ge=0, le=10**9)] = 0
    ) -> list[JobStatus]:
        """Running jobs, then the newest, without their histories."""
        return [without_study_values(each) for each in await master.jobs.statuses(limit, offset)]

    @router.get("/jobs/{job}")
    async def read_job(job: Id, wait: JobWait = 0, history: bool = True) -> JobStatus:
        """A job's state and convergence history."""
        if wait:
            await master.jobs.wait_for_end(job, wait)
        return without_study_values(await master.jobs.status(job, history))

    @router.get("/jobs/{job}/result", response_model=JobResult, responses={200: {"content": BINARY}})
    async def read_result(job: Id, request: Request) -> Response:
        """An ended job's encoded result: msgpack if the Accept header names it, otherwise JSON.

        The msgpack is a map of `job`, `dataset`, `converged` and the array `value`.
        """
        refuse_reserved(job)
        status = await master.jobs.status(job, history=False)
        return ResultResponse(status, master.jobs.result(status), wire.MEDIA_TYPE in request.headers.get("accept", ""))

    @router.post("/jobs/{job}/cancel")
    async def cancel_job(job: Id) -> JobStatus:
        """Stop a job and keep its best point. An ended job stays as it is."""
        master.jobs.cancel(job)
        return without_study_values(await master.jobs.status(job))

    @router.delete("/jobs/{job}", status_code=204)
    async def delete_job(job: Id) -> None:
        """Stop a job and delete it with its result."""
        await master.jobs.delete_job(job)

    @router.get("/master")
    async def read_master() -> MasterStatus:
        """The master's release, and how long it keeps what nobody uses."""
        settings = master.settings
        return MasterStatus(version=VERSION, keep_uploads=settings.keep_uploads, keep_studies=settings.keep_studies)

    @router.get("/workers")
    async def list_workers() -> list[WorkerStatus]:
        """Every worker that the master knows, those put out included."""
        return [worker_status(worker) for worker in master.jobs.scheduler.workers.values()]

    return router
