"""A lost journal, a taken seat, a full disk and a deleted study. The master is real, but in this process."""

import asyncio
import errno
import json
import os
import shutil
import socket
import sqlite3
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from orthofit.client import InputError, OrthofitError, create_study, join_study
from orthofit.client.inputs.tables import spill
from orthofit.client.remote.job import RemoteJob
from orthofit.client.remote.mailbox import Mailbox
from orthofit.client.stored.journal import Journal, journal_path
from orthofit.client.studies.joining import Participant
from orthofit.common.errors import StorageError
from orthofit.server.storage.datasets import DatasetCatalog
from orthofit.server.studies.mailbox import Mailbox as MastersMailbox
from support.columns import cut, invite
from support.studies import people, split, write_sites

pytestmark = pytest.mark.long

PATIENCE = 30
PEOPLE = people(120)[["age", "dose", "y"]]
SITES = dict(zip("ab", split(PEOPLE, 2), strict=True))
COLUMNS = cut(PEOPLE, {"a": ["age", "y"], "b": ["dose"]}, whole=True)


@pytest.fixture
def invitations(cluster, tmp_path):
    return create_study(tmp_path / "study", list(SITES), "y", master=cluster)


@pytest.fixture
def elsewhere(invitations, tmp_path):
    """A copy of the first invitation in another folder."""
    return Path(shutil.copy(invitations["a"], tmp_path))


@pytest.fixture
def visit(command, invitations, tmp_path):
    """An owner joins, does what can be done without waiting, and leaves."""
    tables = write_sites(tmp_path, SITES)

    def run(owner, *flags, invitation=None):
        path = invitation or invitations[owner]
        return command("study", "join", path, tables[owner], "--yes", "--timeout", 0, *flags)

    return run


def finishes(visit):
    return any([visit(owner).returncode for owner in SITES] == [0, 0] for _ in range(8))


def before_next(monkeypatch, kind, method, act):
    """Have `act` happen once, just before the next call of a method."""
    original = getattr(kind, method)

    def late(*arguments, **options):
        monkeypatch.setattr(kind, method, original)
        act()
        return original(*arguments, **options)

    monkeypatch.setattr(kind, method, late)


# The log


def test_log_without_a_whole_journal_asks_the_master(command, invitations, visit):
    def log():
        run = command("study", "log", invitations["a"])
        assert run.returncode == 0
        return run.stdout.splitlines()[-1]

    journal = journal_path(invitations["a"])
    assert log().startswith("nothing has left")
    visit("a"), visit("b")
    older = journal.read_bytes()
    visit("a")
    assert "step 3: sent" in log()
    journal.write_bytes(older)
    assert log().startswith("more has left than this: the master has 3 messages")
    journal.write_bytes(b"")
    assert f"the master has 3 messages from this seat, but {journal} is empty" in log()
    journal.unlink()
    assert f"the master has 3 messages from this seat, but {journal} is missing" in log()
    command("study", "delete", invitations["a"], "--yes")
    assert (log().startswith("cannot know what has left"), "It was deleted on" in log()) == (True, True)


@pytest.mark.parametrize("listens", [False, True], ids=["absent", "silent"])
def test_log_does_not_wait_for_a_master(command, invitations, visit, monkeypatch, listens):
    visit("a")
    monkeypatch.setattr("orthofit.client.remote.mailbox.FIRST_CONTACT_SECONDS", 0.05)
    with socket.socket() as master:
        master.bind(("127.0.0.1", 0))
        if listens:
            master.listen()
        path, url = invitations["a"], f"http://127.0.0.1:{master.getsockname()[1]}"
        path.write_text(json.dumps(json.loads(path.read_text()) | {"master": url}))
        run = command("study", "log", path)
        assert (run.returncode, "step 1: sent" in run.stdout, "cannot know whether" in run.stderr) == (0, True, True)
        journal_path(path).unlink()
        run = command("study", "log", path)
    assert (run.returncode, "cannot know what has left" in run.stdout, "cannot reach" in run.stdout) == (0, True, True)


# A taken seat


def test_second_join_is_told_that_the_seat_is_taken_and_where_the_result_is(visit, elsewhere):
    visit("a")
    run = visit("a", invitation=elsewhere)
    assert (run.returncode, "seat 1, a, is taken" in run.stderr, journal_path(elsewhere).exists()) == (2, True, False)
    assert finishes(visit)
    assert "The study has finished" in visit("a", invitation=elsewhere).stderr


