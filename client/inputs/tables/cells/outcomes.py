"""Which of two values is the one that happened: "yes" and not "no", "case" and not "control". No I/O."""

import re
from collections.abc import Mapping, Sequence

from orthofit.client.inputs.tables.names import fold

from .levels import code_key, labels_by_code, ordered


def _words(text: str) -> frozenset[str]:
    return frozenset(word.replace("_", " ") for word in text.split())


_YES = _words("yes y true ja oui si sí sì sim tak kyllä evet да 是 はい checked")
_NO = _words("no n false nein nee nej nei non não nao nie ei hayır нет 否 いいえ unchecked")
_HAPPENED = _words(
    "case cases event dead died death deceased expired fatal positive pos + present detected reactive abnormal "
    "malignant disease diseased sick ill infected affected exposed relapse relapsed recurrence recurred progression "
    "progressed readmitted responder response occurred ever default defaulted churned fraud"
)
_DID_NOT = _words(
    "control controls ctrl alive living survived survivor survival censored negative neg - absent normal benign "
    "healthy none never nil well"
)
# Words that say which is the event only beside each other, the event second. "F" may be false, or female.
_PAIRS = _words(
    "f/t n/j n/o n/s n/p a/d failure/success fail/pass failed/passed fail/success off/on out/in disagree/agree "
    "incorrect/correct wrong/right rejected/accepted denied/approved loss/win lost/won"
)
_NEGATION = re.compile(r"(no|not|non|never|without|did not|does not|un|in|dis) ?")
_NUMBERED = re.compile(r"\(?(\d+)\)? ?[-_.:=)]? ?(\D.*)")  # as in "1_yes" and "2. No"

_OPPOSITES = {"y": "N", "yes": "no", "true": "False", "1": "0", "x": "no", "checked": "unchecked", "ja": "nein"}


def _word(level: str) -> str:
    """The level without its case, its punctuation and any code in front."""
    text = numbered[2] if (numbered := _NUMBERED.fullmatch(level)) else level
    return fold(re.sub(r"(?<=\w)[-_](?=\w)", " ", text)).rstrip(".")


def answer(level: str) -> bool | None:
    """True for a word that means yes, False for one that means no, and None for any other."""
    return True if _word(level) in _YES else False if _word(level) in _NO else None


def says_it_happened(level: str) -> bool:
    return _word(level) in _YES | _HAPPENED


def word_for_no(level: str) -> str | None:
    """If `level` is how a form marks a box as ticked: what an empty box would be called."""
    return _OPPOSITES.get(fold(level))


def _by_words(first: str, second: str) -> int | None:
    if f"{first}/{second}" in _PAIRS or f"{second}/{first}" in _PAIRS:
        return int(f"{first}/{second}" in _PAIRS)
    senses = [(word in _YES | _HAPPENED) - (word in _NO | _DID_NOT) for word in (first, second)]
    if senses[0] != senses[1]:
        return int(senses[1] > senses[0])
    for place, (negative, positive) in enumerate([(second, first), (first, second)]):
        if any(_NEGATION.fullmatch(negative.removesuffix(stem)) for stem in (positive, positive.removeprefix("with "))):
            return place
    return None


def choose_event(levels: Sequence[str], labels: Mapping[float, str], declared: Sequence[str]) -> tuple[int, bool]:
    """The event's position among two levels, and whether anything but their order says so.

    `labels` and `declared` are what the file says of the column. Many files have the codes 1 for yes and 2 for no, or
    1 for a case and 2 for a control. So only the codes 0 and 1 count for more than well-known words.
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
    if declared and ordered(levels, declared) != ordered(levels):
        return list(levels).index(ordered(levels, declared)[1]), True
    folded = list(map(fold, levels))
    return (1 if folded[0] == folded[1] else folded.index(ordered(folded)[1])), bool(labels)
