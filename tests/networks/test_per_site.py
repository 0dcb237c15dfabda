"""Each site's own estimates, and their meta-analysis. The expected values are R's, or from statsmodels and SciPy."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.optimize import minimize_scalar
from statsmodels.duration.hazard_regression import PHReg

from orthofit.client import Fit, InputError
from orthofit.client.inputs.tables import ReadOptions
from orthofit.client.results.fit import as_json
from orthofit.client.results.forest import draw_forest
from orthofit.client.results.meta import meta_analyse
from orthofit.client.results.plots import render_figure
from orthofit.client.studies.analyses import per_site
from orthofit.client.studies.analyses.abstaining import REASONS
from orthofit.client.studies.analyses.interface import Seating
from orthofit.client.studies.analyses.per_site import PerSite
from orthofit.client.studies.protocol.seat import Seat
from orthofit.common import wire
from support.ledgers import Sites, model, trial_sites
from support.peers import peer_fit
from support.studies import Circle, people

ALLOWED = 'per_site = "yes"'
PEOPLE = people(900).assign(home=lambda frame: frame.index // 3)
PEOPLE = PEOPLE.assign(days=np.random.default_rng(1).exponential(np.exp(-PEOPLE.dose / 5)))


def sized(*sizes):
    ends = np.cumsum([0, *sizes])
    return {name: PEOPLE.iloc[start:end] for name, start, end in zip("abcdef", ends, ends[1:], strict=False)}


@pytest.fixture
def ask(tmp_path):
    """Without a master. The `abstaining` sites' policy is "no"."""

    def ask(tables, formula, abstaining="", policy=ALLOWED, **options):
        with Sites(tmp_path, tables, policy) as sites:
            for name in abstaining:
                sites.set_policy('per_site = "no"', name)
            ask.reply = reply = sites.ask(PerSite(model(formula, **options)))
        assert reply.state == "answered", (reply.refusal, reply.holds)
        return reply.result

    return ask


def reasons(fit):
    return {site: next(key for key in REASONS if REASONS[key] == words) for site, words in fit.abstained.items()}


def assert_own_fit(own, expected, unknown=()):
    for key, values in (("coefficients", expected.params), ("std_errors", expected.bse)):
        assert {name for name, value in own[key].items() if value is None} == set(unknown)
        known = {name: value for name, value in own[key].items() if value is not None}
        assert known == pytest.approx({name: values[name] for name in known}, rel=1e-6)


def test_trial_gives_the_estimates_of_r_and_the_meta_analysis_of_metafor(ask, shared_data):
    trial = pd.read_csv(shared_data / "trial" / "ist.csv", usecols=["COUNTRY", "DIED", "RXASP", "AGE", "SEX"])
    fit = ask(trial_sites(trial), "DIED ~ RXASP + AGE + SEX", family="binomial")
    result, name = json.loads(json.dumps(as_json(fit), allow_nan=False)), "RXASP[T.Y]"
    expected = [-0.057456740, -0.196171854, 0.083511091, -0.304890659, 0.444515772, -0.057914577]
    assert [own["coefficients"][name] for own in result["per_site"].values()] == pytest.approx(expected, abs=5e-10)
    assert [own["rows_used"] for own in result["per_site"].values()] == [6257, 3437, 1631, 759, 728, 6623]
    assert set(result["per_site"]["UK"]) == {"coefficients", "std_errors", "rows_used"}
    meta = result["meta"][name]
    found = [meta["estimate"], meta["std_error"], meta["fixed"]["estimate"]]
    assert found == pytest.approx([-0.0517784, 0.0609836, -0.0632326], abs=5e-8)
    assert (round(meta["tau2"], 6), round(meta["i2"], 2)) == (0.011078, 55.60)
    assert meta["q"] == pytest.approx(12.001165, abs=1e-6)  # R's errors are good to about six digits
    assert (isinstance(fit, Fit), fit.coefficients[name]) == (True, pytest.approx(-0.060441314, abs=5e-10))
    assert "RXASP: Y vs N,Random effects,19435,0.95,0.84,1.07,100.0,0.40,0.011,56,12.0,0.03" in fit.to_text("csv")
    assert fit.to_frame().loc[(name, "NETH"), "odds_ratio"] == pytest.approx(np.exp(0.444515772))
    texts = {text.get_text() for text in draw_forest(fit).axes[0].texts}
    assert {"NETH", "728", "1.56 (1.05 to 2.32)", "7.1%"} <= texts


@pytest.mark.parametrize(
    ("formula", "options", "peer"),
    [
        ("y ~ age + ward * smoker", {}, {}),
        ("y ~ age + dose", {"errors": "HC3"}, {"cov_type": "HC3"}),
        ("visits ~ age + ward", {"family": "poisson"}, {"family": "poisson"}),
    ],
)
def test_each_site_gets_what_statsmodels_gets_on_its_rows(ask, formula, options, peer):
    fit = ask(tables := sized(300, 350, 250), formula, **options)
    for name, table in tables.items():
        expected = peer_fit(table, formula, "poisson") if "family" in peer else smf.ols(formula, table).fit(**peer)
        assert_own_fit(fit.per_site[name], expected)
    assert not fit.abstained


