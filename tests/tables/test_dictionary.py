"""A dictionary, and marks for missing values in one column. The expected values come from pandas."""

import json
import re
import tomllib

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from table_support import Loaded, save, shrink_batches

from orthofit.client import InputError, LocalNetwork, Model, OrthofitWarning
from orthofit.client.inputs.reading import read_options
from orthofit.client.inputs.tables.dictionary import MAX_BYTES, rule_line
from support.peers import CASES
from support.studies import assert_matches, assert_result

RNG = np.random.default_rng(0)
FILE = pd.DataFrame(
    {
        "GENDER": RNG.choice([1, 2, 9], 300, p=[0.45, 0.45, 0.1]),
        "chol": RNG.normal(5, 1, 300).round(2) * (RNG.random(300) > 0.1),
        "smoker": RNG.integers(0, 2, 300),
        "year": RNG.choice([2022, 2023], 300),
        "y": RNG.normal(0, 1, 300).round(3),
    }
)
MEANT = FILE.assign(sex=FILE.GENDER.map({1: "M", 2: "F"}), chol=FILE.chol.replace(0, np.nan) * 38.67)
FORMULA = "y ~ sex + chol + smoker"
EXPECTED = smf.ols(FORMULA, MEANT[MEANT.year == 2023]).fit()
TOML = """
where = "year == 2023"          # the rows to use

[columns.sex]
from = "GENDER"
recode = { 1 = "M", 2 = "F" }
missing = [9]

[columns.chol]
missing = [0]
scale = 38.67
"""

pytestmark = pytest.mark.filterwarnings("ignore::orthofit.client.OrthofitWarning")


def load(source, features=("x",), **reading):
    return Loaded(source, options=read_options(reading), features=features)


def column(cells, **rule):
    return load(pl.DataFrame({"x": cells, "y": range(len(cells))}), dictionary={"columns": {"x": rule}})


@pytest.fixture
def files(tmp_path):
    FILE.to_csv(tmp_path / "t.csv", index=False)
    return tmp_path / "t.csv", save(tmp_path, TOML, "site.toml")


def test_fit_and_predict_read_the_table_as_its_dictionary_says(command, files, tmp_path, monkeypatch):
    shrink_batches(monkeypatch)
    table, dictionary = files
    run = command("fit", table, "--formula", FORMULA, "--dictionary", dictionary, "--json", "--output", tmp_path / "m")
    assert_result(json.loads(run.stdout), EXPECTED, 1e-9)
    assert json.loads(run.stdout)["where"] == "year == 2023"
    dictionary.unlink()
    predicted = pd.to_numeric(command("predict", tmp_path / "m", table).stdout.split()[1:], errors="coerce")
    np.testing.assert_allclose(predicted, EXPECTED.predict(MEANT), rtol=1e-9)


def test_steps_take_a_dictionary_and_the_key_remembers_it(command, files, tmp_path):
    (table, dictionary), key = files, ["--key", tmp_path / "key"]
    command("encode", table, "--formula", FORMULA, "--dictionary", dictionary, "--output", tmp_path / "blocks", *key)
    job = command("submit", tmp_path / "blocks").stdout.strip()
    run = command("result", job, *key, "--output", tmp_path / "m", "--delete")
    assert re.search(r"^where +year == 2023$", run.stdout, re.MULTILINE)
    np.testing.assert_allclose(Model.load(tmp_path / "m").predict(table), EXPECTED.predict(MEANT), rtol=1e-9)


def test_prediction_takes_another_dictionary_in_place_of_the_fits(alone):
    fit = alone(FILE, formula=FORMULA, dictionary=tomllib.loads(TOML))
    assert_matches(fit.coefficients, fit.std_errors, EXPECTED, 1e-9)
    new = MEANT[["sex", "chol", "smoker"]]
    with pytest.raises(InputError, match=r'--dictionary replaces it.*no column "GENDER"'):
        fit.model.predict(new)
    np.testing.assert_allclose(fit.model.predict(new, dictionary={}), EXPECTED.predict(MEANT), rtol=1e-9)
    smaller = fit.refit(drop=["sex"])
    assert (smaller.where, np.isnan(smaller.model.predict(FILE[["chol", "smoker"]])).sum()) == (
        "year == 2023",
        (FILE.chol == 0).sum(),
    )


