"""The job logic on a simulated network."""

import math

import numpy as np
import pytest

from orthofit.common.blocks import Layout, compute
from orthofit.common.checks import ProbeBuilder, extend_for_products, find_fault
from orthofit.experiments.simulation import Simulation
from orthofit.server.methods import exact, shortcuts
from orthofit.server.scheduling.job import Job, Plan
from support.data import problem, relative_error, simulation

A, B = problem(16_000, 20)
X = np.linalg.lstsq(A, B)[0]


@pytest.fixture
def network():
    network, key = simulation(A, B)
    network.error = lambda job: relative_error(key.decode(job.result()), X)
    return network


def started(network, **options):
    job = Job("job", "data", network.layout, Plan(**options), 0.0)
    job.begin(network.rule(job.plan), 0.0)
    return job


def answer(network, job, block, question=None, now=0.0):
    question = question or job.rule.ask(block, job.round)
    return job.accept(block, question, network.gradient(block, question.operand), False, now)


@pytest.mark.parametrize(("method", "kept"), [("exact", True), ("paper", False)])
def test_late_answer_does_not_fill_the_quorum_and_only_exact_keeps_it(network, method, kept):
    points = []
    for send_late in (False, True):
        job = started(network, quorum=2, method=method)
        late = job.rule.ask(7, 1)
        assert [answer(network, job, block) for block in (0, 0, 1, 2)] == [
            "used",
            "duplicate",
            "used",
            "used",
        ]
        if send_late:
            assert answer(network, job, 7, late) == "late"
            assert job.history[0].marks == b"qq.....l"
        assert job.rounds == 1
        answer(network, job, 3)
        assert job.rounds == 2
        points.append(job.result())
    assert np.array_equal(*points) != kept


def test_deadline_closes_a_round_with_the_answers_that_came_but_not_with_none(network):
    job = started(network, quorum=6, deadline=1.0)
    job.tick(5.0)
    assert job.rounds == 0
    answer(network, job, 3, now=5.0)
    job.tick(5.1)
    answer(network, job, 4, now=5.2)
    job.tick(6.0)
    assert job.rounds == 1
    job.tick(6.2)
    assert [past.marks for past in job.history] == [b"...q....", b"....q..."]


def test_job_converges_only_in_a_round_that_every_block_answers(network):
    *_, job = network.random_quorums(Plan(quorum=3))
    assert (job.state, job.history[-1].marks) == ("converged", b"q" * 8)
    assert network.error(job) < 1e-13


def test_backups_beat_a_quorum_when_two_workers_are_always_slow(network):
    def seconds(slow, **options):
        job, _ = network.run(Plan(**options), 8, lambda worker: 1.25 if worker < slow else 0.05)
        assert network.error(job) < 1e-13
        return job.ended

    protected = seconds(2, quorum=6)
    assert protected < 1.6 * seconds(0, quorum=6)
    assert seconds(2, quorum=8, backups=False) > 8 * protected
    assert seconds(2, quorum=6, backups=False) > 4 * protected


def run_with_slow_workers(network, slow, download):
    """Eight workers that take 0.05 s an answer, but for the first `slow`. All times vary a little."""
    job, _ = network.run(
        Plan(quorum=6),
        8,
        lambda worker: (1.25 if worker < slow else 0.05) + network.rng.exponential(0.001),
        download=lambda _: download * network.rng.uniform(0.8, 1.2),
    )
    assert job.state == "converged"
    return job


@pytest.mark.long
@pytest.mark.parametrize(("rows", "columns"), [(2000, 10), (20_000, 10), (8000, 24), (8000, 80)])
def test_two_slow_workers_of_eight_cost_under_a_fifth_more(rows, columns):
    networks = [simulation(*problem(rows, columns), seed=seed)[0] for seed in range(7)]
    healthy, slow = ([run_with_slow_workers(each, count, 0.01).ended for each in networks] for count in (0, 2))
    assert np.median(slow) < 1.2 * np.median(healthy)


@pytest.mark.parametrize(("download", "round"), [(0.0, 3), (0.03, 3), (0.12, 4)])
def test_backups_answer_early_for_blocks_that_were_never_heard(network, download, round):
    job = run_with_slow_workers(network, 2, download)
    assert job.history[round - 1].marks[:2] == b"bb"


@pytest.mark.parametrize(("download", "backups", "taking_turns"), [(0.01, 4, 6), (0.12, 2, 4)])
def test_second_worker_shares_a_backup_only_if_its_download_is_cheap(network, download, backups, taking_turns):
    job = run_with_slow_workers(network, 2, download)
    left_out = {block for past in list(job.history)[8:14] for block, mark in enumerate(past.marks) if mark == ord(".")}
    assert (job.backups, len(left_out)) == (backups, taking_turns)


def test_blocks_of_one_worker_take_turns_at_skipping_a_round(network):
    job, _ = network.run(Plan(quorum=6), 1, lambda _: 0.01)
    four_rounds = list(job.history)[4:8]
    assert [sum(past.marks[block] == ord(".") for past in four_rounds) for block in range(8)] == [1] * 8


def test_downloads_that_are_long_and_uneven_bring_no_backups(network):
    job, _ = network.run(Plan(quorum=6), 8, lambda _: 0.02, download=lambda worker: 0.6 + 0.1 * worker)
    assert job.history[2].marks[6:] == b".."
    assert (job.state, job.backups) == ("converged", 0)


