"""A text file's bytes as blocks of whole lines, in UTF-8 with LF line ends."""

import codecs
import re
from collections.abc import Generator, Iterator, Sequence
from typing import IO

from orthofit.common.errors import InputError

from .code_pages import WESTERN, Guess, guess_code_page, is_utf8

BLOCK_BYTES = 2**22
MAX_ROW_BYTES = 2**24

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# Windows passes the five unassigned bytes through, so distinct texts stay distinct.
_CP1252 = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))
_STRAY_BYTES = {0xDC00 + byte: _CP1252[byte] for byte in range(128, 256)}
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1e]")
_JAPANESE_ESCAPE = b"\x1b$B"
_BINARY_FORMATS: dict[bytes | tuple[bytes, ...], str] = {
    b"%PDF-": "a PDF document",
    b"SQLite format 3": "an SQLite database",
    b"ARROW1": "an Arrow or Feather file",
    b"\x89HDF\r\n": "an HDF5 file",
    b"MATLAB 5.0": "a MATLAB file",
    (b"\x80\x04\x95", b"\x80\x05\x95"): "a Python pickle",
    (b"\x89PNG\r\n", b"\xff\xd8\xff", b"GIF89a"): "a picture",
    (b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf", b"Rar!\x1a"): "an archive that has to be unpacked first",
}


class TextFile:
    """A stream of text, which can be read again and again. `expected` has words that are likely to be in it.

    `encoding` is None for UTF-8, or for a code page that `guess` then holds once a block has shown it.
    """

    def __init__(self, stream: IO[bytes], label: str, encoding: str | None, expected: Sequence[str]) -> None:
        self._stream, self._label, self._expected = stream, label, expected
        stream.seek(0)
        self._encoding = _choose_encoding(head := stream.read(4096), encoding)
        self.guess: Guess | None = None
        _refuse_binary(head, self._encoding, label)

    def blocks(self) -> Generator[bytes, None, None]:
        """Yield the whole stream in blocks, without NUL bytes."""
        stream, encoding, has_unicode = self._stream, self._encoding, False
        stream.seek(0)
        pieces = _transcoded(stream, self._label, encoding) if encoding else iter(lambda: stream.read(BLOCK_BYTES), b"")
        for block in _whole_lines(pieces, self._label):
            if b"\r" in block:
                block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            if b"\0" in block:
                block = block.replace(b"\0", b"")
            if not encoding and not block.isascii():
                if self.guess is None and is_utf8(block):
                    has_unicode = True
                else:
                    block = self._from_code_page(block, has_unicode)
            yield block

    def _from_code_page(self, block: bytes, has_unicode: bool) -> bytes:
        """A file that is partly UTF-8 has been pasted together, and only its other bytes are converted."""
        if self.guess is None:
            self.guess = Guess(WESTERN) if has_unicode else guess_code_page(block, self._expected)
        if self.guess.encoding != WESTERN:
            return block.decode(self.guess.encoding, "backslashreplace").encode()
        if block.decode(errors="ignore").isascii():
            return codecs.charmap_decode(block, "strict", _CP1252)[0].encode()
        return block.decode(errors="surrogateescape").translate(_STRAY_BYTES).encode()


def _choose_encoding(head: bytes, given: str | None) -> str | None:
    """The encoding that a byte-order mark, the user or the first bytes point to, in that order."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    if given:
        return given
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 10 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return "iso2022_jp" if _JAPANESE_ESCAPE in head else None


def _refuse_binary(head: bytes, encoding: str | None, label: str) -> None:
    """Text may have a stray control character, and may be padded with NULs."""
    kind = next((name for marks, name in _BINARY_FORMATS.items() if head.startswith(marks)), None)
    text = head.decode(encoding if encoding and encoding.lower().startswith("utf") else "latin-1", "replace").rstrip(
        "\0"
    )
    controls = _CONTROL.findall(text)
    if kind or len(controls) - controls.count("\0") > len(text) / 100 or len(controls) > max(4, len(text) / 5):
        raise InputError(
            f"{label} is {kind or 'a binary file'}, and not in a known format: CSV or other text, Parquet, Excel, "
            "Stata, SPSS, SAS, R, .npy or .npz"
        )


def _transcoded(stream: IO[bytes], label: str, encoding: str) -> Iterator[bytes]:
    """Yield the stream as UTF-8. An invalid byte becomes a visible escape, so one in an unused column does no harm."""
    decoder = codecs.getincrementaldecoder(encoding)("backslashreplace")
    try:
        while piece := stream.read(BLOCK_BYTES):
            yield decoder.decode(piece).encode()
        yield decoder.decode(b"", final=True).encode()
    except UnicodeError as error:
        raise InputError(f"{label} is not {encoding} text ({error}). Check --encoding") from None


def _whole_lines(pieces: Iterator[bytes], label: str) -> Iterator[bytes]:
    """Cut the pieces anew at line ends. A CR at the very end of a piece does not count, as an LF may follow it."""
    rest = b""
    for piece in pieces:
        cut = piece.rfind(b"\n") + 1 or piece.rfind(b"\r", 0, -1) + 1
        if cut:
            yield b"".join((rest, memoryview(piece)[:cut]))
            rest = b""
        rest += piece[cut:]
        if len(rest) > MAX_ROW_BYTES:
            raise InputError(f"{label} has a line of over {MAX_ROW_BYTES >> 20} MB, so it is not a table")
    if rest:
        yield rest + b"\n"
