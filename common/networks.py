"""What a network's members and the master say to each other.

The master knows a member by its number and by a hash of its token. Members are numbered from 1, the sites first.
Questions are numbered from 1 too. The sites answer each in a study of its own, whose seats are their numbers.
If a steward must decide first, every site pauses the question. Once none holds it, it gets another attempt.
"""

from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

from . import limits, wire
from .schemas import OwnId

QuestionState = Literal["waiting", "held", "answered", "refused"]
TokenHash = Annotated[str, Field(pattern=r"^[0-9a-f]{64}$")]
PublicKeys = Annotated[str, Field(pattern=r"^[0-9a-f]{128}$", description="An Ed25519 and an X25519 key, in hex.")]


class NewMember(BaseModel):
    model_config = ConfigDict(extra="forbid")

    invitation: TokenHash = Field(description="The SHA-256 of the invitation's token, in hex.")
    site: bool
    analyst: bool


class NewNetwork(BaseModel):
    model_config = ConfigDict(extra="forbid")

    id: OwnId = None
    members: list[NewMember] = Field(
        min_length=2, max_length=limits.MAX_SEATS + limits.MAX_ANALYSTS, description="The sites come first."
    )


class Joining(BaseModel):
    model_config = ConfigDict(extra="forbid")

    token: TokenHash = Field(description="The SHA-256 of the token that the member has chosen, in hex.")
    keys: PublicKeys


class MemberStatus(BaseModel):
    site: bool
    analyst: bool
    keys: PublicKeys | None = Field(description="Null until the member has joined.")
    online: bool = Field(description="Whether it has a request open, or has made one in the last half minute.")
    seen: float | None = Field(description="Its latest request since the master started, in seconds since 1970.")


class QuestionStatus(BaseModel):
    number: int
    analyst: int = Field(description="The member that asked.")
    state: QuestionState = Field(
        description="`held` while a steward must decide, `answered` once every site has answered, and `refused` once "
        "one refuses."
    )
    digest: str = Field(description="The SHA-256 of the sealed question, in hex.")
    asked: float = Field(description="In seconds since 1970.")
    attempt: int = Field(1, description="It rises each time that the sites take up a held question again.")
    step: int = Field(description="The step that the question's study has reached, or 0 if it has none.")
    waiting_for: list[int] = Field(description="The sites that it waits for, or by which it is held.")


class NetworkStatus(BaseModel):
    id: str
    created: float = Field(description="In seconds since 1970.")
    members: list[MemberStatus]
    asked: int = Field(description="The number of the latest question.")
    questions: list[QuestionStatus] = Field(
        description="Those that the master still keeps, in the order of their turns."
    )


@dataclass(frozen=True)
class Delivery:
    """A question for a site. `study` has this attempt's messages, and is empty once a refusal has ended it."""

    number: int
    analyst: int
    study: str
    sealed: bytes
    attempt: int = 1


def pack_delivery(delivery: Delivery | None) -> bytes:
    return wire.pack({"question": delivery and vars(delivery)})


def unpack_delivery(body: bytes) -> Delivery | None:
    message = wire.unpack(body)
    if message.get("question") is None:
        return None
    found = wire.field(message, "question", dict)
    kinds = {"number": int, "analyst": int, "study": str, "sealed": bytes, "attempt": int}
    return Delivery(**{name: wire.field(found, name, kind) for name, kind in kinds.items()})
