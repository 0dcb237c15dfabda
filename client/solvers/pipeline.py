"""The one way from a problem to a result.

    problem -> encode -> upload -> run jobs -> verify -> decode -> infer

`Pipeline` holds what the stages share, and runs those that involve the master. The files beside this one
put the stages in order for each kind of problem, and `results` does the inference.

    problem   `array_problem` or `design_problem` gives rows that can be read in chunks, any number of times
    encode    `encode_problem`, or `encode_factors` for a product, gives blocks and a key
    upload    `Upload.send` gives a handle that serves many jobs
    run jobs  `Upload.start`, or `Pipeline.gram` for a Gram matrix, gives an encoded point or product
    verify    `verification` and `Upload.check` raise an error if the master has lied
    decode    `Key.decode` gives an `Estimate`
    infer     `results.inference` gives covariances and tests from a `Triangle`, wherever that came from

Every entry point is a thin caller of these stages. The stepwise commands save a folder of blocks and a key file between
them.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import TypeVar

from orthofit.client.encoding.blocks import Blocks
from orthofit.client.encoding.options import EncodingOptions
from orthofit.client.inputs.problem import Problem
from orthofit.client.remote.job import RemoteJob
from orthofit.client.remote.master import MasterClient
from orthofit.client.remote.upload import Upload
from orthofit.client.runtime.progress import Progress, silent
from orthofit.client.runtime.stopwatch import Stopwatch
from orthofit.client.runtime.threads import single_threaded_blas
from orthofit.common.blocks import Array
from orthofit.common.checks import ProbeBuilder

from .options import Options

Encoded = TypeVar("Encoded")


@dataclass(frozen=True)
class Pipeline:
    master: MasterClient
    options: Options
    progress: Progress = silent
    stopwatch: Stopwatch = field(default_factory=Stopwatch)

    def hiding_all(self) -> "Pipeline":
        """For a Gram matrix that needs all its digits, as only that mask whitens."""
        return replace(self, options=replace(self.options, encoding=replace(self.options.encoding, hide="all")))

    def encode(self, problem: Problem, encoder: Callable[[Problem, EncodingOptions, Progress], Encoded]) -> Encoded:
        """Run `encode_problem` or `encode_factors`, once it is clear that the job's options fit the blocks."""
        self.options.job.check_quorum(self.options.encoding.block_count(problem))
        with self.stopwatch.phase("encode"):
            return encoder(problem, self.options.encoding, self.progress)

    @contextmanager
    def upload(self, blocks: Blocks, with_probe: bool = False) -> Iterator[Upload]:
        """Keep the blocks on the master for the length of a `with` block, whose time counts as solving.

        The owner's copy of each block is freed once it is sent. So ask for the probe now, if a product will need it.
        """
        probe = ProbeBuilder(blocks.layout) if with_probe else None

        def sent(block: int) -> None:
            if probe:
                with single_threaded_blas():
                    for piece in blocks.pieces(block):
                        probe.add(piece)
            blocks.discard(block)

        with Upload(self.master, blocks.layout).deleted_afterwards() as upload:
            with blocks, self.stopwatch.phase("upload"):
                upload.send(blocks, self.progress, sent)
            self.stopwatch.move(blocks.masking_seconds, "upload", "encode")
            upload.probe = probe.finish() if probe else None
            with self.stopwatch.phase("solve"):
                yield upload

    def start_gram(self, upload: Upload, id: str | None = None) -> RemoteJob:
        return upload.start("gram", self.options.job.for_every_block(), id)

    def gram(self, upload: Upload, id: str | None = None) -> Array | None:
        """The checked Gram matrix of the encoded features, or None if its job was stopped.

        With an `id`, a job of that name is used if the master has one already.
        """
        job = upload.job(id, "gram") if id and self.master.has_job(id) else self.start_gram(upload, id)
        status = job.wait()
        if not status.converged:
            return None
        upload.check(job, "gram", gram := job.result(status))
        return gram
