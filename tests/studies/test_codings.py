"""Sites that code one thing in different ways. A message's advice is followed to the letter."""

import json
import re
import tomllib

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from orthofit.client.inputs.tables.formats import sources
from orthofit.client.inputs.tables.formats.frames import FrameTable
from orthofit.client.inputs.tables.formats.labelled import LabelledTable
from support.peers import CASES
from support.studies import (
    HEART_COLUMNS,
    HOSPITALS,
    assert_matches,
    assert_result,
    hospital_files,
    people,
    pooled_fit,
    pooled_hospitals,
    split,
    study,
)

PEOPLE = people(240)
SITES = dict(zip("abc", split(PEOPLE), strict=True))
LOGISTIC = ["--family", "binomial"]
ODDS = {"Intercept": -3.7108, "age": 0.0429, "male": 0.9309}


def advised(text):
    return re.findall("`(columns.*?)`", text)


@pytest.fixture
def rehearse(command, cluster, tmp_path):
    def run(folder, *flags, **lines):
        for owner, line in lines.items():
            (tmp_path / f"{owner}.toml").write_text(line)
            flags += ("--dictionary", f"{owner}={tmp_path / owner}.toml")
        return command(
            "study", "rehearse", *sorted((CASES / "sites" / folder).iterdir()), *flags, "--json", "--master", cluster
        )

    return run


def assert_has(run, expected):
    assert run.returncode == 0, run.stderr
    found = json.loads(run.stdout)["coefficients"]
    assert {name: round(found[name], 4) for name in expected} == expected


@pytest.mark.parametrize(
    ("folder", "flags", "expected"),
    [
        ("labelled-target-flips", ["--target", "status", *LOGISTIC], ODDS),
        ("yes-no-case-flips", ["--target", "dead", *LOGISTIC], {"Intercept": -2.0132, "age": 0.0248, "male": 1.0029}),
        ("target-true-vs-01", ["--target", "dead", *LOGISTIC], ODDS),
        ("label-order-lost", ["--target", "sbp"], {"sev[T.mild]": 2.6152, "sev[T.severe]": 7.1407}),
        ("labels-vs-bare-codes", ["--formula", "sbp ~ age + C(sex)"], {"C(sex)[T.male]": 9.3879}),
        ("labels-vs-bare-codes", ["--target", "sbp"], {"sex[T.male]": 9.3879}),
        ("labels-vs-bare-codes", ["--formula", "sbp ~ age + I(sex == 'male')"], {"I(sex == 'male')[T.True]": 9.3879}),
        ("labels-vs-bare-codes", ["--formula", "sbp ~ age + I(sex == 2)"], {"I(sex == 2)[T.True]": 9.3879}),
    ],
)
@pytest.mark.processes
def test_case_gives_its_right_value_directly(rehearse, folder, flags, expected):
    assert_has(rehearse(folder, *flags), expected)


@pytest.mark.parametrize(
    ("folder", "flags", "owner", "true_line", "expected"),
    [
        ("target-12-no-site", ["--target", "dead", *LOGISTIC], "b", 0, ODDS),
        ("target-12-no-site", ["--target", "dead", *LOGISTIC, "--event", "1"], "b", 0, ODDS),
        ("sex-01-vs-12", ["--target", "sbp"], "c", 1, {"sex": 9.3879}),
        ("disjoint-levels", ["--target", "sbp"], "c", 0, {"sex[T.M]": 9.3879}),
        ("disjoint-levels", ["--formula", "sbp ~ age + I(sex=='M')"], "c", 0, {"I(sex == 'M')[T.True]": 9.3879}),
        ("advice-categorical", ["--target", "sbp"], "c", 1, {"sex[T.M]": 9.3879}),
        ("single-999", ["--target", "sbp"], "c", 0, {"age": 0.5054}),
    ],
)
@pytest.mark.sweep
def test_case_gives_its_right_value_by_its_own_advice(rehearse, folder, flags, owner, true_line, expected):
    """Where the files cannot show which code is which, there are two lines, and the owner knows the true one."""
    told = rehearse(folder, *flags).stderr
    assert re.search(rf'"{owner}"|{owner}\.csv', told)
    assert "--categorical" not in told
    mended = rehearse(folder, *flags, **{owner: advised(told)[true_line]})
    assert_has(mended, expected)
    assert advised(mended.stderr) == []


