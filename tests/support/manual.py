"""The manual's examples, and a way to run them as a reader would."""

import os
import re
import signal
import subprocess
import sys
from pathlib import Path

from .installing import ROOT
from .processes import PATIENCE, environment


def examples(language, *names):
    text = "".join((ROOT / name).read_text() for name in names)
    return "\n".join(re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL))


def run(command, folder, scripts=Path(sys.executable).parent, **variables):
    """Returns the output. `folder` gets the clone's `examples`, and `scripts` comes first in PATH."""
    if not (folder / "examples").exists():
        (folder / "examples").symlink_to(ROOT / "examples")
    variables = environment(PATH=f"{scripts}:{os.environ['PATH']}", **variables)
    with (folder / "output").open("w") as output:
        process = subprocess.Popen(
            command, cwd=folder, env=variables, stdout=output, stderr=output, start_new_session=True
        )
    try:
        assert process.wait(2 * PATIENCE) == 0, (folder / "output").read_text()[-3000:]
    finally:
        subprocess.run(["sh", "-c", f"kill -{signal.SIGKILL:d} -{process.pid}"], capture_output=True)
    return (folder / "output").read_text()
