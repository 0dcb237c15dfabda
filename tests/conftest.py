import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from orthofit.client import LocalCluster
from support.processes import Site

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=50,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the reference data is not in ../shared/data")
    return folder


@pytest.fixture(scope="session")
def cluster():
    with LocalCluster(workers=2) as cluster:
        yield cluster


@pytest.fixture
def site(tmp_path):
    with Site(tmp_path) as site:
        yield site
        assert "Traceback" not in site.logs()


@pytest.fixture(scope="session")
def working_site(tmp_path_factory):
    """Shared, so a test must leave its processes alone."""
    with Site(tmp_path_factory.mktemp("site")) as site:
        site.workers(2)
        yield site


@pytest.fixture(autouse=True)
def _no_ambient_settings(monkeypatch):
    for name in [name for name in os.environ if name.startswith("ORTHOFIT_")]:
        monkeypatch.delenv(name)
