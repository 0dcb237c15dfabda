"""Signs that sites still code a column differently once all that is certain has been translated. No I/O."""

from collections.abc import Callable, Iterator, Sequence

from orthofit.client.inputs.tables.cells.levels import code_key, level_name, ordered, spelling_key
from orthofit.client.inputs.tables.dictionary import is_number, rule_line
from orthofit.client.inputs.tables.names import as_argument, listed, quoted
from orthofit.client.studies.protocol.requests import Refusal

from .advice import advise_recode, guess_recode
from .agreement import Codings, show_labels
from .survey import Coding

KINDS = {"number": "numbers", "text": "words", "date": "dates", "time": "times"}

Group = dict[str, Coding]  # some of the owners


def _values(group: Group) -> list[str]:
    return ordered({value for coding in group.values() for value in (*coding.levels, *coding.pair)})


def _grouped(codings: Codings, key: Callable[[Coding], object]) -> list[Group]:
    """The owners with equal keys. The largest group comes first, and the others are asked to follow it."""
    groups: dict[object, Group] = {}
    for owner, coding in codings.items():
        groups.setdefault(key(coding), {})[owner] = coding
    return sorted(groups.values(), key=len, reverse=True)


def _contrast(name: str, odd: Group, usual: Group) -> str:
    return (
        f"column {quoted(name)} has {listed(_values(odd), 6)} at {listed(list(odd), 5)}, but "
        f"{listed(_values(usual), 6)} at {listed(list(usual), 5)}."
    )


def _advice(odd: Group, usual: Group) -> str:
    return advise_recode(list(odd), next(iter(odd.values())).name, _values(odd), _values(usual))


def find_mismatches(name: str, codings: Codings, is_outcome: bool) -> Iterator[str]:
    """Warnings for all seats. Raises where the pooled fit could only be wrong."""
    codings = {owner: coding for owner, coding in codings.items() if coding.kind}
    if len(kinds := _grouped(codings, lambda coding: coding.kind)) > 1:
        raise _different_kinds(name, kinds)
    with_levels = {owner: coding for owner, coding in codings.items() if coding.levels}
    notes = list(_other_levels(name, with_levels))
    if is_outcome:
        _check_outcome(name, codings)
    yield from notes or _other_codes(name, codings)


def _other_codes(name: str, codings: Codings) -> Iterator[str]:
    """Two values here and two others there, or codes that count from 0 here and from 1 there.

    An owner with fewer values than another may merely lack some. So only those with the most are compared.
    """
    sizes = {owner: len(set(map(spelling_key, each.levels or each.pair))) for owner, each in codings.items()}
    if any(coding.varied for coding in codings.values()) or (most := max(sizes.values(), default=0)) < 2:
        return
    usual, *others = _grouped({owner: each for owner, each in codings.items() if sizes[owner] == most}, _keys)
    countings = {frozenset(map(str, range(first, first + most))) for first in (0, 1)}
    for odd in others[:3]:
        if most == 2 or {_keys(next(iter(group.values()))) for group in (usual, odd)} == countings:
            yield f"{_contrast(name, odd, usual)} {_advice(odd, usual)}"


def _keys(coding: Coding) -> frozenset[str]:
    return frozenset(map(code_key, coding.levels or coding.pair))


def _different_kinds(name: str, groups: list[Group]) -> Refusal:
    by_kind = {str(next(iter(group.values())).kind): group for group in groups}
    parts = " but ".join(f"{KINDS[kind]} at {listed(list(group), 5)}" for kind, group in by_kind.items())
    told = f"column {quoted(name)} holds {parts}."
    if by_kind.keys() != {"text", "number"}:
        return Refusal(f"{told} Each owner must write it in the same way.")
    words, numbers = by_kind["text"], by_kind["number"]
    column, levels = next(iter(words.values())).name, _values(words)
    strays = [level for level in levels if not is_number(level)]
    labels = next((coding.labels for coding in numbers.values() if coding.labels), {})
    if guess := guess_recode(levels, list(labels.values())):
        codes = {label: code for code, label in labels.items()}
        line = rule_line(column, "recode", {level: codes[label] for level, label in guess.items()})
        return Refusal(f"{told} Its labels are {show_labels(labels)}. So the words need the dictionary line {line}.")
    if not strays:
        return Refusal(f"{told} If its numbers are categories, create a study with --categorical {as_argument(name)}.")
    if len(strays) < len(levels):
        return Refusal(
            f"{told} The words are {listed(strays, 6)}. If they mark missing values, the --dictionary of "
            f"{listed(list(words), 5)} needs the line {rule_line(column, 'missing', strays[:12])}."
        )
    known = f" The words are {listed(levels, 6)}" + f", and the numbers {listed(_values(numbers))}" * bool(
        _values(numbers)
    )
    odd, usual = (groups[1], groups[0]) if _values(numbers) else (words, numbers)
    return Refusal(f"{told}{known}. {_advice(odd, usual)}")


