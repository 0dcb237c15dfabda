"""R's .rds and .rda files. R itself wrote the samples, with r_files/make.R."""

import csv
import gzip
import lzma
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from table_support import Loaded, save

from orthofit.client import InputError
from orthofit.client.inputs.tables import ReadOptions
from orthofit.client.inputs.tables.formats import r_data
from orthofit.client.inputs.tables.formats.sources import open_table

FILES = Path(__file__).with_name("r_files")


def assert_fits_as_in_r(path):
    found = Loaded(path)
    with open(FILES / "trial_coefficients.csv") as file:
        expected = {name: float(value) for name, value in csv.reader(file)}
    names = ["(Intercept)", *(name.replace("[T.", "").strip("]").replace("True", "TRUE") for name in found.names)]
    coefficients = np.linalg.lstsq(np.c_[np.ones(len(found.b)), found.A], found.b)[0]
    assert dict(zip(names, coefficients, strict=True)) == pytest.approx(expected, rel=1e-7)


def cells(file, name):
    with open_table(FILES / file, ReadOptions(), []) as table:
        return [cell for batch in table.batches([name], set()) for cell in batch.columns[0]]


@pytest.mark.parametrize("path", sorted(FILES.glob("trial*.rd?")), ids=lambda path: path.name)
def test_every_way_of_saving_gives_the_coefficients_of_lm(path):
    assert_fits_as_in_r(path)


def test_only_data_frame_of_a_workspace_is_read_and_none_of_its_code_is_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert b"code_ran" in lzma.decompress((FILES / "workspace.RData").read_bytes())
    assert_fits_as_in_r(FILES / "workspace.RData")
    assert list(tmp_path.iterdir()) == []


def test_workspace_with_objects_that_rdata_cannot_parse_gets_a_way_out():
    with pytest.raises(InputError, match="save the data frame alone"):
        Loaded(FILES / "workspace_with_glm.RData")


@pytest.mark.parametrize(
    ("name", "expected"),
    {
        "real": [0.1, None, None, -2],
        "whole": [7, None, -2147483647, 0],
        "flag": [True, None, False, True],
        "text": ["Köln", None, "Zürich", "東京"],
        "long": [9007199254740993, None, -5, 0],
        "sequence": [3, 4, 5, 6],
        "falling": [2, 1, 0, -1],
        "real_sequence": [3e9, 3e9 + 1, 3e9 + 2, 3e9 + 3],
        "sorted": [1, 2, 3, 4],
        "deferred": ["10", None, "100000", "3"],
        "deferred_real": ["1", None, "2.5", "0.333333333333333"],
        "wrapped": ["y", "x", "y", "x"],
        "as_is": [1, 2, 3, 5],
        "scaled": [-0.5, -0.5, -0.5, 1.5],
        "pair.high": [5, 6, 7, 9],
        "inner.a": [9, 8, 7, 5],
    }.items(),
)
def test_each_kind_of_vector_has_the_values_that_r_was_given(name, expected, monkeypatch):
    monkeypatch.setattr(r_data, "index_ranges", partial(r_data.index_ranges, cells=3))
    assert cells("kinds.rds", name) == expected


def test_dates_are_days_in_utc_and_durations_are_seconds():
    expected = {
        "date": [10, -1, 19782],
        "integer_date": [10, -1, 19782],
        "moment": [1.25, 0.5 / 86400, 19905],
        "hours": [72 * 3600, -5400, 900],
        "days": [3 * 86400, -86400, 43200],
        "weeks": [7 * 86400, 14 * 86400, 0],
        "minutes": [60, 5400, 30],
        "clock": [52200, 0.25, 90000],
        "integer_clock": [52200, 1, 86399],
    }
    found = Loaded(FILES / "kinds.rds", features=tuple(expected))
    assert {name: found.column(name) for name in expected} == expected


def test_factor_keeps_its_order_and_every_level_that_it_declares():
    found = Loaded(FILES / "kinds.rds", features=("grade", "region"))
    assert (found.names, found.b.tolist()) == (["grade[T.mid]", "grade[T.high]", "region[T.EU]"], [1.5, 4, 3])
    assert Loaded(FILES / "kinds.rds", features=("with_na_level",)).column("with_na_level[T.<NA>]") == [0, 1, 0, 0]


@pytest.mark.processes
def test_labels_and_declared_missing_values_are_those_of_the_same_survey_in_spss():
    def contents(file):
        with open_table(FILES / file, ReadOptions(), []) as table:
            names = ["arm", "sex", "age", "pay", "ward"]
            [batch] = table.batches(names, set())
            labels = [(table.value_labels.get(name), table.declared_levels.get(name)) for name in names]
            return [column.to_list() for column in batch.columns], labels, table.notes

    assert contents("survey.rds") == contents("survey.sav")


