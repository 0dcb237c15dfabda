"""The paper's three experiments, run by the master's own job logic with random quorums.

`exact` chooses its own step, and starts from the owner's first guess.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from orthofit.client import OrthofitWarning, encode
from orthofit.client.encoding.keystream import Keystream
from orthofit.client.encoding.transforms import BASELINES, ORTHONORMAL, Transform
from orthofit.client.sketching import block_leverage_scores
from orthofit.common.blocks import Array
from orthofit.server.methods.geometry import Geometry
from orthofit.server.scheduling.job import Plan

from .problems import BLOCKS, KINDS, QUORUM, ROUNDS, ROWS, make_problem
from .simulation import Simulation

# Multiples of the paper's 2/σ²max, on the loss divided by the number of rows. Descent diverges from 1000.
STEP_FACTORS = (1, 3, 10, 30, 100, 300, 700, 1500)
PAPER_FACTOR = 100
STEEPEST, MINI_BATCH, EXACT = "steepest descent", "mini-batch", "exact"

Record = dict[str, str | float]


@dataclass(frozen=True)
class Results:
    by_step: list[Record]
    by_round: list[Record]
    leverage: list[Record]


class _Precomputed(Simulation):
    """Gets all blocks' gradients at a point in one product, which is what makes a thousand runs quick."""

    def __init__(self, rows: Array, rng: np.random.Generator) -> None:
        super().__init__(rows, BLOCKS, True, rng)
        blocks = [rows[self.layout.span(block)] for block in range(BLOCKS)]
        self._products = np.vstack([2 * block[:, :-1].T @ block for block in blocks])
        self._point: Array | None = None

    def gradient(self, block: int, point: Array | None) -> Array:
        if point is not self._point and point is not None:
            self._point, self._gradients = point, (self._products @ np.append(point, -1)).reshape(BLOCKS, -1)
        gradient: Array = self._gradients[block]
        return gradient


def _errors(network: Simulation, plan: Plan, solution: Array, decode: Callable[[Array], Array] = np.asarray) -> Array:
    """‖x − x*‖ after each round: infinite once a job has diverged, and constant once it has converged."""
    errors = [
        np.inf if (point := job.result()) is None else np.linalg.norm(decode(point) - solution)
        for job in network.random_quorums(plan)
    ]
    return np.pad(np.array(errors, np.float64), (0, ROUNDS - len(errors)), "edge")


def _trials(data: Array, encoded: dict[str, Array], seed: int) -> Iterator[tuple[str, int, Array]]:
    a, b, rng = data[:, :-1], data[:, -1], np.random.default_rng(seed)
    solution, norm = np.asarray(np.linalg.lstsq(a, b)[0], np.float64), float(np.linalg.norm(a, 2))
    for name, rows in {**encoded, STEEPEST: data}.items():
        network = _Precomputed(rows, rng)
        network.geometry = Geometry(network.layout, len(rows), norm=norm)  # the same ξ for every method
        for factor in STEP_FACTORS:
            plan = Plan(
                BLOCKS if name == STEEPEST else QUORUM, method="paper", max_rounds=ROUNDS, step=2 * factor / ROWS
            )
            yield MINI_BATCH if name == "none" else name, factor, _errors(network, plan, solution)
    with warnings.catch_warnings(action="ignore", category=OrthofitWarning):
        ours = encode(a, b, blocks=BLOCKS, seed=seed)
    network = _Precomputed(np.vstack([np.column_stack(block) for block in ours.blocks]), rng)
    errors = _errors(network, Plan(QUORUM, max_rounds=ROUNDS), solution, ours.key.decode)
    for factor in STEP_FACTORS:  # it chooses its own step
        yield EXACT, factor, errors


def _apply(transform: Transform, data: Array) -> Array:
    return transform.apply(np.pad(data, ((0, transform.size - len(data)), (0, 0))))


def run_descents(runs: int, report: Callable[[str], None]) -> Results:
    curves: dict[tuple[str, str, int], list[Array]] = {}
    leverage: list[Record] = []
    for run in range(runs):
        report(f"simulated run {run + 1} of {runs}")
        transforms = {name: kind(ROWS, Keystream(run).branch(name)) for name, kind in (ORTHONORMAL | BASELINES).items()}
        for kind in KINDS:
            data = make_problem(kind, np.random.default_rng([run, KINDS.index(kind)]))
            encoded = {name: _apply(transform, data) for name, transform in transforms.items()}
            for method, factor, errors in _trials(data, encoded, run):
                curves.setdefault((kind, method, factor), []).append(errors)
            if run == 0:
                leverage += [
                    {"matrix": kind, "transform": name, "block": block, "score": score}
                    for name, rows in encoded.items()
                    for block, score in enumerate(block_leverage_scores(rows[:, :-1], BLOCKS))
                ]
    by_step: list[Record] = []
    by_round: list[Record] = []
    for (kind, method, factor), found in curves.items():
        mean = np.mean(found, axis=0)
        by_step.append({"matrix": kind, "method": method, "step_factor": factor, "error": mean[-1]})
        if factor == PAPER_FACTOR:
            by_round += [{"matrix": kind, "method": method, "round": t, "error": e} for t, e in enumerate(mean, 1)]
    return Results(by_step, by_round, leverage)
