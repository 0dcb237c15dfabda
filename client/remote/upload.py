"""A data set on a master. It is sent once, and serves any number of jobs."""

import secrets
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Protocol, Self

from orthofit.client.runtime.progress import Progress, silent
from orthofit.common.blocks import Array, Kind, Layout
from orthofit.common.checks import Probe, find_fault
from orthofit.common.errors import NotFoundError, OrthofitError, warn

from .direct import DirectUpload
from .job import RemoteJob
from .master import MasterClient
from .options import JobOptions

_PARALLEL_UPLOADS = 3


class Uploadable(Protocol):
    """Blocks that were just encoded, or that wait in a folder."""

    layout: Layout
    whitened: bool

    def prepare(self, block: int) -> None: ...

    def pieces(self, block: int) -> Iterator[Array]: ...

    def checksum(self, block: int) -> str: ...


def new_id() -> str:
    return secrets.token_hex(6)


@dataclass
class Upload:
    """`probe` is the owner's own secret check on these blocks. Only `check` needs it."""

    master: MasterClient
    layout: Layout
    dataset: str = field(default_factory=new_id)
    probe: Probe | None = None

    def send(
        self, blocks: Uploadable, progress: Progress = silent, sent: Callable[[int], None] = lambda block: None
    ) -> None:
        """Send the blocks that the master lacks. `sent` is called with each one's number, once the master has it."""

        def put(block: int) -> int:
            checksum, rows = blocks.checksum(block), partial(blocks.pieces, block)
            if not (status.direct and direct.send(block, checksum, rows)):
                self.master.put_block(self.dataset, block, self.layout.block_bytes(block), checksum, rows)
            return block

        progress("uploading", 0)
        status = self.master.create_dataset(self.dataset, self.layout, blocks.whitened)
        missing, direct = status.missing_blocks, DirectUpload(self.master, self.dataset, self.layout)
        with ThreadPoolExecutor(_PARALLEL_UPLOADS) as pool:
            try:
                sending: deque[Future[int]] = deque()
                for started, block in enumerate(missing, 1):
                    blocks.prepare(block)  # while the earlier ones travel
                    sending.append(pool.submit(put, block))
                    while sending and (sending[0].done() or started == len(missing)):
                        sent(sending.popleft().result())
                        progress("uploading", (started - len(sending)) / len(missing))
            except BaseException:
                self.master.abandoned.set()
                pool.shutdown(cancel_futures=True)
                raise

    @contextmanager
    def deleted_afterwards(self) -> Iterator[Self]:
        """Remove the data set from the master when the `with` block ends, whatever has happened."""
        patience = 0.0  # after a failure, the user should not also wait for a master that is away
        try:
            yield self
            patience = 10.0
        except NotFoundError as error:
            raise OrthofitError(
                f"{error} any more. It was deleted, or the master restarted without --state."
            ) from error
        finally:
            try:
                self.master.delete_dataset(self.dataset, patience)
            except OrthofitError:
                if patience or self.master.cluster is None:
                    warn(f"the master may still hold data set {self.dataset}, as it did not confirm the deletion.")

    def start(self, kind: Kind, options: JobOptions, id: str | None = None, **details: int | Array) -> RemoteJob:
        """Start a job. `details` holds the `target` to fit, or the `operand` of a product."""
        job = self.job(id or new_id(), kind)
        self.master.create_job(job.id, self.dataset, kind, options, **details)
        return job

    def job(self, id: str, kind: Kind) -> RemoteJob:
        """A job that has been started already."""
        return RemoteJob(self.master, id, replace(self.layout, blocks=1).answer_shape(kind, 0))

    def check(self, job: RemoteJob, kind: Kind, value: Array) -> None:
        """A sum over all blocks obeys the same identity as one block's answer, so the master's check serves."""
        assert self.probe is not None
        if find_fault(self.probe, replace(self.layout, blocks=1), 0, kind, 0, None, value):
            raise OrthofitError(f"the result of job {job.id} fails the owner's check. Do not trust this master.")
