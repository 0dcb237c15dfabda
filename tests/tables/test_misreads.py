"""Inputs that could give a wrong number without a word, and the hints that point to one."""

import io
import json
import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from table_support import Loaded, one_column, save, shrink_batches

from orthofit.client import InputError, Model
from orthofit.client.inputs.reading import read_options
from orthofit.client.inputs.tables import ReadOptions
from support.peers import CASES, quietly
from support.processes import without_progress
from support.studies import pooled_fit, split, study

PLAIN = [0.55137295, 2.07299163]


@pytest.mark.parametrize(
    ("name", "flags", "expected", "warning"),
    [
        ("comma_list.csv", ["--formula", "y ~ x"], {"x": 2.07364471}, ""),
        ("column_named_1.csv", ["--formula", "y ~ ."], [0.82188787, 0.39648680, 2.01961088, -0.11878586], ""),
        ("quoted_name.csv", ["--formula", "y ~ log(`area_m²`)"], [12.51780706, -0.31386932], ""),
        ("quoted_name.csv", ["--formula", "y ~ log(area_m²)"], [12.51780706, -0.31386932], ""),
        ("region_NA.csv", ["--target", "y", "--categorical", "region"], {}, "give --keep NA"),
        ("region_NA.csv", ["--target", "y", "--keep", "NA"], {"region[T.NA]": 5.81695537, "x": 1.95613318}, ""),
        ("zip.csv", ["--target", "y"], {}, "give --categorical zip"),
        ("zip.csv", ["--target", "y", "--categorical", "zip"], {"x": 2.05458546}, ""),
        ("sentinel.csv", ["--target", "y"], {}, "give --na x=-200"),
        ("sentinel.csv", ["--target", "y", "--na=-200"], {"x": 2.08955912}, "dropped 4"),
        ("shift_jis.csv", ["--target", "売上"], PLAIN, "cp932"),
        ("no_header.dat", ["--columns", "y,x", "--target", "y"], PLAIN, ""),
    ],
)
@pytest.mark.sweep
def test_case_gives_its_right_value(command, name, flags, expected, warning):
    run = command("fit", CASES / name, *flags, "--json", "--blocks", 2)
    found = json.loads(run.stdout)["coefficients"]
    expected = expected if isinstance(expected, dict) else dict(zip(found, expected, strict=True))
    assert {name: found[name] for name in expected} == pytest.approx(expected, abs=5e-9)
    assert warning in run.stderr if warning else without_progress(run.stderr) == ""


@pytest.mark.parametrize("other", [["1,3", "2"], ["1,5", "2,25"], ["31/01/2020", "01/02/2020"]])
@pytest.mark.parametrize("delimiter", [",", "\t"])
def test_column_that_is_not_in_use_changes_no_reading(tmp_path, other, delimiter):
    frame = pd.DataFrame({"y": [1, 2], "x": ["6.001", "8.178"], "when": ["01/02/2024", "03/04/2024"], "other": other})
    path = save(tmp_path, frame.to_csv(sep=delimiter, index=False))
    assert Loaded(path, features=("x",)).column("x") == [6.001, 8.178]
    with pytest.raises(InputError, match="day or the month first"):
        Loaded(path, features=("when",))


@pytest.mark.parametrize(
    ("cells", "model"),
    [
        (["1,3", "1,2,3", "a"], {"formula": "y ~ x + g"}),
        (["1,3", "2", "2"], {"formula": "y ~ x + C(g)"}),
        (["1,3", "2", "2"], {"cluster": ("g",)}),
    ],
)
def test_column_of_categories_or_clusters_has_no_say_in_the_decimal_mark(tmp_path, cells, model):
    frame = pd.DataFrame({"y": range(6), "x": ["6.001", "8.178", "7.205"] * 2, "g": cells * 2})
    assert Loaded(save(tmp_path, frame.to_csv(index=False)), **model).column("x")[0] == 6.001


def test_column_in_use_that_decides_the_decimal_mark_is_named(tmp_path):
    found = Loaded(save(tmp_path, 'y,x\n"1,5",1.234\n"2,25",2.345\n'))
    assert (found.column("x"), 'as in column "y", so 1.234 is 1234' in found.notes) == ([1234, 2345], True)


@pytest.mark.parametrize("delimiter", ",;")
def test_predict_reads_the_fitted_file_as_the_fit_did(alone, tmp_path, delimiter):
    path = save(tmp_path, 'y|x\n"1,5"|1.000\n"2,5"|2.000\n"3,5"|3.000\n'.replace("|", delimiter))
    with quietly():
        np.testing.assert_allclose(alone(path, formula="I(2 * y) ~ x").model.predict(path), [3, 5, 7])


