"""`orthofit network`: sites and analysts join once."""

import json
from pathlib import Path
from typing import Annotated

import typer

from orthofit.common.errors import InputError
from orthofit.common.text import printable

from . import display, groups
from . import flags as f

Folder = Annotated[Path, typer.Argument(metavar="DIR", help="Where to write an invitation for each member.")]


def create(
    folder: Folder,
    sites: Annotated[list[str], f.flag("The names of those who hold tables.", "A,B,C")],
    analysts: Annotated[list[str], f.flag("The names of those who ask. A site can be one too.", "D,E")],
    master: f.Master,
    ca: f.Ca = None,
) -> None:
    """Set a network up on a master, and write the members' invitations."""
    from orthofit.client.networks.members import check_members, create_network
    from orthofit.client.remote.master import connect

    roster = [[name.strip() for name in f.names(each)] for each in (sites, analysts)]
    check_members(*roster)
    with connect(master, ca=ca) as client:
        paths = create_network(client, folder, *roster)
    display.say("created the network. Pass each invitation to its member alone. It works once, for `network join`.")
    print("\n".join(printable(str(path)) for path in paths.values()))


def join(
    invite: Annotated[Path, typer.Argument(metavar="INVITE", help="Your file from `network create`.")],
    home: f.Home = None,
    timeout: Annotated[float | None, f.flag("Stop waiting for the others after this long.", "SECONDS")] = None,
    ca: f.Ca = None,
    as_json: f.Json = False,
) -> None:
    """Make your keys in a new folder, wait until all have joined, and print the roster's fingerprint."""
    from orthofit.client.networks.members import await_roster, enter
    from orthofit.client.runtime.arguments import check_timeout
    from orthofit.client.stored.home import find_home

    check_timeout(timeout)
    with display.progress_display() as progress:
        keyring = await_roster(enter(invite, find_home(home), ca), ca, timeout, progress)
    identity = keyring.identity
    display.say(
        f"all have joined. The sites are {', '.join(identity.sites)}, and the analysts "
        f"{', '.join(identity.analysts)}.\nAsk every other member for its fingerprint, by phone or in person. If all "
        "are the same as this one, nobody is in another's place. Then run: orthofit network confirm FINGERPRINT"
    )
    print(json.dumps({"fingerprint": keyring.fingerprint}) if as_json else keyring.fingerprint)


def confirm(
    fingerprint: Annotated[
        str, typer.Argument(metavar="FINGERPRINT", help="As the other members have read it to you.")
    ],
    home: f.Home = None,
    ca: f.Ca = None,
) -> None:
    """Accept the roster. Until then a site answers nothing, and an analyst asks nothing."""
    from orthofit.client.networks.members import confirm_fingerprint
    from orthofit.client.stored.home import Home, find_home

    confirm_fingerprint(found := Home(find_home(home)), fingerprint, ca)
    is_site = found.identity.name in found.identity.sites
    print(f"confirmed. Next: orthofit {'site serve TABLE' if is_site else 'ask columns'}")


def status(home: f.Home = None, ca: f.Ca = None, as_json: f.Json = False) -> None:
    """Show the fingerprint, who is online, and for whom each question waits."""
    from contextlib import closing

    from orthofit.client.networks import members, wording
    from orthofit.client.stored.home import Home, find_home

    found = Home(find_home(home))
    with closing(members.open_client(found.identity, ca)) as client:
        now = client.network()
    if not members.absent_members(found.identity, now):
        members.await_roster(found, ca)
    named = wording.network_status(found, now)
    print(json.dumps(named) if as_json else "\n".join(map(printable, wording.status_lines(named))))


def delete(home: f.Home = None, yes: f.Yes = False, ca: f.Ca = None) -> None:
    """Delete a network from the master, for all members. Their homes stay, with their logs and results."""
    from contextlib import closing

    from orthofit.client.networks.members import open_client
    from orthofit.client.runtime import asking
    from orthofit.client.stored.home import Home, find_home

    identity = Home(find_home(home)).identity
    with closing(open_client(identity, ca)) as client:
        if client.network().questions:
            refusal = "some questions have not ended, and the network has not been deleted."
            asking.confirm(display.at_terminal(yes), "", "Delete the network, and its open questions?", refusal)
        client.delete_network()
    print(f"deleted network {identity.network} from the master")


def rehearse(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Gets the homes: DIR/analyst, and one for each site.")],
    tables: Annotated[list[str], typer.Argument(metavar="TABLE...", help="One for each site.")],
    reading: groups.ReadingToRehearse,
    sites: Annotated[list[str] | None, f.flag("The sites' names. Default: those of the files.", "A,B,C")] = None,
    master: Annotated[str | None, f.flag("Default: a master on this machine.", "URL")] = None,
) -> None:
    """Run a master and all sites on this machine until stopped, to try questions out."""
    import time

    from orthofit.client.networks.local import Rehearsal
    from orthofit.client.studies.rehearsal import assign_dictionaries, owners_named_after

    names = [name.strip() for name in f.names(sites)] or owners_named_after(tables)
    if len(set(names)) != len(tables) or len(names) != len(tables):
        raise InputError(f"there are {len(set(names))} sites but {len(tables)} tables")
    dictionaries = assign_dictionaries(reading.dictionary or (), names)
    readings = {name: reading.options(dictionary=path) for name, path in dictionaries.items()}
    with Rehearsal(dict(zip(names, tables, strict=True)), readings, master, folder) as rehearsal:
        display.say(f"ready, until you stop this with Ctrl-C. Try: orthofit ask columns --home {rehearsal.home}")
        while True:
            time.sleep(0.2)  # an endless wait would not notice a signal that another thread has taken
