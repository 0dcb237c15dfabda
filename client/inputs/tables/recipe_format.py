"""A recipe's JSON, as model files and key files hold it. The records' field names are the format.

`Recipe` imports this module only when it saves or loads, so that reading a table does not need pydantic.
"""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, Field, ValidationError

from orthofit.common.errors import InputError
from orthofit.common.limits import MAX_COLUMNS
from orthofit.common.records import Record, describe

from .cells.forms import ColumnKind
from .dictionary import ColumnRule, parse_dictionary
from .formulas.expression import Expression
from .formulas.terms import Factor, Term, column_names, term_width
from .names import NameFinder, quoted

# Version 2 added offsets, and 3 the dictionary, the filter and labels. A recipe is written in the oldest that holds it.
VERSION = 3


def _require(condition: bool, problem: str) -> None:
    if not condition:
        raise InputError(problem)


def _known_version(version: int) -> int:
    _require(1 <= version <= VERSION, "it comes from another version of orthofit")
    return version


def _distinct(levels: list[str]) -> list[str]:
    _require(0 < len(levels) == len(set(levels)), "levels are repeated or absent")
    return levels


T = TypeVar("T")
BoundedList = Annotated[list[T], Field(max_length=2 * MAX_COLUMNS)]
Levels = Annotated[BoundedList[str], AfterValidator(_distinct)]


class ColumnRecord(Record, extra="ignore"):
    """A column that the model reads from a table."""

    name: str
    kind: ColumnKind
    levels: Levels | None = None
    labels: dict[str, str] = Field(default_factory=dict)


class PlainFactorRecord(Record, extra="ignore"):
    """A factor that is a column as it stands."""

    column: str

    def to_factor(self, names: NameFinder, columns: dict[str, ColumnRecord]) -> Factor:
        expression = Expression(self.column, names, lookup=True)
        return Factor(expression, columns[expression.text].levels)


class ComputedFactorRecord(Record, extra="ignore"):
    """A factor that an expression computes. `state` holds what each of its stateful calls learnt, inner ones first."""

    expression: str
    state: BoundedList[list[Annotated[float, Field(ge=-1e308, le=1e308)]]]
    levels: Levels | None = None
    reference: int

    def to_factor(self, names: NameFinder, columns: dict[str, ColumnRecord]) -> Factor:
        expression = Expression(self.expression, names)
        misfit = f"the state of {quoted(expression.text)} does not fit it"
        _require(len(self.state) == len(expression.stateful_calls), misfit)
        for stateful, state in zip(expression.stateful_calls, self.state, strict=True):
            _require(stateful.function.accepts(state), misfit)
            stateful.state = state
        _require(self.levels is None or expression.width is None, f"{quoted(expression.text)} cannot have levels")
        _require(0 <= self.reference < len(self.levels or [""]), "a reference level is out of range")
        return Factor(expression, self.levels, self.reference)


class TermPartRecord(Record, extra="ignore"):
    """One factor of a term: its position in the list of factors, and whether it leaves out its reference level."""

    factor: int
    reduced: bool


class RecipeRecord(Record, extra="ignore"):
    """The whole recipe. The version comes first, so that it is the fault reported for a later format."""

    version: Annotated[int, AfterValidator(_known_version)]
    names: BoundedList[str]
    na: BoundedList[str]
    columns: BoundedList[ColumnRecord]
    factors: BoundedList[ComputedFactorRecord | PlainFactorRecord]
    terms: BoundedList[list[TermPartRecord]]
    offsets: BoundedList[ComputedFactorRecord | PlainFactorRecord] = Field(default_factory=list)
    dictionary: dict[str, Any] = Field(default_factory=dict)  # as its TOML file would have it, without a filter
    where: str | None = None
    flagged: dict[str, BoundedList[str]] = Field(default_factory=dict)  # those of each column's marks that --na gave

    def compile(self) -> tuple[list[Term], list[Factor]]:
        """Make the terms and the offsets, and check that the parts of the recipe agree with each other."""
        columns = {each.name: each for each in self.columns}
        _require(len(columns) == len(self.columns), "a column is listed twice")
        for each in self.columns:
            _require((each.kind == "text") == (each.levels is not None), "text columns, and no others, need levels")
        names = NameFinder(list(columns), "the recipe")
        factors = [each.to_factor(names, columns) for each in self.factors]
        terms = [_to_term(parts, factors) for parts in self.terms]
        _require(column_names(terms) == self.names, "its names do not match its terms")
        offsets = [each.to_factor(names, columns) for each in self.offsets]
        _require(all(each.levels is None and each.width(False) == 1 for each in offsets), "an offset is not a number")
        return terms, offsets


def _to_term(parts: list[TermPartRecord], factors: list[Factor]) -> Term:
    _require(all(0 <= part.factor < len(factors) for part in parts), "a term names an unknown factor")
    term = [(factors[part.factor], part.reduced) for part in parts]
    _require(0 < len(term) == len(dict(term)), "a term is empty or repeats a factor")
    _require(0 < term_width(term) <= MAX_COLUMNS, "a term makes no columns, or too many")
    return term


def _factor_record(factor: Factor) -> ComputedFactorRecord | PlainFactorRecord:
    expression = factor.expression
    if expression.lookup:
        return PlainFactorRecord(column=expression.text)
    text, state = expression.text, [stateful.state for stateful in expression.stateful_calls]
    return ComputedFactorRecord(expression=text, state=state, levels=factor.levels, reference=factor.reference)


def write_recipe(
    columns: list[ColumnRecord],
    terms: list[Term],
    offsets: Sequence[Factor],
    na: tuple[str, ...],
    rules: Mapping[str, ColumnRule],
    where: str | None,
) -> dict[str, Any]:
    """A recipe as JSON values. A factor that several terms share is listed once."""
    factors = dict.fromkeys(factor for term in terms for factor, _ in term)
    positions = {factor: position for position, factor in enumerate(factors)}
    parts = [[TermPartRecord(factor=positions[factor], reduced=reduced) for factor, reduced in term] for term in terms]
    names, records = column_names(terms), [_factor_record(factor) for factor in factors]
    version = 3 if rules or where or any(each.labels for each in columns) else 2 if offsets else 1
    record = RecipeRecord(
        version=version,
        names=names,
        na=list(na),
        columns=columns,
        factors=records,
        terms=parts,
        offsets=list(map(_factor_record, offsets)),
        dictionary={"columns": {name: rule.to_data() for name, rule in rules.items()}},
        where=where,
        flagged={name: list(rule.flagged) for name, rule in rules.items() if rule.flagged},
    )
    since_3: dict[str, Any] = {"dictionary": True, "where": True, "columns": {"__all__": {"labels"}}}
    left_out = {1: since_3 | {"offsets": True}, 2: since_3}.get(version, {})
    return record.model_dump(exclude=left_out if record.flagged else left_out | {"flagged": True})


def read_recipe(data: object) -> tuple[RecipeRecord, list[Term], list[Factor], Mapping[str, ColumnRule]]:
    """Validate parsed JSON, and return it with its terms, its offsets and its columns' rules."""
    try:
        record = RecipeRecord.model_validate(data)
        rules = parse_dictionary(record.dictionary).columns
        rules = {name: rule.with_flags(record.flagged.get(name, ())) for name, rule in rules.items()}
        return record, *record.compile(), rules
    except (ValidationError, InputError) as error:
        cause = describe(error) if isinstance(error, ValidationError) else error
        raise InputError(f"the model's recipe for reading tables is not valid: {cause}") from None
