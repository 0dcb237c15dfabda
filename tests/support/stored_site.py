"""A master with an object store, and the direct upload as another client would do it."""

import secrets
from contextlib import contextmanager

import httpx
import msgpack
import numpy as np
import xxhash

from .processes import PATIENCE, Site
from .proxy import Proxy, reply
from .s3 import BUCKET, SECRET_KEY


@contextmanager
def stored_site(folder, s3, *arguments, intercept=None, rewrite=None, variables=None):
    """All reach the store through `site.store_proxy`, and only the master has its credentials.

    The proxy's record begins once the master has started. `intercept` and `rewrite` never see its trial of addresses.
    """
    prefix = f"tests/{secrets.token_hex(4)}"
    with Proxy(
        s3.port,
        intercept=lambda request: intercept(request) if intercept and not is_trial(request) else None,
        rewrite=lambda request, response: rewrite(request, response) if rewrite and not is_trial(request) else response,
    ) as proxy:
        variables = s3.variables | {"AWS_ENDPOINT_URL": proxy.url} | (variables or {})
        flags = "--store", f"s3://{BUCKET}/{prefix}", "--verbose", *arguments
        with Site(folder, *flags, master_variables=variables) as site:
            site.prefix, site.store_proxy = prefix, proxy
            proxy.requests.clear()
            yield site
            assert_discreet(site.logs())


def assert_discreet(text):
    assert [secret for secret in ("Traceback", "X-Amz-", SECRET_KEY) if secret in text] == []


def is_signed(request, method=b""):
    """Whether a request to the store came by a signed address, and so from an owner or a worker."""
    return request.startswith(method) and b"X-Amz-Signature=" in request.partition(b"\r\n")[0]


def is_trial(request):
    """Whether a request is one by which a master that starts tries a signed address."""
    return is_signed(request) and b"/check-" in request.partition(b"?")[0]


def s3_refusal(status, code, *headers):
    return reply(status, f"<?xml version='1.0'?><Error><Code>{code}</Code></Error>".encode(), *headers)


def moved_by_master(site, direction):
    name = f'orthofit_store_bytes_total{{direction="{direction}"}} '
    return float(site.http.get("/metrics").text.partition(name)[2].split()[0])


def packed(array):
    return {"shape": list(array.shape), "data": array.tobytes()}


def wire_form(rows):
    return b"\xc6" + rows.nbytes.to_bytes(4) + rows.tobytes()


def acceptance(rows, **changes):
    """For rows with one target, by docs/rest-api.md."""
    secret = np.random.default_rng().standard_normal(rows.shape[1] - 1)
    image, squares = rows.T @ (rows[:, :-1] @ secret), (rows**2).sum(0)
    probe = {"secret": packed(secret), "image": packed(image), "target_squares": packed(squares[-1:])}
    probe |= {"squares": float(squares.sum())} | changes
    return msgpack.packb({"checksum": xxhash.xxh3_64_hexdigest(rows.tobytes()), "probe": probe})


def key_of(address):
    return httpx.URL(address).path.removeprefix(f"/{BUCKET}/")


def put_directly(site, dataset, block, rows, **changes):
    """Returns the address, which is still valid."""
    path = f"/v1/datasets/{dataset}/blocks/{block}"
    given = site.http.post(f"{path}/address").raise_for_status().json()
    address, headers = given["url"], given.get("headers")
    httpx.put(address, content=wire_form(rows), headers=headers, trust_env=False, timeout=PATIENCE).raise_for_status()
    site.http.post(f"{path}/accept", content=acceptance(rows, **changes)).raise_for_status()
    return address


def upload_directly(site, dataset, a, b, blocks=2, whitened=True, **changes):
    """Returns each block's rows, and its address."""
    spec = {"id": dataset, "rows": len(a), "columns": a.shape[1], "blocks": blocks, "whitened": whitened}
    assert site.http.post("/v1/datasets", json=spec).raise_for_status().json()["direct"]
    parts = np.array_split(np.column_stack([a, b]), blocks)
    return parts, [put_directly(site, dataset, block, rows, **changes) for block, rows in enumerate(parts)]