def test_columns_with_the_gaps_are_blamed_for_a_lack_of_rows(rehearse):
    error = rehearse("wrong-column-blamed", "--target", "sbp").stderr.splitlines()[-1]
    assert ['"births"' in error, '"packs"' in error, '"site"' in error] == [True, True, False]


def recoded(column, **mappings):
    """The sites, each with its own values in place of the column's."""
    return {owner: frame.assign(**{column: frame[column].map(mappings[owner])}) for owner, frame in SITES.items()}


class LabelledFrame(FrameTable, LabelledTable):
    def __init__(self, frame):
        super().__init__(frame)
        for name, labels in frame.attrs.items():
            self.add_labels(name, {float(code): label for code, label in labels.items()}, list(labels), False)


@pytest.fixture
def labelled(monkeypatch):
    """Gives a frame value labels. A file with labels would take two processes to read, and the cases have some."""
    monkeypatch.setattr(sources, "FrameTable", LabelledFrame)

    def label(frame, column, labels):
        frame = frame.copy()
        frame.attrs = {column: labels}
        return frame

    return label


def assert_slopes(fit, formula, frame=PEOPLE, family=None):
    expected = smf.glm(formula, frame, family=family).fit(tol=1e-12)
    np.testing.assert_allclose(sorted(fit.coefficients.values()), sorted(expected.params), rtol=1e-7)


WARDS = ("east", "north", "west")


def wards(*values):
    return dict(zip(WARDS, values, strict=True))


@pytest.mark.parametrize(
    ("others", "model"),
    [
        (wards("01", "02", "03"), {"formula": "y ~ C(ward)"}),
        (wards("01", "02", "03"), {"formula": "y ~ ward", "categorical": ["ward"]}),
        (wards(1.0, 2.0, 3.0), {"formula": "y ~ ward", "categorical": ["ward"]}),
        (wards("001", "002", "003"), {"formula": "y ~ ward", "reading": {"b": {"categorical": ["ward"]}}}),
    ],
)
def test_codes_are_the_same_however_a_site_pads_or_types_them(others, model):
    fit = pooled_fit(recoded("ward", a=wards(1, 2, 3), b=others, c=wards("1", "2", "3")), **model)
    assert [name[-5:] for name in fit.coefficients][1:] == ["[T.2]", "[T.3]"]
    assert_slopes(fit, "y ~ ward")


@pytest.mark.parametrize("model", [{}, {"categorical": ["smoker"]}])
@pytest.mark.parametrize("second", [{0: False, 1: True}, {0: "FALSE", 1: "true"}])
def test_true_and_false_are_one_and_zero(second, model):
    tables = recoded("smoker", a={0: 0, 1: 1}, b=second, c={0: 0.0, 1: 1.0})
    for formula in ("y ~ smoker * age", "y ~ I(smoker == 1) * age"):
        assert_slopes(pooled_fit(tables, formula=formula, **model), "y ~ smoker * age")


def test_letter_case_differs_only_where_one_site_has_both():
    tables = recoded("smoker", a={0: "F", 1: "M"}, b={0: "f", 1: "m"}, c={0: "F", 1: "M"})
    assert_slopes(pooled_fit(tables, formula="y ~ smoker"), "y ~ smoker")
    assert '"f", "m" at b counted as "F", "M"' in pooled_fit.warnings
    genotypes = wards("AA", "Aa", "aa")
    assert_slopes(pooled_fit(recoded("ward", a=genotypes, b=genotypes, c=genotypes), formula="y ~ ward"), "y ~ ward")


def test_declared_order_holds_across_sites():
    tables = dict(SITES, a=SITES["a"].query("ward != 'west'"))
    tables["b"] = tables["b"].astype({"ward": pd.CategoricalDtype(["west", "north", "east"])})
    assert list(pooled_fit(tables, formula="y ~ ward").coefficients)[1:] == ["ward[T.north]", "ward[T.east]"]


@pytest.fixture
def contradicting(labelled):
    """Site b has the codes of `smoker` the other way round, and its labels say so."""
    tables = recoded("smoker", a={0: 1, 1: 2}, b={0: 2, 1: 1}, c={0: 1, 1: 2})
    labels = {"a": {1: "never", 2: "daily"}, "b": {1: "daily", 2: "never"}, "c": {1: "never", 2: "daily"}}
    return tables, {owner: labelled(tables[owner], "smoker", labels[owner]) for owner in tables}


