"""The FastAPI application."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from prometheus_client import CONTENT_TYPE_LATEST
from starlette.middleware.exceptions import ExceptionMiddleware
from starlette.requests import ClientDisconnect
from starlette.routing import Route, request_response
from starlette.types import ASGIApp, Receive, Scope, Send

from orthofit.common.errors import InputError, LimitError, OrthofitError
from orthofit.common.schemas import LIMITED_FIELDS, Health
from orthofit.server.master import Master

from .access import Access
from .bodies import Bodies
from .gate import Gate, error_response
from .network_routes import network_routes
from .openapi import describe_access
from .overview import GROUPS, INTRODUCTION
from .owner_routes import dataset_routes, job_routes
from .pages import add_pages
from .part_routes import part_routes
from .study_routes import study_routes
from .worker_routes import worker_routes

_ANSWER_PATH = "/v1/work/answer"


class _App(FastAPI):
    """Adds the tokens to the OpenAPI description when that is first asked for.

    Answers are by far the most frequent request. They go to `answers`, past FastAPI's routers and its many layers.
    """

    answers: ASGIApp

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        is_answer = scope.get("path") == _ANSWER_PATH and scope.get("method") == "POST"
        await (self.answers if is_answer else super().__call__)(scope, receive, send)

    def openapi(self) -> dict[str, Any]:
        if self.openapi_schema is None:
            describe_access(super().openapi())
        return super().openapi()


def _is_past_limit(fault: dict[str, Any]) -> bool:
    """Whether a value that failed validation is past a limit in docs/limits.md, rather than malformed."""
    place = tuple(fault["loc"])
    if fault["type"] == "too_long":
        return place in (("body", "seats"), ("body", "members"))
    is_limited = place[-1] in LIMITED_FIELDS or place in (("path", "step"), ("path", "number"))
    return fault["type"] == "less_than_equal" and is_limited


def create_app(master: Master) -> FastAPI:
    """Build the application, which starts and closes `master` with its own lifespan."""

    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        master.start()
        yield
        await master.close()
        await asyncio.sleep(0)  # let the cancelled tasks end

    app = _App(
        title="orthofit master",
        version="1",
        description=INTRODUCTION,
        openapi_tags=GROUPS,
        lifespan=lifespan,
        docs_url=None,
        redoc_url=None,
        generate_unique_id_function=lambda route: route.name,
    )
    access = Access(master.settings, master.mailbox, master.relay)
    app.add_middleware(Gate, access=access)
    bodies = Bodies(master)
    work = worker_routes(master, bodies)
    for routes in (work, job_routes(master, bodies), dataset_routes(master)):
        app.include_router(routes)
    app.include_router(study_routes(master.mailbox, master.parts, bodies))
    app.include_router(network_routes(master.relay, bodies))
    app.include_router(part_routes(master, bodies))

    @app.get("/healthz", tags=["operations"])
    async def health() -> Health:
        """Whether the master is serving."""
        return Health()

    @app.get("/metrics", tags=["operations"], response_class=Response, responses={200: {"content": {"text/plain": {}}}})
    async def metrics() -> Response:
        """Totals in Prometheus's text format."""
        return Response(master.metrics.render(), media_type=CONTENT_TYPE_LATEST)

    add_pages(app, master.settings.owner_token is not None)

    @app.exception_handler(OrthofitError)
    async def refuse(request: Request, error: OrthofitError) -> Response:
        master.jobs.carry_out_instructions()
        return error_response(error)

    @app.exception_handler(RequestValidationError)
    async def refuse_invalid(request: Request, error: RequestValidationError) -> Response:
        faults = error.errors()
        past_limit = all(map(_is_past_limit, faults))
        causes = "; ".join(f"{'.'.join(map(str, each['loc']))}: {each['msg']}" for each in faults[:5])
        return error_response((LimitError if past_limit else InputError)(causes.encode("utf-8", "replace").decode()))

    @app.exception_handler(400)
    async def refuse_unreadable(request: Request, error: Exception) -> Response:
        """FastAPI's status for JSON that fails on anything but its syntax, such as its encoding or its depth."""
        return error_response(InputError("the body is not JSON that the master can read"))

    @app.exception_handler(ClientDisconnect)
    async def drop(request: Request, error: ClientDisconnect) -> Response:
        return error_response(InputError("the body was cut short"))

    (answer,) = (each.endpoint for each in work.routes if isinstance(each, Route) and each.path == _ANSWER_PATH)
    handled = ExceptionMiddleware(request_response(answer), app.exception_handlers)
    app.answers = Gate(handled, access)
    return app
