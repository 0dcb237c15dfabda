"""Files that carry a format name and version, and appear whole or not at all."""

import errno
import json
import os
import secrets
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from orthofit.common.errors import InputError, OrthofitError, StorageError
from orthofit.common.records import Record, describe

File = TypeVar("File", bound=Record)

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT)


def check_writable(path: Path) -> None:
    """Refuse before the work, so that none is lost."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file.")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}")
    trial = _partial_beside(path)  # on Windows, os.access calls every folder writable
    try:
        trial.touch(exist_ok=False)
        trial.unlink()
    except OSError as error:
        raise refusal_to_write(f"cannot write {path}", error) from error


def refusal_to_write(failure: str, error: OSError) -> OrthofitError:
    """The error for a path that the user has named. That is at fault, unless the disk is full."""
    kind = StorageError if error.errno in _NO_ROOM else InputError
    return kind(f"{failure}: {cause_of(error)}")


def cause_of(error: OSError) -> str:
    return f"the disk is full ({error.strerror})" if error.errno in _NO_ROOM else str(error.strerror)


def _partial_beside(path: Path) -> Path:
    return path.with_name(f".{secrets.token_hex(4)}.partial")


def write_whole(path: Path, content: bytes, secret: bool = False) -> None:
    """A secret file never replaces another. Only its owner can read it, but on Windows its folder decides that."""
    partial = _partial_beside(path)
    try:
        with open(os.open(partial, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600 if secret else 0o666), "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if secret:
            os.close(os.open(path, os.O_CREAT | os.O_EXCL, 0o600))  # claims the name
        partial.replace(path)
    except FileExistsError as error:
        raise InputError(f"{path} exists, and a key is never overwritten. Choose another name.") from error
    except OSError as error:
        raise StorageError(f"cannot write {path}: {cause_of(error)}") from error
    finally:
        partial.unlink(missing_ok=True)


def read_whole(path: Path, what: str, limit: int = 2**31) -> bytes:
    try:
        if path.stat().st_size > limit:
            raise InputError(f"{path} is too large to be {what}")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path} as {what}: {error.strerror}") from error


def read_json(path: Path, what: str, limit: int) -> Any:
    """None if the file is not JSON, which `validate` then reports."""
    text = read_whole(path, what, limit)
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return None


def write_json(path: Path, record: Record) -> None:
    write_whole(path, (json.dumps(record.model_dump(), indent=1, allow_nan=False) + "\n").encode())


def validate(content: Any, path: Path, kind: type[File]) -> File:
    """A file's content as a `kind`, whose defaults give the format's name and its newest version."""
    name, newest = (kind.model_fields[field].default for field in ("format", "version"))
    if not isinstance(content, dict) or content.get("format") != name or type(content.get("version")) is not int:
        raise InputError(f"{path} is not an {name} file")
    if not 1 <= content["version"] <= newest:
        raise InputError(
            f"{path} has format version {content['version']}, and this orthofit reads up to {newest}. Upgrade it."
        )
    try:
        return kind.model_validate(content)
    except ValidationError as error:
        raise InputError(f"{path} is damaged ({describe(error)})") from None
