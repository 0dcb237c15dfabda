"""Passes over large arrays on every core."""

import functools
import sys
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from itertools import chain, islice
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from orthofit.common.process import usable_cores

Item = TypeVar("Item")
Result = TypeVar("Result")

_lock = threading.Lock()
_limits: list[Any] = []  # one entry per pass under way; the first one restores BLAS's threads


@functools.cache
def _controller(with_scipy: bool) -> ThreadpoolController:
    """It knows the libraries that were loaded when it was made, and SciPy brings a BLAS of its own."""
    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """BLAS's thread count belongs to the process, so passes in several threads have to share it."""
    with _lock:
        controller = _controller("scipy.linalg" in sys.modules)
        _limits.append(None if _limits else controller.limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if limit := _limits.pop():
                limit.restore_original_limits()


def in_threads(work: Callable[[Item], Result], items: Iterable[Item], worthwhile: bool = True) -> list[Result]:
    """`work` on each item, with the results in order. An item is drawn only when a thread is free for it."""
    rest = iter(items)
    first = list(islice(rest, 2))
    if len(first) < 2 or not worthwhile:
        return [work(item) for item in chain(first, rest)]
    queue, drawing, stop = enumerate(chain(first, rest)), threading.Lock(), threading.Event()
    results: dict[int, Result] = {}

    def serve() -> None:
        try:
            while not stop.is_set():
                with drawing:
                    numbered = next(queue, None)
                if numbered is None:
                    return
                results[numbered[0]] = work(numbered[1])
        finally:
            stop.set()

    threads = min(usable_cores(), 8)
    with single_threaded_blas(), ThreadPoolExecutor(threads) as pool:
        helpers = [pool.submit(serve) for _ in range(threads - 1)]
        serve()
        for helper in helpers:
            helper.result()
    return [results[index] for index in range(len(results))]


def read_ahead(items: Generator[Item, None, None]) -> Generator[Item, None, None]:
    """The same items, each made in another thread while the one before it is in use. Closing this waits for that."""
    with closing(items), ThreadPoolExecutor(1) as pool:
        coming = pool.submit(list, islice(items, 1))
        while found := coming.result():
            coming = pool.submit(list, islice(items, 1))
            yield found.pop()


def spans(rows: int, row_bytes: int, span_bytes: int = 2**23) -> list[slice]:
    """Cut `rows` rows into consecutive slices of about `span_bytes` each."""
    step = max(1, span_bytes // max(1, row_bytes))
    return [slice(start, min(rows, start + step)) for start in range(0, rows, step)]
