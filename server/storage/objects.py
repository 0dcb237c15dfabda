"""The block store of `--store`: an object for each block, which owners and workers reach by signed addresses.

A data set's objects are in a folder with a random name, which the database records before any is made. Only the keys
there that are named like that data set's blocks are ever written or deleted.

An address cannot be taken back. So an object's ETag is recorded when its block is accepted, and every reader asks for
that very object. And a deleted data set's folder is emptied once more, well after its last address has expired.

An address lasts five minutes, so that last sweep comes an hour after the deletion. It allows one method on one block,
and an upload only of that block's exact size. An object that is overwritten after its acceptance counts as damaged, and
is otherwise as safe as its store makes it.

S3 checks an address's expiry when a request begins, so a transfer may outlast it. An address that is signed with
temporary credentials expires with them. An owner sends a block in one PUT, which starts again if it is cut: S3 takes 5
GB in one, and a block has at most 4 GiB. The master sends a block in parts of 8 MiB. See
https://docs.aws.amazon.com/AmazonS3/latest/userguide/qfacts.html.
"""

import asyncio
import logging
import secrets
import tempfile
import time
from collections.abc import AsyncGenerator, AsyncIterator, Iterator
from contextlib import asynccontextmanager, closing, contextmanager, suppress
from dataclasses import dataclass
from typing import IO, TYPE_CHECKING

import numpy as np

from orthofit.common import wire
from orthofit.common.blocks import Array, Layout
from orthofit.common.checks import MOST_SQUARES
from orthofit.common.errors import AbsentBlockError, ConflictError, InputError, OrthofitError, StorageError
from orthofit.common.schemas import BlockAddress, NewDataset
from orthofit.server.settings import Settings

from .blocks import Arrival, BlockStore, IncomingBlock, ObjectGone, Source, StoredBlock, StoreOutageError
from .store import ObjectFolder, Store

if TYPE_CHECKING:
    from .bucket import Bucket

log = logging.getLogger("orthofit.master")

_DELETION_SECONDS = 5.0  # a request waits this long for objects to go, and leaves the rest to the next sweep
# In lifetimes of an address. An upload that began just in time may go on for long.
_SWEEP_EVERY, _LAST_SWEEP_AFTER = 0.1, 12


def _key(folder: ObjectFolder, block: int) -> str:
    return f"{folder.name}/{block}.block"


class _Body:
    """Pieces of any size, read as a file is."""

    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces, self._rest = pieces, memoryview(b"")

    def readinto(self, buffer: memoryview, /) -> int:
        filled = 0
        while filled < len(buffer) and (piece := self._rest or memoryview(next(self._pieces, b""))):
            taken = min(len(piece), len(buffer) - filled)
            buffer[filled : filled + taken] = piece[:taken]
            filled, self._rest = filled + taken, piece[taken:]
        return filled


@dataclass(frozen=True)
class ObjectBlock(StoredBlock):
    where = "in the object store, where it is missing, has changed or holds no valid block"

    bucket: "Bucket"
    key: str
    etag: str

    @contextmanager
    def _as_accepted(self) -> Iterator[None]:
        try:
            yield
        except ObjectGone:
            raise self.damage() from None

    @contextmanager
    def open(self) -> Iterator[Source]:
        with self._as_accepted(), closing(self.bucket.read(self.key, self.size, self.etag)) as pieces:
            yield _Body(pieces)

    def rows(self, height: int = 0) -> Iterator[Array]:
        """The master may not have seen this block arrive, so its values are checked here."""
        squares = 0.0
        for rows in super().rows(height):
            with np.errstate(all="ignore"):
                squares += float(np.vdot(rows, rows))
            if not squares < MOST_SQUARES:
                raise self.damage()
            yield rows

    async def stream(self) -> AsyncGenerator[bytes]:
        with self._as_accepted():
            async for piece in self.bucket.stream(self.key, self.size, self.etag):
                yield piece

    async def address(self, check: bool) -> BlockAddress:
        """With `check`, raise unless the store has the block as it was accepted."""
        if check:
            with self._as_accepted():
                await self.bucket.inspect(self.key, self.size, self.etag)
        return BlockAddress(url=await self.bucket.download_address(self.key), etag=self.etag)


