"""Studies by columns against statsmodels on the joined table, through a master inside this process."""

import functools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from sklearn.linear_model import Ridge

from orthofit.client import Model
from orthofit.client.encoding import mixing
from orthofit.client.inputs.tables import spill
from orthofit.client.studies.columns import matched
from support import nist
from support.columns import FORMULA, SHARES, cut, joined, longley_tables, owners_tables, run_study
from support.studies import assert_matches, people

pytestmark = pytest.mark.long

TABLES = owners_tables()
JOINED = joined(TABLES)


@pytest.fixture
def study(cluster, tmp_path):
    return functools.partial(run_study, cluster, tmp_path)


def assert_fit(fit, expected, rtol=1e-10, renamed=None):
    """Redundant columns aside. `renamed` gives statsmodels' name for some of ours."""
    kept = {(renamed or {}).get(name, name): name for name, value in fit.coefficients.items() if value is not None}
    assert_matches(
        *({k: each[name] for k, name in kept.items()} for each in (fit.coefficients, fit.std_errors)), expected, rtol
    )
    found = (
        fit.r_squared,
        fit.adjusted_r_squared,
        fit.f_statistic,
        fit.residual_std_error,
        fit.residual_df,
        fit.rows_used,
    )
    wanted = (
        expected.rsquared,
        expected.rsquared_adj,
        expected.fvalue,
        expected.scale**0.5,
        expected.df_resid,
        expected.nobs,
    )
    np.testing.assert_allclose(found, wanted, rtol=rtol)


def dropped(fit):
    return [name for name, value in fit.coefficients.items() if value is None]


def test_every_seat_gets_the_joined_fit_and_a_model_that_predicts(study, tmp_path):
    ended, expected = study(TABLES, "y"), smf.ols(FORMULA, JOINED).fit()
    assert_fit(ended.fit, expected)
    assert list(ended.fit.coefficients) == ["Intercept", "age", "dose", "ward[T.north]", "ward[T.west]", "smoker", "w"]
    for table in TABLES.values():
        assert f"{len(JOINED)} of the {len(table)} complete rows of the data frame matched" in ended.warnings
    files = []
    for owner, fit in ended.outcomes.items():
        fit.model.save(tmp_path / owner)
        files.append((tmp_path / owner).read_bytes())
    assert len(set(files)) == 1
    np.testing.assert_allclose(Model.load(tmp_path / "bank").predict(JOINED), expected.fittedvalues, rtol=1e-9)
    assert (ended.fit.covariance, ended.fit.rounds > 1) == (None, True)


@pytest.mark.parametrize("holder", [0, 1, 2])
def test_holder_may_sit_anywhere_and_hold_nothing_else(study, holder):
    shares = [("a", ["age", "ward"]), ("b", ["dose", "smoker", "w"])]
    shares.insert(holder, ("registry", ["y"]))
    tables = cut(people(), dict(shares))
    assert_fit(study(tables, "y").fit, smf.ols(FORMULA, joined(tables)).fit())


def test_each_owner_chooses_its_own_terms_which_learn_from_the_matched_rows(study):
    own = {
        "bank": {"formula": "y ~ center(age) + I(age**2)"},
        "clinic": {"formula": "np.log(dose) * ward"},
        "insurer": {"drop": ["w"], "categorical": ["smoker"]},
    }
    expected = smf.ols("y ~ center(age) + I(age**2) + np.log(dose) * ward + C(smoker)", JOINED).fit()
    renamed = {"smoker[T.1]": "C(smoker)[T.1]"}
    assert_fit(study(TABLES, "y", own).fit, expected, 1e-9, renamed)


@pytest.mark.parametrize(
    ("model", "formula"),
    [
        ({"formula": "np.exp(y) ~ AGE + dose:ward + w"}, "np.exp(y) ~ age + dose:ward + w"),
        ({"formula": "y ~ . - smoker - id"}, "y ~ age + dose + ward + w"),
        ({"target": "y", "features": ["w", "ward"]}, "y ~ ward + w"),
        ({"target": "y", "drop": ["age", "dose"]}, "y ~ ward + smoker + w"),
        ({"formula": "y ~ dose"}, "y ~ dose"),
        ({"formula": "y ~ 0 + age + dose + w"}, "y ~ 0 + age + dose + w"),
        ({"target": "y", "intercept": False}, "y ~ 0 + age + dose + ward + smoker + w"),
    ],
)
def test_invitations_terms_go_to_the_owners_that_have_their_columns(study, model, formula):
    assert_fit(study(TABLES, **model).fit, smf.ols(formula, JOINED).fit())


