"""Logistic and Poisson regression through the pipeline: the search, then the owner's check and the standard errors.

Each round of the search is two jobs that need every block, with the usual leases, backups and checks. Up to 200
columns, a Gram matrix from the workers first whitens the columns exactly.

The owner confirms the optimum by the size of a Newton step on the raw rows. Rows whose residual has all but vanished,
or that this step would still move, are suspects of separation. A sketch of the other rows gives the directions that
leave those alone, and `separation` finds the suspects that these directions separate. The workers then search again
without them.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from orthofit.client.encoding.encoder import NoColumnsError, encode_problem
from orthofit.client.inputs.problem import Chunk, Problem
from orthofit.client.inputs.reading import ModelDescription
from orthofit.client.inputs.tables.clusters import renumber
from orthofit.client.inputs.tables.table import Flags
from orthofit.client.results.families import FAMILIES
from orthofit.client.results.inference import Estimate, Inference, Triangle, spans_a_constant
from orthofit.client.results.maximum import Maximum, SearchEnd, infer_likelihood
from orthofit.client.results.sandwich import Sandwich
from orthofit.client.results.separation import PERFECT_SEPARATION, SEPARATING_MOVE, UNSETTLED_SEPARATION
from orthofit.client.runtime.progress import silent
from orthofit.common.blocks import Array, Indices
from orthofit.common.errors import InputError, OrthofitError, warn

from .encoded_matrix import EncodedMatrix, wants_gram
from .likelihood import DEFAULT_ROUNDS, Observations, Search
from .pipeline import Pipeline
from .products import unmask_gram
from .scores import Scores, find_sandwich
from .separation import free_directions, separated_rows

_MOST_SEARCHES = 10
_MOST_ROUNDING = 0.01  # in standard errors
_SUSPECT_RESIDUAL = 1e-6  # beside the mean


@dataclass
class _Attempt:
    """One search over the rows that have weight in `observed`. `stopped` says why x is not their optimum, if it is not.

    `sizes` are the standard columns' norms. `hessian` is that of the problem `curved`.
    """

    observed: Observations
    x: Array
    eta: Array
    dropped: list[int]
    sizes: Array
    rounds: int
    tol: float
    stopped: str | None
    hessian: Triangle | None = None

    def curved(self, problem: Problem) -> tuple[Problem, Array]:
        """The features with the weights that make their Gram matrix the Hessian, and those weights."""
        weights = self.observed.derivatives(self.eta)[1]
        return problem.reweighted(weights), weights

    def slopes(self) -> Array:
        return self.observed.derivatives(self.eta)[0]

    def residuals(self) -> Array:
        return self.observed.y - self.observed.family.mean(self.eta)


def _observe(problem: Problem, model: ModelDescription, offset: Array | None) -> Observations:
    family = FAMILIES[model.family]
    parts = [(b[:, 0], np.ones(len(b)) if w is None else w) for _, b, w in problem.chunks()]
    y, weights = (np.concatenate(part) for part in zip(*parts, strict=True))
    family.check_values(y, model.target)
    family.check_mean(float(np.average(y, weights=weights)), model.target)
    return Observations(family, y, weights, 0.0 if offset is None else offset)


def fit_glm(
    pipeline: Pipeline, problem: Problem, model: ModelDescription, offset: Array | None, clusters: list[Indices]
) -> tuple[Estimate, Inference]:
    job = pipeline.options.job
    if job.method != "exact":
        raise InputError(f"the method `paper` is for least squares, not for the {model.family} family")
    if job.quorum or job.deadline:
        warn(f"the {model.family} family needs every block in every round, so the quorum and deadline are not used.")
        pipeline = replace(pipeline, options=replace(pipeline.options, job=replace(job, quorum=None, deadline=None)))
    first = last = _search(pipeline, problem, _observe(problem, model, offset))
    problem.warn_of_dropped(first.dropped)
    rounds = first.rounds
    for _ in range(_MOST_SEARCHES):
        if (separated := _check(pipeline, problem, first, last)) is None:
            break
        last = _search_without(pipeline, problem, first.observed, separated)
        rounds += last.rounds
    else:
        last.stopped = UNSETTLED_SEPARATION
    end = _end_of(problem, first, last)
    return end.estimate(rounds), _infer(pipeline, problem, model, last, end, clusters)


def _search(pipeline: Pipeline, problem: Problem, observed: Observations) -> _Attempt:
    constant = observed.null_model.constant if problem.intercept else 0.0
    encoded = pipeline.encode(problem.reweighted(observed.weights), partial(encode_problem, reused=True))
    columns = encoded.key.columns
    # For vectors, BLAS's idle threads only spin on cores that workers need.
    with pipeline.upload(encoded.blocks, with_probe=wants_gram(encoded)) as upload, threadpool_limits(1):
        matrix = EncodedMatrix(encoded, upload, pipeline.options.job)
        search = Search(pipeline, matrix, observed, constant)
        search.run(refine=wants_gram(encoded))
    standard = matrix.coefficients(search.point)
    standard[0] += constant
    x = columns.unshift(standard)
    eta, tol = observed.predictor(problem.linear_predictor(x)), search.tol * search.size
    return _Attempt(observed, x, eta, columns.dropped, encoded.sketch.norms, search.rounds, tol, search.stopped)


def _search_without(pipeline: Pipeline, problem: Problem, observed: Observations, separated: Flags) -> _Attempt:
    weights = observed.weights * ~separated
    if not weights.any() or observed.family.is_at_an_end(float(np.average(observed.y, weights=weights))):
        raise InputError(PERFECT_SEPARATION)
    try:
        return _search(pipeline, problem, replace(observed, weights=weights))
    except NoColumnsError:
        raise InputError(PERFECT_SEPARATION) from None


def _check(pipeline: Pipeline, problem: Problem, first: _Attempt, last: _Attempt) -> Flags | None:
    """All the rows to set aside, if there are more than `last` left out. If not, give it its Hessian or say why not."""
    observed, counted = first.observed, last.observed.weights > 0
    aside, sides = (observed.weights > 0) & ~counted, observed.family.sides(observed.y)

    def more_than_aside(suspects: Flags) -> Flags | None:
        if problem.ridge or not (suspects := suspects & counted & (sides != 0)).any():
            return None
        found = separated_rows(problem, observed, suspects | aside, first.dropped, first.sizes)
        return found | aside if (found & counted).any() else None

    # A search that separation has slowed down may use up the default rounds. A limit that the user set is kept.
    if last.stopped and (pipeline.options.job.max_rounds or last.rounds < DEFAULT_ROUNDS):
        return None
    pipeline.progress("checking")
    suspects = abs(last.residuals()) < _SUSPECT_RESIDUAL * float(np.average(observed.y, weights=observed.weights))
    if (separated := more_than_aside(suspects)) is not None or last.stopped:
        return separated
    last.hessian = _hessian_factor(pipeline, last.curved(problem)[0])
    if last.hessian is None:
        last.stopped = "the job that would confirm it was stopped"
        return None
    moves, distance = _newton_step(problem, last, last.hessian)
    movement = abs(moves[counted]).max()
    if (movement > SEPARATING_MOVE and distance < 0.1 * movement) or last.hessian.columns.dropped != last.dropped:
        last.stopped = UNSETTLED_SEPARATION
        return more_than_aside(suspects | (moves * sides > 1e-7 * movement))
    unit, rounding = float(observed.weights.mean()) ** 0.5, _rounding(problem, last)
    if not distance <= 1e3 * last.tol + 1e-5 * unit + min(rounding, _MOST_ROUNDING * unit):
        cause = (
            "The columns may be too close to dependent: centre them, or use poly(). If they are not, do"
            if distance <= rounding
            else "Do"
        )
        raise OrthofitError(
            f"the point is {distance:.1e} standard errors from the optimum on the raw data. {cause} not trust this "
            "master."
        )
    return None


def _rounding(problem: Problem, attempt: _Attempt) -> float:
    """How far from the optimum float64 alone can leave x, in standard errors. Large terms that cancel make it much."""
    count = problem.columns
    raw_sizes = attempt.sizes[:count] + np.abs(problem.shift[:count]) * attempt.sizes[0]
    curvature = attempt.curved(problem)[1].sum() / attempt.observed.weights.sum()
    return float(np.finfo(np.float64).eps * (np.abs(attempt.x) @ raw_sizes) * curvature**0.5)


def _hessian_factor(pipeline: Pipeline, curved: Problem) -> Triangle | None:
    """The Hessian is the Gram matrix of the reweighted rows, so it takes an encoding of its own."""
    pipeline = replace(pipeline.hiding_all(), progress=silent)
    encoded = pipeline.encode(curved, encode_problem)
    with pipeline.upload(encoded.blocks, with_probe=True) as upload:
        gram = pipeline.gram(upload)
    return None if gram is None else unmask_gram(encoded.key, gram)


def _whitened_sums(problem: Problem, values: Array, hessian: Triangle, penalty: Array | float = 0.0) -> Array:
    """Σ value·row over the raw rows, in the Hessian's whitened coordinates. `penalty` is added for the slopes."""
    centre = hessian.columns.shift[int(problem.intercept) :]
    slopes = sum(values[rows] @ (chunk[0] - centre) for rows, chunk in problem.numbered_chunks())
    sums: Array = np.append([values.sum()] * problem.intercept, slopes + penalty) @ hessian.whitener
    return sums


