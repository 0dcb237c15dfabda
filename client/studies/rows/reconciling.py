"""From the first hellos to those of sites that code their columns alike. It takes one more step if any must change."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

from orthofit.client.inputs.tables.formulas.filters import compared_words
from orthofit.client.inputs.tables.names import listed, quoted
from orthofit.client.studies.codings.advice import OwnCoding
from orthofit.client.studies.codings.agreement import Agreement, Change, Codings, agreed_spellings
from orthofit.client.studies.codings.mismatch import (
    check_target_codes,
    find_mismatches,
    find_own_mismatch,
    find_unknown_words,
)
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
    spellings: dict[str, dict[str, str]]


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
    filtered = site.roles.where.columns if site.roles.where else []

    def agree(name: str, each: Codings) -> Agreement:
        return Agreement(name, each, any(c.name in declared for c in each.values()), each[owner].name == outcome)

    def compare(name: str, each: Codings) -> list[str]:
        is_outcome = each[owner].name == outcome
        if is_outcome and site.model.family == "binomial":
            check_target_codes(
                name, {at: each[at] for at, hello in zip(owners, hellos, strict=True) if not hello.two_way}
            )
        return list(find_mismatches(name, each, is_outcome and outcome not in filtered))

    for note in _own_lines(site, owner, codings, lambda name, each: agree(name, each).notes):
        notify(note)
    agreements = {name: agree(name, each) for name, each in codings.items()}
    if any(each.changes for each in agreements.values()):
        own: dict[str, Change] = {
            codings[name][owner].name: each.changes[owner] for name, each in agreements.items() if owner in each.changes
        }
        for note in site.translate(own):
            notify(note)
        words = f"once more, in the coding that the owners share: {describe_hello(site.hello)}"
        hellos = yield from share_result(words, CodedHello, site.greet)
        codings = {name: agreements[name].translated(each) for name, each in _by_column(owners, hellos).items()}
    notes = [note for each in agreements.values() for note in each.notes]
    for note in _own_lines(site, owner, codings, compare):
        notify(note)
    words_of_filter = list(compared_words(site.roles.where.part)) if site.roles.where else []
    for name, each in codings.items():
        notes += compare(name, each)
        notes += find_unknown_words(name, each, [word for own, word in words_of_filter if own == each[owner].name])
    for note in _own_warnings(site, owner, codings, hellos[number - 1], hellos):
        notify(note)
    return Reconciled(hellos, codings, notes, agreed_spellings(agreements))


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


def _with_own_rule(site: Site, owner: str, codings: Codings) -> Codings:
    own = codings[owner]
    return {**codings, owner: OwnCoding(**dict(own), rule=site.table.rules[own.name])} if own.recoded else codings


def _own_lines(
    site: Site, owner: str, codings: dict[str, Codings], check: Callable[[str, Codings], Iterable[str]]
) -> Iterator[str]:
    """What `check` says of the columns that this site recodes, with the dictionary lines that only it can know."""

    def told(name: str, each: Codings) -> list[str]:
        try:
            return list(check(name, each))
        except Refusal as refusal:
            return [refusal.reason]

    for name, each in codings.items():
        if each[owner].recoded:
            for_all = told(name, each)
            yield from (note for note in told(name, _with_own_rule(site, owner, each)) if note not in for_all)


def _own_warnings(
    site: Site, owner: str, codings: dict[str, Codings], own: CodedHello, hellos: Sequence[CodedHello]
) -> Iterator[str]:
    if site.none_passes:
        yield site.none_passes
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
        if note := find_own_mismatch(
            owner, _with_own_rule(site, owner, each), partial(site.has_value, each[owner].name)
        ):
            yield note
