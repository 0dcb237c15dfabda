"""What the sites' codings of one column can be translated into for certain. No I/O, and the same at every seat.

True and false become 1 and 0 beside numbers. Bare codes become the labels that other sites have for them. One code in
several paddings or letter cases becomes one level, unless some site has two of them and so may mean two things.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations

from orthofit.client.inputs.tables.cells.levels import BOOLEAN, code_key, ordered, spelling_key
from orthofit.client.inputs.tables.cells.outcomes import answer, choose_event
from orthofit.client.inputs.tables.dictionary import is_number
from orthofit.client.inputs.tables.names import fold, listed, quoted
from orthofit.client.studies.protocol.requests import Refusal

from .advice import TranslatedCoding, advise_either, advise_recode, guess_recode, needs
from .survey import Coding

Codings = Mapping[str, Coding]  # of one column, by owner

_ZERO_AND_ONE = ["0", "1"]


@dataclass(frozen=True)
class Change:
    """One site's translation of one column: `to_numbers`, or else from codes to `labels` and then to `spellings`."""

    to_numbers: bool = False
    labels: dict[str, str] = field(default_factory=dict)
    spellings: dict[str, str] = field(default_factory=dict)


def _loose(level: str) -> str:
    return fold(code_key(level))


def show_labels(labels: Mapping[str, str]) -> str:
    pairs = [f"{code} = {quoted(label)}" for code, label in labels.items()]
    return ", ".join(pairs[:6]) + ", ..." * (len(pairs) > 6)