@pytest.mark.parametrize("intercept", [True, False])
def test_ridge_matches_scikit_learn(study, intercept):
    features = ["age", "dose", "smoker", "w"]
    fit = study(TABLES, "y", features=features, ridge=40.0, intercept=intercept).fit
    expected = Ridge(40.0, fit_intercept=intercept, solver="svd").fit(JOINED[features], JOINED.y)
    np.testing.assert_allclose(
        list(fit.coefficients.values()), [expected.intercept_] * intercept + list(expected.coef_), 1e-10
    )
    squares = np.sum((JOINED.y - expected.predict(JOINED[features])) ** 2)
    assert fit.r_squared == pytest.approx(1 - squares / np.sum((JOINED.y - intercept * JOINED.y.mean()) ** 2), 1e-10)
    assert set(fit.std_errors.values()) == {None}


def test_rows_that_are_incomplete_at_one_owner_are_left_out_at_all(study):
    tables = {owner: table.astype({"id": "Int64"}) for owner, table in TABLES.items()}
    tables["bank"].iloc[:7, 0] = None
    tables["clinic"].iloc[:20, 1] = np.nan
    tables["insurer"]["empty"] = np.nan
    ended = study(tables, "y")
    assert_fit(ended.fit, smf.ols(FORMULA, joined(tables | {"bank": tables["bank"].dropna()})).fit())
    assert all(words in ended.warnings for words in ['7 in "id"', '20 in "dose"', 'no values: "empty"'])


@pytest.mark.parametrize("order", [("bank", "clinic", "insurer"), ("insurer", "clinic", "bank")], ids="-".join)
def test_column_that_two_owners_hold_is_dropped_at_the_later_one(study, order):
    """In the second order, the later one is the target's holder, whose key has an offset."""
    frame = people().assign(months=lambda f: 12 * f.age + 6)
    tables = cut(frame, {owner: (SHARES | {"insurer": ["smoker", "months", "w"]})[owner] for owner in order})
    first, later = ("age", "months") if order[0] == "bank" else ("months", "age")
    ended = study(tables, "y")
    assert (dropped(ended.fit), f'dropped as redundant: "{later}"' in ended.warnings) == ([later], True)
    assert_fit(ended.fit, smf.ols(FORMULA.replace("age", first), joined(tables)).fit())


def test_columns_that_others_determine_together_are_dropped_in_order(study):
    frame = people().assign(total=lambda f: f.age + f.dose + f.smoker, twice=lambda f: 2 * f.w, one=1.5)
    frame = frame.assign(wing=frame.ward, months=12 * frame.age)
    shares = {"a": ["age", "one"], "b": ["dose", "ward", "months"], "c": ["smoker", "total", "w", "twice", "wing", "y"]}
    tables = cut(frame, shares | {"d": ["one"]})
    fit = study(tables, "y").fit
    assert dropped(fit) == ["a.one", "months", "total", "twice", "wing[T.north]", "wing[T.west]", "d.one"]
    assert_fit(fit, smf.ols(FORMULA, joined(tables)).fit())


@pytest.mark.parametrize(("digits", "is_dropped"), [(1, False), (3, False), (7, True)])
def test_rounded_copy_is_kept_while_it_can_be_told_apart(study, digits, is_dropped):
    tables = cut(people().assign(copy=lambda f: f.age.round(digits)), SHARES | {"insurer": ["smoker", "w", "copy"]})
    fit = study(tables, "y").fit
    assert dropped(fit) == ["copy"] * is_dropped
    assert_fit(
        fit, smf.ols(FORMULA + " + copy" * (not is_dropped), joined(tables)).fit(), 1e-5 if digits == 3 else 1e-9
    )


