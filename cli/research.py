"""`sketch` and `experiment`."""

import shlex
import subprocess
from pathlib import Path
from typing import Annotated

from orthofit.common.errors import InputError, OrthofitError
from orthofit.common.process import POSIX, require_posix

from . import display, groups
from . import flags as f


def sketch(
    table: f.Table,
    rows: Annotated[int, f.flag("The number of rows that the sketch has.", "R")],
    output: Annotated[Path, f.flag("The Parquet file to write.", "FILE")],
    model: groups.Columns,
    mixing: groups.Mixing,
    reading: groups.ReadingToFit,
) -> None:
    """Shrink a table to R rows that give nearly the same fit."""
    from orthofit.client.inputs.reading import read_design
    from orthofit.client.stored.sketch_file import write_sketch

    options = groups.pipeline_options(mixing).encoding
    if output.suffix.lower() != ".parquet":
        raise InputError(f"a sketch is a Parquet file, so --output must end in .parquet, unlike {output}")
    display.check_output(output, table)
    with (
        display.progress_display() as progress,
        read_design(table, model.spec(), reading.options(), progress) as design,
    ):
        write_sketch(design, rows, options, output, progress)
    join = shlex.join if POSIX else subprocess.list2cmdline
    command = join(["orthofit", "fit", str(output), f"--target={design.target}", "--no-intercept"])
    display.say(f"wrote {rows:,} rows in place of {design.rows_used:,}. Solve them with: {command}")


def experiment(
    output: Annotated[Path, f.flag("The folder for the figures. Default: figures.", "DIR")] = Path("figures"),
    runs: Annotated[int, f.flag("Average this many simulated runs, and time half as many. Default: 6.", "N")] = 6,
    seconds: Annotated[float, f.flag("The length of a timed run. Default: 5.", "S")] = 5.0,
    audit: Annotated[bool, f.flag("Audit the encoded blocks instead, and write audit.csv.", None, "--audit")] = False,
) -> None:
    """Reproduce the paper's figures, as PNG and CSV."""
    if audit:
        return _audit(output)
    require_posix("the experiment")
    if not (1 <= runs <= 1000 and 0.5 <= seconds <= 600):
        raise InputError("--runs must be from 1 to 1000, and --seconds from 0.5 to 600")
    from orthofit.experiments.figures import write_figures

    write_figures(output, runs, seconds, display.say)
    display.say(f"wrote four figures to {output}")


def _audit(folder: Path) -> None:
    from orthofit.experiments import audit

    largest = audit.write_audit(folder, display.say)
    display.say(f"wrote {folder / 'audit.csv'}. The real encodings' largest figure is {largest} standard errors.")
    if not largest < audit.FINDING:
        raise OrthofitError("the audit found something in the encoded blocks")
