"""An owner's own table, read and checked before anything leaves.

A fault in it, such as a repeated identifier or log(0), is found here if it can be. Its owner can then mend the table
and join again, whereas a fault that shows after the first message ends the study for all.
"""

from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial

import numpy as np
import xxhash

from orthofit.client.inputs.reading import describe_dropped_rows
from orthofit.client.inputs.tables import Design, ReadOptions
from orthofit.client.inputs.tables.cells.scan import Scan, ScanProgress, scan_table
from orthofit.client.inputs.tables.design import (
    learn_table,
    leave_out_empty_columns,
    note_nameless_columns,
    required_kinds,
)
from orthofit.client.inputs.tables.formulas.operations import as_numbers
from orthofit.client.inputs.tables.formulas.roles import expected_names
from orthofit.client.inputs.tables.names import quoted
from orthofit.client.inputs.tables.rows import ScannedRows
from orthofit.client.inputs.tables.selection import select_rows
from orthofit.client.inputs.tables.table import Flags, Integers
from orthofit.client.inputs.tables.translated import open_translated
from orthofit.client.stored.invitation import Invitation
from orthofit.client.studies.protocol.keys import hash_identifiers
from orthofit.client.studies.tables.fingerprint import take_fingerprint
from orthofit.common import limits
from orthofit.common.blocks import Array
from orthofit.common.errors import InputError, LimitError
from orthofit.common.records import Record

from .choice import InvitedModel, OwnChoice, choose_own_model
from .identifiers import CompositeTable, LinkParser, find_parts

_SHOWN_REPEATS, _SHOWN_ROWS = 5, 6


class Hello(Record):
    """What a seat shows the others of its table.

    `columns` are those that its terms read. `has` are those that the invitation mentions and this table has, as the
    invitation spells them. `target` is as in `OwnModel.expected_target`.
    """

    min_cell: int
    columns: list[str]
    has: list[str]
    holds_target: bool
    target: str


