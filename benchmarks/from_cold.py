"""`orthofit fit` on CSV files with its own cluster, against pandas and statsmodels, each from a cold start.

About half of orthofit's time, or more, goes to starting the processes and reading the file.
"""

import json
import subprocess
import tempfile
from pathlib import Path

from csv_tables import COMMAND, model_flags, numbers, peer, write
from harness import difference, figure, finish, in_turn, target


def compare(folder, rows, family, most_time, repeats):
    table, name = write(folder / "table.csv", rows, 0), f"{family}, {rows:,} rows"
    command = [COMMAND, "fit", table, *model_flags(family), "--json"]
    contenders = {
        "ours": lambda: json.loads(subprocess.run(command, capture_output=True, check=True).stdout),
        "peer": lambda: peer(table, family),
    }
    seconds, results = in_turn(contenders, repeats)
    phases = ", ".join(f"{phase} {value:.1f}" for phase, value in results["ours"]["seconds"].items())
    figure(f"{name}: {seconds['ours']:.1f} s ({phases}), the peer {seconds['peer']:.1f} s")
    target(f"{name}: time / the peer's", seconds["ours"] / seconds["peer"], at_most=most_time)
    target(f"{name}: difference from the peer", difference(numbers(results["ours"]), results["peer"]), at_most=1e-7)


with tempfile.TemporaryDirectory() as folder:
    compare(Path(folder), 1000, "gaussian", 0.65, 5)
    compare(Path(folder), 1_000_000, "gaussian", 0.65, 3)
    compare(Path(folder), 500_000, "binomial", 0.9, 3)
finish()
