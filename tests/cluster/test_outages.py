"""Replies that are not the master's own, and certificates that do not fit."""

import datetime
import re
import ssl
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import trustme

from orthofit.client import InputError, OrthofitError, lstsq
from orthofit.client.remote.master import connect
from orthofit.server.jobs.runner import JobRunner
from support.data import problem, relative_error
from support.processes import OWNER_TOKEN, PATIENCE, WORKER_TOKEN, Site, until
from support.proxy import Proxy, reply
from support.threaded_worker import hurry_retries, threaded_worker

A, B = problem(400, 3)
X = np.linalg.lstsq(A, B)[0]

TRAEFIK = reply(404, b"404 page not found\n")
PAGE = reply(200, b"<html>Back soon</html>", "content-type: text/html")
REDIRECT = reply(302, b"", "location: /login")
FOREIGN = [
    TRAEFIK,
    PAGE,
    REDIRECT,
    reply(401, b"<html>Sign in</html>"),
    reply(403, b'{"message": "Forbidden"}', "content-type: application/json"),
    reply(500, b"Internal Server Error"),
    reply(200, b'{"status": "maintenance"}', "content-type: application/json"),
]
# Only the master's header tells these from its own replies.
LOOKALIKES = [reply(204), reply(403, b'{"detail": "Forbidden"}', "content-type: application/json")]

pytestmark = pytest.mark.filterwarnings("ignore:lost the master")


def unmarked(request, response):
    """The response as the first release sends it."""
    return re.sub(rb"x-orthofit: .*\r\n", b"", response, count=1)


def route(request):
    return re.sub(r"/[0-9a-f]{12}(/\d+)?|\?.*", "", " ".join(request[:200].decode("latin-1").split()[:2]))


def test_fit_outlasts_a_restart_behind_a_proxy_that_answers_404(site):
    with Proxy(site.port, while_away=TRAEFIK) as proxy, ThreadPoolExecutor() as pool:
        (worker,) = site.workers(1, "--delay", 0.02, url=proxy.url)
        fit = pool.submit(lstsq, A, B, master=proxy.url, token=OWNER_TOKEN, timeout=PATIENCE)
        site.wait_for_round(1)
        site.kill_master()
        until(lambda: "404" in worker.log.read_text())
        site.start_master()
        assert relative_error(fit.result().x, X) < 1e-9
        assert worker.poll() is None


@pytest.mark.parametrize(
    ("replies", "rewrite"), [(FOREIGN + LOOKALIKES, None), (FOREIGN, unmarked)], ids=["marked", "unmarked"]
)
def test_every_request_is_repeated_after_every_foreign_reply(site, monkeypatch, replies, rewrite):
    hurry_retries(monkeypatch)
    seen = Counter()

    def intercept(request):
        if (name := route(request)) not in ("PUT /v1/work", "DELETE /v1/work") and b"?limit=1 " not in request[:40]:
            seen[name] += 1
            return replies[seen[name] - 1] if seen[name] <= len(replies) else None

    with Proxy(site.port, intercept=intercept, rewrite=rewrite) as proxy, threaded_worker(proxy.url):
        assert relative_error(lstsq(A, B, blocks=1, master=proxy.url, token=OWNER_TOKEN, timeout=PATIENCE).x, X) < 1e-9
    assert {"GET /v1/work/blocks", "POST /v1/work/answer", "PUT /v1/datasets/blocks/0"} <= set(seen)
    assert min(seen.values()) > len(replies)
    assert not any(b"/verify " in request[:80] for request in proxy.requests)
    assert site.get("/v1/datasets") == []


def test_worker_and_owner_follow_a_master_back_to_a_release_without_the_header(site):
    rolled_back = []
    with (
        Proxy(site.port, rewrite=lambda *pair: unmarked(*pair) if rolled_back else pair[1]) as proxy,
        threaded_worker(proxy.url),
        connect(proxy.url, token=OWNER_TOKEN) as master,
    ):
        until(master.workers)
        site.kill_master()
        rolled_back.append(True)
        site.start_master()
        until(master.workers)
        assert not master.has_job("absent")


@pytest.mark.parametrize("response", [TRAEFIK, PAGE, REDIRECT], ids=["404", "page", "redirect"])
def test_other_server_is_named_at_the_first_reply(command, response):
    with Proxy(0, intercept=lambda request: response) as other:
        done = command("status", "--master", other.url)
        assert (done.returncode, "Is it an orthofit master" in done.stderr, len(other.requests)) == (1, True, 1)


@pytest.mark.parametrize("role", ["status", "worker"])
def test_wrong_path_in_the_url_is_named(working_site, role):
    done = working_site.run(role, "--master", f"{working_site.url}/api")
    assert (done.returncode, "Is it an orthofit master" in done.stderr) == (1, True)


@pytest.mark.parametrize("url", ["http://a..b", "http://xn--", "http://127.0.0.1:-1"])
def test_impossible_address_is_refused(url):
    with pytest.raises(InputError, match="is not a master's URL"):
        lstsq(A, B, master=url)


def test_fault_in_the_master_is_reported_and_not_waited_out(cluster, monkeypatch):
    with connect(cluster) as master:
        monkeypatch.setattr(JobRunner, "status", lambda *arguments: 1 / 0)
        with pytest.raises(OrthofitError, match="Its log has the cause"):
            master.job("any")


YEAR = datetime.timedelta(365)
NOW = datetime.datetime.now(datetime.UTC)


@pytest.mark.parametrize(
    ("host", "dates", "cause"),
    [
        ("other.test", {}, "is for another host"),
        ("127.0.0.1", {"not_before": NOW - 2 * YEAR, "not_after": NOW - YEAR}, "has expired"),
    ],
    ids=["host", "expired"],
)
def test_fault_of_a_certificate_is_not_blamed_on_its_authority(tmp_path, host, dates, cause):
    authority, ca, chain = trustme.CA(), str(tmp_path / "ca.pem"), tmp_path / "server.pem"
    authority.cert_pem.write_to_path(ca)
    authority.issue_cert(host, **dates).private_key_and_cert_chain_pem.write_to_path(chain)
    with Site(tmp_path, "--tls-cert", chain) as site:
        worker = site.worker("--ca", ca)
        with pytest.raises(OrthofitError) as raised:
            lstsq(A, B, ca=ca, **site.access)
        assert worker.wait(PATIENCE) == 1
        for message in (str(raised.value), worker.log.read_text()):
            assert (cause in message, "--ca" in message, WORKER_TOKEN in message) == (True, False, False)


def test_worker_outlasts_a_stand_in_certificate(tmp_path):
    authority, ca, chain = trustme.CA(), str(tmp_path / "ca.pem"), tmp_path / "server.pem"
    authority.cert_pem.write_to_path(ca)

    def certify(issuer):
        issuer.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(chain)

    certify(authority)
    with Site(tmp_path, "--tls-cert", chain, verify=ssl.create_default_context(cafile=ca)) as site:
        worker = site.worker("--ca", ca)
        until(lambda: "joined" in worker.log.read_text())
        for issuer, line, count in (trustme.CA(), "is not trusted", 1), (authority, "joined", 2):
            site.kill_master()
            certify(issuer)
            site.start_master()
            until(lambda line=line, count=count: worker.log.read_text().count(line) >= count)
