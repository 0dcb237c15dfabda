"""The owner's processor time for a whole `lstsq`, beside solving the normal equations on the spot."""

import statistics
import time

from end_to_end import normal_equations
from harness import figure, problem, running_cluster

from orthofit.client import lstsq


def processor_seconds(work, *arguments, **options):
    runs = []
    for _ in range(3):
        start = time.process_time()
        work(*arguments, **options)
        runs.append(time.process_time() - start)
    return statistics.median(runs)


with running_cluster(2) as cluster:
    for columns in (100, 500, 1000, 2000):
        a, b = problem(2**17, columns)
        local = processor_seconds(normal_equations, a, b)
        rows = processor_seconds(lstsq, a, b, master=cluster, hide="rows", tol=1e-10)
        figure(f"2^17 × {columns}: normal equations {local:.2f} s, --hide rows {rows:.2f} s, ratio {rows / local:.2f}")
