"""Writing the invitations of a study or a network into a folder: all of them, or none."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Protocol

from orthofit.common.errors import InputError, OrthofitError

from .files import check_writable, refusal_to_write
from .journal import journal_path


class Saved(Protocol):
    def save(self, path: Path) -> None: ...


def free_invitation_paths(folder: Path, names: Sequence[str]) -> dict[str, Path]:
    """Makes the folder, and returns a path in it for each name."""
    paths = {name: folder / f"{name}.invite" for name in names}
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise refusal_to_write(f"cannot make the folder {folder}", error) from error
    for path in paths.values():
        check_writable(path)
        for taken in (each for each in (path, journal_path(path)) if each.exists()):
            raise InputError(
                f"{taken} belongs to another study or network, and is never overwritten. Choose another folder."
            )
    return paths


def save_invitations(invitations: Sequence[Saved], paths: Iterable[Path], withdraw: Callable[[], None]) -> None:
    """If one cannot be written, the others are removed, and `withdraw` deletes what they invite to."""
    written = []
    try:
        for invitation, path in zip(invitations, paths, strict=True):
            invitation.save(path)
            written.append(path)
    except BaseException:
        for path in written:
            path.unlink()
        with suppress(OrthofitError):
            withdraw()
        raise
