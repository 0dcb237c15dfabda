"""A default fit of 1 GB with the blocks in the master's folder, and in an S3 server on this machine.

The master has a state folder. Its traffic includes what it exchanges with the store.
"""

import asyncio
import statistics
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
from harness import difference, figure, finish, memory, problem, processor_time, target, timed

from orthofit.client import lstsq

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.processes import OWNER_TOKEN, Site
from support.s3 import BUCKET, S3Server

ROWS, COLUMNS, REPEATS = 1_250_000, 99, 5
BYTES = 8 * ROWS * (COLUMNS + 1)


class Meter:
    """Passes TCP connections on to a port, and counts their bytes both ways, unless they use a signed address."""

    def __init__(self, port):
        self.bytes, self._port, loop = 0, int(port), asyncio.new_event_loop()
        self._server = loop.run_until_complete(asyncio.start_server(self._serve, "127.0.0.1", 0, limit=2**20))
        self.url = f"http://127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        threading.Thread(target=loop.run_forever, daemon=True).start()
        self._connections = set()

    async def _pass(self, reader, writer, counted, piece=b""):
        with suppress(OSError):
            while piece := piece or await reader.read(2**20):
                self.bytes += len(piece) * counted
                writer.write(piece)
                await writer.drain()
                piece = b""
        writer.close()

    async def _serve(self, reader, writer):
        self._connections.add(asyncio.current_task())
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self._port, limit=2**20)
        request = await reader.readline()
        counted = b"X-Amz-Signature=" not in request
        await asyncio.gather(self._pass(reader, far_writer, counted, request), self._pass(far_reader, writer, counted))


def start_site(stack, s3=None, **variables):
    """A master with --state, whose blocks are in `s3` if that is given."""
    flags = ["--store", f"s3://{BUCKET}/benchmark"] * bool(s3)
    folder = stack.enter_context(tempfile.TemporaryDirectory())
    return stack.enter_context(Site(folder, *flags, master_variables=s3 and s3.variables | variables))


def traffic(s3, a, b):
    """The store has a meter too. Owners and workers reach it by signed addresses, so only the master's bytes count."""

    def share(front, back=None, **options):
        before = front.bytes + (back.bytes if back else 0)
        lstsq(a, b, master=front.url, token=OWNER_TOKEN, **options)
        return (front.bytes + (back.bytes if back else 0) - before) / BYTES

    with ExitStack() as stack:
        site = start_site(stack)
        site.workers(2, url=(front := Meter(site.port)).url)
        figure(f"bytes through the master / the data, with the folder: {share(front):.2f}")
    with ExitStack() as stack:
        site = start_site(stack, s3, AWS_ENDPOINT_URL=(back := Meter(s3.port)).url)
        site.workers(2, url=(front := Meter(site.port)).url)
        target("the same with the store", share(front, back), at_most=0.02)
        target(
            "the same under --hide rows, which shows that the store's meter counts",
            share(front, back, hide="rows"),
            at_least=1,
        )


def costs(s3, a, b):
    expected = np.linalg.lstsq(a, b)[0]
    with ExitStack() as stack:
        sites = {"folder": start_site(stack), "store": start_site(stack, s3)}
        runs = {name: [] for name in sites}
        for site in sites.values():
            site.workers(2)
            lstsq(a[:10_000], b[:10_000], **site.access)
        for name, site in [*sites.items()] * REPEATS:
            pids = site.master.pid, s3.process.pid
            before = list(map(processor_time, pids))
            seconds, found = timed(lambda site=site: lstsq(a, b, **site.access))
            master, store = (processor_time(pid) - start for pid, start in zip(pids, before, strict=True))
            parts = [found.seconds[part] for part in ("encode", "upload", "solve")]
            runs[name].append([seconds, *parts, found.rounds, master, store, difference(found.x, expected)])
            time.sleep(4)  # the workers drop their blocks
        for name, found in runs.items():
            seconds, encode, upload, solve, rounds, master, store, _ = map(statistics.median, zip(*found, strict=True))
            figure(f"{name}: {seconds:.1f} s (encode {encode:.1f}, upload {upload:.1f}, solve {solve:.1f})")
            figure(f"  {rounds} rounds")
            figure(f"  the master: {master:.3f} s of processor time, {memory(sites[name].master.pid) / 1e6:.0f} MB")
            figure(f"  the S3 server: {store:.1f} s of processor time")
    folder, store = (statistics.median(run[5] for run in runs[name]) for name in ("folder", "store"))
    target("worst difference from NumPy, with the store", max(run[-1] for run in runs["store"]), at_most=1e-12)
    target("the master's processor time, store / folder", store / folder, at_most=0.1)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, S3Server(folder) as s3:
        a, b = problem(ROWS, COLUMNS)
        traffic(s3, a, b)
        costs(s3, a, b)
    finish()
