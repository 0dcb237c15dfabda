import copy
import json

import formulaic
import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest
from table_support import Loaded, applied, save, shrink_batches

from orthofit.client.inputs.tables import ReadOptions, Recipe
from orthofit.common.errors import InputError


@pytest.fixture(scope="module")
def frame():
    random = np.random.default_rng(0)
    numbers = {name: random.uniform(1, 9, 200) for name in ("x", "z", "unit price", "y")}
    texts = {name: random.choice(list(levels), 200) for name, levels in {"g": "abc", "h": "pq", "k": "uvw"}.items()}
    return pd.DataFrame(numbers | texts | {"n": random.choice([2, 9, 10], 200)}).sort_values("x")


@pytest.fixture
def path(frame, tmp_path):
    return save(tmp_path, frame.to_csv(index=False))


def reloaded(recipe):
    return Recipe.from_json(json.loads(json.dumps(recipe.to_json(), allow_nan=False)))


@pytest.mark.parametrize(
    ("name", "target", "drop"),
    [
        ("diamonds", "price", ()),
        ("california_housing", "median_house_value", ()),
        ("winequality-white", "quality", ()),
        ("auto-mpg", "mpg", ("car name",)),
        ("randhie", "mdvis", ()),
    ],
)
def test_a_public_table_gives_the_design_of_patsy(shared_data, name, target, drop):
    path = shared_data / "tables" / f"{name}.csv"
    table = pd.read_csv(path, sep=";" if "wine" in name else ",", na_values="?")
    terms = " + ".join(f"Q('{column}')" for column in table if column not in (target, *drop))
    b, A = patsy.dmatrices(f"{target} ~ {terms}", table, return_type="dataframe")
    A = A.drop(columns="Intercept").rename(columns=lambda column: column[3:].replace("')", ""))
    loaded = Loaded(path, target, drop=drop)
    assert sorted(loaded.names) == sorted(A)
    assert np.array_equal(loaded.A, A[loaded.names])
    assert np.array_equal(loaded.b, b[target])


@pytest.mark.parametrize(
    "right",
    [
        "x * g",
        "g * h * k",
        "g:h",
        "0 + g + h",
        "0 + g:h + x:k",
        "g + g:h:k",
        "x:g + x:h",
        "g / x",
        "(x + z + g)**2",
        "C(n) + C(g, Treatment('b')):x",
        "C(g, levels=['c', 'a', 'b'])",
        "np.log(x) + I(z ** 2 / 3 - 1) + np.sqrt(Q('unit price'))",
        "I(x > 4) + I((g == 'a') & (z < 5))",
        "center(x) + standardize(np.log(z)) + I(center(x) ** 2)",
        "np.where(x > 3, z, -1) + np.maximum(x, 5) + np.sin(2 * np.pi * x)",
    ],
)
@pytest.mark.sweep
def test_a_formula_over_many_chunks_gives_the_design_of_patsy(frame, path, monkeypatch, right):
    shrink_batches(monkeypatch)
    b, A = patsy.dmatrices(f"np.log(y) ~ {right}", frame, return_type="dataframe")
    loaded = Loaded(path, None, formula=f"np.log(y) ~ {right}")
    assert loaded.chunk_count > 5
    assert loaded.design.intercept == ("Intercept" in A)
    names = [name.replace(" ", "") for name in loaded.names]
    A = A.drop(columns="Intercept", errors="ignore").rename(columns=lambda name: name.replace(" ", ""))
    if "&" in right:  # formulaic rewrites the brackets
        names = list(A)
    assert sorted(names) == sorted(A)
    np.testing.assert_allclose(loaded.A, A[names], atol=1e-13)
    np.testing.assert_allclose(loaded.b, b.iloc[:, 0])


@pytest.mark.parametrize(
    "right",
    [
        "poly(x, 5)",
        "poly(x, degree=3, raw=True):g",
        "scale(x) + scale(center(z) ** 2) + log(`unit price`)",
        "bs(x, df=6)",
        "bs(x, knots=[3, 5], degree=2, lower_bound=0, upper_bound=10)",
    ],
)
def test_what_a_transform_learnt_over_many_chunks_applies_to_new_rows(frame, path, monkeypatch, right):
    shrink_batches(monkeypatch)
    expected = formulaic.model_matrix(right, frame).to_numpy()[:, 1:]
    loaded = Loaded(path, formula=right)
    np.testing.assert_allclose(loaded.A, expected, atol=1e-12)
    np.testing.assert_allclose(applied(reloaded(loaded.recipe), frame[7:8])[0], expected[7:8], atol=1e-12)


def test_without_an_intercept_the_first_text_column_keeps_every_level(path):
    assert Loaded(path, features=("h", "g"), intercept=False).names == ["h[p]", "h[q]", "g[T.b]", "g[T.c]"]


def test_a_dot_leaves_out_target_weights_and_dropped_columns(frame, path):
    loaded = Loaded(path, None, formula="log(Y) ~ . - K", drop=("g", "h"), weights="z")
    assert loaded.names == ["x", "unit price", "n"]
    assert np.array_equal(loaded.w, frame["z"])


@pytest.mark.parametrize("left", ["y - x", "y / x", "y + z", "poly(y, 2)", "1"])
def test_the_left_side_is_one_target(path, left):
    with pytest.raises(InputError, match="one target"):
        Loaded(path, None, formula=f"{left} ~ x")


def test_a_caret_is_a_power_as_in_r(frame, path):
    np.testing.assert_allclose(Loaded(path, formula="I(x^2 + 1)").A[:, 0], frame["x"] ** 2 + 1)


