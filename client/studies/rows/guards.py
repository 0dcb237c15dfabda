"""The guards of a study by rows, from the hellos on. Each check comes before the sum that it protects.

A site has checked its own rows before its hello, in `own_check`. Here the seats check the cells together. Then each
checks its own rows again wherever a sum depends on something pooled: a centre, or the weights that a fit gives them.
"""

import copy
from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from orthofit.client.inputs.tables.clusters import number_clusters
from orthofit.client.inputs.tables.follow_up import read_follow_up
from orthofit.client.inputs.tables.formulas.expression import Expression
from orthofit.client.inputs.tables.formulas.parts import StatefulCall
from orthofit.client.inputs.tables.formulas.roles import Roles
from orthofit.client.inputs.tables.formulas.terms import Factor
from orthofit.client.inputs.tables.rows import ScannedRows
from orthofit.client.inputs.tables.table import Flags, Integers
from orthofit.client.results.sandwich import count_clusters
from orthofit.client.studies.guards import wording
from orthofit.client.studies.guards.cells import ROWS_PER_COEFFICIENT, CellMaker, Census
from orthofit.client.studies.guards.classify import Classification, Crossing, find_cuts
from orthofit.client.studies.guards.clipped import count_seats, find_thin
from orthofit.client.studies.guards.leverage import MOST_LEVERAGE, Pieces, find_standing
from orthofit.client.studies.guards.review import Cover, Outliers, Review
from orthofit.client.studies.protocol.requests import Program
from orthofit.common.blocks import Array, Indices

from .event_cells import EventCells
from .own_check import judge


@dataclass(frozen=True)
class SiteModel:
    """The pooled model on one site's rows. `label` names the site's table, and `event` a Cox model's event."""

    rows: ScannedRows
    roles: Roles
    kind: Classification
    factors: Mapping[Expression, Factor]
    label: str
    event: str | None = None


@dataclass(frozen=True)
class OwnCells:
    """`count` gives this seat's number of rows, as an array of one, and its rows in each cell. It reads rows."""

    count: Callable[[], tuple[Integers, Integers]]
    fewest_rows: int


def check_cells(
    model: SiteModel,
    two_valued: Set[str],
    pairs: Mapping[str, Sequence[str]],
    covers: Mapping[str, Cover],
    filter_cells: Integers,
    coefficients: int,
    min_cell: int,
    seats: int,
) -> Program[OwnCells]:
    """Refuse at every seat unless, with any one seat left out, the others hide each other. It takes 1 to 3 sums.

    `covers` has this seat's standing in each curve, by its column. `filter_cells` has its rows in those of any filter.
    """
    rows, roles, curves = model.rows, model.roles, model.kind.curves
    census = Census.of(
        model.kind, CellMaker(rows, model.factors, two_valued, model.label, learnt=False, pairs=pairs), rows
    )
    fewest_rows, cells = ROWS_PER_COEFFICIENT * coefficients, sum(census.sizes)
    events, first_of_events = EventCells.of(census, roles), cells + len(roles.clusters) + len(filter_cells)

    @cache
    def own() -> tuple[Integers, Integers]:
        total, counts = census.count(rows, roles.weights, min_cell)
        ways = number_clusters(rows, roles.clusters, roles.weights)[: len(roles.clusters)] if roles.clusters else []
        counts = np.concatenate([counts, count_clusters(ways), filter_cells]).astype(np.int64)
        if roles.survival:
            follow_up = read_follow_up(rows, roles, model.factors[roles.target], model.event, model.label)
            counts = np.append(counts, events.count(rows, follow_up, min_cell))
        return np.array([total]), counts

    def flags() -> Flags:
        standings = [covers.get(curve.column) == kind for kind in ("covers", "needs cover") for curve in curves]
        return np.concatenate([np.array(standings, bool), own()[0] >= fewest_rows, own()[1] >= min_cell])

    seats_with = yield from count_seats("whether this seat has enough rows, in all and in each cell", flags)
    covering, needing, with_rows, with_cells = np.split(seats_with, np.cumsum([len(curves), len(curves), 1]))
    # The rows come first. If they are too few, the cells' counts would be single people's values.
    words = "this seat's number of rows, if it is small"
    if (yield from find_thin(words, lambda: own()[0], with_rows, fewest_rows, seats, may_be_empty=False)).any():
        raise wording.too_few_rows(coefficients)
    for curve, others, needed in zip(curves, covering, needing, strict=True):
        if needed and others < 2:  # one of them could be the recipient
            raise wording.uncovered_curve(curve.name)
    words = f"this seat's counts under {min_cell}, in the cells where fewer than two seats have enough"
    for cell in np.flatnonzero((yield from find_thin(words, lambda: own()[1], with_cells, min_cell, seats)))[:1]:
        if cell >= first_of_events:
            raise events.refusal(cell - first_of_events, own()[1][first_of_events:], min_cell)
        if roles.where and cell >= cells + len(roles.clusters):
            raise wording.thin_filter(roles.where.text, min_cell)
        if cell >= cells:
            raise wording.few_clusters(roles.clusters[cell - cells], min_cell)
        raise wording.thin_cell(census.locate(cell).term, min_cell, census.thin(own()[1][:cells], min_cell))
    return OwnCells(own, fewest_rows)


