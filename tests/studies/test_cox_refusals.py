"""What a Cox model refuses, and what never leaves a site."""

import re

import numpy as np
import pytest
from cox_support import by_site, patients

from orthofit.client import InputError
from orthofit.client.inputs.choices import check_combination
from orthofit.client.inputs.reading import read_options
from orthofit.client.inputs.tables import ModelSpec
from orthofit.client.studies.analyses.interface import Seating
from orthofit.client.studies.analyses.regression import Regression
from orthofit.client.studies.creating import study_model
from orthofit.client.studies.protocol import integers
from orthofit.client.studies.protocol.requests import Decide, Refusal, Sum
from orthofit.client.studies.rows.coordinates import Coordinates
from orthofit.common import wire
from support.studies import pooled_fit, study

FRAME = patients()
MODEL = "Surv(time, died) ~ age + smoker + ward"
FIRST = FRAME.index == 0


def analysis(formula=MODEL, owner_effects=False, **flags):
    return Regression(study_model(ModelSpec(formula=formula, **flags), (), owner_effects))


def prepare(frame, formula):
    return analysis(formula).prepare(frame, read_options({}), Seating(["north", "south", "west"], 1, 3))


def refusal(frame, formula=MODEL, **flags):
    """The study, after checking that it has ended at every seat."""
    circle = study(by_site(frame), formula=formula, **flags)
    assert len(circle.errors) == 3
    return circle


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ({"family": "binomial"}, "cannot have --family binomial"),
        ({"lasso": 0.1}, "--lasso is for least squares"),
        ({"ridge": "auto"}, "--ridge auto is for least squares"),
        ({"errors": "HC3"}, "Use --robust"),
        ({"intercept": False}, "no intercept to leave out"),
        ({"owner_effects": True}, "its own baseline hazard"),
        ({"target": "died"}, "leave --target out"),
        ({"formula": "Surv(time, died) ~ 1"}, "ask survival"),
        ({"formula": "Surv(time) ~ age"}, "needs a time and an event"),
        ({"formula": "Surv(time, time) ~ age"}, "both the event and a time"),
        ({"formula": "Surv(time, died, type='left') ~ age"}, "only right censoring"),
        ({"formula": "Surv(time, died) + age ~ age"}, "one Surv() and no more"),
        ({"formula": "Surv(center(time), died) ~ age"}, "takes columns, arithmetic and comparisons"),
        ({"formula": "Surv(time, died) ~ age:strata(ward)"}, "cannot be part of an interaction"),
        ({"formula": "Surv(time, died) ~ age + strata(age > 50)"}, "takes the names of columns"),
        ({"formula": "Surv(time, died) ~ age + cluster(family)"}, "with --cluster"),
        ({"formula": "time ~ age + strata(ward)"}, "needs Surv()"),
        ({"formula": "time ~ age", "family": "cox"}, "asked for by its formula"),
    ],
)
def test_model_that_cannot_be_fitted_is_refused_before_anyone_is_invited(flags, words):
    with pytest.raises(InputError, match=re.escape(words)):
        analysis(**flags)


@pytest.mark.parametrize("kind", ["fit", "steps", "columns"])
def test_other_kinds_of_fit_say_what_to_use(kind):
    with pytest.raises(InputError, match=r"Surv\(\).*ask fit.*study by rows"):
        check_combination(ModelSpec(formula=MODEL), kind)


@pytest.mark.parametrize(
    ("left", "words", "detail"),
    [
        ("Surv(odd, died)", 'the time "odd" is negative', "with -7.25"),
        ("Surv(log(month), died)", 'the time "log(month)" is not a finite number', "with -inf"),
        ("Surv(entry, time, died)", 'the stop "time" is not after the start "entry"', "row"),
        ("Surv(ward, died)", 'the time "ward" holds categories', ""),
        ("Surv(died, month)", 'the event "month" has more than two values', ""),
        ("Surv(time, died * 2)", "is neither 0 nor 1", "with 2"),
    ],
)
def test_faulty_time_or_event_is_named_to_all_and_its_row_only_to_its_owner(left, words, detail):
    with pytest.raises(Refusal) as caught:
        prepare(FRAME.assign(odd=FRAME.time.mask(FIRST, -7.25)), f"{left} ~ age")
    reason = caught.value.reason
    assert (words in reason, detail in str(caught.value), re.search(r"row \d|7\.25", reason)) == (True, True, None)


@pytest.mark.parametrize(
    ("died", "flags", "words"),
    [
        (0, {}, "there are no events"),
        ("alive", {}, "there are no events"),
        (FRAME.died + 1, {"where": "died == 1"}, "there are no events"),
        (FRAME.died + (FRAME.site == 2), {}, 'has "1", "2" at "site3", but "0", "1" at "site1", "site2"'),
        (FRAME.died.replace(0, np.nan), {}, "If a blank means no"),
    ],
)
def test_events_that_are_absent_or_coded_in_two_ways_end_the_study(died, flags, words):
    assert all(words in error for error in refusal(FRAME.assign(died=died), **flags).errors)


def test_model_whose_terms_are_all_constant_within_sites_says_so():
    assert "no term varies" in refusal(FRAME, "Surv(time, died) ~ site").errors[0]


