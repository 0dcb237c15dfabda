"""Files without a header or with footnotes, in legacy encodings, or not text at all."""

import gzip
import json
import pickle
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
import xlsxwriter
from table_support import Loaded, applied, save, shrink_batches

from orthofit.client import InputError
from orthofit.client.inputs.tables import ReadOptions
from support.peers import CASES, assert_table, peer_fit, quietly
from support.studies import HEART_COLUMNS, HOSPITALS, assert_result, pooled_fit

ROWS = [[1, 2.5], [3, 4.5], [2, 7.5]]
NAMED = ReadOptions(columns=("y", "x"))


def lines(rows, delimiter=","):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


def sheet(folder, rows):
    with xlsxwriter.Workbook(folder / "t.xlsx") as book:
        page = book.add_worksheet()
        for number, row in enumerate(rows):
            page.write_row(number, 0, row)
    return folder / "t.xlsx"


@pytest.fixture(params=[",", ";", "\t", "xlsx"])
def write(request, tmp_path):
    return lambda rows: sheet(tmp_path, rows) if request.param == "xlsx" else save(tmp_path, lines(rows, request.param))


@pytest.mark.parametrize("top", [[], [["a", "b"]], [["Survey results"], []], [["Survey results"], ["a", "b"]]], ids=str)
def test_columns_names_the_data_below_any_title_or_header(write, top):
    found = Loaded(write(top + ROWS), options=NAMED)
    assert np.c_[found.b, found.A].tolist() == ROWS
    assert f"begin at row {len(top) + 1}" in found.notes if top else found.notes == ""


def test_first_row_with_gaps_is_data_under_columns(write):
    found = Loaded(
        write([[1, 2, "", "", ""], *[[2, 3, 4, 5, 6]] * 3]), features=("x",), options=ReadOptions(columns=(*"yxabc",))
    )
    assert found.column("x") == [2, 3, 3, 3]


@pytest.mark.parametrize("names", [("y",), ("y", "x", "z")])
def test_columns_must_fit_the_rows(write, names):
    with pytest.raises(InputError):
        Loaded(write(ROWS), options=ReadOptions(columns=names))


def test_header_that_looks_like_data_is_pointed_out(write):
    with pytest.raises(InputError, match=r"looks like data.*--columns"):
        Loaded(write(ROWS))
    assert "looks like data" in Loaded(write(ROWS), "1").notes
    assert "looks like data" in Loaded(write([["Ulm", 7], ["Bonn", 2], ["Bonn", 3]]), "7").notes


@pytest.mark.parametrize("header", [[0, 1, 2], ["town", 2019, 2020], ["y", "1.5", "7"], [1990, 2000, 2010]], ids=str)
def test_header_of_years_or_positions_is_a_header(write, header):
    first = "Ulm" if header[0] == "town" else 4
    assert "like data" not in Loaded(write([header, *[[first, 5, 6]] * 3]), str(header[2])).notes


@pytest.mark.parametrize(
    "foot",
    [
        [["Source: Census"]],
        [["Source: Census", " 2020"]],
        [[], ["Notes"], ["* provisional"], []],
        [["provisional"]],
        [["Note: a", "b", "c"]],
    ],
    ids=str,
)
def test_footnotes_are_skipped_with_a_warning(write, foot):
    found = Loaded(write([["y", "x"], *ROWS, *foot]))
    assert (np.c_[found.b, found.A].tolist(), found.design.rows_dropped) == (ROWS, 0)
    assert f"end before row {5 + (not foot[0])}" in found.notes


def test_footnotes_are_found_wherever_the_blocks_end(tmp_path, monkeypatch):
    shrink_batches(monkeypatch)
    for count in range(240, 252):
        found = Loaded(save(tmp_path, lines([["y", "x"], *[[1, 2.5]] * count, [], ["Notes"], ["See the report"]])))
        assert (len(found.b), f"before row {count + 3}," in found.notes) == (count, True)


def test_rows_of_data_are_not_taken_for_footnotes(write):
    towns = [["town", "y", "x"], ["Ulm", 1, 2], ["Bonn", 2, 3]]
    assert Loaded(write([*towns, ["Frankfurt am Main Nord", 3, 4]]), features=("x",)).column("x") == [2, 3, 4]
    assert Loaded(write([*towns, ["Paris", "", ""]]), features=("x",)).design.rows_dropped == 1
    for rows in ([*ROWS, ["1O", 3]], [*ROWS, ["Source: Census"], *ROWS]):
        with pytest.raises(InputError, match="row 5"):
            Loaded(write([["y", "x"], *rows]))


@pytest.mark.parametrize("name", HOSPITALS)
@pytest.mark.sweep
def test_hospitals_files_fit_as_they_are(command, shared_data, name):
    path, formula = shared_data / "hospitals" / f"processed.{name}.data", "thalach ~ age + sex + C(cp) + oldpeak"
    run = command("fit", path, "--columns", HEART_COLUMNS, "--formula", formula, "--json")
    frame = pd.read_csv(path, names=HEART_COLUMNS.split(","), na_values="?", skiprows=int(name == "hungarian"))
    assert_result(json.loads(run.stdout), peer_fit(frame.astype({"cp": int}), formula), 1e-9)
    assert ("looks like a header" in run.stderr) == (name == "hungarian")


