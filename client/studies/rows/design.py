"""The same design at every site, each with its own rows. Rules that look at a whole table look at the pooled one."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from orthofit.client.inputs.tables.cells.levels import level_name, ordered, spelling_key
from orthofit.client.inputs.tables.cells.scan import Scan
from orthofit.client.inputs.tables.design import Design, WholeTable, leave_out_empty_columns, no_complete_rows
from orthofit.client.inputs.tables.formulas.expression import Expression
from orthofit.client.inputs.tables.formulas.operations import Categories
from orthofit.client.inputs.tables.formulas.parts import Values
from orthofit.client.inputs.tables.formulas.roles import Roles, assign_roles
from orthofit.client.inputs.tables.formulas.terms import Factor, code_terms, term_width
from orthofit.client.inputs.tables.learning import make_factor, set_levels
from orthofit.client.inputs.tables.names import NameFinder, quoted
from orthofit.client.inputs.tables.rows import ScannedRows, ValueChunk
from orthofit.client.studies.guards.cells import MOST_CELLS, counted_rows
from orthofit.client.studies.guards.classify import classify
from orthofit.client.studies.protocol import integers
from orthofit.client.studies.protocol.requests import Program, Refusal, agree, secure_sum
from orthofit.common import limits

from . import earlier_guards
from .columns import PooledColumn, PooledHeader, unite_columns
from .guards import Sentry, SiteModel, check_cells
from .site import GuardedHello, Hello, Site
from .stateful import learn_states


@dataclass
class SiteRows(ScannedRows):
    """A site's rows. With owner effects they get one more column, whose name and level `owner` holds."""

    owner: tuple[str, int] | None = None

    def chunks(self, width: int) -> Iterator[ValueChunk]:
        for chunk in super().chunks(width):
            yield replace(chunk, values=self._with_owner(chunk.values, len(chunk.row_numbers)))

    def _with_owner(self, values: Values, height: int) -> Values:
        if self.owner is None:
            return values
        name, code = self.owner
        return {**values, name: Categories(np.full(height, code), self.coding[name][0])}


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

    @property
    def sums_likelihood(self) -> bool:
        """Whether the study takes the sums that only the log-likelihood needs."""
        return self.version >= 3

    @property
    def checks_at_recipient(self) -> bool:
        """Whether the study has the sums and the go-aheads of `earlier_guards`."""
        return bool(self.min_cell) and self.version < 4


