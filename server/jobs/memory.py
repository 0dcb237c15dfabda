"""How much of the master's memory a job takes, and whether there is that much.

A job holds some memory from its start until its result is stored. Large answers and operands pass through memory one
at a time, so beside what the jobs hold there must be room for the largest of those.

Under --hide model or rows, the sample that preconditions a job may take up to half of the jobs' share.
"""

import math
from dataclasses import dataclass

from orthofit.common import limits
from orthofit.common.blocks import Kind, Layout
from orthofit.common.errors import LimitError
from orthofit.common.row_sample import sketch_rows
from orthofit.server.methods.shortcuts import model_values
from orthofit.server.waiting import WaitingRoom

_BASE_BYTES = 2**27  # the interpreter, its libraries, and the buffers of requests


@dataclass(frozen=True)
class Need:
    """The bytes that something holds, and those of the largest array that passes through on its behalf."""

    held: int = 0
    passing: int = 0

    def __add__(self, other: "Need") -> "Need":
        return Need(self.held + other.held, max(self.passing, other.passing))

    @property
    def total(self) -> int:
        return self.held + self.passing


def job_need(layout: Layout, kind: Kind) -> Need:
    """What a job needs once it is prepared. Raise if its result could not be stored."""
    answer = 8 * math.prod(layout.answer_shape(kind, 0))
    per_block = 8 * layout.blocks * layout.width  # one vector for each block; a probe has two
    if kind == "gradient":
        # Also the newest points and gradients, and two copies while a round closes.
        held = 6 * per_block + 8 * model_values(layout)
    elif kind in ("gram", "cross"):
        held = 2 * per_block + answer
    elif kind == "forward" and 8 * layout.rows > limits.MAX_RESULT_BYTES:
        raise LimitError(f"a result may hold at most {limits.MAX_RESULT_BYTES // 8:,} values, not {layout.rows:,}")
    else:
        held = 3 * per_block + 4 * 8 * layout.rows  # the long vector, its pieces in transit, and two in the probes
    return Need(held, answer + answer // 8)  # checking an answer takes a byte for each value


def preconditioner_need(layout: Layout) -> Need:
    return Need(8 * layout.columns**2)


def sample_need(layout: Layout, rows: int) -> Need:
    """What it takes to make a preconditioner: QR copies the sample twice, and the inverse takes square matrices."""
    return Need(8 * layout.columns * (3 * rows + 3 * layout.columns))


class MemoryBudget:
    """Shares out three quarters of the memory that the master has beyond its own base."""

    def __init__(self, memory: int) -> None:
        self._capacity = max(memory - _BASE_BYTES, memory // 8) * 3 // 4
        self._claims: dict[object, Need] = {}
        self._waiting = WaitingRoom()

    def most_sample_rows(self, layout: Layout) -> int:
        """The largest sample to precondition from: what half the budget holds, but at least four rows per column."""
        fitting = (self._capacity // 2 - sample_need(layout, 0).held) // (3 * 8 * layout.columns)
        wanted = 8 * sketch_rows(layout.rows, layout.columns)  # for a second try
        return min(layout.rows, max(4 * (layout.columns + 1), min(fitting, wanted)))

    def check(self, need: Need, what: str) -> None:
        """Raise if `need` could not be met even with nothing else running."""
        if need.total > self._capacity:
            raise LimitError(
                f"{what} needs {need.total:,} bytes of the master's memory, which has room for {self._capacity:,}. "
                "Give the master more memory, or make the problem smaller."
            )

    def fits(self, need: Need) -> bool:
        return sum(self._claims.values(), need).total <= self._capacity

    def claim(self, holder: object, need: Need) -> None:
        self._claims[holder] = need

    def release(self, holder: object) -> None:
        if self._claims.pop(holder, None):
            self._waiting.wake_all()

    async def wait_for_release(self) -> None:
        """Return when some memory is released, or after a second."""
        await self._waiting.wait("", 1.0)
