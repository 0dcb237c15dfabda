"""Which value of a logistic fit's target is the event."""

import json
import re

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import statsmodels.formula.api as smf
from table_support import Loaded

from orthofit.client import InputError
from orthofit.client.inputs.reading import read_options
from support.studies import assert_result, people

PEOPLE = people(120)
ILL = [0, 1, 1, 0, 0]


def load(source, **spec):
    return Loaded(source, family="binomial", **spec)


def frame_of(no, yes):
    return pd.DataFrame({"y": [yes if ill else no for ill in ILL], "x": range(5)})


PAIRS = """
no|Yes NO|yes N|y False|TRUE f|T control|Case Control|case survived|died alive|Dead Living|Deceased censored|Death
negative|Positive neg|POS -|+ absent|Present normal|abnormal benign|Malignant healthy|disease Unchecked|Checked
nein|ja non|oui No|Sí nee|ja failure|Success fail|Pass none|mild not_detected|detected no_stroke|Stroke
non-smoker|Smoker unemployed|employed without_pain|with_pain discharged|died censored|failure 0_no|1_yes
2._No|1._Yes 0_placebo|1_drug
HIV_negative|HIV_positive HIV-|HIV+ No,_not_diagnosed|Yes,_diagnosed No_(2)|Yes_(1) Alive_at_30_days|Dead_at_30_days
Healthy_control|Cancer_case Stroke-free|Stroke Free_of_disease|Disease_present Alive_at_1_year|Not_alive_at_1_year
Survived|Didn't_survive Went_home|Died_in_hospital Did_not_die|Died Non-smoker|Current_smoker Survivor|Non-survivor
No_complication|Any_complication Alive_without_disease|Alive_with_disease Unvaccinated_child|Child_vaccinated
No_evidence_of_disease|Local_recurrence Uninfected_at_birth|Infected_at_birth Was_not_admitted|Was_admitted
Never_smoked|Ever_smoked
"""


@pytest.mark.parametrize("pair", PAIRS.split())
def test_well_known_pair_has_its_event_whatever_the_alphabet_says(pair):
    no, yes = pair.split("|")
    found = load(frame_of(no.replace("_", " "), yes.replace("_", " ")))
    assert (found.b.tolist(), found.design.event.rows, "NOTHING SAYS" in found.notes) == (ILL, 2, False)


@pytest.mark.parametrize(
    ("labels", "no", "yes"),
    [
        ({0: "control", 1: "case"}, 0, 1),
        ({0: "zebra", 1: "ant"}, 0, 1),
        ({0: "dead", 1: "alive"}, 0, 1),
        ({1: "case", 2: "control"}, 2, 1),
        ({1: "Yes", 2: "No"}, 2, 1),
        ({1: "HIV positive", 2: "HIV negative"}, 2, 1),
        ({1: "Yes, diagnosed", 2: "No, not diagnosed"}, 2, 1),
        ({0: "no", 1: "yes", 9: "unknown"}, 0, 1),
    ],
)
def test_labelled_target_has_its_event_by_its_codes_or_its_words(tmp_path, labels, no, yes):
    pyreadstat.write_dta(frame_of(no, yes), tmp_path / "t", variable_value_labels={"y": labels})
    found = load(tmp_path / "t")
    assert (found.b.tolist(), found.design.event.level, "NOTHING SAYS" in found.notes) == (ILL, labels[yes], False)
    for event in (str(no), labels[no]):
        assert (1 - load(tmp_path / "t", event=event).b).tolist() == ILL


@pytest.mark.parametrize("labels", [{1: "zebra", 2: "ant"}, {1: "Low", 2: "Mid"}])
def test_codes_1_and_2_are_only_a_guess_at_the_event(tmp_path, labels):
    pyreadstat.write_dta(frame_of(1, 2), tmp_path / "t", variable_value_labels={"y": labels})
    found = load(tmp_path / "t")
    assert (found.b.tolist(), found.design.event.level) == (ILL, labels[2])
    assert f"Give --event {labels[2]} or --event {labels[1]}" in found.notes
    for event in ("1", labels[1]):
        assert (1 - load(tmp_path / "t", event=event).b).tolist() == ILL