def _newton_step(problem: Problem, attempt: _Attempt, hessian: Triangle) -> tuple[Array, float]:
    """How a Newton step on the raw rows would move each η, and its length in standard errors."""
    penalty = -problem.ridge * attempt.x[int(problem.intercept) :]
    whitened = _whitened_sums(problem, -attempt.slopes(), hessian, penalty)
    step = hessian.columns.unshift(hessian.whitener @ whitened)
    return problem.linear_predictor(step), float(np.linalg.norm(whitened))


def _null_deviance(problem: Problem, attempt: _Attempt) -> float:
    observed, constant = attempt.observed, problem.intercept
    if not constant and attempt.hessian:
        weights = attempt.curved(problem)[1]
        sums = _whitened_sums(problem, weights, attempt.hessian)
        constant = spans_a_constant(float(np.linalg.norm(sums)), float(weights.sum()))
    return observed.null_model.deviance if constant else observed.deviance(observed.predictor(0.0))


def _scores(problem: Problem, attempt: _Attempt, hessian: Triangle, rows: int) -> Scores:
    """At its maximum, the fit is least squares on the reweighted rows with these residuals."""
    curved, weights = attempt.curved(problem)
    working = -attempt.slopes() / np.sqrt(np.where(weights > 0, weights, np.inf))

    def residuals(span: slice, chunk: Chunk) -> tuple[Array, Array]:
        return curved.standardise(chunk, np.empty((len(chunk[0]), curved.width))), working[span]

    return Scores(curved, residuals, hessian.whitener, rows)


