"""Tokens and body sizes, checked before any route reads a byte."""

import hmac
import re
from dataclasses import dataclass

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.types import Message, Receive, Scope

from orthofit.common import limits
from orthofit.common.errors import AuthenticationError, ForbiddenError, LimitError
from orthofit.common.mailbox import token_hash
from orthofit.server.settings import Settings
from orthofit.server.studies.mailbox import Box, Mailbox

# These routes know how long their own bodies may be.
_OWN_LIMIT = re.compile(
    r"/v1/(work/answer|products|(studies/[^/]+/)?datasets/[^/]+/blocks/[^/]+"
    r"|studies/[^/]+/(steps/[^/]+/seats/[^/]+|jobs/gradient-[^/]+))"
)
_STUDY = re.compile(r"/v1/studies/(?P<id>[^/]+)(?P<within>/.+)?", re.DOTALL)


@dataclass(frozen=True)
class Ticket:
    """What a seat's token has opened. A route finds it in `request.state.ticket`, which is None for other callers."""

    box: Box
    seat: int


def roles_for(path: str) -> tuple[str, ...]:
    """Whose tokens open a path, of "owner", "worker" and "seat". It is empty if the path is open to all."""
    if not path.startswith("/v1"):
        return ()
    if study := _STUDY.fullmatch(path):
        return ("seat",) if study["within"] else ("owner", "seat")
    return ("worker",) if path == "/v1/work" or path.startswith("/v1/work/") else ("owner",)


def _limit_body(receive: Receive, headers: Headers, limit: int) -> Receive:
    """Refuse a body that declares more than `limit` bytes, and return a `receive` that refuses one that sends more."""
    too_long, size = f"the body is longer than this request's limit of {limit:,} bytes", 0
    if int(headers.get("content-length", 0)) > limit:
        raise LimitError(too_long)

    async def limited() -> Message:
        nonlocal size
        message = await receive()
        size += len(message.get("body", b""))
        if size > limit:
            # FastAPI reports any other exception from here as a parsing error.
            raise HTTPException(LimitError.http_status, too_long)
        return message

    return limited


async def read_body(request: Request, limit: int) -> bytes:
    """The whole body, for a route that sets its own `limit` in bytes."""
    return await Request(request.scope, _limit_body(request.receive, request.headers, limit)).body()


class Access:
    """Decides from a request's headers whether it may reach its route, and how long its body may be."""

    def __init__(self, settings: Settings, mailbox: Mailbox) -> None:
        self._mailbox = mailbox
        tokens = {"owner": settings.owner_token, "worker": settings.worker_token}
        self._tokens = {role: token.encode() for role, token in tokens.items() if token}

    def admit(self, scope: Scope, receive: Receive) -> Receive:
        """Raise for a request with the wrong token. Returns the `receive` through which its body is to be read."""
        headers = Headers(scope=scope)
        scope.setdefault("state", {})["ticket"] = self._authorise(scope["path"], headers)
        if _OWN_LIMIT.fullmatch(scope["path"]):
            return receive
        return _limit_body(receive, headers, limits.MAX_CONTROL_BYTES)

    def _authorise(self, path: str, headers: Headers) -> Ticket | None:
        """Raise unless the request's token opens the path. A master without tokens still guards its studies' seats."""
        roles = roles_for(path)
        if not roles:
            return None
        scheme, _, token = headers.get("authorization", "").partition(" ")
        token = token if scheme.lower() == "bearer" else ""
        given = token.encode("latin-1")
        matches = [name for name, known in self._tokens.items() if hmac.compare_digest(given, known)]
        if matches and matches[0] in roles:
            return None
        if token and not matches:
            if study := _STUDY.fullmatch(path):
                return self._open_seat(study["id"], token)
            if self._mailbox.has_seat(token_hash(token)):
                raise ForbiddenError("an invitation's token opens one seat of one study, and does not allow this")
        if roles[0] == "seat":
            hint = "Use the token in your invitation to the study."
        elif self._tokens:
            hint = f"Set ORTHOFIT_{roles[0].upper()}_TOKEN to the master's {roles[0]} token."
        else:
            return None
        if not matches:
            raise AuthenticationError(f"the token is {'wrong' if given else 'missing'}. {hint}")
        raise ForbiddenError(f"the {matches[0]} token does not allow this. {hint}")

    def _open_seat(self, id: str, token: str) -> Ticket:
        box = self._mailbox.box(id)
        seat = box.current().seat_of(token_hash(token))
        if seat is None:
            raise AuthenticationError(
                f"the token opens no seat of study {id}. The invitation is damaged, or is for another study. "
                "Ask the study's creator for yours."
            )
        return Ticket(box, seat)