def test_contradicting_labels_are_told_and_each_site_is_read_by_its_own(contradicting):
    for formula in ("y ~ smoker", "y ~ I(smoker == 'daily')"):
        assert_slopes(pooled_fit(contradicting[1], formula=formula), "y ~ smoker")
        assert 'the labels of "smoker" contradict each other: a has 1 = "never"' in pooled_fit.warnings


@pytest.mark.parametrize(
    ("model", "formula", "query"),
    [
        ({"formula": "y ~ I(smoker == 2)"}, "y ~ smoker", "age > 0"),
        ({"formula": "y ~ I(smoker - 1):age"}, "y ~ smoker:age", "age > 0"),
        ({"formula": "y ~ smoker + I(1 * (smoker == 2)):age"}, "y ~ smoker + smoker:age", "age > 0"),
        ({"formula": "y ~ C(smoker, Treatment(1))"}, "y ~ smoker", "age > 0"),
        ({"formula": "y ~ age", "where": "smoker == 2"}, "y ~ age", "smoker == 1"),
    ],
)
def test_contradicting_labels_are_refused_where_the_codes_are_used(contradicting, model, formula, query):
    errors = study(contradicting[1], **model).errors
    assert ["contradict each other" in error for error in errors] == [True] * 3
    reading = {"b": {"dictionary": tomllib.loads(advised(errors[0])[0])}}
    assert_slopes(pooled_fit(contradicting[1], reading=reading, **model), formula, PEOPLE.query(query))


def test_bare_codes_beside_contradicting_labels_are_refused(contradicting):
    tables = contradicting[1] | {"c": contradicting[0]["c"]}
    error = study(tables, formula="y ~ smoker").errors[0]
    reading = {"c": {"dictionary": tomllib.loads(advised(error)[0])}}
    assert_slopes(pooled_fit(tables, formula="y ~ smoker", reading=reading), "y ~ smoker")


@pytest.mark.filterwarnings("ignore::orthofit.client.OrthofitWarning")
def test_site_with_bare_codes_is_filtered_and_predicted_by_the_others_labels(contradicting):
    bare, files = contradicting
    tables = {"c": bare["c"], "a": files["a"]}
    rows = pd.concat([SITES["c"], SITES["a"]])
    assert_slopes(
        pooled_fit(tables, formula="y ~ age", where="smoker == 'daily'"), "y ~ age", rows.query("smoker == 1")
    )
    predicted = pooled_fit(tables, formula="y ~ smoker").model.predict(bare["c"])
    np.testing.assert_allclose(predicted, smf.ols("y ~ smoker", rows).fit().predict(SITES["c"]), rtol=1e-9)


def test_code_without_a_label_is_refused_and_told_to_its_own_site_alone(contradicting):
    bare, files = contradicting
    tables = {"a": files["a"], "c": bare["c"].assign(smoker=lambda frame: frame.smoker.mask(frame.index == 200, 77))}
    errors = study(tables, formula="y ~ smoker").errors
    assert [("not among the other owners' labels" in error, "77" in error) for error in errors] == [
        (True, False),
        (True, True),
    ]
    assert pooled_fit(tables, formula="y ~ smoker", reading={"c": {"na": ["smoker=77"]}}).rows_used == 159


@pytest.mark.parametrize("labels", [{0: "control", 1: "case"}, {2: "no", 1: "yes"}, {1: "alive", 2: "dead"}])
def test_labelled_target_agrees_with_a_bare_one(labelled, labels):
    frame = SITES["a"].assign(ill=SITES["a"].ill.map(dict(enumerate(labels))))
    fit = pooled_fit(SITES | {"a": labelled(frame, "ill", labels)}, formula="ill ~ age", family="binomial")
    assert_slopes(fit, "ill ~ age", family=sm.families.Binomial())
    assert (fit.event, fit.events) == (list(labels.values())[1], PEOPLE.ill.sum())


BINOMIAL = {"formula": "ill ~ age", "family": "binomial"}


def following(line, owner="b"):
    return {owner: {"dictionary": tomllib.loads(line)}}


def all_told(circle):
    pooled = [] if circle.errors else circle.seats[0].result.pooled.notes
    return " ".join([*(note for own in circle.notes.values() for note in own), *pooled, *circle.errors])


