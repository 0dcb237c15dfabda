"""Which package may import which."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def imports(package):
    for path in (ROOT / package).rglob("*.py"):
        depth = len(path.relative_to(ROOT).parts)
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.level in (0, depth):
                yield "orthofit." * bool(node.level) + (node.module or node.names[0].name)


@pytest.mark.parametrize("package", ["common", "client", "server", "worker"])
def test_a_role_imports_only_common(package):
    reached = {name.split(".")[1] for name in imports(package) if name.startswith("orthofit.")}
    assert reached == ({"common"} - {package})


@pytest.mark.parametrize("package", ["common", "client", "server", "worker", "cli"])
def test_nothing_imports_pickle(package):
    assert not {"pickle", "cloudpickle", "shelve", "marshal"} & set(imports(package))


def test_a_worker_loads_no_heavy_library():
    script = "import sys, orthofit.cli.main, orthofit.worker.loop; print(*sys.modules)"
    loaded = set(subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout.split())
    assert "numpy" in loaded
    assert not {"scipy", "polars", "fastapi", "formulaic", "sklearn", "orthofit.client", "orthofit.server"} & loaded
