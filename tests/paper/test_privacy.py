"""The table in docs/privacy.md: what follows from the blocks alone, on generated data."""

import numpy as np
import pytest
import scipy.linalg

from orthofit.client import encode
from support.data import stacked

ROWS, RARE = 1024, 20
HADAMARD = scipy.linalg.hadamard(ROWS) / ROWS**0.5

pytestmark = pytest.mark.filterwarnings("ignore:the transform")


def table(seed=0):
    """Three correlated measurements, twenty categories seen once each, and a target."""
    rng = np.random.default_rng(seed)
    measured = rng.standard_normal((ROWS, 3)) + 2 * rng.standard_normal((ROWS, 1))
    a = np.column_stack([measured, np.eye(ROWS)[:, rng.choice(ROWS, RARE, replace=False)]])
    return np.column_stack([a, measured @ [3, -2, 1] + rng.standard_normal(ROWS)])


def blocks(data, seed=0, **options):
    return stacked(encode(data[:, :-1], data[:, -1], seed=seed, **options))


def unit(columns):
    return columns / np.linalg.norm(columns, axis=0)


def model(rows):
    return np.linalg.lstsq(unit(rows)[:, :-1], unit(rows)[:, -1])[0]


def undo_garbling(rows):
    """A single-1 column becomes a Hadamard column, whose signs are one bit of each row's place."""
    places = np.zeros(ROWS, int)
    for bits in (rows[:, 3 : 3 + RARE] > 0).T:
        longer = 2 * places + bits
        if len(set(longer)) > len(set(places)) and len(set(places)) < ROWS:
            places = longer
    return HADAMARD @ rows[np.argsort(places)]


def share_of_rows_found(guess, data):
    """Up to each row's sign and place, and each column's scale."""
    guessed, true = (np.abs(unit(rows)[:, [0, 1, 2, -1]]) for rows in (guess, data))
    return np.mean(np.abs(true[:, None] - guessed).max(axis=2).min(axis=1) < 1e-9)


@pytest.mark.parametrize("transform", ["mix", "haar", "srht", "garbled"])
@pytest.mark.parametrize(("hide", "shown"), [("rows", True), ("model", False), ("all", False)])
@pytest.mark.sweep
def test_gram_matrix_and_model_follow_from_the_blocks_only_without_the_mask(transform, hide, shown):
    data = table()
    rows = blocks(data, hide=hide, transform=transform)
    gram_gap = np.abs(unit(rows).T @ unit(rows) - unit(data).T @ unit(data)).max()
    model_gap = np.linalg.norm(model(rows) - model(data)) / np.linalg.norm(model(data))
    assert max(gram_gap, model_gap) < 1e-10 if shown else min(gram_gap, model_gap) > 0.5


def test_one_block_approximates_the_model_without_the_mask():
    data = table()
    assert np.abs(model(blocks(data, hide="rows")[: ROWS // 8]) - model(data)).max() < 0.15


@pytest.mark.long
@pytest.mark.parametrize("hide", ["all", "model"])
def test_masked_solution_is_uncorrelated_with_the_model(hide):
    data = table()
    cosines = [unit(model(blocks(data, seed, hide=hide))) @ unit(model(data)) for seed in range(60)]
    assert abs(np.mean(cosines)) < 3 * np.std(cosines) / 60**0.5


@pytest.mark.parametrize(
    ("transform", "hide", "undo", "share"),
    [
        ("srht", "rows", HADAMARD.__matmul__, 1),
        ("garbled", "rows", undo_garbling, 1),
        ("garbled", "rows", HADAMARD.__matmul__, 1 / ROWS),  # no permutation changes the sum, which is row 0
        *(
            (name, hide, undo, 0)
            for name in ("mix", "haar")
            for hide in ("rows", "model", "all")
            for undo in (HADAMARD.__matmul__, undo_garbling, np.asarray)
        ),
    ],
)
@pytest.mark.sweep
def test_rows_come_back_from_the_hadamard_transforms_and_not_from_the_others(transform, hide, undo, share):
    data = table()
    assert share_of_rows_found(undo(blocks(data, transform=transform, hide=hide)), data) == share


@pytest.mark.parametrize(("transform", "shown"), [("srht", True), ("mix", False)])
def test_mask_does_not_stop_srht_from_showing_each_rows_leverage(transform, shown):
    data = table()
    leverages = [
        (scipy.linalg.orth(rows) ** 2).sum(axis=1) for rows in (data, HADAMARD @ blocks(data, transform=transform))
    ]
    assert np.allclose(*leverages) == shown


@pytest.mark.parametrize(
    ("hide", "transform", "whole"), [("rows", "srht", True), ("rows", "garbled", True), ("rows", "mix", False)]
)
def test_integer_column_stays_integer_only_under_hadamard(hide, transform, whole):
    data = table()
    data[:, 0] = np.arange(ROWS) % 7
    column = blocks(data, hide=hide, transform=transform)[:, 0] * 2.0**20
    assert np.allclose(column, column.round(), rtol=0, atol=1e-6) == whole


def test_rank_and_correlation_between_targets_residuals_always_show():
    data = table()
    with pytest.warns(match="redundant"):
        rows = stacked(encode(data[:, [0, 1, 2, 0]], data[:, [-1, -1]] + np.outer(data[:, 3], [0, 9])))
    assert rows.shape == (ROWS, 3 + 2)
    residuals = rows[:, 3:] - rows[:, :3] @ np.linalg.lstsq(rows[:, :3], rows[:, 3:])[0]
    assert unit(residuals)[:, 0] @ unit(residuals)[:, 1] > 0.9
