"""Arbitrary orders of joins, answers, repeats, losses and restarts."""

import dataclasses
import json

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from orthofit.common.errors import ForbiddenError, LimitError, UnknownWorkerError
from orthofit.common.schemas import JobStatus
from orthofit.experiments.simulation import Simulation
from orthofit.server.jobs.reports import job_status, restore_job
from orthofit.server.scheduling.job import Job, Plan
from orthofit.server.scheduling.scheduler import Scheduler
from support.data import problem

A, B = problem(802, 3)
NETWORK = Simulation(np.column_stack([A, B]), 4, False, np.random.default_rng(0))
BLOCK_BYTES = NETWORK.layout.block_bytes(0)  # the first two blocks have one row more than the others
names = st.sampled_from("abcd")
memories = st.sampled_from([BLOCK_BYTES, 2 * BLOCK_BYTES, 4 * BLOCK_BYTES, BLOCK_BYTES - 1, 1])


class Cluster(RuleBasedStateMachine):
    @initialize(
        plan=st.builds(
            Plan,
            quorum=st.sampled_from([3, 4, 2, 1]),
            replicas=st.integers(1, 2),
            backups=st.booleans(),
            deadline=st.sampled_from([None, 0.5]),
        ),
        memory=memories,
        last_pauses=st.lists(st.sampled_from([3, 0, 30]), max_size=8),
    )
    def start(self, plan, memory, last_pauses):
        self.last_pauses = last_pauses
        self.now, self.tasks, self.sent, self.liars, self.rounds = 0.0, {}, [], set(), 0
        self.boot(Job("job", "data", NETWORK.layout, plan, 0.0), None)
        self.join("a", memory)

    def boot(self, job, checkpoint):
        self.scheduler, self.job, update = Scheduler(), job, NETWORK.rule(job.plan)
        if checkpoint:
            update.resume(checkpoint)
        self.scheduler.add(job)
        self.scheduler.begin(job.id, NETWORK.dataset(), update, self.now)

    def may_act(self, name):
        worker = self.scheduler.workers.get(name)
        if worker is None or worker.state == "expelled":
            with pytest.raises(ForbiddenError if worker else UnknownWorkerError):
                self.scheduler.orders(name, self.now)
            return False
        return True

    @rule(name=names, memory=memories)
    def join(self, name, memory):
        if name not in self.scheduler.workers or self.may_act(name):
            self.scheduler.join(name, name, memory, set(), self.now)

    @rule(name=names)
    def poll(self, name):
        if self.may_act(name):
            orders = self.scheduler.orders(name, self.now)
            if orders.task:
                assert (orders.task.dataset, orders.task.block) in orders.keep
                assert self.scheduler.orders(name, self.now).pack() == orders.pack()
                self.tasks[name] = orders.task

    @rule(name=names)
    def answer(self, name):
        if name in self.tasks and self.may_act(name):
            self.sent.append((name, NETWORK.answer(self.tasks.pop(name))))
            assert self.scheduler.answer(*self.sent[-1], self.now) != "rejected"

    @rule(name=names, times=st.integers(1, 12))
    def work(self, name, times):
        for _ in range(times):
            self.poll(name)
            self.answer(name)

    @rule(name=names, seconds=st.sampled_from([0.3, 3, 30]))
    def answer_late(self, name, seconds):
        self.poll(name)
        self.wait(seconds)
        self.answer(name)
        self.wait(0.01)

    @rule(name=names)
    def decline(self, name):
        if self.may_act(name) and self.tasks.pop(name, None):
            self.scheduler.decline(name, "job", "it has no such instruction", self.now)

    @precondition(lambda self: self.sent)
    @rule(data=st.data())
    def repeat(self, data):
        name, answer = data.draw(st.sampled_from(self.sent))
        if self.may_act(name):
            before = self.job.rounds, list(self.job.heard), self.job.result().tolist()
            assert self.scheduler.answer(name, answer, self.now) in ("unasked", "duplicate")
            assert before == (self.job.rounds, self.job.heard, self.job.result().tolist())

    @rule(name=names)
    def lie(self, name):
        if self.may_act(name) and (task := self.scheduler.orders(name, self.now).task):
            answer, heard = NETWORK.answer(task), list(self.job.heard)
            assert (
                self.scheduler.answer(name, dataclasses.replace(answer, value=answer.value + 1), self.now) == "rejected"
            )
            assert self.job.heard == heard
            self.liars.add(name)

    @rule(name=names)
    def lose_the_reply(self, name):
        self.tasks.pop(name, None)

    @rule(name=names)
    def leave(self, name):
        if self.may_act(name):
            self.scheduler.leave(name, self.now)

    @rule(seconds=st.sampled_from([0.01, 0.3, 3, 30, 700]))
    def wait(self, seconds):
        self.now += seconds
        self.scheduler.tick(self.now)

    @precondition(lambda self: self.job.state == "running")
    @rule()
    def restart(self):
        """Answers from before the restart are still on their way, but come from workers that must join anew."""
        status = JobStatus(**json.loads(job_status(self.job, self.now).model_dump_json()))
        self.boot(restore_job(status, NETWORK.layout, self.job.plan, 0.0), self.job.rule.checkpoint())
        self.sent = [(name, answer) for name, answer in self.sent if answer.round < self.job.round]
        self.tasks = {}

    @invariant()
    def the_books_agree(self):
        story = list(self.scheduler.log)
        held = {(worker.id, key) for worker in self.scheduler.workers.values() for key in worker.leases}
        assert sorted(held) == sorted((w.id, key) for key, ws in self.scheduler.leases.holders.items() for w in ws), (
            story
        )
        for worker in self.scheduler.workers.values():
            leased = sum(NETWORK.layout.block_bytes(block) for _, block in worker.leases)
            assert worker.used == leased <= worker.memory, story
            assert worker.state in ("prompt", "slow") or not worker.leases, story
            assert worker.state != "expelled" or worker.id in self.liars, story
        assert self.job.rounds >= self.rounds
        self.rounds = self.job.rounds

    def teardown(self):
        """Liveness: once faults stop, one live worker that can hold one block finishes the job exactly.

        It is a worker that has been through the faults, if there is one, and the last faults are pauses of its own.
        Those that are of no use to the job stay and keep asking. All others fall silent.
        """
        if not hasattr(self, "job"):
            return
        workers = [worker for worker in self.scheduler.workers.values() if worker.state != "expelled"]
        useless = [worker.id for worker in workers if worker.memory < BLOCK_BYTES or worker.id in self.job.declined]
        if self.job.state == "failed":
            assert "no such instruction" in self.job.reason
            return
        survivor = next((worker.id for worker in workers if worker.id not in useless), "new")
        self.join(survivor, BLOCK_BYTES)
        pauses, give_up = [0, 0, *self.last_pauses], self.now + 500
        while self.job.state == "running" and self.now < give_up:
            self.poll(survivor)
            if pauses and survivor in self.tasks:
                self.answer_late(survivor, pauses.pop(0))
            for name in [survivor, *useless]:
                self.work(name, 1)
            self.wait(0.05)
        assert self.job.state == "converged", list(self.scheduler.log)
        np.testing.assert_allclose(self.job.result(), np.linalg.lstsq(A, B)[0], rtol=1e-10)


