"""The warning for a token that would cross a network unencrypted. A proxy on loopback stands for that network."""

import os
import secrets
import warnings

import numpy as np
import pandas as pd
import pytest

from orthofit.client import OrthofitWarning, create_study, lstsq
from orthofit.client.remote.master import MasterClient
from support.data import problem
from support.in_process import call_command
from support.processes import OWNER_TOKEN, WORKER_TOKEN, until
from support.proxy import Proxy
from support.threaded_worker import threaded_worker

A, B = problem(200, 3)


def new_name():
    """A process warns of each address once."""
    return f"{secrets.token_hex(4)}.invalid"


@pytest.fixture(autouse=True)
def _no_proxies(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)


@pytest.fixture
def far(cluster, monkeypatch):
    """A proxy that takes every name to `cluster`, a master without tokens."""
    with Proxy(cluster.rpartition(":")[2]) as proxy:
        monkeypatch.setenv("http_proxy", proxy.url)
        yield proxy


def told(call):
    with warnings.catch_warnings(record=True, action="always") as said:
        call()
    return [str(each.message) for each in said if each.category is OrthofitWarning]


def assert_one_warning(text, url, token=OWNER_TOKEN):
    assert text.count("without TLS") == 1
    assert (f"the master at {url}" in text, "https://" in text, token in text) == (True, True, False)


@pytest.mark.parametrize(
    ("url", "warned"),
    [
        *[(f"http://{host}:1", False) for host in ("localhost", "LOCALHOST.", "127.9.9.9", "127.1", "0.0.0.0")],
        *[(f"http://{host}:1", False) for host in ("[::1]", "[::ffff:127.0.0.1]")],
        *[(f"http://{host}:1", True) for host in ("localhost.invalid", "127.0.0.1.invalid", "notlocalhost")],
        *[(f"http://{host}:1", True) for host in ("192.0.2.1", "[2001:db8::1]")],
        ("https://master.invalid", False),
    ],
)
def test_only_a_token_for_another_machine_without_tls_is_warned_of(url, warned):
    """Nothing is sent here."""
    assert told(lambda: MasterClient(url).close()) == []
    assert len(told(lambda: MasterClient(url, OWNER_TOKEN).close())) == warned


def test_plain_proxy_is_no_danger_to_a_master_with_tls_or_on_loopback(monkeypatch):
    monkeypatch.setenv("all_proxy", "http://proxy.invalid")
    for url in (f"https://{new_name()}", "http://localhost:2"):
        assert told(lambda url=url: MasterClient(url, OWNER_TOKEN).close()) == []


def test_python_calls_warn_once_and_name_the_proxy(far):
    url = f"http://{new_name()}"
    said = told(lambda: [lstsq(A, B, blocks=1, master=url, token=OWNER_TOKEN) for _ in range(2)])
    assert_one_warning("".join(said), f"{url} through the proxy {far.url}")


@pytest.mark.filterwarnings("error:.*without TLS")
def test_warning_that_is_made_an_error_keeps_the_token_at_home(far):
    url = f"http://{new_name()}"
    for _ in range(2):
        with pytest.raises(OrthofitWarning):
            lstsq(A, B, master=url, token=OWNER_TOKEN)
    assert far.requests == []


@pytest.mark.parametrize("token", [None, OWNER_TOKEN])
def test_creating_a_study_warns_once_even_without_an_owners_token(far, tmp_path, token):
    url = f"http://{new_name()}"
    said = told(lambda: create_study(tmp_path, ["a", "b"], "y", master=url, token=token))
    assert_one_warning("".join(said), url)
    assert "invitation" in said[0]


@pytest.mark.parametrize("words", [["status"], ["delete"], ["join", "{table}"]], ids=lambda words: words[0])
def test_seats_command_warns_before_it_sends(far, cluster, tmp_path, words):
    url, invitation = f"http://{new_name()}", create_study(tmp_path, ["a", "b"], "y", master=cluster)["a"]
    invitation.write_text(invitation.read_text().replace(cluster, url))
    pd.DataFrame(np.column_stack([A, B]), columns=list("uvwy")).to_csv(table := tmp_path / "a.csv", index=False)
    run = call_command("study", words[0], invitation, *(word.format(table=table) for word in words[1:]))
    assert_one_warning(run.stderr, url)
    assert bool(far.requests) == (words[0] != "join")  # nobody has agreed to join


def test_owners_command_warns(far):
    url = f"http://{new_name()}"
    run = call_command("status", "--master", url, env={"ORTHOFIT_OWNER_TOKEN": OWNER_TOKEN})
    assert (run.returncode, run.stderr.startswith("warning: ")) == (0, True)
    assert_one_warning(run.stderr, url)


def test_worker_logs_it_once_however_often_it_tries(monkeypatch, caplog):
    url = f"http://{new_name()}"
    with Proxy(0, intercept=lambda request: b"") as proxy:
        monkeypatch.setenv("http_proxy", proxy.url)
        with threaded_worker(url):
            until(lambda: len(proxy.requests) > 2)
    assert_one_warning(caplog.text, url, WORKER_TOKEN)
