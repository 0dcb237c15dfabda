"""Secret row transforms, by name."""

from .base import Transform
from .mix import Mix

ORTHONORMAL: dict[str, type[Transform]] = {"mix": Mix}
