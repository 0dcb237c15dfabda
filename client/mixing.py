"""Z = Π[A b]: in memory where it fits, otherwise through a scratch file."""

import math
import os
import tempfile
from collections.abc import Callable, Iterator
from itertools import chain

import numpy as np

from ..common.blocks import Array, Layout
from ..common.errors import LimitError, StorageError
from ..common.process import usable_memory
from .keystream import Indices, Keystream
from .problem import Chunk, Problem
from .progress import Progress
from .threads import in_threads, spans
from .transforms import Mix, Transform

# Rows that come from a file are mixed in memory only up to this size.
STREAMED_BYTES = 2**28
PANEL_BYTES = 2**27
# Each panel of the second pass takes at least this many rows from each panel of the first.
_SHARED_ROWS = 64


class Rows:
    """A matrix in memory."""

    def __init__(self, data: Array) -> None:
        self._data = data
        self.count, self.width = data.shape

    def read(self, span: slice) -> Array:
        return self._data[span]

    def take(self, rows: Indices) -> Array:
        return self._data[rows]

    def rewrite(self, change: Callable[[Array], Array], progress: Callable[[float], None]) -> None:
        """Replace each row's leading columns by what `change` makes of the row."""

        def work(span: slice) -> None:
            changed = change(self.read(span))
            self._write(span, changed)
            progress(span.stop / self.count)

        in_threads(work, spans(self.count, 8 * self.width, max(2**20, 2**13 * self.width)))

    def _write(self, span: slice, rows: Array) -> None:
        self._data[span, : rows.shape[1]] = rows

    def close(self) -> None:
        self._data = np.empty((0, self.width))


class ScratchRows(Rows):
    """A matrix in a file with no name, which no other user can open and no kill leaves behind."""

    def __init__(self, count: int, width: int) -> None:
        self.count, self.width = count, width
        self._file = tempfile.TemporaryFile(prefix="orthofit-")  # noqa: SIM115

    def read(self, span: slice, out: Array | None = None) -> Array:
        rows = np.empty((span.stop - span.start, self.width)) if out is None else out
        self._transfer(os.preadv, span.start, rows)
        return rows

    def take(self, rows: Indices) -> Array:
        taken = np.empty((len(rows), self.width))
        for at, row in enumerate(rows.tolist()):
            self.read(slice(row, row + 1), taken[at : at + 1])
        return taken

    def _write(self, span: slice, rows: Array) -> None:
        if rows.shape[1] < self.width:
            rows = np.pad(rows, ((0, 0), (0, self.width - rows.shape[1])))
        self._transfer(os.pwritev, span.start, np.ascontiguousarray(rows))

    write = _write

    def _transfer(self, move: Callable[[int, list[memoryview], int], int], row: int, rows: Array) -> None:
        rest, offset = rows.data.cast("B"), 8 * row * self.width
        try:
            while rest:
                moved = move(self._file.fileno(), [rest], offset)
                if not moved:
                    raise OSError(0, "the file ended early")
                rest, offset = rest[moved:], offset + moved
        except OSError as error:
            raise StorageError(
                f"cannot use a scratch file of {8 * self.count * self.width:,} bytes in {tempfile.gettempdir()}: "
                f"{error.strerror}. Point TMPDIR at a disk with room."
            ) from error

    def close(self) -> None:
        self._file.close()


def fits_in_memory(problem: Problem) -> bool:
    size = 8 * problem.standard_rows * problem.width
    return size <= (usable_memory() // 3 if problem.in_memory else STREAMED_BYTES)


def mix_in_memory(problem: Problem, transform: Transform, progress: Progress) -> Rows:
    if 8 * transform.size * problem.width > usable_memory() // 3:
        raise LimitError(
            "this transform has to hold all rows in memory, and they do not fit. `mix` needs no such room."
        )
    data = np.zeros((transform.size, problem.width), problem.dtype)

    def load(numbered: tuple[slice, Chunk]) -> None:
        problem.standardise(numbered[1], data[numbered[0]])

    progress("mixing")
    problem.shift  # noqa: B018 (found once, before the threads need it)
    in_threads(load, problem.numbered_chunks())
    data[problem.rows : problem.standard_rows] = problem.ridge_rows()
    return Rows(transform.apply(data))


def mix_on_disk(problem: Problem, stream: Keystream, progress: Progress) -> Rows:
    """Mix each panel of consecutive rows. Then mix panels made of one slice of every first panel.

    After the second pass every row depends on the whole table.
    """
    count, width = problem.standard_rows, problem.width
    panel_rows = max(PANEL_BYTES // (8 * width), math.isqrt(_SHARED_ROWS * count) + _SHARED_ROWS)
    panels = Layout(count, width, 0, -(-count // panel_rows))
    scratch, buffer = ScratchRows(count, width), np.empty((panels.block_rows(0) + panels.blocks, width))
    for index, panel in enumerate(_fill_panels(problem, panels, buffer)):
        scratch.write(panels.span(index), Mix(len(panel), stream.branch(f"first {index}")).apply(panel))
        progress("mixing", (index + 1) / panels.blocks / 2)
    for index in range(panels.blocks):
        places, filled = [], 0
        for source in range(panels.blocks):
            start = panels.span(source).start
            part = Layout(panels.block_rows(source), width, 0, panels.blocks).span(index)
            in_buffer = buffer[filled : (filled := filled + part.stop - part.start)]
            places.append((slice(start + part.start, start + part.stop), in_buffer))
            scratch.read(*places[-1])
        Mix(filled, stream.branch(f"second {index}")).apply(buffer[:filled])
        for span, rows in places:
            scratch.write(span, rows)
        progress("mixing", (1 + (index + 1) / panels.blocks) / 2)
    return scratch


def _fill_panels(problem: Problem, panels: Layout, buffer: Array) -> Iterator[Array]:
    standard = (
        problem.standardise(chunk, np.empty((len(chunk[0]), problem.width))) for chunk in problem.chunks()
    )
    index = filled = 0
    for rows in chain(standard, [problem.ridge_rows()]):
        while len(rows):
            taken = min(len(rows), panels.block_rows(index) - filled)
            buffer[filled : filled + taken], rows = rows[:taken], rows[taken:]
            filled += taken
            if filled == panels.block_rows(index):
                yield buffer[:filled]
                index, filled = index + 1, 0
