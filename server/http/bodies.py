"""Request bodies that may be large: answers, products, messages. However many come at once, memory stays bounded.

A body is first received whole, in memory while a small allowance lasts and otherwise in a file with no name. Only
then does it take its turn to become an array or to be stored, so a sender that stalls holds up no other.
"""

import asyncio
import io
import tempfile
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from typing import IO, Any

from starlette.requests import Request

from orthofit.common import limits, wire
from orthofit.common.blocks import Array
from orthofit.common.errors import InputError, LimitError, StorageError
from orthofit.server.jobs.memory import Need
from orthofit.server.master import Master
from orthofit.server.storage.packed import open_map
from orthofit.server.waiting import UnavailableError

from .access import read_body

_ALLOWANCE_BYTES = 2**25


class Bodies:
    """Receives the bodies of one master."""

    def __init__(self, master: Master) -> None:
        self._master = master
        self._in_memory = self._on_disk = 0  # bytes
        self._turn = asyncio.Lock()

    @asynccontextmanager
    async def receive(self, request: Request, limit: int, name: str) -> AsyncIterator[tuple[dict[str, Any], Array]]:
        """Yield the body's other fields, and its array `name`. Let go of the array when the `with` block ends."""
        size = int(request.headers.get("content-length", limit))
        if not limits.MAX_CONTROL_BYTES < size <= limit:
            message = wire.unpack(await read_body(request, limit))  # it is small, or is refused unread
            array = wire.array_field(message, name)
            del message[name]
            yield message, array
            return
        async with self.spool(request, limit) as (file, size):
            message, stream = open_map(file, size, name)
            if stream is None:
                raise InputError(f'the body lacks the array "{name}"')
            async with self._turn:
                self._master.jobs.memory.check(need := Need(passing=stream.size), f"the {name}")
                if not self._master.jobs.memory.fits(need):
                    raise UnavailableError("other jobs hold the master's memory. Try again.")
                yield message, await stream.gather()

    @asynccontextmanager
    async def spool(self, request: Request, limit: int) -> AsyncIterator[tuple[IO[bytes], int]]:
        """Yield the whole body as a file, with its size. The caller has refused one that declares over `limit`."""
        with self._buffer(int(request.headers.get("content-length", limit))) as file:
            async for piece in request.stream():
                if file.tell() + len(piece) > limit:
                    raise LimitError(f"the body is longer than this request's limit of {limit:,} bytes")
                if isinstance(file, io.BytesIO):
                    file.write(piece)
                else:
                    await asyncio.to_thread(file.write, piece)
            size = file.truncate()
            file.seek(0)
            yield file, size

    @contextmanager
    def _buffer(self, size: int) -> Iterator[IO[bytes]]:
        if self._in_memory + size <= _ALLOWANCE_BYTES:
            self._in_memory += size
            try:
                with io.BytesIO(bytes(size)) as buffer:  # one that grew would leave holes in the heap
                    yield buffer
            finally:
                self._in_memory -= size
            return
        refusal, room = f"the master's disk cannot take a body of {size:,} bytes", self._master.datasets.free_bytes()
        if size > room and size > _ALLOWANCE_BYTES and not self._on_disk:
            raise StorageError(f"{refusal}. Delete a data set, or give the master more disk.")
        if size > room - self._on_disk:
            raise UnavailableError(f"{refusal} beside the others that are arriving. Try again.")
        self._on_disk += size
        try:
            with tempfile.TemporaryFile(dir=self._master.settings.state) as file:
                yield file
        except OSError as error:
            raise StorageError(f"{refusal}: {error.strerror}") from error
        finally:
            self._on_disk -= size