def test_centre_is_the_pooled_one_at_every_site(ask):
    fit = ask(tables := sized(300, 300, 300), "y ~ center(age)")
    expected = peer_fit(tables["a"].assign(age=tables["a"].age - PEOPLE.age.mean()), "y ~ age")
    assert fit.per_site["a"]["coefficients"]["Intercept"] == pytest.approx(expected.params["Intercept"])


@pytest.mark.parametrize(
    ("absent", "unknown"),
    [("north", ["ward[T.north]"]), ("east", ["Intercept", "ward[T.north]", "ward[T.west]"])],
    ids=["another level", "the reference level"],
)
def test_absent_level_leaves_out_all_whose_meaning_would_change(ask, absent, unknown):
    tables = sized(300, 300, 300)
    tables["b"] = tables["b"][tables["b"].ward != absent]
    fit = ask(tables, "y ~ age + ward")
    assert_own_fit(fit.per_site["b"], peer_fit(tables["b"], "y ~ age + ward"), unknown)
    assert (list(fit.meta["ward[T.north]"]["weights"]), fit.meta["age"]["q_df"]) == (["a", "c"], 2)
    assert "Not estimable" in fit.summary()


def test_columns_that_coincide_at_one_site_are_both_unknown_there(ask):
    tables = {name: table.assign(born=2e6 + 10 * table.dose) for name, table in sized(300, 300, 300).items()}
    tables["c"] = tables["c"].assign(age=tables["c"].age.round(), born=2e6 - tables["c"].age.round())
    own = ask(tables, "y ~ age + born + smoker").per_site["c"]
    assert_own_fit(own, peer_fit(tables["c"], "y ~ age + smoker"), ["Intercept", "age", "born"])


def test_level_without_events_at_a_site_has_no_estimate_there(ask):
    tables = sized(300, 300, 300)
    tables["a"] = tables["a"].assign(ill=tables["a"].ill * (tables["a"].ward != "west"))
    tables["b"] = tables["b"].assign(ill=0)
    fit = ask(tables, "ill ~ age + ward", family="binomial")
    rest = tables["a"][tables["a"].ward != "west"]
    assert_own_fit(fit.per_site["a"], peer_fit(rest, "ill ~ age + ward", "binomial"), ["ward[T.west]"])
    assert reasons(fit) == {"b": "fit"}


def test_cox_model_is_fitted_at_each_site_and_minds_its_reference_level(ask):
    tables = sized(300, 300, 300)
    tables["b"] = tables["b"][tables["b"].ward != "east"]
    fit = ask(tables, "Surv(days, ill) ~ dose + ward")
    for name, table in tables.items():
        columns = pd.get_dummies(table[["dose", "ward"]], drop_first=True, dtype=float)
        expected, own = PHReg(table.days, columns, table.ill, ties="efron").fit(), fit.per_site[name]
        count = 1 if name == "b" else 3
        for key, values in (("coefficients", expected.params), ("std_errors", expected.bse)):
            found = list(own[key].values())
            assert (found[:count], found[count:]) == (pytest.approx(values[:count], rel=1e-6), [None] * (3 - count))
    assert "Hazard ratio" in fit.to_text("markdown")
    assert draw_forest(fit).axes[0].get_xlabel() == "Hazard ratio (log scale)"


def test_site_whose_policy_forbids_it_is_pooled_and_never_fits_alone(ask, monkeypatch):
    fitted, fit_own_rows = [], per_site.fit_own_rows
    monkeypatch.setattr(per_site, "fit_own_rows", lambda *a: fitted.append(a[0].pooled.own_rows) or fit_own_rows(*a))
    fit = ask(sized(300, 350, 250), "y ~ age", abstaining="b")
    assert (list(fit.per_site), reasons(fit), sorted(fitted), fit.rows_used) == (
        ["a", "c"],
        {"b": "policy"},
        [250, 300],
        900,
    )
    assert "Not shown: b (the site's policy" in " ".join(fit.sheet().notes)


@pytest.mark.parametrize(
    ("sizes", "abstaining", "expected"),
    [
        # With only one site withheld, that one could subtract its own part and see the small site's.
        ((200, 4, 101, 100, 300), "", {"b": "guards", "c": "cover", "d": "cover"}),
        ((200, 4, 100, 100, 100), "a", {"a": "policy", "b": "guards", "c": "cover"}),
        ((200, 4, 5, 4, 300), "", dict.fromkeys("bcd", "guards")),
        ((200, 4, 300), "", {"a": "cover", "b": "guards", "c": "cover"}),
    ],
)
@pytest.mark.sweep
def test_smallest_sites_are_withheld_until_those_who_abstain_hide_each_other(ask, sizes, abstaining, expected):
    fit = ask(sized(*sizes), "y ~ age", abstaining)
    assert (reasons(fit), set(fit.per_site)) == (expected, set("abcde"[: len(sizes)]) - set(expected))
    senders = {seat for (_, seat), words in ask.reply.circle.words.items() if "own estimates, their" in words}
    assert senders == {"abcde".index(name) + 1 for name in fit.per_site}
    assert json.dumps(as_json(fit), allow_nan=False)
    assert fit.per_site or render_figure(lambda: draw_forest(fit), "svg")
    assert not any(letter.isdigit() for reason in fit.abstained.values() for letter in reason)


