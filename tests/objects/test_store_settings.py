"""What a master says of a wrong store, and which of a master's addresses owners and workers follow."""

import httpx
import pytest

from orthofit.common.addresses import StoreFailure, StoreWay
from orthofit.common.errors import InputError
from orthofit.common.network import find_endpoint
from orthofit.server.master import Master
from orthofit.server.settings import Settings, StoreSettings
from support.processes import orthofit
from support.proxy import Proxy, reply
from support.s3 import BUCKET
from support.stored_site import assert_discreet, s3_refusal
from support.system import free_port


def refusal(folder, monkeypatch, variables, store=f"s3://{BUCKET}/start"):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(InputError) as error:
        Master(Settings(folder, store=StoreSettings.parse(store)))
    assert_discreet(str(error.value))
    return str(error.value)


def test_command_refuses_a_wrong_bucket_and_does_not_make_it(s3):
    for _ in range(2):
        done = orthofit("master", "--port", 0, "--store", "s3://no-such-bucket/x", env=s3.variables)
        assert (done.returncode, len(done.stderr.splitlines())) == (2, 2)
        assert "404 NoSuchBucket. Create the bucket, or correct --store." in done.stderr


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"AWS_ACCESS_KEY_ID": "another"}, "403 InvalidAccessKeyId. Correct AWS_ACCESS_KEY_ID."),
        ({"AWS_SECRET_ACCESS_KEY": "another"}, "403 SignatureDoesNotMatch. Correct AWS_SECRET_ACCESS_KEY."),
        ({"AWS_ACCESS_KEY_ID": "pasted\n"}, "AWS_ACCESS_KEY_ID holds a space, a line end"),
        ({"AWS_ENDPOINT_URL": "127.0.0.1:9000"}, "AWS_ENDPOINT_URL is not an object store's URL"),
        ({"AWS_ENDPOINT_URL_S3": "http://me:X-Amz-@127.0.0.1"}, "AWS_ENDPOINT_URL_S3 is not an object store's URL"),
        ({"AWS_CA_BUNDLE": "/no/such/file"}, "cannot read the certificates in AWS_CA_BUNDLE"),
    ],
)
def test_wrong_variable_is_named(s3, tmp_path, monkeypatch, changes, cause):
    assert cause in refusal(tmp_path, monkeypatch, s3.variables | changes)


@pytest.mark.parametrize(
    ("method", "answer", "cause"),
    [
        (b"PUT", s3_refusal(403, "AccessDenied"), "must be allowed to list the bucket, and to get, put and delete"),
        (b"GET", s3_refusal(301, "PermanentRedirect"), "Set AWS_REGION"),
        (b"GET", reply(404, b"<h1>Not here</h1>"), "answers 404"),
    ],
)
def test_stores_refusal_is_explained(s3, tmp_path, monkeypatch, method, answer, cause):
    with Proxy(s3.port, intercept=lambda request: answer if request.startswith(method) else None) as proxy:
        assert cause in refusal(tmp_path, monkeypatch, s3.variables | {"AWS_ENDPOINT_URL": proxy.url})


def test_absent_store_and_absent_credentials_are_told_apart(tmp_path, monkeypatch):
    """The machine's role is asked for at a closed port of this test's choice."""
    closed = f"http://127.0.0.1:{free_port()}"
    variables = {"AWS_ENDPOINT_URL": closed, "AWS_METADATA_ENDPOINT": closed}
    assert "has no credentials" in refusal(tmp_path / "first", monkeypatch, variables)
    variables |= {"AWS_ACCESS_KEY_ID": "a", "AWS_SECRET_ACCESS_KEY": "b"}
    assert f"at {closed} does not answer" in refusal(tmp_path / "second", monkeypatch, variables)


def test_address_that_is_out_of_date_points_to_the_masters_clock():
    body = b"<Error><Code>AccessDenied</Code><Message>Request has expired</Message></Error>"
    failure = StoreFailure.of(find_endpoint("http://127.0.0.1:1", None, None), httpx.Response(403, content=body))
    assert str(failure).endswith("403 AccessDenied to an address that is out of date (check the master's clock)")


@pytest.mark.parametrize("url", ["s3://abc", "s3://abc/", "s3://a.b-c/one/two=2/"])
def test_store_is_named_one_way(url):
    assert StoreSettings.parse(url).url == url.removesuffix("/")


@pytest.mark.parametrize(
    "url", ["", "abc/x", "gs://abc", "s3://", "s3://ABC", "s3://abc//x", "s3://abc/../x", "s3://key:X-Amz-@abc/x"]
)
def test_malformed_store_is_refused_unquoted(url):
    with pytest.raises(InputError, match="must look like s3://BUCKET/PREFIX") as error:
        StoreSettings.parse(url)
    assert_discreet(str(error.value))


@pytest.mark.parametrize(
    ("master", "address", "cause"),
    [
        ("http://master.test", "http://store.test/b/x/3.block", None),
        ("http://127.0.0.1:1", "http://localhost:2/b/x/3.block", None),
        ("https://master.test", "https://store.test/b/x/3.block", None),
        ("https://master.test", "http://store.test/b/x/3.block", "has no TLS"),
        ("http://master.test", "http://store.test/admin", "not that of a block"),
        ("http://master.test", "http://store.test/b/x/4.block", "not that of a block"),
        ("http://master.test", "file:///b/x/3.block", "not that of a block"),
        *[
            ("http://master.test", f"http://{host}/3.block", "only on the master's own machine")
            for host in ("localhost", "127.1", "0.0.0.0", "[::ffff:127.0.0.1]", "169.254.0.1", "[fe80::1]")
        ],
    ],
)
def test_only_an_address_that_could_be_a_blocks_is_followed(master, address, cause):
    """Nothing is sent here."""
    way, signed = StoreWay(find_endpoint(master, "token", None), print), f"{address}?X-Amz-Signature=1"
    if cause is None:
        url, store = way.follow(signed, 3)
        assert (url, store.headers, "X-Amz" in str(store)) == (signed, {}, False)
        return
    with pytest.raises(StoreFailure, match=cause) as error:
        way.follow(signed, 3)
    assert_discreet(str(error.value))
