"""What a fit shows: summaries, frames, HTML, intervals and plots."""

import io
import json
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

from orthofit.client import InputError, Model
from orthofit.client.results import model as model_module
from orthofit.client.results import plots
from support.peers import TOLERANCES, cars, peer_fit
from support.studies import people

TERMS = "power + acceleration + origin"


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(("family", "target"), [("gaussian", "mpg"), ("binomial", "frugal"), ("poisson", "cylinders")])
@pytest.mark.sweep
def test_saved_model_gives_the_intervals_of_statsmodels(either, shared_data, tmp_path, family, target, weights):
    frame, model = cars(shared_data), {"formula": f"{target} ~ {TERMS}", "family": family, "weights": weights}
    either(frame, **model, offset="exposure", errors="HC0").model.save(tmp_path / "model.json")
    saved, expected = Model.load(tmp_path / "model.json"), peer_fit(frame, **model, offset="exposure", cov_type="HC0")
    given = {} if family == "gaussian" else {"exog": frame, "offset": frame.exposure.to_numpy()}
    table = expected.get_prediction(**given).summary_frame().add(frame.exposure * (family == "gaussian"), axis=0)
    for interval, stem in [("confidence", "mean"), ("prediction", "obs")][: 1 + (family == "gaussian")]:
        wanted = table[["mean", f"{stem}_ci_lower", f"{stem}_ci_upper"]]
        np.testing.assert_allclose(saved.predict(frame, interval=interval), wanted, rtol=TOLERANCES[family])


def test_command_adds_low_and_high_and_leaves_an_incomplete_row_empty(command, alone, tmp_path):
    frame = people(50)
    alone(frame, formula="y ~ age", weights="w").model.save(tmp_path / "model.json")
    (tmp_path / "new.csv").write_text("age,other\n40,1\n,2\n60,3\n")
    run = command("predict", tmp_path / "model.json", tmp_path / "new.csv", "--interval", "prediction")
    found = pd.read_csv(io.StringIO(run.stdout))
    expected = peer_fit(frame, "y ~ age", weights="w").get_prediction(pd.DataFrame({"age": [40, 60]}), weights=1)
    assert (list(found), found.loc[1].isna().all()) == (["prediction", "low", "high"], True)
    np.testing.assert_allclose(found.loc[[0, 2], ["low", "high"]], expected.conf_int(obs=True), rtol=1e-9)
    assert 'no column "w". So the intervals are those of a row of weight 1' in run.stderr


@pytest.mark.parametrize(
    ("model", "interval", "cause"),
    [
        ({"formula": "y ~ age", "ridge": 1}, "confidence", "not valid under a penalty"),
        ({"formula": "ill ~ age", "family": "binomial"}, "prediction", "for least squares"),
        ({"formula": "y ~ age"}, "wide", "interval must be one of"),
        ({"formula": "y ~ age + dose"}, "confidence", "at most 2 coefficients"),
    ],
)
def test_interval_that_a_model_cannot_give_is_refused(alone, tmp_path, monkeypatch, model, interval, cause):
    monkeypatch.setattr(model_module, "MOST_WRITTEN_COLUMNS", 2)
    alone(people(80), **model).model.save(tmp_path / "model.json")
    with pytest.raises(InputError, match=cause):
        Model.load(tmp_path / "model.json").predict(people(5), interval=interval)


@pytest.mark.long
def test_frame_and_summary_have_the_odds_ratios(alone, shared_data):
    frame, formula = cars(shared_data), f"frugal ~ {TERMS}"
    found, expected = alone(frame, formula=formula, family="binomial"), peer_fit(frame, formula, "binomial")
    table = found.to_frame().loc[expected.params.index]
    np.testing.assert_allclose(table[["coefficient", "std_error"]].T, [expected.params, expected.bse], rtol=1e-6)
    np.testing.assert_allclose(table[["odds_ratio_low", "odds_ratio_high"]], np.exp(expected.conf_int()), rtol=1e-6)
    ratios = found.summary().split("odds ratio")[1]
    assert f"{np.exp(expected.params['power']):.5g}" in ratios
    assert f"{expected.wald_test_terms(scalar=True).table.statistic['origin']:.6g}" in ratios
    assert f"AIC                 {expected.aic:.8g}" in ratios


