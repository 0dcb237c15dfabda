"""An audit of a study by rows: does any sum that a seat received single out another seat's row?

Every sum is rebuilt from the other seats' rows, and must equal what the seat could decrypt. The leverages then come
from those rows, since a Gram matrix would lose half of the digits. None of the guards' own code has a part in that.
"""

import traceback
import warnings
from dataclasses import dataclass, field
from unittest import mock

import numpy as np
from scipy.special import expit

from orthofit.client import InputError
from orthofit.client.inputs.tables.formulas.operations import as_numbers
from orthofit.client.results.families import FAMILIES, NullSearch
from orthofit.client.studies.analyses import regression
from orthofit.client.studies.protocol import integers
from orthofit.client.studies.protocol.requests import Decide, Sum, upper_half
from orthofit.client.studies.rows.least_squares import Solution
from orthofit.client.studies.rows.moves import Move
from orthofit.client.studies.rows.newton import Coordinates

from . import studies

LIMIT = 0.95
WARNING = "out from your other rows"
CROSS_PRODUCTS, HESSIAN, SCORES = "the cross-products", "a Hessian", "the robust errors' sum"
_COUNTS = ("whether this seat has", "this seat's counts", "this seat's number", "the counts of", "the number of rows")


def leverages(rows, smallest=1e-13):
    """The diagonal of the hat matrix. A direction under `smallest`, beside the columns' lengths, is rounding."""
    rows = rows[:, abs(rows).max(axis=0, initial=0) > 0]
    if not rows.size:
        return np.zeros(len(rows))
    rows = rows / abs(rows).max(axis=0)
    left, sizes, _ = np.linalg.svd(rows / np.linalg.norm(rows, axis=0), full_matrices=False)
    return np.square(left[:, sizes > smallest * sizes[0]]).sum(axis=1)


