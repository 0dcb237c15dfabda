"""The default block store: a file for each block, in the state folder.

A block's file and its folder are synced before the block is recorded.
"""

import asyncio
import os
import secrets
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from io import BufferedReader
from pathlib import Path

from orthofit.common import wire
from orthofit.common.blocks import Layout
from orthofit.common.schemas import NewDataset
from orthofit.server.settings import Settings

from .blocks import BlockStore, IncomingBlock, StoredBlock
from .folders import DatasetFolders
from .store import Store
from .syncing import sync_folder


async def _change_names(change: Callable[[], None], durable: bool) -> None:
    """Make or rename a file. With a sync that is work for a thread, and without one it is quicker here."""
    if durable:
        await asyncio.to_thread(change)
    else:
        change()


@dataclass(frozen=True)
class FileBlock(StoredBlock):
    where = "on the master's disk"

    path: Path

    def open(self) -> BufferedReader:
        return self.path.open("rb")


class _IncomingFile(IncomingBlock):
    """It is written under a temporary name, which `commit` makes the real one. So a repeat mends a damaged file."""

    def __init__(self, path: Path, layout: Layout, block: int, durable: bool) -> None:
        self._path, self._durable = path, durable
        self._partial = path.with_suffix(f".{secrets.token_hex(4)}.partial")
        super().__init__(self._partial.open("xb"), layout, block)
        if hasattr(os, "posix_fallocate"):
            with suppress(OSError):  # only for speed; a full disk shows when writing
                os.posix_fallocate(self.file.fileno(), 0, wire.BLOCK_HEADER_BYTES + layout.block_bytes(block))

    def bytes_on_disk(self) -> int:
        """The space that the file has taken so far."""
        return 512 * os.fstat(self.file.fileno()).st_blocks

    async def secure(self, is_repeat: bool) -> None:
        def flush() -> None:
            self.file.flush()
            if self._durable:
                os.fsync(self.file.fileno())

        await asyncio.to_thread(flush)

    async def commit(self) -> None:
        def rename() -> None:
            self._partial.replace(self._path)
            if self._durable:
                sync_folder(self._path.parent)

        await _change_names(rename, self._durable)

    def close(self) -> None:
        """Close the file, and remove it unless it was committed."""
        self._partial.unlink(missing_ok=True)
        with suppress(OSError):  # closing flushes, and the full disk has been reported already
            self.file.close()


class FolderStore(BlockStore):
    """`blocks` has the number of blocks of each data set that it holds already."""

    def __init__(self, settings: Settings, store: Store, blocks: dict[str, int]) -> None:
        self._store, self._durable = store, settings.durable
        self._folders = DatasetFolders(settings.state, settings.durable)
        self._folders.sweep(blocks)
        self._incoming: dict[_IncomingFile, tuple[str, int]] = {}

    def _path(self, id: str, block: int) -> Path:
        return self._folders.root / id / f"{block}.block"

    async def add(self, id: str, spec: NewDataset) -> None:
        self._folders.check_vacant(id)
        await self._store.add_dataset(spec)

    @asynccontextmanager
    async def upload(self, id: str, block: int, layout: Layout) -> AsyncIterator[IncomingBlock]:
        path = self._path(id, block)
        if not path.parent.exists():
            await _change_names(lambda: self._folders.make(id), self._durable)
        upload = _IncomingFile(path, layout, block, self._durable)
        self._incoming[upload] = id, block
        try:
            yield upload
        finally:
            del self._incoming[upload]
            upload.close()

    def block(self, id: str, block: int, layout: Layout, checksum: str) -> FileBlock:
        return FileBlock(id, block, layout, checksum, self._path(id, block))

    async def delete(self, id: str, blocks: int) -> None:
        """On a full disk, removing the files is also what gives the database room to record the deletion."""
        await asyncio.to_thread(self._folders.delete, id, blocks)
        await self._store.delete_dataset(id)

    def bytes_promised(self) -> int:
        """The space that the blocks of accepted data sets have yet to take."""
        begun = {key: upload.bytes_on_disk() for upload, key in self._incoming.items()}
        taken = sum(size for key, size in begun.items() if not self._store.checksum(*key))
        return max(0, self._store.bytes_awaited_on_disk() - taken)

    def free_bytes(self) -> int:
        """The disk's free space, less what is promised to unfinished uploads."""
        return self._folders.free_bytes() - self.bytes_promised()
