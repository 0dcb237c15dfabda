"""The master's own state machine on a simulated network, with no sockets and no waiting."""

import heapq
from collections.abc import Callable, Iterator

import numpy as np

from orthofit.common.blocks import Array, Layout, compute
from orthofit.common.checks import ProbeBuilder
from orthofit.common.row_sample import sketch_rows
from orthofit.common.wire import Answer, Task
from orthofit.server.methods.geometry import Geometry, whiten
from orthofit.server.methods.rules import Rule
from orthofit.server.scheduling.job import Job, Plan, descent_rule
from orthofit.server.scheduling.scheduler import Dataset, Scheduler


class Simulation:
    """A data set, as the matrix [A b] that the master would hold."""

    def __init__(self, rows: Array, blocks: int, whitened: bool, rng: np.random.Generator) -> None:
        self.rows, self.rng = rows, rng
        self.layout = layout = Layout(len(rows), rows.shape[1] - 1, 1, blocks)
        self.probes = []
        for block in range(blocks):
            builder = ProbeBuilder(layout)
            builder.add(rows[layout.span(block)])
            self.probes.append(builder.finish())
        count = sketch_rows(layout.rows, layout.columns)
        self.geometry = Geometry(layout, count) if whitened else whiten(layout, rng.choice(rows, count, False)[:, :-1])

    def dataset(self) -> Dataset:
        return Dataset(self.layout, self.probes, [""] * self.layout.blocks)

    def rule(self, plan: Plan) -> Rule:
        return descent_rule(plan, self.geometry, self.probes)

    def gradient(self, block: int, point: Array | None) -> Array:
        return compute("gradient", self.rows[self.layout.span(block)], self.layout.columns, 0, point)

    def answer(self, task: Task) -> Answer:
        return Answer(task.job, task.block, task.round, self.gradient(task.block, task.operand))

    def random_quorums(self, plan: Plan, rule: Rule | None = None) -> Iterator[Job]:
        """The paper's model: each round, blocks answer in a random order until it closes. Yields after each."""
        job, rule = Job("job", "data", self.layout, plan, 0.0), rule or self.rule(plan)
        job.begin(rule, 0.0)
        while job.state == "running":
            round = job.round
            for block in self.rng.permutation(self.layout.blocks).tolist():
                if job.round == round:
                    question = rule.ask(block, round)
                    job.accept(block, question, self.gradient(block, question.operand), False, 0.0)
            yield job

    def run(
        self,
        plan: Plan,
        workers: int,
        delay: Callable[[int], float],
        tick: float = 0.02,
        download: Callable[[int], float] = lambda worker: 0.0,
    ) -> tuple[Job, Scheduler]:
        """Workers take `delay(worker)` seconds for an answer; infinity is a worker that hangs.

        A worker's first answer for a block takes `download(worker)` seconds more.
        """
        scheduler, job, now = Scheduler(), Job("job", "data", self.layout, plan, 0.0), 0.0
        for worker in range(workers):
            scheduler.join(str(worker), str(worker), 2**60, set(), now)
        scheduler.add(job)
        scheduler.begin(job.id, self.dataset(), self.rule(plan), now)
        idle, next_tick = set(range(workers)), tick
        due: list[tuple[float, int, Task]] = []
        fetched: set[tuple[int, int]] = set()

        def start(worker: int, task: Task) -> None:
            fetching = 0.0 if (worker, task.block) in fetched else download(worker)
            fetched.add((worker, task.block))
            heapq.heappush(due, (now + fetching + delay(worker), worker, task))

        while job.state == "running":
            woken = {int(name) for name in scheduler.take_instructions().wake}
            for worker in sorted(idle & woken):
                if task := scheduler.orders(str(worker), now).task:
                    idle.remove(worker)
                    start(worker, task)
            if due and due[0][0] <= next_tick:
                now, worker, task = heapq.heappop(due)
                scheduler.answer(str(worker), self.answer(task), now)
                if following := scheduler.orders(str(worker), now).task:
                    start(worker, following)
                else:
                    idle.add(worker)
            else:
                now, next_tick = next_tick, next_tick + tick
                for worker in idle | {worker for at, worker, _ in due if at < np.inf}:
                    scheduler.hear(str(worker), now)
                scheduler.tick(now)
        return job, scheduler
