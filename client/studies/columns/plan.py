"""What all seats conclude from each other's first messages, before any part is encoded.

Each seat has the same messages, so each comes to the same plan or to the same refusal.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from orthofit.client.encoding.keystream import Keystream
from orthofit.client.encoding.options import default_block_count
from orthofit.client.encoding.transforms import Mix
from orthofit.client.inputs.problem import too_few_rows
from orthofit.client.inputs.tables.names import as_argument, fold, listed, quoted
from orthofit.client.studies.guards.cells import ROWS_PER_COEFFICIENT
from orthofit.client.studies.protocol.requests import Refusal
from orthofit.common import limits
from orthofit.common.records import Record

from .choice import NO_SPANNING, InvitedModel, same_target
from .site import Hello

LIKELY_CAUSES = (
    "Identifiers are compared as text. Likely causes are leading zeros that one table has lost, letter case, a prefix "
    "or hyphens that only one table has, or --id naming the wrong column."
)
FIRST_TEST_ROWS = 1100

_FEW_BLOCKS = 4  # the fewest for which the default quorum can leave one out
_TEST_VALUES = 4
_SAME_TRANSFORM = 1e-9


class Greeting(Record):
    """A seat's first message. `mixed` is from `try_transform`, for `FIRST_TEST_ROWS` rows."""

    hello: Hello
    mixed: list[float]


class Offer(Record):
    """What a seat would bring: each of its terms, with the number of columns that it makes on the matched rows."""

    terms: dict[str, int]


class Matched(Record):
    """What a seat makes of the matched rows: their number and digest, and its design's number of columns on them."""

    rows: int
    digest: bytes
    columns: int
    mixed: list[float]


def try_transform(stream: Keystream, rows: int) -> list[float]:
    """A few numbers, each about 1 in size, that depend on every entry of Π for `rows` rows.

    They are the products of fixed vectors of signs with Π of one such vector.
    """
    signs = Keystream(b"a test of the row transform")
    mixed = Mix(rows, stream.branch("rows")).apply(signs.signs(rows)[:, None])[:, 0]
    return [float((signs.signs(rows) * mixed).sum()) / rows**0.5 for _ in range(_TEST_VALUES)]


def _check_transforms(owners: Sequence[str], mixed: list[list[float]]) -> None:
    for owner, values in zip(owners, mixed, strict=True):
        if len(values) != len(mixed[0]) or not np.allclose(values, mixed[0], rtol=0, atol=_SAME_TRANSFORM):
            raise Refusal(
                f"{owner} and {owners[0]} compute different row transforms, so their columns could not be fitted "
                "together. No part has been uploaded. Install the same version of orthofit, and create a new study."
            )


@dataclass(frozen=True)
class Plan:
    """`holder` is the target's seat. `renames` has each seat's new names for columns that another uses too."""

    holder: int
    target: str
    intercept: bool
    ridge: float
    min_cell: int
    renames: list[dict[str, str]]


def make_plan(invited: InvitedModel, owners: Sequence[str], greetings: list[Greeting]) -> Plan:
    _check_transforms(owners, [each.mixed for each in greetings])
    hellos = [each.hello for each in greetings]
    holder = _find_holder(invited, owners, hellos)
    for name in invited.named:
        if not any(name in hello.has for hello in hellos):
            raise Refusal(f"no owner has the column {quoted(name)}, which the invitation names.")
    for term, columns in invited.terms.items():
        if not any(set(columns) <= set(hello.has) for hello in hellos):
            raise Refusal(f"the term {quoted(term)} spans owners. {NO_SPANNING}.")
    target, min_cell = hellos[holder - 1].target, max(hello.min_cell for hello in hellos)
    for owner, hello in zip(owners, hellos, strict=True):
        if hello.target and not same_target(hello.target, target):
            raise Refusal(
                f"the formula of {owner} has the target {quoted(hello.target)}, "
                f"but {owners[holder - 1]} holds {quoted(target)}."
            )
    return Plan(holder, target, invited.intercept, float(invited.model.ridge), min_cell, _tell_apart(owners, hellos))


def _find_holder(invited: InvitedModel, owners: Sequence[str], hellos: list[Hello]) -> int:
    seats, columns = [seat for seat, hello in enumerate(hellos, 1) if hello.holds_target], invited.target_columns
    if not seats:
        raise Refusal(f"no owner holds the target. One of them must have {listed(columns)}.")
    if len(seats) > 1:
        raise Refusal(
            f"{' and '.join(owners[seat - 1] for seat in seats)} each hold the target. In a new study, all but one "
            f"of them must join with --drop {as_argument(columns[0])}."
        )
    return seats[0]


def _tell_apart(owners: Sequence[str], hellos: list[Hello]) -> list[dict[str, str]]:
    """Names that differ only in case count as one, as they do wherever a column is looked up."""
    users = Counter(name for hello in hellos for name in set(map(fold, hello.columns)))
    taken, renames = {name for hello in hellos for name in hello.columns}, []
    for owner, hello in zip(owners, hellos, strict=True):
        new = {name: f"{owner}.{name}" for name in hello.columns if users[fold(name)] > 1}
        for name in new:
            while new[name] in taken:
                new[name] += "_"
            taken.add(new[name])
        renames.append(new)
    return renames


@dataclass(frozen=True)
class Shape:
    """The joint problem: its matched `rows`, and the number of design columns at each seat."""

    rows: int
    columns: list[int]
    ridge: float

    @property
    def standard_rows(self) -> int:
        """Ridge adds a row for each column of every seat."""
        return self.rows + (sum(self.columns) if self.ridge else 0)

    @property
    def _is_small(self) -> bool:
        """Whether its time goes into requests, and not into bytes or arithmetic."""
        return 8 * self.standard_rows * (sum(self.columns) + 1) <= limits.MAX_UNCUT_BYTES

    @property
    def blocks(self) -> int:
        usual = default_block_count(self.standard_rows, sum(self.columns) + 1)
        return min(usual, _FEW_BLOCKS) if self._is_small else usual

    @property
    def part_blocks(self) -> int:
        """A small part goes up in one piece, and the master cuts it."""
        return 1 if self._is_small else self.blocks


def settle_shape(plan: Plan, owners: Sequence[str], matched: list[Matched]) -> Shape:
    if len({(each.rows, each.digest) for each in matched}) > 1:
        raise Refusal("the master has told the seats of different matches. Do not trust it.")
    _check_transforms(owners, [each.mixed for each in matched])
    shape = Shape(matched[0].rows, [each.columns for each in matched], plan.ridge)
    coefficients = sum(shape.columns) + plan.intercept
    if sum(shape.columns) > limits.MAX_STUDY_COLUMNS:
        raise Refusal(f"the model has {sum(shape.columns):,} columns, and the limit is {limits.MAX_STUDY_COLUMNS:,}.")
    if plan.min_cell and shape.rows < ROWS_PER_COEFFICIENT * coefficients:
        raise Refusal(
            f"{shape.rows:,} rows matched, which is fewer than {ROWS_PER_COEFFICIENT} for each of the {coefficients} "
            "coefficients, so the fit would tell too much about them. If that is all there are, fit fewer columns, or "
            f"agree on --min-cell 0, in a new study. {LIKELY_CAUSES}"
        )
    if shape.rows < coefficients and not plan.ridge:
        raise Refusal(f"once matched, {too_few_rows(shape.rows, coefficients)} {LIKELY_CAUSES}")
    return shape
