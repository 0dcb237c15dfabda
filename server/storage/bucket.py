"""An S3 bucket, as the master uses it. `s3_failures` has the kinds of error that its methods raise."""

import asyncio
import logging
import secrets
import time
from collections.abc import AsyncIterator, Callable, Generator, Iterator
from contextlib import contextmanager, suppress
from typing import IO, TYPE_CHECKING

import obstore

from orthofit.common import wire
from orthofit.common.errors import OrthofitError, StorageError
from orthofit.server.settings import StoreSettings

from . import s3_check, s3_variables
from .blocks import ObjectGone
from .s3_client import S3Client, find_way
from .s3_credentials import Credentials
from .s3_failures import FAILURES, deleting, interpret

if TYPE_CHECKING:
    from obstore import GetResult

log = logging.getLogger("orthofit.master")

_PIECE_BYTES = 2**20
_PART_BYTES = 2**23  # S3 takes up to 10,000 parts of 5 MiB or more, and the largest block makes 513
_RECENT_SECONDS = 10.0


class Bucket:
    """Keys are relative to the prefix. `bytes_read` and `bytes_written` count the blocks that pass the master."""

    def __init__(self, settings: StoreSettings) -> None:
        self.url, self._prefix = settings.url, settings.prefix
        s3_variables.prepare()
        endpoint, self._credentials = s3_variables.endpoint(), Credentials()
        self._way = find_way(settings.bucket, endpoint)
        self._name = f"the object store {self.url}" + (f" at {self._way}" if endpoint or self._way.proxy else "")
        self._own = self._owners = S3Client(settings, endpoint, self._way, self._credentials)
        self._client, self._owner_endpoint = self._own.store, None
        if settings.owner_endpoint:
            self._owner_endpoint = s3_variables.checked_endpoint(settings.owner_endpoint, "--owner-endpoint")
            self._owners = S3Client(settings, self._owner_endpoint, None, self._credentials)
        self.upload_headers = self._owners.upload_headers
        self._outage: tuple[float, str] | None = None
        self._refused_deletions: set[str] = set()
        self.bytes_read = self.bytes_written = 0

    @property
    def outage(self) -> str | None:
        """Why the latest request failed, if it has just done so."""
        when, cause = self._outage or (0.0, None)
        return cause if time.monotonic() - when < _RECENT_SECONDS else None

    @contextmanager
    def _explained(self, ends_outage: bool = True) -> Iterator[None]:
        try:
            yield
        except FAILURES as error:
            failure = interpret(self._name, error)
            if isinstance(failure, OrthofitError):
                if self._outage is None:
                    log.warning("%s", failure)
                self._outage = time.monotonic(), str(failure)
            raise failure from None
        if self._outage and ends_outage:
            self._outage = None
            log.info("the object store serves the master again")

    def check(self) -> None:
        """Try each kind of request that the master, an owner or a worker makes, on an object of a new name."""
        key = f"{self._prefix}check-{secrets.token_hex(16)}"
        try:
            obstore.list(self._client, key).collect()  # first, since some stores make a bucket when it is written to
            obstore.put(self._client, key, b"new")
            try:
                self._try_object(key)
            except BaseException:
                with suppress(*FAILURES), deleting():  # the first cause is the one to tell
                    obstore.delete(self._client, [key])
                raise
            with deleting():
                obstore.delete(self._client, [key])
        except (*FAILURES, ObjectGone) as error:
            failure = error if isinstance(error, ObjectGone) else interpret(self._name, error)
            if isinstance(failure, ObjectGone):
                failure = StorageError(f"{self._name} does not return a new object with an ETag, as S3 does")
            raise failure from None

    def _try_object(self, key: str) -> None:
        s3_check.try_addresses(self._own, key, self._name, self._way)
        if self._owner_endpoint:
            s3_check.try_owners_address(self._owners, key, self._owner_endpoint)

    async def reach(self, folder: str) -> None:
        """Raise unless the store serves the master just now."""
        await self.names(f"{folder}/none")

    async def _signed(self, sign: Callable[[], str]) -> str:
        """Fixed credentials need no request, and signing with them takes less time than waking a thread."""
        with self._explained(ends_outage=False):
            return sign() if self._credentials.fixed else await asyncio.to_thread(sign)

    async def download_address(self, key: str) -> str:
        """For a worker."""
        return await self._signed(lambda: self._own.download_address(self._prefix + key))

    async def upload_address(self, key: str, size: int) -> str:
        """For an owner, who must PUT exactly `size` bytes, with `upload_headers`."""
        return await self._signed(lambda: self._owners.upload_address(self._prefix + key, size))

    @staticmethod
    def _require(found: "GetResult", size: int, etag: str | None) -> str:
        """The object's ETag. Not every store heeds If-Match, so it is compared here too."""
        if found.meta["size"] != size or not found.meta["e_tag"] or etag not in (None, found.meta["e_tag"]):
            raise ObjectGone
        return found.meta["e_tag"]

    async def inspect(self, key: str, size: int, etag: str | None = None) -> str:
        """The ETag of a block of `size` bytes. A HEAD would not tell a missing object from a missing bucket."""
        with self._explained():
            options: obstore.GetOptions = {"range": (0, wire.BLOCK_HEADER_BYTES)}
            found = await obstore.get_async(self._client, self._prefix + key, options=options)
            etag = self._require(found, size, etag)
            if bytes(await found.bytes_async()) != wire.block_header(size - wire.BLOCK_HEADER_BYTES):
                raise ObjectGone
            return etag

    def read(self, key: str, size: int, etag: str) -> Generator[bytes]:
        """For a thread."""
        with self._explained():
            found = obstore.get(self._client, self._prefix + key, options={"if_match": etag})
            self._require(found, size, etag)
            for piece in found.stream(_PIECE_BYTES):
                self.bytes_read += len(piece)
                yield piece

    async def stream(self, key: str, size: int, etag: str) -> AsyncIterator[bytes]:
        """Like `read`, for the event loop."""
        with self._explained():
            found = await obstore.get_async(self._client, self._prefix + key, options={"if_match": etag})
            self._require(found, size, etag)
            async for piece in found.stream(_PIECE_BYTES):
                self.bytes_read += len(piece)
                yield piece

    async def write(self, key: str, file: IO[bytes], size: int) -> None:
        with self._explained():
            await obstore.put_async(self._client, self._prefix + key, file, chunk_size=_PART_BYTES, max_concurrency=2)
        self.bytes_written += size

    async def names(self, folder: str) -> list[str]:
        """What follows "folder/" in the keys that begin so."""
        start = f"{self._prefix}{folder}/"
        with self._explained():
            found = await obstore.list(self._client, start).collect_async()
        return [each["path"].removeprefix(start) for each in found]

    async def delete(self, keys: list[str]) -> None:
        """A refusal is no outage, as jobs do not depend on deletions. Each sweep meets it again, so it is told once."""
        with self._explained():
            try:
                with deleting():
                    await obstore.delete_async(self._client, [self._prefix + key for key in keys])
            except FAILURES as error:
                if not isinstance(refusal := interpret(self._name, error), StorageError):
                    raise
                if str(refusal) not in self._refused_deletions:
                    self._refused_deletions.add(str(refusal))
                    log.warning("%s Deleted data sets' objects stay until the store lets them go.", refusal)
                raise refusal from None