@pytest.mark.parametrize("labels", [{1: "Term", 2: "Preterm"}, {1: "Low", 2: "High"}, {1: "No", 0: "Yes"}])
def test_bare_target_of_0_and_1_is_not_matched_to_labels_by_a_guess(labelled, labels):
    frame = SITES["a"].assign(ill=SITES["a"].ill.map(dict(enumerate(labels))))
    tables = {"a": labelled(frame, "ill", labels), "b": SITES["b"]}
    error = study(tables, **BINOMIAL).errors[0]
    assert (len(advised(error)), "at b, but the other owners' labels are" in error) == (2, True)
    fit = pooled_fit(tables, reading=following(advised(error)[0]), **BINOMIAL)
    assert_slopes(fit, "ill ~ age", PEOPLE[:160], sm.families.Binomial())


@pytest.mark.parametrize(
    "labels", [{2: "No", 1: "Yes"}, {2: "HIV negative", 1: "HIV positive"}, {1: "alive", 2: "dead"}]
)
def test_labelled_target_agrees_with_its_bare_codes_and_with_0_and_1_at_once(labelled, labels):
    codes, (_, event) = dict(enumerate(labels)), labels.values()
    tables = recoded("ill", a=codes, b=codes, c={0: 0, 1: 1})
    fit = pooled_fit(tables | {"b": labelled(tables["b"], "ill", labels)}, **BINOMIAL)
    assert_slopes(fit, "ill ~ age", family=sm.families.Binomial())
    assert (fit.event, f'at "c". There 1 is read as "{event}"' in pooled_fit.warnings) == (event, True)
    assert '0 = "' not in pooled_fit.warnings


def test_target_of_1_and_2_without_labels_is_refused_before_any_sum():
    tables = recoded("ill", a={0: 0, 1: 1}, b={0: 2, 1: 1}, c={0: 0, 1: 1})
    circle = study(tables, **BINOMIAL)
    assert (circle.sent("padded"), "--event 2 or --event 1" in circle.errors[0]) == (False, True)
    fit = pooled_fit(tables, reading=following(advised(circle.errors[0])[1]), **BINOMIAL)
    assert_slopes(fit, "ill ~ age", family=sm.families.Binomial())


def test_owner_reads_before_it_agrees_that_a_target_of_1_and_2_needs_labels(command, tmp_path):
    SITES["a"].assign(ill=SITES["a"].ill + 1, ward=SITES["a"].index % 3).to_csv(tmp_path / "a.csv", index=False)
    command("study", "create", tmp_path / "study", "--owners", "a,b", "--formula", "ill ~ ward", *LOGISTIC)
    screen = " ".join(command("study", "join", tmp_path / "study" / "a.invite", tmp_path / "a.csv").stderr.split())
    assert ("Unless another owner has labels" in screen, 'common values of "ward": 0, 1, 2.' in screen) == (True, True)


def test_true_is_never_read_as_a_label_that_says_no(labelled):
    tables = recoded("smoker", a={0: 1, 1: 0}, b={0: False, 1: True}, c={0: "No", 1: "Yes"})
    tables["a"] = labelled(tables["a"], "smoker", {0: "Yes", 1: "No"})
    (line,) = advised(study(tables, formula="y ~ smoker").errors[0])
    assert_slopes(pooled_fit(tables, formula="y ~ smoker", reading=following(line)), "y ~ I(1 - smoker)")


def test_event_of_a_study_can_be_named():
    codes = {0: 2, 1: 1}
    fit = pooled_fit(recoded("ill", a=codes, b=codes, c=codes), formula="ill ~ age", family="binomial", event="1")
    assert_slopes(fit, "ill ~ age", family=sm.families.Binomial())
    assert f"ill is 1, in {PEOPLE.ill.sum()} rows" in fit.summary()


@pytest.mark.parametrize(
    ("usual", "odd"),
    [
        ({0: "no", 1: "yes"}, {0: "N", 1: "Y"}),
        ({0: "no", 1: "yes"}, {0: "nein", 1: "ja"}),
        ({0: "no", 1: "yes"}, {0: False, 1: True}),
        ({0: "no", 1: "yes"}, {0: 0, 1: 1}),
        ({0: 0, 1: 1}, {0: "No", 1: "Yes"}),
    ],
)
def test_words_that_pair_up_are_refused_with_the_one_line_that_mends_them(usual, odd):
    tables = recoded("smoker", a=usual, b=odd, c=usual)
    (line,) = advised(error := study(tables, formula="y ~ smoker").errors[0])
    assert 'of "b" needs' in error
    reading = {"b": {"dictionary": tomllib.loads(line)}}
    assert_slopes(pooled_fit(tables, formula="y ~ smoker", reading=reading), "y ~ smoker")


