"""A study's result is the fit of the pooled table. These run on the seats' state machines alone."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge

from orthofit.client.inputs import problem as problem_module
from orthofit.client.results import factor
from orthofit.client.studies.rows import triangle
from support import nist
from support.studies import assert_matches, jostle, people, pooled_fit, split, study

PEOPLE = people()
TERMS = "age + dose + smoker + ward"
GLM_FAMILIES = {"binomial": ("ill", sm.families.Binomial()), "poisson": ("visits", sm.families.Poisson())}


def same(found, expected, rtol=1e-10):
    assert_matches(found.coefficients, found.std_errors, expected, rtol)


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("terms", [TERMS, "0 + age + dose", "0 + ward + age", "age * ward + np.log(dose)", "1"])
@pytest.mark.sweep
def test_least_squares_has_every_statistic_of_statsmodels(terms, weights, robust):
    found = pooled_fit(split(PEOPLE), formula=f"y ~ {terms}", weights=weights, robust=robust)
    model = smf.wls(f"y ~ {terms}", PEOPLE, weights=PEOPLE.w if weights else 1)
    expected = model.fit(cov_type="HC1", use_t=True) if robust else model.fit()
    same(found, expected)
    assert (found.rows_used, found.residual_df, found.converged) == (600, expected.df_resid, True)
    assert found.r_squared == pytest.approx(expected.rsquared, abs=1e-12)
    assert found.adjusted_r_squared == pytest.approx(expected.rsquared_adj, abs=1e-12)
    assert found.residual_std_error == pytest.approx(expected.scale**0.5, rel=1e-12)
    if terms != "1" and not (robust and terms.startswith("0 + ward")):
        assert found.f_statistic == pytest.approx(expected.fvalue, rel=1e-9)
    assert found.rounds <= 5 + robust + bool(weights) + ("0 + ward" in terms)


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("terms", [TERMS, "0 + age + dose"])
@pytest.mark.parametrize("family", GLM_FAMILIES)
@pytest.mark.sweep
def test_other_families_match_statsmodels(family, terms, weights, robust):
    target, peer = GLM_FAMILIES[family]
    formula = f"{target} ~ {terms}"
    found = pooled_fit(split(PEOPLE), formula=formula, family=family, weights=weights, robust=robust)
    model = smf.glm(formula, PEOPLE, family=peer, var_weights=PEOPLE.w if weights else None)
    expected = model.fit(tol=1e-14, cov_type="HC1" if robust else "nonrobust")
    same(found, expected, 1e-8)
    assert found.deviance == pytest.approx(expected.deviance, rel=1e-11)
    assert terms != TERMS or found.null_deviance == pytest.approx(expected.null_deviance, rel=1e-9)
    assert found.converged
    assert found.rounds <= 12


@pytest.mark.parametrize("family", ["gaussian", *GLM_FAMILIES])
def test_ridge_matches_scikit_learn_and_withholds_the_errors(family):
    features, target = ["age", "dose", "smoker"], GLM_FAMILIES.get(family, ["y"])[0]
    peer = {
        "gaussian": Ridge(40),
        "binomial": LogisticRegression(C=1 / 40, solver="newton-cholesky", tol=1e-13),
        "poisson": PoissonRegressor(alpha=40 / PEOPLE.w.sum(), solver="newton-cholesky", tol=1e-13),
    }[family].fit(PEOPLE[features], PEOPLE[target], sample_weight=PEOPLE.w)
    found = pooled_fit(split(PEOPLE), target, features=tuple(features), family=family, ridge=40, weights="w")
    expected = [*np.ravel(peer.intercept_), *peer.coef_.ravel()]
    np.testing.assert_allclose(list(found.coefficients.values()), expected, rtol=1e-8)
    assert set(found.std_errors.values()) == {None}


@pytest.mark.parametrize(
    "terms",
    [
        "center(age) + scale(dose)",
        "standardize(np.log(dose)):ward + I(center(scale(age)**2) > 0)",
        "poly(age, 4)",
        "bs(age, knots=[45, 55], lower_bound=0, upper_bound=100)",
        "C(np.clip(np.floor(age / 20), 1, 3)) + C(ward, Treatment('west'))",
    ],
)
@pytest.mark.sweep
def test_functions_that_learn_do_so_from_the_pooled_rows(cluster, terms):
    from orthofit.client import fit

    sites = split(PEOPLE.sort_values("age"))  # so that no site's own centre or levels would do
    found, expected = pooled_fit(sites, formula=f"y ~ {terms}"), fit(PEOPLE, formula=f"y ~ {terms}", master=cluster)
    assert found.coefficients == pytest.approx(expected.coefficients, rel=1e-9)
    np.testing.assert_allclose(found.model.predict(PEOPLE), expected.model.predict(PEOPLE), atol=1e-11)


def nist_sites(reference):
    frame = pd.DataFrame(reference.features).add_prefix("x").assign(y=reference.target)
    return split(frame)


@pytest.mark.long
@pytest.mark.parametrize("precision", ["extended", "float64"])
@pytest.mark.parametrize("name", nist.FLOORS)
def test_nist_over_three_owners_is_within_half_a_digit_of_its_floor(shared_data, monkeypatch, name, precision):
    reference = nist.load(shared_data, name)
    if precision == "float64":  # as for large tables, and on Windows
        for module in (problem_module, triangle, factor):
            monkeypatch.setattr(module, "EXTENDED", np.float64)
    for attempt in range(6):
        if attempt == 1:
            jostle(monkeypatch, np.random.default_rng(0))
        found = pooled_fit(nist_sites(reference), "y", intercept=reference.intercept, min_cell=0)
        assert nist.digits(list(found.coefficients.values()), reference.coefficients) >= nist.FLOORS[name] - 0.5
        assert found.r_squared == pytest.approx(reference.r_squared, rel=1e-8)
        if reference.std_errors.all():
            assert nist.digits(list(found.std_errors.values()), reference.std_errors) >= 6
        assert found.rounds <= 5


@pytest.mark.parametrize("size", [1e-150, 1e150])
def test_no_value_is_clipped_however_large_or_small(size):
    scaled = PEOPLE.assign(age=PEOPLE.age * size, y=PEOPLE.y * size, dose=PEOPLE.dose + 1e9)
    found = pooled_fit(split(scaled), formula="y ~ age + dose", robust=True)
    expected = smf.ols("y ~ age + dose", PEOPLE.assign(dose=scaled.dose - 1e9)).fit(cov_type="HC1")
    assert found.coefficients["age"] == pytest.approx(expected.params["age"], rel=1e-12)
    assert found.std_errors["dose"] / size == pytest.approx(expected.bse["dose"], rel=1e-12)


def test_large_sites_reduce_their_rows_in_panels():
    frame = people(60_000)
    frame.loc[::7, "w"] = 0
    found = pooled_fit(split(frame), formula=f"y ~ {TERMS}", weights="w", robust=True)
    weighted = frame[frame.w > 0]
    same(found, smf.wls(f"y ~ {TERMS}", weighted, weights=weighted.w).fit(cov_type="HC1"))


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("rows", [600, 30_000])
def test_columns_that_are_redundant_in_the_pooled_table_are_dropped_and_named(family, rows):
    frame = people(rows).assign(flat=0.1, total=lambda f: f.age + 3 * f.dose, nothing=0.0)
    found = pooled_fit(split(frame), formula="ill ~ age + flat + dose + total + nothing + smoker", family=family)
    assert 'dropped as redundant: "flat", "total", "nothing"' in pooled_fit.warnings
    kept = {name: value for name, value in found.coefficients.items() if value is not None}
    expected = (smf.ols if family == "gaussian" else smf.logit)("ill ~ age + dose + smoker", frame).fit()
    assert_matches(kept, found.std_errors, expected, 1e-9)


@pytest.mark.long
def test_fifty_owners():
    frame = people(1500)
    same(pooled_fit(split(frame, 50), formula=f"y ~ {TERMS}"), smf.ols(f"y ~ {TERMS}", frame).fit())


@pytest.mark.parametrize("intercept", [True, False])
def test_poisson_steps_are_shortened_where_newton_overshoots(intercept):
    frame = PEOPLE.assign(rare=(PEOPLE.index % 100 == 0) * 1.0, one=1.0)
    frame["visits"] = (frame.visits + 1) * (1000 + 1e7 * frame.rare)
    formula = "visits ~ age + rare" + " + one - 1" * (not intercept)
    found = pooled_fit(split(frame), formula=formula, family="poisson")
    same(found, smf.glm(formula, frame, family=sm.families.Poisson()).fit(tol=1e-14), 1e-7)


def test_perfect_separation_ends_every_seat():
    errors = study(split(PEOPLE), formula="I(age > 50) ~ age + dose", family="binomial").errors
    assert ["perfect separation" in error for error in errors] == [True] * 3


def test_exact_fit_with_robust_errors_and_as_many_rows_as_coefficients():
    exact = PEOPLE.assign(y=2 * PEOPLE.smoker + 1)
    found = pooled_fit(split(exact), formula="y ~ smoker + age", robust=True)
    assert found.coefficients == pytest.approx({"Intercept": 1, "smoker": 2, "age": 0}, abs=1e-13)
    assert max(found.std_errors.values()) < 1e-13
    found = pooled_fit(split(PEOPLE[:3]), formula="y ~ age + dose", min_cell=0)
    assert found.coefficients == pytest.approx(dict(smf.ols("y ~ age + dose", PEOPLE[:3]).fit().params))
    assert "no more rows than coefficients" in pooled_fit.warnings
