"""An analyst who tries to learn one person's `secret` from questions that are answered without a steward.

The analyst knows every other value of every person, and so can aim each question and avoid most holds. A fit of
`secret` gives its sum over each of the fit's cells. So an attempt succeeds if those sets span the person's row, which
is worked out here with pandas and NumPy, and without the ledger.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from orthofit.client.inputs.reading import read_options
from orthofit.client.inputs.tables.kept import KeptTable

from .ledgers import Sites
from .studies import split

ROWS, NUMBERS, CATEGORIES = 300, ("age", "weight"), ("sex", "smoker", "ward")


def made_up_people(seed=0):
    rng = np.random.default_rng(seed)
    numbers = {
        "age": rng.integers(20, 90, ROWS),
        "weight": rng.integers(50, 120, ROWS),
        "secret": rng.normal(size=ROWS),
    }
    categories = {"sex": ["f", "m"], "smoker": ["no", "yes"], "ward": ["a", "b", "c"]}
    frame = pd.DataFrame(numbers | {name: rng.choice(levels, ROWS) for name, levels in categories.items()})
    return frame.assign(bmi=np.where(rng.random(ROWS) < 0.02, np.nan, rng.normal(26, 4, ROWS)))


@dataclass(frozen=True)
class Question:
    """The `conditions` are crossed in one term. With `needs_bmi`, that column is a term too."""

    where: str | None = None
    conditions: tuple = ()
    needs_bmi: bool = False

    def formula(self):
        terms = [" * ".join(f"I({each})" for each in self.conditions), "bmi" * self.needs_bmi]
        return f"secret ~ {' + '.join(filter(None, terms)) or 1}"

    def sets(self, frame):
        cells = [frame.eval(self.where or "age > 0") & (frame.bmi.notna() | (not self.needs_bmi))]
        for condition in map(frame.eval, self.conditions):
            cells = [cell & side for cell in cells for side in (condition, ~condition)]
        return [cell.to_numpy(float) for cell in cells]


def spanned_rows(frame, questions):
    return _spanned([each for question in questions for each in question.sets(frame)])


def _spanned(sets):
    """The rows whose indicator is a combination of the sets, as their leverage of 1 shows."""
    _, sizes, directions = np.linalg.svd(np.reshape(sets, (-1, ROWS)), full_matrices=False)
    return np.flatnonzero(np.square(directions[sizes > 1e-8]).sum(axis=0) > 1 - 1e-8)


class Aim:
    """Conditions around one person, drawn anew for each attempt."""

    def __init__(self, person, rng):
        (first, second), (kind, other, _) = rng.permutation(NUMBERS), rng.permutation(CATEGORIES)
        sign = rng.choice(["<", ">"])
        self.without, self.with_ = (f"{first} {sign}{equal} {person[first]}" for equal in ("", "="))
        self.narrow, self.wide = (f"{second} {sign}{equal} {person[second]}" for equal in ("", "="))
        self.group, self.subgroup = (f"{name} == '{person[name]}'" for name in (kind, other))
        self.person = f"age == {person.age} and weight == {person.weight}"


STRATEGIES = {
    "two filters, one year or kilogram apart": lambda aim: [
        Question(f"{aim.group} and {each}") for each in (aim.without, aim.with_)
    ],
    "a filter and a term": lambda aim: [Question(aim.group, (aim.without,)), Question(f"{aim.group} and {aim.with_}")],
    "two halves and the whole, with the person left out of one half": lambda aim: [
        Question(f"{aim.group} and not ({aim.person})"),
        Question(f"not {aim.group}"),
        Question(),
    ],
    "a tracker: the person added to each half in turn": lambda aim: [
        Question(f"{aim.group} or {aim.person}"),
        Question(f"not {aim.group} or {aim.person}"),
        Question(),
    ],
    "a cut-off that moves within one group": lambda aim: [
        Question(f"{aim.group} and {aim.with_}"),
        Question(f"not {aim.group} and {aim.without}"),
        Question(aim.without),
    ],
    "the same, with the cut-off as a term": lambda aim: [
        Question(aim.group, (aim.with_,)),
        Question(f"not {aim.group}", (aim.without,)),
        Question(None, (aim.without,)),
    ],
    "four corners of two cut-offs": lambda aim: [
        Question(f"{one} and {two}") for one in (aim.without, aim.with_) for two in (aim.narrow, aim.wide)
    ],
    "a missing value": lambda aim: [Question(f"{aim.group} and {aim.with_}", (), needs) for needs in (False, True)],
}


class Search:
    def __init__(self, folders, seed=0, policy=""):
        """`folders` gives a new one for each network."""
        self.frame, self._folders, self._rng, self._policy = (
            made_up_people(),
            folders,
            np.random.default_rng(seed),
            policy,
        )
        self._tables = {f"site{at}": KeptTable(each, read_options({})) for at, each in enumerate(split(self.frame))}

    def _network(self):
        return Sites(self._folders(), self._tables, self._policy)

    def attack(self, row, strategy, attempts):
        """Whether some attempt's sets span the row, and whether a new network answered all of one such attempt."""
        aims = (STRATEGIES[strategy](Aim(self.frame.iloc[row], self._rng)) for _ in range(20))
        plans = [each for each in dict.fromkeys(map(tuple, aims)) if row in spanned_rows(self.frame, each)][:attempts]
        for plan in plans:
            with self._network() as sites:
                asked = (plan[at] for at in self._rng.permutation(len(plan)))
                if all(sites.fit(each.formula(), each.where).state == "answered" for each in asked):
                    return True, True
        return bool(plans), False

    def blind(self, most):
        """Ask at random, until the answered sets span some row.

        Returns the questions answered and the others by then.
        """
        answered, sets = 0, []
        with self._network() as sites:
            while sites.asked < most and not len(_spanned(sets)):
                aim = Aim(self.frame.iloc[self._rng.integers(ROWS)], self._rng)
                first, second, third = self._rng.permutation([aim.with_, aim.narrow, aim.group, aim.subgroup])[:3]
                where = self._rng.choice(np.array([None, first, f"{first} and {third}", f"{first} or {third}"]))
                question = Question(where, (second,))
                if sites.fit(question.formula(), where).state == "answered":
                    answered, sets = answered + 1, sets + question.sets(self.frame)
            return answered, sites.asked - answered, bool(len(_spanned(sets)))