@pytest.mark.parametrize(
    "cells",
    [
        ["1", "2", "NA", "2"],
        ["01", " 002", "", "2.0"],
        ["1,0", "2,00", ".", "+2"],
        [1.0, 2.0, np.nan, 2.0],
        [1, 2, None, 2],
        pl.Series(["1", "2", None, "2"], dtype=pl.Categorical),
    ],
    ids=str,
)
def test_code_is_recoded_however_it_is_padded_or_typed(cells):
    assert column(cells, recode={1: "M", 2: "F"}).column("x[T.M]") == [1, 0, 0]
    assert column(cells, recode={"1": 0.5, "2": -1}).column("x") == [0.5, -1, -1]


@pytest.mark.parametrize(
    ("cells", "rule", "name", "values"),
    [
        ([True, False, True], {"recode": {1: "yes", 0: "no"}}, "x[T.yes]", [1, 0, 1]),
        (["male", "FEMALE", "Male"], {"recode": {"Male": 1, "Female": 0}}, "x", [1, 0, 1]),
        (["01", "1", "1"], {"recode": {"01": "a", "1": "b"}}, "x[T.b]", [0, 1, 1]),
        (["NA", "EU", "NA"], {"recode": {"NA": "north", "EU": "NA"}}, "x[T.north]", [1, 0, 1]),
        ([1, 2, 3, 1], {"recode": {1: 1, 2: 2, 3: "3+"}}, "x[T.3+]", [0, 0, 1, 0]),
        ([1, 2, 3], {"recode": {1: 2, 2: 3, 3: ""}, "missing": [3]}, "x", [2, 3]),
        ([1.5, 2.5], {"recode": tomllib.loads("a = { 1.5 = 1, 2.5 = 0 }")["a"]}, "x", [1, 0]),
        (["Y", None, " ", "NA"], {"blank": "N"}, "x[T.Y]", [1, 0, 0]),
        ([1, None, 1], {"blank": 0}, "x", [1, 0, 1]),
        ([1, None, 1], {"blank": "no"}, "x[T.no]", [0, 1, 0]),
        ([True, None, True], {"blank": False}, "x[T.True]", [1, 0, 1]),
        (["Y", "", "N"], {"blank": "N", "recode": {"Y": 1, "N": 0}}, "x", [1, 0, 0]),
        (["Y", "", "Y"], {"blank": 0, "recode": {"Y": 1}, "scale": 2}, "x", [2, 0, 2]),
        (["5%", "999", "10%"], {"missing": [999], "scale": 100}, "x", [5, 10]),
    ],
)
def test_rule_gives_the_column(cells, rule, name, values):
    assert column(cells, **rule).column(name) == values


def test_labelled_column_is_recoded_by_code_or_by_label(tmp_path):
    frame = pd.DataFrame({"x": [1, 2, 9, np.nan, 2], "y": range(5)})
    pyreadstat.write_sav(frame, tmp_path / "t", variable_value_labels={"x": {1: "Mann", 2: "Frau", 9: "k.A."}})
    for rule in ({"recode": {1: 1, 2: 0}, "missing": [9]}, {"recode": {"Mann": 1, "Frau": 0}, "missing": ["k.A."]}):
        assert load(tmp_path / "t", dictionary={"columns": {"x": rule}}).column("x") == [1, 0, 0]
    filled = load(tmp_path / "t", dictionary={"columns": {"x": {"blank": "Frau", "missing": ["k.A."]}}})
    assert (filled.names, filled.column("x[T.Frau]")) == (["x[T.Frau]"], [0, 1, 1, 1])


