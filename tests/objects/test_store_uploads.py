"""What an upload's address is signed for, and how owners and masters of different releases get along over it."""

import json
import re
import subprocess

import httpx
import numpy as np
import obstore
import pytest

from orthofit.client import OrthofitWarning, lstsq
from orthofit.client.remote.master import connect
from orthofit.common.version import VERSION
from support.data import problem, relative_error, write_csv
from support.first_release import first_release
from support.processes import OWNER_TOKEN, PATIENCE, Site, environment
from support.proxy import Proxy, reply
from support.s3 import BUCKET
from support.stored_site import is_signed, moved_by_master, s3_refusal, stored_site, wire_form
from support.threaded_worker import hurry_retries, threaded_worker

A, B = problem(400, 3)
X = np.linalg.lstsq(A, B)[0]
ENCRYPTION = "x-amz-server-side-encryption"


def header(request, name):
    found = re.search(rf"(?im)^{name}: (.*)\r$".encode(), request.partition(b"\r\n\r\n")[0] + b"\r\n")
    return found and found[1].decode()


@pytest.fixture(scope="module")
def encrypted(s3, tmp_path_factory):
    """Its bucket has a policy that denies uploads which do not ask for encryption."""

    def policy(request):
        if request.startswith(b"PUT") and header(request, ENCRYPTION) != "AES256":
            return s3_refusal(403, "AccessDenied")

    variables = {"AWS_SERVER_SIDE_ENCRYPTION": "AES256"}
    with stored_site(tmp_path_factory.mktemp("encrypted"), s3, intercept=policy, variables=variables) as site:
        site.workers(1)
        yield site


@pytest.fixture(scope="module")
def previous(tmp_path_factory):
    """The command of the last release whose addresses came without headers."""
    return first_release(tmp_path_factory.mktemp("previous"), "f444aca")


def fit_by(command, site, folder):
    table = write_csv(folder / "table.csv", A, B)
    words = [*command, "fit", table, "--target", "y", "--no-intercept", "--json", "--blocks", "2"]
    run = subprocess.run(words, env=environment(**site.variables), capture_output=True, text=True, timeout=PATIENCE)
    assert relative_error(list(json.loads(run.stdout)["coefficients"].values()), X) < 1e-12
    return run.stderr


def test_owner_uploads_straight_to_a_bucket_that_demands_encryption(encrypted):
    before = moved_by_master(encrypted, "written")
    assert relative_error(lstsq(A, B, blocks=2, **encrypted.access).x, X) < 1e-12
    assert moved_by_master(encrypted, "written") == before


def test_address_takes_only_its_blocks_size_and_the_masters_encryption(encrypted, s3):
    """This goes past the policy, so it is the store's check of the signature that refuses."""
    encrypted.http.post("/v1/datasets", json={"id": "uneven", "rows": 3, "columns": 1, "blocks": 2})
    for block, rows in enumerate([2, 1]):
        given = encrypted.http.post(f"/v1/datasets/uneven/blocks/{block}/address").json()
        url, body = httpx.URL(given["url"]), wire_form(np.ones((rows, 2)))

        def put(content, headers, url=url):
            headers = {"host": url.netloc.decode(), **headers}
            return httpx.put(url.copy_with(port=s3.port), content=content, headers=headers, trust_env=False)

        assert [put(each, given.get("headers", {})).status_code for each in (body + b"x", body[:-1])] == [403, 403]
        assert put(body, {}).status_code == 403
        assert put(body, given["headers"]).headers[ENCRYPTION] == "AES256"


def test_owners_upload_asks_for_the_same_kms_key_as_the_masters_own(s3, tmp_path):
    """The S3 server has no key service, so the proxy stores what asks for the right key."""
    key = "arn:aws:kms:us-east-1:123456789012:key/blocks"
    demanded = {ENCRYPTION: "aws:kms", f"{ENCRYPTION}-aws-kms-key-id": key, f"{ENCRYPTION}-bucket-key-enabled": "true"}

    def kms(request):
        if request.startswith(b"PUT"):
            url = httpx.URL(request.split()[1].decode())
            signed = url.params.get("X-Amz-SignedHeaders") or header(request, "authorization")
            if any(header(request, name) != value or name not in signed for name, value in demanded.items()):
                return s3_refusal(403, "AccessDenied")
            stored = obstore.put(s3.client, url.path.removeprefix(f"/{BUCKET}/"), request.partition(b"\r\n\r\n")[2])
            return reply(200, b"", f"etag: {stored['e_tag']}")

    with Proxy(s3.port, intercept=kms) as front:
        variables = s3.variables | {"AWS_ENDPOINT_URL": front.url, "AWS_SERVER_SIDE_ENCRYPTION": "aws:kms"}
        variables |= {"AWS_SSE_KMS_KEY_ID": key, "AWS_SSE_BUCKET_KEY_ENABLED": "yes"}
        with Site(tmp_path, "--store", f"s3://{BUCKET}/kms", master_variables=variables) as site:
            with threaded_worker(site.url):
                assert relative_error(lstsq(A, B, blocks=2, **site.access).x, X) < 1e-12
            assert moved_by_master(site, "written") == 0


def test_owner_sends_no_header_that_is_not_the_stores(encrypted, monkeypatch):
    def meddle(request, response):
        return response.replace(ENCRYPTION.encode(), b"x-forwarded-for".ljust(len(ENCRYPTION), b"x"))

    hurry_retries(monkeypatch)
    with Proxy(encrypted.port, rewrite=meddle) as front, pytest.warns(OrthofitWarning, match="not those of an object"):
        assert relative_error(lstsq(A, B, blocks=1, master=front.url, token=OWNER_TOKEN).x, X) < 1e-12
    assert not any(b"x-forwarded-for" in each for each in encrypted.store_proxy.requests)


def test_previous_owner_goes_through_the_master_if_headers_are_needed(encrypted, previous, tmp_path):
    before = moved_by_master(encrypted, "written")
    assert "blocks go through the master" in fit_by(previous, encrypted, tmp_path)
    assert moved_by_master(encrypted, "written") > before + A.nbytes


def test_previous_owner_and_worker_use_the_addresses_if_no_header_is_needed(s3, previous, tmp_path):
    with stored_site(tmp_path, s3) as site:
        site.spawn(*previous, "worker", "--master", site.url)
        assert "warning" not in fit_by(previous, site, tmp_path)
        assert (moved_by_master(site, "written"), moved_by_master(site, "read")) == (0, 0)
        assert any(is_signed(each, b"GET") for each in site.store_proxy.requests)
        with connect(site.url, token=OWNER_TOKEN) as master:
            assert master.version() == VERSION


def test_owner_and_worker_use_the_previous_masters_addresses(s3, previous, tmp_path):
    class Previous(Site):
        def spawn(self, *command, env=None):
            return super().spawn(*previous, *command[1:], env=env)

    with Previous(tmp_path, "--store", f"s3://{BUCKET}/previous", master_variables=s3.variables) as site:
        with threaded_worker(site.url):
            assert relative_error(lstsq(A, B, blocks=2, **site.access).x, X) < 1e-12
        assert (moved_by_master(site, "written"), moved_by_master(site, "read")) == (0, 0)
        with connect(site.url, token=OWNER_TOKEN) as master:
            assert master.version() is None