def test_predict_warns_of_what_fit_would(command, alone, tmp_path):
    frame = pd.DataFrame({"y": np.sin(range(40)), "x": np.cos(range(40)), "town": ["Ulm", "Köln"] * 20})
    alone(frame, "y").model.save(tmp_path / "model.json")
    lines = ["New customers", "", "x;town", "0,5;ULM", "-999;Köln", "-999;Ulm", ";Ulm", "1,5;Ulm", "", "Source: us"]
    run = command("predict", tmp_path / "model.json", save(tmp_path, "\n".join(lines).encode("cp1252")))
    assert len(pd.read_csv(io.StringIO(run.stdout), skip_blank_lines=False)) == 5
    for words in (
        "as the header",
        "cp1252",
        "footnote",
        "decimal comma",
        "--na x=-999",
        '"ULM" counted as',
        "1 of 5 rows",
    ):
        assert words in run.stderr


def test_kept_level_is_a_level_in_predict_and_in_a_study_but_still_missing_among_numbers(alone, tmp_path):
    frame = pd.read_csv(CASES / "region_NA.csv", keep_default_na=False, dtype=str)
    frame.loc[0, "x"] = "NA"
    with quietly():
        found = alone(frame, "y", keep="NA")
        pooled = pooled_fit(split(frame, 2), "y", min_cell=0, reading={f"site{n}": {"keep": ["NA"]} for n in (1, 2)})
    assert (found.missing_by_column, pooled.coefficients) == ({"x": 1}, pytest.approx(found.coefficients, rel=1e-10))
    found.model.save(tmp_path / "model.json")
    assert np.isfinite(Model.load(tmp_path / "model.json").predict(frame[1:])).all()


def test_category_that_the_frame_declares_is_never_missing():
    frame = pd.DataFrame({"y": range(6), "g": pd.Categorical(["EU", "NA", "EU", "NA", None, "EU"])})
    assert Loaded(frame).column("g[T.NA]") == [0, 1, 0, 1, 0]


@pytest.mark.parametrize("options", [{"keep": ("NA",), "na": ("NA",)}, {"keep": ("",)}, {"columns": ("a", "a")}])
def test_contradictory_reading_options_are_refused(options):
    with pytest.raises(InputError, match=r"--keep cannot take|a name twice"):
        ReadOptions(**options)


ORDINARY = [3.1, 4.7, 5.2, 2.2, 6.9, 4.4, 3.8, 5.5] * 40


@pytest.mark.parametrize(
    ("cells", "mark"),
    [
        ([*ORDINARY, -200, -200], -200),
        ([9999, *ORDINARY, 9999], 9999),
        ([*ORDINARY, -99.9, -99.9], -99.9),
        ([*ORDINARY, 998, 998, 999, 999], 999),
        ([*ORDINARY, -12345, -12345], -12345),
        ([*range(640, 2040, 5), -200, -200], -200),
        ([0, 1] * 50 + [9, 9], 9),
        ([1, 2, 3] * 30 + [9, 9], 9),
        ([*range(18, 66), 99, 99], 99),
        ([*ORDINARY, -999], -999),
        ([*range(18, 90), 999], 999),
        ([*range(30, 80), 888], 888),
        ([2019, 2020, 2021, 2022] * 5 + [9999], 9999),
        ([0] * 9 + [*range(100, 150)], 0),
        ([*range(-9, 30), -9], None),
        ([93, 94, 97, 98, 99] * 9, None),
        ([*range(0, 1000, 3), 777, 888, 999], None),
        ([*ORDINARY, -12345], None),  # neither repeated nor customary
        ([*range(18, 66), 99], None),
        ([0] * 30 + [*range(1, 50)], None),
        ([0] * 30 + np.log(range(200, 250)).tolist(), None),
        ([*range(100), 99, 99], None),
        ([*range(-300, 300, 4), -200, -200], None),
        ([0, 0, 0, *range(100, 150)], None),
        ([0, 999] * 30, None),
        ([1, 2, 3, 4, 5, 6, 7, 8, 9, 9], None),
        ([1, 2, 3, 4] * 30 + [9, 9], None),
    ],
)
def test_far_off_value_is_hinted_at_and_changes_nothing(tmp_path, monkeypatch, cells, mark):
    shrink_batches(monkeypatch)
    found = one_column(tmp_path, cells, ",")
    assert found.column("x") == cells
    assert f"--na x={mark}" in found.notes if mark is not None else found.notes == ""


