"""Which files under `datasets/` are the master's own, and the only code that removes them.

A folder is the master's if the database has a data set of its name, since no data set is created over a path that
exists. In such a folder, the master's files are the regular ones that are named like that data set's blocks. Nothing
else is ever removed, and no link is followed.

Those files are `N.block`, and `N.XXXXXXXX.partial` for a block that is still arriving. At its start the master removes
the partial ones. It logs whatever it removes then, and whatever it leaves alone.
"""

import logging
import os
import re
import shutil
from collections.abc import Iterator
from pathlib import Path

from orthofit.common.errors import ConflictError, InputError, StorageError
from orthofit.common.text import printable

from .syncing import make_folder, sync_folder

log = logging.getLogger("orthofit.master")

_OWN_NAME = re.compile(r"(0|[1-9][0-9]*)\.(block|[0-9a-f]{8}\.partial)")


def _own_files(folder: Path, blocks: int) -> Iterator[Path]:
    if folder.is_dir() and not folder.is_symlink():
        for entry in list(os.scandir(folder)):
            name = _OWN_NAME.fullmatch(entry.name)
            if name and int(name[1]) < blocks and entry.is_file(follow_symlinks=False):
                yield Path(entry)


def _leave(path: Path, reason: str) -> None:
    log.warning("left %s alone: %s", printable(str(path)), reason)


class DatasetFolders:
    """The folder `datasets`, which has a subfolder for each data set that has received a block."""

    def __init__(self, state: Path, durable: bool) -> None:
        self.root, self._durable = state / "datasets", durable
        try:
            make_folder(self.root, durable)
        except OSError as error:
            raise InputError(f"cannot keep blocks in {self.root}: {error.strerror}") from error

    def free_bytes(self) -> int:
        return shutil.disk_usage(self.root).free

    def check_vacant(self, dataset: str) -> None:
        if os.path.lexists(self.root / dataset):
            raise ConflictError(
                f"the master's state folder holds datasets/{dataset}, which belongs to none of its data sets. "
                "Move that away, or choose another id."
            )

    def make(self, dataset: str) -> None:
        make_folder(self.root / dataset, self._durable)

    def delete(self, dataset: str, blocks: int) -> None:
        """Remove a data set's files, and its folder unless that holds anything else."""
        folder = self.root / dataset
        try:
            for path in _own_files(folder, blocks):
                path.unlink(missing_ok=True)  # an upload that fails removes its own file
            if not os.path.lexists(folder):
                return
            if folder.is_symlink() or not folder.is_dir():
                _leave(folder, "it is not the folder that the master made")
            elif any(folder.iterdir()):
                _leave(folder, "its blocks are removed, but the master did not make what else it holds")
                if self._durable:
                    sync_folder(folder)
            else:
                folder.rmdir()
                log.debug("removed %s with its blocks", folder)
                if self._durable:
                    sync_folder(self.root)
        except OSError as error:
            raise StorageError(
                f"the master cannot remove the blocks of data set {dataset}: {error.strerror}"
            ) from error

    def sweep(self, blocks: dict[str, int]) -> None:
        """Remove the uploads that a killed master left half written. `blocks` has each data set's number of blocks."""
        try:
            for folder in sorted(self.root.iterdir()):
                if folder.name not in blocks:
                    _leave(folder, "it belongs to none of the master's data sets")
                    continue
                for path in _own_files(folder, blocks[folder.name]):
                    if path.suffix == ".partial":
                        path.unlink()
                        log.info("removed %s, an unfinished upload", path)
        except OSError as error:
            raise StorageError(f"cannot clear unfinished uploads from {error.filename}: {error.strerror}") from error
