"""Runs the application on a socket until a signal says to stop."""

import asyncio
import contextlib
import errno
import logging
import resource
import signal
import socket
import ssl
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import uvicorn
import uvloop
from threadpoolctl import threadpool_limits

from orthofit.common.errors import InputError, OrthofitError
from orthofit.server.master import Master
from orthofit.server.settings import Settings

from .app import create_app
from .protocol import BlockProtocol

log = logging.getLogger("orthofit.master")


def listen(host: str, port: int) -> socket.socket:
    """Open the listening socket. Port 0 picks a free port."""
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server((host, port), family=family, backlog=4096)
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise OrthofitError(f"port {port} on {host} is in use. Choose another with --port.") from error
        raise InputError(f"cannot listen on {host}, port {port}: {error.strerror}") from error


@contextlib.contextmanager
def state_folder(state: Path | None) -> Iterator[Path]:
    """Yield `state` or, if that is None, a temporary folder that is removed afterwards.

    Until the server takes the signals over, SIGTERM is made to act like Ctrl-C, so that it too removes the folder.
    """
    if state is not None:
        yield state
        return
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        temporary = tempfile.TemporaryDirectory(prefix="orthofit-master-")
    except OSError as error:
        raise InputError(
            f"the master cannot make a temporary folder ({error.strerror}). Give it a folder to write in with --state."
        ) from error
    with temporary as folder:
        yield Path(folder)


class _Server(uvicorn.Server):
    master: Master
    on_signal: Callable[[], None] | None

    def __init__(self, config: uvicorn.Config) -> None:
        super().__init__(config)
        self._stopped = asyncio.Event()

    async def main_loop(self) -> None:
        """Renew the date header each second. uvicorn would wake ten times as often, to look for a signal."""
        while not await self.on_tick(0):
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._stopped.wait(), 1)

    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Stop on a signal. Unlike uvicorn's handler, this ends the long polls, and does not raise the signal again."""

        def stop() -> None:
            self.should_exit = True
            self._stopped.set()
            self.master.interrupt()

        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, self.on_signal or stop)
        yield


def serve(
    settings: Settings,
    listener: socket.socket,
    certificate: Path | None = None,
    key: Path | None = None,
    on_signal: Callable[[], None] | None = None,
) -> None:
    """Run a master on `listener` until SIGINT or SIGTERM, with TLS if there is a `certificate`.

    A signal lets the requests under way end and saves the jobs, unless `on_signal` is given to take its place.

    The limit on open files is raised, because it is usually 1,024 and every worker holds a connection or two. BLAS
    is held to one thread: the master's products are small, and idle BLAS threads spin on cores that uploads need.
    """
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 65536)), hard))
    master = Master(settings)
    config = uvicorn.Config(
        create_app(master),
        log_config=None,
        access_log=False,
        server_header=False,
        proxy_headers=False,
        http=BlockProtocol,
        ws="none",
        backlog=4096,
        timeout_keep_alive=75,
        timeout_graceful_shutdown=2,
        ssl_certfile=certificate,
        ssl_keyfile=key,
    )
    try:
        config.load()
    except (OSError, ssl.SSLError) as error:
        raise InputError(f"cannot use the TLS certificate {certificate} with its key: {error.strerror}") from error
    server = _Server(config)
    server.master, server.on_signal = master, on_signal
    host, port = listener.getsockname()[:2]
    scheme = "https" if certificate else "http"
    log.info("master listening on %s://%s:%d", scheme, f"[{host}]" if ":" in host else host, port)
    with threadpool_limits(1):
        uvloop.run(server.serve([listener]))