class DesignBuilder:
    """Takes seat `number` from the hellos to its `PooledDesign`."""

    def __init__(self, site: Site, owners: Sequence[str], number: int, hellos: Sequence[Hello]) -> None:
        self._site, self._owners, self._number, self._hellos = site, owners, number, hellos
        self._min_cell = max(hello.min_cell for hello in hellos)
        self._columns = columns = unite_columns(owners, hellos)
        self._header = PooledHeader(hellos[0].header)
        self._roles = self._assign_roles()
        self._pooled_names = {column.at_seats[number - 1].name: name for name, column in columns.items()}
        parsers = {self._pooled_names[name]: parser for name, parser in site.scan.columns.items()}
        self._rows = SiteRows(Scan(parsers, site.scan.spill, site.scan.height), self._roles.columns())
        self._kinds = {name: column.kind or "number" for name, column in columns.items()}
        # A site that has no value in one of the model's columns has no complete row, so its levels do not count.
        self._with_rows = [
            seat for seat in range(len(owners)) if all(columns[name].at_seats[seat].kind for name in self._rows.names)
        ]

    def _assign_roles(self) -> Roles:
        model, columns, header = self._site.model, self._columns, self._header
        finder = NameFinder(header.names, header.label)
        spec = replace(model.spec(), drop=tuple(name for name in model.drop if finder.matches(name)))
        declared = [name for name, column in columns.items() if any(each.declared for each in column.at_seats)]
        roles = assign_roles(header, spec, tuple(declared))
        leave_out_empty_columns(header, [name for name, column in columns.items() if column.kind is None], roles)
        return roles

    def build(self, notify: Callable[[str], None], checks_own_rows: bool) -> Program[PooledDesign]:
        site, roles, rows = self._site, self._roles, self._rows
        if site.model.owner_effects:
            self._add_owner_column()
        kind, label, seats = classify(roles), site.table.label, len(self._owners)
        if self._min_cell and site.version >= 4:
            # Which spelling names a level makes no difference to the cells, and counting spellings has to wait.
            self._set_levels(self._unite_spellings(), PooledHeader([]))
            factors, coefficients = self._make_factors()
            covers = {self._pooled_names[name]: cover for name, cover in site.verdict.covers.items()}
            model = SiteModel(rows, roles, kind, factors, label)
            yield from check_cells(model, self._two_valued(), covers, coefficients, self._min_cell, seats)
        yield from self._settle_levels()
        factors, coefficients = self._make_factors()
        (height, used, weighted), missing, own_rows = yield from self._pool_counts(factors, coefficients)

        warned = bool(site.verdict.warning)

        def warn_once(warning: str) -> None:
            nonlocal warned
            if not warned:
                notify(warning)
            warned = True

        own_min_cell = self._min_cell * bool(checks_own_rows and site.hello.min_cell)
        sentry = Sentry(SiteModel(rows, roles, kind, factors, label), own_min_cell, warn_once)
        yield from learn_states(factors, rows, label, used, sentry.before_state)
        self._header.label = label  # from here on, an error is about this site's own rows
        whole = WholeTable(used, height - used, missing, self._kinds, factors)
        design = Design(self._header, rows, roles, whole, site.model.family, site.na)
        return PooledDesign(design, self._min_cell, weighted, own_rows, self._header.notes, seats, site.version, sentry)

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
    ) -> Program[tuple[list[int], dict[str, int], int]]:
        """Returns the counts of all rows, of complete ones and of those with a positive weight; the missing values by
        column; and this site's rows with a positive weight.
        """
        roles, names, earlier = self._roles, self._rows.names, self._min_cell and self._site.version < 4
        products = [[factors[each] for each in product] for product in (*roles.products, [roles.target])]
        cells = earlier_guards.find_cells(products) if earlier else []
        if sum(math.prod(each.shape) for each in cells) > MOST_CELLS:
            raise Refusal(f"a model's terms may combine their levels in at most {MOST_CELLS:,} ways, in a study.")
        words = "the counts of rows and of missing values" + ", and of the rows in each category" * bool(cells)
        counts = yield from secure_sum(words, integers.COUNT_BYTES, partial(self._count, cells))
        (_, used, weighted), first = counts.total[:3], 3 + len(names)
        missing = {name: count for name, count in zip(names, counts.total[3:first], strict=True) if count}
        if not weighted:
            raise Refusal("every weight is zero." if used else f"{no_complete_rows(self._header.label, missing)}.")
        if earlier:
            others, own = counts.others, counts.own
            earlier_guards.check_counts(others[2], coefficients, cells, others[first:], own[first:], self._min_cell)
            yield from agree("word that the counts pass this seat's guards")
        return counts.total[:3], missing, counts.own[2]

    def _unite_spellings(self) -> dict[str, Counter[str]]:
        return {
            name: Counter(dict.fromkeys(self._spellings(self._columns[name]), 1))
            for name in self._rows.names
            if self._kinds[name] == "text"
        }

    def _settle_levels(self) -> Program[None]:
        """Unite the levels. Only where a level has several spellings are its rows counted, to find the commonest."""
        tallies, contested = self._unite_spellings(), []
        for name, tally in tallies.items():
            keys = Counter(map(spelling_key, tally))
            contested += [(name, each) for each in tally if keys[spelling_key(each)] > 1]
        if contested := [entry for entry in contested if entry[0] not in self._roles.declared]:
            words = "the counts of levels that are spelt in several ways"
            counts = yield from secure_sum(words, integers.COUNT_BYTES, partial(self._count_spellings, contested))
            for (name, spelling), count in zip(contested, counts.total, strict=True):
                tallies[name][spelling] = count
        self._set_levels(tallies, self._header)

    def _set_levels(self, tallies: dict[str, Counter[str]], noted_in: PooledHeader) -> None:
        for name, tally in tallies.items():
            if not tally:
                raise Refusal(f"no owner has a row with a value in {quoted(name)} and in all other columns.")
            set_levels(self._rows, noted_in, name, tally, name in self._roles.declared)

    def _spellings(self, column: PooledColumn) -> list[str]:
        return [level for seat in self._with_rows for level in column.at_seats[seat].levels]

    def _count_spellings(self, contested: list[tuple[str, str]]) -> list[int]:
        if self._number - 1 not in self._with_rows:
            return [0] * len(contested)
        own = {name: column.at_seats[self._number - 1].name for name, column in self._columns.items()}
        return [self._site.tallies[own[name]][spelling] for name, spelling in contested]

    def _add_owner_column(self) -> None:
        name = "owner"
        while NameFinder(self._header.names, "").matches(name):
            name += "_"
        levels = ordered(level_name(self._owners[seat]) for seat in self._with_rows)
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

        def numeric_levels() -> list[str]:
            shown = (self._hellos[seat].numeric_levels.get(expression.text, ()) for seat in self._with_rows)
            if levels := ordered(set().union(*shown)):
                return levels
            raise Refusal(f"no owner has a row with a value in {quoted(expression.text)} and in all other columns.")

        return make_factor(expression, self._rows, numeric_levels if expression.levels is None else list)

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
