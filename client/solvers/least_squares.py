"""Least squares through the pipeline, in one go or from a job that was started earlier.

The two ways differ only in their evidence. `solve` has the raw rows, on which it checks the workers' point and
measures the residuals. `resume` has only the key file, whose probe and totals stand in for the rows.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from orthofit.client.encoding.encoder import encode_problem
from orthofit.client.encoding.key import Key
from orthofit.client.inputs.problem import Chunk, Problem
from orthofit.client.inputs.reading import ModelDescription
from orthofit.client.inputs.sums import Sums, sum_over_rows, weighted_residuals
from orthofit.client.remote.job import RemoteJob
from orthofit.client.remote.upload import Upload
from orthofit.client.results.distributions import prepare_tests
from orthofit.client.results.factor import TableFactor
from orthofit.client.results.fit import NO_FACTOR
from orthofit.client.results.inference import Estimate, Inference, describe_fit, infer_least_squares
from orthofit.client.results.linear import FirstFit
from orthofit.common.blocks import Array, Indices
from orthofit.common.errors import OrthofitError, warn

from .pipeline import Pipeline
from .products import unmask_gram
from .scores import Scores, find_sandwich
from .table_factor import table_factor
from .verification import verify_on_rows, verify_with_probe

if TYPE_CHECKING:
    from orthofit.client.stored.key_file import KeyFile

_PARALLEL_JOBS = 16

Fitted = tuple[Estimate, Inference, FirstFit | str]  # the last is as in `make_fit`


@dataclass(frozen=True)
class VerifiedEstimate:
    """An estimate, with what inference needs of the way that led to it."""

    estimate: Estimate
    key: Key
    points: Array
    standard_solution: Array
    sums: Sums
    gram: Array | None

    def factor(self, ridge: float = 0.0, target: int = 0) -> TableFactor:
        """For any target but the first, the factor's totals are right only in what does not depend on the target."""
        if self.gram is None or self.sums.totals is None:
            raise OrthofitError(
                "the penalty is applied to the workers' exact solution without it, and they did not reach that. "
                "Give them more time or rounds, and use --method exact."
            )
        key = self.key.for_target(target)
        totals, squares = replace(self.sums.totals, scale=float(key.scales[0])), float(self.sums.squares[target])
        return table_factor(key, self.gram, self.points[:, target], squares, totals, ridge)


def _decode(pipeline: Pipeline, jobs: list[RemoteJob], key: Key) -> tuple[Array, Estimate]:
    """Wait for the jobs, one for each target. Returns their encoded points as columns, and what those decode to."""
    statuses = [job.wait(pipeline.progress) for job in jobs]
    points = np.column_stack([job.result(status) for job, status in zip(jobs, statuses, strict=True)])
    stopped = [status for status in statuses if status.state in ("stopped", "cancelled")]
    for status in stopped:
        missing = ", ".join(map(str, status.missing_blocks[:20])) or "none"
        warn(
            f"job {status.id} has not converged: {status.reason}. This is its best point after "
            f"{status.rounds} rounds. Blocks missing at the end: {missing}."
        )
    rounds, converged = max(each.rounds for each in statuses), all(each.converged for each in statuses)
    return points, Estimate(key.decode(points), key.columns.dropped, rounds, converged, bool(stopped))


def solve(pipeline: Pipeline, problem: Problem, for_inference: bool = False) -> VerifiedEstimate:
    """Every stage but the last. `for_inference` also fetches the Gram matrix and the totals."""
    encoded = pipeline.encode(problem, partial(encode_problem, refits=for_inference))
    key = encoded.key
    with pipeline.upload(encoded.blocks, with_probe=for_inference) as upload:
        pipeline.progress("solving")
        jobs: list[RemoteJob] = []
        for target in range(problem.targets):
            if target >= _PARALLEL_JOBS:
                jobs[target - _PARALLEL_JOBS].wait(pipeline.progress)
            jobs.append(upload.start("gradient", pipeline.options.job, target=target))
        if for_inference:
            prepare_tests()
        points, estimate = _decode(pipeline, jobs, key)
        gram = pipeline.gram(upload) if for_inference and estimate.converged else None
    pipeline.progress("checking")
    x = key.standard_solution(points)
    sums = sum_over_rows(problem, x, key.scales, with_totals=for_inference)
    if estimate.converged:
        verify_on_rows(encoded, x, sums, pipeline.options.job.tol)
    return VerifiedEstimate(estimate, key, points, x, sums, gram)


