"""Where this machine's masters listen, read from Linux's /proc. A master need not write anything for it.

Only processes of the same user and network namespace are in sight, as they are for a container's health check.
"""

import contextlib
import ipaddress
import itertools
import os
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

_PROC = Path("/proc")
_LISTENING = "0A"  # a socket's state in /proc/net/tcp
_LOOPBACK = {4: "127.0.0.1", 6: "::1"}


class Listener(NamedTuple):
    """An address that reaches a master from this machine, and the ORTHOFIT_PORT that the master started with."""

    port: int
    host: str
    port_variable: str


def running_masters() -> list[Listener]:
    """In the order of their ports. Without /proc the list is empty."""
    sockets, found = dict(_listening_sockets()), set()
    for process in _PROC.glob("[0-9]*"):
        with contextlib.suppress(OSError):  # it has ended, or is another user's
            if _is_master(_words(process / "cmdline")):
                variables = dict(entry.partition("=")[::2] for entry in _words(process / "environ"))
                variable = variables.get("ORTHOFIT_PORT", "").strip()
                found |= {Listener(*sockets[name], variable) for name in _open_files(process) if name in sockets}
    return sorted(found)


def _words(file: Path) -> list[str]:
    return os.fsdecode(file.read_bytes()).split("\0")


def _is_master(command: list[str]) -> bool:
    """An interpreter and its flags may come before `orthofit master`."""
    return any("orthofit" in word and following == "master" for word, following in itertools.pairwise(command))


def _open_files(process: Path) -> Iterator[str]:
    for descriptor in (process / "fd").iterdir():
        with contextlib.suppress(FileNotFoundError):  # a connection that has just closed
            yield os.readlink(descriptor)


def _listening_sockets() -> Iterator[tuple[str, tuple[int, str]]]:
    """Each socket's name among a process's open files, with its port and host."""
    for table in ("tcp", "tcp6"):
        try:
            lines = (_PROC / "net" / table).read_text(encoding="ascii").splitlines()[1:]
        except OSError:
            continue
        for fields in map(str.split, lines):
            if fields[3] == _LISTENING:
                host, port = fields[1].split(":")
                yield f"socket:[{fields[9]}]", (int(port, 16), _reachable_host(host))


def _reachable_host(digits: str) -> str:
    """The kernel prints an address as 32-bit words, each in this machine's byte order."""
    words = [int(digits[start : start + 8], 16) for start in range(0, len(digits), 8)]
    address = ipaddress.ip_address(struct.pack(f"={len(words)}I", *words))
    return _LOOPBACK[address.version] if address.is_unspecified else str(address)
