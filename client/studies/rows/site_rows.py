"""A site's rows under the pooled table's names and levels."""

from collections.abc import Iterator, Set
from dataclasses import dataclass, replace

import numpy as np

from orthofit.client.inputs.tables.formulas.operations import Categories
from orthofit.client.inputs.tables.formulas.parts import Values
from orthofit.client.inputs.tables.rows import ScannedRows, ValueChunk


@dataclass
class SiteRows(ScannedRows):
    """A site's rows. With owner effects they get one more column, whose name and level `owner` holds."""

    owner: tuple[str, int] | None = None

    def chunks(self, width: int) -> Iterator[ValueChunk]:
        for chunk in super().chunks(width):
            yield replace(chunk, values=self._with_owner(chunk.values, len(chunk.row_numbers)))

    def drop_levels(self, name: str, absent: Set[str]) -> None:
        levels, codes = self.coding[name]
        kept = [level for level in levels if level not in absent]
        places = {level: place for place, level in enumerate(kept)}
        new_codes = np.array([*(places.get(level, -1) for level in levels), -1])
        self.coding[name] = kept, new_codes[codes]
        if self.owner and self.owner[0] == name:
            self.owner = name, int(new_codes[self.owner[1]])

    def _with_owner(self, values: Values, height: int) -> Values:
        if self.owner is None:
            return values
        name, code = self.owner
        return {**values, name: Categories(np.full(height, code), self.coding[name][0])}
