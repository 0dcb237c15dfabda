"""CSV and its relatives.

The text is read in blocks, and polars parses each one. polars is trusted only with a regular block, in which every
record makes one full row. A block with stray quotes, short lines or blank lines goes to the slower and more
forgiving csv module.
"""

import csv
import io
import re
from collections.abc import Generator, Iterable, Iterator, Sequence, Set
from contextlib import closing
from dataclasses import replace
from itertools import islice
from typing import IO

import numpy as np
import polars as pl

from orthofit.client.inputs.tables.options import ReadOptions
from orthofit.client.inputs.tables.table import Batch, Batches, Table, empty_rows
from orthofit.client.runtime.threads import read_ahead
from orthofit.common.errors import InputError

from .decoding import MAX_ROW_BYTES, TextFile
from .layout import MOST_FOOTNOTES, SAMPLE_ROWS, Layout, find_header, footnote_warning

_ONE_COLUMN = "\x1f"
_DELIMITERS = ("\t", ";", "|", ",", _ONE_COLUMN, " ")  # on a tie, a comma is likelier to be part of a value
_SAMPLE_BYTES = 2**17
_END = "\0"  # decoding removes it from the text
_NOT_ROWS = ("", "```", "\x1a")  # a blank line, the end of a Markdown block, the DOS end-of-file mark


