"""The entry points for networks, in which sites join once and an analyst asks as often as the work needs."""

import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import Any, Self, Unpack

from orthofit.common.errors import InputError, warn

from .inputs.reading import ReadKeywords, as_names, model_spec, read_options
from .networks.asking import Analyst
from .networks.local import Rehearsal
from .networks.report import write_report
from .remote.cluster import Master
from .results.curves import Curves
from .results.description import Description
from .results.fit import Fit
from .results.plots import check_plot, save_figure
from .runtime.arguments import as_flag
from .runtime.progress import Progress
from .stored.home import find_home
from .studies.analyses.describe import Describe
from .studies.analyses.interface import Analysis
from .studies.analyses.listing import Columns, Listing
from .studies.analyses.per_site import PerSite
from .studies.analyses.regression import Regression
from .studies.analyses.survival import Survival
from .studies.creating import study_model


class _HoldNotice:
    """A steward may take days, so a call that waits for one says so, once."""

    _told = False

    def __call__(self, phase: str, fraction: float | None = None, note: str = "") -> None:
        if "steward" in phase and not self._told:
            self._told = True
            warn(f"{note} is {phase}")


class Network:
    """An analyst's questions to a network that it has joined. This is `orthofit ask`.

    Each call waits for the sites. A refusal is an `InputError`. When a `timeout` in seconds is up, the error names the
    question's number, with which `result` fetches the answer later. A `label` is kept with the question, for the
    sites' logs and your own list.

    Args:
        home: The folder that was given to `orthofit network join`. Default: ORTHOFIT_HOME.
        ca: The authority that signed the master's certificate.
    """

    def __init__(self, home: str | PathLike[str] | None = None, *, ca: str | None = None) -> None:
        self._analyst = Analyst(find_home(home), ca)

    def _ask(
        self,
        analysis: Analysis[Any, Any],
        label: str | None,
        timeout: float | None,
        plot: str | PathLike[str] | None = None,
    ) -> Any:
        if plot is not None:
            check_plot(plot)
        began, number = time.monotonic(), self._analyst.ask(analysis, label, timeout)
        return self.result(number, timeout=timeout and max(0, timeout - (time.monotonic() - began)), plot=plot)

    def columns(self, *, label: str | None = None, timeout: float | None = None) -> Columns:
        """What can be asked: for each column its `kind`, its common `levels`, and the sites that it is `absent_at`.

        The result is a dict by the columns' names. It has `to_frame` and `to_text` too.
        """
        columns: Columns = self._ask(Listing(), label, timeout)
        return columns

    def describe(
        self,
        columns: str | Sequence[str],
        *more: str,
        by: str | None = None,
        categorical: Sequence[str] = (),
        where: str | None = None,
        label: str | None = None,
        timeout: float | None = None,
    ) -> Description:
        """A paper's first table: counts, means, deviations and quartiles of the rows of all sites.

        Args:
            columns, *more: A list of names, or one name after another.
            by: Describe each group that this column's values make too, and compare the groups.
            categorical: Columns of numbers whose values are to be counted, as categories are.
            where: Use only the rows that meet this, such as "age >= 18".
        """
        names = (*as_names(columns), *more)
        analysis = Describe.of(columns=names, by=by, where=where, categorical=as_names(categorical))
        description: Description = self._ask(analysis, label, timeout)
        return description

    def survival(
        self,
        time: str,
        event: str,
        *,
        event_level: Any = None,
        by: str | None = None,
        step: float | None = None,
        where: str | None = None,
        plot: str | PathLike[str] | None = None,
        label: str | None = None,
        timeout: float | None = None,
    ) -> Curves:
        """Kaplan-Meier curves of the rows of all sites, and the log-rank test between groups.

        Args:
            time: The column with the time until the event, or until follow-up ended.
            event, event_level: The column that says whether the event happened, and its value which means that it did.
            by: Give a curve for each group that this column's values make.
            step: Round the times up to multiples of this, in their own unit.
            where: Use only the rows that meet this, such as "age >= 18".
            plot: Draw the curves into this .png, .svg or .pdf file.
        """
        analysis = Survival.of(time=time, event=event, by=by, where=where, step=step, event_level=event_level)
        curves: Curves = self._ask(analysis, label, timeout, plot)
        return curves

    def fit(
        self,
        target: str | None = None,
        *,
        features: Sequence[str] = (),
        drop: Sequence[str] = (),
        formula: str | None = None,
        intercept: bool = True,
        weights: str | None = None,
        offset: str | None = None,
        ridge: float | str = 0.0,
        lasso: float | str | None = None,
        l1_ratio: float | None = None,
        family: str = "gaussian",
        robust: bool = False,
        errors: str | None = None,
        cluster: Sequence[str] = (),
        categorical: Sequence[str] = (),
        where: str | None = None,
        event: Any = None,
        owner_effects: bool = False,
        per_site: bool = False,
        plot: str | PathLike[str] | None = None,
        label: str | None = None,
        timeout: float | None = None,
    ) -> Fit:
        """Fit a model to the rows of all sites. The arguments are those of `create_study`, and `plot` that of `fit`.

        A model with free-form terms or `weights` is held for the stewards. The fit has the question's `number`.

        With `per_site`, each site that allows it also fits its own rows. The result then has their estimates in
        `per_site`, the meta-analysis in `meta` and the other sites' reasons in `abstained`. `plot` is a forest plot.
        """
        terms = {"target": target, "features": features, "drop": drop, "formula": formula, "intercept": intercept}
        penalty = {"ridge": ridge, "lasso": lasso, "l1_ratio": l1_ratio}
        kinds = {"family": family, "robust": robust, "errors": errors, "cluster": cluster}
        spec = model_spec(**terms, **penalty, **kinds, weights=weights, offset=offset, where=where, event=event)
        pooled = Regression(study_model(spec, as_names(categorical), owner_effects))
        fit: Fit = self._ask(PerSite(pooled) if as_flag("per_site", per_site) else pooled, label, timeout, plot)
        return fit

    def result(self, number: int, *, timeout: float | None = None, plot: str | PathLike[str] | None = None) -> Any:
        """What the call that asked question `number` would have returned. Once it has come, the home keeps it."""
        if plot is not None:
            check_plot(plot)
        analysis, found = self._analyst.result(number, timeout, self._while_waiting(number))
        if plot is not None:
            save_figure(lambda: analysis.draw(found), plot)
        return found

    def _while_waiting(self, number: int) -> Progress:
        return _HoldNotice()

    def report(self, path: str | PathLike[str]) -> None:
        """Write all your results into one HTML file, each with its table, its plot and a paragraph on its method.

        It fetches the answers that are ready and waits for no other. The file needs nothing from outside to be read.
        """
        write_report(self._analyst, Path(path))

    def close(self) -> None:
        """Close the connection and the home's files."""
        self._analyst.__exit__()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self.close()


