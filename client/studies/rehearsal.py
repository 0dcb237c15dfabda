"""A whole study on one machine, with every seat in a thread of its own and a real master between them."""

import os
import re
import tempfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from operator import methodcaller
from pathlib import Path

from orthofit.client.inputs.tables import ReadOptions
from orthofit.client.inputs.tables.dictionary import ColumnRule, for_one_site
from orthofit.client.inputs.tables.formulas.filters import parse_filter
from orthofit.client.inputs.tables.formulas.formula import mentioned_names
from orthofit.client.inputs.tables.formulas.roles import expected_names
from orthofit.client.inputs.tables.names import LenientFinder, NameFinder
from orthofit.client.inputs.tables.recipe import Reading
from orthofit.client.inputs.tables.spill import scratch_errors
from orthofit.client.inputs.tables.translated import open_translated, split_mark
from orthofit.client.remote.master import MasterClient
from orthofit.client.runtime.progress import Progress, silent
from orthofit.client.stored.invitation import Invitation, StudyModel
from orthofit.common.errors import InputError, OrthofitError, warn

from .columns.outcome import JointResult
from .creating import Split, invite
from .joining import JoinOptions, Participant, Result
from .rows.program import StudyResult


def owners_named_after(tables: Sequence[str]) -> list[str]:
    """The files' names, or numbers if those do not tell the files apart."""
    names = [re.sub(r"[^\w .-]+", "-", Path(table).stem)[:40].strip(" .-") for table in tables]
    distinct = all(names) and len(set(map(str.casefold, names))) == len(names)
    return names if distinct else [f"owner{number}" for number in range(1, len(tables) + 1)]


def rehearse(
    master: MasterClient,
    tables: dict[str, str],
    model: StudyModel,
    split: Split,
    readings: dict[str, ReadOptions],
    options: JoinOptions,
    progress: Progress,
) -> Result:
    """`tables` and `readings` are by owner. The invitations, journals and the master's study are gone afterwards."""
    flags = {owner: (readings[owner], options) for owner in tables}
    if split.split == "columns":
        flags = deal_out(tables, readings, options, [*expected_names(model.spec()), *(split.id or "").split(",")])
    with ExitStack() as stack:
        with scratch_errors():
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="orthofit-rehearsal-")))
        paths = invite(master, folder, list(tables), model, split)
        pool = ThreadPoolExecutor(len(tables))
        seats: list[Participant] = []
        try:
            for owner, table in tables.items():
                notify = partial(_warn, owner, readings[owner])
                with _advising(owner, readings[owner]):
                    seats.append(stack.enter_context(Participant(paths[owner], table, *flags[owner], notify, progress)))
            runs = [
                pool.submit(_advising(owner, readings[owner], has_begun=True)(seat.run), silent if number else progress)
                for number, (owner, seat) in enumerate(zip(tables, seats, strict=True))
            ]
            for run in as_completed(runs):
                if not isinstance(run.exception(), InputError):  # after a refusal, the others end by themselves
                    run.result()
            # The seat that refused has the most to say.
            if errors := [error for run in runs if (error := run.exception())]:
                raise max(errors, key=lambda error: len(str(error)))
            return _with_common_reading([run.result() for run in runs])
        finally:
            for seat in seats:
                seat.abandon()
            with suppress(OrthofitError):  # this also ends the polls of seats that still wait
                master.delete_study(Invitation.load(next(iter(paths.values()))).study)
            pool.shutdown()


def assign_dictionaries(given: Sequence[str], owners: Sequence[str]) -> dict[str, str | None]:
    """Each owner's file, from flags of the form OWNER=FILE. A bare FILE is for all owners who have no other."""
    finder, files = NameFinder(owners, "the rehearsal", "owner"), dict[str | None, str]()
    for text in given:
        name, equals, path = text.partition("=")
        is_bare = not equals or (not finder.matches(name) and os.path.exists(text))
        if (owner := None if is_bare else finder.find(name)) in files:
            raise InputError(f"--dictionary is given twice for {owner or 'all owners. Write OWNER=FILE'}")
        files[owner] = text if is_bare else path
    return {owner: files.get(owner, files.get(None)) for owner in owners}


def deal_out(
    tables: dict[str, str], readings: dict[str, ReadOptions], options: JoinOptions, expected: Sequence[str]
) -> dict[str, tuple[ReadOptions, JoinOptions]]:
    """By columns, a flag that names a column is only for the owners who have it.

    A flag that fits no table goes to all, and so gets its usual error.
    """
    flags, where = next(iter(readings.values())), options.choice.where
    if where is None and not flags.categorical and not any("=" in token for token in flags.na):
        return {owner: (readings[owner], options) for owner in tables}
    finders = {}
    for owner, table in tables.items():
        with open_translated(table, replace(readings[owner], na=()), expected) as opened:
            finders[owner] = opened.finder()

    def is_for(owner: str, fits: Callable[[NameFinder], object]) -> bool:
        return bool(fits(finders[owner])) or not any(map(fits, finders.values()))

    columns = [] if where is None else parse_filter(where, LenientFinder(mentioned_names(where))).columns
    dealt = {}
    for owner in tables:
        na = [each for each in flags.na if is_for(owner, partial(_column_of_mark, each))]
        categorical = [each for each in flags.categorical if is_for(owner, methodcaller("matches", each))]
        own_where = where if is_for(owner, lambda names: all(map(names.matches, columns))) else None
        reading = replace(readings[owner], na=tuple(na), categorical=tuple(categorical))
        dealt[owner] = reading, replace(options, choice=replace(options.choice, where=own_where))
    return dealt


def _column_of_mark(token: str, names: NameFinder) -> str | None:
    return split_mark(token, names)[0]


def _with_common_reading(results: Sequence[Result]) -> Result:
    """The first seat's result, with what its model should remember for a table like the pooled one."""
    if isinstance(first := results[0], JointResult):
        readings = [each.reading for each in results if isinstance(each, JointResult)]
        rules = {name: rule for each in readings for name, rule in each.rules.items()}
        where = " and ".join(dict.fromkeys(each.where for each in readings if each.where)) or None
        return replace(first, reading=Reading(first.reading.na, rules, where))
    readings = [each.description.recipe.reading for each in results if isinstance(each, StudyResult)]
    recipe = first.description.recipe
    rules = {}
    for name, rule in recipe.reading.rules.items():
        everywhere = [each.rules.get(name, ColumnRule()) for each in readings]
        if all(each == rule for each in everywhere):
            rules[name] = rule
        elif marks := [mark for mark in rule.flagged if all(mark in each.flagged for each in everywhere)]:
            rules[name] = ColumnRule().with_flags(marks)
    recipe.reading = replace(recipe.reading, rules=rules)
    return first


def _warn(owner: str, reading: ReadOptions, note: str) -> None:
    warn(f"{owner}: {for_one_site(note, owner, reading.dictionary)}")


@contextmanager
def _advising(owner: str, reading: ReadOptions, has_begun: bool = False) -> Iterator[None]:
    """Make the advice in a seat's errors fit a rehearsal.

    Once the study `has_begun`, an error may be about another seat, or all. Only a seat's own can advise --na.
    """
    try:
        yield
    except InputError as error:
        if not has_begun or "--na " in str(error):
            error.args = (for_one_site(str(error), owner, reading.dictionary),)
        raise