@pytest.mark.parametrize(
    ("real", "codes"),
    [
        ([*range(30, 80)], [777, 888, 999] * 4),
        ([*range(30, 80)], [999, 9999]),
        ([*range(30, 80)], [-1, 999]),
        ([*range(18, 100)], [997, 998, 999]),
        ([*range(31)], [77, 88, 99] * 2),
        ([1, 2] * 20, [7, 8, 9] * 2),
        ([*range(12)], [-7, -8, -9] * 2),
        ([-1, 0, 1] * 20, [-99, -88] * 2),
        ([*range(100, 150)], [0] * 9 + [-9]),
        (ORDINARY, [888.8, 999.9] * 2),
    ],
)
def test_advice_covers_every_code_of_a_set_and_nothing_else(tmp_path, monkeypatch, real, codes):
    shrink_batches(monkeypatch)
    notes = one_column(tmp_path, real + codes, ",").notes
    assert f"missing = {sorted(set(codes))}" in notes
    mended = one_column(tmp_path, real + codes, ",", na=tuple(re.findall(r"--na (x=[-\d.]+)", notes)))
    assert (mended.column("x"), mended.notes) == (real, "")


@pytest.mark.parametrize(("cells", "hinted"), [(["007", "120"], True), (["0", "10"], False), (["0.5", "00.25"], False)])
def test_leading_zeros_are_hinted_at(tmp_path, cells, hinted):
    assert ("--categorical x" in one_column(tmp_path, cells, ",").notes) == hinted


def test_site_of_a_study_gets_the_hints_about_its_own_table():
    circle = study([CASES / "sentinel.csv", CASES / "plain.csv"], "y", min_cell=0)
    assert ["--na x=-200" in " ".join(notes) for notes in circle.notes.values()] == [True, False]


@pytest.mark.parametrize(
    ("name", "target"),
    [
        ("diamonds.csv", "price"),
        ("randhie.csv", "mdvis"),
        ("winequality-white.csv", "quality"),
        ("california_housing.csv", "median_house_value"),
    ],
)
def test_clean_real_table_gets_no_hint(shared_data, name, target):
    assert Loaded(shared_data / "tables" / name, target).notes == ""


DOSES = pd.DataFrame({"dose": [0.1, 0.2, 0.7, 999.9, 12345.67, np.nan] * 3, "y": range(18)})


@pytest.fixture(params=[pytest.param("dta", marks=pytest.mark.processes), "parquet", "float32", "Float32"])
def singles(request, tmp_path):
    if request.param == "dta":
        DOSES.astype("float32").to_stata(tmp_path / "t", write_index=False)
    elif request.param == "parquet":
        pl.DataFrame(DOSES.to_dict("list")).cast(pl.Float32).write_parquet(tmp_path / "t")
    else:
        return DOSES.astype(request.param)
    return tmp_path / "t"


def test_decimal_in_single_precision_is_the_decimal_that_was_typed(singles):
    found = Loaded(singles, options=ReadOptions(na=("dose=999.9",)), where="dose >= 0.7 or dose <= 0.1")
    assert found.column("dose") == [0.1, 0.7, 12345.67] * 3
    rule = {"blank": 0.2, "recode": {"0.1": 1, "0.2": 2, "0.7": 3}, "missing": [999.9, 12345.67]}
    found = Loaded(singles, options=read_options({"dictionary": {"columns": {"dose": rule}}}))
    assert found.column("dose") == [1, 2, 3, 2] * 3


def test_computed_values_in_single_precision_are_read_as_they_are_stored():
    values = np.random.default_rng(0).normal(size=500).astype(np.float32)
    assert Loaded(pd.DataFrame({"x": values, "y": range(500)})).column("x") == values.tolist()


@pytest.mark.parametrize(
    ("cells", "mark", "advice"),
    [
        (["31", "32", "40"], "x=31,32", "give --na x=31 --na x=32,"),
        (["777", "888", "700"], "x=777,888", "give --na x=777 --na x=888,"),
        (["31", "32", "40"], "x=31 32", "give --na x=31 --na x=32,"),
        (["a", "b", "c"] * 2, "x=a;b", "give --na x=a --na x=b,"),
        (["31", "32", "40"], "31,32", 'give a separate --na for each of "31", "32"'),
        (["a, b", "c", "d"] * 2, "x=a, b", None),
        (["a, b", "c", "d"] * 2, "a, b", None),
        (["1,234.5", "9,999.0", "40"], "x=9,999", None),
    ],
)
def test_mark_that_matches_nothing_as_it_is_a_list_is_told(tmp_path, cells, mark, advice):
    notes = one_column(tmp_path, cells, na=(mark,)).notes
    assert advice in notes if advice else notes == ""


def test_general_mark_that_drops_a_cluster_is_told():
    frame = pd.DataFrame({"y": range(1, 13), "x": [0, 1, 2] * 4, "home": np.arange(12) // 3})
    found = [Loaded(frame, options=ReadOptions(na=(mark,)), cluster=("home",)) for mark in ("0", "x=0", "home=0")]
    assert ['in which "home" is "0" are dropped' in each.notes for each in found] == [True, False, False]
    assert [len(each.b) for each in found] == [6, 8, 9]
