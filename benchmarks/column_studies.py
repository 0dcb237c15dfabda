"""Studies by columns over three owners, against MPyC and against pandas' merge with statsmodels.

The master, with a state folder, and two workers are already running. A study's time runs from its creation to the
last owner's result, and includes matching the shuffled rows. It needs 15 GB free in TMPDIR.

MPyC has three local parties and 64-bit fixed point. At its size, a study's time is mostly fixed costs: seven steps,
their syncs to disk, and the rounds.
"""

import json
import multiprocessing
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import polars as pl
from csv_tables import numbers, write
from harness import difference, figure, finish, in_turn, problem, target, timed
from on_shares import fit_on_shares
from seats import master, study

from orthofit.client import create_study, join_study

OWNERS = ("first", "second", "third")
SMALL = 50_000, 15
FLAGS = "--split", "columns", "--id", "id", "--target", "y"

PEER = """
import json, sys
import pandas as pd, statsmodels.api as sm
first, second, third = map(pd.read_csv, sys.argv[1:])
table = first.merge(second, on="id").merge(third, on="id")
found = sm.OLS(table.y, sm.add_constant(table.drop(columns=["id", "y"]))).fit()
print(json.dumps([*found.params, *found.bse]))
"""


def share_of(frame, number):
    """An owner's third of the columns, in an order of its own. The last owner also has the target."""
    features = np.array_split([name for name in frame.columns if name.startswith("x")], 3)[number]
    share = frame.with_row_index("id", 10**7).select("id", *features, *["y"] * (number == 2))
    return share[np.random.default_rng(number).permutation(len(share))]


def load(number):
    global own_table
    a, b = problem(*SMALL)
    own_table = share_of(pl.DataFrame(a, [f"x{j}" for j in range(a.shape[1])]).with_columns(y=b), number)


def join(invitation):
    return np.array(list(join_study(invitation, own_table).coefficients.values()))


def against_mpyc(folder):
    """As with MPyC, each owner is a process that has started, and has its table in memory."""
    with ExitStack() as stack:
        context = multiprocessing.get_context("spawn")
        owners = [stack.enter_context(ProcessPoolExecutor(1, context, load, (number,))) for number in range(3)]

        def ours():
            place = tempfile.mkdtemp(dir=folder)
            invitations = create_study(place, OWNERS, "y", split="columns", id="id", intercept=False)
            runs = [owner.submit(join, path) for owner, path in zip(owners, invitations.values(), strict=True)]
            return [run.result() for run in runs][-1]

        ours()  # for the imports
        seconds, results = in_turn({"ours": ours, "MPyC": lambda: fit_on_shares(*SMALL, owners=3)}, 5)
    theirs, x = results["MPyC"]
    expected = np.linalg.lstsq(*problem(*SMALL))[0]
    figure(f"50,000 × 15: the study {seconds['ours']:.2f} s, {difference(results['ours'], expected):.0e} from NumPy")
    figure(f"50,000 × 15: MPyC {theirs:.1f} s, {difference(x, expected):.0e} from NumPy")
    target("MPyC / the study", theirs / seconds["ours"], at_least=20)


def write_shares(folder, rows):
    frame, paths = pl.read_csv(write(folder / "whole.csv", rows, 0)), [folder / f"{owner}.csv" for owner in OWNERS]
    for number, path in enumerate(paths):
        share_of(frame, number).write_csv(path)
    return paths


def against_pandas(folder):
    tables = write_shares(folder, 1_000_000)
    contenders = {
        "study": lambda: study(folder, tables, FLAGS),
        "peer": lambda: np.array(json.loads(subprocess.check_output([sys.executable, "-c", PEER, *tables]))),
    }
    seconds, results = in_turn(contenders, 3)
    result, peak = results["study"]
    figure(f"a million × 30, from cold: the study {seconds['study']:.1f} s, the peer {seconds['peer']:.1f} s")
    target("the study / pandas and statsmodels", seconds["study"] / seconds["peer"], at_most=1.5)
    target("difference from the peer", difference(numbers(result), results["peer"]), at_most=1e-9)
    large = write_shares(folder, 10_000_000)
    large_seconds, (_, large_peak) = timed(lambda: study(folder, large, FLAGS))
    figure(f"a seat's peak memory: {peak / 1e6:.0f} MB")
    figure(f"ten million rows: {large_seconds:.0f} s, and a peak of {large_peak / 1e6:.0f} MB")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name, master(Path(name), workers=2):
        against_mpyc(Path(name))
        against_pandas(Path(name))
    finish()
