"""The masters that a test can ask for.

Without processes, for statistics, flags and messages: `cluster` and `command`.
With real processes, for end-to-end and fault tests: `local_cluster`, `working_site` and `site`.
For a master with an object store, `s3` is the server, and `support.stored_site` starts the rest.
"""

import contextlib
import functools
import os
import sqlite3
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest
from hypothesis import HealthCheck, settings

from orthofit.client import LocalCluster, fit
from orthofit.client.inputs.tables.formats import statistical
from support import forking
from support.in_process import InProcessMaster, call_command
from support.processes import Site, environment
from support.s3 import S3Server

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=50,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# Or every process that a test starts would compile this project again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)


@pytest.fixture(scope="session", autouse=True)
def _templates():
    """Commands, and the readers of statistical files, start as forks. See `support.forking`."""
    if sys.platform != "linux":
        yield
        return
    forks = SimpleNamespace(Popen=forking.reader, PIPE=subprocess.PIPE, DEVNULL=subprocess.DEVNULL)
    with forking.templates(environment()), mock.patch.object(statistical, "subprocess", forks):
        yield


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the reference data is not in ../shared/data")
    return folder


@pytest.fixture(scope="session")
def in_process_master(tmp_path_factory):
    with InProcessMaster(tmp_path_factory.mktemp("master")) as master:
        yield master
        assert master.take_failures() == []


@pytest.fixture
def cluster(in_process_master):
    """The URL of a master with workers, all inside this process. Pass it as `master`."""
    yield in_process_master.url
    assert in_process_master.take_failures() == []


@pytest.fixture
def command(cluster):
    """Runs `orthofit` with the given arguments inside this process, with `cluster` as its master."""
    return functools.partial(call_command, env={"ORTHOFIT_MASTER": cluster})


@pytest.fixture
def alone(cluster):
    """`fit` on `cluster`, with few blocks for speed."""
    return functools.partial(fit, master=cluster, blocks=2)


@pytest.fixture(params=["alone", "in a study"])
def either(request):
    """A way to fit a frame: `alone`, and then as a study by rows."""
    from support.peers import by_study

    return request.getfixturevalue("alone") if request.param == "alone" else by_study


@pytest.fixture(scope="session")
def local_cluster():
    with LocalCluster(workers=2) as cluster:
        yield cluster


@pytest.fixture
def site(tmp_path):
    """A master of the test's own, with no workers yet."""
    with Site(tmp_path) as site:
        yield site
        assert "Traceback" not in site.logs()


@pytest.fixture(scope="session")
def working_site(tmp_path_factory):
    """A master and two workers. They are shared, so a test must leave its processes alone."""
    with Site(tmp_path_factory.mktemp("site")) as site:
        site.workers(2)
        yield site


@pytest.fixture(scope="session")
def s3(tmp_path_factory):
    """It is shared, so a test must leave it running, and keep to a prefix of its own."""
    with S3Server(tmp_path_factory.mktemp("s3")) as server:
        yield server


@pytest.fixture(autouse=True)
def _no_waiting_for_the_disk(request, monkeypatch):
    """A study syncs its journals dozens of times, and only a test with processes could tell."""
    if request.node.get_closest_marker("processes"):
        return

    def keep_syncs_off(action, name, value, *place):
        is_setting = action == sqlite3.SQLITE_PRAGMA and name == "synchronous" and value
        return sqlite3.SQLITE_IGNORE if is_setting else sqlite3.SQLITE_OK

    def connect(*arguments, real=sqlite3.connect, **options):
        database = real(*arguments, **options)
        with contextlib.suppress(sqlite3.Error):  # a damaged file is for the caller to find
            database.execute("PRAGMA synchronous = OFF")
        database.set_authorizer(keep_syncs_off)
        return database

    monkeypatch.setattr(sqlite3, "connect", connect)


@pytest.fixture(autouse=True)
def _no_ambient_settings(monkeypatch):
    for name in [name for name in os.environ if name.startswith(("ORTHOFIT_", "AWS_"))]:
        monkeypatch.delenv(name)
