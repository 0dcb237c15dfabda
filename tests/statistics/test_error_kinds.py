"""Standard errors of every kind, offsets and likelihoods, for one owner and for a study by rows."""

import numpy as np
import pandas as pd
import pytest

from orthofit.client import InputError, OrthofitWarning
from orthofit.client.results import sandwich
from support.marking import long_cases
from support.peers import CASES, TOLERANCES, assert_table, assert_term_tests, cars, close, peer_fit, quietly, visits
from support.studies import people, split, study

TERMS = "power + acceleration + origin"
FORMULAS = {"gaussian": f"mpg ~ {TERMS}", "binomial": f"frugal ~ {TERMS}", "poisson": f"cylinders ~ {TERMS}"}
families = pytest.mark.parametrize("family", FORMULAS)
weighted = pytest.mark.parametrize("weights", [*long_cases(None), "w"])


@families
@weighted
@pytest.mark.parametrize("offset", [None, "exposure"])
@pytest.mark.sweep
def test_classical_fit_has_the_likelihood_and_tests_of_statsmodels(either, shared_data, family, weights, offset):
    model = {"formula": FORMULAS[family], "family": family, "weights": weights, "offset": offset}
    found, expected, rtol = either(cars(shared_data), **model), peer_fit(cars(shared_data), **model), TOLERANCES[family]
    assert_table(found, expected, rtol)
    assert_term_tests(found, expected, rtol)
    bic = expected.bic if family == "gaussian" else expected.bic_llf
    np.testing.assert_allclose(
        [found.log_likelihood, found.aic, found.bic], [expected.llf, expected.aic, bic], rtol=1e-10
    )
    if family != "gaussian":
        np.testing.assert_allclose(
            [found.deviance, found.null_deviance], [expected.deviance, expected.null_deviance], 1e-9
        )


def with_leverages(expected, power):
    """statsmodels gives HC0 for every kind of a GLM's errors. This is the definition, from its own leverages."""
    leverages = expected.get_hat_matrix_diag(observed=False)
    scores = expected.model.score_obs(expected.params.to_numpy()) / (1 - leverages[:, None]) ** (power / 2)
    bread = expected.cov_params()
    return pd.Series(np.diag(bread @ scores.T @ scores @ bread.to_numpy()) ** 0.5, bread.index)


@families
@weighted
@pytest.mark.parametrize("errors", ["HC1", "HC3", *long_cases("HC0", "HC2")])
@pytest.mark.sweep
def test_robust_errors_match_statsmodels(either, shared_data, family, weights, errors):
    frame, model = cars(shared_data), {"formula": FORMULAS[family], "family": family, "weights": weights}
    found = either(frame, **model, errors=errors)
    if family != "gaussian" and errors in ("HC2", "HC3"):
        close(found.std_errors, with_leverages(peer_fit(frame, **model), int(errors[2]) - 1), 1e-6)
        return
    expected = peer_fit(frame, **model, cov_type=errors)
    assert_table(found, expected, TOLERANCES[family])
    assert_term_tests(found, expected, TOLERANCES[family])
    assert family != "gaussian" or found.f_statistic == pytest.approx(expected.fvalue, rel=1e-8)


def clustered(frame, names):
    codes = np.column_stack([pd.factorize(frame[name])[0] for name in names])
    return {"cov_type": "cluster", "cov_kwds": {"groups": codes.squeeze()}}


@families
@weighted
@pytest.mark.parametrize("by", [["maker"], ["maker", "year"]], ids=["one-way", "two-way"])
@pytest.mark.sweep
def test_clustered_errors_match_statsmodels(either, shared_data, family, weights, by):
    frame, model = cars(shared_data), {"formula": FORMULAS[family], "family": family, "weights": weights}
    found, expected = either(frame, **model, cluster=by), peer_fit(frame, **model, **clustered(frame, by))
    assert_table(found, expected, TOLERANCES[family])
    assert found.clusters == {name: frame[name].nunique() for name in by}
    assert_term_tests(found, expected, TOLERANCES[family])
    if family == "gaussian":
        np.testing.assert_allclose(
            [found.f_statistic, found.f_p_value], [expected.fvalue, expected.f_pvalue], rtol=1e-7
        )


