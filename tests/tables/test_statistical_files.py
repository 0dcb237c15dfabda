"""Stata, SPSS and SAS files."""

import datetime
import gzip
import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from table_support import Loaded, applied, save

from orthofit.client import InputError
from orthofit.client.inputs.tables import ReadOptions
from orthofit.client.inputs.tables.formats import statistical
from support.peers import assert_table, peer_fit, quietly

pytestmark = pytest.mark.processes


def test_stata_trial_fits_as_it_is(alone, shared_data):
    path = shared_data / "tables" / "indo_rct_pep.dta"
    frame, terms = pd.read_stata(path), "group + age + risk + gender"
    with quietly():
        found = alone(path, formula=f"outcome ~ {terms}", family="binomial")
    assert_table(found, peer_fit(frame.assign(y=(frame.outcome == "yes") * 1), f"y ~ {terms}", "binomial"), 1e-7)
    assert_table(alone(path, formula="age ~ sod * trainee"), peer_fit(frame, "age ~ sod * trainee"), 1e-9)


SURVEY = pd.DataFrame({"y": [1.0, 2, 4, 3, 6, 5], "arm": [2.0, 1, 3, 1, 2, 3], "age": [30.0, 99, 50, 41, np.nan, 60]})
LABELS = {"arm": {1: "placebo", 2: "high", 3: "NA", 4: "unused"}, "age": {99: "refused"}}


@pytest.fixture(params=["sav", "dta"])
def survey(request, tmp_path):
    getattr(pyreadstat, f"write_{request.param}")(SURVEY, tmp_path / "survey", variable_value_labels=LABELS)
    return tmp_path / "survey"


def test_labels_are_levels_in_the_order_of_their_codes(survey, monkeypatch):
    monkeypatch.setattr(statistical, "BATCH_CELLS", 2)
    found = Loaded(survey, features=("arm",))
    assert (found.names, found.column("arm[T.high]"), found.notes) == (
        ["arm[T.high]", "arm[T.NA]"],
        [1, 0, 0, 0, 1, 0],
        "",
    )
    assert Loaded(survey, features=("arm",), options=ReadOptions(na=("3",))).names == ["arm[T.high]"]
    assert applied(found.recipe, survey)[0].tolist() == found.A.tolist()


def test_labelled_column_gives_its_codes_to_arithmetic_and_its_labels_to_a_comparison(survey):
    assert Loaded(survey, "arm", features=("y",)).b.tolist() == SURVEY.arm.tolist()
    found = Loaded(survey, formula="y ~ I(arm)")
    assert found.A[:, 0].tolist() == applied(found.recipe, survey)[0][:, 0].tolist() == SURVEY.arm.tolist()
    assert Loaded(survey, formula='y ~ I(arm == "high")').A[:, 0].tolist() == (SURVEY.arm == 2).tolist()


def test_column_with_only_some_labels_holds_numbers_and_says_so(survey):
    found = Loaded(survey, features=("age",))
    assert (found.column("age"), '"99: refused"' in found.notes) == ([30, 99, 50, 41, 60], True)
    assert "--na age=99" in found.notes
    assert "age[T.refused]" in Loaded(survey, features=("age",), options=ReadOptions(categorical=("age",))).names


def test_declared_missing_values_are_missing(tmp_path):
    pyreadstat.write_sav(SURVEY, tmp_path / "a", missing_ranges={"age": [{"lo": 90, "hi": 99}]}, row_compress=True)
    tagged = SURVEY.assign(age=SURVEY.age.astype(object).replace(99, "a"))
    pyreadstat.write_dta(tagged, tmp_path / "b", missing_user_values={"age": ["a"]})
    assert [Loaded(tmp_path / name).column("age") for name in "ab"] == [[30, 50, 41, 60]] * 2


@pytest.mark.parametrize("writer", ["sav", "por", "dta", "xport"])
def test_each_format_gives_numbers_text_and_dates_and_is_refused_when_cut_short(tmp_path, writer):
    days = [datetime.date(1970, 1, day) for day in (2, 3, 5, 9)]
    frame = pd.DataFrame({"Y": [1.5, 2, 3, 4], "TOWN": ["Ulm", "Bonn", "", "Ulm"], "DAY": days})
    getattr(pyreadstat, f"write_{writer}")(frame, tmp_path / "t")
    content = (tmp_path / "t").read_bytes()
    for path in (tmp_path / "t", save(tmp_path, gzip.compress(content))):
        found = Loaded(path)
        assert np.c_[found.b, found.A].tolist() == [[1.5, 1, 1], [2, 0, 2], [4, 1, 8]]
    with pytest.raises(InputError, match="cannot read"):
        Loaded(save(tmp_path, content[:300]))


def test_old_stata_version_is_read(tmp_path):
    SURVEY.to_stata(tmp_path / "old", version=114, write_index=False)
    assert Loaded(tmp_path / "old").column("age") == [30, 99, 50, 41, 60]


def test_without_pyreadstat_the_error_says_what_to_install(survey, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(InputError, match="pip install pyreadstat"):
        Loaded(survey)


def test_damaged_file_that_crashes_the_library_gets_an_error(tmp_path):
    pyreadstat.write_sav(SURVEY, tmp_path / "t", variable_value_labels=LABELS)
    content = (tmp_path / "t").read_bytes()
    for damaged in (content[:180] + b"\xff" + content[181:], content[:-30]):
        with pytest.raises(InputError, match="as SPSS data"):
            Loaded(save(tmp_path, damaged))
