"""How a master is set up."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from orthofit.common.errors import InputError
from orthofit.common.process import usable_memory

# The characters that S3's documentation calls safe in a key, and "=". A key may have 1,024 bytes.
_STORE = re.compile(
    r"s3://(?P<bucket>[a-z0-9][a-z0-9.-]{1,61}[a-z0-9])(?P<prefix>(/(?!\.\.?(/|$))[\w!.*'()=-]+)*)/?", re.ASCII
)
_MAX_STORE_LENGTH = 800


@dataclass(frozen=True)
class StoreSettings:
    """An object store. `prefix` is empty, or ends with a slash. `owner_endpoint` is the store's URL for owners."""

    bucket: str
    prefix: str
    owner_endpoint: str | None = None
    address_seconds: float = 300.0

    @classmethod
    def parse(cls, url: str, owner_endpoint: str | None = None) -> "StoreSettings":
        """The error does not quote the URL, as a wrong one may hold a key."""
        found = _STORE.fullmatch(url) if len(url) <= _MAX_STORE_LENGTH else None
        if found is None:
            raise InputError(
                "--store must look like s3://BUCKET/PREFIX, with only letters, digits and /!-_.*'()= in the prefix. "
                "Give an endpoint in AWS_ENDPOINT_URL, and credentials in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."
            )
        return cls(found["bucket"], f"{found['prefix']}/"[1:], owner_endpoint)

    @property
    def url(self) -> str:
        return f"s3://{self.bucket}/{self.prefix}".removesuffix("/")


@dataclass(frozen=True)
class Settings:
    """A master's state folder, tokens and limits. `poll_seconds` is the longest that it holds a request open."""

    state: Path
    durable: bool = True  # False for a temporary folder, which need not survive a power cut
    owner_token: str | None = field(default=None, repr=False)
    worker_token: str | None = field(default=None, repr=False)
    poll_seconds: float = 20.0
    max_disk: int | None = None
    keep_uploads: float | None = None  # seconds that an unfinished upload outlasts its last block; None for ever
    keep_studies: float | None = None  # seconds that an ended study outlasts its last message
    max_datasets: int = 10_000
    max_running_jobs: int = 1024
    max_jobs: int = 100_000
    max_studies: int = 1000
    max_networks: int = 1000
    max_workers: int = 4096
    memory: int = field(default_factory=usable_memory)  # bytes
    store: StoreSettings | None = None  # for the blocks of new data sets, in place of the state folder

    def __post_init__(self) -> None:
        if (self.owner_token is None) != (self.worker_token is None):
            raise InputError("set both ORTHOFIT_OWNER_TOKEN and ORTHOFIT_WORKER_TOKEN, or neither")
        if self.owner_token is not None and self.owner_token == self.worker_token:
            raise InputError("the owner's and the workers' tokens must differ, or workers could read jobs")
