"""The paper's lemmas and theorems, and the places where they do not hold as written."""

import itertools
from collections import Counter

import numpy as np
import pytest
import scipy.linalg

from orthofit.client import InputError
from orthofit.client.encoding.keystream import Keystream
from orthofit.client.encoding.transforms import ORTHONORMAL
from orthofit.client.sketching import block_leverage_scores, contraction_rate, embedding_error, leverage_scores, sketch
from orthofit.experiments.problems import make_problem
from orthofit.experiments.simulation import Simulation
from orthofit.server.methods.geometry import Geometry
from orthofit.server.scheduling.job import Job, Plan
from support.data import problem

A, B = problem(64, 3)
A[:8] *= 5
X, NORM = np.linalg.lstsq(A, B)[0], np.linalg.norm(A, 2)
STEP = 0.3
transforms = pytest.mark.parametrize("name", ORTHONORMAL)


def transformed(name, data, seed=0):
    transform = ORTHONORMAL[name](len(data), Keystream(seed))
    return transform.apply(np.pad(data, ((0, transform.size - len(data)), (0, 0))))


def iterate(name, quorums, step=STEP, decay=0.0, b=B):
    """The master's point after rounds in which exactly these blocks, out of four, answer."""
    network = Simulation(transformed(name, np.column_stack([A, b])), 4, True, None)
    network.geometry = Geometry(network.layout, len(A), norm=NORM)
    job = Job("job", "data", network.layout, Plan(len(quorums[0]), method="paper", step=step, step_decay=decay), 0)
    job.begin(network.rule(job.plan), 0)
    for block in itertools.chain(*quorums):
        question = job.rule.ask(block, job.round)
        job.accept(block, question, network.gradient(block, question.operand), False, 0)
    return job.result()


def steepest_descent(rounds, decay=0.0):
    x = np.zeros(3)
    for t in range(rounds):
        x -= STEP / NORM**2 / (1 + decay * t) * 2 * A.T @ (A @ x - B)
    return x


@pytest.mark.long
@pytest.mark.parametrize("replace", [True, False])
@pytest.mark.parametrize("sampling", ["uniform", "leverage"])
def test_sketch_has_the_identity_as_its_expected_gram_matrix(replace, sampling):
    """Without a transform, leverage is far from uniform, and wrong weights would show."""
    basis = np.linalg.qr(A)[0]
    for matrix, transform in ((np.eye(12), "mix"), (basis, "none")):
        options = {"blocks": 4, "quorum": 2, "replace": replace, "sampling": sampling, "transform": transform}
        grams = np.array([s.T @ s for s in (sketch(matrix, seed=seed, **options) for seed in range(500))])
        noise = grams.std(axis=0) / 500**0.5
        assert (np.abs(grams.mean(axis=0) - np.eye(matrix.shape[1])) < 4.5 * noise).all()


@transforms
def test_gradient_from_q_blocks_is_unbiased_with_no_further_factor(name):
    points = [iterate(name, [quorum]) for quorum in itertools.combinations(range(4), 2)]
    np.testing.assert_allclose(np.mean(points, axis=0), steepest_descent(1), rtol=1e-12)
    assert np.ptp(points, axis=0).min() > 1e-3


@transforms
def test_encoding_keeps_the_optimum(name):
    rows = transformed(name, np.column_stack([A, B])[:61])
    np.testing.assert_allclose(np.linalg.lstsq(rows[:, :3], rows[:, 3])[0], np.linalg.lstsq(A[:61], B[:61])[0])


@pytest.mark.parametrize("decay", [0.0, 0.5])
def test_mean_iterate_equals_steepest_descents(decay):
    histories = itertools.product(itertools.combinations(range(4), 2), repeat=3)
    mean = np.mean([iterate("garbled", history, decay=decay) for history in histories], axis=0)
    np.testing.assert_allclose(mean, steepest_descent(3, decay), rtol=1e-12)


@transforms
def test_gradient_is_exact_at_a_full_quorum(name):
    np.testing.assert_allclose(iterate(name, [range(4)] * 5), steepest_descent(5), rtol=1e-12)


