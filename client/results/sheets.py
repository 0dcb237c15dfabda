"""A result as one table for a journal, before it is written in any format. Its numbers are rounded, and are text."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

_MOST_DECIMALS = 12


class Interval(NamedTuple):
    """It is one cell, such as "0.88 to 1.01". In CSV it is two columns."""

    low: str
    high: str


Cell = str | Interval


@dataclass(frozen=True)
class Row:
    """A row of `depth` 1 belongs to the last one of depth 0 above it, as a level does to its column."""

    name: str
    cells: list[Cell] = field(default_factory=list)
    depth: int = 0


@dataclass(frozen=True)
class Sheet:
    """`head` starts with the heading of the rows' names. A row may have fewer cells. Any text may be a user's."""

    title: str
    head: list[str]
    rows: list[Row]
    notes: list[str] = field(default_factory=list)


def decimals_for(spread: float | None, digits: int = 2) -> int:
    """The decimals that show so many significant digits of an error or a deviation."""
    return (
        min(_MOST_DECIMALS, max(0, digits - 1 - math.floor(math.log10(spread))))
        if spread and math.isfinite(spread)
        else 2
    )


def rounded(value: float | None, decimals: int) -> str:
    if value is None or math.isnan(value):
        return ""
    is_extreme = abs(value) >= 1e15 or (decimals == _MOST_DECIMALS and 0 < abs(value) < 1e-9)
    return f"{value:.3g}" if is_extreme else f"{round(value, decimals) + 0.0:.{decimals}f}"


def rounded_p(value: float | None) -> str:
    """Two decimals, or three where it is small or would round to 0.05."""
    if value is None or math.isnan(value):
        return ""
    if not 0.001 <= value <= 0.99:
        return "<0.001" if value < 0.001 else ">0.99"
    return f"{value:.3f}" if value < 0.01 or 0.045 <= value < 0.055 else f"{value:.2f}"


def p_phrase(value: float | None) -> str:
    """For a sentence, as in "P = 0.03" or "P < 0.001"."""
    text = rounded_p(value)
    return f"P {text[0]} {text[1:]}" if text.startswith(("<", ">")) else f"P = {text}" if text else "no P value"


Estimated = tuple[float | None, float | None, float | None]  # a value, and the ends of its interval


def rounded_estimate(
    value: float, low: float | None, high: float | None, is_ratio: bool, like: Estimated = (None, None, None)
) -> tuple[str, Interval]:
    """An estimate and its interval, to the decimals that tell them apart, or that do so for the estimate `like`.

    A ratio is given as its logarithm.
    """
    size, start, end = (value, low, high) if like[0] is None else (like[0], like[1], like[2])
    reach = 0.0 if start is None or end is None else (end - start) / 2

    def show(number: float | None) -> str:
        if number is None:
            return ""
        if is_ratio:  # without an interval, a ratio near 1 keeps the first digit of its distance from 1
            return _rounded_ratio(
                number, max(2, decimals_for(math.exp(min(max(size, -2), 2)) * (reach or abs(size)), 1))
            )
        if 0 < max(abs(size), reach) < 1e-6:
            return f"{number:.2e}"
        return rounded(number, decimals_for(reach / 2) if reach > 1e-9 * abs(size) else decimals_for(abs(size), 3))

    return show(value), Interval(show(low), show(high))


def _rounded_ratio(logarithm: float, decimals: int) -> str:
    if abs(logarithm) > math.log(1e4):
        return ">10000" if logarithm > 0 else "<0.0001"
    ratio = math.exp(logarithm)
    return rounded(ratio, 0 if ratio >= 100 else max(decimals, decimals_for(ratio)))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def in_prose(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
