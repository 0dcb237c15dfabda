"""Tokens and body sizes, checked before any route reads a byte."""

import hmac
import re
import time
from dataclasses import dataclass

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.types import Message, Receive, Scope

from orthofit.common import limits
from orthofit.common.errors import AuthenticationError, ForbiddenError, LimitError, NotFoundError
from orthofit.common.mailbox import token_hash
from orthofit.server.networks.relay import Relay
from orthofit.server.settings import Settings
from orthofit.server.studies.mailbox import Box, Mailbox
from orthofit.server.studies.rules import question_of

from .member_access import NETWORK_PATH, QUESTIONS_STUDY, MemberTicket, open_network, refusal_for

# These routes know how long their own bodies may be.
_OWN_LIMIT = re.compile(
    r"/v1/(work/answer|products|(studies/[^/]+/)?datasets/[^/]+/blocks/[^/]+"
    r"|studies/[^/]+/(steps/[^/]+/seats/[^/]+|jobs/gradient-[^/]+)|networks/[^/]+/questions/[^/]+/answers/[^/]+)"
)
_STUDY = re.compile(r"/v1/studies/(?P<id>[^/]+)(?P<within>/.+)?", re.DOTALL)
# The roles that a master without tokens guards too, each with the advice for a caller who lacks its token.
_HINTS = {
    "seat": "Use the token in your invitation to the study.",
    "invitation": "Use the token in your invitation to the network.",
    "member": "Use the token with which you joined the network.",
}
_SEAT_ELSEWHERE = "an invitation's token opens one seat of one study, and does not allow this"


@dataclass(frozen=True)
class Ticket:
    """What a seat's token has opened. A route finds it in `request.state.ticket`, which is None for the owner."""

    box: Box
    seat: int


def roles_for(path: str) -> tuple[str, ...]:
    """Whose tokens open a path, of "owner", "worker", "seat", "invitation" and "member". Empty if it is open."""
    if not path.startswith("/v1"):
        return ()
    if study := _STUDY.fullmatch(path):
        return ("seat",) if study["within"] else ("owner", "seat")
    if network := NETWORK_PATH.fullmatch(path):
        return ("invitation",) if network["joining"] else ("member",) if network["within"] else ("owner", "member")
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

    def __init__(self, settings: Settings, mailbox: Mailbox, relay: Relay) -> None:
        self._mailbox, self._relay = mailbox, relay
        tokens = {"owner": settings.owner_token, "worker": settings.worker_token}
        self._tokens = {role: token.encode() for role, token in tokens.items() if token}

    def admit(self, scope: Scope, receive: Receive) -> Receive:
        """Raise for a request with the wrong token. Returns the `receive` through which its body is to be read."""
        headers = Headers(scope=scope)
        state = scope.setdefault("state", {})
        state["ticket"] = self._authorise(scope, headers)
        if state["ticket"] is None and (study := _STUDY.fullmatch(scope["path"])) and question_of(study["id"]):
            raise ForbiddenError(QUESTIONS_STUDY)
        if _OWN_LIMIT.fullmatch(scope["path"]):
            return receive
        return _limit_body(receive, headers, limits.MAX_CONTROL_BYTES)

    def note_end(self, scope: Scope) -> None:
        """Call this when a request is over, whether or not it was admitted. Its member is online until then."""
        if presence := scope.get("state", {}).get("presence"):
            presence.leave(time.time())

    def _authorise(self, scope: Scope, headers: Headers) -> Ticket | MemberTicket | None:
        """Raise unless the request's token opens the path. A master without tokens still guards seats and members."""
        roles = roles_for(scope["path"])
        if not roles:
            return None
        scheme, _, token = headers.get("authorization", "").partition(" ")
        token = token if scheme.lower() == "bearer" else ""
        given = token.encode("latin-1")
        matches = [name for name, known in self._tokens.items() if hmac.compare_digest(given, known)]
        if matches and matches[0] in roles:
            return None
        if token and not matches and (ticket := self._open(scope, token_hash(token))):
            return ticket
        if roles[0] in _HINTS:
            hint = _HINTS[roles[0]]
        elif self._tokens:
            hint = f"Set ORTHOFIT_{roles[0].upper()}_TOKEN to the master's {roles[0]} token."
        else:
            return None
        if not matches:
            raise AuthenticationError(f"the token is {'wrong' if given else 'missing'}. {hint}")
        raise ForbiddenError(f"the {matches[0]} token does not allow this. {hint}")

    def _open(self, scope: Scope, hashed: str) -> Ticket | MemberTicket | None:
        """What a token opens that is not the master's own.

        None if neither it nor the path is a study's or network's.
        """
        if study := _STUDY.fullmatch(scope["path"]):
            if question_of(study["id"]):
                return self._open_sites_seat(scope, study["id"], study["within"], hashed)
            return self._open_seat(study["id"], hashed)
        holder = self._relay.holder_anywhere(hashed)
        if holder is None and self._mailbox.has_seat(hashed):
            raise ForbiddenError(_SEAT_ELSEWHERE)
        if network := NETWORK_PATH.fullmatch(scope["path"]):
            ticket = open_network(self._relay.find(network["id"]), hashed, bool(network["joining"]))
            self._note_start(scope, ticket)
            return ticket
        if holder:
            raise refusal_for(holder)
        return None

    def _note_start(self, scope: Scope, ticket: MemberTicket) -> None:
        presence = scope["state"]["presence"] = ticket.live.presences[ticket.member]
        presence.arrive(time.time())

    def _open_sites_seat(self, scope: Scope, id: str, within: str | None, hashed: str) -> Ticket:
        """In a question's study, a site's own token opens the status and the messages, and nothing else."""
        live = self._relay.find_by_study(id)
        if live is None:
            raise NotFoundError(
                "the master has no network with such a question. It was deleted, or the master was restarted without "
                "--state."
            )
        ticket = open_network(live, hashed, joining=False)
        self._note_start(scope, ticket)
        live.network.check_site(ticket.member)
        if scope["method"] == "DELETE" or (within and not within.startswith("/steps/")):
            raise ForbiddenError(QUESTIONS_STUDY)
        return Ticket(self._mailbox.box(id), ticket.member)

    def _open_seat(self, id: str, hashed: str) -> Ticket:
        box = self._mailbox.box(id)
        seat = box.current().seat_of(hashed)
        if seat is None:
            raise AuthenticationError(
                f"the token opens no seat of study {id}. The invitation is damaged, or is for another study. "
                "Ask the study's creator for yours."
            )
        return Ticket(box, seat)
