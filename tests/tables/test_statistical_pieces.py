"""Long Stata, SPSS and SAS files are read in pieces, and each row is decoded about once."""

import io
import struct

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest

from orthofit.client.inputs.tables.formats import readstat_pieces
from orthofit.client.inputs.tables.formats.readstat_process import StatisticalFile

KINDS = {
    "transport 5": ("xport", {"file_format_version": 5}),
    "transport 8": ("xport", {"column_labels": {"X": "a label that is too long for the first version of the format"}}),
    "SPSS": ("sav", {"row_compress": True, "column_labels": {"X": "label"}, "missing_ranges": {"CODE": [77, 78]}}),
    "SPSS zlib": ("sav", {"compress": True}),
    "portable": ("por", {}),
    "SAS": ("sas7bdat", {}),
    "SAS 32-bit": ("sas7bdat", {"is_64bit": False}),
    "SAS compressed": ("sas7bdat", {"row_compress": True}),
}


def made_up(height):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"X": rng.integers(-(10**6), 10**6, height) / 2, "CODE": rng.integers(0, 4, height) * 1.0})
    frame["TEXT"] = rng.choice(["", "Ulm", "Z/1* and a longer name"], height)
    return frame.assign(X=frame.X.mask(rng.random(height) < 0.1))


def written(folder, kind, frame):
    name, options = KINDS[kind]
    if not hasattr(pyreadstat, f"write_{name}"):
        pytest.skip("this pyreadstat cannot write the format")
    getattr(pyreadstat, f"write_{name}")(frame, folder / "t", **options)
    return (folder / "t").read_bytes(), f"read_{name}"


def pieces_of(content, reader, names, cells):
    return list(StatisticalFile(io.BytesIO(content), reader, None, cells).frames(list(names)))


def assert_holds(pieces, frame):
    for found, name in zip(pl.concat(pieces, how="vertical_relaxed"), frame, strict=True):
        assert found.to_list() == [None if pd.isna(value) else value for value in frame[name]]


@pytest.mark.parametrize("kind", KINDS)
def test_no_piece_makes_the_library_pass_over_the_earlier_ones(tmp_path, monkeypatch, kind):
    frame = made_up(20_000)
    content, reader = written(tmp_path, kind, frame)
    library, rows_decoded = getattr(pyreadstat, reader), []

    def counting(file, row_offset=0, **choice):
        values, metadata = library(file, row_offset=row_offset, **choice)
        rows_decoded.append(row_offset + len(values["X"]))
        return values, metadata

    monkeypatch.setattr(pyreadstat, reader, counting)
    monkeypatch.setattr(readstat_pieces, "_CHUNK_BYTES", 5000)
    pieces = pieces_of(content, reader, frame, 3 * 2000)
    assert_holds(pieces, frame)
    assert max(map(len, pieces)) <= 2001
    # Each piece of a SAS file passes over the first page. Starting each from the top would make it over 5 times.
    assert sum(rows_decoded) < (2.2 if reader == "read_sas7bdat" else 1.1) * len(frame)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("height", [1, 24, 25])
def test_pieces_of_a_few_rows_make_up_the_table(tmp_path, kind, height):
    frame = made_up(height)
    content, reader = written(tmp_path, kind, frame)
    assert_holds(pieces_of(content, reader, ["TEXT", "X"], 4), frame[["TEXT", "X"]])


def test_several_pieces_can_end_within_one_group_of_compressed_cells(tmp_path):
    frame = made_up(30)[["X", "CODE"]]
    assert_holds(pieces_of(*written(tmp_path, "SPSS", frame), frame, 1), frame)


def test_few_columns_of_a_wide_file_come_in_pieces_of_bounded_bytes(tmp_path, monkeypatch):
    monkeypatch.setattr(readstat_pieces, "PIECE_BYTES", 3800)
    frame = made_up(1000)
    pieces = pieces_of(*written(tmp_path, "transport 5", frame), ["X"], 10**6)
    assert [len(piece) for piece in pieces] == [3800 // (8 + 8 + 22)] * 10


def test_blank_rows_of_a_transport_file_count_unless_they_end_it(tmp_path):
    frame = pd.DataFrame({"X": ["a", "", "", "", "", "b"]})
    assert_holds(pieces_of(*written(tmp_path, "transport 5", frame), frame, 1), frame)


def test_second_data_set_of_a_transport_file_is_not_taken_for_rows(tmp_path):
    content, reader = written(tmp_path, "transport 5", made_up(3)[["X"]])
    with pytest.raises(ValueError, match="several data sets"):
        pieces_of(content + content[240:], reader, ["X"], 1)


def test_portable_file_may_have_lost_the_spaces_that_end_its_lines(tmp_path):
    frame = made_up(300)
    content, reader = written(tmp_path, "portable", frame)
    trimmed = b"".join(line.rstrip(b" ") + b"\n" for line in content.splitlines())
    assert len(trimmed) < len(content) - len(content.splitlines())
    assert_holds(pieces_of(trimmed, reader, frame, 60), frame)


def test_spss_file_need_not_state_its_size(tmp_path):
    frame = made_up(100)
    content, reader = written(tmp_path, "SPSS", frame)
    unknown = struct.pack("<i", -1)
    assert_holds(pieces_of(content[:68] + unknown + content[72:80] + unknown + content[84:], reader, frame, 57), frame)


@pytest.mark.parametrize("error", [-1, 1])
def test_sas_pages_whose_rows_do_not_add_up_are_left_to_the_library(tmp_path, monkeypatch, error):
    frame, true_count = made_up(5000), readstat_pieces._SasPages.rows_in
    monkeypatch.setattr(readstat_pieces._SasPages, "rows_in", lambda pages, page: true_count(pages, page) + error)
    assert_holds(pieces_of(*written(tmp_path, "SAS", frame), frame, 3000), frame)


@pytest.mark.parametrize("kind", ["SPSS", "SPSS zlib", "portable", "SAS", "SAS compressed"])
def test_file_that_is_cut_short_in_a_later_piece_is_refused(tmp_path, kind):
    content, reader = written(tmp_path, kind, frame := made_up(5000))
    with pytest.raises((pyreadstat.ReadstatError, ValueError), match=r"rows|Invalid file|Unable to|cut short"):
        pieces_of(content[: len(content) * 3 // 32 * 8], reader, frame, 3000)
