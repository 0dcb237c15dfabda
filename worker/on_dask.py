"""One worker beside every Dask worker. Dask only starts and stops them: blocks and answers go over HTTP.

Dask workers that join later get one too. Each has its Dask worker's thread count and half its memory limit. A worker
that ends is started again, after a wait that doubles up to a minute, unless the master has refused it. The Dask
worker's log says which happened. Dask ships the settings, with the workers' token, in its own pickled form.
"""

import asyncio
import contextlib
import hashlib
import os
import signal
import subprocess
import sys
import time
from typing import Any

from orthofit.common import network
from orthofit.common.errors import OrthofitError, UnknownWorkerError
from orthofit.common.process import usable_memory
from orthofit.common.replies import Outage

from .link import Link
from .loop import REFUSED_EXIT_CODE, WorkerSettings, log

try:
    from distributed import Client, WorkerPlugin
except ImportError as error:
    raise OrthofitError('--dask needs Dask: pip install "dask[distributed]"') from error

_LONGEST_WAIT_SECONDS = 60.0


class WorkerLauncher(WorkerPlugin):  # type: ignore[misc]
    """A Dask plugin that runs a worker as its own process, out of reach of Dask's memory manager and event loop."""

    def __init__(self, settings: WorkerSettings) -> None:
        self._settings = settings

    def setup(self, worker: Any) -> None:
        self._keeper = asyncio.ensure_future(self._keep_running(worker))

    def teardown(self, worker: Any) -> None:
        self._keeper.cancel()

    async def _keep_running(self, worker: Any) -> None:
        """Start the worker's process, and start it again whenever it ends, until `teardown`.

        One that the master refuses stays down: its token would be as wrong the next time, and an expelled worker
        would come back as a new one. The waits grow while the process keeps ending early.
        """
        settings = self._settings
        memory = settings.memory or (worker.memory_manager.memory_limit or usable_memory()) // 2
        name = f"{settings.name or 'dask'}-{worker.name}"[:100]
        arguments = settings.master, settings.threads or worker.state.nthreads, memory, f"{settings.delay}:{name}"
        given = {"ORTHOFIT_WORKER_TOKEN": settings.token, "ORTHOFIT_CA": settings.ca}
        variables = {**os.environ, **{name: value for name, value in given.items() if value}}
        if settings.token:
            variables.pop("ORTHOFIT_WORKER_TOKEN_FILE", None)
        command = [sys.executable, "-P", "-m", "orthofit.worker", *map(str, arguments)]
        waits = network.backoff(_LONGEST_WAIT_SECONDS)
        while True:
            started = time.monotonic()
            try:
                code = await _run_process(command, variables)
            except OSError as error:
                log.warning("cannot start worker %s: %s. Trying again.", name, error)
            else:
                if code == REFUSED_EXIT_CODE:
                    log.warning("the master refused worker %s, which is not started again", name)
                    return
                log.warning("worker %s ended with status %d. Starting it again.", name, code)
            if time.monotonic() - started > _LONGEST_WAIT_SECONDS:
                waits = network.backoff(_LONGEST_WAIT_SECONDS)
            await asyncio.sleep(next(waits))


async def _run_process(command: list[str], variables: dict[str, str]) -> int:
    """Run a worker's process until it ends or this is cancelled, and return its exit status."""
    process = subprocess.Popen(command, stdin=subprocess.PIPE, env=variables)
    assert process.stdin is not None
    with process.stdin:  # once it closes, the worker hands back its leases and ends
        while process.poll() is None:
            await asyncio.sleep(1)
    return process.returncode


async def _check_access(settings: WorkerSettings) -> None:
    """Try the token once, so that a wrong one shows here and not only in the logs of Dask's workers."""
    async with contextlib.aclosing(Link(settings.master, settings.token, settings.ca)) as link:
        with contextlib.suppress(UnknownWorkerError, Outage):
            await link.heartbeat()


async def _run(scheduler: str, settings: WorkerSettings) -> None:
    """Keep the plugin registered with Dask's scheduler until a signal comes.

    The plugin is named after the master, so that a new run replaces whatever a killed one left behind.
    """
    await _check_access(settings)
    stop = asyncio.Event()
    try:
        client = await Client(scheduler, asynchronous=True, timeout=10)
    except (OSError, ValueError) as error:
        raise OrthofitError(f"cannot reach the Dask scheduler at {scheduler}: {error}") from error
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    name = f"orthofit-{hashlib.sha256(settings.master.encode()).hexdigest()[:12]}"
    try:
        await client.register_plugin(WorkerLauncher(settings), name=name)
        log.info("every Dask worker of %s now runs a worker for %s", scheduler, settings.master)
        while not stop.is_set():
            if client.status == "closed":
                raise OrthofitError(f"lost the Dask scheduler at {scheduler}")
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(stop.wait(), 1)
    except ImportError as error:
        raise OrthofitError(f"orthofit has to be installed on Dask's workers too: {error}") from error
    finally:
        if client.status == "running":
            with contextlib.suppress(OSError, ValueError):
                await client.unregister_worker_plugin(name)
        await client.close()


def run_on_dask(scheduler: str, settings: WorkerSettings) -> None:
    """Run a worker beside every worker of the Dask scheduler at this address, until SIGINT or SIGTERM."""
    asyncio.run(_run(scheduler, settings))
