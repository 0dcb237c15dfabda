"""`orthofit ask`: an analyst's questions to a network."""

import json
import time
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from orthofit.common.errors import InputError
from orthofit.common.text import printable, utc_time

from . import display, groups
from . import flags as f

if TYPE_CHECKING:
    from orthofit.client.networks.asking import Analyst
    from orthofit.client.studies.analyses.interface import Analysis

Label = Annotated[str | None, f.flag("A few words on the question, for your list and the sites' logs.", "TEXT")]
By = Annotated[str | None, f.flag("Compare the groups that this column's values make.", "COL")]


@dataclass
class Asking:
    home: f.Home = None
    timeout: Annotated[
        float | None,
        f.flag(
            "Stop waiting after this many seconds. The question stays open, and `ask result` fetches its answer later.",
            "SECONDS",
        ),
    ] = None
    ca: f.Ca = None


def _analyst(home: Any, ca: str | None) -> "Analyst":
    from orthofit.client.networks.asking import Analyst
    from orthofit.client.stored.home import find_home

    return Analyst(find_home(home), ca)


def _ask(analysis: "Analysis[Any, Any]", label: str | None, asking: Asking, report: display.Report) -> None:
    report.check()
    with _analyst(asking.home, asking.ca) as analyst:
        began, number = time.monotonic(), analyst.ask(analysis, label, asking.timeout)
        display.say(f"asked question {number}")
        _show(analyst, number, asking.timeout and max(0, asking.timeout - (time.monotonic() - began)), report)


def _show(analyst: "Analyst", number: int, timeout: float | None, report: display.Report) -> None:
    from orthofit.client.results.fit import Fit

    with display.PausingProgress() as progress:
        analysis, found = analyst.result(number, timeout, progress)
    fit = found if isinstance(found, Fit) else None
    if report.output and fit is None:
        raise InputError(f"question {number} is no fit, so it has no model for --output")
    views = display.Views(
        lambda: analysis.as_text(found),
        lambda: {"number": number, **analysis.as_json(found)},
        lambda: analysis.as_sheet(found),
        lambda: analysis.draw(found),
    )
    report.show(views, fit)


def columns(asking: Asking, printing: display.Printing, label: Label = None) -> None:
    """List the sites' columns, with their kinds and common levels."""
    from orthofit.client.studies.analyses.listing import Listing

    _ask(Listing(), label, asking, display.Report(**vars(printing)))


def describe(
    columns: Annotated[list[str], typer.Argument(metavar="COL...", help="The columns to describe.")],
    asking: Asking,
    printing: display.Printing,
    by: By = None,
    categorical: Annotated[list[str] | None, f.flag("Count the values of these columns of numbers.", "A,B")] = None,
    where: f.Where = None,
    label: Label = None,
) -> None:
    """Make a paper's first table: counts, means and quartiles, overall and by group."""
    from orthofit.client.studies.analyses.describe import Describe

    analysis = Describe.of(columns=columns, by=by, where=where, categorical=f.names(categorical))
    _ask(analysis, label, asking, display.Report(**vars(printing)))


def survival(
    time: Annotated[str, f.flag("The column with the time until the event, or until follow-up ended.", "COL")],
    event: Annotated[str, f.flag("The column that says whether the event happened.", "COL")],
    asking: Asking,
    printing: display.Printing,
    event_level: Annotated[str | None, f.flag("The value of that column which means the event.", "LEVEL")] = None,
    by: By = None,
    step: Annotated[float | None, f.flag("Round the times up to multiples of this, in their own unit.", "T")] = None,
    where: f.Where = None,
    plot: f.Plot = None,
    label: Label = None,
) -> None:
    """Estimate Kaplan-Meier curves, and compare the groups by the log-rank test."""
    from orthofit.client.studies.analyses.survival import Survival

    analysis = Survival.of(time=time, event=event, by=by, where=where, step=step, event_level=event_level)
    _ask(analysis, label, asking, display.Report(**vars(printing), plot=plot))


def fit(
    model: groups.PooledModel,
    asking: Asking,
    report: display.Report,
    categorical: f.Categorical = None,
    owner_effects: f.OwnerEffects = False,
    per_site: Annotated[
        bool, f.flag("Also fit each site's rows alone, and pool the estimates in a meta-analysis.", None, "--per-site")
    ] = False,
    label: Label = None,
) -> None:
    """Fit a model to the rows of all sites."""
    from orthofit.client.studies.analyses.per_site import PerSite
    from orthofit.client.studies.analyses.regression import Regression
    from orthofit.client.studies.creating import study_model

    pooled = Regression(study_model(model.spec(), f.names(categorical), owner_effects))
    _ask(PerSite(pooled) if per_site else pooled, label, asking, report)


def result(number: f.Question, asking: Asking, report: display.Report) -> None:
    """Wait for the answer to an earlier question, or show it again."""
    report.check()
    with _analyst(asking.home, asking.ca) as analyst:
        _show(analyst, number, asking.timeout, report)


def cancel(number: f.Question, home: f.Home = None, ca: f.Ca = None) -> None:
    """Withdraw a question that has not ended. What the sites have sent for it stays in their logs."""
    with _analyst(home, ca) as analyst:
        analyst.cancel(number)
    print(f"cancelled question {number}")


def list_(home: f.Home = None, ca: f.Ca = None, as_json: f.Json = False) -> None:
    """List your questions, and how each stands."""
    with _analyst(home, ca) as analyst:
        questions = analyst.questions(analyst.ask_master())
    if as_json:
        print(json.dumps([vars(each) for each in questions]))
        return
    for each in questions:
        words = f"{each.label}: {each.question}" if each.label else each.question
        print(printable(f"{each.number:>3}  {utc_time(each.asked)}  {words}"))
        print(printable(f"     {each.standing}"))


def report(
    file: Annotated[Path, typer.Argument(metavar="FILE.html", help="The file to write. It replaces any other.")],
    home: f.Home = None,
    ca: f.Ca = None,
) -> None:
    """Write all your results into one HTML file, each with its table, its plot and a paragraph on its method."""
    from orthofit.client.networks.report import write_report

    with _analyst(home, ca) as analyst:
        questions = write_report(analyst, file)
    answered = sum(each.state == "answered" for each in questions)
    display.say(f"wrote {file}, with the answers to {answered:,} of your {len(questions):,} questions")
