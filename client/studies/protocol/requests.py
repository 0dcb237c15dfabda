"""What a study's program can ask of its seat.

A program is a generator that every seat runs alike, as in `total = yield from secure_sum(...)`. It describes its own
part of each request as a function, because a seat that resumes from its journal has sent that part already and must
not compute it again. So a program may carry from step to step only what these functions return to it.
"""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from orthofit.common.blocks import Array
from orthofit.common.errors import InputError
from orthofit.common.records import Record

from . import integers

T = TypeVar("T")
Content = TypeVar("Content", bound=Record)


class Refusal(InputError):
    """Ends the study for every seat. `reason` is sent to them, so it holds no cell's value.

    `detail` is for this seat's own user alone. Any other `InputError` ends the study too, without its cause.
    """

    def __init__(self, reason: str, detail: str = "") -> None:
        super().__init__(f"{reason} {detail}".rstrip())
        self.reason = reason


@contextmanager
def refusing() -> Iterator[None]:
    """For work on pooled values alone, whose errors all seats may therefore read."""
    try:
        yield
    except InputError as error:
        raise Refusal(str(error).removesuffix(".") + "." * (not str(error).endswith("?"))) from None


@dataclass(frozen=True)
class Decide:
    """The first seat computes something for all. It takes no step, but travels with that seat's next message.

    Each other seat uses it only if it `accepts` it, and otherwise refuses.
    """

    words: str
    kind: type[Record]
    compute: Callable[[], Record]
    accepts: Callable[[Any], bool] | None = None


@dataclass(frozen=True)
class Share:
    """A step in which each seat shows something to all the others. `words` say what, for the log."""

    words: str
    kind: type[Record]
    compute: Callable[[], Record]


@dataclass(frozen=True)
class Sum:
    """A step in which the seats add up integer vectors, with entries of `width` bytes, and see only the total."""

    words: str
    width: int
    compute: Callable[[], Sequence[int]]


@dataclass(frozen=True)
class Summed:
    total: list[int]
    own: list[int]

    @property
    def others(self) -> list[int]:
        return [total - own for total, own in zip(self.total, self.own, strict=True)]


@dataclass(frozen=True)
class Finish:
    """The last step. It carries the first seat's last decisions, and nobody waits for the other seats' messages."""

    words: str = "word that this seat has the result"


Request = Decide | Share | Sum | Finish
Program = Generator[Request, Any, T]


class Nothing(Record):
    pass


def decide(
    words: str, kind: type[Content], compute: Callable[[], Content], accepts: Callable[[Content], bool] | None = None
) -> Program[Content]:
    """Two machines' linear algebra differs in the last bit. So whatever all seats must agree on, one computes.

    If a later sum depends on it, give `accepts`, which compares it with the seat's own arithmetic to a tolerance.
    """
    decision: Content = yield Decide(words, kind, compute, accepts)
    return decision


def share(words: str, content: Content) -> Program[list[Content]]:
    return share_result(words, type(content), lambda: content)


def share_result(words: str, kind: type[Content], compute: Callable[[], Content]) -> Program[list[Content]]:
    """Share what `compute` gives. It may do errands at the master, but must never wait for another seat."""
    shown: list[Content] = yield Share(words, kind, compute)
    return shown


def agree(words: str) -> Program[None]:
    """Hold every seat back until none has refused."""
    yield from share(words, Nothing())


def finish() -> Program[int]:
    """Take the last step. Returns the number of secure sums that the study has taken."""
    sums: int = yield Finish()
    return sums


def secure_sum(words: str, width: int, compute: Callable[[], Sequence[int]]) -> Program[Summed]:
    summed: Summed = yield Sum(words, width, compute)
    return summed


def sum_exactly(words: str, compute: Callable[[], Iterable[Fraction]]) -> Program[list[Fraction]]:
    """A secure sum of a few values of any size."""
    summed = yield from secure_sum(words, integers.EXACT_BYTES, lambda: [integers.from_exact(x) for x in compute()])
    return [integers.to_exact(entry) for entry in summed.total]


def sum_scaled(words: str, compute: Callable[[], Array]) -> Program[Array | None]:
    """A secure sum of floats that have been scaled to about 1. None if some seat's were far larger, or not finite."""
    summed = yield from secure_sum(words, integers.FIXED_BYTES, lambda: integers.from_fixed(compute()))
    return integers.to_fixed(summed.total)


@lru_cache(4)
def _upper_places(size: int) -> NDArray[np.bool_]:
    return ~np.tri(size, k=-1, dtype=bool)


def upper_half(matrix: Array) -> Array:
    """A symmetric matrix's entries, each once."""
    return matrix[_upper_places(len(matrix))]


def symmetric(half: Array, size: int) -> Array:
    """The matrix whose `upper_half` this is."""
    matrix = np.zeros((size, size))
    matrix[_upper_places(size)] = half
    return matrix + np.triu(matrix, 1).T