def _with_constant(columns, weights):
    counted = columns[weights > 0]
    middle = np.sort(counted, axis=0)[len(counted) // 2] if len(counted) else 0
    return np.column_stack([np.ones(len(columns)), columns - middle]) * np.sqrt(weights)[:, None]


def _shares(values, counted):
    """Each row's share in a plain sum of values, less their median. Without a sum of squares there is no leverage."""
    distances = abs(values - np.median(values[counted])) * counted if counted.any() else 0 * values
    return distances / (distances.sum() or 1)


@dataclass(frozen=True)
class Exposure:
    """A row of the seat `owner` stands out in what the seat `recipient` received. `row` counts its complete rows."""

    where: str
    recipient: int
    owner: int
    row: int
    leverage: float


@dataclass
class Audit:
    """`verdict` is "refused", "fault" or "passed". `exposures` are by excuse: "warned", "too small" or "leak".
    `highest` has the highest leverage in each kind of sum, and `uses` the model's operators and functions.
    """

    verdict: str
    reason: str = ""
    plain: bool = False
    warned: bool = False
    uses: set = field(default_factory=set)
    highest: dict = field(default_factory=dict)
    exposures: dict = field(default_factory=dict)


class _Recording:
    """One seat's requests with their replies, and its rows as the finished study saw them."""

    def __init__(self, site):
        self.site, self.steps = site, []

    def follow(self, program):
        reply = None
        try:
            while True:
                request = program.send(reply)
                reply = yield request
                self.steps.append((request, reply))
        except StopIteration as stop:
            self._keep_rows(stop.value.pooled.design)
            return stop.value

    def _keep_rows(self, design):
        chunks, values = list(design.chunks()), [chunk.values for chunk in design._rows.complete_chunks(1)]
        self.table = np.vstack([np.empty((0, len(design.names) + 1)), *(np.column_stack(each[:2]) for each in chunks)])
        self.weights = np.concatenate([[], *(np.ones(len(y)) if w is None else w for _, y, w in chunks)])
        self.offsets = design.offsets() if design.recipe.offsets else np.zeros(len(self.table))
        self.calls = [call for each in design.factors for call in each.stateful_calls if call.function.needs_rows]
        with np.errstate(all="ignore"):
            self.arguments = [
                np.concatenate([[], *(as_numbers(call.argument(each)) for each in values)]) for call in self.calls
            ]
        self.design = design


def _assert_received(received, rebuilt, what, scale=None, tolerance=1e-6):
    gap = abs(np.asarray(received, float) - rebuilt)
    assert (gap <= tolerance * (abs(rebuilt).max(initial=0) if scale is None else scale) + 1e-25).all(), (
        f"the audit cannot rebuild {what}: it is off by {gap.max():.3g}"
    )


class _Recipient:
    """Goes through one seat's steps. `views` gives the leverage of each of the others' rows, in each sum."""

    def __init__(self, own, others, family):
        self.own, self.family, self.intercept = own, family, own.design.intercept
        self.table, self.weights, self.offsets = (
            np.concatenate([getattr(each, name) for each in others]) for name in ("table", "weights", "offsets")
        )
        self.arguments = [np.concatenate(each) for each in zip(*(each.arguments for each in others), strict=True)]
        self.sums_seen = dict.fromkeys(("state", "gram", "hessian"), 0)
        self.search, self.point, self.start, self.aside = None, None, 0.0, np.zeros(len(self.table), bool)

    def views(self):
        readers = {
            "the sums that fit the model with no features": self._baseline,
            "the sums that ": self._state,
            "each column's sum": self._moments,
            "the sum of the weights' logarithms": self._log_weights,
            "the cross-products of the columns": self._gram,
            "the deviance, gradient and Hessian": self._hessian,
            "the number of rows that are predicted": self._set_aside,
            "the cross-products weighted by squared residuals": self._scores,
        }
        for request, reply in self.own.steps:
            if isinstance(request, Decide):
                self._take(reply)
            elif isinstance(request, Sum):
                reader = next((each for words, each in readers.items() if request.words.startswith(words)), None)
                assert reader or request.words.startswith(_COUNTS), f"the audit does not know {request.words}"
                yield from reader(reply) if reader else ()
        assert self.sums_seen["gram"]
        assert self.family == "gaussian" or self.sums_seen["hessian"]

    def _take(self, decision):
        if isinstance(decision, Coordinates | Solution):
            columns = np.column_stack([np.ones(len(self.table)), self.table - self.centres * self.intercept])
            whitener = decision.inverse if self.family == "gaussian" else decision.whitener
            self.whitened = columns[:, 1 - self.intercept :][:, decision.kept] @ whitener
            # Cancellation in that product limits how well any sum of whitened rows can be rebuilt.
            sizes = abs(columns[:, 1 - self.intercept :][:, decision.kept]) @ abs(whitener)
            self.tolerance = 1e-6 + 1e-13 * sizes.max(initial=0)
            self.solution, self.point = decision, np.zeros(len(decision.kept))
        elif isinstance(decision, Move):
            self.move, self.point = decision, decision.origin + decision.step

    def _state(self, summed):
        """A call of center() takes one sum, and one of poly() another for each degree."""
        sums = [(x, call, k) for x, call in zip(self.arguments, self.own.calls, strict=True) for k in _degrees(call)]
        x, call, degree = sums[self.sums_seen["state"]]
        self.sums_seen["state"] += 1
        first, second = (float(integers.to_exact(entry)) for entry in summed.others)
        if degree:
            state, width = call.state, call.function.width
            squares = np.square(call.function.apply(x, state)[degree - 1] * state[width + degree])
            _assert_received(first, squares.sum(), "the sums behind poly()", scale=state[width + degree] ** 2)
        else:
            _assert_received([first, second], np.array([x.sum(), x @ x]), "a mean", np.array([abs(x).sum(), x @ x]))
        if len(x):
            standard = (x - np.median(x)) / (np.ptp(x) or 1)
            powers = np.vander(standard, max(degree, 1) + 1)
            yield "the sums behind a centre", leverages(powers)
            # The same rows are summed with weights too. A difference of the two has no row of the commonest weight.
            values, counts = np.unique(self.weights, return_counts=True)
            if 2 * counts.max() > len(x):
                left = abs(self.weights - values[counts.argmax()])
                yield "sums with weights less those without", leverages(powers * np.sqrt(left)[:, None])

    def _moments(self, summed):
        weight, *sums = map(integers.to_exact, summed.total)
        self.weight, self.centres = float(weight), np.array([float(first / weight) for first in sums[::2]])
        sums = [float(integers.to_exact(entry)) for entry in summed.others[:1] + summed.others[1::2]]
        columns = np.column_stack([np.ones(len(self.table)), self.table])
        _assert_received(sums, self.weights @ columns, "the columns' sums", self.weights @ abs(columns))
        yield "the sum of the weights", _shares(self.weights, self.weights > 0)
        if self.family != "gaussian" and self.intercept:
            self.start = FAMILIES[self.family].link(self.centres[-1])

    def _log_weights(self, summed):
        logs = np.log(np.where(self.weights > 0, self.weights, 1))
        _assert_received(float(integers.to_exact(summed.others[0])), logs.sum(), "log(weights)", abs(logs).sum())
        yield "the sum of the weights' logarithms", _shares(logs, self.weights > 0)

    def _gram(self, summed):
        """Later sums of this kind are of the same columns, whitened."""
        self.sums_seen["gram"] += 1
        if self.sums_seen["gram"] > 1:
            return
        own = np.column_stack([np.ones(len(self.own.table)), self.own.table - self.centres])
        rows = np.column_stack([np.ones(len(self.table)), self.table - self.centres]) * np.sqrt(self.weights)[:, None]
        pooled = np.vstack([own * np.sqrt(self.own.weights)[:, None], rows])
        lengths = np.hypot.reduce(pooled, axis=0)
        # Each column came in a unit of its own, which the diagonal of the total shows.
        total, received = (integers.to_fixed([0, *each[1:]]) for each in (summed.total, summed.others))
        first, second = np.triu_indices(len(lengths))
        diagonal = np.sqrt(total[first == second])
        rows = rows / np.where(lengths > 0, lengths, 1) * diagonal
        _assert_received(received, upper_half(rows.T @ rows), CROSS_PRODUCTS, 1.0)
        yield CROSS_PRODUCTS, leverages(_with_constant(self.table, self.weights))

    def _mean_and_variance(self, eta):
        if self.family == "binomial":
            return expit(eta), expit(eta) * expit(-eta)
        return np.exp(eta), np.exp(eta)

    def _baseline(self, summed):
        family = FAMILIES[self.family]
        self.search = self.search or NullSearch(family, family.link(self.centres[-1]))
        with np.errstate(over="ignore"):
            weights = self.weights * ~self.aside * self._mean_and_variance(self.search.constant + self.offsets)[1]
        if weights.sum() < 1e290:
            received = [float(integers.to_exact(entry)) for entry in summed.others]
            _assert_received(received[3], weights.sum(), "the curvature of the model with no features")
            yield HESSIAN, leverages(np.sqrt(weights)[:, None])
        if not self.search.advance(np.array([float(integers.to_exact(entry)) for entry in summed.total[:-2]])):
            if self.intercept and not self.sums_seen["hessian"]:
                self.start = self.search.constant
            self.search = None

    def _fitted(self):
        with np.errstate(over="ignore"):
            eta = self.start + self.offsets + self.whitened @ self.point
            return self._mean_and_variance(np.where(self.aside | (self.weights == 0), -np.inf, eta))

    def _hessian(self, summed):
        self.sums_seen["hessian"] += 1
        if summed.total[0]:  # out of range at some seat, which sent noise
            return
        mean, rank = self.centres[-1], len(self.point)
        divisor = self.weight * mean * (1 - mean * (self.family == "binomial"))
        rows = self.whitened * np.sqrt(self.weights * self._fitted()[1] / divisor)[:, None]
        received = integers.to_fixed(summed.others)[1 + rank :]
        tolerance = self.tolerance * (1 + abs(self.point).sum())
        _assert_received(received, upper_half(rows.T @ rows), HESSIAN, tolerance=tolerance)
        yield HESSIAN, leverages(rows, 1e-7)  # a sum of float64 products holds no smaller direction

    def _set_aside(self, summed):
        (moved, misses), flat, origin = summed.total, self.move.flat, self.move.origin
        if moved and not misses:
            self.aside = np.linalg.norm(self.whitened @ flat, axis=1) > 1e-5
            self.point = origin - flat @ (origin @ flat)
        return ()

    def _scores(self, summed):
        target = self.table[:, -1]
        if self.family == "gaussian":
            fitted = np.column_stack([np.ones(len(target)), self.table[:, :-1]])[:, 1 - self.intercept :]
            fitted = fitted @ self.solution.x
        else:
            fitted = np.where(self.aside, target, self._fitted()[0])
        residuals = self.weights * (target - fitted)
        if abs(residuals).max(initial=0) > 1e-6 * abs(target).max(initial=0):  # or else they are rounding alone
            rows, received = self.whitened * residuals[:, None], integers.to_fixed(summed.others)
            rebuilt = upper_half(rows.T @ rows)
            if received.any():
                shapes = received[: len(rebuilt)] / received[: len(rebuilt)].max(), rebuilt / rebuilt.max()
                _assert_received(*shapes, SCORES, tolerance=1000 * self.tolerance)
            yield SCORES, leverages(rows, 1e-7)


def _degrees(call):
    return range(1 + (call.function.width or 0))


def _record(tables, options):
    recordings, real = [], regression.study_by_rows

    def recorded(site, *rest):
        recordings.append(_Recording(site))
        return recordings[-1].follow(real(site, *rest))

    with mock.patch.object(regression, "study_by_rows", recorded), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", RuntimeWarning)
        circle = studies.study(tables, **options)
        fits = [seat.result.to_fit({}).summary() for seat in circle.seats if seat.result]
    return circle, recordings, fits


def audit(tables, **options):
    """Run `study` with these arguments, and look at all that each seat received."""
    try:
        circle, recordings, fits = _record(tables, options)
    except InputError as error:  # a site's own table, before it joins
        return Audit("refused", str(error))
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        return Audit("fault", f"{error!r} in {place.name}, line {place.lineno}")
    warned = [any(WARNING in note for note in notes) for notes in circle.notes.values()]
    if (fits and circle.errors) or len(set(fits)) > 1:
        return Audit("fault", f"the seats disagree: {circle.errors}")
    if circle.errors:
        is_fault = any("does not follow from the pooled sums" in error for error in circle.errors)
        return Audit("fault" if is_fault else "refused", circle.errors[0], recordings[0].site.kind.plain, any(warned))
    found = Audit("passed", plain=recordings[0].site.kind.plain, warned=any(warned))
    found.uses = {part.name for each in recordings[0].design.factors for part in each.part.walk()}
    exposures = []
    for recipient, own in enumerate(recordings):
        others = [each for each in recordings if each is not own]
        rows = [(recordings.index(each), row) for each in others for row in range(len(each.table))]
        for where, values in _Recipient(own, others, options.get("family", "gaussian")).views():
            high = np.flatnonzero(values > LIMIT)
            exposures += [Exposure(where, recipient, *rows[at], float(values[at])) for at in high]
            found.highest[where] = values.max(initial=found.highest.get(where, 0))
    for exposure in exposures:
        excuse = _excuse(found.plain, warned[exposure.owner], recordings[exposure.owner])
        found.exposures.setdefault(excuse, []).append(exposure)
    return found


def _excuse(plain, warned, owner):
    coefficients = len(owner.design.names) + owner.design.intercept
    if plain and warned:
        return "warned"
    if plain and np.count_nonzero(owner.weights) < max(20, 5 * coefficients):
        return "too small"
    return "leak"
