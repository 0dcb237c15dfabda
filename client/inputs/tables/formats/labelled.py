"""Columns of numeric codes with labels, as Stata and SPSS have them, and R through its package haven."""

from collections import Counter
from collections.abc import Sequence

from orthofit.client.inputs.tables.dictionary import ways_to_mark
from orthofit.client.inputs.tables.names import as_argument, listed, quoted
from orthofit.client.inputs.tables.table import Table


class LabelledTable(Table):
    """A column whose values all have labels holds categories, in the order of their codes. Any other holds numbers."""

    def __init__(self, label: str, header: Sequence[str], size: int) -> None:
        super().__init__(label, header, size)
        self._label_notes: dict[str, str] = {}

    def add_labels(self, name: str, labels: dict[float, str], met: Sequence[float], has_others: bool) -> None:
        """`met` has the labelled codes that occur in the column, and `has_others` says whether any other value does."""
        self.value_labels[name] = labels = _distinct(labels)
        if not has_others:
            self.declared_levels[name] = [labels[code] for code in sorted(labels)]
        elif met:
            reading = f"and so holds numbers unless you give --categorical {as_argument(name)}"
            farthest = written(max(met, key=abs))
            self.warn_of_labels(name, {written(code): labels[code] for code in met}, reading, farthest)

    def warn_of_labels(self, name: str, labels: dict[str, str], reading: str, example: str) -> None:
        """Prepare the warning for a column with only some labels. `example` is the code to show with --na."""
        shown = listed([f"{code}: {text}" for code, text in labels.items()], 4)
        self._label_notes[name] = (
            f"column {quoted(name)} has labels for only some of its values ({shown}), {reading}. "
            f"If a code means missing, say so, as in {ways_to_mark(name, example)}"
        )

    def note_labels(self, names: Sequence[str]) -> None:
        """Give the warnings about those columns that are being read."""
        for name in names:
            if name in self._label_notes:
                self.note(self._label_notes[name])


def written(code: float) -> str:
    """A code with all of its digits."""
    return repr(float(code)).removesuffix(".0")


def _distinct(labels: dict[float, str]) -> dict[float, str]:
    """Two codes with one label are still two values."""
    counts = Counter(text.strip() for text in labels.values())
    return {
        code: text if text.strip() and counts[text.strip()] == 1 else f"{text} ({code:g})"
        for code, text in labels.items()
    }
