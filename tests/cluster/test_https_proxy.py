"""A proxy that is itself reached by TLS, with a certificate from a private authority."""

import os
import ssl
from contextlib import closing

import numpy as np
import pytest
import trustme

from orthofit.client import OrthofitError, create_study, lstsq
from orthofit.client.stored.invitation import Invitation
from orthofit.client.studies.joining import open_mailbox
from support.data import problem, relative_error
from support.processes import OWNER_TOKEN, PATIENCE, Site
from support.proxy import Proxy
from support.s3 import BUCKET
from support.stored_site import is_signed, moved_by_master
from support.threaded_worker import threaded_worker

A, B = problem(400, 3)
pytestmark = pytest.mark.filterwarnings("ignore:.*without TLS")


@pytest.fixture
def authority(tmp_path):
    authority = trustme.CA()
    authority.file = str(tmp_path / "ca.pem")
    authority.cert_pem.write_to_path(authority.file)
    return authority


@pytest.fixture
def proxy(authority, monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    with Proxy(0, tls=context) as proxy:
        monkeypatch.setenv("all_proxy", proxy.url)
        yield proxy


def fit_with_one_worker(url, ca):
    with threaded_worker(url, ca=ca):
        found = lstsq(A, B, blocks=1, master=url, token=OWNER_TOKEN, ca=ca, timeout=PATIENCE)
    assert relative_error(found.x, np.linalg.lstsq(A, B)[0]) < 1e-9


def test_owner_worker_and_seat_reach_a_master_with_tls(authority, proxy, tmp_path):
    authority.issue_cert("master.invalid").private_key_and_cert_chain_pem.write_to_path(tmp_path / "master.pem")
    url = "https://master.invalid"
    with Site(tmp_path, "--tls-cert", tmp_path / "master.pem") as site:
        proxy.hosts["master.invalid"] = int(site.port)
        fit_with_one_worker(url, authority.file)
        paths = create_study(tmp_path / "study", ["a", "b"], "y", master=url, token=OWNER_TOKEN, ca=authority.file)
        with closing(open_mailbox(Invitation.load(paths["a"]), authority.file)) as mailbox:
            assert mailbox.status().seats == 2
    assert {each.split()[0] for each in proxy.requests} == {b"CONNECT"}


def test_owner_worker_and_master_reach_the_store(s3, authority, proxy, tmp_path):
    proxy.hosts["store.invalid"] = s3.port
    variables = s3.variables | {"AWS_ENDPOINT_URL": "http://store.invalid", "AWS_CA_BUNDLE": authority.file}
    with Site(tmp_path, "--store", f"s3://{BUCKET}/proxied", master_variables=variables) as site:
        proxy.requests.clear()
        fit_with_one_worker(site.url, authority.file)
        assert (moved_by_master(site, "written"), moved_by_master(site, "read")) == (0, 0)
    assert {each[:3] for each in proxy.requests if is_signed(each)} == {b"PUT", b"GET"}


@pytest.mark.parametrize(("scheme", "whose"), [("http", "certificate of"), ("https", "master.invalid or of")])
def test_proxy_that_is_not_trusted_is_named(proxy, scheme, whose):
    with pytest.raises(OrthofitError, match=f"{whose} the proxy {proxy.url} is not trusted.*--ca FILE"):
        lstsq(A, B, master=f"{scheme}://master.invalid")
    assert proxy.requests == []
