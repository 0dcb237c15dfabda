"""Passes over a site's own rows in whitened coordinates, where sums lose no digits.

A seat keeps its whitened rows between Newton steps if they fit in 128 MiB, at 8 × (coefficients + 5) bytes a row. A
larger table is whitened again in each step, so memory stays flat.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import chain

import numpy as np

from orthofit.client.inputs.problem import Chunk, Problem
from orthofit.client.inputs.tables.table import Flags
from orthofit.client.runtime.threads import in_threads, spans
from orthofit.common.blocks import Array, Indices

KEPT_BYTES = 2**27  # the most that a site keeps from one pass to the next
# A panel stays in the cache from the whitening to the sums. With a power of two, its rows would collide there.
_PANEL_BYTES = 10**6
_OFF_FLAT = 1e-5  # for whitened rows, whose entries are about 1


@dataclass(frozen=True)
class Panel:
    """Some rows, with their `positions` among the site's. `whitened` has a column for each, and is read-only."""

    positions: Indices
    whitened: Array
    target: Array
    weights: Array
    offset: Array

    @cached_property
    def squared_lengths(self) -> Array:
        return np.asarray(np.einsum("ij,ij->j", self.whitened, self.whitened))

    def where(self, chosen: Flags | slice) -> "Panel":
        return Panel(*(getattr(self, each.name)[..., chosen] for each in fields(self)))

    def reaches(self, directions: Array) -> Flags:
        """For each row, whether any of these orthonormal directions moves it."""
        return np.asarray(np.square(directions.T @ self.whitened).sum(axis=0) > _OFF_FLAT**2)


@dataclass(frozen=True)
class WhitenedRows:
    """The site's rows of positive weight, without those that the directions `aside` move.

    `shift` is taken off the standard columns, and `whitener` has a row for each of them. The target is as it stands.
    """

    problem: Problem
    shift: Array
    whitener: Array
    offsets: Array | None = None
    aside: Array | None = None
    _kept: list[list[Panel]] | None = field(default=None, repr=False)  # by chunk, and empty before the first sum

    @contextmanager
    def kept(self, count: int) -> Iterator["WhitenedRows"]:
        """The same rows, which are whitened only once if all `count` of them fit in `KEPT_BYTES`.

        Keeping a part would save little, since the design's chunks can only be read from the first.
        """
        chunks: list[list[Panel]] = []
        row_bytes = 8 * (self.whitener.shape[1] + len(fields(Panel)))
        try:
            yield replace(self, _kept=chunks) if count * row_bytes <= KEPT_BYTES else self
        finally:
            chunks.clear()  # a refusal's traceback would hold on to them

    def _whiten(self, numbered: tuple[slice, Chunk]) -> Iterator[Panel]:
        (span, (features, target, weights)), problem = numbered, self.problem
        first, ones = int(problem.intercept), np.ones(len(target))
        centres, slopes = self.shift[first : problem.columns, None], self.whitener[first:].T.copy()
        constant = self.whitener[:first].sum(axis=0)[:, None]
        offset = 0 * ones if self.offsets is None else self.offsets[span]
        rows = Panel(
            np.arange(span.start, span.stop), features.T, target[:, 0], ones if weights is None else weights, offset
        )
        rows, rank = rows if rows.weights.all() else rows.where(rows.weights > 0), len(slopes)
        # One large array gets large pages, which cost far less to touch for the first time.
        store = None if self._kept is None else np.empty(rank * len(rows.target))
        for part in spans(len(rows.target), 8 * problem.width, max(_PANEL_BYTES, 4000 * problem.width)):
            raw = rows.where(part)
            out = None if store is None else store[rank * part.start : rank * part.stop].reshape(rank, len(raw.target))
            whitened = np.matmul(slopes, raw.whitened - centres, out=out)
            whitened += constant
            whitened.flags.writeable = False
            yield replace(raw, whitened=whitened)

    def _counted(self, panels: Iterable[Panel]) -> Iterator[Panel]:
        return (panel if self.aside is None else panel.where(~panel.reaches(self.aside)) for panel in panels)

    def __iter__(self) -> Iterator[Panel]:
        return self._counted(chain.from_iterable(self._kept or map(self._whiten, self.problem.numbered_chunks())))

    def sum(self, sums: Callable[[Panel], Array]) -> Array:
        """A sum that is not finite draws no warning here, as it is flagged when it is sent."""
        none = np.empty(0)
        nothing = sums(Panel(np.empty(0, np.int64), np.empty((self.whitener.shape[1], 0)), none, none, none))

        def add(panels: Iterable[Panel]) -> Array:
            with np.errstate(all="ignore"):
                return sum(map(sums, self._counted(panels)), nothing)

        def keep(panels: Iterable[Panel]) -> list[Panel]:
            with np.errstate(all="ignore"):
                return list(panels)

        chunks = map(self._whiten, self.problem.numbered_chunks())
        if self._kept == []:
            self._kept.extend(in_threads(keep, chunks))
        with np.errstate(all="ignore"):
            return sum(in_threads(add, chunks if self._kept is None else self._kept), nothing)
