"""Which questions the sites answer at once, which they hold, and why. No master is needed for that."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st

from orthofit.client.inputs.reading import read_options
from orthofit.client.inputs.tables.formulas.filters import parse_filter
from orthofit.client.inputs.tables.kept import KeptTable
from orthofit.client.inputs.tables.names import LenientFinder
from orthofit.client.networks.changes import compare_rows, hash_rows
from orthofit.client.networks.hiding import find_identifiers
from orthofit.client.networks.row_sets import RowFinder, Sketches
from orthofit.client.studies.analyses.listing import Listing
from orthofit.client.studies.guards.reach import RowSet, render
from support.differencing import STRATEGIES, Search
from support.ledgers import Sites, model, trial_sites
from support.studies import assert_matches, people, split
from support.trial_paper import paper

CASES = Path(__file__).parents[1] / "cases" / "disclosure"
PLAIN = read_options({})
PEOPLE = people(450).assign(serial=lambda frame: frame.index + 1000)
RANKED = np.sort(PEOPLE.age).tolist()
TABLES = dict(zip(("north", "east", "south"), split(PEOPLE), strict=True))
KEPT = {name: KeptTable(frame, PLAIN) for name, frame in TABLES.items()}
FIRST, SECOND = (f"age < {RANKED[rank]}" for rank in (200, 201))


@pytest.fixture
def sites(tmp_path):
    with Sites(tmp_path, KEPT) as sites:
        yield sites


@pytest.fixture(scope="module")
def trial(shared_data):
    tables = trial_sites(pd.read_csv(shared_data / "trial" / "ist.csv"))
    return {name: KeptTable(frame, PLAIN) for name, frame in tables.items()}


@pytest.mark.parametrize(
    ("first", "second", "words"),
    [
        (("RSBP ~ SEX", "AGE < 98"), ("RSBP ~ SEX", "AGE < 99"), "Question 1 (ana: least squares: RSBP ~ SEX"),
        (("RSBP ~ I(AGE < 98)", None), ("RSBP ~ SEX", "AGE < 99"), "Question 1 (ana: least squares: RSBP ~ I(AGE"),
        (("RSBP ~ 1", "DIED == 1"), ("RSBP ~ 1", 'FDEAD == "Y"'), "used the rows where DIED == 1"),
        (("RSBP ~ 1", "DIED == 1"), ('RSBP ~ I(FDEAD == "Y")', None), "It uses the rows where FDEAD == 'Y'"),
        (("DIED ~ AGE", None), ('I(FDEAD == "Y") ~ AGE', None), "used the rows where DIED == '1'"),
        (("RSBP ~ 1", "DIED == 0"), ("RSBP ~ 1", 'FDEAD == "Y"'), "Together these are everybody, but for fewer than 3"),
        (("RSBP ~ 1", "SEX == 'M'"), ("RSBP ~ 1", "SEX == 'F' and AGE < 99"), "Together these are everybody"),
    ],
    ids=range(7),
)
@pytest.mark.sweep
def test_second_of_two_questions_on_the_trial_is_held_by_every_site(trial, tmp_path, first, second, words):
    with Sites(tmp_path, trial) as sites:
        assert sites.fit(*first).state == "answered"
        reply = sites.fit(*second)
    assert (reply.state, list(reply.holds), words in reply.reasons) == ("held", list(trial), True), reply.reasons
    assert not reply.circle.sent("counts of rows")


def test_term_that_sets_one_person_apart_is_refused_and_troubles_no_steward(trial, tmp_path):
    with Sites(tmp_path, trial) as sites:
        sites.fit("RSBP ~ 1", "AGE < 98")
        assert "fewer than 3 rows stand apart" in sites.fit("RSBP ~ I(AGE < 99)").refusal


@pytest.mark.parametrize(
    "pair",
    [
        [("y ~ 1", FIRST), (f"y ~ I({SECOND})", None)],
        [(f"y ~ I({FIRST})", None), ("y ~ 1", SECOND)],
        [(f"y ~ I({FIRST})", None), (f"I({SECOND}) ~ y", None)],
        [("y ~ 1", f"{FIRST} and smoker == 1"), ("y ~ 1", f"{RANKED[201]} > age and ward == 'east'")],
        [("y ~ ward", FIRST), ("y ~ 1", f"not age >= {RANKED[200]} and ward == 'east' or age == {RANKED[-1]}")],
    ],
    ids=range(5),
)
@pytest.mark.sweep
def test_filters_and_terms_are_compared_with_each_other(sites, pair):
    assert [sites.fit(*each).state for each in pair] == ["answered", "held"]


@pytest.mark.parametrize("where", [f"age != {RANKED[9]}", f"smoker == 1 or age > {RANKED[-2]} or age < {RANKED[1]}"])
def test_piece_of_a_filter_that_decides_for_one_person_is_held_at_once(sites, where):
    assert "in its filter makes a difference for fewer than 3" in sites.fit("y ~ 1", where).reasons


def test_held_question_leaves_no_trace_and_an_approval_covers_only_the_reasons_shown(sites):
    sites.fit("y ~ 1", FIRST)
    keys = list(sites.fit("y ~ 1", SECOND).holds["north"])
    assert sites.fit("y ~ 1", f"age < {RANKED[202]}").reasons.count("Question") == 1
    sites.set_policy('answer = "ask"', "east")
    reply = sites.ask(model("y ~ 1", SECOND), approved=keys)
    assert (list(reply.holds), max(step for step, _ in reply.circle.posted)) == (["east"], 2)
    fit = sites.ask(model("y ~ dose", SECOND), approved=[*keys, "ask"]).result
    assert_matches(fit.coefficients, fit.std_errors, smf.ols("y ~ dose", PEOPLE.query(SECOND)).fit(), 1e-9)
    sites.set_policy("")
    assert sites.fit("y ~ dose", SECOND).state == "answered"


def test_equal_sets_are_compared_once_until_a_table_changes(sites):
    for where in ("smoker == 1", "smoker > 0", "smoker != 0", "smoker == 1"):
        reply = sites.fit("y ~ 1", where)
    assert (reply.state, reply.circle.sent("differs from each earlier one")) == ("answered", False)
    changed = TABLES["north"].assign(smoker=lambda frame: frame.smoker.mask(frame.index < 30, 2))
    sites.change_table("north", changed.assign(flag=changed.smoker.gt(0).mask(changed.index == 0, False)))
    for name in ("east", "south"):
        sites.change_table(name, TABLES[name].assign(flag=TABLES[name].smoker > 0))
    assert "Question 2 (ana: least squares: y ~ 1; on the rows where smoker > 0)" in sites.fit("y ~ 1", "flag").reasons


TWINS = PEOPLE.assign(
    twin=PEOPLE.smoker.mask(PEOPLE.index == 449, 1 - PEOPLE.smoker), sex=np.where(PEOPLE.index % 2, "M", "F")
)


@pytest.mark.parametrize("more", ["and sex != 'm'", "or sex == 'm'"])
def test_word_that_matches_no_row_takes_no_filter_past_the_ledger(tmp_path, more):
    with Sites(tmp_path, dict(zip(("north", "east", "south"), split(TWINS), strict=True))) as sites:
        assert sites.fit("y ~ 1", "smoker == 1").state == "answered"
        assert "Those differ by fewer than 3" in sites.fit("y ~ 1", f"twin == 1 {more}").reasons


def test_ledger_reads_a_level_in_the_spelling_that_the_sites_agreed_on(tmp_path):
    frames = split(TWINS.assign(male=TWINS.index % 2 * (TWINS.index != 449)))
    tables = {"north": frames[0], "east": frames[1], "south": frames[2].assign(sex=frames[2].sex.str.lower())}
    with Sites(tmp_path, tables) as sites:
        assert sites.fit("y ~ 1", "sex == 'M'").result.rows_used == 225
        assert "Those differ by fewer than 3" in sites.fit("y ~ 1", "male == 1").reasons


def test_filter_takes_every_spelling_of_a_level_as_a_term_does(tmp_path):
    frame = PEOPLE.assign(ward=PEOPLE.ward.mask(PEOPLE.index % 5 == 0, PEOPLE.ward.str.upper()))
    with Sites(tmp_path, dict(zip(("north", "east", "south"), split(frame), strict=True))) as sites:
        assert sites.fit("y ~ 1", "ward == 'WEST'").result.rows_used == (PEOPLE.ward == "west").sum()


def test_site_holds_a_question_whose_filter_its_ledger_reads_differently(tmp_path, monkeypatch):
    monkeypatch.setattr(RowFinder, "bitmap", lambda finder, rows: finder.every_row)
    with Sites(tmp_path, dict(zip(("north", "east", "south"), split(PEOPLE), strict=True))) as sites:
        assert "cannot tell for certain" in sites.fit("y ~ 1", "smoker == 1").reasons


def test_steward_reads_a_cut_off_on_dates_as_a_date(tmp_path):
    frame = PEOPLE.assign(seen=pd.date_range("2020-01-01", periods=len(PEOPLE)).strftime("%Y-%m-%d"))
    with Sites(tmp_path, dict(zip(("north", "east", "south"), split(frame), strict=True))) as sites:
        sites.fit("y ~ 1", "seen > '2020-06-04'")
        assert "divided seen at 2020-06-04." in sites.fit("y ~ 1", "seen > '2020-06-05'").reasons


def test_hide_takes_a_columns_name_in_the_file_and_refuses_two_names_in_one(tmp_path):
    tables = dict(zip(("north", "east", "south"), split(PEOPLE.rename(columns={"dose": "MG"})), strict=True))
    with Sites(tmp_path, tables, 'hide = ["MG"]', dictionary={"columns": {"dose": {"from": "MG"}}}) as sites:
        assert 'no column "dose"' in sites.fit("y ~ dose").refusal
        sites.set_policy('hide = ["dose, age"]')
        assert "its own quotes" in sites.fit("y ~ age").circle.errors[1]


@pytest.mark.processes
def test_sets_mean_the_same_at_sites_that_code_a_column_differently(tmp_path):
    frames = split(PEOPLE.assign(twin=PEOPLE.smoker.mask(PEOPLE.index == 449, 1 - PEOPLE.smoker)))
    labels = {"smoker": {0: "never", 1: "daily"}}
    frames[0].to_stata(tmp_path / "north.dta", value_labels=labels, write_index=False)
    tables = {"north": tmp_path / "north.dta", "east": frames[1], "south": frames[2]}
    with Sites(tmp_path, tables) as sites:
        assert "smoker[T.daily]" in sites.fit("y ~ smoker").result.coefficients
        assert "used the rows where smoker == '" in sites.fit("y ~ 1", "twin == 1").reasons


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("policy", ["", 'missing = "hold"'])
@pytest.mark.sweep
def test_one_missing_value_is_noted_unless_some_site_would_hold_it(tmp_path, policy, order):
    tables = {name: CASES / f"{name}.csv" for name in ("north", "east", "south")}
    with Sites(tmp_path, tables) as sites:
        sites.set_policy(policy, "south")
        first, second = (sites.fit(formula) for formula in ["sbp ~ age", "sbp ~ age + bmi"][::order])
    noted = " ".join(text for kind, text in second.notes if kind == "noted")
    assert (first.state, second.state, list(second.holds)) == (
        "answered",
        "held" if policy else "answered",
        ["south"] * bool(policy),
    )
    assert "Question 1" in (second.reasons if policy else noted)


def test_strictest_min_cell_holds_between_questions_too(sites):
    sites.set_policy("min_cell = 0")
    assert [sites.fit("y ~ 1", where).state for where in (FIRST, SECOND)] == ["answered"] * 2
    sites.set_policy("min_cell = 40", "south")
    reply = sites.fit("y ~ 1", f"age < {RANKED[230]}")
    assert (list(reply.holds), "fewer than 40" in reply.reasons) == (["south"], True)


def test_sets_that_show_a_site_alone_must_differ_by_enough_at_each_site(sites):
    upper = np.sort(TABLES["north"].dose)[-1]
    wide = f"dose < {upper} and (dose < 4 or serial < 1150)"
    sites.set_policy('per_site = "yes"\nshow = ["serial"]')
    assert sites.fit("y ~ age", owner_effects=True).state == "answered"
    reply = sites.ask(model("y ~ age", wide, owner_effects=True), approved=["filter"])
    assert "used all rows" in reply.reasons
    assert sites.ask(model("y ~ age", wide), approved=["filter"]).state == "answered"


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"formula": "y ~ exp(age / 50)"}, '"exp(age / 50)", which goes beyond'),
        ({"formula": "y ~ log(60 - age)"}, "which goes beyond"),  # and is not refused because somebody is over 60
        ({"formula": "y ~ age", "weights": "w"}, '"--weights w"'),
        ({"formula": "y ~ age", "where": "age + dose > 50"}, "--where age + dose > 50"),
        ({"formula": "y ~ age", "owner_effects": True}, 'per_site = "ask"'),
    ],
    ids=range(5),
)
def test_question_that_is_not_plain_is_held_before_anything_about_a_row_leaves(sites, options, words):
    reply = sites.ask(model(**options))
    assert (list(reply.holds), words in reply.reasons, reply.circle.sent("columns")) == (list(TABLES), True, False)


def test_approved_free_form_filter_is_in_the_ledger_too(sites):
    assert sites.ask(model("y ~ 1", f"2 * age < {2 * RANKED[200]}"), approved=["free-form"]).state == "answered"
    assert "used the rows where (2 * age) <" in sites.fit("y ~ 1", SECOND).reasons


def test_outlier_is_held_by_its_own_site_which_alone_is_told_the_row(sites):
    sites.change_table("east", TABLES["east"].assign(dose=lambda frame: frame.dose.mask(frame.index == 200, 9e4)))
    reply = sites.fit("y ~ dose")
    assert (list(reply.holds), "row 51 of" in reply.reasons) == (["east"], True)
    assert sites.ask(model("y ~ dose"), approved=["outlier"]).state == "answered"


def test_column_that_one_site_hides_is_out_of_every_question_and_listing(sites):
    sites.set_policy('hide = ["DOSE", "postcode"]', "south")
    assert list(sites.answer(Listing())) == ["age", "smoker", "ward", "w", "y", "ill", "visits"]
    for options in (
        {"formula": "y ~ dose"},
        {"formula": "y ~ 1", "where": "dose > 1"},
        {"formula": "y ~ 1", "cluster": "dose"},
    ):
        assert 'no column "dose"' in sites.ask(model(**options)).refusal
    assert list(sites.fit("y ~ .", drop=["serial", "ill", "visits", "ward"]).result.coefficients) == [
        "Intercept",
        "age",
        "smoker",
        "w",
    ]
    assert 'no column "serial"' in sites.fit("y ~ serial").refusal
    assert sites.fit("y ~ age", cluster="serial").result.clusters == {"serial": 450}
    sites.set_policy('hide = ["doze"]', "south")
    assert 'Did you mean "dose"?' in sites.fit("y ~ age").circle.errors[2]


def test_identifiers_are_told_from_measurements(trial, shared_data):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "row": rng.permutation(300) * 3,
            "PatientID": rng.integers(0, 100, 300),
            "nhs_number": rng.integers(10**9, 10**10, 300),
            "who": [f"Person {k}" for k in range(300)],
            "income": rng.choice(10**6, 300, replace=False),
            "height": rng.normal(170, 10, 300),
            "lipid": rng.integers(100, 300, 300),
            "seen": pd.date_range("2020-01-01", periods=300).strftime("%Y-%m-%d"),
            "site_id": rng.integers(0, 4, 300),
            "drug_name": [f"drug {k % 12}" for k in range(300)],
            **{name: rng.choice(10**6, 300, replace=False) for name in ("PID", "hospital_number", "patient_code")},
            "bsn": rng.integers(10**8, 10**9, 300),
        }
    )
    assert find_identifiers(KeptTable(frame, PLAIN)) == (
        ["row", "PatientID", "nhs_number", "who", "PID", "hospital_number", "patient_code", "bsn"]
    )
    tables = [
        *trial.values(),
        *(KeptTable(shared_data / "tables" / f"{name}.csv", PLAIN) for name in ("randhie", "california_housing")),
    ]
    assert [name for table in tables for name in find_identifiers(table)] == []


def test_changed_rows_are_counted_whatever_the_order():
    shuffled = PEOPLE.sample(frac=1, random_state=0).iloc[:, ::-1]
    changed = pd.concat(
        [shuffled[3:].assign(ward=lambda frame: frame.ward.mask(frame.index == shuffled.index[9], "x")), shuffled[5:7]]
    )
    old, same, new = (hash_rows(KeptTable(frame, PLAIN)) for frame in (PEOPLE, shuffled, changed))
    assert (old, vars(compare_rows(old, new))) == (same, {"earlier_rows": 450, "new": 3, "gone": 4})


LARGE = pd.DataFrame({"x": np.arange(5000.0), "k": np.arange(5000.0) % 2048})
FINDER = RowFinder(KeptTable(LARGE, PLAIN), PLAIN, "north")
NEAR = st.sampled_from([0, 1, 2, 3, 2048, 2049, 4096, 4097, 4999, 5000])
CONDITIONS = st.builds("{} {} {}".format, st.sampled_from("xk"), st.sampled_from(["<", ">=", "==", "!="]), NEAR)


@given(st.lists(st.lists(CONDITIONS, max_size=2), min_size=2, max_size=6), st.integers(1, 5))
def test_sketches_give_the_clipped_differences_that_whole_sets_give(filters, enough):
    """Rows that lie 2,048 apart cancel in a sketch."""
    own, *others = (RowSet(conditions=each, needs=[], alone=False) for each in filters)
    mine, *theirs = (LARGE.eval(" and ".join(each) or "x >= 0") for each in filters)
    (sketches := Sketches(FINDER)).extend(others)
    expected = np.minimum([[(mine != each).sum(), (mine == each).sum()] for each in theirs], enough)
    assert sketches.differences(own, np.arange(len(others)), enough).tolist() == expected.tolist()


@pytest.mark.parametrize(
    "text",
    [
        "-x ** 2 + (-3) ** 2 < `a b` / (1 - x)",
        "not (x in [1, -2.5] or 1 < x <= 5) and Q('`') != \"it's\"",
        "log(abs(x - -1)) > 0",
    ],
)
def test_condition_as_the_ledger_writes_it_reads_back_the_same(text):
    part = parse_filter(text, LenientFinder()).part
    assert render(parse_filter(render(part), LenientFinder()).part) == render(part)
    values = dict.fromkeys(part.columns, np.array([-3.0, 0.5, 2, 7]))
    if "Q(" not in text:
        assert parse_filter(render(part), LenientFinder())(values).tolist() == part(values).tolist()


@pytest.mark.long
def test_a_papers_fifty_analyses_of_the_trial_need_at_most_two_approvals(trial, tmp_path):
    with Sites(tmp_path, trial) as sites:
        replies = dict(enumerate(map(sites.ask, paper()), 1))
    assert (len(replies), {number: each.refusal for number, each in replies.items() if each.refusal}) == (50, {})
    held = {number: each.reasons for number, each in replies.items() if each.state == "held"}
    assert len(held) <= 2, held


@pytest.mark.parametrize("strategy", list(STRATEGIES)[:4])
@pytest.mark.sweep
def test_two_questions_or_a_tracker_would_give_a_person_away_and_are_never_both_answered(tmp_path_factory, strategy):
    search = Search(lambda: tmp_path_factory.mktemp("network"))
    assert {search.attack(row, strategy, 1) for row in range(0, 60, 10)} - {(False, False)} == {(True, False)}
