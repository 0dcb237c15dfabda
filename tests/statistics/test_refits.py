"""Other terms and penalties from one upload, without the table."""

import json
from fractions import Fraction
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Lasso, LassoLars, Ridge

from orthofit.client import InputError, Model, OrthofitWarning
from support import nist
from support.peers import assert_table, assert_term_tests, by_study, cars, close, peer_fit, quietly
from support.studies import people

WHOLE = "mpg ~ power * origin + np.log(weight) + acceleration + C(cylinders)"
weighted = pytest.mark.parametrize("weights", [None, "w"])


def assert_refit(found, expected):
    assert set(found.coefficients) == set(expected.params.index)
    assert_table(found, expected, 1e-8)
    figures = [expected.rsquared, expected.rsquared_adj, expected.fvalue, expected.llf, expected.bic]
    ours = [found.r_squared, found.adjusted_r_squared, found.f_statistic, found.log_likelihood, found.bic]
    np.testing.assert_allclose(ours, figures, rtol=1e-8)


@weighted
@pytest.mark.sweep
def test_any_subset_of_the_terms_matches_statsmodels(either, shared_data, weights):
    frame = cars(shared_data)
    whole = either(frame, formula=WHOLE, weights=weights)
    for choice, terms in [
        ({"features": ["power", "weight"]}, "power + np.log(weight)"),
        ({"features": "C( cylinders )"}, "C(cylinders)"),
        ({"features": ["origin:power", "origin"]}, "origin + power:origin"),  # every origin then has its own slope
        ({"drop": ["origin", "cylinders"]}, "power + np.log(weight) + acceleration"),
        ({"drop": ["power:origin", "Intercept", "cylinders"]}, "0 + origin + power + np.log(weight) + acceleration"),
        ({"drop": ["Intercept", "origin", "cylinders", "weight"]}, "0 + power + acceleration"),
    ]:
        found, expected = whole.refit(**choice), peer_fit(frame, f"mpg ~ {terms}", weights=weights)
        assert_refit(found, expected)
        assert_term_tests(found, expected, 1e-8)
        np.testing.assert_allclose(found.model.predict(frame), expected.fittedvalues, rtol=1e-9)
    assert "(uncentred)" in found.summary()


@pytest.mark.long
@pytest.mark.parametrize("first", [{}, {"ridge": 30.0}, {"hide": "model"}, {"hide": "rows"}, {"lasso": 5.0}], ids=str)
def test_large_table_is_refitted_whatever_its_first_fit_was(alone, shared_data, first):
    frame = pd.read_csv(shared_data / "tables" / "diamonds.csv")
    whole = alone(frame, "price", **first)
    assert_refit(whole.refit(features=["carat", "cut"], ridge=0), peer_fit(frame, "price ~ carat + cut"))
    X = frame[["carat", "depth", "table", "x"]]
    for penalty, peer in [
        ({"ridge": 7}, Ridge(7)),
        ({"lasso": 90}, LassoLars(90)),
    ]:
        found, peer = whole.refit(features=list(X), **penalty), peer.fit(X, frame.price)
        np.testing.assert_allclose(list(found.coefficients.values()), [peer.intercept_, *peer.coef_], rtol=1e-8)


def test_drop_goes_on_from_the_last_refit_and_features_from_the_first(alone):
    small = alone(people(), formula="y ~ age + dose + smoker", ridge=2).refit(drop="age")
    assert list(small.refit(drop="dose").coefficients) == ["Intercept", "smoker"]
    assert list(small.refit(features="age").coefficients) == ["Intercept", "age"]
    assert (small.penalty["alpha"], small.refit(lasso=0.1).refit(l1_ratio=0.5).penalty["kind"]) == (2, "elastic net")


@pytest.mark.parametrize("ridge", [0, 3])
def test_redundant_column_comes_back_once_another_is_dropped(either, ridge):
    frame = people().assign(total=lambda f: f.age + 3 * f.dose, constant=2.0)
    with quietly():
        whole = either(frame, formula="y ~ age + dose + total + constant", ridge=ridge)
    assert_refit(whole.refit(features=["dose", "total"], ridge=0), peer_fit(frame, "y ~ dose + total"))
    with pytest.warns(OrthofitWarning, match='redundant: "total", "constant"'):
        close(whole.refit(ridge=0).coefficients, peer_fit(frame, "y ~ age + dose").params, 1e-9)


@pytest.mark.parametrize("target", [0.0, 5.0])
def test_constant_target_stays_exact(alone, target):
    whole = alone(people().assign(y=target), formula="y ~ age + dose")
    for choice in ({"drop": "age"}, {"lasso": "auto"}, {"ridge": "auto"}, {"lasso": 1, "l1_ratio": 0.5}):
        first, *slopes = whole.refit(**choice).coefficients.values()
        assert (first, set(slopes)) == (target, {0})


def test_refit_says_that_it_keeps_the_rows_of_the_first_fit(alone, shared_data):
    path = shared_data / "tables" / "california_housing.csv"
    with quietly():
        whole = alone(path, "median_house_value")
    with pytest.warns(OrthofitWarning, match='20,433 rows of the first fit. A new fit without "total_bedrooms"'):
        found = whole.refit(features=["median_income", "ocean_proximity"])
    assert_refit(found, peer_fit(pd.read_csv(path).dropna(), "median_house_value ~ median_income + ocean_proximity"))


