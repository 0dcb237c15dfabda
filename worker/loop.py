"""The worker: register, then fetch, compute and answer until told to stop."""

import asyncio
import contextlib
import logging
import os
import signal
import socket
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

import numpy as np
from threadpoolctl import threadpool_limits

from orthofit.common import compiled, network, process
from orthofit.common.blocks import Array, compute
from orthofit.common.errors import ConflictError, InputError, OrthofitError, UnknownWorkerError
from orthofit.common.replies import Outage
from orthofit.common.text import printable
from orthofit.common.wire import Answer, Orders, Task

from . import obstacles
from .link import Link
from .spares import Spares

log = logging.getLogger("orthofit.worker")

# How `python -m orthofit.worker` tells its parent that the token is wrong, or that it was expelled.
REFUSED_EXIT_CODE = 77

_HEARTBEAT_SECONDS = 5.0
_INLINE_BYTES = 2**17  # a block this small is done sooner than a thread can wake
_BYTES_PER_THREAD = 2**22


@dataclass(frozen=True)
class WorkerSettings:
    """How a worker is set up. `name`, `memory` and `threads` default to values that suit the machine.

    `master` is a URL, and `ca` a file of certificates to trust for it. `memory` is the bytes of blocks to hold.
    `delay` adds that many seconds to every answer, to imitate a slow machine.
    """

    master: str
    token: str | None = field(default=None, repr=False)
    ca: str | None = None
    name: str | None = None
    memory: int | None = None
    threads: int | None = None
    delay: float = 0.0


