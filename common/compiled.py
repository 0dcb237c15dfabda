"""The C kernels, or None where no compiler was at hand during installation."""

import importlib
from typing import Any

try:
    kernels: Any = importlib.import_module("._kernels", __package__)
except ImportError:
    kernels = None
