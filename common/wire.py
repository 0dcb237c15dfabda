"""The msgpack messages. docs/formats.md and the master's OpenAPI description describe them for other implementations.

An array is a map of `shape` and `data`, the little-endian float64 values in row-major order.
A block is a bare `bin` of such values, so that it can be streamed.
"""

import math
import struct
from dataclasses import dataclass
from typing import Any, TypeVar, get_args

import msgpack
import numpy as np
import xxhash

from .blocks import Array, Kind, Layout
from .errors import InputError

MEDIA_TYPE = "application/msgpack"
CHECKSUM_HEADER = "x-checksum"
WORKER_KEY_HEADER = "x-worker-key"
VERSION_HEADER = "x-orthofit-version"  # on a worker's registration, whose body an older master would refuse to extend
MASTER_HEADER = "x-orthofit"  # on every reply of the master's own
STORE_OUTAGE_STATUS = 502  # from the master itself, it means that its object store is away
BLOCK_HEADER_BYTES = 5
MAX_REASON_LENGTH = 500  # characters, when a worker declines a job

_BIN_LENGTH_BYTES = {0xC4: 1, 0xC5: 2, 0xC6: 4}
T = TypeVar("T")

Checksum = xxhash.xxh3_64


def pack(message: object) -> bytes:
    packed: bytes = msgpack.packb(message, default=_pack_array)
    return packed


def _pack_array(array: Array) -> dict[str, object]:
    return {"shape": array.shape, "data": np.asarray(array, "<f8").tobytes()}


def unpack(body: bytes) -> dict[str, Any]:
    try:
        message = msgpack.unpackb(body, max_map_len=2**16, max_array_len=2**17)
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        raise InputError("the body is not valid msgpack") from error
    if not isinstance(message, dict):
        raise InputError("the body must be a msgpack map")
    return message


def field(message: dict[str, Any], name: str, kind: type[T]) -> T:
    value = message.get(name)
    if type(value) is not kind:
        raise InputError(f'the field "{name}" must be of type {kind.__name__}')
    return value


def array_field(message: dict[str, Any], name: str) -> Array:
    packed = field(message, name, dict)
    shape, data = field(packed, "shape", list), field(packed, "data", bytes)
    sizes_fit = len(shape) <= 2 and all(type(size) is int and 0 <= size < 2**40 for size in shape)
    if not sizes_fit or 8 * math.prod(shape) != len(data):
        raise InputError(f'the field "{name}" has a shape that does not fit its data')
    return np.frombuffer(data, "<f8").reshape(shape)


def block_header(size: int) -> bytes:
    return struct.pack(">BI", 0xC6, size)


def parse_block_header(start: bytes) -> tuple[int, int]:
    """From a block's first five bytes: the header's length and the length of the values."""
    length_bytes = _BIN_LENGTH_BYTES.get(start[0]) if len(start) >= BLOCK_HEADER_BYTES else None
    if length_bytes is None:
        raise InputError("a block must be one msgpack `bin` of float64 values")
    return 1 + length_bytes, int.from_bytes(start[1 : 1 + length_bytes], "big")


@dataclass(frozen=True)
class Task:
    """The master asks a worker for one block's answer in one round."""

    job: str
    dataset: str
    block: int
    round: int
    kind: Kind
    layout: Layout
    target: int
    checksum: str
    operand: Array | None
    direct: bool = False  # whether the block can be fetched from an object store


@dataclass(frozen=True)
class Answer:
    job: str
    block: int
    round: int
    value: Array

    def pack(self) -> bytes:
        return pack(vars(self))

    @classmethod
    def unpack(cls, body: bytes) -> "Answer":
        message = unpack(body)
        return cls.of(message, array_field(message, "value"))

    @classmethod
    def of(cls, message: dict[str, Any], value: Array) -> "Answer":
        """The answer in a message whose array has been read already."""
        return cls(field(message, "job", str), field(message, "block", int), field(message, "round", int), value)


@dataclass(frozen=True)
class Orders:
    """The reply to a poll or an answer: what to do next, and which blocks are worth keeping."""

    task: Task | None
    keep: list[tuple[str, int]]

    def pack(self) -> bytes:
        task = self.task and {**vars(self.task), "layout": [*vars(self.task.layout).values()]}
        if task and not task["direct"]:
            del task["direct"]
        return pack({"task": task, "keep": self.keep})

    @classmethod
    def unpack(cls, body: bytes) -> "Orders":
        message = unpack(body)
        keep = [(dataset, block) for dataset, block in field(message, "keep", list)]
        if message.get("task") is None:
            return cls(None, keep)
        task = field(message, "task", dict)
        if task.get("kind") not in get_args(Kind):
            raise InputError("the master asks for a kind of task that this worker lacks. Upgrade the worker.")
        return cls(
            Task(
                field(task, "job", str),
                field(task, "dataset", str),
                field(task, "block", int),
                field(task, "round", int),
                task["kind"],
                Layout(*field(task, "layout", list)),
                field(task, "target", int),
                field(task, "checksum", str),
                None if task.get("operand") is None else array_field(task, "operand"),
                task.get("direct") is True,
            ),
            keep,
        )
