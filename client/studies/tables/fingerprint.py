"""A table's fingerprint, by which a seat that resumes knows that its table is the same. Journals store it."""

from collections.abc import Iterable

import numpy as np
import xxhash

from orthofit.client.inputs.tables.cells.scan import Scan
from orthofit.client.inputs.tables.table import Floats
from orthofit.common import wire


def take_fingerprint(scan: Scan, description: object, labels: Iterable[Floats] = ()) -> str:
    """It changes with any parsed value, and with `description`, which must be data that the wire can carry.

    Each column has a hash of its own, so that the sizes of the pieces that it was read in do not matter.
    `labels` has the digests of the columns whose cells the scan holds only as positions.
    """
    hashes = [xxhash.xxh3_128() for _ in scan.columns]
    for piece in scan.spill:
        for digest, values, column in zip(hashes, piece[1:], scan.columns.values(), strict=True):
            # A NaN has many bit patterns, and no parsed value is infinite.
            digest.update(np.where(np.isnan(values), np.inf, values).data if column.missing else values.data)
    levels = [column.levels.names for column in scan.columns.values()]
    digests = [digest.digest() for digest in hashes]
    digests += [xxhash.xxh3_128_digest(each.tobytes()) for each in labels]
    digests += [f"{name} * {each.scale!r}".encode() for name, each in scan.columns.items() if each.scale != 1]
    return xxhash.xxh3_128_hexdigest(wire.pack([description, levels, digests]))
