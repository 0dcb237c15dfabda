"""The coordinates in which a search runs: those that make the pooled columns uncorrelated, each of mean square 1."""

import math
from collections.abc import Callable
from functools import cache

from orthofit.client.inputs.problem import Problem
from orthofit.client.results.linear import has_a_constant
from orthofit.client.studies.protocol.requests import Program, decide
from orthofit.common.records import PackedArray, Record

from .moments import OwnRows, Scales
from .triangle import ROUGH, pool_triangle, pooled_factor, whitens


class Coordinates(Record):
    kept: list[int]
    whitener: PackedArray  # W's rows for the kept columns


def pool_coordinates(
    problem: Problem, own: OwnRows, scales: Scales, rows: int
) -> Program[tuple[Coordinates, Callable[[], bool]]]:
    """Also returns the function that tells whether the columns add up to a constant."""
    triangle = yield from pool_triangle(own, scales, ROUGH)
    factor = cache(lambda: pooled_factor(triangle(), scales, problem.intercept, rows))
    reduced = cache(lambda: factor().reduce(problem.ridge))

    def find() -> Coordinates:
        return Coordinates(kept=reduced().columns.kept.tolist(), whitener=reduced().inverse * math.sqrt(scales.weight))

    def are_white(posted: Coordinates) -> bool:
        return whitens(factor(), problem.ridge, posted.kept, posted.whitener / math.sqrt(scales.weight)) is not None

    coordinates = yield from decide("the coordinates of the search", Coordinates, find, are_white)
    return coordinates, lambda: has_a_constant(factor(), reduced())
