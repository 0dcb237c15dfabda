"""The limits that Linux's control groups put on this process, whether a container, systemd or Slurm set them.

A group is bound by its ancestors' limits as well as its own, so all of them are read. Version 1 has a tree for each
controller and version 2 one for all, and a machine may use both. `root` is where /proc and /sys are looked for.

Under systemd these are MemoryMax, MemoryHigh and CPUQuota. A limit of version 2 cannot be seen if it is set above a
container's own cgroup namespace.
"""

import functools
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_MOUNT = re.compile(r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S* (\S+)$", re.MULTILINE | re.ASCII)
_GROUP = re.compile(r"^\d+:([^:\n]*):(/.*)$", re.MULTILINE)


def core_limits(root: Path) -> Iterator[int]:
    """Each quota of CPU time, rounded up to whole cores."""
    for folder in _folders(root, "cpu"):
        text = _read(folder / "cpu.max") or _read(folder / "cpu.cfs_quota_us") + _read(folder / "cpu.cfs_period_us")
        if quota := re.fullmatch(r"([1-9]\d*)\s+([1-9]\d*)\s*", text):
            yield math.ceil(int(quota[1]) / int(quota[2]))


def memory_limits(root: Path) -> Iterator[int]:
    """Each limit in bytes. `memory.high` counts too: above it, the kernel all but stops a process."""
    for folder in _folders(root, "memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            if limit := re.fullmatch(r"[1-9]\d*", _read(folder / name).strip()):
                yield int(limit[0])
        # Version 1 also tells the tightest limit among the ancestors, even those that a container cannot see.
        if limit := re.search(r"^hierarchical_memory_limit ([1-9]\d*)$", _read(folder / "memory.stat"), re.MULTILINE):
            yield int(limit[1])


@functools.cache
def _folders(root: Path, controller: str) -> list[Path]:
    """The folders of this process's group and of its visible ancestors, in every tree that may have the controller."""
    groups = {
        "cgroup" if controllers else "cgroup2": PurePosixPath(path)
        for controllers, path in _GROUP.findall(_read(root / "proc/self/cgroup"))
        if not controllers or controller in controllers.split(",")
    }
    folders: list[Path] = []
    for top, place, kind, options in _MOUNT.findall(_read(root / "proc/self/mountinfo")):
        if kind not in groups or (kind == "cgroup" and controller not in options.split(",")):
            continue
        # A mount shows the tree from the group `top` down. In a container, that is usually the container's own group.
        group, top = groups[kind], _unescape(top)
        if group.is_relative_to(top) and ".." not in (below := group.relative_to(top)).parts:
            folders += [root / _unescape(place).lstrip("/") / path for path in (below, *below.parents)]
    # Where /proc does not lead to the group, the usual mounts may still hold a container's limits.
    return folders or [root / "sys/fs/cgroup", root / "sys/fs/cgroup" / controller]


def _unescape(path: str) -> str:
    """The list of mounts writes white space and backslashes in octal."""
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _read(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""
