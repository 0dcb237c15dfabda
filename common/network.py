"""What the owner's and the worker's HTTP clients have in common: the way to the master, and when to try again."""

import ipaddress
import random
import socket
import ssl
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field

import httpx

from .errors import InputError
from .proxies import parse_url, proxy_for

# A request that fails this often in a row, while smaller ones get through in between, is being kept from the master.
BLOCKED_ATTEMPTS = 10
RAISE_BODY_LIMIT = "the limit on bodies of any proxy before the master (in nginx, client_max_body_size)"

_WRONG_HOST = "is for another host. Use a name in the URL that the certificate lists, or issue one for this name."
# By OpenSSL's X509_V_ERR codes. Any other code is a matter of trust.
_CERTIFICATE_FAULTS = {
    9: "is not valid yet. Check this machine's clock.",
    10: "has expired, or its authority's has. Renew it, or check this machine's clock.",
    62: _WRONG_HOST,
    64: _WRONG_HOST,
}


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def numeric_address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    """The address that a host spells, in any of the ways that the resolver accepts."""
    with suppress(OSError, ValueError):
        return ipaddress.IPv4Address(socket.inet_aton(host))
    with suppress(ValueError):
        address = ipaddress.IPv6Address(host)
        return address.ipv4_mapped or address
    return None


def is_local(host: str) -> bool:
    """Whether a connection to this host stays on this machine. No name is resolved, as the answer could change."""
    address = numeric_address(host)
    return host in ("localhost", "localhost.") if address is None else address.is_loopback or address.is_unspecified


def trusting(ca: str | None) -> ssl.SSLContext:
    """A context that trusts the public authorities, and those in the file `ca` too."""
    context = httpx.create_ssl_context()
    if ca:
        context.load_verify_locations(ca)
    return context


def choose_proxy(url: httpx.URL, ca: str | None) -> httpx.Proxy | None:
    """The proxy to reach a URL by. `ca` counts for its own certificate, beside the authorities of this machine."""
    proxy = None if is_local(url.host) else proxy_for(url)  # a proxy would take a local address for its own machine
    if proxy and proxy.url.scheme == "https":
        proxy.ssl_context = trusting(ca)
        proxy.ssl_context.load_default_certs()
    return proxy


@dataclass(frozen=True)
class Endpoint:
    """A server's address and the way to it. As text it is the address, with any proxy's but without secrets."""

    url: httpx.URL
    verify: ssl.SSLContext | bool
    proxy: httpx.Proxy | None
    headers: dict[str, str] = field(repr=False)
    ca: str | None = None

    def __str__(self) -> str:
        return f"{self.url} through the proxy {self.proxy.url}" if self.proxy else str(self.url)

    def certificate(self, server: str = "") -> str:
        """Names the certificate on which a request has failed. The error does not say if it was an https proxy's."""
        if self.proxy is None or self.proxy.url.scheme != "https":
            return f"the certificate of {server}{self}"
        if self.url.scheme == "https":
            return f"the certificate of {server}{self.url} or of the proxy {self.proxy.url}"
        return f"the certificate of the proxy {self.proxy.url}"

    def exposure(self) -> str | None:
        """The warning to give before a token goes here, if it would cross a network unencrypted.

        A proxy changes nothing: it sees all of a request to an http address, and none of one to an https address.
        """
        if self.url.scheme == "https" or is_local(self.url.host):
            return None
        return (
            f"the master at {self} is reached without TLS. Anyone on the way can read and use a token that is sent "
            "there, an invitation's included. Start the master with --tls-cert and use its https:// address, "
            "or reach it through a tunnel from localhost."
        )


def find_endpoint(master: str, token: str | None, ca: str | None) -> Endpoint:
    """Check a master's URL, load the certificates to trust for it, and choose its proxy."""
    url = parse_url(master)
    if url is not None and (url.userinfo or url.query):
        raise InputError("the master's URL must hold no password or query. Give a token in its variable.")
    if url is None or url.scheme not in ("http", "https"):
        raise InputError(f'"{master}" is not a master\'s URL. It should look like http://127.0.0.1:8700')
    verify: ssl.SSLContext | bool = False  # plain HTTP has no use for the CA store, which takes a while to load
    try:
        if ca is not None:
            verify = ssl.create_default_context(cafile=ca)
        elif url.scheme == "https":
            verify = httpx.create_ssl_context()
        proxy = choose_proxy(url, ca)
    except OSError as error:
        raise InputError(f"cannot read the CA certificate {ca or 'in SSL_CERT_FILE'}: {error.strerror}") from error
    headers = {"authorization": f"Bearer {token}"} if token else {}
    return Endpoint(url, verify, proxy, headers, ca)


def certificate_fault(error: BaseException | None) -> str | None:
    """If a request failed on a certificate: what is wrong with it and the way out, to follow "the certificate"."""
    while error is not None:
        if isinstance(error, ssl.SSLCertVerificationError):
            untrusted = f"is not trusted: {error.verify_message}. Name its authority with --ca FILE."
            return _CERTIFICATE_FAULTS.get(error.verify_code, untrusted)
        error = error.__cause__ or error.__context__
    return None


def backoff(longest: float = 3.0) -> Iterator[float]:
    """Growing waits, jittered so that clients do not all return at once."""
    ceiling = 0.05
    while True:
        yield random.uniform(ceiling / 2, ceiling)
        ceiling = min(longest, 2 * ceiling)
