"""The routes of networks. `access` has checked the token, and has left a `MemberTicket` unless it is the owner's."""

from typing import Annotated, Any

from fastapi import APIRouter, Path, Query, Request, Response

from orthofit.common import limits, wire
from orthofit.common.errors import ForbiddenError
from orthofit.common.mailbox import MESSAGE_MEDIA_TYPE
from orthofit.common.networks import Joining, NetworkStatus, NewNetwork, QuestionStatus, pack_delivery
from orthofit.server.networks.relay import Relay
from orthofit.server.networks.rules import MAX_KEY_BYTES, Answer

from .access import read_body
from .bodies import Bodies
from .member_access import MemberTicket
from .messages import MessagesResponse
from .openapi import BINARY, REFUSALS, SEALED, Id

Member = Annotated[int, Path(ge=1, le=limits.MAX_SEATS + limits.MAX_ANALYSTS)]
Number = Annotated[int, Path(ge=1, le=limits.MAX_QUESTION_NUMBER)]
Wait = Annotated[float, Query(ge=0, le=60, description="Wait up to this long for it.")]


def _sealed_body(what: str) -> dict[str, Any]:
    return {"requestBody": {"description": f"The sealed {what}, which the master cannot read.", "content": SEALED}}


def _reply(content: dict[str, Any], description: str) -> dict[int | str, dict[str, Any]]:
    return {200: {"content": content, "description": description}}


_KEY = _reply(SEALED, "The sealed key, or an empty body if there is none yet.")
_DELIVERY = _reply(
    BINARY, "A map whose `question` is nil, or a map of `number`, `analyst`, `study`, `sealed` and `attempt`."
)
_ANSWERS = _reply(BINARY, "A map whose `messages` is a list of maps of `seat`, which is the site, and `sealed`.")


def _own_ticket(request: Request, member: int) -> MemberTicket:
    """Raise unless the member that the path names is the caller."""
    ticket: MemberTicket = request.state.ticket
    if member != ticket.member:
        raise ForbiddenError(f"this token is for member {ticket.member}, and cannot act for member {member}")
    return ticket


