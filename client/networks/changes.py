"""By how many rows a table differs from the one that its steward agreed to serve. The ledger keeps a hash of each."""

from dataclasses import dataclass

import numpy as np
import polars as pl
import xxhash
from numpy.typing import NDArray

from orthofit.client.inputs.tables.kept import KeptTable
from orthofit.client.inputs.tables.names import fold


@dataclass(frozen=True)
class Change:
    """A row whose values have changed is among both the `new` and the `gone`."""

    earlier_rows: int
    new: int
    gone: int


def _as_words(cells: pl.Series) -> NDArray[np.uint64]:
    if cells.dtype == pl.Float64:
        return np.asarray(np.nan_to_num(cells.to_numpy(), nan=np.inf).view(np.uint64))
    if cells.dtype.is_nested() or cells.dtype in (pl.Object, pl.Binary):
        return np.zeros(len(cells), np.uint64)
    texts = (cells.to_physical() if cells.dtype.is_temporal() else cells).cast(pl.String).fill_null("\0")
    distinct = texts.unique()
    hashes = pl.Series([xxhash.xxh3_64_intdigest(text.encode()) for text in distinct], dtype=pl.UInt64)
    return np.asarray(texts.replace_strict(distinct, hashes).to_numpy(), np.uint64)


def _scramble(words: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """SplitMix64's last step, which makes each bit depend on all."""
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))


def hash_rows(table: KeptTable) -> bytes:
    """Eight bytes for each row, sorted. Neither the order of the rows nor that of the columns matters."""
    total = np.zeros(table.size, np.uint64)
    for name in table.names:
        total += _scramble(_as_words(table.cells(name)) + np.uint64(xxhash.xxh3_64_intdigest(fold(name).encode())))
    return np.sort(total).astype("<u8").tobytes()


def compare_rows(earlier: bytes, present: bytes) -> Change:
    (old, old_times), (new, new_times) = (
        np.unique(np.frombuffer(each, "<u8"), return_counts=True) for each in (earlier, present)
    )
    _, in_old, in_new = np.intersect1d(old, new, assume_unique=True, return_indices=True)
    same = int(np.minimum(old_times[in_old], new_times[in_new]).sum())
    return Change(int(old_times.sum()), int(new_times.sum()) - same, int(old_times.sum()) - same)