def fit_least_squares(pipeline: Pipeline, problem: Problem, model: ModelDescription, clusters: list[Indices]) -> Fitted:
    verified = solve(pipeline, problem, for_inference=True)
    first = FirstFit(model, verified.estimate.rounds, partial(verified.factor, problem.ridge))
    if model.penalty.needs_factor:
        return *first.refit(model), first
    problem.warn_of_dropped(verified.estimate.dropped)
    inference = _infer(pipeline, problem, model, verified, clusters)
    return verified.estimate, inference, NO_FACTOR if verified.gram is None else first


def _infer(
    pipeline: Pipeline, problem: Problem, model: ModelDescription, verified: VerifiedEstimate, clusters: list[Indices]
) -> Inference:
    """The last stage. Robust errors take a second trip through the pipeline, with each row scaled by its residual."""
    totals, squares, estimate = verified.sums.totals, float(verified.sums.squares[0]), verified.estimate
    assert totals is not None
    plain = describe_fit(totals, squares, problem.intercept)
    stopped = replace(plain, warnings=["standard errors are withheld: the job for the Gram matrix was stopped."])
    if problem.ridge or not estimate.converged:
        return plain
    if verified.gram is None:
        return stopped
    if not (triangle := unmask_gram(verified.key, verified.gram)):
        return plain

    def residuals(rows: slice, chunk: Chunk) -> tuple[Array, Array]:
        features, values = weighted_residuals(problem, chunk, verified.standard_solution)
        return features, values[:, 0] * totals.scale

    sandwich = None
    if model.errors != "classical" and totals.rows > len(triangle.inverse):
        sandwich = find_sandwich(pipeline, model, Scores(problem, residuals, triangle.whitener, totals.rows), clusters)
        if sandwich is None:
            return stopped
    return infer_least_squares(model, estimate.x[:, 0], totals, squares, triangle, sandwich)


def resume(pipeline: Pipeline, saved: "KeyFile", job: str, gram_job: str) -> Fitted:
    """The stages from waiting for a job to inference, without the table."""
    key, upload = saved.key, Upload(pipeline.master, saved.layout, saved.dataset, saved.probe)
    points, estimate = _decode(pipeline, [upload.job(job, "gradient")], key)
    if not estimate.converged:
        return estimate, Inference(), NO_FACTOR
    point, model, ridge = points[:, 0], saved.description, saved.description.penalty.in_rows
    verify_with_probe(saved.probe, point, pipeline.master.job(job).tol)
    gram = pipeline.gram(upload, gram_job)
    if gram is None:
        warn("statistics are withheld: the job for the Gram matrix was stopped.")
        return estimate, Inference(), NO_FACTOR
    # At the optimum, the residuals' squares are the encoded target's less those of the fitted values.
    penalty = ridge * float(((estimate.x[int(key.columns.intercept) :] * key.scales) ** 2).sum())
    squares = max(0.0, float(saved.probe.target_squares[0]) - float(point @ gram @ point) - penalty)
    plain = describe_fit(saved.totals, squares, key.columns.intercept)
    if not key.whitens and squares < 1e-9 * float(abs(point) @ abs(gram) @ abs(point)):
        cause = f"the columns are too close to dependent for --hide {key.hides}. Use --hide all"
        if squares < 1e-9 * float(point @ gram @ point):
            cause = f"under --hide {key.hides}, so close a fit needs the table. Use `fit`"
        warn(f"standard errors are withheld: {cause}.")
        return estimate, plain, NO_FACTOR
    first = FirstFit(model, estimate.rounds, partial(table_factor, key, gram, point, squares, saved.totals, ridge))
    if ridge or not (triangle := unmask_gram(key, gram)):
        return estimate, plain, first
    return estimate, infer_least_squares(model, estimate.x[:, 0], saved.totals, squares, triangle), first