@pytest.mark.long
@pytest.mark.parametrize(("family", "target"), [("gaussian", "mdvis"), ("poisson", "mdvis"), ("binomial", "seen")])
def test_thousands_of_clusters_are_summed_in_several_passes(either, shared_data, monkeypatch, family, target):
    monkeypatch.setattr(sandwich, "_CLUSTER_BYTES", 2**15)
    frame = visits(shared_data).sample(frac=1, random_state=0)
    model = {"formula": f"{target} ~ lncoins + idp + lpi + physlm + disea", "family": family, "weights": "w"}
    expected = peer_fit(frame, **model, **clustered(frame, ["person"]))
    assert_table(either(frame, **model, cluster=["person"]), expected, TOLERANCES[family])


def test_rows_without_a_cluster_or_a_weight_count_for_nothing(alone):
    frame = people().assign(g=lambda f: (f.index // 20).astype(float), w=lambda f: f.w * (f.index >= 40))
    frame.loc[100:109, "g"] = np.nan
    with pytest.warns(OrthofitWarning, match='10 in "g"'):
        found = alone(frame, formula="y ~ age + dose", weights="w", cluster="g")
    used = frame.dropna().query("w > 0")
    assert_table(found, peer_fit(used, "y ~ age + dose", weights="w", **clustered(used, ["g"])), 1e-9)


def test_cluster_may_be_a_term_too_and_a_test_with_too_few_clusters_is_withheld(alone):
    frame = people()
    found = alone(frame, formula="y ~ age + dose + smoker + ward", cluster="ward")
    close(found.std_errors, peer_fit(frame, "y ~ age + dose + smoker + ward", **clustered(frame, ["ward"])).bse, 1e-8)
    assert (found.f_statistic, found.clusters) == (None, {"ward": 3})


def test_columns_named_for_the_offset_and_the_clusters_are_no_features(alone):
    found = alone(people()[["y", "age", "dose", "ward"]], "y", offset="dose", cluster="ward")
    assert list(found.coefficients) == ["Intercept", "age"]


def test_negative_variance_from_two_ways_is_withheld_with_a_warning(either):
    cells = pd.DataFrame([(a, b, (-1.0) ** (a + b)) for a in range(4) for b in range(4)], columns=["a", "b", "y"])
    frame = pd.concat([cells.assign(site=site) for site in range(3)]).assign(a=lambda f: f.a + 4 * f.site)
    with pytest.warns(OrthofitWarning, match='"Intercept" a negative variance'):
        found = either(frame, formula="y ~ 1", cluster=["a", "b"])
    assert found.std_errors == {"Intercept": None}


def test_row_of_leverage_one_counts_as_zero_under_hc3(either):
    frame = people(90).assign(only=lambda f: (f.index == 7) * 1.0)
    with pytest.warns(OrthofitWarning, match="leverage of 1"):
        found = either(frame, formula="y ~ age + only", errors="HC3")
    close(found.std_errors, peer_fit(frame.drop(index=7), "y ~ age", cov_type="HC3").bse, 1e-8)


def test_study_guards_the_clusters_of_the_other_owners():
    sites = [part.assign(g=number) for number, part in enumerate(split(people()))]
    circle = study(sites, formula="y ~ age", cluster=("g",))
    assert ["fewer than 3 clusters" in error for error in circle.errors] == [True] * 3
    assert not circle.sent("weighted by squared residuals")


def test_same_label_at_two_owners_is_two_clusters_and_the_title_says_so():
    frame = people().assign(site=lambda f: f.index % 3)
    circle = study([part for _, part in frame.groupby("site")], formula="y ~ age", cluster=("ward",))
    found = circle.seats[0].result.to_fit({})
    assert (found.clusters, "clustered by ward within each owner" in found.summary()) == ({"ward": 9}, True)


def test_exposure_as_an_offset_in_a_formula(either):
    found = either(pd.read_csv(CASES / "exposure.csv"), formula="claims ~ x + offset(log(years))", family="poisson")
    np.testing.assert_allclose(list(found.coefficients.values()), [-1.97362571, 0.30389092], atol=5e-9)
    np.testing.assert_allclose(list(found.std_errors.values()), [0.0427133, 0.0461778], atol=1e-7)
    frame = pd.read_csv(CASES / "exposure.csv").assign(log_years=lambda f: np.log(f.years))
    assert_table(found, peer_fit(frame, "claims ~ x", "poisson", offset="log_years"), 1e-8)


def test_implicit_intercept_counts_for_the_null_deviance_and_the_robust_f(either):
    frame, formula = pd.read_csv(CASES / "exposure.csv"), "claims ~ 0 + grp + x"
    assert either(frame, formula=formula, family="poisson").null_deviance == pytest.approx(224.32899, abs=5e-6)
    found = either(frame, formula=formula, robust=True)
    assert (found.f_statistic, found.r_squared_centred) == (pytest.approx(7.3755726, abs=5e-8), True)


@pytest.mark.parametrize("terms", ["0 + ward + age", "0 + age"])
@pytest.mark.parametrize(("family", "target"), [("binomial", "ill"), ("poisson", "visits")])
@pytest.mark.sweep
def test_null_model_keeps_a_wide_offset_and_has_a_constant_only_if_the_model_does(either, terms, family, target):
    frame = people().assign(shift=lambda f: f.dose - (12 if "ward" in terms else 3))
    found = either(frame, formula=f"{target} ~ {terms}", family=family, offset="shift")
    near = frame.assign(shift=frame.dose - 3)  # statsmodels diverges from further away
    expected = peer_fit(near, f"{target} ~ {terms}", family, offset="shift")
    close(found.coefficients, expected.params[["age"]], 1e-7)
    bare = expected.family.deviance(frame[target], expected.family.fitted(frame["shift"]))
    assert found.null_deviance == pytest.approx(expected.null_deviance if "ward" in terms else bare, rel=1e-8)


def test_likelihood_of_shares_is_that_of_statsmodels(either):
    frame = people().assign(share=lambda f: f.visits / f.visits.max())
    found = either(frame, formula="share ~ age", family="binomial", weights="w")
    assert found.log_likelihood == pytest.approx(peer_fit(frame, "share ~ age", "binomial", "w").llf, rel=1e-10)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        ({"offset": "ward"}, 'the offset "ward" holds text'),
        ({"offset": "y"}, "both the target and the offset"),
        ({"formula": "y ~ age:offset(dose)"}, "cannot be part of an interaction"),
        ({"formula": "y ~ age + log(offset(dose))"}, "cannot be inside another function"),
        ({"formula": "y ~ age + offset(dose)", "offset": "dose"}, "the same offset twice"),
        ({"formula": "y ~ age + offset(log(smoker))"}, r"row \d+: the term .offset.*not a finite number"),
        ({"formula": "visits ~ 0 + dose + offset(100 * age)", "family": "poisson"}, "scale of the link"),
        ({"cluster": "one"}, '"one" makes only one'),
        ({"cluster": ["ward", "ward"]}, "twice"),
        ({"cluster": ["ward", "smoker", "one"]}, "one column or two"),
        ({"cluster": "wart"}, 'Did you mean "ward"'),
        ({"cluster": "ward", "errors": "HC3"}, "Leave --errors HC3 out"),
        ({"errors": "HC4"}, "errors must be one of"),
        ({"errors": "HC2", "robust": True}, "--robust means --errors HC1"),
    ],
)
def test_faulty_choice_is_refused_with_its_cause(alone, model, cause):
    with quietly(), pytest.raises(InputError, match=cause):
        alone(people(60).assign(one=1), **{"formula": "y ~ age", **model})
