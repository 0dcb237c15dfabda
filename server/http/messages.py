"""A step's messages or a question's answers as a reply, sent in pieces so that many can fetch large ones at once."""

import asyncio
from collections.abc import Iterator, Sequence
from contextlib import suppress

import msgpack
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from orthofit.common import wire
from orthofit.common.errors import NotFoundError
from orthofit.common.mailbox import pack_messages
from orthofit.server.networks.rules import Answer
from orthofit.server.studies.rules import Envelope

_WHOLE_BYTES = 2**18  # a reply this small is sent in one piece


def _opening(count: int) -> bytes:
    """What `pack_messages` writes before the first message."""
    header: bytes = msgpack.Packer().pack_array_header(count)
    return wire.pack({"messages": None})[:-1] + header


def _label(message: Envelope | Answer) -> bytes:
    """What stands before a message's bytes."""
    return wire.pack({"seat": message.seat, "sealed": None})[:-1] + wire.block_header(message.size)


class MessagesResponse(Response):
    """A body for `unpack_messages`, from each message's envelope and pieces."""

    media_type = wire.MEDIA_TYPE

    def __init__(self, messages: Sequence[tuple[Envelope | Answer, Iterator[bytes]]]) -> None:
        whole = sum(message.size for message, _ in messages) <= _WHOLE_BYTES
        super().__init__(pack_messages({each.seat: b"".join(pieces) for each, pieces in messages}) if whole else None)
        self._messages = [] if whole else messages

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if not self._messages:
            return await super().__call__(scope, receive, send)

        async def write(piece: bytes) -> None:
            await send({"type": "http.response.body", "body": piece, "more_body": True})
            await asyncio.sleep(0)

        opening = _opening(len(self._messages))
        size = len(opening) + sum(len(_label(message)) + message.size for message, _ in self._messages)
        self.headers["content-length"] = str(size)
        await send({"type": "http.response.start", "status": 200, "headers": self.raw_headers})
        with suppress(NotFoundError):  # they are deleted: the reply is cut short, and the next request hears why
            await write(opening)
            for message, pieces in self._messages:
                await write(_label(message))
                for piece in pieces:
                    await write(piece)
            await send({"type": "http.response.body"})
