"""The master's state machine. No I/O and no clock: events and the time go in, instructions come out.

Events are the public methods: a worker joins, asks for a task, answers, declines or leaves; a job
starts or is ended; time passes. `take_instructions` then says which workers to wake and which jobs to
store. The routes, the tests and the experiments' simulated network all drive this class.

A worker does one task at a time, and gets the same one again until it answers, so a repeated or
lost message changes nothing. It is `prompt` until it keeps a job waiting for three typical answer
times, or two rounds for a block's first answer. It is then `slow`: it keeps its blocks, and prompt
workers get copies. After a long silence it is `lost` and its blocks move, though it may come back.
One wrong answer and it is `expelled`.

Whatever has gone wrong before, a job ends as long as one live worker can hold one block.
"""

import logging
from collections import Counter, deque
from dataclasses import dataclass, field

from orthofit.common.blocks import Layout
from orthofit.common.checks import Probe, find_fault
from orthofit.common.errors import ForbiddenError, LimitError, UnknownWorkerError
from orthofit.common.states import State
from orthofit.common.text import printable
from orthofit.common.wire import Answer, Orders, Task
from orthofit.server.methods.rules import Rule

from .choice import TaskChooser
from .job import Job, Outcome
from .leases import AnswerTimes, Assignment, BlockKey, Demand, KnownWorker, Leases

QUIET_SECONDS = 2.5  # an idle worker is heard every second
LOST_SECONDS = 20.0  # a busy one sends a heartbeat every five
FORGET_SECONDS = 600.0
LINGER_SECONDS = 3.0  # leases outlast a job this long, as the next job often follows at once
_MANY_BLOCKS = 500  # placing these is slow, so workers that join wait for the next tick, which serves them all at once


@dataclass
class Dataset:
    """What the state machine knows of an uploaded data set."""

    layout: Layout
    probes: list[Probe]
    checksums: list[str]
    direct: bool = False  # whether its blocks are in an object store
    answer_times: dict[str, AnswerTimes] = field(default_factory=dict)  # by kind of task
    needed_at: float = 0.0


class UnconfirmedProbe(Exception):
    """An answer has failed a probe that may itself be wrong. Confirm the probe, and then offer the answer again."""

    def __init__(self, dataset: str) -> None:
        self.dataset = dataset


@dataclass
class Instructions:
    """What the scheduler asks its driver to do.

    `wake` names the workers whose orders may have changed, and `ended` has the jobs to store. `round_seconds` are
    the durations of rounds that closed, for the metrics, and `events` are (logging level, message) pairs.
    """

    wake: set[str] = field(default_factory=set)
    ended: list[Job] = field(default_factory=list)
    round_seconds: list[float] = field(default_factory=list)
    events: list[tuple[int, str]] = field(default_factory=list)


