"""Large arrays whose memory can go back to the system part by part.

The first touch of a page is dear: the system clears it, and a virtual machine may first have to get it from its host.
A page that some process has just given back is cheap for the next. So an owner gives back each block that has been
sent, and a worker fills the arrays of blocks that it has dropped.
"""

import contextlib
import math
import mmap
from typing import Any

import numpy as np

from .blocks import Array

LARGE_BYTES = 2**22  # a smaller array comes from NumPy, and keeps its memory


def new_array(shape: tuple[int, ...], dtype: Any = np.float64) -> Array:
    """An array of zeros, whose pages `give_back` can free."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < LARGE_BYTES or not hasattr(mmap, "MADV_DONTNEED"):
        return np.zeros(shape, dtype)
    try:
        memory = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE)
    except OSError as error:
        raise MemoryError(f"cannot allocate {size:,} bytes") from error
    _advise(memory, "MADV_HUGEPAGE", 0, size)
    return np.ndarray(shape, dtype, memory)


def give_back(part: Array, lazily: bool = False) -> None:
    """Let the system have the pages of `part`, which is consecutive rows of an array. Its values are lost.

    With `lazily`, the system takes them only if it runs short. Until it does, writing to them again costs nothing.
    """
    whole = part.base if isinstance(part.base, np.ndarray) else part
    if isinstance(whole.base, mmap.mmap) and part.flags.c_contiguous:
        first = part.ctypes.data - whole.ctypes.data
        # The pages at either end may be shared with other rows.
        start, stop = first + -first % mmap.PAGESIZE, (first + part.nbytes) // mmap.PAGESIZE * mmap.PAGESIZE
        _advise(whole.base, "MADV_FREE" if lazily else "MADV_DONTNEED", start, stop)


def _advise(memory: mmap.mmap, advice: str, start: int, stop: int) -> None:
    if start < stop and hasattr(mmap, advice):
        with contextlib.suppress(OSError):  # advice is only for speed, and some systems take none
            memory.madvise(getattr(mmap, advice), start, stop - start)
