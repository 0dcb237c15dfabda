"""Deletes what nobody will come back for: uploads that were never finished, and studies that have ended.

An owner still has the blocks of an unfinished upload, and a seat's journal has the result of a finished study. A
complete data set, its results and an open study exist nowhere else, so they stay until somebody deletes them.

After a start, nothing is deleted for an hour, or for the lifetime in question if that is shorter.
"""

import asyncio
import logging
import time
from contextlib import suppress

from orthofit.common.errors import NotFoundError, StorageError

from .settings import Settings
from .storage.datasets import DatasetCatalog
from .studies.mailbox import Mailbox
from .studies.parts import StudyParts

log = logging.getLogger("orthofit.master")

# Owners that have waited for a stopped master get this long to come back, before its time away counts against them.
_GRACE_SECONDS = 3600.0
_LONGEST_SLEEP_SECONDS = 60.0


class Expiry:
    def __init__(self, settings: Settings, datasets: DatasetCatalog, mailbox: Mailbox, parts: StudyParts) -> None:
        self._settings, self._datasets, self._mailbox, self._parts = settings, datasets, mailbox, parts

    async def keep_expiring(self) -> None:
        kinds = [(self._settings.keep_uploads, self.expire_uploads), (self._settings.keep_studies, self.expire_studies)]
        lifetimes = [(lifetime, expire) for lifetime, expire in kinds if lifetime is not None]
        started = time.monotonic()
        while lifetimes:
            await asyncio.sleep(min(_LONGEST_SLEEP_SECONDS, *(lifetime / 4 for lifetime, _ in lifetimes)))
            for lifetime, expire in lifetimes:
                if time.monotonic() - started >= min(lifetime, _GRACE_SECONDS):
                    try:
                        await expire(time.time() - lifetime)
                    except StorageError as error:
                        log.warning("%s", error)

    async def expire_uploads(self, before: float) -> None:
        """An unfinished upload has no jobs, so there are none to end."""
        for id in self._datasets.abandoned(before):
            async with self._datasets.lock(id):
                if id in self._datasets.abandoned(before):  # its owner may have come back meanwhile
                    await self._datasets.delete(id)
                    log.info("deleted data set %s, whose upload stayed unfinished for longer than --keep-uploads", id)

    async def expire_studies(self, before: float) -> None:
        for id in [study.id for study in self._mailbox.studies()]:
            with suppress(NotFoundError):
                box = self._mailbox.box(id)
                if box.study.state != "open" and box.study.updated < before:
                    await self._parts.delete_study(id, box)
                    log.info("deleted study %s, which ended longer ago than --keep-studies", id)
