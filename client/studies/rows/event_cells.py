"""The cells that a Cox model adds to those of its terms.

Its gradient adds up the rows that have the event, so each of the terms' cells is counted among those too. Its sums run
over risk sets, so those are counted like rows, and no sum over one of them leaves. And a stratum takes its rows out of
all other risk sets as a filter would, so the rows outside a site's largest stratum are a cell.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from orthofit.client.inputs.tables.follow_up import FollowUp
from orthofit.client.inputs.tables.formulas.roles import Roles
from orthofit.client.inputs.tables.rows import ScannedRows
from orthofit.client.inputs.tables.table import Integers
from orthofit.client.studies.guards import wording
from orthofit.client.studies.guards.cells import Census
from orthofit.client.studies.protocol.requests import Refusal

from .risk_sets import RiskSets


@dataclass(frozen=True)
class EventCells:
    """In order: the events, those in each cell of the `census`, the risk sets, and any rows that strata set apart."""

    census: Census
    roles: Roles

    @classmethod
    def of(cls, census: Census, roles: Roles) -> Self:
        """Without the event's own cells, which would be empty or hold all events."""
        cells = [each for each in census.cells if each.crossing.factors != (roles.target,)]
        return cls(Census(cells, [each for each in census.measures if each[0] != roles.target.text]), roles)

    def count(self, rows: ScannedRows, follow_up: FollowUp, enough: int) -> Integers:
        events, cells = self.census.count(rows, self.roles.weights, enough, among=follow_up.events)
        sizes = np.bincount(follow_up.strata[follow_up.strata >= 0])
        apart = [sizes.sum() - sizes.max(initial=0)] * bool(self.roles.strata)
        return np.array([events, *cells, len(RiskSets.of(follow_up).times), *apart], np.int64)

    def refusal(self, position: int, own: Integers, min_cell: int) -> Refusal:
        """For the cell at this position. `own` has this seat's counts."""
        cells = sum(self.census.sizes)
        if position == 0:
            return wording.few_events(self.roles.target.text, min_cell)
        if position <= cells:
            own_thin = self.census.thin(own[1 : 1 + cells], min_cell)
            return wording.thin_events(self.census.locate(position - 1).term, min_cell, own_thin)
        if position == cells + 1:
            return wording.few_risk_sets(min_cell)
        return wording.thin_cell(f"strata({', '.join(self.roles.strata)})", min_cell)
