"""Masters and workers started by hand, through the real command."""

import math
import os
import re
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import httpx

from . import forking

COMMAND = str(Path(sys.executable).with_name("orthofit"))
HELD_WORKER = Path(__file__).with_name("held_worker.py")
OWNER_TOKEN, WORKER_TOKEN = "owner-token-for-tests", "worker-token-for-tests"

# The seconds after which a wait counts as a hang. No test should come near it, even on a very busy machine.
PATIENCE = 300
FOREVER = 100_000  # as a worker's --delay, so that it never answers


def environment(**extra):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(("ORTHOFIT_", "AWS_"))}
    return {**inherited, "OPENBLAS_NUM_THREADS": "1", **extra}


def begin(*command, env=None):
    """Starts a process, whose outputs `ended` returns."""
    outputs = [tempfile.TemporaryFile("w+") for _ in range(2)]  # noqa: SIM115
    process = forking.start(command, *outputs, environment(**env or {}))
    process.outputs = outputs
    return process


def ended(process, seconds=PATIENCE):
    stdout, stderr = process.outputs
    with stdout, stderr:
        try:
            process.wait(seconds)
        finally:
            process.kill()
        stdout.seek(0), stderr.seek(0)
        return subprocess.CompletedProcess(process.args, process.returncode, stdout.read(), stderr.read())


def orthofit(*arguments, env=None, **options):
    """`options` are those of `subprocess.run`."""
    if not options:
        return ended(begin(COMMAND, *arguments, env=env))
    command = [COMMAND, *map(str, arguments)]
    return subprocess.run(
        command, capture_output=True, text=True, env=environment(**env or {}), timeout=PATIENCE, **options
    )


def without_progress(stderr):
    """A command's other messages. It adds lines such as "solving: 40%, round 3" if the machine is busy."""
    return re.sub(r"(?m)^(?!warning|error)[a-z]+: (\d+%|(round|step) \d+).*\n", "", stderr)


def until(condition, seconds=PATIENCE):
    give_up = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < give_up, "the condition never held"
        time.sleep(0.02)
    return value


class Site:
    """A master with a state folder, and any workers. Everything is killed on exit.

    With `fresh`, each process starts its own interpreter, where it would otherwise be a fork. See `forking`.
    """

    def __init__(self, folder, *master_arguments, verify=False, master_variables=None, fresh=False):
        self.folder, self.state = Path(folder), Path(folder) / "state"
        self.tokens = {"ORTHOFIT_OWNER_TOKEN": OWNER_TOKEN, "ORTHOFIT_WORKER_TOKEN": WORKER_TOKEN}
        self.processes, self.port, self.arguments, self._master_variables = [], 0, master_arguments, master_variables
        self._hold_file, self._fresh = self.folder / "hold", fresh
        self.start_master()
        headers = {"authorization": f"Bearer {OWNER_TOKEN}"}
        self.http = httpx.Client(base_url=self.url, headers=headers, timeout=PATIENCE, verify=verify, trust_env=False)

    def spawn(self, *command, env=None):
        log = self.folder / f"process-{len(self.processes)}.log"
        with log.open("w") as file:
            process = forking.start(command, file, file, environment(**{**self.tokens, **(env or {})}), self._fresh)
        process.log = log
        self.processes.append(process)
        return process

    def start_master(self):
        command = COMMAND, "master", "--port", self.port, "--state", self.state, *self.arguments
        self.master = self.spawn(*command, env=self._master_variables)

        def listening():
            assert self.master.poll() is None, self.master.log.read_text()
            return re.search(r"listening on (\S+:(\d+))", self.master.log.read_text())

        self.url, self.port = until(listening).groups()

    def kill_master(self):
        self.master.kill()
        self.master.wait()

    def worker(self, *arguments, url=None):
        program = [sys.executable, "-P", HELD_WORKER] if self._hold_file.exists() else [COMMAND]
        command = *program, "worker", "--master", url or self.url, "--threads", 1, *arguments
        return self.spawn(*command, env={"HOLD_FILE": str(self._hold_file)})

    def hold_after(self, round):
        """Keep jobs from getting past this round. It binds the workers that start after the first call."""
        self._hold_file.write_text(str(round))

    def release(self):
        self.hold_after(math.inf)

    def workers(self, count, *arguments, url=None):
        expected = len(self.get("/v1/workers")) + count
        started = [self.worker(*arguments, url=url) for _ in range(count)]
        until(lambda: len(self.get("/v1/workers")) >= expected)
        return started

    def get(self, path):
        return self.http.get(path).raise_for_status().json()

    def wait_for_round(self, number):
        return until(
            lambda: next((j for j in self.get("/v1/jobs") if j["state"] == "running" and j["rounds"] >= number), None)
        )

    def run(self, *arguments, **options):
        return orthofit(*arguments, env=self.variables, **options)

    @property
    def variables(self):
        return {**self.tokens, "ORTHOFIT_MASTER": self.url}

    @property
    def access(self):
        return {"master": self.url, "token": OWNER_TOKEN}

    def logs(self):
        return "".join(process.log.read_text() for process in self.processes)

    def server_logs(self):
        """Without the logs of seats, sites and analysts, which may show their own column names."""
        servers = [each for each in self.processes if {"master", "worker"} & set(each.args[:4])]
        return "".join(process.log.read_text() for process in servers)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        for process in self.processes:
            process.send_signal(signal.SIGKILL)
        for process in self.processes:
            process.wait()
        self.http.close()


class OpenSite(Site):
    """A master that runs without tokens."""

    def start_master(self):
        self.tokens = {}
        super().start_master()


def reply_to_head(site, path, token, length):
    """The status that answers a PUT whose body is never sent."""
    with socket.create_connection(("127.0.0.1", site.port), timeout=PATIENCE) as connection:
        head = f"PUT {path} HTTP/1.1\r\nhost: x\r\nauthorization: Bearer {token}\r\ncontent-length: {length}\r\n\r\n"
        connection.sendall(head.encode())
        return int(connection.recv(100).split()[1])
