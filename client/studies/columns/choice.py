"""Which part of a study's model falls to one owner.

An owner may choose its own features or formula. If it does not, it takes those of the invitation's terms whose columns
it has, and if the invitation lists none, all its columns.
"""

from dataclasses import dataclass

from orthofit.client.inputs.choices import refuse_offset_by_columns
from orthofit.client.inputs.tables import ModelSpec
from orthofit.client.inputs.tables.formulas.expression import Expression
from orthofit.client.inputs.tables.formulas.formula import bare_names, parse_target, parse_terms, split_sides
from orthofit.client.inputs.tables.formulas.roles import (
    Roles,
    assign_roles,
    check_spec,
    find_target,
    refuse_target_as_feature,
)
from orthofit.client.inputs.tables.names import LenientFinder, MissingNameError, NameFinder, fold, quoted
from orthofit.client.inputs.tables.table import Table
from orthofit.client.stored.invitation import StudyModel
from orthofit.common.errors import InputError

NO_SPANNING = (
    "A term can use the columns of one owner only, since otherwise each row's values would pass between owners"
)

_NO_COLUMN = " "  # a table's names are trimmed, so none has this one


@dataclass(frozen=True)
class OwnChoice:
    """What an owner says of its own table when it joins. Each field is the flag of the same name."""

    id: str | None = None
    features: tuple[str, ...] = ()
    drop: tuple[str, ...] = ()
    formula: str | None = None
    where: str | None = None

    def spec(self) -> ModelSpec:
        return ModelSpec(self.id or _NO_COLUMN, self.features, self.drop, self.formula)


def same_target(first: str, second: str) -> bool:
    return fold(first).replace(" ", "").replace("`", "") == fold(second).replace(" ", "").replace("`", "")


class InvitedModel:
    """An invitation's model, as far as it can be understood without a table.

    `terms` has the columns of each term that it spells out, and `named` every column that it mentions.
    """

    def __init__(self, model: StudyModel) -> None:
        self.model, self.intercept = model, model.intercept
        self.right: str | None
        self.left, self.right = ("", None) if model.formula is None else split_sides(model.formula)
        self.target_columns = _target_columns(self.left) if self.left else [model.target or ""]
        self.terms = {name: [name] for name in model.features}
        if self.right is not None:
            products, has_intercept = parse_terms(self.right, LenientFinder(), [])
            _refuse_offsets(products)
            self.intercept &= has_intercept
            self.terms = {_term_text(each): _term_columns(each) for each in products}
            self._refuse_products_of_all(self.right)
        # The fingerprints in stored journals depend on this order.
        in_terms = [*reversed(bare_names(self.right or "")), *(name for each in self.terms.values() for name in each)]
        self.named = list(
            dict.fromkeys([*self.target_columns, *model.features, *in_terms, *model.drop, *model.categorical])
        )

    @staticmethod
    def _refuse_products_of_all(right: str) -> None:
        stand_ins = ["__one_owner__", "__another__"]
        for product in parse_terms(right, LenientFinder(), stand_ins)[0]:
            if len(product) > 1 and not set(stand_ins).isdisjoint(_term_columns(product)):
                raise InputError(f'the formula has interactions with ".", which span owners. {NO_SPANNING}.')


def _refuse_offsets(products: list[list[Expression]]) -> None:
    if any(factor.offset for product in products for factor in product):
        raise refuse_offset_by_columns()


def _target_columns(left: str) -> list[str]:
    try:
        return parse_target(left, LenientFinder()).columns
    except InputError:  # it may be an unusual name, which its holder's table will show
        return [left]


def _term_text(product: list[Expression]) -> str:
    return ":".join(factor.text for factor in product)


def _term_columns(product: list[Expression]) -> list[str]:
    return [name for factor in product for name in factor.columns]


@dataclass(frozen=True)
class OwnModel:
    """An owner's share of the model. Unless it `holds_target`, the identifier stands in as the target of `roles`.

    `expected_target` is the target as this owner holds it or has written it, and empty if neither.
    """

    identifier: str
    roles: Roles
    holds_target: bool
    expected_target: str


def choose_own_model(
    table: Table,
    invited: InvitedModel,
    choice: OwnChoice,
    categorical: tuple[str, ...],
    identifier: str,
    parts: list[str],
) -> OwnModel:
    """`categorical` has the columns that this owner itself declares so. The `identifier` is made of `parts`."""
    check_spec(choice.spec())
    names, model = table.finder(), invited.model
    dropped = set(map(names.find, choice.drop))
    own_left, right = _check_own_formula(names, invited, choice.formula)
    features = tuple(map(names.find, choice.features))
    chooses = bool(features) or right is not None
    if not chooses:
        features, right = tuple(model.features), invited.right

    left_out = () if features else (identifier, *parts, *dropped, *model.drop, *invited.target_columns)
    spec = ModelSpec(_NO_COLUMN, features, left_out, None if right is None else f"~ {right}", where=choice.where)
    declared = (*model.categorical, *map(names.find, categorical))
    roles = assign_roles(table, spec, declared, LenientFinder(table.names, table.label))
    usable = set(table.names) - (set() if chooses else dropped)
    roles.products = [product for product in roles.products if usable.issuperset(_term_columns(product))]
    # Without features, the intercept decides no coding, and only keeps the design from being empty.
    roles.intercept = invited.intercept or not roles.products

    holds_target = all(names.matches(name) and names.find(name) not in dropped for name in invited.target_columns)
    if holds_target:
        roles.target = find_target(model.spec(), own_left or invited.left, names)
        refuse_target_as_feature(roles.target, roles.products)
    if identifier in roles.columns():
        raise InputError(f"{quoted(identifier)} is the identifier, so it cannot be in the model too")
    if identifier in roles.filter_columns():
        raise InputError(f"{quoted(identifier)} is the identifier, so rows cannot be chosen by it")
    if not holds_target:
        roles.target = Expression(identifier, names, lookup=True)
    return OwnModel(identifier, roles, holds_target, roles.target.text if holds_target else own_left)


def _sentence(error: InputError) -> str:
    return str(error) + "." * (not str(error).endswith("?"))


def _check_own_formula(names: NameFinder, invited: InvitedModel, formula: str | None) -> tuple[str, str | None]:
    """Return its two sides."""
    if formula is None:
        return "", None
    left, right = split_sides(formula)
    if left and invited.left and not same_target(left, invited.left):
        raise InputError(
            f"the study's target is {quoted(invited.left)}, and not {quoted(left)}. Leave the left side out."
        )
    try:
        products, has_intercept = parse_terms(right, names, [])
    except MissingNameError as error:
        raise InputError(f"{_sentence(error)} {NO_SPANNING}.") from None
    _refuse_offsets(products)
    if invited.intercept and not has_intercept:
        raise InputError("the study has an intercept, and one owner's formula cannot take it out")
    return left, right
