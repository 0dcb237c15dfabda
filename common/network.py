"""What the owner's and the worker's HTTP clients have in common."""

import ipaddress
import random
import ssl
from collections.abc import Iterator
from typing import Any

import httpx

from .errors import InputError, OrthofitError, error_for_status

# What a proxy or a stopping master says while the master is away, or too busy.
RETRY_STATUSES = frozenset({408, 429, 502, 503, 504})


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def client_settings(master: str, token: str | None, ca: str | None) -> dict[str, Any]:
    """Keywords for an httpx client that talks to this master."""
    try:
        url = httpx.URL(master)
    except httpx.InvalidURL:
        url = httpx.URL()
    if url.userinfo or url.query:
        raise InputError("the master's URL must hold no password or query. Give a token in its variable.")
    if url.scheme not in ("http", "https") or not url.host or (url.port or 0) > 65535:
        raise InputError(f'"{master}" is not a master\'s URL. It should look like http://127.0.0.1:8700')
    verify: ssl.SSLContext | bool = False  # plain HTTP has no use for the CA store, which takes a while to load
    if ca is not None:
        try:
            verify = ssl.create_default_context(cafile=ca)
        except OSError as error:
            raise InputError(f"cannot read the CA certificate {ca}: {error.strerror}") from error
    elif url.scheme == "https":
        verify = httpx.create_ssl_context()
    return {
        "base_url": url,
        "verify": verify,
        "headers": {"authorization": f"Bearer {token}"} if token else {},
        "trust_env": not is_loopback(url.host),  # a proxy cannot reach our loopback
    }


def refusal(response: httpx.Response) -> OrthofitError:
    try:
        detail = response.json()["detail"]
    except (ValueError, KeyError, TypeError):
        return OrthofitError(
            f"{response.url} answered {response.status_code} {response.reason_phrase}. "
            "Is it an orthofit master, and does any proxy in front of it pass the request?"
        )
    return error_for_status(response.status_code, str(detail))


def reject_bad_certificate(error: Exception, master: str) -> None:
    """Trying again cannot mend a certificate."""
    if "CERTIFICATE_VERIFY_FAILED" in str(error):
        raise OrthofitError(
            f"the certificate of {master} is not trusted: {error}. Name its authority with --ca FILE."
        ) from error


def backoff(longest: float = 3.0) -> Iterator[float]:
    """Growing waits, jittered so that clients do not all return at once."""
    ceiling = 0.05
    while True:
        yield random.uniform(ceiling / 2, ceiling)
        ceiling = min(longest, 2 * ceiling)