@pytest.mark.parametrize(
    "pair",
    [
        ("Triple negative", "Luminal"),
        ("Not present", "Absent"),
        ("Died of cancer", "Other death"),
        ("Alive with disease", "Lost"),
        ("No answer", "Answered"),
        ("No MI", "Non-fatal MI"),
    ],
)
def test_words_that_do_not_oppose_each_other_name_no_event(pair):
    assert "NOTHING SAYS" in load(frame_of(*pair)).notes


def test_order_that_the_user_has_declared_names_the_event():
    frame = frame_of("zebra", "ant")
    assert load(frame.astype({"y": pd.CategoricalDtype(["zebra", "ant"])})).b.tolist() == ILL
    assert load(frame, target=None, formula="C(y, Treatment('zebra')) ~ x").b.tolist() == ILL


@pytest.mark.parametrize("pair", [("ant", "Zebra"), ("Ant", "zebra"), ("F", "M")])
def test_unknown_pair_draws_a_warning_and_letter_case_plays_no_part(pair):
    for frame in (frame_of(*pair), frame_of(*pair).astype({"y": "category"})):
        found = load(frame)
        assert (found.b.tolist(), f"Give --event {pair[1]} or --event {pair[0]}" in found.notes) == (ILL, True)


@pytest.mark.parametrize(
    ("no", "yes", "event"),
    [("yes", "no", "NO"), (1, 2, "2"), (2, 1, "1.0"), (1, 0, "0"), (True, False, "0"), (0, 1, "true"), ("b", "a", "a")],
)
def test_named_event_is_above_all(no, yes, event):
    found = load(frame_of(no, yes), event=event)
    assert (found.b.tolist(), found.notes) == (ILL, "")


@pytest.mark.long
def test_summary_says_which_value_is_the_event_and_how_many_rows_have_it(command, tmp_path):
    PEOPLE.assign(status=PEOPLE.ill.map({0: "b", 1: "a"})).to_csv(tmp_path / "t.csv", index=False)
    fit, events = ["fit", tmp_path / "t.csv", "--family", "binomial", "--formula"], PEOPLE.ill.sum()
    result = json.loads(command(*fit, "status ~ age", "--event", "a", "--json").stdout)
    assert_result(result, smf.logit("ill ~ age", PEOPLE).fit(disp=0), 1e-7)
    assert (result["event"], result["events"]) == ("a", events)
    for left, value in {"ill": "1", "I(ill > 0)": "True"}.items():
        line = f"^event +{re.escape(left)} is {value}, in {events} rows$"
        assert re.search(line, command(*fit, f"{left} ~ age").stdout, re.MULTILINE)
    assert "event" not in command(*fit, "I(w / 3) ~ age").stdout


def test_rows_of_weight_zero_are_no_events():
    assert load(frame_of(0, 1).assign(w=[1, 0, 5, 1, 1]), weights="w").design.event.rows == 1


@pytest.mark.parametrize(
    ("frame", "spec", "words"),
    [
        (
            frame_of(1, 2),
            {},
            "If 2 is the event, give a --dictionary with the line `columns.y.recode = { 1 = 0, 2 = 1 }`",
        ),
        (frame_of(np.nan, 1), {}, "`columns.y.blank = 0`"),
        (frame_of("a", "b"), {"event": "c"}, '--event: "c" is not among the values "a", "b" of the target "y"'),
        (frame_of(0, 1), {"target": "x", "event": "1"}, "needs two values"),
        (frame_of(1, 2), {"target": None, "formula": "I(y - 1) ~ x", "event": "1"}, "a column or a comparison"),
    ],
)
def test_target_without_a_clear_event_is_refused(frame, spec, words):
    with pytest.raises(InputError, match=re.escape(words)):
        load(frame, **spec)


def test_advice_for_a_recoded_target_has_the_files_values():
    dictionary = {"columns": {"y": {"recode": {"a": 1, "b": 2}}}}
    with pytest.raises(InputError, match=re.escape("`columns.y.recode = { a = 0, b = 1 }`")):
        load(frame_of("a", "b"), options=read_options({"dictionary": dictionary}))


def test_event_needs_the_binomial_family():
    with pytest.raises(InputError, match="needs --family binomial"):
        Loaded(frame_of(0, 1), event="1")
