"""Matrix products by the workers: A'B and A'A survive the mixing of rows, and the masks come off afterwards."""

from dataclasses import dataclass

import numpy as np

from ..common.blocks import Array, Layout
from . import remote
from .connection import Connection
from .encoding import Blocks, inverse_scales, mix_and_sketch
from .options import Options
from .problem import Problem
from .progress import Progress, silent
from .solving import fetch_gram
from .whitening import whiten


@dataclass(frozen=True)
class Factors:
    """The blocks hold [Ã B̃], where ΠA = Ã·left and ΠB = B̃·right."""

    blocks: Blocks
    left: Array
    right: Array


def encode_factors(problem: Problem, options: Options, progress: Progress = silent) -> Factors:
    """Each side gets a mask of its own, which hides its Gram matrix."""
    mixed = mix_and_sketch(problem, options, progress)
    sketch, masks, factors = mixed.sketch, [], []
    for side in (slice(0, problem.columns), slice(problem.columns, problem.width)):
        count = side.stop - side.start
        if options.hide == "all" and count:
            whitening = whiten(sketch, side, np.zeros(count))
            rotation = mixed.stream.haar(1, len(whitening.kept))[0]
            mask = np.zeros((count, len(rotation)))
            mask[whitening.kept] = whitening.whitener @ rotation
            factors.append(
                (whitening.basis @ rotation).T @ sketch.triangle[: side.stop, side] * sketch.units[side]
            )
        else:
            mask = np.diag(inverse_scales(sketch.norms[side]))
            factors.append(np.diag(1 / mask.diagonal()))
        masks.append(mask)
    columns = problem.columns
    mixed.rows.rewrite(
        lambda part: np.hstack([part[:, :columns] @ masks[0], part[:, columns:] @ masks[1]]),
        lambda done: progress("masking", done),
    )
    blocks = options.block_count(problem.standard_rows, problem.width)
    layout = Layout(mixed.rows.count, len(factors[0]), len(factors[1]), blocks)
    return Factors(Blocks(mixed.rows, layout, options.hide == "all"), *factors)


def gram_root(problem: Problem, options: Options, connection: Connection, progress: Progress) -> Array | None:
    """A matrix L with L'L = A'A, or None if the job was stopped."""
    factors = encode_factors(problem, options, progress)
    with factors.blocks as blocks:
        if not blocks.layout.columns:
            return factors.left
        with remote.uploaded(connection, blocks, progress) as dataset:
            job = remote.start_job(connection, dataset, {"kind": "gram", **options.scheduling()})
            gram = fetch_gram(connection, job, blocks.layout, blocks.probe())
    if gram is None:
        return None
    values, vectors = np.linalg.eigh(gram)
    root: Array = (vectors * np.sqrt(values.clip(0))).T @ factors.left
    return root
