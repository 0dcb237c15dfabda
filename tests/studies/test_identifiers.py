"""Which identifiers match, however they were saved."""

import datetime
import unicodedata
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from orthofit.client import InputError
from orthofit.client.inputs.tables import ReadOptions
from orthofit.client.inputs.tables.cells.identifiers import canonical
from orthofit.client.stored.invitation import Invitation
from orthofit.client.studies.columns.choice import OwnChoice
from orthofit.client.studies.columns.site import ColumnSite
from orthofit.client.studies.protocol.keys import hash_identifiers
from support.columns import invite


@pytest.fixture(scope="module")
def invitation(in_process_master, tmp_path_factory):
    return Invitation.load(invite(in_process_master.url, tmp_path_factory.mktemp("study"), "ab", "y")["a"])


@pytest.fixture
def matches(invitation):
    """Whether a table's complete rows have exactly these identifiers."""

    def check(table, texts, **reading):
        expected = hash_identifiers(bytes.fromhex(invitation.secret), invitation.terms(), [t.encode() for t in texts])
        with ColumnSite(table, invitation, OwnChoice(), ReadOptions(**reading), 3) as site:
            return site.hashes.tolist() == sorted(expected.tolist())

    return check


def spelt(*cells):
    return canonical(pl.Series(cells, dtype=pl.String)).to_list()


@pytest.mark.parametrize(
    ("cell", "text"),
    [
        ("17.0", "17"),
        (" 17.000 ", "17"),
        ("17,0", "17"),
        ("-3.0", "-3"),
        ("1e+05", "100000"),
        ("1.2E+07", "12000000"),
        ("AB 12\u00a034\t5", "AB12345"),
        ("\ufeffJose\u0301", "José"),
        ("12345678901234567890123.0", "12345678901234567890123"),
        *((same, same) for same in ("007", "17.5", "17.10", "17,000", "12E3", "ab-1", "1.0.0", "x²", "1.23457E+18")),
    ],
)
def test_only_differences_that_mean_nothing_are_removed(cell, text):
    assert spelt(cell, None) == [text, None]


@given(st.text(st.characters(categories=["L", "N", "Mn"]), min_size=1), st.text(" \t\u00a0\u2009", max_size=2))
def test_spaces_and_the_form_of_accents_never_matter(text, space):
    assert (
        len(set(spelt(text, space + unicodedata.normalize("NFD", text) + space, unicodedata.normalize("NFC", text))))
        == 1
    )


@pytest.mark.parametrize(
    "column",
    [
        pl.Series([17, 5, None]),
        pl.Series([17.0, 5.0, float("nan")]),
        pl.Series([17.0, 5.0, None], dtype=pl.Float32),
        pl.Series([Decimal("17.00"), Decimal("5.00"), None]),
        pl.Series(["17", "5.0", "NA"], dtype=pl.Categorical),
        pd.Series([17, 5, None], dtype="Int16"),
        pd.Series([17, 5.0, None], dtype=object),
        pd.Series([17, 5, None], dtype="category"),
    ],
    ids=lambda column: str(column.dtype),
)
def test_whole_number_matches_in_every_type(matches, column):
    frame = pl.DataFrame if isinstance(column, pl.Series) else pd.DataFrame
    assert matches(frame({"id": column, "x": [1.0, 2.0, 3.0]}), ["17", "5"])


def test_whole_number_matches_in_every_file_format(matches, tmp_path):
    frame = pl.DataFrame({"id": [17.0, 5.0, 1234567890123.0], "x": [1.5, 2.5, 3.5]})
    frame.write_parquet(tmp_path / "a.parquet")
    frame.write_excel(tmp_path / "a.xlsx")
    frame.write_csv(tmp_path / "a.csv")
    frame.write_csv(tmp_path / "b.csv", separator=";", decimal_comma=True)
    assert [matches(path, ["17", "5", "1234567890123"]) for path in sorted(tmp_path.iterdir())] == [True] * 4


@pytest.mark.long
def test_long_numbers_and_leading_zeros_keep_every_digit(matches, tmp_path):
    numbers = [2**63 - 1, 2**63 - 2]
    assert matches(pd.DataFrame({"id": pd.array([*numbers, None], "Int64"), "x": [1, 2, 3]}), list(map(str, numbers)))
    texts = [f"{k:030}" for k in range(200_000)]  # several batches, after the first of which numbers are read as floats
    (tmp_path / "a.csv").write_text("id,x\n" + "".join(f"{text},1\n" for text in texts))
    assert matches(tmp_path / "a.csv", texts)
    assert matches(pl.DataFrame({"id": [datetime.date(2020, 1, 2)], "x": [1]}), ["2020-01-02"])


def test_identifiers_survive_a_second_reading_blank_lines_and_marks_for_missing(matches, tmp_path):
    rows = [f"p{k};1.234" for k in range(3000)] + ["", ";", "none;2", "last;1.234,5"]
    (tmp_path / "a.csv").write_text("\n".join(["id;x", *rows]))
    assert matches(tmp_path / "a.csv", [*(f"p{k}" for k in range(3000)), "last"], na=("id=none",))


@pytest.mark.parametrize(
    ("column", "words"),
    [
        (pl.Series([1.0, 2.0**53]), "row 2, .* may have been rounded"),
        (pl.Series([1.0, 2.0**24], dtype=pl.Float32), "may have been rounded"),
        (pl.Series([1.0, np.inf]), "may have been rounded"),
        (pl.Series([b"a", b"b"]), "must be text or numbers"),
        (pl.Series([None, None], dtype=pl.String), 'column "id" of the data frame has no values'),
    ],
)
def test_identifier_that_cannot_be_trusted_is_refused(matches, column, words):
    with pytest.raises(InputError, match=words):
        matches(pl.DataFrame({"id": column, "x": [1, 2]}), [])


def test_repeated_identifiers_are_refused_with_their_rows(matches, tmp_path):
    (tmp_path / "a.csv").write_text("id,x\n17,1\nb,2\n 17.0,\nc,4\nb,5\nb,6\n,7\n,8\n")
    with pytest.raises(InputError, match=r"has the same identifier in rows 2 and 4; in rows 3, 6 and 7. Each may"):
        matches(tmp_path / "a.csv", [])
    with pytest.raises(InputError, match=r"in rows 1, 11, 21, 31, 41 and 5 more; .* and so on, for 10 identifiers"):
        matches(pl.DataFrame({"id": np.arange(100) % 10, "x": 1}), [])
