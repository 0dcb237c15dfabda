"""Which of two values is the one that happened: "yes" and not "no", "case" and not "control". No I/O."""

import re
from collections.abc import Mapping, Sequence, Set

from orthofit.client.inputs.tables.names import fold

from .levels import code_key, labels_by_code, ordered

Term = tuple[str, bool]  # a word of a label, and whether the label denies it


def _words(text: str) -> frozenset[str]:
    return frozenset(word.replace("_", " ") for word in text.split())


_YES = _words("yes y true ja oui si sí sì sim tak kyllä evet да 是 はい checked")
_NO = _words("no n false nein nee nej nei non não nao nie ei hayır нет 否 いいえ unchecked")
_DEATH = _words("dead die died death deceased expired fatal")
_HAPPENED = _DEATH | _words(
    "case cases event positive pos + present detected reactive abnormal malignant disease diseased sick ill infected "
    "affected exposed relapse relapsed recurrence recurred progression progressed readmitted responder response "
    "occurred ever default defaulted churned fraud seropositive"
)
_DID_NOT = _words(
    "control controls ctrl alive living survive survived survivor survival censored negative neg - absent normal "
    "benign healthy none never nil well seronegative"
)
_DENIALS = _words("no not non never without neither nor free absence")
# Words that say which is the event only beside each other, the event second. "F" may be false, or female.
_PAIRS = _words(
    "f/t n/j n/o n/s n/p a/d failure/success fail/pass failed/passed fail/success off/on out/in disagree/agree "
    "incorrect/correct wrong/right rejected/accepted denied/approved loss/win lost/won"
)
_PREFIXES = ("non", "un", "in", "dis")
_CLAUSE_END = re.compile(r"[,;:(]| [-/] | (?:and|but|with) ")
_ANSWER_END = re.compile(r" ?[,;:(]| - ")  # "No, never" is an answer, and "No answer" is not
_NUMBERED = re.compile(r"\(?(\d+)\)? ?[-_.:=)]? ?(\D.*)")  # as in "1_yes" and "2. No"

_OPPOSITES = {"y": "N", "yes": "no", "true": "False", "1": "0", "x": "no", "checked": "unchecked", "ja": "nein"}


def _word(level: str) -> str:
    """The level without its case, its punctuation and any code in front."""
    text = numbered[2] if (numbered := _NUMBERED.fullmatch(level)) else level
    return fold(re.sub(r"(?<=\w)[-_](?=\w)", " ", text)).rstrip(".")


def answer(level: str) -> bool | None:
    """True for a word that means yes, also as in "Yes, once". False for one that means no, and None for any other."""
    word = _ANSWER_END.split(_word(level))[0]
    return True if word in _YES else False if word in _NO else None


def says_it_happened(level: str) -> bool:
    senses = {_sense(*term) for term in _terms(_word(level)) if term[0] in _DEATH}
    return bool(answer(level)) or _word(level) in _HAPPENED or senses == {1}


def word_for_no(level: str) -> str | None:
    """If `level` is how a form marks a box as ticked: what an empty box would be called."""
    return _OPPOSITES.get(fold(level))


def _terms(label: str) -> set[Term]:
    """A denial reaches to the end of its clause, but in "stroke free" it reaches back."""
    terms: set[Term] = set()
    for clause in _CLAUSE_END.split(re.sub(r"n['\u2019]t\b", " not", label)):
        words, denied = re.findall(r"\w+|(?<!\d)[-+](?!\w)", clause), False
        for word, following in zip(words, [*words[1:], ""], strict=False):
            stem = re.sub(r"^(non|un)", "", word)
            if word in _DENIALS:
                denied = word != "free" or following in ("of", "from")
            elif stem != word and stem in _HAPPENED | _DID_NOT:
                terms.add((stem, not denied))
            else:
                terms.add((word, denied != (following == "free")))
    return terms


def _sense(word: str, denied: bool) -> int:
    """1 if it says that something happened, -1 if it says that nothing did, and otherwise 0."""
    return ((word in _HAPPENED) - (word in _DID_NOT)) * (-1 if denied else 1)


def _denies(negative: Set[Term], positive: Set[Term]) -> bool:
    """Whether one label denies a word of the other, as "no stroke" and "unemployed" do."""
    stated = {word for word, denied in positive if not denied}
    prefixed = {(prefix + word, False) for word in stated for prefix in _PREFIXES}
    is_opposite = any(denied and word in stated for word, denied in negative) or not prefixed.isdisjoint(negative)
    return is_opposite and not any(denied for _, denied in positive)


def _by_words(first: str, second: str) -> int | None:
    """Only the words in which the labels differ count.

    One well-known word is enough if it is a whole label, or speaks of death. Among other words it could mean anything,
    as in "triple negative", so the other label must then say the opposite.
    """
    if f"{first}/{second}" in _PAIRS or f"{second}/{first}" in _PAIRS:
        return int(f"{first}/{second}" in _PAIRS)
    own = [_terms(first) - _terms(second), _terms(second) - _terms(first)]
    senses, is_enough = [], False
    for label, terms in zip((first, second), own, strict=True):
        whole = (label in _YES | _HAPPENED) - (label in _NO | _DID_NOT)
        if len(found := {whole} - {0} or {_sense(*term) for term in terms} - {0}) > 1:
            return None
        senses.append(sum(found))
        is_enough |= bool(whole) or any(word in _DEATH and not denied for word, denied in terms)
    if senses[0] != senses[1] and (is_enough or all(senses)):
        return int(senses[1] > senses[0])
    for place in (0, 1):
        if senses[place] >= 0 >= senses[1 - place] and _denies(own[1 - place], own[place]):
            return place
    return None


def choose_event(levels: Sequence[str], labels: Mapping[float, str], declared: Sequence[str]) -> tuple[int, bool]:
    """The event's position among two levels, and whether that is more than a guess.

    `labels` and `declared` are what the file says of the column. Many files have the codes 1 for yes and 2 for no, or
    1 for a case and 2 for a control. So only the codes 0 and 1 count for more than well-known words, and the order of
    any other codes is only a guess.
    """
    by_label = {label: code for code, label in labels_by_code(labels).items()}
    numbered = [found[1] if (found := _NUMBERED.fullmatch(level)) else level for level in levels]
    codes = [code_key(by_label.get(level, number)) for level, number in zip(levels, numbered, strict=True)]
    if set(answers := list(map(answer, levels))) == {False, True}:
        return answers.index(True), True
    if set(codes) == {"0", "1"}:
        return codes.index("1"), True
    if (place := _by_words(*map(_word, levels))) is not None:
        return place, True
    if by_label.keys() >= set(levels):
        return codes.index(ordered(codes)[1]), False
    if declared and ordered(levels, declared) != ordered(levels):
        return list(levels).index(ordered(levels, declared)[1]), by_label.keys().isdisjoint(levels)
    folded = list(map(fold, levels))
    return (1 if folded[0] == folded[1] else folded.index(ordered(folded)[1])), False
