"""Eight workers that take 0.05 s an answer, two of which take 1.25 s. The real tables need ../shared/data.

There are 8 blocks and a quorum of 6. Each time is for solving, and is the median of seven runs on new clusters. The run
that waits for every worker has no backups.
"""

import statistics
from pathlib import Path

import numpy as np
import pandas as pd
from harness import difference, figure, finish, problem, running_cluster, target

from orthofit.client import lstsq

TABLES = Path(__file__).resolve().parents[2] / "shared/data/tables"
RUNS = 7


def real_table(name, outcome):
    """An intercept, and every other column as a feature, with dummies for the categories."""
    frame = pd.get_dummies(pd.read_csv(TABLES / name), drop_first=True).astype(float)
    b = frame.pop(outcome).to_numpy()
    return np.column_stack([np.ones(len(b)), frame.to_numpy()]), b


def solve(a, b, slow, **options):
    """A new cluster each time, so that the master has to find the slow workers anew."""
    with running_cluster(8, [1.25] * slow + [0.05] * (8 - slow)) as cluster:
        return lstsq(a, b, master=cluster, blocks=8, **{"quorum": 6, **options})


def seconds(solutions):
    return statistics.median(solution.seconds["solve"] for solution in solutions)


def describe(solutions):
    rounds = [solution.rounds for solution in solutions]
    return f"{seconds(solutions):.2f} s in {min(rounds)} to {max(rounds)} rounds"


def compare(name, a, b):
    """The runs with none and with two slow workers. Taking turns spreads any drift over both."""
    healthy, protected = zip(*[(solve(a, b, 0), solve(a, b, 2)) for _ in range(RUNS)], strict=True)
    figure(f"{name}: all healthy {describe(healthy)}, two slow {describe(protected)}")
    target(f"{name}, two slow / all healthy", seconds(protected) / seconds(healthy), at_most=1.2)
    return healthy, protected


def check_coefficients(name, solutions, expected):
    target(f"{name}, difference in coefficients", max(difference(s.x, expected.x) for s in solutions), at_most=1e-12)


def on_table(name, a, b):
    healthy, protected = compare(name, a, b)
    check_coefficients(name, protected[:1], healthy[0])


def against_waiting(name, a, b):
    healthy, protected = compare(name, a, b)
    waiting = solve(a, b, 2, quorum=8, backups=False)
    figure(f"{name}: waiting for all without backups {seconds([waiting]):.1f} s")
    target(f"{name}, waiting for all / two slow", seconds([waiting]) / seconds(protected), at_least=8)
    check_coefficients(name, [protected[0], waiting], healthy[0])


for name, outcome in [("randhie.csv", "mdvis"), ("diamonds.csv", "price")]:
    if (TABLES / name).exists():
        on_table(name, *real_table(name, outcome))
    else:
        figure(f"{name}: skipped, as it is not in ../shared/data/tables")
on_table("2,000 x 10", *problem(2000, 10))
on_table("50,000 x 200", *problem(50_000, 200))
against_waiting("50,000 x 20", *problem(50_000, 20))
finish()
