"""Tables as people save them, turned into the rows of a regression.

A table passes through three stages, each with a folder:

    formats/    a file or a data frame becomes a `Table` of raw cells
    cells/      the cells are parsed into float64, once, and kept in a `Spill`
    formulas/   the parsed columns become the columns of the design matrix

On the way, `translated` applies the user's `dictionary` to the raw cells, and `selection` leaves out the parsed rows
that fail a filter. `load_design` runs all of it for a fit, and returns a `Design`. What the fit learnt about the table
is its `Recipe`, which builds the same columns from a new table for a prediction.

Imports run one way. `names`, `missing`, `dictionary`, `options`, `table` and `spill` are the base. `formats` and
`cells` build on them, `formulas` on those, and the other modules here on all of it.
"""

from .design import Design, load_design
from .options import ModelSpec, ReadOptions
from .recipe import Recipe

__all__ = ["Design", "ModelSpec", "ReadOptions", "Recipe", "load_design"]
