"""Formula functions that learn from the rows, such as center(), when the rows are at several sites."""

import math
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from functools import partial

import numpy as np

from orthofit.client.inputs.tables.formulas.expression import Expression
from orthofit.client.inputs.tables.formulas.parts import StatefulCall
from orthofit.client.inputs.tables.formulas.stateful import Polynomial, Scale, StatefulFunction
from orthofit.client.inputs.tables.learning import stateful_arguments
from orthofit.client.inputs.tables.names import quoted
from orthofit.client.inputs.tables.rows import ScannedRows
from orthofit.client.studies.protocol.requests import Program, sum_exactly
from orthofit.common.blocks import Array
from orthofit.common.errors import InputError

Pieces = Callable[[], Iterator[Array]]
Check = Callable[[Expression, StatefulCall], None]

_COLLAPSED = 1e-10  # a polynomial that is this much smaller than the last one is rounding alone


def refuse_what_cannot_be_pooled(expressions: Iterable[Expression]) -> None:
    for expression in expressions:
        term = f"formula term {quoted(expression.text)} cannot be pooled exactly"
        if expression.categorical and expression.stateful_calls and expression.levels is None:
            raise InputError(f"{term}: its levels would depend on all owners' rows. Name them with levels=[...]")
        for call in expression.stateful_calls:
            if call.function.needs_rows and not isinstance(call.function, Scale | Polynomial):
                raise InputError(
                    f"{term}: its knots and bounds would be single rows' values. "
                    "Give them, as in bs(x, knots=[40, 60], lower_bound=18, upper_bound=100)"
                )


def learn_states(
    expressions: Iterable[Expression], rows: ScannedRows, label: str, count: int, check: Check
) -> Program[None]:
    """Give every stateful call the state that it would learn from the pooled table, which has `count` rows.

    `check` may refuse a call, before any of its sums is made.
    """

    def arguments(expression: Expression, call: StatefulCall) -> Iterator[Array]:
        yield from stateful_arguments(expression, call, rows, label)
        check(expression, call)  # last, since a value that is not finite has an error of its own

    for expression in expressions:
        for call in expression.stateful_calls:
            pieces = partial(arguments, expression, call)
            state = yield from _learn(call.function, pieces, count, f"the sums that {expression.text} needs")
            with expression.naming_errors():
                call.adopt(state)


def _learn(function: StatefulFunction, pieces: Pieces, count: int, words: str) -> Program[list[float]]:
    if not function.needs_rows:
        return function.learn([])
    first, second = yield from sum_exactly(words, lambda: _moments(pieces))
    mean, squares = first / count, second - first**2 / count
    if isinstance(function, Scale):
        spread = (squares if function.center else second) / max(1, count - function.ddof) if squares else 0
        divisor = square_root(Fraction(spread)) or math.nan if function.scale else 1.0
        return [float(mean) if function.center else 0.0, divisor]
    assert isinstance(function, Polynomial)
    a, b = [float(mean)], [math.sqrt(count)]
    for _ in range(function.width or 0):
        norm, moment = yield from sum_exactly(words, partial(_recurrence_sums, pieces, list(a), list(b)))
        if not norm or (len(b) > 1 and square_root(norm) < _COLLAPSED * b[1]):
            return [math.nan]  # there are no more different values than the degree
        a.append(a[0] + float(moment / norm))
        b.append(square_root(norm))
    return a[:-1] + b


def _exact(value: float) -> Fraction:
    if not math.isfinite(value):
        raise InputError("the values are too large for float64 arithmetic. Scale them down.")
    return Fraction(value)


def _moments(pieces: Pieces) -> tuple[Fraction, Fraction]:
    """Σx and Σx². Each piece is centred in floats and moved back in fractions, so no digits cancel later."""
    first = second = Fraction(0)
    for x in pieces():
        with np.errstate(all="ignore"):
            shifted = x - x[0]
            mean = Fraction(x[0]) + _exact(float(shifted.mean()))
            first += len(x) * mean
            second += len(x) * mean**2 + _exact(float(np.square(shifted - shifted.mean()).sum()))
    return first, second


def _recurrence_sums(pieces: Pieces, a: list[float], b: list[float]) -> tuple[Fraction, Fraction]:
    with np.errstate(all="ignore"):
        norm, moment = Polynomial.next_sums(pieces(), a, b)
    return _exact(norm), _exact(moment)


def square_root(value: Fraction) -> float:
    """Of a value that may itself be outside float64's range. It is infinite if the root is too."""
    half = (value.numerator.bit_length() - value.denominator.bit_length()) // 2
    return math.inf if half > 1022 else math.ldexp(math.sqrt(value / Fraction(4) ** half), half)
