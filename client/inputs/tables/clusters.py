"""The columns that group rows into clusters or strata. They may have a different value in every row."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import xxhash

from .cells.identifiers import IdentifierParser
from .cells.scan import MakeParser
from .formulas.operations import Categories
from .formulas.roles import Roles
from .rows import ScannedRows
from .table import Flags, Floats, Integers


def _digest(texts: Sequence[bytes]) -> Floats:
    return np.frombuffer(b"".join(map(xxhash.xxh3_128_digest, texts)), "V16")


def cluster_parsers(roles: Roles) -> dict[str, MakeParser]:
    """A column that is in the model or a filter too is parsed as that needs it. Any other is compared as text."""
    in_model = {*roles.model_columns(), *roles.filter_columns()}
    return {name: partial(IdentifierParser, digest=_digest) for name in roles.groupings() if name not in in_model}


def number_clusters(rows: ScannedRows, names: Sequence[str], weights: str | None) -> list[Integers]:
    """For each way of clustering, every complete row's cluster, counted from 0. A row of weight zero has -1.

    Two columns give three ways, of which the last is their intersection.
    """
    pieces: list[list[Floats]] = [[np.empty(0)] for _ in range(len(names) + 1)]
    for chunk in rows.complete_chunks(1):
        for piece, name in zip(pieces, names, strict=False):
            values = chunk.values[name]
            piece.append(np.array(values.codes if isinstance(values, Categories) else values, np.float64))
        pieces[-1].append(np.ones(len(chunk.row_numbers)) if weights is None else np.array(chunk.values[weights]))
    *columns, weight = map(np.concatenate, pieces)
    counted, ways = weight > 0, []
    for name, values in zip(names, columns, strict=True):
        parser = rows.scan.columns[name]
        labels = parser.digests()[values.astype(np.int64)] if isinstance(parser, IdentifierParser) else values
        ways.append(renumber(labels, counted))
    if len(ways) == 2:
        ways.append(renumber(ways[0] * len(counted) + ways[1], counted))
    return ways


def renumber(labels: Floats | Integers, counted: Flags) -> Integers:
    """Number the different labels of the counted rows from 0. The other rows get -1."""
    numbers = np.full(len(labels), -1)
    numbers[counted] = np.unique(labels[counted], return_inverse=True)[1]
    return numbers
