"""A pooled fit with each site's own estimates beside it, and their meta-analysis."""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from typing import Any, Literal, NamedTuple

import numpy as np

from orthofit.client.inputs.tables.subsets import INTERCEPT

from .fit import Fit, method_of, title_of
from .fit_sheet import describe_rows, journal_title, measure_of, shown_terms
from .formats import write_sheet
from .frames import make_frame
from .meta import meta_analyse, normal_interval
from .sheets import Cell, Row, Sheet, decimals_for, in_prose, rounded, rounded_estimate, rounded_p
from .summary import RATIOS
from .term_labels import label_coefficients

Kind = Literal["site", "fixed", "random", "pooled"]

_NAMES: dict[Kind, str] = {"fixed": "Fixed effect", "random": "Random effects", "pooled": "All rows in one model"}


class Line(NamedTuple):
    """One estimate of a coefficient: a site's, or one of the three over all sites. `weight` is in percent."""

    kind: Kind
    name: str
    rows: int | None
    estimate: float | None
    std_error: float | None = None
    low: float | None = None
    high: float | None = None
    p_value: float | None = None
    weight: float | None = None


@dataclass(frozen=True, repr=False)
class PerSiteFit(Fit):
    """All that a `Fit` has is of the model of all sites' rows together, those of the sites that abstain included.

    Attributes:
        per_site: For each site that has released its own fit: `coefficients`, `std_errors` and `rows_used`.
            A coefficient that the site's rows do not identify is None.
        meta: For each coefficient, the meta-analysis of the sites that have it. By random effects (REML) there are the
            `estimate`, `std_error`, `low`, `high` and `p_value`, and each site's share in `weights`, in percent.
            `fixed` has the first five for the fixed effect. The heterogeneity is in `tau2`, in `i2` as a percentage,
            and in Cochran's `q` with `q_df` and `q_p_value`. Estimates are coefficients, and not ratios.
        abstained: For each other site, the reason.
    """

    per_site: dict[str, dict[str, Any]] = field(default_factory=dict)
    meta: dict[str, dict[str, Any]] = field(default_factory=dict)
    abstained: dict[str, str] = field(default_factory=dict)

    def sheet(self) -> Sheet:
        """For each coefficient, the sites' estimates and the pooled ones, rounded as a journal prints them."""
        head = ["Term", "n", measure_of(self).capitalize(), "95% CI", "Weight, %", "P", "τ²", "I², %", "Q", "P for Q"]
        rows = []
        for name, label in shown_coefficients(self).items():
            rows += [Row(label), *(Row(each.name, _cells(self, name, each), 1) for each in lines_of(self, name))]
        return Sheet(f"{journal_title(title_of(self))}: estimates by site", head, rows, list(_notes(self)))

    def summary(self) -> str:
        """The summary of the pooled fit, and then the sites' estimates with their meta-analysis."""
        return f"{super().summary()}\n\n{write_sheet(self.sheet(), 'text')}"

    def to_frame(self) -> Any:
        """A pandas frame with a row for each `term` and `site`. The pooled rows have their names in parentheses."""
        lines = {
            (name, each.name if each.kind == "site" else f"({each.name.lower()})"): each[2:]
            for name in self.coefficients
            for each in lines_of(self, name)
        }
        columns = ["rows_used", "coefficient", "std_error", "conf_low", "conf_high", "p_value", "weight"]
        frame = make_frame([(*key, *line) for key, line in lines.items()], columns=["term", "site", *columns])
        frame = frame.set_index(["term", "site"]).astype(float).astype({"rows_used": "Int64"})
        if ratio := RATIOS.get(self.model.family, "").replace(" ", "_"):
            with np.errstate(over="ignore"):
                frame[[ratio, f"{ratio}_low", f"{ratio}_high"]] = np.exp(frame[["coefficient", *columns[3:5]]])
        return frame

    def _repr_html_(self) -> str:
        return write_sheet(self.sheet(), "html")


def with_sites(fit: Fit, per_site: dict[str, dict[str, Any]], abstained: dict[str, str]) -> PerSiteFit:
    meta = {}
    for name in fit.coefficients:
        sites = [site for site, own in per_site.items() if own["std_errors"][name]]
        estimates, errors = ([per_site[site][key][name] for site in sites] for key in ("coefficients", "std_errors"))
        meta[name] = meta_analyse(sites, estimates, errors)
    pooled = {each.name: getattr(fit, each.name) for each in fields(fit)}
    return PerSiteFit(**pooled, per_site=per_site, meta=meta, abstained=abstained)


