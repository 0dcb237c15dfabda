"""The guards refuse a study whose sums would single someone out, and they do so before those sums leave."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from orthofit.client import InputError
from orthofit.client.studies.guards.clipped import count_seats, find_thin
from orthofit.client.studies.protocol.requests import Refusal, agree
from orthofit.client.studies.rows.earlier_guards import TwoValues, check_two_values
from support.studies import Circle, people, split, study

PEOPLE = people()[["age", "dose", "smoker", "ward", "w", "y"]]


def with_rare(column, rare, counts, usual=None):
    """Three sites, at which `column` is `rare` in this many rows each."""
    sites = [site.assign(**{column: usual}) if usual is not None else site.copy() for site in split(PEOPLE)]
    for site, count in zip(sites, counts, strict=True):
        site.loc[site.index[:count], column] = rare
    return sites


def assert_refused(circle, name):
    assert [re.search('(from the rest|stands out) in "(.*?)", so', error)[2] for error in circle.errors] == [name] * 3
    assert not circle.sent("cross-products" if "center" in name else "sum of squares")


@pytest.mark.parametrize("level", ["zone", "annex"], ids=["with a column", "the reference, which has none"])
def test_level_with_five_rows_at_one_owner_and_one_among_the_rest_is_refused_by_all(level):
    circle = study(with_rare("ward", level, [5, 1, 0]), "y")
    assert_refused(circle, "ward")
    assert [level in error for error in circle.errors] == [False, True, False]  # only where it is one's own


@pytest.mark.parametrize("counts", [[5, 0, 0], [5, 3, 0], [3, 2, 1], [2, 2, 2]])
def test_level_passes_if_the_others_hold_none_or_enough(counts):
    circle = study(with_rare("ward", "zone", counts), "y")
    assert circle.errors == []
    assert circle.sent("cross-products")


@pytest.mark.parametrize(("usual", "rare"), [(0.0, 1.0), (1.0, 0.0), (1.0, 2.0), (-0.1, 1e-7)])
@pytest.mark.parametrize("column", ["smoker", "y"])
@pytest.mark.sweep
def test_two_valued_column_or_target_is_guarded_however_it_is_coded(column, usual, rare):
    assert_refused(study(with_rare(column, rare, [5, 1, 1], usual), "y"), column)
    assert study(with_rare(column, rare, [5, 2, 1], usual), "y").errors == []


def test_two_values_that_no_one_site_has_both_of_are_guarded():
    a, b, c = split(PEOPLE)
    assert_refused(study([a.assign(smoker=1), b.assign(smoker=1), c[:2].assign(smoker=2)], "y"), "smoker")


@pytest.mark.parametrize(
    ("term", "name"),
    [
        ("I(id == 300)", "I(id == 300)"),
        ("I((id == 300) * age + (id == 301) * dose)", "I((id == 300) * age + (id == 301) * dose)"),
        ("I(center(id) > 298)", "I(center(id) > 298)"),
        ("I(id < 301):I(id > 299)", "I(id < 301):I(id > 299)"),
    ],
)
def test_formula_that_picks_out_a_person_is_refused(term, name):
    assert_refused(study(split(PEOPLE.assign(id=PEOPLE.index)), formula=f"y ~ {term}"), name)


def test_rows_of_weight_zero_hide_nobody():
    sites = with_rare("ward", "zone", [5, 5, 0])
    sites[1].loc[sites[1].index[:5], "w"] = [0, 0, 0, 1, 1]
    assert_refused(study(sites, "y", weights="w"), "ward")


def test_others_need_three_rows_for_each_coefficient_before_any_value_is_summed():
    a, b, c = split(PEOPLE)
    circle = study([a, b[:4], c[:4]], formula="y ~ age + center(dose)")
    assert ["fewer than 3 rows for each of the 3 coefficients" in error for error in circle.errors] == [True] * 3
    assert not circle.sent("share of the sums")
    assert not circle.sent("sum of squares")
    assert study([a, b[:4], c[:5]], formula="y ~ age + center(dose)").errors == []


def test_strictest_seat_sets_the_guards_for_all():
    sites = with_rare("ward", "zone", [9, 4, 0])
    assert study(sites, "y", min_cell=[0, 3, 0]).errors == []
    assert "fewer than 5 rows" in study(sites, "y", min_cell=[0, 0, 5]).errors[0]
    assert study(with_rare("ward", "zone", [5, 1, 0]), "y", min_cell=0).errors == []


@pytest.mark.parametrize(
    "model", [{"target": "y"}, {"target": "y", "categorical": ["name"]}, {"formula": "y ~ C(name)"}]
)
def test_no_invitation_makes_a_column_of_names_leave(model):
    with pytest.raises(InputError, match=r'"name" .* looks like an identifier.*Nothing has been sent'):
        study(split(PEOPLE.assign(name=[f"person {row}" for row in PEOPLE.index])), **model)


def test_every_combination_of_two_valued_columns_in_a_product_is_a_cell():
    sites = [site.assign(ill=np.where(site.smoker, site.dose < 3, 1)) for site in split(PEOPLE)]
    sites[1].loc[sites[1].index[0], ["smoker", "ill"]] = 0
    assert study(sites, formula="y ~ smoker + ill").errors == []
    assert_refused(study(sites, formula="y ~ smoker * ill"), "smoker:ill")


def test_small_site_is_covered_in_a_curve_by_two_others_and_not_by_one():
    a, b, c = split(PEOPLE)
    assert study([a, b, c[:3]], formula="y ~ poly(age, 2)").errors == []
    small = [c[start : start + 3] for start in range(0, 12, 3)]
    for sites, degree in [([a, *small], 2), ([a, b, c[:3]], 5)]:
        errors = study(sites, formula=f"y ~ poly(age, {degree})").errors
        assert ["Use fewer powers" in error for error in errors] == [True] * len(sites)


def test_plain_outlier_warns_its_own_site_alone_but_a_rare_level_does_not():
    circle = study(with_rare("dose", 500.0, [0, 1, 0]), formula="y ~ age + dose")
    warned = [[note for note in notes if "stands out" in note] for notes in circle.notes.values()]
    assert (circle.errors, [len(each) for each in warned]) == ([], [0, 1, 0])
    assert warned[1][0].startswith("row 1 of ")
    sites = with_rare("ward", "zone", [5, 1, 3])
    assert not any(study(sites, formula="y ~ age + ward").notes.values())
    assert [bool(notes) for notes in study(sites, formula="y ~ age * ward").notes.values()][1]


def test_tiny_site_shows_no_count_where_two_others_have_enough():
    a, b, c = split(PEOPLE)
    circle = study([a, b, c[:1]], "y")
    assert (circle.errors, circle.sent("if it is small"), circle.sent("counts under")) == ([], False, False)
    circle = study([a, c[:1]], "y")
    assert ("3 rows for each" in circle.errors[0], circle.sent("counts under")) == (True, False)


@given(st.lists(st.integers(0, 7), min_size=2, max_size=5), st.integers(1, 6), st.booleans())
def test_clipped_counts_give_the_rule_for_every_recipient(counts, enough, may_be_empty):
    def program(count):
        yield from agree("hello")
        with_enough = yield from count_seats("enough", lambda: np.array([count >= enough]))
        return (yield from find_thin("few", lambda: np.array([count]), with_enough, enough, len(counts), may_be_empty))

    others = [sum(counts) - own for own in counts]
    expected = any(rows < enough and (rows > 0 or not may_be_empty) for rows in others)
    assert [seat.result.tolist() for seat in Circle(list(map(program, counts))).run().seats] == [[expected]] * len(
        counts
    )


@pytest.mark.parametrize(
    ("sites", "model"),
    [
        ([200, 200, 200], {"formula": "y ~ age + ward"}),
        ([300, 300], {"formula": "y ~ center(age) * ward", "weights": "w", "robust": True}),
        ([400, 8, 8, 8], {"formula": "I(y > 0) ~ age + smoker + ward", "family": "binomial", "cluster": ("dose",)}),
        ([400, 7, 7, 7], {"formula": "y ~ age + dose + w + smoker"}),
    ],
)
@pytest.mark.sweep
def test_guards_take_at_most_one_step_more_than_those_of_version_3(sites, model):
    sites = [PEOPLE[stop - rows : stop] for rows, stop in zip(sites, np.cumsum(sites), strict=True)]
    earlier, now = (study(sites, version=version, **model) for version in (3, 4))
    assert (earlier.errors, now.errors) == ([], [])
    assert now.seats[0].step <= earlier.seats[0].step + 1


values = st.floats(allow_nan=False, allow_infinity=False, width=32)


@given(
    st.lists(st.lists(st.integers(0, 2), max_size=90), min_size=1, max_size=3), st.sets(values, min_size=3, max_size=3)
)
def test_power_sums_refuse_exactly_the_two_valued_columns_with_a_rare_value(sites, pool):
    pool, total = np.array(sorted(pool)), np.zeros(4, object)
    for codes in sites:
        own = TwoValues(1)
        own.add(0, pool[codes])
        total += np.array(own.power_sums(), object)
    counts = np.unique(np.concatenate(sites), return_counts=True)[1]
    if len(counts) == 2 and counts.min() < 4:
        with pytest.raises(Refusal):
            check_two_values(int(counts.sum()), ["x"], list(total), 4)
    else:
        check_two_values(int(counts.sum()), ["x"], list(total), 4)


@pytest.mark.parametrize("hiding", [{"where": "mark == 0"}, {"weights": "kept"}], ids=["a filter", "a weight"])
def test_computed_level_never_carries_the_value_of_a_row_that_the_model_leaves_out(hiding):
    sites = [site.assign(kept=1 - site.mark) for site in with_rare("mark", 1, [0, 1, 0], usual=0)]
    sites[1].loc[sites[1].mark == 1, "dose"] = 187.3
    circle = study(sites, formula="y ~ C(dose * mark)", **hiding)
    assert ['"C(dose * mark)"' in error for error in circle.errors] == [True] * 3
    assert not circle.sent("187.3")


@pytest.mark.parametrize(
    "terms",
    [
        "I((years >= 80) & (smoker == 1)) + I((years >= 81) & (smoker == 1))",
        "smoker * I(years >= 80) + smoker * I(years >= 81)",
    ],
)
@pytest.mark.parametrize(("eighty", "passes"), [([0, 1, 0], False), ([3, 3, 3], True)])
@pytest.mark.sweep
def test_two_cuts_on_a_column_make_cells_within_what_both_are_crossed_with(terms, eighty, passes):
    sites = [site.assign(years=np.resize([50, 50, 80, 90], len(site))) for site in split(PEOPLE)]
    for site, count in zip(sites, eighty, strict=True):
        site.loc[site.years == 80, "smoker"] = (np.arange((site.years == 80).sum()) < count) * 1
    errors = study(sites, formula=f"y ~ {terms}").errors
    assert ["stand apart" in error for error in errors] == [True] * 3 * (not passes)


@pytest.mark.parametrize("codes", [(1, 2), (10, 20), (0, 2.5), (-1, 1)])
@pytest.mark.sweep
def test_two_valued_columns_in_a_product_make_cells_however_they_are_coded(codes):
    sites = [site.assign(amount=np.resize(codes, len(site))) for site in split(PEOPLE)]
    for site, count in zip(sites, [0, 2, 0], strict=True):
        high = site.amount == codes[1]
        site.loc[high, "smoker"] = (np.arange(high.sum()) < count) * 1
    circle = study(sites, formula="y ~ amount * smoker")
    assert_refused(circle, "amount:smoker")
    assert f'"amount" is {codes[1]} and "smoker" is 1' in circle.errors[1]


def test_warning_names_the_term_in_which_a_row_is_alone_and_not_the_target():
    sites = [site.assign(twin=site.dose) for site in split(PEOPLE)]
    sites[0].loc[sites[0].index[3], "twin"] += 1
    notes = study(sites, formula="y ~ dose + twin").notes.values()
    (warning,) = (note for own in notes for note in own if "stands out" in note)
    assert re.search('rows in "(.*?)"', warning)[1] in ("dose", "twin")
