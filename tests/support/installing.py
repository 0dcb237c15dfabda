"""Wheels, and new virtual environments that borrow this one's packages, which saves a minute each."""

import importlib.metadata
import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

from packaging.requirements import Requirement

ROOT = Path(__file__).parents[2]
_SOURCES = "pyproject.toml", "README.md", "cli", "client", "common", "experiments", "server", "worker"


def copy_source(source, target):
    """Without what an install for development has built there."""
    if source.is_dir():
        shutil.copytree(source, target, ignore=shutil.ignore_patterns("__pycache__", "*.so"))
    else:
        shutil.copy(source, target)


def build_wheel(folder, **variables):
    """By way of the source distribution, so a file that either lacks is missed."""
    (folder / "source").mkdir(parents=True)
    for name in _SOURCES:
        copy_source(ROOT / name, folder / "source" / name)
    command = [sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, folder / "source"]
    done = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    shutil.rmtree(folder / "source")
    (wheel,) = folder.glob("*.whl")
    return wheel


def _new_environment(folder, requirement, *, build_tools):
    """Returns its site-packages. A folder named in a .pth file does not have its own .pth files run, so borrowing
    the build tools in that way does not bring the editable orthofit along."""
    venv.create(folder, symlinks=True)
    (packages,) = folder.glob("lib/python*/site-packages")
    borrowed = packages / "borrowed.pth"
    borrowed.write_text(sysconfig.get_path("purelib") if build_tools else "")
    pip = [sys.executable, "-m", "pip", "--python", folder / "bin/python"]
    options = ["--quiet", "--no-deps", "--no-build-isolation", "--ignore-installed", "--no-index"]
    subprocess.run([*pip, "install", *options, requirement], check=True)
    borrowed.unlink()
    return packages


def _needed(distribution, extras, seen):
    """The installed distributions that pip would bring along with this one."""
    for requirement in map(Requirement, distribution.requires or []):
        applies = not requirement.marker or any(requirement.marker.evaluate({"extra": e}) for e in ("", *extras))
        if applies and (key := (requirement.name, *sorted(requirement.extras))) not in seen:
            seen.add(key)
            found = importlib.metadata.distribution(requirement.name)
            assert requirement.specifier.contains(found.version, prereleases=True), f"{requirement} is not installed"
            yield found
            yield from _needed(found, requirement.extras, seen)


def install(requirement, folder):
    """Install orthofit with no extras in a new environment, and return the folder of its commands.

    The environment gets links to the packages that orthofit's own metadata asks for, and to no others.
    """
    packages = _new_environment(folder, requirement, build_tools=not str(requirement).endswith(".whl"))
    (orthofit,) = importlib.metadata.distributions(path=[str(packages)])
    for distribution in _needed(orthofit, (), set()):
        for name in {file.parts[0] for file in distribution.files} - {"..", "__pycache__"}:
            if not (packages / name).exists():
                (packages / name).symlink_to(distribution.locate_file(name))
    return folder / "bin"