@pytest.mark.parametrize(
    ("usual", "odd", "words"),
    [
        (wards("x", "y", "z"), wards("p", "q", "r"), "No level is common"),
        (wards("F", "M", "other"), wards("Female", "Male", "other"), '{ Female = "F", Male = "M", other = "other" }'),
        (wards(0, 1, 1), wards(1, 2, 9), "has only 0 and 1 at the other owners, but here it has other values"),
    ],
)
@pytest.mark.parametrize("model", [{"formula": "y ~ ward"}, {"formula": "y ~ age", "where": "ward != 'x'"}])
def test_other_signs_of_another_coding_draw_a_warning(usual, odd, words, model):
    model = model | ({"where": "ward == 1"} if usual["east"] == 0 and "where" in model else {})
    circle = study(recoded("ward", a=usual, b=odd, c=usual), **model)
    assert words in " ".join(circle.seats[0].result.pooled.notes + circle.notes["b"])


@pytest.mark.parametrize(("usual", "odd"), [(wards(0, 1, 1), wards(1, 2, 2)), (wards(0, 1, 2), wards(1, 2, 3))])
def test_categories_that_count_from_0_here_and_from_1_there_draw_a_warning(usual, odd):
    pooled_fit(recoded("ward", a=usual, b=odd, c=usual), formula="y ~ C(ward)")
    assert 'at "b", but "0", "1"' in pooled_fit.warnings
    pooled_fit(recoded("ward", a=wards(0, 1, 2), b=wards(1, 2, 2), c=wards(0, 1, 1)), formula="y ~ C(ward)")
    assert pooled_fit.warnings == ""


@pytest.mark.parametrize(
    ("usual", "odd", "term", "reference", "true_line"),
    [
        (("F", "M", "Unknown"), ("Woman", "Man", "Unknown"), "ward", "ward", 1),
        (("F", "M", "Unknown"), ("Woman", "Man", "Unknown"), "I(ward == 'M')", "I(ward == 'north')", 1),
        (("F", "M", "Unknown"), ("W", "M", "Unknown"), "ward", "ward", 1),
        (("F", "M", "diverse"), ("F", "Male", "diverse"), "ward", "ward", 0),
        (("A1", "A2", "A3"), ("A01", "A02", "A03"), "ward", "ward", 0),
        (("A1", "A2", "A10"), ("A01", "A02", "A10"), "ward", "ward", 0),
        ((0, 1, 9), (1, 2, 9), "C(ward)", "ward", 0),
    ],
)
def test_further_level_hides_no_other_coding_and_the_advice_mends_it(usual, odd, term, reference, true_line):
    tables = recoded("ward", a=wards(*usual), b=wards(*odd), c=wards(*usual))
    line = advised(all_told(study(tables, formula=f"y ~ {term}")))[true_line]
    assert_slopes(pooled_fit(tables, formula=f"y ~ {term}", reading=following(line)), f"y ~ {reference}")
    assert pooled_fit.warnings == ""


def test_advice_does_not_leave_a_9_among_numbers():
    tables = recoded("ward", a=wards(0, 1, None), b=wards(1, 2, 9), c=wards(0, 1, None))
    line = advised(" ".join(study(tables, formula="y ~ ward").seats[0].result.pooled.notes))[0]
    fit = pooled_fit(tables, formula="y ~ ward", reading=following(line))
    assert_slopes(fit, "y ~ ward", PEOPLE.query("ward != 'west'"))


@pytest.mark.parametrize("term", ["ward", "C(ward)", "I(ward == 1)"])
@pytest.mark.parametrize(
    ("usual", "odd", "warns"),
    [
        ((0, 1, 2), (1, 2, 3), True),
        ((0, 1, 1), (1, 2, 3), True),
        ((0, 1, 1), (1, 2, 9), True),
        ((0, 1, 9), (1, 2, 9), True),
        ((0, 1, 9), (0, 1, 1), False),
        ((0, 1, 2), (1, 2, 2), False),
        ((1, 2, 3), (1, 2, 4), False),
    ],
)
def test_shifted_codes_draw_a_warning_and_a_lacking_code_does_not(usual, odd, warns, term):
    pooled_fit(recoded("ward", a=wards(*usual), b=wards(*odd), c=wards(*usual)), formula=f"y ~ {term}")
    assert ('at "b", but' in pooled_fit.warnings) == warns


