import bz2
import csv
import gzip
import io
import lzma
import os
import subprocess
import sys
import tempfile
import zipfile
from datetime import date, datetime, time
from decimal import Decimal
from unittest import mock

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st
from table_support import Loaded, save, shrink_batches

from orthofit.client.inputs.tables import ModelSpec, ReadOptions, load_design
from orthofit.common.errors import InputError, StorageError

ROWS = [
    ["size", "town", "y"],
    [1.5, "Köln", 10],
    [2500.25, "Bad Ems", 20],
    [-3, "Köln", 35],
    [4, "Bad Ems", 41],
]
CLEAN = "".join(",".join(map(str, row)) + "\n" for row in ROWS)
HEADER, BODY = CLEAN.split("\n", 1)


def assert_clean(loaded):
    assert [name.lower() for name in loaded.names] == ["size", "town[t.köln]"]
    assert loaded.A.tolist() == [[1.5, 1], [2500.25, 0], [-3, 1], [4, 0]]
    assert loaded.b.tolist() == [10, 20, 35, 41]
    assert loaded.design.rows_dropped == 0


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def each_line(change):
    return "".join(change(number, line) + "\n" for number, line in enumerate(CLEAN.splitlines()))


FORMS = {
    "clean": CLEAN,
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "one cp1252 byte": CLEAN.encode().replace("ö".encode(), b"\xf6", 1),
    "one decomposed accent": CLEAN.replace("ö", "o\u0308", 1),
    "no-break space": CLEAN.replace(" ", "\xa0", 1),
    "colour codes": CLEAN.replace("Köln", "\x1b[31mKöln\x1b[0m", 1),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.strip(),
    "blank lines": "\n" + CLEAN.replace("\n", "\n  \n") + "\n",
    "rows of separators": CLEAN.replace("10\n", "10\n,,\n") + ",,\n",
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "aligned with spaces": CLEAN.replace("Bad Ems", '"Bad Ems"').replace(",", "   "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "thousands points": CLEAN.replace(",", ";").replace(".", ",").replace("2500", "2.500"),
    "thousands commas": CLEAN.replace("2500.25", '"2,500.25"'),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Sales, by town\n\n" + CLEAN,
    "padded title": "Sales,,\n,,\n" + CLEAN,
    "export details": "Exported,2024-01-31\nRows,4\n\n" + CLEAN,
    "group names": "inputs,,output\n" + CLEAN,
    "markdown fence": f"```csv\n{CLEAN}```\n",
    "shouted names": " SIZE ,Town , Y\n" + BODY,
    "all quoted": each_line(lambda _, line: '"' + line.replace(",", '","') + '"'),
    "spaces before quotes": each_line(lambda _, line: '"' + line.replace(",", '", "') + '"'),
    "spaces around values": CLEAN.replace(",", " , "),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators below the header": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "empty column": each_line(lambda number, line: line + (",note" if number == 0 else ",")),
    "pandas index": each_line(lambda number, line: f"{number or ''},{line}"),
    "R row names": each_line(lambda number, line: f'"{number}",{line}' if number else line),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(data=CLEAN),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_file_as_people_save_it_reads_like_the_clean_one(tmp_path, form):
    assert_clean(Loaded(save(tmp_path, FORMS[form])))


def test_an_assumed_code_page_is_reported_and_can_be_overruled(tmp_path):
    path = save(tmp_path, CLEAN.replace("Köln", "Омск").encode("cp1251"))
    assert "--encoding" in Loaded(path).notes
    told = Loaded(path, options=ReadOptions(encoding="cp1251"))
    assert (told.names[1], told.notes) == ("town[T.Омск]", "")


def test_header_row_overrules_detection(tmp_path):
    assert_clean(Loaded(save(tmp_path, "a,b,y\n" + CLEAN), options=ReadOptions(header_row=2)))


def test_years_can_be_column_names(tmp_path):
    assert Loaded(save(tmp_path, "Title\n2019,2020,2021\n1,2,3\n4,5,7\n"), "2021").names == ["2019", "2020"]


@pytest.mark.parametrize("cell", ['5" pipe', '"two\nlines"', '"a,""b"""', "\0", "inf", "x" * 200_000], ids=len)
def test_nothing_in_an_unused_column_matters(tmp_path, cell):
    text = each_line(lambda number, line: f"{line},{cell if number % 2 else 'note'}")
    assert_clean(Loaded(save(tmp_path, text), drop=("note",)))


def test_a_total_row_is_pointed_out(tmp_path):
    loaded = Loaded(save(tmp_path, "item,x,y\na,1,2\nb,2,5\nTotal,3,7\n"), drop=("item",))
    assert "row 4" in loaded.notes
    assert "total" in loaded.notes


def test_repeated_names_are_told_apart(tmp_path):
    loaded = Loaded(save(tmp_path, "a,a,a.1,Intercept,y\n1,2,3,4,5\n"))
    assert loaded.names == ["a", "a.2", "a.1", "Intercept_"]
    assert "several columns" in loaded.notes


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (" \n\n", "is empty"),
        (HEADER, "no rows"),
        (CLEAN.replace("y\n", "yy\n"), 'no column "y" in t.csv. Did you mean "yy"'),
        ("1,2\n3,4\n", "name its columns with --columns"),
        (CLEAN.replace("2500", "2,500"), "row 3 has 4 fields"),
        (CLEAN.replace("-3,", '-3,"'), "row 4 opens a quote"),
        (CLEAN.replace("Köln", '"Köln'), "row 2 opens a quote"),
        (f"{HEADER}\ncm,,kg\n{BODY}", 'row 2, column "size": "cm" is not a number'),
        ('[{"x": 1, "y": 2}]', "JSON"),
        (bytes(range(256)), "not in a known format"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "cannot read"),
        (b"PAR1\x15" + bytes(40), "as Parquet"),
        (b"PK\x03\x04" + bytes(40), "cannot read"),
        (b"\xd0\xcf\x11\xe0" + bytes(40), "as a workbook"),
        (b"\x93NUMPY\x01\x00\x03\x00{{{", "as a NumPy array"),
        (zipped(a=CLEAN, b=CLEAN), "holds 2 files"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        Loaded(save(tmp_path, content))


def test_a_path_that_is_no_file_is_refused(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        Loaded(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="is a folder"):
        Loaded(tmp_path)


@pytest.mark.parametrize(
    "option",
    [{"decimal": ";"}, {"date_order": "ymd"}, {"header_row": 0}, {"delimiter": "::"}, {"encoding": "hex"}],
)
def test_a_bad_option_is_refused_by_its_flag(option):
    with pytest.raises(InputError, match="--" + next(iter(option)).replace("_", "-")):
        ReadOptions(**option)


def test_a_pipe_is_read_without_importing_the_heavy_libraries():
    script = (
        "import sys; from orthofit.client.inputs.tables import *;"
        "design = load_design('-', ModelSpec('y'));"
        "print(design.rows_used, {'pandas', 'scipy', 'formulaic'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", script], input=FORMS["gzip"], capture_output=True, check=True)
    assert done.stdout.strip() == b"4 set()"


def workbook(path, sheets, corner=(0, 0)):
    with xlsxwriter.Workbook(path, {"default_date_format": "yyyy-mm-dd hh:mm"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows):
                sheet.write_row(corner[0] + number, corner[1], row)
    return path


def test_a_workbook_table_is_found_below_a_title_on_a_later_sheet(tmp_path):
    sheets = {"blank": [], "notes": [["Read me"]], "data": [["Sales"], [], *ROWS[:3], [], *ROWS[3:]]}
    path = workbook(tmp_path / "t.xlsx", sheets, corner=(2, 1))
    assert_clean(Loaded(path))
    assert_clean(Loaded(path, options=ReadOptions(sheet="Data", header_row=5)))
    with pytest.raises(InputError, match='Did you mean "data"'):
        Loaded(path, options=ReadOptions(sheet="date"))


def test_workbook_numbers_beside_text_keep_every_digit(tmp_path):
    rows = [["x", "y"], [1.23456789012345e-7, 1], ["NA", 2], ["2.5", 3], [1.234, 4]]
    assert Loaded(workbook(tmp_path / "t.xlsx", {"a": rows})).column("x") == [1.23456789012345e-7, 2.5, 1.234]


def test_a_workbook_error_gives_the_row_that_the_spreadsheet_shows(tmp_path):
    path = workbook(tmp_path / "t.xlsx", {"a": [["x", "y"], [1, 1], ["oops", 2], [3, 3]]}, corner=(2, 1))
    with pytest.raises(InputError, match='row 5, column "x": "oops"'):
        Loaded(path)


def test_workbook_dates_and_times_have_the_documented_units(tmp_path):
    rows = [
        ["d", "e", "t", "y"],
        [date(1970, 1, 3), datetime(1970, 1, 2, 12), time(1), 1],
        [0, "NA", 0, None],
    ]
    rows[2][0], rows[2][2] = date(1970, 1, 4), time(2)
    assert Loaded(workbook(tmp_path / "t.xlsx", {"a": rows})).A.tolist() == [[2, 1.5, 3600]]


def test_frames_and_parquet_read_like_the_clean_file(tmp_path):
    frame = pl.DataFrame(ROWS[1:], schema=ROWS[0], orient="row")
    frame.write_parquet(tmp_path / "t[1].parquet")
    for source in (frame, frame.lazy(), tmp_path / "t[1].parquet", pd.DataFrame(ROWS[1:], columns=ROWS[0])):
        assert_clean(Loaded(source))


def test_a_parquet_file_read_in_tiles_keeps_its_rows_together(tmp_path, monkeypatch):
    monkeypatch.setattr("orthofit.client.inputs.tables.formats.parquet.SLAB_ROWS", 20)
    monkeypatch.setattr("orthofit.client.inputs.tables.formats.parquet.QUERY_CELLS", 40)
    values = np.arange(200.0).reshape(50, 4)
    grade = pl.Series(["low", "high"] * 25, dtype=pl.Enum(["low", "high"]))
    pl.DataFrame(values, schema=list("abcy")).with_columns(g=grade).write_parquet(tmp_path / "t.parquet")
    loaded = Loaded(tmp_path / "t.parquet")
    assert np.array_equal(np.c_[loaded.A[:, :3], loaded.b], values)
    assert loaded.column("g[T.high]") == [0, 1] * 25


def test_pandas_extension_types_are_read_without_pyarrow():
    frame = pd.DataFrame(
        {
            "count": pd.array([1, None, 3], dtype="Int64"),
            "flag": pd.array([True, False, False], dtype="boolean"),
            "grade": pd.Categorical(["low", "high", "high"], categories=["low", "high"]),
            "when": pd.to_datetime(["1970-01-02 01:00+01:00"] * 3),
            "wait": pd.to_timedelta([1.5, 2, 3], unit="s"),
            7: [1, "?", 2.5],
            "y": np.float32([1, 2, 3]),
        }
    )
    loaded = Loaded(frame)
    assert loaded.names == ["count", "flag[T.True]", "grade[T.high]", "when", "wait", "7"]
    assert loaded.A.tolist() == [[1, 1, 0, 1, 1.5, 1], [3, 0, 1, 1, 3, 2.5]]


def test_polars_types_have_the_documented_units():
    columns = {"d": [date(1970, 1, 3)], "t": [time(0, 1)], "m": [Decimal("0.1")], "l": [[1]], "y": [True]}
    with pytest.raises(InputError, match="--drop l"):
        Loaded(pl.DataFrame(columns))
    assert Loaded(pl.DataFrame(columns), drop=("l",)).A.tolist() == [[2, 60, 0.1]]


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["<f8", ">f4", "f2", "i2"])
def test_npy_and_npz_columns_are_numbered(tmp_path, order, dtype):
    array = np.arange(12).reshape(4, 3).astype(dtype, order=order)
    np.save(tmp_path / "t.npy", array)
    np.savez_compressed(tmp_path / "t.npz", X=array, y=array[:, 0], seed=3)
    single, several = Loaded(tmp_path / "t.npy", "x2"), Loaded(tmp_path / "t.npz")
    assert (single.names, several.names) == (["x0", "x1"], ["X0", "X1", "X2"])
    assert np.array_equal(np.c_[single.A, single.b], array)
    assert np.array_equal(several.A, array)


def test_a_structured_array_keeps_its_names(tmp_path):
    np.save(
        tmp_path / "t.npy",
        np.array(list(map(tuple, ROWS[1:])), "f8,U9,i4").view([("size", "f8"), ("town", "U9"), ("y", "i4")]),
    )
    assert_clean(Loaded(tmp_path / "t.npy"))


def test_bad_arrays_are_refused(tmp_path):
    np.save(tmp_path / "pickled.npy", np.array([[1, None]], dtype=object))
    np.save(tmp_path / "cube.npy", np.zeros((2, 2, 2)))
    np.save(tmp_path / "complex.npy", np.zeros((2, 2), complex))
    np.savez(tmp_path / "uneven.npz", x1=np.zeros(2), x2=np.zeros(3))
    save(tmp_path, (tmp_path / "complex.npy").read_bytes()[:-8], "short.npy")
    causes = {
        "pickled": "pickled Python",
        "cube": "shape",
        "complex": "not real",
        "uneven": "differ",
        "short": "cut",
    }
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match=causes[path.stem]):
            Loaded(path, "x1")


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_a_table_of_many_blocks_is_read_exactly_and_leaves_no_file(tmp_path, monkeypatch, ending):
    shrink_batches(monkeypatch)
    x = np.random.default_rng(0).standard_normal(400) * 10.0 ** np.arange(-200, 200)
    notes = ['"é\n\n,"' if row % 90 < 30 else "é" for row in range(400)]
    text = "x,note,y\n" + "".join(f"{x[row]},{notes[row]},{row}\n" for row in range(400))
    path = save(tmp_path, text.replace("\n", ending))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    steps = []
    with load_design(path, ModelSpec("y", drop=("note",)), progress=lambda *step: steps.append(step)) as design:
        assert os.listdir(tmp_path) == ["t.csv"]
        for _ in range(2):
            chunks = list(design.chunks())
            assert np.array_equal(np.concatenate([A for A, _, _ in chunks])[:, 0], x)
            assert np.concatenate([b for _, b, _ in chunks]).tolist() == list(range(400))
    assert len(steps) > 5
    assert steps == sorted(steps)
    assert steps[-1] == (path.stat().st_size,) * 2


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.lists(st.text('a,"\n ', max_size=6), min_size=1, max_size=12), st.integers(8, 60))
@pytest.mark.long
def test_block_boundaries_never_split_a_quoted_cell(tmp_path_factory, notes, block_bytes):
    text = io.StringIO()
    csv.writer(text).writerows([("a", "note", "y"), *((row, note, row) for row, note in enumerate(notes))])
    with mock.patch("orthofit.client.inputs.tables.formats.decoding.BLOCK_BYTES", block_bytes):
        loaded = Loaded(save(tmp_path_factory.mktemp("blocks"), text.getvalue()), features=("a",))
    assert loaded.column("a") == loaded.b.tolist() == list(range(len(notes)))


def test_changing_a_chunk_does_not_change_the_next_pass(tmp_path):
    with load_design(save(tmp_path, "x,w,y\n1,2,3\n"), ModelSpec("y", weights="w")) as design:
        for array in next(design.chunks()):
            array[:] = 0
        assert [array.item() for array in next(design.chunks())] == [1, 3, 2]


def test_an_unusable_scratch_folder_is_not_blamed_on_the_table(tmp_path, monkeypatch):
    monkeypatch.setattr("orthofit.client.inputs.tables.spill.MEMORY_BYTES", 0)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    with pytest.raises(StorageError, match="TMPDIR"):
        Loaded(save(tmp_path, CLEAN))