def _end_of(problem: Problem, first: _Attempt, last: _Attempt) -> SearchEnd:
    observed, separation = last.observed, None
    rows, deviance = int(np.count_nonzero(observed.weights)), observed.deviance(last.eta)
    if aside := int(np.count_nonzero(first.observed.weights)) - rows:
        separation = free_directions(problem, observed.weights, first.dropped, first.sizes, aside)
    return SearchEnd(last.x, first.dropped, rows, deviance, _null_deviance(problem, last), separation, last.stopped)


def _infer(
    pipeline: Pipeline,
    problem: Problem,
    model: ModelDescription,
    last: _Attempt,
    end: SearchEnd,
    clusters: list[Indices],
) -> Inference:
    observed, hessian = last.observed, last.hessian

    def maximum() -> Maximum:
        assert hessian  # only a search that has failed has none
        saturated = float(observed.weights @ observed.family.saturated(observed.y))
        return Maximum(hessian.columns, hessian.whitener, saturated)

    def sandwich() -> Sandwich | None:
        assert hessian
        left = [renumber(numbers, observed.weights > 0) for numbers in clusters] if end.separation else clusters
        return find_sandwich(pipeline, model, _scores(problem, last, hessian, end.rows), left)

    return infer_likelihood(model, end, maximum, sandwich)
