"""A loopback proxy in front of a test's own master. It records requests, and can mistreat them."""

import asyncio
import contextlib
import random
import re
import threading
from collections import Counter


async def _read_message(reader):
    head = await reader.readuntil(b"\r\n\r\n")
    length = re.search(rb"(?i)content-length: (\d+)", head)
    return head + await reader.readexactly(int(length[1]) if length else 0)


def reply(status, body=b"", *headers):
    """A response of a proxy's own making."""
    lines = [f"HTTP/1.1 {status} Whatever", f"content-length: {len(body)}", *headers]
    return "\r\n".join(lines).encode() + b"\r\n\r\n" + body


class Cut(bytes):
    """The start of a response, after which the proxy closes the connection."""


async def _copy(reader, writer):
    with contextlib.suppress(OSError), contextlib.closing(writer):
        while piece := await reader.read(2**16):
            writer.write(piece)
            await writer.drain()


class Proxy:
    """Serves as a reverse proxy at `url`, or as the forward proxy that `http_proxy` names.

    `intercept` sees each request first. It returns None to pass it on, a response to send instead, or b"" to cut the
    connection. `while_away` is the response when the master does not answer.

    All goes to `port` on loopback, but for the hosts that have another in `hosts`. With `tls`, a server's context, it
    is an https proxy.
    """

    def __init__(self, port, trouble=0.0, rewrite=None, intercept=None, while_away=b"", hosts=None, tls=None):
        self.hosts, self._tls = hosts or {}, tls
        self._intercept, self._while_away = intercept or (lambda request: None), while_away
        self.requests, self.faults = [], Counter()
        self._port, self._trouble, self._random = int(port), trouble, random.Random(0)
        self._rewrite = rewrite or (lambda request, response: response)
        self._ready = threading.Event()
        self._thread = threading.Thread(target=asyncio.run, args=(self._main(),), daemon=True)

    async def _main(self):
        self._loop, self._stop = asyncio.get_running_loop(), asyncio.Event()
        server = await asyncio.start_server(self._serve, "127.0.0.1", 0, ssl=self._tls)
        self.url = f"{'https' if self._tls else 'http'}://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        self._ready.set()
        await self._stop.wait()
        server.close()

    async def _connect(self, request):
        host = re.match(rb"\w+ (?:http://)?([\w.-]*)", request)[1].decode()
        return await asyncio.open_connection("127.0.0.1", self.hosts.get(host, self._port))

    async def _tunnel(self, request, reader, writer):
        far_reader, far_writer = await self._connect(request)
        writer.write(b"HTTP/1.1 200 Connected\r\n\r\n")
        await asyncio.gather(_copy(reader, far_writer), _copy(far_reader, writer))

    async def _forward(self, request):
        reader, writer = await self._connect(request)
        try:
            writer.write(re.sub(rb"^(\w+ )http://[^/]+", rb"\1", request))
            return await _read_message(reader)
        finally:
            writer.close()

    async def _repeat(self, request):
        await asyncio.sleep(self._random.choice([0, 0.01, 0.1]))
        with contextlib.suppress(OSError, asyncio.IncompleteReadError):
            await self._forward(request)

    async def _serve(self, reader, writer):
        repeats = []
        with (
            contextlib.suppress(OSError, asyncio.IncompleteReadError, asyncio.CancelledError),
            contextlib.closing(writer),
        ):
            while True:
                request = await _read_message(reader)
                self.requests.append(request)
                if (response := self._intercept(request)) is not None:
                    self.faults["intercepted"] += 1
                    if not response:
                        return
                    writer.write(response)
                    continue
                if request.startswith(b"CONNECT"):
                    return await self._tunnel(request, reader, writer)
                fault = None
                if self._random.random() < self._trouble:
                    fault = self._random.choice(["cut request", "cut response", "delay", "repeat"])
                    self.faults[fault] += 1
                if fault == "cut request":
                    _, upstream = await asyncio.open_connection("127.0.0.1", self._port)
                    upstream.write(request[:-3])
                    upstream.close()
                    return
                if fault == "delay":
                    await asyncio.sleep(0.15)
                if fault == "repeat":
                    repeats.append(asyncio.create_task(self._repeat(request)))
                try:
                    response = self._rewrite(request, await self._forward(request))
                except (OSError, asyncio.IncompleteReadError):
                    if not (response := self._while_away):
                        return
                if fault == "cut response":
                    writer.write(response[:-3])
                    return
                writer.write(response)
                if isinstance(response, Cut):
                    return

    def __enter__(self):
        self._thread.start()
        self._ready.wait()
        return self

    def __exit__(self, *error):
        self._loop.call_soon_threadsafe(self._stop.set)
        self._thread.join()
