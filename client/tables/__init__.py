"""Tables as people save them, turned into the rows of a regression."""

from .design import Design, Recipe, load_design
from .options import ModelSpec, ReadOptions

__all__ = ["Design", "ModelSpec", "ReadOptions", "Recipe", "load_design"]
