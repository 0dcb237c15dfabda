"""A result as one table for a journal, before it is written in any format. Its numbers are rounded, and are text."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple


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
    return min(12, max(0, digits - 1 - math.floor(math.log10(spread)))) if spread and math.isfinite(spread) else 2


def rounded(value: float | None, decimals: int) -> str:
    if value is None or math.isnan(value):
        return ""
    return f"{value:.3g}" if abs(value) >= 1e15 else f"{round(value, decimals) + 0.0:.{decimals}f}"


def rounded_p(value: float | None) -> str:
    """Two decimals, or three where it is small or would round to 0.05."""
    if value is None or math.isnan(value):
        return ""
    if not 0.001 <= value <= 0.99:
        return "<0.001" if value < 0.001 else ">0.99"
    return f"{value:.3f}" if value < 0.01 or 0.045 <= value < 0.055 else f"{value:.2f}"
