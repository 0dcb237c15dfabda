"""The master's REST API as typed methods. The rest of the owner's side calls these."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict
from typing import Any, TypeVar

from pydantic import BaseModel, RootModel

from orthofit.common import network, wire
from orthofit.common.blocks import Array, Kind, Layout
from orthofit.common.checks import Probe
from orthofit.common.errors import InputError, NotFoundError, OrthofitError
from orthofit.common.mailbox import StudyStatus
from orthofit.common.networks import NetworkStatus, NewNetwork
from orthofit.common.records import ProbeRecord
from orthofit.common.schemas import DatasetStatus, JobStatus, MasterStatus, UploadAddress, WorkerStatus

from .cluster import Master, find_master
from .connection import Connection, LargeBody
from .options import JobOptions

Reply = TypeVar("Reply", bound=BaseModel)

_MSGPACK = {"content-type": wire.MEDIA_TYPE}


class MasterClient(Connection):
    _large_block_remedy = f"Use more --blocks, or raise {network.RAISE_BODY_LIMIT}."

    def _ask(self, reply: type[Reply], method: str, path: str, **options: Any) -> Reply:
        return self.request(method, path, reply.model_validate_json, **options)

    def _delete(self, path: str, **options: Any) -> None:
        with contextlib.suppress(NotFoundError):  # an earlier try got through, and its reply did not
            self.request("DELETE", path, **options)

    def version(self) -> str | None:
        """The master's release, or None for one that is too old to tell it."""
        if not self.met:
            self.jobs(limit=1)  # until a master has answered, a missing route is taken for a wrong URL
        try:
            return self._ask(MasterStatus, "GET", "/master").version
        except NotFoundError:
            return None

    def create_dataset(self, dataset: str, layout: Layout, whitened: bool) -> DatasetStatus:
        """Reserve a data set, or learn which blocks an existing one still lacks."""
        spec = {"id": dataset, "whitened": whitened, **asdict(layout)}
        return self._ask(DatasetStatus, "POST", "/datasets", json=spec)

    def block_body(self, size: int, rows: Iterable[Array]) -> Iterator[bytes | memoryview]:
        """A block of `size` bytes as it travels."""
        yield wire.block_header(size)
        for piece in rows:
            if self.abandoned.is_set():
                raise OrthofitError("the upload was abandoned")
            yield piece.data.cast("B")

    def put_block(
        self, dataset: str, block: int, size: int, checksum: str, rows: Callable[[], Iterable[Array]]
    ) -> None:
        """Stream a block of `size` bytes. `rows` gives its pieces, and is called again for each attempt."""
        headers = _MSGPACK | {"content-length": str(wire.BLOCK_HEADER_BYTES + size), wire.CHECKSUM_HEADER: checksum}
        name = f"block {block}, of {size:,} bytes,"
        large = LargeBody(lambda: self.block_body(size, rows()), name, self._large_block_remedy)
        self.request("PUT", f"/datasets/{dataset}/blocks/{block}", body=large, headers=headers)

    def upload_address(self, dataset: str, block: int, checksum: str, check: bool) -> UploadAddress:
        """Its `url` is None if the master has the block. With `check`, wait until the master reaches its store."""
        options = {"headers": {wire.CHECKSUM_HEADER: checksum}, "params": {"check": check}}
        return self._ask(UploadAddress, "POST", f"/datasets/{dataset}/blocks/{block}/address", **options)

    def accept_block(self, dataset: str, block: int, checksum: str, probe: Probe) -> None:
        """Have the master take a block that has gone to its address."""
        packed = wire.pack({"checksum": checksum, "probe": ProbeRecord.of(probe).model_dump()})
        body = LargeBody(
            lambda: packed, f"a block's probe, of {len(packed):,} bytes,", f"Raise {network.RAISE_BODY_LIMIT}."
        )
        self.request("POST", f"/datasets/{dataset}/blocks/{block}/accept", body=body, headers=_MSGPACK)

    def delete_dataset(self, dataset: str, patience: float | None = None) -> None:
        """Delete it with all its jobs. `patience` shortens the wait for a master that is away."""
        self._delete(f"/datasets/{dataset}", **{} if patience is None else {"patience": patience, "timeout": 10})

    def create_job(self, job: str, dataset: str, kind: Kind, options: JobOptions, **details: int | Array) -> None:
        """`details` holds the `target` to fit, or the `operand` of a product."""
        request = {"id": job, "dataset": dataset, "kind": kind, **options.request_fields(), **details}
        if "operand" in details:
            packed, remedy = wire.pack(request), f"Raise {network.RAISE_BODY_LIMIT}."
            large = LargeBody(lambda: packed, f"a product's vector, of {len(packed):,} bytes,", remedy)
            self._ask(JobStatus, "POST", "/products", body=large, headers=_MSGPACK)
        else:
            self._ask(JobStatus, "POST", "/jobs", json=request)
        if options.timeout is not None:
            self.give_up_in(options.timeout + 5)

    def job(self, job: str, wait: float = 0, history: bool = False) -> JobStatus:
        """The master holds the request for up to `wait` seconds, or until the job ends."""
        return self._ask(JobStatus, "GET", f"/jobs/{job}", params={"wait": wait, "history": history})

    def has_job(self, job: str) -> bool:
        with contextlib.suppress(NotFoundError):
            return bool(self.job(job))
        return False

    def jobs(self, limit: int = 100) -> list[JobStatus]:
        return self._ask(RootModel[list[JobStatus]], "GET", "/jobs", params={"limit": limit}).root

    def workers(self) -> list[WorkerStatus]:
        return self._ask(RootModel[list[WorkerStatus]], "GET", "/workers").root

    def result(self, job: str) -> Array:
        def parse(body: bytes) -> Array:
            try:
                return wire.array_field(wire.unpack(body), "value")
            except InputError as error:
                raise ValueError(f"the result of job {job} is malformed") from error  # not the caller's fault

        return self.request("GET", f"/jobs/{job}/result", parse, headers={"accept": wire.MEDIA_TYPE})

    def cancel_job(self, job: str) -> JobStatus:
        return self._ask(JobStatus, "POST", f"/jobs/{job}/cancel")

    def delete_job(self, job: str) -> None:
        self._delete(f"/jobs/{job}")

    def create_study(self, study: str, token_hashes: list[str]) -> None:
        self.warn_if_exposed()  # seats have tokens even on a master that asks its owner for none
        try:
            self._ask(StudyStatus, "POST", "/studies", json={"id": study, "seats": token_hashes})
        except NotFoundError:
            raise OrthofitError(f"the master at {self.endpoint} is too old for studies. Upgrade it.") from None

    def create_network(self, network: NewNetwork) -> None:
        self.warn_if_exposed()
        try:
            self._ask(NetworkStatus, "POST", "/networks", json=network.model_dump())
        except NotFoundError:
            raise OrthofitError(f"the master at {self.endpoint} is too old for networks. Upgrade it.") from None

    def delete_network(self, network: str) -> None:
        """For cleaning up, so it does not wait long for a master that is away."""
        self._delete(f"/networks/{network}", patience=3, timeout=10)

    def delete_study(self, study: str) -> None:
        """For cleaning up, so it does not wait long for a master that is away."""
        self._delete(f"/studies/{study}", patience=3, timeout=10)


@contextlib.contextmanager
def connect(
    master: Master, workers: int | None = None, token: str | None = None, ca: str | None = None
) -> Iterator[MasterClient]:
    """A client of the master that `find_master` gives."""
    with find_master(master, workers) as found, contextlib.closing(MasterClient(found, token, ca)) as client:
        if client.cluster is None:
            client.jobs(limit=1)  # a wrong address or token should show now, and not after the encoding
        yield client
