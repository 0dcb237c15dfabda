"""What the tokens of a network open: an invitation its member's joining, and a member's own token the rest."""

import re
from dataclasses import dataclass

from orthofit.common.errors import AuthenticationError, ForbiddenError, OrthofitError
from orthofit.server.networks.relay import LiveNetwork
from orthofit.server.networks.rules import USED_INVITATION, Holder

NETWORK_PATH = re.compile(r"/v1/networks/(?P<id>[^/]+)(?P<within>(?P<joining>/members/[^/]+)|/.+)?", re.DOTALL)

QUESTIONS_STUDY = (
    "this study belongs to a network's question. Only that network's sites may use it, for their messages."
)


@dataclass(frozen=True)
class MemberTicket:
    """What a member's token or invitation has opened. A route finds it in `request.state.ticket`."""

    live: LiveNetwork
    member: int


def refusal_for(holder: Holder) -> OrthofitError:
    """What to say to a token of some network, on a route that it does not open."""
    if holder.token == "used invitation":
        return AuthenticationError(USED_INVITATION)
    if holder.token == "invitation":
        return ForbiddenError("an invitation to a network serves only to join it, and does not allow this")
    return ForbiddenError("a member's token serves only to take part in its own network, and does not allow this")


def open_network(live: LiveNetwork, token_hash: str, joining: bool) -> MemberTicket:
    """Raise unless this is an unused invitation on the route for `joining`, or a member's own token on any other."""
    holder = live.current().holder_of(token_hash)
    if holder is None:
        raise AuthenticationError(
            f"the token is that of no member of network {live.network.id}, and of no invitation to it. "
            "It is damaged, or is for another network."
        )
    if joining and holder.token == "own":
        raise ForbiddenError(f"member {holder.member} has joined already, and its keys cannot be changed")
    if holder.token != ("invitation" if joining else "own"):
        raise refusal_for(holder)
    return MemberTicket(live, holder.member)