def test_json_has_the_covariance_with_nulls_for_a_redundant_column(command, alone, tmp_path):
    frame = people(80).assign(twice=lambda f: 2 * f.age)
    frame.to_csv(tmp_path / "t.csv", index=False)
    found = json.loads(command("fit", tmp_path / "t.csv", "--formula", "y ~ age + twice", "--json").stdout)
    assert found["covariance"][2] == [None] * 3
    np.testing.assert_allclose(
        [row[:2] for row in found["covariance"][:2]], peer_fit(frame, "y ~ age").cov_params(), 1e-9
    )


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


HOSTILE = "<script>alert(1)</script> $\\frac{$ &amp;"


def test_names_stay_text_in_html_and_in_a_plot(alone, tmp_path):
    frame = people(60)[["y", "age"]].set_axis(["<b>y</b>", HOSTILE], axis=1)
    found = alone(frame, "<b>y</b>", plot=tmp_path / "fit.svg")
    page = Page(found._repr_html_())
    assert page.tags == {"div", "p", "table", "thead", "tbody", "tr", "th", "td"}
    assert {HOSTILE, f"{found.coefficients[HOSTILE]:.8g}", "Least squares for <b>y</b>"} <= set(page.texts)
    assert "script" not in Page((tmp_path / "fit.svg").read_text()).tags


@pytest.fixture
def figures(monkeypatch):
    """The figures that have been drawn, each as its panels by title."""
    drawn, draw = [], plots.draw

    def record(*arguments):
        figure = draw(*arguments)
        drawn.append({axes.get_title(): axes for axes in figure.axes if axes.get_title()})
        return figure

    monkeypatch.setattr(plots, "draw", record)
    return drawn


@pytest.mark.parametrize(("family", "target"), [("gaussian", "y"), ("poisson", "visits")])
@pytest.mark.sweep
def test_plot_shows_the_intervals_and_residuals_of_statsmodels(alone, figures, tmp_path, family, target):
    frame, model = (
        people(200),
        {"formula": f"{target} ~ age + dose", "family": family, "weights": "w", "offset": "smoker"},
    )
    alone(frame, **model, plot=tmp_path / "fit.png")
    expected, (intervals, residuals, quantiles) = peer_fit(frame, **model), figures[0].values()
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    np.testing.assert_allclose(
        np.array(intervals.collections[0].get_segments())[:, :, 0], expected.conf_int()[1:], 1e-7
    )
    pearson, deviance = (
        (expected.wresid,) * 2 if family == "gaussian" else (expected.resid_pearson, expected.resid_deviance)
    )
    np.testing.assert_allclose(residuals.collections[0].get_offsets()[:, 1], pearson, atol=1e-7)
    np.testing.assert_allclose(quantiles.collections[0].get_offsets()[:, 1], np.sort(deviance), atol=1e-7)


@pytest.mark.long
def test_plot_of_a_million_rows_is_small_and_keeps_the_extremes(alone, figures, tmp_path):
    fitted, noise = np.random.default_rng(0).standard_t(5, (2, 10**6))
    plots.save_plot(alone(people(), formula="y ~ age"), plots.Residuals(fitted, noise, noise), tmp_path / "fit.svg")
    shown = figures[0]["Normal quantile plot"].collections[0].get_offsets()[:, 1]
    assert (shown.min(), shown.max(), (tmp_path / "fit.svg").stat().st_size < 400_000) == (
        noise.min(),
        noise.max(),
        True,
    )


@pytest.mark.long
def test_plot_under_a_penalty_shows_the_path(command, figures, tmp_path):
    people().to_csv(table := tmp_path / "t.csv", index=False)
    run = command("fit", table, "--formula", "y ~ age + dose + ward", "--lasso", "auto", "--plot", tmp_path / "fit.pdf")
    assert (run.returncode, list(figures[0])) == (
        0,
        ["Coefficients", "Path of the coefficients", "Choice of the strength"],
    )
    assert (tmp_path / "fit.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(("name", "cause"), [("fit.txt", "ends in .png"), ("none/fit.png", "there is no folder")])
def test_plot_that_cannot_be_written_is_refused_before_the_work(command, tmp_path, name, cause):
    run = command("fit", "never read.csv", "--target", "y", "--plot", tmp_path / name)
    assert (run.returncode, cause in run.stderr) == (2, True)
