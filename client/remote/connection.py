"""The owner's requests to a master. Each is safe to repeat, and is repeated while the master is away."""

import json
import os
import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import httpx

from orthofit.common import network
from orthofit.common.errors import InputError, LimitError, OrthofitError, warn
from orthofit.common.process import check_token, read_token
from orthofit.common.replies import Outage, Replies

from .cluster import LocalCluster, check_running

# A master that never answered is probably misspelt. One that did is probably restarting.
FIRST_CONTACT_SECONDS = 3.0
RETURN_SECONDS = 3600.0

T = TypeVar("T")

# A command, or a program's calls, may make many connections to one master. One warning is enough.
_exposures_told: set[str] = set()
_telling = threading.Lock()


@dataclass(frozen=True)
class LargeBody:
    """A body that may be past a proxy's limit. `content` is called for each attempt.

    `name` and `remedy` go into the error if it does not get through.
    """

    content: Callable[[], Iterable[Any] | bytes]
    name: str
    remedy: str


class Connection:
    _small_request = "/jobs"  # a route that the connection's token opens

    def __init__(self, master: str | LocalCluster, token: str | None = None, ca: str | None = None) -> None:
        self.cluster = master if isinstance(master, LocalCluster) else None
        if isinstance(master, LocalCluster):
            check_running(master)
            self.url, token = master.url, master.owner_token
        elif isinstance(master, str):
            self.url, token = master, check_token(token, "the token") if token else read_token("owner")
        else:
            raise InputError(f"master must be a URL or a LocalCluster, not {master!r}")
        self.endpoint = endpoint = network.find_endpoint(self.url, token, ca or os.environ.get("ORTHOFIT_CA") or None)
        if token:
            self.warn_if_exposed()
        self._http = httpx.Client(
            base_url=endpoint.url,
            headers=endpoint.headers,
            transport=httpx.HTTPTransport(verify=endpoint.verify, proxy=endpoint.proxy),
            trust_env=False,
            timeout=httpx.Timeout(120, connect=5),
        )
        self._replies = Replies(endpoint)
        self.give_up_at: float | None = None  # on the monotonic clock, when the user has set a timeout
        self.abandoned = threading.Event()

    def close(self) -> None:
        self._http.close()

    def warn_if_exposed(self) -> None:
        """Warn if tokens go to this master unencrypted, unless this process has done so already."""
        with _telling:
            if (exposure := self.endpoint.exposure()) and exposure not in _exposures_told:
                warn(exposure)  # a filter may make an error of it, which must then stop the next call too
                _exposures_told.add(exposure)

    def give_up_in(self, seconds: float) -> None:
        self.give_up_at = time.monotonic() + seconds

    def expect_master(self) -> None:
        """Treat the master as met, since an earlier process has: if it does not answer, it is probably restarting."""
        self._replies.met = True

    @property
    def met(self) -> bool:
        return self._replies.met

    def check_cluster(self) -> None:
        """Nobody will restart a local cluster, so its end is an error and not a reason to wait."""
        if self.cluster:
            check_running(self.cluster)

    def request(
        self,
        method: str,
        path: str,
        parse: Callable[[bytes], T] | None = None,
        body: LargeBody | None = None,
        patience: float | None = None,
        **options: Any,
    ) -> T:
        """What `parse` makes of the master's successful reply. Without `parse`, the reply must be empty.

        The request is repeated for at most `patience` seconds.
        """
        retries, blocked = Retries(self, patience), 0
        while True:
            try:
                return self._attempt(method, path, parse, content=body.content() if body else None, **options)
            except Outage as error:
                outage = error
            if body and not outage.expected:
                # A proxy may cut a body that it finds too large. That looks like an outage, but for this body alone.
                blocked = blocked + 1 if not outage.too_large and self._master_answers() else 0
                if outage.too_large or blocked >= network.BLOCKED_ATTEMPTS:
                    raise LimitError(
                        f"{body.name} does not get through to the master at {self.endpoint}, "
                        f"though smaller requests do ({outage}). {body.remedy}"
                    )
            retries.wait(outage, quietly=bool(blocked))

    def _attempt(self, method: str, path: str, parse: Callable[[bytes], T] | None, **options: Any) -> T:
        try:
            response = self._http.request(method, f"/v1{path}", **options)
        except httpx.RequestError as error:
            raise self._replies.no_reply(error) from error
        if parse:
            return self._replies.read(response, parse)
        self._replies.confirm(response)
        return cast(T, None)

    def _master_answers(self) -> bool:
        """Whether a small request gets through just now."""
        try:
            self._attempt("GET", self._small_request, json.loads, params={"limit": 1}, timeout=5)
        except Outage:
            return False
        return True


class Retries:
    """The waits between the attempts at one request, for at most `patience` seconds in all."""

    def __init__(self, connection: Connection, patience: float | None = None) -> None:
        self._connection, self._patience = connection, patience
        self._waits, self._since, self._warned = network.backoff(), time.monotonic(), False

    def wait(self, outage: Outage, quietly: bool = False) -> None:
        """Return when it is time for the next attempt, or raise if there is to be none."""
        master, now = self._connection, time.monotonic()
        master.check_cluster()
        usual = RETURN_SECONDS if master.met or master.cluster else FIRST_CONTACT_SECONDS
        late = now - self._since > (usual if self._patience is None else self._patience)
        if late or now > (master.give_up_at or now) or master.abandoned.is_set():
            if outage.of_store:
                raise OrthofitError(f"gave up waiting, since {outage}.")
            raise OrthofitError(
                f"cannot reach the master at {master.endpoint} ({outage}). "
                "Check the address, or start one: orthofit master"
            )
        if master.met and not (self._warned or quietly) and now - self._since > FIRST_CONTACT_SECONDS:
            self._warned = True
            lost = f"lost the master at {master.endpoint} ({outage}). Waiting for it to return."
            warn(f"{outage}. Waiting for it." if outage.of_store else lost)
        master.abandoned.wait(next(self._waits))