class Agreement:
    """`changes` are by owner, and `notes` are for all. Raises if labels contradict each other where that matters.

    With `declared`, a column's spellings are not merged later. With `is_outcome`, it is a logistic fit's target.
    """

    def __init__(self, name: str, codings: Codings, declared: bool, is_outcome: bool) -> None:
        self._name, self._codings = name, {owner: each for owner, each in codings.items() if each.kind}
        self._texts = {owner: each for owner, each in self._codings.items() if each.kind == "text"}
        self._labelled = {owner: each for owner, each in self._texts.items() if each.labels}
        numbers = [owner for owner, each in self._codings.items() if each.kind == "number"]
        self._bare = numbers + [owner for owner, each in self._texts.items() if self._holds_codes(each)]
        self.notes = list(self._compare_labels())
        self.changes: dict[str, Change] = {}
        if numbers and all(set(each.levels) <= set(BOOLEAN) and not each.labels for each in self._texts.values()):
            self.changes = dict.fromkeys(self._texts, Change(to_numbers=True))
        elif self._texts:
            self._translate(numbers, declared, is_outcome)

    def translated(self, codings: Codings) -> Codings:
        """The `codings` that the sites show after their changes, with the values that a dictionary would meet."""
        found = dict(codings)
        for owner, change in self.changes.items():
            now = change.labels or {level: level for level in self._codings[owner].levels}
            before = {change.spellings.get(level, level): old for old, level in now.items()}
            found[owner] = TranslatedCoding(**dict(codings[owner]), before=before)
        return found

    def _holds_codes(self, coding: Coding) -> bool:
        """Whether a site's levels are codes for which others have labels."""
        names = {label for each in self._labelled.values() for label in each.labels.values()}
        are_codes = all(is_number(code_key(level)) for level in coding.levels)
        return bool(names) and are_codes and not coding.labels and not names.issuperset(coding.levels)

    def _compare_labels(self) -> Iterator[str]:
        first_with: dict[tuple[tuple[str, str], ...], str] = {}
        for owner, coding in self._codings.items():
            if in_use := _labels_in_use(coding):
                first_with.setdefault(tuple(in_use.items()), owner)
        for (ours, first), (theirs, second) in combinations(first_with.items(), 2):
            if note := self._compare_two(first, dict(ours), second, dict(theirs)):
                yield note
                return

    def _compare_two(self, first: str, ours: dict[str, str], second: str, theirs: dict[str, str]) -> str | None:
        codes, guess = (
            {fold(label): code for code, label in ours.items()},
            guess_recode([*theirs.values()], [*ours.values()]),
        )
        into_ours = {code: codes.get(fold((guess or {}).get(label, label))) for code, label in theirs.items()}
        clashes = [code for code in theirs if code in ours and into_ours[code] != code]
        moved = [code for code, new in into_ours.items() if new not in (None, code)]
        by_code = any(each.by_code for each in self._codings.values() if each.labels)
        if not (clashes or (moved and by_code)):
            return None
        told = (
            f"the labels of {quoted(self._name)} contradict each other: {first} has {show_labels(ours)}, but {second} "
            f"has {show_labels(theirs)}."
        )
        if by_code:
            step = needs({second: self._codings[second]}, into_ours)
            told += f" The model uses the codes. To give {second} those of {first}, {step}."
            if clashes and moved:
                raise Refusal(told)
            return told
        if bare := {owner: self._codings[owner] for owner in self._bare}:
            raise Refusal(
                f"{told} So the bare codes of {listed(self._bare, 5)} could mean either. Look up which. Then "
                f"{needs(bare, ours, theirs)}."
            )
        return f"{told} Each owner's rows are read by its own labels, and not by their codes."

    def _translate(self, numbers: list[str], declared: bool, is_outcome: bool) -> None:
        labels = self._codebook()
        if not labels or (not self._labelled and not numbers):
            labels, self._bare = {}, []
        by_event = self._read_by_event(labels) if is_outcome and self._labelled else {}
        by_label = [owner for owner in self._bare if owner not in by_event]
        for owner in by_label:
            coding = self._codings[owner]
            if not labels.keys() >= set(map(code_key, own := coding.levels or coding.pair)) or (
                own and set(own) <= set(BOOLEAN) and not _fits_truth(labels)
            ):
                if not self._labelled:
                    return  # it is refused for its kind
                raise self._unfit(owner, own, labels, advise_recode({owner: coding}, own, list(labels.values())))
        if by_label and self._labelled:
            self.notes.append(
                f"the codes of {quoted(self._name)} at {listed(by_label, 5)} are read by the labels of "
                f"{next(iter(self._labelled))}: {show_labels(labels)}"
            )
        shown = {owner: each.levels for owner, each in self._texts.items() if owner not in self._bare}
        spellings = _spellings([*shown.values(), [*labels.values()] if self._bare else []], declared)
        for owner, levels in shown.items():
            if changed := [level for level in levels if level in spellings]:
                self.changes[owner] = Change(spellings=spellings)
                self.notes.append(
                    f"in column {quoted(self._name)}, {listed(changed, 3)} at {owner} counted as "
                    f"{listed([spellings[level] for level in changed], 3)}"
                )
        self.changes |= {owner: Change(labels=by_event.get(owner, labels), spellings=spellings) for owner in self._bare}

    def _unfit(self, owner: str, own: Sequence[str], labels: Mapping[str, str], advice: str) -> Refusal:
        return Refusal(
            f"column {quoted(self._name)} has the codes {listed(own)} at {owner}, but the other owners' labels are "
            f"{show_labels(labels)}. {advice}"
        )

    def _levels(self) -> list[str]:
        """Those of the owners who have more than bare codes."""
        others = [each for owner, each in self._texts.items() if owner not in self._bare]
        return list(dict.fromkeys(level for each in others for level in each.levels))

    def _read_by_event(self, labels: Mapping[str, str]) -> dict[str, dict[str, str]]:
        """For each owner with a bare target of 0 and 1 that the labels' codes do not fit: what those two stand for.

        Its 1 is the event, so it needs labels that say which that is. Raises if they do not, or if they give 0 to it.
        """
        in_use = set(map(fold, self._levels()))
        levels = [label for label in labels.values() if fold(label) in in_use or len(labels) == 2]
        if len(levels) != 2:
            return {}
        event, is_sure = choose_event(levels, {float(code): label for code, label in labels.items()}, ())
        meant, by_event = {"0": levels[1 - event], "1": levels[event]}, {}
        by_code = any(each.by_code for each in self._labelled.values())
        zero_is_event = labels.get("0") == meant["1"]
        for owner in () if meant.items() <= labels.items() else self._bare:
            coding = self._codings[owner]
            if not (own := set(map(code_key, coding.values))) <= meant.keys() or set(coding.levels) & set(BOOLEAN):
                continue
            if is_sure and coding.kind == "number" and not by_code and not zero_is_event:
                by_event[owner] = meant
            elif "0" in own or zero_is_event:
                advice = advise_either({owner: coding}, _ZERO_AND_ONE, list(meant.values()), {})
                raise self._unfit(owner, coding.values or _ZERO_AND_ONE, labels, advice)
        if by_event:
            self.notes.append(
                f"the target {quoted(self._name)} is 0 or 1 at {listed(list(by_event), 5)}. There 1 is read as "
                f"{quoted(meant['1'])}, which is the event at the other owners, and 0 as {quoted(meant['0'])}"
            )
        return by_event

    def _codebook(self) -> dict[str, str]:
        """The level that each code stands for. A level that is a number stands for itself."""
        labels, levels = pooled_labels(self._labelled), self._levels()
        named = set(labels.values())
        plain = {code_key(level): code_key(level) for level in levels if is_number(level) and level not in named}
        return plain | labels if labels or len(plain) == len(set(map(code_key, levels))) else {}


