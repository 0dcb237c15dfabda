"""The data owner's side of orthofit. The names in `__all__` are public; every submodule is internal."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..common.errors import InputError, OrthofitError, OrthofitWarning
    from .api import Solution, encode, lstsq
    from .cluster import LocalCluster
    from .model import Model
    from .regression import fit
    from .report import Fit

__all__ = [
    "Fit",
    "InputError",
    "LocalCluster",
    "Model",
    "OrthofitError",
    "OrthofitWarning",
    "Solution",
    "encode",
    "fit",
    "lstsq",
]

# Loaded on first use, so that nobody waits for polars or scikit-learn who does not need them.
_HOMES = {
    "Fit": ".report",
    "Model": ".model",
    "fit": ".regression",
    "InputError": "..common.errors",
    "LocalCluster": ".cluster",
    "OrthofitError": "..common.errors",
    "OrthofitWarning": "..common.errors",
    "Solution": ".api",
    "encode": ".api",
    "lstsq": ".api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return __all__
