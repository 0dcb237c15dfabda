"""What the user may choose about an encoding."""

import math
import numbers
from dataclasses import dataclass

from orthofit.client.inputs.problem import Problem
from orthofit.client.runtime.arguments import check_choice, check_count
from orthofit.common import limits
from orthofit.common.errors import InputError, warn

from .transforms import ORTHONORMAL

_DEFAULT_BLOCKS = 8
_DEFAULT_BLOCK_BYTES = 2**27


def default_block_count(rows: int, width: int) -> int:
    return min(rows, max(_DEFAULT_BLOCKS, math.ceil(8 * rows * width / _DEFAULT_BLOCK_BYTES)), limits.MAX_BLOCKS)


@dataclass(frozen=True)
class EncodingOptions:
    """Each field is the keyword of the same name, which `lstsq` explains."""

    blocks: int | None = None
    transform: str = "mix"
    hide: str = "all"
    seed: int | None = None

    def __post_init__(self) -> None:
        check_choice("transform", self.transform, *ORTHONORMAL)
        check_choice("hide", self.hide, "all", "model", "rows")
        check_count("blocks", self.blocks, limits.MAX_BLOCKS)
        if self.seed is not None and not isinstance(self.seed, numbers.Integral):
            raise InputError(f"the seed must be a whole number, not {self.seed!r}")

    def warn_of_weak_choices(self) -> None:
        if self.seed is not None:
            warn("a seed makes the key guessable. Use it for experiments only.")
        if leak := ORTHONORMAL[self.transform].leak:
            warn(f"the transform `{self.transform}` {leak}. Use `mix` for data that matters.")

    def block_count(self, problem: Problem) -> int:
        rows = problem.standard_rows
        blocks = int(self.blocks or default_block_count(rows, problem.width))
        if blocks > rows:
            raise InputError(f"{rows} rows cannot fill {blocks} blocks. Choose at most {rows}.")
        return blocks
