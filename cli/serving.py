"""`master` and `worker`."""

import contextlib
import logging
from pathlib import Path
from typing import Annotated

from orthofit.common.errors import InputError
from orthofit.common.process import read_token, require_posix, start_logging

from . import flags as f


def master(
    host: Annotated[str, f.flag("The address to listen on. Default: 127.0.0.1.", "H", env="HOST")] = "127.0.0.1",
    port: Annotated[
        int, f.flag("The port to listen on, or 0 for any free one. Default: 8700.", "P", env="PORT")
    ] = 8700,
    state: Annotated[Path | None, f.flag("Keep data sets and jobs here, across restarts.", "DIR", env="STATE")] = None,
    store: Annotated[
        str | None,
        f.flag("Keep blocks in an object store, with the AWS_ variables' settings.", "s3://BUCKET/PREFIX", env="STORE"),
    ] = None,
    owner_endpoint: Annotated[
        str | None, f.flag("The object store's URL for owners, if theirs differs.", "URL", env="OWNER_ENDPOINT")
    ] = None,
    max_disk: Annotated[str | None, f.flag("Store at most this much, such as 50GB.", "SIZE", env="MAX_DISK")] = None,
    keep_uploads: Annotated[
        str,
        f.flag(
            "Delete an unfinished upload once it has been idle for this long. Default: 7d.", "TIME", env="KEEP_UPLOADS"
        ),
    ] = "7d",
    keep_studies: Annotated[
        str, f.flag("Delete a study this long after it has ended. Default: 30d.", "TIME", env="KEEP_STUDIES")
    ] = "30d",
    tls_cert: Annotated[Path | None, f.flag("Serve HTTPS with this certificate chain.", "FILE", env="TLS_CERT")] = None,
    tls_key: Annotated[Path | None, f.flag("The certificate's private key.", "FILE", env="TLS_KEY")] = None,
    poll_timeout: Annotated[
        float, f.flag("Hold a poll open at most this long. Default: 20.", "SECONDS", env="POLL_TIMEOUT")
    ] = 20.0,
    allow_anonymous: Annotated[
        bool,
        f.flag("Serve beyond loopback without tokens.", None, "--allow-anonymous", env="ALLOW_ANONYMOUS"),
    ] = False,
    verbose: f.Verbose = False,
    log_json: f.LogJson = False,
) -> None:
    """Host encoded blocks and run jobs on them. Tokens: ORTHOFIT_OWNER_TOKEN and ORTHOFIT_WORKER_TOKEN."""
    require_posix("a master")
    from orthofit.common.network import is_loopback
    from orthofit.server.http.serve import listen, serve, state_folder
    from orthofit.server.settings import Settings, StoreSettings

    start_logging(verbose, log_json)
    tokens, room = (read_token("owner"), read_token("worker")), f.size(max_disk, "--max-disk")
    if not any(tokens) and not is_loopback(host) and not allow_anonymous:
        raise InputError(
            f'anyone who reaches "{host}" could read and delete jobs. Set ORTHOFIT_OWNER_TOKEN and '
            "ORTHOFIT_WORKER_TOKEN, or pass --allow-anonymous."
        )
    if not 0 <= port <= 65535:
        raise InputError(f"--port must be from 0 to 65535, not {port}")
    if not 0.1 <= poll_timeout <= 3600:
        raise InputError(f"--poll-timeout must be from 0.1 to 3600 seconds, not {poll_timeout:g}")
    if tls_key and not tls_cert:
        raise InputError("--tls-key needs --tls-cert")
    if owner_endpoint and not store:
        raise InputError("--owner-endpoint needs --store")
    for_uploads, for_studies = f.lifetime(keep_uploads, "--keep-uploads"), f.lifetime(keep_studies, "--keep-studies")
    objects = None if store is None else StoreSettings.parse(store, owner_endpoint)
    with (
        contextlib.suppress(KeyboardInterrupt),
        state_folder(state) as folder,
        listen(host, port) as listener,
    ):
        settings = Settings(
            folder,
            state is not None,
            *tokens,
            poll_seconds=poll_timeout,
            max_disk=room,
            keep_uploads=for_uploads,
            keep_studies=for_studies,
            store=objects,
        )
        if state is None:
            logging.getLogger("orthofit").info("without --state, data sets and jobs last until this master stops")
        serve(settings, listener, tls_cert, tls_key)


def worker(
    master: f.Master,
    ca: f.Ca = None,
    name: Annotated[
        str | None, f.flag("The worker's name. The default is the host's name and the process id.", "NAME", env="NAME")
    ] = None,
    memory: Annotated[
        str | None, f.flag("Use at most this much memory for blocks. Default: 60% of it.", "SIZE", env="MEMORY")
    ] = None,
    threads: Annotated[
        int | None, f.flag("Compute with this many threads. The default is one for each core.", "N", env="THREADS")
    ] = None,
    delay: Annotated[float, f.flag("Wait before each answer, for experiments.", "SECONDS", env="DELAY")] = 0.0,
    dask: Annotated[str | None, f.flag("Run a worker on every worker of this Dask cluster.", "SCHEDULER")] = None,
    verbose: f.Verbose = False,
    log_json: f.LogJson = False,
) -> None:
    """Compute for a master until stopped. Token: ORTHOFIT_WORKER_TOKEN."""
    require_posix("a worker")
    from orthofit.worker.loop import Worker, WorkerSettings, run_until_signal

    start_logging(verbose, log_json)
    if not 0 <= delay < 1e6:
        raise InputError(f"--delay must be 0 or more seconds, not {delay:g}")
    if threads is not None and not 1 <= threads <= 1024:
        raise InputError(f"--threads must be from 1 to 1024, not {threads}")
    if name is not None and not 1 <= len(name) <= 100:
        raise InputError("--name must have from 1 to 100 characters")
    settings = WorkerSettings(master, read_token("worker"), ca, name, f.size(memory, "--memory"), threads, delay)
    if dask is None:
        run_until_signal(Worker(settings))
    else:
        from orthofit.worker.on_dask import run_on_dask

        run_on_dask(dask, settings)
