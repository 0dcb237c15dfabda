"""Which task a worker gets next. No I/O and no clock."""

from .job import Job
from .leases import BlockKey, KnownWorker, Leases


class TaskChooser:
    """Reads the scheduler's workers, running jobs and leases, and changes none of them."""

    def __init__(self, workers: dict[str, KnownWorker], jobs: dict[str, Job], leases: Leases) -> None:
        self._workers, self._jobs, self._leases = workers, jobs, leases
        self.holding_back: set[str] = set()  # workers that were told to wait, and must be asked again soon

    def choose(self, worker: KnownWorker, now: float) -> tuple[Job, BlockKey] | None:
        """Pick a worker's next task: the stalest block of the job that has waited longest.

        Of equally stale blocks, the one that last had to skip a round goes first, so that all take turns at skipping.
        If the same few always did, their stale gradients would repeat one error, and the job would need more rounds.

        A block that a prompt worker is already answering comes last. It is taken at all only if the job asks for
        replicas, or if this worker is slow, since answering is its only way to show that it has recovered.
        """
        options: list[tuple[bool, float, int, int, int, Job, BlockKey]] = []
        for job in self._jobs.values():
            if job.rule is None or worker.id in job.declined:
                continue
            keys = [*worker.leases, *self._adoptable(job, worker)]
            if len(keys) > 1 and self._about_to_close(job, worker, now):
                continue
            for key in keys:
                if key[0] != job.dataset or not job.wants(key[1]):
                    continue
                taken = self._is_being_answered(job, key)
                if not (taken and job.plan.replicas == 1 and worker.state == "prompt"):
                    heard, skipped = job.heard[key[1]], job.skipped[key[1]]
                    options.append((taken, job.opened, heard, -skipped, len(options), job, key))
        return min(options)[-2:] if options else None

    def _adoptable(self, job: Job, worker: KnownWorker) -> list[BlockKey]:
        """The job's homeless blocks that this worker may take, if need be by dropping one of its own.

        A block is homeless if no worker had room for it, or if its prompt holders have all declined the job. A slow
        worker takes only those that no prompt one could. If it took none, the job would wait for them for ever, and
        the worker would never get the task that shows its recovery.
        """
        homeless = {block for dataset, block in self._leases.unplaced if dataset == job.dataset}
        if job.declined:
            homeless.update(block for block in range(job.layout.blocks) if not self._has_willing_holder(job, block))
        if not homeless:
            return []
        rivals = [] if worker.state == "prompt" else [w for w in self._workers.values() if w.state == "prompt"]
        return [
            (job.dataset, block)
            for block in sorted(homeless)
            if (job.dataset, block) not in worker.leases
            and job.suits(worker, block)
            and not any(job.suits(rival, block) for rival in rivals)
        ]

    def _has_willing_holder(self, job: Job, block: int) -> bool:
        holders = self._leases.holders.get((job.dataset, block), ())
        return any(holder.state == "prompt" and holder.id not in job.declined for holder in holders)

    def _about_to_close(self, job: Job, worker: KnownWorker, now: float) -> bool:
        """Whether a worker that has answered this round should wait, because others are about to close the round.

        A second block begun now would be answered late, and would keep the worker out of the next quorum too. The
        worker is woken at the next tick, in case the round has not closed after all.
        """
        if worker.answered != (job.id, job.round) or job.lacking >= len(self._workers):
            return False
        coming = {
            task.key
            for other in self._workers.values()
            if (task := other.task) and (task.job, task.question.round) == worker.answered
            if job.wants(task.key[1]) and task.times.nearly_done(task, now)
        }
        if len(coming) >= job.lacking:
            self.holding_back.add(worker.id)
        return len(coming) >= job.lacking

    def _is_being_answered(self, job: Job, key: BlockKey) -> bool:
        """Whether a prompt worker is busy with this block for the job's open round."""
        return any(
            other.state == "prompt" and task.job == job.id and task.key == key and task.question.round == job.round
            for other in self._leases.holders.get(key, ())
            if (task := other.task)
        )