def test_names_can_be_swapped_shared_and_taken_over():
    frame = pd.DataFrame({"a": [1, 2, 4], "b": [5, 7, 6], "c": [0, 0, 1], "y": range(3)})
    rules = {"a": {"from": "b"}, "b": {"from": "A"}, "c": {"from": "b", "scale": 2}}
    found = load(frame, (), dictionary={"columns": rules})
    assert (found.names, found.A.T.tolist()) == (["b", "a", "c"], [[1, 2, 4], [5, 7, 6], [10, 14, 12]])
    assert '"c" of the data frame is left out' in found.notes


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('[columns.sex]\nform = "GENDER"', 'column "sex" has an unknown key "form". Did you mean "from"?'),
        ("[column.chol]\nscale = 2", 'Did you mean "columns"?'),
        ("[chol]\nscale = 2", "write [columns.chol]"),
        ('[columns.chol]\nwhere = "year == 2023"', "must stand above the first [heading]"),
        ("[columns.chl]\nscale = 2", 'no column "chl" in t.csv. Did you mean "chol"?'),
        ('[columns.sex]\nfrom = "GENDR"', 'Did you mean "GENDER"?'),
        ('where = "yaer == 2023"', 'Did you mean "year"?'),
        ('columns.GENDER.recode = { 1 = "M", 2 = "F" }', 'column "GENDER": "9" is not among the values'),
        ("columns.GENDER.recode = { 1 = ?, 2 = ? }", "is not valid TOML"),
        ("columns.GENDER.recode = { 1 = M }", "Words need straight quotes"),
        ("columns.GENDER = { recode = { 1 = 2 }, missing = [1] }", '"1" is both missing and recoded'),
        ("columns.GENDER.recode = { 1 = 0 }\n[columns.GENDER]\nrecode = { 2 = 1 }", "columns.GENDER.recode twice"),
        ("[columns.chol]\nscale = 2\n[columns.chol]\nmissing = [0]", "A heading or a key stands twice"),
        ("columns.GENDER.recode = [1, 2]", "recode must be a table"),
        ("columns.GENDER.missing = [[1]]", "takes words and numbers, not a list"),
        *(
            (f"columns.chol.scale = {value}", "scale must be a number")
            for value in ("0", "nan", "true", '"2"', "9" * 400)
        ),
        ('columns.GENDER = { scale = 2, blank = "no" }', "scale is for numbers"),
        ('columns.GENDER.normalise = ["zero"]', 'Did you mean "zeros"?'),
        ("columns.chol = {}\ncolumns.CHOL = {}", 'the column "chol" twice'),
        ("columns = 1", "must hold a table for each column"),
        ("version = 2", "is not of version 1"),
        pytest.param("a = " + "[" * 5000, "nested too deeply", id="nested"),
        pytest.param("#" * (MAX_BYTES + 1), "over the limit", id="long"),
        (b"# \xe4", "is not UTF-8"),
    ],
)
def test_faulty_dictionary_is_refused_with_its_cause(files, tmp_path, text, words):
    with pytest.raises(InputError, match=re.escape(words)):
        load(files[0], (), dictionary=save(tmp_path, text, "faulty.toml"))


