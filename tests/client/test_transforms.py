import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

from orthofit.client.keystream import Keystream
from orthofit.client.transforms import ORTHONORMAL, Mix
from support.data import excess_kurtosis


def dense_mix(transform):
    """Each stage written out as P'·blockdiag(H)·D·P."""
    product = np.eye(transform.rows)
    for stage in map(transform.stage, range(transform.depth)):
        groups = [
            stage.matrices[group * len(stage.matrices) // stage.groups] for group in range(stage.groups)
        ]
        permutation = np.eye(transform.rows)[stage.order]
        product = (
            permutation.T
            @ scipy.linalg.block_diag(*groups, stage.last)
            @ np.diag(stage.signs)
            @ permutation
            @ product
        )
    return product


@pytest.mark.parametrize("rows", [1, 2, 31, 128, 129, 160, 191, 509, 1025])
def test_mix_equals_its_dense_matrix(rows):
    transform, data = Mix(rows, Keystream(rows)), np.random.default_rng(0).standard_normal((rows, 13))
    dense = dense_mix(transform)
    np.testing.assert_allclose(dense.T @ dense, np.eye(rows), atol=1e-13)
    np.testing.assert_allclose(transform.apply(data.copy()), dense @ data, atol=1e-13)
    np.testing.assert_allclose(transform.transpose(data.copy()), dense.T @ data, atol=1e-13)


@given(st.sampled_from(sorted(ORTHONORMAL)), st.integers(1, 600), st.integers(1, 30), st.integers(0, 2**32))
def test_every_transform_keeps_the_gram_matrix_and_can_be_undone(name, rows, width, seed):
    transform = ORTHONORMAL[name](rows, Keystream(seed))
    data = np.pad(
        np.random.default_rng(seed).standard_normal((rows, width)), ((0, transform.size - rows), (0, 0))
    )
    mixed = transform.apply(data.copy())
    np.testing.assert_allclose(mixed.T @ mixed, data.T @ data, atol=1e-10)
    np.testing.assert_allclose(transform.transpose(mixed), data, atol=1e-13)


@pytest.mark.parametrize("rows", [4096, 32_768, 32_769, 64_000, 200_003])
def test_single_one_comes_out_gaussian_and_not_where_it_went_in(rows):
    mixed = Mix(rows, Keystream(0)).apply(np.eye(rows, 8))
    assert max(abs(excess_kurtosis(column)) for column in mixed.T) < 0.4
    assert np.abs(mixed.diagonal()).max() < 4 / rows**0.5


def test_keystream_draws_have_their_distributions():
    stream = Keystream(0)
    assert scipy.stats.kstest(stream.normal(20_001), "norm").pvalue > 0.01
    assert abs(stream.signs(20_001).mean()) < 0.03
    _, counts = np.unique([stream.permutation(3) for _ in range(1200)], axis=0, return_counts=True)
    assert len(counts) == 6
    assert scipy.stats.chisquare(counts).pvalue > 0.01
    # On the sphere in three dimensions, each coordinate is uniform.
    assert scipy.stats.kstest(stream.haar(3000, 3)[:, 0, 0], "uniform", (-1, 2)).pvalue > 0.01


@given(st.integers(1, 5000), st.data())
def test_sample_is_distinct_and_in_range(population, data):
    count = data.draw(st.integers(1, population))
    chosen = Keystream(count).sample(population, count)
    assert len(set(chosen) & set(range(population))) == count