class DelimitedTable(Table):
    """A text table, whose delimiter and header are found from its first lines.

    `file` is the possibly compressed file beneath the `text`. Progress is the position in
    `file`, out of its `size` bytes. `expected` holds names that are likely to be in the header.
    """

    def __init__(
        self, text: TextFile, label: str, options: ReadOptions, expected: Sequence[str], file: IO[bytes], size: int
    ) -> None:
        csv.field_size_limit(max(csv.field_size_limit(), 2 * MAX_ROW_BYTES))
        self._text, self._file = text, file
        lines = _first_lines(text.blocks(), options.header_row)
        separator = options.separator
        if lines and (declared := re.fullmatch(r'"?sep=([\t -~])"?\s*', lines[0])):
            separator, lines[0] = separator or declared[1], "\n"
        if lines and re.match(r'\s*(\[\s*)?\{\s*"|\s*<(\?xml|!doctype|html)', "".join(lines[:3]).lower()):
            raise InputError(f"{label} holds JSON, XML or HTML. Save the table as CSV, Parquet or Excel")
        separator = separator or _choose_delimiter(lines, expected, options, label)

        records = list(_records(lines, separator))
        rows = [cells for cells, _ in records]
        layout = Layout(rows, expected, options, label)
        header, self._header_lines = layout.header, records[layout.start - 1][1] if layout.start else 0
        body = [row for row in rows[layout.start :] if len(row) > 1]
        if body and not options.columns and all(len(row) == len(header) + 1 for row in body):
            if not any(row[-1].strip() for row in body):
                header = [*header, ""]
            elif lines[self._header_lines].startswith('"') and len({row[0] for row in body}) == len(body):
                header = ["", *header]  # R's write.table gives its row names no heading

        super().__init__(label, header, size)
        layout.explain(self)
        if text.guess and not "".join(header).isascii():
            self.doubt = text.guess.warning("It")
        self._body = replace(layout.body, width=len(header))
        self.delimiter = self._separator = separator
        self._first_row = layout.start + 1

    def batches(self, names: Sequence[str], plain: Set[str]) -> Batches:
        """Reading, parsing and the caller's own work overlap, so that polars' threads are kept busy."""
        with closing(read_ahead(self._read_blocks())) as blocks:
            yield from read_ahead(self._parse_blocks(blocks, names, plain))
        if self._text.guess:
            self.note(self._text.guess.warning(self.label))

    def _read_blocks(self) -> Generator[bytes, None, None]:
        """Only the thread that reads may ask for the position, which is off while the file refills its buffer."""
        for block in self._text.blocks():
            self._position = self._file.tell()
            yield block

    def _data_blocks(self, blocks: Iterator[bytes], footnote: list[str]) -> Iterator[bytes]:
        """The text below the header and above any footnotes. The first of those is put into `footnote`.

        Lines that would be footnotes at the end of the file are held back until the next block shows that it goes on.
        """
        to_skip, held = self._header_lines, list[bytes]()
        for block in blocks:
            if to_skip:
                *skipped, block = block.split(b"\n", to_skip)
                to_skip -= len(skipped)
            block, held = b"".join([*held, block]), []
            end = len(block)
            while end and len(held) < MOST_FOOTNOTES:
                line = block[block.rfind(b"\n", 0, end - 1) + 1 : end]
                if line.count(b'"') % 2 or not self._body.may_be_footnote(self._cells(line)):
                    break
                held, end = [line, *held], end - len(line)
            if end:
                yield block[:end]
        if (first := self._body.first_footnote(list(map(self._cells, held)))) is not None:
            footnote += self._cells(held[first])
        if data := b"".join(held[:first]):
            yield data

    def _cells(self, line: bytes) -> list[str]:
        cells, _ = next(_records([line.decode()], self._separator))
        return [] if "".join(cells).strip() in _NOT_ROWS else cells

    def _parse_blocks(self, blocks: Iterator[bytes], names: Sequence[str], plain: Set[str]) -> Batches:
        row, unfinished, footnote = self._first_row, b"", list[str]()
        last: tuple[Sequence[object], int] = (), 0
        for block in self._data_blocks(blocks, footnote):
            block = unfinished + block
            height, end = _regular_records(block, self._separator)
            frame = self._parse_regular(block[:end], height, plain) if height else None
            if frame is not None:
                unfinished = block[end:]
                rows = np.arange(row, row + frame.height)
                row += frame.height
                empty = None
            else:
                records, unfinished = self._split_records(block, row)
                frame, kept = self._parse_irregular(records, row)
                rows = np.array(kept, dtype=np.int64)
                row += len(records)
                empty = empty_rows(frame)
            if len(unfinished) > MAX_ROW_BYTES:
                break
            if len(filled := np.arange(len(rows)) if empty is None else np.flatnonzero(~empty)):
                last = frame.row(int(filled[-1])), rows[filled[-1]]
            yield Batch([frame.get_column(name) for name in names], rows, self._position, empty)
        if unfinished:
            raise self._open_quote(row)
        self.check_last_row(*last)
        if footnote:
            self.note(footnote_warning(self.label, row, footnote))

    def _parse_regular(self, block: bytes, height: int, plain: Set[str]) -> pl.DataFrame | None:
        """Parse a block with polars. Return None unless that gives exactly `height` full rows."""
        frame = self._read(block, plain)
        if frame is None and plain:
            frame = self._read(block, frozenset())
        if frame is None or frame.height != height or empty_rows(frame) is not None:
            return None
        padded = frame.get_column(self.names[-1]).has_nulls()
        return None if padded and _count(block, self._separator) < height * (frame.width - 1) else frame

    def _read(self, block: bytes, plain: Set[str]) -> pl.DataFrame | None:
        """Call polars, and return None if it fails.

        A blank line goes first, because polars mistakes text that starts like a zlib stream ("x^") for one.
        """
        schema = {name: pl.Float64 if name in plain else pl.String for name in self.names}
        try:
            return pl.read_csv(b"\n" + block, has_header=False, skip_lines=1, separator=self._separator, schema=schema)
        except pl.exceptions.PolarsError:
            return None

    def _split_records(self, block: bytes, first_row: int) -> tuple[list[list[str]], bytes]:
        """Return the block's whole records, and the text of one that runs past its end."""
        lines = [*io.StringIO(block.decode(), newline="\n"), _END]
        records: list[list[str]] = []
        start = 0
        for cells, stop in _records(lines, self._separator):
            if stop == len(lines):
                break
            if stop - start > 1 and not _well_quoted(lines[start:stop], self._separator):
                raise self._open_quote(first_row + len(records))
            records.append(cells)
            start = stop
        return records, "".join(lines[start:-1]).encode()

    def _parse_irregular(self, records: list[list[str]], first_row: int) -> tuple[pl.DataFrame, list[int]]:
        """Make a frame of records of any length, skipping blank lines. Return it with its rows' numbers."""
        width = len(self.names)
        named = max(position for position, name in enumerate(self.names, 1) if name not in self.unnamed)
        kept, numbers = [], []
        for row, cells in enumerate(records, first_row):
            if width > 1 and len(cells) <= 1 and "".join(cells).strip() in _NOT_ROWS:
                continue
            if len(cells) > width and any(cell.strip() for cell in cells[width:]):
                raise InputError(
                    f"{self.label}, row {row} has {len(cells)} fields, but the header has {width}. "
                    "Put quotes around values that hold the delimiter, or give --delimiter or --header-row"
                )
            if len(cells) < named and any(cell.strip() for cell in cells):
                self.note(f"{self.label} has rows shorter than its header. Their last cells count as missing")
            kept.append(cells if len(cells) == width else (cells + [""] * width)[:width])
            numbers.append(row)
        columns = zip(*kept, strict=True) if kept else [()] * width
        series = [pl.Series(name, cells, pl.String) for name, cells in zip(self.names, columns, strict=True)]
        return pl.DataFrame(series), numbers

    def _open_quote(self, row: int) -> InputError:
        return InputError(f'{self.label}, row {row} opens a quote (") and does not close it')


