"""The cells of a study's filter. The rows that it leaves out would show in the difference from a fit of all rows.

They are counted among the rows that the model could use, before the filter. One cell has the rows that it rejects.
The others are the ways in which its comparisons of one column can come out.
"""

from collections.abc import Sequence

import numpy as np

from orthofit.client.inputs.tables.cells.scan import Scan
from orthofit.client.inputs.tables.formulas.expression import Expression
from orthofit.client.inputs.tables.formulas.filters import FALSE, TRUE, UNKNOWN, conditions
from orthofit.client.inputs.tables.formulas.parts import Part
from orthofit.client.inputs.tables.selection import Selection
from orthofit.client.inputs.tables.table import Integers
from orthofit.common.errors import LimitError

from .classify import find_cuts

MOST_CUTS = 12  # on one column


def cuts_by_column(where: Expression) -> list[list[Part]]:
    cuts = dict.fromkeys([*(each for each in conditions(where.part) if each.columns), *find_cuts(where.part)])
    by_column = [[cut for cut in cuts if name in cut.columns] for name in dict.fromkeys(where.columns)]
    if max(map(len, by_column)) > MOST_CUTS:
        raise LimitError(f"in a study, --where can compare one column {MOST_CUTS} times at most. Use `in [...]`")
    return by_column


def count_filter_cells(
    selection: Selection, where: Expression, scan: Scan, needed: Sequence[str], weights: str | None
) -> Integers:
    """A row counts if it has a value in all the columns `needed`, and a positive weight."""
    places, groups = {name: at for at, name in enumerate(scan.columns, 1)}, cuts_by_column(where)
    rejected, counts = 0, [np.zeros(2 ** len(cuts), np.int64) for cuts in groups]
    for judged in selection.pieces(scan):
        counted = ~np.isnan(judged.piece[[places[name] for name in needed]]).any(axis=0)
        if weights is not None:
            counted &= judged.piece[places[weights]] * scan.columns[weights].scale > 0
        rejected += int(np.count_nonzero(counted & (judged.truth() == FALSE)))
        for count, cuts in zip(counts, groups, strict=True):
            outcomes = np.array([judged.truth(cut) for cut in cuts])
            cells = 2 ** np.arange(len(cuts)) @ (outcomes == TRUE)
            count += np.bincount(cells[counted & (outcomes != UNKNOWN).all(axis=0)], minlength=len(count))
    return np.concatenate([[rejected], *counts])
