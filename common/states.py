"""The states that a job and a worker can be in. `schemas.JobStatus` and docs/failures.md explain them."""

from typing import Literal

State = Literal["running", "converged", "finished", "stopped", "failed", "cancelled"]
WorkerState = Literal["prompt", "slow", "lost", "expelled"]

# What a seat tells the master of its last message in a study.
Ending = Literal["result", "refusal"]
