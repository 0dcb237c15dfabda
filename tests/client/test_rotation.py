"""The fast rotation of the columns, and the masks that use it from 512 columns on."""

import json

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st

from orthofit.client import encode, fit, lstsq, matmul
from orthofit.client.encoding import mixing
from orthofit.client.encoding.keystream import Keystream
from orthofit.client.encoding.rotation import Rotation
from orthofit.common import compiled
from orthofit.common.row_sample import invert_triangle
from support.data import stacked

WIDE = 530


def by_definition(rotation, row):
    """One row times Q, with a plain rotation for each pair of columns at each level."""
    row = row.copy()
    for each in rotation.passes:
        for columns, signs, turns in zip(each.rows, each.signs, each.turns, strict=True):
            values, places = row[columns] * signs, np.arange(512)
            for level in range(9):
                low, gap = places[places >> level & 1 == 0], 8 ** (level // 3)
                angles = np.arctan(turns[level // 3, low // (8 * gap) * gap + low % gap, level % 3])
                pairs = (values[low] + 1j * values[low + 2**level]) * np.exp(-1j * angles)
                values[low], values[low + 2**level] = pairs.real, pairs.imag
            row[columns] = values
    return row


@settings(max_examples=10)
@given(st.integers(512, 1600), st.integers(1, 19), st.integers(0, 2), st.booleans())
def test_kernel_and_numpy_follow_the_definition_and_leave_other_columns_alone(size, height, more, in_c):
    rng, rotation = np.random.default_rng(size), Rotation.draw(Keystream(size), size)
    rows, scales = rng.standard_normal((height, size + more)), rng.uniform(1, 2, size)
    turned = rows.copy()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiled, "kernels", compiled.kernels if in_c else None)
        rotation.turn_rows(turned, scales)
        back = rotation.times(turned[:, :size].T).T
    np.testing.assert_allclose(turned[-1, :size], by_definition(rotation, rows[-1, :size] * scales), atol=1e-13)
    np.testing.assert_allclose(back, rows[:, :size] * scales, atol=1e-13)
    assert np.array_equal(turned[:, size:], rows[:, size:])


def test_a_seed_gives_the_pinned_rotation():
    row = np.arange(700.0)[None]
    Rotation.draw(Keystream(0), 700).turn_rows(row)
    assert row[0, [0, 350, 699]] == pytest.approx([-203.6369074884, -433.2663486352, -254.428520366], rel=1e-11)


@pytest.mark.parametrize("size", [1, 128, 129, 300])
def test_triangle_is_inverted_as_by_lapack(size):
    triangle = np.linalg.qr(np.random.default_rng(0).standard_normal((2 * size, size)), "r")
    np.testing.assert_allclose(invert_triangle(triangle), np.linalg.inv(triangle), atol=1e-15)


def conditioned(rows, columns, condition):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.standard_normal((size, columns)))[0] for size in (rows, columns))
    a = left * np.geomspace(1, 1 / condition, columns) @ right
    return a, a @ rng.uniform(1, 2, columns) + 1e-3 * rng.standard_normal(rows)


