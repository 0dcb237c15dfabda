"""Installed as users install it, and run beside files that could shadow its folders."""

import json
import subprocess
import sys

import numpy as np
import pytest

from support.data import problem, relative_error, write_csv
from support.installing import ROOT, new_environment, pip_install
from support.processes import environment


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installed_package_runs_the_main_job(tmp_path, source):
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    requirement, scripts = f"git+file://{ROOT}", new_environment(tmp_path / "venv")
    if source == "wheel":
        subprocess.run(["git", "clone", "-q", ROOT, tmp_path / "clone"], check=True)
        build = [sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, tmp_path / "clone"]
        subprocess.run(build, check=True, capture_output=True)
        (requirement,) = tmp_path.glob("*.whl")
    pip_install(scripts, requirement)
    home = tmp_path / "home"
    home.mkdir()
    for name in ("common.py", "server.py", "worker.py", "client.py"):
        (home / name).write_text("raise SystemExit('shadowed')")
    a, b = problem(500, 3)
    command = [
        scripts / "orthofit",
        "fit",
        write_csv(home / "t.csv", a, b),
        "--target",
        "y",
        "--no-intercept",
        "--json",
    ]
    done = subprocess.run(command, cwd=home, capture_output=True, text=True, env=environment(PYTHONPATH=str(home)))
    assert done.returncode == 0, done.stderr
    assert relative_error(list(json.loads(done.stdout)["coefficients"].values()), np.linalg.lstsq(a, b)[0]) < 1e-12
    where = subprocess.check_output(
        [scripts / "python", "-c", "import orthofit.server as s; print(s.__file__)"], text=True
    )
    assert where.startswith(str(tmp_path))
