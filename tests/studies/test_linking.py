"""Identifiers that owners write in different ways, and each owner's own choice of rows, in a study by columns."""

import json
import re
import tomllib

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from orthofit.client import InputError
from orthofit.client.inputs.reading import read_options
from orthofit.client.stored.invitation import Invitation
from orthofit.client.studies.columns.choice import OwnChoice
from orthofit.client.studies.columns.site import ColumnSite
from support.columns import FORMULA, invite, joined, owners_tables, run_study
from support.peers import CASES
from support.studies import assert_matches

TABLES = owners_tables(300)


@pytest.fixture
def rehearse(command, cluster):
    def run(folder, *flags):
        tables = [CASES / "links" / folder / name for name in ("insurer.csv", "clinic.csv")]
        return command(
            "study",
            "rehearse",
            *tables,
            "--split",
            "columns",
            "--target",
            "cost",
            "--json",
            "--master",
            cluster,
            *flags,
        )

    return run


def assert_right(run):
    assert run.returncode == 0, run.stderr
    result = json.loads(run.stdout)
    found = [result["coefficients"][name] for name in ("age", "bmi", "smoker[T.yes]")]
    np.testing.assert_allclose([result["rows_used"], *found], [300, 9.7614, 30.1799, 155.633], rtol=5e-6)


@pytest.mark.parametrize(
    ("folder", "owner"), [("ids-partly-padded", ""), ("ids-letter-case", ""), ("rehearse-id-names", "clinic=")]
)
@pytest.mark.sweep
def test_case_gives_its_right_value_by_its_own_advice(rehearse, tmp_path, folder, owner):
    (line,) = set(re.findall("`(columns.*?)`", rehearse(folder, "--id", "id").stderr))
    (tmp_path / "d.toml").write_text(line)
    assert_right(rehearse(folder, "--id", "id", "--dictionary", f"{owner}{tmp_path / 'd.toml'}"))


def test_identifier_can_have_two_columns(rehearse):
    assert "--id A,B" in rehearse("composite-id", "--id", "hh").stderr
    assert_right(rehearse("composite-id", "--id", "hh,line", "--na", "0"))


def test_filter_chooses_one_of_a_persons_rows(rehearse):
    assert "--where" in rehearse("one-to-many", "--id", "id").stderr
    assert_right(run := rehearse("one-to-many", "--id", "id", "--where", "year == 1"))
    assert json.loads(run.stdout)["where"] == "year == 1"


def test_identifiers_that_a_spreadsheet_has_rounded_are_refused(rehearse):
    run = rehearse("ids-excel-rounded", "--id", "id")
    assert (
        run.returncode,
        'clinic.csv, row 2, column "id": the identifier "1.24E+11" has been rounded' in run.stderr,
    ) == (2, True)


@pytest.mark.parametrize(
    ("flag", "words"),
    [(["--dictionary", "clinc=d.toml"], 'Did you mean "clinic"?'), (["--where", "yaer == 1"], 'Did you mean "year"?')],
)
def test_misspelt_owner_or_column_is_named(rehearse, flag, words):
    assert words in rehearse("one-to-many", "--id", "id", *flag).stderr


@pytest.fixture
def site(cluster, tmp_path):
    invitation = Invitation.load(invite(cluster, tmp_path, ["a", "b"], "y")["a"])

    def read(columns, id="id", **reading):
        frame = pd.DataFrame(columns if isinstance(columns, dict) else {"id": columns})
        with ColumnSite(
            frame.assign(y=frame.index + 0.5), invitation, OwnChoice(id), read_options(reading), 0
        ) as found:
            return found

    return read


@pytest.mark.parametrize(
    ("ids", "same", "step"),
    [
        (["0007", "0120", "33", "0"], ["7", "120", "033", "000"], "zeros"),
        (["P007", "P8", "P120"], ["P7", "P0008", "P120"], "zeros"),
        (["ab1", "AB2", "é3"], ["AB1", "ab2", "É3"], "case"),
        (["12-34", "5678", "9.1/2"], ["1234", "56-78", "912"], "separators"),
        (["1-2", "1/11", "11-1"], ["1.2", "1-11", "11/1"], "hyphens"),
    ],
)
def test_mixed_spelling_is_told_before_anything_leaves_and_the_dictionary_mends_it(site, ids, same, step):
    (note,) = site(ids).table.notes
    assert f'`columns.id.normalise = ["{step}"]`' in note
    mended = [site(each, dictionary={"columns": {"id": {"normalise": [step]}}}) for each in (ids, same)]
    assert (mended[0].table.notes, mended[0].hashes.tolist()) == ([], mended[1].hashes.tolist())
    assert site(ids).hashes.tolist() != site(same).hashes.tolist()


