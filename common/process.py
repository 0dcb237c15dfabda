"""What a process learns from its surroundings: tokens, limits, its parent. The only I/O in `common`."""

import json
import logging
import math
import os
import signal
import sys
import threading
from pathlib import Path
from typing import Literal

from .errors import InputError

_CGROUP = Path("/sys/fs/cgroup")


def read_token(role: Literal["owner", "worker"]) -> str | None:
    """The token from ORTHOFIT_<ROLE>_TOKEN, or from the file that ORTHOFIT_<ROLE>_TOKEN_FILE names."""
    name = f"ORTHOFIT_{role.upper()}_TOKEN"
    token, path = os.environ.get(name, "").strip(), os.environ.get(f"{name}_FILE")
    if token and path:
        raise InputError(f"both {name} and {name}_FILE are set. Keep one.")
    if path:
        try:
            token = Path(path).read_text("utf-8-sig", "replace").strip()
        except OSError as error:
            raise InputError(f"cannot read {path}, named in {name}_FILE: {error.strerror}") from error
        if not token:
            raise InputError(f"{path}, named in {name}_FILE, is empty")
    return check_token(token, name) if token else None


def check_token(token: str, name: str) -> str:
    if not all("!" <= letter <= "~" for letter in token):
        raise InputError(f"{name} must be printable ASCII without spaces")
    return token


def _numbers(*paths: Path) -> list[int]:
    """The words of these cgroup files, or nothing where one is absent or says "no limit"."""
    try:
        numbers = [int(word) for path in paths for word in path.read_text().split()]
    except (OSError, ValueError):
        return []
    return numbers if all(number > 0 for number in numbers) else []


def usable_cores(cgroup: Path = _CGROUP) -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quota = _numbers(cgroup / "cpu.max") or _numbers(cgroup / "cpu/cpu.cfs_quota_us", cgroup / "cpu/cpu.cfs_period_us")
    return min(cores, math.ceil(quota[0] / quota[1])) if quota else cores


def usable_memory(cgroup: Path = _CGROUP) -> int:
    limit = _numbers(cgroup / "memory.max") or _numbers(cgroup / "memory/memory.limit_in_bytes")
    return min([os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), *limit])


def stop_with_parent() -> None:
    """Stop when standard input closes, which the kernel does even for a parent that was killed."""

    def watch() -> None:
        while os.read(sys.stdin.fileno(), 1024):
            pass
        os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=watch, daemon=True).start()


class _JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {"time": record.created, "level": record.levelname.lower(), "message": record.getMessage()}
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return json.dumps(line)


def start_logging(verbose: bool, as_json: bool) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonLines() if as_json else logging.Formatter("%(asctime)s %(message)s"))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("orthofit").setLevel(logging.DEBUG if verbose else logging.INFO)
