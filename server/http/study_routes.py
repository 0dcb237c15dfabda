"""The routes of studies. `access` has checked the token, and has left a `Ticket` if it is a seat's."""

import asyncio
import hashlib
from typing import Annotated, Any

from fastapi import APIRouter, Path, Query, Request, Response

from orthofit.common import limits
from orthofit.common.errors import ForbiddenError
from orthofit.common.mailbox import NewStudy, StudyStatus
from orthofit.common.states import Ending
from orthofit.server.studies.mailbox import Mailbox
from orthofit.server.studies.parts import StudyParts
from orthofit.server.studies.rules import Envelope

from .access import Ticket
from .bodies import Bodies
from .messages import MessagesResponse
from .openapi import BINARY, REFUSALS, SEALED, Id

Step = Annotated[int, Path(ge=1, le=limits.MAX_STUDY_STEPS)]
Seat = Annotated[int, Path(ge=1, le=limits.MAX_SEATS)]
Seats = Annotated[
    str,
    Query(
        pattern=rf"^[1-9][0-9]{{0,2}}(,[1-9][0-9]{{0,2}}){{0,{limits.MAX_SEATS - 1}}}$",
        description="The seats whose messages are wanted, such as `1,3`.",
    ),
]

_MESSAGE_BODY = {"requestBody": {"description": "The sealed message, which the master cannot read.", "content": SEALED}}
_MESSAGES: dict[int | str, dict[str, Any]] = {
    200: {"content": BINARY, "description": "A map whose `messages` is a list of maps of `seat` and `sealed`."}
}


def study_routes(mailbox: Mailbox, parts: StudyParts, bodies: Bodies) -> APIRouter:
    router = APIRouter(prefix="/v1/studies", tags=["studies"], responses=REFUSALS)

    @router.post("", status_code=201)
    async def create_study(request: NewStudy) -> StudyStatus:
        """Open a mailbox with a seat for each token. Repeating it with the same id and seats is harmless.

        The same id with other seats is a 409. An id of the form `question-SALT-NUMBER-ATTEMPT` is a 403, since the
        studies of networks' questions have those.
        """
        return await mailbox.create(request)

    @router.get("")
    async def list_studies(
        limit: Annotated[int, Query(ge=1, le=1000)] = 100, offset: Annotated[int, Query(ge=0, le=10**9)] = 0
    ) -> list[StudyStatus]:
        """Open studies, then the newest."""
        return mailbox.statuses(limit, offset)

    @router.get("/{study}")
    async def read_study(study: Id, request: Request) -> StudyStatus:
        """A study's state, and the seats that it waits for."""
        ticket: Ticket | None = request.state.ticket
        return (ticket.box if ticket else mailbox.box(study)).current().status()

    @router.delete("/{study}", status_code=204)
    async def delete_study(study: Id, request: Request) -> None:
        """Delete a study with its messages, data sets and jobs, for every seat.

        This ends the study's polls with 404, and cuts short a reply that has begun.
        """
        ticket: Ticket | None = request.state.ticket
        await parts.delete_study(study, ticket.box if ticket else None)

    @router.put("/{study}/steps/{step}/seats/{seat}", status_code=204, openapi_extra=_MESSAGE_BODY)
    async def post_message(
        study: Id,
        step: Step,
        seat: Seat,
        request: Request,
        ending: Annotated[Ending | None, Query(description="Marks the seat's last message.")] = None,
    ) -> None:
        """Store a seat's next message. Sending the same message again is harmless; a different one is refused.

        A seat posts its steps in order, and nothing after an ending. It need not wait for the other seats, and may post
        after one of them has refused. The same bytes and ending again are a 204, and anything else for that step is a
        409.
        """
        ticket: Ticket = request.state.ticket
        if seat != ticket.seat:
            raise ForbiddenError(f"this invitation is for seat {ticket.seat}, and cannot post for seat {seat}")
        mailbox.check_post(ticket.box, step, seat, int(request.headers.get("content-length", 0)))
        async with bodies.spool(request, limits.MAX_MESSAGE_BYTES) as (body, size):
            digest = hashlib.sha256()
            while piece := body.read(limits.MAX_CONTROL_BYTES):
                digest.update(piece)
                del piece  # or every request that is here would hold one
                await asyncio.sleep(0)
            body.seek(0)
            await mailbox.post(ticket.box, Envelope(step, seat, ending, size, digest.hexdigest()), body)
        if ending:
            parts.tidy(ticket.box.study)

    @router.get("/{study}/steps/{step}", response_class=Response, responses=_MESSAGES)
    async def fetch_messages(
        study: Id,
        step: Step,
        seats: Seats,
        request: Request,
        wait: Annotated[float, Query(ge=0, le=60, description="Wait up to this long for all of them.")] = 0,
    ) -> Response:
        """Any refusal in this step, then these seats' messages. A large reply leaves some out: ask again for those.

        The reply comes once all the listed seats have posted the step, any seat has refused in that step, or the wait
        is over. It holds the messages that exist, and stops before the one that would take it past 32 MiB.
        """
        ticket: Ticket = request.state.ticket
        messages = await mailbox.fetch(ticket.box, step, [int(seat) for seat in seats.split(",")], wait)
        return MessagesResponse([(message, mailbox.pieces(ticket.box, message)) for message in messages])

    return router
