"""The rows that every owner has, in the order of their hashes, which is the same at every seat."""

from collections.abc import Iterator
from contextlib import closing
from functools import cached_property

import numpy as np

from orthofit.client.inputs.tables.cells.scan import Scan
from orthofit.client.inputs.tables.spill import Spill
from orthofit.client.inputs.tables.table import Flags, Integers
from orthofit.common.blocks import Array
from orthofit.common.errors import InputError

from .site import ColumnSite

BUCKET_BYTES = 2**25
_MIDDLE_SAMPLE = 1023


class MatchedRows:
    """An owner's design on the matched rows, whose levels and centres are learnt from those rows alone.

    Making one uses up the site's scan. Its `width` columns are the design's, and then the target if it is held here.
    """

    def __init__(self, site: ColumnSite, matched: Flags) -> None:
        self.count, self.holds_target = int(np.count_nonzero(matched)), site.own.holds_target
        self._scan = _reorder(site.scan, site.own.identifier, site.places(matched), self.count)
        try:
            self.rows, self.design = site.design_of(self._scan)
        except BaseException:
            self.close()
            raise
        self.width = len(self.design.names) + self.holds_target

    def close(self) -> None:
        self._scan.spill.close()

    def chunks(self) -> Iterator[Array]:
        """The rows, in arrays that the caller may change."""
        for features, target, _ in self.design.chunks():
            yield np.vstack([features.T, target]).T if self.holds_target else features

    @cached_property
    def survey(self) -> "Survey":
        return Survey(self.chunks(), self.count)


class Survey:
    """What one pass over the rows tells of each column.

    Its mean is `middle + rest`, where `middle` is a value that occurs. Taking them off one after the other centres a
    column to full precision however far it lies from zero, and makes a constant column exactly zero. `spread` is the
    norm of the centred column.
    """

    def __init__(self, chunks: Iterator[Array], count: int) -> None:
        sums: list[Array] = []
        norms = []
        with np.errstate(all="ignore"):
            for values in chunks:
                if not sums:  # the rows are in a random order, so the first ones are a fair sample
                    sample = np.sort(values[:_MIDDLE_SAMPLE], axis=0)
                    self.middle: Array = sample[len(sample) // 2]
                values -= self.middle
                units = np.ldexp(1.0, np.frexp(np.abs(values).max(axis=0))[1].clip(-1000, 1000))
                values /= units  # so that no square overflows
                sums.append(values.sum(axis=0) / count * units)
                norms.append(np.sqrt(np.einsum("ij,ij->j", values, values)) * units)
            self.rest: Array = np.sum(sums, axis=0)
            about_middle = np.hypot.reduce(norms, axis=0)
            share = np.where(about_middle > 0, self.rest * count**0.5 / about_middle, 0)
            self.spread: Array = about_middle * np.sqrt((1 - share**2).clip(0))
        if not np.isfinite(self.spread).all():
            raise InputError("the values are too large for float64 arithmetic. Scale them down.")


def _reorder(scan: Scan, identifier: str, places: Integers, count: int) -> Scan:
    """A scan of the `count` rows that have a place, each at its place. The old scan is closed.

    The rows are first dealt into buckets of consecutive places, so that only one bucket has to fit in memory.
    """
    width, place_row = 1 + len(scan.columns), 1 + list(scan.columns).index(identifier)
    height, places = max(1, BUCKET_BYTES // (8 * width)), np.append(places, -1)  # the last is for a missing identifier
    starts = np.arange(0, count, height)
    buckets: list[list[int]] = [[] for _ in starts]
    ordered = Scan(scan.columns, Spill(), count)
    try:
        with closing(Spill()) as dealt:
            for piece in scan.spill:
                wanted = places[np.nan_to_num(piece[place_row], nan=-1).astype(np.int64)]
                order = np.argsort(wanted)
                cuts = np.searchsorted(wanted[order], [*starts, count])
                for bucket, start, stop in zip(buckets, cuts, cuts[1:], strict=False):
                    if stop > start:
                        share = piece.take(order[start:stop], axis=1)
                        share[place_row] = wanted[order[start:stop]]
                        bucket.append(len(dealt))
                        dealt.append(share)
            scan.spill.close()
            for start, bucket in zip(starts, buckets, strict=True):
                rows = np.hstack([dealt[number] for number in bucket])
                order = np.empty(rows.shape[1], np.int64)
                order[rows[place_row].astype(np.int64) - start] = np.arange(len(order))
                ordered.spill.append(rows.take(order, axis=1))
    except BaseException:
        ordered.spill.close()
        raise
    return ordered
