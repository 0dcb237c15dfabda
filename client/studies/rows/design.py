"""The same design at every site, each with its own rows. Rules that look at a whole table look at the pooled one."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from orthofit.client.inputs.tables.cells.levels import level_name, ordered
from orthofit.client.inputs.tables.cells.scan import Scan
from orthofit.client.inputs.tables.design import Design, WholeTable, leave_out_empty_columns, no_complete_rows
from orthofit.client.inputs.tables.follow_up import find_event, settle_event
from orthofit.client.inputs.tables.formulas.expression import Expression
from orthofit.client.inputs.tables.formulas.roles import Roles, assign_roles
from orthofit.client.inputs.tables.formulas.terms import Factor, code_terms, term_width
from orthofit.client.inputs.tables.learning import make_factor
from orthofit.client.inputs.tables.names import NameFinder
from orthofit.client.inputs.tables.target import ZERO_AND_ONE, tally_target
from orthofit.client.studies.codings.agreement import Codings, pooled_labels, pooled_order
from orthofit.client.studies.guards.cells import MOST_CELLS, counted_rows
from orthofit.client.studies.guards.classify import classify
from orthofit.client.studies.protocol import integers
from orthofit.client.studies.protocol.requests import Program, Refusal, agree, refusing, secure_sum
from orthofit.common import limits

from . import earlier_guards
from .columns import PooledHeader, unite_columns
from .guards import OwnCells, Sentry, SiteModel, check_cells
from .hello import CodedHello, GuardedHello, Hello
from .levels import NONE_PASSES, PooledLevels
from .owner_column import OWNER, with_main_effect
from .reach import model_reach
from .reconciling import Reconciled
from .site import Site
from .site_rows import SiteRows
from .stateful import learn_states


@dataclass(frozen=True)
class PooledDesign:
    """`design` has this site's rows and the pooled counts. The counts here are of rows with a positive weight."""

    design: Design
    min_cell: int  # the strictest seat's
    rows: int
    own_rows: int
    notes: list[str]
    seats: int
    version: int  # the invitation's, which settles the steps
    sentry: Sentry
    cells: OwnCells | None = None  # if the seats have checked them together

    @property
    def sums_likelihood(self) -> bool:
        """Whether the study takes the sums that only the log-likelihood needs."""
        return self.version >= 3

    @property
    def checks_at_recipient(self) -> bool:
        """Whether the study has the sums and the go-aheads of `earlier_guards`."""
        return bool(self.min_cell) and self.version < 4


def _common_pairs(codings: Mapping[str, Codings]) -> dict[str, list[str]]:
    """The columns of numbers that have two common values wherever they have any, with those values."""
    pairs = {name: ordered({value for own in each.values() for value in own.pair}) for name, each in codings.items()}
    return {name: values for name, values in pairs.items() if len(values) == 2}


