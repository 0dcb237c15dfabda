import numpy as np
import pytest

from orthofit.client import InputError, matmul
from support.data import problem

A, B = problem(5003, 7)[0], problem(5003, 4, seed=1)[0]


def columnwise_error(found, a, b):
    sizes = np.outer(np.linalg.norm(a, axis=0), np.linalg.norm(b, axis=0))
    return np.max(np.abs(found - a.T @ b) / np.maximum(sizes, 1e-300))


@pytest.mark.parametrize("hide", ["all", "model", "rows"])
def test_product_from_all_blocks_equals_numpys(local_cluster, hide):
    assert np.linalg.norm(matmul(A, B, master=local_cluster, hide=hide) - A.T @ B) < 1e-12 * np.linalg.norm(A.T @ B)
    np.testing.assert_allclose(matmul(A, B[:, 0], master=local_cluster, hide=hide), A.T @ B[:, 0], rtol=1e-11)


@pytest.mark.parametrize(
    "a",
    [np.vander(np.linspace(1, 9, 5003), 14), A[:, [0, 1, 0, 1]] * [1, 1e9, 3, 0], 0 * A, problem(5, 40)[0]],
    ids=["ill conditioned", "dependent", "zero", "wide"],
)
def test_awkward_factor_loses_no_digits(cluster, a):
    b = np.column_stack([a, B[: len(a)]])
    assert columnwise_error(matmul(a, b, master=cluster), a, b) < 1e-13


@pytest.mark.long
def test_product_from_a_quorum_is_unbiased(cluster):
    a = A[:23, :2] + 1
    estimates = np.array([matmul(a, a, master=cluster, blocks=5, quorum=2, seed=seed) for seed in range(100)])
    noise = estimates.std(axis=0) / 10
    assert (noise > 0.1).all()
    assert (np.abs(estimates.mean(axis=0) - a.T @ a) < 3.5 * noise).all()


def test_factors_of_different_heights_are_refused():
    with pytest.raises(InputError, match="5003 rows"):
        matmul(A, B[1:])
