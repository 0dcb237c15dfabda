"""What an owner reads before it agrees: the model, what would leave, and who would learn what."""

import textwrap
from collections.abc import Iterator

from orthofit.client.inputs.choices import ROBUST_KINDS, errors_of, penalty_of
from orthofit.client.inputs.tables.design import describe_filters
from orthofit.client.inputs.tables.names import listed, quoted
from orthofit.client.stored.invitation import Invitation
from orthofit.common.text import printable

from .columns.site import ColumnSite
from .guards.cells import ROWS_PER_COEFFICIENT
from .guards.classify import Classification, classify, crosses_owner
from .protocol.keys import study_code
from .rows.hello import CodedHello, Hello, describe_codings, shown_levels
from .rows.owner_column import SHOWS_MEANS
from .rows.site import MissingColumn, Site

_FAMILIES = {"gaussian": "least squares", "binomial": "logistic regression", "poisson": "Poisson regression"}
_GUARDS_OFF = "You have turned your guards off. Unless another owner has not, a rare category can give a record away."
EARLIER_INVITATION = {
    "rows": "THIS INVITATION IS FROM AN EARLIER RELEASE. Your seat checks its own rows, the model's cut-offs on those "
    "rows, and the first owner's decisions. It CANNOT check, before your sums leave, that the other owners have "
    "enough rows to hide your rare categories or, if you have very few rows, to hide those. Each owner checks that "
    "only on what it has already received. For the full guards, ask for a new study.",
    "columns": "THIS INVITATION IS FROM AN EARLIER RELEASE. Your seat checks its own columns. It CANNOT show you the "
    "other owners' terms, and they may run a release that does not check whether one row stands out in them. For the "
    "full guards, ask for a new study.",
}


def _section(title: str, *lines: str) -> Iterator[str]:
    """Lines are escaped before they are wrapped, so that text from an invitation cannot pose as a line of ours."""
    yield f"\n{title}"
    for line in filter(None, lines):
        yield textwrap.fill(printable(line), 100, initial_indent="  - ", subsequent_indent="    ")


def _model_lines(invitation: Invitation) -> Iterator[str]:
    model = invitation.model
    if model.formula is None:
        default = "all other columns" if invitation.split == "rows" else "the columns that each owner chooses"
        features = listed(model.features, len(model.features)) or default
        yield f"{_FAMILIES[model.family]} of {quoted(model.target or '')} on {features}"
    else:
        yield f"{_FAMILIES[model.family]}{f' of {quoted(model.target)}' if model.target else ''}: {model.formula}"
    penalty, errors = penalty_of(model.spec()), errors_of(model.spec())
    strength = penalty.ridge or penalty.lasso
    options = {
        f"with {quoted(model.event or '')} as the event": model.event is not None,
        f"on the rows where {model.where}": model.where,
        f"without {listed(model.drop)}": model.drop,
        f"{listed(model.categorical)} as categories": model.categorical,
        f"weights from {quoted(model.weights or '')}": model.weights,
        f"{quoted(model.offset or '')} as an offset": model.offset,
        f"{penalty.name} {strength if isinstance(strength, str) else format(strength, 'g')}": penalty,
        f"L1 ratio {penalty.l1_ratio:g}": penalty.l1_ratio < 1,
        "no intercept": not model.intercept,
        f"{errors} robust errors": errors in ROBUST_KINDS,
        f"errors clustered by {listed(model.cluster)}, where no cluster reaches across owners": model.cluster,
        "an effect for each owner": model.owner_effects,
    }
    yield ", ".join(text for text, applies in options.items() if applies)


def _leaving(hello: Hello) -> Iterator[str]:
    yield f"The names of these columns, and whether each holds numbers, words or nothing: {_all(hello.header)}."
    for name, levels in shown_levels(hello).items():
        yield f"The levels of {quoted(name)}: {_all(levels)}."
    for phrase in describe_codings(hello):
        yield f"{phrase[0].upper()}{phrase[1:]}."
    if isinstance(hello, CodedHello) and any(each.kind == "number" for each in hello.codings):
        yield "If another owner has labels for the codes in one of your columns of numbers: which of them you have."
    yield "Counts, sums and cross-products of your rows, padded so that only the total over all owners can be read."


def _all(texts: list[str]) -> str:
    return ", ".join(f'"{text}"' for text in texts)


def _who_learns_what(invitation: Invitation, site: Site) -> Iterator[str]:
    others = [owner for owner in invitation.owners if owner != invitation.owner]
    yield "Every owner learns those names and levels, the pooled sums, and the model."
    if len(others) == 1:
        yield f"With only two owners, {others[0]} can subtract its own part, and so LEARNS YOUR SUMS."
    else:
        yield "Owners who compare notes learn the sums over the rest. All the others together would learn yours."
    if invitation.model.owner_effects:
        yield SHOWS_MEANS
    elif constant := [name for name in site.constant if any(name in each.columns for each in site.roles.factors())]:
        yield (
            f"All your rows have one value in {listed(constant)}. If the other owners have other values there, that "
            f"acts as an owner effect. {SHOWS_MEANS}"
        )
    if crossed := [term for term in site.roles.products if crosses_owner(term, site.roles)]:
        names = listed([":".join(factor.text for factor in term) for term in crossed])
        yield f"Through {names}, every owner ALSO LEARNS YOUR OWN CROSS-PRODUCTS of those columns with all the others."
    yield "The master learns when each seat connects and how long its messages are. It can read none of them."
    yield "This holds if the owners run the protocol as it is, and whoever created the study does not run the master."


