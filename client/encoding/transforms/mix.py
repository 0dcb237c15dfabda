"""The default transform: passes of secret butterfly networks on secret groups of rows.

The rows are cut into panels, and a pass deals each panel's rows into groups of its own. In even passes a panel is a
run of consecutive rows. In odd passes it is one slice from every such run. So a pass needs only one panel in memory at
a time, and everything works in place for any number of rows.

The secret and the number of rows define the transform. Nothing else may enter: not the columns, the memory, the
threads or the C kernels. Owners on different machines rely on that, so any change to the definition, or to the
keystream's draws, needs a new `VERSION`. tests/client/test_mix.py pins each one.

A panel has up to 2¹⁷ of the N rows, or about 8√N if that is more. Under 512 rows, the transform is one Haar matrix.
Stored keys do not hold the transform, so they do not depend on its version. An invitation to a study by columns does:
it fixes version 2.
"""

import math
from functools import cached_property

import numpy as np

from orthofit.client.encoding.keystream import Keystream
from orthofit.client.runtime.progress import Progress, silent
from orthofit.client.runtime.threads import in_threads
from orthofit.common.blocks import Array, Layout
from orthofit.common.process import usable_cores

from .base import Transform
from .butterflies import GROUP, Butterflies

VERSION = 2

PANEL_ROWS = 2**17
_SHARED_ROWS = 64  # the fewest rows that a panel takes from each panel of the pass before
_FEWEST_PASSES = 4
_KEPT_BYTES = 2**28


def count_passes(rows: int) -> int:
    """Enough that a single 1 is left with under a quarter of the excess kurtosis that N rows can detect, √(24/N).

    It starts at N, and each pass leaves less than 0.003 of it. The comparison is of squares, in whole numbers.
    """
    passes = _FEWEST_PASSES
    while (4 * rows * 3**passes) ** 2 * rows > 24 * 1000 ** (2 * passes):
        passes += 1
    return passes


class Mix(Transform):
    """`passes` is for experiments, which need a transform that mixes too little."""

    def __init__(self, rows: int, stream: Keystream, passes: int | None = None) -> None:
        super().__init__(rows, stream.branch(f"mix {VERSION}"))
        self.passes = count_passes(rows) if passes is None else passes
        self.panels = -(-rows // max(PANEL_ROWS, math.isqrt(_SHARED_ROWS * rows) + _SHARED_ROWS))
        self._runs = Layout(rows, 1, 0, self.panels)
        self.largest_panel = self._runs.block_rows(0) + self.panels
        self._kept: dict[tuple[int, int], Butterflies] = {}

    def parts(self, turn: int, panel: int) -> list[slice]:
        """The rows of a panel in pass number `turn`."""
        if turn % 2 == 0:
            return [self._runs.span(panel)]
        parts = []
        for run in map(self._runs.span, range(self.panels)):
            part = Layout(run.stop - run.start, 1, 0, self.panels).span(panel)
            parts.append(slice(run.start + part.start, run.start + part.stop))
        return parts

    def butterflies(self, turn: int, panel: int, gathered: bool = False) -> Butterflies:
        """A panel's secrets, for the whole matrix or for one that has the panel's parts `gathered` in order."""
        rows = np.r_[tuple(self.parts(turn, panel))]
        stream = self._stream.branch(f"pass {turn}, panel {panel}")
        return Butterflies.draw(stream, np.arange(len(rows)) if gathered else rows)

    @cached_property
    def _dense(self) -> Array:
        matrix: Array = self._stream.branch("dense").haar(1, self.rows)[0]
        return matrix

    def _run(self, data: Array, transpose: bool, progress: Progress) -> Array:
        if self.rows < GROUP:  # too few for one group, and few enough for a dense matrix
            with np.errstate(all="ignore"):
                mixed: Array = (self._dense.T if transpose else self._dense) @ data
            return mixed
        # With many panels each thread takes its own, and so draws their secrets too. With few, the threads share each.
        by_panel = self.panels >= 2 * usable_cores() or data.shape[1] == 1
        for done, turn in enumerate(range(self.passes)[:: -1 if transpose else 1]):
            progress("mixing", done / self.passes)

            def mix_panel(panel: int, turn: int = turn) -> None:
                self._secrets(turn, panel, keep=self.reused or data.shape[1] == 1).apply(
                    data, transpose, threaded=not by_panel
                )

            in_threads(mix_panel, range(self.panels), worthwhile=by_panel)
        return data

    def _secrets(self, turn: int, panel: int, keep: bool) -> Butterflies:
        """For a single vector, drawing the secrets costs more than using them, and more vectors follow."""
        butterflies = self._kept.get((turn, panel)) or self.butterflies(turn, panel)
        if keep and butterflies.nbytes * self.panels * self.passes <= _KEPT_BYTES:
            self._kept[turn, panel] = butterflies
        return butterflies

    def apply(self, data: Array, progress: Progress = silent) -> Array:
        return self._run(data, False, progress)

    def transpose(self, data: Array) -> Array:
        return self._run(data, True, silent)
