"""What a member reads of a network: a steward's consent screen, the status, and a site's log."""

from collections.abc import Iterator
from typing import Any

from orthofit.client.inputs.tables.kept import KeptTable
from orthofit.client.inputs.tables.names import listed
from orthofit.client.stored.home import Home
from orthofit.client.stored.journal import Journal
from orthofit.client.stored.ledger import Event
from orthofit.client.stored.policy import Policy
from orthofit.client.studies.analyses.interface import Section
from orthofit.client.studies.consent import render
from orthofit.common.networks import NetworkStatus
from orthofit.common.text import utc_time

from .answering import sent_events
from .keys import Keyring
from .members import absent_members


def consent_screen(keyring: Keyring, table: KeptTable, policy: Policy, earlier_rows: int | None) -> str:
    """`earlier_rows` are those of the table that the steward had agreed to, if this is another."""
    identity = keyring.identity
    others = [site for site in identity.sites if site != identity.name]
    about_table = [
        f"{table.label} has {table.size:,} rows.",
        f"A question can read ANY of its columns: {listed(table.names, len(table.names))}.",
    ]
    if earlier_rows is not None:
        about_table.append(
            f"THIS IS NOT THE TABLE THAT YOU AGREED TO, which had {earlier_rows:,} rows, or it is read with other "
            "flags. An analyst who asks the same question again learns the difference, and so can learn the values "
            "of the few people who were added, removed or changed."
        )
    answered = [
        "Lists of the columns and their common levels, and regressions whose terms are plain: columns, categories, "
        "logarithms and cut-offs. Anything else is refused.",
        f"A question is refused if it sets fewer than {policy.min_cell} rows apart, or if one of your rows stands out."
        if policy.min_cell
        else "YOUR POLICY TURNS YOUR GUARDS OFF.",
        "Each question is judged alone. TWO QUESTIONS THAT DIFFER BY ONE PERSON CAN GIVE THAT PERSON AWAY, so serve "
        "only analysts whom you trust not to try. `site log` shows every question.",
    ]
    learning = [
        "No row leaves. An analyst gets the result of its own question, which every site signs.",
        "The other sites learn each question, your columns' names and levels, the sums over all sites, and the result.",
        f"With only two sites, {others[0]} can subtract its own part, and so LEARNS YOUR SUMS." * (len(others) == 1),
        "The master learns when members connect and how long their messages are. It can read none of them.",
    ]
    sections = [
        Section("Members", [f"Sites: {', '.join(identity.sites)}", f"Analysts: {', '.join(identity.analysts)}"]),
        Section("Your table", about_table),
        Section("What is answered without asking you", answered),
        Section("Who learns what", learning),
    ]
    return render(
        f"Site {identity.name} of network {identity.network}, with the fingerprint {keyring.fingerprint}", sections
    )


def network_status(home: Home, status: NetworkStatus) -> dict[str, Any]:
    """The master's status, with names for its numbers, and the fingerprint that this home has."""
    identity, roster = home.identity, home.roster()
    names, absent = dict(enumerate(identity.members, 1)), absent_members(identity, status)
    members = {
        name: {"site": each.site, "analyst": each.analyst, "joined": name not in absent, "online": each.online}
        for name, each in zip(identity.members, status.members, strict=True)
    }
    questions = [
        {
            "number": each.number,
            "analyst": names.get(each.analyst),
            "state": each.state,
            "waiting_for": [names[site] for site in each.waiting_for if site in names],
        }
        for each in status.questions
    ]
    fingerprint = Keyring(identity, roster.keys).fingerprint if roster else None
    return {
        "network": identity.network,
        "name": identity.name,
        "fingerprint": fingerprint,
        "confirmed": bool(roster and roster.confirmed == fingerprint),
        "members": members,
        "asked": status.asked,
        "questions": questions,
    }


def status_lines(status: dict[str, Any]) -> Iterator[str]:
    yield f"network {status['network']}, with {status['asked']:,} question{'s' * (status['asked'] != 1)} so far"
    if status["fingerprint"]:
        yield f"fingerprint {status['fingerprint']}, which you have {'not yet ' * (not status['confirmed'])}confirmed"
    for name, member in status["members"].items():
        roles = " and ".join(role for role in ("site", "analyst") if member[role])
        state = "has not joined" if not member["joined"] else "online" if member["online"] else "offline"
        yield f"{name}{' (you)' * (name == status['name'])}, {roles}: {state}"
    for each in status["questions"]:
        awaited = f" for {', '.join(each['waiting_for'])}" * bool(each["waiting_for"])
        yield f"question {each['number']} of {each['analyst']}: {each['state']}{awaited}"


def site_log(home: Home) -> Iterator[Event]:
    """The ledger, and then what has left so far for a question that is under way."""
    with home.ledger() as ledger:
        yield from ledger.events()
        for number in ledger.running():
            with Journal(home.journal_path(number)) as journal:
                yield from sent_events(number, journal)


def log_line(entry: Event) -> str:
    about = "" if entry.number is None else f"question {entry.number}: "
    return (
        f"{utc_time(entry.time)}  "
        f"{about}{entry.text if entry.kind in ('asked', 'agreed') else f'{entry.kind}: {entry.text}'}"
    )
