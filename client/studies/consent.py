"""What an owner reads before it agrees: the model, what would leave, and who would learn what."""

import textwrap
from collections.abc import Iterable, Iterator
from typing import Any

from orthofit.client.inputs.tables.design import describe_filters
from orthofit.client.inputs.tables.names import quoted
from orthofit.client.stored.invitation import Invitation
from orthofit.common.text import printable

from .analyses import regression_words
from .analyses.interface import Section, Share
from .analyses.regression_words import GUARDS_OFF, free_form, in_full, model_lines
from .columns.site import ColumnSite
from .guards.cells import ROWS_PER_COEFFICIENT
from .guards.classify import classify
from .protocol.keys import study_code

EARLIER_INVITATION = {
    "rows": regression_words.EARLIER_INVITATION,
    "columns": "THIS INVITATION IS FROM AN EARLIER RELEASE. Your seat checks its own columns. It CANNOT show you the "
    "other owners' terms, and they may run a release that does not check whether one row stands out in them. For the "
    "full guards, ask for a new study.",
}


def render(heading: str, sections: Iterable[Section]) -> str:
    """Lines are escaped before they are wrapped, so that text from someone else cannot pose as a line of ours."""
    lines = [heading] if heading else []
    for section in sections:
        lines.append(f"\n{section.title}")
        for line in filter(None, section.lines):
            lines.append(textwrap.fill(printable(line), 100, initial_indent="  - ", subsequent_indent="    "))
    return "\n".join(lines) + "\n"


def _section(title: str, *lines: str) -> Section:
    return Section(title, lines)


def code_of(invitation: Invitation) -> str:
    return study_code(bytes.fromhex(invitation.secret), invitation.terms(), invitation.master)


def _by_columns(invitation: Invitation, site: ColumnSite) -> Iterator[Section]:
    hello, roles, where = site.hello, site.own.roles, describe_filters(site.own.roles)
    terms = " + ".join(":".join(factor.text for factor in product) for product in roles.products)
    columns = [*hello.columns, *(roles.target.columns if hello.holds_target else ())]
    yield _section(
        "Your share of it",
        f"The terms: {terms}" if terms else "No terms.",
        f"The target: {roles.target.text}" * hello.holds_target,
        f"Only your rows where {where}. AN OWNER WHO KNOWS THAT LEARNS THAT EACH MATCHED PERSON MEETS IT."
        * bool(where),
    )
    yield from free_form(classify(roles, hello.holds_target))
    yield _section(
        "What leaves this machine",
        f"For the master: a keyed hash of {quoted(site.own.identifier)} in each of your {len(site.hashes):,} complete "
        "rows.",
        f"For the master and its workers: the matched rows of {in_full(list(dict.fromkeys(columns)))}, mixed by a "
        "transform that all owners know, and masked by a key that only you have." * bool(columns),
        "For the owners, encrypted: those columns' names, their levels among the matched rows, what your terms learn "
        "from them (such as centres and knots), and your share of the result.",
    )
    yield _section(
        "Who learns what",
        "Every owner learns which of its own people are in your table and all the others, the model, and the masked "
        "cross-products.",
        "The master learns the tables' sizes and overlap, how closely the owners' columns are correlated, and how much "
        "of the target the others explain. Its workers learn much the same.",
        "THE MASTER OR A WORKER, IN LEAGUE WITH ONE OWNER, CAN READ YOUR MATCHED ROWS, person by person, up to your "
        "mask. The mask only blends your columns, so assume that they get the values. The master and one owner can "
        "also tell whether any given person is in your table.",
        "So join only if no owner, nor whoever created the study, runs the master or a worker, has the workers' "
        "token or can read the master's storage, and if you trust the owners to run the protocol as it is.",
    )
    yield _section(
        "Guards",
        f"The study ends if, among the matched rows, fewer than {hello.min_cell} stand apart from the rest in some "
        f"owner's category or column, one row stands out in an owner's columns, or there are fewer than "
        f"{ROWS_PER_COEFFICIENT} rows for each coefficient."
        if hello.min_cell
        else GUARDS_OFF,
        "Once the rows are matched, you are shown the other owners' columns and asked again, before your part leaves.",
        EARLIER_INVITATION["columns"] * (not invitation.guards_at_sender),
    )


def others_columns(invitation: Invitation, brought: list[tuple[int, list[str]]], rows: int) -> str:
    """The second question of a study by columns. `brought` has each seat's number of columns, and their names."""
    lines = [
        f"{owner} brings {count:,} column{'s' * (count != 1)}" + f": {in_full(names)}" * bool(names)
        for owner, (count, names) in zip(invitation.owners, brought, strict=True)
        if owner != invitation.owner
    ]
    caution = (
        f"Each of these columns gives its owner one exact sum over your {rows:,} matched rows. Each owner's own seat "
        "checks that its columns pick nobody out, but a changed program could skip that. Go on only if these are the "
        "columns that the analysis needs."
    )
    return render("", [_section("The other owners' columns", *lines, caution)])


def question(invitation: Invitation, site: Share[Any] | ColumnSite) -> str:
    """All that an owner should know before anything is sent."""
    roster = ", ".join(f"{owner} (you)" if owner == invitation.owner else owner for owner in invitation.owners)
    compare = (
        "Ask the other owners for theirs, by phone or in person. If it is the same, you are all in one study. If not, "
        "do not join: somebody else may be sitting in their seats."
    )
    by_columns = isinstance(site, ColumnSite)
    features = "the columns that each owner chooses" if by_columns else "all other columns"
    sections = [
        _section("Study code", code_of(invitation), compare),
        _section("Owners", roster),
        _section("Model", *model_lines(invitation.model, features)),
        *(_by_columns(invitation, site) if isinstance(site, ColumnSite) else site.screen()),
    ]
    return render(
        f"Study {invitation.study}, by {invitation.split}, through the master at {invitation.master}", sections
    )
