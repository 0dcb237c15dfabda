"""The C kernels, or None where no compiler was at hand during installation."""

import importlib
import sys
from typing import Any

# How to get the kernels, for messages that say that they are missing.
WAY_OUT = (
    "Microsoft's compiler cannot build them, so for large tables install orthofit in WSL or on Linux."
    if sys.platform == "win32"
    else "Install GCC or Clang and Python's headers (on Debian, gcc and python3-dev), then install orthofit again."
)

try:
    kernels: Any = importlib.import_module("._kernels", __package__)
except ImportError:
    kernels = None