def test_worker_that_was_left_behind_is_prompt_again_once_it_answers(network):
    first = iter([0.13])
    job, scheduler = network.run(Plan(quorum=6), 8, lambda worker: 0.055 if worker else next(first, 0.055))
    assert (job.state, job.backups) == ("converged", 1)
    assert {worker.state for worker in scheduler.workers.values()} == {"prompt"}


def test_timeout_names_the_block_that_never_came(network):
    job, _ = network.run(Plan(quorum=6, backups=False, timeout=10), 8, lambda worker: 0.05 if worker else math.inf)
    assert (job.state, job.missing()) == ("stopped", [0])
    assert network.error(job) < 0.05


def test_replicas_hide_a_hung_worker_without_any_backup(network):
    job, scheduler = network.run(Plan(quorum=8, replicas=2), 8, lambda worker: 0.05 if worker else math.inf)
    assert (job.state, scheduler.backups) == ("converged", 0)


@pytest.mark.parametrize(("workers", "blocks"), [(1, 8), (3, 8), (100, 8), (100, 100)])
@pytest.mark.sweep
def test_any_number_of_workers_serves_any_number_of_blocks(workers, blocks):
    network, key = simulation(A, B, blocks)
    job, _ = network.run(Plan(quorum=3 * blocks // 4), workers, lambda _: 0.02 + network.rng.exponential(0.03))
    assert job.state == "converged"
    assert relative_error(key.decode(job.result()), X) < 1e-12


@pytest.mark.parametrize(("rows", "columns", "blocks", "quorum"), [(60, 50, 30, 20), (9, 1, 8, 1), (400, 40, 100, 10)])
@pytest.mark.sweep
def test_blocks_with_fewer_rows_than_columns_converge(rows, columns, blocks, quorum):
    a, b = problem(rows, columns)
    network, key = simulation(a, b, blocks)
    *_, job = network.random_quorums(Plan(quorum=quorum))
    assert job.state == "converged"
    assert relative_error(key.decode(job.result()), np.linalg.lstsq(a, b)[0]) < 1e-10


def test_step_shrinks_when_the_blocks_are_not_whitened_as_declared():
    network = Simulation(np.column_stack([A, B]), 8, True, np.random.default_rng(0))
    *_, job = network.random_quorums(Plan(quorum=6))
    assert job.state == "converged"
    assert relative_error(job.result(), X) < 1e-10


def test_paper_step_that_diverges_fails_with_the_cause(network):
    *_, job = network.random_quorums(Plan(quorum=8, method="paper", step=5))
    assert (job.state, job.result()) == ("failed", None)
    assert "smaller step" in job.reason


def test_history_is_bounded(network):
    *_, job = network.random_quorums(Plan(quorum=1, method="paper", max_rounds=1500))
    assert (job.rounds, len(job.history)) == (1500, 1000)


@pytest.mark.parametrize("kind", ["gradient", "gram", "cross", "forward", "backward"])
@pytest.mark.parametrize(("rows", "size"), [(3, 1.0), (20_000, 1e-6), (500, 1e6)])
def test_check_passes_honest_answers_and_catches_one_part_in_a_million(kind, rows, size):
    rng, layout = np.random.default_rng(0), Layout(rows, 6, 2, 1)
    block, builder = size * (1 + rng.standard_normal((rows, 8))), ProbeBuilder(layout)
    builder.add(block)
    probe = extend_for_products(builder.finish(), [block])
    operand = rng.standard_normal(rows if kind == "backward" else 6)
    honest = compute(kind, block, 6, 1, operand)

    def fault(value):
        return find_fault(probe, layout, 0, kind, 1, operand, value)

    assert fault(honest) is None
    assert "secret-vector" in fault(honest * (1 + 1e-6 * rng.standard_normal(honest.shape)))
    assert "shape" in fault(honest[1:])
    assert "finite" in fault(honest * np.inf)


def test_one_column_in_tiny_blocks_reaches_rounding_though_its_gradient_is_small_by_luck():
    a = np.arange(60.0, 71)[:, None]
    for seed in range(60):
        network, key = simulation(a, a[:, 0] + 70, seed=seed)
        job, _ = network.run(Plan(quorum=6), 2, lambda _, rng=network.rng: 0.002 + rng.exponential(0.002))
        assert job.state == "converged"
        assert relative_error(key.decode(job.result()), [251 / 121]) < 1e-14


@pytest.mark.parametrize(("rows", "columns", "hide"), [(1000, 30, "all"), (1000, 30, "rows"), (20_000, 100, "all")])
@pytest.mark.sweep
def test_shortcut_saves_a_fifth_of_the_rounds_or_more(monkeypatch, rows, columns, hide):
    class Plain(shortcuts.Shortcut):
        def propose(self, centre, gradient, offsets):
            return centre, gradient

    def rounds():
        network, key = simulation(a, b, hide=hide)
        job, _ = network.run(Plan(quorum=6), 2, lambda _: 0.002 + network.rng.exponential(0.001))
        assert relative_error(key.decode(job.result()), np.linalg.lstsq(a, b)[0]) < 1e-13
        return job.rounds

    a, b = problem(rows, columns)
    with_shortcut = rounds()
    monkeypatch.setattr(exact, "choose_shortcut", lambda geometry: Plain())
    assert with_shortcut < 0.8 * rounds()
