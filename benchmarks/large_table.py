"""`orthofit fit` on a CSV file of over 4 GB, and on a tenth of it. It needs 16 GB free in TMPDIR.

The larger table takes five passes of `mix` and the smaller one four, so ten times the rows take more than ten times as
long.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl
from harness import difference, figure, finish, memory, output_and_peak, running_cluster, target

COLUMNS, PIECE_ROWS, PIECES = 49, 101_000, 100  # 4.04 GB as float64


def write(path, pieces):
    """Returns the exact coefficients, from normal equations that are summed on the way."""
    rng, gram = np.random.default_rng(0), 0
    with path.open("wb") as file:
        for piece in range(pieces):
            rows = rng.standard_normal((PIECE_ROWS, COLUMNS + 1))
            rows[:, -1] += 3 + rows[:, :-1].sum(axis=1)
            rows = np.column_stack([np.ones(PIECE_ROWS), rows.round(6)])
            gram += rows.T @ rows
            frame = pl.DataFrame(rows[:, 1:], [*(f"x{j}" for j in range(COLUMNS)), "y"])
            frame.write_csv(file, include_header=piece == 0)
    os.sync()
    return np.linalg.solve(gram[:-1, :-1], gram[:-1, -1])


def fit(pieces):
    with tempfile.TemporaryDirectory() as folder, running_cluster(2) as cluster:
        path = Path(folder) / "table.csv"
        expected, start = write(path, pieces), time.perf_counter()
        command = [
            Path(sys.executable).with_name("orthofit"),
            "fit",
            path,
            "--target",
            "y",
            "--json",
            "--master",
            cluster.url,
        ]
        variables = {**os.environ, "ORTHOFIT_OWNER_TOKEN": cluster.owner_token}
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, env=variables) as process:
            output, owner = output_and_peak(process)
        found = json.loads(output)
        seconds, master = time.perf_counter() - start, memory(cluster.master_pid)
        phases = ", ".join(f"{name} {value:.1f}" for name, value in found["seconds"].items())
        figure(f"{path.stat().st_size / 1e9:.2f} GB, {found['rows_used']:,} rows: {seconds:.1f} s ({phases})")
    target(
        "error of the coefficients",
        difference(np.array(list(found["coefficients"].values())), expected),
        at_most=1e-9,
    )
    target("the owner's peak memory, GB", owner / 1e9, at_most=1)
    target("the master's peak memory, GB", master / 1e9, at_most=1)
    return seconds


small = fit(PIECES // 10)
target("time for ten times the rows", fit(PIECES) / small, at_most=12)
finish()
