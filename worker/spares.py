"""The arrays of dropped blocks, kept for a while for the blocks that come next.

A second fit of a table has blocks of the same size, as has a worker that fetches some blocks anew in each round.
Spares never add to what a worker needs: the system may take their pages, and a block that fits none frees them all.
"""

import asyncio
import math

from orthofit.common.blocks import Array
from orthofit.common.pages import LARGE_BYTES, give_back, new_array

_KEPT_SECONDS = 60.0
_SLACK = 1.1  # a spare may be this many times the size of the block that takes it


class Spares:
    def __init__(self) -> None:
        self._arrays: list[Array] = []
        self._expiry: asyncio.TimerHandle | None = None

    def add(self, block: Array) -> None:
        """`block` came from `take`, and nothing may read or write it any more."""
        if block.nbytes < LARGE_BYTES:
            return
        whole = block if block.base is None else block.base
        give_back(whole, lazily=True)
        self._arrays.append(whole)
        if self._expiry:
            self._expiry.cancel()
        self._expiry = asyncio.get_running_loop().call_later(_KEPT_SECONDS, self.clear)

    def take(self, shape: tuple[int, int]) -> Array:
        """An array whose values are arbitrary."""
        size = math.prod(shape)
        for at, spare in enumerate(self._arrays):
            if size <= len(spare) <= _SLACK * size:
                return self._arrays.pop(at)[:size].reshape(shape)
        self.clear()
        return new_array((size + shape[1],))[:size].reshape(shape)  # blocks of one data set differ by a row

    def clear(self) -> None:
        self._arrays.clear()
