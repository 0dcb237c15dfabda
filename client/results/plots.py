"""The figure of `--plot`: the coefficients, then the residuals or the penalty's path.

Its size does not grow with the rows. Many residuals are drawn as a density, and by a few hundred of their quantiles.
"""

import io
import textwrap
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from statistics import NormalDist
from typing import Any

import numpy as np

from orthofit.client.inputs.tables import Design
from orthofit.client.stored.files import check_writable, write_whole
from orthofit.common.blocks import Array
from orthofit.common.errors import InputError, warn
from orthofit.common.text import printable

from .families import FAMILIES
from .fit import Fit, title_of
from .fit_sheet import journal_title
from .model import Model, linear_predictor
from .ratio_axis import ratio_axis
from .summary import RATIOS
from .term_labels import label_coefficients

_FORMATS = (".png", ".svg", ".pdf")
_MOST_COEFFICIENTS = 40
_MOST_POINTS = 3000
_NAMED_LINES = 10
INK, ACCENT, FAINT = "#1f5fa8", "#c8401e", "#9a9a9a"
_ASIAN_FONTS = ("Noto Sans CJK JP", "Hiragino Sans", "PingFang SC", "Microsoft YaHei", "Yu Gothic", "Malgun Gothic")
_STYLE: Any = {
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
}


@dataclass(frozen=True)
class Residuals:
    """For each row that counts: the fitted linear predictor, and Pearson's and the deviance residual."""

    fitted: Array
    pearson: Array
    deviance: Array
    whose: str = ""


def check_plot(path: str | PathLike[str]) -> None:
    """Refuse before the work, so that none is lost."""
    if Path(path).suffix.lower() not in _FORMATS:
        raise InputError(f"--plot takes a file that ends in .png, .svg or .pdf, not {path}")
    check_writable(Path(path))
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise InputError("--plot needs matplotlib: pip install matplotlib") from None


def find_residuals(design: Design, model: Model, whose: str = "") -> Residuals:
    offsets, start, parts = design.offsets(), 0, [np.empty((3, 0))]
    for features, y, weights in design.chunks():
        linear, weights = linear_predictor(model, features), np.ones(len(y)) if weights is None else weights
        eta = linear if offsets is None else linear + offsets[start : (start := start + len(y))]
        with np.errstate(all="ignore"):
            pearson = deviance = y - linear  # for least squares, the offset is off the target already
            if family := FAMILIES.get(model.family):
                mean, variance = family.moments(eta)
                pearson = (y - mean) / np.sqrt(variance)
                deviance = np.sign(y - mean) * np.sqrt(family.deviance(y, eta).clip(0))
            part = np.array([eta, pearson * np.sqrt(weights), deviance * np.sqrt(weights)])
        parts.append(part[:, (weights > 0) & np.isfinite(part).all(axis=0)])
    fitted, pearson, deviance = np.hstack(parts)
    return Residuals(fitted, pearson, deviance, whose)


def short_name(name: str, most: int = 32) -> str:
    return printable(name if len(name) <= most else f"{name[: most - 12]}…{name[-11:]}")


def _scale(axes: Any, side: str, sizes: Array, label: str) -> None:
    """Columns have their own units. If a few coefficients would flatten all others, the axis becomes logarithmic."""
    axis, sizes = getattr(axes, f"{side}axis"), sizes[sizes > 0]
    if len(sizes) > 2 and sizes.max() > 50 * np.median(sizes):
        straight = 10 ** np.floor(np.log10(max(np.median(sizes), sizes.max() / 1e3)))
        getattr(axes, f"set_{side}scale")("symlog", linthresh=straight)
        axis.get_major_locator().set_params(numticks=8)
        axis.set_major_formatter("{x:g}")
        label += f" (logarithmic beyond ±{straight:g})"
    else:
        axes.locator_params(axis=side, nbins=6)
    axes.margins(**{side: 0.05})  # anew, on that scale
    axis.set_label_text(label)


def _is_for_a_paper(fit: Fit) -> bool:
    """An analyst's plot goes into a report, so it has ratios and the table's names. An owner's is a diagnostic."""
    return fit.number is not None


