"""Starts the real command without its imports, which take up to a second each time.

For each role, one template process does the imports and then waits. Each command is a fork of it: a process of its own,
which runs the script from its first line, takes signals and exits as usual. But /proc shows the template's arguments
and variables for it. Another program starts afresh, as does a command with a variable that an import might read.
"""

import contextlib
import gc
import importlib
import json
import os
import runpy
import select
import signal
import socket
import subprocess
import sys
import threading
from pathlib import Path

_IMPORTS = {
    "master": ["orthofit.cli.main", "orthofit.server.http.serve"],
    "worker": ["orthofit.cli.main", "orthofit.worker.loop"],
    "owner": ["orthofit.cli.main", "orthofit.client.regression", "orthofit.client.study", "formulaic"],
    "reader": ["polars", "pyreadstat"],
}
_COMMAND = str(Path(sys.executable).with_name("orthofit"))
_WORKERS = {str(Path(__file__).with_name(name)) for name in ("held_worker.py", "liar.py")}
_READ_AFTER_IMPORTS = "ORTHOFIT_", "AWS_", "HOLD_FILE", "PYTEST_"

_templates, _lock, _usual_variables = {}, threading.Lock(), None


@contextlib.contextmanager
def templates(variables):
    """Outside this block, as in the benchmarks, every process starts afresh. `variables` are the usual environment."""
    global _usual_variables
    _usual_variables = _read_at_start(variables)
    try:
        yield
    finally:
        _usual_variables = None
        while _templates:
            process, line = _templates.popitem()[1]
            line.close()
            process.wait()


def _read_at_start(variables):
    return {name: value for name, value in variables.items() if not name.startswith(_READ_AFTER_IMPORTS)}


def start(command, stdout, stderr, env, fresh=False):
    """As `subprocess.Popen` with no input. The outputs are open files."""
    command, role = list(map(str, command)), None
    if command[0] == _COMMAND:
        role, script = command[1] if command[1:2] in (["master"], ["worker"]) else "owner", command
    elif command[:2] == [sys.executable, "-P"] and command[2] in _WORKERS:
        role, script = "worker", command[2:]
    with open(os.devnull) as stdin:
        if role and not fresh and _read_at_start(env) == _usual_variables:
            return _Fork(role, script, [stdin, stdout, stderr], env)
        return subprocess.Popen(command, stdin=stdin, stdout=stdout, stderr=stderr, env=env)


@contextlib.contextmanager
def reader(command, stdin, stdout, stderr):
    """As the `subprocess.Popen` by which this process reads a Stata, SPSS or SAS file."""
    assert (command[:2], stdout, stderr) == ([sys.executable, "-P"], subprocess.PIPE, subprocess.DEVNULL)
    near, far = os.pipe()
    with open(near, "rb") as output:
        with open(far, "wb") as stdout, open(os.devnull, "wb") as stderr:
            process = _Fork("reader", command[2:], [stdin, stdout, stderr], dict(os.environ))
        process.stdout = output
        try:
            yield process
        finally:
            output.close()
            process.wait()


def _line_to_template(role):
    with _lock:
        if role not in _templates:
            near, far = socket.socketpair(type=socket.SOCK_SEQPACKET)
            with far:
                command = [sys.executable, "-P", __file__, role, str(far.fileno())]
                options = {"stdin": subprocess.DEVNULL, "pass_fds": [far.fileno()], "env": _usual_variables}
                _templates[role] = subprocess.Popen(command, **options), near
        return _templates[role][1]


class _Fork:
    """The part of `subprocess.Popen` that the tests use."""

    def __init__(self, role, command, files, env):
        sys.audit("subprocess.Popen", command[0], command, None, env)  # for support.marking
        self.args, self.returncode = command, None
        self._news, far = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with far:
            order = json.dumps([command, env, os.getcwd()]).encode()
            socket.send_fds(_line_to_template(role), [order], [each.fileno() for each in (far, *files)])
        self.pid = int(self._news.recv(16))

    def __del__(self):
        with contextlib.suppress(AttributeError):
            self._news.close()

    def _ends_within(self, seconds):
        if self.returncode is None:
            watch = select.poll()
            watch.register(self._news, select.POLLIN)
            if watch.poll(None if seconds is None else 1000 * seconds):
                self.returncode = int(self._news.recv(16, socket.MSG_PEEK))  # another thread may wait for it too
        return self.returncode is not None

    def poll(self):
        self._ends_within(0)
        return self.returncode

    def wait(self, timeout=None):
        if not self._ends_within(timeout):
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def _await_order(line):
    """Returns only in a new process, whose parent stays to tell the test its number and then its exit code."""
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while True:
        order, descriptors, *_ = socket.recv_fds(line, 2**18, 4)
        if not order:
            os._exit(0)
        if not os.fork():
            break
        for each in descriptors:
            os.close(each)
    line.close()
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    news, *standard = descriptors
    if pid := os.fork():
        try:
            for each in standard:
                os.close(each)
            os.write(news, b"%d" % pid)
            os.write(news, b"%d" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
        finally:
            os._exit(0)
    for number, each in enumerate(standard):
        os.dup2(each, number)
    for each in descriptors:
        os.close(each)
    sys.stdin = open(0, closefd=False)  # noqa: SIM115
    return json.loads(order)


def _serve(role, descriptor):
    for name in _IMPORTS[role]:
        importlib.import_module(name)
    gc.freeze()
    sys.argv, variables, folder = _await_order(socket.socket(fileno=int(descriptor)))
    os.environ.update(variables)
    os.chdir(folder)
    runpy.run_path(sys.argv[0], run_name="__main__")


if __name__ == "__main__":
    _serve(*sys.argv[1:])
