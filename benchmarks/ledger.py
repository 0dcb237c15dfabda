"""What admission costs once the ledger is long, on a million rows x 30 over three running sites.

One network first answers 1,000 questions, each with a filter of its own. A least-squares question with a new filter is
then timed there. Its peer is a network with one earlier question, which is asked again and so needs no comparing.
"""

import itertools
import tempfile
import warnings
from pathlib import Path

import pandas as pd
from csv_tables import write
from harness import figure, finish, in_turn, memory, target
from networks import MODELS, serving
from seats import master

EARLIER = 1000


def filters(table):
    """Each keeps most rows, and all differ by thousands."""
    sample = pd.read_csv(table, nrows=20_000).drop(columns=["y", "ill"])
    sample = sample.loc[:, sample.nunique() > 10_000]
    for share in itertools.count(1):
        yield from (f"{name} > {cut:.4f}" for name, cut in sample.quantile(0.01 + share / 400).items())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder, master(folder := Path(folder)):
        tables = [write(folder / f"site{seed}.csv", 333_334, seed) for seed in range(3)]
        with serving(folder, tables) as (used, sites), serving(folder, tables) as (new, _):
            wheres = filters(tables[0])
            for where in itertools.islice(wheres, EARLIER):
                used.fit(formula="y ~ 1", where=where, timeout=60)
            repeated = next(wheres)
            new.fit(**MODELS["gaussian"], where=repeated)
            contenders = {
                "admitted": lambda: used.fit(**MODELS["gaussian"], where=next(wheres), timeout=60),
                "repeated": lambda: new.fit(**MODELS["gaussian"], where=repeated),
            }
            seconds, _ = in_turn(contenders, 9)
            figure(f"after {EARLIER:,} questions {seconds['admitted']:.2f} s, and repeated {seconds['repeated']:.2f} s")
            figure(f"a site's peak memory: {memory(sites[0].pid) / 1e6:.0f} MB")
            target("admission / the question", seconds["admitted"] / seconds["repeated"] - 1, at_most=0.5)
    finish()
