"""The owner's processor time for a whole `lstsq`, beside solving the normal equations on the spot.

Each time is the median of three runs. Under 512 columns the rotation of --hide model is a dense matrix, so that mode
saves nothing there.
"""

import statistics
import time

from end_to_end import normal_equations
from harness import difference, figure, finish, problem, running_cluster, target

from orthofit.client import lstsq

# Each shape, with the most that --hide model may cost.
SHAPES = {(2**17, 250): None, (2**17, 500): None, (2**16, 750): None, (2**16, 1000): None}
SHAPES |= {(2**15, 1500): 1, (2**16, 2000): 0.5}


def compare(cluster, rows, columns, most):
    a, b = problem(rows, columns)
    contenders = {
        "local": lambda: normal_equations(a, b),
        "model": lambda: lstsq(a, b, master=cluster, hide="model", tol=1e-10).x,
        "rows": lambda: lstsq(a, b, master=cluster, hide="rows", tol=1e-10).x,
    }
    runs, found = {name: [] for name in contenders}, {}
    for name, work in list(contenders.items()) * 3:
        start = time.process_time()
        found[name] = work()
        runs[name].append(time.process_time() - start)
    local, model, shown = map(statistics.median, runs.values())
    shape = f"{rows:,} × {columns:,}"
    figure(
        f"{shape}: normal equations {local:.2f} s, --hide model {model:.2f} s ({model / local:.2f}), "
        f"--hide rows {shown:.2f} s ({shown / local:.2f})"
    )
    if most:
        target(f"{shape}: --hide model / the normal equations", model / local, at_most=most)
        target(f"{shape}: difference from those", difference(found["model"], found["local"]), at_most=1e-9)


with running_cluster(2) as cluster:
    for shape, most in SHAPES.items():
        compare(cluster, *shape, most)
finish()
