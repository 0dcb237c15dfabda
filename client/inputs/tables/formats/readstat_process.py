"""Runs pyreadstat in a process of its own, because a damaged file can crash it.

The file is standard input. Standard output gets one JSON line for each message, and after a line with a `size`, that
many bytes of Arrow. This script imports nothing of orthofit but `readstat_pieces`, and holds no key.
"""

import json
import os
import sys
from collections.abc import Iterator
from typing import IO, TYPE_CHECKING, Any

import polars as pl

if TYPE_CHECKING or __package__:
    from .readstat_pieces import Source, Values, pieces
else:  # as part of its package, it would bring the whole client with it
    sys.path.append(os.path.dirname(__file__))
    from readstat_pieces import Source, Values, pieces


def send(message: dict[str, Any], payload: bytes = b"") -> None:
    sys.stdout.buffer.write(json.dumps(message).encode() + b"\n" + payload)


class StatisticalFile:
    """A file, to be read with the function `reader` of pyreadstat in pieces of about `cells` cells."""

    def __init__(self, file: IO[bytes], reader: str, encoding: str | None, cells: int) -> None:
        self._file, self._reader, self._cells = file, reader, cells
        self._options = {"encoding": encoding} if encoding and reader != "read_por" else {}
        self.metadata = self._call(file, metadataonly=True)[1]
        self._header_size = file.tell()

    def _call(self, file: IO[bytes], **choice: Any) -> tuple[Values, Any]:
        import pyreadstat

        file.seek(0)
        found: tuple[Values, Any] = getattr(pyreadstat, self._reader)(
            file, output_format="dict", disable_datetime_conversion=True, **self._options, **choice
        )
        return found

    def frames(self, names: list[str]) -> Iterator[pl.DataFrame]:
        """These columns, from the first row to the last."""

        def read(file: IO[bytes], skip: int, limit: int) -> Values:
            return self._call(file, usecols=names, row_offset=skip, row_limit=limit)[0]

        done, height = 0, self.metadata.number_rows or None
        widths, step = list(self.metadata.variable_storage_width.values()), self._cells // len(names) + 1
        for values in pieces(self._reader, Source(self._file, read, self._header_size, widths, height, step)):
            piece = pl.DataFrame([pl.Series(str(at), values[name], strict=False) for at, name in enumerate(names)])
            done += piece.height
            if piece.height:
                yield piece
        if height and done < height:
            raise ValueError(f"it ends after {done:,} of its {height:,} rows")

    def describe(self) -> dict[str, Any]:
        """The columns' names, the display formats of those that hold numbers, and `_labelled`."""
        metadata = self.metadata
        formats = [
            "" if metadata.readstat_variable_types[name] == "string" else metadata.original_variable_types[name] or ""
            for name in metadata.column_names
        ]
        height = metadata.number_rows or 0
        return {"names": metadata.column_names, "formats": formats, "height": height, "labelled": self._labelled()}

    def _labelled(self) -> dict[str, Any]:
        """For each column with labels for numbers: those, which of them occur, and whether any other value does."""
        labels = {
            name: {float(code): text for code, text in given.items() if not isinstance(code, str)}
            for name, given in self.metadata.variable_value_labels.items()
        }
        names = [name for name in labels if labels[name]]
        met, others = {name: set[float]() for name in names}, set()
        for piece in self.frames(names) if names else ():
            for name, column in zip(names, piece, strict=True):
                values = column.drop_nulls().unique().cast(pl.Float64, strict=False)
                known = values.is_in(list(labels[name])).fill_null(False)
                met[name].update(values.filter(known))
                others.update([] if known.all() else [name])
        return {name: [list(labels[name].items()), sorted(met[name]), name in others] for name in names}


def main(reader: str, encoding: str | None, cells: int, positions: list[int] | None) -> None:
    file = StatisticalFile(sys.stdin.buffer, reader, encoding, cells)
    if positions is None:
        send(file.describe())
        return
    names, types = [file.metadata.column_names[at] for at in positions], file.metadata.readstat_variable_types
    singles = [str(at) for at, name in enumerate(names) if types[name] == "float"]  # pyreadstat has widened them
    for piece in file.frames(names):
        arrow = piece.with_columns(pl.col(singles).cast(pl.Float32)).write_ipc_stream(None).getvalue()
        send({"size": len(arrow)}, arrow)


if __name__ == "__main__":
    try:
        main(*json.loads(sys.argv[1]))
    except Exception as error:  # whatever it is, the file is its cause
        send({"error": str(error) or type(error).__name__})
