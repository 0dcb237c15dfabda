"""Data sets as the routes see them: limits, uploads, and what a job needs to know of one."""

import asyncio
import secrets
import sys
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, suppress
from dataclasses import replace
from weakref import WeakValueDictionary

from orthofit.common import limits
from orthofit.common.blocks import Layout
from orthofit.common.checks import Probe
from orthofit.common.errors import ConflictError, InputError, LimitError, NotFoundError, StorageError
from orthofit.common.schemas import DatasetStatus, NewDataset
from orthofit.server.scheduling.scheduler import Dataset
from orthofit.server.settings import Settings

from .blocks import Arrival, BlockStore, StoredBlock
from .files import FolderStore
from .objects import ObjectStore
from .store import DamagedRecordError, Store

# The exact method keeps two vectors per block.
_MAX_BLOCKS_TIMES_COLUMNS = 2**25


class DatasetCatalog:
    """The master's data sets. Each stays in the block store in which it was created."""

    def __init__(self, settings: Settings, store: Store) -> None:
        self._settings, self._store = settings, store
        on_disk = [id for id in store.dataset_ids() if not store.object_folder(id)]
        self._folder = FolderStore(settings, store, {id: self._block_count(id) for id in on_disk})
        self.objects = ObjectStore(settings, store)
        self._locks: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self._arriving: list[str] = []  # a data set's id for each of its blocks that is on its way in
        self.reserving = asyncio.Lock()  # held from finding room on the disk to taking it

    def _holder(self, id: str) -> BlockStore:
        return self.objects if self._store.object_folder(id) else self._folder

    def lock(self, id: str) -> asyncio.Lock:
        """Hold this from checking a data set to changing it or its jobs, since other requests run during a write."""
        return self._locks.setdefault(id, asyncio.Lock())

    def _block_count(self, id: str) -> int:
        """The most blocks that a data set can have, even if its shape cannot be read."""
        try:
            return self._store.dataset(id).blocks
        except DamagedRecordError:
            return limits.MAX_BLOCKS

    async def create(self, spec: NewDataset) -> DatasetStatus:
        """Reserve room for a data set. Repeating a request with the same id and shape returns the one that exists."""
        id = spec.id = spec.id or secrets.token_hex(6)
        async with self.lock(id), self.reserving:
            existing = self._store.find_dataset(id)
            if existing is None:
                self._check_room(spec.layout())
                await (self.objects if self._settings.store else self._folder).add(id, spec)
            elif existing != spec:
                raise ConflictError(f"data set {id} exists already, with another shape")
            elif len(self._store.checksums(id)) < spec.blocks:
                await self._store.note_upload(id)  # its owner is back
            return self.status(id)

    async def delete(self, id: str) -> None:
        """Delete a data set with its jobs. The caller holds its lock."""
        await self._holder(id).delete(id, self._block_count(id))

    def abandoned(self, before: float) -> list[str]:
        """The unfinished uploads that nobody has worked on since the time `before`."""
        return [id for id in self._store.unfinished_uploads(before) if id not in self._arriving]

    def free_bytes(self) -> int:
        return self._folder.free_bytes()

    def allowed_bytes(self) -> int:
        """What --max-disk leaves beside the data sets and the messages of studies and networks."""
        most = self._settings.max_disk
        return sys.maxsize if most is None else most - self._store.bytes_reserved() - self._store.bytes_of_messages()

    def _check_room(self, layout: Layout) -> None:
        if layout.blocks > layout.rows:
            raise InputError(f"{layout.rows} rows cannot fill {layout.blocks} blocks")
        if layout.block_bytes(0) > limits.MAX_BLOCK_BYTES:
            raise LimitError("a block may hold at most 4 GiB. Use more blocks.")
        if layout.blocks * layout.width > _MAX_BLOCKS_TIMES_COLUMNS:
            raise LimitError(f"blocks times columns may be at most {_MAX_BLOCKS_TIMES_COLUMNS:,}. Use fewer blocks.")
        if len(self._store.dataset_ids()) >= self._settings.max_datasets:
            raise LimitError(f"the master has its limit of {self._settings.max_datasets} data sets. Delete some.")
        room = self.allowed_bytes()
        if self._settings.store:
            if layout.bytes > room:
                raise LimitError(
                    f"the data set needs {layout.bytes:,} bytes and the master's --max-disk leaves {max(room, 0):,}. "
                    "Delete a data set, or raise that."
                )
        elif layout.bytes > (room := min(room, self.free_bytes())):
            promised = self._folder.bytes_promised()
            beside = f", beside {promised:,} that are reserved for unfinished uploads" if promised else ""
            what = "a data set or a study" if self._store.bytes_of_messages() else "a data set"
            raise LimitError(
                f"the data set needs {layout.bytes:,} bytes and the master's disk has room for {max(room, 0):,}"
                f"{beside}. Delete {what}, or give the master more disk."
            )

    def statuses(self) -> list[DatasetStatus]:
        """Every data set whose record can be read, the newest first."""
        found = []
        with self._store.database.snapshot():
            for id in self._store.dataset_ids():
                with suppress(DamagedRecordError):
                    found.append(self.status(id))
        return found

    def status(self, id: str) -> DatasetStatus:
        with self._store.database.snapshot():
            spec, stored, damage = self._store.dataset(id), self._store.checksums(id), self._store.damage(id)
            misplacement, direct = self.objects.misplacement(id), self._holder(id) is self.objects
        missing = [block for block in range(spec.blocks) if block not in stored]
        return DatasetStatus(
            **spec.model_dump(),
            bytes=spec.layout().bytes,
            state="ready" if not missing else "damaged" if damage else "uploading",
            reason=misplacement or (damage if missing else None),
            missing_blocks=missing,
            direct=direct,
        )

    def _spec_with(self, id: str, block: int) -> NewDataset:
        spec = self._store.dataset(id)
        if block >= spec.blocks:
            raise NotFoundError(f"data set {id} has blocks 0 to {spec.blocks - 1}, and no block {block}")
        return spec

    def _is_repeat(self, id: str, block: int, checksum: str | None) -> bool:
        """Whether the block has been accepted already. Raise if that was another one."""
        stored = self._store.checksum(id, block)
        if stored and checksum and stored != checksum.lower():
            raise ConflictError(f"data set {id} already has another block {block}")
        return bool(stored)

    async def receive(self, id: str, block: int, checksum: str | None, body: AsyncIterator[bytes]) -> None:
        """Store a streamed block, and build the probe that will check its answers. A repeated upload is harmless."""
        try:
            async with AsyncExitStack() as stack:
                self._arriving.append(id)
                stack.callback(self._arriving.remove, id)
                async with self.lock(id):
                    spec = self._spec_with(id, block)
                    upload = await stack.enter_async_context(self._holder(id).upload(id, block, spec.layout()))
                digest, probe = await upload.fill(body)
                if checksum is not None and checksum.lower() != digest:
                    raise InputError(f"block {block} does not match its checksum: it was damaged before or on its way")
                await self._admit(id, spec, block, upload, digest, probe)
        except OSError as error:
            self._store.dataset(id)  # a deletion takes the folder away, which is no fault of the disk
            raise StorageError(f"the master cannot store block {block} of data set {id}: {error.strerror}") from error

    async def upload_address(self, id: str, block: int, checksum: str | None, check: bool) -> str | None:
        """Where in the object store to put a block. One that has been accepted gets no more addresses."""
        self._spec_with(id, block)
        return None if self._is_repeat(id, block, checksum) else await self.objects.upload_address(id, block, check)

    async def accept(self, id: str, block: int, checksum: str, probe: Probe) -> None:
        """Accept a block that went to its address, on its owner's word for the checksum and the probe."""
        spec = self._spec_with(id, block)
        if not (probe.fits(spec.layout()) and probe.is_plausible()):
            raise InputError(f"the probe is not that of a block of data set {id}")
        await self._admit(id, spec, block, self.objects.uploaded(id, block, spec.layout()), checksum.lower(), probe)

    async def _admit(
        self, id: str, spec: NewDataset, block: int, arrival: Arrival, checksum: str, probe: Probe
    ) -> None:
        async with self.lock(f"{id}/{block}"):
            is_repeat = self._is_repeat(id, block, checksum)
            await arrival.secure(is_repeat)
            async with self.lock(id):
                if self._store.dataset(id) != spec:
                    raise ConflictError(f"data set {id} was replaced during the upload")
                etag = await arrival.commit()
                if not is_repeat:
                    await self._store.add_block(id, block, spec.layout().block_bytes(block), checksum, probe, etag)

    def block(self, id: str, block: int, dataset: Dataset) -> StoredBlock:
        return self._holder(id).block(id, block, dataset.layout, dataset.checksums[block])

    def blocks(self, id: str) -> list[StoredBlock]:
        """Those of a complete data set, in order."""
        self.check_complete(id)
        holder, layout = self._holder(id), self._store.dataset(id).layout()
        return [holder.block(id, block, layout, checksum) for block, checksum in self._store.checksums(id).items()]

    def check_complete(self, id: str) -> None:
        """Raise if any of the data set's blocks is missing."""
        blocks, stored = self._store.dataset(id).blocks, len(self._store.checksums(id))
        if stored < blocks:
            absent = f"data set {id} still lacks {blocks - stored} of its {blocks} blocks"
            raise ConflictError(self._store.damage(id) or absent)

    def load(self, id: str) -> Dataset:
        """What the scheduler needs in order to run jobs on a data set."""
        self.check_complete(id)
        layout, checksums = self._store.dataset(id).layout(), self._store.checksums(id)
        direct = self._holder(id) is self.objects
        probes = [replace(self._store.probe(id, block, layout), confirmed=not direct) for block in checksums]
        return Dataset(layout, probes, list(checksums.values()), direct)
