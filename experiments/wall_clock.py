"""Error against time, on a real master and eight worker processes with random delays.

A worker's delay is 15 ms plus an exponential of mean 35 ms, for each eighth of the rows. Gradient coding is the
fractional-repetition scheme (Tandon et al.) for one straggler, which doubles each worker's rows. It and waiting for all
workers take plain fixed steps. `paper` and `exact` have a quorum of 6. All four get masked data, and a late task is
never cut short.
"""

import json
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from orthofit.client import LocalCluster
from orthofit.client.encoding.encoder import encode_problem
from orthofit.client.encoding.options import EncodingOptions
from orthofit.client.inputs.arrays import array_problem
from orthofit.client.remote.master import connect
from orthofit.client.remote.options import JobOptions
from orthofit.client.solvers.options import Options
from orthofit.client.solvers.pipeline import Pipeline

from .descent import EXACT, Record
from .problems import make_problem

WORKERS, MEAN_DELAY = 8, 0.05

_PLAIN = {"method": "paper", "backups": False, "max_rounds": 10_000, "step": 0.8}
# Blocks and job fields. Fractional repetition with one straggler puts each pair of blocks on two workers,
# and needs one answer per pair: that is four blocks of twice the size, with two replicas.
METHODS: dict[str, tuple[int, dict[str, Any]]] = {
    "wait for all": (8, {**_PLAIN, "quorum": 8}),
    "gradient coding": (4, {**_PLAIN, "quorum": 4, "replicas": 2}),
    "paper": (8, {**_PLAIN, "quorum": 6}),
    EXACT: (8, {"quorum": 6}),
}


class _DelayedCluster(LocalCluster):
    def __init__(self, notes: str) -> None:
        self._notes = notes
        super().__init__(WORKERS, delays=[MEAN_DELAY] * WORKERS)

    def _start(self, package: str, arguments: list[object], *descriptors: int, **variables: str) -> None:
        if package != "worker":
            return super()._start(package, arguments, *descriptors, **variables)
        for worker in arguments[3:]:
            super()._start("experiments.straggler", [self.url, worker], ORTHOFIT_NOTES=self._notes)


def run_wall_clock(runs: int, seconds: float, report: Callable[[str], None]) -> list[Record]:
    """Every method gets the same masked data, so that they differ only in how they use the workers."""
    records: list[Record] = []
    with tempfile.TemporaryDirectory() as notes, _DelayedCluster(notes) as cluster, connect(cluster) as master:
        while len(master.workers()) < WORKERS:
            master.check_cluster()
            time.sleep(0.1)
        for run in range(runs):
            report(f"timed run {run + 1} of {runs}")
            data = make_problem("t-distributed", np.random.default_rng(run))
            a, b = data[:, :-1], data[:, -1]
            problem, solution = array_problem(a, b)[0], np.linalg.lstsq(a, b)[0]
            for method, (blocks, fields) in METHODS.items():
                options = Options(EncodingOptions(blocks=blocks, seed=run), JobOptions(**fields, timeout=seconds))
                pipeline = Pipeline(master, options)
                encoded = pipeline.encode(problem, encode_problem)
                with pipeline.upload(encoded.blocks) as upload:
                    start, job = time.time(), upload.start("gradient", options.job)
                    job.wait()
                time.sleep(10 * MEAN_DELAY)  # for the last answers to come in
                for round, (at, point) in _points(Path(notes), job.id).items():
                    error = float(np.linalg.norm(encoded.key.decode(point) - solution))
                    records.append(
                        {"method": method, "run": run, "round": round, "seconds": at - start, "error": error}
                    )
    return records


def _points(notes: Path, job: str) -> dict[int, tuple[float, list[float]]]:
    """Each round's point, with the time when a worker first had it."""
    lines = [json.loads(line) for path in notes.iterdir() for line in path.read_text().splitlines()]
    points: dict[int, tuple[float, list[float]]] = {}
    for _, round, at, point in sorted(line for line in lines if line[0] == job):
        points.setdefault(round, (at, point))
    return points
