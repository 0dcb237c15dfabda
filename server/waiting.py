"""What waits on the event loop: long polls, and tasks in the background."""

import asyncio
from collections.abc import Awaitable, Iterable

from orthofit.common.errors import OrthofitError


class UnavailableError(OrthofitError):
    """The master is stopping, or has no room for the request just now. Callers retry."""

    http_status = 503


def _release(waiter: asyncio.Future[None]) -> None:
    if not waiter.done():
        waiter.set_result(None)


class WaitingRoom:
    """Waiters by name. Waking a name releases those that wait under it now, and is not remembered for later ones."""

    def __init__(self) -> None:
        self._waiters: dict[str, set[asyncio.Future[None]]] = {}

    async def wait(self, name: str, seconds: float) -> None:
        loop = asyncio.get_running_loop()
        waiter = loop.create_future()
        timer = loop.call_later(seconds, _release, waiter)
        waiters = self._waiters.setdefault(name, set())
        waiters.add(waiter)
        try:
            await waiter
        finally:
            timer.cancel()
            waiters.remove(waiter)
            if not waiters:
                del self._waiters[name]

    def wake(self, names: Iterable[str]) -> None:
        for name in names:
            for waiter in self._waiters.get(name, ()):
                _release(waiter)

    def wake_all(self) -> None:
        self.wake(self._waiters)


class Background:
    """Tasks that no request waits for. The event loop holds tasks only weakly, so references are kept here."""

    def __init__(self) -> None:
        self._tasks: set[asyncio.Task[None]] = set()

    def spawn(self, work: Awaitable[None]) -> None:
        task = asyncio.ensure_future(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    def cancel(self) -> None:
        for task in self._tasks:
            task.cancel()
