"""Kaplan-Meier curves as a journal draws them, with the numbers at risk beneath."""

import textwrap
from typing import Any

import numpy as np

from orthofit.common.text import printable

from .curves import Curves
from .plots import ACCENT, INK, short_name

_COLOURS = (INK, ACCENT, "#2a8a57", "#7a4fa3", "#b07a10", "#3a3a3a", "#1896a8")
_LINES = ("-", "--", "-.", ":")
_MOST_TICKS = 9
_MOST_BANDS = 4
_LEAST_SHARE = 0.05  # still at risk, at the end of the time axis


def _last_time(result: Curves) -> float:
    """A trial can have a few people who were followed for very long.

    They should not squeeze all others into a corner.
    """
    times = [
        start + result.step
        for name, each in result.curves.items()
        for start, at_risk in zip([0, *each["time"]], each["at_risk"], strict=False)
        if at_risk >= _LEAST_SHARE * result.totals[name]["rows"]
    ]
    return float(max([result.step, *times]))


def _ticks(result: Curves) -> list[float]:
    """Multiples of the step, since only there is the number at risk known."""
    steps = round(_last_time(result) / result.step)
    gap = next(each for each in (1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 25, 30, 50, 100, 200) if steps / each < _MOST_TICKS)
    return [float(f"{each * result.step:.12g}") for each in range(0, steps + 1, gap)]


def _still_at_risk(curve: dict[str, list[Any]], rows: int, time: float) -> str:
    """Those who are followed beyond a time. That is not known inside a joined interval, or at the curve's end."""
    if not time:
        return f"{rows:,}"
    return f"{curve['at_risk'][curve['time'].index(time) + 1]:,}" if time in curve["time"][:-1] else "–"


def draw_curves(result: Curves) -> Any:
    from matplotlib.figure import Figure

    names, ticks = list(result.curves), _ticks(result)
    table_height = 0.25 + 0.2 * len(names)
    figure = Figure((7, 4.2 + table_height), layout="constrained", dpi=130)
    axes, table = figure.subplots(2, sharex=True, height_ratios=[3.6, table_height])
    lines, labels = [], [short_name(name, 20) if result.by else "All" for name in names]
    for place, (name, curve) in enumerate(result.curves.items()):
        colour, times = _COLOURS[place % len(_COLOURS)], [0, *curve["time"]]
        survival, low, high = (100 * np.array([1, *curve[key]], float) for key in ("survival", "low", "high"))
        lines += axes.step(times, survival, _LINES[place % len(_LINES)], where="post", color=colour, linewidth=1.5)
        if len(names) <= _MOST_BANDS:
            axes.fill_between(times, low, high, step="post", color=colour, alpha=0.15, linewidth=0)
        for tick in ticks:
            count = _still_at_risk(curve, result.totals[name]["rows"], tick)
            table.text(tick, place, count, ha="center", va="center", color=colour)
    if result.by:  # a legend hides a label that starts with _
        spaced = [f" {each}" for each in labels]
        axes.legend(lines, spaced, title=short_name(result.by), frameon=False, ncols=1 + len(names) // 8)
    axes.set(ylim=(0, 102), ylabel="Free of the event, %", xlabel=short_name(result.time, 60))
    axes.set_xlim(-0.04 * _last_time(result), 1.04 * _last_time(result))
    axes.set_xticks(ticks, [f"{each:g}" for each in ticks])
    axes.tick_params(labelbottom=True)
    axes.set_title(result.test_in_words(), fontsize=9)
    table.set_title("Number at risk", loc="left", fontsize=9, fontweight="bold")
    table.set_yticks(range(len(names)), labels)
    table.set_ylim(len(names) - 0.4, -0.6)
    table.tick_params(length=0, labelbottom=False, pad=12)
    table.spines[:].set_visible(False)
    figure.suptitle(textwrap.fill(printable(result.title[:300]), 80), fontsize=11)
    return figure
