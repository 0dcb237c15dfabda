"""What a member reads of a network: a steward's consent screen, the status, a held question, and a site's log."""

from collections.abc import Iterator
from typing import Any

from orthofit.client.inputs.tables.kept import KeptTable
from orthofit.client.inputs.tables.names import fold, listed
from orthofit.client.stored.home import Home
from orthofit.client.stored.ledger import Event, Ledger, Taken
from orthofit.client.stored.membership import Identity
from orthofit.client.stored.policy import Policy
from orthofit.client.studies.analyses.interface import Section
from orthofit.client.studies.consent import render
from orthofit.common.networks import NetworkStatus
from orthofit.common.text import utc_time

from .answering import sent_events
from .changes import Change
from .envelopes import Question, analysis_of, describe_question, parse
from .keys import Keyring
from .members import absent_members


def describe_change(change: Change) -> str:
    return (
        f"The earlier table had {change.earlier_rows:,} rows. {change.new:,} rows are new and {change.gone:,} are "
        "gone, where a changed row counts as both"
    )


def consent_screen(
    keyring: Keyring,
    table: KeptTable,
    policy: Policy,
    by_name: list[str],
    identifiers: list[str],
    change: Change | None,
) -> str:
    """The policy hides some columns `by_name`, and others as `identifiers`. `change` is from an earlier table."""
    identity, hidden = keyring.identity, set(map(fold, by_name + identifiers))
    others = [site for site in identity.sites if site != identity.name]
    shown = [name for name in table.names if fold(name) not in hidden]
    about_table = [
        f"{table.label} has {table.size:,} rows.",
        f"A question can read these columns: {listed(shown, len(shown))}. To keep one out, put it under `hide` in "
        "policy.toml.",
        f"Your policy hides {listed(by_name, len(by_name))}." * bool(by_name),
        f"These look like identifiers, and are hidden: {listed(identifiers, len(identifiers))}." * bool(identifiers),
    ]
    if change:
        is_small = 0 < max(change.new, change.gone) < policy.min_cell
        is_unclear = 2 * change.gone > change.earlier_rows
        about_table += [
            f"THIS IS NOT THE TABLE THAT YOU AGREED TO, or it is read with other flags. {describe_change(change)}.",
            "An analyst who asks an earlier question again learns the difference between the two tables."
            + " WITH SO FEW ROWS, THAT GIVES THOSE PEOPLE'S VALUES AWAY. Wait until more have changed." * is_small,
            "Most rows differ, as they do when a column is added, removed or recoded. THAT CAN HIDE A CHANGE IN ONE OR "
            f"TWO PEOPLE. The table now has {table.size:,} rows. Agree only if the people are the same, or if many "
            "have changed." * is_unclear,
        ]
    answered = [
        "Nothing: your policy holds every question for you."
        if policy.answer == "ask"
        else "Lists of columns, descriptive tables, survival curves, and models whose terms are plain: columns, "
        "categories, logarithms and cut-offs.",
        f"A question is refused if it sets fewer than {policy.min_cell} people apart. It is held for you if it differs "
        "from an earlier question by that few, if one of your rows stands out in it, or if it is not plain."
        if policy.min_cell
        else "YOUR POLICY TURNS YOUR GUARDS OFF.",
        "Three or more questions can still combine to give a person away, so serve only analysts who are bound not to "
        "try. `site log` shows every question.",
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
        awaited = f" {'by' if each['state'] == 'held' else 'for'} {', '.join(each['waiting_for'])}" * bool(
            each["waiting_for"]
        )
        yield f"question {each['number']} of {each['analyst']}: {each['state']}{awaited}"


def held_question(identity: Identity, taken: Taken) -> dict[str, Any]:
    return {
        "number": taken.number,
        "analyst": identity.members[taken.analyst - 1],
        "asked": taken.asked,
        "label": parse(Question, taken.content).label,
        "question": describe_question(taken.content, with_label=False),
        "would_leave": analysis_of(taken.content).releases(),
        "reasons": list(taken.reasons.values()),
    }


def held_screen(held: dict[str, Any]) -> str:
    number, label = held["number"], f'The analyst\'s own words for it: "{held["label"]}"' * bool(held["label"])
    sections = [
        Section("What is asked", [held["question"], label]),
        Section("What would leave", held["would_leave"]),
        Section("Why it is held", held["reasons"]),
        Section("Your decision", [f"orthofit site approve {number}", f"orthofit site refuse {number}"]),
    ]
    return render(f"Question {number}, from {held['analyst']}, on {utc_time(held['asked'])}", sections)


def site_log(home: Home, ledger: Ledger) -> Iterator[Event]:
    """The ledger, and then what has left so far for a question that is under way."""
    yield from ledger.events()
    for taken in ledger.in_state("running"):
        yield from sent_events(home, taken)


def log_line(entry: Event) -> str:
    about = "" if entry.number is None else f"question {entry.number}: "
    words = entry.text if entry.kind in ("asked", "agreed", "joined") else f"{entry.kind}: {entry.text}"
    return f"{utc_time(entry.time)}  {about}{words}"
