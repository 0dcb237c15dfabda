"""The audit of the column rotation: does the Gram matrix of --hide model show more than its eigenvalues?

Under a uniformly random rotation, its eigenvectors are uniformly random too. The hardest table for a fast rotation has
eigenvectors that start on very few columns, as those of nearly equal columns do.
"""

import math

import numpy as np

from orthofit.client.encoding.keystream import Keystream
from orthofit.client.encoding.rotation import Rotation
from orthofit.common.blocks import Array

WIDTHS = (200, 600, 2000, 4000)
_PAIRS = 16


def twins(rng: np.random.Generator, width: int) -> Array:
    """Features and a target. Some pairs of features are nearly equal, each pair twice as nearly as the one before."""
    table = rng.standard_normal((2 * width + 100, width + 1))
    table[:, :_PAIRS] = table[:, _PAIRS : 2 * _PAIRS] + table[:, :_PAIRS] / 2.0 ** np.arange(4, 4 + _PAIRS)
    return table


def sparse_axes(features: Array) -> float:
    """The kurtosis of the entries of the weakest eigenvectors, in standard errors from that of random directions."""
    width = features.shape[1]
    axes = np.linalg.eigh(features.T @ features)[1][:, :_PAIRS] * math.sqrt(width)
    return float(abs(np.mean(axes**4) - 3 * width / (width + 2)) / math.sqrt(24 / axes.size))


def weakly_turned(features: Array, passes: int, seed: int | None = None) -> Array:
    turned = features.copy()
    Rotation.draw(Keystream(seed), features.shape[1], passes).turn_rows(turned)
    return turned
