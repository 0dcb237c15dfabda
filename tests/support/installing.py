"""New virtual environments that borrow this one's dependencies, which saves a minute each.

A folder named in a .pth file does not have its own .pth files run, so the editable orthofit is not borrowed.
"""

import subprocess
import sysconfig
import venv
from pathlib import Path

ROOT = Path(__file__).parents[2]


def new_environment(folder):
    venv.create(folder, symlinks=True)
    (packages,) = folder.glob("lib/python*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    return folder / "bin"


def pip_install(scripts, requirement):
    options = ["--quiet", "--no-deps", "--no-build-isolation", "--ignore-installed", "--no-index"]
    subprocess.run([scripts / "python", "-m", "pip", "install", *options, requirement], check=True)
