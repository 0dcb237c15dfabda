"""The master's one middleware, which every request passes."""

import asyncio

from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from orthofit.common import wire
from orthofit.common.errors import OrthofitError
from orthofit.server.waiting import UnavailableError

from .access import Access

_MARK = wire.MASTER_HEADER.encode(), b"1"


def error_response(error: OrthofitError) -> JSONResponse:
    headers = {"www-authenticate": "Bearer"} if error.http_status == 401 else None
    return JSONResponse({"detail": str(error)}, error.http_status, headers)


class Gate:
    """Lets a request through if `access` admits it, and sees to it that the reply is marked as the master's own.

    Owners and workers take any unmarked reply for an outage. So the gate itself answers an unforeseen error, which an
    owner should hear of at once. It also answers a request that the server cancels as it stops, with a 503 so that
    the caller tries again: uvicorn would answer 500, at which an owner gives up. A reply that has begun is cut short.
    """

    def __init__(self, app: ASGIApp, access: Access) -> None:
        self._app, self._access = app, access

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        begun = False

        async def send_marked(message: Message) -> None:
            nonlocal begun
            if message["type"] == "http.response.start":
                begun, message = True, {**message, "headers": [*message.get("headers", ()), _MARK]}
            await send(message)

        async def refuse(error: OrthofitError) -> None:
            if not begun:
                await error_response(error)(scope, receive, send_marked)

        try:
            try:
                limited = self._access.admit(scope, receive)
            except OrthofitError as error:
                return await refuse(error)
            await self._app(scope, limited, send_marked)
        except asyncio.CancelledError:
            await refuse(UnavailableError("the master is stopping"))
        except Exception:
            await refuse(OrthofitError("the master failed on this request. Its log has the cause."))
            raise
        finally:
            self._access.note_end(scope)
