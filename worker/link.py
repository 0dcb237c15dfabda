"""A worker's requests to the master. Failures that time can mend become `LinkDown`."""

import secrets
from typing import Any

import httpx
import numpy as np

from ..common import network, wire
from ..common.blocks import Array
from .download import FAILURES, Downloader


class LinkDown(Exception):
    """The master cannot be reached just now."""


class Link:
    def __init__(self, master: str, token: str | None, ca: str | None) -> None:
        self.master = master
        settings = network.client_settings(master, token, ca)
        settings["headers"][wire.WORKER_KEY_HEADER] = secrets.token_hex(16)
        self._downloader = Downloader(settings)
        self._http = httpx.AsyncClient(**settings, timeout=httpx.Timeout(30, connect=5))

    async def close(self) -> None:
        await self._http.aclose()

    async def _request(self, method: str, path: str, **options: Any) -> httpx.Response:
        try:
            response = await self._http.request(method, f"/v1/work{path}", **options)
        except httpx.RequestError as error:
            raise self._down(error) from error
        _check(response)
        return response

    def _down(self, error: Exception) -> LinkDown:
        network.reject_bad_certificate(error, self.master)
        return LinkDown(str(error) or type(error).__name__)

    async def register(self, name: str, memory: int, cached: list[tuple[str, int]]) -> None:
        response = await self._request("PUT", "", json={"name": name, "memory": memory, "cached": cached})
        self._http.timeout = httpx.Timeout(response.json()["poll_seconds"] + 10, connect=5)

    async def leave(self) -> None:
        await self._request("DELETE", "", timeout=1)

    async def heartbeat(self) -> None:
        await self._request("POST", "/heartbeat")

    async def poll(self) -> wire.Orders:
        return wire.Orders.unpack((await self._request("POST", "/poll")).content)

    async def answer(self, answer: wire.Answer) -> wire.Orders:
        headers = {"content-type": wire.MEDIA_TYPE}
        return wire.Orders.unpack(
            (await self._request("POST", "/answer", content=answer.pack(), headers=headers)).content
        )

    async def fetch(self, task: wire.Task) -> Array:
        path = f"/blocks/{task.dataset}/{task.block}"
        block = np.empty((task.layout.block_rows(task.block), task.layout.width))
        try:
            fetched = await self._downloader.fetch(f"/v1/work{path}", block.data.cast("B"))
        except FAILURES as error:
            raise self._down(error) from error
        if isinstance(fetched, httpx.Response):
            _check(fetched)
        if fetched != task.checksum:
            await self._request("POST", f"{path}/verify", timeout=300)
            raise LinkDown(f"block {task.block} arrived damaged")
        return block


def _check(response: httpx.Response) -> None:
    if response.status_code in network.RETRY_STATUSES or response.is_server_error:
        raise LinkDown(f"it answered {response.status_code}")
    if not response.is_success:
        raise network.refusal(response)