def test_refit_of_a_robust_fit_says_that_its_errors_are_classical(alone):
    with pytest.warns(OrthofitWarning, match="a refit has classical standard errors"):
        found = alone(people(), formula="y ~ age + dose", robust=True).refit(drop="dose")
    assert (found.errors, "robust" in found.summary()) == ("classical", False)


def exact_solution(features, target):
    """The normal equations in fractions."""
    rows = np.vectorize(Fraction)(np.column_stack([np.ones(len(target)), features, target]))
    system = (rows.T @ rows)[:-1]
    for at in range(len(system)):
        system[at] /= system[at, at]
        for other in set(range(len(system))) - {at}:
            system[other] -= system[at] * system[other, at]
    return system[:, -1].astype(float)


@pytest.mark.long
@pytest.mark.parametrize("copies", [1, 600], ids=["as it is", "large enough for float64"])
@pytest.mark.parametrize("name", ["Longley", "Filip"])
def test_sub_models_are_within_a_digit_of_fitting_them_directly(alone, shared_data, name, copies):
    reference = nist.load(shared_data, name)
    frame = pd.DataFrame(reference.features).add_prefix("x").assign(y=reference.target)
    table, names = pd.concat([frame] * copies), list(frame)[:-1]
    wholes = [alone(table, "y", seed=seed) for seed in range(3)]
    for features in [names[:1], names[:3], names[:-1], names[1::2], *list(combinations(names, 4))[5::70]]:
        exact = exact_solution(frame[list(features)], frame.y)
        direct = [alone(table, "y", features=features, seed=seed) for seed in range(3)]
        refits = [whole.refit(features=features) for whole in wholes]
        theirs, ours = (
            [nist.digits(list(each.coefficients.values()), exact) for each in fits] for fits in (direct, refits)
        )
        assert min(ours) >= min(*theirs, 15) - 1, (features, ours, theirs)


@pytest.mark.parametrize("name", ["Longley", "Filip"])
def test_sub_model_of_a_study_is_within_a_digit_of_a_study_of_its_own(shared_data, name):
    reference = nist.load(shared_data, name)
    frame = pd.DataFrame(reference.features).add_prefix("x").assign(y=reference.target)
    whole, names = by_study(frame, "y"), list(frame)[:-1]
    for features in (names[:3], names[:-1], names[1::2]):
        exact, fits = (
            exact_solution(frame[features], frame.y),
            (whole.refit(features=features), by_study(frame, "y", features=features)),
        )
        ours, theirs = (nist.digits(list(each.coefficients.values()), exact) for each in fits)
        assert ours >= min(theirs, 15) - 1, features  # as NIST counts them


@pytest.mark.parametrize(
    ("choice", "cause"),
    [
        ({"features": "agee"}, 'Did you mean "age"'),
        ({"drop": "ward[T.west]"}, 'Name the whole term, "ward"'),
        ({"features": "smoker"}, "only together with other columns"),
        ({"features": "age", "drop": "ward"}, "not both"),
        ({"drop": ["Intercept", "age", "ward", "dose"]}, "nothing to fit"),
        ({"l1_ratio": 0.5}, "needs --lasso"),
    ],
)
def test_faulty_refit_is_refused(alone, choice, cause):
    with pytest.raises(InputError, match=cause):
        alone(people(60), formula="y ~ age + ward + dose:smoker").refit(**choice)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        ({"formula": "ill ~ age", "family": "binomial"}, "weighs the rows anew"),
        ({"formula": "y ~ age + dose", "max_rounds": 1}, "has not converged"),
    ],
)
def test_fit_without_a_factor_says_why(alone, model, cause):
    with quietly(), pytest.raises(InputError, match=f"cannot be refitted: .*{cause}"):
        alone(people(), **model).refit(ridge=1)


def test_result_gives_other_models_once_the_table_is_gone(command, shared_data, tmp_path):
    frame, table, key = cars(shared_data), tmp_path / "cars.csv", tmp_path / "cars.key"
    frame.to_csv(table, index=False)
    flags = ["--formula", "mpg ~ poly(power, 2) + origin + weight", "--weights", "w", "--offset", "exposure"]
    command("encode", table, *flags, "--output", tmp_path / "blocks", "--key", key)
    table.unlink()
    job = command("submit", tmp_path / "blocks").stdout.strip()

    def result(*flags):
        return json.loads(command("result", job, "--key", key, "--json", *flags).stdout)

    found = result("--drop", "poly(power, 2)", "--output", tmp_path / "model.json")
    expected = peer_fit(frame, "mpg ~ origin + weight", weights="w", offset="exposure")
    close(found["std_errors"], expected.bse, 1e-8)
    assert found["aic"] == pytest.approx(expected.aic, rel=1e-9)
    predicted = Model.load(tmp_path / "model.json").predict(frame[["origin", "weight", "exposure"]])
    np.testing.assert_allclose(predicted, expected.fittedvalues + frame.exposure, rtol=1e-9)
    peer = Lasso(2, tol=1e-14).fit(frame[["weight"]], frame.mpg - frame.exposure, sample_weight=frame.w)
    assert result("--features", "weight", "--lasso", "2")["coefficients"]["weight"] == pytest.approx(
        peer.coef_[0], 1e-8
    )
    chosen = result("--ridge", "auto")
    assert chosen["penalty"]["alpha"] == chosen["path"]["alpha"][np.argmin(chosen["path"]["criterion"])]
    assert command("result", job, "--key", key, "--lasso", "much").returncode == 2