class ColumnSite(AbstractContextManager["ColumnSite"]):
    """`hello` will leave, and so will `hashes`, which are those of the complete rows in rising order.

    `fingerprint` changes with any value that the model reads, and with any identifier.
    """

    def __init__(
        self,
        source: object,
        invitation: Invitation,
        choice: OwnChoice,
        options: ReadOptions,
        min_cell: int,
        progress: ScanProgress | None = None,
    ) -> None:
        choice = replace(choice, id=choice.id or invitation.id)
        if choice.id is None:
            raise InputError("name the column that identifies a row, with --id. The invitation leaves that to you.")
        self.invited = InvitedModel(invitation.model)
        digest = partial(hash_identifiers, bytes.fromhex(invitation.secret), invitation.terms())
        expected = [*expected_names(choice.spec()), *choice.id.split(",")[1:], *self.invited.named]
        with open_translated(source, options, expected) as table:
            (identifier, *others) = parts = find_parts(table.finder(), table.names, choice.id)
            if others:
                table = CompositeTable(table, parts)
                identifier = table.identifier
            self.table = table
            self.own = own = choose_own_model(table, self.invited, choice, options.categorical, identifier, parts)
            kinds = required_kinds(own.roles) | {identifier: None}
            if len(kinds) > limits.MAX_STUDY_COLUMNS + 2:
                raise LimitError(f"the model reads over {limits.MAX_STUDY_COLUMNS:,} columns, the limit for a study")
            table.singles_as_stored = is_earlier = invitation.version < 5
            trusted = set(parts if is_earlier else map(table.finder().find, options.categorical))
            parsers = {
                identifier: partial(LinkParser, digest=digest, parts=parts, all_marks=is_earlier, trusted=trusted)
            }
            scan = scan_table(table, kinds, options, progress=progress, parsers=parsers)
        read = list(dict.fromkeys([*own.roles.columns(), identifier]))
        self.scan: Scan = select_rows(scan, table, own.roles.filters(), read)
        try:
            self._check_and_introduce(min_cell)
        except BaseException:
            self.scan.spill.close()
            raise

    def __exit__(self, *details: object) -> None:
        self.scan.spill.close()

    def design_of(self, scan: Scan) -> tuple[ScannedRows, Design]:
        """The design on the complete rows of `scan`, which is this table's or a selection from it."""
        roles = self.own.roles
        rows = ScannedRows(scan, list(dict.fromkeys([*roles.columns(), self.own.identifier])))
        return rows, Design(self.table, rows, roles, learn_table(self.table, rows, roles))

    def places(self, matched: Flags) -> Integers:
        """From a flag for each of `hashes`, the place among the matched rows of each identifier in the scan, or -1."""
        places = np.full(self._identifiers, -1)
        places[self._order[matched]] = np.arange(np.count_nonzero(matched))
        return places

    def explain_mismatch(self, matched: Flags) -> str:
        """What this seat's identifiers suggest, given a flag for each of `hashes`. It may be empty."""
        return " ".join(self._parser.suspects(self._order, matched))

    def _check_and_introduce(self, min_cell: int) -> None:
        table, scan, own = self.table, self.scan, self.own
        if scan.height > limits.MAX_MATCHED_ROWS:
            raise LimitError(f"{table.label} has over {limits.MAX_MATCHED_ROWS:,} rows, the limit by columns")
        empty = [name for name, column in scan.columns.items() if column.missing == scan.height]
        leave_out_empty_columns(table, empty, own.roles)
        note_nameless_columns(table, own.roles)
        parser = scan.columns[own.identifier]
        assert isinstance(parser, LinkParser)
        self._parser, (hashes, row_numbers) = parser, parser.take_digests()
        if own.roles.filters():
            chunks = ScannedRows(scan, [own.identifier]).complete_chunks(1)
            kept = np.concatenate([[], *(as_numbers(each.values[own.identifier]) for each in chunks)]).astype(np.int64)
            order = kept[self._sort_distinct(hashes[kept], row_numbers[kept])]
        else:
            order = self._sort_distinct(hashes, row_numbers)

        rows, design = self.design_of(scan)
        if design.rows_dropped:
            table.note(describe_dropped_rows(design))
            complete = np.zeros(len(hashes), bool)
            for chunk in rows.complete_chunks(1):
                complete[as_numbers(chunk.values[own.identifier]).astype(np.int64)] = True
            order = order[complete[order]]
        self._identifiers, self._order, self.hashes = len(hashes), order, hashes.take(order, axis=0)

        names = table.finder()
        self.reading = design.recipe.reading
        self.hello = Hello(
            min_cell=min_cell,
            columns=list(dict.fromkeys(name for factor in own.roles.factors() for name in factor.columns)),
            has=[name for name in self.invited.named if names.matches(name)],
            holds_target=own.holds_target,
            target=own.expected_target,
        )
        described = [self.hello.model_dump(), design.names, xxhash.xxh3_128_digest(hashes.data)]
        self.fingerprint = take_fingerprint(scan, described)

    def _sort_distinct(self, hashes: Array, row_numbers: Integers) -> Integers:
        """The order that sorts the hashes. Raise if two are the same."""
        order = np.argsort(hashes[:, 0])
        if np.diff(hashes[:, 0][order]).all():
            return order
        order = np.lexsort(hashes.T[::-1])  # it is stable, so equal ones stay in the order of their rows
        starts = np.flatnonzero(np.r_[True, np.diff(hashes[order], axis=0).any(axis=1), True])
        repeats = np.flatnonzero(np.diff(starts) > 1)
        if not len(repeats):
            return order
        first = repeats[np.argsort(order[starts[repeats]])[:_SHOWN_REPEATS]]
        groups = [_list_rows(row_numbers[order[starts[group] : starts[group + 1]]]) for group in first]
        more = f"; and so on, for {len(repeats):,} identifiers" if len(repeats) > len(first) else ""
        causes = "".join(f"{sentence} " for sentence in self._parser.explain_repeats())
        raise InputError(
            f"column {quoted(self.own.identifier)} of {self.table.label} has the same identifier in rows "
            f"{'; in rows '.join(groups)}{more}. {causes}Each may have one row only. Choose it with --where, as in "
            "--where 'year == 2023', or give --id A,B if it takes two columns to tell the rows apart. "
            "Nothing has been sent."
        )


def _list_rows(rows: Integers) -> str:
    *shown, last = map(str, rows[:_SHOWN_ROWS])
    return f"{', '.join(shown)} and {last if len(rows) <= _SHOWN_ROWS else f'{len(rows) - len(shown):,} more'}"
