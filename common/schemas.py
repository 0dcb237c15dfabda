"""The JSON bodies of the REST API."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

from . import limits, wire
from .blocks import Kind, Layout
from .states import State, WorkerState

Id = Annotated[str, Field(pattern=limits.ID_PATTERN)]
OwnId = Annotated[Id | None, Field(description="Choose the id yourself to make the request safe to repeat.")]
Seconds = Annotated[float | None, Field(gt=0, le=1e9)]

# A value over the maximum of one of these is past a limit in docs/limits.md. Any other invalid value is malformed.
LIMITED_FIELDS = frozenset({"rows", "columns", "targets", "blocks", "replicas", "max_rounds"})


class _Body(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class Problem(BaseModel):
    detail: str = Field(description="The cause, and the way out where there is one.")


class Health(BaseModel):
    status: Literal["ok"] = "ok"


class MasterStatus(BaseModel):
    version: str = Field(description="The release of orthofit that the master runs.")
    keep_uploads: float | None = Field(
        None, description="The seconds after its last block at which an unfinished upload is deleted. Null for never."
    )
    keep_studies: float | None = Field(
        None, description="The seconds after its last message at which an ended study is deleted. Null for never."
    )


class NewDataset(_Body):
    id: OwnId = None
    rows: int = Field(ge=1, le=2**40)
    columns: int = Field(ge=1, le=limits.MAX_COLUMNS, description="Columns of A.")
    targets: int = Field(1, ge=0, le=limits.MAX_COLUMNS, description="Columns after A's in each row.")
    blocks: int = Field(
        ge=1,
        le=limits.MAX_BLOCKS,
        description="The first `rows % blocks` blocks have one row more than the rest.",
    )
    whitened: bool = Field(
        False,
        description="Whether the columns are already close to orthonormal. If not, the master preconditions.",
    )

    def layout(self) -> Layout:
        return Layout(self.rows, self.columns, self.targets, self.blocks)


class DatasetStatus(BaseModel):
    id: str
    rows: int
    columns: int
    targets: int
    blocks: int
    whitened: bool
    bytes: int
    state: Literal["uploading", "ready", "damaged"]
    reason: str | None
    missing_blocks: list[int] = Field(description="Blocks still to be uploaded.")
    direct: bool = Field(False, description="Whether its blocks are in an object store, and so have addresses.")


class UploadAddress(BaseModel):
    url: str | None = Field(repr=False, description="Where to PUT the block. Null if it has been accepted already.")
    headers: dict[str, str] = Field({}, description="What that PUT must carry. Left out unless the store needs any.")


class BlockAddress(BaseModel):
    url: str = Field(repr=False, description="Where to GET the block.")
    etag: str = Field(pattern="^[ -~]+$", description="To send as If-Match.")


class Scheduling(_Body):
    id: OwnId = None
    dataset: Id
    quorum: int | None = Field(
        None, ge=1, le=limits.MAX_BLOCKS, description="Default: 3K/4 rounded up for `gradient`, else K."
    )
    replicas: int = Field(1, ge=1, le=limits.MAX_REPLICAS, description="Copies of each block to place up front.")
    backups: bool = Field(True, description="Whether a late block is also leased to a prompt worker.")
    deadline: Seconds = Field(None, description="Close a round after this long, with the answers that came.")
    timeout: Seconds = Field(None, description="Stop the job after this long, with the best point.")


class NewJob(Scheduling):
    kind: Literal["gradient", "gram", "cross"] = Field(
        "gradient", description="`gradient` solves least squares, `gram` gives A'A and `cross` gives A'B."
    )
    method: Literal["exact", "paper"] = "exact"
    target: int = Field(0, ge=0, le=limits.MAX_COLUMNS, description="Which target column to fit.")
    tol: float | None = Field(None, gt=0, lt=1, description="Default: until rounding stops progress.")
    max_rounds: int | None = Field(None, ge=1, le=limits.MAX_ROUNDS, description="Default: 10,000, or 100 for `paper`.")
    step: float = Field(0.5, gt=0, le=1e6, description="For `paper`: the step, in units of 1/σ²max.")
    step_decay: float = Field(0, ge=0, le=1e6, description="For `paper`: round t divides the step by 1 + decay·(t−1).")


class NewProduct(Scheduling):
    kind: Literal["forward", "backward"]


class RoundStatus(BaseModel):
    round: int
    seconds: float
    error: float | None
    blocks: str = Field(description="A letter per block: `q` in the quorum, `b` by a backup, `l` late, `.` unheard.")


class JobStatus(BaseModel):
    id: str
    dataset: str
    kind: Kind
    method: Literal["exact", "paper"]
    state: State = Field(
        description="`converged` means that every block has confirmed the result, which is then exact. `finished` "
        "means that the paper's method has done its rounds or a product has had its quorum, so the result is "
        "approximate. A `stopped` or `cancelled` job has the best result so far, and a `failed` one has none."
    )
    reason: str | None = Field(
        description="Why the job has ended early, or that it waits for the master's memory or for the object store."
    )
    converged: bool
    rounds: int
    error: float | None = Field(description="The estimated error of the fitted values, relative to the encoded target.")
    tol: float | None
    seconds: float
    blocks: int
    quorum: int
    missing_blocks: list[int] = Field(description="Blocks that the latest round lacks.")
    waiting_for: Literal["workers", "memory"] | None = Field(
        description="Whether a running job lacks workers, or a worker with the memory for a block."
    )
    answers: dict[str, int] = Field(description="Counts by outcome: used, late, duplicate, unasked, rejected.")
    backups: int
    history: list[RoundStatus] = Field(description="The latest rounds: at most 1,000, and fewer above 262 blocks.")


class JobResult(BaseModel):
    job: str
    dataset: str
    converged: bool
    value: list[float] | list[list[float]]


class NewWorker(_Body):
    name: str = Field(min_length=1, max_length=100)
    memory: int = Field(ge=1, le=2**60, description="Bytes of blocks that the worker will hold.")
    cached: list[tuple[Id, int]] = Field([], max_length=limits.MAX_BLOCKS, description="Blocks that it holds already.")


class Registration(BaseModel):
    id: str
    poll_seconds: float = Field(description="The longest that the master holds a poll open.")


class Declined(_Body):
    job: Id
    reason: str = Field(min_length=1, max_length=wire.MAX_REASON_LENGTH, description="The cause, and the way out.")


class WorkerStatus(BaseModel):
    id: str
    name: str
    state: WorkerState
    reason: str | None
    latency: float | None = Field(description="Recent seconds per answer.")
    answers: int
    blocks: int
    memory: int
    memory_used: int
    version: str | None = Field(None, description="The release that it runs, on its own word. Null before 0.2.0.")
