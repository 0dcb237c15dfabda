"""Deciding from a ModelSpec which columns are the target, the weights, the offsets, the clusters and the terms."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from orthofit.client.inputs.tables.names import NameFinder, quoted
from orthofit.client.inputs.tables.options import ModelSpec
from orthofit.client.inputs.tables.table import Table
from orthofit.common.errors import InputError
from orthofit.common.limits import MAX_COLUMNS

from .expression import Expression
from .filters import parse_filter
from .formula import constants_named_like_columns, mentioned_names, parse_target, parse_terms, split_sides
from .survival import Survival, check_cox_terms, family_of, is_cox, parse_survival, split_strata, take_strata


@dataclass
class Roles:
    """The part that each column plays in the model.

    `products` has one list of factors for each term. `implied` are the columns that are in the model although the
    user did not name them. `nameless` are those that would have been, if the header gave them a name. `declared` are
    those that the user or the source marks as categorical. `offsets` are added to the linear predictor as they are.
    `labelled` are the declared columns that hold numeric codes too, which the model may use as numbers instead.
    `where` is the model's filter, and `own_where` the dictionary's. `event` is the user's word for the target's event.
    `owner` is the column that names the rows' owner, if a study has added one to the table.
    A Cox model has `survival`, whose event is the target, and may have the columns `strata`.
    """

    target: Expression
    weights: str | None
    products: list[list[Expression]]
    intercept: bool
    implied: set[str]
    nameless: list[str]
    declared: set[str]
    offsets: list[Expression]
    clusters: list[str]
    labelled: set[str]
    family: str
    where: Expression | None = None
    own_where: Expression | None = None
    event: str | None = None
    owner: str | None = None
    survival: Survival | None = None
    strata: list[str] = field(default_factory=list)

    def filters(self) -> list[Expression]:
        return [each for each in (self.own_where, self.where) if each]

    def filter_columns(self) -> list[str]:
        return list(dict.fromkeys(name for each in self.filters() for name in each.columns))

    def factors(self) -> list[Expression]:
        """Every factor of the terms, once each."""
        return list(dict.fromkeys(factor for product in self.products for factor in product))

    def expressions(self) -> list[Expression]:
        """All that is computed from the columns and enters a sum. A Cox model's times only order the rows."""
        return [self.target, *self.factors(), *self.offsets]

    def model_columns(self) -> list[str]:
        """Every column whose values the coefficients depend on, once each."""
        used = [name for expression in (*self.factors(), self.target, *self.offsets) for name in expression.columns]
        used += self.survival.time_columns if self.survival else []
        return list(dict.fromkeys(used + ([self.weights] if self.weights else [])))

    def groupings(self) -> list[str]:
        """The columns that say which rows belong together."""
        return list(dict.fromkeys(self.clusters + self.strata))

    def columns(self) -> list[str]:
        """Every column in which a row must have a value, once each."""
        return list(dict.fromkeys(self.model_columns() + self.groupings()))


def expected_names(spec: ModelSpec) -> list[str]:
    """The names that the user mentioned. The row that holds most of them is likely to be the header."""
    given = (spec.target, spec.weights, spec.offset, *spec.cluster, *spec.features, *spec.drop)
    return [name for name in (*given, *mentioned_names(spec.formula or "")) if name]


def check_spec(spec: ModelSpec) -> None:
    """Raise for the faults of a model that show without a table."""
    if spec.event is not None and spec.family != "binomial" and not is_cox(spec):
        raise InputError("--event names the outcome of a logistic fit, so it needs --family binomial")
    if spec.target is not None and is_cox(spec):
        raise InputError("Surv() names the outcome of a Cox model, so leave --target out")
    if spec.features and (spec.drop or spec.formula is not None):
        raise InputError(f"give either --features or {'--drop' if spec.drop else '--formula'}, not both")
    if spec.target is None and (spec.formula is None or not split_sides(spec.formula)[0]):
        if spec.formula and "~" in spec.formula and not spec.formula.lstrip().startswith("~"):
            raise InputError(
                f"cannot parse the formula {quoted(spec.formula)}: the brackets or quotes before its ~ do not match. "
                "Put `back quotes` around unusual names"
            )
        raise InputError('no target was given. Name it with --target, or in a formula such as "y ~ x"')