class _Unattended(Network):
    """No steward would ever decide on a held question, so this does."""

    def __init__(self, rehearsal: Rehearsal, approve: bool) -> None:
        super().__init__(rehearsal.home)
        self._rehearsal, self._approve = rehearsal, approve

    def _while_waiting(self, number: int) -> Progress:
        def decide(phase: str, fraction: float | None = None, note: str = "") -> None:
            if "steward" not in phase or not (reasons := " ".join(self._rehearsal.reasons(number))):
                return
            told = f"in a real network, question {number} would wait for the stewards, who would read: {reasons}"
            if not self._approve:
                self._analyst.cancel(number)
                raise InputError(f"{told} To go on as if they approved, give LocalNetwork approve=True.")
            warn(told)
            self._rehearsal.approve(number)

        return decide


class LocalNetwork:
    """A master and all sites on this machine, to try questions out. As a context manager it gives the `Network`.

    Args:
        tables: Each site's table by its name, as a path or a frame.
        dictionaries: The dictionary of each site that has one, by its name.
        master: A master's URL or a `LocalCluster`. Default: one of its own.
        approve: Answer a held question with a warning, as if the stewards had approved it. Otherwise it is an error.
        **reading: How to read all the tables, as in `fit`.
    """

    def __init__(
        self,
        tables: Mapping[str, Any],
        *,
        dictionaries: Mapping[str, Any] | None = None,
        master: Master = None,
        approve: bool = False,
        **reading: Unpack[ReadKeywords],
    ) -> None:
        if not isinstance(tables, Mapping):
            raise InputError(f"tables must map each site's name to its table, and not be a {type(tables).__name__}")
        self._tables, self._master = {str(name): table for name, table in tables.items()}, master
        self._approve = as_flag("approve", approve)
        own = {str(name): {"dictionary": each} for name, each in (dictionaries or {}).items()}
        for name in own.keys() - self._tables.keys():
            raise InputError(f'there is a dictionary for "{name}", but no such site')
        self._readings = {name: read_options({**reading, **own.get(name, {})}) for name in self._tables}

    def __enter__(self) -> Network:
        with ExitStack() as stack:
            rehearsal = stack.enter_context(Rehearsal(self._tables, self._readings, self._master))
            network = stack.enter_context(_Unattended(rehearsal, self._approve))
            self._running = stack.pop_all()
        return network

    def __exit__(self, *details: object) -> None:
        self._running.close()
