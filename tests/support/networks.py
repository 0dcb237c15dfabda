"""Networks for tests: members' homes, and sites in threads or in processes of their own."""

import json
import threading
from contextlib import ExitStack, closing, suppress

from orthofit.client import Network, OrthofitError
from orthofit.client.inputs.reading import read_options
from orthofit.client.networks import members
from orthofit.client.networks.asking import Analyst
from orthofit.client.networks.serving import SiteServer
from orthofit.client.networks.wording import site_log
from orthofit.client.remote.master import MasterClient
from orthofit.client.runtime.asking import agreed_already
from orthofit.client.stored.home import Home

from .ledgers import model
from .processes import COMMAND, PATIENCE, until


class Members(ExitStack):
    """A network whose members have all joined and confirmed.

    `through` is the address at which they reach the master.
    """

    def __init__(self, master, folder, sites, analysts=("ana",), token=None, through=None):
        super().__init__()
        self._master = self.enter_context(closing(MasterClient(master, token)))
        self.invitations = members.create_network(self._master, folder / "invitations", sites, analysts)
        for path in self.invitations.values() if through else ():
            path.write_text(json.dumps(json.loads(path.read_text()) | {"master": through}))
        self.homes = {name: folder / name for name in self.invitations}
        entered = [members.enter(path, self.homes[name], None) for name, path in self.invitations.items()]
        for home in entered:
            members.confirm_fingerprint(home, members.await_roster(home, None).fingerprint, None)
        self.id, self._running = entered[0].identity.network, {}

    def keyring(self, name):
        home = Home(self.homes[name])
        return members.Keyring(home.identity, home.roster().keys)

    def client(self, name):
        return self.enter_context(closing(members.open_client(Home(self.homes[name]).identity, None)))

    def analyst(self, name="ana"):
        return self.enter_context(Network(self.homes[name]))

    def serve(self, name, table, **reading):
        """Run a site in a thread, which is returned."""
        server = SiteServer(self.homes[name], table, read_options(reading), poll_seconds=0.1)
        server.seek_consent(agreed_already)

        def run():
            with server, suppress(OrthofitError):
                server.run()

        self._running[name] = server, (thread := threading.Thread(target=run, daemon=True))
        thread.start()
        return thread

    def stop(self, *names):
        for name in names:
            self._running[name][0].stop()
        for name in names:
            self._running.pop(name)[1].join(PATIENCE)

    def hold(self, analyst, formula, where=None, label=None):
        """Ask for a fit, and return its number once every site has paused it."""
        with Analyst(self.homes[analyst]) as asking:
            number = asking.ask(model(formula, where), label)
            until(lambda: (status := asking.client.question(number)).state != "waiting" and not status.step)
            assert asking.client.question(number).state == "held"
        return number

    def serve_all(self, tables):
        for name, table in tables.items():
            self.serve(name, table)
        return self

    def spawn(self, site, name, table, *flags, **variables):
        """Run a site as a process of the test's master `site`, with none of that master's tokens."""
        blank = dict.fromkeys(site.tokens, "")
        return site.spawn(COMMAND, "site", "serve", table, "--home", self.homes[name], *flags, env=blank | variables)

    def log(self, name, *kinds):
        with (home := Home(self.homes[name])).ledger() as ledger:
            return [entry for entry in site_log(home, ledger) if not kinds or entry.kind in kinds]

    def __exit__(self, *details):
        self.stop(*self._running)
        return super().__exit__(*details)
