"""Random models get no row past the guards. benchmarks/guards.py makes the same audit of 2,000."""

import numpy as np
import pytest

from support.guard_audit import CROSS_PRODUCTS, audit
from support.odd_models import odd_model
from support.studies import people, split

PEOPLE = people(300).assign(age=lambda frame: frame.age.round().replace(50, 52))


def with_values(rows, frame=PEOPLE, **values):
    frame = frame.copy()
    frame.loc[rows, list(values)] = list(values.values())
    return split(frame)


@pytest.mark.long
def test_random_models_end_cleanly_and_single_nobody_out():
    passed = []
    for case in map(odd_model, range(20, 70)):
        found = audit(case.tables, **case.model)
        assert found.verdict != "fault", f"{case}: {found.reason}"
        assert "leak" not in found.exposures, f"{case}: {found.exposures}"
        passed += [(case.model["family"], found.plain)] * (found.verdict == "passed")
    assert len(set(passed)) == 6  # plain and free-form, in each family


def test_audit_finds_leaks_in_random_models_once_the_guards_are_off():
    cases = map(odd_model, range(40))
    assert any("leak" in audit(case.tables, min_cell=0, **case.model).exposures for case in cases)


def test_audit_names_the_row_and_those_who_could_see_it():
    found = audit(with_values([105], age=50), formula="y ~ I(age >= 50) + I(age >= 51)", min_cell=0)
    seen = [(each.where, each.recipient, each.owner, each.row) for each in found.exposures["leak"]]
    assert seen == [(CROSS_PRODUCTS, 0, 1, 5), (CROSS_PRODUCTS, 2, 1, 5)]


@pytest.mark.parametrize(
    ("formula", "usual", "rows", "weight"),
    [
        ("y ~ dose", 1.0, [5], 1.5),  # the sum of the weights, less the number of rows
        ("y ~ dose", PEOPLE.w / 100 + 1, [5], 50),
        ("y ~ center(dose)", 1.0, [5], 0),  # the sum for the centre, less the weighted one
        ("y ~ center(dose)", 1.0, [5, 6], 0),
    ],
)
def test_unusual_weight_is_refused(formula, usual, rows, weight):
    sites = with_values(rows, PEOPLE.assign(w=usual), w=weight)
    assert "leak" in audit(sites, formula=formula, weights="w", min_cell=0).exposures
    assert "one of its rows stands out" in audit(sites, formula=formula, weights="w").reason


def test_weight_that_could_only_be_guessed_from_the_sum_draws_a_warning():
    usual = PEOPLE.assign(w=PEOPLE.w / 100 + 1)
    found = [audit(with_values([5], usual, w=weight), formula="y ~ dose", weights="w") for weight in (1.02, 4)]
    assert [(each.verdict, each.warned) for each in found] == [("passed", False), ("passed", True)]


def test_weights_that_differ_in_two_rows_are_refused():
    found = audit(with_values([5, 6], PEOPLE.assign(w=1.0), w=1.5), formula="y ~ dose", weights="w")
    assert 'fewer than 3 rows stand apart from the rest in "w"' in found.reason


@pytest.mark.parametrize(
    ("mark", "rows", "reason"),
    [("maximum(0, 1 - abs(age - 50))", [5], "one of its rows stands out"), ("(age == 50)", [5, 6], "fewer than 3")],
)
def test_value_of_weight_zero_cannot_ride_in_the_low_digits_of_a_centre(mark, rows, reason):
    model = {"formula": f"y ~ center(age + dose * {mark} / 1000)", "weights": "smoker"}
    assert reason in audit(with_values(rows, age=50, smoker=0, dose=3), **model).reason


def test_many_weights_of_zero_pass_beside_a_centre():
    assert audit(split(PEOPLE), formula="y ~ center(dose * (age > 50))", weights="smoker").verdict == "passed"


@pytest.mark.parametrize("formula", ["y ~ age + dose + w", "y ~ age + dose + w + smoker - 1"])
def test_seat_with_five_rows_for_each_coefficient_warns_of_its_outlier(formula):
    frame = PEOPLE.assign(dose=np.where(PEOPLE.index == 0, 1000, PEOPLE.dose))
    for own, excuse in ((20, "warned"), (19, "too small")):
        found = audit([frame[:own], frame[100:200], frame[200:]], formula=formula)
        assert list(found.exposures) == [excuse]


@pytest.mark.parametrize("formula", ["y ~ ward + age:I(ward == 'east')", "y ~ tanh(dose / smoker)"])
def test_text_beside_its_comparison_and_a_piece_that_is_infinite_are_no_faults(formula):
    found = audit(split(PEOPLE.assign(dose=PEOPLE.dose / 10)), formula=formula)
    assert found.verdict == "passed", found.reason
