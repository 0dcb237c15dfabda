"""The other seats use a decision of the first only if it follows from the pooled sums, to within rounding."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from orthofit.client.studies.protocol.requests import Decide
from support import nist
from support.studies import jostle, people, pooled_fit, split, study

PEOPLE = people()
SEPARATED = PEOPLE.assign(ill=PEOPLE.ill.where(PEOPLE.ward != "west", 1))
LINEAR, LOGISTIC = {"formula": "y ~ age + dose + ward"}, {"formula": "ill ~ age + dose + ward", "family": "binomial"}


def altering(words, field, change, skip=0):
    """Makes a first seat that changes one field of one decision, after `skip` honest ones of that kind."""

    def run(program):
        reply, left = None, skip

        def compute(honest):
            nonlocal left
            decision = honest()
            left -= getattr(decision, field) is not None
            changed = left == -1 and getattr(decision, field) is not None
            return decision.model_copy(update={field: change(getattr(decision, field))}) if changed else decision

        while True:
            request = program.send(reply)
            if isinstance(request, Decide) and words in request.words:
                request = replace(request, compute=lambda honest=request.compute: compute(honest))
            reply = yield request

    return run


def nudged(array):
    changed = np.array(array)
    changed.flat[-1] += 1e-3 * max(1, abs(changed.flat[-1]))
    return changed


@pytest.mark.parametrize(
    ("frame", "model", "words", "field", "change", "skip"),
    [
        (PEOPLE, LINEAR, "how to whiten", "triangle", nudged, 0),
        (PEOPLE, LINEAR, "how to whiten", "triangle", lambda given: np.eye(len(given)), 0),
        (PEOPLE, LINEAR, "how to whiten", "triangle", lambda given: given + np.eye(6, k=-1) / 1e9, 0),
        (PEOPLE, LINEAR, "how to whiten", "triangle", lambda given: given * np.nan, 0),
        (PEOPLE, LINEAR | {"robust": True}, "the coefficients", "whitened_x", nudged, 0),
        (PEOPLE, LINEAR | {"robust": True}, "the coefficients", "squares", lambda given: given / 2, 0),
        (PEOPLE, LINEAR | {"errors": "HC3"}, "the coefficients", "inverse", lambda given: 1.01 * given, 0),
        (PEOPLE, LOGISTIC, "the coordinates", "whitener", nudged, 0),
        (PEOPLE, LOGISTIC, "the coordinates", "kept", lambda given: given[::-1], 0),
        (PEOPLE, LOGISTIC, "the next point", "step", lambda given: given + 30 * np.eye(5)[1], 0),
        (PEOPLE, LOGISTIC, "the next point", "step", nudged, 2),
        (PEOPLE, LOGISTIC, "the next point", "origin", nudged, 1),
        (PEOPLE, LOGISTIC, "the next point", "loss", lambda given: 0.0, 1),
        (PEOPLE, LOGISTIC | {"robust": True}, "the next point", "last", lambda given: True, 0),
        (PEOPLE, LOGISTIC | {"errors": "HC3"}, "the Hessian's inverse", "root", lambda given: 1.01 * given, 0),
        (SEPARATED, LOGISTIC, "the next point", "flat", lambda given: np.eye(5)[:, [1]], 0),
        (SEPARATED, LOGISTIC, "the next point", "step", lambda given: given + 0.5 * np.eye(5)[1], 22),
    ],
)
@pytest.mark.sweep
def test_decision_of_the_first_seats_own_choosing_is_refused_before_any_sum_at_it(
    frame, model, words, field, change, skip
):
    circle = study(split(frame), first_seat=altering(words, field, change, skip), **model)
    assert ["does not follow from the pooled sums" in error for error in circle.errors[1:]] == [True] * 2
    step = max(step for step, seat in circle.posted if seat == 2)
    assert (words in circle.words[step, 1], [circle.posted[step, seat].ending for seat in (2, 3)]) == (
        True,
        ["refusal"] * 2,
    )


@pytest.mark.parametrize("name", nist.FLOORS)
@pytest.mark.sweep
def test_seats_that_differ_in_the_last_bit_accept_each_other_on_nists_sets(shared_data, monkeypatch, name):
    reference = nist.load(shared_data, name)
    frame = pd.DataFrame(reference.features).add_prefix("x").assign(y=reference.target)
    jostle(monkeypatch, np.random.default_rng(0))
    found = pooled_fit(split(frame), "y", intercept=reference.intercept, min_cell=0, errors="HC3")
    assert nist.digits(list(found.coefficients.values()), reference.coefficients) >= nist.FLOORS[name] - 0.5


@pytest.mark.parametrize(
    "model",
    [
        {},
        {"errors": "HC3"},
        {"ridge": 1e-6},
        {"formula": "ill ~ age + near + twin + ward"},
        {"formula": "visits ~ poly(age, 7, raw=True) + ward", "family": "poisson", "errors": "HC2"},
    ],
    ids=str,
)
@pytest.mark.parametrize("frame", [PEOPLE, SEPARATED], ids=["mixed", "separated"])
@pytest.mark.sweep
def test_they_also_accept_each_others_newton_steps(monkeypatch, frame, model):
    sites = split(frame.assign(near=frame.age + 1e-9 * frame.dose, twin=frame.age + 3e-12 * frame.w))
    expected = pooled_fit(sites, min_cell=0, **LOGISTIC | model)
    jostle(monkeypatch, np.random.default_rng(0))
    assert pooled_fit(sites, min_cell=0, **LOGISTIC | model).deviance == pytest.approx(expected.deviance, rel=1e-4)
