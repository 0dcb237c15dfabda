"""Which package may import which."""

import ast
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGES = ("cli", "client", "common", "experiments", "server", "worker")


# Within a folder, a part may import only from the lines above its own. "*" is every part that is not named.
LAYERS = {
    "client": ["runtime", "inputs", "encoding", "stored remote", "results", "solvers studies", "networks", "*"],
    "client/studies": ["protocol tables", "guards codings", "rows columns", "tallies", "analyses", "*"],
    "client/inputs/tables": ["names missing", "dictionary", "options table spill", "formats cells", "formulas", "*"],
    "server": [
        "settings waiting methods",
        "scheduling",
        "storage",
        "jobs",
        "studies",
        "networks",
        "*",
        "http",
        "__main__",
    ],
}


def file_imports(path):
    """Absolute names. `from a import b` counts as a.b, since b may be a module."""
    package = ["orthofit", *path.relative_to(ROOT).parts[:-1]]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else []
            yield from (".".join(filter(None, [*base, node.module, alias.name])) for alias in node.names)


def imports(package):
    return {name for path in (ROOT / package).rglob("*.py") for name in file_imports(path)}


@pytest.mark.parametrize("package", ["common", "client", "server", "worker"])
def test_a_role_imports_only_common(package):
    reached = {name.split(".")[1] for name in imports(package) if name.startswith("orthofit.")}
    assert reached - {package} == {"common"} - {package}


@pytest.mark.parametrize("folder", LAYERS)
def test_imports_between_stages_run_one_way(folder):
    ranks = {part: rank for rank, line in enumerate(LAYERS[folder]) for part in line.split()}
    prefix, wrong = f"orthofit.{folder.replace('/', '.')}.", []
    assert all(part == "*" or list((ROOT / folder).glob(f"{part}*")) for part in ranks)
    for path in (ROOT / folder).rglob("*.py"):
        own = path.relative_to(ROOT / folder).parts[0].removesuffix(".py")
        for name in file_imports(path):
            other = name.removeprefix(prefix).partition(".")[0]
            if name.startswith(prefix) and other != own:
                mine, theirs = (ranks.get(part, ranks["*"]) for part in (own, other))
                if theirs > mine or (theirs == mine and (ROOT / folder / own).is_dir()):
                    wrong.append(f"{path.relative_to(ROOT)} imports {name}")
    assert wrong == []


def test_only_entry_points_stand_at_the_root_of_the_client():
    assert len([path for path in (ROOT / "client").iterdir() if path.is_file()]) <= 10


def test_every_folder_says_what_it_holds_and_is_installed():
    folders = {path.parent for package in PACKAGES for path in (ROOT / package).rglob("*.py")}
    assert all(ast.get_docstring(ast.parse((folder / "__init__.py").read_text())) for folder in folders)
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert set(listed) == {".".join(["orthofit", *folder.relative_to(ROOT).parts]) for folder in folders}


@pytest.mark.parametrize("package", ["common", "client", "server", "worker", "cli"])
def test_nothing_imports_pickle(package):
    assert not {"pickle", "cloudpickle", "shelve", "marshal"} & {name.partition(".")[0] for name in imports(package)}


def test_a_worker_loads_no_heavy_library():
    script = "import sys, orthofit.cli.main, orthofit.worker.loop; print(*sys.modules)"
    loaded = set(subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout.split())
    assert "numpy" in loaded
    assert not {"scipy", "polars", "fastapi", "formulaic", "sklearn", "orthofit.client", "orthofit.server"} & loaded


def test_no_file_reads_the_private_attributes_of_another():
    for path in (path for package in PACKAGES for path in (ROOT / package).rglob("*.py")):
        text = re.sub(r'"[\w.]+"|os\._exit', "", path.read_text())  # a name in quotes; a public function
        read = set(re.findall(r"(?<!self)(?<!super\(\))(?<=[\w)\]])\.(_[a-z]\w*)", text))
        assert [name for name in read if not re.search(rf"(self\.|def |    ){name}\b", text)] == [], path
