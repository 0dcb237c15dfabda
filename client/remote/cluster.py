"""A real master and real workers on this machine."""

import contextlib
import os
import secrets
import socket
import subprocess
import sys
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from typing import IO

from orthofit.client.runtime.arguments import check_count
from orthofit.common.errors import InputError, OrthofitError, StorageError
from orthofit.common.process import require_posix, usable_cores, usable_memory

_MOST_WORKERS = 256
_THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")


class LocalCluster:
    """Starts a master and worker processes on loopback, with random tokens. Pass it as `master`.

    They stop on `close`, on leaving a `with` block, and when this process ends in any way. Windows cannot run them.

    Args:
        workers: How many to start. The default is one for each core, held between 2 and 4.
        delays: The first workers wait this many seconds before each answer, for experiments.

    Attributes:
        url, owner_token, worker_token: With these, other processes can use or join the cluster.
    """

    _workers: Sequence[str] = ()

    def __init__(self, workers: int | None = None, *, delays: Sequence[float] = ()) -> None:
        check_count("workers", workers, _MOST_WORKERS)
        cores = usable_cores()
        count = int(workers or max(2, min(cores, 4), len(delays)))
        if len(delays) > count or not all(0 <= delay < 1e6 for delay in delays):
            raise InputError("delays must be seconds, 0 or more, and no more of them than there are workers")
        self._start_master()
        threads, memory = max(1, cores // count), usable_memory() * 6 // 10 // count
        padded = [*delays, *[0.0] * (count - len(delays))]
        self._workers = [f"{float(delay)}:local-{number}" for number, delay in enumerate(padded, 1)]
        # One process can fork them all, which is much quicker. On macOS, system libraries do not survive a fork.
        for group in [self._workers] if sys.platform == "linux" else [[each] for each in self._workers]:
            self._start("worker", [self.url, threads, memory, *group])

    def _start_master(self) -> None:
        require_posix(
            "a local cluster",
            "Start a master and workers on such a machine or in WSL, and name its URL with --master, "
            "`master=` or ORTHOFIT_MASTER.",
        )
        self.owner_token, self.worker_token = secrets.token_urlsafe(32), secrets.token_urlsafe(32)
        self._processes: list[subprocess.Popen[bytes]] = []
        try:
            self._log = tempfile.TemporaryFile()  # noqa: SIM115
        except OSError as error:
            raise StorageError(
                f"a local cluster needs a temporary folder with room ({error.strerror}). "
                "Free some space, or set TMPDIR to another folder"
            ) from error
        self._stop = weakref.finalize(self, _stop, self._processes, self._log, os.getpid())
        # The socket listens before the master has started, so nobody has to wait for it or guess a port.
        with socket.create_server(("127.0.0.1", 0), backlog=4096) as listener:
            self.url = f"http://127.0.0.1:{listener.getsockname()[1]}"
            self._start("server", [listener.fileno()], listener.fileno(), ORTHOFIT_OWNER_TOKEN=self.owner_token)

    def _start(self, package: str, arguments: list[object], *descriptors: int, **tokens: str) -> None:
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("ORTHOFIT_")}
        process = subprocess.Popen(
            # -P keeps the user's folder off the import path.
            [sys.executable, "-P", "-m", f"orthofit.{package}", *map(str, arguments)],
            stdin=subprocess.PIPE,  # its closing is the signal to stop
            stdout=subprocess.DEVNULL,
            stderr=self._log,
            env=inherited
            | dict.fromkeys(_THREAD_VARIABLES, "1")
            | {"ORTHOFIT_WORKER_TOKEN": self.worker_token}
            | tokens,
            pass_fds=descriptors,
            start_new_session=True,  # Ctrl-C is for the owner, who then stops these in order
        )
        self._processes.append(process)

    def close(self) -> None:
        """Stop the processes and delete their files."""
        self._stop()

    def __enter__(self) -> "LocalCluster":
        return self

    def __exit__(self, *details: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<LocalCluster of {len(self._workers)} workers at {self.url}>"

    def __deepcopy__(self, memo: object) -> "LocalCluster":
        """scikit-learn copies an estimator's parameters, and the copy should use the same processes."""
        return self

    def __reduce__(self) -> str:
        raise TypeError("a LocalCluster cannot be pickled. Pass its `url` as master and its `owner_token` as token.")


class LocalMaster(LocalCluster):
    """A master without workers, which is all that a study by rows needs."""

    def __init__(self) -> None:
        self._start_master()


Master = str | LocalCluster | None


@contextlib.contextmanager
def find_master(master: Master, workers: int | None = None) -> Iterator[str | LocalCluster]:
    """With no master named here or in ORTHOFIT_MASTER, a local cluster runs for the length of the block.

    This module imports little, so that a cluster can be starting while its owner imports the rest.
    """
    if master is not None and workers is not None:
        raise InputError("give a master or a number of local workers, not both")
    if master is None and workers is None:
        master = os.environ.get("ORTHOFIT_MASTER") or None
    with LocalCluster(workers) if master is None else contextlib.nullcontext(master) as found:
        yield found


def check_running(cluster: LocalCluster) -> None:
    """Raise if the cluster was closed, or if its master or all its workers have died."""
    if not cluster._stop.alive:
        raise InputError("this local cluster has been closed")
    master, *workers = (process.poll() for process in cluster._processes)
    if master is not None or (workers and None not in workers):
        last_words = os.pread(cluster._log.fileno(), 2**16, 0).decode(errors="replace").strip().rpartition("\n")[2]
        raise OrthofitError(f"the local {'workers' if master is None else 'master'} stopped. {last_words}".strip())


def _stop(processes: list[subprocess.Popen[bytes]], log: IO[bytes], parent: int) -> None:
    if os.getpid() != parent:  # a forked copy of the owner does not own them
        return
    for process in reversed(processes):
        process.terminate()  # a forked copy of the owner may hold the pipe open
        assert process.stdin is not None
        process.stdin.close()
    for process in processes:
        try:
            process.wait(30)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
    log.close()
