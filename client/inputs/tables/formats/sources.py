"""Opening a source as a Table. A file's first bytes tell its format; its name plays no part."""

import bz2
import gzip
import io
import lzma
import os
import shutil
import stat
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import polars as pl

from orthofit.client.inputs.tables.names import listed
from orthofit.client.inputs.tables.options import ReadOptions
from orthofit.client.inputs.tables.spill import scratch_errors
from orthofit.client.inputs.tables.table import Table
from orthofit.common.errors import InputError

from .arrays import array_table, npy_table, npz_table
from .decoding import TextFile
from .delimited import DelimitedTable
from .frames import FrameTable
from .parquet import ParquetTable
from .r_data import is_r_data, r_table
from .statistical import StatisticalTable, statistical_format
from .vectors import ExtendedTable, WithVectors
from .workbook import workbook_table

_DECOMPRESSORS: dict[tuple[bytes, ...], Callable[[IO[bytes]], Any]] = {
    (b"\x1f\x8b",): gzip.open,
    tuple(b"BZh%d1AY" % level for level in range(1, 10)): bz2.open,
    (b"\xfd7zXZ\0",): lzma.open,
}
_STANDARD_INPUT = "standard input"
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_ZIP, _OLD_EXCEL, _NPY, _PARQUET = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x93NUMPY", b"PAR1\x15"


@contextmanager
def open_table(
    source: object, options: ReadOptions, expected: Sequence[str], levels: Sequence[str] = ()
) -> Iterator[Table]:
    """Open a path, "-" for standard input, an array or a data frame, perhaps `WithVectors`.

    `expected` holds names that are likely to be columns. They help to find the header, and with any `levels` that are
    likely to be among the values, the encoding.
    """
    if isinstance(source, WithVectors):
        vectors = source.series()
        with open_table(source.source, options, expected) as table:
            yield ExtendedTable(table, vectors)
        return
    if not isinstance(source, str | os.PathLike):
        yield _with_own_names(_memory_table(source), options)
        return
    label = _STANDARD_INPUT if source == "-" else Path(source).name or str(source)
    try:
        with ExitStack() as stack:
            file = sys.stdin.buffer if source == "-" else stack.enter_context(_open_file(Path(source)))
            if source == "-" and file.isatty():
                raise InputError("standard input is a terminal. Pipe a table in, or give a file name")
            if not _can_seek(file) or file.tell():
                file = _spool(file, stack)
            yield _file_table(file, label, options, expected, levels, stack)
    except _DAMAGE as error:
        raise InputError(f"cannot read {label}: {error or 'it ends too early'}") from error


def _open_file(path: Path) -> IO[bytes]:
    try:
        return open(os.path.expanduser(path), "rb")
    except (FileNotFoundError, ValueError):
        raise InputError(f"no such file: {path}") from None
    except OSError:
        if os.path.isdir(os.path.expanduser(path)):  # Windows reports this as a lack of permission
            raise InputError(f"{path} is a folder. Give one file") from None
        raise


def _can_seek(file: IO[bytes]) -> bool:
    """On Windows, a pipe claims that it can."""
    try:
        return file.seekable() and not stat.S_ISFIFO(os.fstat(file.fileno()).st_mode)
    except io.UnsupportedOperation:  # a stream in memory has no descriptor
        return True


def _memory_table(source: object) -> Table:
    if isinstance(source, pl.LazyFrame):
        try:
            source = source.collect()
        except pl.exceptions.PolarsError as error:
            raise InputError(f"cannot collect the lazy frame: {str(error).splitlines()[0]}") from None
    if isinstance(source, np.ndarray):
        return array_table(source)
    pandas = sys.modules.get("pandas")
    if isinstance(source, pl.DataFrame) or (pandas is not None and isinstance(source, pandas.DataFrame)):
        return FrameTable(source)
    raise InputError(f"a table must be a path or a pandas or polars frame, not {type(source).__name__}")


def _spool(stream: IO[bytes], stack: ExitStack) -> IO[bytes]:
    """Copy a stream to a scratch file. A table may have to be read twice, which a pipe does not allow."""
    with scratch_errors():
        copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        shutil.copyfileobj(stream, copy, 2**20)
        copy.seek(0)
    return copy


def _peek(stream: IO[bytes]) -> bytes:
    start = stream.read(256)
    stream.seek(0)
    return start


def _file_table(
    file: IO[bytes], label: str, options: ReadOptions, expected: Sequence[str], levels: Sequence[str], stack: ExitStack
) -> Table:
    """Undo any compression, and choose the reader by the first bytes. `stack` closes whatever is opened here."""
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    content, start = file, _peek(file)
    for marks, decompressor in _DECOMPRESSORS.items():
        if start.startswith(marks):
            content = stack.enter_context(decompressor(file))
    if _peek(content).startswith(_ZIP):
        archive = stack.enter_context(zipfile.ZipFile(content))
        members = [name for name in archive.namelist() if not name.startswith("__MACOSX") and name[-1] != "/"]
        if any(name.startswith("xl/") or name == "content.xml" for name in members):
            content.seek(0)
            return workbook_table(content.read(), label, options, expected)
        try:
            streams = {name: stack.enter_context(archive.open(name)) for name in members}
        except (RuntimeError, NotImplementedError) as error:
            raise InputError(f"cannot unpack {label}: {error}") from None
        if all(name.endswith(".npy") for name in members):
            return _with_own_names(npz_table(streams, label, lambda stream: _spool(stream, stack)), options)
        if len(members) > 1:
            raise InputError(f"{label} holds {len(members)} files. Unpack it and give one")
        content = streams[members[0]]
    start = _peek(content)
    if start.startswith(_OLD_EXCEL):
        return workbook_table(content.read(), label, options, expected)
    if is_r_data(start):
        return _with_own_names(r_table(content, label, options), options)
    if not (statistical := statistical_format(start)) and not start.startswith((_NPY, _PARQUET)):
        text = TextFile(content, label, options.encoding, [*expected, *levels])
        return DelimitedTable(text, label, options, expected, file, size)
    content = file if content is file and label != _STANDARD_INPUT else _spool(content, stack)
    if statistical:
        return _with_own_names(StatisticalTable(content, label, statistical, options.encoding), options)
    return _with_own_names(
        npy_table(content, label) if start.startswith(_NPY) else ParquetTable(content, label), options
    )


def _with_own_names(table: Table, options: ReadOptions) -> Table:
    if options.columns:
        raise InputError(
            f"--columns is for text files and sheets. The columns of {table.label} are {listed(table.names)}"
        )
    return table