def test_name_that_two_owners_use_gets_each_owners_in_front(study):
    tables = {
        "the bank": TABLES["bank"].rename(columns={"age": "score"}),
        "clinic": TABLES["clinic"].rename(columns={"dose": "Score"}),
        "insurer": TABLES["insurer"],
    }
    own = {"the bank": {"formula": "score + I(center(score) ** 2)"}, "clinic": {"formula": "log(score):ward"}}
    fit = study(tables, "y", own).fit
    expected = smf.ols("y ~ age + I(center(age) ** 2) + np.log(dose):ward + smoker + w", JOINED).fit()
    renamed = {"the bank.score": "age", "I(center(`the bank.score`) ** 2)": "I(center(age) ** 2)"}
    renamed |= {f"log(clinic.Score):ward[{each}]": f"np.log(dose):ward[{each}]" for each in ("east", "north", "west")}
    assert_fit(fit, expected, renamed=renamed)
    table = JOINED.rename(columns={"age": "the bank.score", "dose": "clinic.Score"})
    np.testing.assert_allclose(fit.model.predict(table), expected.fittedvalues, rtol=1e-9)


def test_columns_far_from_zero_and_of_extreme_sizes_keep_their_digits(study):
    frame = people(5000).assign(age=lambda f: (f.age * 1024).round() / 1024)
    moved = frame.assign(age=frame.age + 2.0**40, dose=frame.dose * 2.0**-500, y=frame.y * 2.0**400)
    fit, expected = study(cut(moved, SHARES), "y").fit, smf.ols(FORMULA, joined(cut(frame, SHARES))).fit()
    for name, unit in {"age": 2.0**400, "dose": 2.0**900, "w": 2.0**400}.items():
        found = fit.coefficients[name] / unit, fit.std_errors[name] / unit
        np.testing.assert_allclose(found, (expected.params[name], expected.bse[name]), rtol=1e-11)


def test_exact_fit_gives_its_coefficients_and_withholds_its_errors(study):
    ended = study(cut(people().assign(y=lambda f: 3 + 2 * f.dose - f.w + f.age), SHARES), "y", drop=["ward", "smoker"])
    np.testing.assert_allclose(list(ended.fit.coefficients.values()), [3, 1, 2, -1], rtol=1e-12)
    assert (ended.fit.std_errors["w"], "standard errors are withheld" in ended.warnings) == (None, True)
    assert ended.fit.r_squared == pytest.approx(1, abs=1e-12)


def test_constant_target_gives_its_value_and_slopes_of_zero(study):
    fit = study(cut(people().assign(y=4.0), SHARES), "y").fit
    assert list(fit.coefficients.values()) == [4, 0, 0, 0, 0, 0, 0]


def test_seats_that_work_through_scratch_files_get_the_same_fit(study, monkeypatch):
    monkeypatch.setattr(spill, "MEMORY_BYTES", 1000)
    monkeypatch.setattr(matched, "BUCKET_BYTES", 20_000)
    monkeypatch.setattr(mixing, "STREAMED_BYTES", 1000)
    tables = owners_tables(9000)
    assert_fit(study(tables, "y").fit, smf.ols(FORMULA, joined(tables)).fit())


def test_ten_owners_of_wide_tables_get_the_joined_fit(study):
    rng = np.random.default_rng(0)
    values = rng.standard_normal((1500, 120)) + 2 * rng.standard_normal((1500, 1))
    frame = pd.DataFrame(values).add_prefix("x").assign(y=values.sum(axis=1) + rng.standard_normal(1500))
    tables = cut(frame, {f"o{k}": list(frame.columns[k::10]) for k in range(10)}, whole=True)
    expected = sm.OLS(frame.y, sm.add_constant(frame.drop(columns="y")).rename(columns={"const": "Intercept"})).fit()
    assert_fit(study(tables, "y").fit, expected, 1e-9)


@pytest.mark.parametrize("key", range(3))
def test_longley_over_three_owners_has_eleven_digits(study, shared_data, key):
    reference, tables = longley_tables(shared_data)
    fit = study(tables, "y", min_cell=0).fit
    assert nist.digits(list(fit.coefficients.values()), reference.coefficients) >= 11
    assert nist.digits(list(fit.std_errors.values()), reference.std_errors) >= 11
