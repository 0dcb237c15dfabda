"""The default transform has one definition, which depends on the secret and the number of rows alone."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from orthofit.client.encoding import mixing
from orthofit.client.encoding.keystream import Keystream
from orthofit.client.encoding.transforms import Mix, mix
from orthofit.client.inputs.arrays import array_problem
from orthofit.client.runtime import threads
from orthofit.client.runtime.progress import silent
from orthofit.common import compiled
from support.data import excess_kurtosis
from support.marking import long_cases

# Π·(1, 2, 3, ...) in its first, middle and last rows, under the secret of 32 zero bytes. A version's entry is final.
PINNED = {
    2: {
        100: [67.92781442227, 1.362838928208, 30.08006993416],
        1000: [201.4157509489, -302.495651372, -51.26838027847],
        300001: [-108298.6254069, 13042.78510838, -368986.6656139],
    },
}


def normal(*shape):
    return np.random.default_rng(shape).standard_normal(shape)


def one_rotation_at_a_time(transform, data):
    """The definition, with no blocks, rounds or deferred scales."""
    data, places = data.copy(), np.arange(512)
    for turn in range(transform.passes):
        for panel in range(transform.panels):
            secrets = transform.butterflies(turn, panel)
            for rows, signs, turns in zip(secrets.rows, secrets.signs, secrets.turns, strict=True):
                data[rows] *= signs[:, None]
                for bit in range(9):
                    low, gap = places[places & 1 << bit == 0], 8 ** (bit // 3)
                    angles = np.arctan(turns[bit // 3, low // (8 * gap) * gap + low % gap, bit % 3])[:, None]
                    x, y = data[rows[low]], data[rows[low + (1 << bit)]]
                    data[rows[low]] = np.cos(angles) * x + np.sin(angles) * y
                    data[rows[low + (1 << bit)]] = np.cos(angles) * y - np.sin(angles) * x
    return data


@pytest.mark.parametrize("kernels", [True, False], ids=["as built", "NumPy"])
@pytest.mark.parametrize("rows", [512, 513, 1023, 1024, 2500])
def test_mix_equals_its_rotations_made_one_at_a_time(monkeypatch, rows, kernels):
    monkeypatch.setattr(mix, "PANEL_ROWS", 1100)
    monkeypatch.setattr(compiled, "kernels", compiled.kernels if kernels else None)
    transform, data = Mix(rows, Keystream(rows)), normal(rows, 5)
    expected = one_rotation_at_a_time(transform, data)
    np.testing.assert_allclose(transform.apply(data.copy()), expected, atol=1e-13)
    np.testing.assert_allclose(transform.transpose(expected), data, atol=1e-13)


@pytest.mark.parametrize("rows", PINNED[mix.VERSION])
def test_definition_is_that_of_its_version(rows):
    mixed = Mix(rows, Keystream(bytes(32))).apply(np.arange(1.0, rows + 1)[:, None])[:, 0]
    np.testing.assert_allclose(mixed[[0, rows // 2, -1]], PINNED[mix.VERSION][rows], atol=1e-9 * rows, rtol=0)


@pytest.mark.parametrize("rows", [511, 512, 3000, *long_cases(2**17 + 1, 600_000)])
def test_same_secret_gives_the_same_transform_however_it_is_computed(monkeypatch, rows):
    data = normal(rows, 6)
    problem = replace(array_problem(data[:, :5], data[:, 5])[0], in_memory=False)

    def mixed(*changes):
        with monkeypatch.context() as patch:
            for change in changes:
                patch.setattr(*change)
            found, _ = mixing.mix_rows(problem, "mix", Keystream(1), silent)
        try:
            return found.read(slice(0, rows)).astype(np.float64)
        finally:
            found.close()

    expected, on_disk = mixed(), (mixing, "STREAMED_BYTES", 0)
    for changes in (
        [(compiled, "kernels", None)],
        [(module, "usable_cores", lambda: 1) for module in (mix, threads)],
        [(module, "usable_cores", lambda: 7) for module in (mix, threads)],
        [on_disk],
        [on_disk, (mixing, "PANEL_BYTES", 32 * min(rows, 2**17))],
    ):
        np.testing.assert_allclose(mixed(*changes), expected, atol=1e-13, rtol=0)
    alone = Mix(rows, Keystream(1)).apply(data[:, 3:4].copy())
    np.testing.assert_allclose(alone[:, 0], expected[:, 3], atol=1e-13, rtol=0)


@pytest.mark.long
@pytest.mark.parametrize("rows", [100, 512, 600, 1025, 30_000, 2**17, 2**17 + 1, 400_000])
def test_single_one_has_a_kurtosis_that_its_rows_cannot_detect(rows):
    """One column's own kurtosis scatters by √(24/N) even if it is Gaussian, so this takes the mean of 32."""
    ones = np.zeros((rows, 32))
    ones[np.linspace(0, rows - 1, 32).astype(int), range(32)] = 1
    mixed = Mix(rows, Keystream(0)).apply(ones)
    assert mixed.all()
    assert abs(np.mean([excess_kurtosis(column) for column in mixed.T])) < 0.6 * math.sqrt(24 / rows)


@pytest.mark.long
@pytest.mark.parametrize("passes", [1, 2, 3])
def test_each_pass_leaves_under_three_thousandths_of_the_kurtosis(passes):
    rows = 2**20
    mixed = Mix(rows, Keystream(0), passes).apply(np.eye(rows, 8))
    left = np.mean([excess_kurtosis(column) for column in mixed.T]) / rows
    assert 0.002**passes < left < 0.003**passes


@given(st.integers(1, 2**40))
def test_passes_suffice_for_every_number_of_rows(rows):
    assert rows * 0.003 ** mix.count_passes(rows) <= math.sqrt(24 / rows) / 3.99


@given(st.integers(512, 5_000_000))
def test_every_pass_has_each_row_in_one_panel_of_at_least_a_group(rows):
    transform = Mix(rows, Keystream(0))
    for turn in (0, 1):
        panels = [transform.parts(turn, panel) for panel in range(transform.panels)]
        edges = sorted((part.start, part.stop) for parts in panels for part in parts)
        assert [start for start, _ in edges] + [rows] == [0] + [stop for _, stop in edges]
        assert all(512 <= sum(part.stop - part.start for part in parts) <= transform.largest_panel for parts in panels)


def test_whole_numbers_do_not_stay_on_a_grid():
    """With angles of exactly 45°, a single 1 would come out as a few different values."""
    mixed = Mix(512, Keystream(0), 1).apply(np.eye(512, 1))
    assert len(np.unique(np.abs(mixed).round(12))) == 512
