import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from sklearn.linear_model import Ridge

from orthofit.client import InputError, OrthofitWarning, fit
from orthofit.common.text import printable
from support import nist
from support.data import problem, relative_error

TABLES = {
    "diamonds": ("price", {}),
    "california_housing": ("median_house_value", {}),
    "winequality-white": ("quality", {}),
    "auto-mpg": ("mpg", {"drop": "car name"}),
    "randhie": ("mdvis", {}),
}

pytestmark = pytest.mark.filterwarnings("ignore:dropped .* rows for missing values")


def read(shared_data, name):
    path = shared_data / "tables" / f"{name}.csv"
    frame = pd.read_csv(path, sep=";" if "wine" in name else ",", na_values="?")
    return path, frame.drop(columns="car name", errors="ignore")


def everything(frame, target):
    return f"{target} ~ " + " + ".join(f"Q('{name}')" for name in frame.columns.drop(target))


def assert_matches(found, expected):
    names = [name.replace("Q('", "").replace("')", "") for name in expected.params.index]
    assert sorted(found.coefficients) == sorted(names)
    limits = expected.conf_int()
    for ours, theirs in [
        (found.coefficients, expected.params),
        (found.std_errors, expected.bse),
        (found.t_values, expected.tvalues),
        (found.conf_low, limits[0]),
        (found.conf_high, limits[1]),
    ]:
        assert relative_error([ours[name] for name in names], theirs) < 1e-8
    np.testing.assert_allclose([found.p_values[name] for name in names], expected.pvalues, rtol=1e-5, atol=1e-290)
    order = [list(found.coefficients).index(name) for name in names]
    sizes = np.outer(expected.bse, expected.bse)
    assert np.abs((found.covariance[np.ix_(order, order)] - expected.cov_params().to_numpy()) / sizes).max() < 1e-8
    ours = [
        found.r_squared,
        found.adjusted_r_squared,
        found.residual_std_error,
        found.residual_df,
        found.rows_used,
    ]
    theirs = [expected.rsquared, expected.rsquared_adj, expected.scale**0.5, expected.df_resid, expected.nobs]
    assert relative_error([*ours, found.f_statistic], [*theirs, expected.fvalue]) < 1e-8
    np.testing.assert_allclose(found.f_p_value, expected.f_pvalue, rtol=1e-5, atol=1e-290)


@pytest.mark.parametrize("name", TABLES)
@pytest.mark.sweep
def test_real_table_matches_statsmodels(shared_data, cluster, name):
    (path, frame), (target, options) = read(shared_data, name), TABLES[name]
    found = fit(path, target, master=cluster, **options)
    assert_matches(found, smf.ols(everything(frame, target), frame).fit())
    assert found.rows_dropped == frame.isna().any(axis=1).sum()


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("hide", ["all", "model", "rows"])
@pytest.mark.sweep
def test_weighted_fit_matches_statsmodels(shared_data, cluster, hide, robust):
    path, frame = read(shared_data, "california_housing")
    found = fit(path, "median_house_value", weights="households", robust=robust, hide=hide, master=cluster)
    formula = everything(frame.drop(columns="households"), "median_house_value")
    model = smf.wls(formula, frame, weights=frame["households"])
    assert_matches(found, model.fit(cov_type="HC1", use_t=True) if robust else model.fit())


@pytest.mark.parametrize(
    "formula",
    [
        "np.log(price) ~ np.log(carat) * cut + I(depth ** 2)",
        "price ~ carat + depth - 1",
        "price ~ 0 + cut + carat",
    ],
)
@pytest.mark.sweep
def test_formula_matches_statsmodels(shared_data, cluster, formula):
    path, frame = read(shared_data, "diamonds")
    assert_matches(fit(path, formula=formula, master=cluster), smf.ols(formula, frame).fit())


def test_ridge_matches_scikit_learn_and_withholds_tests(shared_data, cluster):
    path, frame = read(shared_data, "winequality-white")
    found, data = (
        fit(path, "quality", ridge=3.0, master=cluster),
        (frame.drop(columns="quality"), frame["quality"]),
    )
    expected = Ridge(3.0, solver="svd").fit(*data)
    ours = [*found.coefficients.values(), found.r_squared]
    assert relative_error(ours, [expected.intercept_, *expected.coef_, expected.score(*data)]) < 1e-9
    assert {
        *found.std_errors.values(),
        *found.p_values.values(),
        found.f_statistic,
        found.adjusted_r_squared,
    } == {None}
    assert "not valid under a penalty" in found.summary()
    with pytest.raises(InputError, match="not valid under a ridge"):
        fit(path, "quality", ridge=3.0, robust=True, master=cluster)


@pytest.mark.parametrize("name", nist.FLOORS)
@pytest.mark.sweep
def test_nist_certified_values_are_met(shared_data, cluster, name):
    reference = nist.load(shared_data, name)
    frame = pl.DataFrame(reference.features, orient="row").with_columns(y=reference.target)
    found = fit(frame, "y", intercept=reference.intercept, master=cluster)
    errors = list(found.std_errors.values())
    assert nist.digits(list(found.coefficients.values()), reference.coefficients) >= nist.FLOORS[name]
    assert nist.digits(found.r_squared, reference.r_squared) >= 8
    if reference.std_errors.any():
        assert nist.digits(errors, reference.std_errors) >= (5 if name == "Filip" else 6)
    else:
        assert max(errors) < 1e-9


def small_frame(rows=60):
    a, b = problem(rows, 2)
    return pd.DataFrame({"a": a[:, 0], "b": a[:, 1], "y": b})


def test_row_of_zero_weight_counts_as_absent(cluster):
    frame = small_frame().assign(w=[0.0] * 10 + [2.0] * 50)
    found, expected = fit(frame, "y", weights="w", master=cluster), smf.ols("y ~ a + b", frame[10:]).fit()
    assert relative_error(list(found.std_errors.values()), expected.bse) < 1e-10


def test_robust_errors_survive_a_category_seen_once(cluster):
    frame = small_frame().assign(kind=["common"] * 59 + ["rare"])
    found = fit(frame, "y", robust=True, master=cluster)
    expected = smf.ols("y ~ a + b + kind", frame).fit(cov_type="HC1").bse
    assert relative_error([found.std_errors[name] for name in expected.index], expected) < 1e-8


def test_undefined_statistics_are_withheld(cluster):
    assert fit(small_frame().assign(y=4.0), "y", master=cluster).r_squared is None
    with pytest.warns(OrthofitWarning, match="no more rows than coefficients"):
        assert set(fit(small_frame(3), "y", master=cluster).std_errors.values()) == {None}


def test_ill_conditioned_errors_are_withheld_without_the_mask(shared_data, cluster):
    reference = nist.load(shared_data, "Filip")
    frame = pl.DataFrame(reference.features, orient="row").with_columns(y=reference.target)
    with pytest.warns(OrthofitWarning, match="Use --hide all"):
        assert set(fit(frame, "y", hide="rows", master=cluster).std_errors.values()) == {None}


def test_summary_spells_out_control_characters(cluster):
    summary = fit(small_frame().rename(columns={"a": "a\x1b[2Jb"}), "y", master=cluster).summary()
    assert "\x1b" not in summary
    assert printable("a\x1b[2Jb") == "a\\x1b[2Jb"
