"""The master's trial of signed addresses when it starts, so that a fault shows then and not at the first fit."""

import logging
import time
from contextlib import closing, suppress
from email.utils import parsedate_to_datetime

import httpx
import obstore

from orthofit.common import addresses, network
from orthofit.common.errors import InputError, OrthofitError, StorageError
from orthofit.common.network import Endpoint

from . import s3_failures, s3_variables
from .blocks import ObjectGone, StoreOutageError
from .s3_client import S3Client

log = logging.getLogger("orthofit.master")

_CONTENT = b"orthofit"
_REPLY_BYTES = 2**16
_TIMEOUT = httpx.Timeout(60, connect=5)
_OWNERS_TIMEOUT = httpx.Timeout(5, connect=1)  # that endpoint need not be in the master's reach
_CLOCK_TOLERANCE_SECONDS = 60
_ATTEMPTS = 3
_ADDRESS_WAYS_OUT = {
    "AccessDenied": "The master's own requests pass, so the bucket's policy must allow signed addresses too.",
    "SignatureDoesNotMatch": "A proxy before the store must pass Host, Content-Length and x-amz- headers on unchanged.",
}


def _wrong_clock(reply: httpx.Response) -> str | None:
    """How this machine's clock differs from the store's, if it does so by much."""
    with suppress(ValueError):
        ahead = time.time() - parsedate_to_datetime(reply.headers.get("date", "")).timestamp()
        if abs(ahead) > _CLOCK_TOLERANCE_SECONDS:
            return f"clock is {abs(ahead):,.0f} s {'ahead of' if ahead > 0 else 'behind'} the store's"
    return None


class _AddressUser:
    """Uses signed addresses as an owner or a worker does. `store` names the store in messages."""

    def __init__(self, store: str, way: Endpoint, timeout: httpx.Timeout, attempts: int) -> None:
        self._store, self._way, self._timeout, self._attempts = store, way, timeout, attempts

    def send(self, method: str, address: str, headers: dict[str, str], content: bytes = b"") -> httpx.Response:
        """This uses a bare transport, since httpx's client would log the address."""
        extensions = {"timeout": self._timeout.as_dict()}
        request = httpx.Request(method, address, headers=headers, content=content, extensions=extensions)
        try:
            with (
                httpx.HTTPTransport(verify=self._way.verify, proxy=self._way.proxy) as transport,
                closing(transport.handle_request(request)) as reply,
            ):
                body = next(reply.iter_raw(_REPLY_BYTES), b"")
        except httpx.RequestError as error:
            if network.certificate_fault(error):
                cause = f"the certificate of {self._store} is not trusted. Name its authority in AWS_CA_BUNDLE."
                raise StoreOutageError(cause) from None
            raise StoreOutageError(f"{self._store} does not answer a {method} to a signed address") from None
        return httpx.Response(reply.status_code, headers={"date": reply.headers.get("date", "")}, content=body)

    def demand(self, method: str, address: str, headers: dict[str, str], content: bytes = b"") -> httpx.Response:
        """The successful reply. A failure that may pass is tried again, as obstore does for the master's requests."""
        waits = network.backoff()
        for _ in range(self._attempts - 1):
            with suppress(StoreOutageError):
                return self._successful(method, self.send(method, address, headers, content))
            time.sleep(next(waits))
        return self._successful(method, self.send(method, address, headers, content))

    def _successful(self, method: str, reply: httpx.Response) -> httpx.Response:
        if reply.is_success:
            return reply
        status, code = reply.status_code, addresses.error_code(reply.content.decode("latin-1"))
        action = f"a {method} to a signed address"
        refused = f"{self._store} refuses {action}: {status} {code}."
        if code and status in (400, 403) and (clock := _wrong_clock(reply)):
            raise StorageError(f"{refused} This machine's {clock}, so addresses are out of date. Set it right.")
        if code in _ADDRESS_WAYS_OUT:
            raise StorageError(f"{refused} {_ADDRESS_WAYS_OUT[code]}")
        raise s3_failures.refusal(self._store, status, code, action)


def try_addresses(client: S3Client, key: str, store: str, way: Endpoint) -> None:
    """Replace the object at `key` as an owner would, and fetch it as a worker would."""
    user, address = _AddressUser(store, way, _TIMEOUT, _ATTEMPTS), client.upload_address(key, len(_CONTENT))
    user.demand("PUT", address, client.upload_headers, _CONTENT)
    if not (etag := obstore.get(client.store, key).meta["e_tag"]):
        raise ObjectGone
    reply = user.demand("GET", client.download_address(key), {"if-match": etag})
    if reply.content != _CONTENT:
        raise StorageError(f"{store} does not give back what was put at a signed address. Is a proxy in the way?")
    if clock := _wrong_clock(reply):
        log.warning("this machine's %s. Set it right, or the store may take addresses for out of date.", clock)
    with suppress(StoreOutageError):  # a store may refuse by closing the connection
        if user.send("PUT", address, client.upload_headers, 2 * _CONTENT).is_success:
            log.warning("%s ignores the size that an address is signed for, so --max-disk does not bind owners", store)


def try_owners_address(client: S3Client, key: str, endpoint: str) -> None:
    """A failure is no error, since the owners' name for the store may mean something else on this machine."""
    try:
        user = _AddressUser(f"--owner-endpoint {endpoint}", s3_variables.way_to(endpoint), _OWNERS_TIMEOUT, 1)
        user.demand("PUT", client.upload_address(key, len(_CONTENT)), client.upload_headers, _CONTENT)
    except (StoreOutageError, InputError, ObjectGone):
        log.info("--owner-endpoint %s is untried, as the master does not reach the store there", endpoint)
    except OrthofitError as refusal:
        log.warning("%s Owners who meet the same go through the master.", refusal)