@pytest.mark.parametrize(("b", "holds"), [(A @ X, True), (B, False)], ids=["exact fit", "noisy target"])
def test_contraction_bound_holds_only_for_an_exact_fit(b, holds):
    rng, blocks = np.random.default_rng(0), np.split(transformed("mix", A), 4)
    quorums = [rng.choice(4, 2, replace=False) for _ in range(30)]
    errors = [np.linalg.norm(X), *(np.linalg.norm(iterate("mix", quorums[:t], b=b) - X) for t in range(1, 31))]
    rates = [contraction_rate(2**0.5 * np.vstack([blocks[i] for i in quorum]), STEP / NORM**2) for quorum in quorums]
    assert max(rates) < 1
    assert all(errors[t + 1] <= rate * errors[t] + 1e-14 for t, rate in enumerate(rates)) == holds


def test_steepest_descent_diverges_at_the_papers_optimal_step():
    assert np.linalg.norm(iterate("mix", [range(4)] * 10, step=2) - X) > 1000 * np.linalg.norm(X)


@transforms
def test_transform_flattens_block_leverage(name):
    a = make_problem("dense", np.random.default_rng(0))[:1024, :-1]
    assert 64 * block_leverage_scores(a, 64).max() > 5
    assert 64 * block_leverage_scores(transformed(name, a), 64).max() < 1.7


@pytest.mark.parametrize("name", ["mix", "srht", "garbled"])
def test_embedding_error_falls_like_the_root_of_the_quorum(name):
    a = make_problem("t-distributed", np.random.default_rng(0))[:, :10]
    errors = [
        np.mean([embedding_error(a, sketch(a, blocks=100, quorum=q, transform=name, seed=seed)) for seed in range(8)])
        for q in (6, 24, 96)
    ]
    np.testing.assert_allclose(np.divide(errors[:-1], errors[1:]), 2, rtol=0.25)
    assert embedding_error(a, sketch(a, blocks=100, quorum=100, replace=False, transform=name)) < 1e-12


def test_measures_agree_with_their_dense_definitions():
    s, u = np.random.default_rng(0).standard_normal((20, 64)) / 20**0.5, scipy.linalg.orth(A)
    np.testing.assert_allclose(leverage_scores(np.column_stack([A, 2 * A[:, 0]])), np.diag(A @ np.linalg.pinv(A)))
    assert embedding_error(A, s @ A) == pytest.approx(np.linalg.norm(np.eye(3) - u.T @ s.T @ s @ u, 2))
    assert contraction_rate(s @ A, 0.01) == pytest.approx(np.linalg.norm(np.eye(3) - 0.02 * A.T @ s.T @ s @ A, 2))
    with pytest.raises(InputError, match="quorum"):
        sketch(A, blocks=4, quorum=5)


def signed_permutations(size):
    orders, signs = itertools.permutations(range(size)), list(itertools.product([1, -1], repeat=size))
    return [np.eye(size, dtype=int)[list(order)] * sign for order in orders for sign in signs]


def test_uniform_key_from_a_finite_group_gives_shannon_secrecy():
    group = signed_permutations(3)
    uniform = Counter(member.tobytes() for member in group)
    assert len(uniform) == 48
    for message in group:
        assert Counter((key @ message).tobytes() for key in group) == uniform


def test_srht_is_not_shannon_secret_at_two_rows():
    def zeros(message):
        return {np.count_nonzero(np.abs(transformed("srht", message, seed)) < 1e-12) for seed in range(40)}

    assert zeros(np.eye(2)) == {0}
    assert zeros(scipy.linalg.hadamard(2) / 2**0.5) == {2}


def test_garbled_transforms_are_not_a_group():
    """Every entry of one is ±1/√N, which does not hold for a product of two."""
    first, second = (transformed("garbled", np.eye(8), seed) for seed in (0, 1))
    np.testing.assert_allclose(np.abs(first), 8**-0.5)
    assert not np.allclose(np.abs(first @ second), 8**-0.5)
