"""The rows that an analysis reaches, in words that any site can apply to its table. A network's ledger keeps them.

A set of rows is described by conditions in the language of `--where`, and never by row numbers. So it means the same
at every site, and can be found again in a table that has changed.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from orthofit.client.inputs.tables.formulas.expression import Expression, spell
from orthofit.client.inputs.tables.formulas.parts import Part
from orthofit.client.inputs.tables.names import listed
from orthofit.client.studies.protocol.requests import Program
from orthofit.common.records import Record

from .cells import compared_numbers
from .classify import bare, is_bare, is_simple_cut

_SIGNS = dict(
    zip(
        "Eq NotEq Lt LtE Gt GtE In NotIn Add Sub Mult Div FloorDiv Mod Pow And BitAnd Or BitOr".split(),  # noqa: SIM905
        "==,!=,<,<=,>,>=,in,not in,+,-,*,/,//,%,**,and,and,or,or".split(","),  # noqa: SIM905
        strict=True,
    )
)
_PREFIXES = {"USub": "-", "UAdd": "+", "Not": "not ", "Invert": "not "}


class RowSet(Record):
    """The rows that meet all `conditions`, and have a value in each column that the set `needs`.

    With `alone`, an answer shows each site's part of the set apart from the others'. Of a set that is `counted`, it
    shows only the number of rows.
    """

    conditions: list[str]
    needs: list[str]
    alone: bool
    counted: bool = False

    @property
    def key(self) -> tuple[object, ...]:
        return tuple(self.conditions), tuple(self.needs), self.alone, self.counted

    def describe(self, beside: "RowSet", with_needs: bool) -> str:
        """`with_needs`, it names the columns that it needs and that the set `beside` it does not."""
        joined = [f"({each})" if " or " in each and len(self.conditions) > 1 else each for each in self.conditions]
        words = f"the rows where {' and '.join(joined)}" if joined else "all rows"
        more = [name for name in self.needs if name not in beside.needs]
        return words + f", if they have {listed(more, 4)}" * bool(more and with_needs)


@dataclass
class Reach:
    """The `sets` over which an analysis releases sums, all within the filter `where`, of which the first is the whole.

    `cuts` has, for each column of numbers, the bounds b at which it parts the rows below b from the others. `labels`
    has the words that some sites have for a column's codes, by code, and `spellings` the one spelling that all use for
    each of some levels. Only `passing` differs between sites: it counts this site's rows that pass the filter.

    An analysis whose bounds lie on a grid with this `step` tells how many rows of each set lie between each two.
    """

    where: Expression | None = None
    alone: bool = False
    labels: dict[str, dict[str, str]] = field(default_factory=dict)
    spellings: dict[str, dict[str, str]] = field(default_factory=dict)
    passing: int = 0
    sets: list[RowSet] = field(default_factory=list)
    cuts: dict[str, set[float]] = field(default_factory=dict)
    step: float | None = None

    def __post_init__(self) -> None:
        self._filter = list(map(render, _conjuncts(self.where.part))) if self.where else []
        self.add_cuts(self.where.part.walk() if self.where else ())

    def filtered(self) -> RowSet:
        return RowSet(conditions=self._filter, needs=[], alone=self.alone)

    def add_set(self, conditions: Iterable[str], needs: Iterable[str], counted: bool = False) -> None:
        own = sorted({*self._filter, *conditions})
        self.sets.append(RowSet(conditions=own, needs=sorted(set(needs)), alone=self.alone, counted=counted))

    def add_bounds(self, column: str, bounds: Iterable[float]) -> None:
        self.cuts.setdefault(column, set()).update(bounds)

    def add_cuts(self, parts: Iterable[Part]) -> None:
        """Those of these parts that compare a column with a number, or that put a spline's knots on one."""
        for part in parts:
            if is_simple_cut(part):
                self.add_bounds(part.columns[0], _bounds(part))
            elif part.name == "bs" and part.call and is_bare(part.operands[0]):
                self.add_bounds(part.columns[0], part.call.state[1:-1])


class Oversight(Protocol):
    """What stands in for a site's owner where nobody is asked. Either method may end the analysis with a refusal."""

    def admit(self, reach: Reach) -> Program[None]:
        """Call it once, after the check of the cells and before any sum that depends on a value."""

    def weigh_outlier(self, warning: str) -> None:
        """Call it where a study would warn its owner that one of its rows stands out."""


def above(value: float) -> float:
    """The bound below which are the rows with `value` or less."""
    return math.nextafter(value, math.inf)


def _bounds(cut: Part) -> Iterator[float]:
    is_flipped = not cut.operands[0].columns
    for value in compared_numbers(cut):
        if cut.name in ("Lt", "GtE", "LtE", "Gt"):
            yield value if (cut.name in ("Lt", "GtE")) != is_flipped else above(value)
        else:
            yield from (value, above(value))


def _conjuncts(part: Part) -> Iterator[Part]:
    part = bare(part)
    yield from (each for inner in part.operands for each in _conjuncts(inner)) if part.name == "And" else [part]


def render(part: Part, inner: bool = False) -> str:
    """A part that needs no learnt state, as text that is the same however it was typed."""
    part = bare(part)
    if not part.operands:
        text = spell(part.written) if part.name == "column" else part.written
        return f"({text})" if inner and text.startswith("-") else text
    if part.name not in _SIGNS and part.name not in _PREFIXES:
        return f"{part.name}({', '.join(map(render, part.operands))})"
    operands = [render(each, inner=True) for each in part.operands]
    text = f" {_SIGNS[part.name]} ".join(operands) if part.name in _SIGNS else _PREFIXES[part.name] + operands[0]
    return f"({text})" if inner else text


def is_one_of(column: str, levels: Sequence[str]) -> str:
    return f"{spell(column)} == {levels[0]!r}" if len(levels) == 1 else f"{spell(column)} in {list(levels)!r}"


def negated(condition: str) -> str:
    return f"not ({condition})"
