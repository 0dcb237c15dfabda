"""The master's way to its store: endpoints, proxies and credentials, and what it says of each kind of refusal."""

import asyncio
import base64
import json
import logging
import os
import re
import tempfile
import time
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from email.utils import formatdate
from pathlib import Path

import httpx
import obstore
import pytest

from orthofit.common.errors import InputError
from orthofit.common.schemas import NewDataset
from orthofit.server.master import Master
from orthofit.server.settings import Settings, StoreSettings
from support.processes import PATIENCE
from support.proxy import Proxy, reply
from support.s3 import ACCESS_KEY, BUCKET, SECRET_KEY
from support.stored_site import assert_discreet, is_signed, key_of, s3_refusal
from support.system import free_port

BLOCK = b"\xc6" + (16).to_bytes(4) + bytes(16)  # one row of two values


@pytest.fixture
def start(s3, tmp_path, monkeypatch, caplog):
    """Starts a master in this process, and returns what `use` makes of it. A variable that is None is left unset."""
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    caplog.set_level(logging.DEBUG, "orthofit")

    async def upload_address(master):
        await master.datasets.create(NewDataset(id="data", rows=1, columns=1, blocks=1))
        return await master.datasets.upload_address("data", 0, None, False)

    def start(changes, use=upload_address, **settings):
        closed = {"AWS_METADATA_ENDPOINT": f"http://127.0.0.1:{free_port()}"}  # never this machine's own
        for name, value in (s3.variables | closed | changes).items():
            if value is not None:
                monkeypatch.setenv(name, value)

        async def run():
            state = Path(tempfile.mkdtemp(dir=tmp_path))
            master = Master(Settings(state, store=StoreSettings(BUCKET, f"{tmp_path.name}/", **settings)))
            try:
                return await use(master)
            finally:
                await master.close()

        return asyncio.run(run())

    yield start
    assert_discreet("".join(map(logging.Formatter().format, caplog.get_records("call"))))


def refusal(start, changes):
    with pytest.raises(InputError) as error:
        start(changes)
    assert_discreet(str(error.value))
    return str(error.value)


def put(address):
    return httpx.put(address, content=BLOCK, trust_env=False, timeout=PATIENCE).status_code


def warnings_in(caplog):
    return [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]


@pytest.mark.parametrize("name", ["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"])
def test_owner_endpoint_wins_over_each_variable_and_an_empty_one_counts_for_nothing(start, s3, caplog, name):
    empty = dict.fromkeys(["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT", "AWS_SERVER_SIDE_ENCRYPTION"], "")
    with Proxy(s3.port) as front:
        address = start(empty | {name: s3.url}, owner_endpoint=front.url)
        assert (address.startswith(f"{front.url}/{BUCKET}/"), put(address)) == (True, 200)
    assert ([is_signed(each, b"PUT") for each in front.requests], warnings_in(caplog)) == ([True, True], [])


def test_owner_endpoint_that_fails_from_the_masters_machine_is_told_and_is_no_error(start, s3, caplog):
    closed = f"http://127.0.0.1:{free_port()}"
    assert start({}, owner_endpoint=closed).startswith(closed)
    assert ("is untried" in caplog.text, warnings_in(caplog)) == (True, [])
    with Proxy(s3.port, intercept=lambda request: s3_refusal(403, "SignatureDoesNotMatch")) as front:
        start({}, owner_endpoint=front.url)
    [warning] = warnings_in(caplog)
    assert warning.startswith(f"--owner-endpoint {front.url} refuses a PUT")
    assert "must pass Host" in warning


def dated(seconds):
    return f"date: {formatdate(time.time() + seconds, usegmt=True)}"


@pytest.mark.parametrize(
    ("method", "answer", "cause"),
    [
        (b"PUT", lambda: s3_refusal(403, "AccessDenied", dated(600)), "s behind the store's"),
        (b"PUT", lambda: s3_refusal(403, "AccessDenied", dated(-600)), "s ahead of the store's"),
        (b"PUT", lambda: s3_refusal(403, "AccessDenied"), "a PUT to a signed address: 403 AccessDenied. The master's"),
        (b"GET", lambda: s3_refusal(403, "AccessDenied"), "policy must allow signed addresses"),
        (b"PUT", lambda: s3_refusal(400, "KMS.DisabledException"), "Check AWS_SSE_KMS_KEY_ID"),
        (b"GET", lambda: b"", "does not answer a GET to a signed address"),
        (b"PUT", lambda: reply(200, b"<p>Sign in</p>"), "does not give back what was put"),
    ],
)
def test_fault_that_only_signed_addresses_meet_shows_at_the_start(start, s3, tmp_path, method, answer, cause):
    with Proxy(s3.port, intercept=lambda request: answer() if is_signed(request, method) else None) as front:
        assert cause in refusal(start, {"AWS_ENDPOINT_URL": front.url})
    assert s3.keys(tmp_path.name) == []