def test_labelled_vector_gives_its_labels_as_levels_and_its_codes_to_arithmetic():
    assert Loaded(FILES / "survey.rds", features=("arm",)).names == ["arm[T.high]", "arm[T.NA]"]
    assert Loaded(FILES / "survey.rds", formula="y ~ I(tagged)").A[:, 0].tolist() == [1, 2, 1, 2, 2]


def test_column_with_only_some_labels_advises_a_mark_for_that_column_alone():
    assert "as in --na age=99" in Loaded(FILES / "survey.rds", features=("age",)).notes


def test_sheet_chooses_among_data_frames_by_name_or_number():
    with pytest.raises(InputError, match=r'2 data frames: "first", "second"\. Choose one, as in --sheet first'):
        Loaded(FILES / "two_frames.rda")
    found = [Loaded(FILES / "two_frames.rda", options=ReadOptions(sheet=sheet)) for sheet in ("first", "Second", "2")]
    assert [each.b.tolist() for each in found] == [[1, 2, 4], [7, 8, 6], [7, 8, 6]]


@pytest.mark.parametrize(
    ("file", "sheet", "message"),
    [
        ("two_frames.rda", "secnd", 'no data frame "secnd" .* Did you mean "second"'),
        ("two_frames.rda", "n", '"n" in two_frames.rda is .* "double vector". Its data frames are "first", "second"'),
        ("no_frame.rda", None, 'holds no data frame, only "n", "helper"'),
        ("matrix.rds", None, '"matrix", not a data frame'),
        ("model.rds", None, '"lm", not a data frame'),
        ("list_of_frames.rds", None, '"list", not a data frame'),
        ("no_rows.rds", None, "has column names but no rows"),
    ],
)
def test_file_without_the_wanted_data_frame_says_what_it_holds(file, sheet, message):
    with pytest.raises(InputError, match=message):
        Loaded(FILES / file, options=ReadOptions(sheet=sheet))


@pytest.mark.parametrize(
    ("name", "cause"),
    {
        "items": '"list"',
        "complex": '"complex"',
        "fields": "as.POSIXct",
        "period": '"difftime"',
        "endless": "inf is out of their range",
    }.items(),
)
def test_column_of_another_kind_is_an_error_only_if_it_is_used(name, cause):
    assert Loaded(FILES / "odd_columns.rds", features=("x",)).column("x") == [1, 3, 2]
    with pytest.raises(InputError, match=f'column "{name}".*{cause}.* --drop {name}'):
        Loaded(FILES / "odd_columns.rds", features=("x", name))


def test_text_of_unknown_encoding_is_guessed_with_a_warning_unless_it_is_given():
    found = Loaded(FILES / "unmarked_text.rds")
    assert (found.recipe.inputs[0].levels, "give --encoding" in found.notes) == (["Köln", "Ulm"], True)
    found = Loaded(FILES / "unmarked_text.rds", options=ReadOptions(encoding="cp1251"))
    assert (found.recipe.inputs[0].levels, found.notes) == (["Kцln", "Ulm"], "")


@pytest.mark.parametrize("file", ["trial.rds", "trial_bzip2.rds", "trial_xz.rds", "trial_plain.rds", "trial.rda"])
def test_file_that_is_cut_short_is_refused(tmp_path, file):
    content = (FILES / file).read_bytes()
    for size in (30, len(content) // 2, len(content) - 1):
        with pytest.raises(InputError, match=r"cut short|cannot read t\.csv"):
            Loaded(save(tmp_path, content[:size]))


@pytest.mark.long
def test_damage_anywhere_gives_a_table_or_a_clear_error(tmp_path):
    content, refused = gzip.decompress((FILES / "kinds.rds").read_bytes()), 0
    for at in range(8, len(content), 41):
        try:
            with open_table(save(tmp_path, content[:at] + b"\x7f" + content[at + 1 :]), ReadOptions(), []) as table:
                assert {len(column) for batch in table.batches(table.names, set()) for column in batch.columns} == {4}
        except InputError:
            refused += 1
    assert refused > 10


def test_text_that_starts_like_an_r_file_is_text(tmp_path):
    assert Loaded(save(tmp_path, "A\n3\n5\n8\n"), "A", formula="A ~ 1").b.tolist() == [3, 5, 8]


def test_without_rdata_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(InputError, match="pip install rdata"):
        Loaded(FILES / "trial.rds")
