"""Any name works wherever a name can stand."""

import keyword

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from table_support import Loaded, applied

from orthofit.client import InputError
from orthofit.client.inputs.tables import Recipe
from orthofit.client.inputs.tables.names import fold, tidy
from orthofit.client.inputs.tables.subsets import drop_terms, keep_terms
from support.peers import by_study

VALUES = np.random.default_rng(0).uniform(1, 2, (8, 3))
AWKWARD = ["0", "1", "2", "1e3", ".", "x²", "x₁", "µ", "ﬁ", "C", "I", "Q", "log", "pi", "np.pi", "target", "f_0_"]
AWKWARD += [
    "__quoted0__",
    "__target__",
    "a:b",
    "log(x)",
    "a,b",
    "a~b",
    "2^x",
    "a\\",
    "it's",
    '"',
    "`",
    "{",
    "Intercept",
]
names = st.one_of(
    st.sampled_from(AWKWARD + keyword.kwlist),
    st.text(st.characters(exclude_categories=["Cs"]), min_size=1, max_size=6),
    st.text("ab01._²₁ `'\"()+-\\", min_size=1, max_size=4),
).filter(lambda name: name == tidy(name) != "")


def spelt(name):
    return f"Q({name!r})" if "`" in name else f"`{name}`"


def every_awkward_name(test):
    for name in AWKWARD + keyword.kwlist:
        test = example([name, "first", "second"])(example(["first", name, "second"])(test))
    return test


@pytest.mark.long
@every_awkward_name
@given(st.lists(names, min_size=3, max_size=3, unique_by=fold))
def test_name_works_in_every_place(three):
    frame, (y, a, b) = pd.DataFrame(VALUES, columns=three), three
    Y, A, B = map(spelt, three)
    for model, expected in [
        ({"target": y}, VALUES[:, 1:]),
        ({"target": y, "features": (b, a)}, VALUES[:, [2, 1]]),
        ({"target": y, "drop": (a,)}, VALUES[:, 2:]),
        ({"target": y, "weights": a}, VALUES[:, 2:]),
        ({"formula": f"{Y} ~ ."}, VALUES[:, 1:]),
        ({"formula": f"{Y} ~ . - {A}"}, VALUES[:, 2:]),
        ({"formula": f"{Y} ~ {A}:{B}"}, VALUES[:, 1:2] * VALUES[:, 2:]),
        (
            {"formula": f"I({Y}) ~ log({A}) + I({A}^2 - {B})"},
            np.c_[np.log(VALUES[:, 1]), VALUES[:, 1] ** 2 - VALUES[:, 2]],
        ),
    ]:
        found = Loaded(frame, **{"target": None, **model})
        np.testing.assert_allclose(
            np.c_[found.b, found.A], np.c_[VALUES[:, 0], expected], rtol=1e-14, err_msg=str(model)
        )
        np.testing.assert_array_equal(applied(Recipe.from_json(found.recipe.to_json()), frame)[0], found.A)
    whole = Loaded(frame, y).recipe
    assert [each.name for each in keep_terms(whole, True, [a]).inputs] == [a]
    assert [each.name for each in drop_terms(whole, True, [a])[0].inputs] == [b]


@pytest.mark.parametrize(
    "name", ["x²", "x₁", "2020_sales", "1st", "x.1", "class", "lambda", "in", "not", "आय", "価格€"]
)
def test_name_without_spaces_or_signs_needs_no_quotes(name):
    found = Loaded(
        pd.DataFrame(VALUES, columns=["y", name, "x2"]), formula=f"y ~ {name} + log({name}) + I({name} > 1.5)"
    )
    np.testing.assert_array_equal(found.A, np.c_[VALUES[:, 1], np.log(VALUES[:, 1]), VALUES[:, 1] > 1.5])


def test_bare_number_is_a_column_unless_it_is_about_the_intercept_which_is_then_said():
    frame = pd.DataFrame(VALUES, columns=["y", "1", "2020"])
    found = Loaded(frame, formula="y ~ 1 + 2020")
    assert (found.names, "write `1`" in found.notes) == (["2020"], True)
    assert Loaded(frame, formula="y ~ (`1` + 2020)**2").names == ["1", "2020", "1:2020"]
    with pytest.raises(InputError, match="needs `back quotes`"):
        Loaded(frame, formula="y ~ log(2020)")


def test_coefficient_has_pythons_spacing_and_the_names_as_they_were_written():
    frame = pd.DataFrame(VALUES, columns=["y", "a", "b c"])
    found = Loaded(frame, formula='y ~ log(`a`+1) + {a*`b c`} + Q("b c") + I(a^2) + . - Q("a")')
    assert found.names == ["log(`a` + 1)", "a * `b c`", "Q('b c')", "I(a ** 2)"]


def test_column_and_expression_with_one_spelling_are_two_terms():
    found = Loaded(pd.DataFrame(VALUES, columns=["y", "x", "log(x)"]), formula="y ~ log(x) + `log(x)`")
    np.testing.assert_array_equal(found.A, np.c_[np.log(VALUES[:, 1]), VALUES[:, 2]])


@pytest.mark.parametrize(
    "labels",
    [
        [0, 1, 2],
        [0.5, 1.5, 2.5],
        pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)]),
        pd.date_range("2020", periods=3),
        [False, True, "x"],
    ],
    ids=str,
)
def test_labels_that_are_not_text_name_columns(alone, labels):
    frame = pd.DataFrame(VALUES, columns=labels)
    y, x, w = frame.columns
    found = alone(frame, y, features=[x], weights=w)
    expected = np.polyfit(VALUES[:, 1], VALUES[:, 0], 1, w=VALUES[:, 2] ** 0.5)
    assert found.coefficients == pytest.approx({"Intercept": expected[1], str(x): expected[0]}, rel=1e-10)
    np.testing.assert_allclose(found.model.predict(frame), np.polyval(expected, VALUES[:, 1]), rtol=1e-10)
    assert list(alone(frame, y).refit(drop=[w]).coefficients) == ["Intercept", str(x)]


def test_study_takes_such_names_too():
    values = np.random.default_rng(0).uniform(1, 2, (30, 5))
    found = by_study(
        pd.DataFrame(values, columns=["class", "1", "m²", "12", "2020"]), formula="class ~ . - m² + log(m²) - 2020 - 12"
    )
    expected = np.linalg.lstsq(np.c_[np.ones(30), values[:, 1], np.log(values[:, 2])], values[:, 0])[0]
    np.testing.assert_allclose(list(found.coefficients.values()), expected, rtol=1e-10)