def code_of(invitation: Invitation) -> str:
    return study_code(bytes.fromhex(invitation.secret), invitation.terms(), invitation.master)


def _free_form(kind: Classification) -> Iterator[str]:
    if not kind.plain:
        yield from _section(
            "FREE-FORM TERMS: read these closely",
            *kind.free_form,
            "These go beyond ordinary columns, categories, logarithms and cut-offs. Such a term can be built to pick "
            "one person out, and the guards cannot see every way of doing so. Join only if you understand why the "
            "analysis needs each of them.",
        )


def _guards(invitation: Invitation, site: Site) -> Iterator[str]:
    min_cell, verdict = site.hello.min_cell, site.verdict
    if not min_cell:
        yield _GUARDS_OFF
        return
    yield (
        "The study ends if, leaving out any one owner, a category, a range between cut-offs or a value of a two-valued "
        f"column has fewer than {min_cell} rows but not none, or there are fewer than {ROWS_PER_COEFFICIENT} rows for "
        "each coefficient."
        if invitation.guards_at_sender
        else EARLIER_INVITATION["rows"]
    )
    if verdict.too_small:
        yield "You have too few rows to tell whether one of them stands out. The other owners' rows have to hide them."
    elif verdict.warning:
        yield f"WARNING: {verdict.warning}"
    else:
        yield "None of your rows stands out from the others in this model, except by being in a rare category."


def _by_rows(invitation: Invitation, site: Site) -> Iterator[str]:
    yield from _free_form(site.kind)
    if site.verdict.refusal:
        yield from _section(
            "Your guards refuse this model",
            f"For {invitation.owner}, {site.verdict.refusal}",
            "If you go on, the others are told that, without the rows' numbers, and the study ends for all.",
            "To join with another table instead, say no.",
        )
        return
    yield from _section("What leaves this machine, encrypted for the owners", *_leaving(site.hello))
    yield from _section("Who learns what", *_who_learns_what(invitation, site))
    yield from _section("Guards", *_guards(invitation, site))


def _by_columns(invitation: Invitation, site: ColumnSite) -> Iterator[str]:
    hello, roles, where = site.hello, site.own.roles, describe_filters(site.own.roles)
    terms = " + ".join(":".join(factor.text for factor in product) for product in roles.products)
    columns = [*hello.columns, *(roles.target.columns if hello.holds_target else ())]
    yield from _section(
        "Your share of it",
        f"The terms: {terms}" if terms else "No terms.",
        f"The target: {roles.target.text}" * hello.holds_target,
        f"Only your rows where {where}. AN OWNER WHO KNOWS THAT LEARNS THAT EACH MATCHED PERSON MEETS IT."
        * bool(where),
    )
    yield from _free_form(classify(roles, hello.holds_target))
    yield from _section(
        "What leaves this machine",
        f"For the master: a keyed hash of {quoted(site.own.identifier)} in each of your {len(site.hashes):,} complete "
        "rows.",
        f"For the master and its workers: the matched rows of {_all(list(dict.fromkeys(columns)))}, mixed by a "
        "transform that all owners know, and masked by a key that only you have." * bool(columns),
        "For the owners, encrypted: those columns' names, their levels among the matched rows, what your terms learn "
        "from them (such as centres and knots), and your share of the result.",
    )
    yield from _section(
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
    yield from _section(
        "Guards",
        f"The study ends if, among the matched rows, fewer than {hello.min_cell} stand apart from the rest in some "
        f"owner's category or column, one row stands out in an owner's columns, or there are fewer than "
        f"{ROWS_PER_COEFFICIENT} rows for each coefficient."
        if hello.min_cell
        else _GUARDS_OFF,
        "Once the rows are matched, you are shown the other owners' columns and asked again, before your part leaves.",
        EARLIER_INVITATION["columns"] * (not invitation.guards_at_sender),
    )


def others_columns(invitation: Invitation, brought: list[tuple[int, list[str]]], rows: int) -> str:
    """The second question of a study by columns. `brought` has each seat's number of columns, and their names."""
    lines = [
        f"{owner} brings {count:,} column{'s' * (count != 1)}" + f": {_all(names)}" * bool(names)
        for owner, (count, names) in zip(invitation.owners, brought, strict=True)
        if owner != invitation.owner
    ]
    caution = (
        f"Each of these columns gives its owner one exact sum over your {rows:,} matched rows. Each owner's own seat "
        "checks that its columns pick nobody out, but a changed program could skip that. Go on only if these are the "
        "columns that the analysis needs."
    )
    return "\n".join(_section("The other owners' columns", *lines, caution)) + "\n"


def question(invitation: Invitation, site: Site | MissingColumn | ColumnSite) -> str:
    """All that an owner should know before anything is sent."""
    roster = ", ".join(f"{owner} (you)" if owner == invitation.owner else owner for owner in invitation.owners)
    lines = [f"Study {invitation.study}, by {invitation.split}, through the master at {invitation.master}"]
    compare = (
        "Ask the other owners for theirs, by phone or in person. If it is the same, you are all in one study. If not, "
        "do not join: somebody else may be sitting in their seats."
    )
    lines += _section("Study code", code_of(invitation), compare)
    lines += [*_section("Owners", roster), *_section("Model", *_model_lines(invitation))]
    if isinstance(site, MissingColumn):
        lines += _section(
            "Your table does not fit",
            f"For {invitation.owner}, {site}",
            "If you go on, the others are told which column is missing, and the study ends for all.",
            "To join with another table instead, say no.",
        )
    else:
        lines += _by_rows(invitation, site) if isinstance(site, Site) else _by_columns(invitation, site)
    return "\n".join(lines) + "\n"
