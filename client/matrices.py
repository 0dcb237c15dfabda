"""The entry points that take arrays: `lstsq`, `encode` and `matmul`."""

from collections.abc import Iterator
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, Unpack

from orthofit.common.blocks import Array

from .encoding.encoder import EncodedProblem, encode_problem
from .inputs.arrays import array_problem
from .remote.cluster import Master
from .remote.master import connect
from .runtime.stopwatch import Stopwatch
from .solvers.least_squares import solve
from .solvers.options import EncodingKeywords, Keywords, Options, ProductKeywords
from .solvers.pipeline import Pipeline
from .solvers.products import cross_product


@dataclass(frozen=True)
class Solution:
    """What `lstsq` found.

    Attributes:
        x: An entry for each column of A, after the intercept if there is one, and a column for each target.
        rounds: How many rounds the workers took.
        converged: Whether every block confirmed x. If not, x is the best point so far.
        dropped: The positions in x of redundant columns, whose entries are 0.
        seconds: The time spent to `encode`, `upload` and `solve`, and the `total`.
    """

    x: Array
    rounds: int
    converged: bool
    dropped: list[int]
    seconds: dict[str, float]


def lstsq(
    A: Any,
    b: Any,
    *,
    weights: Any = None,
    intercept: bool = False,
    ridge: float = 0.0,
    master: Master = None,
    workers: int | None = None,
    token: str | None = None,
    ca: str | None = None,
    **options: Unpack[Keywords],
) -> Solution:
    """Minimise ‖Ax − b‖² on workers that see only encoded blocks.

    Args:
        A: An array, a data frame of numbers or a sparse matrix.
        b: A vector, or a matrix with a column for each target.
        weights: A weight of 0 or more for each row, or the name of a column of A, which is then no feature.
        intercept: Whether to fit an intercept, which then comes first in x.
        ridge: Add this times the squared slopes to the loss.
        master: A URL or a `LocalCluster`. Default: ORTHOFIT_MASTER, else a local cluster for this call.
        workers: Start a local cluster of this size for this call.
        token: The master's owner token. Default: ORTHOFIT_OWNER_TOKEN.
        ca: The file of the authority that signed the master's certificate. Default: ORTHOFIT_CA.
        blocks: How many blocks to cut the rows into. Default: 8, or enough for 128 MiB each.
        transform: The secret row transform: "mix" (the default), "haar", "garbled" or "srht".
        hide: "all" (the default); "model", which costs far less on a wide table, and shows the master the spectrum of
            the scaled columns; or "rows", which shows it their correlations and the model.
        seed: Make the key from this number, for experiments. The key is then guessable.
        quorum: How many blocks' answers close a round. Default: three quarters of the blocks.
        replicas: Copies of each block to place up front. Default: 1.
        backups: Whether a slow worker's blocks are also given to others. Default: True.
        deadline: Close a round after this many seconds, with the answers that came.
        timeout: End the job after this many seconds, with its best point.
        method: "exact" (the default), or "paper" for the paper's approximate iteration.
        tol: Stop at this error. Default: when rounding stops progress.
        max_rounds: End the job after this many rounds. Default: 10,000, or 100 for "paper".
        step: For "paper": the step, in units of 1/σ²max. Default: 0.5.
        step_decay: For "paper": round t divides the step by 1 + step_decay·(t − 1).

    Returns:
        The coefficients and how they were reached. A job that runs out of time or rounds warns, and is not `converged`.
    """
    stopwatch, settings = Stopwatch(), Options.from_keywords(options)
    problem, vector = array_problem(A, b, weights, intercept, ridge)
    problem.require_enough_rows()
    with connect(master, workers, token, ca) as client:
        estimate = solve(Pipeline(client, settings, stopwatch=stopwatch), problem).estimate
    problem.warn_of_dropped(estimate.dropped)
    x = estimate.x[:, 0] if vector else estimate.x
    return Solution(x, estimate.rounds, estimate.converged, estimate.dropped, stopwatch.read())


class BlocksAndKey:
    """What `encode` made: `blocks`, which may leave this process, and `key`, which may not and has only `decode`."""

    def __init__(self, encoded: EncodedProblem, vector: bool) -> None:
        self._blocks, self._vector = encoded.blocks, vector
        self.key = SimpleNamespace(decode=encoded.key.decode)

    @property
    def blocks(self) -> Iterator[tuple[Array, Array]]:
        """Each block's (Aᵢ, bᵢ), exactly as a worker gets them."""
        layout = self._blocks.layout
        for block in range(layout.blocks):
            rows = self._blocks.read(block)
            yield rows[:, : layout.columns], rows[:, -1] if self._vector else rows[:, layout.columns :]


def encode(
    A: Any,
    b: Any,
    *,
    weights: Any = None,
    intercept: bool = False,
    ridge: float = 0.0,
    **options: Unpack[EncodingKeywords],
) -> BlocksAndKey:
    """Encode a problem under a fresh key, and send it nowhere.

    Args:
        A, b, weights, intercept, ridge: The problem, as in `lstsq`.
        blocks, transform, hide, seed: How to encode it, as in `lstsq`.

    Returns:
        `blocks` and `key`. If y solves the blocks' least-squares problem, `key.decode(y)` solves this one.
    """
    settings = Options.from_keywords(options, EncodingKeywords)
    problem, vector = array_problem(A, b, weights, intercept, ridge)
    problem.require_enough_rows()
    encoded = encode_problem(problem, settings.encoding)
    problem.warn_of_dropped(encoded.key.columns.dropped)
    for block in range(encoded.blocks.layout.blocks):
        encoded.blocks.prepare(block)
    return BlocksAndKey(encoded, vector)


def matmul(
    A: Any,
    B: Any,
    *,
    master: Master = None,
    workers: int | None = None,
    token: str | None = None,
    ca: str | None = None,
    **options: Unpack[ProductKeywords],
) -> Array:
    """A'B, computed by workers that see only encoded blocks.

    Args:
        A: An array, a data frame of numbers or a sparse matrix.
        B: Another with as many rows, or a vector.
        master, workers, token, ca: Where the work runs, as in `lstsq`.
        blocks, transform, hide, seed, replicas, backups, deadline, timeout: As in `lstsq`.
        quorum: Default: all blocks. With fewer, the result is an unbiased estimate from the first to answer.
    """
    settings = Options.from_keywords(options, ProductKeywords)
    problem, vector = array_problem(A, B)
    with connect(master, workers, token, ca) as client:
        product = cross_product(Pipeline(client, settings), problem)
    return product[:, 0] if vector else product