def _fits_truth(labels: Mapping[str, str]) -> bool:
    """Whether true and false can be read as the codes 1 and 0."""
    return labels.keys() >= set(_ZERO_AND_ONE) and answer(labels["1"]) is not False and not answer(labels["0"])


def _labels_in_use(coding: Coding) -> dict[str, str]:
    return {code: label for code, label in coding.labels.items() if coding.kind != "text" or label in coding.levels}


def _spellings(shown: Sequence[Sequence[str]], declared: bool) -> dict[str, str]:
    """For each level that is another site's in another padding or case, the one spelling that all will use.

    Unless the column is `declared`, spellings with one `spelling_key` are left for the count that finds the commonest.
    """
    groups: dict[str, dict[str, None]] = {}
    for level in (level for levels in shown for level in levels):
        groups.setdefault(_loose(level), {})[level] = None
    key, spellings = str if declared else spelling_key, dict[str, str]()
    for group in (group for group in groups.values() if len(set(map(key, group))) > 1):
        if all(len({key(level) for level in levels if level in group}) <= 1 for levels in shown):
            first = next(iter(group))
            common = code_key(first) if is_number(code_key(first)) else first
            spellings |= {level: common for level in group if level != common}
    return spellings


def agreed_spellings(agreements: Mapping[str, Agreement]) -> dict[str, dict[str, str]]:
    """By column, the spelling that all sites use for each level that some must change."""
    changes = ((name, change) for name, each in agreements.items() for change in each.changes.values())
    return {name: change.spellings for name, change in changes if change.spellings}


def pooled_labels(codings: Codings) -> dict[str, str]:
    """The sites' labels by code. Where they differ, the earlier site's hold."""
    labels: dict[str, str] = {}
    for code, label in (pair for coding in codings.values() for pair in coding.labels.items()):
        if code not in labels and label not in labels.values():
            labels[code] = label
    return {code: labels[code] for code in sorted(labels, key=float)}


def pooled_order(codings: Codings) -> list[str]:
    """The order that the sites' files declare for the levels. It is empty if that is only the sorted one."""
    order = list(pooled_labels(codings).values())
    if not order and all(each.order == ordered(each.order) for each in codings.values()):
        return []
    for levels in (each.order for each in codings.values()):
        place = next((order.index(level) for level in levels if level in order), len(order))
        for level in levels:
            if level not in order:
                order.insert(place, level)
            place = order.index(level) + 1
    return order