def _draw_coefficients(axes: Any, fit: Fit) -> int:
    """Returns how many it shows. The intercept is left out unless it is alone, as it would set the scale."""
    known = {name: value for name, value in fit.coefficients.items() if value is not None}
    names = [name for name in known if name != "Intercept"] or list(known)
    has_errors = any(fit.std_errors[name] is not None for name in names)
    title = "Coefficients" + ", with 95% intervals" * has_errors
    if len(names) > _MOST_COEFFICIENTS:
        strongest = sorted(names, key=lambda name: -abs((fit.t_values[name] or 0) if has_errors else known[name]))
        title += f"\nthe {_MOST_COEFFICIENTS} {'clearest' if has_errors else 'largest'} of {len(names):,}"
        names = [name for name in names if name in strongest[:_MOST_COEFFICIENTS]]
    places = np.arange(len(names))
    x, low, high = (np.array([each[name] for name in names], float) for each in (known, fit.conf_low, fit.conf_high))
    axes.axvline(0, color=FAINT, linewidth=0.8)
    axes.hlines(places, low, high, color=INK, linewidth=1.5)
    axes.scatter(x, places, 16, np.where(x == 0, "white", INK), edgecolors=INK, zorder=3)
    labels = label_coefficients(fit.model) if _is_for_a_paper(fit) else {}
    axes.set_yticks(places, [short_name(labels.get(name, name)) for name in names])
    axes.set(ylim=(len(names) - 0.4, -0.6), title=title)
    if labels and (ratio := RATIOS.get(fit.model.family)):
        ratio_axis(axes)
        axes.set(title=title.replace("Coefficients", f"{ratio.capitalize()}s"), xlabel=f"{ratio} (log scale)")
    else:
        _scale(axes, "x", abs(x), f"log {RATIOS[fit.model.family]}" if fit.model.family in RATIOS else "coefficient")
    axes.grid(axis="y", color="#eeeeee")
    axes.set_axisbelow(True)
    return len(names)


def _draw_residuals(axes: Any, residuals: Residuals, family: str) -> None:
    x, y = residuals.fitted, residuals.pearson
    if len(x) <= _MOST_POINTS:
        axes.scatter(x, y, 9, INK, alpha=0.8 if len(x) < 300 else 0.35, linewidths=0)
    else:
        from matplotlib import colormaps, colors

        # The lightest colour is dark enough for a single outlier to show.
        shades = colors.ListedColormap(colormaps["Blues"](np.linspace(0.4, 1, 128)))
        counts, across, up = np.histogram2d(x, y, 110)
        mesh = axes.pcolormesh(across, up, np.ma.masked_equal(counts.T, 0), cmap=shades, norm="log", rasterized=True)
        axes.use_sticky_edges = False
        axes.figure.colorbar(mesh, ax=axes, label="rows", format="{x:,.0f}", aspect=40, pad=0.01).minorticks_off()
    axes.axhline(0, color=FAINT, linewidth=0.8)
    if len(x) >= 100:
        groups = np.array_split(np.argsort(x), min(40, len(x) // 30))
        means = [[values[group].mean() for group in groups] for values in (x, y)]
        axes.plot(*means, color=ACCENT, linewidth=1.3, label="mean of neighbours")
        axes.legend(loc="upper right", frameon=False)
    labels = ("fitted value", "residual") if family == "gaussian" else ("linear predictor", "Pearson residual")
    axes.set(title=f"Residuals against fitted values{residuals.whose}", xlabel=labels[0], ylabel=labels[1])
    axes.locator_params(axis="x", nbins=6)


def _draw_quantiles(axes: Any, residuals: Residuals, family: str) -> None:
    values, normal = np.sort(residuals.deviance), NormalDist()
    ranks = np.arange(count := len(values))
    if count > _MOST_POINTS:  # evenly along the normal axis, which keeps each of the most extreme rows
        edge = normal.inv_cdf(0.5 / count)
        shares = np.array([normal.cdf(z) for z in np.linspace(edge, -edge, 600)])
        ranks = np.unique((shares * count).astype(np.int64).clip(0, count - 1))
    axes.scatter([normal.inv_cdf((rank + 0.5) / count) for rank in ranks], values[ranks], 9, INK, linewidths=0)
    low, high = np.quantile(values, [0.25, 0.75])
    axes.axline((0, (low + high) / 2), slope=(high - low) / 2 / normal.inv_cdf(0.75), color=ACCENT, linewidth=1)
    label = "residual" if family == "gaussian" else "deviance residual"
    axes.set(title=f"Normal quantile plot{residuals.whose}", xlabel="normal quantile", ylabel=label)


def _mark_strength(axes: Any, penalty: dict[str, Any], weakest: float) -> None:
    from matplotlib import ticker

    axes.axvline(max(penalty["alpha"], weakest), color="black", linewidth=0.8, linestyle="--")
    axes.set(xscale="log", xlabel=f"{penalty['kind']} strength (dashed: {penalty['alpha']:.3g})")
    axes.xaxis.set_major_locator(ticker.LogLocator(numticks=6))
    axes.xaxis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:g}"))
    axes.xaxis.set_minor_formatter(ticker.NullFormatter())


def _path_strengths(path: dict[str, Any]) -> Array:
    """A strength of 0 has no place on a logarithmic axis, so it is drawn a little beyond the weakest other one."""
    strengths = np.array(path["alpha"], float)
    return np.where(strengths > 0, strengths, strengths[strengths > 0].min(initial=1e300) / 3 if strengths.any() else 1)


def _draw_path(axes: Any, path: dict[str, Any], penalty: dict[str, Any]) -> None:
    knots = _path_strengths(path)
    strengths = np.union1d(knots, np.geomspace(knots.min(), knots.max(), 200))  # lines are straight in α, not in log α
    lines = {name: values for name, values in path["coefficients"].items() if name != "Intercept"}
    handles = []
    for place, name in enumerate(names := sorted(lines, key=lambda name: -np.abs(lines[name]).max())[:300]):
        style = {"linewidth": 1.4, "zorder": 3} if place < _NAMED_LINES else {"linewidth": 0.5, "color": FAINT}
        handles += axes.plot(strengths, np.interp(strengths, knots[::-1], lines[name][::-1]), **style)
    if names:
        labels = [
            f" {short_name(name, 24)}" for name in names[:_NAMED_LINES]
        ]  # a legend hides a label that starts with _
        axes.legend(handles[:_NAMED_LINES], labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    _mark_strength(axes, penalty, knots.min())
    _scale(axes, "y", np.array([np.abs(lines[name]).max() for name in names]), "coefficient")
    axes.set_title("Path of the coefficients")


def _draw_criterion(axes: Any, path: dict[str, Any], penalty: dict[str, Any]) -> None:
    strengths, values = _path_strengths(path), np.array(path["criterion"], float)
    axes.plot(strengths, values - np.nanmin(values), color=INK, marker=".", markersize=3)
    _mark_strength(axes, penalty, strengths.min())
    excess = values[values > np.nanmin(values)] - np.nanmin(values)
    if len(excess):  # the values near the best are the ones of interest, and the others are often far larger
        axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(np.quantile(excess, 0.2))))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.set_ylim(0, 1.5 * excess.max())
    axes.set(title="Choice of the strength", ylabel=f"{penalty['chosen_by']} above its minimum")