def gap(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:dropped as redundant")
@pytest.mark.parametrize(("hide", "columns"), [("model", 200), ("model", WIDE), ("all", WIDE)])
def test_ill_conditioned_table_with_redundant_columns_agrees_with_lapack(cluster, hide, columns):
    a, b = conditioned(4000, columns, 1e4)
    extra, targets = np.column_stack([a[:, 0] - a[:, 1], 0 * b]), np.column_stack([b, a[:, 0] ** 2])
    found = lstsq(np.hstack([a[:, :9], extra, a[:, 9:]]), targets, hide=hide, master=cluster, blocks=2)
    assert (found.converged, found.dropped) == (True, [9, 10])
    assert max(map(gap, np.delete(found.x, [9, 10], 0).T, np.linalg.lstsq(a, targets)[0].T)) < 1e-9


@pytest.mark.long
@pytest.mark.parametrize(("hide", "condition"), [("model", 100), ("all", 10), ("all", 1e6)])
def test_wide_fit_through_scratch_files_has_errors_and_refits(cluster, monkeypatch, hide, condition):
    monkeypatch.setattr(mixing, "STREAMED_BYTES", 0)
    a, b = conditioned(2400, WIDE, condition)
    found = fit(np.column_stack([b, a]), "x0", hide=hide, master=cluster, blocks=2, intercept=False)
    for ours, columns in ((found, a), (found.refit(features=["x1", "x2", "x3"]), a[:, :3])):
        expected = sm.OLS(b, columns).fit(method="qr")
        assert gap(np.array(list(ours.coefficients.values())), expected.params) < 1e-9
        inverse = np.linalg.inv(np.linalg.qr(columns, "r"))  # statsmodels inverts R'R, and loses twice the digits
        errors = np.linalg.norm(inverse, axis=1) * expected.scale**0.5
        assert gap(np.array(list(ours.std_errors.values())), errors) < 1e-9


@pytest.mark.long
@pytest.mark.parametrize("hide", ["all", "model"])
def test_wide_fit_in_steps_keeps_its_rotation_in_the_key_file(command, tmp_path, hide):
    a, b = conditioned(1200, WIDE, 10)
    np.save(tmp_path / "table.npy", np.column_stack([b, a]))
    key, flags = ("--key", tmp_path / "a.key"), ("--target", "x0", "--no-intercept", "--hide", hide, "--blocks", 2)
    command("encode", tmp_path / "table.npy", *flags, "--output", tmp_path / "blocks", *key)
    job = command("submit", tmp_path / "blocks").stdout.strip()
    found = json.loads(command("result", job, *key, "--drop", "x1", "--json", "--delete").stdout)
    assert gap(np.array(list(found["coefficients"].values())), np.linalg.lstsq(a[:, 1:], b)[0]) < 1e-9


@pytest.mark.parametrize("hide", ["all", "model"])
def test_wide_product_is_exact(cluster, hide):
    a, b = conditioned(1200, WIDE, 10)
    assert gap(matmul(a, b, hide=hide, master=cluster, blocks=2), a.T @ b) < 1e-12


@pytest.mark.parametrize("columns", [40, WIDE])
@pytest.mark.parametrize(("hide", "shown"), [("rows", True), ("model", False)])
@pytest.mark.sweep
def test_masters_solution_and_gram_matrix_give_no_coefficient_or_correlation(hide, shown, columns):
    """Half of the columns go together and have large coefficients. The master tries to tell which, in any order."""
    rng, marked = np.random.default_rng(0), np.arange(columns) < columns // 2
    a = rng.standard_normal((6000, columns)) + 2 * rng.standard_normal((6000, 1)) * marked
    b = a @ (10.0 * marked) + rng.standard_normal(6000)

    def views(rows):
        unit = rows / np.linalg.norm(rows, axis=0)
        gram = unit.T @ unit
        return np.linalg.solve(gram[:-1, :-1], gram[:-1, -1]), gram[:-1, :-1][np.triu_indices(columns, 1)]

    def likeness(seen, true):
        return abs(np.corrcoef(seen, true)[0, 1]), gap(np.sort(abs(seen)), np.sort(abs(true)))

    seen, true = views(stacked(encode(a, b, hide=hide, seed=0))), views(np.column_stack([a, b]))
    for correlation, unordered_gap in map(likeness, seen, true):
        assert (correlation > 0.999, unordered_gap < 1e-6) == (shown, shown)
        assert shown or (correlation < 3 / columns**0.5 and unordered_gap > 0.3)


def test_hidden_model_shows_the_spectrum_of_the_scaled_columns_whatever_their_units():
    a, b = conditioned(3000, 60, 100)
    seen, scaled = (
        np.linalg.svdvals(stacked(encode(a * units, b, hide="model", seed=0))[:, :-1])
        for units in (1, np.random.default_rng(0).uniform(1, 1e6, 60))
    )
    np.testing.assert_allclose(scaled, seen, rtol=1e-9)
    np.testing.assert_allclose(seen, np.linalg.svdvals(a / np.linalg.norm(a, axis=0)), rtol=0.1)
