"""Stata, SPSS and SAS files, through pyreadstat. It gives the values that a file declares as missing as nulls."""

import importlib.util
import json
import re
import subprocess
import sys
from collections.abc import Generator, Sequence, Set
from contextlib import closing
from pathlib import Path
from typing import IO, Any

import numpy as np
import polars as pl

from orthofit.client.inputs.tables.table import BATCH_CELLS, Batch, Batches
from orthofit.common.errors import InputError
from orthofit.common.text import printable

from .labelled import LabelledTable, written
from .time_formats import SECOND, TimeFormat, read_times, time_format

# Each format's first bytes, its name, and its reader in pyreadstat.
_FORMATS = (
    (rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01", "Stata", "read_dta"),
    (rb"\$FL[23]@", "SPSS", "read_sav"),
    (rb"(?s).{0,200}ASCII SPSS PORT FILE", "SPSS", "read_por"),
    (rb"\0{12}\xc2\xea\x81\x60\xb3\x14\x11\xcf", "SAS", "read_sas7bdat"),
    (rb"HEADER RECORD\*{7}LIB", "SAS", "read_xport"),
)


def statistical_format(start: bytes) -> tuple[str, str] | None:
    return next(((name, reader) for mark, name, reader in _FORMATS if re.match(mark, start)), None)


class StatisticalTable(LabelledTable):
    """pyreadstat gives dates and times as the numbers that the file stores, and they are converted here."""

    def __init__(self, file: IO[bytes], label: str, kind: tuple[str, str], encoding: str | None) -> None:
        self._file, (self._kind, self._reader), self._encoding, self.label = file, kind, encoding, label
        if importlib.util.find_spec("pyreadstat") is None:
            raise InputError(f"{label} holds {self._kind} data. To read it: pip install pyreadstat")
        [(description, _)] = self._read(None)
        super().__init__(label, [name or "" for name in description["names"]], description["height"])
        self.is_statistical = True
        self._places = {name: position for position, name in enumerate(self.names)}
        self._times: dict[str, TimeFormat] = {}
        for name, stored, display in zip(self.names, description["names"], description["formats"], strict=True):
            pairs, met, has_others = description["labelled"].get(stored, ([], [], True))
            if form := time_format(self._kind, display):
                self._times[name] = form
                if has_others:
                    self._warn_of_labelled_times(name, form, {code: text for code, text in pairs if code in met})
            elif pairs:
                self.add_labels(name, dict(pairs), met, has_others)
        self._unsettled = {name for name, form in self._times.items() if form.depends_on_values}

    def _warn_of_labelled_times(self, name: str, form: TimeFormat, labels: dict[float, str]) -> None:
        """The codes are shown as they are read, since that is what --na compares."""
        codes = np.array(sorted(labels), float)
        if not labels or len(form.out_of_range(codes)):
            return
        if form.kind in ("date", "moment"):
            shown = [moment.isoformat() for moment in form.convert(codes)]
        else:
            shown = [written(code * form.tick / SECOND) for code in codes]
        texts = {text: labels[code] for text, code in zip(shown, codes, strict=True)}
        self.warn_of_labels(name, texts, "which count like the rest", shown[np.abs(codes).argmax()])

    def _read(self, positions: list[int] | None) -> Generator[tuple[dict[str, Any], bytes], None, None]:
        """The messages of `readstat_process`, which describes the file unless it is asked for some columns."""
        request = json.dumps([self._reader, self._encoding, BATCH_CELLS, positions], separators=(",", ":"))
        command = [sys.executable, "-P", str(Path(__file__).with_name("readstat_process.py")), request]
        with subprocess.Popen(command, stdin=self._file, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
            assert process.stdout is not None
            try:
                while (line := process.stdout.readline()).endswith(b"\n"):
                    message = json.loads(line)
                    if "error" in message:
                        raise self._unreadable(message["error"])
                    if len(payload := process.stdout.read(message.get("size", 0))) == message.get("size", 0):
                        yield message, payload
                if process.wait():
                    raise self._unreadable("pyreadstat crashed on it, so it is probably damaged")
            finally:
                process.kill()

    def _unreadable(self, cause: str) -> InputError:
        advice = ". Give --encoding" * bool(re.search("encoding|codec", cause))
        return InputError(f"cannot read {self.label} as {self._kind} data: {printable(cause[:200])}{advice}")

    def _pieces(self, names: Sequence[str]) -> Generator[pl.DataFrame, None, None]:
        with closing(self._read([self._places[name] for name in names] or [0])) as messages:
            yield from (pl.read_ipc_stream(arrow) for _, arrow in messages)

    def _settle_times(self, names: Sequence[str]) -> None:
        """Read the columns that may hold times of day or durations once beforehand, so that all batches agree."""
        least, greatest = np.zeros(len(names)), np.zeros(len(names))
        with closing(self._pieces(names)) as pieces:
            for piece in pieces:
                numbers = piece.cast(pl.Float64)
                least = np.fmin(least, numbers.min().to_numpy()[0])
                greatest = np.fmax(greatest, numbers.max().to_numpy()[0])
        for name, low, high in zip(names, least.tolist(), greatest.tolist(), strict=True):
            self._times[name] = self._times[name].settled(low, high)
        self._unsettled.difference_update(names)

    def batches(self, names: Sequence[str], plain: Set[str]) -> Batches:
        self.note_labels(names)
        if unsettled := [name for name in names if name in self._unsettled]:
            self._settle_times(unsettled)
        done = 0
        with closing(self._pieces(names)) as pieces:
            for piece in pieces:
                columns = [
                    read_times(self, name, self._times[name], cells, done) if name in self._times else cells
                    for name, cells in zip(names, piece, strict=False)
                ]
                rows = np.arange(done, done := done + piece.height) + 1
                self.size = max(self.size, done)
                yield Batch(columns, rows, done)