@pytest.mark.parametrize(
    "ids",
    [
        ["007", "120", "033"],
        ["7", "120", "0"],
        ["aB1", "Cd2", "ef3", "GH4", "iJ"],
        ["1-2", "3-4"],
        ["P01", "P99", "P100"],
    ],
)
def test_identifiers_that_are_written_alike_draw_no_warning(site, ids):
    assert site(ids).table.notes == []


def test_identifiers_that_have_lost_their_last_digits_are_told(site):
    with pytest.raises(InputError, match="rounded by a spreadsheet"):
        site(ids := [f"{k}23456789012345000" for k in range(1, 7)])
    assert "rounded by a spreadsheet" in site(ids, categorical="id").table.notes[0]
    for rounded in ("1,23457E+11", "1.2345678901234568e+17"):
        with pytest.raises(InputError, match="has been rounded"):
            site(["1", rounded])


@pytest.mark.parametrize(("digits", "every"), [(18, 8), (18, 50), (16, 3)])
def test_rounding_of_some_identifiers_is_told(site, digits, every):
    ids = list(map(str, np.random.default_rng(0).integers(10 ** (digits - 1), 10**digits, 200)))
    assert site(ids).table.notes == []
    ids[::every] = [each[:15].ljust(digits, "0") for each in ids[::every]]
    assert "rounded by a spreadsheet" in site(ids).table.notes[0]
    with pytest.raises(InputError, match=r"same identifier in rows 1 and 201.*rounded by a spreadsheet"):
        site([*ids, ids[0]])


def test_removing_separators_never_links_different_people_silently(site):
    removing = {"columns": {"id": {"normalise": ["separators"]}}}
    with pytest.raises(InputError, match=r'"1-11" and "20-1", which are divided in different places') as refusal:
        site(["1-11", "20-1"], dictionary=removing)
    advised = tomllib.loads(str(refusal.value).split("`")[1])
    ours, theirs = (site(ids, dictionary=advised).hashes.tolist() for ids in (["1-11", "20-1"], ["11-1", "20/1"]))
    assert sum(each in theirs for each in ours) == 1
    assert "would take 1-11 and 11-1 for the same" in site(["1-11", "1-2"], dictionary=removing).table.notes[0]


def test_identifiers_that_a_rule_makes_the_same_are_refused_with_that_rule(site):
    with pytest.raises(InputError, match=r'in rows 1 and 2.*`columns.id.normalise = \["case"\]`'):
        site(["a1", "A1"], dictionary={"columns": {"id": {"normalise": ["case"]}}})


def test_parts_of_an_identifier_never_run_together(site):
    found = site({"a": [1, 11, 1, None], "b": ["11", "1", "1", "1"]}, "a,b")
    assert (len(found.hashes), found.hello.columns) == (3, [])
    assert found.hashes.tolist() == site({"x": ["1", "11", "1"], "z": [11.0, 1.0, 1.0]}, "x, z").hashes.tolist()
    assert len(site({"a,b": [1, 2]}, "a,b").hashes) == 2


def test_only_its_own_mark_makes_an_identifier_missing(site):
    assert [len(site([0, 1, 999], na=[mark]).hashes) for mark in ("0", "999", "id=999")] == [3, 3, 2]


@pytest.mark.filterwarnings("ignore::orthofit.client.OrthofitWarning")
def test_each_owners_filter_and_dictionary_stay_with_it(cluster, tmp_path):
    clinic = TABLES["clinic"].rename(columns={"dose": "MG", "id": "patient"}).assign(MG=lambda frame: frame.MG * 1000)
    dictionary = {"columns": {"dose": {"from": "MG", "scale": 0.001}}}
    own = {"clinic": {"id": ["patient"], "dictionary": dictionary}, "bank": {"where": "age > 42"}}
    fits = run_study(cluster, tmp_path, TABLES | {"clinic": clinic}, own=own, formula=FORMULA).outcomes
    rows = joined(TABLES).query("age > 42")
    assert_matches(
        fits["insurer"].coefficients, fits["insurer"].std_errors, expected := smf.ols(FORMULA, rows).fit(), 1e-8
    )
    assert [fit.where for fit in fits.values()] == ["age > 42", None, None]
    as_at_clinic = rows.rename(columns={"dose": "MG"}).assign(MG=lambda frame: frame.MG * 1000)
    for owner, table in {"clinic": as_at_clinic, "bank": rows}.items():
        np.testing.assert_allclose(fits[owner].model.predict(table), expected.fittedvalues, rtol=1e-7)