class _UploadedObject(Arrival):
    """A block that its owner says is in the store."""

    def __init__(self, bucket: "Bucket", store: Store, id: str, block: int, layout: Layout) -> None:
        folder = store.object_folder(id)
        assert folder is not None
        self._bucket, self._store, self._id, self._block, self._folder = bucket, store, id, block, folder
        self._key, self._size = _key(folder, block), wire.BLOCK_HEADER_BYTES + layout.block_bytes(block)
        self._etag: str | None = None

    async def secure(self, is_repeat: bool) -> None:
        try:
            self._etag = None if is_repeat else await self._bucket.inspect(self._key, self._size)
        except ObjectGone:
            self._store.dataset(self._id)  # a deletion takes the objects away
            raise AbsentBlockError(
                f"the object store holds no `bin` of {self._size:,} bytes for block {self._block}. Upload it again."
            ) from None

    async def commit(self) -> str | None:
        if self._store.object_folder(self._id) != self._folder:
            raise ConflictError(f"data set {self._id} was replaced during the upload")
        return self._etag


class _RelayedObject(_UploadedObject, IncomingBlock):
    """A block that comes through the master. It waits in `file` until it is known to be whole and new."""

    def __init__(self, file: IO[bytes], bucket: "Bucket", store: Store, id: str, block: int, layout: Layout) -> None:
        _UploadedObject.__init__(self, bucket, store, id, block, layout)
        IncomingBlock.__init__(self, file, layout, block)

    async def secure(self, is_repeat: bool) -> None:
        if not is_repeat:
            await asyncio.to_thread(self.file.seek, 0)
            await self._bucket.write(self._key, self.file, self._size)
        await super().secure(is_repeat)