def test_a_non_finite_value_names_row_and_term(tmp_path):
    path = save(tmp_path, "x,y\n1,1\n,1\n0,0\n")
    for formula in ("y ~ log(x)", "log(x) ~ y", "y ~ center(log(x))"):
        with pytest.raises(InputError, match=r"row 4: .*log\(x\)"):
            Loaded(path, None, formula=formula)


REFUSED = [
    "I(__import__('os').getpid())",
    "I(x.__class__)",
    "np.load('t.npy')",
    "I([v for v in x])",
    "I((lambda: x)())",
    "I(x[0])",
    "I(f'{x}')",
    "np.exp(x, z)",
    "I(x * 'a')",
    "I(x + g)",
    "I([1] * 10 ** 9 + x)",
    "I(x + 9 ** 9 ** 9)",
    "I(x + 1 << 99999999)",
    "poly(x, 1000000)",
    "bs(x, df=1000000000)",
    "log(poly(x, 2))",
    "C(g, Sum)",
    "I(g == 'absent')",
    "I(3)",
    "I(" + "-" * 500 + "x)",
]


@pytest.mark.parametrize(
    "right",
    [
        *REFUSED,
        "",
        "x +",
        "x | z",
        "x ~ z",
        "2:x",
        "(x",
        "(x + z + g)**99",
        "(x + z + g + h)**16",
        "(" * 3000,
        "poly(x, 30):poly(z, 30):poly(y, 30)",
        "poly(n, 3)",
        "bs(x, knots=[99])",
        "scale(x * 0)",
        "xx",
        ". - xx",
    ],
    ids=lambda right: right[:30],
)
def test_a_formula_outside_the_language_is_refused(path, right):
    with pytest.raises(InputError):
        Loaded(path, formula=f"y ~ {right}")


@pytest.mark.parametrize("expression", REFUSED, ids=lambda expression: expression[:30])
def test_a_recipe_is_held_to_the_same_language(path, expression):
    data = Loaded(path, formula="g + log(x):z").recipe.to_json()
    data["factors"][1]["expression"] = expression
    data["names"][-1] = f"{expression}:z"
    with pytest.raises(InputError):
        applied(Recipe.from_json(data), path)


def test_no_damage_to_a_recipe_causes_a_crash(frame, path):
    data = Loaded(path, formula="g:center(x) + C(n) + bs(z, df=4)").recipe.to_json()
    rows = pl.read_csv(path).head(2)

    def places(node, trail=()):
        for key in node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ():
            yield (*trail, key)
            yield from places(node[key], (*trail, key))

    for *trail, key in places(data):
        for junk in (None, -1, 10**400, float("nan"), "x", [], {}, True):
            damaged = node = copy.deepcopy(data)
            for step in trail:
                node = node[step]
            node[key] = junk
            try:
                A, _ = applied(Recipe.from_json(damaged), rows)
            except InputError:
                continue
            assert np.isfinite(A).all()


@pytest.fixture
def recipe(tmp_path):
    path = save(tmp_path, "x,town,w,y\n1,Bonn,1,1\n2,Ulm,1,2\n3,Ulm,1,4\n", "fit.csv")
    return reloaded(Loaded(path, options=ReadOptions(na=("-9",)), weights="w").recipe)


def test_prediction_matches_columns_by_name_and_needs_no_target(tmp_path, recipe):
    assert applied(recipe, save(tmp_path, "TOWN;junk;x\nulm;?;5\n"))[0].tolist() == [[5, 1]]


def test_prediction_keeps_a_row_for_each_input_row(tmp_path, recipe):
    A, complete = applied(recipe, save(tmp_path, "x,town\n-9.0,Ulm\n2,\n,\n\n4,Bonn\n\n"))
    assert complete.tolist() == [False, False, False, True]
    assert A.tolist() == [[0, 0], [0, 0], [0, 0], [4, 0]]


def test_a_category_of_incomplete_rows_does_not_stop_prediction(tmp_path):
    path = save(tmp_path, "x,g,y\n1,a,1\n2,b,2\n3,b,2\n,c,3\n")
    assert applied(Loaded(path).recipe, path)[1].tolist() == [True, True, True, False]


def test_a_blank_line_in_a_single_column_is_a_missing_value(tmp_path, path):
    recipe = Loaded(path, features=("x",)).recipe
    assert applied(recipe, save(tmp_path, "x\n1\n\n2\n", "new.csv"))[1].tolist() == [True, False, True]


def test_an_intercept_alone_predicts_every_row(path):
    assert applied(reloaded(Loaded(path, formula="1").recipe), path)[0].shape == (200, 0)


@pytest.mark.parametrize(
    ("last", "message"),
    [("1,Rome", 'row 502, column "town": the category "Rome"'), ("a,Ulm", "not a number")],
)
def test_a_late_error_comes_before_the_first_chunk(tmp_path, monkeypatch, recipe, last, message):
    shrink_batches(monkeypatch)
    with pytest.raises(InputError, match=message):
        next(recipe.apply(save(tmp_path, "x,town\n" + "1,Ulm\n" * 500 + last)))


def test_prediction_refuses_a_column_of_another_kind(tmp_path):
    recipe = Loaded(save(tmp_path, "d,y\n2024-01-31,1\n")).recipe
    for source in (save(tmp_path, "d\n45322\n"), pl.DataFrame({"d": [45322]})):
        with pytest.raises(InputError, match='"45322" is not a date'):
            applied(recipe, source)


def test_a_spline_does_not_extrapolate(path):
    with pytest.raises(InputError, match=r"row 2.*outside the spline's bounds"):
        applied(Loaded(path, formula="bs(x, df=4)").recipe, pl.DataFrame({"x": [5, 50]}))
