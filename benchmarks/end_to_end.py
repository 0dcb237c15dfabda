"""From arrays in memory to coefficients, beside the peers. Both clusters are running already.

The master has no state folder, and its two workers are processes that it reaches over HTTP. Dask's time includes
scattering the data. Most of orthofit's upload runs beside the masking, and so counts as encoding. Solving includes the
workers' downloads.

Some hosts are slow to touch memory that has been idle, which orthofit does in three roles and NumPy in one. So the
narrow table is also measured with memory warmed before each run.

At 1,000 columns, over half of the time goes to the triangular product that whitens every row. That product is half the
arithmetic of NumPy's whole QR, and --hide model leaves it out.
"""

import logging
import warnings

import dask.array as da
import numpy as np
import scipy.linalg
from distributed import Client
from harness import (
    difference,
    figure,
    finish,
    in_turn,
    memory,
    problem,
    reset_peak,
    running_cluster,
    target,
    warm_memory,
)

from orthofit.client import lstsq


def normal_equations(a, b):
    return scipy.linalg.solve(a.T @ a, a.T @ b, assume_a="pos")


def with_dask(client, a, b):
    def spread(array):
        pieces = np.array_split(array, 8)
        futures = client.scatter(pieces, hash=False)
        return da.concatenate([da.from_delayed(f, p.shape, p.dtype) for f, p in zip(futures, pieces, strict=True)])

    return da.linalg.lstsq(spread(a), spread(b))[0].compute()


def compare(cluster, client, shape, repeats):
    a, b = problem(*shape)

    def measured(work):
        def run():
            reset_peak()
            return work(), memory() / a.nbytes

        return run

    contenders = {
        "orthofit": lambda: lstsq(a, b, master=cluster, tol=1e-10),
        "numpy.linalg.lstsq": lambda: np.linalg.lstsq(a, b)[0],
        "normal equations": lambda: normal_equations(a, b),
        **({"Dask": lambda: with_dask(client, a, b)} if client else {}),
    }
    seconds, results = in_turn({name: measured(work) for name, work in contenders.items()}, repeats)
    print(f"{shape[0]:,} × {shape[1]}, medians of {repeats}")
    for name, (found, peak) in results.items():
        error = difference(getattr(found, "x", found), results["numpy.linalg.lstsq"][0])
        figure(f"{name}: {seconds[name]:.2f} s, {error:.0e} from NumPy, this process's peak {peak:.2f} × the data")
    solution, peak = results["orthofit"]
    figure(
        f"{solution.rounds} rounds; " + ", ".join(f"{name} {value:.2f} s" for name, value in solution.seconds.items())
    )
    target("the owner's peak memory / the data", peak, at_most=2.5)
    pair = {name: contenders[name] for name in ("orthofit", "numpy.linalg.lstsq")}
    if client:
        ours, numpy = in_turn(pair, repeats, warm_memory)[0].values()
        figure(f"with memory warmed before each run: {ours:.2f} s and {numpy:.2f} s, ratio {ours / numpy:.2f}")
    return {name: seconds["orthofit"] / value for name, value in seconds.items()}


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="distributed")
    with running_cluster(2) as cluster:
        settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None, "silence_logs": logging.ERROR}
        with Client(host="127.0.0.1", **settings) as client:
            ratios = compare(cluster, client, (2**20, 100), 5)
        target("orthofit / NumPy", ratios["numpy.linalg.lstsq"], at_most=0.45)
        target("orthofit / Dask", ratios["Dask"], at_most=0.5)
        target("orthofit / NumPy", compare(cluster, None, (2**17, 1000), 3)["numpy.linalg.lstsq"], at_most=0.6)
        figure(f"the master's peak memory: {memory(cluster.master_pid) / 1e6:.0f} MB")
    finish()