def test_join_that_loses_a_race_is_told_so_at_every_try(visit, elsewhere, monkeypatch):
    before_next(monkeypatch, Mailbox, "post", lambda: visit("a"))
    runs = [visit("a", invitation=elsewhere), visit("a", invitation=elsewhere)]
    assert finishes(visit)
    for run in (*runs, visit("a", invitation=elsewhere)):
        assert (run.returncode, "is taken" in run.stderr, "came second" in run.stderr) == (2, True, True), run.stderr


def test_copy_of_a_journal_that_has_fallen_behind_is_told_from_a_taken_seat(visit, invitations, elsewhere, monkeypatch):
    visit("a"), visit("b")
    shutil.copy(journal_path(invitations["a"]), journal_path(elsewhere))
    before_next(monkeypatch, Mailbox, "post", lambda: visit("a"))
    for run in (visit("a", invitation=elsewhere), visit("a", invitation=elsewhere)):
        assert (run.returncode, "a copy of it has gone on elsewhere" in run.stderr) == (2, True), run.stderr


@pytest.mark.parametrize("moment", [(Participant, "run"), (Journal, "begin"), (Journal, "add")], ids=lambda at: at[1])
def test_second_join_in_one_folder_is_told_of_the_first(visit, monkeypatch, moment):
    before_next(monkeypatch, *moment, lambda: visit("a"))
    run = visit("a")
    assert (run.returncode, "another `study join` is using" in run.stderr) == (1, True), run.stderr
    assert "step 1 is still waiting for b" in visit("a").stderr


def test_join_posts_what_another_in_its_folder_wrote_and_could_not_post(command, invitations, visit, monkeypatch):
    def other_join():
        with monkeypatch.context() as patch:
            patch.setattr(DatasetCatalog, "free_bytes", lambda self: 0)
            visit("a")

    visit("a"), visit("b")
    before_next(monkeypatch, Mailbox, "fetch", other_join)
    visit("a")
    assert json.loads(command("study", "status", invitations["a"], "--json").stdout)["posted"] == [3, 2]


# A full disk


@pytest.fixture
def disk(monkeypatch):
    """The first owner's journal takes `disk.writes` more writes, and then fails as SQLite does on a full disk."""

    class Filling(sqlite3.Connection):
        writes = 10**6

        def execute(self, statement, *values):
            if statement == "COMMIT" or statement.startswith("UPDATE seat"):
                Filling.writes -= 1
                if Filling.writes < 0:
                    error = sqlite3.OperationalError("database or disk is full")
                    error.sqlite_errorcode = sqlite3.SQLITE_FULL
                    raise error
            return super().execute(statement, *values)

    def connect(path, *arguments, real=sqlite3.connect, **options):
        return real(path, *arguments, **options | ({"factory": Filling} if str(path).endswith("a.journal") else {}))

    monkeypatch.setattr(sqlite3, "connect", connect)
    return Filling


@pytest.mark.filterwarnings("ignore:cannot write the journal")
@pytest.mark.parametrize("tables", [SITES, COLUMNS], ids=["rows", "columns"])
def test_disk_that_is_full_at_every_write_in_turn_loses_nothing(cluster, invitations, tmp_path, disk, tables):
    paths = invitations if tables is SITES else invite(cluster, tmp_path, tables, "y")
    errors = []
    with ThreadPoolExecutor() as pool:
        other = pool.submit(join_study, paths["b"], tables["b"], timeout=PATIENCE)
        for disk.writes in (0, *[1] * 40):
            try:
                found = join_study(paths["a"], tables["a"], timeout=PATIENCE)
                break
            except StorageError as error:
                errors.append(str(error))
    assert found.coefficients == other.result().coefficients
    assert len(errors) > 7
    assert all("the disk is full. Nothing is lost" in error for error in errors)


def test_full_disk_does_not_hide_why_the_study_has_ended(invitations, visit, disk):
    visit("a")
    with pytest.raises(InputError, match="ended the study"):
        join_study(invitations["b"], SITES["b"].drop(columns="y"), timeout=0)
    disk.writes = 0
    run = visit("a")
    assert (run.returncode, "b ended the study" in run.stderr, "the disk is full" in run.stderr) == (2, True, True)


