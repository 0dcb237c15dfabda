"""The real master and the real command inside the test's own process, for tests that need no other.

The owner still speaks HTTP to the real application, over loopback. Only the workers are stand-ins: they
do the real arithmetic and their answers are checked as usual, but they call the master directly. Nothing
here covers orthofit.worker, signals or start-up. Use `Site` for those.
"""

import asyncio
import contextlib
import io
import os
import signal
import socket
import subprocess
import sys
import threading
import traceback
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import uvicorn
import uvloop

from orthofit.cli.main import main
from orthofit.common.blocks import compute
from orthofit.common.wire import BLOCK_HEADER_BYTES, Answer
from orthofit.server.http.app import create_app
from orthofit.server.jobs.runner import now
from orthofit.server.master import Master
from orthofit.server.settings import Settings

from .processes import PATIENCE, until


class _Pipe(io.BytesIO):
    def seekable(self):
        return False


def call_command(*arguments, env=None, input="", cwd="."):
    """Like `processes.orthofit`, without a process. What would be a traceback there is raised here."""
    command = ["orthofit", *map(str, arguments)]
    stdin = io.TextIOWrapper(_Pipe(input.encode()), "utf-8")
    stdout, stderr = (io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True) for _ in range(2))
    code, on_terminate = 0, signal.getsignal(signal.SIGTERM)
    with (
        mock.patch.multiple(sys, argv=command, stdin=stdin, stdout=stdout, stderr=stderr),
        mock.patch.dict(os.environ, env or {}),
        contextlib.chdir(cwd),
        warnings.catch_warnings(),
    ):
        try:
            main()
        except SystemExit as stop:
            code = stop.code or 0
        finally:
            signal.signal(signal.SIGTERM, on_terminate)
    return subprocess.CompletedProcess(command, code, *(out.buffer.getvalue().decode() for out in (stdout, stderr)))


class InProcessMaster:
    """A master at `url` that asks for no token, with two workers. They all share one thread."""

    def __init__(self, state):
        self._state, self._failures = Path(state), []
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"http://127.0.0.1:{self._listener.getsockname()[1]}"
        self._server = None
        self._thread = threading.Thread(target=lambda: uvloop.run(self._serve()), daemon=True)

    async def _serve(self):
        master = Master(Settings(self._state, durable=False))
        config = uvicorn.Config(create_app(master), log_config=None, access_log=False, ws="none", timeout_keep_alive=75)
        workers = [asyncio.create_task(self._work(master, name)) for name in ("first", "second")]
        self._server = uvicorn.Server(config)
        await self._server.serve([self._listener])
        for worker in workers:
            worker.cancel()

    async def _work(self, master, name):
        async def disconnected():
            return False

        blocks = {}
        master.jobs.scheduler.join(name, name, 2**32, set(), now())
        while True:
            orders = await master.jobs.orders(name, disconnected)
            for key in blocks.keys() - orders.keep:
                del blocks[key]
            if task := orders.task:
                try:
                    answer = self._answer(task, blocks)
                    # The other worker and the owner get their turn, so some answers come late, as on a network.
                    await asyncio.sleep(0)
                    assert master.jobs.scheduler.answer(name, answer, now()) != "rejected"
                except Exception:
                    self._failures.append(traceback.format_exc())
                    master.jobs.cancel(task.job)  # or the test would wait for it until its timeout

    def _answer(self, task, blocks):
        key = task.dataset, task.block
        if key not in blocks:
            path = self._state / "datasets" / task.dataset / f"{task.block}.block"
            blocks[key] = np.fromfile(path, "<f8", offset=BLOCK_HEADER_BYTES).reshape(-1, task.layout.width)
        value = compute(task.kind, blocks[key], task.layout.columns, task.target, task.operand)
        return Answer(task.job, task.block, task.round, value)

    def take_failures(self):
        """The tracebacks of what has gone wrong in the workers since the last call."""
        failures, self._failures = self._failures, []
        return failures

    def __enter__(self):
        self._thread.start()
        until(lambda: self._server and self._server.started)
        return self

    def __exit__(self, *error):
        self._server.should_exit = True
        self._thread.join(PATIENCE)
