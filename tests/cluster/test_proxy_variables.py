"""Owners and workers read the proxy variables alike."""

import base64
import os
import sys

import httpx
import numpy as np
import pytest

from orthofit.client import InputError, lstsq
from orthofit.common import network
from orthofit.common.proxies import proxy_for
from support.data import problem, relative_error
from support.processes import OWNER_TOKEN, PATIENCE, Site, until
from support.proxy import Proxy, reply
from support.system import free_port
from support.threaded_worker import threaded_worker

A, B = problem(400, 3)


@pytest.fixture(autouse=True)
def variables(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    return lambda given: [monkeypatch.setenv(name, value) for name, value in given.items()]


@pytest.fixture(scope="module")
def idle_site(tmp_path_factory):
    with Site(tmp_path_factory.mktemp("site")) as site:
        yield site


def fit_with_one_worker(url):
    with threaded_worker(url):
        found = lstsq(A, B, blocks=1, master=url, token=OWNER_TOKEN, timeout=PATIENCE)
    assert relative_error(found.x, np.linalg.lstsq(A, B)[0]) < 1e-9


@pytest.mark.processes
@pytest.mark.filterwarnings("ignore:.*without TLS")
@pytest.mark.parametrize(
    ("given", "used"),
    [
        ({"http_proxy": "{proxy}"}, True),
        ({"ALL_PROXY": "http://{proxy}"}, True),
        ({"HTTP_PROXY": "http://{proxy}", "NO_PROXY": "127.0.0.1:1"}, True),
        ({"http_proxy": "http://{proxy}", "no_proxy": "127.0.0.1:{port}"}, False),
        ({"http_proxy": "http://{proxy}", "no_proxy": "fd00::/8, 127.0.0.0/8"}, False),
        ({"all_proxy": "socks5://{proxy}", "no_proxy": "127.0.0.1"}, False),
    ],
    ids=["no scheme", "all", "other port", "port", "range", "exempt from socks"],
)
def test_owner_worker_and_download_take_the_same_way(idle_site, monkeypatch, variables, given, used):
    monkeypatch.setattr(network, "is_local", lambda host: False)
    with Proxy(idle_site.port) as proxy:
        address = proxy.url.removeprefix("http://")
        variables({name: value.format(proxy=address, port=idle_site.port) for name, value in given.items()})
        fit_with_one_worker(idle_site.url)
    for path in (b"/v1/datasets", b"/v1/work/answer", b"/v1/work/blocks"):
        assert any(path in request[:80] for request in proxy.requests) == used


@pytest.mark.processes
def test_loopback_never_goes_through_a_proxy(idle_site, variables):
    with Proxy(idle_site.port) as proxy:
        variables({"http_proxy": proxy.url, "ALL_PROXY": "socks4://[broken"})
        fit_with_one_worker(idle_site.url)
    assert proxy.requests == []


@pytest.mark.processes
def test_password_goes_to_the_proxy_and_into_no_message(idle_site, variables):
    with Proxy(0, intercept=lambda request: reply(407)) as proxy:
        variables({"http_proxy": proxy.url.replace("//", "//me:s%40cret@")})
        for role in ("status", "worker"):
            done = idle_site.run(role, "--master", "http://master.invalid")
            assert (done.returncode, "407" in done.stderr, proxy.url in done.stderr) == (1, True, True)
            assert "cret" not in done.stderr
    assert [base64.b64encode(b"me:s@cret") in request for request in proxy.requests] == [True, True]


@pytest.mark.processes
def test_proxy_that_is_down_is_named(idle_site, variables):
    address = f"127.0.0.1:{free_port()}"
    variables({"https_proxy": f"me:secret@{address}"})
    worker = idle_site.worker(url="https://master.invalid")
    until(lambda: f"through the proxy http://{address}" in worker.log.read_text())
    worker.kill()
    assert "secret" not in worker.log.read_text()


@pytest.mark.parametrize(
    ("url", "exempt", "direct"),
    [
        ("http://m.example.org", "*", True),
        ("http://m.example.org", "other, *", True),
        ("http://M.example.org.", "EXAMPLE.org", True),
        ("http://example.org", ".example.org", True),
        ("http://m.example.org", "*.example.org", True),
        ("http://badexample.org", "example.org", False),
        ("https://example.org", "example.org:443", True),
        ("http://example.org", "example.org:443", False),
        ("http://example.org:8700", "a b http://example.org:8700/", True),
        ("https://example.org", "http://example.org", False),
        ("http://bücher.example", "bücher.example", True),
        ("http://10.1.2.3", "10.1.2.9/24", True),
        ("http://10.1.2.3", "10.2.0.0/16,2.3,::/0", False),
        ("http://[fd00::1]:8700", "fd00:0::1", True),
        ("http://[fd00::1]:8700", "[fd00::1]:8700", True),
        ("http://[fd00::1]:8700", "fd00::/8", True),
        ("http://example.org", ",.,[,10.0.0.0/99,example.org:x,:80,xn--", False),
    ],
)
def test_no_proxy_exempts_what_it_names(variables, url, exempt, direct):
    variables({"all_proxy": "[::1]:3128", "no_proxy": exempt})
    assert (proxy_for(httpx.URL(url)) is None) == direct


def test_lower_case_and_the_schemes_own_variable_come_first(variables):
    variables({"HTTPS_PROXY": "upper:1", "https_proxy": " lower:1 ", "ALL_PROXY": "[::1]:1"})
    found = [str(proxy_for(httpx.URL(f"{scheme}://example.org")).url) for scheme in ("https", "http")]
    assert found == ["http://lower:1", "http://[::1]:1"]


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        ("socks5://me:secret@127.0.0.1:1", "pip install socksio"),
        ("socks4://me:secret@127.0.0.1:1", "is not a proxy's URL"),
        ("http://me:secret/x@127.0.0.1:1", "is not a proxy's URL"),
        ("http://secret:1/x@127.0.0.1:1", "is not a proxy's URL"),
        ("me:secret@127.0.0.1:99999", "is not a proxy's URL"),
        ("me:secret@a..b", "is not a proxy's URL"),
        ("http://", "is not a proxy's URL"),
    ],
)
@pytest.mark.parametrize("role", ["status", "worker"])
def test_unusable_proxy_is_named_without_its_value(command, monkeypatch, variables, role, value, cause):
    monkeypatch.setitem(sys.modules, "socksio", None)
    monkeypatch.setattr("orthofit.common.process.start_logging", lambda *arguments: None)
    variables({"ALL_PROXY": value})
    done = command(role, "--master", "http://master.invalid")
    assert (done.returncode, "ALL_PROXY" in done.stderr, cause in done.stderr) == (2, True, True)
    assert "secret" not in done.stderr


def test_ipv6_address_is_not_sent_to_a_proxy_in_a_form_that_it_cannot_read(variables):
    variables({"http_proxy": "127.0.0.1:1"})
    with pytest.raises(InputError, match="by its name"):
        proxy_for(httpx.URL("http://[fd00::1]:8700"))