def _check_outcome(name: str, codings: Codings) -> None:
    """A logistic target must have the same two levels everywhere."""
    full = {owner: coding for owner, coding in codings.items() if len(coding.levels) == 2}
    usual, *others = _grouped(full, _keys) or [{}]
    for odd in others:
        raise Refusal(f"{_contrast(name, odd, usual)} As the target, it needs two values. {_advice(odd, usual)}")


def _connected(codings: Codings) -> list[Group]:
    """The owners who are linked by levels in common, the most of them first."""
    groups: list[tuple[set[str], Group]] = []
    for owner, coding in codings.items():
        keys, group = set(map(spelling_key, coding.levels)), Group()
        for linked in [each for each in groups if not keys.isdisjoint(each[0])]:
            groups.remove(linked)
            keys, group = keys | linked[0], group | linked[1]
        groups.append((keys, group | {owner: coding}))
    places = {owner: place for place, owner in enumerate(codings)}
    return sorted((group for _, group in groups), key=lambda group: (-len(group), min(map(places.__getitem__, group))))


def _other_levels(name: str, codings: Codings) -> Iterator[str]:
    """Levels that only some owners have may well be wards of their own. They are refused only if they pair up."""
    if not codings:
        return
    usual, *others = _connected(codings)
    for odd in others[:3]:
        own, theirs = _values(odd), _values(usual)
        fewer, more = sorted((own, theirs), key=len)
        if (pairs_up := guess_recode(fewer, more)) and len(fewer) > 1:
            raise Refusal(f"{_contrast(name, odd, usual)} No level is common to them. {_advice(odd, usual)}")
        if len(fewer) > 1 or (pairs_up and len(more) > 1):
            yield f"{_contrast(name, odd, usual)} No level is common to them. {_advice(odd, usual)}"
    usual, *others = _grouped(usual, lambda coding: tuple(coding.levels))
    for odd in others:
        own, theirs = _values(odd), _values(usual)
        strangers = [level for level in own if level not in theirs]
        guess = guess_recode(strangers, [level for level in theirs if level not in own])
        if guess and sum(spelling_key(old) != spelling_key(new) for old, new in guess.items()) > 1:
            yield f"{_contrast(name, odd, usual)} {_advice(odd, usual)}"


def find_own_mismatch(owner: str, codings: Codings, has: Callable[[str], bool]) -> str | None:
    """A warning for one owner, who lacks a value of the one pair that others have. `has` looks a value up there."""
    own, others = codings[owner], [coding for other, coding in codings.items() if other != owner and coding.kind]
    pairs = {tuple(coding.pair) for coding in others if coding.pair}
    if own.kind != "number" or own.pair or len(pairs) != 1 or any(coding.varied for coding in others):
        return None
    absent = [value for value in next(iter(pairs)) if not has(value)]
    if len(absent) < (1 if own.varied else 2):
        return None
    return (
        f"column {quoted(own.name)} has only {' and '.join(*pairs)} at the other owners, but here it has other values, "
        f"and never {' or '.join(absent)}. {advise_recode([owner], own.name, [], *pairs)}"
    )


def find_unknown_words(name: str, codings: Codings, words: Sequence[str]) -> Iterator[str]:
    """Warnings for the words that a filter compares a column with, and that no owner has shown."""
    known = {level for coding in codings.values() for level in (*coding.levels, *coding.labels.values())}
    if any(coding.kind == "text" for coding in codings.values()):
        for word in (word for word in words if code_key(level_name(word)) not in set(map(code_key, known))):
            yield (
                f"--where compares {quoted(name)} with {quoted(word)}, which is not a common value at any owner. "
                f"Those are {listed(ordered(known))}"
            )