def test_only_a_few_common_codes_leave_and_the_log_lists_them():
    tables = recoded("ward", **dict.fromkeys("abc", wards(0, 1, 2)))
    tables["b"].loc[80:81, "ward"] = 4321
    tables = {owner: frame.assign(score=frame.index % 12 + 7000) for owner, frame in tables.items()}
    circle = study(tables, formula="y ~ ward + score")
    assert 'the common values of "ward": 0, 1, 2;' in circle.words[1, 2]
    sent = circle.seal.open(1, 2, circle.posted[1, 2].sealed)
    assert (b"4321" in sent, b"7000" in sent) == (False, False)
    assert not study(tables, formula="y ~ ward", version=4).sent("common values")


def test_site_is_told_that_no_row_passes_only_if_none_does_in_the_shared_coding():
    tables = recoded("smoker", a={0: "F", 1: "M"}, b={0: "f", 1: "m"}, c={0: "F", 1: "F"})
    model = {"formula": "y ~ age", "where": "smoker == 'M'"}
    assert ["no row of" in " ".join(notes) for notes in study(tables, **model).notes.values()] == [False, False, True]
    assert_slopes(pooled_fit(tables, **model), "y ~ age", PEOPLE[:160].query("smoker == 1"))


@pytest.mark.parametrize(
    ("usual", "present"),
    [({0: "F", 1: "M"}, '{ 71 = "Female", 72 = "Male" }'), ({0: 0, 1: 1}, "{ 71 = 1, 72 = 2 }")],
)
def test_advice_for_a_recoded_column_has_the_files_values_and_stays_at_its_site(usual, present):
    tables = recoded("smoker", a=usual, b={0: 71, 1: 72}, c=usual)
    circle = study(tables, formula="y ~ smoker", reading=following(f"columns.smoker.recode = {present}"))
    line, shared = advised(" ".join(circle.notes.pop("b")))[0], all_told(circle)
    assert (advised(shared), "71" in shared, "present recode" in shared) == ([], False, True)
    assert_slopes(pooled_fit(tables, formula="y ~ smoker", reading=following(line)), "y ~ smoker")


def test_advice_for_a_site_that_was_translated_has_the_files_values():
    sites = dict(zip("abcde", split(PEOPLE, 5), strict=True))
    words = dict(zip(sites, [("F", "M"), ("f", "m"), *[("Female", "Male")] * 3], strict=True))
    tables = {at: each.assign(smoker=np.take(words[at], each.smoker)) for at, each in sites.items()}
    first, second = advised(study(tables, formula="y ~ smoker").errors[0])
    fit = pooled_fit(tables, formula="y ~ smoker", reading=following(first, "a") | following(second, "b"))
    assert_slopes(fit, "y ~ smoker")


def test_another_sites_categories_never_make_a_site_show_many_values():
    tables = {owner: frame.assign(score=frame.index % 25 + 100) for owner, frame in SITES.items()}
    circle = study(tables, formula="y ~ score", reading={"a": {"categorical": ["score"]}})
    assert "create a study with --categorical score" in circle.errors[0]
    assert ["124" in words for (_, seat), words in circle.words.items() if seat == 2] == [False, False]


@pytest.mark.long
def test_trial_by_country_draws_no_warning_of_another_coding(shared_data):
    trial = pd.read_csv(shared_data / "trial" / "ist.csv")
    terms = " + ".join(trial.columns.drop(["COUNTRY", "HOSPNUM", "DIED"]))
    for sites in (
        trial.COUNTRY,
        trial.COUNTRY.where(trial.COUNTRY.isin(["UK", "ITAL", "SWIT", "POLA", "NETH"]), "rest"),
    ):
        circle = study(dict(list(trial.groupby(sites))), formula=f"DIED ~ {terms}")
        notes = [note for own in circle.notes.values() for note in own if "stands out" not in note]
        assert notes + circle.seats[0].result.pooled.notes == []


def test_site_with_one_value_that_the_others_never_have_is_warned():
    tables = recoded("smoker", a={0: 0, 1: 1}, b={0: 2, 1: 2}, c={0: 0, 1: 1})
    assert "and never 0 or 1" in " ".join(study(tables, formula="y ~ smoker").notes["b"])


