"""Parsed values, kept in memory while they are few and in a scratch file after that."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO

import numpy as np

from orthofit.common.errors import StorageError

from .table import Floats

MEMORY_BYTES = 2**27


@contextmanager
def scratch_errors() -> Iterator[None]:
    """Report a failure to use a scratch file as a `StorageError` that says what to do."""
    try:
        yield
    except OSError as error:
        if error.errno is None:  # a decompressor's complaint about the input
            raise
        try:
            failure = f"cannot use a scratch file in {tempfile.gettempdir()}: {error.strerror}"
        except OSError:  # it looks for a folder that takes a few bytes
            failure = "cannot make a scratch file: every temporary folder is full or cannot be written"
        raise StorageError(f"{failure}. Free some space, or set TMPDIR to another folder") from error


class Spill:
    """A list of arrays that can be appended to and read any number of times."""

    def __init__(self, memory_bytes: int | None = None) -> None:
        self._room = MEMORY_BYTES if memory_bytes is None else memory_bytes
        self._held: list[Floats] = []
        self._written: list[tuple[int, tuple[int, ...]]] = []
        self._file: IO[bytes] | None = None
        self._closed = False

    def append(self, values: Floats) -> None:
        """Add an array. Once the arrays outgrow the memory allowance, all of them move to the scratch file.

        Even the early ones move, because the steps that follow need the memory for a table this large.
        """
        self._held.append(values)
        self._room -= values.nbytes
        if self._room >= 0:
            return
        with scratch_errors():
            self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115
            for held in self._held:
                self._written.append((self._file.seek(0, os.SEEK_END), held.shape))
                self._file.write(np.ascontiguousarray(held).data)
            self._file.flush()
        self._held.clear()

    def __len__(self) -> int:
        return len(self._held) + len(self._written)

    def __getitem__(self, index: int) -> Floats:
        if self._closed:
            raise ValueError("the table has been closed")
        if self._file is None:
            return self._held[index]
        offset, shape = self._written[index]
        values = np.empty(shape)
        with scratch_errors():
            self._file.seek(offset)
            self._file.readinto(values.data)  # type: ignore[attr-defined]
        return values

    def __iter__(self) -> Iterator[Floats]:
        if self._closed:
            raise ValueError("the table has been closed")
        yield from map(self.__getitem__, range(len(self)))

    def close(self) -> None:
        self._closed = True
        self._held = []
        if self._file is not None:
            with suppress(OSError):  # closing retries a write that has already failed and been reported
                self._file.close()