def no_space(*arguments, **options):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def test_full_disk_is_named_before_joining_and_for_the_output(visit, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Path, "touch", no_space)
        run = visit("a")
    assert (run.returncode, "a.journal: the disk is full" in run.stderr) == (1, True)
    assert finishes(visit)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", no_space)
        run = visit("a", "--output", tmp_path / "fit.json")
    assert (run.returncode, "fit.json: the disk is full" in run.stderr, "join again" in run.stderr) == (1, True, True)
    with monkeypatch.context() as patch:
        patch.setattr("orthofit.cli.display.Report.finish", no_space)
        assert "cannot print the result: the disk is full" in visit("a").stderr
    assert (visit("a", "--output", tmp_path / "fit.json").returncode, (tmp_path / "fit.json").exists()) == (0, True)


def test_no_temporary_folder_with_room_is_named(command, cluster, invitations, monkeypatch):
    def none_usable():
        raise FileNotFoundError(errno.ENOENT, "No usable temporary directory found")

    monkeypatch.setattr(spill, "MEMORY_BYTES", 0)
    monkeypatch.setattr(tempfile, "gettempdir", none_usable)
    with pytest.raises(StorageError, match="every temporary folder is full"):
        join_study(invitations["a"], SITES["a"], timeout=0)
    for master in (["--master", cluster], []):
        run = command("study", "rehearse", "a.csv", "b.csv", "--target", "y", *master)
        assert (run.returncode, "Free some space, or set TMPDIR" in run.stderr) == (1, True)


def test_full_disk_on_the_master_is_named_at_every_message_and_ends_nothing(visit, monkeypatch):
    said = []
    for _ in range(8):
        with monkeypatch.context() as patch:
            patch.setattr(DatasetCatalog, "free_bytes", lambda self: 0)
            runs = [visit("a"), visit("a")]
        said += [run.stderr.splitlines()[-1] for run in runs if run.stderr]
        if [visit("a").returncode, visit("b").returncode] == [0, 0]:
            break
    assert finishes(visit)
    assert all("the master's disk is full" in words and "join again" in words for words in said), said
    assert "has not taken this seat's last message" in said[-1]


# A deleted study


def test_deleted_study_is_called_deleted(command, invitations, visit, monkeypatch):
    visit("a")
    before_next(monkeypatch, Mailbox, "fetch", lambda: command("study", "delete", invitations["b"], "--yes"))
    for run in (visit("a"), visit("a"), visit("b"), command("study", "status", invitations["a"])):
        assert (run.returncode, "It was deleted on 2" in run.stderr, "restarted" in run.stderr) == (2, True, False)


def test_study_that_was_deleted_after_its_end_is_not_to_be_created_again(command, invitations, visit):
    assert finishes(visit)
    command("study", "delete", invitations["b"])
    assert "after it had finished" in command("study", "status", invitations["a"]).stderr
    assert (visit("a").returncode, command("study", "log", invitations["a"]).stderr) == (0, "")


def test_errand_whose_data_has_gone_with_the_study_is_not_told_to_try_again(cluster, tmp_path, monkeypatch):
    """The master deletes the data sets first, and the study only then. Here the seats come in between."""
    paths, emptied, told = invite(cluster, tmp_path, COLUMNS, "y"), threading.Event(), threading.Event()
    delete, wait, arrived = MastersMailbox.delete, RemoteJob.wait, threading.Barrier(3, timeout=PATIENCE)

    async def late_delete(*arguments):
        emptied.set()
        await asyncio.to_thread(told.wait, PATIENCE)
        await delete(*arguments)

    def late_wait(*arguments):
        arrived.wait()
        emptied.wait(PATIENCE)
        return wait(*arguments)

    monkeypatch.setattr(MastersMailbox, "delete", late_delete)
    monkeypatch.setattr(RemoteJob, "wait", late_wait)
    content = json.loads(paths["a"].read_text())
    mailbox = Mailbox(cluster, content["study"], 1, content["token"])
    with ThreadPoolExecutor(3) as pool:
        seats = [pool.submit(join_study, paths[owner], table, timeout=PATIENCE) for owner, table in COLUMNS.items()]
        arrived.wait()
        pool.submit(mailbox.delete)
        errors = [seat.exception() for seat in seats]
        told.set()
    mailbox.close()
    assert all(isinstance(error, OrthofitError) and "It was deleted on" in str(error) for error in errors), errors
