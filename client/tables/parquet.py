"""Parquet files, a slice of rows at a time."""

from collections.abc import Iterator, Sequence, Set
from contextlib import contextmanager
from typing import IO

import numpy as np
import polars as pl

from ...common.errors import InputError
from .frames import declared_levels
from .table import BATCH_CELLS, Batch, Table, spans

_SLICE_CELLS = 2 * BATCH_CELLS


class ParquetTable(Table):
    def __init__(self, file: IO[bytes], label: str) -> None:
        self._file = file
        with _parquet_errors(label):
            schema = self._scan().collect_schema()
            height = self._scan().select(pl.len()).collect().item()
        # pandas saves a frame's index as a column of this name.
        header = ["" if name.startswith("__index_level_") else name for name in schema]
        super().__init__(label, header, height)
        self.declared_levels = declared_levels(self.names, schema)

    def _scan(self) -> pl.LazyFrame:
        self._file.seek(0)
        return pl.scan_parquet(self._file)

    def batches(self, names: Sequence[str], plain: Set[str]) -> Iterator[Batch]:
        positions = {name: position for position, name in enumerate(self.names)}
        wanted = pl.nth([positions[name] for name in names] or [0])
        # One streaming query would keep every page of the file mapped until its end.
        for start, stop in spans(self.size, len(names), _SLICE_CELLS):
            with _parquet_errors(self.label):
                frame = self._scan().select(wanted).slice(start, stop - start).collect()
            yield Batch(frame.get_columns()[: len(names)], np.arange(start, stop) + 1, stop)


@contextmanager
def _parquet_errors(label: str) -> Iterator[None]:
    try:
        yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise InputError(f"cannot read {label} as Parquet: {str(error).splitlines()[0]}") from None
