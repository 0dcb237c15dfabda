"""What the guards say. A refusal's reason goes to all seats, so it names a term and a way out, and no level or value.

Its detail, and a warning, are for the seat's own user, and speak only of that seat's rows.
"""

from collections.abc import Iterable
from itertools import islice

from orthofit.client.inputs.tables.names import listed, quoted
from orthofit.client.studies.protocol.requests import Refusal

from .cells import ROWS_PER_COEFFICIENT, Cell
from .classify import Classification
from .review import Outliers

_RARE_WAY_OUT = "Merge or leave out what is rare, or agree on a lower --min-cell, in a new study."
_SHOWN_ROWS = 5


def _rows(outliers: Outliers, label: str) -> str:
    shown, more = ", ".join(map(str, sorted(outliers.rows)[:_SHOWN_ROWS])), len(outliers.rows) - _SHOWN_ROWS
    return f"row{'s' * (len(outliers.rows) > 1)} {shown}{f' and {more:,} more' * (more > 0)} of {label}"


def too_few_rows(coefficients: int) -> Refusal:
    each = "the coefficient" if coefficients == 1 else f"each of the {coefficients} coefficients"
    return Refusal(
        f"with one owner left out, the others have fewer than {ROWS_PER_COEFFICIENT} rows for {each}, so the sums "
        "would tell that owner too much about them. "
        "Fit fewer columns or add owners, in a new study. Any --where must leave enough rows at two owners or more, so "
        "check how its words are spelt."
    )


def _own_rare(cells: Iterable[Cell], what: str = "rows") -> str:
    levels = [cell.levels for cell in islice(cells, _SHOWN_ROWS) if cell.levels]
    return f"(You have few {what} where {'; and where '.join(levels)}.)" if levels else ""


def thin_cell(term: str, min_cell: int, own_thin: Iterable[Cell] = ()) -> Refusal:
    """The detail has the seat's `own_thin` cells of that term, whether or not they are the cause."""
    return Refusal(
        f"with one owner left out, fewer than {min_cell} rows stand apart from the rest in {quoted(term)}, so the sums "
        f"would show that owner their records. {_RARE_WAY_OUT}",
        _own_rare(cell for cell in own_thin if cell.term == term),
    )


def few_events(event: str, min_cell: int) -> Refusal:
    return Refusal(
        f"with one owner left out, there are fewer than {min_cell} events in {quoted(event)}, so the sums would show "
        "that owner their records. Use more rows, or agree on a lower --min-cell, in a new study."
    )


def thin_events(term: str, min_cell: int, own_thin: Iterable[Cell]) -> Refusal:
    return Refusal(
        f"with one owner left out, fewer than {min_cell} events stand apart from the rest in {quoted(term)}, so the "
        f"sums would show that owner their records. {_RARE_WAY_OUT}",
        _own_rare((cell for cell in own_thin if cell.term == term), "events"),
    )


def few_risk_sets(min_cell: int) -> Refusal:
    return Refusal(
        f"with one owner left out, there are fewer than {min_cell} risk sets, that is, event times at which several "
        "rows of one stratum are at risk. The sums would show that owner who was at risk then. Use finer times, fewer "
        "strata or more rows, in a new study."
    )


def thin_filter(where: str, min_cell: int) -> Refusal:
    return Refusal(
        f"with one owner left out, --where {quoted(where)} sets fewer than {min_cell} rows apart from the rest, so the "
        "difference from a fit of all rows would show that owner their records. Choose another condition, or have "
        "each owner leave such rows out with the `where` of its dictionary, in a new study."
    )


def thin_own_cell(cell: Cell, min_cell: int) -> Refusal:
    return Refusal(
        f"fewer than {min_cell} of its rows stand apart from the rest in {quoted(cell.term)}, so the sums could give "
        f"their records away. {_RARE_WAY_OUT}",
        _own_rare([cell]),
    )


def thin_matched_cell(cell: Cell, min_cell: int) -> Refusal:
    return Refusal(
        f"fewer than {min_cell} of the matched rows stand apart from the rest in its {quoted(cell.term)}, so the fit "
        f"would give their records away. {_RARE_WAY_OUT}",
        _own_rare([cell]),
    )


def few_clusters(column: str, min_cell: int) -> Refusal:
    return Refusal(
        f"with one owner left out, {quoted(column)} makes fewer than {min_cell} clusters, so that owner could work "
        "out the sums of single clusters. Choose smaller clusters, or a lower --min-cell, in a new study."
    )


def _outlier(reason: str, outliers: Outliers, label: str) -> Refusal:
    return Refusal(reason, f"(Here that is {_rows(outliers, label)}.)")


def _own_outlier(way_out: str, outliers: Outliers, label: str) -> Refusal:
    reason = f"one of its rows stands out in {quoted(outliers.term)}, so the sums could give that record away."
    return _outlier(f"{reason} {way_out}, or leave such rows out, in a new study.", outliers, label)


def free_form_outlier(outliers: Outliers, model: Classification, label: str) -> Refusal:
    way_out = (
        f"The model is free-form because of {listed(model.free_form, 3)}, so each owner's own rows must hide each "
        "other, and very few rows cannot. Use plain terms"
    )
    return _own_outlier(way_out, outliers, label)


def curve_outlier(outliers: Outliers, label: str) -> Refusal:
    return _own_outlier("Use fewer powers, knots or other functions of that column", outliers, label)


def offset_outlier(outliers: Outliers, label: str) -> Refusal:
    way_out = (
        "An offset weighs the rows, and this one gives that row nearly all the weight. Check that it is a logarithm"
    )
    return _own_outlier(way_out, outliers, label)


def uncovered_curve(term: str) -> Refusal:
    return Refusal(
        f"some owner has so few rows that {quoted(term)} could single one out, and it would take two larger owners to "
        "prevent that. Use fewer powers, knots or other functions of that column, or add owners, in a new study."
    )


def matched_outlier(outliers: Outliers, label: str) -> Refusal:
    return _outlier(
        f"one of the matched rows stands out in its {quoted(outliers.term)}, alone or with its other columns, so the "
        "fit would give that person's record at the other owners away. Leave that term or such rows out, in a new "
        "study.",
        outliers,
        label,
    )


def plain_outlier(outliers: Outliers, label: str) -> str:
    verb = "stand" if len(outliers.rows) > 1 else "stands"
    return (
        f"{_rows(outliers, label)} {verb} out from your other rows in {quoted(outliers.term)}, alone or with other "
        "terms. Unless other owners have such rows too, the sums can give that person's values away. If you do not "
        "want that, correct or remove the row first."
    )


def weighted_outlier(outliers: Outliers, label: str) -> str:
    verb = "stand" if len(outliers.rows) > 1 else "stands"
    return (
        f"{_rows(outliers, label)} {verb} out from your other rows in {outliers.term}, which could not be known "
        "before the fit. Unless other owners have such rows too, the sums that your seat sends can give that "
        "person's values away."
    )
