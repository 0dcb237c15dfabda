"""The forest plot of a fit by site: a panel for each coefficient, with a square for each site and diamonds for all."""

import math
import textwrap
from typing import Any

import numpy as np

from orthofit.common.text import printable

from .fit import title_of
from .fit_sheet import journal_title, measure_of
from .per_site import Line, PerSiteFit, describe_abstentions, lines_of, rounded_line, rounded_tau2, shown_coefficients
from .plots import FAINT, INK, short_name
from .ratio_axis import ratio_axis
from .sheets import Interval, p_phrase, rounded
from .summary import RATIOS

_KEY = "A square's area is the site's weight in the random effects, whose estimate the dotted line marks."
_MOST_PANELS = 12
_MOST_IN_ONE_COLUMN = 3
# In inches. Text has fixed places beside the axes, so the figure is laid out by hand.
_LINE, _MARGIN, _LETTER = 0.21, 0.2, 0.072
_PLOT, _COUNTS, _WEIGHTS, _ABOVE, _BELOW = 2.6, 0.7, 0.7, 0.5, 0.65


def _figures(fit: PerSiteFit, name: str, line: Line) -> str:
    estimate, interval = rounded_line(fit, name, line)
    ends = f" ({interval.low} to {interval.high})" if isinstance(interval, Interval) and interval.low else ""
    return f"{estimate}{ends}".replace("-", "−")


def _limits(lines: list[Line], is_ratio: bool) -> tuple[float, float]:
    """They include no effect. One very wide interval is cut short, since it would squeeze all the others."""
    points = [0.0, *(each.estimate for each in lines if each.estimate is not None)]
    ends = [end for each in lines for end in (each.low, each.high) if end is not None]
    widths = [each.high - each.low for each in lines if each.kind == "site" and each.low and each.high]
    reach = 1.5 * float(np.median(widths)) if widths else math.inf
    diamonds = [end for each in lines if each.kind != "site" for end in (each.low, each.high) if end is not None]
    low = min([*diamonds, max(min([*points, *ends]), min(points) - reach)])
    high = max([*diamonds, min(max([*points, *ends]), max(points) + reach)])
    pad = 0.06 * (high - low) or 1.0
    return (max(low - pad, -20), min(high + pad, 20)) if is_ratio else (low - pad, high + pad)


def _draw_mark(axes: Any, line: Line, place: float, limits: tuple[float, float], heaviest: float) -> None:
    if line.estimate is None:
        return
    low, high = (line.estimate if end is None else end for end in (line.low, line.high))
    if line.kind != "site":
        corners = [low, line.estimate, high, line.estimate], [place, place - 0.33, place, place + 0.33]
        axes.fill(*corners, facecolor=INK if line.kind == "random" else "white", edgecolor=INK, linewidth=1, zorder=3)
        return
    axes.plot([max(low, limits[0]), min(high, limits[1])], [place, place], color="black", linewidth=0.9)
    for is_cut, end, marker in ((low < limits[0], limits[0], "<"), (high > limits[1], limits[1], ">")):
        if is_cut:
            axes.plot(end, place, marker, color="black", markersize=4, clip_on=False)
    area = max(6.0, 100 * (line.weight or 0) / heaviest)
    axes.scatter(line.estimate, place, area, INK, marker="s", linewidths=0, zorder=3)


def _heterogeneity(meta: dict[str, Any]) -> str:
    if not meta["q_df"]:
        return ""
    spread = f"τ² = {rounded_tau2(meta['tau2'])}, I² = {rounded(meta['i2'], 0)}%"
    return f"Heterogeneity: {spread}; Q = {rounded(meta['q'], 1)} on {meta['q_df']} df, {p_phrase(meta['q_p_value'])}"