class Scheduler:
    """The state of all workers and running jobs. Methods that depend on the time take it as `now`, in seconds."""

    def __init__(self, max_workers: int = 4096) -> None:
        self.workers: dict[str, KnownWorker] = {}
        self.jobs: dict[str, Job] = {}  # the running ones
        self.datasets: dict[str, Dataset] = {}  # those in use
        self.leases = Leases()
        self.answers: Counter[Outcome] = Counter()
        self.rounds = self.backups = 0
        self.log: deque[str] = deque(maxlen=200)
        self._max_workers = max_workers
        self._chooser = TaskChooser(self.workers, self.jobs, self.leases)
        self._pending = Instructions()

    def take_instructions(self) -> Instructions:
        """Return the instructions that have built up since the last call."""
        pending, self._pending = self._pending, Instructions()
        pending.wake |= self.leases.changed
        self.leases.changed = set()
        return pending

    def _log_event(self, event: str, level: int = logging.DEBUG) -> None:
        self.log.append(event)
        self._pending.events.append((level, event))

    # Workers

    def join(self, id: str, name: str, memory: int, cached: set[BlockKey], now: float) -> None:
        """Register a worker; repeating this is harmless. At the limit, the longest-gone worker makes room."""
        if id not in self.workers:
            if len(self.workers) >= self._max_workers:
                gone = [w for w in self.workers.values() if w.state in ("lost", "expelled")]
                if not gone:
                    raise LimitError(f"the master has its limit of {self._max_workers} workers")
                del self.workers[min(gone, key=lambda w: w.last_heard).id]
            self.workers[id] = KnownWorker(id, name, memory, now, cached)
            self._log_event(f"worker {id} joined")
        self.hear(id, now)
        if sum(dataset.layout.blocks for dataset in self.datasets.values()) < _MANY_BLOCKS:
            self._place()

    def hear(self, id: str, now: float) -> KnownWorker:
        """Note that a worker is alive, and return it. Raise if it is unknown or expelled."""
        worker = self.workers.get(id)
        if worker is None:
            raise UnknownWorkerError("the master does not know this worker. Register again.")
        if worker.state == "expelled":
            raise ForbiddenError(f"the master put this worker out: {worker.reason}")
        worker.last_heard = now
        if worker.state == "lost":
            worker.state = "slow"
            self._log_event(f"worker {id} is back")
        return worker

    def leave(self, id: str, now: float) -> None:
        self.leases.revoke_worker(self.hear(id, now))
        del self.workers[id]
        self._log_event(f"worker {id} left")
        self._place()

    def expel(self, id: str, reason: str, now: float) -> None:
        worker = self.hear(id, now)
        worker.state, worker.reason, worker.task = "expelled", reason, None
        self.leases.revoke_worker(worker)
        self._log_event(f"worker {id} was put out: {reason}", logging.WARNING)
        self._place()

    def orders(self, id: str, now: float) -> Orders:
        """The worker's task, if there is one for it, and the blocks that it should keep."""
        worker = self.hear(id, now)
        if worker.task is None or worker.task.job not in self.jobs or worker.task.key not in worker.leases:
            worker.task = self._assign(worker, now)
        return Orders(self._wire_task(worker.task) if worker.task else None, list(worker.leases))

    def _wire_task(self, assigned: Assignment) -> Task:
        job, (dataset, block), question = self.jobs[assigned.job], assigned.key, assigned.question
        kind, target, known = job.plan.kind, job.plan.target, self.datasets[dataset]
        asked = job.id, dataset, block, question.round, kind, job.layout, target
        return Task(*asked, known.checksums[block], question.operand, known.direct)

    def _assign(self, worker: KnownWorker, now: float) -> Assignment | None:
        """Give a worker its next task, if there is one, and a lease on the task's block."""
        choice = self._chooser.choose(worker, now)
        if choice is None:
            return None
        job, key = choice
        if key not in worker.leases:
            size = job.layout.block_bytes(key[1])
            self.leases.make_room(worker, size)
            self.leases.grant(worker, key, size, backup=key in self.leases.holders)
        assert job.rule is not None
        times = self.datasets[job.dataset].answer_times.setdefault(job.plan.kind, AnswerTimes(job.layout))
        return Assignment(job.id, key, job.rule.ask(key[1], job.round), now, not worker.leases[key].fetched, times)

    def decline(self, id: str, job_id: str, reason: str, now: float) -> None:
        """Note that a worker cannot do a job's tasks. The job goes on without it, or fails if no other worker can."""
        worker = self.hear(id, now)
        if worker.task and worker.task.job == job_id:
            worker.task = None
        if (job := self.jobs.get(job_id)) and id not in job.declined:
            job.declined[id] = reason
            self._log_event(f"worker {id} declined job {job_id}: {reason}", logging.WARNING)
            self._fail_if_all_declined(job, now)
            self._place()

    def _fail_if_all_declined(self, job: Job, now: float) -> None:
        live = self._live_workers()
        unable = [worker for worker in live if worker.id in job.declined]
        if unable and not any(job.suits(worker, 0) for worker in live):
            cause = printable(f"Worker {unable[0].name}: {job.declined[unable[0].id]}")
            self.end(job.id, "failed", f"no worker can do this job. {cause}", now)

    def answer(self, id: str, answer: Answer, now: float) -> Outcome:
        """Take a worker's answer, and say what became of it. Only an answer to its current task counts."""
        worker = self.hear(id, now)
        task, job = worker.task, self.jobs.get(answer.job)
        outcome: Outcome = "unasked"  # a repeat, or an answer from before a restart
        asked = task and (task.job, task.key[1], task.question.round)
        if task and asked == (answer.job, answer.block, answer.round):
            fault = self._find_fault(task, job, answer) if job else None
            self._record_latency(worker, task, now)
            worker.task, worker.answered = None, (task.job, task.question.round)
            if fault:
                self.expel(worker.id, fault, now)
                outcome = "rejected"
            elif job:
                outcome = self._accept(worker, task, job, answer, now)
        self.answers[outcome] += 1
        if job:
            job.answers[outcome] += 1
        return outcome

    def _find_fault(self, task: Assignment, job: Job, answer: Answer) -> str | None:
        """Why the answer cannot be honest, by the block's secret check."""
        plan, block = job.plan, answer.block
        probe = self.datasets[job.dataset].probes[block]
        fault = find_fault(probe, job.layout, block, plan.kind, plan.target, task.question.operand, answer.value)
        if fault and not probe.confirmed:
            raise UnconfirmedProbe(job.dataset)
        return fault

    def _accept(self, worker: KnownWorker, task: Assignment, job: Job, answer: Answer, now: float) -> Outcome:
        worker.answers += 1
        lease = worker.leases.get(task.key)
        if lease and not lease.fetched:
            lease.fetched, lease.cheap = True, task.times.fetch_was_cheap(task, now)
        rounds, opened = job.rounds, job.opened
        outcome = job.accept(answer.block, task.question, answer.value, bool(lease and lease.backup), now)
        self._record_progress(job, rounds, opened, now)
        return outcome

    def _record_latency(self, worker: KnownWorker, task: Assignment, now: float) -> None:
        seconds, times = now - task.since, task.times
        times.record(seconds, task.needs_fetch)
        worker.answered_late = seconds > times.patience(task.needs_fetch)
        worker.latency = seconds if worker.latency is None else 0.7 * worker.latency + 0.3 * seconds

    # Jobs

    def add(self, job: Job) -> None:
        """Enter a job as running. It gets no workers until `begin` is called."""
        self.jobs[job.id] = job

    def begin(self, id: str, dataset: Dataset, rule: Rule, now: float) -> None:
        """Start a job's rounds, now that its data set and its rule are ready."""
        job = self.jobs[id]
        known = self.datasets.setdefault(job.dataset, dataset)
        if job.plan.kind in ("forward", "backward"):
            known.probes = dataset.probes  # they have been extended for this job
        known.needed_at = now
        job.begin(rule, now)
        self._place()
        self._wake_holders(job)

    def end(self, id: str, state: State, reason: str | None, now: float) -> None:
        job = self.jobs[id]
        job.end(state, reason, now)
        self._record_progress(job, job.rounds, job.opened, now)

    def release(self, dataset: str) -> None:
        """Let go of a data set that no job is running on."""
        self.datasets.pop(dataset, None)
        self.leases.revoke_dataset(dataset)

    def _record_progress(self, job: Job, rounds: int, opened: float, now: float) -> None:
        """Issue instructions if a job has ended or closed a round. `rounds` and `opened` are its values from before."""
        if job.rounds > rounds:
            self.rounds += 1
            self._pending.round_seconds.append(now - opened)
            self._wake_holders(job)
            if job.state == "running" and job.plan.backups and not all(job.heard):
                self._back_up_unheard_blocks(job, now)
        if job.state != "running":
            del self.jobs[job.id]
            self._pending.ended.append(job)

    def _back_up_unheard_blocks(self, job: Job, now: float) -> None:
        """Give up on the workers that have let two rounds close while they owe a block's first answer.

        Until every block has answered, the rounds head for the optimum of the other blocks alone. Two rounds come
        about as close to the true one as any number would, so the prompt workers lose nothing by fetching a copy.
        This cannot wait for a tick: by then they have all begun the next round with their own blocks.
        """
        given_up = False
        for worker in self.workers.values():
            task = worker.task
            if worker.state != "prompt" or not task or task.job != job.id or job.heard[task.key[1]]:
                continue
            if job.round - task.question.round >= 2 and task.times.is_lagging(task, now):
                task.left_behind = given_up = True
                worker.state = "slow"
        if given_up:
            self._place()

    def _wake_holders(self, job: Job) -> None:
        for block in range(job.layout.blocks):
            self._pending.wake.update(worker.id for worker in self.leases.holders.get((job.dataset, block), ()))

    # Time

    def tick(self, now: float) -> None:
        """Let time pass: apply deadlines, release idle data sets, judge the workers and place the blocks anew."""
        self._pending.wake |= self._chooser.holding_back
        self._chooser.holding_back.clear()
        for job in list(self.jobs.values()):
            rounds, opened = job.rounds, job.opened
            job.tick(now)
            self._record_progress(job, rounds, opened, now)
        needed = {job.dataset for job in self.jobs.values()}
        for id, dataset in list(self.datasets.items()):
            if id in needed:
                dataset.needed_at = now
            elif now - dataset.needed_at > LINGER_SECONDS:
                self.release(id)
        for worker in list(self.workers.values()):
            self._update_state(worker, now)
        for job in [job for job in self.jobs.values() if job.declined]:
            self._fail_if_all_declined(job, now)
        self._place()

    def _update_state(self, worker: KnownWorker, now: float) -> None:
        """Decide from a worker's silence and its task's age whether it is prompt, slow, lost or to be forgotten."""
        silence, task, before = now - worker.last_heard, worker.task, worker.state
        if before in ("lost", "expelled"):
            if before == "lost" and silence > FORGET_SECONDS:
                del self.workers[worker.id]
            return
        if silence > LOST_SECONDS:
            worker.state = "lost"
            self.leases.revoke_worker(worker)
            self._log_event(f"worker {worker.id} is lost", logging.WARNING)
            return
        if not worker.leases:
            worker.answered_late = False  # without a block, it could never show that it has recovered
        if task:
            overdue = task.left_behind or now - task.since > task.times.patience(task.needs_fetch)
        else:
            overdue = silence > QUIET_SECONDS
        worker.state = "slow" if overdue or worker.answered_late else "prompt"
        if worker.state != before:
            # Whether other holders may take over this worker's task depends on its state.
            self._pending.wake.update(other.id for key in worker.leases for other in self.leases.holders[key])

    def _place(self) -> None:
        """Lease out the blocks that the running jobs need.

        They go to prompt workers. If there are none, slow ones that still answer are better than nothing.
        """
        demands: dict[str, Demand] = {}
        for job in self.jobs.values():
            if job.rule:
                demand = demands.setdefault(job.dataset, Demand(job.layout, 1, False))
                demand.replicas = max(demand.replicas, job.plan.replicas)
                demand.backups |= job.plan.backups
        prompt = [worker for worker in self.workers.values() if worker.state == "prompt"]
        takers = prompt or [w for w in self.workers.values() if w.state == "slow" and w.answered_late]
        for dataset, count in Counter(self.leases.place(demands, takers)).items():
            self.backups += count
            next(job for job in self.jobs.values() if job.dataset == dataset).backups += count
        if self.leases.unplaced or any(job.declined for job in self.jobs.values()):
            self._pending.wake.update(worker.id for worker in self._live_workers() if worker.task is None)

    def _live_workers(self) -> list[KnownWorker]:
        return [worker for worker in self.workers.values() if worker.state in ("prompt", "slow")]

    def obstacle(self, job: Job) -> str | None:
        """What keeps a running job from going on, if it is something that the user must mend."""
        live = self._live_workers()
        if not live:
            return "workers"
        return "memory" if job.layout.block_bytes(0) > max(worker.memory for worker in live) else None
