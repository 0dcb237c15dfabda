"""A whole network on one machine: a real master, and each site in a thread of its own."""

import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path

from orthofit.client.inputs.tables import ReadOptions
from orthofit.client.inputs.tables.dictionary import for_one_site
from orthofit.client.inputs.tables.kept import KeptTable
from orthofit.client.inputs.tables.spill import scratch_errors
from orthofit.client.remote.cluster import LocalCluster, LocalMaster
from orthofit.client.remote.master import connect
from orthofit.client.runtime.asking import agreed_already
from orthofit.client.stored import policy
from orthofit.client.stored.files import refusal_to_write
from orthofit.common.errors import InputError, OrthofitError, warn

from .members import await_roster, check_members, confirm_fingerprint, create_network, enter
from .serving import SiteServer
from .steward import Desk, open_desk

ANALYST = "analyst"


class Rehearsal(ExitStack):
    """Runs until it is closed.

    Each member's home has its name, in a temporary folder or in one given, which then stays.
    Whoever runs it holds all the tables. So nobody compares fingerprints, and results may show each site apart.
    """

    def __init__(
        self,
        tables: Mapping[str, object],
        readings: Mapping[str, ReadOptions],
        master: str | LocalCluster | None = None,
        kept: Path | None = None,
    ) -> None:
        super().__init__()
        check_members(list(tables), [ANALYST])
        if ANALYST in tables:
            raise InputError(f'a site of a rehearsal cannot be called "{ANALYST}"')
        for home in (kept / name for name in (ANALYST, *tables) if kept and (kept / name).exists()):
            raise InputError(f"{home} exists, and may hold an earlier rehearsal's results. Choose another folder.")
        try:
            self._start(tables, readings, master, kept)
        except BaseException:
            self.close()
            raise

    def _start(
        self,
        tables: Mapping[str, object],
        readings: Mapping[str, ReadOptions],
        master: str | LocalCluster | None,
        kept: Path | None,
    ) -> None:
        with scratch_errors():
            folder = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="orthofit-network-")))
        client = self.enter_context(connect(master or self.enter_context(LocalMaster())))
        invitations = create_network(client, folder, list(tables), [ANALYST])
        places = {name: (kept if kept and name != ANALYST else folder / "homes") / name for name in invitations}
        tables = {name: KeptTable(table, readings[name]) for name, table in tables.items()}  # before any home is made
        homes = {name: enter(path, places[name], None) for name, path in invitations.items()}
        sites = ExitStack()
        self.callback(sites.close)
        self.callback(self._quietly, client.delete_network, homes[ANALYST].identity.network)  # it ends the sites' polls
        for each in homes.values():
            confirm_fingerprint(each, await_roster(each, None).fingerprint, None)
        servers = []
        for name, table in tables.items():
            homes[name].policy_path.write_text(policy.DEFAULTS.replace('per_site = "ask"', 'per_site = "yes"'), "utf-8")
            servers.append(server := sites.enter_context(SiteServer(homes[name].folder, table, readings[name])))
            server.seek_consent(agreed_already)
            for note in server.table.notes:
                warn(f"{name}: {for_one_site(note, name, readings[name].dictionary)}")
        for server in servers:
            thread = threading.Thread(target=self._quietly, args=[server.run], daemon=True)
            thread.start()
            sites.callback(thread.join)
            self.callback(server.stop)
        self.site_homes = {name: homes[name].folder for name in tables}
        self.home = _copy_home(places[ANALYST], kept / ANALYST) if kept else places[ANALYST]

    def reasons(self, number: int) -> list[str]:
        """Why a question is held, at any site."""
        found: dict[str, None] = {}
        for desk in self._desks():
            if (taken := desk.ledger.question(number)) and taken.state == "held":
                found |= dict.fromkeys(taken.reasons.values())
        return list(found)

    def approve(self, number: int) -> None:
        for desk in self._desks():
            if not isinstance(approved := desk.approve(number), str):
                desk.report(approved)

    def _desks(self) -> Iterator[Desk]:
        for folder in self.site_homes.values():
            with open_desk(folder, None) as desk:
                yield desk

    @staticmethod
    def _quietly(work: Callable[..., None], *arguments: object) -> None:
        """A site's `run` ends with an error when the network is deleted."""
        with suppress(OrthofitError):
            work(*arguments)


def _copy_home(source: Path, target: Path) -> Path:
    """It appears whole, so a script can wait for it."""
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        partial = Path(tempfile.mkdtemp(prefix=".", dir=target.parent))
        for name in ("member.json", "roster.json"):
            (partial / name).touch(0o600)
            (partial / name).write_bytes((source / name).read_bytes())
        return partial.rename(target)
    except OSError as error:
        raise refusal_to_write(f"cannot make the home {target}", error) from error
