"""Numbers in single precision, as Stata stores them by default.

0.2 in single precision is 0.200000003 in double. It would fail `dose <= 0.2`, and differ from another site's 0.2.
So a column of typed decimals is read as those decimals. A column of computed values is read as it is stored.
"""

import re

import numpy as np
from numpy.typing import NDArray

from orthofit.client.inputs.tables.table import Floats

Singles = NDArray[np.float32]

_SAMPLE_CELLS = 256
_CELLS_IN_CACHE = 2**14
# For each sign and exponent: the largest power of ten whose reciprocal exceeds the gap between neighbouring singles.
# No two multiples of that reciprocal then round to the same single. Powers above 1e22 are not exact.
_SCALES = np.tile([float(10 ** min(len(str(2 ** max(150 - exponent, 0))) - 1, 22)) for exponent in range(256)], 2)


def _nearest_decimals(values: Singles) -> Floats:
    scales = _SCALES.take(values.view(np.uint32) >> 23)
    return np.asarray(np.rint(values * scales) / scales)


def look_typed(values: Singles) -> bool:
    """Whether a sample's values are nearly all short decimals, or often repeat."""
    sample = values[:: len(values) // _SAMPLE_CELLS + 1]
    sample = sample[np.isfinite(sample)]
    short = np.count_nonzero(_nearest_decimals(sample).astype(np.float32) == sample)
    return bool(short >= 0.9 * len(sample) or 2 * len(np.unique(sample)) <= len(sample))


def as_decimals(values: Singles) -> Floats:
    """Each value as the decimal of up to about seven digits that it stands for. If it has none, it stays as it is."""
    wide = values.astype(np.float64)
    for start in range(0, len(values), _CELLS_IN_CACHE):
        piece = values[start : start + _CELLS_IN_CACHE]
        if (piece != np.rint(piece)).any():
            decimals = _nearest_decimals(piece)
            np.copyto(wide[start : start + _CELLS_IN_CACHE], decimals, where=decimals.astype(np.float32) == piece)
    return wide


def is_stored_single(level: str) -> bool:
    """Whether a level names a short decimal as single precision stores it, as "0.20000000298023224" does."""
    if not re.fullmatch(r"-?\d{1,7}\.\d{9,}(e-\d+)?", level):
        return False
    single = np.array([level], np.float32)
    return bool(float(single[0]) == float(level) != as_decimals(single)[0])
