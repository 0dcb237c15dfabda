"""What the sites' codings of one column can be translated into for certain. No I/O, and the same at every seat.

True and false become 1 and 0 beside numbers. Bare codes become the labels that other sites have for them. One code in
several paddings or letter cases becomes one level, unless some site has two of them and so may mean two things.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations

from orthofit.client.inputs.tables.cells.levels import BOOLEAN, code_key, ordered, spelling_key
from orthofit.client.inputs.tables.cells.outcomes import choose_event
from orthofit.client.inputs.tables.dictionary import is_number, rule_line
from orthofit.client.inputs.tables.names import fold, listed, quoted
from orthofit.client.studies.protocol.requests import Refusal

from .advice import advise_recode, guess_recode
from .survey import Coding

Codings = Mapping[str, Coding]  # of one column, by owner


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
            line = rule_line(self._codings[second].name, "recode", into_ours)
            told += (
                f" The model uses the codes. To give {second} those of {first}, its --dictionary needs the line {line}."
            )
            if clashes and moved:
                raise Refusal(told)
            return told
        for owner in self._bare[:1]:
            lines = [rule_line(self._codings[owner].name, "recode", each) for each in (ours, theirs)]
            raise Refusal(
                f"{told} So the bare codes of {listed(self._bare, 5)} could mean either. Look up which. Then the "
                f"--dictionary there needs either the line {lines[0]} or the line {lines[1]}."
            )
        return f"{told} Each owner's rows are read by its own labels, and not by their codes."

    def _translate(self, numbers: list[str], declared: bool, is_outcome: bool) -> None:
        labels = self._codebook(is_outcome)
        if not labels or (not self._labelled and not numbers):
            labels, self._bare = {}, []
        for owner in self._bare:
            coding = self._codings[owner]
            if not labels.keys() >= set(map(code_key, own := coding.levels or coding.pair)) or (
                own and set(own) <= set(BOOLEAN) and not labels.keys() >= {"0", "1"}
            ):
                if not self._labelled:
                    return  # it is refused for its kind
                raise Refusal(
                    f"column {quoted(self._name)} has the codes {listed(own)} at {owner}, but the other owners' labels "
                    f"are {show_labels(labels)}. {advise_recode([owner], coding.name, own, list(labels.values()))}"
                )
        if self._bare and self._labelled:
            self.notes.append(
                f"the codes of {quoted(self._name)} at {listed(self._bare, 5)} are read by the labels of "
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
        self.changes |= dict.fromkeys(self._bare, Change(labels=labels, spellings=spellings))

    def _codebook(self, is_outcome: bool) -> dict[str, str]:
        """The level that each code stands for. A level that is a number stands for itself."""
        labels = pooled_labels(self._labelled)
        others = [each for owner, each in self._texts.items() if owner not in self._bare]
        levels = list(dict.fromkeys(level for each in others for level in each.levels))
        if is_outcome and len(levels) == 2 and labels and not labels.keys() >= {"0", "1"}:
            # A target of bare numbers is 0 or 1, whatever the codes behind the others' labels.
            event, is_sure = choose_event(levels, {float(code): label for code, label in labels.items()}, ())
            if is_sure and all(self._codings[owner].kind == "number" for owner in self._bare):
                return {"0": levels[1 - event], "1": levels[event]}
        named = set(labels.values())
        plain = {code_key(level): code_key(level) for level in levels if is_number(level) and level not in named}
        return plain | labels if labels or len(plain) == len(set(map(code_key, levels))) else {}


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
