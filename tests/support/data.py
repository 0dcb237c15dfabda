"""Generated problems, and comparisons."""

import numpy as np

from orthofit.client import encode
from orthofit.experiments.simulation import Simulation


def problem(rows=4000, columns=12, seed=0):
    rng = np.random.default_rng(seed)
    a = rng.standard_normal((rows, columns))
    return a, a @ rng.uniform(1, 2, columns) + rng.standard_normal(rows)


def relative_error(found, expected):
    return np.max(np.abs(np.asarray(found, float) / np.asarray(expected, float) - 1))


def stacked(encoded):
    return np.vstack([np.column_stack(block) for block in encoded.blocks])


def simulation(a, b, blocks=8, seed=0, **options):
    encoded = encode(a, b, blocks=blocks, seed=seed, **options)
    return Simulation(
        stacked(encoded), blocks, options.get("hide", "all") == "all", np.random.default_rng(seed)
    ), encoded.key


def write_csv(path, a, b, names=None):
    names = names or [f"x{j}" for j in range(a.shape[1])]
    np.savetxt(path, np.column_stack([a, b]), "%.17g", ",", header=",".join([*names, "y"]), comments="")
    return path


def excess_kurtosis(values):
    return np.mean(values**4) / np.mean(values**2) ** 2 - 3
