"""`orthofit site`: a member of a network that holds a table."""

import json
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from orthofit.common.errors import InputError, OrthofitError, warn
from orthofit.common.text import printable, utc_time

from . import display, groups
from . import flags as f

if TYPE_CHECKING:
    from orthofit.client.networks.steward import Desk
    from orthofit.client.stored.ledger import Taken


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


def _desk(home: Path | None, ca: str | None) -> AbstractContextManager["Desk"]:
    from orthofit.client.networks.steward import open_desk
    from orthofit.client.stored.home import find_home

    return open_desk(find_home(home), ca)


def pending(home: f.Home = None, ca: f.Ca = None, as_json: f.Json = False) -> None:
    """Show the questions that wait for your decision: who asks, what would leave, and why each is held."""
    from orthofit.client.networks.wording import held_question, held_screen

    with _desk(home, ca) as desk:
        with suppress(OrthofitError):  # the list then may have a question that has been cancelled
            desk.catch_up()
        held = [held_question(desk.keyring.identity, each) for each in desk.ledger.in_state("held")]
    print(json.dumps(held) if as_json else "\n".join(map(held_screen, held)).rstrip() or "No question waits for you.")


def _tell_master(desk: "Desk", decided: "Taken") -> None:
    try:
        desk.report(decided)
    except OrthofitError as error:
        warn(f"your decision is stored, and `site serve` will tell the master of it once it can: {error}")


def approve(number: f.Question, home: f.Home = None, ca: f.Ca = None) -> None:
    """Let a held question go on. It is tested again, and is held again if there is a new reason."""
    with _desk(home, ca) as desk:
        if isinstance(decided := desk.approve(number), str):
            return print(decided)
        _tell_master(desk, decided)
    print(f"approved question {number}. It is answered once no other site holds it.")


def refuse(number: f.Question, home: f.Home = None, ca: f.Ca = None) -> None:
    """End a held question, for all sites. The analyst learns that your site refused it."""
    with _desk(home, ca) as desk:
        _tell_master(desk, desk.refuse(number))
    print(f"refused question {number}")


def log(
    home: f.Home = None,
    as_json: f.Json = False,
    format: Annotated[str | None, f.flag("Default: text.", "text|json|csv")] = None,
) -> None:
    """Show every question, decision and message of this site. Exit with 1 if entries were altered or removed."""
    from orthofit.client.networks.wording import log_line, site_log
    from orthofit.client.stored.home import Home, find_home
    from orthofit.common.spreadsheets import write_csv

    found, format = Home(find_home(home)), f.choose_format(format, as_json, ("text", "json", "csv"))
    if found.identity.name not in found.identity.sites:
        raise InputError(f"{found.identity.name} is no site. An analyst's questions are in `orthofit ask list`.")
    with found.ledger() as ledger:
        entries, fault = list(site_log(found, ledger)), ledger.find_fault()
    if format == "json":
        print(json.dumps(list(map(vars, entries))))
    elif format == "csv":
        rows = [[each.entry, utc_time(each.time), each.number, each.kind, each.text, each.hash] for each in entries]
        print(write_csv([["entry", "time", "question", "kind", "text", "hash"], *rows]), end="")
    else:
        print(*(printable(log_line(each)) for each in entries), sep="\n")
    if fault:
        raise OrthofitError(f"this log is not whole: {fault}.")
    last = next(each for each in reversed(entries) if each.entry)
    if format == "text":
        display.say(f"the log is whole. Its last entry is number {last.entry:,}, with the hash {last.hash[:16]}")


def health(home: f.Home = None) -> None:
    """Exit with 0 if `site serve` is running in this home and has heard from the master lately, and else with 1."""
    from orthofit.client.stored.home import Home, find_home

    fault = Home(find_home(home)).find_fault()
    print(fault or "healthy")
    if fault:
        raise typer.Exit(1)
