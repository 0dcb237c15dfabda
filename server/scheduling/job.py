"""One job's rounds. No I/O and no clock: answers and the time go in.

A round asks every block one question. It closes once `quorum` blocks have answered it, or at its
deadline if any has, and the rule then makes the next question. A job is `running` until it is

    converged   every block confirmed the result
    finished    it did all that was asked, which promises no exact result (the paper's method, a sum of q)
    stopped     its time or its rounds ran out; the best result so far stands
    failed      there is no result
    cancelled   the best result so far stands
"""

import math
from collections import Counter, deque
from dataclasses import dataclass, field
from typing import Literal

from orthofit.common.blocks import Array, Kind, Layout
from orthofit.common.checks import Probe
from orthofit.common.states import State
from orthofit.server.methods.exact import Exact
from orthofit.server.methods.geometry import Geometry
from orthofit.server.methods.rules import Descent, Question, Rule, StackOfBlocks, SumOfBlocks

from .leases import KnownWorker

Outcome = Literal["used", "late", "duplicate", "unasked", "rejected"]

_HISTORY_ROUNDS = 1000
_HISTORY_MARKS = 2**18


@dataclass(frozen=True)
class Plan:
    """What the owner asked for, with the defaults filled in. `schemas.NewJob` explains the fields."""

    quorum: int
    kind: Kind = "gradient"
    method: Literal["exact", "paper"] = "exact"
    target: int = 0
    replicas: int = 1
    backups: bool = True
    deadline: float | None = None
    timeout: float | None = None
    tol: float | None = None
    max_rounds: int = 10_000
    step: float = 0.5
    step_decay: float = 0.0


@dataclass
class Round:
    """A closed round, as the job's history keeps it.

    `marks` has a letter for each block: q if it answered in the quorum, b if it did so through a backup, l if it
    answered late, and a full stop if it has not answered.
    """

    number: int
    marks: bytearray
    seconds: float = 0.0  # from the job's start to the round's end
    error: float | None = None


@dataclass
class Job:
    """A job's progress. Rounds are numbered from 1, and `round` is the one that is open."""

    id: str
    dataset: str
    layout: Layout
    plan: Plan
    started: float
    state: State = "running"
    reason: str | None = None
    rounds: int = 0  # closed so far
    ended: float | None = None
    rule: Rule | None = None  # None while the master prepares the job
    answers: Counter[Outcome] = field(default_factory=Counter)
    backups: int = 0
    declined: dict[str, str] = field(default_factory=dict)  # the workers that cannot do this job, with their reasons

    def __post_init__(self) -> None:
        blocks = self.layout.blocks
        self.history: deque[Round] = deque(maxlen=min(_HISTORY_ROUNDS, _HISTORY_MARKS // blocks))
        self.heard = [0] * blocks  # the newest round that each block has answered
        self.skipped = [0] * blocks  # the newest round before that one that it never answered
        self._open_round(self.started)

    @property
    def round(self) -> int:
        return self.rounds + 1

    def _open_round(self, now: float) -> None:
        self.opened, self._count = now, 0
        self._marks = bytearray(b"." * self.layout.blocks)

    def begin(self, rule: Rule, now: float) -> None:
        """Open the first round, now that the rule is ready."""
        self.rule = rule
        self._open_round(now)

    @property
    def lacking(self) -> int:
        """The number of answers that the open round still needs."""
        return (self.layout.blocks if self.rule and self.rule.needs_all else self.plan.quorum) - self._count

    def wants(self, block: int) -> bool:
        """Whether the block has yet to answer the open round."""
        return self.heard[block] < self.round

    def suits(self, worker: KnownWorker, block: int) -> bool:
        """Whether the worker could answer for the block. The first block is the largest."""
        return worker.id not in self.declined and self.layout.block_bytes(block) <= worker.memory

    def missing(self) -> list[int]:
        """The blocks that the job is waiting for: those that have answered neither this round nor the last one."""
        needs_all = self.rule is not None and self.rule.needs_all and self._count > 0
        newest = self.round if needs_all else max(1, self.rounds)
        return [block for block, round in enumerate(self.heard) if round < newest]

    def accept(self, block: int, question: Question, value: Array, backup: bool, now: float) -> Outcome:
        """Take an answer that has passed its checks, and close the round if it completes the quorum."""
        assert self.rule is not None
        if question.round <= self.heard[block]:
            return "duplicate"
        if question.round > self.heard[block] + 1:
            self.skipped[block] = question.round - 1
        self.heard[block] = question.round
        if question.round < self.round:
            # A late answer still counts: it is exact for the point it was asked at.
            if self.rule.keeps_late_answers:
                self.rule.record(block, question, value)
            if self.round - question.round <= len(self.history):
                self.history[question.round - self.round].marks[block] = ord("l")
            return "late"
        self.rule.record(block, question, value)
        self._marks[block] = ord("b" if backup else "q")
        self._count += 1
        if self.lacking <= 0:
            self._close_round(now)
        return "used"

    def tick(self, now: float) -> None:
        """Stop the job if its timeout has run out, or close the round if its deadline has passed."""
        plan = self.plan
        if plan.timeout is not None and now - self.started >= plan.timeout:
            self.end("stopped", f"its timeout of {plan.timeout:g} s ran out", now)
        elif self.rule and self._count and not self.rule.needs_all and now - self.opened >= (plan.deadline or math.inf):
            self._close_round(now)

    def _close_round(self, now: float) -> None:
        rule = self.rule
        assert rule is not None
        rule.close_round(self.round)
        self.history.append(Round(self.round, self._marks, now - self.started, rule.error))
        self.rounds += 1
        self._open_round(now)
        if rule.failure:
            self.end("failed", rule.failure, now)
        elif rule.finished:
            self.end("converged" if rule.converged else "finished", None, now)
        elif self.rounds >= self.plan.max_rounds and self.plan.method == "paper":
            self.end("finished", None, now)
        elif self.rounds >= self.plan.max_rounds:
            self.end("stopped", f"it used all of its {self.plan.max_rounds} rounds", now)

    def end(self, state: State, reason: str | None, now: float) -> None:
        if self.state == "running":
            self.state, self.reason, self.ended = state, reason, now

    def result(self) -> Array | None:
        return None if self.rule is None or self.state == "failed" else self.rule.result()


def descent_rule(plan: Plan, geometry: Geometry, probes: list[Probe]) -> Rule:
    """The rule for a least-squares job. It measures errors relative to the norm of the encoded target."""
    scale = float(sum(probe.target_squares[plan.target] for probe in probes)) ** 0.5 or 1.0
    if plan.method == "paper":
        return Descent(geometry, scale, plan.tol, plan.step, plan.step_decay)
    return Exact(geometry, scale, plan.tol, plan.quorum)


def product_rule(plan: Plan, layout: Layout, operand: Array | None) -> Rule:
    """The rule for a job of one round: a Gram matrix, a cross product, or a product with a vector."""
    if plan.kind == "forward":
        assert operand is not None
        return StackOfBlocks(layout, operand)
    return SumOfBlocks(layout, operand)
