"""What the benchmarks share. Each prints its figures, and exits with 1 if it misses a target.

Where a target is for time, it is a ratio to a peer in the same run, since times vary much between runs and hosts.
"""

import asyncio
import multiprocessing
import re
import statistics
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from orthofit.client import LocalCluster
from orthofit.client.remote.master import MasterClient
from orthofit.worker.loop import Worker, WorkerSettings

missed = []


def target(name, value, at_most=None, at_least=None):
    holds = value <= at_most if at_least is None else value >= at_least
    bound = f"at most {at_most:g}" if at_least is None else f"at least {at_least:g}"
    print(f"{'ok  ' if holds else 'MISS'}  {name}: {value:.3g} ({bound})", flush=True)
    if not holds:
        missed.append(name)


def figure(text):
    print(f"      {text}", flush=True)


def finish():
    sys.exit(bool(missed))


def timed(work):
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def in_turn(contenders, repeats, before=lambda: None):
    """Each one's median seconds and its result in that run. Taking turns spreads any drift over all of them."""
    runs = {name: [] for name in contenders}
    for _ in range(repeats):
        for name, work in contenders.items():
            before()
            runs[name].append(timed(work))
    medians = {name: statistics.median_low(seconds for seconds, _ in found) for name, found in runs.items()}
    return medians, {name: next(result for seconds, result in runs[name] if seconds == medians[name]) for name in runs}


def warm_memory():
    """A virtual machine may hand idle memory back to its host, and then pays dearly to touch it again."""
    np.ones(2**29)


def problem(rows, columns):
    rng = np.random.default_rng(0)
    a = rng.standard_normal((rows, columns))
    return a, a @ rng.uniform(1, 2, columns) + rng.standard_normal(rows)


def difference(found, expected):
    return float(np.max(np.abs(found / expected - 1)))


def memory(pid="self", field="VmHWM"):
    """In bytes: the peak resident size, or with VmRSS the present one. Linux only."""
    return 1024 * int(re.search(rf"{field}:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1])


def output_and_peak(process):
    """Wait for a process, and keep its pipe empty. Its rusage would include this one's memory, from before the exec."""
    while True:
        with suppress(TypeError):  # it has just ended
            peak = memory(process.pid)
        with suppress(subprocess.TimeoutExpired):
            return process.communicate(timeout=0.02)[0], peak


def processor_time(pid):
    """Of all its threads, from its clock on Linux. The figures in /proc come in steps of 0.01 s."""
    return time.clock_gettime(~pid << 3 | 2)


def reset_peak(pid="self"):
    Path(f"/proc/{pid}/clear_refs").write_text("5")


def wait_for_workers(cluster, count):
    while len(cluster.client.workers()) < count:
        time.sleep(0.1)


@contextmanager
def running_cluster(workers, delays=()):
    with LocalCluster(workers, delays=delays) as cluster:
        cluster.client, cluster.master_pid = MasterClient(cluster), cluster._processes[0].pid
        wait_for_workers(cluster, workers)
        yield cluster


def _run_crowd(url, token, count):
    async def run():
        await asyncio.gather(*(Worker(WorkerSettings(url, token, threads=1)).run() for _ in range(count)))

    asyncio.run(run())


@contextmanager
def crowd(url, token, count):
    """Real workers with a connection each, sharing a process so that two cores can hold them."""
    process = multiprocessing.get_context("spawn").Process(target=_run_crowd, args=(url, token, count))
    process.start()
    try:
        yield
    finally:
        process.kill()