def _draw_panel(axes: Any, fit: PerSiteFit, name: str, label: str, left: float, right: float) -> None:
    """`left` and `right` are the inches that the text has on each side of the axes."""
    lines, is_ratio, height = list(lines_of(fit, name)), fit.model.family in RATIOS, _height_in_lines(fit)
    limits, measure = _limits(lines, is_ratio), measure_of(fit).capitalize()
    columns = ((-left, "left"), (-0.15, "right"), (_PLOT + right - _WEIGHTS, "right"), (_PLOT + right, "right"))

    def write(place: float, texts: list[str], **style: Any) -> None:
        for text, (inches, side) in zip(texts, columns, strict=False):
            axes.text(inches / _PLOT, place, text, ha=side, va="center", transform=axes.get_yaxis_transform(), **style)

    write(-2.4, [short_name(label, 70)], weight="bold", size=10)
    write(-1.2, ["Site", "n", f"{measure} (95% CI)", "Weight"], weight="bold", size=8.5)
    across = [-left / _PLOT, 1 + right / _PLOT]
    axes.plot(across, [-0.65] * 2, color="black", linewidth=0.6, transform=axes.get_yaxis_transform(), clip_on=False)
    heaviest = max(fit.meta[name]["weights"].values(), default=1)
    for at, line in enumerate(lines):
        place, weight = at + 0.4 * (line.kind != "site"), f"{rounded(line.weight, 1)}%" * (line.weight is not None)
        texts = [short_name(line.name, 40), f"{line.rows:,}", _figures(fit, name, line), weight]
        write(place, texts, size=8.5, weight="bold" if line.kind == "random" else "normal")
        _draw_mark(axes, line, place, limits, heaviest)
    write(height + 2.2, [_heterogeneity(fit.meta[name])], size=8)
    axes.axvline(0, color=FAINT, linewidth=0.9, zorder=1)
    if (pooled := fit.meta[name]["estimate"]) is not None:
        axes.axvline(pooled, color=INK, linewidth=0.7, linestyle=":", zorder=1)
    axes.set(xlim=limits, ylim=(height - 0.4, -0.65), yticks=[])
    axes.spines["left"].set_visible(False)
    axes.tick_params(labelsize=8)
    if is_ratio:
        ratio_axis(axes)
    else:
        axes.locator_params(axis="x", nbins=4)
    axes.set_xlabel(measure + " (log scale)" * is_ratio, size=8, labelpad=2)


def _height_in_lines(fit: PerSiteFit) -> float:
    return len(fit.per_site) + 3.5


def draw_forest(fit: PerSiteFit) -> Any:
    """A Matplotlib figure."""
    from matplotlib.figure import Figure

    every = shown_coefficients(fit)
    shown = dict(list(every.items())[:_MOST_PANELS])
    lines = [(name, line) for name in shown for line in lines_of(fit, name)]
    left = _COUNTS + _LETTER * max(len(short_name(line.name, 40)) for _, line in lines)
    right = _WEIGHTS + 0.15 + _LETTER * max(23, *(len(_figures(fit, *each)) for each in lines))
    across = 1 if len(shown) <= _MOST_IN_ONE_COLUMN else 2
    plot_height = _LINE * (_height_in_lines(fit) + 0.25)
    panel_width, panel_height = left + _PLOT + right + 2 * _MARGIN, _ABOVE + plot_height + _BELOW + _MARGIN
    letters = int((across * panel_width - 2 * _MARGIN) / _LETTER)
    title = f"{journal_title(title_of(fit))[:300]}: estimates by site"
    title += f", where {fit.where[:200]}" if fit.where else ""
    heading = textwrap.wrap(printable(title), int(0.8 * letters))
    notes = [_KEY, *describe_abstentions(fit)]
    if len(shown) < len(every):
        notes.append(f"These are the first {len(shown)} of {len(every):,} coefficients.")
    footing = [line for note in notes for line in textwrap.wrap(printable(note), letters)]
    top, width = _MARGIN + _LINE * (len(heading) + 0.3), across * panel_width
    height = top + math.ceil(len(shown) / across) * panel_height + 0.15 * len(footing)
    figure = Figure((width, height), dpi=150)
    figure.text(_MARGIN / width, 1 - _MARGIN / height, "\n".join(heading), va="top", size=11)
    figure.text(_MARGIN / width, 0.1 / height, "\n".join(footing), va="bottom", size=8)
    for at, (name, label) in enumerate(shown.items()):
        row, column = divmod(at, across)
        x, y = column * panel_width + _MARGIN + left, height - top - row * panel_height - _ABOVE - plot_height
        axes = figure.add_axes((x / width, y / height, _PLOT / width, plot_height / height))
        _draw_panel(axes, fit, name, label, left, right)
    return figure
