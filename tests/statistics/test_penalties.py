"""The lasso, the elastic net and "auto", against scikit-learn and against their definitions."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar
from sklearn.linear_model import ElasticNet, LassoLarsIC, Ridge

from orthofit.client import CodedRegressor, InputError, OrthofitError
from orthofit.client.results.lasso import Lasso
from support.peers import quietly

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
weighted = pytest.mark.parametrize("weights", [None, "w"])


@pytest.fixture(scope="module")
def wine(shared_data):
    frame = pd.read_csv(shared_data / "tables" / "winequality-white.csv", sep=";")
    return frame.assign(w=frame.alcohol / 4)


def columns(frame, weights=None):
    return frame.drop(columns=["quality", "w"]), frame.quality, frame.w if weights else None


class Converged(ElasticNet):
    def fit(self, *arguments, **keywords):
        """Its tolerance stops short of eight digits, and rounding builds up in a long run. So it starts again often."""
        for _ in range(20):
            super().fit(*arguments, **keywords)
        return self


def net(alpha, ratio=1.0, intercept=True):
    return Converged(alpha, l1_ratio=ratio, fit_intercept=intercept, tol=0, precompute=True, warm_start=True)


def assert_same(found, peer, rtol=1e-8):
    """Zeros too must be the same, and exact."""
    expected = [*[peer.intercept_] * peer.fit_intercept, *peer.coef_]
    np.testing.assert_allclose(list(found.coefficients.values()), expected, rtol=rtol)


@weighted
@pytest.mark.parametrize(("alpha", "ratio", "intercept"), [(0.01, None, True), (0.02, 0.3, True), (0.05, None, False)])
@pytest.mark.sweep
def test_lasso_and_elastic_net_match_scikit_learn(either, wine, weights, alpha, ratio, intercept):
    X, y, w = columns(wine, weights)
    found = either(wine, "quality", features=list(X), weights=weights, lasso=alpha, l1_ratio=ratio, intercept=intercept)
    assert_same(found, peer := net(alpha, ratio or 1, intercept).fit(X, y, sample_weight=w))
    assert 0 < list(found.coefficients.values()).count(0) < len(X.columns)
    assert set(found.std_errors.values()) == {None}
    assert not intercept or found.r_squared == pytest.approx(peer.score(X, y, w), rel=1e-8)
    place = 40
    on_path = [values[place] for values in found.path["coefficients"].values()][intercept:]
    peer.set_params(alpha=found.path["alpha"][place]).fit(X, y, sample_weight=w)
    np.testing.assert_allclose(on_path, peer.coef_, rtol=1e-7)


@weighted
def test_auto_lasso_has_the_knots_and_the_bic_of_lasso_lars_ic(either, wine, weights):
    X, y, w = columns(wine, weights)
    found = either(wine, "quality", features=list(X), weights=weights, lasso="auto")
    w = np.ones(len(y)) if w is None else w.to_numpy()
    rows = np.column_stack([X, y])
    rows = (rows - np.average(rows, axis=0, weights=w)) * np.sqrt(w)[:, None]  # it takes no weights itself
    noise = np.linalg.lstsq(rows[:, :-1], rows[:, -1])[1][0] / (len(y) - len(X.columns) - 1)
    peer = LassoLarsIC("bic", fit_intercept=False, noise_variance=noise).fit(rows[:, :-1], rows[:, -1])
    np.testing.assert_allclose(found.path["alpha"], peer.alphas_ / w.mean(), rtol=1e-7)
    np.testing.assert_allclose(found.path["criterion"], peer.criterion_, rtol=1e-10)
    np.testing.assert_allclose(list(found.coefficients.values())[1:], peer.coef_, rtol=1e-8)
    assert found.penalty == {
        "kind": "lasso",
        "alpha": pytest.approx(peer.alpha_ / w.mean()),
        "l1_ratio": 1,
        "chosen_by": "BIC",
    }


def test_auto_elastic_net_takes_the_lowest_bic_on_its_grid(alone, wine):
    X, y, _ = columns(wine[:300])
    found = alone(wine[:300], "quality", features=list(X), lasso="auto", l1_ratio=0.5)
    assert_same(found, peer := net(alpha := found.penalty["alpha"], 0.5).fit(X, y))
    noise = np.linalg.lstsq(X.assign(one=1), y)[1][0] / (300 - 12)
    active = (X - X.mean()).to_numpy()[:, peer.coef_ != 0]
    df = np.trace(np.linalg.solve(active.T @ active + 150 * alpha * np.eye(active.shape[1]), active.T @ active))
    bic = 300 * np.log(2 * np.pi * noise) + np.sum((y - peer.predict(X)) ** 2) / noise + np.log(300) * df
    assert min(found.path["criterion"]) == pytest.approx(bic, rel=1e-9)


@weighted
def test_auto_ridge_minimises_the_gcv_of_an_explicit_hat_matrix(either, wine, weights):
    X, y, w = columns(frame := wine[:200], weights)
    roots = np.sqrt(np.ones(200) if w is None else w.to_numpy())
    A, b = np.column_stack([np.ones(200), X]) * roots[:, None], y.to_numpy() * roots

    def gcv(log_alpha):
        q = np.linalg.qr(np.vstack([A, np.exp(log_alpha / 2) * np.eye(12)[1:]]))[0][:200]
        return 200 * np.sum((b - q @ q.T @ b) ** 2) / (200 - np.trace(q @ q.T)) ** 2

    found = either(frame, "quality", features=list(X), weights=weights, ridge="auto")
    grid = np.linspace(-20, 10, 61)
    near = grid[np.argmin([gcv(each) for each in grid])]
    best = minimize_scalar(gcv, bounds=(near - 0.5, near + 0.5), options={"xatol": 1e-9})
    assert found.penalty["alpha"] == pytest.approx(np.exp(best.x), rel=1e-4)
    assert min(found.path["criterion"]) == pytest.approx(best.fun, rel=1e-10)
    assert_same(found, Ridge(found.penalty["alpha"], solver="svd").fit(X, y, sample_weight=w))


@pytest.mark.sweep
def test_lasso_takes_more_columns_than_rows_but_auto_does_not(either):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.standard_normal((24, 40))).add_prefix("x")
    frame = X.assign(y=X.x30 - 2 * X.x39 + rng.standard_normal(24) / 3)
    assert_same(either(frame, "y", lasso=0.02), net(0.02).fit(X, frame.y))
    found = either(frame, "y", ridge="auto")
    assert_same(found, Ridge(found.penalty["alpha"], solver="svd").fit(X, frame.y), 1e-7)
    with pytest.raises((InputError, AssertionError), match="needs more rows than coefficients"):
        either(frame, "y", lasso="auto")


def test_lasso_may_prefer_a_column_that_least_squares_would_drop(alone, wine):
    frame = wine[["quality", "alcohol", "pH"]].assign(tenfold=10 * wine.alcohol, constant=7.0)
    found = alone(frame, "quality", lasso=0.01)
    assert_same(found, net(0.01).fit(frame.drop(columns="quality"), frame.quality))
    assert (found.coefficients["alcohol"], found.coefficients["tenfold"] > 0) == (0, True)


@given(st.integers(0, 10**6), st.integers(1, 14), st.integers(1, 12), st.booleans())
def test_solver_meets_the_conditions_for_an_optimum_at_and_between_its_knots(seed, rows, width, with_ties):
    rng = np.random.default_rng(seed)
    A, b = rng.standard_normal((rows, width)) * 10.0 ** rng.integers(-3, 4, width), rng.standard_normal(rows)
    if with_ties:
        A, b = rng.integers(-1, 2, (rows, width))[:, rng.integers(0, width, width)] * 1.0, np.round(b)
    A, b = np.pad(A, ((0, width), (0, 0))), np.pad(b, (0, width))
    knots, solver = list(Lasso(A, b).knots()), Lasso(A, b)
    between = [(level, solver.solve(level)) for level in knots[0][0] * 10 ** rng.uniform(-5, 0.3, 8)]
    for level, x in knots + between:
        pull, slack = A.T @ (b - A @ x), 1e-8 * (level + np.linalg.norm(A, axis=0) * np.linalg.norm(b))
        assert (abs(pull) <= level + slack).all()
        assert (abs(pull - level * np.sign(x)) <= slack)[x != 0].all()
    assert knots[-1][0] == 0


@weighted
def test_estimator_penalises_each_target(cluster, wine, weights):
    X, y, w = columns(wine, weights)
    Y = np.column_stack([y, 100 * X.pop("pH")])
    found = CodedRegressor(lasso=0.02, l1_ratio=0.7, master=cluster).fit(X, Y, w)
    peer = net(0.02, 0.7).fit(X, Y, sample_weight=w)
    np.testing.assert_allclose(found.coef_, peer.coef_, rtol=1e-8)
    np.testing.assert_allclose(found.intercept_, peer.intercept_, rtol=1e-8)


def test_estimator_chooses_a_strength_and_shows_the_path(cluster, wine):
    X, y, _ = columns(wine)
    found, peer = CodedRegressor(lasso="auto", master=cluster).fit(X, y), LassoLarsIC("bic").fit(X, y)
    np.testing.assert_allclose([found.alpha_, *found.coef_], [peer.alpha_, *peer.coef_], rtol=1e-7)
    assert found.path_["coef"].shape == (len(peer.alphas_), 11)


def test_estimator_pickled_without_the_lasso_still_has_parameters():
    old = CodedRegressor(ridge=2.0)
    del old.lasso, old.l1_ratio
    assert pickle.loads(pickle.dumps(old)).get_params()["lasso"] is None


def test_penalty_is_never_applied_to_an_unfinished_job(alone, wine):
    with quietly(), pytest.raises(OrthofitError, match="did not reach that"):
        alone(wine, "quality", lasso=0.1, max_rounds=2)


@pytest.mark.parametrize(
    ("penalty", "cause"),
    [
        ({"lasso": -1}, "lasso must be a finite number"),
        ({"lasso": "best"}, 'or "auto"'),
        ({"ridge": float("nan")}, "ridge must be a finite number"),
        ({"lasso": 1, "ridge": 1}, "either --ridge or --lasso"),
        ({"l1_ratio": 0.5}, "needs --lasso"),
        ({"lasso": 1, "l1_ratio": 0}, "use --ridge"),
        ({"lasso": 1, "l1_ratio": 1.5}, "at most 1"),
    ],
)
def test_faulty_penalty_is_refused(alone, penalty, cause):
    with pytest.raises(InputError, match=cause):
        alone("never read.csv", "y", **penalty)
