"""A Python object's meaning is honoured or refused, and never lost."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from table_support import Loaded

from orthofit.client import CodedRegressor, InputError, create_study, encode, fit, lstsq, matmul
from support.peers import CASES, assert_table, close, peer_fit, quietly
from support.studies import people

D = pd.read_csv(CASES / "plain.csv")
MASKED = np.ma.masked_greater(D.x.to_numpy(), 8)


@pytest.mark.parametrize(
    "call",
    [
        lambda url: lstsq(D[["x"]], D.y.sort_values(), intercept=True, master=url),
        lambda url: lstsq(D[["x"]].to_numpy(), D.y, weights=D.x.sort_values(), master=url),
        lambda url: encode(D[["x"]], D.y[::-1]),
        lambda url: matmul(D, D.sort_values("y"), master=url),
        lambda url: CodedRegressor(master=url).fit(D[["x"]], D.y.sort_values()),
        lambda url: CodedRegressor(master=url).fit(D[["x"]], D.y, D.x.sort_values()),
        lambda url: fit(D, "y", weights=D.x.sort_values(), master=url),
        lambda url: fit(D, "y", cluster=D.y.sort_values(), master=url),
    ],
)
def test_rows_that_pandas_labels_differently_are_refused(cluster, call):
    with pytest.raises(InputError, match=r"the indexes of .* differ"):
        call(cluster)


def test_rows_with_the_same_labels_are_taken_in_any_order(cluster):
    frame = D.sort_values("y")
    assert lstsq(frame[["x"]], frame.y, intercept=True, master=cluster).x[1] == pytest.approx(2.07299163, abs=5e-9)


@pytest.mark.parametrize(
    "kind", [lambda x: x, np.array, list, tuple, pl.Series], ids=["pandas", "numpy", "list", "tuple", "polars"]
)
@pytest.mark.parametrize("table", [D, CASES / "plain.csv"], ids=["frame", "file"])
@pytest.mark.sweep
def test_weights_may_be_a_vector(alone, table, kind):
    assert_table(alone(table, formula="y ~ x", weights=kind(D.x)), peer_fit(D, "y ~ x", weights="x"), 1e-9)


def test_offset_and_clusters_may_be_vectors(alone):
    frame, model = people().assign(g=lambda f: f.index // 9), {"formula": "visits ~ age", "family": "poisson"}
    named = alone(frame, **model, offset="dose", cluster=["g", "smoker"])
    for cluster in (frame[["g", "smoker"]], frame[["g", "smoker"]].to_numpy(), [frame.g, "smoker"]):
        found = alone(frame[["visits", "age", "smoker"]], **model, offset=frame.dose, cluster=cluster)
        assert found.std_errors == pytest.approx(named.std_errors, rel=1e-8)
    np.testing.assert_allclose(
        found.model.predict(frame.rename(columns={"dose": "(offset)"})), named.model.predict(frame), 1e-8
    )


def test_vector_skips_a_files_empty_rows(alone, tmp_path):
    lines = (CASES / "plain.csv").read_text().splitlines()
    (tmp_path / "t.csv").write_text("\n".join([*lines[:5], ",", "", *lines[5:]]))
    close(alone(tmp_path / "t.csv", "y", weights=D.x).coefficients, peer_fit(D, "y ~ x", weights="x").params, 1e-9)


def test_lstsq_takes_the_name_of_the_weights(cluster):
    found = lstsq(D[["x"]].assign(w=D.x**2), D.y, weights="w", intercept=True, master=cluster)
    np.testing.assert_allclose(found.x, peer_fit(D.assign(w=D.x**2), "y ~ x", weights="w").params, rtol=1e-10)


def test_masked_values_are_missing_in_a_table(alone):
    expected, matrix = peer_fit(D[D.x <= 8], "y ~ x"), np.ma.column_stack([D.y, MASKED])
    record = np.ma.array(D.to_records(index=False).view(np.ndarray), mask=[(False, each) for each in MASKED.mask])
    with quietly():
        found = [alone(matrix, "x0"), alone(record, "y"), alone(D, "y", weights=MASKED * 0 + 1)]
    for each in found:
        np.testing.assert_allclose(list(each.coefficients.values()), expected.params, rtol=1e-10)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ([1.234, np.ma.masked, 2, None, pd.NA, Decimal("2.5")], [1.234, 2, 2.5]),
        (pd.array([1.234, None, 2, None, None, 2.5], "Float64"), [1.234, 2, 2.5]),
        ([datetime.timedelta(minutes=1), None, pd.Timedelta(2, "s"), pd.NaT, None, None], [60, 2]),
    ],
)
def test_objects_keep_their_values_beside_a_column_with_decimal_commas(cells, expected):
    frame = pd.DataFrame({"y": ["1,5"] * 6, "x": pd.Series(cells, dtype=getattr(cells, "dtype", object))})
    assert Loaded(frame).column("x") == expected


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda url: lstsq(list(MASKED[:, None]), D.y, master=url), "masked values"),
        (lambda url: lstsq(D[["x"]], D.y, weights=MASKED, master=url), "masked values"),
        (lambda url: lstsq(D[["y"]].astype("category"), D.x, master=url), "holds category values"),
        (
            lambda url: lstsq(
                pl.DataFrame({"d": [datetime.date(2020, 1, 1)] * 2, "x": [1.0, 2.0]}), [1, 2], master=url
            ),
            "holds Date",
        ),
        (lambda url: lstsq([[10**400], [1]], [1, 2], master=url), "array of numbers"),
        (lambda url: lstsq(D[["x"]], D.y, weights="w", master=url), "name of one column"),
        (lambda url: lstsq(D[["x"]], D.y, weights=scipy.sparse.eye(len(D)), master=url), "weights have shape"),
        (lambda url: lstsq(D[["x"]], D.y, intercept="False", master=url), "True or False"),
        (lambda url: CodedRegressor(master=url).fit(MASKED[:, None], D.y), "masked values"),
        (lambda url: CodedRegressor(master=url).fit(MASKED.filled(np.nan)[:, None], D.y), "NaN"),
        (lambda url: CodedRegressor(master=url).fit(D[["x"]], D.y).predict(MASKED[:, None]), "masked values"),
        (lambda url: encode(D[["x"]], D.y).key.decode(["a"]), "real numbers"),
        (lambda url: fit(D, D.y, master=url), "target must be the name of a column"),
        (lambda url: fit(D, "y", features=D[["x"]], master=url), "list of names"),
        (lambda url: fit(D, formula=["y ~ x"], master=url), "formula must be text"),
        (lambda url: fit(D, "y", weights=D.x[:5], master=url), "has 5 entries"),
        (lambda url: fit(D[:5], "y", weights=D.x.to_numpy(), master=url), "has 5 rows"),
        (lambda url: fit(D, "y", weights=D, master=url), "a vector with an entry for each row"),
        (lambda url: fit(D, "y", weights={"a": 1}, master=url), "a vector with an entry for each row"),
        (lambda url: fit(D, "y", family=np.array(["a", "b"]), master=url), "family must be one of"),
        (lambda url: fit(D, "y", lasso=np.ones(2), master=url), "lasso must be"),
        (lambda url: fit(D, "y", header_row="2", master=url), "whole number"),
        (lambda url: fit(D, "y", delimiter=9, master=url), "must be text"),
        (lambda url: fit(D, "y", columns=["a", "b"], master=url), "for text files and sheets"),
        (lambda url: fit(D.assign(z=[[1]] * len(D)), "y", master=url), '"z" of the data frame holds Object'),
        (lambda url: fit(pl.LazyFrame({"y": [1]}).select("z"), "y", master=url), "cannot collect"),
        (lambda url: fit("a\0b", "y", master=url), "no such file"),
        (lambda url: create_study("unused", ["a", "b"], "y", weights=D.x, master=url), "weights must be the name"),
    ],
)
def test_what_cannot_be_used_gets_an_input_error(cluster, call, cause):
    with pytest.raises(InputError, match=cause):
        call(cluster)
