"""`fit` and `predict`. Commands import what they need late, so that `--help` is quick."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from . import display, groups
from . import flags as f


def fit(
    table: f.Table,
    model: groups.AnyModel,
    reading: groups.ReadingToFit,
    encoding_flags: groups.Encoding,
    job: groups.Job,
    report: display.Report,
    master: Annotated[
        str | None,
        f.flag("The master's URL. The default is ORTHOFIT_MASTER, or else a cluster on this machine.", "URL"),
    ] = None,
    workers: Annotated[int | None, f.flag("Start this many workers on this machine.", "N")] = None,
    ca: f.Ca = None,
) -> None:
    """Fit a regression on workers that see only encoded blocks."""
    from orthofit.client.remote.cluster import find_master
    from orthofit.client.runtime.stopwatch import Stopwatch

    stopwatch = Stopwatch()
    with find_master(master, workers) as found:
        # These load while a local cluster starts.
        from orthofit.client.regression import fit_table
        from orthofit.client.remote.master import connect
        from orthofit.client.solvers.pipeline import Pipeline

        options = groups.pipeline_options(encoding_flags, job)
        report.check(table, *reading.files())
        with connect(found, ca=ca) as client, display.progress_display() as progress:
            pipeline = Pipeline(client, options, progress, stopwatch)
            result, residuals = fit_table(pipeline, table, model.spec(), reading.options(), report.plot is not None)
        report.finish(result, residuals)


def predict(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="A file from `fit --output`.")],
    table: f.Table,
    reading: groups.Reading,
    interval: Annotated[
        str | None, f.flag("Add the 95% interval of the mean, or of a new row.", "confidence|prediction")
    ] = None,
) -> None:
    """Print a model's prediction for each row of a table, as CSV."""
    from orthofit.client.results.model import Model, predictions

    header = "prediction,low,high\n" if interval else "prediction\n"  # held back until the table has proved readable
    for values in predictions(Model.load(model), table, reading.keywords(), interval):
        if interval:
            lines = (",".join("" if value != value else repr(value) for value in row) + "\n" for row in values.tolist())
        else:  # readers skip a blank line, so an empty cell is quoted
            lines = ('""\n' if value != value else f"{value!r}\n" for value in values.tolist())
        sys.stdout.write(header + "".join(lines))
        header = ""
    sys.stdout.write(header)
