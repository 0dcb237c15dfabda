"""Signed addresses, as owners and workers use them to reach an object store.

An address is a secret while it lasts, so no message holds more of one than its host. It comes from the master, which
neither of them trusts, so only one that looks like a block's is used. The master's token never goes with it.

A client does not follow an address that is link-local, that is on loopback while the master is not, or that lacks TLS
while the master has it. Its blocks then go through the master.
"""

import re
import time
from collections.abc import Callable

import httpx

from .errors import InputError
from .network import Endpoint, certificate_fault, choose_proxy, is_local, numeric_address, trusting
from .proxies import parse_url
from .replies import Outage

# A transfer that fails this often in a row, though the master reaches the store, is being kept from the store.
BLOCKED_ATTEMPTS = 5
_DETOUR_SECONDS = 300.0


def error_code(text: str) -> str | None:
    """The name of the error in one of S3's refusals."""
    found = re.search(r"<Code>([A-Za-z0-9.]{1,64})</Code>", text)
    return found[1] if found else None


def is_passing(status: int, code: str | None) -> bool:
    """Whether the store itself asks for the request to be repeated later, as with InternalError and SlowDown."""
    return code is not None and (
        status in (408, 429, 500, 502, 503, 504) or code in ("RequestTimeout", "OperationAborted")
    )


def upload_headers(asked: dict[str, str]) -> dict[str, str]:
    """The headers that the master asks an upload to carry. Raise `StoreFailure` unless all are S3's own."""
    if not all(re.fullmatch("x-amz-[a-z0-9-]+", name) and re.fullmatch("[!-~]+", asked[name]) for name in asked):
        raise StoreFailure("the master asks for headers that are not those of an object store")
    return asked


class StoreFailure(Outage):
    """A transfer by a signed address failed. It is `expected` if the store asked for a later attempt."""

    def __init__(self, cause: str, expected: bool = False) -> None:
        super().__init__(cause, expected=expected, of_store=True)

    @classmethod
    def of(cls, store: Endpoint, outcome: httpx.Response | Exception) -> "StoreFailure":
        """From a reply that is not the one asked for, or from what was raised in place of one."""
        if isinstance(outcome, httpx.Response):
            status, code = outcome.status_code, error_code(outcome.content.decode("latin-1"))
            cause = f"the object store at {store} answers {status} {code or ''}".strip()
            if re.search(b"(?i)request (has expired|is not (valid yet|yet valid))", outcome.content):
                cause += " to an address that is out of date (check the master's clock)"
            return cls(cause, is_passing(status, code))
        if fault := certificate_fault(outcome):
            return cls(f"{store.certificate('the object store at ')} {fault}".rstrip("."))
        # The error's own text could quote a reply, and a reply the address.
        return cls(f"a transfer with the object store at {store} failed ({type(outcome).__name__})")


class StoreWay:
    """A client's way to the object store. While it is not `open`, blocks go through the master, as `warn` has said."""

    def __init__(self, master: Endpoint, warn: Callable[[str], None]) -> None:
        self._master, self._warn = master, warn
        self._latest: Endpoint | None = None
        self._closed_until: float | None = None

    @property
    def open(self) -> bool:
        return self._closed_until is None or time.monotonic() >= self._closed_until

    def close(self, cause: object) -> None:
        """Go through the master for a while."""
        warned, self._closed_until = self._closed_until is not None, time.monotonic() + _DETOUR_SECONDS
        if not warned:
            self._warn(f"blocks go through the master, which is slower, since {cause}.")

    def follow(self, address: str, block: int) -> tuple[httpx.URL, Endpoint]:
        """The address, and the way to its host. Raise `StoreFailure` for one that should not be used."""
        url, master = parse_url(address), self._master.url
        if (
            url is None
            or url.scheme not in ("http", "https")
            or url.userinfo
            or not url.path.endswith(f"/{block}.block")
        ):
            raise StoreFailure("the master's address for a block is not that of a block")
        origin, numeric = httpx.URL(scheme=url.scheme, host=url.host, port=url.port), numeric_address(url.host)
        local = is_local(url.host.rstrip("."))
        if (numeric is not None and numeric.is_link_local) or (local and not is_local(master.host)):
            raise StoreFailure(f"the object store's address {origin} has a meaning only on the master's own machine")
        if (master.scheme, url.scheme) == ("https", "http"):
            raise StoreFailure(f"the object store at {origin} has no TLS, and the master has")
        endpoint = self._latest
        if endpoint is None or endpoint.url != origin:
            ca = self._master.ca  # a master with a private authority may well have a public store, so both kinds count
            try:
                endpoint = Endpoint(origin, url.scheme == "https" and trusting(ca), choose_proxy(origin, ca), {})
            except InputError as error:
                raise StoreFailure(str(error).rstrip(".")) from error
            except OSError as error:
                raise StoreFailure(f"the CA certificates cannot be read: {error.strerror}") from error
            self._latest = endpoint
        return url, endpoint
