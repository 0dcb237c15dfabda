"""Installed as users install it: outside the checkout, with no extras, and beside files that could shadow it."""

import json
import re
import subprocess
import zipfile
from email import message_from_bytes

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from packaging.version import Version

from orthofit.common.version import VERSION
from support.data import problem, relative_error, write_csv
from support.in_process import call_command
from support.installing import ROOT, build_wheel, install
from support.lowest import PROJECT, lower_bounds
from support.manual import examples, run
from support.processes import environment


def make_home(folder):
    folder.mkdir()
    for name in ("common.py", "server.py", "worker.py", "client.py"):
        (folder / name).write_text("raise SystemExit('shadowed')")
    return folder


def check_main_job(scripts, home):
    a, b = problem(500, 3)
    command = [scripts / "orthofit", "fit", write_csv(home / "t.csv", a, b), "--target=y", "--no-intercept", "--json"]
    done = subprocess.run(command, cwd=home, capture_output=True, text=True, env=environment(PYTHONPATH=str(home)))
    assert done.returncode == 0, done.stderr
    assert relative_error(list(json.loads(done.stdout)["coefficients"].values()), np.linalg.lstsq(a, b)[0]) < 1e-12
    where = run(["python", "-c", "import orthofit.server as s; print(s.__file__)"], home, scripts)
    assert where.startswith(str(scripts.parent))


@pytest.mark.long
@pytest.mark.processes
def test_wheel_with_no_extras_runs_the_readme_and_the_tutorial(tmp_path):
    wheel, home = build_wheel(tmp_path / "dist"), make_home(tmp_path / "home")
    assert wheel.name.startswith(f"orthofit-{VERSION}-cp311-abi3-")
    with zipfile.ZipFile(wheel) as archive:
        assert "orthofit/common/_kernels.abi3.so" in archive.namelist()
        metadata = message_from_bytes(archive.read(f"orthofit-{VERSION}.dist-info/METADATA"))
    assert f"\n{metadata['Summary']}." in (ROOT / "README.md").read_text()

    scripts = install(wheel, tmp_path / "venv")
    others = [
        "statsmodels",
        "patsy",
        "sklearn",
        "matplotlib",
        "pyreadstat",
        "rdata",
        "obstore",
        "dask",
        "pyarrow",
        "pytest",
    ]
    search = f"from importlib.util import find_spec; print(list(filter(find_spec, {others})))"
    assert run(["python", "-c", search], home, scripts) == "[]\n"
    assert run(["orthofit", "--version"], home, scripts) == f"orthofit {VERSION} (with the C kernels)\n"

    output = run(["bash", "-ec", examples("sh", "README.md")], home, scripts, PYTHONPATH=str(home))
    assert (output.count("Least squares for mdvis"), output.count("Poisson regression for mdvis")) == (2, 1)
    output += run(["python", "-c", examples("python", "README.md")], home, scripts)
    visits = pd.read_csv(home / "visits.csv")
    joined = pd.read_csv(home / "insurer.csv").merge(pd.read_csv(home / "clinic.csv"))
    everything = "mdvis ~ lncoins + idp + lpi + physlm + disea"
    trial = pd.concat(pd.read_csv(home / f"{name}.csv") for name in ("aston", "brook", "carr"))
    assert f"{smf.logit('DIED ~ RXASP + AGE', trial).fit(disp=False).params['AGE']:.8g}" in output
    expected = [
        smf.poisson("mdvis ~ lncoins + disea", visits).fit(disp=False),
        smf.ols(everything, joined).fit(),
        smf.ols(everything, visits).fit(),
        smf.ols("mdvis ~ lncoins + disea", visits).fit(),
    ]
    printed = [float(number) for number in re.findall(r"^disea +(\S+)(?: +\S+){5}$", output, re.MULTILINE)]
    assert printed == pytest.approx([fit.params["disea"] for fit in expected], rel=1e-5)

    reader = make_home(tmp_path / "reader")
    output = run(["bash", "-ec", examples("sh", "docs/tutorial.md")], reader, scripts)
    assert set(examples("text", "docs/tutorial.md").splitlines()) <= set(output.splitlines())
    assert "Who took part" in (reader / "report.html").read_text()


@pytest.mark.processes
def test_install_from_git_without_a_compiler_works_and_says_what_it_lacks(tmp_path, monkeypatch):
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    monkeypatch.setenv("CC", str(tmp_path / "no-such-compiler"))
    scripts, home = install(f"git+file://{ROOT}", tmp_path / "venv"), make_home(tmp_path / "home")
    check_main_job(scripts, home)
    done = subprocess.run([scripts / "orthofit", "--version"], capture_output=True, text=True, check=True)
    assert done.stdout.endswith(" (without the C kernels)\n")
    assert "Install GCC or Clang" in done.stderr


def test_kernels_keep_to_the_stable_abi_of_the_oldest_python():
    """Python's headers then declare nothing else, but only if the definition comes before them."""
    major, minor = Version(PROJECT["requires-python"].removeprefix(">=")).release
    directives = re.findall(r"^#.*", (ROOT / "common/_kernels.c").read_text(), re.MULTILINE)
    assert directives[0] == f"#define Py_LIMITED_API 0x{major:02X}{minor:02X}0000"


def test_top_of_the_help_covers_studies_and_one_owner(command):
    top = " ".join(command("--help").stdout.partition("Options:")[0].split())
    assert PROJECT["description"] in top
    assert "`study`" in top
    assert "`fit`" in top


def test_version_is_written_only_in_its_module_and_the_images_tag():
    """The tests of the manifests hold that tag to the module."""
    files = [ROOT / "pyproject.toml", ROOT / "Makefile", ROOT / "docs/deploy.md", *(ROOT / "deploy").rglob("*")]
    text = {file.relative_to(ROOT).as_posix(): file.read_text() for file in files if file.is_file()}
    named = [name for name in text if re.search(r'(orthofit:|newTag: |\nversion = ")\d+\.\d', text[name])]
    assert named == ["deploy/kubernetes/kustomization.yaml"]


def test_every_dependency_has_a_lower_bound_and_a_pin_that_meets_it():
    text = "".join(file.read_text() for file in ROOT.glob("requirements*.txt"))
    pins = dict(re.findall(r"^([\w-]+)==([\w.]+)", text, re.MULTILINE))
    assert [name for name, bound in lower_bounds().items() if Version(pins[name]) < Version(bound)] == []


@pytest.mark.parametrize("arguments", ["fit", "predict", "encode", "worker", "study join"])
def test_installed_typer_and_click_agree_on_what_is_required(arguments):
    """Typer before 0.17.5, with click 8.3 or later, passes None for a missing argument. `make lowest` needs this."""
    done = call_command(*arguments.split())
    assert done.returncode == 2
    assert re.search("Missing (argument|option)", done.stderr)
