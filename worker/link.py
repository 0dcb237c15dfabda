"""A worker's requests to the master. A failure that may pass if the worker waits is raised as `Outage`."""

import contextlib
import functools
import json
import logging
import secrets
from typing import Any

import httpx

from orthofit.common import network, wire
from orthofit.common.addresses import StoreFailure
from orthofit.common.blocks import Array
from orthofit.common.errors import OrthofitError, StorageError
from orthofit.common.replies import Outage, Replies
from orthofit.common.text import printable
from orthofit.common.version import VERSION

from . import download
from .direct import DirectTransport
from .object_store import StoreLink

log = logging.getLogger("orthofit.worker")


class Link:
    """A worker's connection to the master, with the random key that is the worker's identity.

    It uses a transport directly, since the cookies, redirects and URL merging of httpx's client would slow a
    small task down.
    """

    def __init__(self, master: str, token: str | None, ca: str | None) -> None:
        self.endpoint = endpoint = network.find_endpoint(master, token, ca)
        if token and (exposure := endpoint.exposure()):
            log.warning("%s", exposure)
        self._replies = Replies(endpoint)
        self._headers = endpoint.headers | {wire.WORKER_KEY_HEADER: secrets.token_hex(16)}
        self._transport: httpx.AsyncBaseTransport = (
            httpx.AsyncHTTPTransport(verify=endpoint.verify, proxy=endpoint.proxy)
            if endpoint.proxy
            else DirectTransport(endpoint.verify)
        )
        self._url = functools.lru_cache(16)(lambda path: httpx.URL(f"{str(endpoint.url).rstrip('/')}/v1/work{path}"))
        self._timeout = 30.0
        self._store = StoreLink(endpoint)

    async def aclose(self) -> None:
        await self._transport.aclose()

    def _build(self, method: str, path: str, seconds: float, **body: Any) -> httpx.Request:
        limits = {"connect": min(5, seconds), "read": seconds, "write": seconds, "pool": seconds}
        headers = self._headers | {"content-type": wire.MEDIA_TYPE} if "content" in body else self._headers
        if (method, path) == ("PUT", ""):  # the registration
            headers = headers | {wire.VERSION_HEADER: VERSION}
        return httpx.Request(method, self._url(path), headers=headers, extensions={"timeout": limits}, **body)

    async def _request(self, method: str, path: str, timeout: float | None = None, **body: Any) -> httpx.Response:
        request = self._build(method, path, timeout or self._timeout, **body)
        try:
            async with contextlib.aclosing(await self._transport.handle_async_request(request)) as response:
                await response.aread()
        except httpx.RequestError as error:
            raise self._replies.no_reply(error) from error
        if response.is_server_error and path.startswith("/blocks/"):
            raise self._download_failure(response)
        if response.is_server_error:  # a worker outlasts even the master's own faults
            failure = self._replies.failure(response)
            of_store = isinstance(failure, Outage) and failure.of_store
            raise failure if of_store else Outage(f"it answered {response.status_code}", response.status_code)
        return response

    def _download_failure(self, response: httpx.Response) -> Exception:
        failure = self._replies.failure(response)
        if response.is_server_error and isinstance(failure, OrthofitError):
            return Outage(str(failure).rstrip("."), of_store=response.status_code == StorageError.http_status)
        return failure

    async def register(self, name: str, memory: int, cached: list[tuple[str, int]]) -> None:
        response = await self._request("PUT", "", json={"name": name, "memory": memory, "cached": cached})
        self._timeout = self._replies.read(response, lambda body: float(json.loads(body)["poll_seconds"])) + 10

    async def leave(self) -> None:
        self._replies.confirm(await self._request("DELETE", "", timeout=1))

    async def heartbeat(self) -> None:
        self._replies.confirm(await self._request("POST", "/heartbeat"))

    async def poll(self) -> wire.Orders:
        return self._replies.read(await self._request("POST", "/poll"), wire.Orders.unpack)

    async def answer(self, packed: bytes) -> wire.Orders:
        """Post a packed `Answer`, and wait for the next orders."""
        return self._replies.read(await self._request("POST", "/answer", content=packed), wire.Orders.unpack)

    async def decline(self, job: str, reason: str) -> None:
        """Tell the master that this worker cannot do a job. The first release answers with `NotFoundError`."""
        message = {"job": job, "reason": printable(reason)[: wire.MAX_REASON_LENGTH]}
        self._replies.confirm(await self._request("POST", "/decline", json=message))

    async def fetch(self, task: wire.Task, block: Array) -> None:
        """Fill `block` with a task's block, from the object store if it is there and this machine can reach that."""
        path = f"/blocks/{task.dataset}/{task.block}"
        if task.direct and self._store.way.open:
            await self._fetch_from_store(task, path, block.data.cast("B"))
        else:
            await self._fetch_from_master(task, path, block.data.cast("B"))

    async def _report_damage(self, path: str) -> None:
        """Have the master check its own copy of a block before the next try."""
        self._replies.confirm(await self._request("POST", f"{path}/verify", timeout=300))

    async def _fetch_from_master(self, task: wire.Task, path: str, buffer: memoryview) -> None:
        request = self._build("GET", path, download.TIMEOUT_SECONDS)
        try:
            if self.endpoint.proxy:
                fetched = await download.fetch_by_transport(request, self._transport, buffer)
            else:
                fetched = await download.fetch_directly(request, self.endpoint.verify, buffer)
        except download.FAILURES as error:
            raise self._replies.no_reply(error) from error
        if isinstance(fetched, httpx.Response):
            raise self._download_failure(fetched)
        if fetched != task.checksum:
            await self._report_damage(path)
            raise Outage(f"block {task.block} arrived damaged")

    async def _fetch_from_store(self, task: wire.Task, path: str, buffer: memoryview) -> None:
        response = await self._request("POST", f"{path}/address" + "?check=true" * self._store.failed)
        address, etag = self._replies.read(response, _parse_address)
        try:
            if await self._store.fetch(address, etag, task.block, buffer) != task.checksum:
                await self._report_damage(path)
                raise StoreFailure(f"block {task.block} arrived damaged from the object store")
        except StoreFailure as failure:
            raise self._store.count_failure(failure) from None
        self._store.count_success()


def _parse_address(body: bytes) -> tuple[str, str]:
    match json.loads(body):
        case {"url": str(url), "etag": str(etag)} if etag.isascii() and etag.isprintable():
            return url, etag
    raise ValueError("it is no address")
