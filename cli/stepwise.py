"""`encode`, `submit`, `status`, `result` and `cancel`: one fit in steps."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from orthofit.common.text import printable

from . import display, groups
from . import flags as f

if TYPE_CHECKING:
    from orthofit.common.schemas import JobStatus, WorkerStatus

Delete = Annotated[bool, f.flag("Then delete the data set and all its jobs from the master.", None, "--delete")]


def encode(
    table: f.Table,
    output: Annotated[Path, f.flag("A new folder for the blocks.", "DIR")],
    key: Annotated[Path, f.flag("A new file for the key. Keep it secret.", "FILE")],
    model: groups.EncodedModel,
    encoding_flags: groups.Encoding,
    reading: groups.ReadingToFit,
) -> None:
    """Encode a table into a folder of blocks and a key file."""
    from orthofit.client.inputs.choices import check_combination
    from orthofit.client.inputs.reading import describe_model, design_problem, read_design
    from orthofit.client.steps import Encoder

    options, spec, encoder = groups.pipeline_options(encoding_flags).encoding, model.spec(), Encoder(output, key)
    check_combination(spec, "steps")
    with display.progress_display() as progress, read_design(table, spec, reading.options(), progress) as design:
        description = describe_model(design, spec)
        secret = encoder.encode(design_problem(design, description.penalty), description, options, progress)
    display.say(f"wrote {secret.layout.blocks} blocks to {output} and their key to {key}")
    print(secret.dataset)


def submit(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A folder from `encode`.")],
    master: f.Master,
    job: groups.Job,
    ca: f.Ca = None,
) -> None:
    """Upload the blocks that the master lacks, start a job and print its id."""
    from orthofit.client import steps
    from orthofit.client.remote.master import connect
    from orthofit.client.solvers.pipeline import Pipeline

    options = groups.pipeline_options(job)
    with connect(master, ca=ca) as client, display.progress_display() as progress:
        started = steps.submit(Pipeline(client, options, progress), folder)
    print(started)


def status(
    master: f.Master,
    job: Annotated[
        str | None,
        typer.Argument(metavar="[JOB]", help="A job's id. Without one, the latest jobs and the workers are shown."),
    ] = None,
    ca: f.Ca = None,
    as_json: f.Json = False,
) -> None:
    """Show how a job is doing, or the latest jobs with the workers and the master."""
    from orthofit.client.remote.master import connect

    with connect(master, ca=ca) as client:
        jobs = client.jobs() if job is None else [client.job(f.job_id(job), history=True)]
        workers = client.workers() if job is None else []
        version = client.version() if job is None else None
    if as_json:
        found = {"jobs": [each.model_dump() for each in jobs], "workers": [each.model_dump() for each in workers]}
        print(json.dumps(found["jobs"][0] if job else found | {"master": {"version": version}}))
        return
    lines = [*map(_job_line, jobs), *map(_worker_line, workers)] or ["no jobs, no workers"]
    if job is None:
        lines.append(f"master: {_release(version)}")
    print("\n".join(map(printable, lines)))


def _release(version: str | None) -> str:
    return f"version {version}" if version else "version not reported"


def _job_line(job: "JobStatus") -> str:
    parts = [f"job {job.id} on data set {job.dataset}: {job.state}", f"{job.rounds} rounds"]
    if job.error is not None:
        parts.append(f"error {job.error:.1e}")
    if job.waiting_for:
        parts.append("waiting for a worker" + (" with more memory" if job.waiting_for == "memory" else ""))
    return ", ".join(parts) + (f" ({job.reason})" if job.reason else "")


def _worker_line(worker: "WorkerStatus") -> str:
    line = f"worker {worker.name}: {worker.state}, {worker.blocks} blocks, {worker.answers} answers"
    return f"{line}, {_release(worker.version)}" + (f" ({worker.reason})" if worker.reason else "")


def result(
    job: f.Job,
    key: Annotated[Path, f.flag("The key file from `encode`.", "FILE")],
    master: f.Master,
    refit: groups.Refit,
    report: display.Report,
    ca: f.Ca = None,
    delete: Delete = False,
) -> None:
    """Wait for a job, then decode, check and print its result, or that of other terms or another penalty."""
    from orthofit.client import steps
    from orthofit.client.remote.master import connect
    from orthofit.client.solvers.pipeline import Pipeline
    from orthofit.client.stored.key_file import KeyFile

    saved, changes = KeyFile.load(key), refit.keywords()
    report.check(key)
    with connect(master, ca=ca) as client:
        with display.progress_display() as progress:
            fit = steps.collect(Pipeline(client, groups.pipeline_options(), progress), f.job_id(job), saved, key)
        report.finish(fit.refit(**changes) if changes else fit)
        if delete:
            client.delete_dataset(saved.dataset)


def cancel(job: f.Job, master: f.Master, ca: f.Ca = None, delete: Delete = False) -> None:
    """Stop a job. `result` can still fetch its best point."""
    from orthofit.client import steps
    from orthofit.client.remote.master import connect

    with connect(master, ca=ca) as client:
        found = steps.cancel(client, f.job_id(job))
        if delete:
            client.delete_dataset(found.dataset)
    print(printable(_job_line(found)))
