"""Where the mixed matrix is kept: in memory, or in scratch files."""

import os
import tempfile
import threading
from collections.abc import Callable

import numpy as np

from orthofit.client.inputs.tables.spill import scratch_errors
from orthofit.client.runtime.threads import in_threads, spans
from orthofit.common.blocks import Array, Indices
from orthofit.common.errors import StorageError
from orthofit.common.pages import give_back


class MixedRows:
    """The mixed matrix Z, held in memory."""

    def __init__(self, data: Array) -> None:
        self._data = data
        self.count, self.width = data.shape

    def read(self, span: slice) -> Array:
        return self._data[span]

    def take(self, rows: Indices) -> Array:
        return self._data[rows]

    def rewrite(self, change: Callable[[Array], Array], span: slice) -> None:
        """Replace these rows' leading columns by what `change` makes of the rows. It may work in place."""

        def work(part: slice) -> None:
            part = slice(span.start + part.start, span.start + part.stop)
            self.write(part, change(self.read(part)))

        in_threads(work, spans(span.stop - span.start, 8 * self.width, max(2**21, 2**13 * self.width)))

    def write(self, span: slice, rows: Array) -> None:
        self._data[span, : rows.shape[1]] = rows

    def discard(self, span: slice) -> None:
        """Free the memory of rows that will not be read again."""
        give_back(self._data[span])

    def close(self) -> None:
        self._data = np.empty((0, self.width))


class ScratchRows(MixedRows):
    """The mixed matrix in a temporary file, which no other user can open and no kill leaves behind."""

    def __init__(self, count: int, width: int) -> None:
        super().__init__(np.empty((0, width)))
        self.count = count
        with scratch_errors():
            self._file = tempfile.TemporaryFile(prefix="orthofit-", buffering=0)  # noqa: SIM115
        self._position = threading.Lock()

    def read(self, span: slice, out: Array | None = None) -> Array:
        rows = np.empty((span.stop - span.start, self.width)) if out is None else out
        self._transfer(self._read_at, span.start, rows)
        return rows

    def take(self, rows: Indices) -> Array:
        taken = np.empty((len(rows), self.width))
        for at, row in enumerate(rows.tolist()):
            self.read(slice(row, row + 1), taken[at : at + 1])
        return taken

    def write(self, span: slice, rows: Array) -> None:
        if rows.shape[1] < self.width:
            rows = np.pad(rows, ((0, 0), (0, self.width - rows.shape[1])))
        self._transfer(self._write_at, span.start, np.ascontiguousarray(rows))

    def _read_at(self, buffer: memoryview, offset: int) -> int:
        """Windows cannot read or write at an offset, so there the threads take turns with the file's position."""
        if hasattr(os, "preadv"):
            return os.preadv(self._file.fileno(), [buffer], offset)
        with self._position:
            self._file.seek(offset)
            return self._file.readinto(buffer)

    def _write_at(self, buffer: memoryview, offset: int) -> int:
        if hasattr(os, "pwritev"):
            return os.pwritev(self._file.fileno(), [buffer], offset)
        with self._position:
            self._file.seek(offset)
            return self._file.write(buffer)

    def _transfer(self, move: Callable[[memoryview, int], int], row: int, rows: Array) -> None:
        rest, offset = rows.data.cast("B"), 8 * row * self.width
        try:
            while rest:
                moved = move(rest, offset)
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


class StripedRows(MixedRows):
    """The mixed matrix in scratch files of at most `stripe_width` columns each.

    A panel's height is part of the transform's definition. So a wide panel fits in memory only stripe by stripe.
    """

    def __init__(self, count: int, width: int, stripe_width: int) -> None:
        super().__init__(np.empty((0, width)))
        self.count = count
        self._columns = spans(width, 1, stripe_width)
        self.stripes = [ScratchRows(count, columns.stop - columns.start) for columns in self._columns]

    def read(self, span: slice) -> Array:
        return _side_by_side([stripe.read(span) for stripe in self.stripes])

    def take(self, rows: Indices) -> Array:
        return _side_by_side([stripe.take(rows) for stripe in self.stripes])

    def write(self, span: slice, rows: Array) -> None:
        for columns, stripe in zip(self._columns, self.stripes, strict=True):
            stripe.write(span, rows[:, columns])

    def close(self) -> None:
        for stripe in self.stripes:
            stripe.close()


def _side_by_side(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.hstack(parts)
