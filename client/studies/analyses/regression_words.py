"""What an owner reads about a regression before it agrees: the model, what would leave, and who would learn what."""

from collections.abc import Iterator

from orthofit.client.inputs.choices import ROBUST_KINDS, errors_of, penalty_of
from orthofit.client.inputs.tables.names import listed, quoted
from orthofit.client.stored.invitation import StudyModel
from orthofit.client.studies.guards.cells import ROWS_PER_COEFFICIENT
from orthofit.client.studies.guards.classify import Classification, crosses_owner
from orthofit.client.studies.rows.hello import CodedHello, Hello, describe_codings, shown_levels
from orthofit.client.studies.rows.owner_column import SHOWS_MEANS
from orthofit.client.studies.rows.site import Site

from .interface import Seating, Section

_FAMILIES = {"gaussian": "least squares", "binomial": "logistic regression", "poisson": "Poisson regression"}
_COX_RELEASES = (
    "It also gets the number of events, and a test of whether the effects change with time. No time of an event or "
    "of censoring leaves, no baseline hazard, and no stratum's name."
)
_COX_LEAVING = (
    "Your times only put your own rows in order. No time leaves, no sum over the people at risk at one time, and no "
    "stratum's name. For the test of proportional hazards, totals over all your events are weighted by their times."
)
_AWAITS_LABELS = (
    "Unless another owner has labels for its two codes, the study will end for all. To avoid that, say no, and join "
    "with a --dictionary that recodes the event to 1 and the other value to 0."
)
GUARDS_OFF = "You have turned your guards off. Unless another owner has not, a rare category can give a record away."
EARLIER_INVITATION = (
    "THIS INVITATION IS FROM AN EARLIER RELEASE. Your seat checks its own rows, the model's cut-offs on those "
    "rows, and the first owner's decisions. It CANNOT check, before your sums leave, that the other owners have "
    "enough rows to hide your rare categories or, if you have very few rows, to hide those. Each owner checks that "
    "only on what it has already received. For the full guards, ask for a new study."
)


def model_lines(model: StudyModel, default: str) -> Iterator[str]:
    """`default` says what the features are if the model lists none."""
    if model.is_cox:
        yield f"Cox regression, with a baseline hazard for each owner: {model.formula}"
    elif model.formula is None:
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


def releases(model: StudyModel) -> list[str]:
    lines = [
        "The analyst gets the model's estimates and their uncertainty, and the numbers of people in it, over all sites "
        "together. From those it can work out totals and averages of the model's columns, for each of its categories.",
        _COX_RELEASES * model.is_cox,
        "It can also work out your site's number of people and their averages." * model.owner_effects,
        "The other sites see the names of these columns and categories, and the same totals. No row leaves.",
    ]
    return list(filter(None, lines))


def _leaving(hello: Hello) -> Iterator[str]:
    yield f"The names of these columns, and whether each holds numbers, words or nothing: {in_full(hello.header)}."
    for name, levels in shown_levels(hello).items():
        yield f"The levels of {quoted(name)}: {in_full(levels)}."
    for phrase in describe_codings(hello):
        yield f"{phrase[0].upper()}{phrase[1:]}."
    if isinstance(hello, CodedHello) and any(each.kind == "number" for each in hello.codings):
        yield "If another owner has labels for the codes in one of your columns of numbers: which of them you have."
    yield "Counts, sums and cross-products of your rows, padded so that only the total over all owners can be read."


def in_full(texts: list[str]) -> str:
    return ", ".join(f'"{text}"' for text in texts)


def _who_learns_what(site: Site, seating: Seating) -> Iterator[str]:
    others = [owner for owner in seating.owners if owner != seating.owner]
    yield "Every owner learns those names and levels, the pooled sums, and the model."
    if len(others) == 1:
        yield f"With only two owners, {others[0]} can subtract its own part, and so LEARNS YOUR SUMS."
    else:
        yield "Owners who compare notes learn the sums over the rest. All the others together would learn yours."
    if site.model.owner_effects:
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


def free_form(kind: Classification) -> list[Section]:
    caution = (
        "These go beyond ordinary columns, categories, logarithms and cut-offs. Such a term can be built to pick "
        "one person out, and the guards cannot see every way of doing so. Join only if you understand why the "
        "analysis needs each of them."
    )
    return [] if kind.plain else [Section("FREE-FORM TERMS: read these closely", [*kind.free_form, caution])]


def _guards(site: Site) -> Iterator[str]:
    min_cell, verdict = site.hello.min_cell, site.verdict
    if not min_cell:
        yield GUARDS_OFF
        return
    yield (
        "The study ends if, leaving out any one owner, a category, a range between cut-offs or a value of a two-valued "
        f"column has fewer than {min_cell} rows but not none, or there are fewer than {ROWS_PER_COEFFICIENT} rows for "
        "each coefficient."
        if site.version >= 4
        else EARLIER_INVITATION
    )
    if site.roles.survival:
        yield (
            f"It also ends if there are fewer than {min_cell} events but not none, in all or in such a category, or "
            f"fewer than {min_cell} times at which an event has several rows at risk."
        )
    if verdict.too_small:
        yield "You have too few rows to tell whether one of them stands out. The other owners' rows have to hide them."
    elif verdict.warning:
        yield f"WARNING: {verdict.warning}"
    else:
        yield "None of your rows stands out from the others in this model, except by being in a rare category."


def screen(site: Site, seating: Seating) -> list[Section]:
    if site.verdict.refusal:
        lines = [
            f"For {seating.owner}, {site.verdict.refusal}",
            "If you go on, the others are told that, without the rows' numbers, and the study ends for all.",
            "To join with another table instead, say no.",
        ]
        return [*free_form(site.kind), Section("Your guards refuse this model", lines)]
    cox = [_COX_LEAVING] * site.model.is_cox
    return [
        *free_form(site.kind),
        *[Section("Your target is not 0 or 1", [_AWAITS_LABELS])] * site.awaits_labels,
        Section("What leaves this machine, encrypted for the owners", [*_leaving(site.hello), *cox]),
        Section("Who learns what", list(_who_learns_what(site, seating))),
        Section("Guards", list(_guards(site))),
    ]
