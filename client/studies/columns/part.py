"""A seat's part of the joint data set: its matched rows, centred, mixed by the study's Π, and masked by its own key.

This is the single owner's encoding, with two differences. The columns are centred exactly, so that no seat needs a
column of ones. And under ridge, a seat's √λ·I stands among the extra rows at the place of its own columns.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from orthofit.client.encoding.blocks import Blocks
from orthofit.client.encoding.encoder import mix_and_sketch
from orthofit.client.encoding.key import Key
from orthofit.client.encoding.keystream import Keystream
from orthofit.client.encoding.masks import masking, masking_key
from orthofit.client.encoding.options import EncodingOptions
from orthofit.client.encoding.whitening import Sketch, whiten
from orthofit.client.inputs.problem import Chunk, Problem, StandardColumns
from orthofit.client.runtime.progress import Progress
from orthofit.common.blocks import Layout
from orthofit.common.records import PackedArray, Record

from .matched import MatchedRows
from .plan import Plan, Shape


class PartKey(Record):
    """All that a seat needs to decode its share, without its rows. The journal stores it.

    `middle` and `rest` are from the `Survey`. The other arrays are those of a `Key`, whose `offsets` and `scales` are
    empty unless the seat holds the target.
    """

    recipe: dict[str, Any]
    count: int
    kept: list[int]
    middle: PackedArray
    rest: PackedArray
    mask: PackedArray
    offsets: PackedArray
    scales: PackedArray

    def to_key(self) -> Key:
        columns = StandardColumns(self.count, False, np.zeros(len(self.middle)), np.array(self.kept, np.int64))
        return Key(columns, self.mask, self.offsets, self.scales)


class TargetSums(Record):
    """What the holder tells the others of its target, each times `scale` or its square.

    `encoded_squares` are those of the encoded target. `mean` matters only without an intercept, and is 0 with one.
    """

    scale: float
    encoded_squares: float
    centred_squares: float
    mean: float


class Uploaded(Record):
    """A seat's word that its part is on the master. `rank` counts its columns there, without the target."""

    rank: int
    target: TargetSums | None


class PartEncoder:
    """Encodes the part of seat `number`. `shared` is the study's keystream, which gives Π."""

    def __init__(self, matched: MatchedRows, plan: Plan, shape: Shape, number: int, shared: Keystream) -> None:
        self._matched, self._plan, self._shape, self._number, self._shared = matched, plan, shape, number, shared
        self._count = len(matched.design.names)
        self._recipe = matched.design.recipe.for_others(plan.renames[number - 1]).to_json()

    def _problem(self) -> Problem:
        """The target is the last of its features, as the holder may have no others."""
        matched, shape, survey = self._matched, self._shape, self._matched.survey

        def chunks() -> Iterator[Chunk]:
            for values in matched.chunks():
                values = values.astype(problem.dtype, copy=False)
                if self._plan.intercept:
                    values -= survey.middle
                    values -= survey.rest
                yield values, values[:, :0], None
            if shape.ridge and sum(shape.columns):
                penalty = np.eye(sum(shape.columns), matched.width, -sum(shape.columns[: self._number - 1]))
                penalty[:, self._count :] = 0
                yield math.sqrt(shape.ridge) * penalty, penalty[:, :0], None

        names = [*matched.design.names, "the target"][: matched.width]
        problem = Problem(chunks, shape.standard_rows, names, 0, in_memory=False)
        return problem

    def _fresh_key(self, sketch: Sketch) -> PartKey:
        survey, count = self._matched.survey, self._count
        with np.errstate(over="ignore"):
            taken_off = np.abs(survey.middle[:count]) * self._matched.count**0.5 * self._plan.intercept
            whitening = whiten(sketch, taken_off)
        columns = StandardColumns(count, False, np.zeros(self._matched.width), whitening.kept)
        # The other owners know the row transform, so this mask is all that blends the columns for them.
        key = masking_key(columns, sketch, whitening, Keystream(), dense=True)
        arrays = {"middle": survey.middle, "rest": survey.rest, "mask": key.mask, "offsets": key.offsets}
        return PartKey(recipe=self._recipe, count=count, kept=whitening.kept.tolist(), scales=key.scales, **arrays)

    def encode(
        self, remember: Callable[[Callable[[], PartKey]], PartKey], progress: Progress
    ) -> tuple[PartKey, Blocks | None]:
        """The key, and the blocks unless they would have no column.

        `remember` is given a way to make a key, and returns the one to use. Blocks that were uploaded before a restart
        fit the later ones only under the same key.
        """
        if not self._matched.width:
            return remember(lambda: self._fresh_key(Sketch(np.empty((0, 0)), np.empty(0)))), None
        rows, sketch, _ = mix_and_sketch(self._problem(), EncodingOptions(), self._shared, progress)
        try:
            key = remember(lambda: self._fresh_key(sketch))
        except BaseException:
            rows.close()
            raise
        if not (width := len(key.kept) + len(key.scales)):
            rows.close()
            return key, None
        return key, Blocks(rows, Layout(rows.count, width, 0, self._shape.part_blocks), False, masking(key.to_key()))

    def sum_target(self, key: PartKey, blocks: Blocks) -> TargetSums:
        survey, scale = self._matched.survey, float(key.scales[0])
        pieces = (piece for block in range(blocks.layout.blocks) for piece in blocks.pieces(block))
        return TargetSums(
            scale=scale,
            encoded_squares=math.fsum(np.square(piece[:, -1]).sum() for piece in pieces),
            centred_squares=float(survey.spread[-1] * scale) ** 2,
            mean=0.0 if self._plan.intercept else float((survey.middle[-1] + survey.rest[-1]) * scale),
        )
