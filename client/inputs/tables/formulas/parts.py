"""The tree of a compiled expression, for code that has to know what an expression does."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from orthofit.client.inputs.tables.table import Floats
from orthofit.common.errors import InputError

from .operations import Categories, as_numbers
from .stateful import StatefulFunction

Values = Mapping[str, Floats | Categories]
Compute = Callable[[Values], Any]


@dataclass
class StatefulCall:
    """A call such as center(x) in an expression, with the `state` that it learnt from the fitted rows."""

    function: StatefulFunction
    argument: "Part"
    state: list[float] = field(default_factory=list)

    def __call__(self, values: Values) -> Floats:
        return self.function.apply(as_numbers(self.argument(values)), self.state)

    def adopt(self, state: list[float]) -> None:
        """Take a state that has just been learnt."""
        if not self.function.accepts(state):
            raise InputError("its values are too large or too close together")
        self.state = state


@dataclass(frozen=True)
class Part:
    """An expression, or a piece of one. Call it with a chunk's values. Parts that are written alike are equal.

    `name` is "column", "constant", a function's name, or that of an operator's class in `ast`. `written` has the
    column's name, the constant, or a stateful function's settings, as text.
    """

    name: str
    operands: tuple["Part", ...]
    compute: Compute = field(compare=False)
    written: str = ""

    def __call__(self, values: Values) -> Any:
        return self.compute(values)

    def walk(self) -> Iterator["Part"]:
        """This part and all that it holds, the inner ones first."""
        for operand in self.operands:
            yield from operand.walk()
        yield self

    @cached_property
    def columns(self) -> tuple[str, ...]:
        inner = (name for operand in self.operands for name in operand.columns)
        return (self.written,) if self.name == "column" else tuple(dict.fromkeys(inner))

    @property
    def call(self) -> StatefulCall | None:
        return self.compute if isinstance(self.compute, StatefulCall) else None

    @property
    def width(self) -> int | None:
        """The number of columns that poly() or bs() makes, and None for anything else."""
        return self.call.function.width if self.call else None

    @cached_property
    def learns(self) -> bool:
        """Whether its values depend on the fitted rows as a whole, as those of center(x) do."""
        return bool(self.call and self.call.function.needs_rows) or any(each.learns for each in self.operands)