def test_value_that_few_rows_have_is_never_shown():
    tables = dict(SITES, b=SITES["b"].assign(smoker=lambda frame: np.where(frame.index < 82, 4321, 0)))
    assert (
        study(tables, formula="y ~ smoker").sent("4321"),
        study(tables, formula="y ~ smoker", min_cell=2).sent("4321"),
    ) == (
        False,
        True,
    )


@pytest.mark.parametrize("formula", ["y ~ owner:age", "y ~ owner * age + ward", "y ~ owner / age"])
def test_each_owner_can_have_a_slope_of_its_own(formula):
    fit = pooled_fit(SITES, formula=formula, owner_effects=True)
    pooled = pd.concat(frame.assign(owner=owner) for owner, frame in SITES.items())
    assert_matches(fit.coefficients, fit.std_errors, smf.ols(formula + " + owner", pooled).fit(), 1e-9)


def test_no_other_owner_can_hide_a_row_in_an_owners_own_slope():
    tables = SITES | {"c": SITES["c"][:3]}
    assert study(tables, formula="y ~ age", owner_effects=True).errors == []
    assert "stands out" in study(tables, formula="y ~ owner:age", owner_effects=True).errors[0]
    assert "--owner-effects" in study(tables, formula="y ~ owner:age").errors[0]


@pytest.mark.parametrize(("values", "term"), [("xyz", "site"), ([10, 20, 30], "C(site)"), ([10, 11, 13], "site")])
def test_column_that_is_the_site_draws_the_warning_of_owner_effects(command, tmp_path, values, term):
    warning = "SHOW EVERY OWNER YOUR NUMBER OF ROWS"
    tables = {owner: frame.assign(site=value) for (owner, frame), value in zip(SITES.items(), values, strict=True)}
    assert [warning in " ".join(notes) for notes in study(tables, formula=f"y ~ {term}").notes.values()] == [True] * 3
    tables["a"].to_csv(tmp_path / "a.csv", index=False)
    for number, (formula, warns) in enumerate({f"y ~ {term}": True, "y ~ ward": False}.items()):
        command("study", "create", tmp_path / str(number), "--owners", "a,b,c", "--formula", formula)
        screen = command("study", "join", tmp_path / str(number) / "a.invite", tmp_path / "a.csv").stderr
        assert (warning in " ".join(screen.split())) == warns


@pytest.mark.long
def test_four_hospitals_unedited_give_the_fit_in_which_only_a_cholesterol_of_0_is_missing(
    command, cluster, shared_data, tmp_path
):
    terms = "age + sex + C(cp) + chol + thalach + exang + oldpeak"
    pooled = pooled_hospitals(hospital_files(shared_data, tmp_path)).query("chol != 0")
    expected = smf.logit(f"disease ~ {terms}", pooled).fit(disp=0)
    files = [shared_data / "hospitals" / f"processed.{name}.data" for name in HOSPITALS]
    flags = [
        *files,
        "--owners",
        ",".join(HOSPITALS),
        "--columns",
        HEART_COLUMNS,
        *LOGISTIC,
        "--json",
        "--master",
        cluster,
    ]
    flags += ["--formula", f"I(num > 0) ~ {terms}"]
    told = [line for line in command("study", "rehearse", *flags).stderr.splitlines() if advised(line)]
    assert sorted(line.split(": ")[1] for line in told) == ["switzerland", "va"]
    (tmp_path / "zero.toml").write_text(*{line for each in told for line in advised(each)})
    by_site = [f"--dictionary={owner}={tmp_path / 'zero.toml'}" for owner in ("switzerland", "va")]
    for way in (by_site, ["--na", "chol=0"]):
        assert_result(json.loads(command("study", "rehearse", *flags, *way).stdout), expected, 1e-7)


def test_dictionary_never_leaves_its_site():
    tables = dict(SITES, b=SITES["b"].rename(columns={"ward": "STATION"}).assign(year=lambda frame: frame.index % 2))
    dictionary = {"where": "year == 1", "columns": {"ward": {"from": "STATION", "missing": ["quarantine"]}}}
    circle = study(tables, formula="y ~ ward", reading={"b": {"dictionary": dictionary}})
    sent = b"".join(circle.seal.open(*place, message.sealed) for place, message in circle.posted.items())
    assert [word in sent for word in (b"ward", b"STATION", b"year", b"quarantine")] == [True, False, False, False]
    assert circle.seats[0].result.description.rows_used == 200