@pytest.mark.parametrize(
    ("change", "formula", "words"),
    [
        ({"died": 1 * FIRST}, MODEL, 'rows stand apart from the rest in "died"'),
        ({"died": 1 * (FIRST | (FRAME.ward != FRAME.ward[0]))}, MODEL, 'events stand apart from the rest in "ward"'),
        (
            {"died": 1 * (FIRST | (FRAME.smoker != FRAME.smoker[0]))},
            MODEL,
            'events stand apart from the rest in "smoker"',
        ),
        ({"time": 5.0}, MODEL, "fewer than 3 risk sets"),
        ({"odd": FIRST}, f"{MODEL} + strata(odd)", 'stand apart from the rest in "strata(odd)"'),
        ({}, f"Surv(time + 99 * (age > {FRAME.age.nlargest(2).mean()}), died) ~ smoker", "stands out in"),
    ],
)
def test_guards_refuse_before_any_sum_of_values(change, formula, words):
    circle = refusal(FRAME.assign(**change), formula)
    assert (words in circle.errors[0], circle.sent("sum of squares")) == (True, False)


@pytest.mark.parametrize(
    ("left", "free"), [("time / 365.25", []), ("exit - entry", ["exit - entry"]), ("entry + 1, exit", ["entry + 1"])]
)
def test_arithmetic_that_can_reorder_the_times_is_free_form(left, free):
    with prepare(FRAME.assign(exit=FRAME.exit + 1), f"Surv({left}, died) ~ age") as share:
        assert [line for title, lines in share.screen() if "FREE" in title for line in lines[:-1]] == free


def test_owner_reads_that_it_is_a_cox_model_and_what_stays():
    assert analysis().describe()[0].startswith("Cox regression, with a baseline hazard for each owner")
    with prepare(FRAME, MODEL) as share:
        screen = " ".join(line for section in share.screen() for line in section.lines)
    assert ("No time leaves" in screen, "fewer than 3 events" in screen) == (True, True)


def test_strata_are_grouping_columns_unless_the_model_reads_their_values():
    asked = analysis("Surv(time, died) ~ age + strata(`the pair`, age) + strata(ward)", where="ward != 'east'")
    assert asked.grouping_columns() == ["the pair"]


def test_first_seat_cannot_choose_other_coordinates():
    def stretching(program):
        answer = None
        while True:
            request = program.send(answer)
            if isinstance(request, Decide) and "vary within risk sets" in request.words:
                own = request.compute()
                far = Coordinates(kept=own.kept, whitener=own.whitener * 100)
                request = Decide(request.words, request.kind, lambda far=far: far)
            answer = yield request

    circle = refusal(FRAME, first_seat=stretching)
    assert "the columns that vary within risk sets" in circle.errors[1]


def recording(frame, formula):
    """All that the seats show each other, and the first seat's own part of each sum, before it is padded."""
    parts = []

    def tapped(program):
        answer = None
        try:
            while True:
                answer = yield (request := program.send(answer))
                if isinstance(request, Sum):
                    parts.append((request.words, answer.own))
        except StopIteration as stop:
            return stop.value

    circle = study(by_site(frame), formula=formula, first_seat=tapped)
    assert circle.errors == []
    bodies = {place: wire.unpack(circle.seal.open(*place, each.sealed)) for place, each in circle.posted.items()}
    return [bodies[1, seat]["shown"] for seat in (1, 2, 3)], parts


@pytest.mark.parametrize("times", ["exit", "entry, exit"])
def test_only_the_sums_for_the_test_of_proportional_hazards_depend_on_more_than_the_order_of_the_times(times):
    """The entries have two common values, which a hello would show of any other column."""
    frame = FRAME.assign(entry=np.where(FRAME.entry > 10, 4321.5, 1234.5), exit=5000 + 100 * FRAME.month)
    formula = f"Surv({times}, died) ~ age + smoker + strata(ward)"
    shown, parts = recording(frame, formula)
    other_shown, other_parts = recording(frame.assign(entry=frame.entry**1.5, exit=frame.exit**1.5), formula)
    assert (shown, parts[:-1]) == (other_shown, other_parts[:-1])
    assert not re.search("4321|1234|east|north|west", repr(shown))
    (words, last), (_, other_last) = parts[-1], other_parts[-1]
    assert (last[:-8], len(last), "weighted by time" in words) == (other_last[:-8], 16, True)  # whatever the events
    timed = integers.to_fixed(last[-9:])
    ratios = np.concatenate([timed[2:5] / integers.to_fixed(last[:7])[3:], timed[5:] / timed[2:5]]) * 2**10
    assert not np.isclose(ratios[:, None], frame.exit.unique(), rtol=1e-6).any()


def test_sums_by_time_are_not_taken_if_they_would_show_one_event_time():
    circle = study(by_site(FRAME.assign(time=5.0)), formula=f"{MODEL} + strata(family)")
    assert (circle.errors, circle.sent("weighted by time")) == ([], False)


def test_very_late_event_withholds_the_test_but_not_the_fit():
    late = FRAME.index.isin([0, 1])
    fit = pooled_fit(by_site(FRAME.assign(time=FRAME.time.mask(late, 1e5), died=FRAME.died | late)), formula=MODEL)
    assert (fit.converged, fit.proportional_hazards, "is withheld" in pooled_fit.warnings) == (True, {}, True)
