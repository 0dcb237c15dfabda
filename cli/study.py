"""`orthofit study`: several owners fit one model without pooling their tables."""

import errno
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from orthofit.common.errors import InputError, StorageError, warn
from orthofit.common.text import printable

from . import display, groups
from . import flags as f

if TYPE_CHECKING:
    from orthofit.client.studies.joining import JoinOptions

Invite = Annotated[Path, typer.Argument(metavar="INVITE", help="This owner's file from `study create`.")]
Split = Annotated[
    str,
    f.flag(
        "The owners hold different rows, or different columns about the same people. Default: rows.", "rows|columns"
    ),
]
Id = Annotated[str | None, f.flag("In a study by columns, the column or columns that identify a row.", "A[,B]")]

_RESULT_IS_KEPT = "Nothing is lost: join again to get the result from the journal."


@dataclass
class OwnColumns:
    id: Annotated[
        str | None, f.flag("In a study by columns, your identifier, if the invitation names another.", "A[,B]")
    ] = None
    features: Annotated[list[str] | None, f.flag("In a study by columns, bring only these columns.", "A,B")] = None
    drop: Annotated[list[str] | None, f.flag("In a study by columns, bring all your columns but these.", "A,B")] = None
    formula: Annotated[
        str | None, f.flag('In a study by columns, your terms, such as "log(income) + C(region)".', "F")
    ] = None
    where: Annotated[
        str | None, f.flag('In a study by columns, bring only these rows, such as "year == 2023".', "EXPR")
    ] = None


@dataclass
class Joining:
    min_cell: Annotated[
        int | None,
        f.flag(
            "Refuse a model that would single out a group of fewer than N rows. The default is 3, and 0 turns your "
            "guards off.",
            "N",
        ),
    ] = None
    timeout: Annotated[
        float | None, f.flag("Stop waiting for the other owners after this many seconds.", "SECONDS")
    ] = None
    ca: f.Ca = None

    def options(self, own: OwnColumns) -> "JoinOptions":
        from orthofit.client.studies.columns.choice import OwnChoice
        from orthofit.client.studies.joining import JoinOptions

        return JoinOptions(
            **vars(self), choice=OwnChoice(own.id, f.names(own.features), f.names(own.drop), own.formula, own.where)
        )


def create(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write an invitation for each owner.")],
    owners: Annotated[list[str], f.flag("The owners' names.", "A,B,C")],
    model: groups.PooledModel,
    master: f.Master,
    split: Split = "rows",
    id: Id = None,
    categorical: f.Categorical = None,
    owner_effects: f.OwnerEffects = False,
    ca: f.Ca = None,
) -> None:
    """Set a study up on a master, and write the owners' invitations."""
    from orthofit.client.remote.master import connect
    from orthofit.client.stored.invitation import Invitation
    from orthofit.client.studies import consent, creating

    roster = [name.strip() for name in f.names(owners)]
    creating.check_roster(roster)
    division = creating.Split(split, id)
    terms = creating.study_model(model.spec(), f.names(categorical), owner_effects, division)
    with connect(master, ca=ca) as client:
        paths = list(creating.invite(client, folder, roster, terms, division).values())
    first = Invitation.load(paths[0])
    display.say(
        f"created study {first.study}, with the code {consent.code_of(first)}.\n"
        f"These invitations are for its seats 1 to {len(paths)}. "
        "Pass each to its owner alone, as you would a password, and keep no copy."
    )
    print("\n".join(printable(str(path)) for path in paths))


def join(
    invite: Invite,
    table: f.Table,
    own: OwnColumns,
    reading: groups.ReadingToFit,
    joining: Joining,
    report: display.Report,
    yes: f.Yes = False,
) -> None:
    """Take your seat with your table, and wait for the pooled fit. Stop at any time, and run it again to go on."""
    from orthofit.client.runtime.stopwatch import Stopwatch
    from orthofit.client.stored.journal import journal_path
    from orthofit.client.studies.joining import Participant

    stopwatch = Stopwatch()
    report.check(table, invite, *reading.files())
    if report.output and report.output.resolve() == journal_path(invite).resolve():
        raise InputError(f"--output would overwrite {report.output}, which is this seat's journal")
    with display.progress_display() as progress:
        participant = Participant(invite, table, reading.options(), joining.options(own), progress=progress)
    with participant:
        with display.PausingProgress() as pausing:
            participant.seek_consent(display.at_terminal(yes, pausing))
            with stopwatch.phase("solve"):
                result = participant.run(pausing, display.say)
        fit = result.to_fit(stopwatch.read())
        residuals = result.own_residuals(fit) if report.plot else None
    try:
        report.finish(fit, residuals)
    except StorageError as error:
        raise StorageError(f"{error}. {_RESULT_IS_KEPT}") from error
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        raise StorageError(f"cannot print the result: the disk is full. {_RESULT_IS_KEPT}") from error


