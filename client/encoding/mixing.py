"""Z = Π[A b]: in memory where it fits, otherwise through scratch files. Both ways give the same Z.

Scratch files in TMPDIR serve a table of over 256 MiB as float64, and arrays of over a third of the memory. A table of
over 127 columns is kept in stripes of columns, so that one panel's stripe fits in 128 MiB.
"""

import threading
from collections.abc import Callable
from itertools import product

import numpy as np

from orthofit.client.inputs.problem import Chunk, Problem
from orthofit.client.runtime.progress import Progress
from orthofit.client.runtime.threads import in_threads
from orthofit.common import compiled
from orthofit.common.blocks import Array
from orthofit.common.errors import LimitError, warn
from orthofit.common.pages import new_array
from orthofit.common.process import usable_memory

from .keystream import Keystream
from .mixed_rows import MixedRows, ScratchRows, StripedRows
from .transforms import ORTHONORMAL, Mix, Transform
from .transforms.butterflies import GROUP

# Rows that come from a file are mixed in memory only up to this size.
STREAMED_BYTES = 2**28
PANEL_BYTES = 2**27
_MOST_STRIPES = 128  # each is an open file
_PIECE_ROWS = 2**14
# From this many numbers on, an encoding without the C kernels loses a second or more.
SLOW_NUMBERS = 2**25
_slowness_told = threading.Lock()  # taken by the first warning, and never released


def mix_rows(
    problem: Problem, name: str, stream: Keystream, progress: Progress, reused: bool = False
) -> tuple[MixedRows, Transform]:
    """Apply the transform called `name` to the problem's standard rows. Only `mix` can work through scratch files."""
    transform = ORTHONORMAL[name](problem.standard_rows, stream)
    transform.reused = reused
    _warn_if_slow(transform.size * problem.width)
    large = 8 * transform.size * problem.width > (usable_memory() // 3 if problem.in_memory else STREAMED_BYTES)
    if isinstance(transform, Mix) and large and transform.rows >= GROUP:
        return mix_on_disk(problem, transform, progress), transform
    return mix_in_memory(problem, transform, progress), transform


def _warn_if_slow(numbers: int) -> None:
    """Once in a process, since one fit may encode several times."""
    if not compiled.kernels and numbers >= SLOW_NUMBERS and _slowness_told.acquire(blocking=False):
        warn(
            "orthofit was installed without its C kernels, so encoding this table takes up to five times as long. "
            + compiled.WAY_OUT
        )


def mix_in_memory(problem: Problem, transform: Transform, progress: Progress) -> MixedRows:
    if 8 * transform.size * problem.width > usable_memory() // 3:
        raise LimitError(
            "this transform has to hold all rows in memory, and they do not fit. `mix` needs no such room."
        )
    data = new_array((transform.size, problem.width), problem.dtype)

    def load(numbered: tuple[slice, Chunk]) -> None:
        problem.standardise(numbered[1], data[numbered[0]])

    progress("mixing", 0)
    problem.shift  # noqa: B018 (found once, before the threads need it)
    in_threads(load, problem.numbered_chunks())
    data[problem.rows : problem.standard_rows] = problem.ridge_rows()
    return MixedRows(transform.apply(data, progress) if isinstance(transform, Mix) else transform.apply(data))


def mix_on_disk(problem: Problem, mix: Mix, progress: Progress) -> MixedRows:
    """Copy the standard rows to scratch files. Each pass then reads a panel, mixes it and writes it back."""
    stripe_width = min(problem.width, max(PANEL_BYTES // (8 * mix.largest_panel), -(-problem.width // _MOST_STRIPES)))
    scratch, trips = StripedRows(mix.rows, problem.width, stripe_width), mix.passes + 1
    try:
        for rows, chunk in problem.numbered_chunks():
            scratch.write(rows, problem.standardise(chunk, np.empty((len(chunk[0]), problem.width))))
            progress("mixing", rows.stop / mix.rows / trips)
        if problem.ridge:
            scratch.write(slice(problem.rows, mix.rows), problem.ridge_rows())
        buffer = np.empty(mix.largest_panel * stripe_width)
        for turn, panel in product(range(mix.passes), range(mix.panels)):
            _mix_panel(mix, turn, panel, scratch.stripes, buffer)
            progress("mixing", (1 + turn + (panel + 1) / mix.panels) / trips)
    except BaseException:
        scratch.close()
        raise
    return scratch


def _mix_panel(mix: Mix, turn: int, panel: int, stripes: list[ScratchRows], buffer: Array) -> None:
    butterflies, pieces = mix.butterflies(turn, panel, gathered=True), []
    for part in mix.parts(turn, panel):  # a long part is cut, so that several threads can move it
        pieces += [slice(at, min(at + _PIECE_ROWS, part.stop)) for at in range(part.start, part.stop, _PIECE_ROWS)]
    ends = np.cumsum([piece.stop - piece.start for piece in pieces])
    for stripe in stripes:
        gathered = buffer[: ends[-1] * stripe.width].reshape(-1, stripe.width)
        places = list(zip(pieces, np.split(gathered, ends[:-1]), strict=True))
        _move(stripe.read, places)
        butterflies.apply(gathered)
        _move(stripe.write, places)


def _move(transfer: Callable[[slice, Array], object], places: list[tuple[slice, Array]]) -> None:
    in_threads(lambda place: transfer(*place), places)
