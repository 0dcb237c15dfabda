"""The column masks of --hide all and --hide model.

Both turn the mixed rows by a secret rotation Q, and hide the solution behind a decoy. The first whitens the columns
before that, and the second only scales them.

Under --hide all, the mask is M = R⁻¹Q, and the decoy is a secret z with a norm of about 1. In the notation of
`encoder`, the blocks hold Ã and b̃, and the owner decodes x from the workers' point y:

    Ã = Z_A·M        b̃ = (Z_b − Z_A·x₀)/ρ + Ã·z        x = x₀ + ρ·M(y − z)

Ã'Ã is close to I whatever the data's condition number, so the mask is also the preconditioner. Under 512 columns, M is
applied as one product. From 512 on, the rows are multiplied by the triangle R⁻¹, which is half the arithmetic, and then
rotated for 36 multiply-adds per value. A study by columns takes a Haar matrix for Q at any width, since its owners know
the row transform.

Multiplying by M would cost a sub-model as many digits as the whole table's condition number has. So above a condition
number of 1e3, and in extended precision, a table's rows are masked in steps: solved by R, and then multiplied by Q.

Under --hide model the blocks are not whitened, so the master preconditions from a sample of the rows that it holds.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from orthofit.client.inputs.problem import StandardColumns
from orthofit.client.runtime.triangles import solve_triangular, triangle_multiplier
from orthofit.common.blocks import Array
from orthofit.common.errors import InputError

from .blocks import multiply_rows
from .key import Key, MaskSteps
from .keystream import Keystream
from .rotation import Rotation
from .whitening import Sketch, Whitening, first_guess, whitened_columns


def _with_decoy(
    columns: StandardColumns, sketch: Sketch, whitening: Whitening, mask: Array, decoy: Array, rotation: Rotation | None
) -> Key:
    """b̃ = (Z_b − Z_A·x0)/ρ + Z_A·R⁻¹·decoy. So what the decoy adds to the fitted values has no preferred direction."""
    guess, residual = first_guess(sketch, whitening, columns.count)
    key = Key(columns, mask, whitening.whitener @ decoy - guess / residual, 1 / residual, rotation=rotation)
    if not all(np.isfinite(part).all() for part in (key.mask, key.offsets, key.scales)):
        raise InputError("the columns' scales are too far apart for float64 arithmetic. Rescale them.")
    return key


def _draw_decoy(stream: Keystream, columns: StandardColumns) -> Array:
    rank = len(columns.kept)
    return np.asarray(stream.normal(rank, len(columns.shift) - columns.count) / rank**0.5)


def masking_key(
    columns: StandardColumns,
    sketch: Sketch,
    whitening: Whitening,
    stream: Keystream,
    in_steps: bool = False,
    dense: bool = False,
) -> Key:
    """For --hide all: Ã = Z_A·R⁻¹·Q. With `dense`, Q is a Haar matrix at any width."""
    with np.errstate(all="ignore"):
        rotation = (Rotation.haar if dense else Rotation.draw)(stream, len(columns.kept))
        decoy = rotation.times(_draw_decoy(stream, columns))
        if rotation.dense is None:
            key = _with_decoy(columns, sketch, whitening, whitening.whitener, decoy, rotation)
        else:  # one product is then quicker than two
            key = _with_decoy(columns, sketch, whitening, whitening.whitener @ rotation.dense, decoy, None)
    if not in_steps:
        return key
    along = whitened_columns(sketch, whitening)
    offsets = decoy - along[:, columns.count :] * key.scales
    return replace(key, steps=MaskSteps(np.triu(along[:, columns.kept]), rotation.matrix(), offsets))


def rotating_key(columns: StandardColumns, sketch: Sketch, whitening: Whitening, stream: Keystream) -> Key:
    """For --hide model: Ã = Z_A·D·Q. D makes each column's norm 1 in the sketch, so no trace of its unit is left."""
    rotation = Rotation.draw(stream, len(columns.kept))
    with np.errstate(all="ignore"):
        scales = 1 / sketch.norms[columns.kept]
        return _with_decoy(columns, sketch, whitening, scales, _draw_decoy(stream, columns), rotation)


def masking(key: Key) -> Callable[[Array], Array]:
    """What turns mixed rows into a block's rows, under one of these keys. It may overwrite the rows."""
    if key.steps:
        return partial(_mask_in_steps, key, key.steps)
    if key.rotation:
        return partial(_mask_and_rotate, key, key.rotation, triangle_multiplier(key.mask) if key.whitens else None)
    count, rank = key.columns.count, len(key.mask)
    matrix = np.zeros((count + len(key.scales), rank + len(key.scales)))
    matrix[key.columns.kept] = np.hstack([key.mask, key.offsets])
    matrix[count:, rank:] = np.diag(key.scales)
    return partial(multiply_rows, matrix)


def _mask_and_rotate(key: Key, rotation: Rotation, whiten: Callable[[Array], None] | None, rows: Array) -> Array:
    rank = rotation.size
    if rank < key.columns.count:
        rows = rows.take([*key.columns.kept, *range(key.columns.count, rows.shape[1])], axis=1)
    rows[:, rank:] = rows[:, :rank] @ key.offsets + rows[:, rank:] * key.scales
    if whiten:
        whiten(rows)
    rotation.turn_rows(rows, None if key.whitens else key.mask)
    return rows


def _mask_in_steps(key: Key, steps: MaskSteps, rows: Array) -> Array:
    features = rows[:, key.columns.kept].T
    if rows.dtype == np.float64:
        from scipy import linalg  # slow to import, and few fits need it

        whitened = linalg.solve_triangular(steps.triangle, features, trans="T", check_finite=False).T
    else:
        whitened = solve_triangular(steps.triangle, features, transposed=True).T
    masked: Array
    if key.rotation:
        masked = np.ascontiguousarray(np.hstack([whitened, whitened @ steps.offsets]))
        key.rotation.turn_rows(masked)
    else:
        masked = whitened @ np.hstack([steps.rotation, steps.offsets])
    masked[:, len(steps.triangle) :] += rows[:, key.columns.count :] * key.scales
    return masked