def test_site_with_a_rare_level_is_held_and_then_abstains_under_cover(tmp_path):
    tables = sized(200, 200, 150, 160, 190)
    tables["a"] = tables["a"].assign(ward=["west"] * 2 + ["east", "north"] * 99)
    with Sites(tmp_path, tables, ALLOWED) as sites:
        held = sites.ask(question := PerSite(model("y ~ age + ward")))
        fit = sites.ask(question, approved=held.holds["a"]).result
    assert reasons(fit) == {"a": "guards", "c": "cover", "d": "cover"}


def test_site_that_the_filter_leaves_no_rows_needs_no_cover(ask):
    tables = sized(300, 300, 300)
    tables["b"] = tables["b"][tables["b"].age < 55]
    assert reasons(ask(tables, "y ~ dose", where="age >= 55")) == {"b": "guards"}


def test_question_is_held_by_default_and_its_sets_count_for_each_site_alone(tmp_path):
    tables = sized(300, 300, 300)
    tables = {name: table.assign(rank=np.arange(300) // 2) for name, table in tables.items()}
    with Sites(tmp_path, tables) as sites:
        assert sites.ask(PerSite(model("y ~ age"))).state == "held"
        sites.set_policy(ALLOWED)
        # The filters differ by two rows at each site, which hide each other only in a pooled answer.
        assert [sites.fit("y ~ age", f"rank < {end}").state for end in (50, 51)] == ["answered"] * 2
        states = [sites.ask(PerSite(model("y ~ age", f"rank < {end}"))).state for end in (100, 101)]
        assert states == ["answered", "held"]


def test_replayed_site_does_not_fit_again(monkeypatch):
    tables, question, records, close = sized(100, 100), PerSite(model("y ~ age")), [], Seat.close_step
    monkeypatch.setattr(Seat, "close_step", lambda seat: records.append((seat.number, close(seat))))

    def prepare(number):
        return question.prepare(tables["ab"[number - 1]], ReadOptions(), Seating(["a", "b"], number, 3))

    with prepare(1) as first, prepare(2) as second, prepare(2) as again:
        circle = Circle([each.program(print) for each in (first, second)]).run()
        monkeypatch.setattr(per_site, "fit_own_rows", lambda *_: pytest.fail("it has fitted again"))
        seat = circle.seat(2, again.program(print))
        for record in (record for number, record in records if number == 2):
            seat.replay(record)
        assert wire.pack(question.release(seat.result)) == wire.pack(question.release(circle.seats[0].result))


@pytest.mark.parametrize("options", [{"ridge": 1.0}, {"lasso": "auto"}, {"owner_effects": True}])
def test_penalties_and_owner_effects_are_refused_by_the_analyst_and_by_a_site(options):
    with pytest.raises(InputError, match="--per-site cannot have"):
        PerSite.from_request(model("y ~ age", **options).request())


@pytest.mark.parametrize("unit", [1, 1e-150, 1e100])
@pytest.mark.parametrize("seed", range(4))
def test_tau2_maximises_the_restricted_likelihood_in_any_unit(seed, unit):
    rng = np.random.default_rng(seed)
    errors = rng.uniform(0.1, 1, 7)
    y = rng.normal(0, np.hypot(errors, 0.4 * seed))

    def loss(tau2):
        contrasts = np.diff(np.eye(7), axis=0)  # the likelihood of the differences, which the mean does not enter
        covariance = contrasts @ np.diag(errors**2 + tau2) @ contrasts.T
        return np.linalg.slogdet(covariance)[1] + np.diff(y) @ np.linalg.solve(covariance, np.diff(y))

    expected = minimize_scalar(loss, bounds=(0, 20), options={"xatol": 1e-10}).x
    assert meta_analyse("abcdefg", y * unit, errors * unit)["tau2"] / unit**2 == pytest.approx(expected, abs=1e-6)


def test_one_site_is_its_own_meta_analysis_and_none_has_the_same_keys():
    one, none = meta_analyse(["a"], [2.0], [0.5]), meta_analyse([], [], [])
    assert [one[key] for key in ("estimate", "std_error", "tau2", "i2", "q", "q_p_value")] == [2, 0.5, 0, 0, 0, None]
    assert (one.keys(), none["estimate"]) == (none.keys(), None)
