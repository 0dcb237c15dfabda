import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

from orthofit.client import InputError, OrthofitWarning, encode, lstsq
from orthofit.client.encoding.keystream import Keystream
from orthofit.client.encoding.transforms import ORTHONORMAL, Mix
from support.data import excess_kurtosis, problem


@given(st.sampled_from(sorted(ORTHONORMAL)), st.integers(1, 700), st.integers(1, 30), st.integers(0, 2**32))
def test_every_transform_keeps_the_gram_matrix_and_can_be_undone(name, rows, width, seed):
    transform = ORTHONORMAL[name](rows, Keystream(seed))
    data = np.pad(np.random.default_rng(seed).standard_normal((rows, width)), ((0, transform.size - rows), (0, 0)))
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


@pytest.mark.parametrize("rows", [1, 2, 3, 33, 64, 100, 1025, 2048])
@pytest.mark.parametrize("name", ["srht", "garbled"])
@pytest.mark.sweep
def test_hadamard_transform_equals_its_dense_matrix(name, rows):
    transform = ORTHONORMAL[name](rows, Keystream(rows))
    assert rows <= transform.size < 2 * rows
    dense = scipy.linalg.hadamard(transform.size) / transform.size**0.5 * transform.signs.T
    dense = dense[transform.order] if name == "garbled" else dense
    data = np.random.default_rng(0).standard_normal((transform.size, 70))
    np.testing.assert_allclose(dense.T @ dense, np.eye(transform.size), atol=1e-13)
    np.testing.assert_allclose(transform.apply(data.copy()), dense @ data, atol=1e-13)
    np.testing.assert_allclose(transform.transpose(data.copy()), dense.T @ data, atol=1e-13)


@pytest.mark.filterwarnings("ignore:the transform")
@pytest.mark.parametrize("hide", ["all", "model", "rows"])
@pytest.mark.parametrize("name", ["haar", "srht", "garbled"])
@pytest.mark.sweep
def test_every_transform_gives_the_exact_fit_even_with_single_one_columns(cluster, name, hide):
    a, b = problem(700, 3)
    a = np.column_stack([a, np.eye(700, 40)])
    solution = lstsq(a, b, transform=name, hide=hide, master=cluster, blocks=4)
    np.testing.assert_allclose(solution.x, np.linalg.lstsq(a, b)[0], atol=1e-10)


@pytest.mark.parametrize("name", ["srht", "garbled"])
def test_leaky_transform_warns(name):
    with pytest.warns(OrthofitWarning, match="gives the rows back"):
        encode(*problem(50, 2), transform=name)


@pytest.mark.parametrize(
    ("name", "cause"), [("haar", "at most 4,096 rows"), ("gaussian", "one of"), ("none", "one of")]
)
def test_transform_that_cannot_serve_is_refused(name, cause):
    with pytest.raises(InputError, match=cause):
        encode(*problem(5000, 2), transform=name)