def check_clusters(names: Sequence[str], own: Callable[[], list[int]], min_cell: int, seats: int) -> Program[None]:
    """The same for the clusters that are left once some rows have been set aside."""
    counts = cache(lambda: np.array(own()[: len(names)]))
    with_enough = yield from count_seats("whether this seat has enough clusters", lambda: counts() >= min_cell)
    thin = yield from find_thin("this seat's number of clusters, if it is small", counts, with_enough, min_cell, seats)
    for way in np.flatnonzero(thin)[:1]:
        raise wording.few_clusters(names[way], min_cell)


def may_stand_out(longest: float, gram: Array) -> bool:
    """Whether a row of this squared length could stand out among rows with this Gram matrix. Mostly none can."""
    if not (len(gram) and np.isfinite(gram).all()):  # such a sum goes as noise
        return False
    return not longest < MOST_LEVERAGE * np.linalg.eigvalsh(gram)[0]


class Sentry:
    """Checks one site's own rows before a sum that depends on something pooled. With a `min_cell` of 0 it does not.

    Its methods read rows, so they belong in the functions that compute a seat's part of a sum. `warn` takes the
    warning of an outlier in a plain model.
    """

    def __init__(self, model: SiteModel, min_cell: int, warn: Callable[[str], None]) -> None:
        self._model, self._min_cell, self._warn = model, min_cell, warn
        self._review = Review(model.rows, model.roles, model.factors, model.label)
        self._rare = self._review.rare_levels(model.kind, min_cell)

    def switched_off(self) -> "Sentry":
        """For sums that go to nobody."""
        other = copy.copy(self)
        other._min_cell = 0
        return other

    def _refuse(self, outliers: Outliers | None) -> None:
        if outliers:
            raise wording.free_form_outlier(outliers, self._model.kind, self._model.label)

    def _check_alone(self, crossings: list[Crossing], census: Census, weights: str | None) -> None:
        """Cells that depend on a pooled centre come too late for the joint check, so each seat checks its own."""
        model = self._model
        cells = CellMaker(model.rows, model.factors, set(), model.label, learnt=True).make(crossings)
        if cell := replace(census, cells=cells).first_thin(model.rows, weights, self._min_cell):
            raise wording.thin_own_cell(cell, self._min_cell)

    def before_state(self, expression: Expression, call: StatefulCall) -> None:
        """Before the sums for a center() or poly() whose argument has itself learnt from the pooled rows."""
        if self._min_cell and call.argument.learns and not self._model.kind.plain:
            cuts = tuple(dict.fromkeys(find_cuts(call.argument)))
            self._check_alone([Crossing(expression.text, cuts)], Census([], []), None)  # these sums take no weights
            self._refuse(self._review.in_pieces(expression, call.argument, learnt=True))
            self._refuse(self._review.in_argument(expression, call))

    def before_moments(self) -> None:
        """The site's first check could only guess at the pooled centres."""
        model = self._model
        if self._min_cell and any(each.part.learns for each in model.roles.expressions()):
            late = Census.of_measures([each for each in model.kind.measures if each[1].learns], model.rows)
            self._check_alone([each for each in model.kind.crossings if each.learns], late, model.roles.weights)
            verdict = judge(self._review, model.kind, model.roles, self._min_cell, model.label, learnt=True)
            if verdict.refusal:
                raise verdict.refusal
            if verdict.warning:
                self._warn(verdict.warning)

    def _stand_out(self, pieces: Pieces) -> Indices:
        """`pieces` has weighted rows, and their positions among the complete rows. Returns rows' numbers."""
        if not self._min_cell or (self._model.kind.plain and self._review.is_small):
            return np.empty(0, np.int64)
        try:
            positions = find_standing(pieces).rows
        except OverflowError:  # such a sum goes as noise
            return np.empty(0, np.int64)
        numbers = [chunk.row_numbers for chunk in self._model.rows.complete_chunks(1)] if len(positions) else []
        return np.concatenate([[], *numbers])[positions].astype(np.int64)

    def before_null_model(self, pieces: Pieces) -> None:
        """`pieces` has the roots of the weights that an offset gives the rows."""
        if len(rows := self._stand_out(pieces)):
            offsets = " + ".join(each.text for each in self._model.roles.offsets)
            raise wording.offset_outlier(Outliers(offsets, rows), self._model.label)

    def _unexplained(self, pieces: Pieces) -> Indices:
        """The rows that stand out, less those in rare levels, which the cells guard."""
        rows = self._stand_out(pieces)
        return np.setdiff1d(rows, [row for _, rare in self._rare() for row in rare]) if len(rows) else rows

    def has_outlier(self, pieces: Pieces) -> bool:
        """For a weighted sum that the fit can do without."""
        return bool(len(self._unexplained(pieces)))

    def before_weighted_sum(self, words: str, pieces: Pieces) -> None:
        """`pieces` has the rows with the weights that the fit gives them. `words` name those weights."""
        rows = self._unexplained(pieces)
        if len(rows) and self._model.kind.plain:
            self._warn(wording.weighted_outlier(Outliers(words, rows), self._model.label))
        elif len(rows):
            self._refuse(Outliers(words, rows))