class ObjectStore(BlockStore):
    """Holds all data sets that are in any object store. It reaches only those in `bucket`, which --store names."""

    def __init__(self, settings: Settings, store: Store) -> None:
        self._settings, self._store = settings, store
        self.bucket: Bucket | None = None
        if settings.store:
            try:
                from . import bucket
            except ImportError:
                raise InputError("--store needs the extra `s3`. Run: pip install obstore botocore") from None
            self.bucket = bucket.Bucket(settings.store)
            self._check(self.bucket)
        for url in store.object_stores() - {self.bucket and self.bucket.url}:
            log.warning("some data sets are in %s. They can be used or removed only under --store %s", url, url)

    def _check(self, bucket: "Bucket") -> None:
        """A store that never answered is probably misspelt. One that holds data sets is probably restarting too."""
        try:
            bucket.check()
        except StoreOutageError as outage:
            if bucket.url not in self._store.object_stores():
                raise InputError(str(outage)) from None
            log.warning("%s", outage)
        except StorageError as refusal:
            raise InputError(str(refusal)) from None

    def misplacement(self, id: str) -> str | None:
        """If the data set is in a store that this master does not use: the way out."""
        folder = self._store.object_folder(id)
        if folder is None or (self.bucket and self.bucket.url == folder.store):
            return None
        return f"data set {id} is in {folder.store}. Start the master with --store {folder.store}"

    def trouble(self, id: str) -> str | None:
        """What keeps the master from the data set's objects, as far as it knows."""
        if self.bucket and self.bucket.outage and self._store.object_folder(id):
            return self.misplacement(id) or self.bucket.outage
        return self.misplacement(id)

    def _place(self, id: str) -> tuple["Bucket", ObjectFolder]:
        """A master that was started without its --store loses nothing: all wait until it is started with it."""
        folder = self._store.object_folder(id)
        if folder is None:
            raise ConflictError(f"data set {id} is on the master's disk, so its blocks have no addresses")
        if self.bucket is None or self.bucket.url != folder.store:
            raise StoreOutageError(self.misplacement(id))
        return self.bucket, folder

    async def add(self, id: str, spec: NewDataset) -> None:
        assert self.bucket is not None
        await self._store.add_dataset(spec, ObjectFolder(f"{id}-{secrets.token_hex(8)}", self.bucket.url, spec.blocks))

    @asynccontextmanager
    async def upload(self, id: str, block: int, layout: Layout) -> AsyncIterator[IncomingBlock]:
        bucket, _ = self._place(id)
        with tempfile.TemporaryFile(dir=self._settings.state) as file:
            yield _RelayedObject(file, bucket, self._store, id, block, layout)

    async def upload_address(self, id: str, block: int, check: bool) -> str:
        """It takes only a body of the block's size. With `check`, raise unless the store serves the master."""
        bucket, folder = self._place(id)
        size = wire.BLOCK_HEADER_BYTES + self._store.dataset(id).layout().block_bytes(block)
        if check:
            await bucket.reach(folder.name)
        return await bucket.upload_address(_key(folder, block), size)

    @property
    def upload_headers(self) -> dict[str, str]:
        """What a PUT to an `upload_address` must carry."""
        return self.bucket.upload_headers if self.bucket else {}

    def uploaded(self, id: str, block: int, layout: Layout) -> Arrival:
        """A block that went to its `upload_address`."""
        return _UploadedObject(self._place(id)[0], self._store, id, block, layout)

    def block(self, id: str, block: int, layout: Layout, checksum: str) -> ObjectBlock:
        bucket, folder = self._place(id)
        return ObjectBlock(id, block, layout, checksum, bucket, _key(folder, block), self._store.etag(id, block))

    async def delete(self, id: str, blocks: int) -> None:
        """The folder's record stays until its objects are gone, so this needs no store."""
        folder, misplaced = self._store.object_folder(id), self.misplacement(id)
        await self._store.delete_dataset(id)
        if folder and not misplaced:
            with suppress(OrthofitError, TimeoutError):
                async with asyncio.timeout(_DELETION_SECONDS):
                    await self._empty(folder)
                await self._store.note_emptied(folder)

    async def _empty(self, folder: ObjectFolder) -> None:
        assert self.bucket is not None
        own = {_key(folder, block) for block in range(folder.blocks)}
        found = [f"{folder.name}/{name}" for name in await self.bucket.names(folder.name)]
        if keys := [key for key in found if key in own]:
            with suppress(ObjectGone):
                await self.bucket.delete(keys)

    async def keep_sweeping(self) -> None:
        """Empty the folders of deleted data sets: as soon as the store allows, and for a last time much later."""
        while self.bucket and self._settings.store:
            lifetime = self._settings.store.address_seconds
            with suppress(OrthofitError):
                for folder, emptied in self._store.deleted_folders(self.bucket.url):
                    with suppress(StorageError):  # a refusal may be about this folder alone
                        await self._sweep(folder, emptied, lifetime)
            await asyncio.sleep(_SWEEP_EVERY * lifetime)

    async def _sweep(self, folder: ObjectFolder, emptied: float | None, lifetime: float) -> None:
        if emptied is None:
            await self._empty(folder)
            await self._store.note_emptied(folder)
        elif time.time() - emptied > _LAST_SWEEP_AFTER * lifetime:
            await self._empty(folder)
            await self._store.forget_folder(folder)

    async def delete_all(self) -> None:
        """For a master whose state ends with it."""
        if self.bucket:
            folders = [folder for folder, emptied in self._store.deleted_folders(self.bucket.url) if emptied is None]
            folders += filter(None, map(self._store.object_folder, self._store.dataset_ids()))
            with suppress(OrthofitError):
                for folder in list(folders):
                    with suppress(StorageError):
                        await self._empty(folder)
                        folders.remove(folder)
            if folders:
                log.warning("left in %s: %s", self.bucket.url, ", ".join(f"{each.name}/" for each in folders))