def test_hospitals_files_make_a_study_as_they_are(shared_data):
    paths, names = (
        {name: shared_data / "hospitals" / f"processed.{name}.data" for name in HOSPITALS},
        HEART_COLUMNS.split(","),
    )
    found = pooled_fit(paths, formula="thalach ~ age + sex", reading={name: {"columns": names} for name in paths})
    frames = [
        pd.read_csv(path, names=names, na_values="?", skiprows=int(name == "hungarian")) for name, path in paths.items()
    ]
    assert_table(found, peer_fit(pd.concat(frames), "thalach ~ age + sex"), 1e-9)


TEXTS = {
    "cp932": ("売上", "東京", "大阪", "名古屋"),
    "euc_jp": ("売上", "東京", "大阪", "名古屋"),
    "iso2022_jp": ("売上", "東京", "大阪", "名古屋"),
    "gb18030": ("销售额", "北京", "上海", "广州"),
    "cp950": ("銷售額", "台北", "高雄", "臺中"),
    "cp949": ("매출", "서울", "부산", "대구"),
    "cp1251": ("цена", "Москва", "Казань", "Омск"),
    "koi8_r": ("цена", "Москва", "Казань", "Омск"),
    "cp866": ("цена", "Москва", "Казань", "Омск"),
    "cp1250": ("věk", "Plzeň", "České Budějovice", "Ústí"),
    "windows-1250": ("wysokość", "Łódź", "Kraków", "Gdańsk"),
    "iso8859_2": ("wysokość", "Łódź", "Kraków", "Śląsk"),
    "cp1252": ("größe", "São Paulo", "Genève", "København"),
    "windows-1252": ("µg/m³", "Málaga", "España", "£ 5"),
    "latin-1": ("città", "Þór", "Müller", "François"),
}


@pytest.mark.parametrize("named", [True, False], ids=["by a name", "by the text alone"])
@pytest.mark.parametrize("encoding", TEXTS)
def test_legacy_encoding_is_recognised(tmp_path, encoding, named):
    target, *towns = TEXTS[encoding]
    target = target if named else "y"
    found = Loaded(save(tmp_path, lines([[target, "town"], *enumerate(towns * 2)]).encode(encoding)), target)
    assert found.recipe.inputs[0].levels == sorted(towns)
    assert "--encoding" in found.notes or encoding == "iso2022_jp"


@pytest.mark.parametrize("towns", [["Köln", "Zürich"], ["東京", "大阪"], ["Омск", "Казань"]], ids=str)
def test_stray_byte_in_an_unused_column_leaves_utf8_alone(tmp_path, towns):
    content = lines([["y", "town", "note"], *([at, town, "x"] for at, town in enumerate(towns * 2))]).encode()
    assert Loaded(save(tmp_path, content.replace(b"x", b"caf\xe9", 1)), drop=("note",)).recipe.inputs[
        0
    ].levels == sorted(towns)


def test_name_settles_an_encoding_that_would_never_be_guessed(tmp_path):
    assert Loaded(save(tmp_path, "τιμή,ύψος\n1,2\n".encode("cp1253")), "τιμή").names == ["ύψος"]


def test_text_in_doubt_names_the_other_encodings_and_predict_goes_by_the_fits_levels(tmp_path):
    path = save(tmp_path, lines([["y", "town"], *enumerate(["Győr", "Pécs"] * 2)]).encode("cp1250"))
    assert "give --encoding cp1250" in Loaded(path).notes
    with quietly():
        assert applied(Loaded(path, options=ReadOptions(encoding="cp1250")).recipe, path)[1].all()


def test_missing_column_in_a_file_whose_encoding_is_a_guess_names_the_option():
    with pytest.raises(InputError, match=r"no column.*--encoding"):
        Loaded(CASES / "shift_jis.csv", "価格")


def test_encoding_is_guessed_where_the_first_such_text_comes_late(tmp_path, monkeypatch):
    shrink_batches(monkeypatch)
    rows = [["y", "town"], *enumerate(["none"] * 900 + ["Москва", "Казань", "Омск"] * 300)]
    assert "town[T.Омск]" in Loaded(save(tmp_path, lines(rows).encode("cp1251"))).names


@pytest.mark.parametrize("options", [ReadOptions(), ReadOptions(encoding="cp1252")], ids=["plain", "with an encoding"])
def test_other_binary_file_is_named_as_such(tmp_path, options):
    with closing(sqlite3.connect(tmp_path / "db")) as database:
        database.execute("CREATE TABLE t (y)")
    for content, kind in [
        ((tmp_path / "db").read_bytes(), "an SQLite database"),
        (pickle.dumps(ROWS), "a Python pickle"),
        (b"%PDF-1.7\n1 0 obj\n", "a PDF document"),
        (gzip.compress(b"X\n\0\0\0\3"), "an R data file"),
        (np.arange(500.0).tobytes(), "a binary file"),
        (np.arange(500, dtype="<i2").tobytes(), "a binary file"),
        (np.random.default_rng(0).bytes(900), "a binary file"),
    ]:
        with pytest.raises(InputError, match=f"t.csv is {kind}"):
            Loaded(save(tmp_path, content), options=options)
