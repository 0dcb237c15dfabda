"""What the guards make of a formula, before they have seen any row."""

import pytest

from orthofit.client.inputs.tables import ModelSpec
from orthofit.client.inputs.tables.formulas.roles import assign_roles
from orthofit.client.studies.guards.classify import classify
from orthofit.client.studies.rows.columns import PooledHeader


def classified(formula, **options):
    return classify(assign_roles(PooledHeader(["y", "x", "z", "g"]), ModelSpec(formula=formula, **options), ()))


@pytest.mark.parametrize(
    "terms",
    [
        "x + C(g) + log(z) + offset(z)",
        "np.log(1 + x) + sqrt(z) + C(g, Treatment(2))",
        "center(x) * scale(log1p(z)) * g",
        "I((x - 50) / 10) + I(-z)",
        "I(x > 5):z + I(g in [1, 2]) + I(40 < z <= 60)",
        "I((x > 5) & ~(g == 'a')) + I(x * z)",
        "poly(x, 2) * g + I(z > 5):z:g",
        "x + I(x**2) + I(center(x)**3) + poly(z, 6)",
        "bs(x, knots=[1], lower_bound=0, upper_bound=9) + z + I(z > 3):z",
    ],
)
def test_ordinary_terms_are_plain(terms):
    assert classified(f"y ~ {terms}").free_form == []


@pytest.mark.parametrize(
    "term",
    [
        "exp(x)",
        "log(x - 17)",
        "I(x ** 4)",
        "I(x / z)",
        "I(1 / x)",
        "I(x + z)",
        "I(x > z)",
        "I(center(x) > 0)",
        "I(x + 1e+17)",
        "I(x * 1e-06 * 1e-06)",
        "C(x * (z == 50))",
        "C(floor(x))",
        "poly(x, 4):g",
        "I(x ** 3):I(x ** 2)",
    ],
)
def test_anything_else_is_free_form_as_a_term_or_as_the_target(term):
    assert classified(f"y ~ {term}").free_form == [term]
    assert ":" in term or classified(f"{term} ~ 1").free_form == [term]


def test_weights_are_free_form_and_so_is_an_offset_that_could_be_aimed_as_one():
    assert classified("y ~ x", weights="z").free_form == ["--weights z"]
    assert classified("y ~ x + offset(9 * z)").plain
    assert classified("y ~ x + offset(log(z))", offset="g", family="poisson").plain
    assert classified("y ~ x + offset(9 * z)", family="poisson").free_form == ["offset(9 * z)"]


def test_cuts_are_found_wherever_they_stand():
    found = classified("I(y + (x < 1)) ~ center(z * (x == 2)) + offset(where(3 < x < 4, 1, g)) + C(g > 0)")
    assert {column: len(cuts) for column, cuts in found.cuts.items()} == {"x": 4, "g": 1}


@pytest.mark.parametrize(
    ("formula", "curves"),
    [
        ("y ~ x * g + center(x):z", []),
        ("y ~ I(x > 1) + I(x > 2)", []),
        ("y ~ C(x) + x:g", []),
        ("y ~ x + log(x) + I(z**2)", ["x", "z"]),
        ("y ~ x + I(x > 1)", ["x"]),
        ("log(x) ~ x:g", ["x"]),
    ],
)
def test_several_functions_of_one_column_make_a_curve(formula, curves):
    assert sorted(curve.column for curve in classified(formula).curves) == curves
