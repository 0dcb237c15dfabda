"""A statistical file's rows in pieces, in time that is linear in the rows. It runs inside `readstat_process`.

pyreadstat holds all that one call reads, and cannot go on where an earlier call stopped. It can start at a given row,
but only in Stata and uncompressed SPSS files does it seek that row: in the others it decodes all earlier ones again.
So each piece of those is handed over as a small file of its own, which has the header and only that piece's rows.
"""

import io
import itertools
import struct
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

PIECE_BYTES = 2**25
_CHUNK_BYTES = 2**20
_FEW_PIECES = 4  # up to here, passing over earlier rows is quicker than cutting the file

Values = dict[str, list[Any]]


@dataclass(frozen=True)
class Source:
    """A file to be read about `step` rows at a time, or fewer.

    `read(file, skip, limit)` gives the wanted columns of some file's rows. `header_size` is how far pyreadstat read for
    the metadata, and `widths` has the bytes of every column. `height` is None if the file does not state it.
    """

    file: IO[bytes]
    read: Callable[[IO[bytes], int, int], Values]
    header_size: int
    widths: list[int]
    height: int | None
    step: int

    def bytes_at(self, start: int, size: int) -> bytes:
        self.file.seek(start)
        return self.file.read(size)

    def rows_per_piece(self, row_size: int) -> int:
        return max(1, min(self.step, PIECE_BYTES // row_size))


def pieces(reader: str, source: Source) -> Iterator[Values]:
    """The values of consecutive rows. `reader` is the name of pyreadstat's function for the file."""
    is_short = source.height is not None and source.height <= _FEW_PIECES * source.step
    ways = {"read_xport": _transport, "read_sav": _spss, "read_por": _portable, "read_sas7bdat": _sas}
    try:
        yield from (_by_offset if is_short else ways.get(reader, _by_offset))(source)
    except (struct.error, zlib.error):
        raise ValueError("it is damaged or cut short") from None


def _height(values: Values) -> int:
    return len(next(iter(values.values())))


def _by_offset(source: Source) -> Iterator[Values]:
    """Not every file says how many rows it has, so this reads until a piece comes short."""
    for start in itertools.count(0, source.step):
        if start == source.height:
            return
        yield (values := source.read(source.file, start, source.step))
        if _height(values) < source.step:
            return


_NEXT_DATA_SET = b"HEADER RECORD*******MEMB"


def _transport(source: Source) -> Iterator[Values]:
    """A SAS transport file has rows of one size, and then blanks."""
    header, row_size = source.bytes_at(0, source.header_size), sum(source.widths)
    end = size = source.file.seek(0, io.SEEK_END)
    while end > len(header) and not source.bytes_at(end - 1, 1).strip(b" "):
        start = max(len(header), end - _CHUNK_BYTES)
        end = start + len(source.bytes_at(start, end - start).rstrip(b" "))
    height = min(-((len(header) - end) // row_size), (size - len(header)) // row_size)
    step = source.rows_per_piece(row_size)
    for first in range(0, height, step):
        count = min(step, height - first)
        rows = source.bytes_at(len(header) + first * row_size, count * row_size)
        if _NEXT_DATA_SET in rows + source.file.read(len(_NEXT_DATA_SET)):  # pyreadstat would take it for more rows
            raise ValueError("it holds several data sets. In SAS, export the one that you need alone")
        # Without a further row, blank rows at the end of a piece would be taken for padding.
        yield source.read(io.BytesIO(header + rows + bytes(row_size)), 0, count)


_PADDING, _LITERAL = 0, 253  # codes of SPSS's compression


def _spss(source: Source) -> Iterator[Values]:
    """A compressed SPSS file has groups of eight codes, one for each cell of 8 bytes. A .zsav file deflates those."""
    header = bytearray(source.bytes_at(0, source.header_size))
    order = "<" if header[64] else ">"
    [compression] = struct.unpack_from(f"{order}i", header, 72)
    if compression not in (1, 2):
        yield from _by_offset(source)
        return
    chunks = _inflated(source, order) if compression == 2 else iter(lambda: source.file.read(_CHUNK_BYTES), b"")
    header[:4], header[72:76] = b"$FL2", struct.pack(f"{order}i", 1)
    width, done = _cells_per_row(header, order), 0
    step = source.rows_per_piece(8 * width)
    for groups in _cut_groups(chunks, step * width):
        count = step if source.height is None else min(step, source.height - done)
        yield (values := source.read(io.BytesIO(header + groups), 0, count))
        done += _height(values)
        if done == source.height or _height(values) < count:
            return


def _cells_per_row(header: bytearray, order: str) -> int:
    """Each cell has a record after the first 176 bytes. Not every program fills in the field that counts them."""
    at, count = 176, 0
    while struct.unpack_from(f"{order}i", header, at)[0] == 2:
        has_label, missing_values = struct.unpack_from(f"{order}2i", header, at + 8)
        at += 32
        if has_label:
            at += 4 + (struct.unpack_from(f"{order}I", header, at)[0] + 3) // 4 * 4
        at += 8 * abs(missing_values)
        count += 1
    return count


def _inflated(source: Source, order: str) -> Iterator[bytes]:
    """The contents of a .zsav file's blocks, which its trailer lists."""
    [trailer] = struct.unpack(f"{order}q", source.bytes_at(source.header_size + 8, 8))
    [count] = struct.unpack(f"{order}i", source.bytes_at(trailer + 20, 4))
    for block in range(1, count + 1):
        start, inflated_size, size = struct.unpack(f"{order}8xqII", source.bytes_at(trailer + 24 * block, 24))
        inflater = zlib.decompressobj()
        content = inflater.decompress(source.bytes_at(start, size), inflated_size + 1)
        if not inflater.eof:
            raise zlib.error
        yield content


def _cut_groups(chunks: Iterator[bytes], cells: int) -> Iterator[bytes]:
    """Cut a stream of groups into parts that each begin with the next `cells` cells. The last may have fewer.

    A group's codes are followed by 8 bytes for each of them that is `_LITERAL`. A group that spans a cut goes into both
    parts. In the later one, padding takes the place of the codes from before the cut.
    """
    held: list[bytes] = []
    rest, lacking = b"", cells
    for chunk in chunks:
        rest += chunk
        starts, counts = _whole_groups(rest)
        totals, passed, begin = np.cumsum(counts), 0, 0
        while len(totals) and totals[-1] - passed >= lacking:
            passed += lacking
            last = int(np.searchsorted(totals, passed))
            start, end = starts[last : last + 2]
            yield b"".join([*held, rest[begin:end]])
            held, begin, lacking = [_last_cells(rest[start:end], int(totals[last]) - passed)], end, cells
        lacking -= int(counts.sum()) - passed
        held.append(rest[begin : starts[-1]])
        rest = rest[starts[-1] :]
    yield b"".join([*held, rest])


def _whole_groups(stream: bytes) -> tuple[list[int], NDArray[np.int64]]:
    """Where each whole group starts and where the last one ends, in bytes, and the number of cells in each."""
    codes = np.frombuffer(stream, np.uint8, len(stream) // 8 * 8)
    sizes = (1 + np.bitwise_count((codes == _LITERAL).view(np.uint64))).tobytes()
    at, words, starts = 0, len(sizes), []
    while at < words:
        starts.append(at)
        at += sizes[at]
    bounds = np.array([*starts, at] if at == words else starts)
    return (8 * bounds).tolist(), np.bitwise_count((codes != _PADDING).view(np.uint64)[bounds[:-1]]).astype(np.int64)


def _last_cells(group: bytes, count: int) -> bytes:
    """A group with only the last `count` cells of this one."""
    codes = group[:8].replace(bytes([_PADDING]), b"")
    kept = codes[len(codes) - count :]
    return kept.ljust(8, bytes([_PADDING])) + group[len(group) - 8 * kept.count(_LITERAL) :]


_LINE, _LONGEST_NUMBER = 80, 100  # in a portable file


def _portable(source: Source) -> Iterator[Values]:
    """An SPSS portable file is one text, cut into lines. Only by reading its rows can one tell where they end."""
    header = _unwrapped(source.bytes_at(0, source.header_size))
    source.file.seek(0)
    chunks = iter(lambda: _unwrapped(source.file.read(_CHUNK_BYTES) + source.file.readline(_LINE + 2)), b"")
    longest_row = sum(_LONGEST_NUMBER + width for width in source.widths)
    step, text = source.rows_per_piece(longest_row), bytearray()
    while True:
        while len(text) <= len(header) + step * longest_row and (chunk := next(chunks, b"")):
            text += chunk
        piece = io.BytesIO(_wrapped(text))
        yield (values := source.read(piece, 0, step))
        if _height(values) < step:
            return
        del text[len(header) : piece.tell() - piece.tell() // (_LINE + 1)]


def _unwrapped(lines: bytes) -> bytes:
    """A line may have lost its last spaces."""
    *whole, last = lines.replace(b"\r\n", b"\n").split(b"\n")
    return b"".join([line.ljust(_LINE) for line in whole]) + last


def _wrapped(text: bytearray) -> bytes:
    count = len(text) // _LINE
    lines = np.full((count, _LINE + 1), ord("\n"), np.uint8)
    lines[:, :_LINE] = np.frombuffer(text, np.uint8, count * _LINE).reshape(count, _LINE)
    return lines.tobytes() + text[count * _LINE :]


_SAS_DATA_PAGE, _SAS_POINTER_PAGES = 0x100, (0, 0x4000)


class _SasPages:
    """The pages of a .sas7bdat file. The first `lead` hold the metadata, and end with the first page that has rows."""

    def __init__(self, source: Source) -> None:
        start = source.bytes_at(0, 256)
        self._source, self._order, self._is_wide = source, "<" if start[37] else ">", start[32] == 0x33
        sizes_at = 200 if start[35] == 0x33 else 196
        self._first, self.size = struct.unpack_from(f"{self._order}2I", start, sizes_at)
        self._count_at, self._count_format = sizes_at + 8, self._order + ("Q" if self._is_wide else "I")
        [self.count] = struct.unpack_from(self._count_format, start, self._count_at)
        source.read(source.file, 0, 1)
        self.lead = (source.file.tell() - self._first) // self.size
        self._head = bytearray(source.bytes_at(0, self._first + self.lead * self.size))

    def file_of(self, start: int, stop: int) -> IO[bytes]:
        """A file of the lead and these pages."""
        struct.pack_into(self._count_format, self._head, self._count_at, self.lead + stop - start)
        pages = self._source.bytes_at(self._first + start * self.size, (stop - start) * self.size)
        return io.BytesIO(b"".join([self._head, pages]))

    def rows_in(self, page: int) -> int:
        """The rows on a page of either usual kind: one that counts its rows, or one that points at compressed rows."""
        at, word = self._first + page * self.size, 8 if self._is_wide else 4
        kind, rows, pointers = struct.unpack(f"{self._order}3H", self._source.bytes_at(at + 4 * word, 6))
        if kind not in _SAS_POINTER_PAGES:
            return int(rows) if kind == _SAS_DATA_PAGE else 0
        table = np.frombuffer(self._source.bytes_at(at + 4 * word + 8, 3 * word * pointers), np.uint8)
        lengths, (compression, is_row) = (fields := table.reshape(-1, 3, word))[:, 1], fields[:, 2, :2].T
        return int(np.count_nonzero(lengths.any(axis=1) & ((compression == 0) | (compression == 4)) & (is_row == 1)))


def _sas(source: Source) -> Iterator[Values]:
    """Pieces are runs of whole pages, provided that pyreadstat finds in the lead just the rows that the others lack.

    It may not in a file that was changed in place, which can have deleted rows, or metadata at its end.
    """
    if source.height is None:
        yield from _by_offset(source)
        return
    pages = _SasPages(source)
    counts = {page: pages.rows_in(page) for page in range(pages.lead, pages.count)}
    in_lead = source.height - sum(counts.values())
    if (
        in_lead < 1
        or not _has_row(source, pages.file_of(0, 0), in_lead)
        or _has_row(source, pages.file_of(0, 0), in_lead + 1)
    ):
        yield from _by_offset(source)
        return
    start, skip, count = pages.lead, 0, in_lead
    for page, rows in counts.items():
        if count and (count + rows > source.step or (page - start) * pages.size >= PIECE_BYTES):
            yield source.read(pages.file_of(start, page), skip, count)
            start, skip, count = page, in_lead, 0
        count += rows
    if count:
        yield source.read(pages.file_of(start, pages.count), skip, count)


def _has_row(source: Source, file: IO[bytes], number: int) -> bool:
    try:
        return _height(source.read(file, number - 1, 1)) == 1
    except Exception:  # pyreadstat's complaint that there are fewer rows than the header says
        return False
