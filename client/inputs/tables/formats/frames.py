"""pandas and polars frames. Neither is changed, and neither needs pyarrow."""

from collections.abc import Sequence, Set
from typing import Any

import numpy as np
import polars as pl

from orthofit.client.inputs.tables.table import Batch, Batches, Table, index_ranges

from .arrays import from_objects, to_series


def declared_levels(names: Sequence[str], schema: pl.Schema) -> dict[str, list[str]]:
    """The columns that their type marks as categories, with the order of levels where it gives one."""
    return {
        name: dtype.categories.to_list() if isinstance(dtype, pl.Enum) else []
        for name, dtype in zip(names, schema.dtypes(), strict=True)
        if isinstance(dtype, pl.Enum | pl.Categorical)
    }


class FrameTable(Table):
    """A pandas or polars data frame."""

    def __init__(self, frame: Any) -> None:
        super().__init__("the data frame", [str(name) for name in frame.columns], len(frame))
        if isinstance(frame, pl.DataFrame):
            self._columns: dict[str, Any] = dict(zip(self.names, frame, strict=True))
            self.declared_levels = declared_levels(self.names, frame.schema)
        else:
            self._columns = {name: frame.iloc[:, position] for position, name in enumerate(self.names)}
            categorical = {name: column for name, column in self._columns.items() if column.dtype.name == "category"}
            self.declared_levels = {name: list(map(str, column.cat.categories)) for name, column in categorical.items()}

    def batches(self, names: Sequence[str], plain: Set[str]) -> Batches:
        for start, stop in index_ranges(self.size, len(names)):
            yield Batch([_slice(self._columns[name], start, stop) for name in names], np.arange(start, stop) + 1, stop)


def _slice(column: Any, start: int, stop: int) -> pl.Series:
    return column[start:stop] if isinstance(column, pl.Series) else from_pandas(column.iloc[start:stop])


def from_pandas(column: Any) -> pl.Series:
    """Convert a pandas column without pyarrow. Times with a zone become UTC."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind != "O":
        return to_series(column.to_numpy())
    if getattr(column.dtype, "tz", None) is not None:
        return to_series(column.dt.tz_convert(None).to_numpy())
    if column.dtype.kind in "iu":  # floats would round a long identifier
        whole = to_series(column.to_numpy(dtype=f"{column.dtype.kind}8", na_value=0, copy=True))
        return whole.scatter(np.flatnonzero(column.isna()), None)
    if column.dtype.kind == "f":
        is_single = getattr(column.dtype, "itemsize", 8) == 4
        return to_series(column.to_numpy(dtype=np.float32 if is_single else np.float64, na_value=np.nan))
    cells = zip(column.to_numpy(dtype=object), column.isna().to_numpy(), strict=True)
    if column.dtype.name == "category":  # whatever its values are, they are the names of levels
        return pl.Series([None if absent else str(cell) for cell, absent in cells], dtype=pl.String)
    return from_objects([None if absent else cell for cell, absent in cells])