def test_advised_lines_add_to_a_heading_of_the_same_column(files, tmp_path):
    lines = 'columns.sex.recode = { 1 = "M", 2 = "F" }\ncolumns.chol.missing = [0]\ncolumns.chol.missing = [-1]\n'
    rest = '[columns.sex]\nfrom = "GENDER"\nmissing = 9\n[columns.chol]\nmissing = [999]\nscale = 38.67'
    found = load(files[0], ("sex", "chol"), dictionary=save(tmp_path, lines + rest, "both.toml"))
    assert (
        found.A.tolist() == MEANT.dropna().assign(male=lambda rows: rows.sex == "M")[["male", "chol"]].values.tolist()
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_dictionary_is_read_as_notepad_saves_it(files, tmp_path, encoding):
    saved = save(tmp_path, TOML.replace("\n", "\r\n").encode(encoding), "notepad.toml")
    assert len(load(files[0], ("sex", "chol"), dictionary=saved).b) == EXPECTED.nobs


@pytest.mark.parametrize(
    "text",
    [
        "where = \"__import__('pathlib').Path('{mark}').touch()\"",
        "where = \"open('{mark}', 'w') or year > 0\"",
        "where = \"year.to_csv('{mark}')\"",
        "where = \"(lambda: open('{mark}', 'w'))()\"",
        'include = "{other}"',
        'columns.sex.recode = "{other}"',
        'columns.sex.from = "{other}"',
    ],
)
def test_dictionary_can_neither_run_code_nor_read_another_file(command, files, tmp_path, text):
    mark, other = tmp_path / "mark", save(tmp_path, 'secret = "kept here"', "other.toml")
    dictionary = save(tmp_path, text.format(mark=mark.as_posix(), other=other.as_posix()), "odd.toml")
    run = command("fit", files[0], "--target", "y", "--dictionary", dictionary)
    assert (run.returncode, mark.exists(), "kept here" in run.stderr) == (2, False, False)


def test_output_never_replaces_the_dictionary(command, files):
    run = command("fit", files[0], "--target", "y", "--dictionary", files[1], "--output", files[1])
    assert (run.returncode, files[1].read_text()) == (2, TOML)


@given(st.text(st.characters(exclude_categories=["Cs"]), min_size=1), st.text(st.characters(exclude_categories=["Cs"])))
def test_advised_line_is_toml_that_says_what_was_meant(name, value):
    line = rule_line(name, "recode", {value: value})
    assert line.isprintable()
    ((old, new),) = tomllib.loads(line[1:-1])["columns"][name]["recode"].items()
    assert (old, new) == (value, value if isinstance(new, str) else float(value))


# --na COL=TOKEN


@pytest.mark.parametrize("na", [["chol=0"], ["CHOL=0.0"], {"chol": 0}, {"chol": [0, -9]}], ids=str)
def test_mark_for_one_column_leaves_the_others_alone(alone, na):
    fit = alone(FILE, formula="y ~ chol + smoker", na=na)
    expected = smf.ols("y ~ chol + smoker", FILE[FILE.chol > 0]).fit()
    assert_matches(fit.coefficients, fit.std_errors, expected, 1e-9)
    assert np.isnan(fit.model.predict(FILE)).tolist() == (FILE.chol == 0).tolist()


def test_fits_mark_for_a_column_outlasts_its_dictionary(alone, tmp_path):
    rules = {"columns": {"smoker": {"missing": [1]}}}
    alone(FILE, formula="y ~ chol + year + smoker", na=["chol=0"], dictionary=rules).model.save(tmp_path / "m")
    model, new = Model.load(tmp_path / "m"), FILE.rename(columns={"year": "YR"})
    with pytest.warns(OrthofitWarning, match='rules for "smoker" no longer apply'):
        predicted = model.predict(new, dictionary={"columns": {"year": {"from": "YR"}}})
    expected = smf.ols("y ~ chol + year", FILE.query("chol > 0 and smoker == 0")).fit().predict(FILE)
    np.testing.assert_allclose(predicted, expected.where(FILE.chol > 0), atol=1e-7)


def test_prediction_from_codes_is_refused_until_the_labels_agree(alone, tmp_path):
    frame, formula = FILE[["y", "smoker"]], "y ~ I(smoker == 1)"
    for name, rows, labels in [
        ("fit", frame, {0: "no", 1: "yes"}),
        ("swapped", frame.assign(smoker=1 - frame.smoker), {0: "Yes", 1: "No"}),
        ("french", frame, {0: "non", 1: "oui"}),
    ]:
        pyreadstat.write_dta(rows, tmp_path / name, variable_value_labels={"smoker": labels})
    alone(tmp_path / "fit", formula=formula).model.save(tmp_path / "m")
    model, expected = Model.load(tmp_path / "m"), smf.ols(formula, frame).fit().fittedvalues
    with pytest.raises(InputError, match='0 is "Yes", but in the fit that was 1') as refusal:
        model.predict(tmp_path / "swapped")
    advised = tomllib.loads(str(refusal.value).split("`")[1])
    np.testing.assert_allclose(model.predict(tmp_path / "swapped", dictionary=advised), expected)
    with pytest.warns(OrthofitWarning, match='0 is "non", but in the fit 0 was "no"'):
        np.testing.assert_allclose(model.predict(tmp_path / "french"), expected)


WEIGHED = {
    "adult": pd.DataFrame({"wt": [*range(60, 110), 99, 99], "y": np.sin(range(52))}),
    "child": pd.DataFrame({"wt": [*range(3, 30), 99, 99, 99], "y": np.cos(range(30))}),
}


def test_advice_in_a_rehearsal_is_for_one_site_alone(command, cluster, tmp_path):
    tables = [save(tmp_path, frame.to_csv(index=False), f"{name}.csv") for name, frame in WEIGHED.items()]
    flags = ["study", "rehearse", *tables, "--formula", "y ~ wt", "--json", "--output", tmp_path / "m"]
    flags += ["--master", cluster]
    told = command(*flags).stderr
    (line,) = re.findall("give --dictionary child=FILE with the line `(.*?)`", told)
    assert "--na" not in told
    run = command(*flags, f"--dictionary=child={save(tmp_path, line, 'd.toml')}", "--na", "wt=60")
    pooled = pd.concat([WEIGHED["adult"][1:], WEIGHED["child"][:-3]])
    assert_result(json.loads(run.stdout), smf.ols("y ~ wt", pooled).fit(), 1e-9)
    assert np.isnan(Model.load(tmp_path / "m").predict(pd.DataFrame({"wt": [60, 99]}))).tolist() == [True, False]
    save(tmp_path, tables[1].read_text() + "heavy,1\n", "child.csv")
    assert 'give --dictionary child=FILE with the line `columns.wt.missing = ["heavy"]`' in command(*flags).stderr


def test_advice_in_a_networks_rehearsal_is_for_one_site_alone(cluster):
    with (
        pytest.warns(OrthofitWarning, match="give --dictionary child=FILE with"),
        LocalNetwork(WEIGHED, master=cluster),
    ):
        pass


def test_mark_with_an_equals_sign_that_names_no_column(alone):
    frame = pd.DataFrame({"dose": ["1", "<=0.1", "a=b", "3", "4", "2"], "y": [1, 0, 0, 3, 5, 2]})
    with pytest.raises(InputError, match=r'has no column "dos"\. Did you mean "dose"'):
        load(frame, (), na=["dos=1"])
    assert "all of it is taken for a mark" in load(frame, (), na=["<=0.1", "a=b"]).notes
    assert (quiet := load(frame, (), na=["<=0.1", "*=a=b"])).notes == ""
    assert quiet.column("dose") == [1, 3, 4, 2]
    model = alone(frame, "y", na=["<=0.1", "*=a=b"]).model
    assert np.isnan(model.predict(frame.assign(a=1))).sum() == 2


def test_blank_means_no_once_the_advised_line_says_so(command, tmp_path):
    flags = [CASES / "y_or_blank.csv", "--formula", "stopped ~ age + male", "--family", "binomial", "--json"]
    (line,) = re.findall("`(.*?)`", command("fit", *flags).stderr)
    result = json.loads(command("fit", *flags, "--dictionary", save(tmp_path, line, "d.toml")).stdout)
    np.testing.assert_allclose(list(result["coefficients"].values()), [-3.7108, 0.0429, 0.9309], atol=5e-5)
    assert (result["event"], result["events"]) == ("Y", 83)


@pytest.mark.parametrize(("tick", "line"), [("Y", 'blank = "N"'), (1, "blank = 0"), ("checked", 'blank = "unchecked"')])
def test_feature_that_is_ticked_or_blank_is_hinted_at(alone, tick, line):
    with pytest.warns(OrthofitWarning, match=f"columns.box.{line}"):
        alone(FILE.assign(box=FILE.smoker.map({1: tick})), "y", features=["box", "chol"])
