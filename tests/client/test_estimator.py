import pickle

import numpy as np
import pandas as pd
import psutil
import pytest
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from orthofit.client import CodedRegressor
from support.data import problem

A, B = problem(300, 4)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:dropped as redundant")
@parametrize_with_checks([CodedRegressor()])
def test_scikit_learns_own_check_passes(cluster, monkeypatch, estimator, check):
    monkeypatch.setenv("ORTHOFIT_MASTER", cluster)
    if check.func.__name__.startswith("check_estimator_sparse"):
        estimator = clone(estimator).set_params(blocks=2)  # these fit dozens of times, once for each sparse format
    check(estimator)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("ridge", [0, 30.0])
def test_weights_ridge_and_several_targets_match_scikit_learn(cluster, ridge, intercept):
    data = A + 5, np.column_stack([B, B**2]), np.linspace(0, 2, len(A))
    found = CodedRegressor(ridge=ridge, fit_intercept=intercept, master=cluster).fit(*data)
    expected = (Ridge(ridge, fit_intercept=intercept) if ridge else LinearRegression(fit_intercept=intercept)).fit(
        *data
    )
    np.testing.assert_allclose(found.coef_, expected.coef_, rtol=1e-9)
    np.testing.assert_allclose(found.intercept_, expected.intercept_, rtol=1e-9)


def test_grid_search_over_a_pipeline_agrees_with_ridge_and_survives_pickling(local_cluster):
    def search(step, parameter):
        return GridSearchCV(make_pipeline(StandardScaler(), step), {parameter: [0.1, 500.0]}, cv=2).fit(A, B)

    found, expected = (
        search(CodedRegressor(master=local_cluster), "codedregressor__ridge"),
        search(Ridge(), "ridge__alpha"),
    )
    np.testing.assert_allclose(found.cv_results_["mean_test_score"], expected.cv_results_["mean_test_score"], rtol=1e-9)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(found)).predict(A), expected.predict(A), rtol=1e-9)


def test_reordered_columns_are_refused_as_scikit_learn_refuses_them(cluster):
    frame = pd.DataFrame(A[:, :2], columns=["a", "b"])
    with pytest.raises(ValueError, match="same order"):
        CodedRegressor(master=cluster).fit(frame, B).predict(frame[["b", "a"]])


@pytest.mark.processes
def test_fits_without_a_master_share_one_cluster():
    CodedRegressor().fit(A, B)
    processes = set(psutil.Process().children())
    assert CodedRegressor().fit(A, B).rounds_ > 1
    assert len(psutil.Process().children(recursive=True)) >= 3
    assert set(psutil.Process().children()) == processes