def draw(fit: Fit, residuals: Residuals | None) -> Any:
    """The figure. Without `residuals` or a path, it has the coefficients alone."""
    from matplotlib.figure import Figure

    panels: list[Any] = []
    if fit.penalty and (path := fit.path):
        panels = [(_draw_path, path, fit.penalty), (_draw_criterion, path, fit.penalty)][: 1 + bool(path["criterion"])]
    elif residuals is not None and len(residuals.fitted):
        panels = [(each, residuals, fit.model.family) for each in (_draw_residuals, _draw_quantiles)]
    figure = Figure(layout="constrained", dpi=130)
    left, *others = figure.subplots(1, 1 + len(panels), squeeze=False)[0]
    shown = _draw_coefficients(left, fit)
    for axes, (paint, *arguments) in zip(others, panels, strict=True):
        paint(axes, *arguments)
    width = 6.5 + 4 * len(panels)
    height, title = max(4.4, 1.4 + 0.15 * shown), title_of(fit).partition(" (standard errors")[0]
    if _is_for_a_paper(fit) and not panels:
        height, title = 1.4 + 0.24 * shown, journal_title(title).replace(", with Efron's ties", "")
    figure.set_size_inches(width, height)
    heading = printable(f"{title[:300]}; {fit.rows_used:,} rows")
    figure.suptitle(textwrap.fill(heading, int(width * 11)), fontsize=11)
    return figure


def render_figure(draw: Callable[[], Any], format: str) -> bytes | None:
    """Call `draw` under the project's style and fonts, and give its figure as a file's bytes. None if it has none."""
    import matplotlib
    from matplotlib import font_manager

    picture = io.BytesIO()
    installed = {font.name for font in font_manager.fontManager.ttflist}
    fonts = [*matplotlib.rcParams["font.family"], *(name for name in _ASIAN_FONTS if name in installed)]
    with matplotlib.rc_context(_STYLE | {"font.family": fonts}), warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "Glyph")
        if (figure := draw()) is not None:
            figure.savefig(picture, format=format)
    lacks_glyphs = (
        "some names in the plot have characters that no installed font has. Install one, such as Noto Sans CJK."
    )
    for text in dict.fromkeys(lacks_glyphs if "Glyph" in str(each.message) else str(each.message) for each in caught):
        warn(text)
    return picture.getvalue() or None


def save_figure(draw: Callable[[], Any], path: str | PathLike[str]) -> None:
    """Write the Matplotlib figure that `draw` returns, in the format that the path's ending names."""
    if (picture := render_figure(draw, Path(path).suffix[1:].lower())) is None:
        raise InputError("this kind of result has no plot. Leave --plot out.")
    write_whole(Path(path), picture)


def save_plot(fit: Fit, residuals: Residuals | None, path: str | PathLike[str]) -> None:
    save_figure(lambda: draw(fit, residuals), path)
