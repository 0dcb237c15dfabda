"""Signs that sites still code a column differently once all that is certain has been translated. No I/O."""

from collections.abc import Callable, Iterator, Sequence, Set
from itertools import combinations

from orthofit.client.inputs.tables.cells.levels import code_key, level_name, ordered, spelling_key
from orthofit.client.inputs.tables.dictionary import is_number, rule_line
from orthofit.client.inputs.tables.names import as_argument, listed, quoted
from orthofit.client.studies.protocol.requests import Refusal

from .advice import advise_recode, guess_recode, main_values, needs
from .agreement import Codings, show_labels
from .survey import Coding

KINDS = {"number": "numbers", "text": "words", "date": "dates", "time": "times"}

Group = dict[str, Coding]  # some of the owners


def _values(group: Group) -> list[str]:
    return ordered({value for coding in group.values() for value in coding.values})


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
    return advise_recode(odd, _values(odd), _values(usual))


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
    """Warnings for owners who each have values that the other lacks, beyond what chance would explain.

    An owner may merely lack some values. So two owners are not compared if a third has values of both.
    """
    groups = _grouped(codings, _keys)
    keys = [_keys(next(iter(group.values()))) for group in groups]
    mains = [set(main_values(each)) for each in keys]
    are_numbers = any(each.kind == "number" for each in codings.values())
    has_measurements = any(each.varied and not each.codes for each in codings.values())
    told: set[int] = set()
    for usual, odd in combinations(range(len(groups)), 2):
        ours, theirs = mains[usual], mains[odd]
        only_ours, only_theirs = ours - keys[odd], theirs - keys[usual]
        if {usual, odd} & told or len(told) == 3 or min(len(ours), len(theirs)) < 2 or not (only_ours and only_theirs):
            continue
        if len(ours) == len(theirs) == 2:
            is_suspect = not has_measurements
        else:
            are_mostly_apart = len(ours & theirs) <= min(len(only_ours), len(only_theirs))
            is_suspect = _are_shifted(ours, theirs) or (are_mostly_apart and not are_numbers)
        if is_suspect and not _found_together(only_ours, only_theirs, keys):
            told.add(odd)
            yield f"{_contrast(name, groups[odd], groups[usual])} {_advice(groups[odd], groups[usual])}"


def _are_shifted(first: Set[str], second: Set[str]) -> bool:
    """Whether one counts from 0, and the other from 1 to a little further."""
    if not all(key.isdecimal() for key in (*first, *second)):
        return False
    low, high = sorted(sorted(map(int, keys)) for keys in (first, second))
    return (low[0], high[0]) == (0, 1) and 0 < high[-1] - low[-1] <= 2


def _found_together(first: Set[str], second: Set[str], at_owners: Sequence[Set[str]]) -> bool:
    return any(not (first.isdisjoint(values) or second.isdisjoint(values)) for values in at_owners)


def _keys(coding: Coding) -> frozenset[str]:
    return frozenset(map(code_key, coding.values))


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
        step = needs(words, {level: codes[label] for level, label in guess.items()})
        return Refusal(f"{told} Its labels are {show_labels(labels)}. So {step}.")
    if not strays:
        return Refusal(f"{told} If its numbers are categories, create a study with --categorical {as_argument(name)}.")
    if len(strays) < len(levels):
        step = (
            f"the --dictionary of {listed(list(words), 5)} needs the line {rule_line(column, 'missing', strays[:12])}"
        )
        if all(coding.recoded for coding in words.values()):
            step = needs(words, dict.fromkeys(strays[:12], ""))
        return Refusal(f"{told} The words are {listed(strays, 6)}. If they mark missing values, {step}.")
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


def check_target_codes(name: str, codings: Codings) -> None:
    """Refuse a logistic target of two numbers such as 1 and 2, for which no other owner has had labels."""
    coded = {owner: each for owner, each in codings.items() if not all(0 <= float(code) <= 1 for code in each.pair)}
    for odd in _grouped(coded, _keys):
        low, high = _values(odd)
        raise Refusal(
            f"the binomial family needs a target from 0 to 1, but {quoted(name)} holds {low} and {high} at "
            f"{listed(list(odd), 5)}. If {high} is the event, {needs(odd, {low: '0', high: '1'})}. If {low} is, "
            f"{needs(odd, {low: '1', high: '0'})}. If all owners code it so, a study can instead be created with "
            f"--event {high} or --event {low}, whichever is the event."
        )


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
    at_owners = [set(coding.levels) for coding in codings.values()]
    for odd in others:
        own, theirs = _values(odd), _values(usual)
        strangers = [level for level in own if level not in theirs]
        guess = guess_recode(strangers, [level for level in theirs if level not in own]) or {}
        pairs = [(old, new) for old, new in guess.items() if spelling_key(old) != spelling_key(new)]
        if len(pairs) > 1 or any(not _found_together({old}, {new}, at_owners) for old, new in pairs):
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
        f"and never {' or '.join(absent)}. {advise_recode({owner: own}, own.codes, *pairs)}"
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
