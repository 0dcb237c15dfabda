"""The data owner's side of orthofit. `__all__` here and in `sketching` is public; all else is internal.

The files at this level are the entry points. Each hands its work to the pipeline in `solvers`, to
`studies` or to `networks`. Their stages live in the other folders. docs/architecture.md has the map.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from orthofit.common.errors import InputError as InputError
    from orthofit.common.errors import OrthofitError as OrthofitError
    from orthofit.common.errors import OrthofitWarning as OrthofitWarning

    from .estimator import CodedRegressor as CodedRegressor
    from .matrices import Solution as Solution
    from .matrices import encode as encode
    from .matrices import lstsq as lstsq
    from .matrices import matmul as matmul
    from .network import LocalNetwork as LocalNetwork
    from .network import Network as Network
    from .regression import fit as fit
    from .remote.cluster import LocalCluster as LocalCluster
    from .results.fit import Fit as Fit
    from .results.model import Model as Model
    from .study import create_study as create_study
    from .study import join_study as join_study

# Loaded on first use, so that nobody waits for polars or scikit-learn who does not need them.
_HOMES = {
    **dict.fromkeys(("InputError", "OrthofitError", "OrthofitWarning"), "orthofit.common.errors"),
    **dict.fromkeys(("Solution", "encode", "lstsq", "matmul"), ".matrices"),
    **dict.fromkeys(("create_study", "join_study"), ".study"),
    **dict.fromkeys(("LocalNetwork", "Network"), ".network"),
    "CodedRegressor": ".estimator",
    "Fit": ".results.fit",
    "LocalCluster": ".remote.cluster",
    "Model": ".results.model",
    "fit": ".regression",
}


def __getattr__(name: str) -> Any:
    if name == "__all__":  # `import *` loads every name listed here, and scikit-learn is optional
        try:
            __getattr__("CodedRegressor")
        except ImportError:
            return sorted(_HOMES.keys() - {"CodedRegressor"})
        return sorted(_HOMES)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return sorted(_HOMES)