def assign_roles(table: Table, spec: ModelSpec, categorical: tuple[str, ...], names: NameFinder | None = None) -> Roles:
    """Match the user's model to the table's header. Without features or a formula, all other columns are features."""
    if not table.names:
        raise InputError(f"{table.label} is empty")
    check_spec(spec)
    names = names or table.finder()
    left, right = ("", "") if spec.formula is None else split_sides(spec.formula)
    survival = parse_survival(left, names) if is_cox(spec) else None
    target = survival.event if survival else find_target(spec, left, names)
    weights = None if spec.weights is None else names.find(spec.weights)
    offsets = [] if spec.offset is None else [Expression(spec.offset, names, lookup=True)]
    clusters = list(map(names.find, spec.cluster))

    taken = {*target.columns, weights, *clusters, *(each.text for each in offsets), *map(names.find, spec.drop)}
    taken.update(survival.time_columns if survival else ())
    taken.update(match for name in split_strata(right)[1] for match in names.matches(name))
    free = [name for name in table.names if name not in taken]
    others = [name for name in free if name not in table.unnamed]
    intercept, strata = spec.intercept, list[str]()
    if spec.formula is not None:
        products, in_formula = parse_terms(right, names, others)
        products, strata = take_strata(products, survival)
        intercept &= in_formula
        products, offsets = take_offsets(products, offsets)
    else:
        chosen = list(dict.fromkeys(map(names.find, spec.features))) or others
        if len(chosen) > MAX_COLUMNS:
            raise InputError(
                f"the model has {len(chosen):,} columns, and the limit is {MAX_COLUMNS:,}. "
                "Choose fewer with --features or --drop"
            )
        products = [[Expression(name, names, lookup=True)] for name in chosen]
    refuse_target_as_feature(target, products)
    refuse_double_roles(target, weights, offsets, clusters)
    if survival:
        check_cox_terms(survival, products, strata, intercept)

    named = {match for name in expected_names(spec) for match in names.matches(name)}
    implied = {name for product in products for factor in product for name in factor.columns} - named
    takes_all = bool(implied) or (spec.formula is None and not spec.features)
    nameless = [name for name in free if takes_all and name in table.unnamed and name not in named]
    asked = set(map(names.find, categorical))
    declared, labelled = (
        asked | table.declared_levels.keys(),
        (table.value_labels.keys() & table.declared_levels.keys()) - asked,
    )
    roles = Roles(
        target, weights, products, intercept, implied, nameless, declared, offsets, clusters, labelled, family_of(spec)
    )
    roles.event, roles.survival, roles.strata = spec.event, survival, strata
    roles.where = None if spec.where is None else parse_filter(spec.where, table.finder())
    if table.where is not None:
        roles.own_where = parse_filter(table.where, table.finder(), "the dictionary's where")
    used = set(roles.columns())
    for name in (name for name in constants_named_like_columns(right, names) if name not in used):
        table.note(f"{name} in a formula is about the intercept. To use the column of that name, write `{name}`")
    for name, original in table.repeats.items():
        if name in used or original in used:
            table.note(f"{table.label} has several columns named {quoted(original)}. A later one is {quoted(name)}")
    return roles


def take_offsets(
    products: list[list[Expression]], given: list[Expression]
) -> tuple[list[list[Expression]], list[Expression]]:
    """Move a formula's offset() terms to the offsets that are `given` already."""
    offsets = [product for product in products if any(factor.offset for factor in product)]
    for first, *others in offsets:
        if others:
            raise InputError("offset() has no coefficient, so it cannot be part of an interaction")
        if any(first.column == each.column for each in given):
            raise InputError(f"{quoted(first.text)} and --offset would add the same offset twice. Give one of them")
    return [product for product in products if product not in offsets], given + [product[0] for product in offsets]


def refuse_target_as_feature(target: Expression, products: list[list[Expression]]) -> None:
    if any([(each.lookup, each.text) for each in product] == [(target.lookup, target.text)] for product in products):
        raise InputError(f"{quoted(target.text)} is the target, so it cannot be a feature too")


def refuse_double_roles(
    target: Expression, weights: str | None, offsets: Sequence[Expression], clusters: Sequence[str]
) -> None:
    if weights is not None and weights == target.column:
        raise InputError(f"column {quoted(weights)} cannot be both the target and the weights")
    if target.column is not None and any(each.column == target.column for each in offsets):
        raise InputError(f"column {quoted(target.column)} cannot be both the target and the offset")
    if len(set(clusters)) < len(clusters):
        raise InputError(f"--cluster names {quoted(clusters[0])} twice")


def find_target(spec: ModelSpec, left: str, names: NameFinder) -> Expression:
    """`left` is the formula's left side, which may be empty."""
    if not left:
        assert spec.target is not None
        return Expression(spec.target, names, lookup=True)
    target = parse_target(left, names)
    if spec.target is not None and names.find(spec.target) not in target.columns:
        raise InputError(f"--target is {quoted(spec.target)}, but the formula's left side is {quoted(left)}")
    return target
