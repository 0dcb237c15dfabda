"""How many automatically answered questions give one chosen person's value away. It times nothing, and is seeded.

The network has three sites of 100 made-up people each. tests/support/differencing.py has the analyst's strategies.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from harness import figure, finish, target

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from support.differencing import STRATEGIES, Aim, Search

PEOPLE, ATTEMPTS = 30, 6


def aimed(search):
    frame = search.frame
    for strategy, plan in STRATEGIES.items():
        rows = np.flatnonzero(frame.bmi.isna()) if "missing" in strategy else range(0, len(frame), len(frame) // PEOPLE)
        possible, found = np.sum([search.attack(row, strategy, ATTEMPTS) for row in rows], axis=0)
        questions = len(plan(Aim(frame.iloc[0], np.random.default_rng(0))))
        figure(f"{strategy}, {questions} questions: {found} of {len(rows)} people, and {possible} without a ledger")
        if questions < 3 and "missing" not in strategy:
            target(f"{strategy}: people given away", found, at_most=0)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:

        def folders():
            return Path(tempfile.mkdtemp(dir=folder))

        aimed(Search(folders))
        strict = Search(folders, policy='missing = "hold"')
        found = sum(
            strict.attack(row, "a missing value", ATTEMPTS)[1] for row in np.flatnonzero(strict.frame.bmi.isna())
        )
        target('a missing value under missing = "hold": people given away', found, at_most=0)
        for seed in range(2):
            answered, others, spans = Search(folders, seed).blind(300)
            ending = "span somebody's row" if spans else "span no row"
            figure(f"at random: {answered} answered questions {ending}. {others} more were held or refused.")
    finish()