def shown_coefficients(fit: Fit) -> dict[str, str]:
    """Those that a reader compares across sites, each with its label. An intercept is one only if it is alone."""
    labels, names = label_coefficients(fit.model), [name for term in shown_terms(fit) for name in term.levels]
    return {name: labels[name] for name in [name for name in names if name != INTERCEPT] or names}


def lines_of(fit: PerSiteFit, name: str) -> Iterator[Line]:
    meta = fit.meta[name]
    for site, own in fit.per_site.items():
        estimate, error = own["coefficients"][name], own["std_errors"][name]
        low, high = normal_interval(estimate, error) if error else (None, None)
        yield Line("site", site, own["rows_used"], estimate, error, low, high, None, meta["weights"].get(site))
    if rows := sum(fit.per_site[site]["rows_used"] for site in meta["weights"]):
        keys = ("estimate", "std_error", "low", "high", "p_value")
        yield Line("fixed", _NAMES["fixed"], rows, *(meta["fixed"][key] for key in keys))
        yield Line("random", _NAMES["random"], rows, *[*(meta[key] for key in keys), 100.0])
    pooled = (fit.coefficients, fit.std_errors, fit.conf_low, fit.conf_high, fit.p_values)
    yield Line("pooled", _NAMES["pooled"], fit.rows_used + fit.rows_separated, *(each[name] for each in pooled))


def rounded_tau2(value: float) -> str:
    return rounded(value, decimals_for(value)) if 1e-6 <= value < 1e9 else f"{value:.2g}"


def rounded_line(fit: PerSiteFit, name: str, line: Line) -> list[Cell]:
    """The estimate and its interval. All lines of a coefficient have the decimals that its pooled one needs."""
    if line.estimate is None:
        return ["Not estimable", ""]
    like = fit.coefficients[name], fit.conf_low[name], fit.conf_high[name]
    return list(rounded_estimate(line.estimate, line.low, line.high, fit.model.family in RATIOS, like))


def _cells(fit: PerSiteFit, name: str, line: Line) -> list[Cell]:
    cells, meta = [f"{line.rows:,}", *rounded_line(fit, name, line)], fit.meta[name]
    cells += [rounded(line.weight, 1), rounded_p(line.p_value)]
    if line.kind == "random" and meta["q_df"]:
        cells += [rounded_tau2(meta["tau2"]), rounded(meta["i2"], 0), rounded(meta["q"], 1)]
        cells.append(rounded_p(meta["q_p_value"]))
    return cells


def describe_abstentions(fit: PerSiteFit) -> Iterator[str]:
    for reason in dict.fromkeys(fit.abstained.values()):
        yield f"Not shown: {in_prose([site for site, own in fit.abstained.items() if own == reason])} ({reason})."


def _notes(fit: PerSiteFit) -> Iterator[str]:
    yield describe_rows(fit)
    yield (
        "Each site fitted the whole model to its own rows. The fixed effect and the random effects (REML) pool those "
        "estimates by inverse variance, and the weights are those of the random effects. τ² is the variance of the "
        "coefficient between sites, I² its share of all variance, and Q is Cochran's test that the sites agree."
    )
    if any(own["coefficients"][name] is None for own in fit.per_site.values() for name in shown_coefficients(fit)):
        yield "Not estimable: the site's rows do not determine it, as when they lack a level or its reference level."
    yield from describe_abstentions(fit)
    if fit.abstained:
        yield "The rows of a site that is not shown count only in the model of all rows."


def per_site_method(fit: PerSiteFit) -> str:
    sites = len(fit.per_site) + len(fit.abstained)
    who = f"Of the {sites} sites, {len(fit.per_site)}" if fit.abstained else f"All {sites} sites"
    own = (
        f"{who} also fitted the model to {'its' if len(fit.per_site) == 1 else 'their'} own rows, "
        "and released only its estimates, their standard errors and the number of "
        "rows. We pooled these by inverse variance, as a fixed effect and as random effects, with the variance between "
        "sites (τ²) estimated by restricted maximum likelihood and with normal 95% intervals. Heterogeneity is given "
        "as I² and Cochran's Q."
    )
    return f"{method_of(fit)} {own if fit.per_site else 'No site released estimates of its own.'}"