def status(invite: Invite, ca: f.Ca = None, as_json: f.Json = False) -> None:
    """Show how far a study is, and who is being waited for."""
    import json
    from contextlib import closing

    from orthofit.client.stored.invitation import Invitation
    from orthofit.client.studies.consent import code_of
    from orthofit.client.studies.joining import open_mailbox
    from orthofit.client.studies.wording import status_lines

    invitation = Invitation.load(invite)
    with closing(open_mailbox(invitation, ca)) as mailbox:
        found = mailbox.status()
    if as_json:
        print(json.dumps(found.model_dump() | {"owners": invitation.owners, "code": code_of(invitation)}))
    else:
        print("\n".join(map(printable, status_lines(invitation, found))))


def log(invite: Invite, ca: f.Ca = None) -> None:
    """Show what has left this machine, and when. Until the study ends, the journal is checked against the master."""
    from orthofit.client.stored.invitation import Invitation
    from orthofit.client.studies.joining import count_posted, open_journal
    from orthofit.client.studies.wording import log_lines

    invitation = Invitation.load(invite)
    with open_journal(invite, invitation) as journal:
        posted = None if journal.has_ended() else count_posted(invitation, ca)
        print("\n".join(map(printable, log_lines(invitation, journal, posted))), flush=True)
        if journal.seat and isinstance(posted, Exception):
            warn(f"cannot know whether this journal is the seat's latest, as the master does not say: {posted}")


def delete(invite: Invite, yes: f.Yes = False, ca: f.Ca = None) -> None:
    """Delete a study with its messages and data from the master, for all owners. Invitations and journals stay."""
    from contextlib import closing

    from orthofit.client.runtime.asking import confirm
    from orthofit.client.stored.invitation import Invitation
    from orthofit.client.studies.joining import open_mailbox

    invitation = Invitation.load(invite)
    with closing(open_mailbox(invitation, ca)) as mailbox:
        found = mailbox.status()
        if found.state == "open" and any(found.posted):
            refusal = "the study is under way, and has not been deleted."
            confirm(display.at_terminal(yes), "", "Delete the study, and end it for all?", refusal)
        mailbox.delete()
    print(f"deleted study {invitation.study} from the master")


def rehearse(
    tables: Annotated[list[str], typer.Argument(metavar="TABLE...", help="One table for each owner.")],
    model: groups.PooledModel,
    reading: groups.ReadingToRehearse,
    joining: Joining,
    report: display.Report,
    owners: Annotated[list[str] | None, f.flag("The owners' names. Default: those of the files.", "A,B,C")] = None,
    split: Split = "rows",
    id: Id = None,
    owner_effects: f.OwnerEffects = False,
    master: Annotated[
        str | None,
        f.flag("The master's URL. By default one is started on this machine, with workers if they are needed.", "URL"),
    ] = None,
    yes: Annotated[bool, f.flag("Changes nothing, as a rehearsal does not ask.", None, "--yes")] = False,
) -> None:
    """Try a model out, with every seat of a study on this machine."""
    from contextlib import ExitStack

    from orthofit.client.remote.cluster import LocalCluster, LocalMaster
    from orthofit.client.remote.master import connect
    from orthofit.client.runtime.stopwatch import Stopwatch

    stopwatch = Stopwatch()
    report.check(*tables, *reading.files())
    with ExitStack() as stack:
        start = LocalCluster if split == "columns" else LocalMaster
        client = stack.enter_context(connect(master or stack.enter_context(start()), ca=joining.ca))
        from orthofit.client.studies import creating, rehearsal  # loads while the master starts

        roster = [name.strip() for name in f.names(owners)] or rehearsal.owners_named_after(tables)
        if len(roster) != len(tables):
            raise InputError(f"there are {len(roster)} owners but {len(tables)} tables")
        creating.check_roster(roster)
        division, own_where = creating.Split(split, id), model.where if split == "columns" else None
        options = joining.options(OwnColumns(where=own_where))
        spec = model.spec() if own_where is None else replace(model.spec(), where=None)
        terms = creating.study_model(spec, (), owner_effects, division)
        dictionaries = rehearsal.assign_dictionaries(reading.dictionary or (), roster)
        readings = {owner: reading.options(dictionary=path) for owner, path in dictionaries.items()}
        with display.progress_display() as progress, stopwatch.phase("solve"):
            by_owner = dict(zip(roster, tables, strict=True))
            result = rehearsal.rehearse(client, by_owner, terms, division, readings, options, progress)
    report.finish(result.to_fit(stopwatch.read()))
