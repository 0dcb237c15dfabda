"""Which worker holds which block. No I/O and no clock.

A lease lets a worker fetch a block and answer for it. `Leases.place` keeps every block that a
running job needs on a prompt worker, spread evenly and within each worker's memory.

Until every block has answered once, the rounds head for the optimum of the other blocks alone. So a worker that owes a
block's first answer is slow as soon as two rounds have closed without it, provided that it has taken 0.1 s and 1.4
times the longest recent answer.
"""

import math
import statistics
from collections import deque
from dataclasses import dataclass, field
from itertools import chain

from orthofit.common.blocks import Layout
from orthofit.common.states import WorkerState
from orthofit.server.methods.rules import Question

BlockKey = tuple[str, int]  # data set, block

_SHORTEST_PATIENCE = 0.1  # below this, lateness is the operating system's jitter
_LAG = 1.4  # times the longest recent answer


@dataclass
class Assignment:
    """The one task that a worker is busy with. If it `needs_fetch`, the worker has to download the block first.

    It is `left_behind` once its job has given up waiting for it, before the usual patience ran out.
    """

    job: str
    key: BlockKey
    question: Question
    since: float
    needs_fetch: bool
    times: "AnswerTimes"
    left_behind: bool = False


@dataclass
class Lease:
    """A worker's right to a block of `size` bytes.

    It is a `backup` if it was granted because the block's other holders were slow. It counts as `fetched` once the
    worker has answered for the block, and as `cheap` if the download took less time than an answer does.
    """

    size: int
    backup: bool
    fetched: bool = False
    cheap: bool = False


@dataclass(eq=False)
class KnownWorker:
    """What the master knows of a worker. `last_heard` is the time of its latest request."""

    id: str
    name: str
    memory: int
    last_heard: float
    cached: set[BlockKey] = field(default_factory=set)  # blocks that it had when it joined
    state: WorkerState = "prompt"
    reason: str | None = None
    leases: dict[BlockKey, Lease] = field(default_factory=dict)
    used: int = 0  # bytes leased
    task: Assignment | None = None
    answered: tuple[str, int] | None = None  # the job and round of its last answer
    answered_late: bool = False
    latency: float | None = None
    answers: int = 0
    version: str | None = None


class AnswerTimes:
    """How long a job's answers take, with and without fetching the block."""

    def __init__(self, layout: Layout) -> None:
        self._recent: dict[bool, deque[float]] = {False: deque(maxlen=31), True: deque(maxlen=31)}
        self._typical = {False: 0.0, True: 0.0}
        self._first_guess = 2 + layout.block_bytes(0) / 2e7

    def record(self, seconds: float, needs_fetch: bool) -> None:
        self._recent[needs_fetch].append(seconds)
        self._typical[needs_fetch] = statistics.median_low(self._recent[needs_fetch])

    def nearly_done(self, task: Assignment, now: float) -> bool:
        """Whether the task has run for about as long as a typical one, so that its answer is likely to come soon."""
        typical = self._typical[task.needs_fetch]
        return typical / 2 <= now - task.since <= 2 * typical

    def fetch_was_cheap(self, task: Assignment, now: float) -> bool:
        """Whether a task that ends now, download included, took less than two typical answers without one."""
        return now - task.since < 2 * self._typical[False]

    def is_lagging(self, task: Assignment, now: float) -> bool:
        """Whether the task has run clearly longer than any recent one. That alone does not make its worker slow.

        The longest is the measure, so that a cluster whose downloads vary much is given more time.
        """
        longest = max(self._recent[task.needs_fetch], default=math.inf)
        return now - task.since > max(_LAG * longest, _SHORTEST_PATIENCE)

    def patience(self, needs_fetch: bool) -> float:
        """The seconds to wait for an answer before its worker counts as slow.

        This is three typical answer times, but no less than another worker would need to fetch the block and answer.
        A download adds twice its own typical time. Every round that it is awaited goes on without that block.
        """
        without_fetch, with_fetch = self._typical[False], self._typical[True]
        if not without_fetch and not with_fetch:
            return self._first_guess
        if needs_fetch and with_fetch > without_fetch > 0:
            return max(2 * with_fetch + without_fetch, _SHORTEST_PATIENCE)
        typical = (with_fetch or self._first_guess / 3) if needs_fetch else (without_fetch or with_fetch)
        return max(3 * typical, with_fetch, _SHORTEST_PATIENCE)


@dataclass
class Demand:
    """What the running jobs on one data set ask of its placement."""

    layout: Layout
    replicas: int
    backups: bool


