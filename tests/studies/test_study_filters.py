"""--where in a study by rows, where it is part of the model and under the guards."""

import pandas as pd
import pytest
import statsmodels.formula.api as smf

from orthofit.client import InputError, create_study
from support.peers import CASES
from support.studies import assert_matches, people, pooled_fit, split, study

PEOPLE = people(450)
SITES = dict(zip("abc", split(PEOPLE), strict=True))
RARE = {name: CASES / "disclosure" / f"{name}.csv" for name in ("north", "east", "south")}


@pytest.mark.parametrize(
    ("formula", "where"),
    [
        ("y ~ center(age) + ward", "smoker == 1"),
        ("y ~ age + ward", "ward != 'east' and age > 40"),
        ("y ~ C(visits) + dose", "visits in [1, 2]"),
        ("y ~ I(age > 55)", "dose / w > 1"),
    ],
)
@pytest.mark.parametrize("min_cell", [0, 3])
@pytest.mark.sweep
def test_study_fits_the_rows_that_pass(formula, where, min_cell):
    tables = {owner: frame.assign(visits=frame.visits.clip(0, 3)) for owner, frame in SITES.items()}
    fit = pooled_fit(tables, formula=formula, where=where, min_cell=min_cell)
    expected = smf.ols(formula, pd.concat(tables.values()).query(where)).fit()
    assert_matches(fit.coefficients, fit.std_errors, expected, 1e-9)
    assert (fit.where, fit.rows_used, pooled_fit.warnings) == (where, expected.nobs, "")


@pytest.mark.parametrize("formula", ["y ~ age", "y ~ owner:age"])
def test_site_may_have_no_row_that_passes(formula):
    tables = SITES | {"d": SITES["a"].query("ward != 'west'")}
    fit = pooled_fit(tables, formula=formula, where="ward == 'west'", owner_effects=True)
    pooled = pd.concat(frame.assign(owner=owner) for owner, frame in SITES.items()).query("ward == 'west'")
    assert_matches(fit.coefficients, fit.std_errors, smf.ols(formula + " + owner", pooled).fit(), 1e-9)


def test_filter_chooses_two_of_a_targets_values():
    fit = pooled_fit(SITES, formula="ward ~ age", family="binomial", where="ward != 'north'", event="east")
    rows = PEOPLE.query("ward != 'north'").assign(east=lambda frame: (frame.ward == "east") * 1)
    assert_matches(fit.coefficients, fit.std_errors, smf.logit("east ~ age", rows).fit(disp=0), 1e-7)
    assert fit.events == rows.east.sum()


@pytest.mark.parametrize(
    "where",
    [
        "age == 50",
        "age != 50",
        "age < 94",
        "age < 50 or age > 50 and hiv == 0",
        "age <= 50 and (age < 50 or sbp > 180)",
        "abs(age - 50) > 0.5 or sbp > 180",
        "sbp * (age == 50) < 150",
    ],
)
def test_filter_that_sets_one_person_apart_is_refused_before_any_sum_of_values(where):
    circle = study(RARE, formula="sbp ~ hiv", where=where)
    assert (len(circle.errors), circle.sent("sum of squares"), circle.sent("counts of rows")) == (3, False, False)


def test_filter_cannot_aim_a_hello_at_one_person():
    def first_messages(**model):
        circle = study(RARE, formula="sbp ~ C(stage) + C(hiv)", **model)
        return [words.split("; the levels")[1:3] for (step, _), words in circle.words.items() if step == 1]

    aimed, plain = first_messages(where="age == 50"), first_messages()
    assert [[each.partition(";")[0] for each in seat] for seat in aimed] == [
        [each.partition(";")[0] for each in seat] for seat in plain
    ]
    assert all(len(seat) == 2 for seat in plain)


@pytest.mark.parametrize("formula", ["y ~ age", "y ~ ward"])
def test_filter_that_no_row_passes_is_named(formula):
    assert "passes --where" in study(SITES, formula=formula, where="age > 200", min_cell=0).errors[0]


def test_misspelt_word_in_a_filter_draws_a_warning():
    pooled_fit(SITES, formula="y ~ age", where="ward != 'wset'")
    assert '"wset", which is not a common value at any owner' in pooled_fit.warnings


def test_consent_shows_the_filter_and_marks_a_free_form_one(command, tmp_path):
    PEOPLE.to_csv(tmp_path / "a.csv", index=False)
    for where, is_free in {"age > 40": False, "dose / w > 1": True}.items():
        command("study", "create", tmp_path / str(is_free), "--owners", "a,b", "--formula", "y ~ age", "--where", where)
        screen = command("study", "join", tmp_path / str(is_free) / "a.invite", tmp_path / "a.csv").stderr
        assert (f"on the rows where {where}" in screen, "FREE-FORM" in screen) == (True, is_free)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"where": "age = 1"}, "must be a condition"),
        ({"where": "open('x')"}, "is not allowed"),
        ({"where": " or ".join(f"age == {k}" for k in range(13))}, "12 times at most"),
        ({"where": "age > 1", "split": "columns"}, "Give --where to `study join`"),
    ],
)
def test_faulty_filter_is_refused_before_anyone_is_invited(cluster, tmp_path, options, words):
    with pytest.raises(InputError, match=words):
        create_study(tmp_path / "study", ["a", "b"], "y", master=cluster, **options)
    assert not (tmp_path / "study").exists()
