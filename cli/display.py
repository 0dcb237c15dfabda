"""What the commands print. Results go to stdout; progress, warnings and errors to stderr."""

import json
import math
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import typer

from orthofit.common.errors import InputError
from orthofit.common.text import printable

from . import flags as f

if TYPE_CHECKING:
    from orthofit.client.results.fit import Fit
    from orthofit.client.results.plots import Residuals
    from orthofit.client.results.sheets import Sheet
    from orthofit.client.runtime.asking import Ask
    from orthofit.client.runtime.progress import Progress

_FIRST_LINE_SECONDS, _NEXT_LINE_SECONDS = 2.0, 5.0


def say(message: str) -> None:
    """Messages quote users' and masters' text, which must not drive the terminal."""
    print("\n".join(map(printable, message.split("\n"))), file=sys.stderr, flush=True)


class _ProgressLines:
    """Quick work prints nothing. A wait for other people is told at once, since the user may have to call them."""

    def __init__(self) -> None:
        self._phase, self._due = "", 0.0

    def __call__(self, phase: str, fraction: float | None = None, note: str = "") -> None:
        now, waiting = time.monotonic(), phase.startswith("waiting")
        if phase != self._phase:
            self._phase, self._due = phase, now + (0 if waiting else _FIRST_LINE_SECONDS)
        details = ", ".join(filter(None, ["" if fraction is None else f"{fraction:.0%}", note]))
        if details and now >= self._due:
            say(f"{phase}: {details}")
            self._due = now + (math.inf if waiting else _NEXT_LINE_SECONDS)


@contextmanager
def progress_display() -> Iterator["Progress"]:
    """A bar on a terminal. Elsewhere, a line now and then during a phase that takes long."""
    if not sys.stderr.isatty():
        yield _ProgressLines()
        return

    from rich import progress as rich
    from rich.console import Console

    columns = (
        rich.SpinnerColumn(),
        "{task.description:<10}",
        rich.BarColumn(),
        rich.TaskProgressColumn(),
        "{task.fields[note]}",
        rich.TimeElapsedColumn(),
    )
    with rich.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bars:
        task = bars.add_task("starting", total=None, note="")

        def bar(phase: str, fraction: float | None = None, note: str = "") -> None:
            bars.tasks[0].total = None if fraction is None else 1.0001  # a finished task's clock would stop
            bars.update(task, description=phase, completed=fraction or 0, note=note)

        yield bar


class PausingProgress(ExitStack):
    """A `progress_display` that makes way for a question. `close` takes it down, and the next report puts it up."""

    _report: "Progress | None" = None

    def __call__(self, phase: str, fraction: float | None = None, note: str = "") -> None:
        if self._report is None:
            self._report = self.enter_context(progress_display())
            self.callback(setattr, self, "_report", None)
        self._report(phase, fraction, note)


def at_terminal(yes: bool, progress: PausingProgress | None = None) -> "Ask":
    """With --yes, the text is still shown."""

    def ask(text: str, question: str) -> str:
        if progress is not None:
            progress.close()
        if text:
            say(text)
        if yes:
            return "yes"
        if not (sys.stdin and sys.stdin.isatty()):
            raise EOFError("There is no terminal to ask at: to go on, give --yes.")
        print(question, end="", file=sys.stderr, flush=True)
        return str(sys.stdin.readline())

    return ask


def check_output(output: Path | None, *inputs: str | Path, flag: str = "--output") -> None:
    from orthofit.client.stored.files import check_writable

    if output is not None:
        check_writable(output)
        if output.exists() and any(os.path.exists(path) and output.samefile(path) for path in inputs):
            raise InputError(f"{flag} would overwrite {output}, which this command reads")


class Views(NamedTuple):
    """The ways to show one result. Only those that are asked for are made."""

    text: Callable[[], str]
    values: Callable[[], dict[str, Any]]
    sheet: Callable[[], "Sheet"]
    figure: Callable[[], Any]

    def written_as(self, format: str) -> str:
        from orthofit.client.results.formats import write_sheet

        if format == "json":
            return json.dumps(self.values(), allow_nan=False)
        return self.text() if format == "text" else write_sheet(self.sheet(), format)


@dataclass
class Printing:
    """The flags that say how a result is printed."""

    as_json: f.Json = False
    format: f.Format = None

    def chosen(self) -> str:
        return f.choose_format(self.format, self.as_json, f.FORMATS)


@dataclass
class Report(Printing):
    """The flags that say where a result goes."""

    output: f.Output = None
    plot: f.Plot = None

    def check(self, *inputs: str | Path) -> None:
        """Refuse before the work, so that none is lost. `inputs` are the files that the command reads."""
        from orthofit.client.results.plots import check_plot

        self.chosen()
        check_output(self.output, *inputs)
        if self.plot is not None:
            check_plot(self.plot)
            check_output(self.plot, *inputs, flag="--plot")
        if self.output and self.plot and self.output.resolve() == self.plot.resolve():
            raise InputError("--output and --plot name the same file")

    def finish(self, fit: "Fit", residuals: "Residuals | None" = None) -> None:
        from orthofit.client.results.fit import as_json
        from orthofit.client.results.plots import draw

        views = Views(fit.summary, lambda: as_json(fit), fit.sheet, lambda: draw(fit, residuals))
        self.show(views, fit)

    def show(self, views: Views, fit: "Fit | None") -> None:
        """`fit` is the result, if it is one. The files are written even if nobody reads what is printed."""
        from orthofit.client.results.fit import was_stopped
        from orthofit.client.results.plots import save_figure

        try:
            print(views.written_as(self.chosen()), flush=True)
        finally:
            if fit is not None and self.output is not None:
                fit.model.save(self.output)
            if self.plot is not None:
                save_figure(views.figure, self.plot)
        if fit is not None and was_stopped(fit):
            raise typer.Exit(1)