def test_start_outlasts_a_passing_fault_and_warns_of_a_drifting_clock_and_an_unbounded_size(start, s3, caplog):
    slow = [s3_refusal(503, "SlowDown")]

    def lax(request, response):
        if is_signed(request, b"GET"):
            return reply(200, response.partition(b"\r\n\r\n")[2], dated(3000))
        return reply(200) if is_signed(request, b"PUT") else response

    with Proxy(s3.port, intercept=lambda sent: slow.pop() if slow and is_signed(sent) else None, rewrite=lax) as front:
        start({"AWS_ENDPOINT_URL": front.url})
    clock, size = warnings_in(caplog)
    assert ("behind the store's" in clock, "ignores the size" in size) == (True, True)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"AWS_SERVER_SIDE_ENCRYPTION": "kms"}, "must be AES256, aws:kms or aws:kms:dsse"),
        ({"AWS_SSE_KMS_KEY_ID": "key"}, "needs AWS_SERVER_SIDE_ENCRYPTION=aws:kms"),
        ({"AWS_SERVER_SIDE_ENCRYPTION": "sse-c", "AWS_SSE_CUSTOMER_KEY_BASE64": "YQ=="}, "would need that key"),
        ({"AWS_SECRET_ACCESS_KEY": None}, "set both"),
        ({"AWS_ENDPOINT_URL": "http://store.invalid", "http_proxy": "socks4://me:X-Amz-@a"}, "is not a proxy's URL"),
    ],
)
def test_setting_that_cannot_work_is_refused(start, changes, cause):
    assert cause in refusal(start, changes)


def failed_key(code, key=None):
    """Makes the reply to a deletion, from its request."""

    def answer(request):
        named = key or re.search(rb"<Key>(.*?)</Key>", request)[1].decode()
        error = f"<Error><Key>{named}</Key><Code>{code}</Code><Message>No (code: Other).</Message></Error>"
        return reply(200, f"<?xml version='1.0'?><DeleteResult>{error}</DeleteResult>".encode())

    return answer


@pytest.mark.parametrize(
    ("method", "answer", "cause"),
    [
        (b"POST", failed_key("AccessDenied"), "refuses the deletion of an object: AccessDenied. The master must be"),
        (b"POST", failed_key("InvalidObjectState"), "refuses the deletion of an object: InvalidObjectState."),
        (b"POST", failed_key("InternalError"), "answers InternalError"),
        (b"POST", failed_key("AccessDenied", "another"), "answers, but not as S3 does"),
        (b"POST", reply(200, b"<p>Sign in"), "answers, but not as S3 does"),
        (b"GET", reply(200, b"<p>Sign in"), "answers, but not as S3 does"),
        (b"PUT", reply(200), "answers, but not as S3 does"),
        (b"PUT", s3_refusal(403, "AccessDenied"), "If the bucket demands encryption, set AWS_SERVER_SIDE_ENCRYPTION"),
    ],
    ids=["denied", "other code", "passing", "other key", "page", "page for a list", "no etag", "unencrypted"],
)
def test_store_that_answers_is_not_said_to_be_silent(start, s3, method, answer, cause):
    def intercept(request):
        if request.startswith(method):
            return answer(request) if callable(answer) else answer

    with Proxy(s3.port, intercept=intercept) as front:
        assert cause in refusal(start, {"AWS_ENDPOINT_URL": front.url})


def test_object_that_may_not_be_deleted_is_told_once_and_holds_up_no_other(start, s3, tmp_path, caplog):
    answers = {b"/a-": failed_key("AccessDenied"), b"/b-": failed_key("AccessDenied")}

    def intercept(request):
        if request.startswith(b"POST"):
            return next((answer(request) for folder, answer in list(answers.items()) if folder in request), None)

    async def delete_two(master):
        objects = master.datasets.objects
        for name in "ab":
            await master.datasets.create(NewDataset(id=name, rows=1, columns=1, blocks=1))
            obstore.put(s3.client, key_of(await objects.upload_address(name, 0, False)), BLOCK)
            await master.datasets.delete(name)
        assert objects.bucket.outage is None
        sweeps = asyncio.create_task(objects.keep_sweeping())
        for left, folder in [(1, b"/b-"), (0, b"/a-")]:
            del answers[folder]
            async with asyncio.timeout(PATIENCE):
                while len(s3.keys(tmp_path.name)) > left:
                    await asyncio.sleep(0.05)
        sweeps.cancel()

    with Proxy(s3.port, intercept=intercept) as front, pytest.MonkeyPatch.context() as patch:
        patch.setattr("orthofit.server.storage.objects._SWEEP_EVERY", 1e-4)
        start({"AWS_ENDPOINT_URL": front.url}, delete_two)
    assert sum("refuses the deletion of an object: AccessDenied" in each for each in warnings_in(caplog)) == 1


