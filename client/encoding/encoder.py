"""Encoding a least-squares problem: mix the rows, sketch them, mask the columns, and cut the result into blocks.

1. The problem comes in standard form. Rows are multiplied by √weight. With an intercept, a column of ones comes first,
and every other column is shifted by a middle value. Ridge is √λ·I as extra rows, so the master never sees a penalty.

2. A secret orthonormal Π mixes the N rows: Z = Π[A b].

3. A secret sample of Z's rows, the sketch, gives a triangular factor R, a first guess x₀ and a residual scale ρ. Under
--hide all it has N/8 rows, held between 4 and 200 per column, and at least min(N/2, 1024). The other modes sketch only
2d + 64 rows for d columns. So apart from that sketch their work grows with N·d, where the normal equations' grows with
N·d².

4. `masks` has the column masks of --hide all and --hide model. --hide rows has neither a rotation nor a decoy, and only
scales each column by a power of two.

Every encoding has fresh secrets. Blocks are float64, but a problem of at most 32,768 values is encoded in the
platform's extended precision, if it has one. That keeps its last digits from depending on the key.

A problem with at most 4(d + 1) rows is its own sketch, so x₀ is already its solution. The workers still have to find
the decoy, and the result is decoded from what they return.
"""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from orthofit.client.inputs.problem import Problem, StandardColumns
from orthofit.client.runtime.progress import Progress, silent
from orthofit.client.runtime.threads import single_threaded_blas, spans
from orthofit.common.blocks import Array, Layout
from orthofit.common.errors import InputError
from orthofit.common.row_sample import sketch_rows

from .blocks import Blocks, scale_columns
from .key import Key
from .keystream import Keystream
from .masks import masking, masking_key, rotating_key
from .mixed_rows import MixedRows
from .mixing import mix_rows
from .options import EncodingOptions
from .transforms import Transform
from .whitening import Sketch, Whitening, condition, find_aliases, reduce_sample, whiten

_SKETCH_PIECE_BYTES = 2**27
_CHEAP_SKETCH_ROWS = 1024
_NARROW_COLUMNS = 200
_ONE_STEP_CONDITION = 1e3  # up to here, a mask that is applied in one step leaves a refit 13 digits


class NoColumnsError(InputError):
    """Nothing is left to send to the workers."""


@dataclass(frozen=True)
class EncodedProblem:
    """The blocks and their key, with what the owner learnt on the way and needs for checking a result."""

    blocks: Blocks
    key: Key
    sketch: Sketch
    whitening: Whitening
    transform: Transform


def mix_and_sketch(
    problem: Problem, options: EncodingOptions, stream: Keystream, progress: Progress, reused: bool = False
) -> tuple[MixedRows, Sketch, Transform]:
    """The two steps that every kind of encoding starts with."""
    rows, transform = mix_rows(problem, options.transform, stream.branch("rows"), progress, reused)
    # Unless it whitens, the sketch only has to find redundant columns and a rough fit. A few rows per column do.
    count = transform.rows_per_column * problem.width + 64
    if options.hide == "all":
        # The master expects `sketch_rows`. A small table gets more, which costs nothing and saves rounds.
        count = max(count, sketch_rows(rows.count, problem.columns), min(rows.count // 2, _CHEAP_SKETCH_ROWS))
    chosen = stream.branch("sketch").sample(rows.count, min(rows.count, count))
    pieces = spans(len(chosen), 8 * rows.width, max(_SKETCH_PIECE_BYTES, 16 * rows.width**2))
    # BLAS's threads spend processor time on waiting, which the cheap modes are there to save. A narrow sketch is done
    # before they would pay.
    with nullcontext() if options.hide == "all" and rows.width > _NARROW_COLUMNS else single_threaded_blas():
        sketch = reduce_sample((rows.take(chosen[span]) for span in pieces), rows.count)
    if sketch is None:
        rows.close()
        raise problem.explain_overflow()
    return rows, sketch, transform


def inverse_scales(norms: Array) -> Array:
    """About 1/norms, as powers of two, so that scaling by them is exact."""
    scales: Array = np.ldexp(1.0, -np.frexp(norms)[1].clip(-1000))
    return scales


def whiten_features(problem: Problem, sketch: Sketch) -> tuple[Whitening, StandardColumns]:
    with np.errstate(over="ignore"):
        whitening = whiten(sketch, np.abs(problem.shift[: problem.columns]) * sketch.norms[0])
    return whitening, StandardColumns(problem.columns, problem.intercept, problem.shift, whitening.kept)


def encode_problem(
    problem: Problem, options: EncodingOptions, progress: Progress = silent, reused: bool = False, refits: bool = False
) -> EncodedProblem:
    """Encode under a fresh key. Redundant columns are left out, and the key records which.

    `reused` says that the caller will apply the row transform again, and `refits` that the key has to serve
    other models of the same table.
    """
    block_count, stream, count = options.block_count(problem), Keystream(options.seed), problem.columns
    rows, sketch, transform = mix_and_sketch(problem, options, stream, progress, reused)
    whitening, columns = whiten_features(problem, sketch)
    kept, rank = whitening.kept, len(whitening.kept)
    if not rank:
        rows.close()
        raise NoColumnsError("every column is zero, or every weight is")
    if options.hide == "rows":
        used = np.concatenate([kept, np.arange(count, problem.width)])
        scales = inverse_scales(sketch.norms[used])
        key = Key(columns, scales[:rank], np.zeros((rank, problem.targets)), scales[rank:])
    elif options.hide == "model":
        key = rotating_key(columns, sketch, whitening, stream.branch("mask"))
    else:
        in_steps = refits and (problem.dtype is not np.float64 or condition(sketch, whitening) > _ONE_STEP_CONDITION)
        key = masking_key(columns, sketch, whitening, stream.branch("mask"), in_steps)
    mask = partial(scale_columns, used, scales) if options.hide == "rows" else masking(key)
    if refits:
        key = replace(key, aliases=find_aliases(sketch, whitening, columns.dropped))
    blocks = Blocks(rows, Layout(rows.count, rank, problem.targets, block_count), key.whitens, mask)
    return EncodedProblem(blocks, key, sketch, whitening, transform)
