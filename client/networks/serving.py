"""A site's one process: it keeps its table, stays connected to the master, and takes the questions in turn."""

import gc
import importlib
import logging
from contextlib import AbstractContextManager, ExitStack, closing
from functools import partial
from pathlib import Path
from typing import Self

from orthofit.client.inputs.tables import ReadOptions
from orthofit.client.inputs.tables.kept import KeptTable
from orthofit.client.runtime.asking import Ask, confirm
from orthofit.client.runtime.progress import Progress, report_reading, silent
from orthofit.client.stored.home import Home
from orthofit.client.stored.ledger import event
from orthofit.client.stored.policy import load_policy
from orthofit.client.studies.protocol.seat import FIRST
from orthofit.common.errors import AuthenticationError, ForbiddenError, InputError, NotFoundError, OrthofitError
from orthofit.common.network import backoff

from . import wording
from .admission import Holdings
from .answering import Answerer
from .changes import compare_rows, hash_rows
from .envelopes import NotGenuineError, open_sites_key, seal_sites_key
from .members import POLL_SECONDS, open_client, trusted_keyring

log = logging.getLogger("orthofit.site")

_LONGEST_PAUSE = 30.0


class SiteServer(AbstractContextManager["SiteServer"]):
    """Making one reads the table. Nothing is sent before `run`, which the steward must have agreed to."""

    def __init__(
        self,
        folder: Path,
        table: object,
        reading: ReadOptions,
        ca: str | None = None,
        progress: Progress = silent,
        poll_seconds: float = POLL_SECONDS,
    ) -> None:
        self._poll_seconds = poll_seconds
        self._home = Home(folder)
        self._keyring = trusted_keyring(self._home, "site")
        load_policy(self._home.policy_path)  # before the table, which may take long
        with ExitStack() as stack:
            stack.enter_context(self._home.serving())
            self._ledger = stack.enter_context(self._home.ledger())
            self._client = stack.enter_context(closing(open_client(self._home.identity, ca)))
            progress("reading")
            report = partial(report_reading, progress)
            self.table = table if isinstance(table, KeptTable) else KeptTable(table, reading, report)
            self._site = Holdings(self._keyring, self._ledger, self.table, reading, self._home.policy_path)
            self._policy = self._site.policy()
            self._closing = stack.pop_all()
        self._answerer: Answerer | None = None
        self._awaited = ""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self._closing.close()

    def stop(self) -> None:
        """Make `run` end, from another thread, once its present request has."""
        self._client.abandoned.set()

    def seek_consent(self, ask: Ask) -> None:
        """Raise unless the steward agrees to serve this table, or has agreed to it before."""
        earlier, table = self._ledger.agreed_table(), self.table
        if earlier and earlier[0] == table.fingerprint:
            return
        row_hashes = hash_rows(table)
        change = compare_rows(earlier[1], row_hashes) if earlier else None
        screen = wording.consent_screen(self._keyring, table, *self._policy, change)
        changed = "the table has changed since you agreed to serve it. " * bool(earlier)
        confirm(ask, screen, "Serve this table?", f"{changed}The site has not started, and nothing has been sent.")
        told = f"the steward agreed to serve {table.label}, with {table.size:,} rows of {len(table.names):,} columns"
        told += f". {wording.describe_change(change)}" if change else ""
        self._ledger.agree_to_table(table.fingerprint, row_hashes, event(None, "agreed", told))

    def run(self) -> None:
        """Answer until `stop` is called. It outlasts any outage, and raises only if the network is no more."""
        identity, pauses, trouble = self._home.identity, backoff(_LONGEST_PAUSE), ""
        log.info("serving %s as %s, through %s", self.table.label, identity.name, self._client.endpoint)
        self._warm_up()
        while not self._client.abandoned.is_set():
            try:
                if self._take_next():
                    if trouble:
                        log.info("back in service")
                    pauses, trouble = backoff(_LONGEST_PAUSE), ""
                    continue
            except (NotFoundError, AuthenticationError, ForbiddenError, NotGenuineError) as error:
                raise InputError(f"this site cannot go on: {error}") from None
            except OrthofitError as error:
                if trouble != str(error) and not self._client.abandoned.is_set():
                    log.warning("%s. Trying again", str(error).removesuffix("."))
                trouble = str(error)
            self._client.abandoned.wait(next(pauses))

    def _warm_up(self) -> None:
        """Do now what would slow the first question. The last entry may belong to one that is to be replayed."""
        if (fault := self._site.fault) and not self._ledger.has_accepted(fault):
            log.warning("the ledger is not whole: %s. Every question is held until you approve one", fault)
        self._site.read_book(self._ledger.head()[0] - 1)
        importlib.import_module("formulaic")

    def _take_next(self) -> bool:
        """One poll, and the question that it brings. Returns False for one that is not genuine."""
        if self._answerer is None:
            self._answerer = self._start()
            return True
        self._answerer.desk.catch_up()
        delivery = self._client.next_question(self._poll_seconds)
        self._hear("")
        if not self._ledger.is_in_place():
            raise NotFoundError(f"{self._ledger.path} was removed or replaced while the site ran. Start it again.")
        self._answerer.close_others(delivery.number if delivery else None)
        is_genuine = delivery is None or self._answerer.take(delivery)
        gc.collect(1)  # a question leaves cycles that hold its arrays, and the command collects only rarely
        return is_genuine

    def _start(self) -> Answerer | None:
        """None while the first site has yet to start, as it makes the key that the sites share."""
        identity, client = self._home.identity, self._client
        if identity.number == FIRST:
            client.post_sites_key(seal_sites_key(self._keyring))
        sealed = client.sites_key(self._poll_seconds if self._awaited else 0)
        self._hear("" if sealed else f"waiting for {identity.sites[0]} to start")
        if not sealed:
            return None
        key = open_sites_key(self._keyring, sealed)
        answerer = Answerer(self._home, self._site, key, client, self._hear)
        answerer.desk.release_forgotten()
        log.info("ready for questions")
        return answerer

    def _hear(self, phase: str, fraction: float | None = None, note: str = "") -> None:
        """Called whenever the master has replied. A wait for other sites is logged once."""
        self._home.note_contact()
        if phase.startswith("waiting") and phase != self._awaited:
            log.info("%s", phase)
        self._awaited = phase if phase.startswith("waiting") else ""
