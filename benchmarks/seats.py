"""Studies through the command, with a process for each seat."""

import json
import os
import re
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager

from csv_tables import COMMAND
from harness import output_and_peak


@contextmanager
def master(folder, workers=0):
    """A master with a state folder, so that it syncs every write. Its address and tokens go into the environment."""
    command = [COMMAND, "master", "--port", "0", "--state", folder / "state"]
    os.environ.update(ORTHOFIT_OWNER_TOKEN=os.urandom(16).hex(), ORTHOFIT_WORKER_TOKEN=os.urandom(16).hex())
    with ExitStack() as stack:

        def start(command, ready):
            process = stack.enter_context(subprocess.Popen(command, stderr=subprocess.PIPE, text=True))
            stack.callback(process.terminate)
            return next(found for line in process.stderr if (found := re.search(ready, line)))

        os.environ["ORTHOFIT_MASTER"] = start(command, r"listening on (\S+)")[1]
        for _ in range(workers):
            start([COMMAND, "worker", "--threads", "1"], "joined")
        yield


def study(folder, tables, flags, command=(COMMAND,)):
    """The first seat's result and its peak memory. `command` has the words that run the owners' orthofit."""
    owners = [table.stem for table in tables]
    create = [*command, "study", "create", tempfile.mkdtemp(dir=folder), "--owners", ",".join(owners), *flags]
    invitations = subprocess.run(create, capture_output=True, text=True, check=True).stdout.splitlines()
    seats = [
        subprocess.Popen([*command, "study", "join", *seat, "--yes", "--json"], stdout=-1, stderr=subprocess.DEVNULL)
        for seat in zip(invitations, tables, strict=True)
    ]
    first, peak = output_and_peak(seats[0])
    outputs = [first, *(seat.communicate()[0] for seat in seats[1:])]
    results = [{**json.loads(output), "seconds": None} for output in outputs]
    assert results == results[:1] * len(seats)
    return results[0], peak
