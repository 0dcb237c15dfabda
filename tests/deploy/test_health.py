"""The image's health check finds the master, however that was started."""

import os
import socket
import subprocess
import sys

import pytest
import trustme

from orthofit.common import health
from orthofit.common.listeners import Listener
from support.containers import HEALTH_CHECK
from support.processes import Site, environment, until
from support.proxy import Proxy, reply
from support.system import free_port

needs_proc = pytest.mark.skipif(sys.platform != "linux", reason="a master is found through Linux's /proc")


def check(**variables):
    command = [sys.executable, *HEALTH_CHECK[1:]]
    done = subprocess.run(command, env=environment(**variables), capture_output=True, text=True)
    assert "Traceback" not in done.stderr
    return done.returncode


@pytest.mark.parametrize("tls", [False, True], ids=["http", "https"])
def test_health_check_asks_the_master_itself(tmp_path, tls):
    trustme.CA().issue_cert("master.test").private_key_and_cert_chain_pem.write_to_path(tmp_path / "server.pem")
    with (
        Site(tmp_path, *["--tls-cert", tmp_path / "server.pem"] * tls, fresh=True) as site,
        Proxy(0, intercept=lambda request: reply(502)) as proxy,
    ):
        variables = {"http_proxy": proxy.url, "https_proxy": proxy.url, "no_proxy": ""}
        until(lambda: check(ORTHOFIT_PORT=site.port, **variables) == 0)
        assert (proxy.requests, len(site.logs().splitlines())) == ([], 1)
        assert check(ORTHOFIT_PORT=proxy.url.rpartition(":")[2]) == 1
        site.kill_master()
        assert check(ORTHOFIT_PORT=site.port) == 1


@needs_proc
@pytest.mark.parametrize("host", ["127.0.0.2", "::1"])
def test_health_check_follows_the_flags_that_override_the_variable(tmp_path, host):
    """The variable also tells this master from those of other tests. `test_container` has a master without it."""
    if host == "::1" and not (socket.has_ipv6 and os.path.exists("/proc/net/if_inet6")):
        pytest.skip("this machine has no IPv6")
    variables = {"ORTHOFIT_PORT": str(free_port())}
    with Site(tmp_path, "--host", host, master_variables=variables, fresh=True) as site:
        site.get("/healthz")
        assert (check(**variables), check(ORTHOFIT_PORT=site.port)) == (0, 0)


@pytest.mark.parametrize(
    ("variable", "ports", "expected"),
    [
        ("", [], "asked localhost 8700"),
        ("", [9000], "asked 127.0.0.2 9000"),
        ("", [8000, 8700], "asked 127.0.0.2 8700"),
        ("", [9000, 9001], "error: masters listen on the ports 9000, 9001. Choose one with ORTHOFIT_PORT."),
        ("9001", [9000, 9001], "asked 127.0.0.2 9001"),
        ("9001", [9000], "asked localhost 9001"),
        ("http", [9000], 'error: ORTHOFIT_PORT must be a port\'s number, not "http"'),
    ],
)
def test_health_check_never_takes_another_master_for_the_one_meant(monkeypatch, variable, ports, expected):
    monkeypatch.setattr(health, "running_masters", lambda: [Listener(port, "127.0.0.2", "") for port in ports])
    monkeypatch.setattr(health, "check", lambda port, host="localhost": f"asked {host} {port}")
    assert health.find_and_check(variable) == expected