@pytest.mark.parametrize(
    ("host", "given", "used"),
    [
        ("127.0.0.1", {"http_proxy": "{proxy}", "https_proxy": "{proxy}"}, False),
        ("localhost", {"ALL_PROXY": "{proxy}"}, False),
        ("store.invalid", {"http_proxy": "{proxy}", "HTTP_PROXY": "127.0.0.1:1"}, True),
        ("store.invalid", {"all_proxy": "{proxy}", "no_proxy": "store.invalid:1"}, True),
    ],
    ids=["loopback", "localhost", "lower case first", "other port"],
)
def test_master_reads_the_proxy_variables_as_owners_do(start, s3, host, given, used):
    with Proxy(s3.port) as proxy:
        address = proxy.url.replace("http://", "me:s%40cret@")
        changes = {name: value.format(proxy=address) for name, value in given.items()}
        start(changes | {"AWS_ENDPOINT_URL": f"http://{host}:{s3.port}"})
    assert {is_signed(each) for each in proxy.requests} == ({True, False} if used else set())
    assert all(base64.b64encode(b"me:s@cret") in each for each in proxy.requests)


def test_store_with_tls_on_loopback_is_not_sought_through_the_proxy(start):
    closed = f"https://127.0.0.1:{free_port()}"
    with Proxy(0, intercept=lambda request: b"") as proxy:
        assert f"at {closed} does not answer" in refusal(start, {"AWS_ENDPOINT_URL": closed, "https_proxy": proxy.url})
    assert proxy.requests == []


def test_masters_proxy_that_is_down_is_named_without_its_password(start):
    address = f"127.0.0.1:{free_port()}"
    said = refusal(start, {"AWS_ENDPOINT_URL": "http://store.invalid", "http_proxy": f"me:hidden@{address}"})
    assert (f"through the proxy http://{address} does not answer" in said, "hidden" in said) == (True, False)


def role_service(request):
    """Answers as a machine's metadata service, a container's agent and the token service do."""
    expiry = (datetime.now(UTC) + timedelta(hours=1)).strftime("%Y-%m-%dT%H:%M:%SZ")
    role = {"AccessKeyId": ACCESS_KEY, "SecretAccessKey": SECRET_KEY, "Token": "", "Expiration": expiry}
    path = request.split()[1]
    if path in (b"/latest/api/token", b"/latest/meta-data/iam/security-credentials/"):
        return reply(200, b"word")
    if path.endswith(b"security-credentials/word") or (path == b"/pod" and b"pod-token" in request):
        return reply(200, json.dumps(role | {"Code": "Success"}).encode())
    if b"WebIdentityToken=pod-token" not in request:
        return reply(403, b"<ErrorResponse><Error><Code>InvalidIdentityToken</Code></Error></ErrorResponse>")
    fields = "".join(f"<{name}>{value}</{name}>" for name, value in (role | {"SessionToken": ""}).items())
    for name in ("Credentials", "AssumeRoleWithWebIdentityResult", "AssumeRoleWithWebIdentityResponse"):
        fields = f"<{name}>{fields}</{name}>"
    return reply(200, fields.encode())


@pytest.fixture
def roles(tmp_path):
    """For each kind of role, the variables that lead to it."""
    (token := tmp_path / "token").write_text("pod-token")
    with ExitStack() as stack:
        url = stack.enter_context(Proxy(0, intercept=role_service)).url
        kinds = {
            "machine": {"AWS_METADATA_ENDPOINT": url},
            "container": {"AWS_CONTAINER_CREDENTIALS_FULL_URI": f"{url}/pod"},
            "web": {"AWS_ENDPOINT_URL_STS": url, "AWS_ROLE_ARN": "arn:aws:iam::123456789012:role/master"},
        }
        shared = dict.fromkeys(["AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", "AWS_WEB_IDENTITY_TOKEN_FILE"], str(token))
        shared |= {"AWS_ACCESS_KEY_ID": None, "AWS_SECRET_ACCESS_KEY": None, "AWS_PROFILE": "absent"}
        shared |= {"http_proxy": f"127.0.0.1:{free_port()}"}  # none of these is to be asked through it
        yield {kind: shared | own for kind, own in kinds.items()}


@pytest.mark.parametrize("kind", ["machine", "container", "web"])
def test_role_serves_the_master_and_signs_uploads(start, roles, kind):
    address = start(roles[kind])
    assert ("SignedHeaders=content-length" in address, put(address)) == (True, 200)


def test_role_that_is_refused_or_has_no_token_is_explained(start, roles, tmp_path):
    (token := tmp_path / "token").write_text("stale")
    assert "The token service answers InvalidIdentityToken. Check AWS_ROLE_ARN" in refusal(start, roles["web"])
    token.unlink()
    assert f"Cannot read {token}" in refusal(start, roles["web"])