TestCluster = pytest.mark.long(Cluster.TestCase)
TestCluster.settings = settings(max_examples=60, stateful_step_count=40)


def test_worker_limit_refuses_a_newcomer_until_one_is_lost():
    scheduler = Scheduler(max_workers=1)
    scheduler.join("a", "a", 1, set(), 0)
    with pytest.raises(LimitError, match="limit of 1 workers"):
        scheduler.join("b", "b", 1, set(), 1)
    scheduler.tick(60)
    scheduler.join("b", "b", 1, set(), 60)
    assert list(scheduler.workers) == ["b"]


def running(*workers, jobs=("job",)):
    """A scheduler with jobs on one data set, and workers that have room for all of it."""
    scheduler = Scheduler()
    for name in workers:
        scheduler.join(name, name, 4 * BLOCK_BYTES, set(), 0)
    started = [Job(id, "data", NETWORK.layout, Plan(3), 0.0) for id in jobs]
    for job in started:
        scheduler.add(job)
        scheduler.begin(job.id, NETWORK.dataset(), NETWORK.rule(job.plan), 0)
    return scheduler, started


def serve(scheduler, *workers):
    """Let the workers answer until they get no more tasks. Returns the jobs that each was given."""
    given = {name: set() for name in workers}
    while tasks := [(name, task) for name in workers if (task := scheduler.orders(name, 0).task)]:
        for name, task in tasks:
            given[name].add(task.job)
            scheduler.answer(name, NETWORK.answer(task), 0)
    return given


def test_job_that_one_worker_declines_is_done_by_another_and_the_first_serves_other_jobs():
    scheduler, jobs = running("a", "b", jobs=("large", "small"))
    scheduler.decline("a", "large", "out of memory", 0)
    assert serve(scheduler, "a", "b")["a"] == {"small"}
    assert [job.state for job in jobs] == ["converged", "converged"]


@pytest.mark.parametrize("how", ["declines too", "leaves", "falls silent"])
def test_job_fails_with_the_cause_once_the_last_worker_that_could_do_it_is_gone(how):
    scheduler, (job,) = running("a", "b")
    scheduler.join("tiny", "tiny", 1, set(), 0)
    scheduler.decline("a", "job", "its answer was refused", 0)
    scheduler.tick(1)
    assert job.state == "running"
    if how == "declines too":
        scheduler.decline("b", "job", "its answer was refused", 1)
    elif how == "leaves":
        scheduler.leave("b", 1)
    for name in ("a", "tiny"):
        scheduler.hear(name, 30)
    scheduler.tick(30)
    assert (job.state, job.reason) == ("failed", "no worker can do this job. Worker a: its answer was refused")
    assert scheduler.take_instructions().ended == [job]
