"""Telling the master's own replies from those of whatever stands before it.

While a master restarts, a proxy may answer with any status and any page, or with a certificate of its own. So once a
client has met its master, all that is not the master's own is an `Outage`. Until then, it more likely means a wrong
URL, and is an error.

A master marks its replies with a header. The first release does not, and a proxy may strip it, so a reply also counts
as the master's if it has the body that was asked for. An empty reply and a refusal are too easily taken for a
proxy's, and count without the mark only if the last reply had none either.
"""

import contextlib
from collections.abc import Callable
from typing import TypeVar

import httpx

from .errors import OrthofitError, UnknownWorkerError, error_for_status
from .network import Endpoint, certificate_fault
from .text import printable
from .wire import MASTER_HEADER, STORE_OUTAGE_STATUS

T = TypeVar("T")

_BUSY_STATUSES = (408, 429)


class Outage(Exception):
    """A request did not reach a master that could serve it. It may if it is repeated.

    `status` is that of the reply, if one came. `expected` says that the other end asked for a later attempt.
    `of_store` says that the trouble is with the store of blocks, and the cause is then a whole clause.
    """

    def __init__(self, cause: str, status: int | None = None, expected: bool = False, of_store: bool = False) -> None:
        super().__init__(cause)
        self.status, self.expected, self.of_store = status, expected, of_store

    @property
    def too_large(self) -> bool:
        """Whether a proxy refused the request for the size of its body."""
        return self.status == 413


class Replies:
    """Reads the replies that one client gets. `met` says whether any has come from the master."""

    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint
        self.met = self._marked = False

    def read(self, response: httpx.Response, parse: Callable[[bytes], T]) -> T:
        """The parsed body of a successful reply. Raises the master's refusal, or an `Outage`."""
        if not response.is_success:
            raise self.failure(response)
        marked = MASTER_HEADER in response.headers
        try:
            value = parse(response.content)
        except (ValueError, TypeError, KeyError) as error:
            if not marked:
                raise self._foreign(response) from error
            if isinstance(error, OrthofitError):
                raise
            raise OrthofitError(f"{self._endpoint} does not answer like an orthofit master of this release") from error
        self.met, self._marked = True, marked
        return value

    def confirm(self, response: httpx.Response) -> None:
        """Like `read`, for a request whose reply is empty."""
        if response.status_code != 204 or not self._has_expected_mark(response):
            raise self.failure(response)
        self.met = True

    def failure(self, response: httpx.Response) -> Exception:
        """What to raise for a reply that is not the one asked for."""
        status, detail = response.status_code, _detail(response)
        # A worker may always register again, and so learns that its master has stopped marking replies.
        own = self._has_expected_mark(response) or status == UnknownWorkerError.http_status
        no_such_route = (status, detail) == (404, "Not Found")
        if detail is None or not own or not response.is_error or (no_such_route and not self.met):
            return self._foreign(response)
        if status == STORE_OUTAGE_STATUS and MASTER_HEADER in response.headers:
            return Outage(printable(detail).rstrip("."), status, expected=True, of_store=True)
        if status in (*_BUSY_STATUSES, 502, 503, 504):
            return Outage(f"it answered {status}", status, expected=True)
        self.met = True
        return error_for_status(status, detail)

    def no_reply(self, error: Exception) -> Exception:
        """What to raise for a request that failed with `error` before a whole reply had come."""
        fault = certificate_fault(error)
        if fault and not self.met:
            return OrthofitError(f"{self._endpoint.certificate()} {fault}")
        return Outage(f"its certificate {fault}" if fault else str(error) or type(error).__name__)

    def _has_expected_mark(self, response: httpx.Response) -> bool:
        return MASTER_HEADER in response.headers or not self._marked

    def _foreign(self, response: httpx.Response) -> Exception:
        status = response.status_code
        answer = f"{status} {httpx.codes.get_reason_phrase(status)}".strip()
        if self.met or status in _BUSY_STATUSES or response.is_server_error:
            return Outage(f"something other than the master answered {answer}", status, expected=status == 429)
        return OrthofitError(
            f"{self._endpoint} answered {answer}, and not as a master does. "
            "Is it an orthofit master, and does any proxy in front of it pass the request?"
        )


def _detail(response: httpx.Response) -> str | None:
    """The cause in a refusal, if the body has the form that a master gives it."""
    with contextlib.suppress(ValueError):
        match response.json():
            case {"detail": str(detail), **others} if not others or MASTER_HEADER in response.headers:
                return detail
    return None
