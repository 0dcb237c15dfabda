"""A pytest plugin that keeps the `processes` marker true, and runs the slow tests first.

A test gets the marker by itself if it uses a fixture that starts processes, or if its own body names one of
the usual ways to start them. Any other test that starts one fails, and is told to add the marker.
"""

import os
import sys

import pytest

_FIXTURES = {"local_cluster", "s3", "site", "working_site"}
_NAMES = {"LocalCluster", "S3Server", "Site", "pyreadstat", "subprocess"}
_AUDIT_EVENTS = {"subprocess.Popen", "os.fork", "os.forkpty", "os.posix_spawn", "os.system"}
# Libraries run these once, to learn about the machine.
_HARMLESS_PROGRAMS = {"fc-list", "ldconfig", "lscpu", "sysctl", "uname"}

_forbidden = False


def long_cases(*values):
    """Values of a parameter that `make quick` leaves out."""
    return [pytest.param(value, marks=pytest.mark.long) for value in values]


def _refuse_process(event, arguments):
    if _forbidden and event in _AUDIT_EVENTS:
        program = os.path.basename(os.fsdecode(arguments[0])) if arguments else "a fork"
        if program not in _HARMLESS_PROGRAMS:
            pytest.fail(
                f"this test starts a process ({program}). Use the `cluster` or `command` fixture, "
                "which need none, or mark it with @pytest.mark.processes."
            )


def pytest_configure():
    sys.addaudithook(_refuse_process)


def _starts_processes(item):
    code = getattr(item.function, "__code__", None)
    return _FIXTURES.intersection(item.fixturenames) or (code and _NAMES.intersection(code.co_names))


@pytest.hookimpl(wrapper=True)
def pytest_collection_modifyitems(items):
    seen = set()
    for item in items:
        if _starts_processes(item):
            item.add_marker("processes")
        if item.get_closest_marker("sweep") and item.function in seen:
            item.add_marker("long")
        seen.add(item.function)
    yield  # pytest now applies -m
    # With the short tests last, no core stands idle at the end while another finishes a long one.
    items.sort(key=lambda item: [not item.get_closest_marker(name) for name in ("processes", "long")])


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    global _forbidden
    _forbidden = not item.get_closest_marker("processes")
    try:
        return (yield)
    finally:
        _forbidden = False