class Leases:
    """Every lease, indexed by block. Each worker's own `leases` are kept in step with this index."""

    def __init__(self) -> None:
        self.holders: dict[BlockKey, list[KnownWorker]] = {}
        self.unplaced: set[BlockKey] = set()  # blocks that a job needs, but no prompt worker has room for
        self.changed: set[str] = set()  # workers that have yet to be told of a change in their leases

    def grant(self, worker: KnownWorker, key: BlockKey, size: int, backup: bool) -> None:
        worker.leases[key] = Lease(size, backup)
        worker.used += size
        self.holders.setdefault(key, []).append(worker)
        self.unplaced.discard(key)
        self.changed.add(worker.id)

    def revoke(self, worker: KnownWorker, key: BlockKey) -> None:
        worker.used -= worker.leases.pop(key).size
        self.holders[key].remove(worker)
        if not self.holders[key]:
            del self.holders[key]
        self.changed.add(worker.id)

    def revoke_worker(self, worker: KnownWorker) -> None:
        for key in list(worker.leases):
            self.revoke(worker, key)

    def revoke_dataset(self, dataset: str) -> None:
        for key in [key for key in self.holders if key[0] == dataset]:
            for worker in list(self.holders[key]):
                self.revoke(worker, key)

    def make_room(self, worker: KnownWorker, size: int) -> None:
        """Revoke a worker's leases until it has `size` bytes free.

        The newest go first. A worker that is short of memory then keeps most of its blocks from round to round, and
        fetches only the last few again.
        """
        while worker.used + size > worker.memory:
            key = next(reversed(worker.leases))
            self.revoke(worker, key)
            if key not in self.holders:
                self.unplaced.add(key)

    def place(self, demands: dict[str, Demand], prompt: list[KnownWorker]) -> list[str]:
        """Lease every needed block to enough of the `prompt` workers, and then even out their loads.

        Slow holders count towards a block's replicas, but a block whose holders are all slow gets a backup. The
        result names the data set of each backup that was made.
        """
        loads = {worker: sum(key[0] in demands for key in worker.leases) for worker in prompt}
        shareable: list[BlockKey] = []
        backups, too_large = [], math.inf  # once no worker has room for a block, none is sought for as large a one
        self.unplaced = set()
        for dataset, demand in demands.items():
            for block in range(demand.layout.blocks):
                key, size = (dataset, block), demand.layout.block_bytes(block)
                holders = self.holders.get(key, [])
                serving = sum(worker in loads or not demand.backups for worker in holders)
                backup = bool(holders) and not serving
                for _ in range(max(demand.replicas - len(holders), not serving)):
                    taker = self._least_loaded(loads, key, size) if size < too_large else None
                    if taker is None:
                        too_large = too_large if holders else min(size, too_large)
                        break
                    self.grant(taker, key, size, backup)
                    loads[taker] += 1
                    serving += 1
                    backups += [dataset] * backup
                if not serving and (demand.backups or not holders):
                    self.unplaced.add(key)
                elif serving > demand.replicas + 1:
                    self._free_extra_copy(key, loads)
                elif serving == 1 < len(holders) and demand.backups:
                    shareable.append(key)
        self._even_out(demands, loads)
        if not self.unplaced:
            backups += [key[0] for key in shareable if self._share_backup(key, loads)]
        return backups

    def _share_backup(self, key: BlockKey, loads: dict[KnownWorker, int]) -> bool:
        """Lease a backup to a second, less busy worker, if its first download was cheap. Return whether it was leased.

        A worker with one block more than the others leaves one out in every round. Alone, it can only alternate
        between two. With a partner, three blocks take turns, which saves a job about one round in twenty. A slow
        holder that has answered by now may only have stumbled, and is not worth a second download.
        """
        holders = self.holders[key]
        holder = next(worker for worker in holders if worker in loads)
        lease = holder.leases[key]
        if not (lease.backup and lease.cheap) or any(worker.answered_late for worker in holders):
            return False
        partner = self._least_loaded(loads, key, lease.size)
        if partner is None or not 0 < loads[partner] < loads[holder]:
            return False
        self.grant(partner, key, lease.size, backup=True)
        loads[partner] += 1
        return True

    @staticmethod
    def _least_loaded(loads: dict[KnownWorker, int], key: BlockKey, size: int) -> KnownWorker | None:
        """The worker with the fewest blocks that has room for this one. On a tie, prefer one that has it cached."""
        able = (w for w in loads if key not in w.leases and w.used + size <= w.memory)
        return min(able, key=lambda w: (loads[w], key not in w.cached), default=None)

    def _free_extra_copy(self, key: BlockKey, loads: dict[KnownWorker, int]) -> None:
        """Once slow workers recover, a block has extra holders. Free the busiest idle one; `place` keeps one spare."""
        idle = [w for w in self.holders[key] if w in loads and not (w.task and w.task.key == key)]
        if idle:
            busiest = max(idle, key=loads.__getitem__)
            self.revoke(busiest, key)
            loads[busiest] -= 1

    def _even_out(self, demands: dict[str, Demand], loads: dict[KnownWorker, int]) -> None:
        """Move blocks from the busiest worker to those that have at least two fewer, for as long as any can move.

        Spare copies do not count towards the busiest worker's load, since whichever holder is free answers for them.
        """

        def is_spare(key: BlockKey) -> bool:
            return key[0] in demands and sum(w in loads for w in self.holders[key]) > demands[key[0]].replicas

        spares: dict[KnownWorker, int] = {}  # a move changes no block's number of holders, so they are counted once
        while loads:
            giver = max(loads, key=loads.__getitem__)
            if giver not in spares:
                spares[giver] = sum(map(is_spare, giver.leases))
            takers = sorted((w for w in loads if loads[w] <= loads[giver] - spares[giver] - 2), key=loads.__getitem__)
            for taker in takers:
                if key := self._cheapest_move(demands, giver, taker):
                    lease = giver.leases[key]
                    self.revoke(giver, key)
                    self.grant(taker, key, lease.size, lease.backup)
                    loads[giver] -= 1
                    loads[taker] += 1
                    spares[giver] -= is_spare(key)
                    spares.pop(taker, None)
                    break
            else:
                return

    @staticmethod
    def _cheapest_move(demands: dict[str, Demand], giver: KnownWorker, taker: KnownWorker) -> BlockKey | None:
        """A block that the taker has cached, or else one that the giver has yet to fetch, or else any that can move."""
        leases, room, busy = giver.leases, taker.memory - taker.used, giver.task and giver.task.key
        cached = sorted(filter(leases.__contains__, taker.cached), key=lambda key: (leases[key].fetched, key))
        unfetched = (key for key, lease in leases.items() if not lease.fetched)
        for key in chain(cached, unfetched, leases):
            if key[0] in demands and key not in taker.leases and leases[key].size <= room and key != busy:
                return key
        return None