class Worker:
    """Holds blocks in memory, and answers the master's tasks one at a time."""

    def __init__(self, settings: WorkerSettings) -> None:
        self._settings = settings
        self._link = Link(settings.master, settings.token, settings.ca)
        self._name = settings.name or f"{socket.gethostname()[:80]}-{os.getpid()}"
        self._machine_memory = process.usable_memory()
        self._memory = settings.memory or self._machine_memory * 6 // 10
        self._threads = settings.threads or process.usable_cores()
        self._pool = ThreadPoolExecutor(self._threads)
        self._blocks: dict[tuple[str, int], tuple[str, Array]] = {}  # with their checksums
        self._spares = Spares()
        self._undelivered: tuple[Task, bytes] | None = None  # with its packed answer
        self._attempts = obstacles.Attempts()
        self._last_declined: str | None = None
        self._registered = self._busy = False

    async def run(self) -> None:
        """Work until cancelled, then hand the leases back."""
        if not compiled.kernels:
            log.info("without the C kernels, a gradient takes about a third longer. %s", compiled.WAY_OUT)
        heartbeats = asyncio.create_task(self._send_heartbeats())
        try:
            await self._work()
        except asyncio.CancelledError:
            if self._registered:
                with contextlib.suppress(Outage, OrthofitError):
                    await self._link.leave()
            raise
        finally:
            heartbeats.cancel()
            self._pool.shutdown(wait=False, cancel_futures=True)
            await self._link.aclose()

    async def _work(self) -> None:
        """Register and carry out orders for ever, waiting longer and longer while the master cannot be reached."""
        waits, down = network.backoff(), False
        reported = None
        while True:
            try:
                if not self._registered:
                    await self._link.register(self._name, self._memory, list(self._blocks)[:10_000])
                    self._registered = True
                    log.info("worker %s joined %s", self._name, self._settings.master)
                orders = await self._poll()
                while True:
                    orders = await self._carry_out(orders)
                    if down:
                        waits, down, reported = network.backoff(), False, None
            except UnknownWorkerError:
                self._registered = False
            except Outage as outage:
                if str(outage) != reported:
                    reported = str(outage)
                    away = f"cannot reach the master at {self._link.endpoint} ({outage})"
                    log.info("%s. Trying again.", outage if outage.of_store else away)
            except MemoryError:
                log.warning("there is no memory to read the master's orders. Dropping all blocks.")
                self._blocks.clear()
                self._spares.clear()
            except (InputError, ConflictError) as error:
                # A lease or a job ended while a request was on its way. The next poll says what is left.
                if not self._registered:
                    raise
                log.debug("%s", error)
            down = True
            await asyncio.sleep(next(waits))

    async def _poll(self) -> Orders:
        try:
            return await self._link.poll()
        except Outage:
            self._attempts.reset()
            raise

    async def _carry_out(self, orders: Orders) -> Orders:
        """Drop the blocks that are no longer leased, answer or decline any task, and return the next orders."""
        for key in self._blocks.keys() - orders.keep:
            self._spares.add(self._blocks.pop(key)[1])
        task = orders.task
        if task is None:
            return await self._poll()
        try:
            return await self._answer(task)
        except obstacles.CannotDo as obstacle:
            reason = str(obstacle)
        if task.job != self._last_declined:  # a master that has no route for declining gives the task again
            self._last_declined = task.job
            log.warning("this worker declines job %s: %s", task.job, printable(reason))
        await self._link.decline(task.job, reason)
        self._undelivered = None
        return await self._poll()

    async def _answer(self, task: Task) -> Orders:
        """Deliver a task's answer, and return the next orders.

        An answer is kept until it is delivered, so a task that is given again after a lost request is not computed
        twice.
        """
        if not (self._undelivered and _same_task(self._undelivered[0], task)):
            self._undelivered = None  # its memory is free for the next
            self._undelivered = task, await self._prepare_answer(task)
            self._attempts.reset()  # failures of the download do not count against the answer
        packed = self._undelivered[1]
        try:
            orders = await self._link.answer(packed)
        except Outage as outage:
            if outage.too_large or self._attempts.is_hopeless(task, outage):
                raise obstacles.blocked_answer(task, len(packed), outage) from outage
            raise
        except MemoryError as error:
            raise obstacles.failed_computation(task, error) from error
        self._undelivered = None
        return orders

    async def _prepare_answer(self, task: Task) -> bytes:
        """Fetch, compute and pack. Whatever goes wrong with this one task must not end the worker."""
        if task.kind in ("gram", "cross"):  # only these answers can be far larger than their block
            obstacles.check_memory(task, self._machine_memory)
        self._busy = True
        try:
            value = await self.compute(task, await self._load_block(task))
            if self._settings.delay:
                await asyncio.sleep(self._settings.delay)
            return Answer(task.job, task.block, task.round, value).pack()
        except Outage as outage:
            if self._attempts.is_hopeless(task, outage):
                raise obstacles.blocked_download(task, outage) from outage
            raise
        except OrthofitError:  # the master refused the download
            raise
        except Exception as error:
            log.debug("block %d of job %s failed", task.block, task.job, exc_info=True)
            raise obstacles.failed_computation(task, error) from error
        finally:
            self._busy = False

    async def _load_block(self, task: Task) -> Array:
        """The task's block, from memory if the copy there has the right checksum, or else downloaded."""
        key = task.dataset, task.block
        if key not in self._blocks or self._blocks[key][0] != task.checksum:
            self._blocks.pop(key, None)
            block = self._spares.take((task.layout.block_rows(task.block), task.layout.width))
            await self._link.fetch(task, block)
            self._blocks[key] = task.checksum, block
        return self._blocks[key][1]

    async def compute(self, task: Task, block: Array) -> Array:
        """The answer to a task. A large block is split by rows among the worker's threads.

        For a Gram matrix, every thread makes a whole matrix of its own, so splitting pays only if there are many
        rows.
        """

        def part(rows: slice) -> Array:
            operand = task.operand[rows] if task.kind == "backward" and task.operand is not None else task.operand
            return compute(task.kind, block[rows], task.layout.columns, task.target, operand)

        if block.nbytes <= _INLINE_BYTES:
            return part(slice(None))
        most = len(block) // (4 * block.shape[1]) if task.kind in ("gram", "cross") else len(block)
        step = -(-len(block) // max(1, min(self._threads, block.nbytes // _BYTES_PER_THREAD, most)))
        loop = asyncio.get_running_loop()
        parts = await asyncio.gather(
            *(loop.run_in_executor(self._pool, part, slice(at, at + step)) for at in range(0, len(block), step))
        )
        return np.concatenate(parts) if task.kind == "forward" else sum(parts[1:], parts[0])

    async def _send_heartbeats(self) -> None:
        """Show the master that the worker is alive during a long task. At other times its polls do that."""
        while True:
            await asyncio.sleep(_HEARTBEAT_SECONDS)
            if self._busy:
                with contextlib.suppress(Outage, OrthofitError):
                    await self._link.heartbeat()


def _same_task(first: Task, second: Task) -> bool:
    """Compare tasks, operands included: a restarted master may use a round's number again for another point."""
    plain = [{**vars(task), "operand": None} for task in (first, second)]
    return plain[0] == plain[1] and np.array_equal(first.operand, second.operand)  # type: ignore[arg-type]


def run_until_signal(worker: Worker) -> None:
    """Run a worker until SIGINT or SIGTERM. BLAS gets one thread, as the worker splits blocks among its own."""

    async def main() -> None:
        work = asyncio.create_task(worker.run())
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, work.cancel)
        with contextlib.suppress(asyncio.CancelledError):
            await work

    with threadpool_limits(1):
        asyncio.run(main())
