"""A whole study on one machine, with every seat in a thread of its own and a real master between them."""

import re
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

from orthofit.client.inputs.tables import ReadOptions
from orthofit.client.inputs.tables.spill import scratch_errors
from orthofit.client.remote.master import MasterClient
from orthofit.client.runtime.progress import Progress, silent
from orthofit.client.stored.invitation import Invitation, StudyModel
from orthofit.common.errors import InputError, OrthofitError, warn

from .creating import Split, invite
from .joining import JoinOptions, Participant, Result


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
    reading: ReadOptions,
    options: JoinOptions,
    progress: Progress,
) -> Result:
    """`tables` has each owner's file. The invitations, the journals and the master's study are gone afterwards."""
    with ExitStack() as stack:
        with scratch_errors():
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="orthofit-rehearsal-")))
        paths = invite(master, folder, list(tables), model, split)
        pool = ThreadPoolExecutor(len(tables))
        seats: list[Participant] = []
        try:
            for owner, table in tables.items():
                participant = Participant(paths[owner], table, reading, options, partial(_warn, owner), progress)
                seats.append(stack.enter_context(participant))
            runs = [pool.submit(seat.run, silent if number else progress) for number, seat in enumerate(seats)]
            for run in as_completed(runs):
                if not isinstance(run.exception(), InputError):  # after a refusal, the others end by themselves
                    run.result()
            # The seat that refused has the most to say.
            if errors := [error for run in runs if (error := run.exception())]:
                raise max(errors, key=lambda error: len(str(error)))
            return runs[0].result()
        finally:
            for seat in seats:
                seat.abandon()
            with suppress(OrthofitError):  # this also ends the polls of seats that still wait
                master.delete_study(Invitation.load(next(iter(paths.values()))).study)
            pool.shutdown()


def _warn(owner: str, note: str) -> None:
    warn(f"{owner}: {note}")