def _count(block: bytes, character: str) -> int:
    """Count a character in a block, several times faster than `bytes.count` does."""
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord(character)))


def _regular_records(block: bytes, separator: str) -> tuple[int, int]:
    """Return how many whole records a block holds and where they end, or (0, 0) if polars should not parse it."""
    if separator == " ":
        return 0, 0
    if b'"' not in block:
        return _count(block, "\n"), len(block)
    data = np.frombuffer(block, np.uint8)
    quotes = np.flatnonzero(data == ord('"'))
    # A block ends with a line break, which also serves as what comes before its first byte.
    outside = np.concatenate([data[quotes[::2] - 1], data[quotes[1::2] + 1]])
    if not np.isin(outside, list(f'{separator}"\n'.encode())).all():
        return 0, 0
    breaks = np.flatnonzero(data == ord("\n"))
    ends = breaks[np.searchsorted(quotes, breaks) % 2 == 0]
    return (len(ends), int(ends[-1]) + 1) if len(ends) else (0, 0)


def _records(lines: Iterable[str], separator: str) -> Iterator[tuple[list[str], int]]:
    """Yield each record with the number of lines read so far."""
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    for cells in reader:
        yield cells, reader.line_num


def _well_quoted(lines: list[str], separator: str) -> bool:
    """Tell a quoted line break from a stray quote that has swallowed rows up to the next one."""
    try:
        list(csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        return False
    return True


def _first_lines(blocks: Iterator[bytes], header_row: int | None) -> list[str]:
    """Enough lines from the top to find the delimiter and the header."""
    above = min(header_row or 0, 2**31)
    lines: list[str] = []
    size = 0
    for line in islice((line for block in blocks for line in io.BytesIO(block)), above + SAMPLE_ROWS):
        lines.append(line.decode())
        size += len(line)
        if size > _SAMPLE_BYTES and len(lines) > above + 10:
            break
    return lines


def _choose_delimiter(lines: list[str], expected: Sequence[str], options: ReadOptions, label: str) -> str:
    """Prefer the delimiter that fits --columns or shows the most expected names, then the most even rows."""

    def score(separator: str) -> tuple[int, bool, float]:
        rows = [cells for cells, _ in _records(lines, separator)]
        try:
            index, matches = find_header(rows, expected, options.header_row, label)
        except InputError:
            return -1, False, 0
        width = len(rows[index])
        # A title or a footnote has spaces too, which must not outweigh a real delimiter.
        even = sum(len(row) == width for row in rows[index:]) / (2 if separator == " " else 1)
        return (
            width == len(options.columns) if options.columns else matches,
            width > 1,
            even,
        )

    text = "".join(lines)
    return max((mark for mark in _DELIMITERS if mark in text or mark == _ONE_COLUMN), key=score)
