"""`orthofit site`: a member of a network that holds a table."""

import json

import typer

from orthofit.common.errors import InputError, warn
from orthofit.common.text import printable

from . import display, groups
from . import flags as f


def serve(
    table: f.Table,
    reading: groups.ReadingToFit,
    home: f.Home = None,
    yes: f.Yes = False,
    ca: f.Ca = None,
    log_json: f.LogJson = False,
) -> None:
    """Answer the network's questions about a table, until stopped.

    It asks first, and again if the table has changed.
    """
    from orthofit.client.networks.serving import SiteServer
    from orthofit.client.stored.home import find_home
    from orthofit.common.process import start_logging

    with display.progress_display() as progress:
        server = SiteServer(find_home(home), table, reading.options(), ca, progress)
    with server:
        for note in server.table.notes:
            warn(note)
        server.seek_consent(display.at_terminal(yes))
        start_logging(True, log_json)
        server.run()


def log(home: f.Home = None, as_json: f.Json = False) -> None:
    """Show every question that this site was asked, what it decided, and what left."""
    from orthofit.client.networks.wording import log_line, site_log
    from orthofit.client.stored.home import Home, find_home

    found = Home(find_home(home))
    if found.identity.name not in found.identity.sites:
        raise InputError(f"{found.identity.name} is no site. An analyst's questions are in `orthofit ask list`.")
    if as_json:
        print(json.dumps([vars(entry) for entry in site_log(found)]))
    else:
        for entry in site_log(found):
            print(printable(log_line(entry)))


def health(home: f.Home = None) -> None:
    """Exit with 0 if `site serve` is running in this home and has heard from the master lately, and else with 1."""
    from orthofit.client.stored.home import Home, find_home

    fault = Home(find_home(home)).find_fault()
    print(fault or "healthy")
    if fault:
        raise typer.Exit(1)
