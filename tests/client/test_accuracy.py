"""Exact answers. The NIST floors are also reached through real master and worker processes."""

import numpy as np
import pytest

from orthofit.client import OrthofitWarning, encode, lstsq
from orthofit.client.encoding import key as key_module
from orthofit.client.inputs import problem as problem_module
from orthofit.server.scheduling.job import Plan
from support import nist
from support.data import problem, relative_error, simulation, stacked


@pytest.mark.parametrize("name", nist.FLOORS)
def test_nist_floor_is_reached_and_no_honest_worker_is_accused(shared_data, working_site, name):
    reference = nist.load(shared_data, name)
    a = np.column_stack([np.ones(len(reference.target))] * reference.intercept + [reference.features])
    solution = lstsq(a, reference.target, **working_site.access)
    assert solution.converged
    assert nist.digits(solution.x, reference.coefficients) >= nist.FLOORS[name]
    assert "expelled" not in {worker["state"] for worker in working_site.get("/v1/workers")}


@pytest.mark.long
@pytest.mark.parametrize(
    "plain", [(), (problem_module,), (problem_module, key_module)], ids=["extended", "as if large", "as on Windows"]
)
@pytest.mark.parametrize("name", nist.FLOORS)
def test_nist_floor_holds_under_many_keys(shared_data, monkeypatch, name, plain):
    for module in plain:
        monkeypatch.setattr(module, "EXTENDED", np.float64)
    reference = nist.load(shared_data, name)
    for seed in range(10):
        blocks = min(8, len(reference.target))
        network, key = simulation(reference.features, reference.target, blocks, seed, intercept=reference.intercept)
        *_, job = network.random_quorums(Plan(quorum=-(-3 * blocks // 4)))
        assert job.state == "converged"
        assert nist.digits(key.decode(job.result()), reference.coefficients) >= nist.FLOORS[name]


@pytest.mark.long
@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("hide", ["all", "model", "rows"])
def test_heavy_tailed_rows_take_at_most_30_rounds(scaled, hide):
    rng = np.random.default_rng(1)
    a = rng.standard_normal((200_000, 100)) * rng.standard_t(2, (200_000, 1))
    b = a @ rng.uniform(1, 2, 100) + rng.standard_normal(200_000)
    scales = np.logspace(-6, 6, 100) if scaled else np.ones(100)
    network, key = simulation(a * scales, b, hide=hide)
    *_, job = network.random_quorums(Plan(quorum=6, tol=1e-10))
    assert job.state == "converged"
    assert job.rounds <= 30
    assert relative_error(key.decode(job.result()) * scales, np.linalg.solve(a.T @ a, a.T @ b)) < 1e-8


@pytest.mark.parametrize("hide", ["all", "model", "rows"])
@pytest.mark.parametrize("extra", ["another plus 2", "constant", "zero"])
@pytest.mark.sweep
def test_redundant_column_is_named_and_the_rest_are_right(cluster, extra, hide):
    a, b = problem()
    column = {"another plus 2": a[:, 0] + 2, "constant": np.full(len(a), 0.1), "zero": np.zeros(len(a))}[extra]
    with pytest.warns(OrthofitWarning, match="redundant: column 3"):
        solution = lstsq(np.insert(a, 3, column, axis=1), b, intercept=True, master=cluster, hide=hide)
    assert solution.dropped == [4]
    expected = np.linalg.lstsq(np.column_stack([np.ones(len(a)), a]), b)[0]
    assert relative_error(np.delete(solution.x, 4), expected) < 1e-10


def test_small_difference_of_large_columns_is_redundant():
    rng = np.random.default_rng(0)
    start, duration = 1.7e12 + rng.integers(0, 10**10, 20_000), rng.integers(1, 100, 20_000)
    with pytest.warns(OrthofitWarning, match="redundant: column 2"):
        encode(np.column_stack([start, start + duration, duration]), rng.random(20_000), intercept=True)


@pytest.mark.parametrize("hide", ["all", "model", "rows"])
@pytest.mark.parametrize("level", [0.0, 7.3])
def test_constant_target_gives_its_level_and_no_slopes(cluster, level, hide):
    a, _ = problem()
    solution = lstsq(a, np.full(len(a), level), intercept=True, master=cluster, hide=hide)
    assert solution.converged
    assert solution.x.tolist() == [level] + [0] * 12


@pytest.mark.parametrize("rows", [12, 40, 4000])
def test_exact_fit_is_recovered(cluster, rows):
    a, x = problem(rows)[0], np.arange(1.0, 13)
    assert relative_error(lstsq(a, a @ x, master=cluster).x, x) < 1e-12


def test_millisecond_timestamps_are_a_usable_feature(cluster):
    rng = np.random.default_rng(0)
    elapsed = np.sort(rng.integers(0, 60_000, 20_000)).astype(float)
    b = 0.002 * elapsed + rng.standard_normal(20_000)
    level, slope = np.polynomial.polynomial.polyfit(elapsed, b, 1)
    solution = lstsq(1.7e12 + elapsed[:, None], b, intercept=True, master=cluster)
    assert relative_error(solution.x, [level - 1.7e12 * slope, slope]) < 1e-12


@pytest.mark.parametrize("size", [1e-150, 1e150])
def test_extreme_magnitudes_lose_nothing(cluster, size):
    a, b = problem()
    assert relative_error(lstsq(a * size, b / size, master=cluster).x * size**2, np.linalg.lstsq(a, b)[0]) < 1e-12


def test_weights_ridge_and_several_targets_match_the_normal_equations(cluster):
    a, b = problem(30, 50)
    targets, weights = np.column_stack([b, b**2]), np.linspace(0, 3, 30)
    full = np.column_stack([np.ones(30), a])
    expected = np.linalg.solve(full.T * weights @ full + np.diag([0] + [2.5] * 50), full.T * weights @ targets)
    solution = lstsq(a, targets, weights=weights, ridge=2.5, intercept=True, master=cluster)
    np.testing.assert_allclose(solution.x, expected, rtol=1e-9)


@pytest.mark.parametrize("hide", ["all", "model", "rows"])
def test_the_blocks_solution_decodes_to_the_original_one(hide):
    a, b = problem(5003)
    encoded = encode(a, b, blocks=7, hide=hide)
    assert [len(target) for _, target in encoded.blocks] == [715] * 5 + [714] * 2
    rows = stacked(encoded)
    y = np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0]
    assert relative_error(encoded.key.decode(y), np.linalg.lstsq(a, b)[0]) < 1e-12
