"""Prints each direct dependency, those of the extras too, pinned to its lower bound. `make lowest` installs these.

Platform markers are left out, since the tests that imitate Windows use its dependencies too.
"""

import re
import tomllib
from pathlib import Path

PROJECT = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]


def lower_bounds():
    """Each dependency's name and its lowest version."""
    bounds = {}
    for group in (PROJECT["dependencies"], *PROJECT["optional-dependencies"].values()):
        for requirement in group:
            found = re.match(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", requirement)
            if not found:
                raise SystemExit(f'error: "{requirement}" in pyproject.toml has no lower bound')
            bounds[found[1]] = found[2]
    return bounds


if __name__ == "__main__":
    for name, version in lower_bounds().items():
        print(f"{name}=={version}")
