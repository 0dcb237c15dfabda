"""What the AWS_ variables say about the store. obstore reads them too, but crashes on some faults and ignores others.

No message quotes a variable's value, as a wrong one may hold a secret.

An empty variable counts as unset.
"""

import os
import re

import httpx

from orthofit.common.errors import InputError
from orthofit.common.network import Endpoint, choose_proxy, trusting
from orthofit.common.proxies import parse_url

_ENDPOINTS = "AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"  # the first that is set counts
_WORDS = "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN", "AWS_TOKEN", "AWS_SSE_KMS_KEY_ID"
_REGIONS = "AWS_REGION", "AWS_DEFAULT_REGION"
_KMS = "aws:kms", "aws:kms:dsse"


def prepare() -> None:
    """Check the variables' characters, and unset the empty ones, which obstore and botocore would take for values."""
    for name in [name for name, value in os.environ.items() if name.startswith("AWS_") and not value]:
        del os.environ[name]
    for name in (*_WORDS, *_REGIONS):
        if not re.fullmatch("[!-~]*" if name in _WORDS else r"[\w-]*", os.environ.get(name, ""), re.ASCII):
            raise InputError(f"{name} holds a space, a line end or another character that it cannot have")


def is_on(name: str) -> bool:
    """As obstore reads a switch."""
    return os.environ.get(name, "").lower() in ("1", "true", "on", "yes", "y")


def region() -> str:
    return next((os.environ[name] for name in _REGIONS if name in os.environ), "us-east-1")


def checked_endpoint(text: str, source: str) -> str:
    url = parse_url(text) if re.fullmatch(r"https?://[\w.:\[\]-]+(/[\w./~-]*)?", text, re.ASCII) else None
    if url is None:
        raise InputError(f"{source} is not an object store's URL. It should look like https://s3.example.org:9000")
    return str(url).rstrip("/")


def endpoint() -> str | None:
    """None for Amazon's own."""
    return next((checked_endpoint(os.environ[name], name) for name in _ENDPOINTS if name in os.environ), None)


def way_to(url: str) -> Endpoint:
    """The way to a URL's host, by the same rules for proxies as owners and workers follow."""
    whole, ca = httpx.URL(url), os.environ.get("AWS_CA_BUNDLE")
    origin = httpx.URL(scheme=whole.scheme, host=whole.host, port=whole.port)
    try:
        verify = trusting(ca) if ca or origin.scheme == "https" else None
        if verify:
            verify.load_default_certs()  # obstore trusts this machine's authorities
        return Endpoint(origin, verify or False, choose_proxy(origin, ca), {}, ca)
    except OSError as error:
        source = "AWS_CA_BUNDLE" if ca else "SSL_CERT_FILE"
        raise InputError(f"cannot read the certificates in {source}: {error.strerror}") from None


def proxy_url(proxy: httpx.Proxy) -> str:
    """With its password, for a library that takes the two in one."""
    return str(proxy.url.copy_with(username=proxy.auth[0], password=proxy.auth[1]) if proxy.auth else proxy.url)


def encryption_headers() -> dict[str, str]:
    """The headers by which obstore asks for server-side encryption. Owners' uploads must carry the same."""
    kind, key = os.environ.get("AWS_SERVER_SIDE_ENCRYPTION"), os.environ.get("AWS_SSE_KMS_KEY_ID")
    if kind == "sse-c" or "AWS_SSE_CUSTOMER_KEY_BASE64" in os.environ:
        raise InputError(
            "encryption with your own key (SSE-C) cannot be used, as every owner and worker would need that key. "
            "Unset AWS_SSE_CUSTOMER_KEY_BASE64, and set AWS_SERVER_SIDE_ENCRYPTION to aws:kms or AES256."
        )
    if kind not in (None, "AES256", *_KMS):
        raise InputError("AWS_SERVER_SIDE_ENCRYPTION must be AES256, aws:kms or aws:kms:dsse")
    if key and kind not in _KMS:
        raise InputError("AWS_SSE_KMS_KEY_ID needs AWS_SERVER_SIDE_ENCRYPTION=aws:kms, or aws:kms:dsse")
    if kind is None:
        return {}
    headers = {"x-amz-server-side-encryption": kind}
    if key:
        headers["x-amz-server-side-encryption-aws-kms-key-id"] = key
    if (switch := "AWS_SSE_BUCKET_KEY_ENABLED") in os.environ:
        headers["x-amz-server-side-encryption-bucket-key-enabled"] = str(is_on(switch)).lower()
    return headers
