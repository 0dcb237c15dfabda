"""A master: its storage, its jobs, its studies and its networks, put together."""

from .expiry import Expiry
from .jobs.runner import JobRunner
from .metrics import Metrics
from .networks.relay import Relay
from .networks.store import NetworkStore
from .settings import Settings
from .storage.datasets import DatasetCatalog
from .storage.store import Store
from .studies.mailbox import Mailbox
from .studies.parts import StudyParts
from .studies.store import StudyStore
from .waiting import Background


class Master:
    """All that the routes act on."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._background = Background()
        self.store = Store(settings.state, settings.durable)
        self.datasets = DatasetCatalog(settings, self.store)
        self.jobs = JobRunner(settings, self.store, self.datasets, self._background)
        self.mailbox = Mailbox(settings, StudyStore(self.store.database), self.datasets)
        self.parts = StudyParts(self.mailbox, self.jobs, self.datasets, self.store, self._background)
        self.relay = Relay(settings, NetworkStore(self.store.database), self.mailbox, self.datasets)
        self.expiry = Expiry(settings, self.datasets, self.mailbox, self.parts)
        self.metrics = Metrics(self.jobs.scheduler, self.store, self.mailbox, self.relay, self.datasets.objects)
        self.jobs.on_round = self.metrics.round_seconds.observe

    def start(self) -> None:
        """Resume what was under way when the master last stopped, and start the background tasks."""
        self.jobs.start()
        self.parts.start()
        self._background.spawn(self.relay.tidy())
        self._background.spawn(self.datasets.objects.keep_sweeping())
        self._background.spawn(self.expiry.keep_expiring())

    def interrupt(self) -> None:
        """End every long poll, so that the server can close."""
        self.jobs.interrupt()
        self.mailbox.interrupt()
        self.relay.interrupt()

    async def close(self) -> None:
        """Stop the background tasks, and store what is only in memory."""
        await self.parts.close()
        self._background.cancel()
        await self.jobs.close()
        if not self.settings.durable:
            await self.datasets.objects.delete_all()
        self.store.close()
