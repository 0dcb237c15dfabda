"""Products with the standard columns, computed by the workers on the encoded ones."""

import math
import time
from dataclasses import replace

import numpy as np

from orthofit.client.encoding.encoder import EncodedProblem
from orthofit.client.remote.job import RemoteJob
from orthofit.client.remote.options import JobOptions
from orthofit.client.remote.upload import Upload
from orthofit.common.blocks import Array, Kind

# A Gram matrix costs the workers about as much as one round for every 25 columns.
_MOST_GRAM_COLUMNS = 200


class JobStopped(Exception):
    """A job ended without its result, as when the time has run out."""


def wants_gram(encoded: EncodedProblem) -> bool:
    """Whether `EncodedMatrix.refine` will pay. Unless the mask whitens, the Gram matrix may have too few digits."""
    return encoded.key.whitens and encoded.blocks.layout.columns <= _MOST_GRAM_COLUMNS


class EncodedMatrix:
    """The standard columns, in coordinates where they are close to orthonormal. All its jobs share one timeout."""

    def __init__(self, encoded: EncodedProblem, upload: Upload, options: JobOptions) -> None:
        self._key, self._transform, self._upload = encoded.key, encoded.transform, upload
        self._options, self._ends = options.for_every_block(), time.monotonic() + (options.timeout or math.inf)
        self._whitener = None if self._key.whitens else self._key.to_blocks(encoded.whitening.whitener)
        self.rows, self.columns = encoded.transform.rows, upload.layout.columns

    def refine(self) -> None:
        """Change to coordinates where the columns are orthonormal, and not only as nearly as a sketch can make them."""
        job, gram = self._run("gram")
        self._upload.check(job, "gram", gram)
        values, vectors = np.linalg.eigh(gram)
        self._whitener = vectors / np.sqrt(values)

    def _run(self, kind: Kind, **details: Array) -> tuple[RemoteJob, Array]:
        time_left = self._options.timeout and max(1e-3, self._ends - time.monotonic())
        job = self._upload.start(kind, replace(self._options, timeout=time_left), None, **details)
        status = job.wait()
        if not status.converged:
            raise JobStopped("its time ran out" if status.state == "stopped" else status.reason)
        value = job.result(status)
        job.master.delete_job(job.id)
        return job, value

    def _product(self, kind: Kind, operand: Array, length: int) -> Array:
        size = float(np.linalg.norm(operand))
        if not size:
            return np.zeros(length)
        return self._run(kind, operand=operand / size)[1] * size  # the master gets only the operand's direction

    def _encoded(self, point: Array) -> Array:
        return point if self._whitener is None else self._whitener @ point

    def times(self, point: Array) -> Array:
        mixed = self._product("forward", self._encoded(point), self._upload.layout.rows)
        return self._transform.transpose(mixed[:, None])[: self.rows, 0]

    def transpose_times(self, vector: Array) -> Array:
        padded = np.pad(vector, (0, self._upload.layout.rows - self.rows))[:, None]
        product = self._product("backward", self._transform.apply(padded)[:, 0], self.columns)
        return product if self._whitener is None else product @ self._whitener

    def coefficients(self, point: Array) -> Array:
        """The standard columns' coefficients at a point of the search."""
        return self._key.columns.expand(self._key.unmask(self._encoded(point)[:, None]))[:, 0]