class DesignBuilder:
    """Takes seat `number` from the hellos to its `PooledDesign`. From version 5 on, those have been `agreed` on."""

    def __init__(
        self, site: Site, owners: Sequence[str], number: int, hellos: Sequence[Hello], agreed: Reconciled | None
    ) -> None:
        hellos = agreed.hellos if agreed else hellos
        self._site, self._owners, self._number, self._hellos = site, owners, number, hellos
        self._min_cell = max(hello.min_cell for hello in hellos)
        self._columns = columns = unite_columns(owners, hellos)
        self._header = PooledHeader(hellos[0].header)
        self._roles = self._assign_roles()
        self._pooled_names = {column.at_seats[number - 1].name: name for name, column in columns.items()}
        parsers = {self._pooled_names[name]: parser for name, parser in site.scan.columns.items()}
        self._rows = SiteRows(Scan(parsers, site.scan.spill, site.scan.height), self._roles.columns())
        self._describe_table(agreed)
        self._pairs = _common_pairs(agreed.codings) if agreed else {}
        self._spellings = agreed.spellings if agreed else {}
        self._kinds = {name: column.kind or "number" for name, column in columns.items()}
        self._levels = PooledLevels(site, number - 1, hellos, columns, self._rows, self._roles.declared)

    def _assign_roles(self) -> Roles:
        model, columns, header = self._site.model, self._columns, self._header
        finder = NameFinder(header.names, header.label)
        spec = replace(model.spec(), drop=tuple(name for name in model.drop if finder.matches(name)))
        declared = [name for name, column in columns.items() if any(each.declared for each in column.at_seats)]
        adds_owner = self._site.roles.owner is not None
        roles = assign_roles(header, with_main_effect(spec) if adds_owner else spec, tuple(declared))
        roles.owner = OWNER if adds_owner else None
        leave_out_empty_columns(header, [name for name, column in columns.items() if column.kind is None], roles)
        return roles

    def _describe_table(self, agreed: Reconciled | None) -> None:
        """Give the pooled table the sites' labels and order, and for its recipe this site's way of reading."""
        header, table = self._header, self._site.table
        header.na = table.na
        header.rules = {
            self._pooled_names[name]: rule for name, rule in table.rules.items() if name in self._pooled_names
        }
        header.notes += agreed.notes if agreed else ()
        for name, codings in agreed.codings.items() if agreed else ():
            if name != self._roles.owner:
                header.declared_levels[name] = pooled_order(codings)
                header.value_labels[name] = {float(code): label for code, label in pooled_labels(codings).items()}

    def build(self, notify: Callable[[str], None], checks_own_rows: bool) -> Program[PooledDesign]:
        site, roles, rows = self._site, self._roles, self._rows
        if site.model.owner_effects and not roles.owner:
            self._add_owner_column()
        kind, label, seats = classify(roles), site.table.label, len(self._owners)
        cells = None
        if self._min_cell and site.version >= 4:
            self._levels.set_provisionally(self._header)
            factors, coefficients = self._make_factors()
            covers = {self._pooled_names[name]: cover for name, cover in site.verdict.covers.items()}
            model = SiteModel(rows, roles, kind, factors, label, self._find_event(factors))
            two_valued, filter_cells = self._two_valued(), site.filter_cells
            cells = yield from check_cells(
                model, two_valued, self._pairs, covers, filter_cells, coefficients, self._min_cell, seats
            )
        yield from self._levels.settle(self._header)
        if roles.where:
            # An event keeps both its levels. If a filter left only the 1s of R's 1 and 2, they would pass for events.
            factors = self._make_factors()[0]
            yield from self._levels.drop_absent(factors[each] for each in factors if not self._is_event(each))
        factors, coefficients = self._make_factors()
        if site.oversight:
            reach = model_reach(SiteModel(rows, roles, kind, factors, label), self._pairs, site.model.owner_effects)
            reach.spellings, reach.passing = self._spellings, site.scan.height
            yield from site.oversight.admit(reach)
        (height, used, weighted), missing, tally, own_rows = yield from self._pool_counts(factors, coefficients)

        warned = bool(site.verdict.warning)

        def warn_once(warning: str) -> None:
            nonlocal warned
            if site.oversight:
                site.oversight.weigh_outlier(warning)
            if not warned:
                notify(warning)
            warned = True

        own_min_cell = self._min_cell * bool(checks_own_rows and site.hello.min_cell)
        sentry = Sentry(SiteModel(rows, roles, kind, factors, label), own_min_cell, warn_once)
        yield from learn_states(factors, rows, label, used, sentry.before_state)
        if roles.survival:
            with refusing():  # on a copy, since the design will settle it again
                settle_event(replace(factors[roles.target]), roles, self._header, tally, missing)
        self._header.label = label  # from here on, an error is about this site's own rows
        whole = WholeTable(used, height - used, missing, self._kinds, factors, tally, event_by_order=site.version < 5)
        design = Design(self._header, rows, roles, whole)
        return PooledDesign(
            design, self._min_cell, weighted, own_rows, self._header.notes, seats, site.version, sentry, cells
        )

    def _make_factors(self) -> tuple[dict[Expression, Factor], int]:
        """Also returns the number of coefficients."""
        roles = self._roles
        factors = {each: self._make_factor(each) for each in roles.expressions()}
        products = [[factors[each] for each in product] for product in roles.products]
        coefficients = roles.intercept + sum(map(term_width, code_terms(products, roles.intercept)))
        if coefficients > limits.MAX_STUDY_COLUMNS:
            raise Refusal(
                f"the model has {coefficients:,} coefficients, and a study's limit is {limits.MAX_STUDY_COLUMNS:,}."
            )
        return factors, coefficients

    def _is_event(self, expression: Expression) -> bool:
        return self._roles.survival is not None and expression is self._roles.target

    def _find_event(self, factors: Mapping[Expression, Factor]) -> str | None:
        with refusing():
            return (
                find_event(factors[self._roles.target], self._roles, self._header)[0] if self._roles.survival else None
            )

    def _two_valued(self) -> set[str]:
        """The columns that have at most two values at each site."""
        shown = [(seat, hello) for seat, hello in enumerate(self._hellos) if isinstance(hello, GuardedHello)]
        return {
            name
            for name, column in self._columns.items()
            if self._kinds[name] != "text"
            and all(column.at_seats[seat].name in each.two_valued for seat, each in shown)
        }

    def _pool_counts(
        self, factors: dict[Expression, Factor], coefficients: int
    ) -> Program[tuple[list[int], dict[str, int], dict[str, int] | None, int]]:
        """Returns the counts of all rows, of complete ones and of those with a positive weight; the missing values by
        column; the rows with each value of a two-way target; and this site's rows with a positive weight.
        """
        roles, names, earlier = self._roles, self._rows.names, self._min_cell and self._site.version < 4
        products = [[factors[each] for each in product] for product in (*roles.products, [roles.target])]
        cells = earlier_guards.find_cells(products) if earlier else []
        if sum(math.prod(each.shape) for each in cells) > MOST_CELLS:
            raise Refusal(f"a model's terms may combine their levels in at most {MOST_CELLS:,} ways, in a study.")
        words = "the counts of rows and of missing values" + ", and of the rows in each category" * bool(cells)
        target = factors[roles.target]
        two_way = all(isinstance(each, CodedHello) and each.two_way for each in self._hellos)
        outcomes = (target.levels or ZERO_AND_ONE) if two_way and len(target.levels or ()) <= 2 else []
        words += ", and of the rows with each value of the target" * bool(outcomes)
        counts = yield from secure_sum(
            words, integers.COUNT_BYTES, lambda: self._count(cells) + self._count_outcomes(target, outcomes)
        )
        (_, used, weighted), first = counts.total[:3], 3 + len(names)
        missing = {name: count for name, count in zip(names, counts.total[3:first], strict=True) if count}
        if roles.where and not used:
            raise Refusal(NONE_PASSES)
        if not weighted:
            raise Refusal("every weight is zero." if used else f"{no_complete_rows(self._header.label, missing)}.")
        if earlier:
            others, own = counts.others, counts.own
            earlier_guards.check_counts(others[2], coefficients, cells, others[first:], own[first:], self._min_cell)
            yield from agree("word that the counts pass this seat's guards")
        tally = dict(zip(outcomes, counts.total[-len(outcomes) :], strict=True)) if outcomes else None
        return counts.total[:3], missing, tally, counts.own[2]

    def _count_outcomes(self, target: Factor, outcomes: list[str]) -> list[int]:
        tally = tally_target(self._rows, self._roles, target, self._site.table.label) if outcomes else None
        return [(tally or {}).get(level, 0) for level in outcomes]

    def _add_owner_column(self) -> None:
        name = OWNER
        while NameFinder(self._header.names, "").matches(name):
            name += "_"
        levels = ordered(level_name(self._owners[seat]) for seat in self._levels.with_rows)
        own = level_name(self._owners[self._number - 1])
        self._rows.coding[name] = levels, np.arange(len(levels))
        self._rows.owner = name, levels.index(own) if own in levels else 0
        self._kinds[name] = "text"
        self._roles.products.append([Expression(name, NameFinder([name], ""), lookup=True)])
        self._roles.declared.add(name)

    def _make_factor(self, expression: Expression) -> Factor:
        for call in expression.stateful_calls:
            # Until it has learnt, any state shows what it makes.
            call.state = [1.0] * call.function.state_size if call.function.needs_rows else call.function.learn([])
        numeric_levels = partial(self._levels.of_numbers, expression) if expression.levels is None else list
        return make_factor(expression, self._rows, numeric_levels)

    def _count(self, cells: list[earlier_guards.Cells]) -> list[int]:
        rows, used, weighted = self._rows, 0, 0
        counts = [np.zeros(math.prod(each.shape), np.int64) for each in cells]
        for chunk in rows.complete_chunks(1):
            counted = counted_rows(chunk, self._roles.weights)
            used, weighted = used + len(counted), weighted + int(counted.sum())
            for count, each in zip(counts, cells, strict=True):
                count += each.count(chunk, counted, self._site.table.label)
        missing = [rows.scan.columns[name].missing for name in rows.names]
        return [rows.scan.height, used, weighted, *missing, *(cell for count in counts for cell in count.tolist())]