def network_routes(relay: Relay, bodies: Bodies) -> APIRouter:
    router = APIRouter(prefix="/v1/networks", tags=["networks"], responses=REFUSALS)

    @router.post("", status_code=201)
    async def create_network(request: NewNetwork) -> NetworkStatus:
        """Open a network with a member for each invitation. Repeating it with the same id and members is harmless.

        The same id with other members is a 409.
        """
        return await relay.create(request)

    @router.get("")
    async def list_networks(
        limit: Annotated[int, Query(ge=1, le=1000)] = 100, offset: Annotated[int, Query(ge=0, le=10**9)] = 0
    ) -> list[NetworkStatus]:
        """Networks that have a question, then the newest."""
        return relay.statuses(limit, offset)

    @router.get("/{network}")
    async def read_network(
        network: Id,
        request: Request,
        wait: Annotated[float, Query(ge=0, le=60, description="Wait up to this long for every member to join.")] = 0,
    ) -> NetworkStatus:
        """A network's members, and the questions that the master keeps."""
        ticket: MemberTicket | None = request.state.ticket
        live = ticket.live if ticket else relay.find(network)
        await relay.wait_for_members(live, wait)
        return relay.status(live)

    @router.delete("/{network}", status_code=204)
    async def delete_network(network: Id, request: Request) -> None:
        """Delete a network with its questions, their studies and their answers, for every member.

        This ends the network's polls with 404.
        """
        ticket: MemberTicket | None = request.state.ticket
        await relay.delete(network, ticket.live if ticket else None)

    @router.put("/{network}/members/{member}", status_code=204)
    async def join_network(network: Id, member: Member, joining: Joining, request: Request) -> None:
        """Store a member's keys and the hash of its own token. The invitation opens nothing afterwards.

        A hash that the network has already is a 409. A used invitation is a 401, even for a repeat of this request. So
        a member that has missed the reply can try its own token on the network's status, where a 401 means that it has
        not joined.
        """
        await relay.join(_own_ticket(request, member).live, member, joining)

    @router.put("/{network}/key", status_code=204, openapi_extra=_sealed_body("key"))
    async def post_key(network: Id, request: Request) -> None:
        """Store member 1's key for the sites. The first one stays, and sending another is harmless.

        The key must not be empty, and may have up to 64 KiB.
        """
        ticket: MemberTicket = request.state.ticket
        ticket.live.current().check_key_maker(ticket.member)
        await relay.post_key(ticket.live, ticket.member, await read_body(request, MAX_KEY_BYTES))

    @router.get("/{network}/key", response_class=Response, responses=_KEY)
    async def fetch_key(network: Id, request: Request, wait: Wait = 0) -> Response:
        """The key that member 1 has sealed for the sites.

        Only a site may fetch it.
        """
        ticket: MemberTicket = request.state.ticket
        return Response(await relay.fetch_key(ticket.live, ticket.member, wait), media_type=MESSAGE_MEDIA_TYPE)

    @router.get("/{network}/questions/next", response_class=Response, responses=_DELIVERY)
    async def fetch_next_question(network: Id, request: Request, wait: Wait = 0) -> Response:
        """The first question that this site has neither answered nor paused, with the study for this attempt.

        A question that this site has paused is delivered again if another site refuses it. Its `study` is then empty.
        """
        ticket: MemberTicket = request.state.ticket
        delivery = await relay.deliver(ticket.live, ticket.member, wait)
        return Response(pack_delivery(delivery), media_type=wire.MEDIA_TYPE)

    @router.put("/{network}/questions/{number}", status_code=204, openapi_extra=_sealed_body("question"))
    async def ask_question(network: Id, number: Number, request: Request) -> None:
        """Store an analyst's question under the next number.

        Sending the same one again is harmless while it is kept.

        The reply is 409 until all members have joined, and unless the number is the network's `asked` plus one.
        """
        ticket: MemberTicket = request.state.ticket
        ticket.live.current().check_analyst(ticket.member)
        await relay.ask(ticket.live, ticket.member, number, await read_body(request, limits.MAX_QUESTION_BYTES))

    @router.get("/{network}/questions/{number}")
    async def read_question(network: Id, number: Number, request: Request) -> QuestionStatus:
        """A question's state, and the sites that it waits for.

        Sites take questions in turn, so a later waiting question repeats the first one's `waiting_for`. Once the master
        no longer keeps the question, the reply is 404.
        """
        ticket: MemberTicket = request.state.ticket
        return relay.question_status(ticket.live, number)

    @router.delete("/{network}/questions/{number}", status_code=204)
    async def cancel_question(network: Id, number: Number, request: Request) -> None:
        """Remove one's own question with its study and its answers, if the master still keeps it.

        This ends the polls on the question with 404. For a question that is not kept, the reply is 204.
        """
        ticket: MemberTicket = request.state.ticket
        await relay.cancel(ticket.live, ticket.member, number)

    @router.put("/{network}/questions/{number}/answers/{member}", status_code=204, openapi_extra=_sealed_body("answer"))
    async def answer_question(
        network: Id,
        number: Number,
        member: Member,
        request: Request,
        refusal: Annotated[bool, Query(description="Whether the site refuses the question.")] = False,
    ) -> None:
        """Store a site's answer. The first one stays, and sending another is harmless.

        After one site has refused a question, the others still answer it.
        """
        live = _own_ticket(request, member).live
        relay.check_answer(live, number, Answer(member, int(request.headers.get("content-length", 0)), refusal))
        async with bodies.spool(request, live.network.answer_limit(member)) as (body, size):
            await relay.answer(live, number, Answer(member, size, refusal), body)

    @router.put("/{network}/questions/{number}/pauses/{member}", status_code=204)
    async def pause_question(
        network: Id,
        number: Number,
        member: Member,
        request: Request,
        attempt: Annotated[int, Query(ge=1, le=limits.MAX_QUESTION_NUMBER, description="As it was delivered.")] = 1,
        holds: Annotated[bool, Query(description="Whether this site's steward has yet to decide.")] = False,
    ) -> None:
        """Set a question aside. Once all sites have, and none holds it, it is delivered again for another attempt.

        It then goes to the end of the line. A site lets go of a question by pausing it again without `holds`, and
        cannot hold it again in that attempt. A pause for an earlier attempt is ignored, and one for a later attempt is
        a 409.
        """
        await relay.pause(_own_ticket(request, member).live, member, number, attempt, holds)

    @router.get("/{network}/questions/{number}/answers", response_class=Response, responses=_ANSWERS)
    async def fetch_answers(network: Id, number: Number, request: Request, wait: Wait = 0) -> Response:
        """The outcome of one's own question: the refusals if there are any, or else all answers once all have come.

        If there is no outcome after the wait, the list is empty.
        """
        ticket: MemberTicket = request.state.ticket
        return MessagesResponse(await relay.fetch_answers(ticket.live, ticket.member, number, wait))

    @router.post("/{network}/questions/{number}/received", status_code=204)
    async def note_received(network: Id, number: Number, request: Request) -> None:
        """Say that one has the outcome of one's own question. It is removed once every site has answered too.

        The reply is 409 while the question has no outcome, and 204 if it is no longer kept.
        """
        ticket: MemberTicket = request.state.ticket
        await relay.note_received(ticket.live, ticket.member, number)

    return router
