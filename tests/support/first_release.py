"""A release's own code, from the repository's history."""

import subprocess
import sys

import pytest

from .installing import ROOT

# The working tree's compiled kernels are not that release's.
_MAIN = """
import sys
sys.path.insert(0, sys.argv.pop(1))
sys.modules["orthofit.common._kernels"] = None
from orthofit.cli import main
assert main.__file__.startswith(sys.path[0])
main.main()
"""


def unpack_release(folder, release):
    """Put its package into the folder."""
    archive = subprocess.run(["git", "archive", release], cwd=ROOT, capture_output=True, check=True)
    (folder / "orthofit").mkdir(parents=True)
    subprocess.run(["tar", "x", "-C", folder / "orthofit"], input=archive.stdout, check=True)


def first_release(folder, release="adfda3a"):
    """The words that run its `orthofit` command."""
    try:
        unpack_release(folder, release)
    except (FileNotFoundError, subprocess.CalledProcessError):
        pytest.skip(f"this copy lacks the history that holds release {release}")
    return [sys.executable, "-P", "-c", _MAIN, str(folder)]
