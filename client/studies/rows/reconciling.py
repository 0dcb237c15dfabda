"""From the first hellos to those of sites that code their columns alike. It takes one more step if any must change."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

from orthofit.client.inputs.tables.formulas.filters import compared_words
from orthofit.client.inputs.tables.names import listed, quoted
from orthofit.client.studies.codings.agreement import Agreement, Change, Codings
from orthofit.client.studies.codings.mismatch import find_mismatches, find_own_mismatch, find_unknown_words
from orthofit.client.studies.protocol.requests import Program, Refusal, share_result

from .columns import match_by_name
from .hello import CodedHello, describe_hello
from .owner_column import OWNER, SHOWS_MEANS
from .site import Site


@dataclass(frozen=True)
class Reconciled:
    """`codings` are by the first seat's name for each column. `notes` are warnings that are the same at every seat."""

    hellos: Sequence[CodedHello]
    codings: dict[str, Codings]
    notes: list[str]


def _by_column(owners: Sequence[str], hellos: Sequence[CodedHello]) -> dict[str, Codings]:
    matched = match_by_name(owners, [hello.codings for hello in hellos])
    return {name: dict(zip(owners, at_seats, strict=True)) for name, at_seats in matched.items()}


def reconcile(
    site: Site, owners: Sequence[str], number: int, hellos: Sequence[CodedHello], notify: Callable[[str], None]
) -> Program[Reconciled]:
    """`notify` takes the warnings that are for this seat's user alone."""
    _check_rows_and_owner(owners, hellos)
    owner, codings = owners[number - 1], _by_column(owners, hellos)
    declared = {each.name for hello in hellos for each in hello.columns if each.declared}
    outcome = site.roles.target.column if site.model.family == "binomial" or site.roles.survival else None
    agreements = {
        name: Agreement(name, each, any(c.name in declared for c in each.values()), each[owner].name == outcome)
        for name, each in codings.items()
    }
    if any(each.changes for each in agreements.values()):
        own: dict[str, Change] = {
            codings[name][owner].name: each.changes[owner] for name, each in agreements.items() if owner in each.changes
        }
        for note in site.translate(own):
            notify(note)
        words = f"once more, in the coding that the owners share: {describe_hello(site.hello)}"
        hellos = yield from share_result(words, CodedHello, site.greet)
        codings = _by_column(owners, hellos)
    notes = [note for each in agreements.values() for note in each.notes]
    filtered = site.roles.where.columns if site.roles.where else []
    words_of_filter = list(compared_words(site.roles.where.part)) if site.roles.where else []
    for name, each in codings.items():
        notes += find_mismatches(name, each, each[owner].name == outcome and outcome not in filtered)
        notes += find_unknown_words(name, each, [word for own, word in words_of_filter if own == each[owner].name])
    for note in _own_warnings(site, owner, codings, hellos[number - 1], hellos):
        notify(note)
    return Reconciled(hellos, codings, notes)


def _check_rows_and_owner(owners: Sequence[str], hellos: Sequence[CodedHello]) -> None:
    if all(hello.gaps for hello in hellos):
        gaps = list(dict.fromkeys(name for hello in hellos for name in hello.gaps))
        raise Refusal(
            f"at each owner, every row has a missing value, most often in {listed(gaps)}. "
            "Leave such columns out with --drop, in a new study."
        )
    if len({hello.adds_owner for hello in hellos}) > 1:
        having = [owner for owner, hello in zip(owners, hellos, strict=True) if not hello.adds_owner]
        raise Refusal(
            f"the formula's {quoted(OWNER)} would be the owner's name at some sites, but a column of the table at "
            f"{listed(having, 5)}. There, a dictionary can give that column another name with `from`."
        )


def _own_warnings(
    site: Site, owner: str, codings: dict[str, Codings], own: CodedHello, hellos: Sequence[CodedHello]
) -> Iterator[str]:
    others = [hello for hello in hellos if hello is not own]
    levels = {
        each[owner].name: (each[owner].levels, [coding.levels for other, coding in each.items() if other != owner])
        for each in codings.values()
    }
    levels |= {
        text: (shown, [each.numeric_levels.get(text, []) for each in others])
        for text, shown in own.numeric_levels.items()
    }
    for factor in (each for each in site.roles.factors() if site.roles.owner not in each.columns):
        mine, theirs = levels.get(factor.text) or levels.get(factor.column or "") or ([], [])
        if mine and any(theirs) and all(set(mine).isdisjoint(each) for each in theirs):
            yield f"only you have your levels of {quoted(factor.text)}, so they act as owner effects. {SHOWS_MEANS}"
    for each in codings.values():
        if note := find_own_mismatch(owner, each, partial(site.has_value, each[owner].name)):
            yield note
