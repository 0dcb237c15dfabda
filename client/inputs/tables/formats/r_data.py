"""Data frames in R's .rds and .rda files. These formats cannot be read in pieces, so a file is held in memory."""

import importlib.util
import math
import re
from collections.abc import Iterator, Sequence, Set
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO

import numpy as np
import polars as pl

from orthofit.client.inputs.tables.names import NameFinder, as_argument, listed, quoted
from orthofit.client.inputs.tables.options import ReadOptions
from orthofit.client.inputs.tables.table import Batch, Batches, Table, index_ranges
from orthofit.common.errors import InputError

from .labelled import LabelledTable
from .r_objects import RFile, RObject
from .time_formats import DAY, SECOND, TimeFormat, read_times

# A workspace's mark, and then the start of R's portable, native or text form.
_START = re.compile(
    rb"(RD[XBA][23]\r?\n)?(X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d+\r?\n(131840|197888)\r?\n)"
)
_TICKS = {"secs": SECOND, "mins": 60 * SECOND, "hours": 3600 * SECOND, "days": DAY, "weeks": 7 * DAY}
_NA_LEVEL = "<NA>"  # as R prints the level that addNA() makes


def is_r_data(start: bytes) -> bool:
    return bool(_START.match(start))


def r_table(stream: IO[bytes], label: str, options: ReadOptions) -> Table:
    """The data frame in an .rds file, or the one among a workspace's objects that is meant."""
    if importlib.util.find_spec("rdata") is None:
        raise InputError(f"{label} is an R data file. To read it: pip install rdata")
    content = stream.read()
    with _r_errors(label):
        file = RFile(content, options.encoding)
        if content.startswith(b"RD"):
            return _RTable(file, _chosen_frame(file.root.members(), options.sheet, label), label)
        if not _is_frame(file.root):
            raise InputError(f"{label} holds {_described(file.root)}, not a data frame. In R, save a data frame")
        return _RTable(file, file.root, label)


@contextmanager
def _r_errors(label: str) -> Iterator[None]:
    alone = "In R, save the data frame alone, with saveRDS()"
    try:
        yield
    except InputError:
        raise
    except RecursionError:
        raise InputError(f"{label} holds too many objects, or too deep a nesting of them. {alone}") from None
    except MemoryError:
        raise InputError(f"{label} is damaged, or too large for the memory. In R, save it as CSV or Parquet") from None
    except ImportError as error:
        raise InputError(f"cannot read {label}, as the package rdata does not load: {error}") from None
    except Exception as error:  # rdata checks little, so damage shows as any error at all
        problem = "is damaged or cut short, or that holds an object which the package rdata cannot read"
        raise InputError(f"{label} is an R data file that {problem}. {alone}") from error


def _is_frame(found: RObject) -> bool:
    return found.type == "list" and "data.frame" in found.words("class")


def _described(found: RObject) -> str:
    shape = ["matrix"] if "dim" in found.attributes else [f"{found.type} vector" if found.is_vector else found.type]
    classes = [name for name in found.words("class") if name != "AsIs"]
    return f"an R object of the kind {quoted((classes or shape)[0])}"


def _chosen_frame(objects: dict[str, RObject], wanted: str | None, label: str) -> RObject:
    """The data frame that has the wanted name or number, or else the only one."""
    frames = [name for name, found in objects.items() if _is_frame(found)]
    if not frames:
        others = f", only {listed(list(objects))}" * bool(objects)
        raise InputError(f"{label} holds no data frame{others}. In R, save a data frame")
    if wanted is None:
        if len(frames) > 1:
            raise InputError(
                f"{label} holds {len(frames)} data frames: {listed(frames)}. "
                f"Choose one, as in --sheet {as_argument(frames[0])}"
            )
        return objects[frames[0]]
    if wanted in objects and wanted not in frames:
        raise InputError(
            f"{quoted(wanted)} in {label} is {_described(objects[wanted])}. Its data frames are {listed(frames)}"
        )
    if wanted not in frames and wanted.isdecimal() and 1 <= int(wanted) <= len(frames):
        return objects[frames[int(wanted) - 1]]
    return objects[NameFinder(frames, label, "data frame").find(wanted)]


@dataclass(frozen=True)
class _Column:
    """A column's values begin at `offset` in `vector`, which may be a matrix."""

    vector: RObject
    offset: int = 0


def _height(frame: RObject) -> int:
    """Row names that are just the numbers 1 to n are stored as NA and ±n."""
    if (names := frame.attributes.get("row.names")) is None:
        return next((column.length for column in frame.items() if column.is_vector), 0)
    if names.type == "integer" and names.length == 2 and names.values()[0] is None:
        return abs(int(names.values()[1]))
    return names.length


