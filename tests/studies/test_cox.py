"""Cox models across sites, against R's survival and statsmodels."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cox_support import CASES, TERMS, assert_like_r, assert_like_statsmodels, by_site, from_r, patients, peer, spells
from scipy import optimize

from orthofit.client import Model
from orthofit.client.inputs.tables.follow_up import FollowUp
from orthofit.client.results.fit import as_json
from orthofit.client.studies.rows.risk_sets import RiskSets
from support.studies import jostle, pooled_fit, study

TABLES = {"patients": patients(), "spells": spells()}
FRAME = TABLES["patients"]
MODEL = f"Surv(month, died) ~ {TERMS}"


def test_stroke_trial_as_six_sites_gives_the_figures_of_r(shared_data):
    trial = pd.read_csv(shared_data / "trial" / "ist.csv")
    sites = trial.groupby(trial.COUNTRY.where(trial.COUNTRY.isin(["UK", "ITAL", "SWIT", "POLA", "NETH"]), "rest"))
    fit = pooled_fit(dict(list(sites)), formula="Surv(TD, DIED) ~ RXASP + AGE + SEX + RSBP + RCONSC")
    expected = {
        "RXASP[T.Y]": (-0.046046923, 0.030275449),
        "AGE": (0.052510829, 0.001696742),
        "SEX[T.M]": (0.096078337, 0.031300766),
        "RSBP": (-0.001749826, 0.000559363),
        "RCONSC[T.F]": (-1.225741064, 0.031627149),
        "RCONSC[T.U]": (1.102844141, 0.074605700),
    }
    assert list(fit.coefficients) == list(expected)
    for name, figures in expected.items():
        assert (fit.coefficients[name], fit.std_errors[name]) == pytest.approx(figures, abs=1e-9)
    assert (fit.rows_used, fit.events, fit.log_likelihood) == (19433, 4370, pytest.approx(-34170.14448, abs=1e-5))
    assert fit.tests["likelihood_ratio"]["statistic"] == pytest.approx(2 * (35800.46309 - 34170.14448), abs=1e-4)
    hazards = fit.proportional_hazards
    assert (hazards["global"]["statistic"], hazards["global"]["df"]) == (pytest.approx(171.9569, abs=1e-4), 6)
    assert hazards["AGE"]["statistic"] == pytest.approx(55.95518, abs=1e-5)
    assert fit.rounds <= 12  # a network's ledger takes two more


@pytest.mark.parametrize("case", CASES)
@pytest.mark.sweep
def test_seeded_table_gives_the_figures_of_r(case):
    table, formula, flags = CASES[case]
    assert_like_r(pooled_fit(by_site(TABLES[table]), formula=formula, **flags), case)


def test_seats_whose_arithmetic_differs_in_the_last_bit_accept_each_others_decisions(monkeypatch):
    jostle(monkeypatch, np.random.default_rng(0))
    assert_like_r(pooled_fit(by_site(FRAME), formula=f"{MODEL} + I(site * 2)"), "heavy ties")


def test_summary_and_json_have_the_ratios_and_the_tests():
    fit = pooled_fit(
        by_site(FRAME.assign(**{"global": FRAME.age})), formula="Surv(month, died) ~ global + strata(ward)"
    )
    for words in ("stratified by site and ward", "hazard ratio", "proportional hazards", "likelihood ratio", "Wald"):
        assert words in fit.summary()
    found = json.loads(json.dumps(as_json(fit), allow_nan=False))
    assert (list(found["proportional_hazards"]), found["strata"]) == (["`global`", "global"], ["ward"])
    assert found["ratios"]["global"]["estimate"] == pytest.approx(np.exp(fit.coefficients["global"]))
    assert found["tests"]["wald"]["p_value"] == pytest.approx(fit.p_values["global"])


def test_dot_leaves_out_the_times_the_event_and_the_strata():
    sites = [rows[["entry", "exit", "died", "age", "ward"]] for rows in by_site(FRAME)]
    fit = pooled_fit(sites, formula="Surv(entry, event=died, time2=exit) ~ . + strata(ward)", robust=True)
    assert_like_r(fit, "late entry in strata")


@pytest.mark.parametrize(
    ("values", "event", "flags"),
    [
        ((False, True), "status", {}),
        (("alive", "dead"), "status", {}),
        ((1, 2), "status", {}),
        ((2, 1), "status", {"event": "1"}),
        ((7, 3), "status == 3", {}),
        ((1, 0), "1 - status", {}),
    ],
)
@pytest.mark.sweep
def test_event_is_read_in_any_coding_though_one_site_has_none(values, event, flags):
    frame = FRAME.assign(died=FRAME.died * (FRAME.site > 0))
    sites = by_site(frame.assign(status=np.array(values)[frame.died]))
    assert_like_statsmodels(pooled_fit(sites, formula=f"Surv(month, {event}) ~ age + smoker", **flags), frame)


def test_every_row_may_have_the_event():
    frame = FRAME.assign(died=1)
    assert_like_statsmodels(pooled_fit(by_site(frame), formula="Surv(month, died) ~ age + smoker"), frame)
    assert "every row has the event" in pooled_fit.warnings


def test_filter_weights_of_zero_and_gaps_leave_rows_out_even_all_of_a_site():
    frame = FRAME.assign(w=1.0 * (FRAME.index % 7 > 0), month=FRAME.month.mask(FRAME.index % 11 == 0))
    fit = pooled_fit(by_site(frame), formula="Surv(month, died) ~ age + smoker", weights="w", where="site > 0")
    assert_like_statsmodels(fit, frame.dropna().query("w > 0 and site > 0"))


def test_dates_may_be_subtracted_or_serve_as_start_and_stop():
    frame = FRAME.assign(days=np.ceil(FRAME.time), began=pd.Timestamp("1969-12-25"))
    sites = by_site(frame.assign(ended=frame.began + pd.to_timedelta(frame.days, "D")))
    for times in ("ended - began", "began, ended"):
        assert_like_statsmodels(pooled_fit(sites, formula=f"Surv({times}, died) ~ age + smoker"), frame, time="days")


def test_column_that_the_baselines_take_up_is_dropped_and_changes_no_other():
    frame = FRAME.assign(beds=FRAME.site**2 * 100.0, older=FRAME.age + FRAME.site * 5)
    fit = pooled_fit(by_site(frame), formula="Surv(month, died) ~ beds + age + older + smoker + I(2 * smoker) + ward")
    assert [name for name, value in fit.coefficients.items() if value is None] == ["beds", "older", "I(2 * smoker)"]
    assert '"beds", "older" cannot be estimated' in pooled_fit.warnings
    assert_like_r(fit, "heavy ties")


def test_ridge_adds_the_squared_slopes_to_the_deviance():
    fit, model = pooled_fit(by_site(FRAME), formula="Surv(month, died) ~ age + smoker", ridge=40.0), peer(FRAME)
    expected = optimize.root(lambda x: model.score(x) - 40 * x, np.zeros(2), tol=1e-12).x
    np.testing.assert_allclose(list(fit.coefficients.values()), expected, rtol=1e-8)
    assert (fit.std_errors["age"], fit.tests) == (None, {})


@pytest.mark.parametrize(
    ("change", "term"),
    [({"died": FRAME.died * (FRAME.ward != "east")}, "ward"), ({"age": -FRAME.time}, "age")],
    ids=["level without events", "perfect order"],
)
def test_estimate_that_runs_to_infinity_is_named(change, term):
    errors = study(by_site(FRAME.assign(**change)), formula=f"Surv(time, died) ~ {TERMS}").errors
    assert [f'the estimate for "{term}" runs to infinity' in error for error in errors] == [True] * 3


def test_saved_model_predicts_relative_hazards(tmp_path):
    pooled_fit(by_site(FRAME), formula=CASES["offset"][1]).model.save(tmp_path / "model.json")
    eta = np.column_stack([FRAME.age, FRAME.smoker, FRAME.age * FRAME.smoker]) @ from_r("offset")["coefficients"]
    rows = FRAME[["age", "smoker", "w"]]
    for path in (tmp_path / "model.json", Path(__file__).parents[1] / "formats/v5/cox/model.json"):
        np.testing.assert_allclose(Model.load(path).predict(rows), np.exp(eta) * FRAME.w, rtol=1e-9)
    with warnings.catch_warnings(action="error"):
        one = Model.load(path).predict(pd.DataFrame({"age": [1], "smoker": [0], "w": [1]}), interval="confidence")
    reach = 1.959963984540054 * from_r("offset")["std_errors"][0]
    np.testing.assert_allclose(np.log(one[0]), from_r("offset")["coefficients"][0] + np.array([0, -reach, reach]))


def test_only_a_cox_model_needs_the_new_version_of_the_file(tmp_path):
    for formula, version in {"time ~ age": 2, MODEL: 3}.items():
        pooled_fit(by_site(FRAME), formula=formula).model.save(tmp_path / "model.json")
        assert json.loads((tmp_path / "model.json").read_text())["version"] == version


@pytest.mark.parametrize("seed", range(12))
def test_sums_over_risk_sets_keep_their_digits_beside_a_far_larger_risk(seed):
    rng = np.random.default_rng(seed)
    start, strata = rng.integers(0, 200, 300) * (seed % 3 > 0), rng.integers(-1, 1 + seed**2, 300)
    stop, events = start + rng.integers(1, 80, 300), rng.random(300) < 0.7
    sets = RiskSets.of(FollowUp(start.astype(float), stop.astype(float), strata, events))
    keys = sorted({(stratum, time) for stratum, time in zip(strata[events], stop[events], strict=True) if stratum >= 0})
    members = np.array([(strata == stratum) & (start < time) & (time <= stop) for stratum, time in keys])
    members = members[members.sum(axis=1) > 1]
    risks, hazards = np.exp(rng.normal(0, 30, 300)), np.exp(rng.normal(0, 30, len(members)))
    np.testing.assert_allclose(sets.over_rows(risks[sets.rows]), members @ risks, rtol=1e-13)
    np.testing.assert_allclose(sets.over_sets(hazards), (hazards @ members)[sets.rows], rtol=1e-13)
