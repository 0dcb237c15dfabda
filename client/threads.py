"""Passes over large arrays on every core."""

import functools
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from itertools import chain, islice
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from ..common.process import usable_cores

Item = TypeVar("Item")
Result = TypeVar("Result")

_controller = functools.cache(ThreadpoolController)
_lock = threading.Lock()
_limits: list[Any] = []  # one entry per pass under way; the first one restores BLAS's threads


@contextmanager
def _single_threaded_blas() -> Iterator[None]:
    """BLAS's thread count belongs to the process, so passes in several threads have to share it."""
    with _lock:
        _limits.append(None if _limits else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if limit := _limits.pop():
                limit.restore_original_limits()


def in_threads(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`work` on each item, in order. Items are drawn only a little ahead, so they may be large."""
    rest = iter(items)
    first = list(islice(rest, 2))
    if len(first) < 2:
        return [work(item) for item in first]
    threads, results = min(usable_cores(), 8), []
    pending: deque[Future[Result]] = deque()
    with _single_threaded_blas(), ThreadPoolExecutor(threads) as pool:
        for item in chain(first, rest):
            pending.append(pool.submit(work, item))
            if len(pending) > threads + 1:
                results.append(pending.popleft().result())
        return results + [future.result() for future in pending]


def spans(rows: int, row_bytes: int, span_bytes: int = 2**23) -> list[slice]:
    step = max(1, span_bytes // max(1, row_bytes))
    return [slice(start, min(rows, start + step)) for start in range(0, rows, step)]
