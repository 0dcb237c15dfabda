"""Rows that are predicted without error are set aside, and all else is the exact fit of the other rows."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

from orthofit.client import InputError, Model, OrthofitWarning
from orthofit.client.solvers import glm, likelihood
from support.marking import long_cases
from support.peers import CASES, assert_table, cars, close, peer_fit, quietly
from support.studies import people

pytestmark = pytest.mark.long

TARGETS = {"binomial": "ill", "poisson": "visits"}
families = pytest.mark.parametrize("family", TARGETS)


def test_one_rare_level_costs_only_its_own_coefficient(command):
    run = command("fit", CASES / "one_row_level.csv", "--target", "y", "--family", "binomial", "--json")
    found = json.loads(run.stdout)
    assert (run.returncode, found["converged"], found["rows_separated"]) == (0, True, 1)
    assert ["rare" in name for name in found["separated"]] == [True]
    assert f'"{found["separated"][0]}" cannot be estimated' in run.stderr
    assert found["coefficients"]["x"] == pytest.approx(0.72976215, abs=5e-9)
    assert found["std_errors"]["x"] == pytest.approx(0.262857, abs=5e-7)


@pytest.mark.parametrize("seed", [0, *long_cases(*range(1, 9))])
def test_culprit_is_the_same_under_every_key(alone, seed):
    with quietly():
        assert alone(CASES / "wrong_culprit.csv", "y", family="binomial", seed=seed).separated == ["a[T.s]"]


@pytest.mark.parametrize("weights", [*long_cases(None), "w"])
@pytest.mark.parametrize("errors", [*long_cases("classical", "HC0"), "cluster"])
def test_real_table_matches_statsmodels_on_the_remaining_rows(either, shared_data, weights, errors):
    frame = cars(shared_data)  # no car with three cylinders does over 24 miles to the gallon
    frame = frame.assign(frugal=(frame.mpg > 24) * 1)
    rest, model = frame[frame.cylinders != 3], {"family": "binomial", "weights": weights}
    ours = {"cluster": ["maker"]} if errors == "cluster" else {"errors": errors}
    theirs = {"cov_type": errors.replace("classical", "nonrobust")}
    if errors == "cluster":
        theirs["cov_kwds"] = {"groups": pd.factorize(rest.maker)[0]}
    with pytest.warns(OrthofitWarning, match="4 rows are predicted without error"):
        found = either(frame, formula="frugal ~ power + origin + I(cylinders == 3)", **model, **ours)
    expected = peer_fit(rest, "frugal ~ power + origin", **model, **theirs)
    assert_table(found, expected, 1e-6)
    assert (found.separated, found.rows_used) == (["I(cylinders == 3)[T.True]"], len(rest))
    figures = [expected.llf, expected.aic, expected.bic_llf, expected.null_deviance]
    np.testing.assert_allclose([found.log_likelihood, found.aic, found.bic, found.null_deviance], figures, rtol=1e-8)
    assert "not estimable" in found.summary()


@families
def test_reference_level_that_separates_takes_its_term_along_and_the_model_still_predicts(either, family, tmp_path):
    target, frame = TARGETS[family], people()
    frame.loc[frame.ward == "east", target] = 0
    with quietly():
        found = either(frame, formula=f"{target} ~ age + ward", family=family, offset="smoker")
    expected = peer_fit(rest := frame[frame.ward != "east"], f"{target} ~ age + ward", family, offset="smoker")
    assert found.separated == ["Intercept", "ward[T.north]", "ward[T.west]"]
    close(found.std_errors, expected.bse[["age"]], 1e-7)
    found.model.save(tmp_path / "model.json")
    with pytest.warns(OrthofitWarning, match=f"{len(frame) - len(rest)} of the rows get no prediction"):
        predicted = Model.load(tmp_path / "model.json").predict(frame, interval="confidence")
    assert np.isnan(predicted[frame.ward == "east"]).all()
    intervals = expected.get_prediction(rest, offset=rest.smoker.to_numpy()).summary_frame()[
        ["mean", "mean_ci_lower", "mean_ci_upper"]
    ]
    np.testing.assert_allclose(predicted[rest.index], intervals, rtol=1e-7)


@families
def test_redundant_column_is_not_blamed(either, family):
    frame = people().assign(twice=lambda f: 2 * f.age, tell=lambda f: ((f[TARGETS[family]] == 0) & (f.index < 40)) * 1)
    with quietly():
        found = either(frame, formula=f"{TARGETS[family]} ~ age + twice + tell", family=family)
    assert (found.separated, found.coefficients["twice"], found.converged) == (["tell"], None, True)


def test_search_that_runs_out_of_its_default_rounds_still_finds_the_separation(alone, monkeypatch):
    for module in (glm, likelihood):
        monkeypatch.setattr(module, "DEFAULT_ROUNDS", 28)
    with quietly():
        found = alone(CASES / "one_row_level.csv", "y", family="binomial")
        assert (found.converged, found.separated, found.rounds > 28) == (True, ["grp[T.rare]"], True)
        assert not alone(CASES / "one_row_level.csv", "y", family="binomial", max_rounds=28).converged


def test_strong_predictor_is_no_separation(either):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.standard_normal(900)})
    frame["y"] = (20 * frame.x + rng.logistic(size=900) > 0) * 1
    found = either(frame, formula="y ~ x", family="binomial")
    assert_table(found, peer_fit(frame, "y ~ x", "binomial"), 1e-6)
    assert (found.separated, found.rows_used) == ([], 900)


def separated_by_definition(A, y, family):
    """The whole linear programme: raise as many rows as can be, each counted up to 1."""
    sides = np.where(y == 0, -1, (y == 1) & (family == "binomial"))
    ends, count = sides != 0, np.count_nonzero(sides)
    upper = np.hstack([-A[ends] * sides[ends, None], np.eye(count)])
    equal = np.hstack([A[~ends], np.zeros((len(A) - count, count))])
    bounds = [(None, None)] * A.shape[1] + [(0, 1)] * count
    gains = np.append(np.zeros(A.shape[1]), -np.ones(count))
    answer = linprog(gains, upper, np.zeros(count), equal, np.zeros(len(equal)), bounds)
    found = np.zeros(len(A), bool)
    found[ends] = answer.x[A.shape[1] :] > 0.5
    return found


def awkward_table(seed, family):
    """Rare levels, a column that is zero for one outcome, and a difference of two columns that is."""
    rng = np.random.default_rng(seed)
    rows = int(rng.integers(40, 150))
    frame = pd.DataFrame({"x": rng.normal(5, 2, rows), "z": rng.normal(0, 100, rows)})
    frame["y"] = rng.poisson(np.exp(frame.x / 4 - 1.5)).clip(0, 1 if family == "binomial" else None)
    frame["g"] = rng.choice(list("abcdefg"), rows, p=rng.dirichlet(np.full(7, 0.7)))
    some = (frame.y == 0) * (rng.random(rows) < 0.2) * rng.uniform(0.1, 2, rows)
    frame["u"] = [some, frame.z + some, rng.standard_normal(rows) * (frame.y == 0), rng.random(rows)][seed % 4]
    return frame


@families
@pytest.mark.parametrize("seed", [0, *long_cases(*range(1, 8))])
def test_rows_set_aside_are_those_of_the_definition(either, family, seed):
    frame = awkward_table(seed, family)
    A = np.column_stack([pd.get_dummies(frame.g), frame[["x", "z", "u"]]]).astype(float)
    aside = separated_by_definition(A, frame.y.to_numpy(), family)
    with quietly():
        if aside.all():
            with pytest.raises(InputError, match="perfect separation"):
                either(frame, formula="y ~ x + z + u + g", family=family)
            return
        found = either(frame, formula="y ~ x + z + u + g", family=family)
    assert (found.converged, found.rows_separated) == (True, aside.sum())
    expected = peer_fit(frame[~aside], "y ~ x + z + u + g", family)
    assert found.deviance == pytest.approx(expected.deviance, rel=1e-8)
    close(found.coefficients, expected.params[["x"]], 1e-6)
    close(found.std_errors, expected.bse[["x"]], 1e-6)