def _columns(frame: RObject, height: int) -> Iterator[tuple[str, _Column]]:
    """A matrix or data frame `m` inside a data frame gives the columns `m.a` and `m.b`, as R prints them."""
    items = frame.items()
    for name, item in zip(frame.words("names") or [""] * len(items), items, strict=True):
        if _is_frame(item):
            yield from ((f"{name}.{inner}", column) for inner, column in _columns(item, height))
            continue
        shape = item.attributes["dim"].values().to_list() if "dim" in item.attributes else [height]
        if item.is_vector and (shape[0] != height or item.length != math.prod(shape)):
            raise ValueError("a column's length is not that of its data frame")
        if not item.is_vector or item.length == height:
            yield name, _Column(item)
            continue
        titles = item.attributes["dimnames"].items()[1] if "dimnames" in item.attributes and len(shape) == 2 else None
        parts = titles.values() if titles and titles.is_vector else range(1, item.length // height + 1)
        yield from ((f"{name}.{part}", _Column(item, at * height)) for at, part in enumerate(parts))


def _time_format(vector: RObject) -> TimeFormat | None:
    """hms, data.table's ITime and lubridate's Duration and Interval all count seconds."""
    classes = set(vector.words("class"))
    if vector.type not in ("integer", "double"):
        return None
    if "Date" in classes:
        return TimeFormat("date", DAY, origin=0)
    if "POSIXct" in classes:
        return TimeFormat("moment", origin=0)
    if classes & {"hms", "ITime"}:
        numbers = vector.numbers()
        return TimeFormat("time").settled(np.nanmin(numbers, initial=0), np.nanmax(numbers, initial=0))
    if "difftime" in classes and (tick := _TICKS.get("".join(vector.words("units")))):
        return TimeFormat("duration", tick)
    return TimeFormat("duration") if classes & {"Duration", "Interval"} else None


def _cells(vector: RObject, start: int, stop: int) -> pl.Series:
    """A vector's values, with null for those that haven declares as missing."""
    cells = vector.values(start, stop)
    if vector.type == "double" and "integer64" in vector.words("class"):  # bit64 keeps integers in a double's bits
        return pl.Series(cells.to_numpy().view(np.int64)).replace(-(2**63), None)
    cells = cells.fill_nan(None) if vector.type == "double" else cells
    comparable = cells if vector.type == "character" else cells.cast(pl.Float64)
    if marks := vector.attributes.get("na_values"):
        cells = cells.set(comparable.is_in(marks.values().cast(comparable.dtype).to_list()).fill_null(False), None)
    if (bounds := vector.attributes.get("na_range")) and vector.type != "character":
        least, greatest = bounds.numbers()
        cells = cells.set(comparable.is_between(least, greatest).fill_null(False), None)
    return cells


class _RTable(LabelledTable):
    """A data frame, tibble or data.table. Its row names are not a column."""

    def __init__(self, file: RFile, frame: RObject, label: str) -> None:
        columns = list(_columns(frame, height := _height(frame)))
        super().__init__(label, [name for name, _ in columns], height)
        self._file, self._columns = file, dict(zip(self.names, (column for _, column in columns), strict=True))
        self._levels: dict[str, pl.Series] = {}
        self._times: dict[str, TimeFormat] = {}
        for name, column in self._columns.items():
            vector = column.vector
            if "factor" in vector.words("class"):
                self._levels[name] = vector.attributes["levels"].values().cast(pl.String).fill_null(_NA_LEVEL)
                self.declared_levels[name] = self._levels[name].to_list()
            elif form := _time_format(vector):
                self._times[name] = form
            elif vector.type in ("integer", "double") and "labels" in vector.attributes:
                self._read_labels(name, column)

    def _read_labels(self, name: str, column: _Column) -> None:
        """haven keeps the codes in an attribute, and the labels as that attribute's names."""
        codes = column.vector.attributes["labels"]
        if codes.type not in ("integer", "double"):
            return
        pairs = zip(codes.numbers().tolist(), codes.words("names"), strict=False)
        if labels := {code: text for code, text in pairs if not math.isnan(code)}:
            values = _cells(column.vector, column.offset, column.offset + self.size).drop_nulls().unique()
            met = sorted(value for value in values.cast(pl.Float64) if value in labels)
            self.add_labels(name, labels, met, len(met) < len(values))

    def _refuse_unreadable(self, name: str) -> None:
        """A lubridate Period looks like a vector, but has only its seconds there."""
        vector = self._columns[name].vector
        classes = vector.words("class")
        if not vector.is_vector or (name not in self._times and {"Period", "difftime"}.intersection(classes)):
            advice = "In R, convert it with as.POSIXct(), or leave" if "POSIXlt" in classes else "Leave"
            raise InputError(
                f"column {quoted(name)} of {self.label} is {_described(vector)}, not a vector of numbers, dates or "
                f"text. {advice} it out with --drop {as_argument(name)}"
            )

    def _slice(self, name: str, start: int, stop: int) -> pl.Series:
        column = self._columns[name]
        cells = _cells(column.vector, column.offset + start, column.offset + stop)
        if name in self._levels:
            if cells.lt(1).any():
                raise ValueError("a factor's codes count from 1")
            return self._levels[name].gather(cells.cast(pl.Int64) - 1)
        return read_times(self, name, self._times[name], cells, start) if name in self._times else cells

    def batches(self, names: Sequence[str], plain: Set[str]) -> Batches:
        self.note_labels(names)
        for start, stop in index_ranges(self.size, len(names)):
            with _r_errors(self.label):
                for name in names:
                    self._refuse_unreadable(name)
                columns = [self._slice(name, start, stop) for name in names]
            if self._file.guessed:
                self.note(
                    f"{self.label} does not give the encoding of its text, which was read as cp1252, as in "
                    f"{quoted(self._file.guessed)}. If that is wrong, give --encoding"
                )
            yield Batch(columns, np.arange(start, stop) + 1, stop)
