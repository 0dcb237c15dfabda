import io
import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.linear_model import LogisticRegression

from orthofit.client import InputError, OrthofitWarning, fit
from orthofit.client.encoding import mixing
from support.data import problem, relative_error
from support.in_process import call_command
from support.processes import until


def reference(frame, target, family, **options):
    kind = sm.families.Binomial() if family == "binomial" else sm.families.Poisson()
    return sm.GLM(frame[target], sm.add_constant(frame.drop(columns=target)), kind, **options).fit(tol=1e-13)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_real_table_matches_statsmodels_with_a_worker_killed(shared_data, site, tmp_path, family):
    if family == "binomial":
        frame, target = pd.read_csv(shared_data / "tables/winequality-white.csv", sep=";"), "quality"
        frame[target] = (frame[target] >= 7).astype(int)
    else:
        frame, target = pd.read_csv(shared_data / "tables/randhie.csv"), "mdvis"
    table, model, workers = tmp_path / "table.csv", tmp_path / "model.json", site.workers(3)
    frame.to_csv(table, index=False)
    with ThreadPoolExecutor() as pool:
        running = pool.submit(
            site.run, "fit", table, "--target", target, "--family", family, "--json", "--output", model
        )
        until(lambda: running.done() or site.get("/v1/workers")[0]["answers"] > 20)
        assert not running.done()
        workers[0].kill()
    assert running.result().returncode == 0, running.result().stderr
    found, expected = json.loads(running.result().stdout), reference(frame, target, family)
    assert relative_error(list(found["coefficients"].values()), expected.params) < 1e-6
    assert relative_error(list(found["std_errors"].values()), expected.bse) < 1e-6
    assert (
        relative_error([found["deviance"], found["null_deviance"]], [expected.deviance, expected.null_deviance]) < 1e-9
    )
    predicted = pd.read_csv(io.StringIO(call_command("predict", model, table).stdout))
    assert relative_error(predicted["prediction"], expected.fittedvalues) < 1e-6


def outcomes(rows=400):
    a, b = problem(rows, 2)
    return pd.DataFrame({"a": a[:, 0], "b": a[:, 1], "y": (b > 0.5).astype(int)})


@pytest.mark.filterwarnings("ignore:the transform")
@pytest.mark.parametrize("options", [{"hide": "model"}, {"hide": "rows"}, {"transform": "garbled"}, {"on disk": True}])
@pytest.mark.sweep
def test_weighted_fit_matches_statsmodels_under_other_encodings(cluster, monkeypatch, options):
    if options.pop("on disk", False):
        monkeypatch.setattr(mixing, "STREAMED_BYTES", 0)
        monkeypatch.setattr(mixing, "PANEL_BYTES", 1)
    frame, weights = pd.concat([outcomes()] * 2), np.arange(800) % 4  # under 512 rows, nothing goes to disk
    found = fit(frame.assign(w=weights), "y", weights="w", family="binomial", master=cluster, blocks=2, **options)
    expected = reference(frame, "y", "binomial", freq_weights=weights)
    assert (
        relative_error([*found.coefficients.values(), *found.std_errors.values()], [*expected.params, *expected.bse])
        < 1e-7
    )


@pytest.mark.long
def test_perfect_separation_is_named_and_ridge_mends_it(cluster):
    frame = outcomes().assign(y=lambda frame: (frame["a"] > 0.2).astype(int))
    with pytest.raises(InputError, match="perfect separation"):
        fit(frame, "y", family="binomial", master=cluster, blocks=2)
    found = fit(frame, "y", family="binomial", ridge=2.0, master=cluster, blocks=2)
    expected = LogisticRegression(C=0.5, solver="newton-cholesky", tol=1e-14).fit(frame[["a", "b"]], frame["y"])
    assert relative_error(list(found.coefficients.values()), [*expected.intercept_, *expected.coef_[0]]) < 1e-7


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_far_outlier_and_means_over_many_orders_take_few_rounds(cluster, family):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.standard_normal(2000), "z": rng.lognormal(0, 2, 2000)})
    if family == "binomial":
        frame["y"] = rng.binomial(1, 1 / (1 + np.exp(-3 * frame["x"])))
        frame.loc[0, ["x", "y"]] = 1e6, 1
    else:
        frame["y"] = rng.poisson(np.exp(5 + 3 * frame["x"]))
    found = fit(frame, "y", family=family, master=cluster, blocks=2)
    with np.errstate(over="ignore"):
        expected = reference(frame, "y", family)
    assert found.converged
    assert found.rounds < 30
    assert max(abs(list(found.coefficients.values()) - expected.params) / expected.bse) < 1e-5


def test_round_limit_gives_the_best_point(cluster):
    with pytest.warns(OrthofitWarning, match="used all of its 4 rounds"):
        found = fit(outcomes(), "y", family="binomial", master=cluster, max_rounds=4)
    assert not found.converged
    assert found.deviance < 0.7 * found.null_deviance


@pytest.mark.parametrize(
    ("family", "y", "cause"), [("binomial", 2, "from 0 to 1"), ("poisson", -1, "0 or more"), ("poisson", 0, "always 0")]
)
def test_target_outside_the_family_is_refused(cluster, family, y, cause):
    with pytest.raises(InputError, match=cause):
        fit(outcomes().assign(y=y), "y", family=family, master=cluster)
