"""A worker of a local cluster, which ends with its parent. Arguments: URL, name, threads, memory, delay."""

import sys

from ..common.process import read_token, stop_with_parent
from .loop import Worker, WorkerSettings, run_until_signal

stop_with_parent()
master, name, threads, memory, delay = sys.argv[1:]
settings = WorkerSettings(master, read_token("worker"), None, name, int(memory), int(threads), float(delay))
run_until_signal(Worker(settings))
