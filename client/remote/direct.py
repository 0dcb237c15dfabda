"""Uploading blocks straight to the master's object store, by the addresses that it signs."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing

import httpx

from orthofit.common import addresses, wire
from orthofit.common.addresses import StoreFailure, StoreWay
from orthofit.common.blocks import Array, Layout
from orthofit.common.checks import Probe, ProbeBuilder
from orthofit.common.errors import AbsentBlockError, InputError, warn

from .connection import Retries
from .master import MasterClient

_TIMEOUT = httpx.Timeout(120, connect=5).as_dict()
_REFUSAL_BYTES = 2**16


class DirectUpload:
    """The master never sees these blocks arrive, so each one's probe is made here, as its rows leave."""

    def __init__(self, master: MasterClient, dataset: str, layout: Layout) -> None:
        self._master, self._dataset, self._layout = master, dataset, layout
        self._way = StoreWay(master.endpoint, warn)

    def send(self, block: int, checksum: str, rows: Callable[[], Iterable[Array]]) -> bool:
        """Return False if the store is out of this machine's reach, so that the block must go through the master."""
        retries, blocked, failed = Retries(self._master), 0, False
        while self._way.open:
            address = self._master.upload_address(self._dataset, block, checksum, check=failed)
            if address.url is None:
                return True
            try:
                probe = self._put(address.url, address.headers, block, checksum, rows())
                self._master.accept_block(self._dataset, block, checksum, probe)
                return True
            except AbsentBlockError:
                failure = StoreFailure("the master does not find what was put at its address")
            except StoreFailure as error:
                failure = error
            failed, blocked = True, blocked + (not failure.expected)
            if blocked >= addresses.BLOCKED_ATTEMPTS:
                self._way.close(failure)
            else:
                retries.wait(failure, quietly=not failure.expected)
        return False

    def _put(self, address: str, asked: dict[str, str], block: int, checksum: str, rows: Iterable[Array]) -> Probe:
        """This uses a bare transport, since httpx's client would log the address."""
        (url, store), size = self._way.follow(address, block), self._layout.block_bytes(block)
        digest, probe, complete = wire.Checksum(), ProbeBuilder(self._layout), False

        def inspected() -> Iterator[Array]:
            nonlocal complete
            for piece in rows:
                probe.add(piece.reshape(-1, self._layout.width))
                digest.update(piece.data)
                yield piece
            complete = True

        headers = {"content-type": wire.MEDIA_TYPE, "content-length": str(wire.BLOCK_HEADER_BYTES + size)}
        headers |= addresses.upload_headers(asked)
        body: Iterable[bytes] = self._master.block_body(size, inspected())  # type: ignore[assignment]
        request = httpx.Request("PUT", url, headers=headers, content=body, extensions={"timeout": _TIMEOUT})
        try:
            with (
                httpx.HTTPTransport(verify=store.verify, proxy=store.proxy) as transport,
                closing(transport.handle_request(request)) as response,
            ):
                reply = httpx.Response(response.status_code, content=next(response.iter_raw(_REFUSAL_BYTES), b""))
        except httpx.RequestError as error:
            raise StoreFailure.of(store, error) from None
        if not (reply.is_success and complete):
            raise StoreFailure.of(store, reply)
        if digest.hexdigest() != checksum.lower():
            raise InputError(f"block {block} does not match its checksum: it was damaged before its upload")
        return probe.finish()
